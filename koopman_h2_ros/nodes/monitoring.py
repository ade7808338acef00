"""The ``monitor/`` topics: stamped copies of the loop's signals, which rqt_plot draws smoothly."""

from itertools import compress

from rclpy.node import Node
from sensor_msgs.msg import JointState

from ..control.goals import sample
from ..control.supervisor import Supervisor
from ..numerics import LARGEST
from ..perspective import PLOTS

_PERIOD = 0.019
_TOPICS = (*PLOTS, "load")


class Plots:
    """Publishes at 50 Hz at most, and only on the topics that somebody listens to."""

    def __init__(self, node: Node, supervisor: Supervisor) -> None:
        self._clock, self._supervisor = node.get_clock(), supervisor
        self._publishers = [node.create_publisher(JointState, f"monitor/{n}", 10) for n in _TOPICS]
        self._watched, self._due = [False] * len(_TOPICS), 0.0

    def look_for_listeners(self) -> None:
        """Ask the graph, which is too slow to do at each step."""
        self._watched = [each.get_subscription_count() > 0 for each in self._publishers]

    def show(self, now: float) -> None:
        """Publish the last measurement, and what went with it."""
        if not any(self._watched) or now < self._due or (x := self._supervisor.measured) is None:
            return
        self._due, supervisor, stamp = now + _PERIOD, self._supervisor, self._clock.now().to_msg()
        states, inputs = supervisor.signals.names, supervisor.signals.input_names
        sent = supervisor.applied
        applied = planned_command = [0.0] * len(inputs) if sent is None else sent.tolist()
        reference = plan = [0.0] * len(states)
        held = list(range(len(supervisor.options.joints) or len(states)))
        if regulator := supervisor.regulator:
            held = regulator.law.held or held
            reference, row = regulator.motion.wanted()[0].tolist(), regulator.planned.tolist()
            plan, planned_command = row[: len(states)], row[len(states) :]
        elif supervisor.reference:
            reference = supervisor.reference.target.tolist()
        seen = sample(supervisor, held)
        assert seen
        watch = supervisor.load_watch
        load = [float(watch.payload.load[0]), watch.force] if watch else []
        signals = zip(
            (states,) * 3 + (inputs,) * 2 + ([states[i] for i in held], ("payload", "force")),
            (x.tolist(), reference, plan, applied, planned_command, seen.error[0].tolist(), load),
            strict=True,
        )
        for publisher, (names, values) in compress(
            zip(self._publishers, signals, strict=True), self._watched
        ):
            if names and len(values) == len(names) and sum(map(abs, values)) < LARGEST:
                message = JointState(name=list(names), position=values)
                message.header.stamp = stamp
                publisher.publish(message)
