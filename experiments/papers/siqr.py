"""Ma, Nie and Yu: non-monotone incidence with vaccination, quarantine and culling."""

import jax
import numpy as np

import jaxepi as je

from .common import figure, table

# The scaled system's values in the two examples, and the six starts (S, I, Q, R) of each.
FREE = {"A": 0.2, "rho": 3, "d": 0.4, "p": 0.2, "m": 0.5, "gamma": 0.1, "delta": 0.2, "epsilon": 0.4}
ENDEMIC = {"A": 4, "rho": 0.02, "d": 0.5, "p": 0.2, "m": 0.8, "gamma": 0.1, "delta": 0.1, "epsilon": 0.25}
FREE_STARTS = [
    (0.15, 0.03, 0.2, 0.3),
    (0.075, 0.025, 0.1, 0.05),
    (0.2, 0.05, 0.03, 0.1),
    (0.25, 0.05, 0.16, 0.2),
    (0.4, 0.1, 0.08, 0.12),
    (0.1, 0.2, 0.05, 0.15),
]
ENDEMIC_STARTS = [
    (0.6, 3.4, 2.2, 4.5),
    (1.5, 3, 2.4, 4),
    (3.5, 0.5, 1.8, 2),
    (2.5, 1.6, 0.9, 3.4),
    (3, 1.2, 4, 2.6),
    (2, 2.6, 0.5, 1.5),
]
CONTROLS = {"p": "vaccination", "delta": "quarantine", "k": "culling"}


def courses(values: dict, starts: list[tuple], until: float) -> list[je.Solution]:
    model, ts = je.load("siqr_scaled").replace(values), np.linspace(0, until, 201)
    return [je.simulate(model.replace(initial=dict(zip("SIQR", start, strict=True))), ts) for start in starts]


def infected_by_formula(values: dict, *, corrected: bool) -> float:
    """I* of the scaled system. The printed formula lacks rho under the root."""
    exits, rho = values["d"] + values["p"], values["rho"]
    r0 = values["A"] / (exits * values["m"])
    return (np.sqrt(1 + 4 * (rho if corrected else 1) * exits**2 * (r0 - 1)) - 1) / (2 * rho * exits)


def main() -> None:
    model, free, endemic = je.load("siqr"), *(je.load("siqr_scaled").replace(values) for values in (FREE, ENDEMIC))
    r0, gradient, state = je.r0(model), jax.grad(je.r0)(model), je.endemic(endemic)
    m = model.d + model.p1 + model.gamma + model.delta + model.k
    rows = [
        ("dR0/dp", -r0 / (model.d + model.p), gradient.p),
        ("dR0/ddelta", -r0 / m, gradient.delta),
        ("dR0/dk", -r0 / m, gradient.k),
        ("first example: R0", "2/3", je.r0(free)),
        ("first example: limit (S, I, Q, R)", "(1/3, 0, 0, 1/6)", list(je.disease_free(free).values())),
        ("second example: R0", "50/7", je.r0(endemic)),
        ("second example: S*", None, state.state["S"]),
        ("second example: I*, by the printed formula", infected_by_formula(ENDEMIC, corrected=False), state.state["I"]),
        ("second example: Q*", None, state.state["Q"]),
        ("second example: R*", "1.446", state.state["R"]),
        ("second example: eigenvalues", "real parts < 0", state.eigenvalues),
    ]
    table("siqr", rows)

    examples = [(FREE, FREE_STARTS, 30, je.disease_free(free)), (ENDEMIC, ENDEMIC_STARTS, 12, state.state)]
    with figure("siqr_examples", 2, 4, figsize=(13, 6)) as axes:
        for row, (values, starts, until, limit) in zip(axes.reshape(2, 4), examples, strict=True):
            solutions = courses(values, starts, until)
            for ax, name in zip(row, "SIQR", strict=True):
                for solution in solutions:
                    ax.plot(solution.ts, solution[name], linewidth=1)
                ax.axhline(limit[name], color="black", linestyle=":")
                ax.set(xlabel="time", ylabel=name)
        axes[0].set_title("R0 = 2/3")
        axes[4].set_title("R0 = 50/7")
    with figure("siqr_controls", figsize=(5.5, 3.6)) as (ax,):
        extra = np.linspace(0, 5.5, 56)
        for (name, meaning), style in zip(CONTROLS.items(), ("-", "-", "--"), strict=True):
            values = [je.r0(model.replace({name: model.parameters[name] + more})) for more in extra]
            ax.plot(extra, values, style, label=f"{name}, {meaning}")
        ax.axhline(1, color="black", linestyle=":")
        ax.set(xlabel="added to the rate", ylabel="R0")
        ax.legend()


if __name__ == "__main__":
    main()
