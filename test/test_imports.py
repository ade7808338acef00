"""Data flows one way through the package."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import koopman_h2_ros

ROOT = Path(koopman_h2_ros.__file__).parent


def imports():
    """Return what each folder, or module beside them, imports: its siblings, and other packages."""
    found = defaultdict(set)
    for file in ROOT.rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                inside = parts[: -node.level] if node.level else ()
                modules = [node.module] if node.module else [each.name for each in node.names]
                found[parts[0]] |= {[*inside, *each.split(".")][0] for each in modules}
            elif isinstance(node, ast.Import):
                found[parts[0]] |= {alias.name.split(".")[0] for alias in node.names}
    return {name: others - {name} for name, others in found.items()}


def test_no_folder_imports_one_that_imports_it():
    order = list(TopologicalSorter(imports()).static_order())
    flow = ["data", "identification", "law", "control", "pipeline", "tuning", "manager", "nodes"]
    assert sorted(flow, key=order.index) == flow


def test_only_the_nodes_import_ros():
    assert [name for name, others in imports().items() if "rclpy" in others] == ["nodes"]


@pytest.mark.parametrize("folder", ["nodes", "manager", "export"])
def test_a_shell_reads_no_private_attribute_of_what_it_wraps(folder):
    found = [
        f"{file.name}: {ast.unparse(node)}"
        for file in (ROOT / folder).glob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and re.fullmatch(r"_(?!_|replace|asdict|fields|exit).*", node.attr)
        and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert not found


def test_the_loop_imports_no_solver_and_no_plots():
    code = "import sys; from koopman_h2_ros import Loop; Loop(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert not {"cvxpy", "clarabel", "matplotlib", "scipy", "rclpy"} & set(loaded)
