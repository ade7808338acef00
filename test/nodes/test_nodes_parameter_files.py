"""Parameter files mean to us what they mean to rcl, which is the oracle here."""

import random

import pytest

from koopman_h2_ros import OptionError
from koopman_h2_ros.options.files import read_config

NAMES = ("input_limits", "rate_limits", "timeout")
SECTIONS = (
    "/**", "/*", "/*/*", "/**/controller_node", "/*/controller_node", "/fleet/**", "/fleet/*",
    "/fleet/*/controller_node", "/fleet/robot1/controller_node", "/fleet/robot2/controller_node",
    "fleet/robot1/controller_node", "/fleet/**/controller_node", "/**/robot1/*", "/other/**",
    "/fleet/controller_node", "/fleet/robot1/driver",
)  # fmt: skip


def written(folder, sections):
    file = folder / "robot.yaml"
    file.write_text("".join(f"{s}:\n  ros__parameters:\n    {text}\n" for s, text in sections))
    return file


def by_rcl(file, namespace):
    rclpy = pytest.importorskip("rclpy", reason="rclpy is not installed")
    pytest.importorskip("ros_graph")  # it keeps DDS on loopback
    context = rclpy.Context()
    context.init(args=["--ros-args", "--params-file", str(file)])
    try:
        node = rclpy.create_node(
            "controller_node",
            namespace=namespace,
            context=context,
            start_parameter_services=False,
            automatically_declare_parameters_from_overrides=True,
        )
        found = {n: node.get_parameter(n).value for n in NAMES if node.has_parameter(n)}
        node.destroy_node()
    finally:
        context.shutdown()
    return found


@pytest.mark.parametrize("seed", range(40))
def test_sections_apply_as_in_rcl(tmp_path, seed):
    rng = random.Random(seed)
    chosen = rng.choices(SECTIONS, k=rng.randint(1, 6))
    file = written(tmp_path, [(s, f"{rng.choice(NAMES)}: {k}.5") for k, s in enumerate(chosen)])
    namespace = rng.choice(["/", "/fleet", "/fleet/robot1", "/fleet/robot1"])
    expected = by_rcl(file, namespace)
    try:
        assert read_config(file, namespace)["controller_node"] == expected
    except OptionError:
        assert not expected


def test_a_bare_name_applies_in_any_namespace(tmp_path):
    file = written(tmp_path, [("controller_node", "input_limits: [1]")])
    assert read_config(file, "/fleet/robot1")["controller_node"] == {"input_limits": [1]}


@pytest.mark.parametrize("later", [1, 9])
def test_a_changed_meaning_is_said_with_both_sections(tmp_path, caplog, later):
    sections = [("controller_node", "input_limits: [5]"), ("/**", f"input_limits: [{later}]")]
    found = read_config(written(tmp_path, sections), "")
    assert found["controller_node"] == {"input_limits": [later]}
    assert "from /**" in caplog.text and "took [5], from controller_node" in caplog.text
