"""Tracing a model's own code, which happens here alone."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._errors import ModelError, shorten
from .._model.flows import Flow, Infection, Move, State, Stay
from .._model.forcings import BUILT_IN, Forcing
from .._model.model import Model
from .._model.triggers import Trigger
from .._numerics.precision import float_type
from .layout import Layout, Shape
from .links import Link


class Flows(NamedTuple):
    """The traced rates, with the links' shapes as written.

    The inputs are the model's numbers, the time, the value of each built-in forcing or else its own time, the
    compartments and the triggers. The outputs are each rate or duration of a stay, then each trigger's two conditions,
    then each event's condition, and then the values that the events assign.
    """

    traced: ClosedJaxpr
    links: dict[str, Link]
    triggers: dict[str, Shape]


def _like(shape: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float_type())


class Outline:
    """A model with its formulas worked out and its numbers taken away. `model` holds zeros that take no memory."""

    _structure: Any

    def __init__(self, model: Model):
        def resolve(model: Model) -> list[Array]:
            leaves, self._structure = jax.tree.flatten(model._resolved())
            self._others = {i: leaf for i, leaf in enumerate(leaves) if not eqx.is_array(leaf)}
            return [leaf for leaf in leaves if eqx.is_array(leaf)]

        abstract = jax.tree.map(lambda leaf: _like(jnp.shape(leaf)), model)
        self.numbers = [_like(number.shape) for number in jax.eval_shape(resolve, abstract)]
        self.model = self.filled([np.broadcast_to(0.0, number.shape) for number in self.numbers])
        values = self.model._values()
        self.forcings = [name for name, value in values.items() if isinstance(value, Forcing)]
        self.built_in = [name for name in self.forcings if type(values[name]) in BUILT_IN]
        self.triggers = [name for name, value in values.items() if isinstance(value, Trigger)]
        self._traces: dict[Any, Flows] = {}

    def filled(self, numbers: Sequence[Any]) -> Model:
        remaining, places = iter(numbers), range(self._structure.num_leaves)
        return self._structure.unflatten(self._others[i] if i in self._others else next(remaining) for i in places)

    def numbers_of(self, resolved: Model) -> list[Array]:
        leaves = (leaf for i, leaf in enumerate(jax.tree.leaves(resolved)) if i not in self._others)
        return [x if getattr(x, "dtype", None) == float_type() else jnp.asarray(x, float) for x in leaves]

    def flows(self, shapes: Mapping[str, Shape]) -> Flows:
        """The flows at compartments of these shapes. A trigger has the shape of its conditions."""
        key = tuple(shapes.items())
        if key not in self._traces:
            flows = self._explained(shapes, dict.fromkeys(self.triggers, ()))
            self._traces[key] = self._explained(shapes, flows.triggers) if any(flows.triggers.values()) else flows
        return self._traces[key]

    def values(self, layout: Layout) -> tuple[ClosedJaxpr, list[str]]:
        """From the numbers to the initial values and then each condition on values; and those conditions' messages."""
        messages: list[str] = []

        def evaluate(numbers: list[Array]) -> list[Array]:
            model = self.filled(numbers)
            conditions = list(model._conditions())
            messages.extend(message for _, message in conditions)
            initial = [jnp.broadcast_to(model.initial[name], shape) for name, shape in layout.shapes.items()]
            return [*initial, *(jnp.all(holds) if jnp.ndim(holds) else holds for holds, _ in conditions)]

        return jax.make_jaxpr(evaluate)(self.numbers), messages

    def _explained(self, shapes: Mapping[str, Shape], triggers: Mapping[str, Shape]) -> Flows:
        try:
            return self._traced(shapes, triggers)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as cause:
            raise ModelError(
                "A rate or forcing uses Python's `if`, `and`, `math` or NumPy on a value that JAX traces. Use "
                "`jax.numpy`: for a switch `jnp.where(condition, a, b)`, with & and | between conditions, or a "
                "Piecewise forcing."
            ) from cause
        except (TypeError, ValueError) as cause:
            if isinstance(cause, ModelError) or not re.search("shape|dimension", str(cause)):
                raise
            arrays = {**{name: v.shape for name, v in self.model._values().items() if eqx.is_array(v)}, **shapes}
            listed = ", ".join(f"{name} {shape}" for name, shape in arrays.items() if shape)
            raise ModelError(
                f"The arrays in `flows` do not fit together: {shorten(listed, 300)}. Give each one entry per group."
            ) from cause

    def _traced(self, shapes: Mapping[str, Shape], triggers: Mapping[str, Shape]) -> Flows:
        flows: dict[str, Flow] = {}

        def rates(numbers: list, t: Array, drivers: list, y: list, switched_on: list) -> list[Array]:
            model = self.filled(numbers)
            stored, plain = model._values(), dict(zip(triggers, switched_on, strict=True))
            for name, driver in zip(self.forcings, drivers, strict=True):
                plain[name] = driver if name in self.built_in else jnp.asarray(stored[name](driver), dtype=float)
            state = State(dict(zip(shapes, y, strict=True)))
            time = t if model._frozen_time is None else model._frozen_time
            model = model._with_values(stored | plain)._with_feedback(time, state)
            declared = model.flows(time, state)
            if not isinstance(declared, Mapping) or not all(isinstance(flow, Flow) for flow in declared.values()):
                raise ModelError('`flows` must return a Flow by name, as in {"recovery": Flow("I", "R", rate)}.')
            flows.update(declared)
            written = [jnp.asarray(getattr(flow, "duration", flow.rate), dtype=float) for flow in flows.values()]
            written += [holds for name in triggers for holds in stored[name]._holds(model, time, state)]
            return [*written, *model._event_values(time, state)]

        def built_in_values(numbers: list, t: Array) -> dict[str, Array]:
            return {name: self.filled(numbers)._values()[name](t) for name in self.built_in}

        values = jax.eval_shape(built_in_values, self.numbers, _like(())) if self.built_in else {}
        drivers = [_like(values[name].shape if name in values else ()) for name in self.forcings]
        arguments = [list(map(_like, part.values())) for part in (shapes, triggers)]
        traced = jax.make_jaxpr(rates)(self.numbers, _like(()), drivers, *arguments)
        results = [aval.shape for aval in traced.out_avals]
        links = {
            name: Link(
                source=flow.source,
                target=flow.target,
                is_infection=isinstance(flow, Infection),
                shape=shape,
                is_stay=isinstance(flow, Stay),
                is_move=isinstance(flow, Move),
                is_reversible=flow._is_reversible,
                changes=flow._net_changes,
            )
            for (name, flow), shape in zip(flows.items(), results, strict=False)
        }
        return Flows(traced, links, dict(zip(triggers, results[len(links) :: 2], strict=False)))
