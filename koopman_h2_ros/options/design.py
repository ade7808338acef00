"""The options of identification and synthesis, each defined once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from ..errors import OptionError, suggest
from . import declaration as v
from .declaration import Group, option
from .joints import JointOptions, require_few, signal_names

MAX_DELAYS = 50
MAX_DELAY_MARGIN = 10
GAIN_MARGIN, DELAY_MARGIN = 1.5, 1
"""The margins that a design takes unasked, where the plant allows them."""


def function(value: Any) -> Callable[..., Any]:
    """Check for a function, or the ``module:name`` of one."""
    if isinstance(value, str):
        module, _, name = value.partition(":")
        try:
            value = getattr(import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"write module:function, importable here ({error})") from None
    if not callable(value):
        raise ValueError("it must be a function")
    return value


def _columns(value: Any) -> str:
    return ",".join(v.words(value)) if isinstance(value, list | tuple) else v.text(value)


def _matrix_names(value: Any) -> tuple[str, ...]:
    return tuple(map(v.choice("A", "B", "Bw"), v.words(value)))


@dataclass(frozen=True)
class PeriodOption(Group):
    """The sampling period."""

    dt: float | None = option(None, v.positive, "Sampling period in seconds.")


@dataclass(frozen=True)
class SeedOption(Group):
    """The seed."""

    seed: int = option(0, v.integer(0, 2**32 - 1), "Seed of every random choice.")


@dataclass(frozen=True)
class SharedOptions(JointOptions, PeriodOption):
    """What identification, synthesis and the controller must agree on."""

    observables: Callable[..., Any] | None = option(
        None, function, "Your own function from a state to extra observables, or its module:name."
    )


@dataclass(frozen=True)
class AnglesOption(Group):
    """Which states wrap."""

    angles: tuple[str, ...] = option(
        (), v.words, "States that are angles in radians and wrap, by name or by index from 0."
    )

    def angle_indices(self, states: tuple[str, ...]) -> tuple[int, ...]:
        """Return the states that wrap: `angles`, and the yaw or roll of a quaternion."""
        implied = tuple(name for name in states if name.endswith(("/yaw", "/roll")))
        return locate("angles", self.angles + implied, states)


@dataclass(frozen=True)
class PlantOptions(AnglesOption):
    """Where the plant works."""

    operating_point: list[float] | None = option(
        None, v.vector, "The state to regulate to when no reference is given. Unset: zeros."
    )
    operating_input: list[float] | None = option(
        None,
        v.vector,
        "The input that holds it. Unset: zeros, or estimated if operating_point is set or the "
        "data clearly needs another.",
    )


@dataclass(frozen=True)
class SignalOptions(JointOptions):
    """The names of the plant's signals."""

    state: tuple[str, ...] = option(
        (), v.words, "The measured signals: columns, or fields such as /odom/twist/twist/linear/x."
    )
    input: tuple[str, ...] = option(
        (), v.words, "The commanded signals: columns, or fields such as /cmd_vel/linear/x."
    )


@dataclass(frozen=True)
class LogOptions(AnglesOption, SignalOptions, PeriodOption):
    """Options of `read_log`."""

    time: str | None = option(
        None,
        _columns,
        "The time column, a list with one for each state and input, or none. Unset: found by "
        "its name, such as t or __time.",
    )
    time_unit: str | None = option(
        None,
        v.choice("s", "ms", "us", "ns", "min", "h", "d"),
        "Its unit: s, ms, us, ns, min, h or d. Unset: as the log marks it.",
    )
    episode: str | None = option(
        None, v.text, "A column whose changes start new episodes. Unset: one named episode."
    )
    sheet: str | None = option(
        None, v.text, "A workbook's sheet. Unset: the one that has the signals."
    )
    clock: str = option(
        "auto",
        v.choice("auto", "header", "receive"),
        "A bag's times. auto: header stamps if every topic used has them, else receive times.",
    )
    encoding: str | None = option(
        None, v.text, "A text file's encoding. Unset: by its mark, else UTF-8, else Windows-1252."
    )
    decimal: str | None = option(
        None, v.choice("point", "comma"), "A text file's decimal mark. Unset: from its numbers."
    )


@dataclass(frozen=True)
class DataDirOption(Group):
    """Where samples are kept."""

    data_dir: str | None = option(
        None, v.text, "A folder where samples are stored as they arrive, and reloaded from."
    )


@dataclass(frozen=True)
class SaveToOption(Group):
    """Where the controller is kept."""

    save_to: str | None = option(
        None,
        v.text,
        "The controller file that each new gain is written to, and that a restart runs. The one "
        "before is kept beside it.",
    )


@dataclass(frozen=True)
class StorageOptions(SaveToOption, DataDirOption):
    """Where a tuning leaves its results."""


@dataclass(frozen=True)
class StateLimitsOption(JointOptions):
    """The range of the plant."""

    state_limits: list[Any] | None = option(
        None,
        v.numbers,
        "One magnitude, or one (low, high), for each state. Moves stay inside; on the node, "
        "beyond is a fault. A design leaves out the samples that are far beyond.",
    )


@dataclass(frozen=True)
class LimitOptions(StateLimitsOption):
    """The ranges of the actuators and of the plant."""

    input_limits: list[Any] | None = option(
        None, v.numbers, "One magnitude, or one (low, high), for each input."
    )
    rate_limits: list[float] | None = option(
        None, v.vector, "The fastest change of each input, per second."
    )
    acceleration_limits: list[float] | None = option(
        None,
        v.vector,
        "The highest acceleration of each of `joints`, or of all. It bounds every reference, and "
        "a position or velocity command itself.",
    )


