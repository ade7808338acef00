"""What the controller knows of the plant's signals: their number, names, limits and recent past."""

from collections.abc import Sequence
from operator import le

import numpy as np

from ..data.episodes import default_names
from ..data.names import speeds_of
from ..errors import OptionError
from ..identification.inverse.model import DIRECTION
from ..law.files import AnyLaw
from ..law.joints import JointLaw
from ..law.limits import Limits
from ..numerics import TURN, Array, wrap
from ..options import ControllerOptions, per_signal, ranges
from .history import History
from .hold import Hold
from .joints.loads import Loads, cannot_weigh
from .readings import OVERSPEED, Readings

_BEYOND_THE_LIMIT, _ALWAYS = 1.5, 4.0
"""No joint is faster than this many times its limit; or than this many units a second, if that is
more, since a limit may be a choice."""
_CROSSING, _BEYOND_THE_PACE = 0.25, 5.0
"""Without a limit, none crosses its range in fewer seconds, or is so much faster than its moves."""
_SLACK, _PARKED = 0.01, 0.04
"""A joint may be measured this far beyond its limit, or by this share of a range that is under one.
The second holds before there is a law, since an arm is often parked on its stops for a tuning."""


class Signals:
    """Follows from the options, the law and the number of states, which is 0 while unknown.

    Making one checks that they agree.
    """

    def __init__(self, options: ControllerOptions, n: int, law: AnyLaw | None = None) -> None:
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
        """For `safe_command: hold`, if the commands are positions."""
        self.keeps = isinstance(options.safe_command, str)
        """Whether the safe command is to hold."""
        interface = options.command_interface
        interface = interface or (law.certificate.get("command_interface") if law else None)
        self.interface, self.complaint = interface, ""
        """`complaint` names the signal that made the last measurement bad."""
        if self.limits:
            self.limits = self.limits.within(law.limits) if law else self.limits
            low, high = self.limits.inputs
            if isinstance(options.safe_command, str):
                if interface in (None, "position"):
                    self.hold = Hold(options, self.names, self.angles, self.limits.inputs)
            else:
                safe = per_signal("safe_command", options.safe_command or [0.0], p)
                self.safe = np.array(safe)
                if (self.safe < low).any() or (self.safe > high).any():
                    raise OptionError(
                        f"safe_command {safe} lies outside input_limits, {low} to {high}"
                    )
        own = ranges("state_limits", options.state_limits, n) if n and not p else np.zeros((2, 0))
        bounds = self.limits.states if self.limits else own
        self._bounds, self._tolerated = bounds.tolist(), bounds.tolist()
        self.readings: Readings | None = None
        if interface and self.limits and n in (p, 2 * p) and (dt := law.dt if law else options.dt):
            wraps = [index for index in self.angles if index < p]
            needs_speeds = (
                law.uses_speeds if isinstance(law, JointLaw) else bool(law) or not options.inverse
            )
            self.readings = Readings(
                top_speeds(law, self.limits), fastest(law, self.limits), wraps, dt, needs_speeds
            )
            slack = (_SLACK if law else _PARKED) * np.minimum(np.ptp(bounds, axis=0)[:p], 1)
            self._tolerated = tolerated(slack, bounds).tolist()
        self.loads = Loads(options.max_payload, options.contact_force)
        self.warnings: list[str] = []
        """What is amiss with these options under this law."""
        if law and options.max_payload and (why := cannot_weigh(law, options.max_payload)):
            self.loads = self.loads._replace(max_payload=None)
            self.warnings.append(f"max_payload has no effect: {why}")
        if isinstance(law, JointLaw):
            self._tolerated = tolerated(law.pace.slack, bounds).tolist()
            if not self.keeps and _would_fall(law, self.safe):
                self.warnings.append(
                    "the robot will fall on a fault or on disabling; set safe_command: hold"
                )

    @property
    def needed(self) -> int:
        """The number of first states that a good measurement has values for."""
        return self.p if self.readings and not self.readings.needs_speeds else self.n

    def screened(
        self, x: list[float], time: float, commanding: bool, finite: bool
    ) -> tuple[Array, bool]:
        """Return a measurement with NaN for what cannot be true, and whether all of it can."""
        if not self.readings:
            return np.array(x), finite
        state, good = self.readings.screened(np.array(x), time, commanding)
        self.complaint = ""
        if not good:
            index = int(np.isnan(state).argmax())
            self.complaint = f"{self.names[index]} reads {x[index]:.4g}, which is not possible"
        return state, good

    def beyond(self, x: Sequence[float] | Array, measured: bool = False) -> str | None:
        """Name the first state that is outside its limits. A `measured` joint has some slack."""
        lows, highs = self._tolerated if measured else self._bounds
        if all(map(le, lows, x)) and all(map(le, x, highs)):
            return None
        for index, (low, value, high) in enumerate(zip(lows, x, highs, strict=False)):
            if index in self.angles and high - low < TURN:
                value = (low + high) / 2 + wrap(value - (low + high) / 2)
            if value < low or value > high:
                low, high = (side[index] for side in self._bounds)
                name = self.names[index]
                return f"{name} = {value:.4g} is outside state_limits, {low:g} to {high:g}"
        return None


def tolerated(slack: Array, bounds: Array) -> Array:
    """Return the limits of a measurement. They are wider, so that a plan may touch them."""
    positions, speeds = np.hsplit(bounds, [len(slack)])
    return np.hstack([positions + np.outer([-1, 1], slack), OVERSPEED * speeds])


def top_speeds(law: AnyLaw | None, limits: Limits) -> Array:
    """Return the speeds by which readings are judged: the limits, or else the URDF's."""
    if isinstance(law, JointLaw) and law.model.rigid:
        return np.where(limits.speeds < np.inf, limits.speeds, law.model.rigid.chain.limit(2))
    return limits.speeds


def fastest(law: AnyLaw | None, limits: Limits) -> Array:
    """Return the speeds that no joint can pass, also where it has no limit."""
    speeds, count = top_speeds(law, limits), len(limits.speeds)
    unlimited = np.ptp(limits.states, axis=0)[:count] / _CROSSING
    if isinstance(law, JointLaw):
        unlimited = np.minimum(unlimited, _BEYOND_THE_PACE * law.pace.speeds)
    return np.maximum(np.where(speeds < np.inf, _BEYOND_THE_LIMIT * speeds, unlimited), _ALWAYS)


def _would_fall(law: JointLaw, safe: Array) -> bool:
    """Tell whether holding a pose takes an effort that is clearly not the safe one."""
    model, rest = law.model, np.zeros(law.model.count)
    if model.interface != "effort":
        return False
    needed = np.array([model.command(q, rest, rest) for q in law.region[:, : model.count]])
    return bool((np.abs(needed - safe) > 3 * law.misses + model.lasting[DIRECTION]).any())
