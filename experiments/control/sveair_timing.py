"""The best time of year to vaccinate in the SVEAIR model, and what it gains over a constant rate of the same mean.

Run: python -m experiments.control.sveair_timing
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je
from jaxepi._presentation.plots.style import styled

from ..papers.common import table
from .common import save

PIECES = 12
# The paper's rate is 0.98.
MEAN_RATES = (0.05, 0.98)


def main() -> None:
    model = je.load("sveair")
    period, rows = je.period(model), []
    edges = np.linspace(0, period, PIECES + 1)
    with styled():
        picture, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6.4, 5))
        for mean in MEAN_RATES:
            timed = je.allocate(model, {"p": (0, PIECES * mean)}, "p", budget=mean, schedule=PIECES, starts=1)
            constant, used = float(je.r0(model.replace(p=mean))), np.flatnonzero(timed.values["p"] > 1e-6)
            when = ", ".join(f"{edges[i]:g}-{edges[i + 1]:g}" for i in used)
            rows.append((mean, constant, timed.r0, f"{1 - timed.r0 / constant:.2%}", when, timed.converged))
            bottom.stairs(timed.values["p"] / mean, edges, label=f"mean rate {mean:g}", linewidth=1.5)
        ts = np.linspace(0, period, 200)
        top.plot(ts, 1 + 0.3 * np.cos(2 * np.pi * ts / period), label="of the unvaccinated, β₁N₀", color="black")
        top.plot(
            ts, 0.8781 + 0.3 * np.sin(2 * np.pi * ts / period), "--", label="of the vaccinated, β₂N₀", color="black"
        )
        top.set(ylabel="rate of infection", ylim=(0.5, 1.6))
        bottom.set(xlabel="time", ylabel="vaccination rate / its mean")
        top.legend(ncols=2)
        bottom.legend(loc="upper left")
        table("R0 for a mean rate of vaccination", rows, ("mean", "constant", "timed", "gain", "when", "converged"))
        save(picture, Path(__file__).stem)


if __name__ == "__main__":
    main()
