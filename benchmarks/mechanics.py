"""Arms in MuJoCo with the faults of real ones, and the URDF that their owner would have.

The SO-101's servo and play are those of its public MuJoCo files. The other figures are typical,
and not measured.
"""

import copy
import warnings
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import mujoco
import numpy as np
from robots import ARMS, model_text
from scipy.spatial.transform import Rotation

from koopman_h2_ros.numerics import TURN, Array

COUNT = TURN / 4096
_INTERFACES = {"torque": "effort", "compensated": "effort", "speed": "velocity"}


def _words(values: Any) -> str:
    return " ".join(f"{value:.9g}" for value in np.ravel(values))


def _angles(quaternion: Array) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")
        return _words(Rotation.from_quat(np.roll(quaternion, -1)).as_euler("xyz"))


@dataclass
class Arm:
    """Until its first command arrives, an arm under torque is held by its brakes."""

    name: str = "ur5e"
    drive: str = "torque"
    """Or compensated: the driver adds gravity. Or a servo: soft, stiff, hobby, or speed."""
    dt: float = 0.01
    rotors: float = 5.0
    """The first rotor's inertia at its joint; the k-th has a k-th of it."""
    friction: float = 0
    """A share of the torque limit. It truly sticks, and grows with the load and the speed."""
    resonance: float = 0
    """In Hz, of the first three joints at home with their motors locked; it is 3% damped."""
    play: float = 0
    """Backlash in degrees."""
    bits: int = 0
    """Of the encoder. The speed is then a difference, filtered at 20 Hz."""
    lag: float = 0
    """The torque loop's time constant."""
    latency: tuple[int, int] = (1, 1)
    """In periods, drawn anew for each command."""
    top_speed: float = np.pi
    payload: float = 3.0

    def __post_init__(self) -> None:
        self.home, self.torque = (np.array(each, float) for each in ARMS[self.name])
        self.n, self._is_hobby = len(self.home), self.drive == "hobby"
        self.interface = _INTERFACES.get(self.drive, "position")
        self.rigid = self._built(rigid=True)
        self._still = mujoco.MjData(self.rigid)
        self.inertia, self.limits = self.inertias(self.home), self.rigid.jnt_range.copy()
        m = self.m = self._built(rigid=False)
        self.d, self._tool = mujoco.MjData(m), m.body("tool").id
        self._motors = np.array([i for i in range(m.nv) if "+" not in m.joint(i).name])
        self._to_link = np.eye(self.n)[np.cumsum(np.isin(range(m.nv), self._motors)) - 1].T
        self.believed = self._misweighed()
        self.reset()

    def _couplings(self, index: int, rotor: float) -> list[dict[str, Any]]:
        """Return the joints between a motor and its link: a spring, and play."""
        found: list[dict[str, Any]] = []
        if self.resonance and index < 3:
            link, w = self.inertia[index] - rotor, TURN * self.resonance
            found.append({"stiffness": link * w * w, "damping": 0.06 * link * w, "armature": 0})
        if half := np.radians(self.play) / 2:
            stops = {"solreflimit": "0.003 1", "solimplimit": "0.99 0.999 0.001"}
            found.append({"range": f"{-half} {half}", "armature": 0.01, "damping": 0.01} | stops)
        return found

    def _built(self, rigid: bool) -> Any:
        root = ElementTree.fromstring(model_text(self.name))
        for i, body in enumerate([b for b in root.iter("body") if b.find("joint") is not None]):
            joint, rotor = body.find("joint"), {"armature": self.rotors / (i + 1)}
            if self._is_hobby:
                rotor = {"armature": 0.028, "damping": 0.6, "frictionloss": 0.052}
            joint.attrib |= {key: str(value) for key, value in rotor.items()}
            for k, more in enumerate([] if rigid else self._couplings(i, rotor["armature"])):
                more |= {"axis": joint.get("axis", "0 0 1"), "frictionloss": 0}
                more |= {"name": f"{joint.get('name')}+{k}"}
                element = ElementTree.Element("joint", {key: str(v) for key, v in more.items()})
                body.insert(list(body).index(joint) + 1 + k, element)
        end = {"three-joint": "0.35 0 0", "so100": "0 0 0"}.get(self.name, "0.02 0 0.1")
        tool = ElementTree.SubElement(list(root.iter("body"))[-1], "body", name="tool", pos=end)
        ElementTree.SubElement(
            tool, "inertial", pos="0 0 0", mass="1e-6", diaginertia="1e-9 1e-9 1e-9"
        )
        m = mujoco.MjModel.from_xml_string(ElementTree.tostring(root, "unicode"))
        is_smooth = self.drive in ("torque", "compensated", "soft") and not (
            self.resonance or self.play
        )
        m.opt.timestep = 0.0025 if self.dt > 0.005 and is_smooth else 0.001
        if self.friction or self._is_hobby:  # without creep
            m.dof_solimp[:, :2], m.dof_solref[:, 0] = 0.9999, 2 * m.opt.timestep
        return m

    def _misweighed(self) -> Any:
        """Return the owner's model: each mass and rotor is 10 to 20% off, and has no friction."""
        m, rng = copy.copy(self.rigid), np.random.default_rng(3)
        bodies, rotors = (
            1 + rng.choice([-1, 1], k) * rng.uniform(0.1, 0.2, k) for k in (m.nbody, m.nv)
        )
        m.body_mass[:] *= bodies
        m.body_inertia[:] *= bodies[:, None]
        m.dof_armature[:] *= rotors
        m.dof_damping[:] = 0
        m.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
        mujoco.mj_setConst(m, mujoco.MjData(m))
        return m

    def urdf(self) -> str:
        """Its geometry is right, and its masses are the owner's. A URDF has no rotors."""
        m, parts = self.believed, ['<robot name="arm"><link name="link0"/>']
        for b in range(1, m.nbody):
            (x, y, z), j = m.body_inertia[b], m.body_jntadr[b]
            kind = f'name="fixed{b}" type="fixed">'
            if j >= 0:
                kind = (
                    f'name="j{j + 1}" type="revolute"><axis xyz="{_words(m.jnt_axis[j])}"/>'
                    f'<limit lower="{self.limits[j, 0]}" upper="{self.limits[j, 1]}" '
                    f'effort="{self.torque[j]}" velocity="{self.top_speed}"/>'
                )
            parts += [
                f'<link name="link{b}"><inertial><mass value="{m.body_mass[b]}"/>',
                f'<origin xyz="{_words(m.body_ipos[b])}" rpy="{_angles(m.body_iquat[b])}"/>',
                f'<inertia ixx="{x}" iyy="{y}" izz="{z}" ixy="0" ixz="0" iyz="0"/>',
                "</inertial></link>",
                f'<joint {kind}<parent link="link{m.body_parentid[b]}"/><child link="link{b}"/>',
                f'<origin xyz="{_words(m.body_pos[b])}" rpy="{_angles(m.body_quat[b])}"/></joint>',
            ]
        return "\n".join([*parts, "</robot>"])

    def options(self) -> dict[str, Any]:
        """Return what `init` writes; and soft gains for an arm that would fall."""
        speeds = [[-self.top_speed, self.top_speed]] * self.n
        efforts = [[-torque, torque] for torque in self.torque.tolist()]
        commands = {"position": self.limits.tolist(), "velocity": speeds, "effort": efforts}
        found = {
            "joints": [f"j{i + 1}" for i in range(self.n)],
            "command_interface": self.interface,
            "command_topic": "/forward/commands",
            "dt": self.dt,
            "timeout": 0.25,
            "input_limits": commands[self.interface],
            "safe_command": "hold",
            "state_limits": self.limits.tolist() + speeds * (not self._is_hobby),
            "tuning_range": [0.5] * self.n,
        }
        if self.drive == "torque":
            found |= {
                "hold_p": (64 * self.inertia).tolist(),
                "hold_d": (13 * self.inertia).tolist(),
            }
        return found

    def _posed(self, q: Array) -> Any:
        self._still.qpos[:] = q
        mujoco.mj_forward(self.rigid, self._still)
        return self._still

    def inertias(self, q: Array) -> Array:
        """Return the diagonal of the mass matrix."""
        d, mass = self._posed(q), np.zeros((self.n, self.n))
        for column, unit in zip(mass, np.eye(self.n), strict=True):
            mujoco.mj_mulM(self.rigid, d, column, unit)
        return mass.diagonal().copy()

    def weight(self, q: Array) -> Array:
        """Return the torques that hold a pose."""
        return self._posed(q).qfrc_bias.copy()

    def tip(self, q: Array) -> Array:
        """Return where the tool is."""
        return self._posed(q).body("tool").xpos.copy()

    def carry(self, kilograms: float) -> None:
        """Put a load on the tool."""
        self.m.body_mass[self._tool] = max(kilograms, 1e-6)
        mujoco.mj_setConst(self.m, mujoco.MjData(self.m))

    def reset(self, q: Array | None = None, seed: int = 0) -> None:
        """Rest in a pose; a servo first settles under its load."""
        m, d, q = self.m, self.d, self.home if q is None else np.array(q, float)
        self.carry(0)
        mujoco.mj_resetData(m, d)
        d.qpos[self._motors] = q
        mujoco.mj_forward(m, d)
        elastic = m.jnt_stiffness > 0
        d.qpos[elastic] = -d.qfrc_bias[elastic] / m.jnt_stiffness[elastic]
        self._rng, self.u, self.force = np.random.default_rng([seed, 7]), None, 0.0
        self.obstacle: tuple[Array, Array, float] | None = None
        """A springy plane that the tool meets: a point, a normal and a stiffness."""
        self.paused = False
        """Whether its brakes are on, as in a protective stop."""
        self._k, self._queue, self._last, self._speed, self._target = 0, [], None, 0 * q, q
        self._applied = self._summed = d.qfrc_bias[self._motors].copy()
        if self.interface != "effort":
            self.u = q * (self.interface == "position")
            for _ in range(round(1.5 / self.dt)):
                self.step(None)

    @property
    def link(self) -> Array:
        """Where the links truly are, beyond the flex and the play."""
        return self._to_link @ self.d.qpos

    def sense(self) -> Array:
        """A hobby servo gives only its output's position. Other encoders are on the motors."""
        if self._is_hobby:
            return COUNT * np.round(self.link / COUNT + 0.2 * self._rng.normal(size=self.n))
        q, v = self.d.qpos[self._motors], self.d.qvel[self._motors]
        if not self.bits:
            return np.r_[q, v] + np.repeat([1e-4, 3e-3], self.n) * self._rng.normal(size=2 * self.n)
        count = TURN / 2**self.bits
        q = count * np.round(q / count + 0.2 * self._rng.normal(size=self.n))
        rate = 0 * q if self._last is None else (q - self._last) / self.dt
        self._last = q
        self._speed = self._speed + (1 - np.exp(-TURN * 20 * self.dt)) * (rate - self._speed)
        return np.r_[q, self._speed]

    def _torque(self, target: Array, h: float) -> Array:
        q, v = self.d.qpos[self._motors], self.d.qvel[self._motors]
        if self.drive == "soft":  # it lags by 0.2 s
            return np.where(self.torque > 50, 2000, 500.0) * (self.u - q - v / 5)
        if self._is_hobby:  # whole counts, and a dead band of one
            error = np.round(self.u / COUNT) - np.round(self.link / COUNT)
            return 17.8 * COUNT * error * (np.abs(error) > 1)
        if self.interface == "effort":
            return self.u
        # An industrial cascade.
        push = 120 * self.inertia * ((self.u if self.drive == "speed" else 30 * (target - q)) - v)
        self._summed = np.clip(self._summed + 25 * h * push, -self.torque, self.torque)
        return push + self._summed

    def step(self, u: Array | None) -> None:
        """Run for a period, under the last command that has arrived."""
        m, d, h, at = self.m, self.d, self.m.opt.timestep, self._motors
        if u is not None:
            late = self._rng.integers(self.latency[0], self.latency[1] + 1)
            self._queue.append((self._k + late, np.array(u)))
        while self._queue and self._queue[0][0] <= self._k:
            self.u = self._queue.pop(0)[1]
        self._k += 1
        if self.u is None or self.paused:
            d.qvel[:] = 0.0
            return
        if self.friction:
            m.dof_frictionloss[at] = self.friction * (self.torque + 1.6 * np.abs(d.qfrc_bias[at]))
            m.dof_damping[at] = 0.8 * self.friction * self.torque
        gravity = self.weight(d.qpos[at]) if self.drive == "compensated" else 0
        steps, before, self._target, self.force = round(self.dt / h), self._target, self.u, 0.0
        kept = np.exp(-h / self.lag) if self.lag else 0.0
        for i in range(steps):
            torque = self._torque(before + (self.u - before) * (i + 1) / steps, h)
            torque = np.minimum(np.maximum(torque, -self.torque), self.torque) + gravity
            d.qfrc_applied[at] = self._applied = torque + (self._applied - torque) * kept
            if self.obstacle:
                point, normal, stiffness = self.obstacle
                force = stiffness * max(0.0, normal @ (point - d.xpos[self._tool]))
                d.xfrc_applied[self._tool, :3], self.force = force * normal, max(self.force, force)
            mujoco.mj_step(m, d)
