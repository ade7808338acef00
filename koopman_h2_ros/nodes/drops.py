"""Fills in the messages that a fast stream of joint states drops. No ROS is needed.

joint_state_broadcaster drops a message whenever its publishing thread is busy. If a step was due at
that one, the next would stand in for it, and the way that the robot has gone meanwhile would look
like an error: at 500 Hz and 3 rad/s, one of 6 mrad, which stiff feedback answers with a kick.
"""

from collections.abc import Sequence

import numpy as np

from ..control.pacing import MISSED, Rate
from ..numerics import wrap

_FAST = 1.5
"""A stream is filled in if it has at least so many messages in a period."""


class Drops:
    """`angles` are the states that wrap."""

    def __init__(self, angles: Sequence[int]) -> None:
        self._angles, self._rate = list(angles), Rate()
        self._last: list[float] = []

    def before(self, x: list[float], stamp: float, dt: float) -> list[tuple[list[float], float]]:
        """Note a message, and return the states and stamps of those that were dropped before it."""
        last, self._last, gap = self._last, x, self._rate.note(stamp)
        if gap >= MISSED * dt or len(last) != len(x):  # the loop deals with a missed step
            return []
        period = self._rate.period
        if not period or _FAST * period > dt or (count := round(gap / period)) < 2:
            return []
        way = np.subtract(x, last)
        way[self._angles] = wrap(way[self._angles])
        if not np.isfinite(way).all():
            return []
        back = np.arange(count - 1, 0, -1) / count
        return [((x - share * way).tolist(), stamp - share * gap) for share in back.tolist()]
