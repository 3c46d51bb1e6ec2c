import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi._numerics.autodiff import by_forward_jacobian


def cube(x):
    """By a loop that JAX cannot differentiate in reverse."""
    return jax.lax.while_loop(lambda state: state[1] < 3, lambda state: (state[0] * x, state[1] + 1), (1.0, 0))


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_every_order_of_transformations_works(inner, outer):
    fn, xs = jax.jit(lambda x: by_forward_jacobian(cube)(x)[0]), jnp.array([1.0, 2.0])
    np.testing.assert_allclose(jax.vmap(outer(inner(fn)))(xs), 6 * xs)
    np.testing.assert_allclose(outer(lambda xs: jax.vmap(inner(fn))(xs).sum())(xs), 6 * xs)
    np.testing.assert_allclose(outer(lambda xs: jax.lax.map(inner(fn), xs).sum())(xs), 6 * xs)
