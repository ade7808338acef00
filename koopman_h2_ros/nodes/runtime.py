"""What the nodes share: parameters, diagnostics and the main loop."""

import os
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions

from ..errors import KoopmanError, OptionError, suggest
from ..law.files import AnyLaw
from ..options import KNOWN, Group
from ..options.files import require_version, ros_value
from ..options.live import kind_of, meant, shown
from ..options.sections import read_sections
from .lifetime import Stop
from .qos import Overrides

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
IDLE = 0.1
"""The longest wait, in seconds, between two calls of `poll`."""
_CONNECTED = 15.0
"""Seconds after which a node has the topics that it is going to have, as a rule."""

Options = TypeVar("Options", bound=Group)


class Status(NamedTuple):
    """A node's entry on /diagnostics."""

    level: bytes
    message: str
    values: dict[str, Any]


def margin_values(law: AnyLaw) -> dict[str, Any]:
    """Return the entries of a status that give a law's margins."""
    margins = law.margins
    return {
        "gain margin": margins.gain,
        "delay margin (periods)": margins.delay,
        "disk margins": margins.disk_margins(),
    }


class BaseNode(Node, Generic[Options]):
    """A node whose parameters are an option group, and which reports once a second."""

    NAME: ClassVar[str]
    _qos: Overrides | None = None

    def __init__(self, group: type[Options]) -> None:
        super().__init__(self.NAME)
        self._group = group
        self.simulated_time = bool(self.get_parameter("use_sim_time").value)
        self._kinds: dict[str, str] = {}
        """The ROS type that each live parameter keeps."""
        self.given = self._declare()
        """The parameters as they were spelt."""
        self.options = group.parse(self.given)
        self._connected = time.monotonic() + _CONNECTED
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._next_report = 0.0
        self.finished = False

    def _declare(self) -> dict[str, Any]:
        overrides = {name: item.value for name, item in self._parameter_overrides.items()}
        require_version(overrides)
        self._qos = Overrides(overrides)
        for name in overrides:
            if name.split(".")[0] not in KNOWN:
                self.get_logger().warning(f"unknown parameter {name!r}. {suggest(name, KNOWN)}")
        given = meant(self._group.select(overrides))
        parsed = self._group.parse(given)
        for item in fields(self._group):
            # Shown in its checked form, [10, 1] becomes floats, which rqt can then edit freely.
            value = getattr(parsed, item.name)
            descriptor = ParameterDescriptor(
                description=item.metadata["description"],
                read_only=not item.metadata["live"],
                dynamic_typing=True,
            )
            spelt = given[item.name] = given[item.name] if callable(value) else ros_value(value)
            self.declare_parameter(item.name, spelt, descriptor, ignore_override=True)
            if item.metadata["live"]:
                self._kinds[item.name] = kind_of(item.name, value)
        super().set_parameters_atomically([self._typed(name, parsed) for name in self._kinds])
        return given

    def _typed(self, name: str, options: Options) -> Parameter:
        kind = self._kinds[name]
        return Parameter(name, Parameter.Type[kind], shown(name, kind, getattr(options, name)))

    def _changed(self, parameters: list[Any]) -> dict[str, Any]:
        values = {item.name: item.value for item in parameters if item.name in self.given}
        return self.given | meant(values)

    def set_parameters_atomically(self, parameter_list: list[Any]) -> SetParametersResult:
        """Check parameters, store each in its one type, and act on them.

        Both of rclpy's services come through here.
        """
        try:
            for item in parameter_list:
                if item.name == "use_sim_time" and item.value != self.simulated_time:
                    raise OptionError("use_sim_time is read only at the start; restart the node")
            given = self._changed([item for item in parameter_list if item.name in self._kinds])
            self.check(options := self._group.parse(given))
        except KoopmanError as error:
            self.get_logger().warning(f"parameter refused: {error}")
            return SetParametersResult(successful=False, reason=str(error))
        result = super().set_parameters_atomically(
            [self._typed(p.name, options) if p.name in self._kinds else p for p in parameter_list]
        )
        if result.successful:
            before, self.given, self.options = self.options, given, options
            if self.options != before:
                self.reconfigure()
        return result

    def set_parameters(self, parameter_list: list[Any]) -> list[SetParametersResult]:
        """The same, one by one."""
        return [self.set_parameters_atomically([item]) for item in parameter_list]

    def _with_qos(self, topic: str, role: str, profile: Any) -> dict[str, Any]:
        if self._qos is None:  # rclpy's own topics, made before the parameters are read
            return {"qos_profile": profile}
        return self._qos.arguments(self.resolve_topic_name(topic), role, profile)

    def create_publisher(self, msg_type: Any, topic: str, qos_profile: Any, **more: Any) -> Any:
        """Make a publisher that obeys `qos_overrides`."""
        more |= self._with_qos(topic, "publisher", qos_profile)
        return super().create_publisher(msg_type, topic, **more)

    def create_subscription(
        self, msg_type: Any, topic: str, callback: Any, qos_profile: Any, **more: Any
    ) -> Any:
        """Make a subscription that obeys `qos_overrides`."""
        more |= self._with_qos(topic, "subscription", qos_profile)
        return super().create_subscription(msg_type, topic, callback, **more)

    def check(self, options: Options) -> None:
        """Raise if `options` cannot take effect now."""

    def reconfigure(self) -> None:
        """Act on changed options."""

    def poll(self) -> float:
        """Do what is due, and return the seconds until something next may be."""
        return IDLE

    def status(self) -> Status:
        """Return the node's diagnostics."""
        raise NotImplementedError

    def may_end(self) -> bool:
        """Tell whether a node that is asked to end can do so now. Until then, it goes on."""
        return True

    def close(self) -> None:
        """Do what must be done while the node can still publish."""

    def sequel(self) -> None:
        """Do what follows a node that has finished by itself."""

    def report_soon(self) -> None:
        """Publish the diagnostics without waiting for the next second."""
        self._next_report = 0.0

    def report(self) -> None:
        """Publish the diagnostics, if they are due."""
        if time.monotonic() < self._next_report:
            return
        self._next_report = time.monotonic() + 1.0
        if self._qos and time.monotonic() > self._connected and (unused := self._qos.take_unused()):
            self.get_logger().info(f"qos_overrides that this node has no use for: {unused}")
        level, message, values = self.status()
        entry = DiagnosticStatus(
            level=level,
            name=self.get_fully_qualified_name(),
            message=message,
            hardware_id="koopman_h2_ros",
            values=[
                KeyValue(key=key, value=f"{value:.4g}" if isinstance(value, float) else str(value))
                for key, value in values.items()
            ],
        )
        array = DiagnosticArray(status=[entry])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)


