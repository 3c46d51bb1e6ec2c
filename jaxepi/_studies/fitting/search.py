"""Looking for the best optimum from several starts."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import SolveError
from ..progress import progress_bar
from .descent import Optimum, descend, optax_descent
from .objective import Evaluate, Objective, Point
from .space import Vector

if TYPE_CHECKING:
    import optax

# Unless told how many, stop once enough starts agree on the best value.
_FEWEST_STARTS, _MOST_STARTS, _AGREEING = 6, 16, 3
_SAME_VALUE = 0.1
_CANDIDATES = 10
_MOST_HOPS = 20
# A size has settled when it moves by less than this share of its standard error.
_MOST_TURNS, _SETTLED = 24, 0.03
# Each start is followed this far, and only the best one to the end.
_ROUGH_TOLERANCE, _ROUGH_BUDGET = 1e-2, 100


def search(
    objective: Objective,
    *,
    starts: int | None,
    max_iterations: int,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int,
    progress: bool | None,
) -> tuple[Optimum, list[str]]:
    """The best optimum and notes on the search. The objective is left with the sizes that suit it.

    The first two starts are the model's own values. Every second start meets the data through a growing horizon.
    """
    space = objective.space
    own = objective(space.start, reset_spreads=True)
    follow: Callable[[Point], Optimum] = functools.partial(
        descend, objective, objective, budget=min(_ROUGH_BUDGET, max_iterations), tolerance=_ROUGH_TOLERANCE
    )
    if optimizer is not None:
        follow = optax_descent(objective, optimizer, max_iterations, progress)

    if starts == 1 and optimizer is None:
        found = [Optimum(own, False)]
    else:
        found, rng = [], np.random.default_rng(seed)
        with progress_bar("Fitting", starts, progress, unit=" starts") as bar:
            while len(found) < (starts or _MOST_STARTS):
                fewest = _AGREEING if objective.problem.predictor.is_costly else _FEWEST_STARTS
                if starts is None and len(found) >= fewest and _agreeing(found) >= _AGREEING:
                    break
                point = own
                if len(found) >= 2:
                    point = _scattered(objective, _best(found).point.z if len(found) % 4 < 2 else space.start, rng)
                if len(found) % 2 and optimizer is None:
                    point = _through_growing_horizon(objective, point.z, max_iterations)
                found.append(follow(point))
                bar.set_postfix_str(f"log-likelihood {_best(found).point.log_likelihood:.6g}", refresh=False)
                bar.update()
    best = _best(found)
    if best.point.failure is not None:
        raise SolveError(f"No start could be solved. From the model's own values: {own.failure}")
    has_hopped, notes = False, []
    if optimizer is None:
        point = _hopped(objective, follow, best)
        has_hopped = point.value < best.point.value - _SAME_VALUE
        follow = functools.partial(descend, objective, objective, budget=max_iterations)
        best = follow(point)
    if len(objective.sizes):
        best, has_settled = _with_chosen_sizes(objective, best, optimizer, max_iterations)
        if not has_settled:
            best = best._replace(converged=False)
            notes.append("The size of a random walk or of a pooling does not settle. Give it, as in random_walk(0.1).")
    if len(found) > 2 and _agreeing(found) == 1 and not has_hopped:
        notes.append(f"Only one of {len(found)} starts reached this optimum, so a better one may exist. Raise starts.")
    return best, notes


def _with_chosen_sizes(objective: Objective, best: Optimum, optimizer: Any, budget: int) -> tuple[Optimum, bool]:
    """Alternate between the sizes of the smoothing priors and all the rest, until the sizes settle."""
    penalty = objective.problem.penalty
    assert penalty is not None
    for turn in range(_MOST_TURNS):
        sizes, errors = penalty.best_sizes(best.point.z, best.point.information, objective.sizes)
        if (np.abs(np.log(sizes / objective.sizes)) < _SETTLED * errors).all():
            return best, True
        # Half steps damp a see-saw.
        objective.sizes = sizes if turn < _MOST_TURNS / 3 else np.sqrt(sizes * objective.sizes)
        point = objective(best.point.z)
        if optimizer is None:
            best = descend(objective, objective, point, budget)
        else:
            best = optax_descent(objective, optimizer, budget)(point)
    return best, False


def _best(found: list[Optimum]) -> Optimum:
    """The earliest of those that tie, so that the model's own values choose between mirror images and along ridges."""
    least = min(optimum.point.value for optimum in found)
    return next(optimum for optimum in found if optimum.point.value <= least + _ROUGH_TOLERANCE)


