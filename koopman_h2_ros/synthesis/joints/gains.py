"""The H2 problem of a bandwidth, its gain, and that gain's certificate over the workspace."""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ...errors import SynthesisError
from ...identification.inverse.polytope import JointPolytope
from ...law.margins import Margins
from ...numerics import Array, nonzero
from .. import certificate, direct
from ..problem import Lyapunov, Problem
from ..riccati import lqr
from ..solve import release
from .errors import ErrorModels, Pose

POSES, _VERTICES = 48, 7
_ERROR, _RATE, _SMOOTHNESS = 1.2, 0.5, 6.0
"""The weights of e and e', against those of the integral and of w. Above this multiple of the
bandwidth, a change of w costs more than w."""
_EFFORT = 12_000_000


class Wish(NamedTuple):
    """What is asked of each joint's loop."""

    bandwidth: Array
    integral: Array | float = 1.0
    """A factor on the integral's weight."""


class Workspace:
    """The error's models in many poses, each under the model of all the data or of a half."""

    def __init__(self, polytope: JointPolytope, margins: Margins) -> None:
        model, dt, count = polytope.model, polytope.dt, polytope.model.count
        self.margins, self._count = replace(margins, independent=count == 1), count
        self.errors = ErrorModels(
            dt,
            round(max(model.latency / dt - 0.5, 0.0), 6),
            margins.delay,
            polytope.uses_speeds,
            None if model.interface == "effort" else model.recovery,
        )
        region, robots = polytope.region[:, :count], (model, *polytope.halves)
        self.places = np.vstack([region.mean(axis=0), model.poses(POSES - 1, region)])
        self.poses = [
            Pose.at(q, robots[index % len(robots)], model, dt)
            for index, q in enumerate(self.places)
        ]
        """The first is the middle of the data, under the model of all of it."""
        own = [
            np.abs([robot.stiffness, robot.damping, robot.inertia + robot.fading_inertia]) / scaling
            for robot, scaling in ((pose.robot, pose.scaling.diagonal()) for pose in self.poses)
        ]
        self._sizes = np.diagonal(own, axis1=2, axis2=3)
        """(poses, 3, joints): the w that a unit of each joint's e, e' and e'' takes."""
        self._usual = np.median(self._sizes, axis=0)
        self._usual[0] = model.interface == "position"
        ends = sorted({1 / margins.gain, margins.gain})
        self._corners = list(product(ends, sorted({0, margins.delay})))

    def impedance(self, bandwidth: Array) -> Array:
        """Return the parts of the w that a unit of error takes at the bandwidth: (3, joints)."""
        return np.asarray(self._usual * bandwidth ** np.arange(3)[:, None])

    def problem(self, models: Array, wish: Wish, joints: slice = slice(None)) -> Problem:
        """Return the problem on some ``[A B]``. Its disturbances are errors of every kind."""
        speed, parts = wish.bandwidth[joints], self.impedance(wish.bandwidth)[:, joints]
        size, names, dt = parts.sum(axis=0), self.errors.names, self.errors.dt
        at = self.errors.blocks(len(speed))
        weighed = (
            (at["integral"], (wish.bandwidth * wish.integral)[joints]),
            (at["e"], _ERROR * np.sqrt(1 - parts[0] / size)),
            (at["rate"], _RATE * np.sqrt(parts[2] / size) / speed),
            (at["w0"], 1 / size),
            (at["w0"] - at["w1"], 1 / (_SMOOTHNESS * size * speed * dt)),
        )
        z = np.vstack([weights[:, None] * rows for rows, weights in weighed])
        scales = {"e": speed**0, "rate": speed, "speed": speed, "integral": 1 / speed}
        pushes = (at["e"], 1.0), (at["speed"], speed), (at["integral"], 1 / speed)
        states = len(names) * len(speed)
        Bw = np.hstack([rows.T[:states] * scale for rows, scale in pushes])
        return Problem(
            models[:, :, :states],
            models[:, :, states:],
            np.broadcast_to(Bw, (len(models), *Bw.shape)),
            z[:, :states],
            z[:, states:],
            np.concatenate([scales.get(name, size) for name in names]),
            states - (self.errors.past + 3) * len(speed),
        )

    def _joint_gain(self, joint: int, wish: Wish) -> Array:
        """Minimise one joint's mean cost: in the middle, at the margins, and in extreme poses."""
        own, errors = slice(joint, joint + 1), self.errors
        loads = self._sizes[:, :, joint] @ wish.bandwidth[joint] ** np.arange(3)
        middle, *extremes = (
            self.poses[index].of_joint(joint) for index in (0, loads.argmin(), loads.argmax())
        )
        models = [errors.at(middle, [(1.0, 0), *self._corners])]
        models += [errors.at(pose, [(1.0, 0)]) for pose in extremes]
        problem = self.problem(np.concatenate(models), wish, own)
        full = lqr(replace(problem, hidden=0))
        start = full[:, : problem.seen].copy()
        if not errors.uses_speeds:
            start[:, 1] += full[:, problem.seen]
        weights = np.append(0.6, np.full(len(problem.A) - 1, 0.4 / (len(problem.A) - 1)))
        return direct.minimise(problem, start, weights, 25)[0]

    def gain(self, wish: Wish) -> Array:
        """Return S. Each joint has a loop of its own; under an effort, M(q) couples them."""
        rows = np.array([self._joint_gain(joint, wish) for joint in range(self._count)])
        return np.hstack([np.diag(column) for column in rows.T])

    @cached_property
    def _models(self) -> Array:
        """(poses, 3, ...): as it is, at the weakest and earliest, at the strongest and latest."""
        corners = [(1.0, 0), self._corners[0], self._corners[-1]]
        return np.array([self.errors.at(pose, corners) for pose in self.poses])

    def is_stable(self, S: Array, wish: Wish) -> bool:
        """Tell whether the loop is stable in every pose, at both ends of the margins."""
        for models in np.split(self._models[:, 1:], 8):
            scaled = self.problem(np.concatenate(models), wish).normalised()
            if not Lyapunov(scaled.problem.closed(S / scaled.gain)[0]).stable:
                return False
        return True

    def vertices(self, S: Array, wish: Wish) -> list[int]:
        """Return the middle pose, and those whose closed loops lie furthest from each other."""
        scaled = self.problem(self._models[:, 0], wish).normalised()
        loops = scaled.problem.closed(S / scaled.gain)[0].reshape(len(self.poses), -1)
        count, chosen = _VERTICES, [0]
        while count > 2 and not certificate.fits(scaled.problem.at(np.eye(count, len(loops)))):
            count -= 1
        distances = np.full(len(loops), np.inf)
        while len(chosen) < count:
            distances = np.minimum(distances, np.linalg.norm(loops - loops[chosen[-1]], axis=1))
            chosen.append(int(distances.argmax()))
        return chosen

    def certified(self, S: Array, wish: Wish, chosen: list[int]) -> tuple[Problem, float]:
        """Return the hull of some poses, and a bound on it and on each pose's box of margins."""
        sets = [self.problem(self._models[chosen, 0], wish)]
        ends = sorted({factor for factor, _ in self._corners})
        spans: list[tuple[int, ...]] = [(late, late + 1) for late in range(self.margins.delay)] or [
            (0,)
        ] * (len(ends) > 1)
        for index, span in product(chosen, spans):
            models = self.errors.at(self.poses[index], list(product(ends, span)))
            box = (2,) * (len(models).bit_length() - 1)
            sets.append(replace(self.problem(models, wish), box=box))
        bound = certificate.certify(sets, S, certificate.Budget(_EFFORT))
        if bound is None:
            raise SynthesisError(
                "a gain stabilises the vertices, but no certificate covers the rest"
            )
        return sets[0], release(Problem.joined(sets), S, bound, "direct").bound

    def disk_margin(self, S: Array, wish: Wish) -> float:
        """Return the least ``1 / max |sensitivity - 1/2|`` of the middle pose, at each input."""
        loop, broken = self.errors.at(self.poses[0], [(1.0, 0), (0.0, 0)])
        problem, at = self.problem(loop[None], wish), self.errors.blocks(self._count)
        F, peaks = problem.closed(S)[0][0], np.full(self._count, 1e-3)
        entries = {int(name[1:]): (loop - broken) @ at[name].T for name in at if name[0] == "w"}
        for z in np.exp(
            1j * np.geomspace(0.02 * wish.bandwidth.min() * self.errors.dt, np.pi, 200)
        ):
            push = sum(entry / z**age for age, entry in entries.items())
            answer = problem.padded(S) @ np.linalg.solve(z * np.eye(len(F)) - F, push)
            peaks = np.maximum(peaks, np.abs(answer.diagonal() + 0.5))
        return float(1 / nonzero(peaks).max())
