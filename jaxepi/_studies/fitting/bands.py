"""Expected values and prediction bands, over the data and beyond."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..._errors import SolveError
from .curvature import Curvature, normal_quantile
from .likelihoods import sample, slices
from .objective import Objective
from .observations import Series, extended
from .prediction import Predictor, failure
from .problem import Problem
from .space import Vector

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 4000
Draws = Float[np.ndarray, "draws rows"]


class Rollout:
    """A problem's series, carried on for `horizon` past their last rows."""

    def __init__(self, problem: Problem, horizon: float, level: float, seed: int):
        self.problem, self.level, self.rng = problem, level, np.random.default_rng(seed)
        self.series = [extended(series, problem.timeline, horizon) for series in problem.series]
        self._predictor = Predictor(problem.model, problem.extras, problem.parameters, self.series, problem.options)

    def expected(self, values: Vector) -> tuple[np.ndarray, np.ndarray]:
        mean, jacobian, status = self._predictor(values[: len(self.problem.parameters)])
        if np.asarray(status.code):
            raise SolveError(f"The forecast failed. {failure(status)}")
        return np.asarray(mean), np.asarray(jacobian)

    def linearised(self, objective: Objective, z: Vector, curvature: Curvature) -> "pd.DataFrame":
        """The delta method, on the logarithm of a count. Unlike drawn parameters, it stays on a curved ridge."""
        values = objective.space.bounded_values(z)
        mean, jacobian = self.expected(values)
        gradients = np.pad(jacobian, [(0, 0), (0, len(z) - jacobian.shape[1])]) * objective.space.slopes(values)
        errors, spreads = curvature.errors(gradients), self.problem.spreads_at(values)
        reach = normal_quantile(self.level) * np.array([[-1.0], [1.0]])

        def summary(i: int, rows: slice) -> tuple[np.ndarray, ...]:
            centre, error = mean[rows], np.where(np.isfinite(errors[rows]), errors[rows], np.nan)

            def moved(by: np.ndarray) -> np.ndarray:
                if self.series[i].likelihood == "normal":
                    return centre + by * error
                return centre * np.exp(np.minimum(by * error / np.maximum(centre, 1e-200), 100))

            draws = np.nan_to_num(moved(self.rng.normal(size=(_DRAWS, 1))))
            return centre, *moved(reach), *(self._band(self.series[i], draws, np.asarray(spreads[i])) + 0 * error)

        return self._frame(summary)

    def sampled(self, draws: Float[np.ndarray, "draws free"]) -> "pd.DataFrame":
        means = np.array([self.expected(values)[0] for values in draws])
        spreads = np.array([self.problem.spreads_at(values) for values in draws])
        repeats = -(-_DRAWS // len(draws))

        def summary(i: int, rows: slice) -> tuple[np.ndarray, ...]:
            repeated = (np.tile(part, (repeats, 1)) for part in (means[:, rows], spreads[:, [i]]))
            return means[:, rows].mean(0), *central(means[:, rows], self.level), *self._band(self.series[i], *repeated)

        return self._frame(summary)

    def _band(self, series: Series, means: Draws, spread: np.ndarray) -> Float[np.ndarray, "2 rows"]:
        return central(sample(series.likelihood, means, spread, self.rng), self.level)

    def _frame(self, summary: Callable[[int, slice], tuple[np.ndarray, ...]]) -> "pd.DataFrame":
        import pandas as pd

        timeline, frames = self.problem.timeline, []
        parts = slices(tuple((series.likelihood, len(series.ends)) for series in self.series))
        for i, (series, rows) in enumerate(zip(self.series, parts, strict=True)):
            dates = {} if timeline.origin is None else {"date": timeline.dates(series.ends)}
            bands = dict(zip(("mean", "mean_low", "mean_high", "low", "high"), summary(i, rows), strict=True))
            frames.append(
                pd.DataFrame({"series": series.name, "t": series.ends, **dates, "observed": series.values, **bands})
            )
        return pd.concat(frames, ignore_index=True)


def central(draws: np.ndarray, level: float) -> np.ndarray:
    """The ends of the central interval, along the first axis."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
