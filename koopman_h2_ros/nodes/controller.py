"""controller_node: from `measurement`, `gain`, `reference` and `joint_trajectory` to `command`."""

import math
import os
import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from typing import Any

from rclpy.duration import Duration
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import SetBool
from trajectory_msgs.msg import JointTrajectory

from ..controller import with_tables
from ..errors import KoopmanError, OptionError
from ..isolation import least_timeout
from ..law.files import AnyLaw, read_law
from ..law.law import Law
from ..node_loop import NodeLoop
from ..numerics import Array
from ..options import ControllerOptions
from .drops import Drops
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
_BRAKING = 3.0
"""Seconds that the node goes on for, at most, once it is asked to end. ros2 launch waits for 5."""


class ControllerNode(BaseNode[ControllerOptions]):
    """Connects a `Loop` to topics. It is the only writer of the command."""

    NAME = "controller_node"

    def __init__(self) -> None:
        super().__init__(ControllerOptions)
        options = self.options
        self._loop = NodeLoop(
            self._send,
            lambda _: self.report_soon(),  # the diagnostics tell it
            least_timeout(os.environ),
            **ControllerOptions.select(self.given),
        )
        self._format = CommandFormat(options.command_type, options.input)
        if len({self._format.count, options.input_count()} - {None}) > 1:
            raise OptionError(f"input_limits must be for the command's {self._format.count} input")
        self._tick = (0.0, -math.inf)
        """The simulated time of the last measurement, and when one first came at that time."""
        self._clock_stuck = False
        self._refusals = {"gain": "", "reference": "", "trajectory": ""}
        self._next_chores, self._ending = 0.0, math.inf
        self._phase = self._warned = ""
        self._listener: Any = None
        self._failed: object = None
        """The last tuning before the last fault."""
        self._upgrader = ThreadPoolExecutor(1)
        self._upgrade: Future[AnyLaw] | None = None
        """A gain of an older format, which gets its tables beside the running loop."""
        if law := self._loop.law:
            self._require_fit(law)
            self._announce(law)
        try:
            self._commands = self.create_publisher(self._format.type, self._format.topic, COMMAND)
        except Exception as error:
            raise OptionError(f"input: cannot publish on {self._format.topic!r}: {error}") from None
        self._samples = self.create_publisher(String, "samples", SAMPLES)
        self._plots = Plots(self, self._loop)
        self._drops = Drops(options.joint_angles()) if options.joints else None
        self._sensors = Sensors(
            self,
            options.state,
            self._now,
            lambda: self._loop.dt,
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
        return TrajectoryAction(self, self._loop, self._now, refused)

    def _now(self) -> float:
        return (
            self.get_clock().now().nanoseconds * 1e-9 if self.simulated_time else time.monotonic()
        )

    def _send(self, command: Array) -> None:
        self._commands.publish(self._format.write(command.tolist(), self.get_clock()))

    def _on_measurement(self, x: list[float], now: float, stamp: float | None) -> None:
        if self.simulated_time:  # without a running clock there is no timeout, so nothing may move
            real = time.monotonic()
            self._tick = self._tick if now == self._tick[0] else (now, real)
            self._clock_stuck = real - self._tick[1] > max(1.0, self._loop.timeout)
        if self._drops and stamp and self._loop.dt and not self._clock_stuck:
            for dropped, then in self._drops.before(x, stamp, self._loop.dt):
                self._loop.answer(dropped, now, then)
        self._loop.answer([] if self._clock_stuck else x, now, stamp)
        if self._takeover.loan:
            self._takeover.loan.hear(x, now, stamp)
        self._plots.show()

    def _wiring(self) -> str:
        """Say what stands in the way of a tuning. In motion, the loop times the sensors."""
        loop, sensors = self._loop, self._sensors
        if not loop.is_driving:
            if sensors.trouble:
                return f"{sensors.trouble}. Start the driver, or correct `state`"
            if unheard := sensors.unheard(loop.needed):
                return f"no finite value for {', '.join(unheard)}. Correct `state`"
            if slow := loop.slowness() or sensors.complaint(loop.dt or 1.0):
                return slow
            if not loop.is_fed(self._now()):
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
        loop, self._upgrade = self._loop, None
        try:
            law = read_law(message.data, self.options.observables)
        except KoopmanError as error:
            self._note_refusal("gain", error)
            return
        if loop.law and law.tuned and law.certificate == loop.law.certificate:
            self._note_refusal("gain", None)
        elif (loop.is_driving or loop.is_holding) and isinstance(law, Law) and not law.moves:
            self._upgrade = self._upgrader.submit(with_tables, law)
        else:
            self._adopt(with_tables(law))

    def _adopt(self, law: AnyLaw) -> None:
        try:
            self._require_fit(law)
            self._loop.offer(law)
            self._announce(law)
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
            trajectory, stamp = read_trajectory(message, self._loop.state_names)
            self._loop.follow_trajectory(trajectory, stamp and stamp + offset)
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
                self._loop.stop()
                self._takeover.end_the_comparison()
            response.success, response.message = True, self._loop.intention()
            if self._loop.is_driving and self._loop.is_silent(self._now()):
                _, _, where = response.message.partition(": ")
                response.message = "no measurement is coming, which will soon be a fault"
                response.message += f"; if one comes, {where}" * bool(where)
        except KoopmanError as error:
            response.success, response.message = False, str(error)
        return response

    def _on_overheard(self, message: Any) -> None:
        self._loop.overhear(self._now(), self._format.read(message))

    def check(self, options: ControllerOptions) -> None:
        """Refuse a change while the controller runs: only ~/enable may start a motion."""
        if self._loop.is_enabled and options != self.options:
            raise OptionError("disable the controller before changing its mode or excitation")

    def reconfigure(self) -> None:
        """Listen to the command topic in the record mode only."""
        self._loop.configure(self.options)
        if self.options.mode == "record" and self._listener is None:
            self._listener = self.create_subscription(
                self._format.type, self._format.topic, self._on_overheard, SENSOR
            )
        elif self.options.mode != "record" and self._listener is not None:
            self.destroy_subscription(self._listener)
            self._listener = None

    def _send_samples(self) -> None:
        if chunk := self._loop.take_samples():
            self._samples.publish(String(data=chunk.to_json()))

    def _chores(self) -> None:
        loop = self._loop
        self._sensors.connect()
        self._send_samples()
        self._tuner.chores()
        self._plots.look_for_listeners()
        loop.repeat_the_safe_command()
        is_active = loop.is_driving or loop.is_collecting
        if is_active and (slow := self._sensors.complaint(loop.dt or 1.0)):
            loop.stop(slow)

    def _log_the_phase(self) -> None:
        loop = self._loop
        if not loop.fault:
            self.get_logger().info(self._phase)
            return
        if slow := loop.dt and self._sensors.complaint(loop.dt):
            loop.explain(slow)
        tuned = loop.tuning and loop.tuning.reason and loop.tuning is not self._failed
        self._failed, advice = loop.tuning, "Tune again" if tuned else "Call ~/enable"
        self.get_logger().error(f"fault: {loop.fault}. {advice} once that is mended.")

    def poll(self) -> float:
        """Watch for silence, and do the chores that are due."""
        loop, now = self._loop, time.monotonic()
        self._takeover.poll()
        loop.answer(None, self._now())
        if self._action:
            self._action.poll()
        if (upgrade := self._upgrade) and upgrade.done():
            self._upgrade = None
            self._adopt(upgrade.result())
        if now >= self._next_chores or loop.is_full:
            self._next_chores = now + _CHORES
            self._chores()
        if loop.phase != self._phase:
            self._phase = loop.phase
            self.report_soon()
            self._log_the_phase()
        if not (loop.is_driving or loop.is_holding):
            return IDLE
        return min(IDLE, loop.timeout / 10, loop.dt / 2 if loop.dt and loop.steps_blind else IDLE)

    def may_end(self) -> bool:
        """Stop, and tell whether the robot has come to rest."""
        if self._ending == math.inf:
            self._ending = time.monotonic() + _BRAKING
            if self._loop.is_driving:
                self._loop.stop()
            self._takeover.end_the_comparison()
        loan = self._takeover.loan
        is_moving = self._loop.is_braking or (loan and loan.is_settling(self._now()))
        return not is_moving or time.monotonic() > self._ending

    def close(self) -> None:
        """Leave the safe command as the last one, and wait until it has been received."""
        self._loop.say_the_last_word()
        self._takeover.close()
        self._send_samples()
        self._tuner.close()
        for publisher in (self._commands, self._samples):
            publisher.wait_for_all_acked(Duration(seconds=1))

    def status(self) -> Status:
        """Report on the last second of the loop."""
        loop, sensors = self._loop, self._sensors
        warnings = [sensors.trouble, self._tuner.unsaved, *self._refusals.values()]
        if loop.is_collecting and not self._samples.get_subscription_count():
            warnings.append("no identification node is storing the samples")
        if self._clock_stuck:
            warnings.append("use_sim_time is set, and /clock stands still")
        elif unheard := sensors.unheard(loop.needed):
            warnings.append(f"no finite value for {', '.join(unheard)}")
        of_the_loop, values = loop.diagnose()
        values["wiring"] = self._wiring() or "ok"
        values |= self._takeover.values() | self._tuner.values()
        values |= margin_values(loop.law) if loop.law else {}
        text = "; ".join(filter(None, dict.fromkeys(warnings + of_the_loop)))
        if text and text != self._warned:
            self.get_logger().warning(text)
        self._warned = text
        level = ERROR if loop.fault else WARN if text else OK
        return Status(level, loop.fault or text or self._phase, values)
