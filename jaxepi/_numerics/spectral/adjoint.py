"""The gradient of a linear system's propagator by the adjoint method, with adaptive Clenshaw-Curtis quadrature.

See Cao, Li, Petzold and Serban (2003) for the first, and Gentleman (1972) for the second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import chebyshev, legendre

from ..integrate.linear import Accuracy, Propagated, propagate
from ..integrate.taylor import Polynomials, Stretch, substitution
from .products import combine

Vectors = Float[Array, "n slices"]

_DEGREE = 12
# With both ends among the nodes, the thin layer that a fast stage has after a jump cannot hide.
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_STEPS = np.stack([_NODES[:-1], np.diff(_NODES)], axis=1)
_DEEPEST = 40


class _Panels(NamedTuple):
    """A stack of the parts of the clock that are still to do, each with w at its start and u at its end."""

    height: Int[Array, ""]
    centres: Float[Array, " depth"]
    radii: Float[Array, " depth"]
    vectors: Float[Array, "depth n 2*slices"]
    total: Polynomials
    tried: Int[Array, ""]
    ok: Bool[Array, ""]


def _weights(powers: int) -> Float[np.ndarray, "powers nodes"]:
    """These integrate each power of the clock times the polynomial through the nodes."""
    points, weights = legendre.leggauss(_DEGREE + powers)
    return (weights * points ** np.arange(powers)[:, None]) @ chebyshev.chebvander(points, _DEGREE) @ _TO_CHEBYSHEV


def moments(polynomials: Polynomials, right: Vectors, left: Vectors, accuracy: Accuracy) -> Polynomials:
    """The gradient of log(leftᵀ P right) for each slice's propagator P; NaN on failure. Differentiable in forward mode.

    It is the integral of each power of the clock times u wᵀ / uᵀw, where w runs forwards from `right` and u backwards
    from `left`.
    """
    powers, count = len(polynomials), right.shape[-1]
    mirror = ((-1.0) ** np.arange(powers))[:, None, None, None]
    # An entry too small to carry any flux at its rate needs no relative accuracy.
    floor = 1e-3 / (1 + jnp.abs(jax.lax.stop_gradient(polynomials[0])).max(-1, keepdims=True))

    def integrate(panels: _Panels) -> _Panels:
        top = panels.height - 1
        centre, radius, first = (_row(part, top) for part in (panels.centres, panels.radii, panels.vectors))
        change = substitution(powers, centre, radius)
        local = combine(change, polynomials)
        both = jnp.concatenate([local, mirror * jnp.swapaxes(local, 1, 2)], axis=-1)

        def to_next_node(vectors: Array, step: Array) -> tuple[Array, Propagated]:
            solved = propagate(Stretch(both, start=step[0], width=step[1]), vectors[:, None], accuracy, by_hand=True)
            return solved.w[:, 0], solved

        solved: Propagated = jax.lax.scan(to_next_node, first, jnp.asarray(_STEPS))[1]
        values = jnp.concatenate([first[None], solved.w[:, :, 0]])
        w, u = values[..., :count], values[::-1, :, count:]
        outer = (u / (u * w).sum(1, keepdims=True))[:, :, None] * w[:, None]
        tail = jnp.abs(combine(_TO_CHEBYSHEV[-2:], outer)).max(0)
        splits = (tail > accuracy.rtol ** (2 / 3) * (jnp.abs(outer).max(0) + floor / radius)).any()
        part = combine(combine(change.T, _weights(powers)), outer)

        # The two halves go on the stack in any case, and count only if the panel is split.
        middle, is_forward = values[_DEGREE // 2], np.arange(2 * count) < count
        halves = jnp.where(np.stack([is_forward, ~is_forward])[:, None], first[None], middle[None])
        pushed = (centre + radius * np.array([-0.5, 0.5]), jnp.full(2, radius / 2), halves)
        centres, radii, vectors = (
            jax.lax.dynamic_update_slice_in_dim(old, new, top, 0, allow_negative_indices=False)
            for old, new in zip((panels.centres, panels.radii, panels.vectors), pushed, strict=True)
        )
        return _Panels(
            height=top + 2 * splits,
            centres=centres,
            radii=radii,
            vectors=vectors,
            total=panels.total + jnp.where(splits, 0.0, part),
            tried=panels.tried + 1,
            ok=solved.ok.all() & (top + 3 < _DEEPEST) & (panels.tried < accuracy.max_steps),
        )

    first = _Panels(
        height=jnp.ones((), dtype=int),
        centres=jnp.zeros(_DEEPEST),
        radii=jnp.ones(_DEEPEST),
        vectors=jnp.broadcast_to(jnp.concatenate([right, left], axis=-1), (_DEEPEST, len(right), 2 * count)),
        total=jnp.zeros_like(polynomials),
        tried=jnp.zeros((), dtype=int),
        ok=jnp.array(True),
    )
    last = jax.lax.while_loop(lambda panels: panels.ok & (panels.height > 0), integrate, first)
    return last.total * jnp.where(last.ok, 1.0, jnp.nan)


def _row(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
