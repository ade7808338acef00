"""Verdicts on logs whose making is known: clean ones are supported, and a fault is named."""

import numpy as np
import pytest
from logs_for_tests import FIRST_ORDER, respond, series, steps, write_bag, write_table
from scipy.signal import cont2discrete, lfilter

from koopman_h2_ros import DataError, Episode, design, identify, read_log
from koopman_h2_ros.assessment.evidence import examine
from koopman_h2_ros.assessment.verdict import Verdict, model_verdict
from koopman_h2_ros.cli.main import main
from koopman_h2_ros.data.episodes import Data
from koopman_h2_ros.identification.messages import read_polytope
from koopman_h2_ros.options import DesignOptions
from koopman_h2_ros.pipeline import identification_stage, synthesis_stage

N = 2000
K = np.arange(N)
RESONANT = cont2discrete(([100], [1, 4, 100]), 0.02)
PLANTS = {
    "first order": FIRST_ORDER,
    "slow": ([0, 0.03], [1, -0.97]),
    "resonant": (RESONANT[0][0], RESONANT[1]),
}
each_plant = pytest.mark.parametrize(
    ("seed", "plant"), list(enumerate(PLANTS.values())), ids=PLANTS
)


def evidence_on(episodes):
    d = identify([episodes], dt=0.01).dictionary
    return examine(Data.gather([episodes], 0.01), d, None), d


def said(*episodes):
    evidence, d = evidence_on(list(episodes))
    return str(model_verdict(evidence, sum(e.pairs for e in episodes), d))


def closed_loop(plant, dither, noise, knocks, seed):
    (b, a), rng = map(np.array, plant), np.random.default_rng(seed)
    true, x, u = np.zeros((3, N + 3))
    for k in range(3, N + 3):
        true[k] = b[1:] @ u[k - 1 :: -1][: len(b) - 1] - a[1:] @ true[k - 1 :: -1][: len(a) - 1]
        true[k] += knocks * rng.normal()
        x[k] = true[k] + noise * rng.normal()
        u[k] = dither[k - 3] - 0.4 * x[k]
    return Episode(x[3:], u[3:])


CLEAN = {
    "steps": lambda seed: steps(N, 5, seed),
    "white": lambda seed: steps(N, 1, seed),
    "long steps": lambda seed: steps(N, 100, seed),
    "binary": lambda seed: np.sign(steps(N, 3, seed)),
    "filtered noise": lambda seed: lfilter([0.3], [1, -0.9], steps(N, 1, seed)),
    "chirp": lambda _: np.sin(0.01 * K + K**2 / (4 * N)),
    "multisine": lambda seed: sum(
        np.sin(w * K + 99 * w * seed) for w in np.geomspace(0.02, 1.2, 9)
    ),
    "an idle ending": lambda seed: steps(N, 5, seed) * (K < 1200),
    "an idle start": lambda seed: steps(N, 5, seed) * (K > 1200),
}


@each_plant
@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_log_is_supported(name, seed, plant):
    u = CLEAN[name](seed)
    assert "the data supports" in said(Episode(respond(u, plant, 0.003, seed), u))


@each_plant
def test_feedback_with_excitation_is_supported(seed, plant):
    assert "the data supports" in said(closed_loop(plant, steps(N, 3, seed), 0.02, 0, seed))


@each_plant
@pytest.mark.parametrize("idle_from", [1300, N])
def test_an_unrelated_input_is_not_trusted(seed, plant, idle_from):
    x = respond(steps(N, 7, seed + 50) * (idle_from > K), plant, 1e-4)
    text = said(Episode(x, steps(N, 5, seed) * (idle_from > K)))
    assert "do not trust" in text and "ignores the input u1" in text


def test_of_two_inputs_the_unrelated_one_is_named():
    u = np.column_stack([steps(N), steps(N, 4, 1)])
    text = said(Episode(respond(u[:, 0]), u))
    assert "ignores the input u2" in text and "input u1" not in text


def test_each_input_is_validated_where_it_acts():
    u = np.column_stack([steps(N) * (K < 900), steps(N, 4, 1) * (K > 1000)])
    windows = evidence_on([Episode(respond(u @ [1, -2]), u)])[0].validation.windows
    held = np.concatenate([u[start:stop] for _, start, stop in windows])
    assert (np.count_nonzero(held, axis=0) > 180).all() and len(held) < N / 3


