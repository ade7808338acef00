"""``koopman-h2 tune``: from a robot's description to a controller that was tried on it."""

import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..control.signals import Signals
from ..data.names import short_names
from ..data.recording import RecordingWriter
from ..data.samples import TUNING, Chunk
from ..documents import write_atomically, write_keeping
from ..errors import KoopmanError, OptionError, TuningError
from ..law.files import read_law
from ..manager.loan import NOBODY, OURS
from ..nodes.lifetime import endings
from ..nodes.main import NO_ROS
from ..nodes.parameters import hardware_parameters
from ..options import ControllerOptions, DesignOptions, per_signal, ranges
from ..options.files import implied_namespace
from ..tuning import moveit
from ..tuning.result import COMPARING, TuningResult
from .output import output_folder, save_controller
from .processes import node_commands, plain_logging, running

if TYPE_CHECKING:
    from ..nodes.tune_client import TuneClient

_LOOKING, _STARTING, _WIRING, _SILENCE = 7.0, 60.0, 8.0, 10.0
"""Seconds: to find a running controller, to start one, for its topics, and of its silence.

Fast DDS announces a process every 3 s, so one that is missed at first shows only after one or two
of those."""
_SAFETY = (
    "joints", "command_interface", "command_topic", "state_topic", "dt", "state", "input",
    "command_type", "input_limits", "rate_limits", "acceleration_limits", "state_limits",
    "safe_command", "hold_p", "hold_d", "tuning_range",
)  # fmt: skip


