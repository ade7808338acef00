"""The numbers that the governed C step needs. They are read from the Python step's own objects."""

import math
import textwrap
from typing import Any

import numpy as np

from ..control import hold
from ..control.governed import reference_model, stalls
from ..control.governed.monitor import Monitor
from ..control.governed.reference_model import ReferenceModel
from ..control.governed.regulator import Regulator
from ..control.signals import Signals
from ..identification.dynamics import Products
from ..identification.observables import Dictionary
from ..law.law import Law
from ..numerics import Array, nonzero

_KINDS = {"linear": 0, "monomial": 0, "tanh": 1, "sin": 2, "cos": 3, "rbf": 4}
_MEMBERS = [
    *("delays", "depth", "width", "references", "residuals", "entries", "argument_rows"),
    *("entry", "signal", "relaxation", "constant", "linear", "slope", "turned", "turning"),
    *("rest", "retreat", "stop", "shares", "known", "command", "z_units"),
    *("prediction", "prediction_units", "arguments", "argument_units"),
]
"""Of ``struct tables``: seven counts, and then places in INDICES, NUMBERS or ENTRIES_OF_TABLES."""
PACKED = 32767


def packed(matrix: Array, sizes: Array, single: bool) -> tuple[Array, Array]:
    """Return the entries of a large table, and a unit for each row; z is to be divided by `sizes`.

    In single precision the entries are 16-bit whole numbers, which halves the flash memory.
    """
    scaled = np.pad(matrix * sizes, ((0, -len(matrix) % 4), (0, 0)))
    if not single:
        return scaled, np.ones(len(scaled))
    units = nonzero(np.abs(scaled).max(axis=1, initial=0)) / PACKED
    return np.round(scaled / units[:, None]), units


def z_sizes(model: ReferenceModel) -> Array:
    """Return the typical size of each entry of a model's z."""
    d, spans = model._d, model._spans
    states, held = spans[: d.n], spans[model._held]
    history = d.at_rest(states, spans[d.n :])
    return np.concatenate(
        [history, *[held] * len(model.references), *[states / 10] * len(model._residuals)]
    )


