"""R0, the growth rate and the monodromy matrix."""

import dataclasses

import diffrax

from ..._model.model import Model, check_model
from ..._numerics.integrate.linear import Accuracy
from ..._numerics.shapes import Matrix, Scalar
from ..._numerics.status import deliver
from ..options import check_count, check_solver, check_tolerance
from .base import NextGeneration, Outcome, Settings, default_tolerance
from .evaluation import matrix_answer, scalar_answer

MAX_STEPS = 8192


def r0(
    model: Model,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Scalar:
    """The basic reproduction number of a constant or periodic model: the next-infection operator's spectral radius.

    Dividing all new infections by it leaves a few infected neither growing nor dying out (Bacaër and Guernaoui 2006).

    Args:
        model: a model whose rates are constant or repeat. For any other, ask about `model.at(t)`.
        solver: an adaptive Diffrax solver for the infected over the period, such as `Kvaerno5()` for a very stiff
            model. The default is a Taylor series method, or `Dopri8()` with over 40 infected entries. A constant model
            needs none, and one with delays takes none.
        rtol: the relative tolerance for a periodic model, 1e-9 by default (1e-5 in 32 bits).
        slices: into how many parts the period is cut, besides those at breakpoints. By default at least 16.
        max_steps: how many steps to try within one slice, or for a large model within the period.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        One number, which every JAX transformation accepts. `jax.grad` gives a model that holds the derivatives.

    Raises:
        ModelError: if the model has no infection flow or never repeats, or an option is invalid.
        SolveError: if there is no disease-free state, the tolerance was not met, or a gradient is NaN.

    Example:
        >>> import jaxepi as je
        >>> round(float(je.r0(je.load("seasonal_seir"))), 6)
        2.384166
    """
    value, statuses = scalar_answer(_r0, model, checked_settings(model, solver, rtol, slices, max_steps))
    return deliver(value, *statuses, throw=throw)


def r0_averaged(model: Model, *, rtol: float | None = None, slices: int | None = None, throw: bool = True) -> Scalar:
    """R0 as if F and V kept their means over a period. It can be on the wrong side of 1, so prefer `r0`.

    Args:
        model: a constant or periodic model. A pulse on the infected counts as the steady rate that leaves as many.
        rtol: as for `r0`.
        slices: as for `r0`.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        One number, which for a constant model is R0.

    Raises:
        ModelError: if the model has no infection flow or never repeats, or an option is invalid.
        SolveError: if there is no disease-free state, or the tolerance was not met.

    Example:
        >>> import jaxepi as je
        >>> round(float(je.r0_averaged(je.load("seasonal_seir"))), 4)
        2.4987
    """
    value, statuses = scalar_answer(_r0_averaged, model, checked_settings(model, None, rtol, slices))
    return deliver(value, *statuses, throw=throw)


def growth_rate(
    model: Model,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Scalar:
    """The long-run exponential growth rate of a few infected: the leading Floquet exponent.

    Args:
        model: a constant or periodic model.
        solver: as for `r0`.
        rtol: as for `r0`.
        slices: as for `r0`.
        max_steps: as for `r0`.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        One number, per unit time. It has the sign of R0 - 1, and the doubling time is log(2) over it.

    Raises:
        ModelError: if the model has no infection flow or never repeats, or an option is invalid.
        SolveError: if there is no disease-free state, the tolerance was not met, or a gradient is NaN.

    Example:
        >>> import jaxepi as je
        >>> round(float(je.growth_rate(je.load("seasonal_seir"))), 6)
        0.084305
    """
    value, statuses = scalar_answer(_growth_rate, model, checked_settings(model, solver, rtol, slices, max_steps))
    return deliver(value, *statuses, throw=throw)


def monodromy(
    model: Model,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    slices: int | None = None,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Matrix:
    """The matrix that carries a few infected from t = 0 through one period.

    Args:
        model: a model without delays. If it is constant, the span is its `period`, or else one unit of time.
        solver: as for `r0`.
        rtol: as for `r0`.
        slices: as for `r0`.
        max_steps: as for `r0`.
        throw: if false, a failure gives NaN instead of an error.

    Returns:
        The matrix, in the order of `model.infected`. Its spectral radius is on the same side of 1 as R0.

    Raises:
        ModelError: if the model has a delay or no infection flow, or never repeats, or an option is invalid.
        SolveError: if there is no disease-free state, the tolerance was not met, or the matrix overflows.

    Example:
        >>> import jaxepi as je
        >>> je.monodromy(je.load("seasonal_seir")).shape
        (2, 2)
    """
    settings = checked_settings(model, solver, rtol, slices, max_steps)
    matrix, statuses = matrix_answer(_monodromy, model, dataclasses.replace(settings, dense=True))
    return deliver(matrix, *statuses, throw=throw)


def checked_settings(
    model: Model,
    solver: diffrax.AbstractSolver | None,
    rtol: float | None,
    slices: int | None,
    max_steps: int = MAX_STEPS,
) -> Settings:
    check_model(model)
    accuracy = Accuracy(
        rtol=check_tolerance(rtol, default_tolerance()),
        max_steps=check_count(max_steps, "max_steps"),
        solver=None if solver is None else check_solver(solver, solver),
    )
    return Settings(accuracy, slices=None if slices is None else max(check_count(slices, "slices"), 2))


def _r0(operator: NextGeneration) -> Outcome:
    return operator.r0()


def _r0_averaged(operator: NextGeneration) -> Outcome:
    return operator.r0_averaged()


def _growth_rate(operator: NextGeneration) -> Outcome:
    return operator.growth_rate()


def _monodromy(operator: NextGeneration) -> Outcome:
    return operator.monodromy()
