"""The eight set-point tasks, and two that are strongly nonlinear."""

from typing import Any

import numpy as np
from task import Task


def joint(x: Any, u: Any) -> list[Any]:
    """A link under gravity, with viscous and dry friction."""
    return [x[1], (u[0] - np.sin(x[0]) - 0.05 * x[1] - 0.05 * np.tanh(x[1] / 0.2)) / 0.05]


def servo(x: Any, u: Any) -> list[Any]:
    """A light link with sharp dry friction; its command arrives one period late."""
    return [x[1], (u[0] - 1.2 * np.sin(x[0]) - 0.02 * x[1] - 0.1 * np.tanh(x[1] / 0.02)) / 0.02]


def flexible(x: Any, u: Any) -> list[Any]:
    """A motor and a load joined by a hardening spring; only the two angles are measured."""
    twist = 4 * (x[0] - x[1]) + 20 * (x[0] - x[1]) ** 3
    return [
        x[2],
        x[3],
        (u[0] - twist - 0.1 * x[2]) / 0.04,
        (twist - 0.5 * np.sin(x[1]) - 0.02 * x[3]) / 0.06,
    ]


def tanks(x: Any, u: Any) -> list[Any]:
    """Two tanks in series, levels in metres."""
    first, second = (0.012 * (h * h + 1e-8) ** 0.25 for h in (x[0], x[1]))
    return [0.02 * u[0] - first, first - second]


def heater(x: Any, u: Any) -> list[Any]:
    """A heater that radiates, and its slow sensor, in degrees Celsius; the input is in per cent."""
    return [
        (0.01 * u[0] - 0.008 * (x[0] - 22) - 6e-11 * ((x[0] + 273) ** 4 - 295**4)) / 2,
        (x[0] - x[1]) / 20,
    ]


def valve(x: Any, u: Any) -> list[Any]:
    """A flow behind an equal-percentage valve: the gain varies sevenfold over the set-points."""
    return [(30 ** (u[0] - 1) - x[0]) / 0.4, (x[0] - x[1]) / 1.0]


def cartpole(x: Any, u: Any) -> list[Any]:
    """Position, angle from upright, and their rates."""
    s, c = np.sin(x[1]), np.cos(x[1])
    a = (u[0] - 0.5 * x[2] + 0.2 * s * (0.5 * x[3] ** 2 - 9.81 * c)) / (1 + 0.2 * s * s)
    return [x[2], x[3], a, (9.81 * s - a * c) / 0.5]


def quadrotor(x: Any, u: Any) -> list[Any]:
    """Planar: sideways, up, tilt, and their rates; two thrusts."""
    thrust = (u[0] + u[1]) / 0.5
    return [
        x[3],
        x[4],
        x[5],
        -thrust * np.sin(x[2]) - 0.1 * x[3],
        thrust * np.cos(x[2]) - 9.81 - 0.1 * x[4],
        0.15 * (u[0] - u[1]) / 0.008,
    ]


def vanderpol(x: Any, u: Any) -> list[Any]:
    """An oscillator that is unstable near zero, and heavily damped far from it."""
    return [x[1], u[0] - x[0] + 2 * (1 - x[0] ** 2) * x[1]]


def reactor(x: Any, u: Any) -> list[Any]:
    """An exothermic stirred tank, in scaled units: conversion and temperature, under a jacket."""
    rate = 0.072 * (1 - x[0]) * np.exp(x[1] / (1 + x[1] / 20))
    return [rate - x[0], 8 * rate - 1.3 * x[1] + 0.3 * u[0]]


def stirred_tank(x: Any, u: Any) -> list[Any]:
    """The reactor of Henson and Seborg: concentration, and kelvin under a coolant's; in minutes."""
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


