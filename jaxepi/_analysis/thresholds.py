"""R0, the growth rate and the monodromy matrix."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import expm
from jaxtyping import Array, Bool, Float

from .._model.model import Model
from .._numerics import floquet
from .._numerics.autodiff import by_forward_jacobian, by_gradient
from .._numerics.floquet import Accuracy, Slices
from .._numerics.perron import dominant_eigenvalue, spectral_radius
from .._numerics.precision import by_precision
from .._numerics.status import Status, deliver
from .linearisation import Matrix, Seasons, linearise
from .options import check_count, check_tolerance

Scalar = Float[Array, ""]
_MAX_STEPS = 8192


def r0(
    model: Model,
    *,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = _MAX_STEPS,
    throw: bool = True,
) -> Scalar:
    """The basic reproduction number of a constant or periodic model: the next-infection operator's spectral radius.

    Args:
        rtol: the relative tolerance for a periodic model, 1e-9 by default (1e-5 in 32 bits).
        slices: into how many parts the period is cut, besides those at breakpoints. By default at least 64.
        max_steps: how many steps to try within one slice.
        throw: if false, a failure gives NaN instead of an error.
    """
    return _evaluate(_r0, by_gradient, model, rtol, slices, max_steps, throw)


def r0_averaged(model: Model, *, rtol: float | None = None, slices: int | None = None, throw: bool = True) -> Scalar:
    """R0 as if F and V kept their means over a period. It can be on the wrong side of 1. Options as for `r0`."""
    return _evaluate(_r0_averaged, by_gradient, model, rtol, slices, _MAX_STEPS, throw)


def growth_rate(
    model: Model,
    *,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = _MAX_STEPS,
    throw: bool = True,
) -> Scalar:
    """The long-run exponential growth rate of a few infected, per unit time. Options as for `r0`."""
    return _evaluate(_growth_rate, by_gradient, model, rtol, slices, max_steps, throw)


def monodromy(
    model: Model,
    *,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = _MAX_STEPS,
    throw: bool = True,
) -> Matrix:
    """The matrix that carries a few infected from t = 0 through one period, in the order of `model.infected`.

    For a constant model the span is its `period` if it has one, and otherwise one unit of time. Options as for `r0`.
    """
    return _evaluate(_monodromy, by_forward_jacobian, model, rtol, slices, max_steps, throw)


def _evaluate(
    analysis: Callable,
    in_every_mode: Callable,
    model: Model,
    rtol: float | None,
    slices: int | None,
    max_steps: int,
    throw: bool,
) -> Array:
    # The model's linearisation and the numerics on it are compiled apart: the first then serves every analysis, and
    # the second every model of that size.
    accuracy = Accuracy(check_tolerance(rtol, by_precision(1e-9, 1e-5)), check_count(max_steps, "max_steps"))
    slices = None if slices is None else max(check_count(slices, "slices"), 2)
    run = functools.partial(analysis, accuracy=accuracy, slices=slices)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model))
    value, statuses = (in_every_mode(run) if is_traced else run)(model)
    return deliver(value, *statuses, throw=throw)


@jax.jit
def next_generation_radius(new: Matrix, transfers: Matrix) -> Scalar:
    return spectral_radius(jnp.linalg.solve(transfers.T, new.T).T)


@jax.jit
def _solved(ok: Bool[Array, ""]) -> Status:
    return Status().require(
        ok,
        "The linearised system could not be solved over the period: its rates are too fast for the mesh, or the "
        "infected would not die out even without new infections. Raise `slices` or `max_steps`.",
    )


def _r0_averaged(model: Model, accuracy: Accuracy, slices: int | None) -> tuple[Scalar, tuple[Status, ...]]:
    linear = linearise(model, accuracy.rtol, slices)
    return next_generation_radius(linear.new, linear.transfers), (linear.status, linear.has_exits)


@functools.partial(jax.jit, static_argnames="accuracy")
def _periodic_r0(seasons: Seasons, new: Matrix, transfers: Matrix, accuracy: Accuracy) -> tuple[Scalar, Status]:
    averaged = next_generation_radius(new, transfers)
    value, ok = floquet.critical_divisor(seasons.new, Slices(-seasons.transfers, seasons.jumps), averaged, accuracy)
    return value, _solved(ok)


def _r0(model: Model, accuracy: Accuracy, slices: int | None) -> tuple[Scalar, tuple[Status, ...]]:
    linear = linearise(model, accuracy.rtol, slices)
    if linear.seasons is None:
        return next_generation_radius(linear.new, linear.transfers), (linear.status, linear.has_exits)
    value, solved = _periodic_r0(linear.seasons, linear.new, linear.transfers, accuracy)
    return value, (linear.status, linear.has_exits, solved)


def _net(seasons: Seasons) -> Slices:
    return Slices(seasons.new - seasons.transfers, seasons.jumps)


@functools.partial(jax.jit, static_argnames="accuracy")
def _growth(seasons: Seasons | None, new: Matrix, transfers: Matrix, accuracy: Accuracy) -> tuple[Scalar, Status]:
    if seasons is None:
        return dominant_eigenvalue(new - transfers), Status()
    log_radius, ok = floquet.log_radius(_net(seasons), accuracy)
    return log_radius / seasons.period, _solved(ok)


def _growth_rate(model: Model, accuracy: Accuracy, slices: int | None) -> tuple[Scalar, tuple[Status, ...]]:
    linear = linearise(model, accuracy.rtol, slices)
    value, solved = _growth(linear.seasons, linear.new, linear.transfers, accuracy)
    return value, (linear.status, solved)


def _monodromy(model: Model, accuracy: Accuracy, slices: int | None) -> tuple[Matrix, tuple[Status, ...]]:
    linear = linearise(model, accuracy.rtol, slices)
    if linear.seasons is None:
        span = model.period or 1.0
        matrix, ok = expm((linear.new - linear.transfers) * span, max_squarings=64), jnp.array(True)
    else:
        from .._numerics.monodromy import monodromy_matrix

        matrix, ok = monodromy_matrix(_net(linear.seasons), accuracy)
    fits = Status().require(
        jnp.isfinite(matrix), "The monodromy matrix overflows. Use growth_rate, which works with its logarithm."
    )
    return matrix, (linear.status, _solved(ok), fits)
