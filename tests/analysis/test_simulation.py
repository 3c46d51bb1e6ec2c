import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from tests.support import reference

TIMES = np.array([0, 10, 20, 30, 60])


class SIR(je.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    initial = {"S": 990, "I": 10}
    beta: je.Parameter = 0.5
    gamma: je.Parameter = 0.2

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "I", self.beta * y.S * y.I / y.total),
            "recovery": je.Flow("I", "R", self.gamma * y.I),
        }


def eventful(switch=15.0, fraction=0.3, at=20.0, infected=10.0, rates=(0.5, 0.1)):
    pulses = {"campaign": je.Pulse("S", "R", fraction, at=at)}
    return SIR(je.Piecewise([0, switch], rates), initial={"S": 990, "I": infected}, pulses=pulses)


def by_scipy(switch, fraction, at, infected):
    y, edges = np.array([990, infected, 0.0]), sorted([0, switch, at, 60])
    for start, end in zip(edges, edges[1:], strict=False):
        beta = 0.5 if start < switch else 0.1

        def field(t, y, beta=beta):
            return np.array([-1, 1, 0]) * beta * y[0] * y[1] / y.sum() + np.array([0, -1, 1]) * 0.2 * y[1]

        y = solve_ivp(field, (start, end), y, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
        y = y + np.array([-1, 0, 1]) * fraction * y[0] * (end == at)
    return y


def test_switches_and_pulses_match_scipy():
    solution = je.simulate(eventful(), TIMES)
    np.testing.assert_allclose([solution[name][-1] for name in "SIR"], by_scipy(15, 0.3, 20, 10), rtol=1e-7)
    moved = solution.incidence("infection") + solution.incidence("campaign")
    np.testing.assert_allclose(moved, -np.diff(solution["S"]), rtol=1e-10)


@pytest.mark.parametrize(("at", "expected"), [(0, [693] * 5), (20, [990, 990, 693, 693, 693]), (60, [990] * 4 + [693])])
def test_a_pulse_moves_exactly_its_fraction_and_infects_nobody(at, expected):
    solution = je.simulate(eventful(at=at, rates=(0, 0)), TIMES)
    np.testing.assert_allclose(solution["S"], expected, rtol=1e-14)
    assert not solution.incidence("infection").any()


def test_periodic_pulses_all_fire():
    model = SIR(0, pulses={"campaign": je.Pulse("S", "R", 0.5, at=0.1, period=0.1)})
    np.testing.assert_allclose(je.simulate(model, [0.05, 0.3, 0.7])["S"], 990 * 0.5 ** np.array([0, 3, 7]))


def test_a_brief_switch_is_not_stepped_over():
    model = SIR(0, je.Piecewise([0, 500, 500.001], [0, 1000, 0]))
    assert je.simulate(model, [0, 1000])["I"][-1] == pytest.approx(10 / np.e, rel=1e-7)


def last_infected(values, **options):
    return je.simulate(eventful(*values), TIMES, **options)["I"][-1]


POINT = np.array([15.0, 0.3, 22.0, 10.0])


def scipy_gradient(point, step=1e-4):
    return np.array([by_scipy(*point + move)[1] - by_scipy(*point - move)[1] for move in step * np.eye(4)]) / (2 * step)


def test_gradients_for_switch_times_pulses_and_initial_values():
    gradient = jax.jit(jax.vmap(jax.grad(last_infected)))(np.stack([POINT, POINT * [1, 1, 1, 0]]))
    np.testing.assert_allclose(gradient[0], scipy_gradient(POINT), rtol=1e-5)
    # With nobody infected the solution is flat, yet its derivative still has to be resolved.
    np.testing.assert_allclose(gradient[1], [0, 0, 0, np.exp(0.3 * 15 - 0.1 * 7 - 0.13 * 38)], rtol=1e-5, atol=1e-12)


def test_the_reverse_adjoint_agrees():
    gradient = jax.grad(last_infected)(POINT, adjoint=diffrax.RecursiveCheckpointAdjoint())
    np.testing.assert_allclose(gradient, scipy_gradient(POINT), rtol=1e-5)


def test_hessian():
    def size(beta):
        return je.simulate(SIR(beta), TIMES)["R"][-1]

    expected = (size(0.501) - 2 * size(0.5) + size(0.499)) / 1e-6
    np.testing.assert_allclose(jax.hessian(size)(0.5), expected, rtol=1e-3)


def test_a_stiff_model_works_or_names_the_solver():
    model = reference("stiff").replace(sigma=1e7)
    with pytest.raises(je.SolveError, match="Kvaerno5"):
        je.simulate(model, TIMES, max_steps=2000)
    solution = je.simulate(model, TIMES, solver=diffrax.Kvaerno5(), max_steps=20_000)
    slower = je.simulate(model.replace(sigma=1e6), TIMES, solver=diffrax.Kvaerno5(), max_steps=20_000)
    np.testing.assert_allclose(solution["I"], slower["I"], rtol=1e-4)


def test_deep_troughs_keep_their_relative_accuracy():
    assert je.simulate(SIR(0, 2.0), TIMES)["I"][-1] == pytest.approx(10 * np.exp(-120), rel=1e-5, abs=0)


def test_frame_has_states_and_incidence():
    frame = je.simulate(SIR(), TIMES).to_frame(incidence=True)
    assert list(frame) == ["S", "I", "R", "incidence(infection)", "incidence(recovery)"]
    assert frame["incidence(recovery)"].sum() == pytest.approx(frame["R"][60])


@pytest.mark.parametrize("ts", [[0, 3, 2, 4, 5], [0, 1, 1, 2, 3], [0, 1, 2, 3, jnp.nan]])
def test_times_must_increase(ts):
    with pytest.raises(je.JaxepiError, match="increasing"):
        je.simulate(SIR(), ts)
