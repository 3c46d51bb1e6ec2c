"""Pieces of the page. Plain `str` is always escaped; only `Html` is let through."""

import contextlib
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullFormatter

from ..equations.notations import escaped
from ..plots.style import styled

R0 = "R₀"


class Html(str):
    """Markup that is safe as it is."""


def number(value: Any) -> str:
    """Six significant digits, and whole numbers of people in full."""
    value = float(value) + 0.0
    if np.isnan(value):
        return "–"
    return (f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:,.6g}").replace("-", "−")


def _content(part: Any) -> str:
    if part is None:
        return "–"
    if isinstance(part, Html):
        return part
    text = escaped(part if isinstance(part, str) else number(part))
    return re.sub(r"`(\w+)`", r"<code>\1</code>", text).replace(R0, "R<sub>0</sub>")


def joined(parts: Iterable[Any]) -> Html:
    return Html("".join(map(_content, parts)))


def tag(name: str, *parts: Any, kind: str = "") -> Html:
    attribute = kind and f' class="{kind}"'
    return Html(f"<{name}{attribute}>{joined(parts)}</{name}>")


def note(*sentences: str) -> Html:
    return tag("p", " ".join(sentences).strip(), kind="note") if any(sentences) else Html()


def math(*parts: str) -> Html:
    """From MathML."""
    return Html(f'<math displaystyle="true">{"".join(parts)}</math>')


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], *, numbers_from: int | None = None) -> Html:
    """Columns of numbers are aligned to the right, and so are those of text from `numbers_from` on."""
    rows = list(rows)
    kinds = ["" if all(isinstance(row[i], str) for row in rows) else "number" for i in range(len(header))]
    if numbers_from is not None:
        kinds[numbers_from:] = ["number"] * (len(header) - numbers_from)

    def line(name: str, cells: Sequence[Any]) -> Html:
        return tag("tr", *(tag(name, cell, kind=kind) for cell, kind in zip(cells, kinds, strict=True)))

    head = tag("thead", line("th", header)) if any(header) else Html()
    return tag("div", tag("table", head, tag("tbody", *(line("td", row) for row in rows))), kind="wide")


def folded(summary: str, *parts: Any) -> Html:
    return tag("details", tag("summary", summary), *parts)


@contextlib.contextmanager
def drawing(width: float, height: float) -> Iterator[Figure]:
    """A figure that pyplot does not know, so that no window opens and no notebook shows it."""
    with styled():
        yield FigureCanvasSVG(Figure(figsize=(width, height), dpi=72)).figure


def logarithmic(ax: Axes, side: str) -> None:
    """The usual labels of powers are mathematics, which the style turns off."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def picture(figure: Figure, caption: str) -> Html:
    """Inline SVG, the same each time, whose text can be searched."""
    buffer = io.StringIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": caption, "svg.image_inline": True}
    with matplotlib.rc_context(settings | {"figure.constrained_layout.use": False, "figure.autolayout": False}):
        # Left to `savefig`, the layout would cost a drawing of its own.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    # Every figure numbers its groups from 1, and ids must not repeat within a page.
    svg = re.sub(r'<g id="[^"]*"', "<g", buffer.getvalue().partition("<svg")[2])
    return tag("figure", Html(f'<svg role="img" aria-label="{escaped(caption)}"{svg}'), tag("figcaption", caption))
