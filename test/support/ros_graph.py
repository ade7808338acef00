"""Real processes on real DDS, on loopback, with every wait bounded."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path

import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool, Trigger

from koopman_h2_ros.cli.processes import executable
from koopman_h2_ros.isolation import private_environment

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
ROBOT = str(Path(__file__).with_name("stand_in_robot.py"))

_private = private_environment(os.environ)
os.environ.clear()
os.environ.update(_private, ROS_PYTHON_CHECK_FIELDS="1")  # as Humble always does


def until(condition, seconds=60):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.03)
    return value


class Process(subprocess.Popen):
    def __init__(self, command, log, **how):
        self.log = log
        with log.open("w") as stream:
            streams = {"stdin": subprocess.PIPE, "stdout": stream, "stderr": stream}
            super().__init__(command, start_new_session=True, text=True, **streams, **how)

    @property
    def output(self):
        return self.log.read_text()

    def tell(self, line):
        print(line, file=self.stdin, flush=True)

    def end(self, number=signal.SIGINT):
        """Signal the whole group, as a terminal does, and return the exit status."""
        if self.poll() is None:
            os.killpg(self.pid, number)
        try:
            return self.wait(20)
        finally:
            self.kill()


class Graph:
    """Starts processes in one namespace, and has a node of its own there."""

    def __init__(self, folder):
        self.folder, self.namespace = folder, f"/test_{uuid.uuid4().hex[:8]}"
        self.ros = ["--ros-args", "-r", f"__ns:={self.namespace}"]
        self.processes, self._status, self._clients = [], {}, {}
        self._started, self._called, self._simulated = {}, {}, set()
        self._context = rclpy.Context()
        self._context.init(args=[])
        self.node = rclpy.create_node("probe", namespace=self.namespace, context=self._context)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_status, 50)
        self._open, self._unmet = True, False
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        executor = SingleThreadedExecutor(context=self._context)
        executor.add_node(self.node)
        while self._open:
            executor.spin_once(timeout_sec=0.05)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.end(signal.SIGTERM)
            print(f"--- {process.log.name}\n{process.output[-3000:]}")
        self._open = False
        self._thread.join(10)
        self.node.destroy_node()
        self._context.shutdown()

    def _on_status(self, message):
        stamp = message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec
        for entry in message.status:
            made = time.time() if entry.name in self._simulated else stamp
            values = {item.key: item.value for item in entry.values}
            self._status[entry.name] = made, values | {"message": entry.message}

    def _name(self, node):
        return f"{self.namespace}/{node}_node"

    def _report(self, node, since=0.0):
        """Wait for diagnostics made after `since`, and not by a process that was replaced."""
        name = self._name(node)
        since = max(since, self._started.get(node, 0.0))
        until(lambda: name in self._status and self._status[name][0] >= since)
        return self._status[name][1]

    def spawn(self, name, command, **how):
        log = self.folder / f"{len(self.processes)}-{name}.log"
        self.processes.append(Process(command, log, cwd=self.folder, **how))
        return self.processes[-1]

    def start(self, node, *arguments, prefix=(), **parameters):
        file = self.folder / f"{len(self.processes)}.yaml"
        file.write_text(
            yaml.safe_dump({"/**": {"ros__parameters": {"config_version": 1} | parameters}})
        )
        self._started[node] = time.time()
        if parameters.get("use_sim_time"):  # its stamps tell no age, so arrival has to
            self._simulated.add(self._name(node))
        command = [executable(f"{node}_node"), *self.ros, "--params-file", str(file), *arguments]
        return self.spawn(node, [*prefix, *command])

    def robot(self, prefix=(), script=ROBOT, arguments=()):
        """Start a stand-in, and return once it has printed a state."""
        self._unmet = True
        robot = self.spawn("robot", [*prefix, sys.executable, script, *arguments, *self.ros])
        until(lambda: re.search(r"^state .*\n", robot.output, re.MULTILINE))
        return robot

    def status(self, node, key="message"):
        """Read the node's diagnostics, once it has reported since its start and our last call."""
        return self._report(node, self._called.get(node, 0.0)).get(key, "")

    def next_status(self, node, key="message", after=0.0):
        """Read diagnostics that are made at least `after` seconds from now."""
        return self._report(node, time.time() + after).get(key, "")

    def listen(self, topic, kind=Float64MultiArray, qos=1000):
        """Return the list into which the topic's messages go."""
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        return heard

    def publisher(self, topic, kind=Float64MultiArray, qos=10):
        made = self.node.create_publisher(kind, topic, qos)
        until(made.get_subscription_count)
        return made

    def feed(self, topic, message, period, qos=10):
        """Publish `message`, which the test may change, until the timer is cancelled."""
        publisher = self.node.create_publisher(type(message), topic, qos)
        return self.node.create_timer(period, lambda: publisher.publish(message))

    def call(self, service, kind=Trigger, **request):
        node = service.split("_node")[0]
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        until(self._clients[service].service_is_ready)
        self._report(node)  # so it has discovered us too
        future = self._clients[service].call_async(kind.Request(**request))
        until(future.done)
        self._called[node] = time.time()
        return future.result()

    def enable(self, on=True):
        """The first time, wait as a person would until the controller and a robot have met."""
        if on and self._unmet:
            self._unmet = False
            until(lambda: re.match("ok|.* also publishes", self.status("controller", "wiring")))
        return self.call("controller_node/enable", SetBool, data=on)

    def set(self, node, **values):
        parameters = [Parameter(k, value=v).to_parameter_msg() for k, v in values.items()]
        return self.call(
            f"{node}_node/set_parameters", SetParameters, parameters=parameters
        ).results[-1]
