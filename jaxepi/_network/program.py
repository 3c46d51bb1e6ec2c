"""Evaluating a graph. In a model written flow by flow, operations of one form become one gather and one evaluation.

The size of what JAX traces and compiles then follows the kinds of flow, not their number.
"""

import collections
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .graph import Operation, Value, operations_behind
from .layout import Layout

# With fewer operations on single numbers than this, XLA compiles them quickly, and runs them faster one by one.
_WORTH_BATCHING = 120
# Operations that are evaluated together, each with its operands.
_Batch = list[tuple[Operation, Sequence[Value]]]


class Program:
    """A function from lists of inputs to lists of outputs. Each list of outputs is laid end to end in one vector.

    An argument is a list of arrays, or a vector that holds them end to end. A part of a program that `is_batched` is
    batched too, as taking its many inputs apart would cost more than its operations.
    """

    def __init__(self, inputs: Sequence[Sequence[Value]], outputs: Sequence[Sequence[Value]], is_batched: bool = False):
        self._inputs, self._outputs = inputs, outputs
        results = [value for values in outputs for value in values]
        operations = operations_behind(results)
        self.is_batched = is_batched or sum(map(_is_scalar, operations)) >= _WORTH_BATCHING
        singly: list[_Batch] = [[(operation, operation.inputs)] for operation in operations]
        self._batches = _batches(operations, results) if self.is_batched else singly
        # Traced once, however many analyses call it.
        self._traced = jax.jit(self._run)

    def packed(self, arrays: Sequence[Array]) -> Array | Sequence[Array]:
        """An argument in the form that is the smaller to trace, for this and any program with the same inputs."""
        if not self.is_batched or sum(not jnp.ndim(array) for array in arrays) < _WORTH_BATCHING / 4:
            return arrays
        runs = [list(run) for _, run in itertools.groupby(arrays, key=jnp.shape)]
        return jnp.concatenate([jax.lax.stack(run).ravel() for run in runs])

    def __call__(self, *arguments: Array | Sequence[Array]) -> list[Array]:
        return self._traced(*arguments)

    def _run(self, *arguments: Array | Sequence[Array]) -> list[Array]:
        store = _Store()
        for values, argument in zip(self._inputs, arguments, strict=True):
            if isinstance(argument, Sequence):
                store.arrays.update(zip(values, argument, strict=True))
                continue
            layout = Layout({str(i): value.shape for i, value in enumerate(values)})
            if not self.is_batched:
                store.arrays.update(zip(values, layout.split(argument).values(), strict=True))
                continue
            places = dict(zip(values, layout.slices.values(), strict=True))
            store.add_vector(argument, {value: place.start for value, place in places.items() if not value.shape})
            store.arrays.update({x: argument[place].reshape(x.shape) for x, place in places.items() if x.shape})
        for batch in self._batches:
            store.evaluate(batch)
        return [store.joined(values, self.is_batched) for values in self._outputs]


def _is_scalar(operation: Operation) -> bool:
    values = (*operation.inputs, *operation.outputs)
    return len(operation.outputs) == 1 and bool(operation.inputs) and not any(value.shape for value in values)


def _batches(operations: Sequence[Operation], results: Sequence[Value]) -> list[_Batch]:
    """Operations grouped by form and by their depth in the graph. A chain of additions counts as one long sum."""
    uses = collections.Counter([*results, *(value for operation in operations for value in operation.inputs)])
    operands: dict[Operation, list[Value]] = {}
    for operation in operations:
        operands[operation] = list(operation.inputs)
        first = operation.inputs[0] if _is_scalar(operation) and operation.name == "add" else None
        if first is not None and first.operation is not None and first.made_by("add") and uses[first] == 1:
            operands[operation][:1] = operands.pop(first.operation)
    depths: dict[Operation | None, int] = {None: 0}
    batches: dict[Any, _Batch] = {}
    for operation, values in operands.items():
        depth = depths[operation] = 1 + max((depths[value.operation] for value in values), default=0)
        kind = (operation.form, len(values)) if _is_scalar(operation) else operation
        batches.setdefault((depth, kind), []).append((operation, values))
    return [batches[key] for key in sorted(batches, key=operator.itemgetter(0))]


