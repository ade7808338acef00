"""The executables' entry points. Signals are caught before anything slow is imported."""

import os
import sys
from importlib import import_module

from .lifetime import Stop

ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
NO_ROS = (
    "rclpy cannot be imported. Source a ROS 2 installation, or on x86-64 Linux install this "
    "package with its `ros` extra."
)


def _run(module: str, name: str) -> int:
    stop = Stop()
    for variable in ONE_THREAD:  # idle BLAS threads spin, and compete with the control loop
        os.environ.setdefault(variable, "1")
    try:
        import_module("rclpy")
    except ImportError as error:
        print(f"error: {NO_ROS} ({error})", file=sys.stderr)
        return 2
    from .runtime import run

    return run(getattr(import_module(f"{__package__}.{module}"), name), stop)


def simulator() -> int:
    """Run simulator_node."""
    return _run("simulator", "SimulatorNode")


def identification() -> int:
    """Run identification_node."""
    return _run("identification", "IdentificationNode")


def synthesis() -> int:
    """Run synthesis_node."""
    return _run("synthesis", "SynthesisNode")


def controller() -> int:
    """Run controller_node."""
    # On shared memory, Fast DDS can block a publisher for a third of a second when a node joins.
    os.environ.setdefault("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
    return _run("controller", "ControllerNode")


def rqt_view() -> int:
    """Open the rqt perspective."""
    return _run("rqt_view", "RqtViewNode")


if __name__ == "__main__":
    sys.exit(_run("observer", "ObserverNode"))
