"""The first excitation, of a plant of which only the limits are known."""

from itertools import pairwise

import numpy as np

from ..errors import TuningError
from ..numerics import Array, nonzero
from .headroom import Headroom

_FIRST, _MOST = 0.02, 0.6
"""The first and the largest amplitude, as shares of the room within `input_limits`."""
_SEEKING, _GROWING = 1.013, 1.005
"""The growth of an amplitude in each step, until its input's effect shows, and from then on."""
_ENOUGH, _TOO_MUCH = 0.2, 0.35
"""Shares of the way to `state_limits`, at which the amplitudes stop growing, and shrink."""
_HOLDS, _SLOW_HOLDS = (2, 3, 5, 8, 14), (24, 40)
"""Steps at one value. Under feedback, which hides the slow modes, longer and softer ones join once
every effect shows. No amplitude grows during those, or the next burst would be a leap."""
_LOOK, _LEAST, _LONGEST, _PATIENCE = 25, 600, 1500, 150
"""Steps between looks at the inputs' effects; in all, at least and at most; and at the largest
amplitude, before an input counts as dead."""
_CLEAR = 60.0
"""An input's effect shows when it explains this many samples' worth of the residuals."""
_AGES = (0, 1, 2, 4, 8, 16, 32)


def effects(x: Array, u: Array) -> Array:
    """Return, for each input, the most that it explains of any state, in samples of residual."""
    deepest, p = _AGES[-1], u.shape[1]
    rows, sums = np.arange(deepest, len(x) - 1), np.cumsum(np.pad(u, ((1, 0), (0, 0))), axis=0)
    own = np.hstack([np.ones((len(rows), 1)), *(x[rows - lag] for lag in range(3))])
    bands = np.stack([sums[rows + 1 - a] - sums[rows + 1 - b] for a, b in pairwise(_AGES)], 2)

    def residual(inputs: list[int]) -> Array:
        given = np.hstack([own, bands[:, inputs].reshape(len(rows), -1)])
        given = given / nonzero(np.linalg.norm(given, axis=0))
        errors = x[rows + 1] - given @ np.linalg.lstsq(given, x[rows + 1], 1e-10)[0]
        return np.asarray((errors**2).sum(axis=0) + 1e-18 * (x**2).sum(axis=0) + 1e-300)

    full, free = residual(list(range(p))), len(rows) - own.shape[1] - bands[0].size
    shares = [residual([j for j in range(p) if j != i]) / full - 1 for i in range(p)]
    return np.asarray(max(0, free) * np.max(shares, axis=1))


class Doublets:
    """For each input, bursts of ``+ - - +``, after which even a free mass is back at rest."""

    def __init__(self, rng: np.random.Generator, p: int, holds: tuple[int, ...]) -> None:
        self._rng, self._choice = rng, holds
        self._holds: list[list[int]] = [[] for _ in range(p)]
        self._bursts: list[list[float]] = [[] for _ in range(p)]
        self._done = [0] * p

    def next(self, amplitudes: Array) -> Array:
        """Return the next values. An amplitude is taken up only at the start of a burst."""
        for i, burst in enumerate(self._bursts):
            if self._done[i] >= len(burst):
                self._holds[i] = self._holds[i] or self._rng.permutation(self._choice).tolist()
                hold, sign = self._holds[i].pop(), self._rng.choice([-1, 1])
                level = sign * amplitudes[i] * min(1.0, _HOLDS[-1] / hold) ** 0.5
                self._bursts[i] = np.repeat([level, -level, -level, level], hold).tolist()
                self._done[i] = 0
            self._done[i] += 1
        return np.array([burst[k - 1] for burst, k in zip(self._bursts, self._done, strict=True)])

    @property
    def slow(self) -> bool:
        """Whether a burst of one of the slow holds is under way."""
        return max(map(len, self._bursts)) > 4 * _HOLDS[-1]

    def add(self, holds: tuple[int, ...]) -> None:
        """Use these holds too: each in turn after those that are due, and then among them."""
        self._choice += holds
        self._holds = [[*reversed(holds), *own] for own in self._holds]

    def turn_back(self) -> None:
        """Have each burst that is still pushing outwards brake from here on."""
        for i, (burst, done) in enumerate(zip(self._bursts, self._done, strict=True)):
            if 0 < done < len(burst) // 4:
                self._bursts[i] = np.repeat(
                    [burst[0], -burst[0], -burst[0], burst[0]], done
                ).tolist()


class Probe:
    """Grows each input until its effect shows, then all of them while the limits are far."""

    def __init__(
        self,
        rng: np.random.Generator,
        reach: Array,
        lift: Array,
        names: tuple[str, ...],
        held: bool,
    ) -> None:
        self._doublets = Doublets(rng, len(reach), _HOLDS)
        self._slow = _SLOW_HOLDS * held
        self._reach, self._lift, self._names = reach, lift, names
        self._shares = np.full(len(reach), _FIRST)
        self._clear, self._exhausted = np.zeros(len(reach), dtype=bool), np.zeros(len(reach))
        self._x: list[Array] = []
        self._u: list[Array] = []
        self._peak, self._pause = 0.0, 0

    @property
    def amplitudes(self) -> Array:
        """The size of each input's excitation."""
        return self._shares * self._reach

    @property
    def progress(self) -> float:
        """From 0 to 1, when there is data enough."""
        return min(len(self._x) / _LEAST, 1.0 if self._clear.all() else 0.9)

    def next(self) -> Array:
        """Return the next excitation. An input that rests at a limit is lifted off it."""
        return (
            self._doublets.next(self.amplitudes * (self._pause <= 0)) + self._lift * self.amplitudes
        )

    def observe(self, headroom: Headroom, x: Array, u: Array) -> None:
        """Note a step, and adapt the amplitudes."""
        self._x.append(headroom.offset(x))
        self._u.append(u)
        self._peak, self._pause = max(headroom.heading, 0.995 * self._peak), self._pause - 1
        if headroom.heading > _TOO_MUCH:
            self._doublets.turn_back()
            if self._pause <= 0:
                self._shares, self._pause = 0.6 * self._shares, 2 * _HOLDS[-1]
        elif not self._clear.all() or (self._peak < _ENOUGH and not self._doublets.slow):
            rates = np.where(self._clear, _GROWING if self._peak < _ENOUGH else 1.0, _SEEKING)
            self._shares = np.minimum(self._shares * rates, _MOST)
        self._exhausted += self._shares >= _MOST
        if len(self._x) % _LOOK == 0 and len(self._x) >= 3 * _LOOK and not self._clear.all():
            self._clear |= (
                effects(np.array(self._x[-_LEAST:]), np.array(self._u[-_LEAST:])) > _CLEAR
            )
            self._require_effects()
            if self._clear.all():
                self._doublets.add(self._slow)

    def _require_effects(self) -> None:
        for i in np.flatnonzero(~self._clear):
            if self._exhausted[i] > _PATIENCE:
                raise TuningError(
                    f"the input {self._names[i]} moves nothing, even at {self.amplitudes[i]:.3g}. "
                    "Check that the driver listens to it and is enabled, that `state` names what "
                    "it moves, and that input_limits let it overcome friction"
                )
            if len(self._x) >= _LONGEST:
                raise TuningError(
                    f"the effect of {self._names[i]} does not stand clear of the noise within "
                    "state_limits. Widen them, or check the sensors"
                )
