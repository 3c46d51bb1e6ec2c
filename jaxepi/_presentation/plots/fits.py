"""A fit against its data."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..._errors import JaxepiError
from ..._studies.fitting.estimate import Estimate
from .style import COLOURS, draw


@draw.register
def _(result: Estimate, ax: Axes | Sequence[Axes] | None, *, forecast: float = 0.0) -> Any:
    """A panel for each series, carried on for `forecast` units of model time."""
    frame, all_series = result.forecast(forecast), result._problem.series
    if ax is None:
        size = (7.2, 1.4 + 2.6 * len(all_series))
        ax = plt.subplots(len(all_series), sharex=True, figsize=size)[1]
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != len(all_series):
        raise JaxepiError(f"This fit has {len(all_series)} series. Give one axis for each, or none.")
    percent = f"{100 * result.level:g}%"
    for panel, series in zip(axes, all_series, strict=True):
        rows = frame[frame["series"] == series.name]
        x = rows["date" if "date" in rows else "t"].to_numpy()
        if result.converged or rows["low"].notna().any():
            band = {"color": COLOURS[0], "linewidth": 0}
            panel.fill_between(x, rows["low"], rows["high"], alpha=0.15, label=f"{percent} of observations", **band)
            panel.fill_between(
                x, rows["mean_low"], rows["mean_high"], alpha=0.35, label=f"{percent} for the mean", **band
            )
        panel.plot(x, rows["mean"], color=COLOURS[0], label="fitted" if result.converged else "not converged")
        panel.plot(x, rows["observed"], "o", color="black", markersize=3.5 if len(x) < 100 else 2, label="observed")
        if forecast:
            panel.axvline(x[len(series.ends) - 1], color=COLOURS[-1], linestyle=":")
        panel.set_ylabel(f"increase in {series.name}" if series.cumulative else series.name)
        panel.ticklabel_format(axis="y", style="plain", useOffset=False)
        if "date" in rows:
            panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(panel.xaxis.get_major_locator()))
    axes[-1].set_xlabel("" if "date" in frame else "time")
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, fontsize="small", borderaxespad=0)
    return axes[0] if len(axes) == 1 else axes
