"""The network gives the rates as they are written, however it rewrites and batches them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi._network.dynamics import Dynamics
from jaxepi._network.linearity import Linearity
from jaxepi._network.memory import network_of
from tests.support import from_text, run, run_json

KNOTS = np.array([-1.0, 0.0, 0.5, 2.0])
BRANCHING = [
    lambda x: jnp.mod(x, 0.75) + jnp.mod(x, -2.0) + x // 0.5 + jnp.fmod(x, 1.5),
    lambda x: jnp.round(x) + jax.lax.round(x) + jnp.ceil(x) + jnp.trunc(x) + x.astype(int),
    lambda x: jnp.sign(x) + jnp.heaviside(x, 0.25) + jnp.abs(x) + jnp.clip(x, -1, 1) + jax.lax.clamp(0.0, x, 2.0),
    lambda x: jnp.searchsorted(KNOTS, x) + 10 * jnp.searchsorted(KNOTS, x, "right") + jnp.interp(x, KNOTS, KNOTS**2),
    lambda x: jnp.max(x * KNOTS) + jnp.min(x - KNOTS) + jnp.argmax(x * KNOTS[::-1]) + jnp.argmin(abs(x - KNOTS[:3])),
    lambda x: jax.lax.cond(x > 0.5, lambda: jnp.maximum(x, 1), lambda: -x) + jax.nn.relu(x) + jax.nn.softplus(x),
    lambda x: jax.lax.fori_loop(0, 3, lambda i, total: jnp.where(x > i, total + x, total), 0.0),
    lambda x: 1 / (1 + jnp.exp(300 * x)) + jnp.log(1 + jnp.exp(100 * x)) + jnp.sqrt(jnp.abs(x)),
    lambda x: jnp.exp(60 * x + 200) / (jnp.exp(60 * x + 200) + jnp.exp(50 * x + 200)),
]


class Branching(je.Model):
    compartments = infected = ("I",)

    def flows(self, t, y):
        return {str(i): je.Flow(None, "I", rate(t)) for i, rate in enumerate(BRANCHING)}


@jax.jit
def rewritten_and_written(t):
    dynamics = Dynamics(Branching())
    held = dynamics.sides_at(t, dynamics.initial)
    rewritten = [dynamics.flat_rates(t, dynamics.initial, sides) for sides in (None, held)]
    return *rewritten, jnp.stack([rate(t) for rate in BRANCHING])


@settings(max_examples=80)
@given(st.floats(-3, 3, allow_subnormal=False).map(lambda t: round(t, 6)) | st.integers(-12, 12).map(lambda n: n / 4))
def test_branching_functions_keep_their_values_even_at_ties(t):
    free, held, written = map(np.asarray, rewritten_and_written(t))
    assert free == pytest.approx(written, rel=1e-12, abs=1e-12)
    assert held == pytest.approx(written, rel=1e-12, abs=1e-12)


def test_a_reshape_that_transposes_is_not_dropped():
    class Mixing(je.Model):
        compartments = infected = ("I",)
        initial = {"I": [1.0, 10.0]}
        contacts: je.Parameter = ((1.0, 2.0), (3.0, 4.0))

        def flows(self, t, y):
            return {"infection": je.Infection(None, "I", self.contacts.reshape(2, 2, order="F").T @ y.I)}

    dynamics = Dynamics(Mixing())
    assert dynamics.field(0.0, dynamics.initial).tolist() == [31, 42]


def patches(count):
    class Patches(je.Model):
        compartments = tuple(f"{name}{i}" for i in range(count) for name in "SI")
        infected = compartments[1::2]
        beta: je.Parameter = 0.3

        def flows(self, t, y):
            flows = {}
            for i in range(count):
                force = sum(y[f"I{j}"] / (1.0 + i + 2 * j) for j in range(count))
                flows[f"infection{i}"] = je.Infection(f"S{i}", f"I{i}", self.beta * y[f"S{i}"] * force)
                flows[f"recovery{i}"] = je.Flow(f"I{i}", f"S{i}", jnp.minimum(0.1 * y[f"I{i}"], 0.05))
                flows[f"birth{i}"] = je.Flow(None, f"S{i}", 2.0)
            return flows

    return Patches()


def test_like_flows_are_batched_and_give_the_same_field():
    def field(model, y):
        return Dynamics(model).field(0.0, y)

    sizes = [str(jax.make_jaxpr(field)(patches(n), jnp.ones(2 * n))).count(" = ") for n in (24, 32)]
    assert sizes[0] == sizes[1] < 100

    def by_hand(model, y):
        s, i, groups = y[::2], y[1::2], np.arange(12)
        net = model.beta * s * ((1 / (1.0 + groups[:, None] + 2 * groups[None])) @ i) - jnp.minimum(0.1 * i, 0.05)
        return jnp.stack([2 - net, net], axis=1).ravel()

    y = np.random.default_rng(0).uniform(size=24)
    ours, theirs = (
        jax.jit(lambda y, f=f: (f(patches(12), y), jax.jacrev(f, 1)(patches(12), y)))(y) for f in (field, by_hand)
    )
    for a, b in zip(ours, theirs, strict=True):
        assert np.asarray(a) == pytest.approx(np.asarray(b), rel=1e-12)


def sir(folder, infection, more="", initial="S = 10000\nI = 0"):
    flows = f'infection = "S => I: {infection}"\nrecovery = "I -> R: 0.2 * I"\n{more}'
    return from_text(
        folder, f'infected = ["I"]\n[compartments]\n{initial}\nR = 0\n[parameters]\nbeta = 0.5\n[flows]\n{flows}'
    )


@pytest.mark.parametrize(
    ("flow", "kind"),
    [
        (None, Linearity.ABSENT),
        ("-> S: beta * (S + I + R) + cos(t)", Linearity.AFFINE),
        ("S -> R: S * I / (S + R) + S / beta", Linearity.AFFINE),
        ("-> S: S * (1 - S / 100)", Linearity.NONLINEAR),
        ("S -> R: min(S, 5)", Linearity.NONLINEAR),
        ("S -> R: (S > 5) * beta", Linearity.NONLINEAR),
    ],
)
def test_the_dynamics_without_infection_are_classified(tmp_path, flow, kind):
    assert network_of(sir(tmp_path, "beta * S * I", f'other = "{flow}"' if flow else "")).infection_free is kind


@pytest.mark.parametrize("curve", ["1 / (1 + exp(-(I - 5000) / 5))", "exp((I - 5000) / 5) / (1 + exp((I - 5000) / 5))"])
def test_a_steep_logistic_curve_has_finite_gradients(tmp_path, curve):
    model = sir(tmp_path, f"beta * (1 - 0.7 * ({curve})) * S * I / 100000", initial="S = 99990\nI = 10")
    assert je.r0(model) == pytest.approx(2.5)
    assert jax.grad(lambda model: je.total_incidence(model, until=300))(model).beta == pytest.approx(60214.4, rel=2e-6)


def test_a_power_of_nobody_has_finite_gradients_but_no_r0(tmp_path):
    model = sir(
        tmp_path, "beta * S * I^0.97 / 10000", '[pulses]\nseed = { move = "S -> I", fraction = 0.0005, at = 20 }'
    )
    command = ("sensitivity", tmp_path / "model.toml", "--quantity", "total_incidence", "--until", 200)
    gradient = run_json(*command)["gradient"]
    assert gradient["beta"] == pytest.approx(9790.56, rel=1e-6)
    assert "initial.I" not in gradient
    with pytest.raises(je.ModelError, match="initial.I"):
        je.sensitivity(lambda model: je.total_incidence(model, until=200), model, "initial.I")
    with pytest.raises(je.SolveError, match="infinitely steep"):
        je.r0(model.replace(pulses={}))


def test_saturation_by_a_root_has_an_r0(tmp_path):
    model = sir(tmp_path, "beta * S * I / (1 + 0.1 * I^0.05) / 10000")
    assert je.r0(model) == pytest.approx(2.5, rel=1e-12)


def test_net_growth_may_be_negative_but_a_compartment_may_not(tmp_path):
    text = 'infected = ["I"]\n[compartments]\nS = 1000\nI = 1\n[parameters]\nloss = 0\n[flows]\n'
    text += 'growth = "-> S: 0.1 * S * (1 - (S + I) / 1000) - loss"\na = "S => I: 0.001 * S * I"\nb = "I -> : 0.3 * I"'
    assert je.simulate(from_text(tmp_path, text), np.arange(11.0))["I"][-1] == pytest.approx(322.70288, rel=1e-7)
    assert (
        "'S' is driven below zero"
        in run("simulate", tmp_path / "model.toml", "--until", 10, "--set", "loss=500").stderr
    )


def test_the_final_size_waits_for_a_declared_pulse(tmp_path):
    text = 'infected = ["A", "B"]\n[compartments]\nS = 99990\nA = 10\nB = 0\nR = 0\n[flows]\n'
    text += 'a = "S => A: 0.4 * S * A / 1e5"\nb = "S => B: 1.2 * S * B / 1e5"\n'
    text += 'c = "A -> R: 0.2 * A"\nd = "B -> R: 0.2 * B"\n'
    text += '[pulses]\narrival = { move = "S -> B", fraction = 0.0001, at = 400 }'
    assert je.total_incidence(from_text(tmp_path, text)) == pytest.approx(86511.597, abs=1e-3)
