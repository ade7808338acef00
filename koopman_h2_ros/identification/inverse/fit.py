"""Fits an inverse model by least squares, with a Gaussian prior on every parameter.

The model is linear in each joint's coefficients, and linear in the bodies' parameters. The two
are fitted in turn. The latency and the recovery are searched for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...numerics import Array, Flags, nonzero
from .chain import PARAMETERS, Chain
from .mechanics import Polynomial, RigidBodies
from .model import (
    ACCELERATION,
    FADING,
    FEATURES,
    GRAVITY,
    LOADED,
    ONE,
    SPEED,
    TORQUE,
    WEIGHTED,
    InverseModel,
    features,
)
from .motions import Motions

_RECOVERIES = (0.02, 0.04, 0.08, 0.16)
_ROUNDS = 3
_CORRELATED = 8.0
"""What a model misses is not white noise, so the rows tell this many times less than they seem."""
_UNSIGNED = (GRAVITY, ONE)
"""Every other coefficient is a mass, a friction or a compliance, and cannot be negative."""


class Hypothesis(NamedTuple):
    """One way in which the robot may be built."""

    rigid: bool
    freedom: float
    """How far the mechanics may be from their prior: a share of a mass, or of the commands."""
    adds_gravity: bool = False
    scaled: bool = False
    """Whether an effort has a unit of its own at each joint, as a current has."""
    inertial: float = 1.0
    """A factor on the freedom of a polynomial's terms that have an acceleration."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and for each row the commands and what the model gives for them."""

    model: InverseModel
    commands: Array
    predicted: Array


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))


def _solved(gram: Array, moments: Array, prior: Array, scatter: Array, signed: Any) -> Array:
    """Return the most probable parameters, of which the `signed` ones are not negative."""
    found, free = prior.copy(), scatter > 0
    while free.any():
        unit = scatter[free]
        system = gram[np.ix_(free, free)] * unit * unit[:, None] + np.eye(len(unit))
        found[free] = prior[free]
        found[free] += unit * np.linalg.solve(system, unit * (moments - gram @ found)[free])
        excess = np.where(signed & free, -found / nonzero(scatter), 0)
        if excess.max() <= 0:
            break
        found[excess.argmax()], free[excess.argmax()] = 0.0, False
    return found


def _body_scatter(chain: Chain) -> Array:
    """Return the size of each parameter of a body that is as heavy and as long as the URDF's."""
    masses, offsets = chain.described[:, 0], np.linalg.norm(chain.placements[:, :, 3], axis=1)
    reach = chain.reach
    usual = masses.mean() if masses.mean() > 1e-3 else 10 * reach
    found = []
    for body, mass in enumerate(masses):
        children = offsets[np.array(chain.parents) == body]
        centre = np.linalg.norm(chain.described[body, 1:4]) / max(mass, 1e-3)
        length = max(centre, *children, 0.1 * reach)
        # The end of a branch may carry a tool that the URDF does not know.
        weight = max(mass, usual * (0.2 if children.size and masses.any() else 1.0))
        found.append(weight * length ** np.repeat([0, 1, 2], [1, 3, 6]))
    return np.array(found)


