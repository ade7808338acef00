import gc
import os
import shutil
from functools import partial
from itertools import cycle
from pathlib import Path

import pytest
from plants_for_tests import duffing_data

from koopman_h2_ros import Episode, design

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

LANES = 3
"""Under xdist, so many workers begin with the tests on nodes, which mostly wait. The other tests
are handed out a file at a time, so that those of one file share their designs."""
SLOW = {
    "test_arm_moves",
    "test_arm_tuning",
    "test_export",
    "test_loop",
    "test_margins",
    "test_tuning",
    "test_tuning_plants",
}
"""These files go first, so that none of them is left to run alone at the end."""
TOGETHER = {"test_goals": "test_export", "test_joints": "test_export", "test_moves": "test_loop"}
TOGETHER |= {
    f"test_arm_{name}": "test_arm_moves" for name in ("export", "handover", "loads", "stops")
}
"""Files that go to the worker of another, whose controllers they share."""


def on_nodes(item):
    return "graph" in item.fixturenames


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if hasattr(config, "workerinput"):
        lanes = cycle(range(LANES))
        items.sort(key=lambda item: (not on_nodes(item), item.path.stem not in SLOW))
        for item in items:
            group = (
                f"nodes{next(lanes)}"
                if on_nodes(item)
                else TOGETHER.get(item.path.stem, item.path.stem)
            )
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage would go through all that was imported


def pytest_runtest_setup(item):
    """Have the numerics give way to the nodes, which run on the wall clock."""
    if hasattr(item.config, "workerinput") and not on_nodes(item):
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


@pytest.fixture(scope="session")
def controller_file(tmp_path_factory):
    """For the stand-in robot."""
    from pendulum_for_tests import WEIGHTS, linearised_data

    path = tmp_path_factory.mktemp("pendulum") / "controller.json"
    design([Episode(*linearised_data())], 0.02, **WEIGHTS).save(path)
    return str(path)


@pytest.fixture
def graph(tmp_path):
    """Real ROS, in a namespace of the test's own."""
    pytest.importorskip("rclpy", reason="rclpy is not installed")
    from ros_graph import Graph

    with Graph(tmp_path) as made:
        yield made
    for process in made.processes:
        assert "Traceback" not in process.output


@pytest.fixture(params=["python", "c"])
def bench(request, tmp_path):
    """Makes an arm that is held at home: by a `Loop`, or by the exported C."""
    from arms_for_tests import Bench, BenchInC

    if request.param == "python":
        return Bench
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    return partial(BenchInC, tmp_path)
