"""Periodic linear systems w' = A(t) w that keep w non-negative: their monodromy matrix and its spectral radius.

The period is cut into slices, on each of which A is a polynomial. All slices are solved at once, as one Diffrax
problem on a common clock from -1 to 1, and then multiplied together.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .perron import known_eigenvalue
from .precision import by_precision, epsilon
from .products import Stack, log_radius_of_product, matmul, scaled_product
from .roots import decreasing_root
from .stepping import max_norm

Polynomials = Float[Array, "degree n n slices"]
Scalar = Float[Array, ""]


class Slices(NamedTuple):
    """A on the common clock, by rising power, and the matrix applied to w at the end of each slice, if any."""

    polynomials: Polynomials
    jumps: Stack | None


@dataclasses.dataclass(frozen=True)
class Accuracy:
    rtol: float
    max_steps: int


class _EntrywiseController(diffrax.PIDController):
    """Holds each entry to a relative error, since one that is small now may dominate later in the period."""

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any) -> Any:  # type: ignore[override]
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        # Entries off the diagonal start from zero, where no relative error can be met.
        root = jnp.sqrt(jnp.diagonal(size).T)
        scale = size + 1e-2 * root[:, None] * root[None] + _tiny()
        scaled, zero = max_norm(jax.lax.stop_gradient(error) / scale), jnp.zeros(())
        return super().adapt_step_size(t0, t1, zero, zero, args, scaled, *rest)


def _tiny() -> float:
    return by_precision(1e-150, 1e-20)


def _field(clock: Any, w: Stack, polynomials: Polynomials) -> Stack:
    matrix = polynomials[-1]
    for power in reversed(range(len(polynomials) - 1)):
        matrix = matrix * clock + polynomials[power]
    return matmul(matrix, w)


def _propagators(slices: Slices, accuracy: Accuracy, reverse: bool = False) -> tuple[Stack, Bool[Array, ""]]:
    """The matrix that carries w across each slice, and whether the solve succeeded."""
    polynomials = slices.polynomials
    fastest = jax.lax.stop_gradient(jnp.max(jnp.abs(jnp.diagonal(polynomials[0]))))
    is_finite = jnp.isfinite(polynomials).all()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        diffrax.Dopri8(scan_kind="bounded" if reverse else "lax"),
        t0=-1.0,
        t1=1.0,
        dt0=jnp.where(is_finite, 1 / (0.5 + 2 * fastest), 2.0),
        y0=jnp.broadcast_to(jnp.eye(polynomials.shape[1])[..., None], polynomials.shape[1:]),
        args=jnp.where(is_finite, polynomials, 0.0),
        stepsize_controller=_EntrywiseController(rtol=0.0, atol=accuracy.rtol, norm=max_norm),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=12) if reverse else diffrax.ForwardMode(),
        max_steps=accuracy.max_steps,
        throw=False,
    )
    assert solution.ys is not None
    stack = solution.ys[0]
    in_range = (stack.max((0, 1)) > _tiny() / accuracy.rtol).all()
    ok = is_finite & in_range & (solution.result == diffrax.RESULTS.successful)
    return (stack if slices.jumps is None else matmul(slices.jumps, stack)), ok


@functools.partial(jax.jit, static_argnames="accuracy")
def monodromy_matrix(slices: Slices, accuracy: Accuracy) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """Differentiable in forward mode."""
    stack, ok = _propagators(slices, accuracy)
    matrix, log_factor = scaled_product(stack)
    return matrix * jnp.exp(log_factor), ok


def _log_radius(slices: Slices, accuracy: Accuracy) -> tuple[Scalar, Bool[Array, ""]]:
    stack, ok = _propagators(slices, accuracy)
    return log_radius_of_product(jnp.where(ok, stack, 1.0)), ok


def _gradient(slices: Slices, value: Scalar, accuracy: Accuracy) -> Slices:
    """The gradient of the log radius, which is known to be `value`. Differentiable in forward mode."""

    def log_radius(slices: Slices) -> Scalar:
        matrix, log_factor = scaled_product(_propagators(slices, accuracy, reverse=True)[0])
        matrix = matrix * jax.lax.stop_gradient(jnp.exp(log_factor - value))
        # The dominant part may have underflowed in this product; the gradient of another part would be wrong.
        radius = jnp.max(jnp.linalg.eigvals(jax.lax.stop_gradient(matrix)).real)
        agrees = jnp.abs(radius - 1) < 1e3 * accuracy.rtol + epsilon() ** 0.5 * (1 + jnp.abs(value))
        return jnp.log(known_eigenvalue(matrix, radius)) * jnp.where(agrees, 1.0, jnp.nan)

    return jax.grad(log_radius)(slices)


def _dot(left: Any, right: Any) -> Scalar:
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), left, right)), jnp.zeros(()))


def _no_tangent(flag: Array) -> Array:
    return jnp.zeros_like(flag, dtype=jax.dtypes.float0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable_log_radius(slices: Slices, accuracy: Accuracy) -> tuple[Scalar, Bool[Array, ""]]:
    return _log_radius(slices, accuracy)


@_differentiable_log_radius.defjvp
def _(accuracy: Accuracy, primals: tuple[Slices], tangents: tuple[Slices]) -> tuple[tuple, tuple]:
    value, ok = _differentiable_log_radius(primals[0], accuracy)
    return (value, ok), (_dot(_gradient(primals[0], value, accuracy), tangents[0]), _no_tangent(ok))


@functools.partial(jax.jit, static_argnames="accuracy")
def log_radius(slices: Slices, accuracy: Accuracy) -> tuple[Scalar, Bool[Array, ""]]:
    """The logarithm of the monodromy matrix's spectral radius, and whether it could be found."""
    return _differentiable_log_radius(slices, accuracy)


