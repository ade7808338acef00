"""From a polytope of `joints` to a certified law, and the ladder of gains that a tuning tries."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...errors import OptionError, SynthesisError
from ...identification.inverse.polytope import JointPolytope
from ...law.joints import RESPONSE, Feedback, JointLaw
from ...law.limits import Limits
from ...numerics import Array
from ...options import GainOptions
from ..problem import Problem
from ..robust import wanted_margins
from .gains import Wish, Workspace
from .guards import Guards

_LADDERS = {
    "effort": (3.0, 5.0, 0.42, 45.0),
    "velocity": (2.0, 3.0, 0.35, 30.0),
    "position": (1.0, 3.0, 0.5, 30.0),
}
"""Bandwidths in rad/s: the gentlest, and that of a gain which no robot has tried. Then the
stiffest: as a multiple of one over the latency, and at most."""
_RUNGS, _RATIO = 7, 1.4
RESTLESS = 0.02
"""A gain is left out if noise would move its command by this share of the range."""


@dataclass(frozen=True)
class JointDesign:
    """A law, with the evidence for it."""

    law: JointLaw
    polytope: JointPolytope
    problem: Problem
    asked: Array
    """The bandwidth that the options asked for."""
    chatter: float


def _diagonal(name: str, given: list[float] | None, sizes: tuple[int, ...], count: int) -> Array:
    """Return the weight of each joint: the first of a list, or the norms of a matrix's columns."""
    weights = np.array(given)
    if weights.ndim == 1 and len(weights) not in sizes and len(weights) == max(sizes) ** 2:
        weights = weights.reshape(max(sizes), -1)
    weights = np.abs(weights) if weights.ndim == 1 else np.linalg.norm(weights, axis=0)
    weights = np.repeat(weights, count) if len(weights) == 1 else weights
    if len(weights) not in sizes or not 0 < weights[:count].min() <= weights.max() < np.inf:
        raise OptionError(
            f"{name} needs {' or '.join(map(str, dict.fromkeys(sizes)))} finite entries or "
            "columns, with a positive one for each joint"
        )
    return np.asarray(weights[:count])


def weights_of(polytope: JointPolytope, options: GainOptions) -> Array | None:
    """Return each joint's weights on its error, command and integral, if any are given."""
    count, n = polytope.model.count, polytope.dictionary.n
    if not (options.state_weights or options.input_weights or options.integral_weights):
        return None
    found = np.array([np.ones(count), np.ones(count), np.full(count, np.inf)])
    if options.state_weights:
        found[0] = _diagonal("state_weights", options.state_weights, (count, n), count)
    if options.input_weights:
        found[1] = _diagonal("input_weights", options.input_weights, (count,), count)
    if options.integral_weights:
        found[2] = _diagonal("integral_weights", options.integral_weights, (count,), count)
    return found


