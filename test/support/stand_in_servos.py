"""Three position servos, as ros2_control shows them. It shares no code with the package.

It prints its angles and its count of commands ten times a second. A line ``block 1`` on its
standard input jams the first joint. With the argument ``mute``, it publishes no velocities.
"""

import random
import signal
import sys
import threading
import time

import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, String

try:
    from rclpy.experimental import EventsExecutor as Executor  # which takes less of the processor
except ImportError:
    from rclpy.executors import SingleThreadedExecutor as Executor

JOINTS, START = ["pan", "lift", "wrist"], [0.4, -1.3, 0.9]
LIMITS = [(-3.0, 3.0), (-2.5, -1.0), (-2.0, 2.0)]
URDF = "<robot name='r'>{}</robot>".format(
    "".join(
        f"<joint name='{name}' type='revolute'>"
        f"<limit lower='{low}' upper='{high}' velocity='4' effort='9'/></joint>"
        for name, (low, high) in zip(JOINTS, LIMITS, strict=True)
    )
)
SETTINGS = {"block": 0.0}


class Servos:
    def __init__(self):
        self.angles, self.speeds, self.targets = list(START), [0.0] * 3, list(START)
        self.commands, self.time = 0, time.monotonic()
        self.node = node = rclpy.create_node("position_controller")
        node.declare_parameter("joints", JOINTS)
        node.declare_parameter("interface_name", "position")
        node.create_subscription(Float64MultiArray, "~/commands", self.obey, 10)
        self.states = node.create_publisher(JointState, "joint_states", 10)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_publisher(String, "robot_description", latched).publish(String(data=URDF))

    def advance(self):
        now = time.monotonic()
        while self.time < now:
            for i, w in enumerate((18, 15, 25)):
                self.speeds[i] += (
                    1e-3 * w * (w * (self.targets[i] - self.angles[i]) - 2 * self.speeds[i])
                )
                self.speeds[0] *= not SETTINGS["block"]
                self.angles[i] += 1e-3 * self.speeds[i]
            self.time += 1e-3

    def obey(self, message):
        self.advance()
        self.targets, self.commands = list(message.data), self.commands + 1

    def publish(self):
        self.advance()
        message = JointState(name=JOINTS[::-1])
        message.position = [random.gauss(angle, 2e-4) for angle in self.angles[::-1]]
        if "mute" not in sys.argv:
            message.velocity = [random.gauss(speed, 5e-3) for speed in self.speeds[::-1]]
        message.header.stamp = self.node.get_clock().now().to_msg()
        self.states.publish(message)


def listen():
    for line in sys.stdin:
        name, value = line.split()
        SETTINGS[name] = float(value)


def main():
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    robot, executor, due = Servos(), Executor(), time.monotonic()
    executor.add_node(robot.node)
    threading.Thread(target=listen, daemon=True).start()
    for step in range(10**9):
        due = max(due + 0.02, time.monotonic())
        while (left := due - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=left)
        robot.publish()
        if not step % 5:
            print("state", *robot.angles, robot.commands, flush=True)


if __name__ == "__main__":
    main()