def executor() -> Any:
    """Return the events executor, which answers sooner, where rclpy has it."""
    try:
        from rclpy.experimental import EventsExecutor
    except ImportError:
        return SingleThreadedExecutor()
    return EventsExecutor()


def _respelt(arguments: list[str], folder: Path) -> list[str]:
    """Rewrite lists that rcl would refuse, such as ``[10, 0.5]``, in files and after ``-p``."""
    result = list(arguments)
    for index, flag in enumerate(arguments[:-1], 1):
        if flag == "--params-file":
            sections = read_sections(arguments[index])
            mended = {
                name: {key: ros_value(value) for key, value in parameters.items()}
                for name, parameters in sections.items()
            }
            if yaml.safe_dump(mended) != yaml.safe_dump(sections):
                result[index] = str(folder / f"{index}.yaml")
                content = {name: {"ros__parameters": values} for name, values in mended.items()}
                Path(result[index]).write_text(yaml.safe_dump(content, sort_keys=False))
        elif flag in ("-p", "--param") and ":=[" in arguments[index]:
            name, text = arguments[index].split(":=", 1)
            try:
                value = ros_value(yaml.safe_load(text))
            except yaml.YAMLError:
                continue
            spelling = yaml.safe_dump([value], default_flow_style=True, width=2**31).strip()[1:-1]
            result[index] = f"{name}:={spelling}"
    return result


def _spin(node: BaseNode[Any], stop: Stop) -> None:
    events = executor()
    events.add_node(node)
    try:
        while not ((stop.requested or node.finished) and node.may_end()):
            wait = node.poll()
            node.report()
            events.spin_once(timeout_sec=wait)  # its spin() hangs in some builds
    finally:
        node.close()
        events.remove_node(node)
    if not stop.requested:
        node.sequel()
    node.destroy_node()


def run(node_type: Any, stop: Stop) -> int:
    """Run a node until a signal comes, and return the exit status."""
    np.seterr(all="ignore")  # every result is checked for being finite instead
    try:
        with tempfile.TemporaryDirectory() as folder:
            arguments = _respelt(sys.argv, Path(folder))
            try:
                rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
            except Exception as error:
                raise KoopmanError(f"bad ROS arguments: {error}") from None
        _spin(node_type(), stop)
    except KoopmanError as error:
        print(f"{node_type.NAME}: error: {error}", file=sys.stderr)
        return 2
    finally:
        rclpy.try_shutdown()
    if threading.active_count() > 1:  # such as a fit, whose result nobody wants
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(0)
    return 0
