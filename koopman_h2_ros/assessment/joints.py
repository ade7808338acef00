"""Whether the data supports a model of `joints`, and a design on it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..data.episodes import Data, count_pairs
from ..identification.inverse.learning import Learnt, is_physical
from ..identification.inverse.model import TORQUE
from ..identification.inverse.polytope import JointPolytope
from ..identification.observables import Dictionary
from ..law.joints import RESPONSE
from ..numerics import Array, nonzero
from ..options import GainOptions, ModelOptions, per_signal
from ..synthesis.joints.design import RESTLESS, JointDesign
from .evidence import Finding
from .loop import THIN
from .verdict import Verdict, weigh

_FAIR, _POOR = (0.25, 0.5), (0.5, 0.8)
"""Held-out errors over the commands' spread, as the joints' mean and at the worst joint. Beyond the
first a model needs care, and beyond the second it is not trusted."""
_MOVED = 30
"""A joint has moved if its range is this many times its sensor's noise."""
_OTHER_UNIT = 0.35
"""No error of a URDF's masses changes what a torque takes by this share."""
_SHORT = 15.0
"""Seconds."""


def _shares(learnt: Learnt) -> Array:
    """Return the held-out shares. A lead within the sensor's noise is as good as none."""
    floor = 20 * learnt.motions.noise[: learnt.model.count] * (learnt.model.interface == "position")
    return np.asarray(learnt.shares * learnt.spread / np.maximum(learnt.spread, floor))


def _findings(learnt: Learnt, joints: tuple[str, ...], seconds: float) -> Iterator[Finding]:
    motions, model, shares = learnt.motions, learnt.model, _shares(learnt)
    for joint in np.flatnonzero(
        np.ptp(motions.region, axis=0) <= _MOVED * motions.noise[: len(joints)]
    ):
        yield Finding(
            f"The joint {joints[joint]} hardly moves in the data, so nothing is known of it. "
            "Record it in motion, or leave it out of `joints`.",
            True,
        )
    measured = np.array([shares.mean(), shares.max()])
    if (measured > _FAIR).any():
        yield Finding(
            f"On held-out data, the model misses the commands by {shares.mean():.0%} of their "
            f"spread on average, and by {shares.max():.0%} at {joints[shares.argmax()]}. Check "
            "the order of `joints` and command_interface, and that nothing pushed the "
            f"robot{'' if model.rigid else '; and give `urdf`'}.",
            bool((measured > _POOR).any()),
        )
    if not is_physical(model, motions.region):
        yield Finding(
            "The data shows no positive inertia for every joint. Check that a positive effort "
            "moves each joint forwards. Record faster moves.",
            True,
        )
    if learnt.contradiction:
        yield Finding(
            f"The data contradicts the URDF: on held-out data its geometry misses by "
            f"{learnt.contradiction:.1f} times as much as a model without it, so it is not used. "
            "Check its axes, its origins and how the base is mounted. "
            f"{_where(model.count, motions.region, joints)}"
        )
    if seconds < _SHORT:
        yield Finding(f"{seconds:.3g} s of motion are little for a model of joints. Record more.")


def _where(count: int, region: Array, joints: tuple[str, ...]) -> str:
    ranges = (f"{joints[j]} from {region[0, j]:.3g} to {region[1, j]:.3g}" for j in range(count))
    return f"The model is good only where the data was: {', '.join(ranges)}."


def _trusts_speeds(learnt: Learnt) -> bool:
    """Tell whether the measured speeds are prompt, true, and calmer than differences."""
    m, count = learnt.motions, learnt.model.count
    if learnt.model.interface != "effort" or not m.measured_v.size:
        return False
    v, a, measured = map(m.filtered, (m.v, m.a, m.measured_v))
    for joint in range(count):
        factor, lead = np.linalg.lstsq(np.c_[v[:, joint], a[:, joint]], measured[:, joint], None)[0]
        if abs(factor - 1) > 0.1 or abs(lead) > m.dt / 2:
            return False
    return bool((m.noise[count:] <= np.sqrt(2) * m.noise[:count] / m.dt).all())


