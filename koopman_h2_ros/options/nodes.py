"""The parameters of each node. Launch files and the command line read them too, without ROS."""

from dataclasses import dataclass

from . import declaration as v
from .controller import ControllerOptions
from .declaration import Group, option
from .design import GainOptions, LogOptions, ModelOptions, PeriodOption, SeedOption


def _probes(value: object) -> tuple[int, ...]:
    return tuple(map(v.integer(0, 127), v.vector(value)))


@dataclass(frozen=True)
class SimulatorOptions(SeedOption, PeriodOption):
    """Options of the simulator node."""

    plant: str = option("duffing", v.choice("duffing", "kdv"), "duffing or kdv.")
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
        "Unset: the paper's for Duffing, random for KdV.",
        live=True,
    )
    run_steps: int = option(
        100, v.integer(1, 10_000), "Steps of the closed loop to publish on ~/run, after each reset."
    )


@dataclass(frozen=True)
class IdentificationOptions(LogOptions, ModelOptions):
    """Options of the identification node."""

    data_dir: str | None = option(
        None, v.text, "A folder where samples are stored as they arrive, and reloaded from."
    )
    logs: tuple[str, ...] = option((), v.words, "Logs to read at the start, by state and input.")


@dataclass(frozen=True)
class SynthesisOptions(GainOptions):
    """Options of the synthesis node."""

    save_to: str | None = option(None, v.text, "A controller file to write each new gain to.")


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
