"""Episodes, and data sets made of them."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, OptionError
from ..numerics import LARGEST, Array

PARTS = 4
"""A single data set is split into this many."""
_CHANGES = 8


def _signal(name: str, values: ArrayLike) -> Array:
    try:
        if np.iscomplexobj(values):
            raise TypeError("it is complex")
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} is not an array of real numbers: {error}") from None
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.size == 0:
        raise DataError(f"{name} has shape {array.shape}; give one row for each sample")
    if not -LARGEST < array.min() <= array.max() < LARGEST:
        row, column = np.argwhere(~(np.abs(array) < LARGEST))[0]
        raise DataError(
            f"{name}[{row}, {column}] is {array[row, column]}; values must be finite and below "
            f"{LARGEST:g}, with no NaN: end the episode there and start another after it"
        )
    return array


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """Name signals that have no names of their own."""
    return tuple(f"{prefix}{index + 1}" for index in range(count))


def _names(given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    if given is None:
        return default_names(prefix, count)
    if len(given) != count:
        raise DataError(f"{len(given)} names were given for the {count} columns of {prefix}")
    return tuple(map(str, given))


class Origin(NamedTuple):
    """What reading a log found out about an episode."""

    overridden: bool = False
    """Whether the plant may have got other commands than the logged ones."""
    doubts: tuple[str, ...] = ()
    stepwise: bool = True
    """Whether each input was logged with its measurement, and did not change between two."""


class Episode:
    """One unbroken, evenly sampled record of a plant.

    Parameters
    ----------
    x : (T + 1, n) or (T, n) array
        Measurements.
    u : (T, p) array
        Inputs; ``u[k]`` acts from ``x[k]`` to ``x[k + 1]``.
    w : (T, q) array, optional
        A recorded disturbance, from which ``B_w`` is estimated.
    dt : float, optional
        The period, where the source states it.
    state_names, input_names : sequence of str, optional
        By default ``x1, x2, ...`` and ``u1, u2, ...``.

    Examples
    --------
    >>> Episode([0.0, 1.0, 1.5], [1.0, 1.0]).pairs
    2
    """

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        w: ArrayLike | None = None,
        *,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        self.x, self.u = _signal("x", x), _signal("u", u)
        self.w = None if w is None else _signal("w", w)
        if len(self.x) - len(self.u) not in (0, 1):
            raise DataError(
                f"x has {len(self.x)} rows and u has {len(self.u)}; with one row for each "
                "sample, x needs as many as u, or one more"
            )
        if self.w is not None and len(self.w) != len(self.u):
            raise DataError(f"w has {len(self.w)} rows; it needs as many as u, {len(self.u)}")
        self.dt, self.origin = dt, Origin()
        self.state_names = _names(state_names, "x", self.x.shape[1])
        self.input_names = _names(input_names, "u", self.u.shape[1])

    @property
    def pairs(self) -> int:
        """The number of steps from one measurement to the next."""
        return len(self.x) - 1

    def __repr__(self) -> str:
        return f"<Episode: {self.pairs} steps of {self.state_names} under {self.input_names}>"


class Span(NamedTuple):
    """The steps `start` to `stop` of an episode; earlier rows may serve as their history."""

    episode: Episode
    start: int
    stop: int


def count_pairs(spans: Iterable[Span], delays: int = 0) -> int:
    """Count the steps that have `delays` samples of history."""
    return sum(max(0, span.stop - max(span.start, delays)) for span in spans)


def _dealt(episodes: Sequence[Episode], finely: dict[int, set[int]]) -> list[list[Span]]:
    """Deal short blocks in turn, so that each part sees every phase of the experiment.

    The steps in `finely`, by their episode's place, are dealt one by one.
    """
    block = max(1, min(sum(episode.pairs for episode in episodes) // (8 * PARTS), 250))
    parts: list[list[Span]] = [[] for _ in range(PARTS)]
    dealt = 0
    for place, episode in enumerate(episodes):
        start, single = 0, finely.get(place, ())
        while start < episode.pairs:
            stop = min(episode.pairs, start + block - dealt % block)
            stop = min([stop, *(k + (k == start) for k in single if k >= start)])
            part = start if start in single else dealt // block
            parts[part % PARTS].append(Span(episode, start, stop))
            dealt += stop - start
            start = stop
    return parts


def idle_inputs(spans: Sequence[Span]) -> list[int]:
    """Return the inputs that have one value in all of `spans`."""
    inputs = [e.u[start:stop] for e, start, stop in spans if stop > start]
    if not inputs:
        return []
    low, high = np.min([u.min(0) for u in inputs], 0), np.max([u.max(0) for u in inputs], 0)
    return np.flatnonzero(high - low <= 1e-12 * np.maximum(abs(low), abs(high))).tolist()


def _deal(episodes: Sequence[Episode]) -> list[list[Span]]:
    """Split one data set. An input's rare changes, such as a single step, go to every part."""
    parts = _dealt(episodes, {})
    rare = sorted({index for part in parts for index in idle_inputs(part)})
    changes = [
        (place, int(k))
        for place, episode in enumerate(episodes if rare else ())
        for k in np.flatnonzero(np.diff(episode.u[:, rare], axis=0).any(axis=1))[:_CHANGES] + 1
    ]
    finely: dict[int, set[int]] = {}
    for place, k in changes[:_CHANGES]:
        finely.setdefault(place, set()).update(range(max(0, k - 2 * PARTS), k + 8 * PARTS))
    return _dealt(episodes, finely) if finely else parts