def polytope_of(data: Data, learnt: Learnt, options: ModelOptions) -> JointPolytope:
    """Gather what a design needs of the data, with all that speaks against it."""
    first, count, motions = data.episodes[0], learnt.model.count, learnt.motions
    region, rest = data.extent("x"), np.zeros(count)
    region[:, :count] = motions.region
    x0 = np.append(motions.region.mean(axis=0), rest)[: region.shape[1]]
    if options.operating_point is not None:
        x0 = np.array(per_signal("operating_point", options.operating_point, len(x0)))
    u0 = learnt.model.command(x0[:count], rest, rest)
    samples = count_pairs(data.spans)
    findings = list(_findings(learnt, options.joints, samples * data.dt))
    return JointPolytope(
        data.dt,
        Dictionary(first.state_names, first.input_names, x0, u0, angles=options.joint_angles()),
        learnt.model,
        learnt.halves,
        learnt.plain,
        region,
        np.percentile(np.abs(motions.smooth_v), 99.5, axis=0),
        motions.noise,
        _trusts_speeds(learnt),
        learnt.shares * nonzero(learnt.spread),
        _shares(learnt),
        samples,
        tuple(finding.text for finding in findings),
        tuple(finding.text for finding in findings if finding.grave),
    )


def _of_the_data(polytope: JointPolytope) -> tuple[list[Finding], list[str]]:
    shares = polytope.shares
    where = _where(polytope.model.count, polytope.region, polytope.dictionary.state_names)
    reach = "It is the same in every pose, since a model of the pose did no better."
    if polytope.model.rigid:
        reach = "It has the URDF's geometry, so it also holds beyond the poses that were recorded."
    elif polytope.model.is_local:
        reach = f"{where} With `urdf`, it would hold in the whole workspace."
    praise = [
        "On held-out data, which it was not fitted to, the model gives the commands to within "
        f"{shares.mean():.1%} of their spread on average, and {shares.max():.1%} at the worst "
        "joint.",
        reach,
    ]
    units = polytope.model.lasting[TORQUE]
    has_torques = polytope.model.rigid and polytope.model.interface == "effort"
    if has_torques and np.abs(units - 1).max() > _OTHER_UNIT:
        praise.append(
            "The efforts are not in the URDF's unit, as a current is not: for 1 N·m, the joints "
            f"need {', '.join(f'{unit:.3g}' for unit in units)}. The model allows for that. Check "
            "that input_limits are in the driver's unit."
        )
    return [Finding(text, text in polytope.grave) for text in polytope.warnings], praise


def joint_model_verdict(polytope: JointPolytope) -> Verdict:
    """Judge the inverse model."""
    return weigh("model", *_of_the_data(polytope))


def _cautions(design: JointDesign, options: GainOptions) -> Iterator[str]:
    law = design.law
    bandwidth = law.feedback.bandwidth
    asks = options.response_time or options.state_weights or options.input_weights
    if asks and (design.asked > 1.5 * bandwidth).any():
        yield (
            f"The loop responds in {RESPONSE / bandwidth.min():.3g} s, and the options ask for "
            f"{RESPONSE / design.asked.min():.3g} s. A stiffer gain has no margin, or the robot "
            "was not calm under it."
        )
    if law.margins.disk is not None and law.margins.disk < THIN:
        yield (
            f"The loop's disk margins are thin: {law.margins.disk_margins()}. Raise gain_margin "
            "and delay_margin, or set a longer response_time."
        )
    if design.chatter > 2 * RESTLESS:
        yield (
            f"The sensors' noise will make the command chatter by about {design.chatter:.0%} of "
            "its range. Set a longer response_time."
        )
    if len(design.problem.A) == 1:
        yield "The gain is certified in one pose only. Set method to robust, which covers many."


def judged_joints(design: JointDesign, options: GainOptions) -> JointDesign:
    """Return a design with its warnings and its verdict in the certificate."""
    law, (findings, praise) = design.law, _of_the_data(design.polytope)
    findings += map(Finding, _cautions(design, options))
    praise.append(
        f"The gain is certified (proven stable) on the model in {len(design.problem.A)} poses that "
        f"differ most, for {law.margins.certified()}. That is no proof about the robot itself, "
        "whose flex and play the model lacks; only a tuning tries the gain there."
    )
    verdict = weigh("controller", findings, praise)._asdict()
    return replace(
        design, law=law.noting(warnings=[each.text for each in findings], verdict=verdict)
    )
