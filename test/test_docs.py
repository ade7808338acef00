import re
from dataclasses import fields
from pathlib import Path

import pytest

from koopman_h2_ros.nodes.parameters import hardware_parameters
from koopman_h2_ros.options import NODES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def test_every_option_is_listed_as_it_is_declared():
    page = (ROOT / "docs/options.md").read_text("utf-8")
    declared = {item.name: item for group in NODES.values() for item in fields(group)}
    listed = dict(re.findall(r"^\| `(\w+)`.* \| (.*) \|$", page, re.MULTILINE))
    assert listed == {name: item.metadata["description"] for name, item in declared.items()}


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert names["command"][0] < 0


def test_the_loop_example_runs():
    names = {}
    exec(blocks("docs/python.md", "python")[1], names)
    assert names["loop"].state == "controlling"


def test_the_example_of_linear_models_runs():
    names = {}
    exec(blocks("docs/python.md", "python")[2], names)
    assert names["result"].solver == "direct"


def test_the_guides_robot_file_is_accepted(tmp_path):
    (tmp_path / "robot.yaml").write_text(blocks("docs/hardware.md", "yaml")[0])
    assert len(hardware_parameters(str(tmp_path / "robot.yaml"))) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
