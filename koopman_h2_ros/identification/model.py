"""A fitted model, and its predictions."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.episodes import Episode, Span
from ..documents import decoding, encode, read_array, read_text, write_atomically
from ..errors import DataError, OptionError
from ..numerics import Array
from ..options.declaration import positive
from .edmd import factorise, fit
from .inverse.model import InverseModel
from .observables import Dictionary

OVERFLOW = 1e30


@dataclass(frozen=True, eq=False)
class Model:
    """``g+ = A g + B u + offset``, with g and u measured from the operating point.

    Attributes
    ----------
    dt : float
    A, B : (N, N) and (N, p) arrays
    observables : list of str
        The name of each entry of g. The first n are the state.
    poles : (M,) complex array
        Continuous-time poles, in rad/s, of the linearisation at the operating point.
    """

    dictionary: Dictionary
    rows: Array
    offset: Array
    dt: float
    notes: tuple[str, ...] = ()
    inverse: InverseModel | None = None

    @classmethod
    def fitted(cls, spans: Sequence[Span], d: Dictionary, dt: float, *, constant: bool) -> "Model":
        """Fit one model to `spans`, with an offset if `constant`."""
        result = fit(factorise(spans, d), d, constant=constant)
        return cls(d, result.rows, result.offset, dt)

    @cached_property
    def A(self) -> Array:
        """The lifted state matrix."""
        return self.dictionary.complete(self.rows)[0]

    @cached_property
    def B(self) -> Array:
        """The lifted input matrix."""
        return self.dictionary.complete(self.rows)[1]

    @property
    def observables(self) -> list[str]:
        """The name of each observable."""
        return self.dictionary.labels

    @property
    def poles(self) -> Any:
        """Continuous-time poles, the least stable first; pure delays are left out."""
        z = np.linalg.eigvals(self.dictionary.linearise(self.rows)[0]).astype(complex)
        s = np.log(z[np.abs(z) > 1e-6]) / self.dt
        return s[np.argsort(-s.real)]

    def predict(self, g: Array, u: Array) -> Array:
        """Return the next state of each sample, as a deviation."""
        rows = self.rows[: self.dictionary.n]
        return ((rows @ np.concatenate([g, u])).T + self.offset[: len(rows)]).T

    def free_run(self, history: Array, inputs: Array) -> Array:
        """Return the states, (steps, n, ...), that follow `history`; NaN once they overflow."""
        d = self.dictionary
        states = np.full((len(inputs), d.n, *history.shape[1:]), np.nan)
        with np.errstate(all="ignore"):
            for k, u in enumerate(inputs):
                history = d.advance(history, u, self.predict(d.lift(history), u))
                if not np.abs(history[: d.n]).max() < OVERFLOW:
                    break
                d.unwrap(history)
                states[k] = history[: d.n]
        return states

    def history_at(self, episode: Episode, k: int) -> Array:
        """Return the history at row `k`; before row 0 the plant is taken to be at rest."""
        d = self.dictionary
        past = np.maximum(k - np.arange(d.delays + 1), 0)
        history = np.concatenate([episode.x[past] - d.x0, episode.u[past[1:]] - d.u0], axis=None)
        d.unwrap(history)
        return history

    def simulate(self, episode: Episode, start: int | None = None) -> Array:
        """Run free on an episode's inputs, lifting the predicted state anew at each step.

        Parameters
        ----------
        episode : Episode
        start : int, optional
            How many rows are copied from ``episode.x``; by default, one more than the delays.

        Returns
        -------
        array like ``episode.x``
            NaN from the row on where an unstable prediction overflows.
        """
        d = self.dictionary
        if not isinstance(episode, Episode) or (episode.x.shape[1], episode.u.shape[1]) != (
            d.n,
            d.p,
        ):
            raise DataError(f"the model needs an Episode of {d.n} states and {d.p} inputs")
        start = min(d.delays + 1, len(episode.x)) if start is None else start
        if not isinstance(start, int | np.integer) or not 1 <= start <= len(episode.x):
            raise OptionError(f"start = {start!r} must be a whole number, 1 to {len(episode.x)}")
        inputs = episode.u[start - 1 : episode.pairs] - d.u0
        states = self.free_run(self.history_at(episode, start - 1), inputs)
        return np.concatenate([episode.x[:start], states + d.x0])

    def command(self, q: ArrayLike, v: ArrayLike, a: ArrayLike) -> Array:
        """Return the command that a motion of `joints` needs.

        Parameters
        ----------
        q, v, a : (joints,) or (samples, joints) arrays
            The positions, speeds and accelerations. The result has their shape.
        """
        if not self.inverse:
            raise OptionError("only a model that was identified with `joints` can give a command")
        count = self.inverse.count
        try:
            motion = np.array(np.broadcast_arrays(q, v, a), dtype=float)
        except (TypeError, ValueError):
            raise DataError("q, v and a must be numbers, in arrays of one shape") from None
        if motion.ndim not in (2, 3) or motion.shape[-1] != count or not np.isfinite(motion).all():
            raise DataError(
                f"q, v and a must be finite, with a column for each of {count} joint(s)"
            )
        if not motion.size:
            return motion[0]
        return self.inverse.commands(*motion.reshape(3, -1, count)).reshape(motion.shape[1:])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, atomically."""
        body = {
            "dt": self.dt,
            "observables": self.observables,
            "dictionary": self.dictionary.to_document(),
            "rows": self.rows,
            "offset": self.offset,
            "notes": self.notes,
        }
        body |= {"inverse": self.inverse.to_document()} if self.inverse else {"version": 1}
        write_atomically(path, encode("model", body, sealed=True) + "\n")

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], observables: Callable[..., Any] | None = None
    ) -> "Model":
        """Read a saved model; `observables` is your own function, if it was fitted with one."""
        with decoding("model", read_text(path), sealed=True) as stored:
            d = Dictionary.from_document(stored["dictionary"], observables)
            rows = read_array(stored["rows"], len(d.fitted), d.size + d.p)
            offset = read_array(stored["offset"], len(d.fitted))
            inverse = stored["inverse"] and InverseModel.from_document(stored["inverse"], d.p)
            return cls(d, rows, offset, positive(stored["dt"]), tuple(stored["notes"]), inverse)
