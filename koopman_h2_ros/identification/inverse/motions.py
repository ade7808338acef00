"""Recorded joints as motions: positions, speeds and accelerations, beside the commands.

An acceleration from measured positions is mostly noise. So the model's equation is low-passed on
both sides, by one filter with no phase, and each of the filter's outputs is a *row* of the fit.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.ndimage import convolve1d
from scipy.signal import lfilter

from ...data.episodes import Episode
from ...errors import DataError
from ...numerics import TURN, Array, Flags

MAX_LATENCY = 0.1, 6, 14
"""The longest latency that is looked for: in seconds; but at least, and at most, so many
periods."""
_SPACING, _SAMPLES = 0.01, 20_000
"""Faster data is thinned to about this period, and longer data to this many samples."""
_PIECE = 2000
_WINDOW = {"effort": 0.25, "position": 0.16, "velocity": 0.16}
"""The filter's length in seconds. A servo shows its dynamics at higher frequencies."""
_LEAST_ROWS = 80


def _noise(signals: Sequence[Array]) -> Array:
    """Return the standard deviation of white noise on smooth signals, by fourth differences."""
    rough = np.vstack([np.diff(signal, 4, axis=0) for signal in signals])
    return np.asarray(np.percentile(np.abs(rough), 80, axis=0) / 1.28 / np.sqrt(70))


class Motions:
    """Arrays have a row for each sample, and a column for each joint."""

    def __init__(
        self, episodes: Sequence[Episode], dt: float, interface: str, wraps: Flags
    ) -> None:
        self.dt, self.interface, self.wraps, count = dt, interface, wraps, len(wraps)
        self._stride = stride = max(1, round(_SPACING / dt))
        self.period = stride * dt
        longest = int(np.clip(MAX_LATENCY[0] / dt, *MAX_LATENCY[1:]))
        self.latencies = dt * np.arange(-0.5, longest, 0.25)
        taps = np.hanning(max(6, round(_WINDOW[interface] / self.period)) + 2)[1:-1]
        hop, before = max(1, len(taps) // 5), longest + stride + 1
        self.overlap = len(taps) / hop / 2
        """So many rows in a row tell about as much as one."""
        offsets = np.cumsum([0, *(episode.pairs for episode in episodes)])
        runs = [
            np.arange(first + before, end - stride - 2, stride) for first, end in pairwise(offsets)
        ]
        runs = [run[k : k + _PIECE] for run in runs for k in range(0, len(run), _PIECE)]
        runs = [run for run in runs if len(run) >= len(taps)]
        runs = runs[:: max(1, round(sum(map(len, runs)) / _SAMPLES))]
        self._starts = np.cumsum([0, *map(len, runs)])
        firsts = [
            first + k
            for first, run in zip(self._starts, runs, strict=False)
            for k in range(0, len(run) - len(taps) + 1, hop)
        ]
        if len(firsts) < _LEAST_ROWS:
            raise DataError(
                f"too little data: a model of joints needs {_LEAST_ROWS * hop * self.period:.3g} s "
                f"of motion, in unbroken stretches of over "
                f"{(before + len(taps) * stride) * dt:.2g} s; record more"
            )
        self.rows = len(firsts)
        self._filter = sparse.csr_matrix(
            (
                np.tile(taps / taps.sum(), self.rows),
                np.add.outer(firsts, np.arange(len(taps))).ravel(),
                len(taps) * np.arange(self.rows + 1),
            ),
            (self.rows, self._starts[-1]),
        )
        self.row_period = hop * self.period
        used = [e for e in episodes if e.pairs > 4]
        x, u = map(np.vstack, zip(*map(self._unwrapped, episodes), strict=True))
        at = self._at = np.concatenate(runs)
        self._summed = np.cumsum(np.vstack([0 * u[:1], u]), axis=0)
        earlier, self.q, later = (x[at + k, :count] for k in (-stride, 0, stride))
        self.v = (later - earlier) / (2 * self.period)
        self.a = (later - 2 * self.q + earlier) / self.period**2
        smoothing = np.hanning(2 * max(1, round(0.02 / self.period)) + 3)
        self.smooth_v = np.vstack(
            [
                convolve1d(run, smoothing / smoothing.sum(), axis=0, mode="nearest")
                for run in self._split(self.v)
            ]
        )
        """For where a speed enters nonlinearly."""
        self.measured_v = x[at, count:]
        self.noise = _noise([self._unwrapped(e)[0] for e in used])
        """Of each measured signal."""
        self.region = np.array([self.q.min(axis=0), self.q.max(axis=0)])

    def _unwrapped(self, episode: Episode) -> tuple[Array, Array]:
        x, u = episode.x[: episode.pairs].copy(), episode.u[: episode.pairs].copy()
        angles = np.flatnonzero(self.wraps)
        x[:, angles] = np.unwrap(x[:, angles], axis=0)
        if self.interface == "position":
            x[:, angles] += TURN * np.round((u[:, angles] - x[:, angles]) / TURN)
        return x, u

    def _split(self, samples: Array) -> list[Array]:
        return np.split(samples, self._starts[1:-1])

    def filtered(self, samples: Array) -> Array:
        """Return the rows of samples of any shape."""
        flat = self._filter @ samples.reshape(len(samples), -1)
        return np.asarray(flat).reshape(self.rows, *samples.shape[1:])

    def washed_out(self, samples: Array, recovery: float) -> Array:
        """Return samples less their own lagging copy, as in `InverseModel`."""
        kept = np.exp(-self.period / recovery)
        runs = (run - run[0] for run in self._split(samples))
        return np.concatenate([lfilter([kept, -kept], [1, -kept], run, axis=0) for run in runs])

    def commands(self, latency: float) -> Array:
        """Return the rows of what the model is to give: the commands, or their lead over q."""
        ends = []
        for side in (-1, 1):
            place = 0.5 + side * self._stride / 2 - latency / self.dt
            whole, share = int(np.floor(place)), place % 1
            below, above = self._summed[self._at + whole], self._summed[self._at + whole + 1]
            ends.append(below + share * (above - below))
        u = (ends[1] - ends[0]) / self._stride
        return self.filtered(u - self.q if self.interface == "position" else u)