@each_plant
@pytest.mark.parametrize(("hold", "rows"), [(1, 1), (5, 1), (5, 4)])
def test_a_late_input_is_named_with_its_rows(seed, plant, hold, rows):
    u = steps(N, hold, seed)
    text = said(Episode(respond(u, plant), np.r_[np.zeros(rows), u[:-rows]]))
    assert "do not trust" in text and f"moves {rows} row" in text and "logged late" in text


@each_plant
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("name", ["chirp", "multisine"])
def test_a_smooth_input_that_is_late_is_named_too(name, rows, seed, plant):
    u = CLEAN[name](seed)
    text = said(Episode(respond(u, plant, 0.003, seed), np.r_[np.zeros(rows), u[:-rows]]))
    assert "supports" not in text and "logged late" in text


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_input_gives_no_wild_step_response(seed):
    plant, rng = ([0, 0.1], [1, -0.95]), np.random.default_rng(seed)
    u = sum(np.sin(w * K + rng.uniform(0, 7)) for w in np.geomspace(0.01, 0.55, 8)) / 4
    model, probe = (
        identify([Episode(respond(u, plant, 0.01, seed), u)], dt=0.01),
        1.0 * (K[:99] > 50),
    )
    truth = Episode(respond(probe, plant, 0), probe)
    assert abs(model.simulate(truth) - truth.x).max() < 0.06


def test_a_table_of_settled_levels_is_not_called_feedback():
    u = steps(N, 1)
    text = said(Episode(2 * u + 0.005 * steps(N, 1, 1), u))
    assert "settled" in text and "eedback" not in text and "supports" not in text


def test_the_delays_of_our_own_choice_are_no_doubt():
    u = steps(N, 8)
    assert "the data supports" in said(Episode(respond(np.r_[np.zeros(25), u[:-25]]), u))


def test_a_late_input_without_noise_is_not_called_feedback():
    u = steps(N)
    with pytest.raises(DataError, match="^the state moves 1 row before.*logged late"):
        identify([Episode(respond(u, noise=0), np.r_[0, u[:-1]])], dt=0.01)


def test_the_residuals_show_where_the_input_belongs():
    u = steps(N, 1)
    on_time, late = (
        evidence_on([Episode(respond(u), np.roll(u, rows))])[0].correlations for rows in (0, 2)
    )
    assert abs(on_time.values).max() < 2 * on_time.band
    assert late.lags[late.values.argmax()] == 2 and late.values.max() > 0.9


@each_plant
def test_feedback_is_called_feedback(seed, plant):
    text = said(closed_loop(plant, 1e-3 * steps(N, 1, seed), 1e-4, 0.05, seed))
    assert "Feedback" in text and "late" not in text and "supports" not in text
    with pytest.raises(DataError, match="pure feedback"):
        said(closed_loop(plant, np.zeros(N), 1e-3, 0.05, seed))


@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    ("u", "cause"),
    [
        (np.sin(2 * np.pi * (2e-4 + 1e-7 * K) * K), "changes so slowly"),
        (K / N, "changes so slowly"),
        (K // 200 / 10, "settled"),
        (np.sin(0.1 * K), "single sine"),
    ],
    ids=["sweep", "ramp", "levels", "sine"],
)
def test_a_poor_open_loop_signal_is_not_called_feedback(u, cause, noise):
    try:
        text = said(Episode(respond(u, noise=noise), u))
    except DataError as error:
        text = str(error)
    assert cause in text and "feedback" not in text.lower() and "supports" not in text


@pytest.mark.parametrize(("at", "before"), [(2, 0), (10, 0), (10, 1), (200, 0), (330, -1)])
def test_a_single_step_gives_the_model_and_a_caution(at, before):
    u, plant = before + 1.0 * (np.arange(-900, 400) >= at), ([0, 0.05], [1, -0.98])
    episode = Episode(respond(u, plant)[900:], u[900:])
    model, probe = identify([episode], dt=0.01), before + 0.5 * (np.arange(-900, 300) >= 50)
    truth = Episode(respond(probe, plant, 0)[900:], probe[900:])
    assert abs(model.simulate(truth) - truth.x).max() < 0.1
    assert "with care" in (text := said(episode)) and "single step" in text


