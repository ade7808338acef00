"""Learn and regulate simulated shallow-water waves (KdV)."""

from koopman_h2_ros.launching import simulation
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    """Describe the nodes."""
    return simulation("kdv")