class Fitter:
    """Holds what all the fits to one recording share."""

    def __init__(self, motions: Motions, chain: Chain | None) -> None:
        m = self._motions = motions
        self._chain, self._count = chain, m.q.shape[1]
        speeds = _rms(m.smooth_v)
        self._creep = nonzero(0.01 * speeds)
        self._direction = np.tanh(m.smooth_v / self._creep)
        # A joint that stands still hides a torque as large as its dry friction.
        self._weights = np.maximum(
            m.filtered(np.tanh(m.smooth_v / self._creep / 4) ** 2) ** 4, 0.02
        )
        self._commands = np.array([m.commands(latency) for latency in m.latencies])
        self._spread = nonzero(self._commands[2].std(axis=0))
        self._servo = m.interface != "effort"

    @cached_property
    def _regressors(self) -> tuple[Array, Array]:
        """Y of each sample, and the part of it that gravity makes."""
        m, chain = self._motions, self._chain
        assert chain
        rigid, rest = RigidBodies(chain, chain.described, chain.described), np.zeros(self._count)
        whole = [rigid.regressor(*sample) for sample in zip(m.q, m.smooth_v, m.a, strict=True)]
        return np.array(whole), np.array([rigid.regressor(q, rest, rest) for q in m.q])

    @cached_property
    def _filtered_regressors(self) -> list[Array]:
        return list(map(self._motions.filtered, self._regressors))

    @cached_property
    def _terms(self) -> Array:
        m = self._motions
        return m.filtered(Polynomial(m.region, m.wraps).regressor(m.q, m.smooth_v, m.a))

    def _features(self, rigid: RigidBodies | None, recovery: float) -> Array:
        """Return (rows, joints, FEATURES + FADING)."""
        m = self._motions
        torque = gravity = np.zeros(m.q.shape)
        if rigid:
            torque = self._regressors[0] @ rigid.bodies.ravel()
            gravity = self._regressors[1] @ rigid.weighed.ravel()
        own = np.moveaxis(features(torque, gravity, m.v, m.a, self._direction), 0, -1)
        fading = own[:, :, :FADING]
        fading = m.washed_out(fading, recovery) if self._servo else 0 * fading
        return m.filtered(np.concatenate((own, fading), axis=2))

    def _priors(self, how: Hypothesis, rows: Array, rigid: RigidBodies | None) -> Array:
        """Return each joint's prior coefficients, and their standard deviations."""
        m, spread = self._motions, self._spread
        prior, sizes = np.zeros(rows.shape[1:]), _rms(rows)
        if m.interface == "velocity":
            prior[:, SPEED], spread = 1.0, 0.1 * spread
        if rigid:  # a torque that hardly changes here may be large elsewhere in the workspace
            poses = np.random.default_rng(0).uniform(-np.pi, np.pi, (32, self._count))
            poses = np.clip(poses, rigid.chain.limit(0), rigid.chain.limit(1))
            far = _rms(np.array([rigid.gravity(pose) for pose in poses]))
            for column in (TORQUE, GRAVITY, LOADED, WEIGHTED, FEATURES + TORQUE):
                sizes[:, column] = np.maximum(sizes[:, TORQUE], far)
        scatter = 3 * spread[:, None] / nonzero(sizes) * (sizes > 0)
        scatter[:, ONE] += 3 * np.abs(self._commands[2].mean(axis=0))
        scatter[:, [GRAVITY, LOADED, WEIGHTED]] *= 0.03
        if rigid and not self._servo:
            unit = scatter[:, TORQUE] / 3 if how.scaled else np.ones(self._count)
            prior[:, TORQUE] = unit
            scatter[:, TORQUE], scatter[:, GRAVITY] = 10 * unit * how.scaled, 0.0
            scatter[:, [LOADED, WEIGHTED]] = 0.1 * unit[:, None]
            scatter[:, ONE] = 0.1 * spread
        return np.array([prior, scatter])

    def _joint_fits(
        self, how: Hypothesis, rows: Array, priors: Array, commands: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Fit each joint to each set of `commands`. Return the coefficients and the RMS errors."""
        signed = ~np.isin(range(FEATURES + FADING), _UNSIGNED)
        found, errors = [], []
        for joint in range(self._count):
            X, prior, scatter = rows[:, joint].copy(), *priors[:, joint]
            if how.adds_gravity:
                X[:, TORQUE] -= X[:, GRAVITY]
            if not how.rigid:
                X = np.hstack([X, self._terms])
                wide = how.freedom * self._spread[joint] / nonzero(_rms(self._terms))
                wide[: self._count] *= 3
                wide[self._count : 2 * self._count] *= how.inertial
                wide[-(self._count**2) :] *= how.inertial
                wide[self._count + joint] = 0.0  # its own acceleration is a feature already
                prior, scatter = np.append(prior, 0 * wide), np.append(scatter, wide)
                signed = np.append(signed[: FEATURES + FADING], np.zeros(len(wide), dtype=bool))
            weighted, targets = X.T * weights[:, joint], commands[:, :, joint]
            gram = weighted @ X
            own = np.array([_solved(gram, m, prior, scatter, signed) for m in targets @ weighted.T])
            missed = (targets - own @ X.T) ** 2 @ weights[:, joint] / weights[:, joint].sum()
            found.append(own)
            errors.append(np.sqrt(missed) + 1e-6 * self._spread[joint])
        return np.swapaxes(found, 0, 1), np.transpose(errors)

    def _refitted(
        self, how: Hypothesis, fit: Fit, rows: Array, priors: Array, weights: Array
    ) -> RigidBodies:
        """Return the bodies of one Gauss-Newton step in them and the joints' coefficients."""
        model, rigid, count = fit.model, fit.model.rigid, self._count
        assert rigid
        chain, size, (whole, gravity) = rigid.chain, count * PARAMETERS, self._filtered_regressors
        whole = whole * model.lasting[TORQUE, :, None]
        gravity = gravity * model.lasting[GRAVITY, :, None]
        # The unknowns: the bodies; what the driver weighs beyond them; and the coefficients.
        own = rows.copy()
        own[:, :, TORQUE] -= how.adds_gravity * own[:, :, GRAVITY]
        blocks = (own[:, :, None] * np.eye(count)[:, :, None]).reshape(len(own), count, -1)
        X = np.concatenate((whole + gravity, gravity * how.adds_gravity, blocks), axis=2)
        X = X.reshape(-1, X.shape[2])
        coefficients = np.vstack([model.lasting, model.fading]).T
        coefficients[:, GRAVITY] *= not how.adds_gravity
        now = np.concatenate((rigid.bodies, rigid.weighed - rigid.bodies, coefficients), axis=None)
        targets = (fit.commands - fit.predicted).ravel() + X @ now
        wide = how.freedom * _body_scatter(chain)
        prior = np.concatenate((chain.described, 0 * wide, priors[0]), axis=None)
        scatter = np.concatenate((wide, 0.1 * wide * how.adds_gravity, priors[1]), axis=None)
        signed = np.append(
            np.zeros(2 * size, dtype=bool), np.tile(~np.isin(range(own.shape[2]), _UNSIGNED), count)
        )
        signed[:size:PARAMETERS] = True  # Pinocchio cannot add up bodies of negative mass
        weighted = X.T * weights.ravel()
        found = _solved(weighted @ X, weighted @ targets, prior, scatter, signed)
        bodies, beyond = found[: 2 * size].reshape(2, count, PARAMETERS)
        return RigidBodies(chain, bodies, bodies + beyond)

    def fit(self, how: Hypothesis, used: Flags, like: InverseModel | None = None) -> Fit:
        """Fit to the rows that are `used`. The latency and recovery are searched for, or `like`."""
        m, chain = self._motions, self._chain
        rigid = RigidBodies(chain, chain.described, chain.described) if chain else None
        rigid, error = rigid if how.rigid else None, 0.05 * self._spread
        latencies: Any = np.arange(len(m.latencies))
        recoveries = _RECOVERIES if self._servo else _RECOVERIES[:1]
        if like:
            latencies = np.array([np.abs(m.latencies - like.latency).argmin()])
            recoveries = (like.recovery,)
        for left in reversed(range(_ROUNDS if rigid else 2)):
            weights = used[:, None] * self._weights / (error**2 * m.overlap * _CORRELATED)
            trials = []
            for recovery in recoveries:
                rows = self._features(rigid, recovery)
                priors = self._priors(how, rows, rigid)
                found, errors = self._joint_fits(
                    how, rows, priors, self._commands[latencies], weights
                )
                best = int(np.log(errors).sum(axis=1).argmin())
                trials.append((errors[best], latencies[best], recovery, found[best], rows, priors))
            error, latency, recovery, found, rows, priors = min(
                trials, key=lambda trial: np.log(trial[0]).sum()
            )
            fit = self._assembled(how, rigid, found, rows, latency, recovery)
            if self._servo:  # its latency hardly depends on its bodies
                recoveries, latencies = (recovery,), latencies[np.abs(latencies - latency) < 3]
            if rigid and left:
                weights = used[:, None] * self._weights / (error**2 * m.overlap * _CORRELATED)
                rigid = self._refitted(how, fit, rows, priors, weights)
        return fit

    def _assembled(
        self,
        how: Hypothesis,
        rigid: RigidBodies | None,
        found: Array,
        rows: Array,
        latency: int,
        recovery: float,
    ) -> Fit:
        m, own, terms = self._motions, *np.hsplit(found.copy(), [FEATURES + FADING])
        if how.adds_gravity:
            own[:, GRAVITY] = -own[:, TORQUE]
        predicted = (rows * own).sum(axis=2)
        if not rigid:
            own[:, TORQUE], predicted = 1.0, predicted + self._terms @ terms.T
        model = InverseModel(
            m.interface,
            rigid or Polynomial(m.region, m.wraps, terms),
            own.T[:FEATURES].copy(),
            own.T[FEATURES:].copy(),
            recovery,
            float(m.latencies[latency]),
            self._creep,
        )
        return Fit(model, self._commands[latency], predicted)

    def seems_weightless(self) -> bool:
        """Tell whether the commands are nearer to the URDF's torques without their gravity."""
        assert self._chain
        whole, gravity = (Y @ self._chain.described.ravel() for Y in self._filtered_regressors)
        left = self._commands[2] - whole
        return bool(np.linalg.norm(left + gravity) < np.linalg.norm(left) / 2)

    def heavier(self, fit: Fit, share: float) -> Fit:
        """Add to each rotor the inertia that would show as this share of what the fit misses."""
        accelerations, lasting = self._motions.filtered(self._motions.a), fit.model.lasting.copy()
        added = share * _rms(fit.commands - fit.predicted) / nonzero(_rms(accelerations))
        lasting[ACCELERATION] += added
        predicted = fit.predicted + added * accelerations
        return Fit(replace(fit.model, lasting=lasting), fit.commands, predicted)

    def plain_lead(self, like: InverseModel) -> InverseModel:
        """Fit what an engineer would give a servo: a lead by its speed and acceleration."""
        m, kept = self._motions, [SPEED, ACCELERATION, ONE]
        rows, commands = self._features(None, like.recovery), m.commands(like.latency)
        lasting = np.zeros(like.lasting.shape)
        for joint in range(self._count):
            lasting[kept, joint] = np.linalg.lstsq(rows[:, joint, kept], commands[:, joint], None)[
                0
            ]
        nothing = Polynomial(m.region, m.wraps)
        return replace(like, mechanics=nothing, lasting=lasting, fading=0 * like.fading)
