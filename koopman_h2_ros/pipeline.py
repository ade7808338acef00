"""From data to a judged model or design: the stages that the library and the nodes share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import paper
from .assessment.evidence import Evidence, examine
from .assessment.excitation import refusal
from .assessment.joints import judged_joints, polytope_of
from .assessment.verdict import judged, with_evidence
from .controller import Controller
from .data.episodes import Data
from .errors import DataError, SynthesisError
from .identification import default
from .identification.candidates import Candidates
from .identification.checks import Unexcited
from .identification.inverse.learning import Learnt, learn
from .identification.inverse.polytope import JointPolytope
from .identification.model import Model
from .identification.prediction import best_predictor
from .numerics import Array, single_threaded
from .options import DesignOptions, GainOptions, ModelOptions
from .options.design import PolytopeOptions
from .rehearsal import rehearsed
from .synthesis.design import Design
from .synthesis.joints.design import JointDesign, JointDesigner
from .synthesis.robust import wanted_margins
from .synthesis.selection import select_design


class Recipe(NamedTuple):
    """The stages of one `preset`."""

    model: Callable[[Data, ModelOptions], Model]
    data: Callable[[Data, PolytopeOptions], Data]
    candidates: Callable[[Data, ModelOptions], Candidates]
    check: Callable[[GainOptions], object]
    """Refuses the options that the design cannot meet."""
    design: Callable[[Candidates, GainOptions], Design]


RECIPES = {
    "default": Recipe(
        best_predictor, default.relevant, default.candidates, wanted_margins, select_design
    ),
    "paper": Recipe(paper.model, lambda data, _: data, paper.candidates, paper.check, paper.design),
}


@contextmanager
def _fitting(data: Data) -> Iterator[None]:
    """Give the refusal of an input that excites nothing its true cause."""
    with single_threaded():
        try:
            yield
        except Unexcited as error:
            raise DataError(refusal(data, error)) from None


def model_stage(data: Data, options: ModelOptions) -> Model:
    """Fit the model that predicts best."""
    with _fitting(data):
        return RECIPES[options.preset].model(data, options)


def identification_stage(
    data: Data, options: PolytopeOptions, tuning: bool = False
) -> tuple[Candidates, Evidence]:
    """Make the candidate polytopes of a design, and examine their data."""
    recipe = RECIPES[options.preset]
    data = recipe.data(data, options)
    if options.joints and options.operating_point is None:  # a robot's zero may be far away
        middle = data.extent("x").mean(axis=0)
        middle[len(options.joints) :] = 0.0
        options = replace(options, operating_point=middle.tolist())
    with _fitting(data):
        found = recipe.candidates(data, options)
        evidence = examine(data, (found.validation or found.polytopes[0]).dictionary, found, tuning)
    return with_evidence(found, evidence), evidence


def gain_stage(candidates: Candidates, options: GainOptions) -> Design:
    """Choose and certify a gain, and give it its verdict."""
    with single_threaded():
        try:
            found = RECIPES[candidates.preset].design(candidates, options)
            return judged(found, candidates, options)
        except SynthesisError as error:  # what is wrong with the data is the likelier cause
            said = " ".join(candidates.warnings)
            raise SynthesisError(f"{error}. {said}" if said else str(error)) from None


def synthesis_stage(
    candidates: Candidates, options: GainOptions, rates: Array | None = None
) -> Design:
    """Design a gain, and give it the tables for its moves, which keep to the inputs' `rates`."""
    found = gain_stage(candidates, options)
    if not (setup := found.law.planning):
        return found
    return replace(found, law=rehearsed(replace(found.law, planning=replace(setup, rates=rates))))


def joint_identification_stage(data: Data, options: ModelOptions) -> tuple[JointPolytope, Learnt]:
    """Fit the inverse model of `joints`, and examine it on held-out data."""
    with single_threaded():
        learnt = learn(data, options)
        return polytope_of(data, learnt, options), learnt


def joint_synthesis_stage(
    polytope: JointPolytope, options: GainOptions, trial: Any = None, ladder: bool = False
) -> JointDesign:
    """Certify a gain, and judge it.

    `trial` is what the robot has chosen: the stiffest `bandwidth`, and whether the `plain` lead.
    """
    tried = trial and np.array(trial["bandwidth"])
    with single_threaded():
        try:
            designer = JointDesigner(polytope, options)
            found = designer.ladder() if ladder else designer.design(tried)
        except SynthesisError as error:
            raise SynthesisError(" ".join([f"{error}.", *polytope.warnings])) from None
    if trial and trial["plain"]:  # a servo's loop does not depend on what is fed forward
        law = replace(found.law, model=polytope.plain)
        found = replace(found, law=law, polytope=replace(polytope, model=polytope.plain))
    found = judged_joints(found, options)
    return replace(found, law=found.law.noting(trial=trial)) if trial else found


def joint_model_stage(data: Data, options: ModelOptions, learnt: Learnt) -> Model:
    """Put the inverse model of `joints` beside a forward one, which only has to predict."""
    options = replace(options, angles=tuple(map(str, options.joint_angles())))
    if options.urdf:
        options = replace(options, urdf=None, degree=1, delays=2)
    return replace(model_stage(data, options), inverse=learnt.model)


def identify(datasets: Any, dt: float | None = None, **options: Any) -> Model:
    """Fit the model that predicts held-out data best.

    Parameters
    ----------
    datasets : list of lists of Episode
    dt : float, optional
        The period in seconds; episodes from `read_log` know their own.
    **options
        The options of identification, such as `degree` and `delays`; see docs/options.md.

    Examples
    --------
    >>> import numpy as np
    >>> from koopman_h2_ros import Episode
    >>> u = np.random.default_rng(0).uniform(-1, 1, 200)
    >>> x = np.append(0, np.convolve(u, 0.5 ** np.arange(200))[:200])  # x+ = x / 2 + u
    >>> identify([[Episode(x, u)]], dt=0.1).A.round(6).tolist()
    [[0.5]]
    """
    parsed = ModelOptions.parse({"dt": dt, **options})
    data = Data.gather(datasets, parsed.dt)
    if parsed.inverse:
        return joint_model_stage(data, parsed, joint_identification_stage(data, parsed)[1])
    return model_stage(data, parsed)


def explain(data: Data, options: DesignOptions) -> Design | JointDesign:
    """Run both stages of a design."""
    if options.inverse:
        return joint_synthesis_stage(joint_identification_stage(data, options)[0], options)
    return synthesis_stage(identification_stage(data, options)[0], options)


def design(datasets: Any, dt: float | None = None, **options: Any) -> Controller:
    """Design a controller with a certified H2 bound from data.

    Parameters
    ----------
    datasets : list of lists of Episode
        One model is fitted to each inner list; a single one is split.
    dt : float, optional
        The period in seconds; episodes from `read_log` know their own.
    **options
        `state_weights`, `input_weights`, `preset` and the rest of docs/options.md.

    Raises
    ------
    ValueError
        As DataError, OptionError or SynthesisError, with the cause and the remedy.

    Examples
    --------
    >>> from koopman_h2_ros.plants import Duffing
    >>> datasets = [Duffing().dataset(0, index) for index in range(4)]
    >>> controller = design(datasets, dt=0.1, state_weights=[10, 1], input_weights=[1])
    >>> bool(controller.step([0.5, 0.0])[0] < 0)
    True
    """
    parsed = DesignOptions.parse({"dt": dt, **options})
    return Controller(explain(Data.gather(datasets, parsed.dt), parsed).law)
