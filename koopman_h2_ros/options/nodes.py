"""The parameters of each node. Launch files and the command line read them too, without ROS."""

from dataclasses import dataclass

from . import declaration as v
from .controller import ControllerOptions
from .declaration import Group, option
from .design import (
    DataDirOption,
    GainOptions,
    LogOptions,
    PeriodOption,
    PolytopeOptions,
    SaveToOption,
    SeedOption,
)


def _probes(value: object) -> tuple[int, ...]:
    return tuple(map(v.integer(0, 127), v.vector(value)))


@dataclass(frozen=True)
class SimulatorOptions(SeedOption, PeriodOption):
    """Options of the simulator node."""

    plant: str = option("duffing", v.choice("duffing", "kdv", "arm"), "duffing, kdv or arm.")
    datasets: int = option(4, v.integer(0, 16), "Data sets to collect at the start.")
    episodes: int | None = option(
        None, v.integer(1, 10_000), "Episodes in a data set. Unset: as in the paper."
    )
    episode_steps: int | None = option(
        None, v.integer(1, 10_000), "Steps in an episode. Unset: as in the paper."
    )
    noise: float | None = option(
        None, v.number(0), "Standard deviation of the noise in the data. Unset: as in the paper."
    )
    loop_noise: float = option(0.0, v.number(0), "The same on `measurement`.", live=True)
    probes: tuple[int, ...] | None = option(
        None, _probes, "KdV: the grid points measured, from 0 to 127. Unset: seven, evenly spaced."
    )
    initial_state: list[float] | None = option(
        None,
        v.vector,
        "Where the loop starts, also after ~/reset; for KdV, the weights of the three profiles. "
        "Unset: the paper's for Duffing, random for KdV, hanging for the arm.",
        live=True,
    )
    run_steps: int = option(
        100, v.integer(1, 10_000), "Steps of the closed loop to publish on ~/run, after each reset."
    )
    tour: bool = option(
        False,
        v.boolean,
        "Arm: call the controller's ~/tune, then enable it and send it a trajectory.",
    )
    repeat: bool = option(
        False,
        v.boolean,
        "Start the run, or the arm's trajectory, again whenever it ends.",
        live=True,
    )


@dataclass(frozen=True)
class IdentificationOptions(DataDirOption, LogOptions, PolytopeOptions):
    """Options of the identification node."""

    logs: tuple[str, ...] = option((), v.words, "Logs to read at the start, by state and input.")


@dataclass(frozen=True)
class SynthesisOptions(SaveToOption, GainOptions):
    """Options of the synthesis node."""


NODES: dict[str, type[Group]] = {
    "simulator_node": SimulatorOptions,
    "identification_node": IdentificationOptions,
    "synthesis_node": SynthesisOptions,
    "controller_node": ControllerOptions,
}
KNOWN = {name for group in NODES.values() for name in group.names()} | {
    "config_version",
    "use_sim_time",
    "start_type_description_service",
    "qos_overrides",
}
