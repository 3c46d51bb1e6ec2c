"""The look that all plots share, applied without touching the user's Matplotlib settings."""

import functools
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ..._errors import JaxepiError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..._model.calendar import Calendar

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")


def styled() -> AbstractContextManager:
    import matplotlib

    settings: Any = {
        "axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "figure.constrained_layout.use": True,
        "figure.figsize": (6.4, 4.0),
        "savefig.dpi": 150,
        # Users' names are text, even if they hold a dollar sign.
        "text.parse_math": False,
    }
    return matplotlib.rc_context(settings)


def axis_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots()[1]


def time_axis(ax: "Axes", ts: Any, calendar: "Calendar") -> Any:
    """Set up the horizontal axis, and give these times as it takes them: as dates if there is an origin."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if calendar.origin is None:
        ax.set_xlabel("time")
        return ts
    locator = AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    return calendar.dates(ts)


@functools.singledispatch
def draw(result: Any, ax: "Axes | None", **options: Any) -> Any:
    raise JaxepiError(f"There is no plot for a {type(result).__name__}. Pass the result of an analysis or a study.")
