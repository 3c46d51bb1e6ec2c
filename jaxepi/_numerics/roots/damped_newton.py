"""Roots of g(x) = 0, where x holds logarithms: by following x' = g(x), or by a damped Newton's method.

Both take linearly implicit steps whose length is set by how far g departs from its linear model, so they share one
loop, and `g` is compiled once. `g` also depends on a number `s`, which fades to `faded` so slowly that x keeps up with
the root. That is a homotopy which, unlike Newton's method alone, falls to the next branch where its own one ends.
Following x' = g(x) in this way is pseudo-transient continuation (Kelley and Keyes 1998).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, PyTree

from ..precision import by_precision
from ..shapes import Scalar, Vector

_MOST_STEPS, _MOST_NEWTON_STEPS = 400, 40


class Linear(NamedTuple):
    """g with its derivatives by x and by s, and whatever else its evaluation gave."""

    value: Vector
    jacobian: Float[Array, "n n"]
    by_s: Vector
    extra: PyTree


class Outcome(NamedTuple):
    x: Vector
    linear: Linear
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    x: Vector
    s: Scalar
    linear: Linear
    h: Scalar  # the time step, or for Newton's method the damping
    dx: Vector
    ds: Scalar
    factors: Any
    steps: Array
    converged: Array
    stopped: Array


def relax(
    evaluate: Callable[[Vector, Scalar], Linear],
    x: Vector,
    s: Scalar,
    *,
    newton: Bool[Array, ""],
    faded: float,
    fading: float,
    hopeless: Callable[[Vector, Bool[Array, ""]], Bool[Array, ""]],
) -> Outcome:
    """Search from `x`, with g scaled so that its fastest rate is about 1. Not differentiable.

    `s` falls at the rate `fading`. `hopeless(x, settled)` ends the search; `settled` says that all transients are over.
    """
    # It is traced once, for its shapes and for the loop.
    evaluate, identity, s = jax.jit(evaluate), jnp.eye(len(x)), s.astype(float)
    tolerance = jnp.where(newton, by_precision(1e-7, 1e-3), 1e-3)

    def propose(x: Vector, s: Scalar, linear: Linear, h: Scalar) -> tuple:
        def attempt(state: tuple) -> tuple:
            h = state[0] / 4
            lu, pivots = factors = lu_factor(jnp.where(newton, 0.0, 1 / h) * identity - linear.jacobian)
            ds = jnp.where(newton, 0.0, jnp.maximum(-fading * h, faded - s))
            full = lu_solve(factors, linear.value + linear.by_s * ds)
            dx = jnp.where(newton, h, 1.0) * full
            # A negative determinant means that the step outruns a growing mode, and would be drawn to a saddle.
            outruns = ~newton & ((jnp.sum(jnp.diag(lu) < 0) + jnp.sum(pivots != jnp.arange(len(x)))) % 2 == 1)
            leaps = (x + dx > jnp.maximum(x + 2, x.max() - 5)).any()
            return h, dx, ds, factors, (outruns | leaps) & (h > 1e-12)

        first = (4 * h, x, s, (identity, jnp.zeros(len(x), dtype=jnp.int32)), jnp.array(True))
        return jax.lax.while_loop(lambda state: state[4], attempt, first)[:4]

    def step(search: _Search) -> _Search:
        old, is_first = search.linear, search.steps == 0
        new = evaluate(search.x + search.dx, search.s + search.ds)
        expected = old.value + old.jacobian @ search.dx + old.by_s * search.ds
        error = jnp.where(is_first, 0.0, jnp.abs(lu_solve(search.factors, new.value - expected)).max())
        is_finite = jnp.isfinite(new.value).all() & jnp.isfinite(new.jacobian).all() & ~jnp.isnan(error)
        moved = jnp.abs(search.dx).max()
        allowed = jnp.where(newton, jnp.minimum(0.5, 0.5 * moved + tolerance), 0.5)
        accept = is_finite & (error < allowed)
        x, s, linear = jax.tree.map(
            lambda trial, kept: jnp.where(accept | is_first, trial, kept),
            (search.x + search.dx, search.s + search.ds, new),
            (search.x, search.s, old),
        )
        growth = jnp.where(is_finite, jnp.clip(jnp.sqrt(0.4 * allowed / error), 0.1, 8.0), 0.1)
        h = jnp.minimum(search.h * jnp.where(is_first, 1.0, growth), jnp.where(newton, 1.0, 300 / fading))
        h, dx, ds, factors = propose(x, s, linear, h)
        settled = accept & ~is_first & jnp.where(newton, h == 1, (s <= faded + 1e-3) & (h * fading >= 1))
        converged = settled & (moved < tolerance) & (jnp.abs(dx).max() < tolerance)
        is_spent = search.steps >= jnp.where(newton, _MOST_NEWTON_STEPS, _MOST_STEPS)
        stopped = converged | is_spent | hopeless(x, settled) | ~(h > 1e-12) | (is_first & ~accept)
        return _Search(x, s, linear, h, dx, ds, factors, search.steps + 1, converged, stopped)

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(evaluate, x, s))
    factors, no = (identity, jnp.arange(len(x), dtype=jnp.int32)), jnp.array(False)
    first = _Search(x, s, blank, jnp.ones(()), jnp.zeros_like(x), jnp.zeros(()), factors, jnp.array(0), no, no)
    last = jax.lax.while_loop(lambda search: ~search.stopped, step, first)
    return Outcome(jnp.where(last.converged, last.x + last.dx, last.x), last.linear, last.converged)
