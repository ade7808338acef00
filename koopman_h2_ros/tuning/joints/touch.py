"""Notices that a tuning has run into something, before there is a model that could tell.

Each joint's command is fitted to the motion so far, by least squares. A command that is far beyond
what this fit expects, and beyond how sure it is, is pushing against something.
"""

from collections import deque

import numpy as np

from ...identification.inverse.mechanics import RigidBodies
from ...numerics import Array

_WINDOW, _PERIOD = 0.1, 0.02
"""Seconds: of the window that smooths the signals, and between two looks at them."""
_SURPRISE, _IN_A_ROW = 4.0, 2
"""A touch is so many standard deviations, at so many looks."""
_ALIKE = _WINDOW / _PERIOD
"""So many looks share a window, and tell the fit no more than one."""
_REFIT, _LEARNING, _BEFORE = 10, 400, 30
"""Looks: from one fit to the next; in which the fit has yet to see much; and from a pose that is
clear of a touch."""


class Touch:
    """`least` is each joint's smallest surprise that counts, in the command's unit.

    Below its speed in `slow`, a joint may stick.
    """

    def __init__(self, least: Array, slow: Array, dt: float, rigid: RigidBodies | None) -> None:
        self._least, self._slow, self._rigid, count = least, slow, rigid, len(least)
        self.poses: deque[Array] = deque(maxlen=_BEFORE)
        """Those of the last looks that were as expected. The first is clear of any touch."""
        window = np.hanning(max(round(_WINDOW / dt), 4) + 2)[1:-1]
        rows = np.array([[0, 1, 0], [0.5 / dt, 0, -0.5 / dt], [dt**-2, -2 * dt**-2, dt**-2]])
        self._taps = np.array([np.convolve(row, window / window.sum()) for row in rows])
        self._history = np.zeros((self._taps.shape[1], 2 * count))
        self._stride, self._known = max(round(_PERIOD / dt), 1), 0
        size = 2 * count + 6
        self._gram = np.zeros((count, size, size))
        """Of each joint's regressors, and then its command."""
        self._looks = self._surprises = 0
        self._fit: tuple[Array, Array, Array] | None = None

    def forget(self) -> None:
        """Note that the next step does not follow the last."""
        self._known = self._surprises = 0

    def _rows(self) -> Array:
        """Return each joint's regressors and command. The command's slope stands for a latency."""
        (q, v, a), (u, slope, _) = np.hsplit(self._taps @ self._history, 2)
        torques = self._rigid.torques(q, v, a) if self._rigid else v * v
        own = np.transpose([np.tanh(v / self._slow), v, torques, slope, np.ones(len(q)), u])
        # Without a URDF, the pose stands for gravity. With one, it would be mistaken for friction.
        pose = 0 * q if self._rigid else q
        return np.hstack([np.tile(np.append(pose, a), (len(q), 1)), own])

    def _refit(self) -> None:
        gram, cross = self._gram[:, :-1, :-1], self._gram[:, :-1, -1:]
        ridge = 1e-6 * np.diagonal(gram, axis1=1, axis2=2) + 1e-12
        inverse = np.linalg.inv(gram + ridge[:, None] * np.eye(gram.shape[1]))
        weights = (inverse @ cross)[:, :, 0]
        left = np.abs(self._gram[:, -1, -1] - (weights * cross[:, :, 0]).sum(axis=1))
        self._fit = weights, inverse, left / (self._looks - gram.shape[1])

    def observe(self, q: Array, u: Array) -> int | None:
        """Note a step. Return the joint that shows a touch most, if there is one."""
        self._history[1:] = self._history[:-1]
        self._history[0], self._known = np.append(q, u), self._known + 1
        if self._known < len(self._history) or self._known % self._stride:
            return None
        rows = self._rows()
        if self._fit:
            (weights, inverse, variances), X = self._fit, rows[:, :-1]
            leverage = np.einsum("ji,jik,jk->j", X, inverse, X)
            sticking = np.abs(weights[:, 2 * len(q)]) * (1 - X[:, 2 * len(q)] ** 2)
            allowed = _SURPRISE * np.sqrt(variances * (1 + _ALIKE * np.abs(leverage))) + sticking
            allowed += self._least * (1 + (_LEARNING / self._looks) ** 2)
            surprise = np.abs(rows[:, -1] - (weights * X).sum(axis=1)) / allowed
            self._surprises = self._surprises + 1 if surprise.max() > 1 else 0
            if self._surprises >= _IN_A_ROW:
                return int(surprise.argmax())
            if surprise.max() > 0.5:  # the beginning of a touch must not be learnt
                return None
        self._gram += rows[:, :, None] * rows[:, None]
        self._looks += 1
        self.poses.append(q)
        if self._looks > 4 * rows.shape[1] and not self._looks % _REFIT:
            self._refit()
        return None
