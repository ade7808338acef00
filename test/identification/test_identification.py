import numpy as np
import pytest
from plants_for_tests import A, B, duffing_data, linear_data, record
from scipy.optimize import nnls
from scipy.signal import cont2discrete

from koopman_h2_ros import DataError, Episode, Model, OptionError, identify
from koopman_h2_ros.data.episodes import Data
from koopman_h2_ros.identification.edmd import QR
from koopman_h2_ros.identification.messages import read_polytope
from koopman_h2_ros.options import DesignOptions
from koopman_h2_ros.paper import threshold_vertices
from koopman_h2_ros.pipeline import identification_stage


def candidates(datasets, **options):
    return identification_stage(Data.gather(datasets, 0.1), DesignOptions.parse(options))[0]


def test_an_exactly_discretised_plant_is_recovered():
    continuous = np.array([[0, 1], [-4, -0.4]]), np.array([[0], [1]]), np.eye(2), np.zeros((2, 1))
    Ad, Bd, *_ = cont2discrete(continuous, 0.1)
    model = identify(linear_data(A=Ad, B=Bd))
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([Ad, Bd]), atol=1e-10)
    np.testing.assert_allclose(np.sort(model.poles), np.sort(np.linalg.eigvals(continuous[0])))


@pytest.mark.parametrize("seed", range(5))
def test_the_streamed_fit_equals_lstsq_even_without_full_rank(seed):
    rng = np.random.default_rng(seed)
    given, wanted = rng.standard_normal((6, 500)), rng.standard_normal((2, 500))
    given[5] = given[0] - given[1]
    factor = QR.of((given[:, k : k + 70], wanted[:, k : k + 70]) for k in range(0, 500, 70))
    oracle = np.linalg.lstsq(given.T, wanted.T, None)[0].T
    np.testing.assert_allclose(factor.solve(range(6), [6, 7]) @ given, oracle @ given, atol=1e-10)


@pytest.mark.parametrize("offset", [0, 3, 100, 3000])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_long_data_is_fitted_as_well_as_by_lstsq(offset, noise):
    x, u = record(20_000, noise=noise)
    model = identify([[Episode(x + offset, u)]], 0.1, preset="paper", degree=3)
    g = model.dictionary.lift((x + offset).T)
    given, wanted = np.vstack([g[:, :-1], u.T]), g[:, 1:]
    sizes = np.linalg.norm(given, axis=1)
    oracle = np.linalg.lstsq(given.T / sizes, wanted.T, 1e-13)[0].T / sizes
    ours, best = (np.linalg.norm(wanted - M @ given, axis=1) for M in (model.rows, oracle))
    assert (ours <= best * (1 + 1e-6) + 1e-13 * np.linalg.norm(wanted, axis=1)).all()


def test_long_data_that_hides_from_the_sample_is_fitted_exactly():
    x, u = record(20_000)
    burst = record(100, seed=1, B=1e6 * B)
    data = [[Episode(x[:1001], u[:1000]), Episode(burst[0], 1e6 * burst[1]), Episode(x, u)]] * 2
    np.testing.assert_allclose(identify(data, 0.1, preset="paper", degree=1).A, A, atol=1e-12)


def test_the_paper_preset_is_algorithm_1_on_plain_edmd():
    def lift(x):
        return np.column_stack([x, x**2, x.prod(axis=1)])

    datasets, fits = duffing_data(), []
    for episodes in datasets:
        x, u = np.array([e.x for e in episodes]), np.array([e.u[0] for e in episodes])
        fits.append(np.linalg.lstsq(np.hstack([lift(x[:, 0]), u]), lift(x[:, 1]), None)[0].T)
    vertices = candidates(datasets, preset="paper").polytopes[0].vertices
    varying = np.ptp(vertices[:, :, :6], axis=0) > 0
    spread = np.ptp(fits, axis=0)[:, :5]
    assert len(vertices) == 4
    assert set(spread[varying[:, :5]]) == set(np.sort(spread, axis=None)[-2:])
    np.testing.assert_allclose(vertices[0, :, :6][~varying], np.mean(fits, axis=0)[~varying])
    np.testing.assert_allclose(vertices[:, :, :6].max(0)[varying], np.max(fits, 0)[varying])
    np.testing.assert_allclose(vertices[:, :, :6].min(0)[varying], np.min(fits, 0)[varying])
    assert (vertices[:, :, 6] == 1).all()


def test_algorithm_1_spans_the_box_of_the_widest_entries():
    models = np.array([[[0.0, 0, 0]], [[1.0, 4, 2]]])
    found = threshold_vertices(models, 2, [0, 1, 2])[:, 0]
    assert set(map(tuple, found)) == {(0.5, a, b) for a in (0, 4) for b in (0, 2)}


def test_a_recorded_disturbance_gives_Bw_which_may_vary():
    datasets = []
    for seed in range(4):
        x, both = record(seed=seed, B=np.hstack([B, [[0.3 + 0.01 * seed], [0.0]]]))
        datasets.append([Episode(x, both[:, :1], both[:, 1:])])
    found = candidates(datasets, preset="paper", degree=1, h=1, vary="A,B,Bw").polytopes[0].vertices
    np.testing.assert_allclose(found[:, :, 3], [[0.33, 0], [0.3, 0]], atol=1e-9)