@dataclass(frozen=True)
class ModelOptions(PlantOptions, SeedOption, SharedOptions):
    """Options of identification."""

    urdf: str | None = option(
        None,
        v.text,
        "The path of the robot's URDF, for `joints`. With its geometry, the model holds in the "
        "whole workspace. A controller file keeps what it needs of it.",
    )
    preset: str = option(
        "default",
        v.choice("default", "paper"),
        "default: choose the dictionary from the data. paper: the paper's recipe, to the letter.",
    )
    degree: int | None = option(
        None,
        v.integer(1, 9),
        "Use every monomial up to this degree. Unset: chosen term by term (paper preset: 2).",
    )
    delays: int | None = option(
        None,
        v.integer(0, MAX_DELAYS),
        "Past measurements and inputs among the observables. Unset: chosen (paper preset: 0).",
    )
    terms: tuple[str, ...] | None = option(
        None, v.words, "Use exactly these nonlinear terms, such as x1^2, x1*x2 or sin(x1)."
    )
    rbf: int = option(0, v.integer(0, 100), "Gaussian radial basis functions to add.")
    h: int = option(2, v.integer(0, 10), "Paper preset: entries that vary, for 2^h vertices.")
    vary: tuple[str, ...] = option(
        ("A",), _matrix_names, "Paper preset: the matrices whose entries may vary: A, B, Bw."
    )
    Bw: list[Any] | None = option(
        None,
        v.matrix,
        "Disturbance matrix, a row for each state or each observable. Unset: fitted to a "
        "recorded disturbance, else from the residuals and the states (paper preset: ones).",
    )

    @property
    def inverse(self) -> bool:
        """Whether the design is on an inverse model: for `joints`, unless a dictionary is given."""
        chosen = (self.degree, self.delays, self.terms, self.observables, self.Bw)
        own = self.preset == "paper" or self.rbf or any(each is not None for each in chosen)
        if own and self.urdf:
            raise OptionError(
                "with urdf, the observables are those of the robot's rigid bodies; leave out "
                "either urdf, or preset, degree, delays, terms, rbf, observables and Bw"
            )
        if not own:
            require_few(self.joints)
        return bool(self.joints) and not own

    def joint_angles(self) -> tuple[int, ...]:
        """Return the places in `joints` of those that wrap."""
        return locate(
            "angles", self.angles, signal_names(self.joints, self.state_topic, "position")
        )


@dataclass(frozen=True)
class PolytopeOptions(StateLimitsOption, ModelOptions):
    """Options of identification for a design."""


@dataclass(frozen=True)
class GainOptions(LimitOptions, SharedOptions):
    """Options of synthesis."""

    method: str = option(
        "robust",
        v.choice("robust", "nominal", "lqr"),
        "robust: certified on the polytope. nominal, lqr: baselines, certified on one model.",
        live=True,
    )
    solver: str = option(
        "auto", v.choice("auto", "lmi", "direct"), "lmi, direct, or auto: by size.", live=True
    )
    gain_margin: float | None = option(
        None,
        v.number(1, 100),
        "Certify actuator gains from 1/this to this times the recorded. Unset: 1.5, or the "
        "largest that the plant allows.",
        live=True,
    )
    delay_margin: int | None = option(
        None,
        v.integer(0, MAX_DELAY_MARGIN),
        "Certify up to this many more periods of latency. Unset: 1, if the plant allows it.",
        live=True,
    )
    response_time: float | None = option(
        None,
        v.positive,
        "Seconds in which a step is to be 90% done, in place of weights. Weights that are given "
        "too only set proportions.",
        live=True,
    )
    state_weights: list[Any] | None = option(
        None,
        v.matrix,
        "How much each state's error counts; larger is tighter. It may be a full matrix. Unset: "
        "one over half of each state's range, or ones if input_weights are set.",
        live=True,
    )
    input_weights: list[Any] | None = option(
        None,
        v.matrix,
        "How much each input's use counts; larger is gentler. Unset: likewise.",
        live=True,
    )
    integral: tuple[str, ...] = option(
        (), v.words, "States with integral action, by name or by index from 0.", live=True
    )
    integral_weights: list[float] | None = option(
        None,
        v.vector,
        "How much each integrated error counts; larger is quicker. Unset: from the loop's response "
        "time.",
        live=True,
    )


@dataclass(frozen=True)
class DesignOptions(GainOptions, PolytopeOptions):
    """Every option of `design`."""


def locate(name: str, wanted: tuple[str, ...], signals: tuple[str, ...]) -> tuple[int, ...]:
    """Return the positions in `signals` that option `name` lists by name or by index."""
    known: Mapping[str, int] = {
        **{str(index): index for index in range(len(signals))},
        **{signal: index for index, signal in enumerate(signals)},
    }
    for item in wanted:
        if item not in known:
            raise OptionError(f"{name}: there is no state {item!r}. {suggest(item, known)}")
    return tuple(dict.fromkeys(known[item] for item in wanted))


def locate_all(name: str, given: Any, signals: tuple[str, ...]) -> tuple[int, ...]:
    """The same for an unchecked argument, which must list at least one signal, and each once."""
    try:
        wanted = v.words(
            given.tolist()
            if hasattr(given, "tolist")
            else list(given)
            if isinstance(given, range)
            else given
        )
    except ValueError as error:
        raise OptionError(f"{name} = {given!r:.80} is invalid: {error}") from None
    found = locate(name, wanted, signals)
    if not found or len(found) < len(wanted):
        raise OptionError(f"{name} = {given!r:.80} must list at least one state, and each once")
    return found
