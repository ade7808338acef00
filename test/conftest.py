import os
from itertools import cycle
from pathlib import Path

import pytest
from plants_for_tests import duffing_data

from koopman_h2_ros import design

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

LANES = {"nodes": 3, "numerics": 2}
"""Under xdist, each lane has a worker. Tests on nodes mostly wait, so several fit beside the
others."""


def kind_of(item):
    return "nodes" if "graph" in item.fixturenames else "numerics"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        turns = {kind: cycle(range(count)) for kind, count in LANES.items()}
        for item in items:
            item.add_marker(pytest.mark.xdist_group(f"{kind_of(item)}{next(turns[kind_of(item)])}"))


def pytest_runtest_setup(item):
    """Have the numerics give way to the nodes, which run on the wall clock."""
    if hasattr(item.config, "workerinput") and kind_of(item) == "numerics":
        os.setpriority(os.PRIO_PROCESS, 0, 19)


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
