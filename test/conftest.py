import os
from pathlib import Path

import pytest
from plants_for_tests import duffing_data

from koopman_h2_ros import design


@pytest.fixture(scope="session")
def measurements():
    if not os.environ.get("KOOPMAN_H2_DATA"):
        pytest.skip("KOOPMAN_H2_DATA does not name a folder of real measurements")
    return Path(os.environ["KOOPMAN_H2_DATA"]).absolute()


@pytest.fixture(scope="session")
def duffing_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("duffing") / "controller.json"
    design(duffing_data(), state_weights=[10, 1]).save(path)
    return path


@pytest.fixture
def graph(tmp_path):
    """Real ROS, in a namespace of the test's own."""
    pytest.importorskip("rclpy", reason="rclpy is not installed")
    from ros_graph import Graph

    with Graph(tmp_path) as made:
        yield made
    for process in made.processes:
        assert "Traceback" not in process.output
