"""Cost on the true plants, over seeds 0, 1, 2, ...: the paper's recipe, and the default."""

from functools import partial
from typing import Any

import numpy as np
import scenarios
from measuring import Targets, percentile, timed

from koopman_h2_ros import SynthesisError, design
from koopman_h2_ros.plants import KdV


def _costs(scenario: scenarios.Scenario, seeds: int, **options: Any) -> tuple[Any, float]:
    """Return each seed's cost, infinite if it diverges or is refused, and the slowest design."""
    costs, slowest = [], 0.0
    for seed in range(seeds):
        work = partial(design, scenario.datasets(seed), **scenario.options, **options)
        try:
            seconds, controller = timed(work)
        except SynthesisError:
            print(f"  seed {seed}: refused")
            costs.append(np.inf)
        else:
            costs.append(scenario.cost(controller))
            slowest = max(slowest, seconds)
    return np.array(costs), slowest


def paper(targets: Targets) -> None:
    """Rerun both of the paper's examples, and say where its claim holds."""
    for name, scenario, seeds, degree in (
        ("Duffing", scenarios.duffing(), 100, 2),
        ("KdV", scenarios.kdv(), 16, 1),
    ):
        idle = scenario.batch_cost(lambda x, p=scenario.plant.inputs: np.zeros((len(x), p)))
        targets.show(f"{name}, no control: cost", idle)
        costs = {}
        for method in ("robust", "nominal", "lqr"):
            found, _ = _costs(scenario, seeds, preset="paper", method=method, degree=degree)
            costs[method], label = found, f"{name}, {method}, {seeds} seeds"
            targets.show(f"{label}: median cost", np.median(found))
            targets.show(f"{label}: 95th percentile", percentile(found, 95))
            targets.show(f"{label}: diverged or refused", np.isinf(found).sum())
            targets.show(f"{label}: worse than no control", (found > idle).sum())
        for rival in ("nominal", "lqr"):
            holds = np.median(costs["robust"]) < np.median(costs[rival])
            wins = (costs["robust"] < costs[rival]).sum()
            print(
                f"{name}: the claim that robust beats {rival} {'holds' if holds else 'fails'} in "
                f"the median, and holds on {wins} of {seeds} seeds."
            )


def default(targets: Targets) -> None:
    """Measure the default preset, given only data, the period and the weights."""
    costs, slowest = _costs(scenarios.duffing(), 100)
    targets.show("Duffing, 100 seeds: median cost", np.median(costs), 236)
    targets.show("Duffing, 100 seeds: 95th percentile", percentile(costs, 95), 310)
    targets.show("Duffing, 100 seeds: diverged or refused", np.isinf(costs).sum(), 0)
    targets.show("Duffing: slowest design, s", slowest, 2)
    for name, scenario, seeds, most in (
        ("KdV", scenarios.kdv(), 5, 1.03),
        ("KdV, probes at pi/4", scenarios.kdv(KdV(probes=scenarios.QUARTER_PROBES)), 5, 1.2),
        ("Slow manifold", scenarios.slow_manifold(), 20, 0.25),
        ("Cart-pole", scenarios.unstable(scenarios.CART_POLE), 20, np.inf),
        ("Rigid body, two inputs", scenarios.unstable(scenarios.RIGID_BODY), 20, np.inf),
    ):
        costs, slowest = _costs(scenario, seeds)
        ratios = costs / scenario.true_lqr_cost()
        targets.show(f"{name}, {seeds} seeds: median cost / true linear LQR's", np.median(ratios))
        targets.show(f"{name}, {seeds} seeds: the worst", ratios.max(), most)
        targets.show(f"{name}: slowest design, s", slowest, 30 if "KdV" in name else np.inf)
