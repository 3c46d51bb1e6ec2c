import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi._numerics.integrate.linear import Accuracy, propagate
from jaxepi._numerics.integrate.taylor import Stretch
from jaxepi._numerics.roots.inverse_interpolation import decreasing_root
from jaxepi._numerics.spectral.krylov import Product, dominant_pair
from jaxepi._numerics.spectral.perron import _by_squaring, avoiding_lapack, inverse, spectral_radius
from jaxepi._numerics.spectral.products import dominant_of_product


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve_slices(polynomials, by_hand, max_steps=8192):
    identity = jnp.eye(polynomials.shape[1])[..., None]
    return propagate(Stretch(polynomials, -1.0, 2.0), identity, Accuracy(1e-9, max_steps), by_hand)


@pytest.mark.parametrize(("n", "by_hand"), [(3, False), (3, True), (10, True)])
@settings(max_examples=30)
@given(seed=st.integers(0, 1000), scale=st.floats(0.01, 300))
def test_series_match_the_matrix_exponential_in_every_entry(n, by_hand, seed, scale):
    random = np.random.default_rng(seed)
    matrix = scale * (random.uniform(size=(n, n)) ** 4 - np.diag(random.uniform(0, 2, n)))
    # The matrix times 1 + c + 3c², whose integral over the clock is 4.
    solved = solve_slices(np.multiply.outer([1.0, 1, 3, 0, 0, 0, 0, 0], matrix / 2)[..., None], by_hand)
    expected = scipy.linalg.expm(2 * matrix - solved.log_factor * np.eye(n))
    assert solved.ok
    np.testing.assert_allclose(solved.w[..., 0], expected, rtol=1e-8)


def test_steps_by_hand_say_when_they_are_too_few():
    polynomials = np.multiply.outer(np.arange(8) == 0, [[-1e3, 0], [1e3, -1]])[..., None]
    assert not solve_slices(polynomials, True, 20).ok


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[0, 4e6], [1e-6, 0]], 2),
        ([[0, 1], [0, 0]], 0),
        ([[-3, 2], [0.5, -3]], -2),
        (np.eye(30, k=-1) - np.eye(30) * np.r_[2, np.ones(29)], -1),
    ],
)
def test_the_eigenvalue_on_devices_without_an_eigensolver(matrix, expected):
    assert jax.jit(_by_squaring)(np.array(matrix, dtype=float)) == pytest.approx(expected, abs=1e-13)


def test_a_defective_block_leaves_the_gradient_finite():
    matrix = jnp.array([[3.0, 0, 0], [1, 1, 0], [0, 1, 1]])
    np.testing.assert_allclose(jax.jit(jax.grad(spectral_radius))(matrix)[0], [1, 0.5, 0.25])


def test_second_derivative_with_a_negative_eigenvalue_of_equal_size():
    curvature = jax.jit(jax.hessian(lambda x: spectral_radius(jnp.array([[0, x], [1, 0]]))))(4.0)
    assert curvature == pytest.approx(-1 / 32)


def test_a_class_that_underflows_midway_still_dominates():
    seasons = np.exp([[-600, 0], [-600, 0], [600, 0], [605, 0]])
    log_radius, vectors = jax.jit(dominant_of_product)(np.stack([np.diag(season) for season in seasons], -1))
    assert log_radius == pytest.approx(5)
    np.testing.assert_allclose(vectors, [[1, 0], [1, 0]], atol=1e-15)


@pytest.mark.parametrize("depth", [1, 600])
def test_so_it_does_among_many_classes(depth):
    seasons = np.zeros((32, 20))
    seasons[:, 0] = np.r_[[-depth] * 16, [depth] * 15, depth + 5]
    log_radius, vectors = jax.jit(dominant_of_product)(np.stack([np.diag(np.exp(season)) for season in seasons], -1))
    assert log_radius == pytest.approx(5)
    np.testing.assert_allclose(vectors, [np.arange(20) == 0] * 2, atol=1e-15)


def test_loops_stand_in_for_lapack():
    random = np.random.default_rng(0)
    new, moves = random.uniform(size=(2, 12, 12))
    transfers = np.diag(moves.sum(0) + 0.1) - moves
    with avoiding_lapack():
        lowered = jax.jit(lambda new, transfers: spectral_radius(new @ inverse(transfers))).lower(new, transfers)
    assert "lapack" not in lowered.as_text()
    expected = np.linalg.eigvals(new @ np.linalg.inv(transfers)).real.max()
    assert lowered.compile()(new, transfers) == pytest.approx(expected, rel=1e-12)


def test_root_far_from_the_guess():
    root, found, _ = decreasing_root(lambda x: (jnp.exp(-x) - 1e-4, jnp.array(True), None), jnp.array(-3.0), 1e-10)
    assert found
    assert root == pytest.approx(np.log(1e4), abs=1e-9)


def test_arnoldi_separates_close_eigenvalues():
    matrix = jnp.diag(jnp.linspace(0.9, 1, 60)) + 1e-5

    def multiply(vector):
        return Product(matrix @ vector, jnp.zeros(()), jnp.array(1e-10), jnp.array(True))

    log_value, _, found, _ = dominant_pair(multiply, 60)
    assert found
    assert log_value == pytest.approx(np.log(np.linalg.eigvalsh(matrix)[-1]), abs=1e-10)
