"""Peaks and totals against closed forms and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from jaxepi._studies.outputs import entries
from tests.support import central_difference


class SIR(je.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    beta: je.Parameter
    gamma: je.Parameter = 0.25

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "I", self.beta * y.S * jnp.sum(y.I)),
            "recovery": je.Flow("I", "R", self.gamma * y.I),
        }


# Transmission switches once, some of the infected are removed once, and some people are infected at a stroke.
EVENTFUL = SIR(
    beta=je.Piecewise([0, 70], [0.5, 0.1]),
    initial={"S": 0.99, "I": 0.01},
    pulses={"cull": je.Pulse("I", "R", 0.5, at=80), "party": je.Pulse("S", "I", 0.3, at=90)},
)
NAMES = ["beta.values.0", "beta.times.1", "gamma", "initial.I", "pulses.cull.at", "pulses.party.at"]
NAMES += ["pulses.party.fraction"]


def by_scipy(model, until):
    """The peak's size and time."""
    p = {name: float(value) for name, value in model.parameters.items()}
    y, start = np.array([p["initial.S"], p["initial.I"]]), 0.0
    candidates = [(y[1], 0.0)]
    for stop in sorted(
        {t for t in (p["beta.times.1"], p["pulses.cull.at"], p["pulses.party.at"], until) if t <= until}
    ):
        beta = p["beta.values.0" if start < p["beta.times.1"] else "beta.values.1"]
        piece = solve_ivp(
            lambda t, y, beta=beta: [-beta * y[0] * y[1], (beta * y[0] - p["gamma"]) * y[1]],
            (start, stop),
            y,
            "DOP853",
            events=lambda t, y, beta=beta: beta * y[0] - p["gamma"],
            rtol=1e-13,
            atol=1e-18,
        )
        y, start = piece.y[:, -1].copy(), stop
        candidates += [(top[1], t) for top, t in zip(piece.y_events[0], piece.t_events[0], strict=True)]
        candidates.append((y[1], stop))
        y[1] *= 1 - p["pulses.cull.fraction"] * (stop == p["pulses.cull.at"])
        y += y[0] * p["pulses.party.fraction"] * (stop == p["pulses.party.at"]) * np.array([-1, 1])
        candidates.append((y[1], stop))
    return np.array(max(candidates))


@jax.jit
def peak_and_slopes(model, until):
    def peak(model):
        return jnp.stack([je.peak_size(model, until=until), je.peak_time(model, until=until)])

    return je.sensitivity(peak, model, NAMES)


