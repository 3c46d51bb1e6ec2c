"""Shao and others: saturated incidence and saturated treatment."""

import jax
import numpy as np

import jaxepi as je

from .common import figure, table

# The first example. The second has the catalogue's defaults.
FREE = {"alpha": 0.6, "beta": 0.01, "delta": 0.05, "xi": 0.5, "k": 0.6, "d": 0.3, "mu": 0.2}
# What the paper says of the infected as each parameter rises.
EFFECTS = {"alpha": "falls", "xi": "falls", "mu": "falls", "beta": "rises", "k": "rises", "delta": "rises"}


def endemic_infected(model: je.Model) -> jax.Array:
    return je.endemic(model).state["I"]


def main() -> None:
    model, ts = je.load("sirs"), np.linspace(0, 20, 201)
    free, gradient = model.replace(FREE), jax.grad(endemic_infected)(model).parameters
    rows = [
        ("first example: R0", "0.2", je.r0(free)),
        ("first example: limit (S, I, R)", "(30, 0, 0)", list(je.disease_free(free).values())),
        ("second example: R0", "5", je.r0(model)),
        ("second example: limit (S, I, R)", "(30, 0, 0)", list(je.endemic(model).state.values())),
        *((f"dI*/d{name}", f"I {effect}", gradient[name]) for name, effect in EFFECTS.items()),
    ]
    table("sirs", rows)

    with figure("sirs_examples", 1, 2) as axes:
        for ax, case in zip(axes, (free, model), strict=True):
            je.plot(je.simulate(case, ts), ax).set_title(f"R0 = {je.r0(case):.3g}")
    with figure("sirs_parameters", 2, 3) as axes:
        for ax, name in zip(axes, EFFECTS, strict=True):
            for value in model.parameters[name] * np.array([0.5, 1, 2, 4]):
                ax.plot(ts, je.simulate(model.replace({name: value}), ts)["I"], label=f"{name} = {value:g}")
            ax.set(xlabel="time", ylabel="I", ylim=(0, 11), title=f"dI*/d{name} = {gradient[name]:+.3f}")
            ax.legend(ncols=2, fontsize="small")


if __name__ == "__main__":
    main()
