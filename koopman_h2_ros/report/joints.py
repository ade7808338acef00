"""The sections of a report on `joints`: the inverse model, and the certificate of its gain."""

import numpy as np

from ..identification.inverse.learning import Learnt
from ..identification.inverse.mechanics import RigidBodies
from ..identification.inverse.model import ACCELERATION, DIRECTION, SPEED, TORQUE
from ..identification.observables import Dictionary
from ..law.joints import RESPONSE
from ..numerics import Array, nonzero, spectral_radius
from ..synthesis.joints.design import JointDesign
from ..synthesis.riccati import vertex_costs
from . import plots
from .page import Page

_SHOWN = 600
_PARTS = {
    "effort": ("rotor's inertia", "viscous friction", "dry friction"),
    "velocity": ("lead (s)", "gain", "dead band"),
    "position": ("lead by acceleration (s²)", "lead by speed (s)", "dead band"),
}


def _urdf_errors(learnt: Learnt, rigid: RigidBodies) -> Array:
    """Return how far the torques of the URDF's bodies are from the fitted ones', as a share."""
    m, chain = learnt.motions, rigid.chain
    described = RigidBodies(chain, chain.described, chain.described)
    samples = list(zip(m.q, m.smooth_v, strict=True))[:: 1 + len(m.q) // 500]
    ours, theirs = (
        np.array([each.torques(q, v, v) for q, v in samples]) for each in (rigid, described)
    )
    return np.linalg.norm(ours - theirs, axis=0) / nonzero(np.linalg.norm(ours, axis=0))


def add_model(page: Page, learnt: Learnt, d: Dictionary) -> None:
    """Show the model on held-out data, and what it has learnt of each joint."""
    model, names = learnt.model, d.state_names[: d.p]
    what = (
        "how far the command leads the position" if model.interface == "position" else "the command"
    )
    page.heading("The commands of held-out motion")
    page.text(
        f"The model gives the command that a motion needs. It is {model.describe()}. For this test "
        f"it was fitted again without the last quarter of the data. The plot shows {what} in that "
        "quarter, smoothed as the fit sees it."
    )
    runs = dict(zip(("recorded", "the model's"), learnt.held_out[:, :_SHOWN], strict=True))
    page.figure("held-out commands", plots.signals, learnt.motions.row_period, names, runs)
    page.heading("What was learnt of each joint")
    header = ["joint", "held-out error ÷ spread", *_PARTS[model.interface]]
    columns = [[f"{share:.1%}" for share in learnt.shares]]
    columns += model.lasting[[ACCELERATION, SPEED, DIRECTION]].tolist()
    if model.rigid and model.interface == "effort":
        header += ["effort for 1 N·m", "the URDF was off by"]
        columns += [model.lasting[TORQUE].tolist()]
        columns += [[f"{share:.0%}" for share in _urdf_errors(learnt, model.rigid)]]
    page.table(header, zip(names, *columns, strict=True))
    page.text(
        "These are in the units of the joints and their commands. Where the data cannot tell two "
        "effects apart, such as a rotor from its link, only their sum is to be trusted."
    )


def add_certificate(page: Page, design: JointDesign) -> None:
    """Show the gain, the poses that it is certified in, and what that does not cover."""
    law, problem = design.law, design.problem
    page.heading("The feedback")
    page.text(
        "The feedback acts on the tracking error, its rate and its integral. Under an effort "
        "interface it is multiplied by the model's inertia, so that the loop is nearly the same in "
        f"every pose. It removes an error in about {RESPONSE / law.feedback.bandwidth.min():.2g} "
        f"s. Its disk margins, for one input at a time, are: {law.margins.disk_margins()}."
    )
    page.heading("The certified bound")
    page.text(
        "The model was linearised in poses all over its workspace, and the loop is stable in each. "
        "The poses that differ most are the vertices of a polytope. The H2 norm measures how much "
        "random disturbances stir up the weighted errors and commands. Its square is at most "
        f"{law.bound:.6g}, and the loop is stable, for every fixed blend of these vertices, and "
        f"for each of them with {law.margins.certified()}. A separate check has confirmed the "
        "proof."
    )
    poles = spectral_radius(problem.closed(law.gain)[0])
    poses = (", ".join(f"{q:.2f}" for q in pose) for pose in law.certificate["poses"])
    page.table(
        ("pose", "largest closed pole", "squared H2 norm"),
        zip(poses, poles, vertex_costs(problem, law.gain), strict=True),
    )
    page.text("The bound is about those linear models. It does not cover:")
    page.items(
        (
            "the true robot, whose flex, play and dry friction the models lack;",
            "how fast the pose changes, since each model stands still;",
            "saturation, rate limits, or more latency than the margin;",
            "a load that the robot did not carry in the data.",
        )
    )
