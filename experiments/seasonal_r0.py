"""The README's figure: R0 of a seasonal SEIR model against the strength of the seasons, beside the averaged value."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxepi as je


def main() -> None:
    model = je.load("seasonal_seir").replace({"beta.mean": 0.22}, mu=0)
    amplitudes = np.linspace(0, 1, 101)
    _, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
    for analysis, label, colour in (je.r0_averaged, "from averaged rates", "#D55E00"), (je.r0, "R0", "#0072B2"):
        values = je.sweep(analysis, model, {"beta.amplitude": amplitudes})
        ax.plot(amplitudes, values, color=colour, label=label)
        print(f"{label} at amplitude 0.9: {values[90]:.4f}")
    ax.axhline(1, color="grey", linestyle=":")
    ax.set(xlabel="seasonal amplitude of transmission", ylabel="reproduction number", xlim=(0, 1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower left")
    ax.figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "seasonal-r0.png", dpi=110)


if __name__ == "__main__":
    main()
