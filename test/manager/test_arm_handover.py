"""Taking an arm from its owner's controller, and giving it back."""

import numpy as np
import pytest
import yaml
from arms_for_tests import DRIVES, controller
from manager_for_tests import Cell, entry

from koopman_h2_ros import OptionError

JUMP = 0.01


def enabled(kind="effort"):
    made = Cell(kind, controller(kind))
    made.loop.enable()
    made.loan.take()
    return made


def moves(q):
    return np.abs(q - q[0]).max()


def settles(made):
    """A soft servo is still on its way to the last command, so there it is that which must stay."""
    before, q = made.u, made.run(3)
    return (np.abs(made.u - before).max() if made.kind == "position" else moves(q)) < JUMP


def test_the_forward_controller_is_loaded_and_nothing_is_switched_unasked():
    made = Cell()
    assert made.listed[made.forward].state == "inactive" and not made.switches
    assert made.loan.holder == "arm" and not made.loan.trouble


@pytest.mark.parametrize("kind", DRIVES)
def test_the_arm_is_taken_and_given_back_without_a_jump(kind):
    made = enabled(kind)
    assert moves(made.run(1)) < JUMP and made.loan.holder == "ours"
    made.loop.move_to(made.arm.home + 0.8)
    made.run(0.3)
    made.loop.disable()
    assert len(made.run(3, lambda: made.is_active("arm"))) > 10  # it brakes first
    assert settles(made)
    assert made.switches == [([made.forward], ["arm"]), (["arm"], [made.forward])]


def test_a_fault_gives_the_arm_back():
    made = enabled()
    made.run(0.5)
    made.arm.paused = True
    made.loop.move_to(made.arm.home + 0.5)
    made.run(3)
    assert "stall" in made.loop.fault and made.is_active("arm") and made.is_active("hand")


@pytest.mark.parametrize("kind", ["effort", "position"])
def test_a_forward_controller_that_stops_and_returns_makes_no_jump(kind):
    made = enabled(kind)
    made.run(0.5)
    made.switch(["arm"], [made.forward])
    made.run(3)
    assert "is not active; arm has the robot" in made.loop.fault
    route = made._route
    made._route = route._replace(q=np.add(route.q, [[0], [0.4]]), v=np.add(route.v, [[0.8], [0]]))
    made._start = made.now
    made.run(5)
    made.switch([made.forward], ["arm"])
    q = made.run(2)
    assert moves(q) < JUMP and np.abs(q[0] - made.arm.home).min() > 0.3


def test_a_refused_switch_is_a_fault_and_the_owner_keeps_the_arm():
    made = Cell("effort", controller())
    made.refusal = "the robot's program is not running"
    made.loop.enable()
    with pytest.raises(OptionError, match="program is not running"):
        made.loan.take()
    assert "cannot take the robot" in made.loop.fault and moves(made.run(1)) < JUMP
    assert made.is_active("arm")


def test_a_moving_arm_is_not_taken():
    made = Cell("position", controller("position"))
    made._route = made._route._replace(q=made._route.q + 0.5)
    made.run(0.25)
    made.loop.enable()
    with pytest.raises(OptionError, match="moving under arm"):
        made.loan.take()


def test_a_joint_that_nothing_else_would_hold_is_not_dropped():
    made = Cell()
    made.listed["arm"] = entry("arm", "effort", ["j1", "j2", "j3", "lift"])
    made.run(0.2)
    assert "also holds lift" in made.loan.trouble


def test_a_tuning_under_gains_that_are_too_stiff_ends_under_the_owner_and_compares(tmp_path):
    """The gains are for a loop at 1 kHz, and unstable at ours."""
    inertia = Cell().arm.inertia
    gains = {"hold_p": (6000 * inertia).tolist(), "hold_d": (150 * inertia).tolist()}
    made = Cell(save_to=str(tmp_path / "c.json"), **gains)
    made.loop.tune()
    made.loan.take()
    assert moves(made.run(1)) < JUMP
    made.run(300, lambda: made.loop.state != "tuning" and not made.loan.compares)
    assert made.loop.tuning.passed, made.loop.tuning.reason
    assert made.is_active("arm") and made.q[-1] == pytest.approx(made.arm.home, abs=JUMP)
    theirs = made.loan.take_tracking()["your arm"]
    ours = next(iter(made.loop.tuning.trial.tracking.values()))
    assert max(ours) < max(theirs) < 0.05
    limits = yaml.safe_load((tmp_path / "joint_limits.yaml").read_text())["joint_limits"]
    assert 0.9 < limits["j2"]["max_velocity"] / made.arm.top_speed < 1
    assert limits["j2"]["has_acceleration_limits"] and limits["j2"]["max_acceleration"] > 1


@pytest.mark.parametrize("kind", ["effort", "position"])
def test_a_tuning_that_is_stopped_gives_the_arm_back(kind):
    made = Cell(kind)
    made.loop.tune()
    made.loan.take()
    made.run(8)
    made.loop.disable()
    made.run(3, lambda: made.is_active("arm"))
    assert made.is_active("arm") and settles(made)
