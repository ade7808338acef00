"""controller_node: from `measurement`, `gain`, `reference` and `joint_trajectory` to `command`."""

import math
import os
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import astuple
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any

from rclpy.duration import Duration
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from ..control.states import State
from ..control.supervisor import BAD_MEASUREMENTS, Command
from ..controller import Controller
from ..errors import KoopmanError, OptionError
from ..isolation import least_timeout
from ..law.files import AnyLaw, read_law
from ..law.law import Law
from ..loop import Loop
from ..numerics import Array
from ..options import ControllerOptions
from .messages import CommandFormat
from .monitoring import Plots
from .qos import COMMAND, LATCHED, SAMPLES, SENSOR
from .runtime import ERROR, IDLE, OK, WARN, BaseNode, Status, margin_values
from .sensors import Sensors
from .takeover import Takeover
from .trajectories import read_trajectory
from .tuner import Tuner
from .wiring import command_trouble

_CHORES = 0.25
"""Seconds between looks at the graph, batches of samples, and repeats of the safe command."""
_REPEATS = 3
"""A subscriber that is not reliable may miss the safe command, so it is sent again."""
_BRAKING = 3.0
"""Seconds that the node goes on for, at most, once it is asked to end. ros2 launch waits for 5."""


class ControllerNode(BaseNode[ControllerOptions]):
    """Connects a `Loop` to topics. It is the only writer of the command."""

    NAME = "controller_node"

    def __init__(self) -> None:
        super().__init__(ControllerOptions)
        options = self.options
        self._loop = Loop(**ControllerOptions.select(self.given))
        self._loop._warn = lambda _: self.report_soon()  # the diagnostics tell it
        self._supervisor = self._loop._supervisor
        self._supervisor.on_command = self._on_command
        self._supervisor.least_timeout = least_timeout(os.environ)
        self._early: Command = None
        """The command of this step, if it has been sent before the step's end."""
        self._format = CommandFormat(options.command_type, options.input)
        if len({self._format.count, options.input_count()} - {None}) > 1:
            raise OptionError(f"input_limits must be for the command's {self._format.count} input")
        self._tick = (0.0, -math.inf)
        """The simulated time of the last measurement, and when one first came at that time."""
        self._clock_stuck = False
        self._refusals = {"gain": "", "reference": "", "trajectory": ""}
        self._latencies: deque[float] = deque(maxlen=200)
        self._counts = astuple(self._supervisor.counts)
        self._next_chores, self._heard = 0.0, -math.inf
        self._repeats, self._ending = 0, math.inf
        self._phase = self._warned = ""
        self._collecting = self._drove = False
        self._listener: Any = None
        self._failed: object = None
        """The last tuning before the last fault."""
        self._upgrader = ThreadPoolExecutor(1)
        self._upgrade: Future[Controller] | None = None
        """A gain of an older format, which gets its tables beside the running loop."""
        if regulator := self._supervisor.regulator:
            self._require_fit(regulator.law)
            self._announce(regulator.law)
        try:
            self._commands = self.create_publisher(self._format.type, self._format.topic, COMMAND)
        except Exception as error:
            raise OptionError(f"input: cannot publish on {self._format.topic!r}: {error}") from None
        self._samples = self.create_publisher(String, "samples", SAMPLES)
        self._plots = Plots(self, self._supervisor)
        self._sensors = Sensors(
            self,
            options.state,
            self._now,
            lambda: self._supervisor.dt,
            self._on_measurement,
            len(options.joints),
        )
        self.create_subscription(String, "gain", self._on_gain, LATCHED)
        self.create_subscription(Float64MultiArray, "reference", self._on_reference, 10)
        self.create_subscription(JointTrajectory, "joint_trajectory", self._on_trajectory, 10)
        self.create_service(SetBool, "~/enable", self._on_enable)
        self._takeover = Takeover(self, self._loop, self._send, self._now)
        self._tuner = Tuner(self, self._loop, self._wiring, self._samples, self._takeover)
        self._action = self._serve_goals()
        self.reconfigure()

    def _serve_goals(self) -> Any:
        if find_spec("control_msgs") is None:
            self.get_logger().info(
                "control_msgs is not installed, so there is no ~/follow_joint_trajectory and no "
                "~/controller_state; the topic joint_trajectory works"
            )
            return None
        from .action import TrajectoryAction

        refused = partial(self._note_refusal, "trajectory")
        return TrajectoryAction(self, self._supervisor, self._now, refused)

    def _now(self) -> float:
        return (
            self.get_clock().now().nanoseconds * 1e-9 if self.simulated_time else time.monotonic()
        )

    def _send(self, command: Command) -> None:
        if command is not None:
            self._commands.publish(self._format.write(command.tolist(), self.get_clock()))

    def _on_command(self, command: Array) -> None:
        self._send(command)
        self._early = command
        self._latencies.append(time.perf_counter() - self._begun)
        # The receiver is often woken on this core, and would wait for the rest of the step. On a
        # busy machine, though, giving way would cost us the next period.
        if self._supervisor.pacer.unhurried(self._supervisor.dt) and hasattr(os, "sched_yield"):
            os.sched_yield()

    def _on_measurement(self, x: list[float], now: float, stamp: float | None) -> None:
        begun, self._heard = time.perf_counter(), now
        if self.simulated_time:  # without a running clock there is no timeout, so nothing may move
            self._tick = self._tick if now == self._tick[0] else (now, begun)
            self._clock_stuck = begun - self._tick[1] > max(1.0, self._supervisor.timeout)
        self._early, self._begun = None, begun
        command = self._loop.step([] if self._clock_stuck else x, now, stamp)
        if self._supervisor.applied is not self._early:
            self._send(command)
        if self._takeover.loan:
            self._takeover.loan.hear(x, now, stamp)
        self._plots.show(begun)
        self._supervisor.pacer.work.append(time.perf_counter() - begun)

    def _wiring(self) -> str:
        """Say what stands in the way of a tuning. In motion, the supervisor times the sensors."""
        supervisor, sensors, dt = self._supervisor, self._sensors, self._supervisor.dt or 1.0
        if not supervisor.driving:
            if sensors.trouble:
                return f"{sensors.trouble}. Start the driver, or correct `state`"
            if unheard := sensors.unheard(supervisor.signals.needed):
                return f"no finite value for {', '.join(unheard)}. Correct `state`"
            if slow := supervisor.pacer.complaint(dt, least=1) or sensors.complaint(dt):
                return slow
            if (
                len(supervisor.pacer.intervals) < 3
                or self._now() - self._heard > supervisor.timeout
            ):
                source = ", ".join(self.options.state) or self.resolve_topic_name("measurement")
                return f"no good measurements come for {source}. Start the driver, or check `state`"
        return self._takeover.trouble or command_trouble(self, self._commands, self._format.topic)

    def _require_fit(self, law: AnyLaw) -> None:
        if self._format.count not in (None, law.dictionary.p):
            raise OptionError(
                f"the gain is for {law.dictionary.p} input(s); the command has {self._format.count}"
            )

    def _announce(self, law: AnyLaw) -> None:
        self.get_logger().info(f"gain in force: {law.describe()}; bound {law.bound:.4g}")
        if isinstance(law, Law) and law.outdated:
            self.get_logger().warning(law.outdated)

    def _note_refusal(self, kind: str, error: KoopmanError | None) -> None:
        text = f"{kind} refused, and the old one stays: {error}" if error else ""
        if text != self._refusals[kind]:
            self._refusals[kind] = text
            self.report_soon()

    def _on_gain(self, message: String) -> None:
        regulator, self._upgrade = self._supervisor.regulator, None
        try:
            law = read_law(message.data, self.options.observables)
        except KoopmanError as error:
            self._note_refusal("gain", error)
            return
        if regulator and law.tuned and law.certificate == regulator.law.certificate:
            self._note_refusal("gain", None)
        elif self._supervisor.commanding and isinstance(law, Law) and not law.moves:
            self._upgrade = self._upgrader.submit(Controller, law)
        else:
            self._adopt(Controller(law))

    def _adopt(self, controller: Controller) -> None:
        try:
            self._require_fit(controller._law)
            self._loop.load(controller)
            self._announce(controller._law)
            self._note_refusal("gain", None)
        except KoopmanError as error:
            self._note_refusal("gain", error)

    def _on_reference(self, message: Float64MultiArray) -> None:
        try:
            self._loop.move_to(message.data)
            self._note_refusal("reference", None)
            self._note_refusal("trajectory", None)
        except KoopmanError as error:
            self._note_refusal("reference", error)

    def _on_trajectory(self, message: JointTrajectory) -> None:
        offset = self._now() - self.get_clock().now().nanoseconds * 1e-9
        try:
            trajectory, stamp = read_trajectory(message, self._supervisor.signals.names)
            self._supervisor.follow(trajectory, stamp and stamp + offset)
            self._note_refusal("trajectory", None)
        except KoopmanError as error:
            self._note_refusal("trajectory", error)

    def _on_enable(self, request: Any, response: Any) -> Any:
        try:
            if request.data:
                if self._ending < math.inf:
                    raise OptionError("the node is ending")
                self._loop.enable()
                self._takeover.take()
            else:
                self._send(self._supervisor.disable())
                self._repeats = _REPEATS
                self._takeover.end_the_comparison()
            response.success, response.message = True, self._supervisor.intention()
            if self._supervisor.driving and self._now() - self._heard > self._supervisor.timeout:
                _, _, where = response.message.partition(": ")
                response.message = "no measurement is coming, which will soon be a fault"
                response.message += f"; if one comes, {where}" * bool(where)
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

    def _send_samples(self) -> None:
        supervisor = self._supervisor
        more = supervisor.collecting
        if supervisor.dt and (supervisor.recorder.waiting or (self._collecting and not more)):
            names = supervisor.signals.names, supervisor.signals.input_names
            chunk = supervisor.recorder.take(supervisor.dt, *names, more)
            self._samples.publish(String(data=chunk.to_json()))
            self._collecting = more

    def _chores(self) -> None:
        supervisor = self._supervisor
        self._sensors.connect()
        self._send_samples()
        self._tuner.chores()
        self._plots.look_for_listeners()
        stopped = supervisor.applied is not None and not (supervisor.enabled or supervisor.holding)
        if stopped and (self._repeats or supervisor.fault):
            self._repeats = max(0, self._repeats - 1)
            self._send(supervisor.applied if supervisor.signals.hold else supervisor.safe())
        active = supervisor.driving or self._collecting
        if active and (slow := self._sensors.complaint(supervisor.dt or 1.0)):
            self._send(supervisor.disable(slow))

    def poll(self) -> float:
        """Watch for silence, and do the chores that are due."""
        supervisor, now = self._supervisor, time.monotonic()
        self._takeover.poll()
        self._send(supervisor.watch(self._now()))
        if self._action:
            self._action.poll()
        if (upgrade := self._upgrade) and upgrade.done():
            self._upgrade = None
            self._adopt(upgrade.result())
        if now >= self._next_chores or supervisor.recorder.full:
            self._next_chores = now + _CHORES
            self._chores()
        phase = supervisor.state.value
        if supervisor.state is State.TUNING and self._loop.tuning:
            phase += f": {self._loop.tuning.phase}"
        if phase != self._phase:
            self._repeats = _REPEATS if self._drove else self._repeats
            self._drove = supervisor.driving
            self._phase = phase
            self.report_soon()
            if supervisor.fault:
                slow = supervisor.dt and self._sensors.complaint(supervisor.dt)
                if slow and slow not in supervisor.fault:
                    supervisor.fault += f"; {slow}"
                run = self._loop.tuning
                tuned = run and run.reason and run is not self._failed
                self._failed, advice = run, "Tune again" if tuned else "Call ~/enable"
                self.get_logger().error(f"fault: {supervisor.fault}. {advice} once that is mended.")
            else:
                self.get_logger().info(phase)
        if not supervisor.commanding:
            return IDLE
        return min(IDLE, supervisor.timeout / 10, (supervisor.dt or IDLE) / 2)

    def may_end(self) -> bool:
        """Stop, and tell whether the robot has come to rest."""
        if self._ending == math.inf:
            self._ending = time.monotonic() + _BRAKING
            if self._supervisor.driving:
                self._send(self._supervisor.disable())
            self._takeover.end_the_comparison()
        loan = self._takeover.loan
        is_moving = self._supervisor.braking or (loan and loan.is_settling(self._now()))
        return not is_moving or time.monotonic() > self._ending

    def close(self) -> None:
        """Leave the safe command as the last one, and wait until it has been received."""
        supervisor = self._supervisor
        moved = supervisor.applied is not None or supervisor.driving
        command = supervisor.last_word()
        for _ in range(_REPEATS if moved and command is not None else 0):
            self._send(command)
            time.sleep(0.02)
        self._takeover.close()
        self._send_samples()
        self._tuner.close()
        for publisher in (self._commands, self._samples):
            publisher.wait_for_all_acked(Duration(seconds=1))

    def status(self) -> Status:
        """Report on the last second of the loop."""
        supervisor, sensors = self._supervisor, self._sensors
        counts = astuple(supervisor.counts)
        commands, saturated, rejected = (a - b for a, b in zip(counts, self._counts, strict=True))
        self._counts = counts
        warnings = [
            text
            for text in (sensors.trouble, self._tuner.unsaved, *self._refusals.values())
            if text
        ]
        if self._collecting and not self._samples.get_subscription_count():
            warnings.append("no identification node is storing the samples")
        if self._clock_stuck:
            warnings.append("use_sim_time is set, and /clock stands still")
        elif unheard := sensors.unheard(supervisor.signals.needed):
            warnings.append(f"no finite value for {', '.join(unheard)}")
        elif rejected:
            warnings.append(BAD_MEASUREMENTS)
        period = supervisor.pacer.period
        tuning = supervisor.state is State.TUNING  # which leaves the data's region on purpose
        values: dict[str, Any] = {
            "phase": supervisor.state.value,
            "fault": supervisor.fault or "none",
            "samples": supervisor.recorder.samples,
            "bound": supervisor.regulator.law.bound if supervisor.regulator else "none",
            "rate (Hz)": 1 / period if period else 0.0,
            "latency (ms)": 1e3 * median(self._latencies) if self._latencies else 0.0,
            "saturation (%)": 100 * saturated / max(1, commands),
            "bad measurements": supervisor.counts.rejected,
            "wiring": self._wiring() or "ok",
            **self._takeover.values(),
            **self._tuner.values(),
        }
        if supervisor.regulator:
            motion = supervisor.regulator.motion
            values |= margin_values(supervisor.regulator.law)
            values["motion"] = (
                ("holding", "moving")[motion.moving] if supervisor.commanding else "none"
            )
        if watch := supervisor.load_watch:
            values |= {"payload (kg)": self._loop.payload, "force (N)": watch.force}
        if supervisor.monitor and supervisor.driving and not tuning:
            values["prediction error / training's"] = supervisor.monitor.error_ratio
        text = "; ".join(dict.fromkeys(warnings + self._loop.warnings))
        if text and text != self._warned:
            self.get_logger().warning(text)
        self._warned = text
        level = ERROR if supervisor.fault else WARN if text else OK
        return Status(level, supervisor.fault or text or self._phase, values)
