"""Long products of non-negative matrices, stacked along the last axis, that neither overflow nor underflow."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..kernels import fold
from ..precision import by_precision, epsilon, float_type, negligible
from ..shapes import Matrix, Scalar

Stack = Float[Array, "n n slices"]
# Up to this size a product is fastest as elementwise sums, which vectorise along the stack.
SMALL = 8
# With more entries, the terms of a written-out sum no longer fit a CPU's cache.
_MOST_FUSED = 2**14
# Beyond this many terms, rows and columns share a scale, and entries that differ by over 1e300 within them are lost.
_MOST_TERMS = 2**27
# Up to this many, a second and faster way would take longer to compile than it saves.
_FEW_TERMS = 2**15


def matmul(left: Float[Array, "*batch n n slices"], right: Float[Array, "n m slices"]) -> Array:
    if len(right) > SMALL:
        return jnp.einsum("...ijs,jks->...iks", left, right, precision="highest")
    return fold(jax.lax.add, left[..., None, :] * jnp.expand_dims(right, range(left.ndim - 2)), left.ndim - 2)


def diagonal(stack: Float[Array, "*batch n n slices"]) -> Float[Array, "*batch n slices"]:
    *batch, n, _, slices = stack.shape
    return jax.lax.slice_in_dim(stack.reshape(*batch, n * n, slices), 0, n * n, n + 1, axis=len(batch))


def combine(weights: Float[ArrayLike, "rows terms"], terms: Float[ArrayLike, "terms ..."]) -> Float[Array, "rows ..."]:
    """Weighted sums of a few arrays. Small ones are written out, so that they are fused with their neighbours."""
    if jnp.size(terms) > _MOST_FUSED:
        return jnp.tensordot(weights, terms, 1, precision="highest")
    return fold(jax.lax.add, jnp.expand_dims(weights, range(2, jnp.ndim(terms) + 1)) * jnp.expand_dims(terms, 0), 1)


class _Wide(NamedTuple):
    """Non-negative numbers with an exponent of unlimited range: mantissa · 2 ** exponent."""

    mantissa: Array
    exponent: Array


def _format() -> tuple[Any, int, int]:
    """The integers as wide as a float, the bits of its mantissa, and the bias of its exponent (IEEE 754)."""
    info = jnp.finfo(float_type())
    return jnp.result_type(int), info.nmant, info.maxexp - 1


def _power_of_two(exponent: Array) -> Array:
    """Exact for whole numbers, zero if too small, and many times faster than `exp2`."""
    integer, bits, bias = _format()
    biased = jnp.maximum(exponent + bias, 0).astype(jnp.int32).astype(integer)
    return jax.lax.bitcast_convert_type(biased << bits, exponent.dtype)


def _zero_exponent() -> float:
    return by_precision(-1e300, -1e36)


def _wide(values: Array, exponent: ArrayLike = 0.0) -> _Wide:
    integer, bits, bias = _format()
    own = (jax.lax.bitcast_convert_type(values, integer) >> bits).astype(jnp.int32).astype(values.dtype) - bias
    return _Wide(values * _power_of_two(-own), jnp.where(values > 0, exponent + own, _zero_exponent()))


def _aligned(numbers: _Wide, axis: Any) -> tuple[Array, Array]:
    """Plain floats, and the exponent that they share along `axis`."""
    top = numbers.exponent.max(axis, keepdims=True)
    return numbers.mantissa * _power_of_two(numbers.exponent - top), top


def _wide_matmul(left: _Wide, right: _Wide) -> _Wide:
    count = len(left.mantissa) * left.mantissa.size
    if len(left.mantissa) <= SMALL or count <= _FEW_TERMS:
        return _term_by_term(left, right)
    (rows, row_exponents), (columns, column_exponents) = _aligned(left, 1), _aligned(right, 0)

    def plainly() -> _Wide:
        return _wide(matmul(rows, columns), row_exponents + column_exponents)

    if count > _MOST_TERMS:
        return plainly()
    least = jnp.where(left.mantissa > 0, rows, 1.0).min() * jnp.where(right.mantissa > 0, columns, 1.0).min()
    return jax.lax.cond(least > negligible(), plainly, lambda: _term_by_term(left, right))


def _term_by_term(left: _Wide, right: _Wide) -> _Wide:
    """No term underflows, but this is many times slower than a plain product."""
    terms = _Wide(left.mantissa[:, :, None] * right.mantissa[None], left.exponent[:, :, None] + right.exponent[None])
    values, top = _aligned(terms, 1)
    return _wide(values.sum(1), top[:, 0])


def _divided(matrix: _Wide, chosen: np.ndarray) -> tuple[_Wide, Scalar]:
    """One matrix over the sum of its chosen entries, and the logarithm of that sum."""
    values, top = _aligned(matrix._replace(exponent=jnp.where(chosen, matrix.exponent, _zero_exponent())), None)
    total = jnp.where(chosen, values, 0.0).sum()
    quotient = _Wide(matrix.mantissa / jnp.where(total == 0, 1.0, total), matrix.exponent - top)
    return quotient, jnp.log(total) + math.log(2) * top.reshape(())


def _tree(stack: PyTree, identity: PyTree, pairwise: Callable) -> tuple[PyTree, PyTree]:
    """Multiply neighbours until the first is the product. Identities pad every level, so that it compiles once."""
    half = math.ceil(jax.tree.leaves(stack)[0].shape[-1] / 2)

    def padded(part: Stack, unit: np.ndarray) -> Stack:
        padding = jnp.broadcast_to(unit[..., None], (*unit.shape, 2 * half - part.shape[-1]))
        return jnp.concatenate([part, padding], axis=-1)

    def level(matrices: PyTree, _: None) -> tuple[PyTree, PyTree]:
        later, earlier = (
            jax.tree.map(lambda part, first=first: jax.lax.slice_in_dim(part, first, None, 2, axis=2), matrices)
            for first in (1, 0)
        )
        products, removed = pairwise(later, earlier)
        return jax.tree.map(padded, products, identity), removed

    return jax.lax.scan(level, jax.tree.map(padded, stack, identity), length=math.ceil(math.log2(2 * half)))


def scaled_product(stack: Stack) -> tuple[Matrix, Scalar]:
    """The product, later slices on the left, as a matrix and the logarithm of a factor. Differentiable."""

    def pairwise(later: Stack, earlier: Stack) -> tuple[Stack, Array]:
        products = matmul(later, earlier)
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(products), axis=(0, 1)))
        size = jnp.where(size > 0, size, 1.0)
        return products / size, jnp.log(size).sum()

    products, removed = _tree(stack, np.eye(len(stack)), pairwise)
    return products[..., 0], removed.sum()


def log_radius_of_nonnegative(matrix: Matrix) -> Scalar:
    """The logarithm of the spectral radius to full precision, from the size of a huge power (Gelfand's formula)."""

    def square(count: Array, state: tuple[_Wide, Array]) -> tuple[_Wide, Array]:
        power, log_size = _divided(state[0], np.array(True))
        return _wide_matmul(power, power), state[1] + log_size * 0.5**count

    return jax.lax.fori_loop(0, 64, square, (_wide(jnp.abs(matrix)[..., None]), jnp.zeros(())))[1]


def dominant_of_product(stack: Stack) -> tuple[Scalar, Float[Array, "2 n"]]:
    """The logarithm of the product's spectral radius, and its right and left eigenvectors, each with sum 1.

    The matrices need positive diagonals. Each entry keeps its own exponent: with one common factor, a stage that dies
    back further than another through the low season would underflow, even though it dominates over the whole period.
    Not differentiable.
    """
    identity = np.eye(len(stack))
    unit = _Wide._make([identity, np.where(identity, 0.0, _zero_exponent())])
    products, _ = _tree(_wide(jnp.abs(stack)), unit, lambda *pair: (_wide_matmul(*pair), None))

    # The p-th root of the trace of the p-th power tends to the radius, and the power itself to right leftᵀ.
    def square(state: tuple) -> tuple:
        power, weight, estimate, _ = state
        power, log_trace = _divided(power, identity[..., None] > 0)
        return _wide_matmul(power, power), weight / 2, estimate + weight * log_trace, weight * log_trace

    def improving(state: tuple) -> Array:
        return (state[1] > 0.25) | (jnp.abs(state[3]) > epsilon() * (1 + jnp.abs(state[2])))

    first = (jax.tree.map(lambda part: part[..., :1], products), jnp.ones(()), jnp.zeros(()), jnp.zeros(()))
    power, _, estimate, _ = jax.lax.while_loop(improving, square, first)
    limit = _aligned(power, None)[0][..., 0]
    return estimate, jnp.stack([limit.sum(1), limit.sum(0)]) / limit.sum()
