"""A pendulum on a motor, as a ros2_control robot shows it. It shares no code with the package.

It runs on the wall clock and holds its last command for ever. Its JointState has noise, jitter,
dropped messages, a second joint, an order that varies and no efforts. Each line on its standard
input sets one of `SETTINGS`, as in ``load 0.3``; it prints its state ten times a second.
"""

import math
import random
import signal
import sys
import threading
import time

import rclpy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

try:
    from rclpy.experimental import EventsExecutor as Executor  # which takes less of the processor
except ImportError:
    from rclpy.executors import SingleThreadedExecutor as Executor

SETTINGS = {"period": 0.01, "load": 0.0, "silent": 0, "nan": 0, "short": 0}


class Robot:
    def __init__(self):
        self.angle = self.speed = self.effort = 0.0
        self.commands, self.time = 0, time.monotonic()
        self.node = rclpy.create_node("robot")
        self.states = self.node.create_publisher(JointState, "joint_states", 10)
        self.node.create_subscription(
            Float64MultiArray, "effort_controller/commands", self.obey, 10
        )

    def advance(self):
        now = time.monotonic()
        while self.time < now:
            torque = self.effort + SETTINGS["load"] - math.sin(self.angle) - 0.15 * self.speed
            self.speed += 2e-4 * 10 * torque
            self.angle += 2e-4 * self.speed
            self.time += 2e-4

    def obey(self, message):
        self.advance()
        (self.effort,) = message.data
        self.commands += 1

    def publish(self):
        self.advance()
        angle = math.nan if SETTINGS["nan"] else random.gauss(self.angle, 0.001)
        joints = [("joint1", angle, random.gauss(self.speed, 0.005)), ("gripper", 7.0, math.nan)]
        random.shuffle(joints)
        names, positions, speeds = map(list, zip(*joints, strict=True))
        message = JointState(
            name=names, position=positions, velocity=speeds[SETTINGS["short"] > 0 :]
        )
        message.header.stamp = self.node.get_clock().now().to_msg()
        if not SETTINGS["silent"] and random.random() > 0.01:
            self.states.publish(message)


def listen():
    for line in sys.stdin:
        name, value = line.split()
        SETTINGS[name] = float(value)


def main():
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    robot, executor = Robot(), Executor()
    executor.add_node(robot.node)
    threading.Thread(target=listen, daemon=True).start()
    due = shown = time.monotonic()
    while True:
        due = max(due + SETTINGS["period"], time.monotonic())
        jittered = due + random.uniform(-0.001, 0.001)
        while (left := jittered - time.monotonic()) > 0:
            executor.spin_once(timeout_sec=left)
        robot.publish()
        if due > shown + 0.1:
            shown = due
            print("state", robot.angle, robot.effort, robot.commands, flush=True)


if __name__ == "__main__":
    main()