TASKS = {
    "joint": Task(
        joint,
        0.02,
        ([0, 0], [0]),
        [0, 1],
        [1e-3, 2e-2],
        [(-2, 2)],
        [(-1.5, 1.5), (-10, 10)],
        [10, 1],
        [1],
        [0],
        [[0], [0.5], [-0.8], [1.4], [0]],
        150,
        [(-1.3, 1.3)],
        stable=False,
        optimum=8378.5,
    ),
    "servo": Task(
        servo,
        0.02,
        ([0, 0], [0]),
        [0, 1],
        [1e-3, 2e-2],
        [(-2, 2)],
        [(-1.5, 1.5), (-10, 10)],
        [10, 1],
        [1],
        [0],
        [[0], [0.5], [-0.8], [1.2], [0]],
        150,
        [(-1.3, 1.3)],
        stable=False,
        gain=[[-1, -0.15]],
        dither=0.05,
        dead_time=1,
        substeps=10,
        optimum=6124.4,
    ),
    "flexible": Task(
        flexible,
        0.02,
        ([0] * 4, [0]),
        [0, 1],
        [1e-3] * 2,
        [(-3, 3)],
        [(-1.6, 1.6), (-1.3, 1.3)],
        [0.3, 5],
        [1],
        [1],
        [[0], [0.6], [-0.6], [1.1], [0]],
        150,
        [(-1.1, 1.1)],
        stable=False,
        optimum=1844.8,
    ),
    "tanks": Task(
        tanks,
        4,
        ([0.5, 0.5], [0.4]),
        [0, 1],
        [3e-3] * 2,
        [(0, 1)],
        [(0.05, 1), (0.05, 1)],
        [0.3, 10],
        [1],
        [1],
        [[0.5], [0.8], [0.3], [0.6]],
        200,
        [(0.2, 0.9)],
        dither=0.2,
        optimum=696.86,
    ),
    "heater": Task(
        heater,
        3,
        ([45, 45], [30]),
        [1],
        [0.1],
        [(0, 100)],
        [(20, 68)],
        [1],
        [0.1],
        [0],
        [[45], [65], [35], [50]],
        300,
        [(26, 78)],
        dither=0.2,
        dead_time=3,
        optimum=30340,
    ),
    "valve": Task(
        valve,
        0.1,
        ([0.3, 0.3], [0.65]),
        [1],
        [2e-3],
        [(0, 1)],
        [(0, 0.9)],
        [5],
        [1],
        [0],
        [[0.3], [0.75], [0.1], [0.45]],
        120,
        [(0.06, 0.85)],
        optimum=131.45,
    ),
    "cartpole": Task(
        cartpole,
        0.02,
        ([0] * 4, [0]),
        [0, 1, 2, 3],
        [1e-3, 1e-3, 1e-2, 2e-2],
        [(-10, 10)],
        [(-1.2, 1.2), (-0.25, 0.25), (-3, 3), (-4, 4)],
        [10, 10, 1, 1],
        [1],
        [0],
        [[0], [0.5], [-1], [0]],
        250,
        [(-1, 1)],
        stable=False,
        optimum=16858,
    ),
    "quadrotor": Task(
        quadrotor,
        0.02,
        ([0] * 6, [2.45] * 2),
        list(range(6)),
        [2e-3] * 3 + [1e-2] * 3,
        [(0, 5)] * 2,
        [(-3, 3), (-3, 3), (-0.5, 0.5), (-4, 4), (-4, 4), (-10, 10)],
        [3, 3, 1, 1, 1, 0.2],
        [1, 1],
        [0, 1],
        [[0, 0], [1, 0.5], [-1.5, -1], [0, 0]],
        250,
        [(-1.5, 1.5)] * 2,
        stable=False,
        dither=0.05,
        optimum=4286.3,
    ),
}
NONLINEAR = {
    "vanderpol": Task(
        vanderpol,
        0.05,
        ([0, 0], [0]),
        [0, 1],
        [5e-3, 1e-2],
        [(-5, 5)],
        [(-2, 2), (-3, 3)],
        [5, 1],
        [1],
        [0],
        [[0], [1], [-1.8], [0.5]],
        160,
        [(-2.8, 2.8)],
        stable=False,
        optimum=5427,
    ),
    "reactor": Task(
        reactor,
        0.1,
        ([0.45, 2.75], [0]),
        [0, 1],
        [3e-3, 1e-2],
        [(-8, 8)],
        [(0.05, 0.95), (0.5, 5.5)],
        [1, 3],
        [0.3],
        [1],
        [[2.75], [4], [1.5], [3]],
        100,
        [(1.2, 4.5)],
        stable=False,
        optimum=359.71,
    ),
    "stirred tank": Task(
        stirred_tank,
        0.02,
        ([0.7, 340], [303]),
        [0, 1],
        [3e-3, 0.1],
        [(250, 350)],
        [(0, 1), (310, 370)],
        [1, 1],
        [0.1],
        [1],
        [[340], [355], [325], [345]],
        200,
        [(322, 358)],
        stable=False,
        dither=0.05,
        substeps=10,
        optimum=7017.6,
    ),
}