class GovernedTables:
    """Gathers `sizes` for the header, and `counts`, `scalars` and `arrays` for the C file."""

    SOURCES = ("governed.c",)
    STATE = "governed.h"

    def __init__(self, law: Law, signals: Signals, single: bool) -> None:
        self._law, self._single, self._regulator = law, single, Regulator(law)
        d, motion = law.dictionary, self._regulator.motion
        self._models, self._held = motion._models, law.setup.held
        states = np.isfinite(law.limits.states).any(axis=0) | np.isin(range(d.n), self._held)
        self._watch = np.flatnonzero([*states, *[True] * d.p, *np.isfinite(law.limits.rates)])
        steps = len(law.moves.set_points.prediction) if law.moves else 0
        given = list(law.integral) or list(range(d.n))
        self.sizes = {
            "STATES": d.n,
            "INPUTS": d.p,
            "HELD": len(given),
            "WIDTH": d.n + d.p,
            "COLUMNS": d.n + 2 * d.p,
            "KEPT": max(1, len(self._held)),
            "INTEGRALS": len(law.integral),
            "OBSERVABLES": d.size,
            "ROWS": 2 + max(each.delays for each in (d, *(m._d for m in self._models))),
            "KNOTS": len(motion._ahead),
            "Z": max([d.n, *(len(m._z) for m in self._models)]),
            "CHECKS": 4 * max(1, math.ceil(steps * len(self._watch) / 4)),
        }
        self.counts = {
            "DELAYS": d.delays,
            "DEPTH": d.depth,
            "ANGLES": len(d.angles),
            "RESPONSE": int(law.setup.response),
            "STEPS_AHEAD": steps,
            "WATCHED": len(self._watch),
            "WATCHED_STATES": int(states.sum()),
            "HAS_TABLES": bool(law.moves and self._held),
            "HAS_MODEL": bool(law.planning),
            "STATE_LIMITS": bool(np.isfinite(law.limits.states).any()),
            "HOLDS": bool(signals.hold),
        }
        self.scalars = {
            "NEAR": reference_model.NEAR,
            "INSIDE": reference_model._INSIDE,
            "SLACK": reference_model._SLACK,
            "DROOP": hold._DROOP,
            "SMOOTHING": hold._SMOOTHING,
        }
        low, high = np.hstack([law.limits.states, law.limits.inputs])
        self.arrays: dict[str, Any] = {
            "ZERO": np.append(d.x0, d.u0),
            "SPANS": law.setup.spans,
            "LOW": low,
            "HIGH": high,
            "REACH": law.limits.rates * law.dt,
            "SAFE": signals.safe,
            "WRAPS": [int(i in d.angles) for i in range(d.n)],
            "GIVEN": given,
            "KEPT": list(self._held),
            "WATCH": self._watch.tolist(),
            "PLACES": signals.hold._states if signals.hold else [0] * d.p,
            "AHEAD": motion.stream_times,
        }
        self._add_law(d)
        self._add_checks()
        self._add_terms()
        self._add_shared(int(states.sum()))
        self.arrays |= {"NUMBERS": np.zeros(0), "INDICES": [], "ENTRIES_OF_TABLES": np.zeros(0)}
        kinds = [self._add_kind(model) for model in self._models]
        kinds = kinds or [dict.fromkeys(_MEMBERS, 0)] * 2
        self.counts["ENTRIES"] = max(kind["entries"] for kind in kinds)
        self.counts["ARGUMENTS"] = max(kind["argument_rows"] for kind in kinds)
        members = textwrap.fill(", ".join(_MEMBERS), 96, subsequent_indent="    ")
        rows = ",\n".join(f"  {{{', '.join(map(str, kind.values()))}}}" for kind in kinds)
        self.declarations = [
            f"typedef {'int16_t' if single else 'double'} entry;",
            f"static const struct tables {{\n  int {members};\n}} KINDS[] = {{\n{rows}\n}};",
        ]
        self.least = 1 if self.counts["HAS_TABLES"] else self.sizes["COLUMNS"]
        """The least length of an array, so that code which never runs still compiles cleanly."""

    def _add_law(self, d: Dictionary) -> None:
        law, bumps = self._law, [t for t in d.terms if t.kind == "rbf"]
        entries = [[d.n * bumps.index(t)] if t.kind == "rbf" else t.of for t in d.terms]
        self.counts["BUMPS"] = bool(bumps)
        self.counts["LAW_WAVES"] = any(t.kind in ("sin", "cos") for t in d.terms)
        self.arrays |= {
            "GAIN": law.gain,
            "FEEDBACK": law.setup.feedback,
            "PREDICTOR": law.predictor,
            "STEADY": law.steadying,
            "TERM_KINDS": [_KINDS[t.kind] for t in d.terms],
            "TERM_STARTS": np.cumsum([0, *map(len, entries)]).tolist(),
            "TERM_ENTRIES": [int(i) for each in entries for i in each],
            "CENTRES": np.array([t.centre for t in bumps]),
            "WIDTHS": np.array([t.width for t in bumps]),
            "ORIGIN": (np.zeros(d.size) if d._origin is None else d._origin)[d.depth :],
        }

    def _add_checks(self) -> None:
        observer = self._regulator.observer
        judge = stalls.Stalls(self._law, observer)
        self.scalars["FOLLOWING"], self.counts["PATIENCE"] = observer.share, int(judge._patience)
        self.arrays |= {
            "WILD": observer._most,
            "LOAD": observer._inverse,
            "SETTLED": observer._settled,
            "SPARE": observer._spare,
            "PINNED": Monitor(self._regulator)._ends,
            "ABSENT": stalls._ABSENT * observer.ranges,
            "UNANSWERED": judge._large,
            "STILL": judge._still,
            "URGED": judge._far,
        }

    def _add_terms(self) -> None:
        lifted = [m._residual for m in self._models if m._residual._terms]
        terms = (lifted and lifted[0]._terms) or Products((), np.zeros((2, 0)))
        factors, kinds = terms._factors, {f.kind for f in terms._factors}
        self.counts |= {
            "FACTORS": len(factors),
            "TERMS": len(terms.products),
            "MODEL_STEPS": "tanh" in kinds,
            "MODEL_WAVES": bool(kinds & {"sin", "cos"}),
        }
        self.arrays |= {
            "BOX_LOW": terms.box[0],
            "BOX_HIGH": terms.box[1],
            "FACTOR_KINDS": [_KINDS[f.kind] for f in factors],
            "FACTOR_ENTRIES": [f.entry for f in factors],
            "FACTOR_MINUS": [-1 if f.minus is None else f.minus for f in factors],
            "FACTOR_SHIFTS": np.array([f.shift for f in factors]),
            "FACTOR_GAINS": np.array([1 / f.scale for f in factors]),
            "TERM_FACTORS": (terms._tables[3].T % (len(factors) + 1)).ravel().tolist(),
            "EFFECTS": lifted[0]._effects if lifted else np.zeros(0),
        }

    def _add_shared(self, states: int) -> None:
        names = "CREEP", "TAPER", "REFERENCE_SHIFT", "RESIDUAL_SHIFT", "RECOVERY"
        self.arrays |= dict.fromkeys(names, np.zeros(0))
        self.scalars["CALM"] = 0.0
        if moves := self._law.moves:
            tracker = self._models[1]
            shifts = tracker._shifts[0], max((m._shifts[1] for m in self._models), key=len)
            recovery = moves.set_points.recovery[:, self._watch[:states]]
            found = tracker._creep, tracker._tapers[-1], *shifts, recovery
            self.arrays |= dict(zip(names, found, strict=True))
            self.scalars["CALM"] = tracker._calm

    def _place(self, array: str, values: Any) -> int:
        first = len(old := self.arrays[array])
        self.arrays[array] = old + values if array == "INDICES" else np.append(old, values)
        return first

    def _add_kind(self, model: ReferenceModel) -> dict[str, int]:
        t, d, residual, sizes = model._tables, model._d, model._residual, z_sizes(model)
        signals = [*range(d.n)] * (d.delays + 1) + [*range(d.n, d.n + d.p)] * d.delays
        large = {"prediction": t.prediction[:, self._watch], "argument": t.arguments}
        found = {
            "delays": d.delays,
            "depth": d.depth,
            "width": len(sizes),
            "references": len(model.references),
            "residuals": len(model._residuals),
            "entries": len(t.entries),
            "entry": self._place("INDICES", list(t.entries)),
            "signal": self._place(
                "INDICES", [[*signals, *range(d.n, d.n + d.p)][e] for e in t.entries]
            ),
        }
        numbers = {
            "relaxation": t.relaxation,
            "constant": t.linear[:, -1],
            "linear": t.linear[:, :-1],
            "slope": t.slope,
            "turned": residual._turned,
            "turning": residual._turning,
            "rest": t.rest,
            "retreat": model._retreat.T,
            "stop": t.stop,
            "shares": model._shares,
            "known": model._known,
            "command": t.prediction[0, d.n : d.n + d.p],
            "z_units": 1 / sizes,
        }
        for name, table in large.items():
            entries, numbers[f"{name}_units"] = packed(
                table.reshape(-1, len(sizes)), sizes, self._single
            )
            found[name + "s" * (name == "argument")] = self._place("ENTRIES_OF_TABLES", entries.T)
        found["argument_rows"] = len(entries)
        found |= {name: self._place("NUMBERS", values) for name, values in numbers.items()}
        return {name: found[name] for name in _MEMBERS}
