"""The SVEAIR model: vaccination and asymptomatic infection with periodic transmission."""

import numpy as np

import jaxepi as je

from .common import figure, table

PRINTED_R0 = {0.016: "15.67", 0.34: "0.94"}


def main() -> None:
    models = {mu: je.load("sveair").replace(mu=mu) for mu in PRINTED_R0}
    rows = []
    for mu, model in models.items():
        radius = np.abs(np.linalg.eigvals(je.monodromy(model))).max()
        rows += [
            (f"mu = {mu}: R0", PRINTED_R0[mu], je.r0(model)),
            (f"mu = {mu}: R0 from averaged rates", None, je.r0_averaged(model)),
            (f"mu = {mu}: spectral radius of the monodromy matrix", "> 1" if mu < 0.1 else "< 1", f"{radius:.4g}"),
        ]
    orbit = je.endemic(models[0.016])
    rows += [(f"mu = 0.016: orbit at t = 0, {name}", "> 0", value) for name, value in orbit.state.items()]
    rows.append(("mu = 0.016: leading multipliers", None, orbit.multipliers[:3]))
    table("sveair", rows)

    for (mu, model), until in zip(models.items(), (240, 24), strict=True):
        ts = np.linspace(0, until, 1201)
        solution = je.simulate(model, ts)
        limit = je.simulate(orbit.model, ts).states if mu == 0.016 else je.disease_free(model)
        with figure(f"sveair_mu_{mu}", 2, 3) as axes:
            for ax, name in zip(axes, model.compartments, strict=True):
                ax.plot(ts, solution[name], label="from the paper's start")
                label = "endemic orbit" if mu == 0.016 else "disease-free state"
                ax.plot(ts, np.broadcast_to(limit[name], ts.shape), "--", linewidth=1, label=label)
                ax.set(xlabel="time", ylabel=name)
            axes[0].set_title(f"mu = {mu}, R0 = {je.r0(model):.4f}")
            axes[0].legend()


if __name__ == "__main__":
    main()
