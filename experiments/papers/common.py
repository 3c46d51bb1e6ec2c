"""What the papers' scripts share: tables of printed against computed values, and figures."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxepi._files import atomic_path
from jaxepi._presentation.plots.style import styled

OUTPUT = Path(__file__).parents[1] / "output" / "papers"


def _cell(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(_cell, value)) + ")"
    if isinstance(value, complex):
        return f"{value.real:.7g}{value.imag:+.7g}i" if value.imag else f"{value.real:.7g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else f"{value + 0:.9g}" if isinstance(value, float) else str(value)


def table(title: str, rows: Iterable[Sequence[Any]], header: Sequence[str] = ("", "printed", "computed")) -> None:
    """Print a Markdown table. Give a paper's own values as text, so that they keep their digits."""
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")


@contextlib.contextmanager
def figure(name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[np.ndarray]:
    """A flat array of axes to draw on, then saved as experiments/output/papers/NAME.png."""
    with styled():
        options.setdefault("figsize", (4.2 * columns, 3.1 * rows))
        picture, axes = plt.subplots(rows, columns, squeeze=False, **options)
        try:
            yield axes.ravel()
            OUTPUT.mkdir(parents=True, exist_ok=True)
            with atomic_path(OUTPUT / f"{name}.png") as scratch:
                picture.savefig(scratch, dpi=110)
        finally:
            plt.close(picture)
    print(f"\nWrote {OUTPUT / name}.png")
