"""Margins and moves on the set-point tasks, and the time that they take."""

import logging
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from measuring import Targets, timed
from task import CONDITIONS, Task
from task_plants import NONLINEAR, TASKS

from koopman_h2_ros import Episode, Loop, design

SEEDS = 5
UNPLANNED = {
    "joint": 0.034,
    "servo": 0.049,
    "flexible": 0.49,
    "tanks": 0.26,
    "heater": 0.25,
    "valve": 0.12,
    "cartpole": 0.49,
    "quadrotor": 0.19,
}
"""The tracking error of a version 1 controller that is given the true reference at each step."""


def _design(task: Task, integral: bool, seed: int) -> tuple[float, Any]:
    return timed(partial(design, [[Episode(*task.record(seed))]], **task.options(integral)))


def tasks(targets: Targets) -> None:
    """Score each task on each seed, with and without integral action."""
    logging.getLogger("koopman_h2_ros").setLevel(logging.ERROR)
    scores: dict[str, list[dict[str, float]]] = {name: [] for name in (*CONDITIONS, "load")}
    seconds, gains = [], []
    print("the worst of each task: cost when " + " | ".join(CONDITIONS))
    for name, task in TASKS.items():
        errors = []
        for integral, seed in np.ndindex(2, SEEDS):
            taken, controller = _design(task, bool(integral), seed)
            seconds.append(taken)
            for condition in CONDITIONS:
                scores[condition].append(task.score(controller, condition, seed=seed))
            if integral:
                scores["load"].append(task.score(controller, load=0.05, seed=seed))
                errors.append(task.tracking_error(controller, seed))
        gains.append(UNPLANNED[name] / np.array(errors))
        costs = (max(s["cost"] for s in scores[each][-2 * SEEDS :]) for each in CONDITIONS)
        print(
            f"{name:10}" + " | ".join(f"{cost:.2f}" for cost in costs),
            f" tracking error {max(errors):.4f}, design {max(seconds[-2 * SEEDS :]):.1f} s",
            flush=True,
        )

    def worst(figure: str, *conditions: str) -> float:
        return max(score[figure] for each in conditions for score in scores[each])

    median = np.median([score["cost"] for score in scores["as recorded"]])
    targets.show("as recorded: median cost / optimum", median, 1.10)
    targets.show("as recorded: worst cost / optimum", worst("cost", "as recorded"), 1.35)
    targets.show("as recorded: overshoot, %", 100 * worst("overshoot", "as recorded"), 10)
    targets.show("as recorded: beyond state_limits, %", 100 * worst("beyond", "as recorded"), 0)
    targets.show("all conditions: worst cost / optimum", worst("cost", *CONDITIONS), 2.5)
    targets.show("all conditions: chatter, %", 100 * worst("chatter", *CONDITIONS), 6)
    targets.show("all conditions: overshoot, %", 100 * worst("overshoot", *CONDITIONS))
    targets.show("all conditions: beyond state_limits, %", 100 * worst("beyond", *CONDITIONS))
    targets.show("5% load: offset, %", 100 * worst("offset", "load"), 2)
    targets.show("5% load: chatter, %", 100 * worst("chatter", "load"), 6)
    targets.show("tracking: times better, geometric mean", np.exp(np.log(gains).mean()), least=25)
    targets.show("tracking: times better, at least", np.min(gains), least=1)
    targets.show("design: median, s", np.median(seconds))
    targets.show("design: slowest, s", max(seconds), 5)
    spinning = replace(TASKS["servo"], gain=[[-0.2, -0.01]])
    ratios = [
        _design(spinning, True, seed)[0] / _design(TASKS["servo"], True, seed)[0]
        for seed in range(SEEDS)
    ]
    targets.show("design: the spinning servo's time / the ordinary one's", max(ratios), 5)
    _nonlinear(targets)


def _nonlinear(targets: Targets) -> None:
    for name, task in NONLINEAR.items():
        scores, errors = [], []
        for integral, seed in np.ndindex(2, SEEDS):
            controller = _design(task, bool(integral), seed)[1]
            scores.append(task.score(controller, seed=seed))
            errors += [task.tracking_error(controller, seed)] if integral else []
        for key, factor, most in (("cost", 1, 1.6), ("overshoot", 100, 10), ("beyond", 100, 0)):
            unit = ", %" if factor > 1 else " / optimum"
            targets.show(f"{name}: {key}{unit}", factor * max(s[key] for s in scores), most)
        targets.show(f"{name}: tracking error", max(errors), 0.06)


def _step_times(task: Task) -> tuple[float, float]:
    """Return the median seconds of a `Loop`'s usual step, and of one with a new set-point."""
    loop, times = Loop(task.designed(integral=True)), ([], [])
    loop.enable()

    def policy(k: int, y: Any) -> Any:
        start = time.perf_counter()
        if new := k % 50 == 10:
            loop.move_to(task.setpoints[k // 50 % len(task.setpoints)])
        u = loop.step(y, k * task.dt)
        times[new].append(time.perf_counter() - start)
        return u

    task.drive(policy, 3000)
    assert not loop.fault, loop.fault
    return np.median(times[0]), np.median(times[1])


def steps(targets: Targets) -> None:
    """Time the step that takes a new set-point, beside the usual one."""
    for name in ("joint", "quadrotor"):
        usual, new = _step_times(TASKS[name])
        targets.show(f"{name}: usual step, ms", 1e3 * usual)
        targets.show(f"{name}: step with a new set-point / the usual one", new / usual, 5)
