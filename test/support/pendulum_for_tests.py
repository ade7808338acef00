"""The wiring of the stand-in robot, and its own account of itself."""

import numpy as np
from plants_for_tests import record
from ros_graph import until
from scipy.signal import cont2discrete

COMMANDS = "effort_controller/commands"
SAFE = 0.0625
WIRING = {
    "dt": 0.02,
    "state": ["joint_states/position/joint1", "joint_states/velocity/joint1"],
    "input": [f"{COMMANDS}/data[0]"],
    "input_limits": [2.0],
}
CONTROLLER = WIRING | {"safe_command": [SAFE], "timeout": 1.0, "state_limits": [1.5, 20.0]}
WEIGHTS = {
    "state_weights": [10, 1],
    "integral": ["0"],
    "integral_weights": [20],
    "input_limits": [2],
}


def states(robot):
    """Return the robot's own account: rows of angle, effort and commands received."""
    lines = robot.output.split("\n")[:-1]
    return np.array(
        [line.split()[1:] for line in lines if line.startswith("state")], dtype=float
    ).reshape(-1, 3)


def next_state(robot):
    """Wait for a state that the robot has not printed yet."""
    start = len(states(robot))
    until(lambda: len(states(robot)) > start)
    return states(robot)[-1]


def settles(robot, angle):
    """Wait for a second of new states near `angle`."""
    start = len(states(robot))
    return until(
        lambda: len(s := states(robot)[start:][-10:, 0]) == 10 and abs(s - angle).max() < 0.01
    )


def safe(robot):
    return until(lambda: states(robot)[-1, 1] == SAFE)


def linearised_data():
    A, B, *_ = cont2discrete(
        (np.array([[0, 1], [-10, -1.5]]), np.array([[0], [10]]), np.eye(2), 0), 0.02
    )
    return record(2000, A=A, B=B, noise=0.001)
