"""Excite, design for and control the robot that `config` describes."""

from koopman_h2_ros.launching import hardware
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """Describe the nodes."""
    return hardware()
