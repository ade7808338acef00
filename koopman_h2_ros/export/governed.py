"""The numbers that the governed C step needs. They are the constants of the Python step."""

import math
import textwrap
from typing import Any

import numpy as np

from ..control import hold
from ..control.governed import steering as constants
from ..control.governed.motion import preview_times
from ..control.governed.observer import LoadObserver
from ..control.governed.stalls import Stalls
from ..control.governed.steering import Steering
from ..control.signals import Signals
from ..identification.terms import FUNCTIONS, Terms
from ..law.law import Law
from ..numerics import Array, nonzero

_MEMBERS = [
    *("delays", "depth", "width", "references", "residuals", "entries", "argument_rows"),
    *("entry", "signal", "relaxation", "constant", "linear", "slope", "turned", "turning"),
    *("rest", "retreat", "stop", "shares", "known", "command", "z_units"),
    *("prediction", "prediction_units", "arguments", "argument_units"),
]
"""Of ``struct tables``: seven counts, and then places in INDICES, NUMBERS or ENTRIES_OF_TABLES."""
_PACKED = 32767


def packed(matrix: Array, sizes: Array, single: bool) -> tuple[Array, Array]:
    """Return the entries of a large table, and a unit for each row; z is to be divided by `sizes`.

    In single precision the entries are 16-bit whole numbers, which halves the flash memory.
    """
    scaled = np.pad(matrix * sizes, ((0, -len(matrix) % 4), (0, 0)))
    if not single:
        return scaled, np.ones(len(scaled))
    units = nonzero(np.abs(scaled).max(axis=1, initial=0)) / _PACKED
    return np.round(scaled / units[:, None]), units


def forecast(law: Law) -> Array:
    """Return how far a reference's speed, and its acceleration, take it by each knot: (2, knots).

    `koopman_track` knows only the present, so it goes by ``p + v t + a t^2 / 2``. That is believed
    for half a response time; in the next half, the forecast's own time t comes to a stop.
    """
    half = law.setup.response * law.dt / 2
    early, late = (np.clip(preview_times(law) / half - k, 0, 1) for k in (0, 1))
    t = (early + late - late**2 / 2) * half
    return np.array([t, t**2 / 2])


