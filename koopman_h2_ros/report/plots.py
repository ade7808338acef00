"""The pictures of the reports. Each function draws on the figure that it is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..numerics import Array

MOST_PANELS = 24
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#777777")
_DASHES = ("-", "--", ":", "-.", "-")


def _literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _panels(figure: Figure, titles: Sequence[str], across: int, height: float = 2.3) -> list[Any]:
    titles = titles[:MOST_PANELS]
    across = min(across, len(titles))
    down = -(-len(titles) // across)
    figure.set_figheight(height * (0.7 if down > 4 else 1) * down + 0.5)
    short = [_literal(title if len(title) < 46 else "…" + title[-44:]) for title in titles]
    return [figure.add_subplot(down, across, i + 1, title=title) for i, title in enumerate(short)]


def _legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(map(_literal, labels), handles, strict=True))
    if len(once) > 1:
        figure.legend(once.values(), once, loc="upper center", ncols=min(5, len(once)))
        # By hand, since Ubuntu 24.04's matplotlib has no loc="outside".
        inches = 0.1 + 0.2 * -(-len(once) // 5)
        figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - inches / figure.get_figheight()))


def signals(figure: Figure, dt: float, names: Sequence[str], runs: Mapping[str, Array]) -> None:
    """Draw a panel for each signal, with a line for each of the (steps, signals, ...) runs."""
    panels = _panels(
        figure,
        names,
        1 if len(names) == 1 else 3 if len(names) in (3, 5, 6) or len(names) > 8 else 2,
    )
    for index, axes in enumerate(panels):
        for (label, run), colour, dashes in zip(runs.items(), _COLOURS, _DASHES, strict=False):
            axes.plot(dt * np.arange(len(run)), run[:, index], dashes, color=colour, label=label)
        # A run that diverges leaves the frame, so that the others stay readable.
        first = next(iter(runs.values()))[:, index]
        if np.isfinite(first).any():
            low, high = np.nanmin(first), np.nanmax(first)
            room = 4 * (high - low) or np.inf
            bottom, top = np.clip(axes.dataLim.intervaly, low - room, high + room)
            axes.set_ylim(bottom - (top - bottom) / 20, top + (top - bottom) / 20)
        axes.set_xlabel("time (s)")
    _legend(figure, panels[0])


def correlations(
    figure: Figure,
    states: Sequence[str],
    inputs: Sequence[str],
    lags: Any,
    values: Array,
    band: float,
) -> None:
    """Draw a panel for each input, with the states whose errors correlate with it most."""
    shown = np.sort(np.argsort(-np.abs(values).max(axis=(0, 2)))[: len(_COLOURS)])
    panels = _panels(figure, inputs, 2)
    for index, axes in enumerate(panels):
        axes.axhspan(-band, band, color="#dddddd")
        for state, colour in zip(shown, _COLOURS, strict=False):
            axes.plot(lags, values[:, state, index], ".-", color=colour, label=states[state][-40:])
        axes.set(xlabel="samples by which the input comes later", ylabel="correlation")
    _legend(figure, panels[0])


def vertex_errors(figure: Figure, dt: float, errors: Mapping[str, Array]) -> None:
    """Draw each model's prediction error against the horizon."""
    (axes,) = _panels(figure, ["RMS prediction error"], 1, 2.8)
    for label, error in errors.items():
        axes.plot(dt * np.arange(len(error)), error, label=label)
    axes.set_xlabel("horizon (s)")
    _legend(figure, axes)


def space_time(figure: Figure, dt: float, fields: Mapping[str, Array]) -> None:
    """Draw the height of the waves over place and time, on one scale."""
    panels = _panels(figure, list(fields), 3, 2.6)
    size = np.abs(next(iter(fields.values()))[0]).max() * 1.2
    for axes, field in zip(panels, fields.values(), strict=True):
        extent = (0, dt * len(field), -np.pi, np.pi)
        style = {"origin": "lower", "aspect": "auto", "cmap": "RdBu_r", "vmin": -size, "vmax": size}
        image = axes.imshow(field.T, extent=extent, **style)
        axes.set(xlabel="time (s)", ylabel="place")
        axes.grid(False)
    figure.colorbar(image, ax=panels, label="height")


def coverage(figure: Figure, names: Sequence[str], samples: Array, point: Array) -> None:
    """Draw each signal's histogram, with the operating point."""
    for axes, values, mark in zip(_panels(figure, names, 3, 1.9), samples.T, point, strict=False):
        axes.hist(values, 50, color=_COLOURS[0])
        axes.axvline(mark, color=_COLOURS[1])
        axes.set_yticks([])


def spectra(figure: Figure, dt: float, names: Sequence[str], u: Array) -> None:
    """Draw each input's power spectral density."""
    from scipy.signal import welch

    for axes, values in zip(_panels(figure, names, 3, 2.1), u.T, strict=False):
        frequency, power = welch(values, 1 / dt, nperseg=min(1024, len(values) // 4))
        axes.loglog(frequency[1:], power[1:], color=_COLOURS[0])
        axes.set(xlabel="frequency (Hz)", ylabel="power per Hz")


def poles(figure: Figure, sets: Mapping[str, Any]) -> None:
    """Draw each set of discrete-time poles, with the unit circle."""
    turn = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    for axes, values in zip(_panels(figure, list(sets), 2, 3.4), sets.values(), strict=True):
        axes.plot(turn.real, turn.imag, color="#999999", linewidth=0.8)
        for row in np.atleast_2d(values)[:16]:
            axes.plot(row.real, row.imag, "x", markersize=5)
        axes.set(aspect="equal", xlabel="real", ylabel="imaginary")
