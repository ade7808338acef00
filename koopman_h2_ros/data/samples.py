"""Batches of samples: the content of the ``samples`` topic, and each line of a recording."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..documents import decoding, encode, read_array
from ..errors import DataError
from ..numerics import Array
from ..options.declaration import positive
from .episodes import Episode

ROWS = 250
"""About this many steps travel in one message."""
MAX_SAMPLES = 2_000_000
TUNING = "tune-"
"""How the `source` of a tuning's samples begins. No gain is made of those unasked."""
ON_TRIAL = f"{TUNING}on-trial-"
"""The same, for a tuning that says when it has passed: by a chunk after which no `more` comes."""


class Piece(NamedTuple):
    """Steps `start` onwards of a source's episode; `x` has one row more than `u`."""

    episode: int
    start: int
    x: Array
    u: Array


@dataclass(frozen=True)
class Chunk:
    """One message. `source` and `index` identify it, so that a replay adds nothing twice."""

    source: str
    index: int
    dataset: int | None
    """None joins the one data set of all unnumbered samples."""
    dt: float
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    pieces: list[Piece]
    more: bool
    """The experiment goes on, so identification should wait."""

    @property
    def steps(self) -> int:
        """The number of samples."""
        return sum(len(piece.u) for piece in self.pieces)

    def to_json(self) -> str:
        """Return the message."""
        body = {item.name: getattr(self, item.name) for item in fields(self)}
        return encode("samples", body | {"pieces": [piece._asdict() for piece in self.pieces]})

    @classmethod
    def from_json(cls, text: str) -> "Chunk":
        """Read a message."""
        with decoding("samples", text) as stored:
            states, inputs = (tuple(map(str, stored[k])) for k in ("state_names", "input_names"))
            pieces = []
            for piece in stored["pieces"]:
                u = read_array(piece["u"], -1, len(inputs))
                x = read_array(piece["x"], len(u) + 1, len(states))
                Episode(x, u)  # refuses what could never be fitted
                pieces.append(Piece(int(piece["episode"]), int(piece["start"]), x, u))
            return cls(
                str(stored["source"]),
                int(stored["index"]),
                None if stored["dataset"] is None else int(stored["dataset"]),
                positive(stored["dt"]),
                states,
                inputs,
                pieces,
                bool(stored["more"]),
            )


def cut(episodes: Iterable[Episode]) -> Iterator[list[Piece]]:
    """Cut episodes into the pieces of successive messages."""
    pieces: list[Piece] = []
    room = ROWS
    for number, episode in enumerate(episodes):
        for start in range(0, episode.pairs, ROWS):
            stop = min(start + ROWS, episode.pairs)
            if stop - start > room:
                yield pieces
                pieces, room = [], ROWS
            pieces.append(Piece(number, start, episode.x[start : stop + 1], episode.u[start:stop]))
            room -= stop - start
    if pieces:
        yield pieces


class Store:
    """Chunks, accumulated into data sets."""

    def __init__(self) -> None:
        self._chunks: dict[tuple[str, int], Chunk] = {}
        self.samples = 0

    def add(self, chunk: Chunk) -> bool:
        """Keep a chunk, and tell whether it is new."""
        if (chunk.source, chunk.index) in self._chunks:
            return False
        if self.samples + chunk.steps > MAX_SAMPLES:
            raise DataError(
                f"too large: a recording holds at most {MAX_SAMPLES:,} samples; start another"
            )
        self._chunks[chunk.source, chunk.index] = chunk
        self.samples += chunk.steps
        return True

    @property
    def tuned_last(self) -> bool:
        """Whether the newest samples are a tuning's."""
        return bool(self._chunks) and next(reversed(self._chunks))[0].startswith(TUNING)

    def _usable(self) -> list[Chunk]:
        """Return the chunks that have the newest signals and period.

        Whatever failed a tuning may be in its samples, so those count only if there are no others.
        """
        passed = {chunk.source for chunk in self._chunks.values() if not chunk.more}
        chunks = [chunk for chunk in self._chunks.values() if chunk.pieces]
        chunks = [chunk for chunk in chunks if _layout(chunk) == _layout(chunks[-1])]
        sound = [c for c in chunks if c.source in passed or not c.source.startswith(ON_TRIAL)]
        return sound or chunks

    @property
    def unused(self) -> str:
        """Say which samples `datasets` leaves out; empty if it takes all."""
        count = self.samples - sum(chunk.steps for chunk in self._usable())
        if not count:
            return ""
        return (
            f"{count} samples are left out: they have other signals or another dt, or are from a "
            "tuning that did not pass"
        )

    def datasets(self) -> list[list[Episode]]:
        """Return the data sets that a design can use.

        Pieces join only where one continues exactly from another, so that no pair spans a loss.
        """
        chunks = self._usable()
        sources = {
            source: rank for rank, source in enumerate(dict.fromkeys(c.source for c in chunks))
        }
        groups: dict[tuple[str, int] | None, list[list[Piece]]] = {}
        expected = None
        for chunk in sorted(chunks, key=lambda chunk: (sources[chunk.source], chunk.index)):
            key = None if chunk.dataset is None else (chunk.source, chunk.dataset)
            runs = groups.setdefault(key, [])
            for piece in chunk.pieces:
                if (chunk.source, key, piece.episode, piece.start) != expected:
                    runs.append([])
                runs[-1].append(piece)
                expected = (chunk.source, key, piece.episode, piece.start + len(piece.u))
        return [[_join(run, chunks[-1]) for run in runs] for runs in groups.values()]


def _layout(chunk: Chunk) -> tuple[object, ...]:
    return chunk.dt, chunk.state_names, chunk.input_names


def _join(run: list[Piece], like: Chunk) -> Episode:
    x = np.concatenate([run[0].x[:1], *(piece.x[1:] for piece in run)])
    u = np.concatenate([piece.u for piece in run])
    return Episode(x, u, dt=like.dt, state_names=like.state_names, input_names=like.input_names)
