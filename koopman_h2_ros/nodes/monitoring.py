"""The ``monitor/`` topics: stamped copies of the loop's signals, which rqt_plot draws smoothly."""

import time
from itertools import compress

from rclpy.node import Node
from sensor_msgs.msg import JointState

from ..node_loop import NodeLoop
from ..numerics import LARGEST
from ..perspective import PLOTS

_PERIOD = 0.019
_TOPICS = (*PLOTS, "load")


class Plots:
    """Publishes at 50 Hz at most, and only on the topics that somebody listens to."""

    def __init__(self, node: Node, loop: NodeLoop) -> None:
        self._clock, self._loop = node.get_clock(), loop
        self._publishers = [node.create_publisher(JointState, f"monitor/{n}", 10) for n in _TOPICS]
        self._watched, self._due = [False] * len(_TOPICS), 0.0

    def look_for_listeners(self) -> None:
        """Ask the graph, which is too slow to do at each step."""
        self._watched = [each.get_subscription_count() > 0 for each in self._publishers]

    def show(self) -> None:
        """Publish the last measurement, and what went with it."""
        if not any(self._watched) or (now := time.monotonic()) < self._due:
            return
        self._due, stamp = now + _PERIOD, self._clock.now().to_msg()
        curves = zip(self._publishers, self._loop.curves(), strict=False)
        for publisher, (names, values) in compress(curves, self._watched):
            if names and len(values) == len(names) and sum(map(abs, values)) < LARGEST:
                message = JointState(name=list(names), position=values)
                message.header.stamp = stamp
                publisher.publish(message)