def test_an_episode_that_is_given_twice_is_not_held_out():
    episode = Episode(respond(steps()), steps())
    assert "repeat exactly" in said(episode, episode)


def logged(tmp_path, x, commands):
    path = write_bag(tmp_path / "bag", series("/x", 1 + 0.01 * np.arange(len(x)), x) + commands)
    return said(*read_log(path, "/x", "/u"))


@pytest.mark.parametrize(
    ("period", "idle", "hold"),
    [
        (0.0497, True, 5),
        (0.1, True, 1),
        (0.01, True, 5),
        (0.0101, False, 5),
        (0.033, False, 5),
        (0.004, True, 5),
    ],
)
def test_a_second_publisher_is_named(tmp_path, period, idle, hold):
    u, rng = steps(N, hold), np.random.default_rng(0)
    times = np.arange(1.0053, 21, period)
    own, other = (t + 2e-4 * rng.normal(size=len(t)) for t in (0.998 + 0.01 * K, times))
    commands = series("/u", own, u) + series("/u", other, (not idle) * np.sin(times))
    assert "second publisher" in logged(tmp_path, respond(u), commands)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["jitter", "on change", "repeated", "keep-alive", "fast"])
def test_one_publisher_is_supported_however_it_sends(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    changes = np.append(0, np.flatnonzero(rng.random(N) < (0.9 if kind == "jitter" else 0.05)))
    u = rng.uniform(-1, 1, N)[changes[np.searchsorted(changes, K, "right") - 1]]
    rows = {
        "jitter": K,
        "on change": changes,
        "repeated": np.repeat(changes, 3),
        "keep-alive": np.union1d(changes, K[::10]),
        "fast": np.repeat(K, 2),
    }[kind]
    commands = series("/u", 1 + 0.01 * rows - rng.uniform(5e-4, 4e-3, len(rows)), u[rows])
    assert "the data supports" in logged(tmp_path, respond(u), commands)


@each_plant
@pytest.mark.parametrize(("every", "lasts"), [(100, 50), (20, 17), (5, 3), (100, 100)])
def test_a_driver_that_times_out_is_named(tmp_path, seed, plant, every, lasts):
    sent = steps(N // every, 1, seed)
    x = respond(np.repeat(sent, every) * (K % every < lasts), plant)
    text = logged(tmp_path, x, series("/u", 0.998 + 0.01 * K[::every], sent))
    assert (f"timeout: about {lasts / 100:g} s" if lasts < every else "the data supports") in text
    assert "logged late" not in text


@pytest.mark.parametrize("pause_at", [500, 1600])
def test_a_controller_that_resumes_in_another_phase(tmp_path, pause_at):
    u, rng = steps(N), np.random.default_rng(0)
    u[pause_at : pause_at + 200] = u[pause_at - 1]
    sent = (pause_at > K) | (pause_at + 200 <= K)
    times = 1 + 0.01 * K - 0.004 * (pause_at < K) + 1e-4 * rng.normal(size=N)
    messages = series("/x", 1 + 0.01 * K, respond(u)) + series("/u", times[sent], u[sent])
    (episode,) = read_log(write_bag(tmp_path / "bag", messages), "/x", "/u")
    assert np.array_equal(episode.u[-N + 5 :, 0], u[5:])


@pytest.mark.parametrize("late", [0, 1])
def test_the_library_the_command_and_a_message_give_one_verdict(tmp_path, capsys, late):
    u = steps()
    log = write_table(
        tmp_path / "log.csv", "t,x,u", K[:1000] / 100, respond(u, noise=0.02), np.roll(u, late)
    )
    given = {"gain_margin": 1, "delay_margin": 0} if late else {}  # it could hardly have any
    flags = [f"--{name}={value}" for name, value in given.items()]
    main(["design", str(log), "--state=x", "--input=u", "--out", str(tmp_path), *flags])
    episodes, options = read_log(log, "x", "u"), DesignOptions.parse(given)
    message = identification_stage(Data.gather([episodes], None), options)[0].to_json()
    verdict = Verdict.of(synthesis_stage(read_polytope(message), options).law)
    assert (
        verdict == Verdict.of(design([episodes], **given)._law)
        and verdict.tone == ("good", "bad")[late]
    )
    assert str(verdict) in capsys.readouterr().out
    assert "past and future inputs" in (tmp_path / "report.html").read_text("utf-8")
