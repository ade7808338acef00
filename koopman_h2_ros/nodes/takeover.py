"""The controller node's side of a handover: it watches the manager, and switches in time."""

import math
import time
import uuid
from collections.abc import Callable
from typing import Any

import rclpy

from ..errors import KoopmanError
from ..manager.controllers import by_hand
from ..manager.handover import forward_name
from ..manager.loan import Loan
from ..node_loop import NodeLoop
from ..numerics import Array
from ..options import ControllerOptions
from .client import Client
from .manager import SERVICES, ControllerManager, entries, managers
from .runtime import BaseNode

_SEARCH, _LOOK, _LOST = 0.5, 0.1, 2.0
"""Seconds: between searches for a manager; between requests for its list; and until one is lost."""


class Takeover:
    """Does nothing until it has found the manager of the command topic. Then there is a `loan`."""

    def __init__(
        self,
        node: BaseNode[ControllerOptions],
        loop: NodeLoop,
        send: Callable[[Array], None],
        now: Callable[[], float],
    ) -> None:
        self._node, self._loop, self._send, self._now = node, loop, send, now
        topic = node.options.command_topic
        self._topic = node.resolve_topic_name(topic) if topic else ""
        self.loan: Loan | None = None
        self.advice = ""
        """What to do by hand, where there is a manager and its services cannot be called."""
        self._lister: Any = None
        self._request: Any = None
        self._switches = 0
        """The loan's count of them, when the list was asked for."""
        self._due = 0.0 if forward_name(self._topic) else math.inf

    def _search(self) -> None:
        namespace = self._topic.rsplit("/", 2)[0]
        found = [name for name in managers(self._node) if name.rpartition("/")[0] == namespace]
        if found and SERVICES is None:
            self._due = math.inf
            self.advice = (
                "controller_manager_msgs is not installed, so controllers are neither checked nor "
                f"switched. {by_hand(forward_name(self._topic))}"
            )
            self._node.get_logger().warning(self.advice)
        elif found and SERVICES:
            own = rclpy.create_node(
                f"_handover_{uuid.uuid4().hex[:8]}",
                use_global_arguments=False,
                enable_rosout=False,
                start_parameter_services=False,
            )
            manager = ControllerManager(Client(own), found[0])
            options = self._node.options
            self.loan = Loan(manager, self._loop, options, self._topic, self._send, self._tell)
            service = f"{found[0]}/list_controllers"
            self._lister = self._node.create_client(SERVICES.ListControllers, service)

    def _tell(self, news: str) -> None:
        self._node.get_logger().info(news)
        self._node.report_soon()

    def poll(self) -> None:
        """Ask for the manager's list, and act on its answer. Only a switch is waited for."""
        now, loan = time.monotonic(), self.loan
        if not loan:
            if now >= self._due:
                self._due = now + _SEARCH
                self._search()
            return
        if self._request and self._request.done():
            (switches, response), self._request = (self._switches, self._request.result()), None
            if switches == loan.switches:  # or else the list is from before our own switch
                loan.note(entries(response))
        elif self._request and now > self._due + _LOST:
            self._lister.remove_pending_request(self._request)
            self._request = None
        if not self._request and now >= self._due and self._lister.service_is_ready():
            self._due, self._switches = now + _LOOK, loan.switches
            self._request = self._lister.call_async(self._lister.srv_type.Request())
        try:
            loan.settle(self._now())
        except KoopmanError as error:
            self._node.get_logger().error(str(error))

    @property
    def trouble(self) -> str:
        """Why the robot could not be taken."""
        return self.loan.trouble if self.loan else ""

    def take(self) -> None:
        """Take the robot, if the loop has begun something that needs it; or raise."""
        if self.loan:
            self.loan.take()

    def end_the_comparison(self) -> None:
        """Have the owner's controller brake, if it is being measured."""
        if self.loan:
            self.loan.end_the_comparison()

    def close(self) -> None:
        """Leave the controllers as they were found."""
        try:
            if self.loan:
                self.loan.close(self._now())
        except KoopmanError as error:
            self._node.get_logger().error(str(error))

    def values(self) -> dict[str, Any]:
        """Return the entries of the diagnostics."""
        if self.loan:
            return {"robot": self.loan.holder}
        return {"by hand": self.advice} if self.advice else {}