def _combined(gains: Polynomials, rest: Slices, log_divisor: Scalar) -> Slices:
    return Slices(gains * jnp.exp(-log_divisor) + rest.polynomials, rest.jumps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _log_divisor(gains: Polynomials, rest: Slices, guess: Scalar, accuracy: Accuracy) -> tuple[Scalar, Array]:
    return decreasing_root(lambda x: _log_radius(_combined(gains, rest, x), accuracy), guess, accuracy.rtol)


@_log_divisor.defjvp
def _(accuracy: Accuracy, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (gains, rest, guess), (gains_tangent, rest_tangent, _) = primals, tangents
    root, ok = _log_divisor(gains, rest, guess, accuracy)
    gradient = _gradient(_combined(gains, rest, root), jnp.zeros(()), accuracy)
    slope = _dot(gradient.polynomials, gains * jnp.exp(-root))
    return (root, ok), (_dot(gradient, _combined(gains_tangent, rest_tangent, root)) / slope, _no_tangent(ok))


@functools.partial(jax.jit, static_argnames="accuracy")
def critical_divisor(gains: Polynomials, rest: Slices, guess: Scalar, accuracy: Accuracy) -> tuple[Scalar, Array]:
    """The λ at which A = gains / λ + rest has spectral radius 1, differentiated implicitly, and whether it was found.

    `guess` is the λ of the averaged system. If that is zero no cycle of gains closes, so λ is zero too.
    """
    vanishes = ~(guess > 0)
    # A scalar system with the root 1 keeps the unused branch, and its gradient, finite.
    unit = jnp.zeros_like(gains).at[0].set(jnp.eye(gains.shape[1])[..., None] / gains.shape[-1])
    mixing = jnp.zeros_like(gains).at[0].set(1 / gains.shape[1] / gains.shape[-1])
    jumps = None if rest.jumps is None else jnp.where(vanishes, jnp.eye(gains.shape[1])[..., None], rest.jumps)
    rest = Slices(jnp.where(vanishes, -unit, rest.polynomials), jumps)
    start = jnp.log(jnp.where(vanishes, 1.0, guess))
    root, ok = _log_divisor(jnp.where(vanishes, mixing, gains), rest, start, accuracy)
    return jnp.where(vanishes, guess, jnp.exp(root)), ok
