"""A control problem with its model and bounds: what both ways of solving it start from."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import Float

from ..._analysis.simulate.diagnosis import ran_out_of_steps
from ..._analysis.simulate.solve import simulation_options
from ..._errors import JaxepiError, shorten
from ..._model.forcings import Forcing
from ..._model.model import Model
from ..._network.declarations import resolved_model
from ..._network.memory import network_of
from ..._network.switches import Sides
from ..._numerics.optimise.problems import Point, Values
from ..._numerics.precision import by_precision
from ..._numerics.status import deliver
from ..varied import stored
from .allocation.quantities import Gauge, differences
from .allocation.ranges import Ranges, given_values
from .curves import with_curves
from .draws import Draws
from .outcomes import Outcome, Plan, Setup, Times, filled, in_batches, jumps, outcome, rejoined, with_numbers
from .task import Task

MOST_KNOTS = 1024
ENDS = np.array([0.0, 1.0])


class Setting:
    """A point of the unit box holds the curves' values knot by knot, and then the free numbers.

    `model` is the `original` with any policy in place. The limits must hold in `required` of the `draws`.
    """

    def __init__(
        self,
        *,
        model: Model,
        original: Model,
        task: Task,
        curves: Ranges,
        numbers: Ranges,
        horizon: float,
        draws: Draws,
        required: int,
        tick: Callable,
    ):
        self.model, self.original, self.task, self.curves, self.numbers = model, original, task, curves, numbers
        self.horizon, self.draws, self.required, self.tick = horizon, draws, required, tick
        self.controls, self.size = curves.layout.size, curves.layout.size + numbers.layout.size
        self.given = Plan(ENDS, np.tile(given_values(model, curves), (2, 1)), given_values(model, numbers))
        self.given_levels = np.append(curves.point(self.given.curves[0]), numbers.point(self.given.numbers))
        self._reach, self._sizes, self.typical = self._longest_horizon(), np.full(2, np.inf), 1.0
        self.use_solver(stiff=False)
        self.trial = trial = self._first_outcome()
        self.totals = Gauge(task.budgets + task.final_limits, [sides[None] for sides in trial.totals])
        self.path = Gauge(task.limits, trial.path)

    @functools.cached_property
    def sides(self) -> Sides:
        """The switches under a plan, which include those on its curves."""
        curves = self.curves.layout.split(self.given.curves)
        return network_of(with_curves(self.model, ENDS, curves)).sides  # type: ignore[arg-type]

    def use_solver(self, *, stiff: bool) -> None:
        options = simulation_options(
            solver=diffrax.Kvaerno5() if stiff else None,
            rtol=by_precision(1e-8 if stiff else 1e-9, 1e-5),
            adjoint=diffrax.ForwardMode(),
            max_steps=100_000,
        )
        self.setup, self.is_stiff = Setup(self.task, options, self._reach), stiff

    def use_typical(self, cost: float) -> None:
        """Once the size of the costs is known, the solver can control the errors of the integrals as well."""
        self.typical = cost or 1.0
        self._sizes = np.array([cost or np.inf, (1 / np.abs(self.totals.factors)).min(initial=np.inf)])

    def level(self, knots: Times, levels: Any) -> Point:
        """The point at which every curve is flat. `levels` has one entry for each control and free number."""
        levels = np.broadcast_to(levels, self.size)
        return np.append(np.tile(levels[: self.controls], len(knots)), levels[self.controls :])

    def parts(self, knots: Times, x: Point) -> tuple[Float[np.ndarray, "knots controls"], Point]:
        count = len(knots) * self.controls
        return x[:count].reshape(len(knots), self.controls), x[count:]

    def plan(self, knots: Times, x: Point) -> Plan:
        curves, numbers = self.parts(knots, x)
        return Plan(knots, self.curves.values(curves), self.numbers.values(numbers))

    def moved(self, knots: Times, x: Point, new: Times) -> Point:
        """The same curves on other knots."""
        curves, numbers = self.parts(knots, x)
        return np.append(np.transpose([np.interp(new, knots, curve) for curve in curves.T]), numbers)

    def shares(self, knots: Times) -> Point:
        """How much of the horizon each variable acts on."""
        halves = np.diff(knots) / 2
        spans = np.append(halves, 0.0) + np.append(0.0, halves)
        return np.append(np.repeat(spans, self.controls), np.ones(self.numbers.layout.size))

    def arguments(self, plan: Plan, model: Model | None = None) -> tuple:
        """What compiled code takes before the times."""
        model = self.model if model is None else model
        return self.setup, model, self.horizon, self._sizes, plan.padded(MOST_KNOTS if self.controls else 2)

    def outcome(self, plan: Plan, times: Times, model: Model | None = None) -> Outcome:
        """On `filled` times. The solution is saved at only one batch of them."""
        self.tick()
        arguments = self.arguments(plan, model)
        found = [_on_host(outcome(*arguments, batch)) for batch in in_batches(times)]
        path, times = jax.tree.map(lambda *batches: rejoined(batches), *((one.path, one.times) for one in found))
        return found[0]._replace(path=path, times=times)

    def excess(self, found: Outcome) -> tuple[Point, Float[np.ndarray, "times entries"]]:
        """Of the budgets and final limits, and of the limits along the path."""
        along = self.path.excess(differences(found.path, found.times.shape))
        return self.totals.excess(differences(found.totals)), along

    def values(self, found: Outcome) -> Values:
        """The cost, and the worst excess over each entry of each budget and limit."""
        totals, path = self.excess(found)
        return np.concatenate([[found.cost], totals, path.max(0)])

    def _blame(self, plan: Plan, found: Outcome) -> JaxepiError:
        """Why an outcome has failed or is not finite."""
        task = self.task
        # An integrand that is not finite stops the solver, which then blames the rates. So try it without.
        plain = dataclasses.replace(task, cost=None, budgets=())
        if found.status.code != 0 and plain != task:
            found = outcome(dataclasses.replace(self.setup, task=plain), *self.arguments(plan)[1:], filled(ENDS))
        try:
            deliver(None, found.status, throw=True)
        except JaxepiError as error:
            return error
        costs = " + ".join(cost.label for cost in (task.cost, task.final_cost) if cost is not None)
        others = " or a limit" if task.limits or task.budgets or task.final_limits else ""
        return JaxepiError(
            f"The cost {shorten(costs)!r}{others} is not finite. Look for a division by zero, or the logarithm or "
            "root of a number that is too small."
        )

    def _longest_horizon(self) -> float:
        corners = (self.numbers.low, self.numbers.high)
        horizons = [self.horizon]
        if self.task.horizon is not None:
            horizons = [float(with_numbers(self.task, self.model, ends, None)[1]) for ends in corners]
        if not all(0 < horizon < np.inf for horizon in horizons):
            raise JaxepiError(f"The horizon must be a positive number: got {min(horizons):g}.")
        repeats = any(period is not None for _, period in jumps(resolved_model(self.model)))
        return max(horizons) if repeats else 0.0

    def _first_outcome(self) -> Outcome:
        """Any outcome that can be computed. If there is none, the model may be stiff."""
        plans = [self.plan(ENDS, self.level(ENDS, levels)) for levels in (0.5, self.given_levels, 0.05, 0.95)]
        failed = []
        for plan in plans:
            if is_usable(found := self.outcome(plan, filled(ENDS))):
                return found
            failed.append(found)
        status = failed[0].status
        if not self.is_stiff and ran_out_of_steps(status):
            self.use_solver(stiff=True)
            return self._first_outcome()
        middle = [
            ranges.describe(np.full(ranges.layout.size, 0.5), self.model) for ranges in (self.curves, self.numbers)
        ]
        error = self._blame(plans[0], failed[0])
        raise type(error)(f"With {', '.join(filter(None, middle))}: {error}")

    @functools.cached_property
    def baseline(self) -> Outcome:
        """The outcome of the model as it was given."""
        return self.doing_nothing(self.original)

    def doing_nothing(self, model: Model) -> Outcome:
        times = filled(ENDS)
        if not any(isinstance(stored(model, name), Forcing) for name, _ in self.task.curves + self.task.numbers):
            return self.outcome(self.given, times, model)
        setup = dataclasses.replace(self.setup, task=dataclasses.replace(self.task, curves=(), numbers=()))
        return _on_host(
            outcome(setup, model, self.horizon, self._sizes, Plan(ENDS, np.zeros((2, 0)), np.zeros(0)), times)
        )


def _on_host(found: Outcome) -> Outcome:
    cost, totals, path, times = jax.tree.map(lambda array: np.asarray(array, dtype=float), found[:4])
    return Outcome(cost, totals, path, times, found.solution, jax.tree.map(np.asarray, found.status))


def is_usable(found: Outcome) -> bool:
    return bool(found.status.code == 0) and all(np.isfinite(array).all() for array in jax.tree.leaves(found[:3]))
