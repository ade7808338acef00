"""A certified gain, made into a law and kept with the evidence for it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..errors import OptionError
from ..identification.candidates import Candidates, Polytope
from ..law.law import Law
from ..law.margins import Margins
from ..numerics import Array
from ..options import GainOptions
from . import certificate
from .disk import disk_margins
from .objective import Objective
from .problem import Problem
from .riccati import lqr
from .solve import Synthesis, release, solve


class Certified(NamedTuple):
    """A gain, the data's models that it is certified on, and the margins around each."""

    problem: Problem
    result: Synthesis
    margins: Margins
    everywhere: bool = True
    """Whether the margins also hold, at their corners, on the model of each region of the data."""


@dataclass(eq=False)
class Contender:
    """How one dictionary fared."""

    polytope: Polytope
    score: Array = field(default_factory=lambda: np.ones(2))
    """Held-out closed-loop cost on each half of the data, relative to the best."""
    diverged: float = 0.0
    fate: str = ""


class Soundness(NamedTuple):
    """How a gain fares on the validation models, which no certificate covers."""

    lost: float = 0.0
    """The share of the recorded states from which the loop diverges, unless that is slight."""
    growing: bool = False
    """Whether it is unstable near the operating point, on both models."""

    @property
    def sound(self) -> bool:
        """Whether the loop holds."""
        return not (self.lost or self.growing)


@dataclass(frozen=True, eq=False)
class Design:
    """A law, with the evidence for it."""

    law: Law
    candidates: Candidates
    polytope: Polytope
    objective: Objective
    problem: Problem
    everywhere: bool
    contenders: list[Contender]
    chatter: float = 0.0
    """The share of an input's range by which the sensors' noise will move it."""
    soundness: Soundness = field(default_factory=Soundness)


def refuse_margins(options: GainOptions) -> None:
    """Refuse a margin for a design that certifies none."""
    if (options.gain_margin or 1) > 1 or options.delay_margin:
        raise OptionError(
            "gain_margin and delay_margin need the default preset and method robust; the paper's "
            "recipe and the baselines certify no margins, so the largest possible are 1 and 0"
        )


def baseline(problem: Problem, method: str, solver: str) -> Synthesis:
    """Return the worst-case H2 optimum of a problem, or its LQR."""
    if method != "lqr":
        return solve(problem, solver)
    S = lqr(problem)
    return release(problem, S, certificate.certify([problem], S), "riccati")


def _reason(candidates: Candidates, polytope: Polytope, tried: int, options: GainOptions) -> str:
    d = polytope.dictionary
    reason = f"The options and the data leave one dictionary: {d.describe()}."
    if tried > 1:
        reason = (
            f"Closed-loop simulations of {tried} dictionaries on held-out data chose: "
            f"{d.describe()}. A larger one is taken only where it controls clearly better."
        )
    if options.method != "robust":
        reason += (
            f" The gain is the {'LQR' if options.method == 'lqr' else 'H2 optimum'} of one model."
        )
    elif options.solver == "lmi" or not candidates.validation:
        reason += " The gain is the worst-case optimum."
    else:
        reason += (
            " The gain is the one of least mean cost on the models, also with stronger, weaker and "
            "later actuators."
        )
    if d.u0.any():
        reason += f" The operating input is {', '.join(f'{u:.5g}' for u in d.u0)}."
    if candidates.outliers:
        reason += (
            f" {candidates.outliers} samples around wild steps, such as spikes, were left out."
        )
    return reason


def design_of(
    candidates: Candidates,
    polytope: Polytope,
    objective: Objective,
    certified: Certified,
    options: GainOptions,
    contenders: list[Contender] | None = None,
    centre: Array | None = None,
) -> Design:
    """Make the law. Its disk margins are those on the `centre`, or else on the nominal model."""
    (problem, result, margins, everywhere), d = certified, polytope.dictionary
    contenders = contenders or [Contender(polytope, fate="chosen")]
    nominal = objective.problem(polytope, (polytope.nominal if centre is None else centre)[None])
    evidence = {
        "preset": candidates.preset,
        "method": options.method,
        "solver": result.solver,
        "samples": candidates.samples,
        "reason": _reason(candidates, polytope, len(contenders), options),
        "command_interface": options.command_interface,
        **{name: getattr(problem, name) for name in ("A", "B", "Bw", "Cz", "Dzu")},
    }
    law = Law(
        dictionary=d,
        dt=candidates.dt,
        gain=result.gain,
        integral=objective.integral,
        limits=objective.limits,
        bound=result.bound,
        predictor=polytope.nominal[: d.n, : d.size + d.p],
        error=polytope.error,
        region=candidates.region,
        certificate=evidence,
        margins=replace(margins, disk=float(disk_margins(nominal, d, result.gain).min())),
    )
    return Design(law, candidates, polytope, objective, problem, everywhere, contenders)
