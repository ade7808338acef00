"""The fit over many steps."""

import numpy as np
import pytest
from plants_for_tests import A, B, record
from scipy.signal import lfilter
from task_plants import TASKS

from koopman_h2_ros import Episode, identify
from koopman_h2_ros.data.episodes import Data, Span
from koopman_h2_ros.identification.forward.dynamics import Dynamics
from koopman_h2_ros.identification.forward.fit import forward_models
from koopman_h2_ros.identification.forward.multistep import Runs, changed, linearise, stretches
from koopman_h2_ros.identification.observables import Dictionary
from koopman_h2_ros.identification.terms import Factor, Terms, label


@pytest.mark.parametrize("delays", [0, 2])
def test_the_gradient_is_that_of_finite_differences(delays):
    rng, episode = np.random.default_rng(delays), Episode(*record(noise=0.01))
    d = Dictionary(("a", "b"), ("u",), np.zeros(2), np.zeros(1), delays)
    terms = ((Factor("tanh", 1, 0.5),), (Factor("linear", 0), Factor("linear", d.depth)))
    box = np.outer([-9, 9], np.ones(d.depth + 1))
    model = Dynamics(d, 0.1 * rng.standard_normal((2, d.depth + 4)), Terms(terms), box)
    runs = Runs.of(stretches([Span(episode, 0, 400)], delays, 10, 1000), d)
    weights = 1 / runs.squares(model)
    local, change = linearise(model, runs), 1e-6 * rng.standard_normal(model.rows.size)
    ahead, behind = (runs.squares(changed(model, sign * change)) @ weights for sign in (1, -1))
    slope = local.gradients.sum(axis=0) / local.scale / runs.truth[:, 0].size
    assert 4 * slope @ change == pytest.approx(ahead - behind, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_regressors_does_not_bias_the_model(seed):
    x, u = record(4000, seed, noise=0.08)
    one_step = np.linalg.lstsq(np.hstack([x[:-1], u]), x[1:], None)[0].T
    model = identify([[Episode(x, u)]], 0.1, delays=0, degree=1)
    errors = [abs(rows - np.hstack([A, B])).max() for rows in (model.rows, one_step)]
    assert errors[0] < errors[1] / 4


@pytest.mark.parametrize(("name", "term"), [("servo", "tanh(x2)"), ("quadrotor", "u1*x3")])
def test_the_planning_model_learns_friction_and_a_varying_gain(name, term):
    task = TASKS[name]
    train, test = (Data.gather([Episode(*task.record(seed))], task.dt) for seed in (0, 1))
    first = train.episodes[0]
    d = Dictionary(first.state_names, first.input_names, task.home[0], task.home[1])
    models = forward_models(train, d, [0, 1, 2])
    d = models.linear.signals
    assert term in [label(t, [*d.labels, *d.input_names]) for t in models.lifted.terms.products]
    runs = Runs.of(stretches(test.spans, 2, 30, 3000), d)
    assert (runs.squares(models.lifted) / runs.squares(models.linear)).min() < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_states_last_change_is_not_taken_for_friction(seed):
    rng = np.random.default_rng(seed)
    u = np.convolve(np.repeat(rng.uniform(-1, 1, 100), 40), np.hanning(30) / 15, "same")
    x = lfilter([0, 0.12], [1, -0.88], np.append(u, 0)) + rng.normal(0, 0.005, len(u) + 1)
    episode = Episode(x[:, None], u[:, None])
    d = Dictionary(episode.state_names, episode.input_names, np.zeros(1), np.zeros(1))
    assert forward_models(Data.gather([episode], 0.02), d, [2]).lifted is None


def test_a_linear_plant_gets_no_lifted_model():
    episode = Episode(*record(3000, noise=0.01))
    d = Dictionary(episode.state_names, episode.input_names, np.zeros(2), np.zeros(1))
    assert forward_models(Data.gather([episode], 0.1), d, [0, 1]).lifted is None
