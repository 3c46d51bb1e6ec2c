"""`fit` beside SciPy's `minimize` over `odeint`, on the boarding-school outbreak, from one start to the same optimum.

Give the path of `influenza_england_1978_school` (R package outbreaks) as CSV. Without it the data are simulated. Both
sides start from the model file's values, move in logarithms and solve to about 1e-8, with the data already in memory.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import minimize
from scipy.special import gammaln

import jaxepi as je

from .timing import seconds

MODEL = Path(__file__).parents[2] / "tests" / "models" / "boarding_school.toml"
METHODS = ("BFGS", "L-BFGS-B", "Nelder-Mead")
ROUNDS = 25


def in_bed(beta: float, gamma: float) -> np.ndarray:
    def field(y: np.ndarray, t: float) -> tuple[float, float, float]:
        infection, recovery = beta * y[0] * y[1] / 763, gamma * y[1]
        return -infection, infection - recovery, recovery

    return odeint(field, [762.0, 1.0, 0.0], np.arange(15.0))[1:, 1]


def with_scipy(y: np.ndarray, likelihood: str, method: str) -> np.ndarray:
    def loss(logs: np.ndarray) -> float:
        beta, gamma, *rest = np.exp(logs)
        mean = np.maximum(in_bed(beta, gamma), 1e-30)
        if likelihood == "normal":
            return len(y) / 2 * np.log(((y - mean) ** 2).sum())
        if likelihood == "poisson":
            return (mean - y * np.log(mean)).sum()
        k = rest[0]
        return -(gammaln(y + k) - gammaln(k) + y * np.log(mean / (mean + k)) + k * np.log(k / (mean + k))).sum()

    return np.exp(minimize(loss, np.log([1.0, 0.3, 10.0][: 2 + (likelihood == "negbin")]), method=method).x[:2])


def main(path: str | None = None) -> None:
    if path is None:
        rng = np.random.default_rng(0)
        counts = rng.poisson(in_bed(1.7, 0.5) * rng.gamma(12, 1 / 12, 14))
        data = je.read_data(pd.DataFrame({"day": np.arange(1, 15), "in_bed": counts}), "day", "in_bed")
    else:
        data = je.read_data(path, "date", "in_bed")
    print(f"Data: {path or 'simulated'}. Each time is the least of {ROUNDS} rounds, in which the rivals take turns.")
    model, y = je.load(MODEL), data["in_bed"].to_numpy()
    for likelihood in ("poisson", "normal", "negbin"):
        fit = functools.partial(je.fit, model, data, observe="in_bed=I", free="beta,gamma", likelihood=likelihood)
        ours = functools.partial(fit, starts=1)
        print(f"\n{likelihood}: the first fit took {seconds(ours):.2f} s, with what it had to compile")
        found, runs = ours(), {"jaxepi, one start": ours, "jaxepi, default starts": fit}
        if not found.converged:
            raise RuntimeError("The fit did not converge.")
        for method in METHODS:
            theirs = functools.partial(with_scipy, y, likelihood, method)
            if np.allclose(theirs(), list(found.estimates.values())[:2], rtol=1e-3):
                runs[f"SciPy, {method}"] = theirs
            else:
                print(f"  SciPy, {method} ends elsewhere, so it is not timed")
        times = np.min([[seconds(run) for run in runs.values()] for _ in range(ROUNDS)], axis=0)
        for label, taken in zip(runs, times, strict=True):
            print(f"  {label:24} {1e3 * taken:7.2f} ms  {taken / times[0]:5.1f}x")


if __name__ == "__main__":
    main(*sys.argv[1:])
