"""Fitting all kinds of parameters, models and observations, on simulated data."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from tests.outbreaks import DAYS, TABLE, log_likelihood, overdispersed, school, sir
from tests.support import from_text, reference


def incidence(model, ts, flow="infection"):
    return np.asarray(je.simulate(model, np.r_[0.0, ts]).incidence(flow))


def exact_fit(model, ts, observed, expression, free, **options):
    """A fit to values without noise, which it must reproduce."""
    table = pd.DataFrame({"t": ts, "y": observed})
    fit = je.fit(model, table, time="t", observe={"y": expression}, free=free, likelihood="poisson", **options)
    assert fit.converged
    return fit


def test_months_have_their_lengths_and_gaps_drop_only_their_own_terms():
    ends = np.cumsum([31.0, 29, 31, 30, 31, 30, 31, 31, 30, 31])
    cases = -0.4 * np.diff(sir(0.1, 0.05, np.r_[0, ends])[0])
    table = pd.DataFrame({"month": [f"2020-{month:02}" for month in range(1, 11)], "cases": cases})
    table.loc[2, "cases"] = np.nan
    fit = je.fit(
        reference("boarding_school").replace(beta=0.15, gamma=0.05),
        table.drop(index=5),
        time="month",
        observe="cases=rho*incidence(infection)",
        free="beta,rho",
        likelihood="poisson",
    )
    assert fit.estimates == pytest.approx({"beta": 0.1, "rho": 0.4}, rel=1e-5)
    assert any("missing value" in note for note in fit.notes) and any("absent" in note for note in fit.notes)
    ahead = fit.forecast(61).iloc[-2:]
    assert ahead["t"].tolist() == [335, 366] and ahead["date"].astype(str).tolist() == ["2020-11-01", "2020-12-01"]


def test_several_series_with_totals_a_row_at_zero_and_negative_values():
    ts = np.arange(15.0)
    susceptible, ill, recovered = sir(1.7, 0.5, ts)
    new = np.r_[99, -np.diff(susceptible)].round()
    noisy = ill + np.random.default_rng(0).normal(0, 10, 15) - 2
    table = pd.DataFrame({"day": ts, "ill": noisy, "new": new, "gone": recovered.round() + 50, "all": new.cumsum()})
    table.loc[6, "all"] = np.nan
    assert noisy.min() < 0
    fit = school(
        table,
        observe=["ill=I", "new=incidence(infection)", "gone=R", "all=incidence(infection)"],
        likelihood={"ill": "normal", "new": "poisson", "gone": "poisson", "all": "poisson"},
        cumulative=["gone", "all"],
    )
    susceptible, ill, recovered = sir(fit.estimates["beta"], fit.estimates["gamma"], ts)
    expected = (
        log_likelihood("normal", noisy, ill, fit.estimates["sd.ill"])
        + log_likelihood("poisson", new[1:], -np.diff(susceptible))
        + log_likelihood("poisson", np.diff(table["gone"]), np.diff(recovered))
        + log_likelihood("poisson", np.diff(table["all"].dropna()), -np.diff(np.delete(susceptible, 6)))
    )
    assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    assert fit.estimates["beta"] == pytest.approx(1.7, rel=0.01)
    assert "Left out 1 row(s) of 'new' that cover time before the model starts." in fit.notes


def test_a_switch_is_found_among_its_many_optima_and_corners():
    model = reference("boarding_school").replace({"initial.I": 20}, beta=je.Piecewise([0, 25], [0.4, 0.3]))
    ts, free = np.arange(1.0, 41), "beta.values,beta.times.1"
    # The first switch lies on an observation, where the likelihood has a corner.
    for seed, switch in enumerate([10.0, 12.6, 6.3]):
        truth = {"beta.values": [0.6, 0.15], "beta.times.1": switch}
        table = pd.DataFrame({"t": ts, "y": overdispersed(30 * incidence(model.replace(truth), ts), 100, seed)})
        problem = {"time": "t", "observe": "y=30*incidence(infection)", "free": free}
        fit, informed = je.fit(model, table, **problem), je.fit(model, table, **problem, values=truth, starts=1)
        assert fit.converged and fit.log_likelihood > informed.log_likelihood - 1e-2
        assert fit.estimates["beta.times.1"] == pytest.approx(switch, abs=0.3)
    assert fit.r0 is None and any("no R0. The model is not periodic" in note for note in fit.notes)


def test_a_season_a_pulse_and_values_that_start_at_zero(tmp_path):
    text = """
        infected = ["I"]
        [compartments]
        S = 6000
        I = 100
        R = 3900
        [parameters]
        strength = 0
        waning = 0
        beta = { forcing = "sinusoid", mean = 0.9, amplitude = "strength", period = 26 }
        [flows]
        infection = "S => I: beta * S * I / 1e4"
        recovery = "I -> R: 0.5 * I"
        loss = "R -> S: waning * R"
        [pulses]
        campaign = { move = "S -> R", fraction = 0.9, at = 30.5, period = 52 }
    """
    model, ts = from_text(tmp_path, text), np.arange(1.0, 79)
    truth = {"strength": 0.3, "beta.peak": 15.0, "waning": 0.08, "pulses.campaign.fraction": 0.2}
    cases = incidence(model.replace(truth), ts) - 0.02 * ts + 2
    fit = exact_fit(model, ts, cases, "incidence(infection) + trend * t + 2", [*truth, "trend"], values={"trend": 0})
    assert fit.estimates == pytest.approx({**truth, "trend": -0.02}, rel=1e-3)
    assert fit._objective.space.bounds.T.tolist() == [[0, 1], [-np.inf, np.inf], [0, np.inf], [0, 1], [-np.inf, np.inf]]


def test_a_spline_and_an_initial_value_of_a_model_with_groups(tmp_path):
    text = """
        infected = ["I"]
        [compartments]
        S = [6e4, 4e4]
        I = [10, 0]
        R = 0
        [parameters]
        contacts = [[1.0, 0.3], [0.3, 0.6]]
        beta = { forcing = "interpolated", times = [0, 15, 30, 45], values = [0.5, 0.5, 0.5, 0.5], method = "cubic" }
        [flows]
        infection = "S => I: beta * S * (contacts @ I) / 5e4"
        recovery = "I -> R: 0.3 * I"
    """
    model, ts = from_text(tmp_path, text), np.arange(1.0, 46)
    cases = incidence(model.replace({"beta.values": [0.5, 0.4, 0.2, 0.45], "initial.I.0": 40}), ts).sum(1)
    fit = exact_fit(model, ts, cases, "sum(incidence(infection))", "beta,initial.I.0")
    assert list(fit.estimates.values()) == pytest.approx([0.5, 0.4, 0.2, 0.45, 40], rel=1e-3)
    with pytest.raises(je.ModelError, match=r"has shape \(2,\).*sum"):
        exact_fit(model, ts, cases, "I", "beta")


def test_a_fixed_stay_can_be_estimated(tmp_path):
    text = """
        infected = ["E", "I"]
        compartments = { S = 9990, E = 0, I = 10, R = 0 }
        parameters = { beta = 0.6, tau = 2.2 }
        [flows]
        infection = "S => E: beta * S * I / 1e4"
        onset = "E -> I: after tau"
        recovery = "I -> R: 0.25 * I"
    """
    model, ts = from_text(tmp_path, text), np.arange(1.0, 41)
    cases = incidence(model.replace(beta=0.9, tau=3.4), ts)
    fit = exact_fit(model, ts, cases, "incidence(infection)", "beta,tau", starts=2)
    assert fit.estimates == pytest.approx({"beta": 0.9, "tau": 3.4}, rel=1e-3)


def test_a_count_that_the_model_rules_out_is_not_a_converged_fit():
    table = pd.DataFrame({"day": DAYS - 1, "gone": sir(1.7, 0.5)[2].round() + 1})
    fit = school(table, observe="gone=R", likelihood="poisson", starts=1)
    assert not fit.converged and any("at t = 0, so the count of 2 is impossible" in note for note in fit.notes)
    assert any("never falls" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "betta"}, "Did you mean 'beta'"),
        ({"free": "beta,rho"}, "must appear in an observation"),
        ({"free": "I"}, "write initial.I"),
        ({"free": ""}, "Nothing is free"),
        ({"free": {"beta": 1}}, "names only"),
        ({"observe": "I"}, "COLUMN=EXPRESSION"),
        ({"observe": ["ill=I", "ILL=R"]}, "observed twice"),
        ({"observe": "ill=rho*I"}, "Unknown name 'rho'.*list it in free"),
        ({"observe": "ill=incidence(infections)"}, "Did you mean 'infection'"),
        ({"likelihood": "nbinom"}, "Unknown likelihood"),
        ({"likelihood": {"other": "normal"}}, "one for each"),
        ({"bounds": {"beta": (2, 1)}}, "in order"),
        ({"bounds": {"initial.I": (1, 2)}}, "Unknown free parameter"),
        ({"bounds": {"beta": (2, 3)}, "priors": {"beta": "beta(2, 2)"}}, "leave it no values"),
        ({"priors": {"beta": "cauchy(0, 1)"}}, "Unknown distribution"),
        ({"values": {"dispersion": 0}}, "one positive number"),
        ({"level": 95}, "between 0 and 1"),
        ({"starts": 0}, "positive whole number"),
        ({"optimizer": "adam"}, "one of Optax's"),
        ({"time": None}, "Name the time column"),
        ({"wheer": "a=b"}, "Did you mean 'where'"),
        ({"table": TABLE.assign(ill=-1), "negative": "keep"}, "negative at t = 1"),
    ],
)
def test_mistakes_name_their_remedy(options, message):
    with pytest.raises(je.JaxepiError, match=message):
        school(**options)