def _nest(datasets: Any) -> list[list[Episode]]:
    usage = "datasets must be a list of lists of Episode, as in [[episode, ...], ...]"
    try:
        items: list[Any] = [datasets] if isinstance(datasets, Episode) else list(datasets)
        flat = all(isinstance(item, Episode) for item in items)
        nested = [items] if flat else [list(item) for item in items]
    except TypeError:
        raise DataError(usage) from None
    if not all(isinstance(episode, Episode) for group in nested for episode in group):
        raise DataError(usage)
    if not all(nested):
        raise DataError("too little data: a data set is empty; record at least one episode")
    return nested


@dataclass(frozen=True)
class Data:
    """Checked data sets of one plant, with their period. Each part gives one model."""

    parts: list[list[Span]]
    episodes: list[Episode]
    dt: float
    dealt: bool = False
    """Whether the parts are those of one data set."""

    @classmethod
    def gather(cls, datasets: Any, dt: float | None) -> "Data":
        """Check that the episodes agree with each other and with `dt`; split a single set."""
        nested = _nest(datasets)
        episodes = [episode for group in nested for episode in group]
        layouts = {
            (e.x.shape[1], e.u.shape[1], 0 if e.w is None else e.w.shape[1]) for e in episodes
        }
        if len(layouts) > 1:
            raise DataError(
                "the episodes differ in their numbers of (states, inputs, disturbances): "
                f"{sorted(layouts)}; use the same signals in all"
            )
        orders = {e.state_names + e.input_names for e in episodes}
        if len({frozenset(order) for order in orders}) < len(orders):
            raise DataError(f"the episodes list their signals in different orders: {orders}")
        periods = [episode.dt for episode in episodes if episode.dt is not None]
        if dt is None and not periods:
            raise OptionError("dt is missing: give the sampling period in seconds")
        slack = 0.02 if dt else 0.05  # the runs of a loop that keeps its own time differ a little
        dt = sorted(periods)[(len(periods) - 1) // 2] if dt is None else dt
        for period in periods:
            if not abs(period - dt) <= slack * dt:
                raise DataError(
                    f"an episode is sampled every {period:g} s, but dt is {dt:g} s; "
                    "read every log with the same dt, which resamples it. If a log's times only "
                    "have too few digits, also set time to none"
                )
        if len(nested) == 1:
            return cls(_deal(episodes), episodes, dt, True)
        return cls([[Span(e, 0, e.pairs) for e in group] for group in nested], episodes, dt)

    @property
    def spans(self) -> list[Span]:
        """All the data."""
        return [span for part in self.parts for span in part]

    @property
    def halves(self) -> list[list[Span]]:
        """The even and the odd parts: each half is held out from a fit to the other."""
        return [[span for part in self.parts[i::2] for span in part] for i in (0, 1)]

    def within(self, low: Array, high: Array) -> "Data":
        """Return the data without the samples outside a box of states, unless those are most."""

        def pieces(e: Episode) -> Iterator[Episode]:
            is_inside = ((low <= e.x) & (e.x <= high)).all(axis=1)
            edges = np.flatnonzero(np.diff(is_inside, prepend=False, append=False))
            for first, last in edges.reshape(-1, 2):
                if last - first > 1:
                    piece = copy(e)
                    piece.x, piece.u = e.x[first:last], e.u[first : last - 1]
                    piece.w = None if e.w is None else e.w[first : last - 1]
                    yield piece

        lowest, highest = self.extent("x")
        if (low <= lowest).all() and (highest <= high).all():
            return self
        sets = [self.episodes] if self.dealt else [[s.episode for s in p] for p in self.parts]
        kept = [[piece for episode in group for piece in pieces(episode)] for group in sets]
        for old, new in zip(sets, kept, strict=True):
            if sum(e.pairs for e in new) < sum(e.pairs for e in old) / 2:
                return self
        return Data.gather(kept, self.dt)

    def extent(self, signal: str) -> Array:
        """Return the (2, columns) lowest and highest values of ``"x"`` or ``"u"``."""
        arrays = [getattr(episode, signal) for episode in self.episodes]
        return np.array(
            [np.min([a.min(0) for a in arrays], 0), np.max([a.max(0) for a in arrays], 0)]
        )
