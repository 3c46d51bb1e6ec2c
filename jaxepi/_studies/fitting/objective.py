"""What a fit minimises: minus the logarithm of the likelihood and the priors, in the coordinates of its space."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compilation import compiled, compiling_quickly
from ..distributions import Distribution
from .likelihoods import Likelihood
from .observations import Series, slices
from .prediction import failure
from .problem import Problem
from .scoring import blocks_of, log_densities, score
from .smoothing import FIRST_SIZE, Matrix
from .space import Vector, make_space

# With fewer, optimising the likelihood's code would take longer than all of its calls.
_MANY_ROWS = 200


class Prior(NamedTuple):
    """One distribution for each of the values at `positions`, or for their reciprocals."""

    distribution: Distribution
    is_inverted: bool
    positions: tuple[int, ...]


class Point(NamedTuple):
    """One evaluation. `information` stands in for the Hessian. After a `failure` the value is infinite."""

    z: Vector
    value: float
    gradient: Vector
    information: Matrix
    log_likelihood: float
    mean: Float[np.ndarray, " rows"]
    failure: str | None = None

    def plus(self, value: float, gradient: Vector, information: Matrix | float) -> "Point":
        return self._replace(
            value=self.value + value, gradient=self.gradient + gradient, information=self.information + information
        )


Evaluate = Callable[[Vector], Point]


def log_prior(priors: tuple[Prior, ...], values: Float[Array, " free"]) -> Float[Array, ""]:
    total = jnp.zeros(())
    for distribution, is_inverted, positions in priors:
        x = values[np.array(positions)]
        total += (
            distribution.log_density(1 / x) - 2 * jnp.log(x) if is_inverted else distribution.log_density(x)
        ).sum()
    return total


@compiled(static_argnums=0)
def _prior_terms(priors: tuple[Prior, ...], values: Float[Array, " free"]) -> tuple[Array, Array, Array]:
    """Minus the log-prior, and its first and second derivatives by each value."""
    evaluate = jax.value_and_grad(lambda values: -log_prior(priors, values))
    (value, first), (_, second) = jax.jvp(evaluate, (values,), (jnp.ones_like(values),))
    return value, first, second


class Objective:
    """`sizes` are those that smoothing priors leave open. `in_coordinates` asks for the coordinates' own density."""

    def __init__(self, problem: Problem, *, in_coordinates: bool = False):
        self.problem, self.space, self._in_coordinates = problem, make_space(problem), in_coordinates
        self.sizes = np.full(len(problem.open_sizes), FIRST_SIZE)
        self._count, self._fixed = len(problem.parameters), np.array(list(problem.fixed.values()))
        self._ends = np.concatenate([series.ends for series in problem.series])
        self._families, self._blocks = blocks_of(problem.series, problem.spreads)
        positions: dict[tuple[Distribution, bool], list[int]] = {}
        for name, prior in problem.priors.items():
            at = list(problem.start).index(name.removeprefix("1/"))
            positions.setdefault((prior, name.startswith("1/")), []).append(at)
        self.priors = tuple(Prior(*kind, tuple(at)) for kind, at in positions.items())

    @functools.cached_property
    def _score(self) -> Callable[..., Array]:
        return score.bind(self._blocks, families=self._families)

    def __getstate__(self) -> dict[str, Any]:
        """A compiled function does not survive pickling."""
        return {name: part for name, part in vars(self).items() if name != "_score"}

    def noise(self, value: float) -> float:
        """How far the solver's error may move a value."""
        return 10 * self.problem.options.method.rtol * (1 + abs(value))

    def __call__(
        self, z: Vector, *, until: float | None = None, reset_spreads: bool = False, value_only: bool = False
    ) -> Point:
        """With only the rows that end by `until`. `reset_spreads` first suits the spreads to the residuals."""
        predictor, space, count, size = self.problem.predictor, self.space, self._count, len(z)
        values = space.bounded_values(space.normalised(z))
        means, jacobian, status = (
            predictor.without_jacobian(values[:count]) if value_only else predictor(values[:count], until)
        )
        used = self._ends <= (np.inf if until is None else until)
        if reset_spreads and not np.asarray(status.code):
            z = self.with_rough_spreads(z, np.asarray(means), used)
            values = space.bounded_values(space.normalised(z))
        # The solve is still under way, so all that does not need its result comes first.
        spreads = np.concatenate([values[count:], self._fixed])
        with compiling_quickly(len(used) < _MANY_ROWS):
            scored = self._score(used, means, jacobian, spreads)
        slopes, information, first = space.slopes(values), np.zeros((size, size)), 1 + count + len(spreads)
        packed, mean = np.asarray(scored, dtype=float), np.asarray(means)
        if np.asarray(status.code):
            return failed(z, mean, failure(status))
        information[:count, :count] = packed[first : first + count**2].reshape(count, count)
        information.flat[count * (size + 1) :: size + 1] = packed[first + count**2 :][: size - count]
        value, gradient = float(packed[0]), packed[1 : 1 + size] * slopes
        point = self._with_priors(
            Point(z, value, gradient, information * slopes * slopes[:, None], -value, mean), values
        )
        if not np.isfinite(point.value + point.gradient.sum() + point.information.sum()):
            return failed(z, mean, "The likelihood or a prior is zero or undefined at these values.")
        return point

    def _with_priors(self, point: Point, values: Vector) -> Point:
        space, z = self.space, point.z
        if self.priors:
            value, first, second = map(np.asarray, _prior_terms(self.priors, values))
            slopes = space.slopes(values)
            bend = second * slopes**2
            bend = np.maximum(np.maximum(bend, bend + first * slopes * space.is_log), 0)
            point = point.plus(float(value), first * slopes, np.diag(bend))
        if self._in_coordinates:
            point = point.plus(-space.normalised(z) @ space.is_log, -1.0 * space.is_log, 0.0)
        if len(space.weeks):
            # Only the ratios of weekday factors matter, so a spring keeps their common scale near 1.
            turn, stretch = space.normalising(z), z - space.normalised(z)
            pulls = (np.eye(len(z)) - turn)[space.weeks[:, 0]]
            stretch = stretch[space.weeks[:, 0]]
            point = point._replace(gradient=point.gradient @ turn, information=turn.T @ point.information @ turn)
            point = point.plus(stretch @ stretch / 2, stretch @ pulls, pulls.T @ pulls)
        if (penalty := self.problem.penalty) is not None:
            point = point.plus(
                penalty.value(z, self.sizes), penalty.gradient(z, self.sizes), penalty.information(self.sizes)
            )
        return point

    @functools.cached_property
    def _rows_of_spreads(self) -> list[tuple[Likelihood, np.ndarray, np.ndarray, list[np.ndarray]]]:
        """For each free spread, the likelihood, the rows that have it, their values and their columns."""
        problem, found = self.problem, []
        members: dict[str, list[tuple[Series, slice]]] = {}
        for series, rows in zip(problem.series, slices(problem.series), strict=True):
            for name in series.spreads:
                members.setdefault(name, []).append((series, rows))
        for name in list(problem.start)[self._count :]:
            family = members[name][0][0].likelihood
            own = [(series, rows) for series, rows in members[name] if series.likelihood == family]
            parts = [[np.arange(at.start, at.stop), x.values, *(x.columns[c] for c in family.columns)] for x, at in own]
            numbers, values, *columns = map(np.concatenate, zip(*parts, strict=True))
            found.append((family, numbers, values, columns))
        return found

    def with_rough_spreads(self, z: Vector, mean: np.ndarray, used: np.ndarray) -> Vector:
        z = z.copy()
        for position, (family, rows, values, columns) in enumerate(self._rows_of_spreads, start=self._count):
            if (kept := used[rows]).any():
                spread = family.rough_spread(values[kept], mean[rows[kept]], *(column[kept] for column in columns))
                z[position] = z[position] if spread is None else np.log(spread + 1e-300)
        return self.space.clip(z)

    def traced(self, z: Float[Array, " free"], sizes: Float[Array, " open"] | None = None) -> Float[Array, ""]:
        """The value, for JAX to trace. It has first derivatives, in any mode, and no higher ones."""
        problem, space, count = self.problem, self.space, self._count
        normalised = space.normalised(z, jnp)
        values = space.values(normalised, jnp)
        held = jax.lax.stop_gradient(values[:count])
        mean, jacobian, status = problem.predictor.traced(held)
        mean = jnp.where(status.ok, mean, 1.0) + jnp.where(status.ok, jacobian, 0.0) @ (values[:count] - held)
        spreads = jnp.concatenate([values[count:], self._fixed])
        total = -log_densities(self._families, self._blocks, mean, spreads).sum() - log_prior(self.priors, values)
        total += ((z - normalised) ** 2).sum() / (2 * 7) - self._in_coordinates * (normalised * space.is_log).sum()
        if problem.penalty is not None:
            total += problem.penalty.value(z, self.sizes if sizes is None else sizes)
        return jnp.where(status.ok, total, jnp.inf)


def failed(z: Vector, mean: np.ndarray, cause: str | None) -> Point:
    return Point(z, np.inf, np.zeros_like(z), np.zeros((len(z), len(z))), -np.inf, mean, cause)
