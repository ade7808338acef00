"""A robot's geometry, as far as its own joints go: read from a URDF, and stored with a model."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...data.urdf import read_joints, read_pose, skeleton
from ...documents import read_array, read_text
from ...errors import DataError, FormatError, OptionError, suggest
from ...numerics import Array

PARAMETERS = 10
"""Of a body, in its joint's frame: the mass m, the first moment m c, and the inertia about the
origin as xx, xy, yy, xz, yz, zz. A robot's torques are linear in them."""
GRAVITY_ON_EARTH = 9.81
_UNLIMITED = 1e9
_LINK = "link:"
"""Pinocchio cannot tell a link from a joint of the same name."""


def pinocchio() -> Any:
    """Import Pinocchio, which only a model with a URDF needs."""
    try:
        import pinocchio as library

        library.Model  # noqa: B018  (PyPI has an unrelated package of this name)
    except (ImportError, AttributeError):
        raise OptionError(
            "a model with a URDF needs Pinocchio: pip install pin; or beside ROS 2, "
            "sudo apt install ros-$ROS_DISTRO-pinocchio"
        ) from None
    return library


@dataclass(frozen=True, eq=False)
class Chain:
    """A tree of bodies, one for each joint. A body comes after its parent."""

    order: tuple[int, ...]
    """For each body, its joint's place in `joints`."""
    parents: tuple[int, ...]
    """For each body; -1 is the base."""
    slides: tuple[bool, ...]
    placements: Array
    """(bodies, 3, 4): the rotation and the position of each joint in its parent's frame."""
    axes: Array
    links: tuple[str, ...]
    tool: Array
    """The far end of the last link, in that link's frame."""
    described: Array
    """(bodies, PARAMETERS), as the URDF has them."""
    limits: Array
    """(4, joints): the URDF's lowest and highest position, top speed and top effort."""

    @property
    def last(self) -> int:
        """The body that ends the longest branch. Of fingers that share a hand, it is the hand."""
        return _last_body(self.parents)

    @property
    def reach(self) -> float:
        """About the arm's length, in metres."""
        offsets = np.linalg.norm(self.placements[1:, :, 3], axis=1)
        return max(float(offsets.sum() + np.linalg.norm(self.tool)), 0.3)

    def limit(self, row: int) -> Array:
        """Return a row of `limits`, infinite where the URDF has none."""
        values = self.limits[row]
        return np.where(np.abs(values) < _UNLIMITED, values, np.copysign(np.inf, values))

    def built(self, bodies: Array) -> Any:
        """Return the Pinocchio model with these parameters. Its joints are in the bodies' order."""
        pin = pinocchio()
        model = pin.Model()
        for body, parent in enumerate(self.parents):
            slides, axis = self.slides[body], self.axes[body].tolist()
            kind = pin.JointModelPrismaticUnaligned if slides else pin.JointModelRevoluteUnaligned
            rotation, position = self.placements[body, :, :3], self.placements[body, :, 3]
            place = pin.SE3(rotation.copy(), position.copy())
            index = model.addJoint(parent + 1, kind(*axis), place, f"joint{body}")
            model.inertias[index] = inertia_of(bodies[body])
        return model

    @classmethod
    def from_file(cls, path: str, joints: tuple[str, ...]) -> "Chain":
        """Read the option `urdf`."""
        try:
            return cls.from_urdf(read_text(path), joints)
        except (DataError, FormatError) as error:
            raise OptionError(f"urdf = {path}: {error}") from None

    @classmethod
    def from_urdf(cls, text: str, joints: tuple[str, ...]) -> "Chain":
        """Take the geometry of some joints. The others are fixed where the file says they stood."""
        known, pin = read_joints(text), pinocchio()
        for name in joints:
            if name not in known:
                raise DataError(f"the URDF has no joint {name!r}. {suggest(name, known)}")
            if known[name].kind not in ("revolute", "continuous", "prismatic"):
                raise DataError(f"in the URDF, {name!r} neither turns nor slides")
        try:
            whole = pin.buildModelFromXML(skeleton(text, _LINK))
        except (ValueError, RuntimeError):
            raise DataError(
                "the URDF does not describe one tree of links; check it with check_urdf"
            ) from None
        others = [i for i in range(1, whole.njoints) if whole.names[i] not in joints]
        pose, stood = np.zeros(whole.nv), read_pose(text)
        for index in others:
            joint = known[name := whole.names[index]]
            pose[whole.joints[index].idx_v] = stood.get(name, np.clip(0, joint.lower, joint.upper))
        model = pin.buildReducedModel(whole, others, pin.integrate(whole, pin.neutral(whole), pose))
        bodies, data = range(1, model.njoints), model.createData()
        pin.computeJointJacobians(model, data, pin.neutral(model))
        motions = np.array(
            [
                pin.getJointJacobian(model, data, i, pin.LOCAL).reshape(6, -1)[:, i - 1]
                for i in bodies
            ]
        )
        parents = tuple(model.parents[i] - 1 for i in bodies)
        frames = [f for f in model.frames if f.type == pin.FrameType.BODY]
        carried = [[f for f in frames if _joint_of(f) == i] for i in bodies]
        ends = [frame.placement.translation for frame in carried[_last_body(parents)]]
        limits = [[j.lower, j.upper, j.velocity, j.effort] for j in map(known.__getitem__, joints)]
        found = cls(
            order=tuple(joints.index(model.names[i]) for i in bodies),
            parents=parents,
            slides=tuple(known[model.names[i]].kind == "prismatic" for i in bodies),
            placements=np.array([model.jointPlacements[i].homogeneous[:3] for i in bodies]),
            axes=motions[:, :3] + motions[:, 3:],
            links=tuple(own[0].name.removeprefix(_LINK) for own in carried),
            tool=np.array(max(ends, key=np.linalg.norm)),
            described=np.array([model.inertias[i].toDynamicParameters() for i in bodies]),
            limits=np.clip(np.transpose(limits), -_UNLIMITED, _UNLIMITED),
        )
        if not all(np.isfinite(a).all() for a in (found.placements, found.axes, found.described)):
            raise DataError("the URDF has an origin, an axis or a mass that is not finite")
        if not np.allclose(np.linalg.norm(found.axes, axis=1), 1):
            raise DataError("the URDF has a joint whose axis is zero")
        return found

    def to_document(self) -> dict[str, Any]:
        """Return plain data."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @classmethod
    def from_document(cls, stored: dict[str, Any], count: int) -> "Chain":
        """Read a stored chain of `count` joints."""
        order, parents = (tuple(map(int, stored[key])) for key in ("order", "parents"))
        lengths = {len(stored[key]) for key in ("parents", "slides", "links")}
        if sorted(order) != list(range(count)) or lengths != {count}:
            raise ValueError("its chain does not have one body for each joint")
        path = [-1]  # Pinocchio needs each branch to be whole before the next begins
        for body, parent in enumerate(parents):
            path = [*path[: path.index(parent) + 1], body]
        return cls(
            order,
            parents,
            tuple(map(bool, stored["slides"])),
            read_array(stored["placements"], count, 3, 4),
            read_array(stored["axes"], count, 3),
            tuple(map(str, stored["links"])),
            read_array(stored["tool"], 3),
            read_array(stored["described"], count, PARAMETERS),
            read_array(stored["limits"], 4, count),
        )


def inertia_of(body: Array) -> Any:
    """Return a body as Pinocchio holds it: by its centre, which needs some mass."""
    if abs(body[0]) < 1e-6:
        body = np.append(1e-6, body[1:])
    return pinocchio().Inertia.FromDynamicParameters(body)


def _joint_of(frame: Any) -> int:
    return int(frame.parentJoint if hasattr(frame, "parentJoint") else frame.parent)


def _last_body(parents: tuple[int, ...]) -> int:
    depths: list[int] = []
    for parent in parents:
        depths.append(1 + depths[parent] if parent >= 0 else 0)
    last = int(np.argmax(depths))
    hand = parents[last]
    return hand if hand >= 0 and parents.count(hand) > 1 else last