def _agreeing(found: list[Optimum]) -> int:
    values = np.array([optimum.point.value for optimum in found])
    return int((values < values.min() + _SAME_VALUE).sum())


def _scattered(objective: Objective, centre: Vector, rng: np.random.Generator) -> Point:
    """The likeliest of a few random points: about `centre`, or anywhere in a parameter's window if it has one."""
    space, shape = objective.space, (_CANDIDATES, len(centre))
    # A value that has run off towards zero or infinity is on a plateau, from which no step would return.
    centre = np.clip(centre, space.start - 5, space.start + 5)
    near = centre + rng.uniform(0.3, 1.5, (_CANDIDATES, 1)) * rng.normal(size=shape)[:, space.leader]
    anywhere = space.window[0] + rng.uniform(size=shape) * (space.window[1] - space.window[0])
    candidates = space.normalised(space.clip(np.where(np.isnan(anywhere), near, anywhere)))
    is_hasty = not objective.problem.predictor.takes_one_solve
    best = min((objective(z, reset_spreads=True, value_only=is_hasty) for z in candidates), key=lambda x: x.value)
    return objective(best.z) if is_hasty else best


def _hopped(objective: Objective, follow: Callable[[Point], Optimum], optimum: Optimum) -> Point:
    """Move each switch past the observations on either side of it, for as long as that leads to a better optimum."""
    problem, space = objective.problem, objective.space
    switches = [i for i, name in enumerate(problem.start) if name in problem.roles and problem.roles[name].is_switch]
    point = optimum.point if optimum.converged or not switches else follow(optimum.point).point
    for _ in range(_MOST_HOPS):
        before = point.value
        for i, hop in itertools.product(switches, (1, -1, 0.5, -0.5)):
            axis, interval = np.eye(len(point.z))[i], problem.timeline.interval / space.unit[i]
            z = space.clip(point.z + hop * interval * axis)
            # Held there until the other values have followed, or it would slide straight back.
            held = _anchored(objective, z, axis * (1e3 / interval) ** 2)
            landed = follow(objective(descend(objective, held, held(z), 10, 0.3).point.z)).point
            point = landed if landed.value < point.value - _ROUGH_TOLERANCE else point
        if point.value > before - _SAME_VALUE:
            break
    return point


def _anchored(evaluate: Evaluate, anchor: Vector, stiffness: Vector) -> Evaluate:
    def with_springs(z: Vector) -> Point:
        pull = stiffness * (z - anchor)
        return evaluate(z).plus(pull @ (z - anchor) / 2, pull, np.diag(stiffness))

    return with_springs


def _through_growing_horizon(objective: Objective, z: Vector, max_iterations: int) -> Point:
    """Fit ever more of the data. A short stretch has few local optima, since no peak can yet be a cycle out of step."""
    ends = np.sort(np.concatenate([series.ends for series in objective.problem.series]))
    rows = max(len(z) + 3, len(ends) // 10)
    while rows < len(ends):
        until = float(ends[rows - 1])
        start = objective(z, until=until, reset_spreads=True)
        # What these rows say nothing about must stay where it is.
        held = _anchored(functools.partial(objective, until=until), start.z, np.ones_like(z))
        at_rest = start.plus(0.0, np.zeros_like(z), np.eye(len(z)))  # `held(start.z)`, without a second solve
        z = descend(objective, held, at_rest, min(20, max_iterations), 0.3).point.z
        rows = round(1.5 * rows)
    return objective(z, reset_spreads=True)
