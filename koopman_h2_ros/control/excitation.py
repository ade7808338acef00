"""Test signals for identification."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from ..errors import OptionError
from ..law.limits import Limits
from ..numerics import TURN, Array, wrap
from ..options import ControllerOptions, per_signal

_SINES = 24


def random_steps(rng: np.random.Generator, p: int, hold: float) -> Iterator[Array]:
    """Yield levels uniform on [-1, 1]; each input changes after `hold` periods, on average."""
    level = rng.uniform(-1, 1, p)
    while True:
        yield level
        level = np.where(rng.random(p) * hold < 1, rng.uniform(-1, 1, p), level)


def multisine(rng: np.random.Generator, p: int, hold: float) -> Iterator[Array]:
    """Yield sums of sines over two decades, within [-1, 1]; no two inputs share a frequency."""
    fastest = min(0.45, 0.5 / hold)
    rates = TURN * np.geomspace(fastest, fastest / 100, _SINES * p).reshape(_SINES, p)
    phases = rng.uniform(0, TURN, rates.shape)
    for k in count():
        # Squashed rather than scaled to its rare peaks, the sum uses its range well.
        yield np.tanh(np.sin(rates * k + phases).sum(axis=0) / np.sqrt(2 * _SINES))


def simple_gain(
    options: ControllerOptions, n: int, p: int
) -> Callable[[Array, tuple[int, ...]], Array] | None:
    """Return the feedback of `excitation_gain`, from a measurement and the states that wrap."""
    if not options.excitation_gain:
        return None
    gain = np.array(options.excitation_gain)
    if not n or gain.size != p * n or (gain.ndim == 2 and len(gain) != p):
        raise OptionError(
            f"excitation_gain needs {p} row(s), each with an entry for every state "
            f"({n or 'wait for a measurement to count them'})"
        )
    point = per_signal("operating_point", options.operating_point or [0.0], n)

    def feedback(x: Array, angles: tuple[int, ...]) -> Array:
        error = x - point
        error[list(angles)] = wrap(error[list(angles)])
        return np.asarray(gain.reshape(p, -1) @ error)

    return feedback


class Excitation:
    """One run of excitation, around a constant input or on top of a simple gain."""

    def __init__(
        self,
        options: ControllerOptions,
        limits: Limits,
        dt: float,
        run: int,
        n: int,
        place: Array | None = None,
    ) -> None:
        (low, high), p = limits.inputs, len(limits.rates)
        if not np.isfinite([low, high]).all():
            raise OptionError("excitation needs finite input_limits")
        self._centre = np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)
        if place is not None:  # the command is a position, and this is where the plant stands
            self._centre = place
            reach = per_signal("tuning_range", options.tuning_range or [np.inf], p)
            low, high = np.maximum(low, place - reach), np.minimum(high, place + reach)
        if options.operating_input:
            self._centre = np.array(per_signal("operating_input", options.operating_input, p))
        room = np.minimum(high - self._centre, self._centre - low)
        given = options.excitation_amplitude
        self._peak = np.array(per_signal("excitation_amplitude", given, p)) if given else room / 4
        if (self._peak <= 0).any():
            raise OptionError(
                "excitation_amplitude must be positive, and operating_input inside input_limits"
            )
        self._gain, self.run = simple_gain(options, n, p), run
        self.closed_loop = options.excite_closed_loop
        make = random_steps if options.excitation == "steps" else multisine
        hold = max(1.0, (options.excitation_hold or 4 * dt) / dt)
        self._signal = make(np.random.default_rng([options.seed, run]), p, hold)
        self.steps_left = max(1, round(options.excitation_duration / dt))

    def command(self, x: Array, angles: tuple[int, ...]) -> Array:
        """Return the next input; in closed loop, what is added to the law's."""
        self.steps_left -= 1
        signal = self._peak * next(self._signal)
        if self.closed_loop:
            return signal
        return self._centre + (self._gain(x, angles) if self._gain else 0.0) + signal
