"""The first steps on an unknown plant: a rest, and bursts on each input."""

from collections.abc import Generator

import numpy as np

from ..errors import TuningError
from ..numerics import TURN, Array, nonzero
from ..options.controller import NO_SMOOTH_FEEDBACK
from .drive import Drive
from .signals import Response, Script, burst, eased, sweep_steps, wait

_QUIET = 50
"""The least steps of listening."""
_FIRST, _MOST, _GROWTH = 0.02, 0.8, 1.3
"""The first and largest amplitude of a burst, over the room in `input_limits`; and its growth."""
_SHORTEST, _LONGEST = 16, 500
"""The steps of the first burst, and of the last that is tried."""
_ENOUGH, _TOO_FAR = 0.03, 0.25
"""Shares of half its range that a held state is to move, and of its way that no state should."""
_CLEAR, _PRECISE, _BRIEF = 8.0, 40.0, 32
"""Multiples of the noise at which a response shows, and at which it is good enough in a
burst of this many steps. A longer one averages the noise."""
_OFF_THE_LIMIT = 0.3
"""The owner's gains take a state this share of half its range away from a limit."""


def listen(drive: Drive) -> Script:
    """Wait until the plant rests, ever less strictly; and measure the noise."""
    headroom, n, first = drive.headroom, len(drive.x), len(drive.rows)
    steps = max(_QUIET, sweep_steps(drive.dt))
    yield from wait(steps)
    while True:
        rows = drive.rows[first + 2 * (len(drive.rows) - first) // 3 :]
        slow = np.array(rows[:: 1 + len(rows) // 200])[:, :n]
        x = np.array(drive.rows[-_QUIET:])[:, :n]
        rough, changes = np.diff(x, 2, axis=0).std(axis=0), np.diff(x, axis=0)
        noise = rough / np.sqrt(6)
        still = 6 * noise + 0.005 * headroom.halves * (1 + len(rows) / steps)
        if (np.ptp(slow, axis=0) <= still).all():
            break
        yield from wait(len(rows) / 3)
    drive.noisy = (changes != 0).all(axis=0) & (rough > changes.std(axis=0))
    headroom.noise, home = noise, x[-_QUIET // 3 :].mean(axis=0)
    # The owner's gains let the plant sag, until the holder has found its weight.
    home[drive.integral] = (headroom.home if drive.gains.P.any() else home)[drive.integral]
    headroom.start_from(np.where(np.abs(home) < 5 * noise, 0.0, home))


def lift(drive: Drive) -> Script:
    """With `hold_p`, draw the plant away from a near limit, where it may lie on a stop."""
    held, headroom, steps = drive.integral, drive.headroom, 4 * max(_QUIET, sweep_steps(drive.dt))
    inner = (headroom.ends + np.outer([1, -1], _OFF_THE_LIMIT * headroom.halves))[:, held]
    while drive.gains.P.any() and (way := np.sign(np.clip(x := drive.x[held], *inner) - x)).any():
        if (stuck := np.flatnonzero(way * drive.pinned)).size:
            raise TuningError(
                f"{drive.names[held[stuck[0]]]} does not leave its limit, even with "
                f"{drive.inputs[stuck[0]]} at its own. Check the sign of hold_p, and input_limits"
            )
        start, change = drive.anchor.copy(), _OFF_THE_LIMIT * way * headroom.halves[held]
        for k in range(round(1.5 * steps)):
            drive.anchor[held] = start[held] + np.where(way, change, 0) * eased(k / steps)
            yield


def _means(rows: Array) -> Array:
    """Return the means of about sixteen blocks of rows."""
    width = len(rows) // 16
    return np.asarray(rows[: len(rows) // width * width].reshape(-1, width, rows.shape[1]).mean(1))


class Probe:
    """Tries one input after the other, with bursts that grow until the plant moves clearly."""

    def __init__(self, drive: Drive) -> None:
        self._drive, headroom = drive, drive.headroom
        below, above = np.abs(drive.room - drive.u)
        # An input that rests at a limit, as a heater's does, swings on one side of its rest.
        self.lifts = np.sign(above - below) * (np.minimum(below, above) < 0.1 * drive.ranges)
        self._reach = np.where(self.lifts, np.maximum(below, above) / 2, np.minimum(below, above))
        self._judged = drive.integral or np.flatnonzero(np.isfinite(headroom.halves)).tolist()
        self._noise = headroom.noise + 1e-9 * np.where(headroom.halves < np.inf, headroom.halves, 0)
        self._counts = np.full(len(self._noise), np.inf)
        """The least change of each state, which may be its sensor's resolution."""
        self._least = np.where(headroom.halves < np.inf, _ENOUGH * headroom.halves, 0.0)
        precise, halves = _PRECISE * self._noise, headroom.halves
        enough = np.clip(precise, self._least, _TOO_FAR * halves)
        self._enough = np.where(halves < np.inf, enough, 3 * precise)
        self._runs: list[Array] = []
        self.progress = 0.0

    @property
    def _grain(self) -> Array:
        """The noise; or the rounding of a sensor, such as an encoder, that shows none at rest."""
        return np.maximum(self._noise, np.where(self._counts < np.inf, self._counts / 3, 0))

    def _burst(self, index: int, size: float, steps: float) -> Generator[None, None, Array]:
        """Return the states during a burst."""
        drive, rows = self._drive, [self._drive.x]
        offset, far = self.lifts[index] * size, 5 * self._enough[self._judged]
        for value in np.append(burst(steps), np.zeros(round(steps / 8))):
            if not offset and (np.abs(drive.x - rows[0])[self._judged] > far).any():
                size = 0.0  # it has broken loose from its friction, which now brakes it
            drive.excitation[index] = size * value + offset
            yield
            rows.append(drive.x)
        changes = np.abs(np.diff(rows, axis=0))
        self._counts = np.minimum(self._counts, changes.min(0, where=changes > 0, initial=np.inf))
        return np.array(rows)

    def _input(self, index: int) -> Generator[None, None, tuple[float, float, Array]]:
        drive, judged, headroom = self._drive, self._judged, self._drive.headroom
        size, steps, shown = _FIRST * self._reach[index], float(_SHORTEST), 0.0
        # A burst on one side of the rest is a step as well, which shows far more. And a plant
        # that is driven so, such as a heater, is slow: it cannot break loose, and time is dear.
        strides, precise = (3, 0.0) if self.lifts[index] else (1, 1.0)
        while True:
            steps = max(steps, 2 * TURN * size / drive.slew[index])
            run = yield from self._burst(index, size, steps)
            means = _means(run)
            drift = np.linspace(means[0], means[-1], len(means))  # which is no response
            moved = np.ptp(means - drift, axis=0)
            clear = (moved / nonzero(self._grain))[judged].max()
            if shown > 2 * _CLEAR and clear < shown / 4:
                raise TuningError(drive.unanswered(index))
            around = np.maximum(*(headroom.shares(drive.x + k * moved) for k in (-1, 1)))
            used = around - headroom.shares(drive.x)
            cramped = used[judged].max() > _TOO_FAR or steps > _LONGEST
            enough = np.maximum(self._least, self._enough * min(precise, (_BRIEF / steps) ** 0.5))
            if (moved > enough)[judged].any() or (clear > _CLEAR and cramped):
                break
            if steps > _LONGEST:
                raise TuningError(
                    f"the input {drive.inputs[index]} moves nothing, even at {size:.3g}. Check "
                    "that the driver listens to it and is enabled, that `state` names a working "
                    "sensor of what it moves, and that input_limits let it overcome friction"
                )
            growth = min(
                np.clip(_TOO_FAR / (used.max() + 1e-9), 0.6, _GROWTH**strides),
                _MOST * self._reach[index] / size,
            )
            size, steps, shown = size * growth, steps * (1.12 if growth >= _GROWTH else 1.5), clear
        means -= means[0] if self.lifts[index] else drift
        self._runs.append(means * np.sqrt(len(run) // len(means)))
        for share in (2, 3, 5, 8):  # shorter ones show the latency
            short = max(4.0, steps / share)
            yield from self._burst(index, min(size, size * 2 * short / steps), short)
        drive.excitation[index] = 0.0
        return size, steps, moved

    def run(self) -> Generator[None, None, Response]:
        """Probe each input; raise if they cannot move the states in `integral` one by one."""
        found, drive = [], self._drive
        for index in range(len(self._reach)):
            self.progress = index / len(self._reach)
            found.append((yield from self._input(index)))
        amplitudes, lengths, moved = map(np.array, zip(*found, strict=True))
        if len(held := drive.integral) > 1:
            runs = np.vstack(self._runs)[:, held] / nonzero(self._grain[held])
            _, values, vectors = np.linalg.svd(runs / np.sqrt(len(runs)), full_matrices=False)
            if values[-1] < max(2.0, 1e-3 * values[0]):
                raise TuningError(
                    f"no input moves {drive.names[held[np.abs(vectors[-1]).argmax()]]} apart from "
                    f"the other states in `integral`. If its sensor works: {NO_SMOOTH_FEEDBACK}"
                )
        return Response(amplitudes, lengths, nonzero(np.maximum(moved.max(axis=0), self._noise)))
