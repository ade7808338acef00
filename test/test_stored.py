"""What users stored opens in every release. The files in stored/ are never made again."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from plants_for_tests import STORED, close_loop, record

from koopman_h2_ros import Controller, Episode, FormatError, Model, read_log
from koopman_h2_ros.documents import encode
from koopman_h2_ros.identification.messages import read_polytope
from koopman_h2_ros.law.files import read_law
from koopman_h2_ros.nodes.parameters import hardware_parameters
from koopman_h2_ros.options import GainOptions
from koopman_h2_ros.pipeline import joint_synthesis_stage
from koopman_h2_ros.synthesis.selection import select_design

EXPECTED = json.loads((STORED / "expected-1.json").read_text())


def test_controller_version_1():
    controller = Controller.load(STORED / "controller-1.json")
    np.testing.assert_allclose([controller.step(x) for x in EXPECTED["x"]], EXPECTED["u"], 1e-9)


def test_controller_version_1_takes_references_straight():
    controller = Controller.load(STORED / "controller-1.json")
    expected = json.loads((STORED / "expected-references-1.json").read_text())
    found = list(map(controller.step, expected["x"], expected["reference"]))
    np.testing.assert_allclose(found, expected["u"], 1e-9)
    assert (controller.margins.gain, controller.margins.delay) == (1, 0)


def test_controller_version_2():
    controller = Controller.load(STORED / "controller-2.json")
    expected = json.loads((STORED / "expected-2.json").read_text())
    np.testing.assert_allclose([controller.step(x) for x in expected["x"]], expected["u"], 1e-9)
    assert (controller.margins.gain, controller.margins.delay) == (1.5, 1)


def test_controller_version_3():
    controller = Controller.load(STORED / "controller-3.json")
    expected = json.loads((STORED / "expected-3.json").read_text())
    np.testing.assert_allclose([controller.step(x) for x in expected["x"]], expected["u"], 1e-9)


def test_the_files_of_joints():
    expected = json.loads((STORED / "expected-4.json").read_text())
    controller, x = Controller.load(STORED / "controller-4.json"), expected["x"]
    np.testing.assert_allclose(controller.step(x, x), expected["holding"], 1e-9)
    found = Model.load(STORED / "model-2.json").command(*expected["motion"])
    np.testing.assert_allclose(found, expected["commands"], 1e-9)
    polytope = read_polytope((STORED / "polytope-3.json").read_text())
    again = Controller(joint_synthesis_stage(polytope, GainOptions(input_limits=[90])).law)
    np.testing.assert_allclose(again.step(x, x), expected["holding"], 1e-6)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_controller_reaches_its_goal(version):
    controller = Controller.load(STORED / f"controller-{version}.json")
    assert close_loop(controller, np.zeros(2), 150, reference=[0.3])[0] == pytest.approx(0.3, 0.01)


@pytest.mark.parametrize("table", ["linear", "prediction", "stop"])
def test_tables_of_the_wrong_shape_are_refused(table):
    body = json.loads((STORED / "controller-3.json").read_text())
    del body["sha256"]
    body["moves"]["set_points"][table]["shape"].reverse()
    with pytest.raises(FormatError, match="shape"):
        read_law(encode("controller", body, sealed=True))


@pytest.mark.parametrize("version", [1, 2])
def test_polytope(version):
    candidates = read_polytope((STORED / f"polytope-{version}.json").read_text())
    controller = Controller(select_design(candidates, GainOptions()).law)
    assert abs(close_loop(controller, np.ones(2), 100)).max() < 1e-3


def test_model_version_1():
    predicted = Model.load(STORED / "model-1.json").simulate(Episode(*record(8)), 2)
    np.testing.assert_allclose(predicted, EXPECTED["prediction"], 1e-9)


def test_recording_version_1():
    (episode,) = read_log(STORED / "samples-1.jsonl")
    np.testing.assert_allclose(np.hstack([episode.x[1:], episode.u]), EXPECTED["samples"])
    assert episode.dt == 0.1


def test_parameters_version_1():
    found = hardware_parameters(str(STORED / "parameters-1.yaml"))
    assert (
        found["controller_node"]["input_limits"] == found["synthesis_node"]["input_limits"] == [2]
    )


@pytest.mark.parametrize("name", [f"controller-{version}.json" for version in (1, 2, 3, 4)])
def test_saving_again_loses_nothing(tmp_path, name):
    Controller.load(STORED / name).save(tmp_path / name)
    assert json.loads((tmp_path / name).read_text()) == json.loads((STORED / name).read_text())


def test_a_reformatted_file_opens(tmp_path):
    content = json.loads((STORED / "controller-1.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(content, indent=2, sort_keys=True), "utf-16")
    assert Controller.load(tmp_path / "c.json").bound == content["bound"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "damaged"),
        (lambda text: text.replace('"version":1', '"version":99'), "newer"),
        (lambda text: text.replace('"gain":[[-', '"gain":[['), "checksum"),
        (lambda text: "[]", "not a koopman_h2_ros controller"),
        (lambda text: "", "damaged"),
    ],
)
def test_damaged_and_newer_files_are_refused(tmp_path, change, message):
    (tmp_path / "c.json").write_text(change((STORED / "controller-1.json").read_text()))
    with pytest.raises(FormatError, match=message):
        Controller.load(tmp_path / "c.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space")

    (tmp_path / "c.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        Controller.load(STORED / "controller-1.json").save(tmp_path / "c.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_recording_cut_by_a_kill_keeps_its_whole_lines(tmp_path, caplog):
    file = Path(shutil.copy(STORED / "samples-1.jsonl", tmp_path))
    file.write_text(file.read_text() + '{"format":"koop')
    assert read_log(tmp_path)[0].pairs == len(EXPECTED["samples"])
    assert "cut short" in caplog.text
