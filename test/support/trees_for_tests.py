"""A robot with every kind of joint. MuJoCo reads its URDF, and gives the true efforts."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from koopman_h2_ros import Episode, design
from koopman_h2_ros.data.urdf import with_pose

mujoco = pytest.importorskip("mujoco", reason="MuJoCo is not installed")
pytest.importorskip("pinocchio", reason="Pinocchio is not installed")

_TREE = (  # the joint, its type, its parent link, its place, its axis, and its link's mass
    ("turn", "continuous", "base", "0 0 0.1", "0 0 1", 3.0),
    ("lift", "revolute", "turn", "0.1 0 0.2", "0 1 0", 2.0),
    ("slide", "prismatic", "lift", "0.4 0 0", "0.8 0 0.6", 1.0),
    ("finger", "revolute", "slide", "0.2 0 0", "0 0 1", 0.5),
    ("head", "revolute", "turn", "-0.1 0.1 0.3", "1 0 0", 1.0),
)
JOINTS = ["lift", "slide", "turn", "head"]
"""They are out of order, and the finger is not ours."""
FINGER, DT = 0.9, 0.01
ROBOT = {"joints": JOINTS, "command_interface": "effort", "command_topic": "/c", "angles": ["turn"]}
_FOLDER = tempfile.TemporaryDirectory()


def urdf(heavier=1.0):
    parts = ['<robot name="tree"><link name="base"/>']
    for name, kind, parent, place, axis, mass in _TREE:
        reach = 0.3 if kind == "prismatic" else 2.5
        parts.append(
            f'<link name="{name}"><inertial><origin xyz="0.15 0.03 0.05"/><mass '
            f'value="{heavier * mass}"/><inertia ixx="0.02" iyy="0.03" izz="0.025" ixy="0.001" '
            f'ixz="0" iyz="0.002"/></inertial></link><joint name="{name}" type="{kind}"><parent '
            f'link="{parent}"/><child link="{name}"/><origin xyz="{place}" rpy="0 0 0.3"/><axis '
            f'xyz="{axis}"/><limit lower="-{reach}" upper="{reach}" effort="90" velocity="3"/>'
            "</joint>"
        )
    return "".join([*parts, "</robot>"])


def urdf_file(text=None):
    """The owner's URDF: a fifth too light, with a note of where the finger stands."""
    path = Path(tempfile.mkdtemp(dir=_FOLDER.name), "tree.urdf")
    path.write_text(with_pose(text or urdf(0.8), {"finger": FINGER}))
    return str(path)


def efforts(q, v, a):
    """Those of the bodies, of rotors, and of viscous and dry friction."""
    model = mujoco.MjModel.from_xml_string(urdf())
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    data, ours, found = mujoco.MjData(model), [model.joint(name).id for name in JOINTS], []
    data.qpos[model.joint("finger").id] = FINGER
    for data.qpos[ours], data.qvel[ours], data.qacc[ours] in zip(q, v, a, strict=True):
        mujoco.mj_inverse(model, data)
        found.append(data.qfrc_inverse[ours])
    return found + 0.2 * a + 0.5 * v + 0.4 * np.sign(v)


def motion(times, reach, seed):
    rng = np.random.default_rng(seed)
    w, phases = rng.uniform(0.5, 5, (5, 1, 4)), rng.uniform(0, 7, (5, 1, 4))
    sizes, angles = reach * np.array([1, 0.2, 1, 1]) / 3 / w**0.5, w * times[:, None] + phases
    return [(sizes * w**k * np.sin(angles + k * np.pi / 2)).sum(axis=0) for k in range(3)]


@cache
def recording():
    """Near home. Each command acts for the period after its sample."""
    times = DT * np.arange(3000)
    x = np.hstack(motion(times, 0.5, 0)[:2]) + np.random.default_rng(1).normal(0, 2e-5, (3000, 8))
    return [[Episode(x, efforts(*motion(times + DT / 2, 0.5, 0)), dt=DT)]]


@cache
def tree_controller(with_urdf=True, **options):
    return design(
        recording(), urdf=urdf_file() if with_urdf else None, input_limits=[90], **ROBOT, **options
    )