class GovernedTables:
    """Gathers `sizes` for the header, and `counts`, `scalars` and `arrays` for the C file."""

    SOURCES = ("governed.c",)
    STATE = "governed.h"

    def __init__(self, law: Law, signals: Signals, single: bool) -> None:
        self._law, self._single = law, single
        d, held = law.dictionary, law.setup.held
        self._steerings = [Steering(law, tables) for tables in law.moves or ()]
        model_rates = law.setup.of_moves(law.limits).rates
        states = np.isfinite(law.limits.states).any(axis=0) | np.isin(range(d.n), held)
        self._watch = np.flatnonzero([*states, *[True] * d.p, *np.isfinite(model_rates)])
        """The predicted signals that have a bound; the others are left out of the tables."""
        steps = len(law.moves.set_points.prediction) if law.moves else 0
        given = list(law.integral) or list(range(d.n))
        self.sizes = {
            "STATES": d.n,
            "INPUTS": d.p,
            "HELD": len(given),
            "WIDTH": d.n + d.p,
            "COLUMNS": d.n + 2 * d.p,
            "KEPT": max(1, len(held)),
            "INTEGRALS": len(law.integral),
            "OBSERVABLES": d.size,
            "ROWS": 2 + max([d.delays, *(each.signals.delays for each in self._steerings)]),
            "KNOTS": len(preview_times(law)),
            "Z": max([d.n, *(len(each.sizes) for each in self._steerings)]),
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
            "HAS_TABLES": bool(law.moves and held),
            "HAS_MODEL": bool(law.planning),
            "STATE_LIMITS": bool(np.isfinite(law.limits.states).any()),
            "HOLDS": bool(signals.hold),
        }
        self.scalars = {
            "NEAR": constants.NEAR,
            "INSIDE": constants.INSIDE,
            "SLACK": constants.SLACK,
            "MOST_CLEARANCE": constants.MOST_CLEARANCE,
            "STRAYS": constants.STRAYS,
            "FORGETTING": constants.FORGETTING,
            "DROOP": hold.DROOP,
            "SMOOTHING": hold.SMOOTHING,
        }
        low, high = np.hstack([law.limits.states, law.limits.inputs])
        self.arrays: dict[str, Any] = {
            "ZERO": np.append(d.x0, d.u0),
            "SPANS": law.setup.spans,
            "LOW": low,
            "HIGH": high,
            "REACH": law.limits.rates * law.dt,
            "MODEL_REACH": model_rates * law.dt,
            "SAFE": signals.safe,
            "WRAPS": [int(i in d.angles) for i in range(d.n)],
            "GIVEN": given,
            "KEPT": list(held),
            "WATCH": self._watch.tolist(),
            "PLACES": signals.hold.states if signals.hold else [0] * d.p,
            "AHEAD": forecast(law),
            "GAIN": law.gain,
            "PREDICTOR": law.predictor,
            "STEADY": law.steadying,
            "ORIGIN": d.origin,
            "NUMBERS": np.zeros(0),
            "INDICES": [],
            "ENTRIES_OF_TABLES": np.zeros(0),
        }
        self.declarations = [f"typedef {'int16_t' if single else 'double'} entry;"]
        self.least = 1 if self.counts["HAS_TABLES"] else self.sizes["COLUMNS"]
        """The least length of an array, so that code which never runs still compiles cleanly."""
        self._add_checks()
        self._add_terms()
        self._add_what_moves_share()
        self._add_kinds()

    def _place(self, array: str, values: Any) -> int:
        """Append values to an array, and return where they begin."""
        first = len(old := self.arrays[array])
        self.arrays[array] = old + values if array == "INDICES" else np.append(old, values)
        return first

    def _add_checks(self) -> None:
        observer = LoadObserver(self._law, self._law.limits)
        stalls = Stalls(self._law, observer)
        self.scalars["FOLLOWING"], self.counts["PATIENCE"] = observer.share, int(stalls.patience)
        self.arrays |= {
            "NOISE_CLEARANCE": constants.NOISE * self._law.error,
            "WILD": observer.wild,
            "LOAD": observer.inverse,
            "SETTLED": observer.settled,
            "SPARE": observer.spare,
            "PINNED": observer.pinned_at,
            "ABSENT": stalls.absent,
            "UNANSWERED": stalls.unanswered,
            "STILL": stalls.still,
            "URGED": stalls.far,
        }

    def _add_terms(self) -> None:
        """Add the terms of the dictionary and those of the reference model, in common tables."""
        lifted = next((s.residual for s in self._steerings if s.residual.terms.products), None)
        of_law, of_model = self._law.dictionary.evaluator, lifted.terms if lifted else Terms()
        factors = of_law.factors + of_model.factors
        self.declarations.append(
            "struct terms { int first_factor, factors, count, degree, places; };"
        )
        for name, terms, first in (("LAW", of_law, 0), ("MODEL", of_model, len(of_law.factors))):
            places = self._place("INDICES", terms.places.ravel().tolist())
            members = first, len(terms.factors), len(terms.products), len(terms.places), places
            self.declarations.append(
                f"static const struct terms OF_THE_{name} = {{{', '.join(map(str, members))}}};"
            )
        self.counts["FACTORS"] = max(len(of_law.factors), len(of_model.factors))
        self.counts["TERMS"] = len(of_model.products)
        for kind in FUNCTIONS:
            self.counts[f"HAS_{kind.upper()}"] = any(f.kind == kind for f in factors)
        self.arrays |= {
            "FACTOR_KINDS": [list(FUNCTIONS).index(f.kind) for f in factors],
            "FACTOR_ENTRIES": [int(f.entry) for f in factors],
            "FACTOR_MINUS": [-1 if f.minus is None else f.minus for f in factors],
            "FACTOR_SHIFTS": np.array([f.shift for f in factors]),
            "FACTOR_GAINS": np.array([1 / f.scale for f in factors]),
            "BOX_LOW": lifted.box[0] if lifted else np.zeros(0),
            "BOX_HIGH": lifted.box[1] if lifted else np.zeros(0),
            "EFFECTS": lifted.effects if lifted else np.zeros(0),
        }

    def _add_what_moves_share(self) -> None:
        names = "CREEP", "TAPER", "REFERENCE_SHIFT", "RESIDUAL_SHIFT", "RECOVERY"
        self.arrays |= dict.fromkeys(names, np.zeros(0))
        self.scalars["SMOOTHING_OF_MOVES"] = 0.0
        if not self._steerings:
            return
        gentle, tracker = self._steerings
        states = self._watch[: self.counts["WATCHED_STATES"]]
        self.scalars["SMOOTHING_OF_MOVES"] = tracker.smoothing
        self.arrays |= {
            "CREEP": tracker.creep,
            "TAPER": tracker.taper,
            "REFERENCE_SHIFT": tracker.shifts[0],
            "RESIDUAL_SHIFT": max(gentle.shifts[1], tracker.shifts[1], key=len),
            "RECOVERY": gentle.tables.recovery[:, states],
        }

    def _add_kinds(self) -> None:
        kinds = list(map(self._kind, self._steerings)) or [dict.fromkeys(_MEMBERS, 0)] * 2
        self.counts["ENTRIES"] = max(kind["entries"] for kind in kinds)
        self.counts["ARGUMENTS"] = max(kind["argument_rows"] for kind in kinds)
        members = textwrap.fill(", ".join(_MEMBERS), 96, subsequent_indent="    ")
        rows = ",\n".join(f"  {{{', '.join(map(str, kind.values()))}}}" for kind in kinds)
        self.declarations.append(
            f"static const struct tables {{\n  int {members};\n}} KINDS[] = {{\n{rows}\n}};"
        )

    def _kind(self, steering: Steering) -> dict[str, int]:
        """Add the tables of one kind of move, and return its ``struct tables``."""
        t, d, sizes = steering.tables, steering.signals, steering.sizes
        states, inputs = np.arange(d.n), d.n + np.arange(d.p)
        signals = np.append(d.at_rest(1.0 * states, 1.0 * inputs), inputs).astype(int)
        found = {
            "delays": d.delays,
            "depth": d.depth,
            "width": len(sizes),
            "references": steering.references,
            "residuals": steering.residuals,
            "entries": len(t.entries),
            "entry": self._place("INDICES", list(t.entries)),
            "signal": self._place("INDICES", signals[list(t.entries)].tolist()),
        }
        predictions, prediction_units = packed(
            t.prediction[:, self._watch].reshape(-1, len(sizes)), sizes, self._single
        )
        arguments, argument_units = packed(t.arguments.reshape(-1, len(sizes)), sizes, self._single)
        found["prediction"] = self._place("ENTRIES_OF_TABLES", predictions.T)
        found["arguments"] = self._place("ENTRIES_OF_TABLES", arguments.T)
        found["argument_rows"] = len(arguments)
        numbers = {
            "relaxation": t.relaxation,
            "constant": t.linear[:, -1],
            "linear": t.linear[:, :-1],
            "slope": t.slope,
            "turned": steering.residual.turned,
            "turning": steering.residual.turning,
            "rest": t.rest,
            "retreat": steering.retreat.T,
            "stop": t.stop,
            "shares": steering.shares,
            "known": steering.known,
            "command": t.prediction[0, inputs],
            "z_units": 1 / sizes,
            "prediction_units": prediction_units,
            "argument_units": argument_units,
        }
        found |= {name: self._place("NUMBERS", values) for name, values in numbers.items()}
        return {name: found[name] for name in _MEMBERS}
