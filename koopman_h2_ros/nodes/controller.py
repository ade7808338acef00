"""controller_node: from `measurement`, `gain`, `reference` and `joint_trajectory` to `command`."""

import math
import time
from collections import deque
from contextlib import suppress
from statistics import median
from typing import Any

from rclpy.duration import Duration
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from ..control.controller import load_law
from ..control.law import Law
from ..control.supervisor import Command, Supervisor
from ..errors import KoopmanError, OptionError
from ..numerics import LARGEST
from ..options import ControllerOptions
from ..perspective import PLOTS
from .messages import CommandFormat
from .planner_process import PlannerProcess
from .runtime import (
    COMMAND,
    ERROR,
    IDLE,
    LATCHED,
    OK,
    SAMPLES,
    SENSOR,
    WARN,
    BaseNode,
    Status,
    margin_values,
)
from .sensors import Sensors
from .trajectories import read_trajectory

_PLOT_PERIOD = 0.019
_CHORES = 0.25
"""Seconds between looks at the graph, batches of samples, and repeats of the safe command."""
_REPEATS = 3
"""A subscriber that is not reliable may miss the safe command, so it is sent again."""


class ControllerNode(BaseNode[ControllerOptions]):
    """Connects a `Supervisor` to topics. It is the only writer of the command."""

    NAME = "controller_node"

    def __init__(self) -> None:
        super().__init__(ControllerOptions)
        options = self.options
        self._planner = PlannerProcess()
        self._supervisor = Supervisor(options, self._planner)
        self._format = CommandFormat(options.command_type, options.input)
        if len({self._format.count, options.input_count()} - {None}) > 1:
            raise OptionError(f"input_limits must be for the command's {self._format.count} input")
        self._tick = (0.0, -math.inf)
        """The simulated time of the last measurement, and when one first came at that time."""
        self._clock_stuck = False
        self._simulated = bool(self.get_parameter("use_sim_time").value)
        self._refusals = {"gain": "", "reference": "", "trajectory": ""}
        self._latencies: deque[float] = deque(maxlen=200)
        self._counts = (0, 0, 0)
        self._next_chores = self._next_plot = 0.0
        self._repeats = 0
        self._phase = self._warned = ""
        self._collecting = self._watched = False
        self._listener: Any = None
        if options.controller_file:
            self._adopt(load_law(options.controller_file, options.observables))
        try:
            self._commands = self.create_publisher(self._format.type, self._format.topic, COMMAND)
        except Exception as error:
            raise OptionError(f"input: cannot publish on {self._format.topic!r}: {error}") from None
        self._samples = self.create_publisher(String, "samples", SAMPLES)
        self._plots = [self.create_publisher(JointState, f"monitor/{name}", 10) for name in PLOTS]
        self._sensors = Sensors(
            self, options.state, self._now, lambda: self._supervisor.dt, self._on_measurement
        )
        self.create_subscription(String, "gain", self._on_gain, LATCHED)
        self.create_subscription(Float64MultiArray, "reference", self._on_reference, 10)
        self.create_subscription(JointTrajectory, "joint_trajectory", self._on_trajectory, 10)
        self.create_service(SetBool, "~/enable", self._on_enable)
        self.reconfigure()
        if options.auto_enable:
            self._supervisor.enable()

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds * 1e-9 if self._simulated else time.monotonic()

    def _send(self, command: Command) -> None:
        if command is not None:
            self._commands.publish(self._format.write(command, self.get_clock()))

    def _on_measurement(self, x: list[float], now: float, stamp: float | None) -> None:
        begun = time.perf_counter()
        if self._simulated:  # without a running clock there is no timeout, so nothing may move
            self._tick = self._tick if now == self._tick[0] else (now, begun)
            self._clock_stuck = begun - self._tick[1] > max(1.0, self._supervisor.timeout)
        command = self._supervisor.measure([] if self._clock_stuck else x, now, stamp)
        if command is not None:
            self._send(command)
            self._latencies.append(time.perf_counter() - begun)
            self._supervisor.settle()
        if self._watched and begun >= self._next_plot:
            self._next_plot = begun + _PLOT_PERIOD
            self._plot(x)

    def _plot(self, x: list[float]) -> None:
        """Publish stamped copies of the signals, which rqt_plot can draw smoothly."""
        supervisor, stamp = self._supervisor, self.get_clock().now().to_msg()
        states, inputs = supervisor.state_names, supervisor.input_names
        applied = planned_command = supervisor.applied or [0.0] * len(inputs)
        reference = plan = [0.0] * len(states)
        if supervisor.regulator:
            guidance = supervisor.regulator.guidance
            reference = guidance.wanted().tolist()
            rows = guidance.plan.rows(guidance.step - 1, guidance.step)
            plan, planned_command = (row[0].tolist() for row in rows)
        elif supervisor.reference:
            reference = supervisor.reference.target.tolist()
        signals = zip(
            (states,) * 3 + (inputs,) * 2,
            (x, reference, plan, applied, planned_command),
            strict=True,
        )
        for publisher, (names, values) in zip(self._plots, signals, strict=True):
            if names and len(values) == len(names) and sum(map(abs, values)) < LARGEST:
                message = JointState(name=list(names), position=values)
                message.header.stamp = stamp
                publisher.publish(message)

    def _adopt(self, law: Law) -> None:
        if self._format.count not in (None, law.dictionary.p):
            raise OptionError(
                f"the gain is for {law.dictionary.p} input(s); the command has {self._format.count}"
            )
        self._supervisor.offer(law)
        if law.planning:
            with suppress(OSError):  # the first request tries again, and reports
                self._planner.start()
        self.get_logger().info(f"gain in force: {law.dictionary.describe()}; bound {law.bound:.4g}")

    def _note_refusal(self, kind: str, error: KoopmanError | None) -> None:
        text = f"{kind} refused, and the old one stays: {error}" if error else ""
        if text != self._refusals[kind]:
            self._refusals[kind] = text
            self.report_soon()

    def _on_gain(self, message: String) -> None:
        try:
            self._adopt(Law.from_json(message.data, self.options.observables))
            self._note_refusal("gain", None)
        except KoopmanError as error:
            self._note_refusal("gain", error)

    def _on_reference(self, message: Float64MultiArray) -> None:
        try:
            self._supervisor.follow(message.data)
            self._note_refusal("reference", None)
            self._note_refusal("trajectory", None)
        except KoopmanError as error:
            self._note_refusal("reference", error)

    def _on_trajectory(self, message: JointTrajectory) -> None:
        supervisor, now = self._supervisor, self.get_clock().now().nanoseconds * 1e-9
        try:
            found = read_trajectory(message, supervisor.state_names, supervisor.dt or 1.0, now)
            supervisor.follow_trajectory(*found)
            self._note_refusal("trajectory", None)
        except KoopmanError as error:
            self._note_refusal("trajectory", error)

    def _on_enable(self, request: Any, response: Any) -> Any:
        try:
            if request.data:
                self._supervisor.enable()
            else:
                self._send(self._supervisor.disable())
                self._repeats = _REPEATS
            response.success, response.message = True, self._current_phase()
        except KoopmanError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_overheard(self, message: Any) -> None:
        self._supervisor.overheard.hear(self._now(), self._format.read(message))

    def check(self, options: ControllerOptions) -> None:
        """Refuse a change while the controller runs: only ~/enable may start a motion."""
        if self._supervisor.enabled and options != self.options:
            raise OptionError("disable the controller before changing its mode or excitation")

    def reconfigure(self) -> None:
        """Listen to the command topic in the record mode only."""
        self._supervisor.options = self.options
        if self.options.mode == "record" and self._listener is None:
            self._supervisor.applied = None  # from here on, the topic is another controller's
            self._listener = self.create_subscription(
                self._format.type, self._format.topic, self._on_overheard, SENSOR
            )
        elif self.options.mode != "record" and self._listener is not None:
            self.destroy_subscription(self._listener)
            self._listener = None

    def _current_phase(self) -> str:
        supervisor = self._supervisor
        if not supervisor.enabled:
            return "fault" if supervisor.fault else "disabled"
        if self.options.mode == "control":
            return "controlling" if supervisor.regulator else "waiting for a gain"
        return "exciting" if self.options.mode == "excite" else "recording"

    def _send_samples(self) -> None:
        supervisor = self._supervisor
        more = supervisor.enabled and self.options.mode != "control"
        if supervisor.dt and (supervisor.recorder.waiting or (self._collecting and not more)):
            names = supervisor.state_names, supervisor.input_names
            chunk = supervisor.recorder.take(supervisor.dt, *names, more)
            self._samples.publish(String(data=chunk.to_json()))
            self._collecting = more

    def _chores(self) -> None:
        supervisor = self._supervisor
        self._sensors.connect()
        self._send_samples()
        self._watched = any(publisher.get_subscription_count() for publisher in self._plots)
        if supervisor.applied and not supervisor.enabled and (self._repeats or supervisor.fault):
            self._repeats = max(0, self._repeats - 1)
            self._send(supervisor.safe())
        active = supervisor.driving or self._collecting
        if active and (slow := self._sensors.complaint(supervisor.dt or 1.0)):
            self._send(supervisor.disable(slow))

    def poll(self) -> float:
        """Watch for silence, and do the chores that are due."""
        supervisor, now = self._supervisor, time.monotonic()
        self._send(supervisor.watch(self._now()))
        if now >= self._next_chores or supervisor.recorder.full:
            self._next_chores = now + _CHORES
            self._chores()
        if (phase := self._current_phase()) != self._phase:
            self._repeats = _REPEATS if self._phase == "exciting" else self._repeats
            self._phase = phase
            self.report_soon()
            if supervisor.fault:
                slow = supervisor.dt and self._sensors.complaint(supervisor.dt)
                if slow and slow != supervisor.fault:
                    supervisor.fault += f"; {slow}"
                self.get_logger().error(f"fault: {supervisor.fault}. Call ~/enable to go on.")
            else:
                self.get_logger().info(phase)
        return min(IDLE, supervisor.timeout / 10) if supervisor.driving else IDLE

    def close(self) -> None:
        """Leave the safe command as the last one, and wait until it has been received."""
        supervisor = self._supervisor
        moved = supervisor.applied is not None or supervisor.driving
        command = supervisor.disable()
        for _ in range(_REPEATS if moved and command else 0):
            self._send(command)
            time.sleep(0.02)
        self._send_samples()
        self._planner.close()
        for publisher in (self._commands, self._samples):
            publisher.wait_for_all_acked(Duration(seconds=1))

    def status(self) -> Status:
        """Report on the last second of the loop."""
        supervisor, sensors = self._supervisor, self._sensors
        counts = supervisor.commands, supervisor.saturated, supervisor.rejected
        commands, saturated, rejected = (a - b for a, b in zip(counts, self._counts, strict=True))
        self._counts = counts
        warnings = [text for text in (sensors.trouble, *self._refusals.values()) if text]
        if self._collecting and not self._samples.get_subscription_count():
            warnings.append("no identification node is storing the samples")
        if self._clock_stuck:
            warnings.append("use_sim_time is set, and /clock stands still")
        elif unheard := sensors.unheard():
            warnings.append(f"no finite value for {', '.join(unheard)}")
        elif rejected:
            warnings.append("bad measurements: not finite, stale or of the wrong length")
        period = supervisor.pacer.period
        values: dict[str, Any] = {
            "phase": self._phase,
            "fault": supervisor.fault or "none",
            "samples": supervisor.recorder.samples,
            "bound": supervisor.regulator.law.bound if supervisor.regulator else "none",
            "rate (Hz)": 1 / period if period else 0.0,
            "latency (ms)": 1e3 * median(self._latencies) if self._latencies else 0.0,
            "saturation (%)": 100 * saturated / max(1, commands),
            "bad measurements": supervisor.rejected,
        }
        if supervisor.regulator:
            guidance = supervisor.regulator.guidance
            values |= margin_values(supervisor.regulator.law)
            values["motion"] = guidance.phase if supervisor.driving else "none"
            warnings += filter(None, (*guidance.notes, self._planner.trouble))
        if supervisor.monitor and supervisor.driving:
            warnings += supervisor.monitor.take_warnings()
            values["prediction error / training's"] = supervisor.monitor.error_ratio
        text = "; ".join(warnings)
        if text and text != self._warned:
            self.get_logger().warning(text)
        self._warned = text
        level = ERROR if supervisor.fault else WARN if text else OK
        return Status(level, supervisor.fault or text or self._phase, values)
