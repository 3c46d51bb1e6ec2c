"""Integrals of exp(-z x) for x from 0 to 1, accurate and differentiable at z = 0 too. z may be complex."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Inexact

Exponents = Inexact[Array, "*batch"]


def _moment(z: Exponents, power: int, closed_form: Callable[[Exponents], Exponents]) -> Exponents:
    is_small = jnp.abs(z.real) + jnp.abs(z.imag) < 0.1
    small, series = jnp.where(is_small, z, 0), jnp.zeros_like(z)
    for k in reversed(range(10)):
        series = 1 / (math.factorial(k) * (k + power + 1)) - small * series
    return jnp.where(is_small, series, closed_form(jnp.where(is_small, 1, z)))


def mean_decay(z: Exponents) -> Exponents:
    """(1 - exp(-z)) / z."""
    return _moment(z, 0, lambda z: (1 - jnp.exp(-z)) / z)


def mean_weighted_decay(z: Exponents) -> Exponents:
    """The integral of x exp(-z x)."""
    return _moment(z, 1, lambda z: (1 - (1 + z) * jnp.exp(-z)) / z**2)
