import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je


def test_sinusoid_and_fourier():
    assert je.Sinusoid(2, 0.5, 12, peak=3)(9) == pytest.approx(1)
    assert je.Fourier(2, [0.1, 0.2], [0.3], 12)(3) == pytest.approx(2 * (1 - 0.2 + 0.3))


def test_piecewise_holds_its_ends_or_repeats():
    once, repeating = je.Piecewise([2, 5], [1, 7]), je.Piecewise([2, 5], [1, 7], period=10)
    assert [once(t) for t in (0, 2, 5, 99)] == [1, 1, 7, 7]
    assert [repeating(t) for t in (0, 2, 5, 12, -7)] == [7, 1, 7, 1, 1]


def test_interpolated_matches_numpy_and_reproduces_a_parabola():
    times, ts = np.array([0.0, 1, 3, 4, 7]), np.linspace(-3, 12, 31)
    linear = jax.vmap(je.Interpolated(times, times**2, period=10))(ts)
    np.testing.assert_allclose(linear, np.interp(ts, times, times**2, period=10))
    assert je.Interpolated(times, times**2, method="cubic")(2.5) == pytest.approx(6.25)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.Piecewise([3, 1], [1, 2]), "must increase"),
        (lambda: je.Piecewise([0, 1], [1]), "one value each"),
        (lambda: je.Piecewise([0, 10], [1, 2], period=10), "less than the period"),
        (lambda: je.Sinusoid(1, 0.5, 0), "positive"),
        (lambda: je.Pulse("S", "R", 1.3, at=0), "between 0 and 1"),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(je.ModelError, match=message):
        build()


class Cosine(je.Forcing):
    period = 365
    height: float

    def __call__(self, t):
        return 0.5 * (1 + self.height * jnp.cos(2 * jnp.pi * t / 365))


def test_a_forcing_of_your_own_acts_like_a_built_in_one():
    model = je.load("seir").replace(beta=Cosine(0.6))
    assert model.parameters["beta.height"] == 0.6
    assert je.r0(model) == pytest.approx(2.384166427, rel=1e-8)


def test_a_neural_network_is_a_forcing_with_parameters():
    network = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    model = je.load("seir").replace(beta=network)
    assert "beta.fn.layers.0.weight.2.0" in model.parameters
    np.testing.assert_allclose(model.at(2.0).beta, network(jnp.array(2.0)))
    assert je.simulate(model, [0, 5])["E"][-1] > 0
