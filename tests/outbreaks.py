"""Simulated outbreaks for the tests of fitting, solved by SciPy. They share shapes, so that they share compilations."""

import functools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaxepi as je
from tests.support import reference

DAYS = np.arange(1.0, 15)


def sir(beta, gamma, ts=DAYS):
    """S, I and R of the boarding-school model."""

    def field(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1], gamma * y[1]]

    return solve_ivp(field, (0, ts[-1]), [762, 1, 0], t_eval=ts, method="DOP853", rtol=1e-11, atol=1e-11).y


def overdispersed(mean, dispersion, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean * rng.gamma(dispersion, 1 / dispersion, len(mean)))


COUNTS = overdispersed(sir(1.7, 0.5)[1], 10)
TABLE = pd.DataFrame({"day": DAYS, "ill": COUNTS})
SCHOOL = {"time": "day", "observe": "ill=I", "free": "beta,gamma"}


def school(table=TABLE, **options):
    return je.fit(reference("boarding_school"), table, **{**SCHOOL, **options})


@functools.cache
def school_fit(likelihood="negbin"):
    return school(likelihood=likelihood)


def log_likelihood(likelihood, y, mean, spread=None):
    if likelihood == "poisson":
        return stats.poisson.logpmf(y, mean).sum()
    if likelihood == "normal":
        return stats.norm.logpdf(y, mean, spread).sum()
    return stats.nbinom.logpmf(y, spread, spread / (spread + mean)).sum()


def school_loss(likelihood, beta, gamma, *spread):
    return -log_likelihood(likelihood, COUNTS, sir(beta, gamma)[1], *spread)


def scipy_optimum(loss, start):
    """The positive values that minimise `loss`, and its least value."""
    found = minimize(lambda logs: loss(*np.exp(logs)), np.log(start), method="BFGS", jac="3-point", tol=1e-4)
    return np.exp(found.x), found.fun
