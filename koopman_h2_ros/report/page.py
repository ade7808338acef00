"""One self-contained HTML page. Every text that goes in is escaped here."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..data.names import short_names
from ..documents import write_atomically

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #eee }
aside { padding: .3rem 1rem; border-left: .4rem solid }
.good { background: #e9f6ec; border-color: #2a8a43 }
.care { background: #fff6df; border-color: #d79a00 }
.bad { background: #fdeaea; border-color: #c62828 }
"""
_END = "</body></html>\n"
_PLOTS: Any = {
    "text.usetex": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
}


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if np.isfinite(value) else "diverges"
    return escape(f"{value:,}" if isinstance(value, int) else str(value))


class Page:
    """A report, built from top to bottom."""

    def __init__(self, title: str, states: Sequence[str] = (), inputs: Sequence[str] = ()) -> None:
        pairs = zip([*states, *inputs], short_names(states, inputs), strict=True)
        self.short = {name: short for name, short in pairs if name != short}
        """The signals are called by these names, wherever they are mentioned."""
        whole = map(re.escape, sorted(self.short, key=len, reverse=True))
        self._whole = re.compile("|".join(whole) or "(?!)")
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def _named(self, value: Any) -> Any:
        if isinstance(value, str):
            return self._whole.sub(lambda match: self.short[match[0]], value)
        if isinstance(value, dict):
            return {self._named(key): entry for key, entry in value.items()}
        return list(map(self._named, value)) if isinstance(value, list | tuple) else value

    def signals(self) -> None:
        """Add the key to the short names."""
        if self.short:
            rows = (
                f"<tr><td>{escape(s)}</td><td>{escape(n)}</td></tr>" for n, s in self.short.items()
            )
            self._parts.append(
                "<details><summary>The signals' whole "
                f"names</summary><table>{''.join(rows)}</table></details>"
            )

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{escape(self._named(text))}</p>")

    def items(self, texts: Iterable[str]) -> None:
        """Add a list, if there is anything to list."""
        if entries := "".join(f"<li>{escape(self._named(text))}</li>" for text in texts):
            self._parts.append(f"<ul>{entries}</ul>")

    def box(self, tone: str, headline: str, texts: Iterable[str]) -> None:
        """Add a statement that stands out; `tone` is good, care or bad."""
        self._parts.append(f'<aside class="{tone}"><p><strong>{escape(headline)}</strong></p>')
        self.items(texts)
        self._parts.append("</aside>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Add a table."""
        lines = ["".join(f"<th>{escape(self._named(name))}</th>" for name in header)]
        lines += ["".join(f"<td>{_cell(self._named(value))}</td>" for value in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def figure(self, description: str, draw: Callable[..., None], *arguments: Any) -> None:
        """Add the picture that ``draw(figure, *arguments)`` makes."""
        picture = io.BytesIO()
        with matplotlib.rc_context(_PLOTS), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of glyphs that the font lacks, and empty log axes
            figure = Figure(figsize=(9.5, 3.2), dpi=100, layout="constrained")
            draw(figure, *self._named(arguments))
            figure.savefig(picture, format="png", metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def html(self) -> str:
        """Return the page."""
        head = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>"
        )
        return "\n".join([head, *self._parts, _END])

    def after(self, other: str) -> str:
        """Return another page of this class, continued by this one."""
        return "\n".join([other.removesuffix(_END), *self._parts, _END])

    def save(self, path: Path) -> None:
        """Write the page."""
        write_atomically(path, self.html())
