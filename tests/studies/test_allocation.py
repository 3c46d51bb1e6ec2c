"""`allocate`, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize_scalar

import jaxepi as je
from tests.support import from_text, reference

VARY = {"p": (0, 5), "delta": (0, 5), "k": (0, 1)}
COST = "4*p^2 + 3*delta^2 + k^2"


def siqr_r0(p, delta, k):
    return 4 / ((0.5 + p) * (0.65 + delta + k))


def siqr_least_cost(target):
    """With culling at its bound, the target fixes quarantine."""
    found = minimize_scalar(
        lambda p: 4 * p**2 + 3 * (4 / (target * (0.5 + p)) - 1.65) ** 2 + 1, bounds=(0, 5), options={"xatol": 1e-12}
    )
    return found.fun


@pytest.fixture(scope="module")
def siqr():
    return reference("siqr")


def test_the_reference_mix(siqr):
    mix = je.allocate(siqr, VARY, COST)
    assert mix.converged and mix.feasible and mix.violation <= 1e-9
    assert mix.cost == pytest.approx(7.997104, abs=1e-6)
    assert mix.values == pytest.approx({"p": 1.075222, "delta": 0.889325, "k": 1}, abs=1e-6)
    assert mix.binding == {"k": "high"}
    assert float(je.r0(mix.model)) == pytest.approx(1, abs=1e-9)
    assert mix.marginal_cost == pytest.approx((siqr_least_cost(0.9999) - siqr_least_cost(1.0001)) / 2e-4, rel=1e-6)


def test_bounds_far_wider_than_the_answer(siqr):
    mix = je.allocate(siqr, {"p": (0, 1e6), "delta": (0, 5e4), "k": (0, 1)}, COST)
    assert mix.converged
    assert mix.cost == pytest.approx(siqr_least_cost(1), rel=1e-8)


@settings(max_examples=5)
@given(st.floats(0.2, 10))
def test_the_cost_of_a_target_buys_that_target(siqr, target):
    cheapest = je.allocate(siqr, VARY, COST, r0=target)
    bought = je.allocate(siqr, VARY, COST, budget=cheapest.cost)
    assert cheapest.converged and bought.converged
    assert siqr_r0(**bought.values) == pytest.approx(target, rel=1e-7)
    assert bought.marginal_cost == pytest.approx(cheapest.marginal_cost, rel=1e-4)


def test_the_frontier_runs_from_all_measures_to_none(siqr):
    frontier = je.allocate(siqr, VARY, COST).frontier(30)
    assert frontier["converged"].all()
    assert frontier["r0"].iloc[[0, -1]].tolist() == pytest.approx([siqr_r0(5, 5, 1), siqr_r0(0, 0, 0)], rel=1e-6)
    assert frontier["cost"][2] == pytest.approx(siqr_least_cost(frontier["r0"][2]), rel=1e-8)


def test_a_target_out_of_reach_gives_the_lowest_r0(siqr):
    with pytest.warns(RuntimeWarning, match="cannot be reached.*0.1093643"):
        mix = je.allocate(siqr, VARY, COST, r0=0.05)
    assert not mix.converged and not mix.feasible
    assert mix.r0 == pytest.approx(siqr_r0(5, 5, 1))


def test_a_target_that_is_met_already_costs_nothing(siqr):
    mix = je.allocate(siqr, VARY, COST, r0=20)
    assert (mix.converged, mix.cost, mix.marginal_cost) == (True, 0, 0)


def test_limits_hold_even_when_they_put_the_target_out_of_reach(siqr):
    def cost(model):
        return model.p + model.delta + model.k

    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        mix = je.allocate(siqr, VARY, cost, limits="p + delta <= 1")
    assert mix.r0 == pytest.approx(siqr_r0(1, 0, 1))


@pytest.mark.parametrize(
    ("vary", "cost", "options", "message"),
    [
        ({"p": (1, 0)}, COST, {}, "bounds of p are reversed"),
        ({"p": (0, math.inf)}, COST, {}, "must be finite"),
        ({"p": 3}, COST, {}, r"must be \(low, high\)"),
        ({"detla": (0, 1)}, COST, {}, "Did you mean 'delta'"),
        ({}, COST, {}, "at least one"),
        (VARY, "4*p + detla", {}, "Did you mean 'delta'"),
        (VARY, "1/(p - p)", {}, "not finite at p = 2.5"),
        (VARY, "log(p)", {}, "not finite at p = 0"),
        (VARY, COST, {"r0": 1, "budget": 1}, "not both"),
        (VARY, COST, {"r0": -1}, "positive"),
        (VARY, COST, {"limits": "p = 1"}, "EXPR <= VALUE"),
        (VARY, COST, {"schedule": 4}, "needs a period"),
    ],
)
def test_mistakes_are_named(siqr, vary, cost, options, message):
    with pytest.raises(je.JaxepiError, match=message):
        je.allocate(siqr, vary, cost, **options)


class Patches(je.Model):
    """Groups that never meet, so that R0 is the largest of theirs and the best policy lies on its kinks."""

    compartments, infected = ("S", "I"), ("I",)
    beta: je.Parameter
    coverage: je.Parameter
    population: je.Parameter

    def flows(self, t, y):
        infection = self.beta * (1 - self.coverage) * y.S * y.I / self.population
        return {"infection": je.Infection("S", "I", infection), "recovery": je.Flow("I", "S", y.I)}


def test_a_supply_levels_the_r0_of_separate_groups():
    beta, people = np.array([1.2, 2.0, 3.0, 4.0]), np.array([4e4, 3e4, 1e4, 2e4])
    model = Patches(beta=beta, coverage=np.zeros(4), population=people, initial={"S": people, "I": np.zeros(4)})
    split = je.allocate(model, {"coverage": (0, 1)}, "sum(coverage * population)", budget=25_000)
    level = brentq(lambda r0: np.maximum(1 - r0 / beta, 0) @ people - 25_000, 0.1, 4)
    assert split.converged
    assert split.r0 == pytest.approx(level, rel=1e-7)
    np.testing.assert_allclose(split.values["coverage"], np.maximum(1 - level / beta, 0), atol=1e-6)
    assert split.binding == {"coverage.0": "low"}


def test_a_schedule_acts_in_the_high_season(tmp_path):
    model = from_text(
        tmp_path,
        """infected = ["I"]
        compartments = { S = 1, I = 0 }
        parameters = { u = 0, beta = { forcing = "sinusoid", mean = 2, amplitude = 0.5, period = 1, peak = 0.3 } }
        flows = { infection = "S => I: beta * (1 - u) * S * I", recovery = "I -> S: I" }
        """,
    )
    timed = je.allocate(model, {"u": (0, 1)}, "u", budget=0.3, schedule=4)
    # With one infected compartment, R0 is the mean of beta (1 - u).
    quarters = 0.5 + np.diff(np.sin(2 * np.pi * (np.linspace(0, 1, 5) - 0.3))) / (2 * np.pi)
    assert timed.converged
    np.testing.assert_allclose(timed.values["u"], [0.2, 1, 0, 0], atol=1e-7)
    assert timed.r0 == pytest.approx(quarters @ [0.8, 0, 1, 1], rel=1e-7)


def test_the_size_of_a_pulse_and_the_doses_that_it_takes():
    found = je.allocate(reference("pulse_vaccination"), {"phi": (0, 1)}, "incidence(campaign)", starts=1)
    # R0 = 1 fixes the mean of S, and births balance deaths and doses.
    doses, decay = 0.02 * (1 - 100.02 / 1800), math.exp(-0.04)
    assert found.converged
    assert found.cost == pytest.approx(doses, rel=1e-7)
    assert found.values["phi"] == pytest.approx(2 * doses / (1 - 2 * doses * decay / (1 - decay)), rel=1e-6)
