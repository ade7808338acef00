"""Moves over the working range, with a dither on top, which give the data for the design."""

from itertools import chain

import numpy as np

from ..numerics import Array, clip
from .drive import Drive
from .signals import Response, Script, corners, dither, sweep_steps, wait

REACH, _COVERED = 0.7, 0.55
"""The furthest share of the way from the centre to the ends that a move goes, and the least that
the data must cover where the inputs can."""
_TURN_BACK, _RETREAT = 0.82, 0.25
"""A move that heads for this share of the way to a limit turns back, at once by a part of it."""
_PACES = 2.2, 4.0
"""The least and the first duration of a move, in bursts of the probe."""
_BRISK = 0.5
"""The moves quicken until the other states, such as the speeds, use this share of their limits;
or until a command that is itself a position uses this share of its slew."""
_DITHER = 0.4, 0.075
"""The dither's amplitude: over that of the probe, and at most over the input's range."""
_SECONDS, _SAMPLES, _MOVES = 40.0, (1200, 4000), 6
"""A round lasts this long, within these numbers of samples. With many held states, it has
this many moves for each."""


class Explorer:
    """Adapts the pace of its moves, their reach and the dither to what the plant allows."""

    def __init__(self, drive: Drive, response: Response, rng: np.random.Generator) -> None:
        self._drive, self._rng, headroom = drive, rng, drive.headroom
        self._burst = float(response.lengths.max())
        self.pace, self._reach, self._moves = _PACES[1] * self._burst, REACH, 0
        self._sizes = np.minimum(_DITHER[0] * response.amplitudes, _DITHER[1] * drive.ranges)
        self._slopes = 0.6 * np.minimum(drive.slew, response.amplitudes / 3)
        self._dithers = [dither(rng, steps / 8) for steps in response.lengths]
        unbounded = headroom.home + np.outer([-30, 30], response.sizes)
        self.ends = np.where(np.isfinite(headroom.ends), headroom.ends, unbounded)
        """The range of each state."""
        middle, half = self.ends.mean(axis=0), np.ptp(self.ends, axis=0) / 2
        self.centre, held = headroom.home.copy(), drive.held
        """The operating point: where the plant was, unless that is near a limit."""
        self.centre[held] = np.where(
            np.abs(self.centre - middle) < 0.6 * half, self.centre, middle
        )[held]
        self._corners, self.seen = corners(rng, len(held)), np.array([drive.x, drive.x])
        self._saturated = np.zeros((2, len(held)), dtype=bool)
        headroom.steps = max(2.0, self._burst / 12)
        self.progress = 0.0

    def goal(self, shares: Array) -> Array:
        """Return the state at signed shares of the way from the centre to the ends."""
        held, goal = self._drive.held, self.centre.copy()
        ends = np.where(shares > 0, self.ends[1, held], self.ends[0, held])
        goal[held] += np.abs(shares) * (ends - goal[held])
        return goal

    def _learning(self) -> Script:
        """Have the holder learn all the time; at first its model may be too poor to hold."""
        while holder := self._drive.holder:
            yield from holder.learn()
            yield from wait(self._burst * min(self._moves, 8) / 4)

    def _move(self, shares: Array) -> Script:
        drive, headroom, held = self._drive, self._drive.headroom, self._drive.held
        others, pinned = 0.0, 0
        learning = self._learning()
        leads = self._rng.uniform(-0.7, 0.7, len(drive.x)) * (len(held) > 1)
        for _ in chain(drive.move(self.goal(shares), self.pace, leads), wait(self._burst / 2)):
            change = self._sizes * [next(each) for each in self._dithers] - drive.excitation
            drive.excitation = drive.excitation + clip(change, -self._slopes, self._slopes)
            next(learning, None)
            yield
            self.seen = np.sort([*self.seen, drive.x], axis=0)[::2]
            others = max(others, drive.strain)
            pinned += bool(drive.pinned.any())
            if headroom.heading.max() > _TURN_BACK:
                self._sizes = 0.7 * self._sizes
                drive.stop()
                if headroom.heading.argmax() in held:
                    self._reach *= 0.85
                    drive.reference += _RETREAT * (self.centre - drive.reference)
                yield from wait(self._burst / 2)
                yield from drive.move(self.centre, self.pace)
                break
        saturated = pinned > self.pace / 5
        self._saturated[1 * (shares > 0), np.arange(len(held))] |= saturated
        self.pace *= np.clip(np.sqrt(others / _BRISK), 1.0 if saturated and others else 0.75, 1.3)
        if others < 0.7 * _BRISK:
            self._sizes = np.clip(_DITHER[1] / 2 * drive.ranges, self._sizes, 1.5 * self._sizes)
        self.pace = max(self.pace, _PACES[0] * self._burst)
        if holder := drive.holder:  # a smooth move's top speed is 15/8 of its mean
            ways = self._reach * np.ptp(self.ends, axis=0)[held]
            sweeps = np.abs(holder.moved[len(drive.x) :] * ways).max(axis=1) / drive.slew
            self.pace = max(
                self.pace, 15 / 8 * sweeps.clip(0, sweep_steps(drive.dt)).max() / _BRISK
            )

    @property
    def covered(self) -> bool:
        """Whether each held state has gone far both ways, or as far as the inputs take it."""
        held = self._drive.held
        shares = (self.seen - self.centre)[:, held] / (self.ends - self.centre)[:, held]
        return bool(((shares > _COVERED * self._reach / REACH) | self._saturated).all())

    def run(self) -> Script:
        """Make one round of moves: until the data is plenty and covers the range."""
        drive, first, count = self._drive, len(self._drive.rows), len(self._drive.held)
        least, samples = min(_MOVES * count, 3 + count**2), np.clip(_SECONDS / drive.dt, *_SAMPLES)
        for move in range(4 * least):
            self.progress = min(move / least, (len(drive.rows) - first) / samples, 1.0)
            if self.progress == 1 and self.covered:
                break
            self._moves += 1
            shares = self._rng.uniform(0.8 if count == 1 else 0.2, 1.2, count).clip(0, 1)
            growth = min(1.0, self._moves / 3)
            yield from self._move(next(self._corners) * shares * growth * self._reach)
        drive.excitation = 0 * drive.excitation
