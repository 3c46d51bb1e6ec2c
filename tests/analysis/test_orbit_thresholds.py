"""R0 about a disease-free orbit, in a closed population with pulses on the uninfected and the infected."""

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from tests.support import from_text

FILE = """
infected = ["I", "Q"]
[compartments]
S = 900
V = 90
I = 10
Q = 0
[parameters]
beta = { forcing = "sinusoid", mean = 0.001, amplitude = 0.5, period = 20, peak = 3 }
waning = 0.05
[flows]
infection = "S => I: beta * S * (I + 0.2 * Q)"
recovery = "I -> S: 0.2 * I"
release = "Q -> V: 0.1 * Q"
waning = "V -> S: waning * V"
[pulses]
campaign = { move = "S -> V", fraction = 0.6, at = 7, period = 20 }
screening = { move = "I -> Q", fraction = 0.5, at = 0, period = 10 }
"""
VALUES = {"pulses.campaign.at": 7.0, "waning": 0.05, "initial.V": 90.0, "pulses.screening.fraction": 0.5}


def by_scipy(at, waning, vaccinated, screened):
    people, kept = 910 + vaccinated, np.exp(-20 * waning)
    after_campaign = 0.6 * people / (1 - 0.4 * kept)

    def log_radius(divisor):
        def field(t, w, last):
            susceptible = people - after_campaign * np.exp(-waning * (t - last))
            force = 0.001 * (1 + 0.5 * np.cos(2 * np.pi * (t - 3) / 20)) * susceptible / divisor
            return (np.array([[force - 0.2, 0.2 * force], [0, -0.1]]) @ w.reshape(2, 2)).ravel()

        w = np.eye(2)
        for start, end in (0, at), (at, 10), (10, 20):
            w = np.array([[1 - screened, 0], [screened, 1]]) @ w if start % 10 == 0 else w
            last = at if start else at - 20
            w = solve_ivp(field, (start, end), w.ravel(), "DOP853", args=(last,), rtol=1e-13, atol=1e-14).y[:, -1]
            w = w.reshape(2, 2)
        return np.log(np.abs(np.linalg.eigvals(w)).max())

    return brentq(log_radius, 0.5, 5, xtol=1e-13)


def test_r0_and_its_gradient_match_scipy(tmp_path):
    value, slopes = jax.jit(jax.value_and_grad(je.r0))(from_text(tmp_path, FILE))
    point = np.array(list(VALUES.values()))
    np.testing.assert_allclose(value, by_scipy(*point), rtol=1e-8)
    for name, step in zip(VALUES, np.diag(1e-4 * point), strict=True):
        expected = (by_scipy(*point + step) - by_scipy(*point - step)) / (2 * step.sum())
        np.testing.assert_allclose(slopes.parameters[name], expected, rtol=1e-6)