class _Data:
    """Stores the samples of a tuning as they come, once `wanted`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.wanted, self.samples = folder, False, 0
        self._writer: RecordingWriter | None = None

    def add(self, text: str) -> None:
        if self.wanted and (chunk := Chunk.from_json(text)).source.startswith(TUNING):
            self._writer = self._writer or RecordingWriter(self.folder)
            self._writer.append(text)
            self.samples += chunk.steps

    def close(self) -> None:
        if self._writer:
            self._writer.sync()
            print(f"Data: {self.samples:,} samples in {self.folder}")


def _compare(client: "TuneClient", options: ControllerOptions, config: str) -> None:
    """Refuse a running controller that would move other things, or further, than the file says."""
    names = [n for n in (*_SAFETY, *DesignOptions.names(), "excitation_gain") if n != "observables"]
    theirs = ControllerOptions.parse(client.parameters(list(dict.fromkeys(names))))
    for name in dict.fromkeys(names):
        if (value := getattr(theirs, name)) != getattr(options, name):
            text = f"{client.name} runs with {name} = {value}, unlike {config}"
            if name in _SAFETY:
                raise OptionError(f"{text}. Launch it again with that file, or end it")
            print(f"Note: {text}; its own value is used.")


def _describe(options: ControllerOptions, stays: bool, status: dict[str, str]) -> None:
    """Say what is about to happen; the node `stays` if it was running before."""
    signals = Signals(options, len(options.state))
    assert signals.limits
    names = short_names(options.state, options.input or [f"command[{i}]" for i in range(signals.p)])
    inputs, short = names[len(options.state) :], dict(zip(options.state, names, strict=False))
    print("The robot is about to move, gently at first, then over most of its range.")
    for name, low, high, safe in zip(inputs, *signals.limits.inputs, signals.safe, strict=True):
        left = "holding" if signals.keeps else f"at {safe:g}"
        print(f"  {name} goes between {low:g} and {high:g}, and is left {left}")
    if options.state:
        limits = ranges("state_limits", options.state_limits, len(options.state))
        for name, (low, high) in zip(options.state, limits.T, strict=True):
            if high - low < float("inf"):
                print(f"  {short[name]} stays between {low:g} and {high:g}")
    if options.tuning_range:
        reaches = per_signal("tuning_range", options.tuning_range, len(options.integral or ()))
        for name, reach in zip(options.integral or (), reaches, strict=True):
            print(f"  {short.get(name, name)} stays within {reach:g} of where it is now")
    print("It comes back to where it is now. Ctrl-C stops it at any time.")
    if "by hand" in status:
        print(f"Note: {status['by hand']}")
    if (holder := status.get("robot", OURS)) not in (OURS, NOBODY):
        print(
            f"We take it from {holder}, and give it back at the end. If that follows "
            "trajectories, it then runs our trial's path once, for the report."
        )
    elif (options.hold_p or options.excitation_gain) and not (stays and signals.keeps):
        ending = "after Ctrl-C or a failure" if stays else "when this command ends"
        print(
            f"This plant needs holding, and safe_command may let it fall {ending}. Support it"
            + "." * stays
            + ", or start hardware.launch.py first, which keeps it held." * (not stays)
        )


def _agreed() -> bool:
    try:
        return input("Is its workspace clear? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print()
        return False


def _attend(client: "TuneClient", run: str) -> TuningResult:
    """Show the progress until the result comes."""
    shown: tuple[str, int] | None = None
    begun = client.heard = time.monotonic()
    while not client.wait(lambda: run in client.outcomes, 0.2):
        if time.monotonic() - client.heard > _SILENCE:
            raise TuningError(
                f"{client.name} has died or is cut off. The driver may still hold its last "
                "command: stop the robot"
            )
        phase, percent = client.status.get("tuning"), int(client.status.get("progress (%)", 0))
        is_current = client.status["phase"] == "tuning" or phase == COMPARING
        if is_current and phase and shown != (phase, percent // 25):
            shown = phase, percent // 25
            print(f"{time.monotonic() - begun:4.0f} s  {phase}" + f", {percent}%" * bool(percent))
    return client.outcomes[run]


def _run(
    client: "TuneClient", options: ControllerOptions, data: _Data, yes: bool, stays: bool
) -> TuningResult:
    if not client.wait(
        lambda: client.status.get("wiring") == "ok", _WIRING + 10 * (options.dt or 0)
    ):
        raise TuningError(client.status.get("wiring", f"{client.name} is of an older release"))
    if client.status["phase"] == "tuning":
        raise TuningError("another tuning is under way")
    print("The wiring is in order.")
    _describe(options, stays, client.status)
    if not (yes or _agreed()):
        raise TuningError("nothing was moved. Answer y, or give --yes")
    client.wait(lambda: False, 0.3)  # past the samples of earlier tunings
    data.wanted = True
    try:
        return _attend(client, client.start())
    except (KeyboardInterrupt, OSError):
        for number in endings():
            signal.signal(number, signal.SIG_IGN)
        data.wanted = not isinstance(sys.exc_info()[1], OSError)
        client.stop()
        client.wait(lambda: False, 0.6)  # for the last samples
        print("Stopped: the safe command is sent, and the controller before stays.")
        raise


def _start_controller(
    stack: ExitStack, client: "TuneClient", parameters: dict[str, Any], namespace: str
) -> None:
    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="koopman-h2-")))
    commands = node_commands({"controller_node": parameters}, namespace, scratch)
    commands["controller_node"] += ["--log-level", "fatal"]  # the diagnostics tell it all
    children = stack.enter_context(running(commands, {**os.environ, **plain_logging(scratch)}))
    client.wait(lambda: client.status or children["controller_node"].poll() is not None, _STARTING)
    if not client.status:
        raise KoopmanError("the controller node did not start")


def tune(config: str, out: str | None, yes: bool, namespace: str | None) -> int:
    """Tune a robot. The exit status is 1 if no controller passed."""
    namespace = "/" + (implied_namespace(config) if namespace is None else namespace).strip("/")
    parameters = hardware_parameters(config, namespace=namespace)["controller_node"]
    options, folder = ControllerOptions.pick(parameters), output_folder(out or "out/tune")
    options.require_tunable()
    if find_spec("rclpy") is None:
        raise KoopmanError(NO_ROS)
    from ..nodes.tune_client import connected

    data = _Data(folder / "data")
    with ExitStack() as stack:
        for number in endings():
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        stack.callback(data.close)
        client = stack.enter_context(connected(namespace, data.add))
        try:
            if stays := client.wait(client.controller_in_sight, _LOOKING):
                print(f"Using the running {client.name}.")
                client.wait(lambda: client.status, _WIRING)
                _compare(client, options, config)
            else:
                print(f"Starting {client.name}.")
                _start_controller(stack, client, parameters, namespace)
            outcome = _run(client, options, data, yes, stays)
        except TuningError as error:
            outcome = TuningResult("", str(error), "")
        with suppress(KeyboardInterrupt):
            client.wait(lambda: False, 0.3 * data.wanted)
        return _keep(outcome, folder, options)


def _keep(outcome: TuningResult, folder: Path, options: ControllerOptions) -> int:
    if outcome.controller:
        print(f"The controller passed its trial on the robot.\n{outcome.verdict}".rstrip())
        print(f"Wrote {save_controller(folder, outcome.controller)}")
        if limits := moveit.vouched(read_law(outcome.controller, options.observables), options):
            write_keeping(folder / moveit.FILE, moveit.joint_limits(limits))
            print(f"Wrote {folder / moveit.FILE}, for MoveIt")
    else:
        print(f"koopman-h2: tuning failed: {outcome.reason}", file=sys.stderr)
    if outcome.report:
        write_atomically(folder / outcome.report_name, outcome.report)
        print(f"Report: {folder / outcome.report_name}")
    return int(not outcome.controller)
