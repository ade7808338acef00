import numpy as np
from scipy.integrate import solve_ivp

from koopman_h2_ros.plants import Duffing, KdV
from koopman_h2_ros.plants.kdv import ACTUATORS, GRID


def test_duffing_follows_its_equation():
    def slope(_, x):
        return [x[1], 0.3 - 0.5 * x[1] + x[0] - 4 * x[0] ** 3]

    exact = solve_ivp(slope, (0, 0.1), [0.9, -0.7], rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(Duffing().step(np.array([0.9, -0.7]), np.array([0.3])), exact, 1e-6)


def test_duffing_data_has_the_papers_noise_on_both_ends():
    noisy, clean = Duffing().dataset(1, 0), Duffing(noise=0).dataset(1, 0)
    noise = np.array([a.x - b.x for a, b in zip(noisy, clean, strict=True)])
    assert noise.shape == (150, 2, 2)
    np.testing.assert_allclose(noise.std(axis=(0, 2)), 0.1, rtol=0.15)


def test_a_soliton_keeps_its_shape():
    def soliton(time, speed=16.0):
        distance = (GRID - speed * time + np.pi) % (2 * np.pi) - np.pi
        return 3 * speed / np.cosh(np.sqrt(speed) / 2 * distance) ** 2

    states, _ = KdV(dt=1e-4).run(lambda _: np.zeros(3), soliton(0), 1000)
    assert np.abs(states[-1] - soliton(0.1)).max() < 0.01 * soliton(0).max()


def test_mass_changes_by_the_input_alone():
    plant = KdV()
    start = plant.draw(np.random.default_rng(0), 1)[0]
    for u in (np.zeros(3), np.array([1.0, 0.0, -0.25])):
        states, _ = plant.run(lambda _, u=u: u, start, 100)
        np.testing.assert_allclose(states[-1].sum(), start.sum() + (u @ ACTUATORS).sum(), 1e-10)
