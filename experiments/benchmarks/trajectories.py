"""Two years of a seasonal SEIRS model beside SciPy's `odeint`, and a likelihood's gradient beside CasADi with CVODES.

Each side gets the loosest tolerance at which the infected on every day, or the gradient, are right to 1e-6.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import odeint

import jaxepi as je

from .timing import cheapest, compiled, installed, is_double, peak_memory, race, verdict

NAMES = ("beta.mean", "beta.amplitude", "sigma", "gamma", "waning")
VALUES = np.array([0.4, 0.3, 0.25, 0.2, 1 / 180])
START, PEOPLE = (999_900.0, 0.0, 100.0, 0.0), 1e6
DAYS, WEEKS = np.arange(731.0), np.arange(0.0, 729, 7)
TOLERANCES = [10 ** (-k / 2) for k in range(8, 25)]
BATCH = VALUES * np.random.default_rng(0).uniform(0.9, 1.1, (256, len(VALUES)))


class SEIRS(je.Model):
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    beta: je.Parameter
    sigma: je.Parameter
    gamma: je.Parameter
    waning: je.Parameter

    def flows(self, t: jax.Array, y: je.State) -> dict[str, je.Flow]:
        return {
            "infection": je.Infection("S", "E", self.beta * y.S * y.I / PEOPLE),
            "onset": je.Flow("E", "I", self.sigma * y.E),
            "recovery": je.Flow("I", "R", self.gamma * y.I),
            "waning": je.Flow("R", "S", self.waning * y.R),
        }


def infected(values: jax.Array, ts: np.ndarray, rtol: float) -> jax.Array:
    model = SEIRS(je.Sinusoid(values[0], values[1], 365), *values[2:], initial=dict(zip("SEIR", START, strict=True)))
    return je.simulate(model, ts, rtol=rtol)["I"]


def rates(y: list, t: float, values: list, cos: Callable = math.cos) -> list:
    mean, amplitude, sigma, gamma, waning = values
    infection = mean * (1 + amplitude * cos(2 * math.pi * t / 365)) * y[0] * y[2] / PEOPLE
    onset, recovery, loss = sigma * y[1], gamma * y[2], waning * y[3]
    return [loss - infection, infection - onset, onset - recovery, recovery - loss]


def with_scipy(values: np.ndarray, ts: np.ndarray, rtol: float) -> np.ndarray:
    return odeint(rates, START, ts, args=(values.tolist(),), rtol=rtol, atol=rtol, mxstep=50_000)[:, 2]


def with_casadi(counts: np.ndarray, rtol: float) -> Callable[[], np.ndarray]:
    """The faster of forward and adjoint sensitivities, which for five parameters is forward."""
    import casadi

    y, t, p = casadi.SX.sym("y", 4), casadi.SX.sym("t"), casadi.SX.sym("p", len(VALUES))
    system = {"x": y, "t": t, "p": p, "ode": casadi.vertcat(*rates(y, t, casadi.vertsplit(p), casadi.cos))}
    solve = casadi.integrator("solve", "cvodes", system, 0, WEEKS[1:], {"reltol": rtol, "abstol": rtol})
    values = casadi.MX.sym("values", len(VALUES))
    mean = solve(x0=START, p=values)["xf"][2, :].T
    loss = casadi.Function("loss", [values], [casadi.sum1(mean - counts * casadi.log(mean))], {"ad_weight": 0})
    gradient = loss.jacobian()
    return lambda: gradient(VALUES, 0).full().ravel()


def main() -> None:
    accuracy, ours = (1e-6, TOLERANCES) if is_double() else (1e-2, TOLERANCES[:4])
    alone = jax.jit(infected, static_argnames="rtol")
    exact = with_scipy(VALUES, DAYS, 1e-13)
    compiled("simulate", lambda: alone(VALUES, DAYS, ours[0]))
    rtol = cheapest("jaxepi", ours, lambda rtol: alone(VALUES, DAYS, rtol), exact, accuracy)
    theirs = cheapest("SciPy", TOLERANCES, lambda rtol: with_scipy(VALUES, DAYS, rtol), exact, accuracy)
    model = SEIRS(je.Sinusoid(*VALUES[:2], 365), *VALUES[2:], initial=dict(zip("SEIR", START, strict=True)))

    def daily(model: SEIRS) -> jax.Array:
        return je.simulate(model, DAYS, rtol=rtol)["I"]

    batch = functools.partial(je.sweep, daily, model, pd.DataFrame(BATCH, columns=NAMES), progress=False)
    np.testing.assert_allclose(compiled("batch", batch)[-1], with_scipy(BATCH[-1], DAYS, 1e-13), rtol=10 * accuracy)
    values, days = jnp.asarray(VALUES), jnp.asarray(DAYS)
    runs = {
        "alone": lambda: alone(values, days, rtol),
        "batch": batch,
        "SciPy": lambda: with_scipy(VALUES, DAYS, theirs),
    }
    times = race(runs, rounds=15)
    verdict("a trajectory", times["alone"], "SciPy", times["SciPy"], 4)
    verdict(f"each of {len(BATCH)}", times["batch"] / len(BATCH), "SciPy", times["SciPy"], 15)

    if installed("casadi"):
        counts = np.random.default_rng(1).poisson(with_scipy(VALUES * 1.05, WEEKS, 1e-10)[1:]).astype(float)

        @functools.partial(jax.jit, static_argnames="rtol")
        @jax.grad
        def gradient(values: jax.Array, rtol: float) -> jax.Array:
            mean = infected(values, WEEKS, rtol)[1:]
            return jnp.sum(mean - counts * jnp.log(mean))

        exact = with_casadi(counts, 1e-13)()
        compiled("gradient", lambda: gradient(values, rtol=ours[0]))
        loosest = cheapest("jaxepi", ours, lambda rtol: gradient(values, rtol=rtol), exact, accuracy)
        theirs = cheapest("CasADi", TOLERANCES, lambda rtol: with_casadi(counts, rtol)(), exact, accuracy)
        times = race({"ours": lambda: gradient(values, rtol=loosest), "CasADi": with_casadi(counts, theirs)}, rounds=15)
        verdict("a likelihood's gradient", times["ours"], "CasADi", times["CasADi"], 5)
    print(f"peak memory {peak_memory():.2f} GB")


if __name__ == "__main__":
    main()
