"""`max_payload` and `contact_force`, under a `Loop` and under the exported C."""

import numpy as np
import pytest
from arms_for_tests import Bench, arm, cell, controller, speeds

from koopman_h2_ros import Loop, OptionError

BOTH = {"max_payload": 1.5, "contact_force": 40.0}


def tour(made, count=3, seed=0):
    for goal in cell.poses(made.arm, 1.0, count, seed)[1:]:
        made.move_to(goal)
        made.run(1.5)


def wall(made, joint, speed=0.15):
    """Jog a joint into a spring that is 0.1 rad away."""
    robot, way = made.arm, np.eye(3)[joint]
    here, on = robot.tip(robot.home + 0.1 * way), robot.tip(robot.home + 0.11 * way)
    robot.obstacle, start = (here, (here - on) / np.linalg.norm(here - on), 5e3), made.now

    def jog():
        if not made.fault:
            made.move_to(robot.home + way * speed * (made.now - start))

    made.run(2, jog)


@pytest.mark.parametrize("kind", ["effort", "position"])
def test_a_load_is_weighed_and_put_down_again(bench, kind):
    made = bench(kind, max_payload=1.5)
    for kilograms in (1.0, 0.0):
        made.arm.carry(kilograms)
        tour(made)
        assert (
            made.payload == pytest.approx(kilograms, abs=0.05 if kind == "effort" else 0.2)
            and not made.fault
        )


def test_a_weighed_load_is_carried_as_the_empty_arm_is():
    robot = arm()
    path = cell.planned(robot, cell.poses(robot, 1.2, 4, 0), 0.6)[0]

    def error(kilograms, **options):
        out = cell.run(
            robot, controller(), path, event=lambda *_: robot.carry(kilograms), **options
        )
        return np.sqrt(np.mean((out.q - path)[len(path) // 3 :] ** 2))

    assert error(1.0, max_payload=1.5) < min(1.5 * error(0.0), error(1.0) / 2)


def test_the_estimate_is_bounded_and_does_not_drift_at_rest_or_when_blocked(bench):
    made = bench(max_payload=0.5)
    made.arm.carry(1.0)
    tour(made)
    assert made.payload == pytest.approx(0.5)
    made.arm.carry(0.3)
    tour(made)
    weighed = made.payload
    made.run(20)
    assert made.payload == pytest.approx(weighed, abs=0.03)
    made.move_to(made.arm.home - 0.8)
    made.run(0.2)
    made.arm.paused = True
    made.run(5)
    assert made.payload == pytest.approx(weighed, abs=0.05) and "stall" in made.fault


@pytest.mark.parametrize("joint", [0, 1])
def test_a_contact_stops_the_arm_and_takes_the_force_off(bench, joint):
    made = bench(**BOTH)
    wall(made, joint)
    assert "contact" in made.fault and 40 < max(made.forces) < 110
    assert not any(made.forces[np.argmax(made.forces) + 50 :]) and made.payload < 0.3
    assert np.abs(made.q[-1] - made.arm.home).max() < 0.15


def test_a_contact_names_its_link():
    made = Bench(**BOTH)
    wall(made, 1)
    assert "link3" in made.fault


def test_fast_moves_with_changing_loads_are_no_contact(bench):
    made, rng = bench(**BOTH), np.random.default_rng(0)
    for _ in range(25):
        made.arm.carry(rng.uniform(0, 1.5))
        made.run(0.2)
        made.move_to(made.arm.home + rng.uniform(-1.3, 1.3, 3))
        made.run(rng.uniform(0.3, 1.5))
    assert not made.fault


def test_a_set_point_leaves_the_effort_for_a_load_that_is_not_yet_weighed(bench):
    made = bench(max_payload=1.5)
    made.arm.carry(1.5)
    made.move_to(made.arm.home - np.array([1.2, 0, 0]))
    made.run(1.5)
    assert not made.fault and speeds(made.q).max() < 1.05 * made.arm.top_speed


def test_what_cannot_work_is_refused_with_the_reason():
    least = controller()._law.least_force
    with pytest.raises(OptionError, match=f"its own errors is {least:g} N"):
        Bench(contact_force=0.9 * least)
    with pytest.raises(OptionError, match="do not show a force"):
        Loop(**arm("position").options(), contact_force=60.0)
    assert any("no effect" in text for text in Bench("velocity", max_payload=1.0).loop.warnings)
    assert Bench().payload == 0


@pytest.mark.parametrize("latency", [0, 2])
def test_hard_braking_is_no_contact_if_the_latency_has_changed(bench, latency):
    made, rng = bench(contact_force=controller()._law.least_force), np.random.default_rng(0)
    made.arm.latency = (latency, latency)
    for _ in range(10):
        made.move_to(made.arm.home + rng.uniform(-1.3, 1.3, 3))
        made.run(rng.uniform(0.1, 0.4))
    assert not made.fault
