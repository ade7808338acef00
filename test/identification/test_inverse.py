"""The inverse model of `joints` against MuJoCo's, and its certified gain against python-control."""

import json

import numpy as np
import pytest
from trees_for_tests import (
    DT,
    ROBOT,
    efforts,
    motion,
    recording,
    tree_controller,
    urdf,
    urdf_file,
)

from koopman_h2_ros import (
    Controller,
    DataError,
    Episode,
    Loop,
    Model,
    OptionError,
    design,
    identify,
)
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.identification.inverse.model import Linearisation
from koopman_h2_ros.synthesis.joints.errors import _stable_by_itself


def verdict(controller):
    found = controller._law.certificate["verdict"]
    return found["tone"], " ".join(found["reasons"])


def missed(model, reach):
    elsewhere = motion(DT * np.arange(600), reach, 5)
    true = efforts(*elsewhere)
    return (
        np.sqrt(np.mean((model.command(*elsewhere) - true) ** 2, axis=0)) / true.std(axis=0)
    ).max()


def test_with_the_geometry_it_holds_far_from_its_data(tmp_path):
    model = identify(recording(), urdf=urdf_file(), **ROBOT)
    model.save(tmp_path / "model.json")
    assert missed(Model.load(tmp_path / "model.json"), 2.0) < 0.05
    assert model.command(np.zeros(4), np.zeros(4), np.zeros(4)).shape == (4,)
    assert model.simulate(recording()[0][0]).shape == (3000, 8)
    with pytest.raises(DataError, match="column for each of 4"):
        model.command([0.0] * 3, [0.0] * 3, [0.0] * 3)


def test_without_it_the_model_says_where_it_is_good():
    tone, reasons = verdict(tree_controller(False))
    assert tone == "good" and "only where the data was" in reasons


def test_a_urdf_that_the_data_contradicts_is_not_used():
    wrong = urdf_file(urdf().replace('<axis xyz="0 1 0"/>', '<axis xyz="0 0 1"/>'))
    controller = design(recording(), urdf=wrong, **ROBOT)
    assert "contradicts the URDF" in verdict(controller)[1] and not controller._law.model.rigid


def test_efforts_that_are_currents_are_understood():
    (episode,), amperes = recording()[0], np.array([0.1, 0.02, 0.3, 1.5])
    model = identify([[Episode(episode.x, episode.u * amperes, dt=DT)]], urdf=urdf_file(), **ROBOT)
    elsewhere = motion(DT * np.arange(600), 1.5, 5)
    errors = model.command(*elsewhere) / amperes - efforts(*elsewhere)
    assert (errors.std(axis=0) < 0.1 * efforts(*elsewhere).std(axis=0)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"urdf": "/no/such.urdf"}, "cannot read"),
        ({"joints": ["lift", "slide", "turn", "hed"]}, "no joint 'hed'"),
        ({"degree": 2}, "leave out either urdf"),
        ({"joints": [f"j{i}" for i in range(17)], "angles": []}, "too large"),
    ],
)
def test_a_bad_description_is_refused(options, words):
    with pytest.raises(OptionError, match=words):
        design(recording(), **ROBOT | {"urdf": urdf_file()} | options)


def test_a_design_that_is_not_to_be_trusted_moves_no_robot(tmp_path, capsys):
    (episode,) = recording()[0]
    noise = np.outer(np.sin(np.arange(3000) / 170) > 0, [0, 0, 0, 8.0])  # something pushes the head
    controller = design([[Episode(episode.x, episode.u + noise, dt=DT)]], urdf=urdf_file(), **ROBOT)
    assert verdict(controller)[0] == "bad"
    with pytest.raises(OptionError, match="do not trust"):
        Loop(controller)
    controller.save(file := tmp_path / "c.json")
    assert main(["export", str(file), "--out", str(tmp_path)]) == 2
    assert "do not trust" in capsys.readouterr().err


def test_the_bound_holds_for_blends_of_the_stored_vertices(tmp_path):
    control = pytest.importorskip("control", reason="python-control is not installed")
    tree_controller().save(file := tmp_path / "c.json")
    stored, controller = json.loads(file.read_text()), Controller.load(file)
    A, B, Bw, Cz, Dzu = (
        np.array(stored["certificate"][key]) for key in ("A", "B", "Bw", "Cz", "Dzu")
    )
    S = np.pad(controller.gain, ((0, 0), (0, A.shape[1] - controller.gain.shape[1])))
    for weights in [*np.eye(len(A)), *np.random.default_rng(0).dirichlet(np.ones(len(A)), 5)]:
        a, b, w = (np.tensordot(weights, each, 1) for each in (A, B, Bw))
        assert (
            control.norm(control.ss(a + b @ S, w, Cz + Dzu @ S, 0, DT), 2) ** 2 <= controller.bound
        )
    assert (
        np.ptp(stored["certificate"]["poses"], axis=0)[0] > 2 and verdict(controller)[0] == "good"
    )
    assert len(controller.observables) == controller.gain.shape[1]


def test_a_position_servo_is_never_modelled_as_unstable_by_itself():
    for K, D, inertia, Df, fading, T in np.random.default_rng(0).lognormal(-3, 2, (200, 6)):
        servo = Linearisation(*(np.array([[each]]) for each in (K, D, inertia, Df, fading)))
        cut = _stable_by_itself(servo, T).fading_inertia[0, 0]
        assert np.roots([T * (inertia + cut), inertia + T * (D + Df), D + T * K, K]).real.max() < 0
        assert cut <= fading


def test_a_longer_response_time_gives_a_gentler_gain():
    slow, quick = (tree_controller(response_time=seconds).gain for seconds in (0.8, 0.3))
    assert (np.abs(slow.diagonal()) < np.abs(quick.diagonal()) / 3).all()


def test_a_real_arms_efforts_are_predicted_and_the_verdict_is_about_that(
    measurements, tmp_path, capsys
):
    import real_data

    assert real_data.ur10(measurements).mean() < 0.13
    names = "shoulder_pan shoulder_lift elbow wrist_1 wrist_2 wrist_3".replace(" ", "_joint,")
    robot = [
        f"--joints={names}_joint",
        "--command-interface=effort",
        "--command-topic=/joint_states",
    ]
    log, described = (
        measurements / "ur10" / name for name in ("ur10_exciting_trajectory.db3", "ur10_robot.urdf")
    )
    assert main(["design", str(log), *robot, f"--urdf={described}", f"--out={tmp_path}"]) == 0
    assert "the model gives the commands to within" in capsys.readouterr().out
    assert "What was learnt of each joint" in (tmp_path / "report.html").read_text("utf-8")
