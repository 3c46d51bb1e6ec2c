"""Continuous against pulsed vaccination for the same doses, in the SIQR model with more or less seasonal contact.

Without seasons the two must tie: R0 follows the mean of S, which the balance of births, deaths and doses fixes.

Run: python -m experiments.control.pulsed_vaccination
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import jaxepi as je
from jaxepi._presentation.plots.style import styled

from ..papers.common import table
from .common import save

PERIOD = 2.0
# Per unit time, out of 4 births.
DOSES = 2.0
AMPLITUDES = (0.0, 0.3, 0.6, 0.9)
COST = "incidence(vaccination) + incidence(campaign)"


def best(model: je.Model, *, rate: float, fraction: float, dates: tuple[float, float]) -> Any:
    """Every search varies the same three numbers, some between equal bounds, so they share compiled code."""
    vary = {"p": (0, rate), "pulses.campaign.fraction": (0, fraction), "pulses.campaign.at": dates}
    return je.allocate(model, vary, COST, budget=DOSES, starts=2)


def main() -> None:
    campaign = {"campaign": je.Pulse("S", "R", 0.5, at=1.0, period=PERIOD)}
    rows = []
    for amplitude in AMPLITUDES:
        model = je.load("siqr").replace(b=je.Sinusoid(1.0, amplitude, PERIOD), pulses=campaign)
        continuous = best(model, rate=5, fraction=0, dates=(1, 1))
        pulsed = best(model, rate=0, fraction=1, dates=(0, PERIOD))
        date = pulsed.values["pulses.campaign.at"]
        opposite = (date + PERIOD / 2) % PERIOD
        mistimed = best(model, rate=0, fraction=1, dates=(opposite, opposite))
        converged = continuous.converged and pulsed.converged and mistimed.converged
        lead = round(1 - date / PERIOD, 4) if amplitude else None
        rows.append((amplitude, *(round(one.r0, 6) for one in (continuous, pulsed, mistimed)), lead, converged))
    header = ("amplitude", "continuous", "best pulse", "half a period off", "periods before the peak", "converged")
    table(f"R0 for {DOSES:g} doses per unit time", rows, header)

    with styled():
        picture, ax = plt.subplots()
        for column in (1, 2, 3):
            ax.plot(AMPLITUDES, [row[column] for row in rows], "o-", label=header[column])
        ax.set(xlabel="seasonal amplitude of contact", ylabel="R0", title="The same doses, given in three ways")
        ax.legend()
        save(picture, Path(__file__).stem)


if __name__ == "__main__":
    main()
