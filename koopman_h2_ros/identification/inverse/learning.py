"""From recorded joints to the model that predicts held-out commands best."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...data.episodes import Data
from ...errors import DataError
from ...numerics import Array, nonzero, symmetric
from ...options import ModelOptions
from .chain import Chain
from .fit import Fit, Fitter, Hypothesis
from .model import InverseModel
from .motions import Motions

_CLEARLY = 0.85
"""A less usual hypothesis must cut the held-out error to this share."""
_CONTRADICTED = 1.5
"""A URDF is dropped if it misses by this many times as much as a model without one."""
_HEAVIER = (0.0, 0.05, 0.15, 0.4)
_POSES, _BLOCKS = 64, 8


@dataclass(frozen=True, eq=False)
class Learnt:
    """A model of all the data, and the evidence for it."""

    model: InverseModel
    halves: tuple[InverseModel, ...]
    """One for each half of the data."""
    plain: InverseModel
    """A plain lead, for comparison."""
    motions: Motions
    held_out: Array
    """(2, rows, joints): the last quarter's commands, and those of a model that did not see it."""
    spread: Array
    contradiction: float
    """How many times worse the URDF's geometry did, if it was dropped for that; else 0."""

    @property
    def shares(self) -> Array:
        """For each joint, the held-out RMS error over the spread of its commands."""
        return np.sqrt(np.mean((self.held_out[0] - self.held_out[1]) ** 2, axis=0)) / self.spread


def is_physical(model: InverseModel, region: Array) -> bool:
    """Tell whether every acceleration, in every pose, takes a command in its own direction."""
    if model.interface != "effort":
        return True
    for pose in model.poses(_POSES, region):
        inertia = model.inertia(pose)
        if inertia.diagonal().min() <= 0:
            return False
        # A joint's unit of effort scales its row, which changes no sign of these eigenvalues.
        shape = inertia / inertia.diagonal()[:, None]
        roots = np.sqrt(inertia.diagonal())
        lowest = np.linalg.eigvals(shape).real if model.rigid else None
        if lowest is None:
            lowest = np.linalg.eigvalsh(symmetric(inertia / roots / roots[:, None]))
        if lowest.min() < 1e-3:
            return False
    return True


class _Choice:
    """Tries hypotheses on the first three quarters of the rows, and scores them on the rest."""

    def __init__(self, fitter: Fitter, motions: Motions) -> None:
        self._fitter, self._motions = fitter, motions
        self.training = np.arange(motions.rows) < 0.75 * motions.rows

    def error(self, fit: Fit) -> float:
        """Return the geometric mean of the joints' held-out errors."""
        missed = (fit.commands - fit.predicted)[~self.training]
        return float(np.exp(np.log(np.mean(missed**2, axis=0) + 1e-300).mean() / 2))

    def best(
        self, hypotheses: list[Hypothesis], like: InverseModel | None = None
    ) -> tuple[Hypothesis, Fit]:
        """Return the first hypothesis that no later one clearly beats."""
        chosen = hypotheses[0], self._fitter.fit(hypotheses[0], self.training, like)
        for how in hypotheses[1:]:
            fit = self._fitter.fit(how, self.training, like)
            if self.error(fit) < _CLEARLY * self.error(chosen[1]):
                chosen = how, fit
        return chosen


def _stiffer_priors(how: Hypothesis) -> Iterator[Hypothesis]:
    for share in (1, 0.3, 0.1, 0.01, 0):
        yield (
            how._replace(freedom=share * how.freedom) if how.rigid else how._replace(inertial=share)
        )


def _physical(
    fitter: Fitter, motions: Motions, how: Hypothesis
) -> tuple[Hypothesis, float, list[InverseModel]]:
    """Fit all the data and each half, so that every inertia is positive. Also return how.

    Slow motion hardly shows the inertias. The rotors then get as much as the data leaves open; and
    if that is not enough, the model keeps closer to its prior.
    """
    blocks = np.arange(motions.rows) * _BLOCKS // motions.rows
    for tried in _stiffer_priors(how):
        whole = fitter.fit(tried, blocks >= 0)
        fits = [whole, *(fitter.fit(tried, blocks % 2 == half, whole.model) for half in (0, 1))]
        for share in _HEAVIER:
            models = [fitter.heavier(fit, share).model for fit in fits]
            if all(is_physical(model, motions.region) for model in models):
                return tried, share, models
    return tried, 0.0, [fit.model for fit in fits]


def learn(data: Data, options: ModelOptions) -> Learnt:
    """Fit the inverse model of `options.joints`."""
    count, first = len(options.joints), data.episodes[0]
    if first.x.shape[1] not in (count, 2 * count) or first.u.shape[1] != count:
        raise DataError(
            f"for {count} joint(s), the data needs their positions, then perhaps their velocities, "
            f"and a command for each; it has {first.x.shape[1]} states and {first.u.shape[1]} "
            "inputs"
        )
    assert options.command_interface
    chain = Chain.from_file(options.urdf, options.joints) if options.urdf else None
    wraps = np.isin(range(count), options.joint_angles())
    motions = Motions(data.episodes, data.dt, options.command_interface, wraps)
    fitter = Fitter(motions, chain)
    choice, contradiction = _Choice(fitter, motions), 0.0
    alone = [Hypothesis(False, freedom) for freedom in (0.0, 0.03, 0.3)]
    if chain:
        kinds = [False, True][: 1 + (options.command_interface == "effort")]
        gravities = kinds[::-1] if fitter.seems_weightless() else kinds
        how, tested = choice.best(
            [Hypothesis(True, 0.3, adds, scaled) for scaled, adds in product(kinds, gravities)]
        )
        other = choice.best(alone, tested.model)
        if (ratio := choice.error(tested) / choice.error(other[1])) > _CONTRADICTED:
            chain, contradiction = None, ratio
    if not chain:
        how, tested = choice.best(alone, fitter.fit(alone[0], choice.training).model)
    how, share, (model, *halves) = _physical(fitter, motions, how)
    tested = fitter.heavier(fitter.fit(how, choice.training, None if chain else model), share)
    return Learnt(
        model,
        tuple(halves),
        fitter.plain_lead(model),
        motions,
        np.array([tested.commands, tested.predicted])[:, ~choice.training],
        nonzero(tested.commands.std(axis=0)),
        contradiction,
    )
