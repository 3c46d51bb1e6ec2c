"""The cheapest mix of vaccination, quarantine and culling in the SIQR model, as the price of vaccination changes.

Run: python -m experiments.control.siqr_mix
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je
from jaxepi._presentation.plots.style import styled

from ..papers.common import table
from .common import save

MEASURES = {"p": "vaccination p", "delta": "quarantine δ", "k": "culling k"}
VARY = {"p": (0, 5), "delta": (0, 5), "k": (0, 1)}


def main() -> None:
    model, prices = je.load("siqr"), 4.0 * 2.0 ** np.arange(-8, 8.5, 0.5)
    # The price rides in the saturation a, which R0 ignores, so that a new price compiles nothing.
    mixes = [je.allocate(model.replace(a=price), VARY, "a * p^2 + 3 * delta^2 + k^2") for price in prices]
    rows = [
        (
            float(price),
            *(round(mix.values[name], 4) for name in VARY),
            round(mix.cost, 4),
            ", ".join(mix.binding) or None,
        )
        for price, mix in list(zip(prices, mixes, strict=True))[::4]
    ]
    table("Minimise c p² + 3 δ² + k² with R0 ≤ 1", rows, ("c", "p", "δ", "k", "cost", "at a bound"))
    print(f"\nAll {len(mixes)} converged: {all(mix.converged for mix in mixes)}")

    with styled():
        picture, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4))
        for name, label in MEASURES.items():
            left.plot(prices, [mix.values[name] for mix in mixes], label=label)
        left.set(xscale="log", xlabel="price c of vaccination", ylabel="rate", title="The cheapest mix with R0 = 1")
        left.xaxis.set_major_formatter("{x:g}")
        left.legend()
        je.plot(mixes[len(mixes) // 2], right, points=40).set(title="The least cost of each R0, at c = 4", xlim=(0, 4))
        right.set_ylim(0, 40)
        save(picture, Path(__file__).stem)


if __name__ == "__main__":
    main()
