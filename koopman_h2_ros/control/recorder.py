"""Pairs of a measurement and the command applied after it, gathered for publication."""

import uuid

import numpy as np

from ..data.samples import ROWS, Chunk, Piece


class Recorder:
    """Cuts a stream of steps into episodes, and those into chunks."""

    def __init__(self, prefix: str = "") -> None:
        self._source = prefix + uuid.uuid4().hex
        self._index = self._episode = self._start = 0
        self._pieces: list[Piece] = []
        self._x: list[list[float]] = []
        self._u: list[list[float]] = []
        self.samples = 0
        self.waiting = 0
        """Samples that no chunk has taken yet."""

    def _close_piece(self) -> None:
        if self._u:
            self._pieces.append(
                Piece(self._episode, self._start, np.array(self._x), np.array(self._u))
            )
            self._start += len(self._u)
            self._x, self._u = self._x[-1:], []

    def interrupt(self) -> None:
        """End the episode: the next measurement does not follow from the last."""
        if self._x:
            self._close_piece()
            self._episode, self._start, self._x = self._episode + 1, 0, []

    def add(self, x: list[float], applied: list[float] | None) -> None:
        """Add a measurement; `applied` is None unless it follows the last by a period."""
        if applied is None:
            self.interrupt()
        elif self._x:
            self._u.append(applied)
            self.samples += 1
            self.waiting += 1
        self._x.append(x)

    @property
    def is_unbroken(self) -> bool:
        """Whether the last measurement followed the one before by a period."""
        return bool(self._u or self._start)

    @property
    def full(self) -> bool:
        """Whether a chunk's worth is waiting."""
        return self.waiting >= ROWS

    def take(
        self, dt: float, states: tuple[str, ...], inputs: tuple[str, ...], more: bool
    ) -> Chunk:
        """Return what is waiting."""
        self._close_piece()
        chunk = Chunk(self._source, self._index, None, dt, states, inputs, self._pieces, more)
        self._index, self._pieces, self.waiting = self._index + 1, [], 0
        return chunk


class Overheard:
    """Another controller's commands, reduced to one for each period."""

    def __init__(self) -> None:
        self._held: list[float] | None = None
        self._changes: list[tuple[float, list[float] | None]] = []
        self._since = 0.0

    def hear(self, now: float, command: list[float] | None) -> None:
        """Note a command; None is one that could not be read."""
        if len(self._changes) > 10_000:  # no measurement is coming to close the period
            self.close(now)
        self._changes.append((now, command))

    def close(self, now: float) -> list[float] | None:
        """Return what acted since the last call: a prompt reply, or else the mean over time."""
        changes = [(self._since, self._held), *self._changes]
        self._held, self._changes, self._since = changes[-1][1], [], now
        spans = np.diff([time for time, _ in changes] + [now])
        if len(changes) == 1 or (len(changes) == 2 and spans[0] < spans.sum() / 4):
            return self._held
        commands = [command for _, command in changes if command is not None]
        if len(commands) < len(changes) or spans.min() < 0 or not spans.any():
            return None
        if len(set(map(len, commands))) > 1:
            return None
        return list(spans @ np.array(commands) / spans.sum())
