"""The yardstick: a bare rclpy node that answers each measurement with a command."""

import signal

import rclpy
from rclpy.qos import qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    node = rclpy.create_node("echo")
    commands = node.create_publisher(Float64MultiArray, "command", 10)
    node.create_subscription(
        Float64MultiArray, "measurement", commands.publish, qos_profile_sensor_data
    )
    rclpy.spin(node)
