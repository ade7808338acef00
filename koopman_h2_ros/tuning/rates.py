"""Rate limits for a tuned controller, so that it does not saturate the robot's own servo."""

from typing import Any

import numpy as np

from ..data.episodes import Data
from ..identification.candidates import Candidates
from ..law.limits import Limits
from ..numerics import Array, nonzero
from ..options import DesignOptions, locate
from .signals import sweep_steps

_BEYOND = 1.2
"""A limit over the fastest usual change in the data. Nothing is known of a servo far beyond that,
and the moves leave the excess to the feedback."""
_FOLLOWS = 0.85
"""A correlation with a speed that no force reaches, nor its change."""


def _jolts(candidates: Candidates, states: list[int], ranges: Array) -> Any:
    """Tell for each input whether the model answers its step as a servo does.

    A force accelerates the plant for as long as it acts. A servo answers a step with a jolt, which
    is over long before the plant has gone far; and it saturates if that jolt is too hard.
    """
    assert candidates.planning
    model = candidates.planning.lifted or candidates.planning.linear
    d, u = model.signals, np.diag(ranges / 2)
    history: Array = np.zeros((d.depth, d.p))
    run: list[Array] = [np.zeros((d.n, d.p))] * 3
    with np.errstate(all="ignore"):
        for _ in range(round(4 * sweep_steps(candidates.dt)) + 2):
            run.append(model.step(np.vstack([history, u])))
            history = d.advance(history, u, run[-1])
    found, spans = [], np.ptp(candidates.region, axis=0)[states, None]
    for step in np.moveaxis(np.array(run)[:, states] / spans, 2, 0):
        far = int(np.append(np.abs(step).max(axis=1) > 1 / 3, True).argmax())
        own = step[:far, np.abs(step[far - 1]).argmax()]
        speeds = np.diff(own) * np.sign(own[-1])
        speeds = speeds[np.argmax(speeds > 0.05 * speeds.max()) :]  # from the end of the latency
        # Under a force the speed grows evenly, so it has not got far by half-time.
        found.append(speeds[: len(speeds) // 2 + 1].max() > 0.85 * speeds.max())
    return np.array(found)


def _followed(data: Data, states: list[int]) -> Any:
    """Tell for each input whether a state's speed follows it, or its change, in the data."""
    inputs = [e.u[: e.pairs] for e in data.episodes]
    u = np.vstack([np.hstack([u, np.diff(u, axis=0, prepend=u[:1])]) for u in inputs])
    speeds = np.vstack([np.diff(e.x[:, states], axis=0) for e in data.episodes])
    u, speeds = ((a - a.mean(axis=0)) / nonzero(a.std(axis=0)) for a in (u, speeds))
    lags = range(min(len(u), round(sweep_steps(data.dt) / 2) + 1))
    correlations = np.abs([u[: len(u) - lag].T @ speeds[lag:] / len(u) for lag in lags])
    return correlations.max(axis=(0, 2)).reshape(2, -1).max(axis=0) > _FOLLOWS


def servo_rates(data: Data, candidates: Candidates, options: DesignOptions) -> list[float]:
    """Return a limit for each input that commands a servo, and infinity for each force."""
    d, kind = candidates.polytopes[0].dictionary, options.command_interface
    states = list(locate("integral", options.integral, d.state_names) or range(d.n))
    ranges = np.ptp(Limits.of(options, d.n, d.p).inputs, axis=0)
    changes = np.abs(np.vstack([np.diff(e.u, axis=0) for e in data.episodes]))
    most = np.minimum(ranges / sweep_steps(data.dt), _BEYOND * np.percentile(changes, 99.5, axis=0))
    servos = (
        kind != "effort" if kind else _jolts(candidates, states, ranges) | _followed(data, states)
    )
    return list(np.where(servos, most / data.dt, np.inf).tolist())
