"""One step of a Diffrax solver under straight-line controls, compiled with its derivatives.

Steps go through in batches of a fixed size, so a finer grid or more knots compile nothing new.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compilation import compiled
from ..._model.model import Model
from ..._network.dynamics import Dynamics
from ..._network.layout import Layout
from ..._network.pulses import moved_shapes
from ..._numerics.status import failures_as_nan
from .allocation.quantities import differences, flow_parts
from .task import Moment, Task

# A step's row: its two times, how far these are from one knot to the next, whether it is the last, the clock of the
# pulse that ends it (or -1), and from here on each clock's next event.
START, END, FROM, TO, LAST, EVENT, UPCOMING = range(7)
Rows = Float[Any, "steps columns"]
# The state, the tallied flows, and the controls at the knots before and after.
Inputs = Float[Any, "steps inputs"]
_BATCH = 128

_compiled = compiled(static_argnames="task")


class _ClassicalRungeKutta(diffrax.AbstractERK):
    """Kutta's method of order 4, with the error estimate of Hairer, Nørsett and Wanner (1993, section II.4)."""

    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=tuple(map(np.array, ([0.5], [0, 0.5], [0, 0, 1.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]))),
        b_sol=np.array([1, 2, 2, 1, 0]) / 6,
        b_error=np.array([0, 0, 0, 1, -1]) / 6,
        c=np.array([0.5, 0.5, 1.0, 1.0]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        """With the stages written out. The Hessian of Diffrax's loop over them takes three times as long."""

        def weighted(weights: np.ndarray) -> Any:
            return sum(weight * k for weight, k in zip(weights.tolist(), stages, strict=True) if weight)

        tableau, stages = self.tableau, [terms.vf_prod(t0, y0, args, t1 - t0)]
        for weights, share in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            y1 = y0 + weighted(weights)
            stages.append(terms.vf_prod(t0 + share * (t1 - t0), y1, args, t1 - t0))
        dense = {"y0": y0, "y1": y1, "k": jnp.stack(stages)}
        return y1, weighted(tableau.b_error), dense, None, diffrax.RESULTS.successful


def _dynamics(task: Task, model: Model, controls: Float[Array, " controls"]) -> tuple[Dynamics, Layout]:
    """The dynamics with the controls held at these values, and the layout of the tallies."""
    dynamics = Dynamics(model.replace(Layout(dict(task.curves)).split(controls)))
    shapes = moved_shapes(dynamics.model, dynamics.layout)
    shapes |= dynamics.flow_layout.shapes
    return dynamics, Layout({part: shapes[part] for name in task.tallied for part in flow_parts(model, name, shapes)})


@_compiled
def structure(task: Task, model: Model, controls: Float[Array, " controls"]) -> tuple:
    """The first state with its tallies, the positions of the infected, and the clocks by number and name."""
    dynamics, tallies = _dynamics(task, model, controls)
    clocks = {(i, name): clock for i, (name, clock) in enumerate(dynamics.clocks.items())}
    return jnp.append(dynamics.initial, jnp.zeros(tallies.size)), dynamics.infected, clocks


@_compiled
def _rates(task: Task, model: Model, t: Array, state: Array, controls: Array, upcoming: Array) -> tuple[Array, Array]:
    dynamics, tallies = _dynamics(task, model, controls)
    moment = Moment.of(dynamics, t, state[: dynamics.layout.size], upcoming)
    tallied = tallies.join(dict.fromkeys(tallies.shapes, 0.0) | dict(moment.incidence))
    return jnp.append(dynamics.change(moment.incidence), tallied), task.running(moment)


@_compiled
def _step(task: Task, model: Model, row: Float[Array, " columns"], inputs: Float[Array, " inputs"]) -> tuple:
    """The next state, this step's part of the cost and the totals, and the limits at its end; then its error."""
    count = Layout(dict(task.curves)).size
    state, before, after = inputs[: -2 * count], inputs[-2 * count : -count], inputs[-count:]
    width, upcoming = row[END] - row[START], row[UPCOMING:].astype(int)

    def controls(share: float) -> Array:
        return before + (row[FROM] + share * (row[TO] - row[FROM])) * (after - before)

    def rates(share: Any, vector: Any, _: None) -> Array:
        t = row[START] + share * width
        return width * jnp.concatenate(_rates(task, model, t, vector[: len(state)], controls(share), upcoming))

    solver, term = _ClassicalRungeKutta(), diffrax.ODETerm(rates)
    vector = jnp.pad(state, (0, jax.eval_shape(rates, 0.0, state, None).size - len(state)))
    vector, errors, *_ = solver.step(term, 0.0, 1.0, vector, None, None, False)
    state, integrals, error = vector[: len(state)], vector[len(state) :], errors[: len(state)]  # type: ignore[index]

    dynamics, tallies = _dynamics(task, model, controls(1.0))
    size = dynamics.layout.size
    y, moved = dynamics.jump(row[EVENT].astype(int), state[:size])
    # As in `simulate`, what a pulse moves at the very start belongs to no interval.
    moved = {name: jnp.where(row[END] > 0, people, 0.0) for name, people in moved.items()}
    state = jnp.append(y, state[size:] + tallies.join(dict.fromkeys(tallies.shapes, 0.0) | moved))
    along = differences(task.along(Moment.of(dynamics, row[END], y, upcoming)))
    totals = _totals(task, model, row, jnp.append(state, controls(1.0)), integrals)
    return jnp.concatenate([state, totals, along]), error


def _totals(task: Task, model: Model, row: Array, ending: Array, integrals: Array) -> Array:
    """The step's integrals, and for the last step what is added at the end."""
    is_last, count = row[LAST] > 0, Layout(dict(task.curves)).size
    # A final cost need not be defined earlier, so its derivatives are cut off on both sides.
    ending = jnp.where(is_last, ending, jax.lax.stop_gradient(ending))
    dynamics, tallies = _dynamics(task, model, ending[-count:])
    size = dynamics.layout.size
    end = Moment.of(dynamics, row[END], ending[:size], row[UPCOMING:].astype(int))
    end = end._replace(incidence={**end.incidence, **tallies.split(ending[size:-count])})
    cost, sides = task.totals(end, jnp.zeros_like(integrals))
    final = jnp.where(is_last, jnp.append(cost, differences(sides)), 0.0)
    return final + jnp.pad(integrals, (0, len(final) - len(integrals)))


@_compiled
def _run(task: Task, model: Model, rows: Rows, controls: Array, state: Array) -> tuple[Array, Array]:
    def advance(state: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        outputs, error = _step(task, model, step[0], jnp.append(state, step[1]))
        return outputs[: len(state)], (outputs, error)

    return jax.lax.scan(advance, state, (rows, controls))[1]


@_compiled
def _slopes(task: Task, model: Model, rows: Rows, inputs: Inputs) -> Array:
    return jax.vmap(jax.jacfwd(lambda row, inputs: _step(task, model, row, inputs)[0], argnums=1))(rows, inputs)


@_compiled
def _curvatures(task: Task, model: Model, rows: Rows, inputs: Inputs, weights: Array) -> Array:
    def weighted(row: Array, inputs: Array, weights: Array) -> Array:
        return _step(task, model, row, inputs)[0] @ weights

    return jax.vmap(jax.hessian(weighted, argnums=1))(rows, inputs, weights)


def _batches(*arrays: np.ndarray) -> list[list[np.ndarray]]:
    """The arrays cut into batches, the last of which is filled up with copies of the last step."""
    steps = len(arrays[0])
    taken = np.minimum(np.arange(-(-steps // _BATCH) * _BATCH), steps - 1).reshape(-1, _BATCH)
    return [[array[batch] for array in arrays] for batch in taken]


class Stepper:
    """The steps of one problem, any number at a time."""

    def __init__(self, task: Task, model: Model):
        self._run, self._slopes, self._curvatures = (fn.bind(task, model) for fn in (_run, _slopes, _curvatures))

    def run(self, rows: Rows, controls: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, ...]:
        """Every step's outputs, and the estimated error of its state."""
        found = []
        with failures_as_nan():
            for batch in _batches(rows, controls):
                found.append([np.asarray(part, dtype=float) for part in self._run(*batch, state)])
                state = found[-1][0][-1, : len(state)]
        return tuple(np.concatenate(parts)[: len(rows)] for parts in zip(*found, strict=True))

    def slopes(self, rows: Rows, inputs: Inputs) -> np.ndarray:
        return _for_each_step(self._slopes, rows, inputs)

    def curvatures(self, rows: Rows, inputs: Inputs, weights: np.ndarray) -> np.ndarray:
        return _for_each_step(self._curvatures, rows, inputs, weights)


def _for_each_step(fn: Callable, *arrays: np.ndarray) -> np.ndarray:
    with failures_as_nan():
        found = [fn(*batch) for batch in _batches(*arrays)]
    return np.concatenate([np.asarray(part, dtype=float) for part in found])[: len(arrays[0])]
