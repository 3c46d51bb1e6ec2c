import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je
from tests.support import MODELS, central_difference, reference, run_json

REFERENCE = json.loads((MODELS / "thresholds.json").read_text())


def scipy_monodromy(matrix, size, edges):
    result = np.eye(size)
    for start, end in zip(edges, edges[1:], strict=False):
        field = lambda t, w: (matrix(t) @ w.reshape(size, size)).ravel()  # noqa: E731
        step = solve_ivp(field, (start, end), np.eye(size).ravel(), "DOP853", rtol=1e-12, atol=1e-20, first_step=1e-3)
        assert step.success
        result = step.y[:, -1].reshape(size, size) @ result
    return result


def scipy_r0(new, transfers, edges, bracket):
    def log_radius(divisor):
        matrix = scipy_monodromy(lambda t: new(t) / divisor - transfers, len(transfers), edges)
        return np.log(np.abs(np.linalg.eigvals(matrix)).max())

    return brentq(log_radius, *bracket, xtol=1e-12)


def seir_matrices(beta, sigma=0.125, gamma=0.2, mu=4e-5):
    return lambda t: np.array([[0, beta(t)], [0, 0]]), np.array([[sigma + mu, 0], [-sigma, gamma + mu]])


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_models(name):
    result, expected = run_json("r0", MODELS / f"{name}.toml"), REFERENCE[name]
    assert result["r0"] == pytest.approx(expected["r0"], rel=1e-8)
    assert result["growth_rate"] == pytest.approx(expected["growth_rate"], rel=1e-7)
    for parameter, slope in expected["gradient"].items():
        assert result["gradient"][parameter] == pytest.approx(slope, rel=1e-5, abs=1e-10)


def test_siqr_gradients_match_their_closed_forms():
    model = reference("siqr")
    value, slopes = jax.value_and_grad(je.r0)(model)
    leaving = model.d + model.p1 + model.gamma + model.delta + model.k
    np.testing.assert_allclose(value, model.b * model.A / ((model.d + model.p) * leaving), rtol=1e-12)
    np.testing.assert_allclose(slopes.p, -value / (model.d + model.p), rtol=1e-10)
    np.testing.assert_allclose([slopes.delta, slopes.k], -value / leaving, rtol=1e-10)


def test_second_derivatives_pass_through_the_disease_free_state():
    model = reference("siqr")
    curvature = jax.jit(jax.hessian(lambda p: je.r0(model.replace(p=p))))(model.p)
    np.testing.assert_allclose(curvature, 2 * REFERENCE["siqr"]["r0"] / (model.d + model.p) ** 2, rtol=1e-9)


class Chikungunya(je.Model):
    """Bacaër (2007), linearised."""

    compartments = infected = ("e", "i", "E", "I")
    bites: je.Parameter

    def flows(self, t, y):
        return {
            "mosquitoes": je.Infection(None, "e", self.bites * y.I),
            "people": je.Infection(None, "E", y.i / 4),
            "incubation": je.Flow("e", "i", y.e / 7),
            "onset": je.Flow("E", "I", y.E / 4),
            "recovery": je.Flow("I", None, y.I / 7),
            **{f"death_{name}": je.Flow(name, None, y[name] / 30) for name in "ei"},
        }


def test_published_chikungunya_case():
    amplitude = 0.94 / 1.06
    model = Chikungunya(je.Sinusoid(1.2 / 7 / (1 + amplitude), amplitude, 365))
    assert je.r0(model) == pytest.approx(1.840886, abs=5e-7)
    assert je.r0_averaged(model) ** 2 == pytest.approx(3.867568, abs=5e-7)


def test_monodromy_matches_scipy_and_the_growth_rate():
    model = je.load("seasonal_seir")
    new, transfers = seir_matrices(lambda t: 0.5 * (1 + 0.6 * np.cos(2 * np.pi * t / 365)))
    matrix = je.monodromy(model)
    np.testing.assert_allclose(matrix, scipy_monodromy(lambda t: new(t) - transfers, 2, [0, 365]), rtol=1e-8)
    np.testing.assert_allclose(np.log(np.linalg.eigvals(matrix).max()) / 365, je.growth_rate(model), rtol=1e-9)
    np.testing.assert_allclose(je.fv_matrices(model, 100), [new(100), transfers], atol=1e-14)


def test_monodromy_of_a_constant_model_spans_one_unit():
    new, transfers = seir_matrices(lambda t: 0.5)
    np.testing.assert_allclose(je.monodromy(je.load("seir")), scipy.linalg.expm(new(0) - transfers), rtol=1e-12)


def test_a_kink_that_is_not_declared_is_resolved():
    beta = je.Function(lambda t: jnp.maximum(jnp.cos(2 * jnp.pi * (t - 10) / 365), 0.0), period=365)
    matrices = seir_matrices(lambda t: max(np.cos(2 * np.pi * (t - 10) / 365), 0))
    expected = scipy_r0(*matrices, [0, 101.25, 283.75, 365], (0.5, 2))
    assert je.r0(je.load("seir").replace(beta=beta)) == pytest.approx(expected, rel=1e-8)


def seasonal(values, analysis=je.r0):
    names = ("beta.mean", "beta.amplitude", "sigma")
    return analysis(je.load("seasonal_seir").replace(dict(zip(names, values, strict=True))))


