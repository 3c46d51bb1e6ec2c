"""The chance p that a branching process survives, by the type of its one ancestor.

Backwards in time dp/ds = K p - p * (B p), where row i of K is the mean change that one of type i causes, and of B its
rate of births (Bacaër and Ait Dads 2014, J. Math. Biol. 68). The answer is the largest solution that repeats.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._compilation import compiled
from ..._numerics.autodiff import known_value
from ..._numerics.precision import by_precision, negligible
from ..._numerics.roots.rest_points import Ending
from ..._numerics.shapes import Matrix, Scalar, Vector
from ..._numerics.spectral.mesh import interpolate
from ..disease_free.stepping import first_probe, integrated

_MOST_ITERATIONS = 100


class Branching(NamedTuple):
    """K and B at the nodes of each slice of a period, and where pulses take one of each type at the end of each."""

    net: Float[Array, "slices nodes n n"]
    births: Float[Array, "slices nodes n n"]
    jumps: Float[Array, "slices n n"] | None
    edges: Float[Array, " slices+1"]


def steady_survival(net: Matrix, births: Matrix) -> tuple[Vector, Bool[Array, ""]]:
    """For constant rates, and whether it was found."""
    return _largest_fixed_point(_generation, (net, births), len(net))


def _generation(rates: tuple[Matrix, Matrix], p: Vector) -> Vector:
    """The chance that a child, or the ancestor in its next compartment, founds a line that survives."""
    net, births = rates
    leaving = jnp.diagonal(births - net)
    return (net + jnp.diag(leaving)) @ p / (leaving + births @ p)


def seasonal_survival(branching: Branching, ts: Float[Array, " times"]) -> tuple[Float[Array, "times n"], Array]:
    """For an ancestor that arrives at each of `ts`, before any pulse then; and whether all were found."""
    edges, widths = branching.edges, jnp.diff(branching.edges)
    p, found = _largest_fixed_point(lambda branching, p: _lap(branching, p)[0], branching, branching.net.shape[-1])
    at_ends = _lap(branching, p)[1]

    def at(t: Scalar) -> Vector:
        k = jnp.minimum((edges[1:] < t - by_precision(1e-12, 1e-6) * edges[-1]).sum(), len(widths) - 1)
        share = (edges[k + 1] - t) / jnp.where(widths[k] > 0, widths[k], jnp.inf)
        return _back(branching.net[k], branching.births[k], widths[k], at_ends[k], share)

    values = jax.lax.map(at, jnp.mod(ts, edges[-1]))
    return values, found & jnp.isfinite(values).all()


def _lap(branching: Branching, p: Vector) -> tuple[Vector, Float[Array, "slices n"]]:
    """A period backwards, and the chances at the end of each slice."""

    def cross(p: Vector, piece: tuple) -> tuple[Vector, Vector]:
        net, births, jump, width = piece
        p = p if jump is None else jump @ p
        return _back(net, births, width, p, jnp.ones(())), p

    return jax.lax.scan(cross, p, (*branching[:3], jnp.diff(branching.edges)), reverse=True)


@compiled
def _back(net: Array, births: Array, width: Scalar, p: Vector, share: Scalar) -> Vector:
    """From the end of a slice through this share of it. NaN if that cannot be solved."""

    def field(s: Scalar, p: Vector, _: Array) -> Vector:
        clock = 1 - 2 * share * s
        return share * width * (interpolate(net, clock) @ p - p * (interpolate(births, clock) @ p))

    crossing = integrated(field, None, p, jnp.minimum(first_probe(p), 1.0), jnp.array([0.0, 1.0]))
    return jnp.where(crossing.fault == Ending.OPEN, crossing.states[-1], jnp.nan)


def _largest_fixed_point(
    fn: Callable[[PyTree, Vector], Vector], rates: PyTree, size: int
) -> tuple[Vector, Bool[Array, ""]]:
    """With derivatives for `rates` by the implicit function theorem."""

    def tangent_solve(slope: Callable[[Vector], Vector], change: Vector) -> Vector:
        return jnp.linalg.solve(jax.vmap(slope, out_axes=1)(jnp.eye(size)), change)

    def again(known: tuple[PyTree, Vector]) -> Vector:
        return jax.lax.custom_root(lambda p: fn(known[0], p) - p, known[1], lambda _, p: p, tangent_solve)

    p, found = _newton(functools.partial(fn, jax.lax.stop_gradient(rates)), jnp.ones(size))
    return known_value(p, again, (rates, p)), found


class _Iterate(NamedTuple):
    p: Vector
    steps: Array
    is_done: Bool[Array, ""]


def _newton(fn: Callable[[Vector], Vector], ones: Vector) -> tuple[Vector, Bool[Array, ""]]:
    """Newton's method falls monotonically from 1, as the map is concave (Esparza, Kiefer and Luttenberger 2010).

    Each entry is measured against its own image, so a chance that is tiny in a trough is not taken for none.
    """
    tolerance = by_precision(1e-10, 1e-5)

    def step(iterate: _Iterate) -> _Iterate:
        p = iterate.p
        along = functools.partial(jax.jvp, fn, (p,))
        image, jacobian = jax.vmap(lambda direction: along((direction,)), out_axes=(None, 1))(jnp.eye(len(p)))
        is_alive = image > negligible()
        scale = jnp.where(is_alive, image, 1.0)
        scaled = jnp.where(is_alive[:, None] & is_alive[None], jacobian * scale[None] / scale[:, None], 0.0)
        shares = jnp.linalg.solve(np.eye(len(p)) - scaled, jnp.where(is_alive, 1 - jacobian @ p / scale, 0.0))
        is_done = (jnp.abs(image - p) <= tolerance * p + negligible()).all()
        # A line that dies out is taken to nothing in one step, and one that is just at its threshold only halves.
        dies = shares < jnp.where(is_done, 0.75, tolerance)
        return _Iterate(p=jnp.where(dies, 0.0, shares * image), steps=iterate.steps + 1, is_done=is_done)

    def goes_on(iterate: _Iterate) -> Array:
        return ~iterate.is_done & (iterate.steps < _MOST_ITERATIONS) & jnp.isfinite(iterate.p).all()

    last = jax.lax.while_loop(goes_on, step, _Iterate(p=ones, steps=jnp.array(0), is_done=jnp.array(False)))
    return last.p, last.is_done
