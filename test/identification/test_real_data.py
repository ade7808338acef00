import numpy as np
import pytest
import real_data

from koopman_h2_ros import read_log
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.data.episodes import Data
from koopman_h2_ros.identification.dead_time import hidden_lag
from koopman_h2_ros.identification.observables import Dictionary


def test_silverbox(measurements):
    multisine, arrow = real_data.silverbox(measurements)
    assert multisine <= 0.4 and arrow <= 0.6


@pytest.mark.parametrize("share", [0.5, 0.7, 0.8])
def test_tclab_runs_free_as_well_as_arx(measurements, share):
    assert real_data.against_arx(real_data.tclab(measurements), share) <= 1.1


@pytest.mark.parametrize("held_out", range(3))
def test_qube_servo(measurements, held_out):
    pole, radius = real_data.qube(measurements, held_out)
    assert 12 < pole < 16 and radius < 1


def test_turtlebot3(measurements):
    original, converted = real_data.turtlebot(measurements)
    np.testing.assert_array_equal(original.A, converted.A)
    assert all(0.8 < gain < 1.1 for gain in real_data.steady_gains(original))


def test_crazyflie(measurements, capsys, caplog):
    bag = measurements / "crazyflie/yx4bag"
    assert main(["inspect", str(bag)]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "NaN in 209 of 237" in lines["/cf_controll/position/x"]
    assert "empty" in lines["/cf_appchannel"]
    read_log(bag, "/cf_controll/position/x", "/cf_logerr/orientation/z")
    assert "where '/cf_controll/position/x' is NaN" in caplog.text


def test_an_arms_smooth_motion_is_not_taken_for_a_dead_time(measurements):
    names = "shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3"
    robot = {"command_interface": "effort", "command_topic": "/joint_states"}
    file = measurements / "ur10/ur10_exciting_trajectory.db3"
    (e,) = read_log(file, joints=[f"{name}_joint" for name in names], **robot)
    d = Dictionary(e.state_names, e.input_names, np.zeros(12), np.zeros(6))
    assert [hidden_lag(Data.gather([[e]], None), d, delays) for delays in range(4)] == [None] * 4
