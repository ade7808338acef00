"""Margins and planned moves on the eight set-point tasks, and the time that they take."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from measuring import Targets, timed
from task import CONDITIONS, Task
from task_plants import TASKS

from koopman_h2_ros import Episode, design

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
            time, controller = _design(task, bool(integral), seed)
            seconds.append(time)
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
    targets.show("tracking: times better, geometric mean", np.exp(np.log(gains).mean()), least=5)
    targets.show("tracking: times better, at least", np.min(gains), least=1)
    targets.show("design: median, s", np.median(seconds))
    targets.show("design: slowest, s", max(seconds), 5)
    spinning = replace(TASKS["servo"], gain=[[-0.2, -0.01]])
    ratios = [
        _design(spinning, True, seed)[0] / _design(TASKS["servo"], True, seed)[0]
        for seed in range(SEEDS)
    ]
    targets.show("design: the spinning servo's time / the ordinary one's", max(ratios), 5)


def _by_do_mpc(task: Task, goal: float, steps: int) -> Any:
    """Return a function that has do-mpc solve the joint's move, on its true equations."""
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
    model.set_rhs("x", casadi.vertcat(*task.advance(np.array([x[0], x[1]]), [u])))
    model.setup()
    solver, (rest, holding) = do_mpc.controller.MPC(model), task.rest([goal])
    solver.settings.n_horizon, solver.settings.t_step = steps, task.dt
    solver.settings.supress_ipopt_output()
    error = casadi.sumsqr((model.x["x"] - rest) * task.state_weights)
    solver.set_objective(mterm=error, lterm=error + (model.u["u"] - holding[0]) ** 2)
    solver.set_rterm(u=0.0)
    for side, index in (("lower", 0), ("upper", 1)):
        solver.bounds[side, "_u", "u"] = task.input_limits[0][index]
        solver.bounds[side, "_x", "x"] = np.array(task.state_limits)[:, index]
    solver.setup()

    def solve() -> None:
        solver.x0, solver.u0 = np.zeros(2), np.zeros(1)
        solver.set_initial_guess()
        solver.make_step(np.zeros((2, 1)))

    return solve


def planner(targets: Targets) -> None:
    """Time the step that takes a new set-point on the joint, beside do-mpc's solve of that move."""
    task = TASKS["joint"]
    controller = task.designed(integral=True)
    law = controller._law

    def move(goal: float) -> None:
        controller.reset()
        controller.step([0, 0], [goal, 0])

    for goal in (0.5, 1.4):
        ours = timed(partial(move, goal), 5)[0]
        steps = law.setup.horizon(law.limits.inputs, law.limits.rates)
        theirs = timed(_by_do_mpc(task, goal, steps), 5)[0]
        targets.show(f"joint to {goal} rad, {steps} steps: set-point to plan, s", ours, 0.1)
        targets.show(f"joint to {goal} rad: time / do-mpc's", ours / theirs)