class _Store:
    """Where each value is: in an array of its own, or at a position in a vector of numbers."""

    def __init__(self) -> None:
        self.arrays: dict[Value, Any] = {}
        self._vectors: list[Array] = []
        self._places: dict[Value, tuple[int, int]] = {}

    def add_vector(self, vector: Array, positions: dict[Value, int]) -> None:
        self._places.update({value: (len(self._vectors), position) for value, position in positions.items()})
        self._vectors.append(vector)

    def one(self, value: Value) -> Any:
        if value not in self.arrays and value.constant is None:
            vector, position = self._places[value]
            self.arrays[value] = jax.lax.index_in_dim(self._vectors[vector], position, keepdims=False)
        return self.arrays.get(value, value.constant)

    def gather(self, values: Sequence[Value]) -> Array:
        """Numbers as one vector."""
        distinct = list(dict.fromkeys(values))
        parts, starts, positions, size = [], {}, {}, 0
        for vector in dict.fromkeys(self._places[value][0] for value in distinct if value in self._places):
            parts.append(self._vectors[vector])
            starts[vector], size = size, size + len(parts[-1])
        positions = {x: starts[self._places[x][0]] + self._places[x][1] for x in distinct if x in self._places}
        known = [value for value in distinct if isinstance(value.constant, np.ndarray)]
        loose = [value for value in distinct if value not in positions and not isinstance(value.constant, np.ndarray)]
        positions |= {value: size + i for i, value in enumerate(known + loose)}
        parts += [jnp.asarray(np.stack([value.constant for value in known]))] if known else []
        parts += [jnp.stack([self.one(value) for value in loose])] if loose else []
        return take(jnp.concatenate(parts), np.array([positions[value] for value in values]))

    def evaluate(self, batch: _Batch) -> None:
        operation, operands = batch[0]
        if len(operands) > len(operation.inputs):
            terms = self.gather([value for _, values in batch for value in values])
            results = terms.reshape(len(batch), -1).sum(1)
        elif len(batch) > 1:
            columns = list(zip(*(values for _, values in batch), strict=True))
            axes = [0 if len(set(column)) > 1 else None for column in columns]
            arguments = [self.one(column[0]) if len(set(column)) == 1 else self.gather(column) for column in columns]
            (results,) = jax.vmap(operation.apply, in_axes=axes, axis_size=len(batch))(*arguments)
        else:
            self.arrays.update(zip(operation.outputs, operation.apply(*map(self.one, operands)), strict=True))
            return
        self.add_vector(results, {member.outputs[0]: i for i, (member, _) in enumerate(batch)})

    def joined(self, values: Sequence[Value], is_batched: bool) -> Array:
        runs: list[list[Value]] = []
        for value in values:
            if is_batched and runs and not value.shape and not runs[-1][0].shape:
                runs[-1].append(value)
            else:
                runs.append([value])
        parts = [self.gather(run) if len(run) > 1 else jnp.ravel(self.one(run[0])) for run in runs]
        return jnp.concatenate(parts) if parts else jnp.zeros(0)


def take(vector: Array, positions: Int[np.ndarray, "*shape"]) -> Array:
    """`vector[positions]`, as a slice if they are evenly spaced, since the gradient of a gather compiles slowly."""
    flat = positions.ravel()
    stride = int(flat[1] - flat[0]) if flat.size > 1 else 1
    if flat.size and stride > 0 and (np.diff(flat) == stride).all():
        return jax.lax.slice_in_dim(vector, int(flat[0]), int(flat[-1]) + 1, stride).reshape(positions.shape)
    gather = functools.partial(jax.lax.gather, slice_sizes=(1,), mode="promise_in_bounds")
    return gather(vector, positions[..., None].astype(np.int32), jax.lax.GatherDimensionNumbers((), (0,), (0,)))
