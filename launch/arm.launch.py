"""Tune a simulated two-link arm, then have it follow a trajectory."""

from koopman_h2_ros.launching import simulation
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """Describe the nodes."""
    return simulation("arm")
