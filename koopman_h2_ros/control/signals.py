"""What the controller knows of the plant's signals: their number, names, limits and recent past."""

from collections.abc import Sequence

import numpy as np

from ..data.episodes import default_names
from ..data.names import speeds_of
from ..errors import OptionError
from ..law.law import Law
from ..law.limits import Limits
from ..numerics import TURN, Array, wrap
from ..options import ControllerOptions, per_signal, ranges
from .history import History
from .hold import Hold


class Signals:
    """Follows from the options, the law and the number of states, which is 0 while unknown.

    Making one checks that they agree.
    """

    def __init__(self, options: ControllerOptions, n: int, law: Law | None = None) -> None:
        d = law.dictionary if law else None
        p = d.p if d else options.input_count() or 0
        self.n, self.p = n, p
        self.names = options.state[:n] or (d.state_names if d else default_names("x", n))
        self.speeds = speeds_of(self.names)
        self.input_names = options.input or default_names("u", p)
        wrapped = options.angle_indices(self.names) if n else ()
        self.angles = tuple({*wrapped, *(d.angles if d else ())})
        self.past = History(n, p)
        self.limits: Limits | None = Limits.of(options, n, p) if p else None
        """None while the number of inputs is unknown."""
        self.safe: Array = np.zeros(p)
        self.hold: Hold | None = None
        if self.limits:
            self.limits = self.limits.within(law.limits) if law else self.limits
            low, high = self.limits.inputs
            if isinstance(options.safe_command, str):
                self.hold = Hold(options, self.names, self.angles, self.limits.inputs)
            else:
                safe = per_signal("safe_command", options.safe_command or [0.0], p)
                self.safe = np.array(safe)
                if (self.safe < low).any() or (self.safe > high).any():
                    raise OptionError(
                        f"safe_command {safe} lies outside input_limits, {low} to {high}"
                    )
        own = ranges("state_limits", options.state_limits, n) if n and not p else np.zeros((2, 0))
        pairs = enumerate((self.limits.states if self.limits else own).T.tolist())
        self._bounds = [
            (i, low, high) for i, (low, high) in pairs if low > -np.inf or high < np.inf
        ]

    def beyond(self, x: Sequence[float] | Array) -> str | None:
        """Name the first state that is outside its limits."""
        for index, low, high in self._bounds:
            value = x[index]
            if index in self.angles and high - low < TURN:
                value = (low + high) / 2 + wrap(value - (low + high) / 2)
            if not low <= value <= high:
                name = self.names[index]
                return f"{name} = {value:.4g} is outside state_limits, {low:g} to {high:g}"
        return None
