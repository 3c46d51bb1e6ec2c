"""Signs that a fit, or its intervals, should not be taken at face value."""

from collections.abc import Collection, Iterator

import numpy as np

from ..._errors import shorten
from .curvature import MEANINGLESS
from .likelihoods import SMALLEST_COUNT, slices, variance
from .objective import Objective, Point


def impossible_rows(objective: Objective, point: Point) -> Iterator[str]:
    problem = objective.problem
    for series, rows in zip(problem.series, slices(problem.blocks), strict=True):
        mean = point.mean[rows]
        impossible = ((mean <= SMALLEST_COUNT) & (series.values > 0)) | (mean < -1e-6 * (1 + np.abs(mean).max()))
        if series.likelihood != "normal" and impossible.any():
            at = impossible.argmax()
            yield (
                f"The model expects {mean[at]:.3g} for {shorten(series.name)!r} at t = {series.ends[at]:.6g}, so the "
                f"count of {series.values[at]:.6g} is impossible. Start the model earlier, or add a background rate."
            )


def doubts(objective: Objective, point: Point) -> Iterator[str]:
    problem, space = objective.problem, objective.space
    values = space.bounded_values(point.z)
    for name, value, bounds in zip(problem.start, values, space.bounds.T, strict=True):
        if np.isclose(value, bounds, rtol=1e-9, atol=0).any():
            yield f"{name} is at its bound of {value:.6g}."
    for series, rows, spread in zip(problem.series, slices(problem.blocks), problem.spreads_at(values), strict=True):
        name, mean = repr(shorten(series.name)), point.mean[rows]
        residuals = (series.values - mean) / np.sqrt(variance(series.likelihood, mean, spread))
        count, squares = len(residuals), residuals @ residuals
        spare = count - len(problem.parameters) * count / len(point.mean)
        if series.likelihood == "poisson" and spare >= 3 and squares / spare > 1 + 4 * np.sqrt(2 / spare):
            yield (
                f"{name} varies {squares / spare:.3g} times as much as Poisson counts do, so the intervals are too "
                "tight. Use the negbin likelihood."
            )
        correlation = residuals[1:] @ residuals[:-1] / squares if squares > 1e-3 * count else 0.0
        if correlation > max(0.3, 3 / np.sqrt(count)):
            yield (
                f"Successive residuals of {name} are correlated ({correlation:.2f}): the model misses part of the "
                "pattern, and the intervals are too tight."
            )


def vagueness(objective: Objective, point: Point, unidentified: Collection[str]) -> Iterator[str]:
    """Why these parameters have no interval."""
    problem, space, tangled = objective.problem, objective.space, []
    for i, name in enumerate(problem.start):
        if name not in unidentified:
            continue
        has_no_effect = space.is_log[i] and point.information[i, i] < MEANINGLESS**-2
        travelled = point.z[i] - space.start[i] if has_no_effect else 0.0
        if travelled > 1 and name in problem.spreads:
            yield f"{name} has no upper limit: the counts vary no more than Poisson counts do."
        elif travelled > 1:
            yield f"{name} runs towards infinity, so the data give it no upper limit. Its profile gives a lower one."
        elif travelled < -1:
            yield f"{name} runs towards 0. Its profile gives an upper limit. If it may be negative, give it bounds."
        else:
            tangled.append(name)
    if tangled:
        yield (
            f"The data do not identify {shorten(', '.join(tangled), 300)}: very different values fit about as well. "
            "Fix one of them, give it a prior, or observe another series."
        )