class JointDesigner:
    """Makes the laws of one polytope under one set of options."""

    def __init__(self, polytope: JointPolytope, options: GainOptions) -> None:
        model, d, dt = polytope.model, polytope.dictionary, polytope.dt
        self._polytope, self._options = polytope, options
        self._limits = Limits.of(options, d.n, d.p)
        margins = wanted_margins(options)
        self._workspace = Workspace(polytope, margins)
        self._guards = Guards(polytope, self._workspace, self._limits)
        gentlest, self._untried, share, stiffest = _LADDERS[model.interface]
        stiffest = min(stiffest, share / (max(model.latency, dt / 2) + margins.delay * dt))
        gentlest = min(gentlest, stiffest / 3)
        rungs = min(_RUNGS, 1 + math.ceil(math.log(stiffest / gentlest, _RATIO)))
        self._rungs = np.geomspace(gentlest, stiffest, rungs)

    def _wish(self, usual: Array) -> Wish:
        """Return what the options ask for; where they say nothing, the `usual` bandwidth.

        Weights ask for the bandwidth at which an error costs as much as the command that it takes.
        """
        options, workspace, count = self._options, self._workspace, len(usual)
        bandwidth, weights = usual, weights_of(self._polytope, options)
        if weights is not None and (options.state_weights or options.input_weights):
            tried = np.geomspace(self._rungs[0] / 3, self._rungs[-1], 60)
            commands = np.array([workspace.impedance(np.full(count, w)).sum(axis=0) for w in tried])
            commands *= workspace.poses[0].scaling.diagonal()
            bandwidth = tried[np.abs(np.log(commands * weights[1] / weights[0])).argmin(axis=0)]
        if options.response_time:
            bandwidth = bandwidth / bandwidth.min() * RESPONSE / options.response_time
        if weights is None:
            return Wish(bandwidth)
        return Wish(bandwidth, np.clip(weights[2] / weights[0] / bandwidth, 0.05, 1))

    def _feedback(self, wish: Wish) -> Feedback | None:
        """Return the gain of a wish, unless it is unstable somewhere in the workspace."""
        with suppress(SynthesisError):
            gain = self._workspace.gain(wish)
            found = self._guards.feedback(gain, wish.bandwidth)
            if (found.steady[1] < 0).all() and self._workspace.is_stable(gain, wish):
                return found
        return None

    def _certified(self, wish: Wish, feedback: Feedback, asked: Array) -> JointDesign:
        polytope, options, workspace = self._polytope, self._options, self._workspace
        chosen = workspace.vertices(feedback.gain, wish) if options.method == "robust" else [0]
        problem, bound = workspace.certified(feedback.gain, wish, chosen)
        evidence = {
            "preset": "default",
            "method": options.method,
            "solver": "direct",
            "samples": polytope.samples,
            "command_interface": polytope.model.interface,
            "poses": workspace.places[chosen],
            **{name: getattr(problem, name) for name in ("A", "B", "Bw", "Cz", "Dzu")},
        }
        law = JointLaw(
            polytope.dictionary,
            polytope.dt,
            self._limits,
            bound,
            polytope.region,
            evidence,
            replace(workspace.margins, disk=workspace.disk_margin(feedback.gain, wish)),
            polytope.model,
            feedback,
            self._guards.pace(options.response_time),
            polytope.misses,
            polytope.uses_speeds,
        )
        return JointDesign(law, polytope, problem, asked, self._guards.chatter(feedback))

    def design(self, tried: Array | None = None) -> JointDesign:
        """Certify the gain nearest to the wish, but none stiffer than one that was `tried`."""
        usual = np.full(self._polytope.model.count, min(self._untried, self._rungs[-1]))
        wish = self._wish(usual if tried is None else tried)
        stiffest = self._rungs[-1] if tried is None else tried
        nearest = np.minimum(wish.bandwidth, stiffest)
        # Too gentle a gain cannot hold the arm against gravity, and too stiff a one swings.
        others = sorted(self._rungs, key=lambda rung: abs(math.log(rung / nearest.min())))
        for bandwidth in (nearest, *(np.full(len(usual), rung) for rung in others)):
            own = wish._replace(bandwidth=bandwidth)
            if (bandwidth <= 1.001 * stiffest).all() and (feedback := self._feedback(own)):
                with suppress(SynthesisError):
                    return self._certified(own, feedback, wish.bandwidth)
        raise SynthesisError(
            "no gain can be certified over the workspace for "
            f"{self._workspace.margins.certified()}. Lower gain_margin or delay_margin, or use a "
            "shorter dt"
        )

    def ladder(self) -> JointDesign:
        """Certify a gentle gain, and give it the gains up to the wish to try on the robot."""
        count = self._polytope.model.count
        wish = self._wish(np.full(count, self._rungs[-1]))
        top = np.minimum(wish.bandwidth, self._rungs[-1])
        shares = [rung / top.max() for rung in self._rungs if rung * 1.15 < top.max()]
        rungs: list[Feedback] = []
        for share in (*shares, 1.0):
            feedback = self._feedback(wish._replace(bandwidth=share * top))
            if feedback and not (rungs and self._guards.chatter(feedback) > RESTLESS):
                rungs.append(feedback)
        for first, rung in enumerate(rungs):
            with suppress(SynthesisError):
                found = self._certified(
                    wish._replace(bandwidth=rung.bandwidth), rung, rung.bandwidth
                )
                return self._with_ladder(found, rungs[first:])
        found = self.design()
        return self._with_ladder(found, [found.law.feedback])

    def _with_ladder(self, found: JointDesign, rungs: list[Feedback]) -> JointDesign:
        plain = None if self._polytope.model.interface == "effort" else self._polytope.plain
        return replace(found, law=replace(found.law, ladder=tuple(rungs), plain=plain))