@pytest.mark.parametrize(
    ("changes", "until", "time"),
    [
        pytest.param({}, 100.0, None, id="smooth"),
        pytest.param({}, 1e3, None, id="narrow in a long span"),
        pytest.param({}, 10.0, 10, id="at the end"),
        pytest.param({"gamma": 0.7}, 60.0, 0, id="at the start"),
        pytest.param({"beta.times.1": 12.3}, 60.0, 12.3, id="at a switch"),
        pytest.param({"beta.times.1": 17.6}, 60.0, None, id="just before a switch"),
        pytest.param({"pulses.cull.at": 15.5}, 60.0, 15.5, id="before a pulse"),
        pytest.param({"pulses.party.at": 21.0}, 60.0, 21, id="after a pulse"),
        pytest.param({"beta.times.1": 8.0, "beta.values.1": 0.9, "pulses.cull.at": 7.0}, 60.0, None, id="second wave"),
    ],
)
def test_a_peak_and_its_gradient_match_scipy(changes, until, time):
    model = EVENTFUL.replace(changes)
    found = peak_and_slopes(model, until)
    np.testing.assert_allclose(found.value, by_scipy(model, until), rtol=1e-8)
    assert time is None or float(found.value[1]) == pytest.approx(time, abs=1e-12)
    for name in NAMES:
        expected = central_difference(lambda model: by_scipy(model, until), model, name)
        np.testing.assert_allclose(found.gradient[name], expected, rtol=2e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("pulse", ["cull", "party"])
def test_a_pulse_at_the_last_time_counts_on_both_sides(pulse):
    model = EVENTFUL.replace({f"pulses.{pulse}.at": 10.0})
    np.testing.assert_allclose(peak_and_slopes(model, 10.0).value, by_scipy(model, 10.0), rtol=1e-8)


def plain(beta, people=1.0):
    return SIR(beta=beta / people, initial={"S": 0.99 * people, "I": 0.01 * people})


@settings(max_examples=20)
@given(st.floats(0.3, 5), st.sampled_from([1.0, 1e7]))
def test_a_whole_outbreak_has_the_closed_form_peak_and_final_size(beta, people):
    model, rho = plain(beta, people), 0.25 / beta
    assert float(je.peak_size(model)) / people == pytest.approx(1 - rho * (1 + np.log(0.99 / rho)), rel=1e-8)
    infections = brentq(lambda z: 0.99 - z - 0.99 * np.exp(-(z + 0.01) / rho), 0, 1, xtol=1e-14)
    assert float(je.total_incidence(model)) / people == pytest.approx(infections, rel=1e-8)


def test_the_total_has_the_gradient_of_its_values():
    slope = jax.grad(je.total_incidence)(plain(0.5)).beta
    assert float(slope) == pytest.approx(float(central_difference(je.total_incidence, plain(0.5), "beta")), rel=1e-6)


def test_groups_are_added_up_or_named():
    model = SIR(beta=0.5, groups=["young", "65+"], initial={"S": [0.66, 0.33], "I": [0.01 * 2 / 3, 0.01 / 3]})
    whole = float(je.peak_size(plain(0.5)))
    assert float(je.peak_size(model, "I[65+]", until=99)) == pytest.approx(whole / 3, rel=1e-8)
    total = je.total_incidence(model, ["infection.0", "infection[65+]"], until=999)
    assert float(total) == pytest.approx(float(je.total_incidence(plain(0.5))), rel=1e-8)


def test_a_fixed_stay_delays_the_peak_that_a_switch_causes():
    # Contact stops before anybody's latent time ends, so the infectious are cases of the first ten alone.
    model = je.load("delay_seis").replace({"c": je.Piecewise([0, 0.2], [4.0, 0.0]), "a": 1.0, "initial.S": 1e15})
    assert float(je.peak_time(model, "I", until=2)) == pytest.approx(0.2 + 0.5, abs=1e-12)
    expected = 10 * np.exp(-0.7) + 4 * 10 * 0.2 * np.exp(-0.2)
    assert float(je.peak_size(model, "I", until=2)) == pytest.approx(expected, rel=1e-8)


def test_stages_go_by_the_name_of_their_whole():
    class Staged(SIR):
        compartments, infected, stages = ("S", "I", "R"), ("I",), {"I": 2}

    shapes = dict.fromkeys(Staged.compartments, (2,))
    assert entries(["I"], shapes, Staged(beta=1), "compartment") == (2, 3, 4, 5)
    assert entries(["I.1"], shapes, Staged(beta=1), "compartment") == (3, 5)


def test_a_stiff_solver_finds_the_same_peak():
    stiff = je.peak_time(plain(0.5), until=99, solver=diffrax.Kvaerno5())
    assert float(stiff) == pytest.approx(float(je.peak_time(plain(0.5))), rel=1e-7)


def test_mistakes_are_named():
    with pytest.raises(je.ModelError, match="Unknown compartment 'X'"):
        je.peak_size(plain(0.5), "X", until=10)
    with pytest.raises(je.ModelError, match="Did you mean 'infection'"):
        je.total_incidence(plain(0.5), "infections", until=10)
    with pytest.raises(je.SolveError, match="until must be"):
        je.peak_size(plain(0.5), until=-1)
    with pytest.raises(je.SolveError, match="does not end"):
        je.total_incidence(plain(0.5).replace(gamma=0))
    with pytest.raises(je.SolveError, match="negative"):
        je.peak_size(plain(-0.5), until=10)
    assert np.isnan(je.peak_time(plain(-0.5), until=10, throw=False))
