"""What the nodes of the command line share: a short life, and waits that are bounded."""

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from ..errors import OptionError


class Client:
    """Hears the graph whenever it is made to `wait`."""

    def __init__(self, node: Any) -> None:
        self.node, self._executor = node, SingleThreadedExecutor()
        self._executor.add_node(node)

    def wait(self, condition: Callable[[], object], seconds: float, nap: float = 0.05) -> bool:
        """Listen until the condition holds, and tell whether it did in time."""
        deadline = time.monotonic() + seconds
        while not condition():
            if time.monotonic() > deadline:
                return False
            self._executor.spin_once(timeout_sec=nap)
        return True


@contextmanager
def connection(name: str, namespace: str) -> Iterator[Any]:
    """Yield a node in the user's own ROS domain."""
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    try:
        try:
            node = rclpy.create_node(f"{name}_{uuid.uuid4().hex[:8]}", namespace=namespace)
        except Exception as error:
            raise OptionError(f"cannot make a node in {namespace!r}: {error}") from None
        yield node
        node.destroy_node()
    finally:
        rclpy.try_shutdown()
