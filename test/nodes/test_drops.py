import math

import numpy as np
import pytest

from koopman_h2_ros.control.pacing import Pacer
from koopman_h2_ros.nodes.drops import Drops

DT = 0.01


def warmed(period, angles=()):
    drops = Drops(angles)
    for k in range(-20, 0):
        assert not drops.before([3.1], k * period, DT)
    return drops


@pytest.mark.parametrize("period", [0.001, 0.002, 0.005])
def test_the_steps_stay_a_period_apart_when_a_fast_stream_drops_messages(period):
    drops, pacer, taken = Drops(()), Pacer(), []
    for k in range(3000):
        if k > 40 and (k % 37 == 0 or (k % 111 == 1 and period < 0.005)):
            continue
        now = k * period
        for x, stamp in [*drops.before([3 * now], now, DT), ([3 * now], now)]:
            if pacer.admit(stamp, now, DT) is not None:
                taken += x
    assert np.diff(taken) == pytest.approx(3 * DT)


def test_an_angle_is_filled_in_the_short_way_round():
    ((x, stamp),) = warmed(0.002, [0]).before([-3.1], 0.002, DT)
    assert (*x, stamp) == pytest.approx((-math.pi, 0))


@pytest.mark.parametrize(
    ("period", "x", "stamp"),
    [
        (0.002, [3.0], 0.02),  # a step is missed
        (0.002, [3.0], -1.0),  # the clock starts again
        (0.002, [math.nan], 0.002),
        (0.002, [3.0, 0.0], 0.002),
        (0.009, [3.0], 0.005),  # every message makes a step
    ],
)
def test_nothing_else_is_made_up(period, x, stamp):
    assert not warmed(period).before(x, stamp, DT)
