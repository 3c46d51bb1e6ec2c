"""Zhang and Cao: mild and severe cases with discontinuous seasons. The paper has no numerical example."""

import jax
import numpy as np

import jaxepi as je

from .common import figure, table


def closed_forms(model: je.Model) -> tuple[float, float]:
    """The paper's R0' for mild cases and R0'' for severe ones. R0 is the larger."""
    p = model.parameters
    mild, severe = ((1 - p["theta"]) * p[f"{b}.values.0"] + p["theta"] * p[f"{b}.values.1"] for b in ("beta_a", "beta"))
    susceptible = p["A"] / p["mu"]
    return susceptible * mild / (p["mu"] + p["r_a"]), susceptible * severe / (p["mu"] + p["d"] + p["r_b"])


def main() -> None:
    model = je.load("two_season")
    cases = {
        "mild cases lead (defaults)": model,
        "at the switch, r_b = 0.135": model.replace(r_b=0.135),
        "severe cases lead, r_b = 0.1": model.replace(r_b=0.1),
        "tenfold beta_b": model.replace({"beta_b.values": [1e-3, 2e-3]}),
        "extinction, r_a = 0.3": model.replace(r_a=0.3),
    }
    rows = [(f"R0: {name}", max(closed_forms(case)), je.r0(case)) for name, case in cases.items()]
    slope = (max(closed_forms(model.replace(theta=0.3))) - max(closed_forms(model))) / 0.05
    rows.append(("dR0/dtheta (defaults)", slope, jax.grad(je.r0)(model).theta))
    table("two_season", rows, ("", "the paper's formula", "computed"))

    with figure("two_season", 2, 2) as axes:
        sweeps = [
            ("r_b", np.linspace(0.05, 0.4, 22), model),
            ("theta", np.linspace(0.02, 0.98, 22), model.replace(r_b=0.12)),
        ]
        for ax, (name, values, base) in zip(axes, sweeps, strict=False):
            models = [base.replace({name: value}) for value in values]
            ax.plot(values, [closed_forms(case) for case in models], label=["R0', mild", "R0'', severe"])
            ax.plot(values, [je.r0(case) for case in models], "k.", label="je.r0")
            ax.set(xlabel=name, ylabel="R0")
            ax.legend()
        axes[1].set_title("r_b = 0.12")
        for ax, case in zip(axes[2:], (model.replace(r_b=0.1), model.replace(r_a=0.24)), strict=True):
            je.plot(je.simulate(case, np.linspace(0, 1800, 901)), ax, compartments=("Ia", "Ib"))
            ax.set(yscale="log", title=f"R0 = {je.r0(case):.3f}")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.legend(loc="lower left")


if __name__ == "__main__":
    main()
