import numpy as np
import pytest
from plants_for_tests import record

from koopman_h2_ros import Episode
from koopman_h2_ros.data.alignment import align
from koopman_h2_ros.data.quality import remarks
from koopman_h2_ros.data.streams import Reading, Stream, Streams

T = np.arange(400) / 100


def aligned(states, inputs, dt=None, angles=()):
    """Align (time, values) pairs."""
    reading = Reading("log", print)
    log = [[Stream(f"s{i}", v, t, t) for i, (t, v) in enumerate(each)] for each in (states, inputs)]
    return align(Streams(*log), dt, angles, reading), " ".join(reading.notes)


@pytest.mark.parametrize("dt", [None, 0.02, 0.033])
@pytest.mark.parametrize("seed", range(8))
def test_each_command_is_the_last_one_sent(seed, dt):
    """Every signal is its own time, so each value tells when it was taken."""
    rng = np.random.default_rng(seed)
    slow, fast, sent = (np.cumsum(rng.uniform(0.4, 1.6, 600) * p) for p in (0.01, 0.007, 0.013))
    episodes, _ = aligned([(fast, fast), (slow, slow)], [(sent, sent)], dt)
    assert sum(episode.pairs * episode.dt for episode in episodes) > 0.9 * fast[-1]
    for episode in episodes:
        now = episode.x[: episode.pairs, 0]
        np.testing.assert_allclose(episode.x[:, 0], episode.x[:, 1], atol=3e-6)
        np.testing.assert_allclose(np.diff(now), episode.dt, atol=3e-6)
        last = sent[np.searchsorted(sent, now + 1e-6) - 1]
        np.testing.assert_array_equal(episode.u[: episode.pairs, 0], last)


def test_a_controllers_reply_is_paired_with_its_measurement():
    x, u = record()
    (episode,), notes = aligned([(T, x[:-1, 0]), (T, x[:-1, 1])], [(T + 0.001, u[:, 0])])
    np.testing.assert_array_equal(episode.u, u)
    assert "replies" in notes


def test_a_later_command_that_has_not_acted_is_not_taken():
    x, u = record()
    (episode,), _ = aligned([(T, x[:-1, 0]), (T, x[:-1, 1])], [(T - 0.009, u[:, 0])])
    np.testing.assert_array_equal(episode.u, u)


def test_thinning_keeps_recorded_values():
    (episode,), _ = aligned([(T, np.sin(T))], [(T, np.cos(T))], dt=0.05)
    np.testing.assert_array_equal(episode.x[:, 0], np.sin(T)[::5])
    np.testing.assert_array_equal(episode.u[:, 0], np.cos(T)[::5])


def test_a_gap_in_any_state_is_not_bridged():
    holed = np.delete(T, slice(100, 150))
    episodes, notes = aligned([(T, T), (holed, holed)], [(T, T)])
    assert [episode.pairs for episode in episodes] == [99, 249]
    assert "Dropped 50" in notes


def test_an_angle_is_interpolated_the_short_way():
    angle = (5 * T + np.pi) % (2 * np.pi) - np.pi
    (episode,), _ = aligned([(T, angle)], [(T, T)], dt=0.013, angles=[0])
    np.testing.assert_allclose(np.diff(np.unwrap(episode.x[:, 0])), 5 * 0.013, atol=1e-5)


def test_a_joint_that_rests_at_the_end_of_its_motion_is_not_clipped():
    times = np.arange(3000) / 100
    moves = (1 - np.cos(np.pi * np.clip(times % 6 - 2, 0, 4) / 2)) / 2
    counts = (0.3 + moves).round(4)
    assert not list(remarks([Episode(counts, moves + 1)], ()))
    assert "clipped at 1.1" in next(remarks([Episode(counts.clip(0, 1.1), moves)], ()))


def test_spikes_clipping_and_wrapping_are_pointed_out():
    x, u = record(2000)
    assert not list(remarks([Episode(x, u)], ()))
    x[70, 0], x[:, 1] = 9, np.arange(2001) / 20 % (2 * np.pi)
    found = " ".join(remarks([Episode(x, u.clip(-2, 0.8))], ()))
    assert "'x1' has 1 spike(s), the first at sample 70" in found
    assert "'x2' jumps by a whole turn" in found
    assert "'u1' looks clipped at 0.8" in found
