"""Finds soft gains for joints under an effort, where their owner gave none."""

from collections.abc import Generator

import numpy as np

from ...errors import TuningError
from ...numerics import Array
from ..signals import Script, burst, wait
from .drive import JointDrive
from .holder import SOFT

_FIRST, _MOST, _GROWTH = 0.01, 0.7, 1.5
"""The first and the largest amplitude of a burst, over the room in `input_limits`; its growth."""
_SHORTEST, _LONGEST = 0.1, 2.0
"""The seconds of a burst's half sine."""
_ENOUGH = 0.04
"""The share of half its range that a joint is to move."""


class JointProbe:
    """Tries each joint with growing bursts. Half sines of length h move it ``2 u h^2 / (pi J)``."""

    def __init__(self, drive: JointDrive) -> None:
        self._drive, self.progress = drive, 0.0

    def _burst(self, joint: int, size: float, half: float) -> Generator[None, None, Array]:
        """Return the joint's positions during a burst, less their drift."""
        drive = self._drive
        positions = [drive.q[joint]]
        for value in np.append(burst(4 * half / drive.dt), np.zeros(round(half / drive.dt))):
            drive.holder.added[joint] = size * value
            yield
            positions.append(drive.q[joint])
        return np.asarray(positions - np.linspace(positions[0], positions[-1], len(positions)))

    def _joint(self, joint: int) -> Script:
        drive = self._drive
        room = float(np.abs(drive.limits.inputs[:, joint] - drive.u[joint]).min())
        enough = max(_ENOUGH * drive.halves[joint], 30 * drive.noise[joint])
        size, half, before = _FIRST * room, max(_SHORTEST, 7 * drive.dt), (0.0, 0.0)
        while True:
            half = max(half, np.pi * size / drive.limits.rates[joint])
            run = yield from self._burst(joint, size, half)
            push, way = 2 * size * half**2 / np.pi, float(np.ptp(run))
            if way > enough:
                break
            if half > _LONGEST * drive.slowness:
                raise TuningError(
                    f"the input {drive.inputs[joint]} moves nothing, even at {size:.3g}. Check "
                    "that the driver listens to it and is enabled, the order of `joints`, and "
                    "that input_limits let it overcome friction"
                )
            before = push, way
            if size * _GROWTH <= _MOST * room:
                size *= _GROWTH
            else:
                half *= np.sqrt(_GROWTH)
        if run[: len(run) // 2].sum() < 0:
            raise TuningError(
                f"a positive {drive.inputs[joint]} moves {drive.names[joint]} backwards. Check the "
                "order of `joints`, and the driver's signs"
            )
        # Dry friction takes the same from each burst, so their difference shows the inertia better.
        inertia = float(np.clip((push - before[0]) / (way - before[1]), push / way / 4, push / way))
        drive.holder.q[joint] = drive.q[joint]
        drive.holder.error[joint] = 0.0
        drive.holder.stiffen(joint, inertia, SOFT * _SHORTEST / half)
        drive.accelerations[joint] = min(drive.accelerations[joint], room * way / push / 2)
        yield from wait(half / drive.dt)

    def run(self) -> Script:
        """Give the holder a gain for each joint."""
        for joint in range(self._drive.count):
            self.progress = joint / self._drive.count
            yield from self._joint(joint)
