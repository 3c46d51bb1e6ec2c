"""Looking for the best optimum from several starts."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import optax

from ..._errors import SolveError
from ..progress import progress_bar
from .descent import Optimum, descend, optax_descent
from .objective import Evaluate, Objective, Point
from .space import Vector

# Unless told how many, stop once enough starts agree on the best value.
_FEWEST_STARTS, _MOST_STARTS, _AGREEING = 6, 16, 3
_SAME_VALUE = 0.1
_CANDIDATES = 10
_MOST_HOPS = 20
# Each start is followed this far, and only the best one to the end.
_ROUGH_TOLERANCE, _ROUGH_BUDGET = 1e-2, 100


def search(
    objective: Objective,
    evaluate: Evaluate | None = None,
    *,
    starts: int | None,
    max_iterations: int,
    optimizer: optax.GradientTransformation | None = None,
    seed: int,
    progress: bool | None,
) -> tuple[Optimum, list[str]]:
    """The best optimum of `evaluate`, by default the objective itself, and notes on the search.

    The first two starts are the model's own values. Every second start meets the data through a growing horizon.
    """
    evaluate, space = evaluate or objective, objective.space
    own = objective(space.start, reset_spreads=True)
    follow: Callable[[Point], Optimum] = functools.partial(
        descend, objective, evaluate, budget=min(_ROUGH_BUDGET, max_iterations), tolerance=_ROUGH_TOLERANCE
    )
    if optimizer is not None:
        follow = optax_descent(objective, optimizer, max_iterations)

    def begin(point: Point) -> Point:
        return point if evaluate is objective else evaluate(point.z)

    if starts == 1 and optimizer is None:
        found = [Optimum(begin(own), False)]
    else:
        found, rng = [], np.random.default_rng(seed)
        with progress_bar("Fitting", starts, progress, unit=" starts") as bar:
            while len(found) < (starts or _MOST_STARTS):
                if starts is None and len(found) >= _FEWEST_STARTS and _agreeing(found) >= _AGREEING:
                    break
                point = own
                if len(found) >= 2:
                    point = _scattered(objective, _best(found).point.z if len(found) % 4 < 2 else space.start, rng)
                if len(found) % 2 and optimizer is None:
                    point = _through_growing_horizon(objective, point.z, max_iterations)
                found.append(follow(begin(point)))
                bar.set_postfix_str(f"log-likelihood {_best(found).point.log_likelihood:.6g}", refresh=False)
                bar.update()
    best = _best(found)
    if best.point.failure is not None:
        raise SolveError(f"No start could be solved. From the model's own values: {own.failure}")
    has_hopped = False
    if optimizer is None:
        point = _hopped(objective, evaluate, follow, best)
        has_hopped = point.value < best.point.value - _SAME_VALUE
        best = descend(objective, evaluate, point, max_iterations)
    notes = []
    if len(found) > 2 and _agreeing(found) == 1 and not has_hopped:
        notes.append(f"Only one of {len(found)} starts reached this optimum, so a better one may exist. Raise starts.")
    return best, notes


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
    near = centre + rng.uniform(0.3, 1.5, (_CANDIDATES, 1)) * rng.normal(size=shape)
    anywhere = space.window[0] + rng.uniform(size=shape) * (space.window[1] - space.window[0])
    points = (objective(z, reset_spreads=True) for z in space.clip(np.where(np.isnan(anywhere), near, anywhere)))
    return min(points, key=lambda point: point.value)


def _hopped(objective: Objective, evaluate: Evaluate, follow: Callable[[Point], Optimum], optimum: Optimum) -> Point:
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
            held = _anchored(evaluate, z, axis * (1e3 / interval) ** 2)
            landed = follow(evaluate(descend(objective, held, held(z), 10, 0.3).point.z)).point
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
        z = objective(z, until=until, reset_spreads=True).z
        # What these rows say nothing about must stay where it is.
        held = _anchored(functools.partial(objective, until=until), z, np.ones_like(z))
        z = descend(objective, held, held(z), min(20, max_iterations), 0.3).point.z
        rows = round(1.5 * rows)
    return objective(z, reset_spreads=True)
