"""Pictures of results. Each module of this package registers `draw` for the results that it knows."""

import importlib
import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import JaxepiError, shorten
from ..._files import PathLike, atomic_path, is_stream
from .style import draw, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(result: Any, ax: "Axes | None" = None, **options: Any) -> Any:
    """Draw a result with Matplotlib.

    Args:
        result: a solution, or the result of any analysis or study.
        ax: a Matplotlib axis, or several for a picture with panels. By default a new figure is made.
        **options: by the kind of result.

            - A solution: `compartments`, and `by_group=True` for a line for each group.
            - A fit or a posterior: `forecast`, a length of time, and `rt=True` for a panel of Rt.
            - A sensitivity: `measure` (`"elasticity"` or `"gradient"`), `compartments`, and `ts` for a series.
            - A global sensitivity: `measure`, such as `"prcc"`, and `ts`.
            - A sweep: `level`, which is marked with a line, and `ts`.
            - An endemic state, a control or an outbreak probability: `compartments`.
            - A continuation: `compartment`.
            - An allocation: `points`, on the curve of cost against R0.

    Returns:
        The axis, or the axes of a picture with several panels. Save the picture with `ax.figure.savefig(path)`.

    Raises:
        JaxepiError: if there is no picture of such a result, or an option is invalid.

    Example:
        >>> import jaxepi as je
        >>> ax = je.plot(je.simulate(je.load("sir"), [0, 7, 14]), compartments=["I"])
        >>> ax.figure.savefig("infected.png")
    """
    from matplotlib.axes import Axes

    if ax is not None and not all(isinstance(one, Axes) for one in np.array(ax, dtype=object).flat):
        raise JaxepiError(
            f"ax must be a Matplotlib axis: got {shorten(ax)!r}. Give other options by name, as in compartments='I'."
        )
    for module in pkgutil.iter_modules(__path__):
        # Each brings in the analyses that it draws, which takes a while.
        if type(result) not in draw.registry:
            importlib.import_module(f"{__name__}.{module.name}")
    with styled():
        return draw(result, ax, **options)


def picture_format(path: PathLike) -> str:
    """The format that a file's ending names. A stream without one gets PNG."""
    from matplotlib.backend_bases import FigureCanvasBase

    ending = Path(path).suffix[1:].lower() or ("png" if is_stream(path) else "")
    if ending not in FigureCanvasBase.get_supported_filetypes():
        raise JaxepiError(f"Cannot tell the picture's format from {path}. End the name in .png, .pdf or .svg.")
    return ending


def save_plot(result: Any, path: PathLike, **options: Any) -> None:
    """Write a result's picture atomically, in the format that the file's ending names."""
    import matplotlib.pyplot as plt

    ending, figure = picture_format(path), np.ravel(plot(result, **options))[0].figure
    try:
        with styled(), atomic_path(path) as scratch:
            figure.savefig(scratch, format=ending)
    finally:
        plt.close(figure)
