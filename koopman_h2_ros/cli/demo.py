"""The demo: the nodes on a simulated plant, and a report on what they did."""

import os
import sys
import tempfile
import time
import uuid
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..data.episodes import Data, Episode
from ..data.recording import load_recording
from ..data.samples import Chunk, Store
from ..documents import read_text, write_atomically
from ..errors import KoopmanError
from ..isolation import private_environment
from ..law.files import read_law
from ..law.law import Law
from ..nodes.main import NO_ROS
from ..nodes.parameters import simulation_parameters
from ..numerics import single_threaded
from ..options import DesignOptions, SimulatorOptions
from ..plants.catalogue import initial_state, make_plant
from ..tuning.result import TuningResult
from .output import output_folder, save_controller
from .processes import node_commands, plain_logging, running

PATIENCE = 600.0
_TITLES = {"duffing": "Duffing oscillator", "kdv": "Korteweg-de Vries waves"}


def _run_nodes(parameters: dict[str, dict[str, Any]], scratch: Path) -> None:
    """Run until the observer has left the gain and the closed loop in `scratch`."""
    # Even if the random domain is one in use on this machine, the namespace keeps topics apart.
    namespace = f"/demo_{uuid.uuid4().hex[:8]}"
    ros = ["--ros-args", "-r", f"__ns:={namespace}"]
    commands = node_commands(parameters, namespace, scratch)
    commands["observer"] = [sys.executable, "-m", "koopman_h2_ros.nodes.main", str(scratch), *ros]
    environment = private_environment(os.environ) | plain_logging(scratch)
    domain = environment["ROS_DOMAIN_ID"]
    print(f"Starting {len(parameters)} nodes on loopback, in ROS domain {domain}.")
    deadline = time.monotonic() + PATIENCE
    with running(commands, environment) as children:
        while (status := children["observer"].poll()) != 0:
            ended = [node for node in parameters if children[node].poll() is not None]
            if ended or status:
                raise KoopmanError(f"{(ended or ['the run'])[0]} failed; the reason is above")
            if time.monotonic() > deadline:
                raise KoopmanError(
                    f"the nodes did not finish in {PATIENCE:g} s; check that no firewall blocks "
                    "UDP on loopback"
                )
            time.sleep(0.05)


def _follow_up_tuning(folder: Path, outcome: TuningResult, run: Chunk) -> int:
    from ..report.tuning import add_tour

    file = save_controller(folder, outcome.controller)
    page, summary = add_tour(outcome.report, run)
    write_atomically(folder / "report.html", page)
    print(f"\n{outcome.verdict}\n{summary}\nWrote {file}\nReport: {folder / 'report.html'}")
    return 0


def demo(plant: str, out: str | None, **flags: Any) -> int:
    """Run a demo. The exit status is 1 if the plant diverged."""
    parameters = simulation_parameters(plant, tour=plant == "arm", **flags)
    folder = output_folder(out or f"out/{plant}")
    if find_spec("rclpy") is None:
        raise KoopmanError(NO_ROS)
    with tempfile.TemporaryDirectory(prefix="koopman-h2-") as name:
        scratch, store = Path(name), Store()
        if plant != "arm":
            parameters["identification_node"]["data_dir"] = name
        _run_nodes(parameters, scratch)
        load_recording(scratch, store, print)
        gain, run = read_text(scratch / "gain"), Chunk.from_json(read_text(scratch / "run"))
    if plant == "arm":
        return _follow_up_tuning(folder, TuningResult.from_json(gain), run)
    save_controller(folder, gain)
    print("Comparing with the other methods...")
    from ..report.demo import Demo, write_report

    simulator = SimulatorOptions.pick(parameters["simulator_node"])
    given = parameters["identification_node"] | parameters["synthesis_node"]
    model = make_plant(simulator)
    law = read_law(gain)
    assert isinstance(law, Law)
    result = Demo(
        name=_TITLES[plant],
        plant=model,
        start=initial_state(model, simulator),
        steps=simulator.run_steps,
        options=DesignOptions.pick(given),
        data=Data.gather(store.datasets(), None),
        law=law,
        run=Episode(run.pieces[0].x, run.pieces[0].u),
    )
    with single_threaded():
        print("", *write_report(folder / "report.html", result), sep="\n")
    print(f"Wrote {folder / 'controller.json'}\nReport: {folder / 'report.html'}")
    return int(result.diverged)
