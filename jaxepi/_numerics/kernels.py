"""Keeping small computations in one kernel. On a CPU, handing over between kernels costs more than their arithmetic."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

_MOST_PARTS = 16
_REDUCTIONS: dict[Callable, Callable] = {jax.lax.add: jnp.sum, jax.lax.min: jnp.min, jax.lax.max: jnp.max}


def fold(operation: Callable, values: Array, axis: int) -> Array:
    """The sum, minimum or maximum along an axis. A short one is written out: XLA gives reductions to a library."""
    if values.shape[axis] > _MOST_PARTS:
        return _REDUCTIONS[operation](values, axis)
    return jax.lax.squeeze(functools.reduce(operation, jax.lax.split(values, [1] * values.shape[axis], axis)), [axis])


def only_once(value: Array) -> Array:
    """The value as it is. XLA works out a cosine again for each use, but not if it comes before a division."""
    return value / jnp.where(jnp.isnan(value), 2.0, 1.0)


def in_one_kernel(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn` as the body of a loop that runs once, since XLA makes one kernel of a small loop. Not for reverse mode."""

    def run(inputs: PyTree) -> PyTree:
        traced_once, leaves = jax.jit(fn), jax.tree.leaves(inputs)
        shapes = traced_once.eval_shape(inputs)
        # Always true, in a way that XLA does not see, or it would remove the loop.
        some = jnp.sum(leaves[0])
        first = (jnp.isnan(some) | (some == some), jax.tree.map(jnp.zeros_like, shapes))
        return jax.lax.while_loop(lambda state: state[0], lambda _: (jnp.array(False), traced_once(inputs)), first)[1]

    return run