def test_the_default_polytope_contains_every_model():
    datasets = linear_data(noise=0.02)
    vertices = candidates(datasets, degree=1, delays=0).polytopes[0].vertices[:, :, :3]
    for (episode,) in datasets:
        own = np.linalg.lstsq(np.hstack([episode.x[:-1], episode.u]), episode.x[1:], None)[0].T
        hull = np.vstack([vertices.reshape(len(vertices), -1).T, np.ones(len(vertices))])
        assert nnls(hull, np.append(own, 1))[1] < 1e-9


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_operating_point_outside_the_data_is_warned_of(preset):
    found = candidates(linear_data(noise=0.01), preset=preset, operating_point=[50, 0])
    assert "x1, 50, lies outside the data" in found.warnings[0]


def test_a_single_data_set_is_split_and_survives_its_message():
    found = candidates([[Episode(*record(noise=0.01))]])
    assert len(found.polytopes[0].vertices) == 5
    assert read_polytope(found.to_json()).to_json() == found.to_json()


def test_delays_recover_an_unmeasured_state():
    x, u = record(800)
    model = identify([[Episode(x[:, 0], u)]], dt=0.1)
    fresh = Episode(*(signal[:, :1] for signal in record(seed=9)))
    np.testing.assert_allclose(model.simulate(fresh, start=50), fresh.x, atol=1e-7)


def test_simulate_sees_nothing_after_start():
    model, (x, u) = identify(linear_data()), record(seed=7)
    blind = np.vstack([x[:50], np.zeros_like(x[50:])])
    np.testing.assert_allclose(model.simulate(Episode(blind, u), start=50), x, atol=1e-9)
    assert model.simulate(Episode(x[:-1], u), start=50).shape == (400, 2)


def test_a_needed_term_is_found_and_the_model_file_keeps_it(tmp_path):
    u, x = np.random.default_rng(0).uniform(-1, 1, 1000), np.zeros(1001)
    for k in range(1000):
        x[k + 1] = 0.6 * x[k] - 0.2 * x[k] ** 3 + 0.5 * u[k]
    identify([[Episode(x, u)]], dt=0.1).save(tmp_path / "model.json")
    model = Model.load(tmp_path / "model.json")
    assert model.observables == ["x1", "x1^3"]
    np.testing.assert_allclose(model.simulate(Episode(x, u))[:, 0], x, atol=1e-8)


def test_a_wrapping_angle_is_modelled_by_its_sine():
    u, x = np.random.default_rng(0).uniform(-6, 6, 3000), np.zeros((3001, 2))
    for k in range(3000):
        x[k + 1] = x[k] + 0.1 * np.array([x[k, 1], u[k] - np.sin(x[k, 0]) - 0.3 * x[k, 1]])
    assert np.ptp(x[:, 0]) > 2 * np.pi
    x[:, 0] = (x[:, 0] + np.pi) % (2 * np.pi) - np.pi
    model = identify([[Episode(x, u)]], dt=0.1, angles=[0])
    assert model.observables == ["x1", "x2", "sin(x1)"]


@pytest.mark.parametrize(
    "options", [{"rbf": 5}, {"terms": "cos(x1),x1*x2"}, {"observables": np.exp}, {"degree": 3}]
)
def test_observables_vanish_at_the_operating_point(options):
    d = identify(linear_data(noise=0.01), operating_point=[0.1, 0], **options).dictionary
    assert d.size > d.depth
    assert np.abs(d.lift(np.zeros(d.depth))).max() < 1e-15


def test_a_spike_does_not_bend_the_model():
    x, u = record(2000, noise=1e-4)
    x[700, 0] += 50
    np.testing.assert_allclose(identify([[Episode(x, u)]], 0.1, delays=0, degree=1).A, A, atol=1e-3)


def test_an_overflowing_prediction_is_nan():
    data = [[Episode(*record(30, seed, A=1.3 * A)) for seed in range(8)]]
    predicted = identify(data, 0.1).simulate(Episode(*record(2000)))
    assert np.isnan(predicted[-1]).all()


def _feedback():
    x = np.zeros((401, 2))
    for k, kick in enumerate(np.random.default_rng(0).standard_normal((400, 2))):
        x[k + 1] = A @ x[k] - B[:, 0] * x[k].sum() + kick
    return Episode(x, -x[:-1].sum(axis=1))


@pytest.mark.parametrize(
    ("episode", "message"),
    [
        (Episode(*record(6)), "too little data.*Record at least"),
        (Episode(np.ones((401, 2)), record()[1]), "constant data.*'x1'"),
        (Episode(record()[0], np.ones(400)), "constant data.*'u1'.*random steps"),
        (_feedback(), "pure feedback.*random steps"),
    ],
)
def test_hopeless_data_is_refused_with_a_remedy(episode, message):
    with pytest.raises(DataError, match=message):
        identify([[episode]], dt=0.1)


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [
        ([0, np.nan, 1], [0, 0], r"x\[1, 0\] is nan"),
        ([0, 1], [0, 0, 0], "2 rows and u has 3"),
        ([], [], "shape"),
        (["a"], [1], "real numbers"),
    ],
)
def test_bad_episodes_are_refused(x, u, message):
    with pytest.raises(DataError, match=message):
        Episode(x, u)


def test_sizes_past_the_limit_are_refused():
    wide = np.random.default_rng(0).standard_normal((500, 30))
    with pytest.raises(OptionError, match="too large"):
        identify([[Episode(wide, wide[:, 0] ** 2)]], 0.1, degree=9)
