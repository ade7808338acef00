"""The numbers that the C step of `joints` needs."""

import math
from typing import Any

import numpy as np

from ..control import readings
from ..control.joints import (
    contact,
    envelope,
    loads,
    monitor,
    payload,
    plans,
    reference,
    regulator,
    residual,
    streams,
)
from ..control.signals import Signals, fastest, tolerated, top_speeds
from ..identification.inverse.mechanics import Polynomial, load_basis
from ..identification.inverse.model import GRAVITY, WEIGHTED
from ..law.joints import JointLaw
from ..numerics import Array, wrap

_INTERFACES = ("position", "velocity", "effort")
_LEADS = {"effort": 0.7, "velocity": 0.5, "position": 0.35}
"""Shares of the latency by which a told acceleration is forecast."""
_CATCHING_UP, _LOST = 0.08, 10.0
"""A reference that has waited for the robot catches up at this share of the ordinary speed. So many
slacks behind, the path is lost: ``koopman_track`` does not tell the way that it took."""


def _unwound(q: Array, law: JointLaw) -> Array:
    return np.where(law.endless[: len(q)], wrap(q), q)


class JointTables:
    """Gathers `sizes` for the header, and `counts`, `scalars` and `arrays` for the C file."""

    SOURCES = ("joints_model.c", "joints_reference.c", "joints_loads.c", "joints_step.c")
    STATE = "joints.h"

    def __init__(self, law: JointLaw, signals: Signals, single: bool) -> None:
        self._law, d = law, law.dictionary
        self.declarations: list[str] = []
        self.least = max(10 * d.p, 40)
        """The least length of an array, so that code which never runs still compiles cleanly."""
        self.sizes = {"STATES": d.n, "INPUTS": d.p, "HELD": d.p, "BLOCKS": law.feedback.past + 3}
        self.counts: dict[str, Any] = {
            "INTERFACE": _INTERFACES.index(law.model.interface),
            "ANGLES": len(d.angles),
        }
        self.scalars = {"ROUNDING": 4 * float(np.finfo(np.float32).eps) * single}
        self.arrays: dict[str, Any] = {
            "WRAPS": [int(joint in d.angles) for joint in range(d.p)],
            "HOME": _unwound(d.x0[: d.p], law),
            "SAFE": signals.safe,
        }
        self._add_model()
        self._add_reference(signals.loads)
        self._add_feedback()
        self._add_checks()
        self._add_loads(signals.loads)

    def _add_model(self) -> None:
        model, nothing, zeros = self._law.model, np.zeros(0), [0] * self._law.model.count
        self.counts |= {"RIGID": bool(model.rigid), "TERMS": 0}
        self.counts["WEIGHS"] = model.lasting[[GRAVITY, WEIGHTED]].any()
        self.scalars["KEPT"] = math.exp(-self._law.dt / model.recovery)
        self.arrays |= {"LASTING": model.lasting, "FADES": model.fading, "CREEP": model.creep}
        self.arrays |= dict.fromkeys(("ORDER", "PARENTS", "SLIDES", "TERM_ENTRIES"), zeros)
        self.arrays |= dict.fromkeys(("TURNS", "SHIFTS", "AXES", "BODIES", "WEIGHED"), nothing)
        self.arrays |= dict.fromkeys(("BOX_MIDDLE", "BOX_HALF", "COEFFICIENTS"), nothing)
        mechanics = model.mechanics
        if isinstance(mechanics, Polynomial):
            used = mechanics.coefficients.any(axis=0)
            self.counts["TERMS"] = used.sum()
            self.arrays |= {
                "BOX_MIDDLE": _unwound(mechanics.box.mean(axis=0), self._law),
                "BOX_HALF": np.ptp(mechanics.box, axis=0) / 2,
                "TERM_ENTRIES": mechanics.terms[used].ravel().tolist(),
                "COEFFICIENTS": mechanics.coefficients.T[used],
            }
            return
        chain = mechanics.chain
        self.arrays |= {
            "ORDER": list(chain.order),
            "PARENTS": list(chain.parents),
            "SLIDES": list(map(int, chain.slides)),
            "TURNS": chain.placements[:, :, :3],
            "SHIFTS": chain.placements[:, :, 3],
            "AXES": chain.axes,
            "BODIES": mechanics.bodies,
            "WEIGHED": mechanics.weighed,
        }

    def _add_reference(self, wanted: loads.Loads) -> None:
        law, dead = self._law, reference.dead_periods(self._law)
        limits = envelope.Envelope.of(law, law.limits, loads.heaviest(law, wanted))
        self.sizes["ROWS"] = rows = math.ceil(dead) + 2
        self.scalars |= {
            "APART": envelope.APART,
            "POSES": envelope.POSES,
            "GRACE": envelope.GRACE,
            "BRAKING": reference.BRAKING,
            "BRAKING_TIME": reference.BRAKING_TIME,
            "ARRIVED": reference.ARRIVED,
            "LATE": reference.LATE,
            "DRAG": reference.DRAG,
            "EASING": law.pace.approach.max(),
            "STOPPING": max(streams.LAG, 2 * law.dt),
            "QUICK": max(plans.QUICK, 2 * law.dt),
            "CATCHING_UP": _CATCHING_UP,
            "LOST": _LOST,
            "LEAD": max(law.model.latency, 0.0) * _LEADS[law.model.interface],
            "LEAD_PERIODS": max(dead, 1.0),
        }
        names = "low", "high", "top_speeds", "top_accelerations", "speeds", "accelerations"
        self.arrays |= {
            name.upper(): getattr(limits, name) for name in (*names, "quickest", "brakes")
        }
        self.arrays |= {"USABLE": limits.commands, "TAPS": reference.taps(dead, rows, law.dt)[2:]}

    def _add_feedback(self) -> None:
        law, limits, interface = self._law, self._law.limits, self._law.model.interface
        self.counts |= {
            "USES_SPEEDS": law.uses_speeds,
            "SLOWS": interface == "effort" and np.isfinite(limits.rates).any(),
            "SMOOTH": interface == "position" and np.isfinite(limits.accelerations).any(),
        }
        self.scalars["RATE"] = regulator.RATE
        names = "gain", "steady", "leash", "window", "most", "stiction"
        self.arrays |= {name.upper(): getattr(law.feedback, name) for name in names}
        self.arrays |= {
            "COMMANDS": limits.inputs,
            "RATES": limits.rates,
            "JOLTS": np.minimum(limits.accelerations * law.dt**2, 1e9),
        }

    def _add_checks(self) -> None:
        law, speeds = self._law, top_speeds(self._law, self._law.limits)
        self.counts |= {
            "CONFIRMED": readings.CONFIRMED,
            "ADOPTED": readings.ADOPTED,
            "PATIENCE": monitor.steps_of(monitor.PATIENCE, law.dt),
            "BLOCK": monitor.steps_of(monitor.BLOCK, law.dt),
            "TO_AND_FRO": monitor.TURNS,
        }
        self.scalars |= {
            "SPARE": readings.SPARE_PERIODS * law.dt,
            "LONGEST": readings.LONGEST,
            "OVERSPEED": readings.OVERSPEED,
            "DISAGREEMENT": readings.DISAGREEMENT,
            "DECAY": monitor.DECAY,
            "WILD": monitor.WILD,
            "SLOWER": monitor.SLOWER,
            "MOST_SLOWED": monitor.SLOWEST,
        }
        self.arrays |= {
            "STATES": law.limits.states,
            "TOLERATED": tolerated(law.pace.slack, law.limits.states),
            "STILL": law.pace.still,
            "SLACK": law.pace.slack,
            "JUDGED_SPEEDS": speeds,
            "FASTEST": fastest(law, law.limits),
            "CALM": monitor.calm_swings(law, law.feedback, law.limits),
        }

    def _add_loads(self, wanted: loads.Loads) -> None:
        law, rigid = self._law, self._law.model.rigid if any(wanted) else None
        taps, stride, reach = (
            residual.taps(law),
            residual.stride(law),
            rigid.chain.reach if rigid else 0,
        )
        self.sizes["HISTORY"] = taps.shape[1] if rigid else 2
        self.counts |= {
            "LOADS": bool(rigid),
            "LAST": rigid.chain.last if rigid else 0,
            "ADDS_GRAVITY": law.model.adds_gravity,
            "STRIDE": stride,
            "WAKING": math.ceil(loads.AWAKE / law.dt),
        }
        self.scalars |= dict(zip(("MEMORY", "SHORTEST"), payload.memories(law), strict=True))
        self.scalars |= {
            "MAX_PAYLOAD": wanted.max_payload or 0.0,
            "CONTACT_FORCE": wanted.contact_force or np.inf,
            "KEPT_BETWEEN": self.scalars["KEPT"] ** stride,
            "SMOOTHED": residual.WINDOW,
            "OF_FRICTION": residual.FRICTION,
            "OF_EFFORT": residual.EFFORT,
            "OFFSET": payload.OFFSET * reach,
            "JUMP": payload.JUMP,
            "SETTLED": payload.SETTLED,
            "ALARMING": loads.ALARMING,
            "BACK": contact.BACK * reach,
            "FURTHEST": contact.FURTHEST,
            "CALM_APART": monitor.APART,
            "QUIET": monitor.QUIET,
            "BLOCKED": monitor.BLOCKED,
        }
        names = "SMOOTHING", "VARIANCE", "SLOWEST", "EFFECTS", "TOOL", "LOAD_BASIS"
        self.arrays |= dict.fromkeys((*names, "LOAD_PRIOR", "WRENCH_PRIOR"), np.zeros(0))
        if rigid:
            self.arrays |= {
                "SMOOTHING": taps,
                "VARIANCE": residual.noise(law) ** 2,
                "SLOWEST": residual.slowest(law),
                "EFFECTS": residual.effects(law),
                "TOOL": rigid.chain.tool,
                "LOAD_BASIS": load_basis(rigid.chain.tool),
                "LOAD_PRIOR": payload.prior(law, wanted.max_payload or 1.0),
                "WRENCH_PRIOR": contact.prior(law),
            }
