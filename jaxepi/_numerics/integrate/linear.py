"""Linear systems w' = A(t) w by Diffrax, with every entry accurate relative to itself, however w grows or decays."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..precision import by_precision, epsilon
from ..shapes import Scalar
from .system import max_norm
from .taylor import Columns, PolynomialTerm, Stretch, Taylor


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """Without a `solver`, polynomial systems take their Taylor series and others Dopri8."""

    rtol: float
    max_steps: int
    solver: diffrax.AbstractSolver | None = None


class Propagated(NamedTuple):
    """The solution of each system, less a factor, and whether all were found."""

    w: Columns
    log_factor: Float[Array, " slices"]
    ok: Bool[Array, ""]


def propagate(stretch: Stretch, w: Columns, accuracy: Accuracy, by_hand: bool = False) -> Propagated:
    """Carry `w` across the stretch of each slice. Differentiable in forward mode.

    `by_hand` takes the solver's steps without `diffeqsolve`, whose own work is most of the cost of a single step.
    """
    solve = _stepped if by_hand else _solved
    if accuracy.solver is None:
        taylor = Taylor(accuracy.rtol)
        controller = _Controller(longest=taylor.longest_step(stretch), shortest=1 / accuracy.max_steps)
        return solve(taylor, controller, stretch, w, accuracy.max_steps)

    # Alone, each column takes the steps that it needs, and an implicit solver factors only a small matrix.
    def column(polynomials: Array, start: Array) -> Propagated:
        alone = stretch._replace(polynomials=polynomials[..., None])
        controller = _Controller(longest=1.0, shortest=16 * epsilon())
        return solve(_Rescaling(accuracy), controller, alone, start[:, None, None], accuracy.max_steps)

    ends, logs, ok = jax.vmap(jax.vmap(column, in_axes=(None, 1)), in_axes=(3, 2))(stretch.polynomials, w)
    largest = logs.max((1, 2))
    return Propagated((ends[..., 0, 0] * jnp.exp(logs - largest[:, None, None])).T, largest, ok.all())


def _solved(solver: Any, controller: "_Controller", stretch: Stretch, w: Columns, max_steps: int) -> Propagated:
    solution: Any = diffrax.diffeqsolve(
        PolynomialTerm(),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=w,
        args=stretch,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    return Propagated(solution.ys[0], solution.solver_state, solution.result == diffrax.RESULTS.successful)


def _stepped(solver: Any, controller: "_Controller", stretch: Stretch, w: Columns, max_steps: int) -> Propagated:
    term, successful = PolynomialTerm(), diffrax.RESULTS.successful

    def step(state: tuple) -> tuple:
        t0, t1, count, (w, log_factor, _) = state
        t1 = jnp.where(t1 > 1 - 100 * epsilon(), 1.0, t1)
        after, error, _, log_after, _ = solver.step(term, t0, t1, w, stretch, log_factor, False)
        error, order = jnp.where(jnp.isnan(error), jnp.inf, error), solver.error_order(term)
        keep, t0, t1, _, _, result = controller.adapt_step_size(t0, t1, w, after, stretch, error, order, None)
        kept = Propagated(jnp.where(keep, after, w), jnp.where(keep, log_after, log_factor), result == successful)
        return t0, t1, count + 1, kept

    start = jnp.zeros(())
    first = Propagated(w, solver.init(term, start, 1.0, w, stretch), jnp.array(True))
    end, _, _, last = jax.lax.while_loop(
        lambda state: (state[0] < 1) & (state[2] < max_steps) & state[3].ok,
        step,
        (start, controller.init(term, start)[0], 0, first),
    )
    return last._replace(ok=last.ok & (end == 1))


def step_factor(error: Scalar, order: Any) -> Scalar:
    """By how much to change a step, given its error over the tolerance (Hairer, Nørsett and Wanner 1993, II.4)."""
    return jnp.clip(0.8 * error ** (-1 / order), 0.2, 5.0)


class _Controller(diffrax.AbstractStepSizeController):
    """For solvers that scale their own error. It gives up at once where steps would be shorter than `shortest`."""

    longest: Scalar | float
    shortest: float

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> Any:  # type: ignore[override]
        return t0 + jnp.fmax(self.longest, self.shortest), None

    def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, _: Any) -> Any:  # type: ignore[override]
        keep, width = error <= 1, jnp.minimum((t1 - t0) * step_factor(error, order), self.longest)
        can_go_on = jnp.where(keep, self.longest, width) >= self.shortest
        result = diffrax.RESULTS.where(can_go_on, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached)
        start = jnp.where(keep, t1, t0)
        return keep, start, start + width, False, None, result


def relative_step(
    accuracy: Accuracy, field: Callable, t0: Scalar, t1: Scalar, w: Array, floor: float, *, reversible: bool = False
) -> tuple[Array, Scalar]:
    """One step of `field(t, w)`, and its error over the tolerance.

    An entry below the share `floor` of the largest is held only to the error allowed at that size. The step is
    differentiable in forward mode, and if `reversible` in reverse mode too.
    """

    def is_staged(node: Any) -> bool:
        return isinstance(node, diffrax.AbstractRungeKutta)

    def with_loop(node: Any) -> Any:
        kind = "bounded" if reversible else "lax"
        return eqx.tree_at(lambda s: s.scan_kind, node, kind, is_leaf=lambda x: x is None) if is_staged(node) else node

    def allowed(size: Array) -> Array:
        return jax.lax.stop_gradient(rtol * (size + floor * size.max()) + jnp.finfo(size.dtype).tiny)

    rtol = max(0.1 * accuracy.rtol, 4 * epsilon())
    solver = jax.tree.map(with_loop, solver_of(accuracy), is_leaf=is_staged)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # The stages' equations are solved for rates of change, whose scale is a size over a time.
        tolerances = (rtol, allowed(jnp.abs(w)) / jax.lax.stop_gradient(t1 - t0), max_norm)
        solver = eqx.tree_at(lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, tolerances)
    term: Any = diffrax.ODETerm(lambda t, w, _: field(t, w))
    after, error, _, _, result = solver.step(term, t0, t1, w, None, solver.init(term, t0, t1, w, None), True)
    scaled = max_norm(jax.lax.stop_gradient(error) / allowed(jnp.maximum(jnp.abs(w), jnp.abs(after))))
    return after, jnp.where(result == diffrax.RESULTS.successful, scaled, jnp.inf)


def solver_of(accuracy: Accuracy) -> Any:
    return diffrax.Dopri8() if accuracy.solver is None else accuracy.solver


class _Rescaling(diffrax.AbstractAdaptiveSolver):
    """Another solver's steps, with the present growth taken out. The state is the logarithm of the factors removed."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    accuracy: Accuracy = eqx.field(static=True)

    def error_order(self, terms: Any) -> Any:
        return solver_of(self.accuracy).error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Columns, args: Any) -> Float[Array, " 1"]:
        return jnp.zeros(1)

    def func(self, terms: Any, t0: Any, y0: Columns, args: Any) -> Columns:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Columns, args: Any, solver_state: Any, made_jump: Any) -> Any:
        growth = jax.lax.stop_gradient(terms.vf(t0, y0, args).sum() / _size(y0))
        y1, error = relative_step(
            self.accuracy, lambda t, w: terms.vf(t, w, args) - growth * w, t0, t1, y0, by_precision(1e-30, 1e-12)
        )
        log_factor = solver_state + growth * (t1 - t0) + jnp.log(_size(y1))
        return y1 / _size(y1), error, {"y0": y0, "y1": y1}, log_factor, diffrax.RESULTS.successful


def _size(w: Array) -> Scalar:
    size = jax.lax.stop_gradient(jnp.abs(w).sum())
    return jnp.where(size == 0, 1.0, size)