def test_transformations_of_periodic_r0_agree():
    point, steps = jnp.array([0.5, 0.6, 0.125]), 1e-5 * np.eye(3)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(seasonal)))(jnp.concatenate([point + steps, point - steps]))
    both = jax.jit(jax.jacfwd(jax.value_and_grad(seasonal)))(point)
    np.testing.assert_allclose(both[0], (values[:3] - values[3:]) / 2e-5, rtol=1e-6)
    np.testing.assert_allclose(both[1], (slopes[:3] - slopes[3:]) / 2e-5, rtol=1e-5, atol=1e-8)


def test_gradients_with_fast_stages_need_many_steps_in_a_slice():
    model = je.load("seasonal_seir").replace(sigma=60.0)
    slopes = jax.grad(je.r0)(model).parameters
    for name in ("beta.amplitude", "gamma"):
        np.testing.assert_allclose(slopes[name], central_difference(je.r0, model, name, 1e-3), rtol=1e-5)


def test_no_transmission_gives_zero():
    assert je.r0(je.load("seir").replace(beta=0)) == 0
    value, slopes = jax.value_and_grad(je.r0)(je.load("seasonal_seir").replace({"beta.mean": 0}))
    assert value == 0
    assert np.isfinite(list(slopes.parameters.values())).all()


class Culled(je.Model):
    compartments = ("S", "I")
    infected = ("I",)
    initial = {"S": 1.0}
    gamma: je.Parameter = 0.1

    def flows(self, t, y):
        return {"infection": je.Infection("S", "I", 0.3 * y.S * y.I), "recovery": je.Flow("I", "S", self.gamma * y.I)}


def test_a_pulse_on_the_infected_matches_its_closed_form():
    model = Culled(pulses={"cull": je.Pulse("I", None, 0.4, at=3, period=10)})
    value, slopes = jax.value_and_grad(je.r0)(model)
    loss = 0.1 * 10 - np.log(0.6)
    assert value == pytest.approx(3 / loss, rel=1e-9)
    assert slopes.parameters["pulses.cull.fraction"] == pytest.approx(-3 / loss**2 / 0.6, rel=1e-8)


def test_new_values_compile_nothing():
    model, compilations = je.load("seasonal_seir"), []
    je.r0(model.replace(gamma=1))

    def count(event, *_, **__):
        compilations.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(count)
    values = {float(je.r0(model.replace(gamma=gamma))) for gamma in [*range(2, 7), *np.linspace(0.1, 0.5, 5)]}
    jax.monitoring.unregister_event_duration_listener(count)
    assert len(values) == 10
    assert not compilations


rates = st.floats(0.02, 2.0)


@settings(max_examples=40)
@given(beta=rates, sigma=rates, gamma=rates, amplitude=st.floats(0, 1), peak=st.floats(0, 365))
def test_r0_and_the_growth_rate_agree_in_sign(beta, sigma, gamma, amplitude, peak):
    model = je.load("seir").replace(beta=je.Sinusoid(beta, amplitude, 365, peak), sigma=sigma, gamma=gamma)
    value = je.r0(model)
    assert np.sign(value - 1) == np.sign(je.growth_rate(model))
    assert je.growth_rate(model.replace({"beta.mean": beta / value})) == pytest.approx(0, abs=1e-9)


@settings(max_examples=25)
@given(beta=rates, sigma=rates, gamma=rates, amplitude=st.floats(0, 1))
def test_units_do_not_matter(beta, sigma, gamma, amplitude):
    def in_units(days, people):
        model = je.load("seir").replace(initial={"S": people * 0.99, "I": people * 0.01}, mu=4e-5 * days)
        model = model.replace(beta=je.Sinusoid(beta * days, amplitude, 365 / days), sigma=sigma * days)
        return model.replace(gamma=gamma * days)

    daily, yearly = in_units(1, 1.0), in_units(365, 1.4e9)
    np.testing.assert_allclose(je.r0(daily), je.r0(yearly), rtol=1e-9)
    ts = np.array([0.0, 30, 365])
    fractions, people = je.simulate(daily, ts), je.simulate(yearly, ts / 365)
    np.testing.assert_allclose(fractions["I"] * 1.4e9, people["I"], rtol=1e-5)
    np.testing.assert_allclose(sum(people.states.values()), 1.4e9, rtol=1e-12)


def test_a_failed_member_of_a_batch_spoils_no_other():
    model = je.load("seir")
    values = jax.vmap(lambda beta: je.r0(model.replace(beta=beta), throw=False))(jnp.array([0.5, -1.0, jnp.nan]))
    np.testing.assert_allclose(values, [je.r0(model), np.nan, np.nan])
    with pytest.raises(Exception, match="flow 'infection' is negative"):
        jax.jit(lambda beta: je.r0(model.replace(beta=beta)))(-1.0).block_until_ready()


def test_effective_reproduction_number_falls_with_the_susceptibles():
    model = je.load("seir")
    solution = je.simulate(model, [0.0, 100, 200])
    np.testing.assert_allclose(je.r_effective(model, solution), je.r0(model) * solution["S"] / 1e6, rtol=1e-9)
