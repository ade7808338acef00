"""One plant in many orders of messages and many clocks always gives the same fit."""

import numpy as np
import pytest
from logs_for_tests import assert_exact, respond, series, steps, write_bag, write_table

from koopman_h2_ros import DataError, design, read_log

N = 900
K = np.arange(N)
T = 1 + 0.01 * K


def sparse_table(path, messages):
    times, topics, values, _ = zip(*sorted(messages, key=lambda message: message[0]), strict=True)
    columns = [np.where(np.array(topics) == topic, values, np.nan) for topic in ("/x", "/u")]
    return write_table(path, "__time,/x/data,/u/data", 1.7e9 + np.array(times), *columns)


@pytest.mark.parametrize("seed", range(60))
def test_any_order_of_messages(tmp_path, seed):
    rng = np.random.default_rng(seed)
    every, first = rng.choice([1, 1, 2, 5]), rng.choice([0, 0, 3, 401])
    rows = K[first::every]
    if rng.random() < 0.4:  # a pause, through which the plant holds the last command
        rows = rows[(rows < 500) | (rows > 700)]
    sent = rng.uniform(-1, 1, len(rows))
    u = np.append(0, sent)[np.searchsorted(rows, K, "right")]
    lag, scatter = rng.choice([-3e-3, -1e-3, 0, 0, 1e-4, 1e-3, 4e-3, 7e-3]), rng.choice([0, 2e-4])
    measured = T + rng.choice([0, 2e-4, 1e-3]) * rng.uniform(-1, 1, N)
    commanded = measured[rows] + lag + scatter * rng.uniform(-1, 1, len(rows))
    messages = series("/x", measured, respond(u)) + series("/u", commanded, sent)
    name = ("bag", "run.bag", "log.csv")[seed % 3]
    path = (sparse_table if name == "log.csv" else write_bag)(tmp_path / name, messages)
    assert_exact(path, "/x/data", "/u/data", least=N - first - 5)


def test_thinning_keeps_step_with_a_slower_controller(tmp_path):
    u = np.roll(steps(N), 2)
    x = respond(u, noise=0)
    path = write_bag(tmp_path / "bag", series("/x", T, x) + series("/u", T[2::5] + 1e-3, u[2::5]))
    (episode,) = read_log(path, "/x", "/u", dt=0.05)
    np.testing.assert_array_equal(np.c_[episode.x, episode.u], np.c_[x, u][2::5])


def test_topics_published_together_keep_a_plants_delay(tmp_path):
    u, skew = steps(N, 1), np.random.default_rng(1).uniform(-1e-4, 1e-4, N)
    messages = series("/x", T, respond(np.roll(u, 2))) + series("/u", T + skew, u)
    (episode,) = read_log(write_bag(tmp_path / "bag", messages), "/x", "/u")
    np.testing.assert_array_equal(episode.u[:, 0], u)


@pytest.mark.parametrize(
    ("rows", "error"), [([500], -0.011), ([3], -0.5), ([500], 50), ([99, 100, 101, 700], -0.05)]
)
def test_commands_that_are_stamped_out_of_order_cost_only_their_neighbours(tmp_path, rows, error):
    u, stamps = steps(N, 1), T - 0.001 + error * np.isin(K, rows)
    messages = series("/x", T, respond(u), T) + series("/u", T - 0.001, u, stamps)
    assert_exact(write_bag(tmp_path / "bag", messages), "/x/point/x", "/u/point/x", least=N - 25)


@pytest.mark.parametrize("pace", [0.3, 0.9, 4])
@pytest.mark.parametrize("told_by", ["the state", "both", "the clock", "unlike stamps"])
def test_a_simulators_pace_does_not_change_the_period(tmp_path, pace, told_by):
    u, wall = steps(N, 1), (T + 0.1 * np.sin(K / 40) * (1 - min(pace, 1))) / pace
    own = {"both": T, "unlike stamps": wall + 1e6}.get(told_by)
    messages = series("/x", wall, respond(u), None if told_by == "the clock" else T)
    messages += series("/u", wall + 5e-4 / pace, u, own)
    messages += series("/clock", wall, u, T) * (told_by == "the clock")
    names = ("/x" + "/point/x" * (told_by != "the clock"), "/u" + "/point/x" * (own is not None))
    assert_exact(write_bag(tmp_path / "bag", messages), *names, least=N - 5)


def test_receive_times_that_are_asked_for_are_doubted_in_a_slow_simulator(tmp_path):
    u = steps(N)
    path = write_bag(tmp_path / "bag", series("/x", 2 * T, respond(u), T) + series("/u", 2 * T, u))
    (episode,) = read_log(path, "/x/point/x", "/u", clock="receive")
    assert episode.dt == 0.02 and "0.5 times real time" in episode.origin.doubts[0]


@pytest.mark.parametrize("second", [0.0103, 0.0125, 0.02, 0.004])
@pytest.mark.parametrize("mark", ["episode", "reset", "gap", "nothing"])
def test_episodes_at_different_rates_keep_their_own(tmp_path, mark, second):
    u = steps(2 * N)
    later = {"episode": 0, "reset": 0, "gap": T[-1] + 5, "nothing": T[-1] + second}[mark]
    columns = [np.r_[T, later + second * K], respond(u), u, np.repeat([0, mark == "episode"], N)]
    path = write_table(tmp_path / "log.csv", "t,x,u,episode", *columns)
    episodes = read_log(path, "x", "u")
    assert [episode.dt for episode in episodes] == [0.01, second]
    assert np.isin(u.round(9), np.vstack([e.u for e in episodes]).round(9)).all()
    lasting = [e.dt * e.pairs for e in read_log(path, "x", "u", dt=0.02)]
    np.testing.assert_allclose(lasting, [0.01 * N, second * N], rtol=0.015)
    if second != 0.0103:
        with pytest.raises(DataError, match="same dt, which resamples"):
            design([episodes])


@pytest.mark.parametrize("jitter", [0, 0.03])
@pytest.mark.parametrize(
    ("period", "quantum"),
    [
        (0.015, 0.01),
        (0.0025, 1e-3),
        (1 / 60, 0.01),
        (0.008, 0.01),
        (0.0104, 0.01),
        (1 / 1024, 1e-3),
        (0.01, 1 / 64),
        (0.02, 1 / 64),
        (0.25, 0.1),
    ],
)
def test_rounded_times_are_even(tmp_path, period, quantum, jitter):
    u, rng = steps(N, 1), np.random.default_rng(0)
    time = period * (K + 0.3 + jitter * rng.normal(size=N))
    path = write_table(
        tmp_path / "log.csv", "t,x,u", quantum * np.floor(time / quantum), respond(u), u
    )
    assert_exact(path, period=period, least=N - 1)


def test_lost_rows_are_not_taken_for_rounding(tmp_path):
    u, kept = steps(N, 1), np.random.default_rng(0).random(N) > 0.05
    path = write_table(tmp_path / "log.csv", "t,x,u", T[kept].round(2), respond(u)[kept], u[kept])
    assert len(assert_exact(path)) > 20


def test_a_long_log_whose_steps_alternate(tmp_path):
    u = steps(420_000)
    np.savez(tmp_path / "log.npz", time_ms=np.floor(2.5 * np.arange(len(u))), x=respond(u), u=u)
    assert_exact(tmp_path / "log.npz", period=0.0025, least=len(u) - 1)
