"""What `read_petab` returns."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import diffrax
import numpy as np

from ..._analysis.simulate.diagnosis import ran_out_of_steps
from ..._data.words import check_choice
from ..._errors import JaxepiError, ModelError, SolveError, shorten, unknown
from ..._model.model import Model
from ..._numerics.precision import by_precision
from ..fitting.api import search_settings
from ..fitting.fit import METHODS, Fit, best_fit
from ..fitting.observations import Series, slices
from ..fitting.prediction import solver_options
from .estimation import ConditionsFit, ConditionsObjective, ConditionsProblem, Parameter, first_fault, model_under
from .prediction import Design

Values = Mapping[str, float] | None
# With more free parameters, scattered starts seldom agree and take many minutes.
_MOST_SCATTERED = 10


class PetabProblem:
    """A model with its conditions, measurements and parameters, as `read_petab` returns it.

    All values are on the linear scale, as they are in the parameter table.

    Attributes:
        nominal: each parameter's nominal value, or NaN if the table gives none.
        free: the parameters that are estimated.
        conditions: the ids in the condition table.
        notes: what was inferred about the model.

    Example:
        >>> import jaxepi as je
        >>> def r0_by_condition(problem: je.PetabProblem) -> dict[str, float]:
        ...     estimates = problem.fit().estimates
        ...     return {name: float(je.r0(problem.model(name, estimates))) for name in problem.conditions}
    """

    def __init__(
        self,
        design: Design,
        parameters: tuple[Parameter, ...],
        series: tuple[Series, ...],
        used: tuple[str, ...],
        notes: tuple[str, ...],
    ):
        self._design, self._parameters, self._series, self._used, self.notes = design, parameters, series, used, notes
        self.nominal = {parameter.name: parameter.nominal for parameter in parameters}
        self.free = tuple(parameter.name for parameter in parameters if parameter.is_estimated)
        self.conditions = tuple(design.conditions)

    def log_likelihood(self, values: Values = None, **settings: Any) -> float:
        """The log-likelihood of all measurements, with all constants and without the priors.

        Args:
            values: by parameter id, in place of the nominal ones.
            **settings: `solver`, `rtol` and `max_steps`, as for `simulate`. By default `rtol` is 1e-10, and
                a stiff model gets `Kvaerno5()`.

        Returns:
            One number. Other tools often report minus this.

        Raises:
            SolveError: if a condition cannot be solved or does not settle, or a formula gives an impossible value.
        """
        both, fault, _ = self._predicted(self._pool(values), settings)
        if fault:
            raise SolveError(fault)
        parts: Any = zip(self._series, slices(self._series), strict=True)
        return math.fsum(series.likelihood.log_density(series.values, *both[:, rows]).sum() for series, rows in parts)

    def fit(
        self,
        values: Values = None,
        *,
        intervals: str = "hessian",
        level: float = 0.95,
        starts: int | None = None,
        max_iterations: int = 500,
        seed: int = 0,
        progress: bool | None = None,
        **settings: Any,
    ) -> Fit:
        """Estimate the free parameters, on their scales, within their bounds and with their priors.

        Args:
            values: by parameter id, in place of the nominal ones. The search starts from those that are free.
            intervals: `"hessian"` or `"profile"`.
            level: the intervals' probability.
            starts: from how many points to search. By default as for `fit`, or from one if more than 10 are free.
            max_iterations: how many solves one descent may use.
            seed: for the scattered starts.
            progress: whether to show a bar. By default it appears in a terminal or a notebook.
            **settings: `solver`, `rtol` and `max_steps`, as for `fit`.

        Returns:
            A `Fit`. It has a `model` and an `r0` if the measurements are all under one condition.

        Raises:
            SolveError: if the problem cannot be solved from any start.
        """
        check_choice("intervals", intervals, METHODS)
        search = search_settings(level, starts, max_iterations, seed, progress)
        if not self.free:
            raise ModelError("The parameter table has nothing to estimate. Give some parameter an estimate of 1.")
        pool = self._pool(values, may_lack=True)
        free = {i: one._replace(nominal=pool[i]) for i, one in enumerate(self._parameters) if one.is_estimated}
        pool[list(free)] = [one.start for one in free.values()]
        settings = self._predicted(pool, settings)[2]
        objective = ConditionsObjective(self._problem(pool, free, **settings))
        if is_local := starts is None and len(free) > _MOST_SCATTERED:
            search["starts"] = 1
        fit = best_fit(objective, method=intervals, result=ConditionsFit, **search)
        if is_local:
            fit._notes += ("With so many parameters there was one start, so a better optimum may exist. Give starts.",)
        fit.log_likelihood = self.log_likelihood({**(values or {}), **fit.estimates}, **settings)
        return fit

    def model(self, condition: str | None = None, values: Values = None) -> Model:
        """The model under one condition, for any analysis. It starts as the file says, without pre-equilibration.

        Args:
            condition: its id. It may be left out if the measurements are all under one.
            values: by parameter id, in place of the nominal ones, such as a fit's `estimates`.

        Returns:
            An ordinary model.

        Raises:
            ModelError: if the condition or a parameter is unknown.
        """
        if condition is None and len(self._used) > 1:
            raise ModelError(f"Name one of the conditions: {shorten(', '.join(self.conditions), 200)}.")
        if condition is not None and condition not in self.conditions:
            raise ModelError(unknown("condition", condition, self.conditions))
        return model_under(self._design, condition or self._used[0], self._pool(values))

    def _predicted(self, pool: np.ndarray, settings: dict[str, Any]) -> tuple[np.ndarray, str | None, dict[str, Any]]:
        """The means and spreads, any fault, and the settings that served: a stiff model gets an implicit solver."""
        # Many problems fix a spread far below the residuals, which magnifies the solver's error.
        problem = self._problem(pool, {}, **{"rtol": by_precision(1e-10, 1e-5), **settings})
        both, _, status = problem.predictor.with_spreads(np.zeros(0))
        if ran_out_of_steps(status) and settings.get("solver") is None:
            return self._predicted(pool, settings | {"solver": diffrax.Kvaerno5()})
        return both, first_fault(self._series, both, status), settings

    def _pool(self, values: Values, *, may_lack: bool = False) -> np.ndarray:
        if not isinstance(values := {} if values is None else values, Mapping):
            raise JaxepiError(f"values must be a dict by parameter id: got {shorten(values)}.")
        for name, value in values.items():
            if name not in self.nominal:
                raise ModelError(f"In the parameter table: {unknown('parameter', name, self.nominal)}")
            if np.shape(value) or not isinstance(np.asarray(value).item(), numbers.Real) or not math.isfinite(value):
                raise ModelError(f"{name} needs a finite number: got {shorten(value)}.")
        merged = {**self.nominal, **values}
        if not may_lack and (lacking := [name for name, value in merged.items() if math.isnan(value)]):
            raise ModelError(f"{shorten(', '.join(lacking))}: the table has no nominalValue. Give one in `values`.")
        return np.concatenate([np.array(list(merged.values()), dtype=float), self._design.pool[len(merged) :]])

    def _problem(
        self,
        pool: np.ndarray,
        free: dict[int, Parameter],
        solver: diffrax.AbstractSolver | None = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        **others: Any,
    ) -> ConditionsProblem:
        for name in others:
            raise JaxepiError(f"A PEtab problem takes no {shorten(name)}. Its settings are solver, rtol and max_steps.")
        moved = [one.name for one in free.values() if not math.isnan(one.nominal) and one.start != one.nominal]
        outside = [f"The search starts from the bound of {shorten(', '.join(moved))}, whose value lies beyond it."]
        return ConditionsProblem(
            model=self._design.model,
            extras={},
            series=self._series,
            start={one.name: one.start for one in free.values()},
            fixed={},
            bounds={one.name: one.bounds for one in free.values()},
            priors={},
            smoothing=(),
            options=solver_options(solver, rtol, max_steps),
            notes=(*self.notes, *outside * bool(moved)),
            design=self._design._replace(pool=pool),
            free=free,
            used=self._used,
        )

    def __repr__(self) -> str:
        rows = sum(len(series.ends) for series in self._series)
        return f"PetabProblem({rows} measurements, {len(self._used)} condition(s), {len(self.free)} free parameters)"
