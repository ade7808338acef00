"""The stretches of the data in which the inputs act. An idle one proves nothing about them."""

from typing import Any

import numpy as np

from ..data.episodes import Data, Span, count_pairs

FEW_MOVES = 4
_LONGEST_BLOCK, _MOST_BLOCKS = 50, 10_000


class Activity:
    """The data's steps, one episode after the other, in blocks; and where each input moves."""

    def __init__(self, data: Data, delays: int) -> None:
        self._spans = [Span(e, delays, e.pairs) for e in data.episodes if e.pairs > delays]
        self._ends = np.cumsum([stop - start for _, start, stop in self._spans])
        self._count = count = count_pairs(self._spans)
        self._size = max(1, min(count // 40, _LONGEST_BLOCK), count // _MOST_BLOCKS)
        u = np.concatenate([e.u[start:stop] for e, start, stop in self._spans])
        starts = np.arange(0, count, self._size)
        before = u[np.maximum(starts - 1, 0)]
        before[0] = self._spans[0].episode.u[0]
        ranges = np.maximum(np.maximum.reduceat(u, starts), before)
        ranges -= np.minimum(np.minimum.reduceat(u, starts), before)
        self._moving = (ranges > 0.1 * np.minimum(ranges.max(axis=0), 4 * u.std(axis=0))).T
        self.moves = self._moving.sum(axis=1)
        """The blocks in which each input moves."""

    def _with_responses(self, blocks: Any, own: Any) -> Any:
        """Mark `blocks`, and as many after each as twice the usual wait for the next of `own`."""
        count = self._moving.shape[1]
        tail = int(2 * np.median(np.diff(own))) if len(own) >= FEW_MOVES else count
        marks = np.zeros(count + 1, dtype=int)
        np.add.at(marks, blocks, 1)
        np.add.at(marks, np.minimum(blocks + tail, count), -1)
        return np.cumsum(marks[:-1]) > 0

    def _cut(self, marked: Any) -> list[Span]:
        edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)) * self._size
        found = []
        for first, last in np.minimum(edges, self._count).reshape(-1, 2).tolist():
            place = int(np.searchsorted(self._ends, first, "right"))
            while first < last:
                (episode, _, stop), end = self._spans[place], int(self._ends[place])
                found.append(Span(episode, stop - (end - first), stop - max(0, end - last)))
                first, place = end, place + 1
        return found

    def acting(self, index: int | None = None) -> list[Span]:
        """Return the stretches in which one input acts, or any."""
        owns = map(np.flatnonzero, self._moving if index is None else self._moving[[index]])
        marked = np.any([self._with_responses(own, own) for own in owns], axis=0)
        return self._cut(marked if marked.any() else ~marked)

    def split(self) -> tuple[list[Span], list[Span]]:
        """Return what to fit to, and what to try on: the last quarter of each input's moves.

        An input with few moves has none to spare.
        """
        held = np.zeros(self._moving.shape[1], dtype=bool)
        for own in map(np.flatnonzero, self._moving[self.moves >= FEW_MOVES]):
            held |= self._with_responses(own[3 * len(own) // 4 :], own)
        if not 0 < held.mean() < 0.7:
            return self._spans, self.acting()
        return self._cut(~held), self._cut(held)
