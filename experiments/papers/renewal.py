"""Resonance of the epidemic threshold: Bacaër's periodic renewal equations, on the model of Williams and Dye (1997)."""

import math

import jax
import numpy as np
from scipy.optimize import brentq

import jaxepi as je

from .common import figure, table

AMPLITUDES = np.array([0, 0.25, 0.5, 0.75, 1])
DELAYS = np.linspace(0, 2, 200)


def changed(model: je.Model, amplitude: float, delay: float) -> je.Model:
    return model.replace({"c.amplitude": amplitude, "L": delay})


def on_grid(fn, model: je.Model) -> np.ndarray:  # noqa: ANN001
    """`fn` for each amplitude and delay, in one vectorised call."""
    over_delays = jax.vmap(lambda amplitude, delay: fn(changed(model, amplitude, delay)), in_axes=(None, 0))
    return np.asarray(jax.jit(jax.vmap(over_delays, in_axes=(0, None)))(AMPLITUDES, DELAYS))


def draw(r0: np.ndarray, growth: np.ndarray) -> None:
    with figure("renewal", 1, 2) as axes:
        for ax, curves, label, threshold in zip(
            axes, (r0, growth), ("R0", "Growth rate per year"), (1, 0), strict=True
        ):
            ax.axhline(threshold, color="0.6", linewidth=0.8)
            for amplitude, curve in zip(AMPLITUDES, curves, strict=True):
                ax.plot(DELAYS, curve, label=f"ε = {amplitude:g}")
            ax.set(xlabel="Latent time L (years)", ylabel=label)
        axes[1].legend(ncols=2)


def main() -> None:
    model = je.load("delay_seis")
    r0, growth = on_grid(je.r0, model), on_grid(je.growth_rate, model)
    draw(r0, growth)

    def thresholds(amplitude: float, delay: float) -> np.ndarray:
        variant = changed(model, amplitude, delay)
        return np.array([je.r0(variant), je.growth_rate(variant)])

    delays = (0, 0.1, 0.5, 0.9, 1)
    rows = [(delay, *thresholds(0.5, delay), *thresholds(1, delay)) for delay in delays]
    table("delay_seis", rows, ("L", "R0, ε = 0.5", "r, ε = 0.5", "R0, ε = 1", "r, ε = 1"))

    def largest(values: object) -> str:
        return f"{np.abs(values).max():.0e}"

    fraction = [np.array(je.continued_fraction(changed(model, 1, delay))) - thresholds(1, delay) for delay in delays]
    neutral = brentq(lambda delay: je.small_amplitude(changed(model, 0.5, delay)).r0 - 1.2, 0.6, 0.9)
    formula = 1 - math.atan(2 * math.pi / float(model.a)) / math.pi
    early = je.simulate(model.replace({"initial.I": 1e-9}), [0, 59, 60])["I"]
    table(
        "Claims",
        [
            (
                "R0 at L + T less R0 at L, for ε = 1",
                "0",
                largest([(thresholds(1, x + 1) - thresholds(1, x))[0] for x in delays]),
            ),
            (
                "Effect of ε on R0 and r at L = T and 2T",
                "0",
                largest([thresholds(1, x) - thresholds(0, x) for x in (1, 2)]),
            ),
            ("Least R0, although c₀/a = 1.2", "below 1", r0.min()),
            ("L/T at which the ε² term of R0 vanishes", f"{formula:.7f}", neutral),
            ("r is monotone in L, for ε = 1", "no", bool((np.diff(growth[-1]) <= 0).all())),
            ("Continued fraction less the general method", None, largest(fraction)),
            ("Simulated early growth, for L = ε = 0.5", None, math.log(early[2] / early[1])),
            ("R0 of fixed_sis, for c₀L = 1.2 and ε = 0.5", None, je.r0(je.load("fixed_sis"))),
        ],
    )


if __name__ == "__main__":
    main()
