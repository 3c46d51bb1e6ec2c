"""The Taylor series method as a Diffrax solver, for w' = A(t) w with a polynomial A (Corliss and Chang 1982).

Many systems, the slices of a period, are solved at once along the last axis. Terms are added until no entry changes, so
each entry is accurate relative to itself: one that is small now may dominate later in the period.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._compilation import compiled
from ..kernels import fold
from ..precision import by_precision, epsilon
from ..shapes import Scalar
from ..spectral.products import SMALL, combine, diagonal, matmul

# By rising power of a clock that runs from -1 to 1.
Polynomials = Float[Array, "powers n n slices"]
Columns = Float[Array, "n columns slices"]

_LEAST_TERMS = 10
_MOST_TERMS = 80


class Stretch(NamedTuple):
    """The part of the clock from `start` to `start + width`, which a solve crosses in one unit of time."""

    polynomials: Polynomials
    start: Float[ArrayLike, ""]
    width: Float[ArrayLike, ""]


class PolynomialTerm(diffrax.ODETerm):
    """w' = A(t) w, where the solve's `args` are a `Stretch`."""

    def __init__(self) -> None:
        super().__init__(_field)


def _field(t: Any, w: Columns, stretch: Stretch) -> Columns:
    return matmul(jnp.polyval(stretch.polynomials[::-1], stretch.start + stretch.width * t), w) * stretch.width


def substitution(powers: int, origin: ArrayLike, unit: ArrayLike) -> Float[Array, "powers powers"]:
    """The matrix that takes the coefficients of A(c) to those of unit · A(origin + unit · x)."""
    new, old, factor = np.ogrid[:powers, :powers, :powers]
    binomials = np.vectorize(math.comb)(old, new)[..., 0].astype(float)
    return jnp.prod(jnp.where(factor <= new, unit, jnp.where(factor <= old, origin, 1.0)), -1) * jnp.asarray(binomials)


class Taylor(diffrax.AbstractAdaptiveSolver):
    """Each step sums the series to `rtol`, and rescales each system. The state is the logarithm of the factors removed.

    The error that a step reports is zero if its series converged, and otherwise infinite.
    """

    term_structure: ClassVar = PolynomialTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    rtol: float = eqx.field(static=True)

    def order(self, terms: Any) -> int:
        return _LEAST_TERMS

    def init(self, terms: Any, t0: Any, t1: Any, y0: Columns, args: Stretch) -> Float[Array, " slices"]:
        return jnp.zeros(y0.shape[-1])

    def func(self, terms: Any, t0: Any, y0: Columns, args: Stretch) -> Columns:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Columns, args: Stretch, solver_state: Any, made_jump: Any) -> Any:
        y1, log_factor, error = _step(args, t0, t1, y0, self.rtol)
        return y1, error, {"y0": y0, "y1": y1}, solver_state + log_factor, diffrax.RESULTS.successful

    def longest_step(self, stretch: Stretch) -> Scalar:
        """The fastest decay within a step is summed from terms that are larger by about the exponential of a limit."""
        rates = jax.lax.stop_gradient(diagonal(stretch.polynomials))
        spread = (rates[0].max(0) - rates[0].min(0) + 2 * jnp.abs(rates[1:]).sum(0).max(0)).max()
        return by_precision(8.0, 3.0) / (spread * stretch.width)


@compiled(static_argnames="rtol")
def _step(stretch: Stretch, t0: Scalar, t1: Scalar, w: Columns, rtol: float) -> tuple[Columns, Array, Scalar]:
    polynomials, start, width = stretch
    powers, n = polynomials.shape[:2]
    local = combine(substitution(powers, start + width * t0, width * (t1 - t0)), polynomials)
    # Centring the diagonal makes the series short and keeps its terms from cancelling.
    rates = jax.lax.stop_gradient(diagonal(local[0] + local[1] / 2))
    shift = (rates.max(0) + rates.min(0)) / 2
    local = local - (np.arange(powers) == 0)[:, None, None, None] * (jnp.eye(n)[..., None] * shift[None, None])[None]
    w, converged = _sum_series(local, w, jnp.maximum(0.1 * rtol * width * (t1 - t0), epsilon()))
    size = jax.lax.stop_gradient(jnp.abs(w).max((0, 1)))
    size = jnp.where(size == 0, 1.0, size)
    log_factor = shift + jnp.log(size)
    return w / size, log_factor, jnp.where(converged & jnp.isfinite(log_factor.sum()), 0.0, jnp.inf)


class _Series(NamedTuple):
    order: Scalar
    term: Array
    memory: Any
    total: Array
    changes: Bool[Array, ""]


def _sum_series(polynomials: Polynomials, start: Columns, tolerance: Scalar) -> tuple[Columns, Bool[Array, ""]]:
    """The solution at 1 from `start` at 0, and whether its series converged.

    Term k + 1 is the sum over the powers p of A[p] times term k - p, divided by k + 1.
    """
    n = len(start)
    convolve, term, memory = (_elementwise if n <= SMALL else _by_products)(polynomials, start)

    def add_term(series: _Series) -> _Series:
        product, memory = convolve(series.term, series.memory)
        term = product * (1 / (series.order + 1))
        total = series.total + term
        # A CPU counts many at once, but takes `any` one by one.
        changes = (jnp.abs(term) + jnp.abs(series.term) > tolerance * jnp.abs(total)).sum() > 0
        return _Series(order=series.order + 1, term=term, memory=memory, total=total, changes=changes)

    def goes_on(series: _Series) -> Array:
        # The far end of a chain of n stages is first reached by term n.
        return (series.changes | (series.order < _LEAST_TERMS)) & (series.order < _MOST_TERMS + n)

    first = _Series(order=jnp.zeros(()), term=term, memory=memory, total=term, changes=jnp.array(True))
    last = jax.lax.while_loop(goes_on, add_term, first)
    return last.total.reshape(start.shape) if n <= SMALL else jnp.moveaxis(last.total, 0, -1), ~last.changes


def _elementwise(polynomials: Polynomials, start: Columns) -> tuple[Callable, Array, Any]:
    """Columns and slices share one long axis. The memory is what the terms so far add to each of the next."""
    powers, n = polynomials.shape[:2]
    by_column = jnp.broadcast_to(polynomials[:, :, :, None], (powers, n, *start.shape)).reshape(powers, n, n, -1)

    def convolve(term: Array, ahead: Array) -> tuple[Array, Array]:
        ahead = jax.lax.pad(ahead, 0.0, [(-1, 1, 0), (0, 0, 0), (0, 0, 0)])
        ahead = ahead + fold(jax.lax.add, by_column * term[None, None], 2)
        return ahead[0], ahead

    return convolve, start.reshape(n, -1), jnp.zeros((powers, n, by_column.shape[-1]))


def _by_products(polynomials: Polynomials, start: Columns) -> tuple[Callable, Array, Any]:
    """Slices come first, as matrix products want them. The memory is the earlier terms, so one product does it all."""
    powers, n, _, slices = polynomials.shape
    side_by_side, start = polynomials.transpose(3, 1, 0, 2).reshape(slices, n, -1), jnp.moveaxis(start, -1, 0)

    def convolve(term: Array, earlier: tuple) -> tuple[Array, tuple]:
        terms = (term, *earlier)
        return jnp.matmul(side_by_side, jnp.concatenate(terms, 1), precision="highest"), terms[:-1]

    return convolve, start, (jnp.zeros_like(start),) * (powers - 1)
