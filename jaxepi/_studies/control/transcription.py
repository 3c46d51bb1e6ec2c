"""A control problem on fixed steps, where exact second derivatives are cheap, solved by Newton's method."""

import copy
from typing import Self

import numpy as np

from ..._model.values import formulas
from ..._network.memory import network_of
from ..._numerics.optimise.condensing import Chain
from ..._numerics.optimise.interior_point import newton
from ..._numerics.optimise.multistart import scattered_points
from ..._numerics.optimise.problems import Hessian, Jacobian, Optimum, Point, Values, best_of
from . import steps
from .grid import lay_out, list_events, merged
from .outcomes import Times, subdivided
from .setting import MOST_KNOTS, Setting

_MOST_STEPS = 12_000
# With more, the dense Hessian and Jacobian would take gigabytes.
_MOST_VARIABLES = 4000
_MOST_SLOPES = 4e7
_LEVELS = (0.5, 0.9, 0.1)
# A step with this relative error is unstable, and whatever follows it is meaningless.
_UNSTABLE = 0.3


class Transcription:
    """The cost, the budgets and final limits, and the limits at each of the `tested_at` times, for given `knots`."""

    knots: Times
    nodes: Times
    _last: tuple[Point, tuple]

    def __init__(self, setting: Setting):
        self.setting, self.tolerance, self._stepper = setting, 1e-3, steps.Stepper(setting.task, setting.model)
        initial, infected, clocks = steps.structure(setting.task, setting.model, setting.given.curves[0])
        self.initial = np.asarray(initial, dtype=float)
        self.is_infected = np.isin(np.arange(len(self.initial)), infected)
        self.events = list_events(setting.model, clocks, setting.horizon)

    @classmethod
    def of(cls, setting: Setting, knots: Times) -> Self | None:
        """None where fixed steps will not do: for free numbers, switches that jump, delays and very stiff models."""
        in_initial = {name for expression in formulas(setting.model.initial) for name in expression.names}
        heads = {name.partition(".")[0] for name, _ in setting.task.curves}
        if setting.task.numbers or setting.task.horizon is not None or setting.is_stiff or in_initial & heads:
            return None
        if setting.sides.jumps.any() or network_of(setting.model).stays.shapes:
            return None
        blank = cls(setting)
        problem, usable = blank.on(knots, merged(knots, *(found.times for found in blank.events))), False
        # The steps must at least be stable wherever the search may go.
        for level in (0.5, 0.001, 0.999):
            if (fitted := problem._fitted(setting.level(knots, level))) is not None:
                problem, usable = fitted, True
        if not usable:
            setting.use_solver(stiff=True)
        return problem if usable else None

    def on(self, knots: Times, nodes: Times) -> Self:
        """The same problem with these knots, and steps that end at least at `nodes`."""
        new = copy.copy(self)
        # With three steps between knots, the knots can be cut in three without changing the steps.
        new.knots, new.nodes = knots, merged(nodes, subdivided(knots, np.where(np.diff(knots) > 1e-5, 3, 1)))
        new._lay_out(knots)
        return new

    def _lay_out(self, knots: Times) -> None:
        self.knots, self.grid = knots, lay_out(knots, self.nodes, self.events, self.setting.horizon)
        self.tested_at, self._last = self.grid.tested_at, (np.zeros(0), ())

    def has_room(self, knots: Times) -> bool:
        variables, steps = len(knots) * self.setting.controls, max(len(self.nodes), 3 * len(knots))
        outputs = 1 + len(self.setting.totals.factors) + len(self.setting.path.factors)
        return len(knots) <= MOST_KNOTS and variables <= _MOST_VARIABLES and steps * outputs * variables <= _MOST_SLOPES

    def sharpened(self, x: Point) -> Self | None:
        """With steps that are more accurate at `x`, or None if there would be too many."""
        new = copy.copy(self)
        new.tolerance = min(self.tolerance, float(self._errors(x).max())) / 16
        return new._fitted(x)

    def first_optimum(self, rtol: float, allowed: float, starts: int) -> Optimum:
        setting = self.setting
        points = [setting.level(self.knots, level) for level in (*_LEVELS, setting.given_levels)]
        # Further starts wander between the bounds, with a turn at each quarter of the horizon.
        wandering = scattered_points(max(starts - len(points), 0), 5 * setting.controls)
        points += [setting.moved(np.linspace(0.0, 1.0, 5), x, self.knots) for x in wandering]
        usable = [(x, values[0]) for x in points if np.isfinite(values := self.values(x)).all()] or [(points[0], 1.0)]
        setting.use_typical(max(abs(cost) for _, cost in usable))
        # A heavy barrier makes the first search sure-footed, but would pull the others into its basin.
        gaps = [0.1, *[0.01] * (starts - 1)]
        optima = [self._newton(x, rtol, allowed, gap, None) for (x, _), gap in zip(usable, gaps, strict=False)]
        return best_of(optima, allowed, rtol)

    def next_optimum(self, x: Point, last: Optimum, rtol: float, allowed: float) -> Optimum:
        return self._newton(x, rtol, allowed, 1e-3, float(last.multipliers.sum()))

    def _newton(self, x: Point, rtol: float, allowed: float, gap: float, penalty: float | None) -> Optimum:
        shares, typical = self.setting.shares(self.knots), self.setting.typical
        return newton(self, x, shares, rtol=rtol / 4, allowed=allowed / 4, typical=typical, gap=gap, penalty=penalty)

    def values(self, x: Point) -> Values:
        outputs, first = self._run(x)[1], 1 + len(self.setting.totals.factors)
        with np.errstate(all="ignore"):
            totals = outputs[:, :first].sum(0)
            path = self.setting.path.excess(outputs[self.grid.tested, first:])
            values = np.concatenate([totals[:1], self.setting.totals.excess(totals[1:]), path.ravel()])
        return values if self._errors(x).max() < _UNSTABLE else np.full(len(values), np.inf)

    def derivatives(self, x: Point, weights: Values) -> tuple[Jacobian, Hessian]:
        setting, tested = self.setting, self.grid.tested
        setting.tick()
        chain, on_outputs = self._chain(x), self._on_outputs(weights)
        on_all = np.hstack([chain.adjoints(on_outputs)[0], on_outputs])
        curvatures = self._stepper.curvatures(self.grid.rows, self._run(x)[0], on_all)
        (outputs, hessian), first = chain.condensed(curvatures), 1 + len(setting.totals.factors)
        totals = outputs[:, :first].sum(0) * np.append(1.0, setting.totals.factors)[:, None]
        path = outputs[tested, first:] * setting.path.factors[:, None]
        widths = np.tile(setting.curves.width, len(self.knots))
        return np.vstack([totals, path.reshape(-1, len(x))]) * widths, hessian * np.outer(widths, widths)

    def slope_on(self, knots: Times, x: Point, weights: Values) -> Point:
        """The gradient of a weighted sum of the values, for curves on finer knots."""
        finer = copy.copy(self)
        finer._lay_out(knots)
        slope = finer._chain(x).adjoints(self._on_outputs(weights))[1]
        return slope * np.tile(self.setting.curves.width, len(knots))

    def _run(self, x: Point) -> tuple:
        """Each step's inputs, its outputs other than the state, and its relative error."""
        if not np.array_equal(x, self._last[0]):
            setting, stages, size = self.setting, self.grid.stages, len(self.initial)
            curves = setting.plan(self.knots, x).curves
            controls = np.hstack([curves[stages], curves[stages + 1]])
            outputs, errors = self._stepper.run(self.grid.rows, controls, self.initial)
            states = np.vstack([self.initial, outputs[:, :size]])
            with np.errstate(all="ignore"):
                sizes = np.maximum(np.abs(states[1:]), np.abs(states[:-1]))
                # As in `simulate`, the infected are measured against each other and the rest against everybody.
                kin = np.where(self.is_infected, sizes @ self.is_infected[:, None], sizes.sum(1, keepdims=True))
                errors = np.nan_to_num((np.abs(errors) / (sizes + 1e-3 * kin + 1e-200)).max(1), nan=np.inf)
            self._last = x.copy(), (np.hstack([states[:-1], controls]), outputs[:, size:], errors)
        return self._last[1]

    def _errors(self, x: Point) -> Times:
        return self._run(x)[2]

    def _chain(self, x: Point) -> Chain:
        slopes = self._stepper.slopes(self.grid.rows, self._run(x)[0])
        return Chain(slopes, self.grid.stages, len(self.initial))

    def _on_outputs(self, weights: Values) -> np.ndarray:
        """The weights of the values, as weights of each step's outputs."""
        totals, path = np.append(1.0, self.setting.totals.factors), self.setting.path.factors
        spread = np.zeros((len(self.grid.rows), len(totals) + len(path)))
        spread[:, : len(totals)] = weights[: len(totals)] * totals
        spread[self.grid.tested, len(totals) :] = weights[len(totals) :].reshape(len(self.grid.tested), -1) * path
        return spread

    def _fitted(self, x: Point) -> Self | None:
        """With steps cut until each meets the tolerance at `x`, or None if there would be too many."""
        problem = self
        for _ in range(30):
            rows = problem.grid.rows
            errors = problem._errors(x)[rows[:, steps.END] > rows[:, steps.START]]
            if errors.max() <= self.tolerance:
                return problem
            parts = np.ceil(np.minimum(errors, _UNSTABLE) ** 0.25 / self.tolerance**0.25).astype(int)
            parts = np.where(np.maximum.accumulate(errors >= _UNSTABLE), 2, np.maximum(parts, 1))
            if parts.sum() > _MOST_STEPS:
                break
            problem = problem.on(self.knots, subdivided(problem.nodes, parts))
        return None
