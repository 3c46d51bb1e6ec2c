"""A traced function as a graph that can be inspected and rewritten: calls inlined, and equal parts shared."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from .._compilation.internals import Tracer
from .._compilation.simplifying import swaps_axes
from .._numerics.ratios import SMOOTH
from .layout import Shape

_CALLS = ("jit", "pjit", "closed_call", "remat2", "checkpoint")
_KEEP_ALL_ENTRIES = ("reshape", "broadcast_in_dim", "reduce_sum", "reduce_and", "squeeze", "convert_element_type")


@dataclasses.dataclass(eq=False)
class Value:
    """An input, a constant or the result of an operation.

    `reads` has a bit for each input that may affect it, and `moves` for each with which it changes continuously.
    """

    shape: Shape
    dtype: Any
    operation: "Operation | None" = None
    constant: Any = None
    reads: int = 0
    moves: int = 0

    @property
    def is_float(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))

    def made_by(self, *names: str) -> bool:
        return self.operation is not None and self.operation.name in names


@dataclasses.dataclass(eq=False)
class Operation:
    """One equation of a jaxpr. Operations of the same `form` do the same to inputs of the same types."""

    number: int
    equation: JaxprEqn
    host: Jaxpr
    form: Any
    is_smooth: bool
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...] = ()

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    def apply(self, *arguments: Any) -> list[Array]:
        equation = self.equation
        if not any(jaxprs_in_params(equation.params)):
            results = equation.primitive.bind(*arguments, **equation.params)
            return list(results) if equation.primitive.multiple_results else [results]
        # JAX alone knows how to bind an equation that holds functions.
        given = {var: x for var, x in zip(equation.invars, arguments, strict=True) if not isinstance(var, Literal)}
        alone = self.host.replace(constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation])
        return jaxpr_as_fun(ClosedJaxpr(alone, ()))(*given.values())


# What to put in an operation's place, given its rewritten inputs; None keeps it.
Rule = Callable[[Operation, Sequence[Value]], Sequence[Value] | None]


class Graph:
    """Builds values. `opener` may replace an equation that holds functions by plainer operations."""

    def __init__(self, opener: Callable[["Graph", JaxprEqn, Sequence[Value]], Sequence[Value] | None]):
        self._opener = opener
        self._operations: dict[Any, Operation] = {}
        self._numbers: dict[Any, Value] = {}
        self._bits = 0

    def variable(self, shape: Shape, dtype: Any) -> Value:
        """A new input that changes during a solve, and so has a bit."""
        value = Value(shape, dtype, reads=1 << self._bits)
        value.moves = value.reads * value.is_float
        self._bits += 1
        return value

    def constant(self, array: Any, dtype: Any) -> Value:
        if isinstance(array, Tracer) or np.ndim(array):
            return Value(np.shape(array), dtype, constant=array)
        number = np.asarray(array, dtype=dtype)
        return self._numbers.setdefault((number.dtype, number.tobytes()), Value((), dtype, constant=number))

    def call(self, fn: Callable, *inputs: Value) -> list[Value]:
        """The leaves of what a JAX function gives."""
        return self.inline(jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs)), inputs)

    def inline(self, traced: ClosedJaxpr | Jaxpr, inputs: Sequence[Value], is_smooth: bool = False) -> list[Value]:
        jaxpr: Any = getattr(traced, "jaxpr", traced)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for constant, array in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            known[constant] = self.constant(array, constant.aval.dtype)

        def read(var: Any) -> Value:
            dtype = var.aval.dtype
            return self.constant(var.val, dtype) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            arguments = [read(var) for var in equation.invars]
            smooth = is_smooth or SMOOTH in str(equation.source_info.name_stack)
            results = None if smooth else self._opener(self, equation, arguments)
            if results is None and equation.primitive.name in _CALLS:
                results = self.inline(equation.params.get("jaxpr") or equation.params["call_jaxpr"], arguments, smooth)
            results = self._add(equation, jaxpr, arguments, smooth) if results is None else results
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def rewrite(self, outputs: Sequence[Value], rule: Rule) -> list[Value]:
        """`outputs` again, after the rule has seen each operation behind them, earliest first."""
        new: dict[Value, Value] = {}
        for operation in operations_behind(outputs):
            inputs = [new.get(value, value) for value in operation.inputs]
            results = rule(operation, inputs)
            if results is None:
                is_same = all(a is b for a, b in zip(inputs, operation.inputs, strict=True))
                results = operation.outputs if is_same else self.repeat(operation, inputs)
            new.update(zip(operation.outputs, results, strict=True))
        return [new.get(value, value) for value in outputs]

    def repeat(self, operation: Operation, inputs: Sequence[Value]) -> Sequence[Value]:
        """The same operation on other inputs."""
        return self._add(operation.equation, operation.host, inputs, operation.is_smooth)

    def _add(self, equation: JaxprEqn, host: Jaxpr, inputs: Sequence[Value], is_smooth: bool) -> Sequence[Value]:
        avals: list[Any] = [var.aval for var in equation.outvars]
        types = tuple((value.shape, value.dtype) for value in inputs)
        keeps_entries = equation.primitive.name in _KEEP_ALL_ENTRIES and not swaps_axes(equation)
        if keeps_entries and types == ((avals[0].shape, avals[0].dtype),):
            return inputs
        form: Any = (equation.primitive, tuple(equation.params.items()), types, is_smooth)
        try:
            hash(form)
        except TypeError:
            form = object()
        key = (form, *inputs)
        if key not in self._operations:
            operation = Operation(len(self._operations), equation, host, form, is_smooth, tuple(inputs))
            reads = functools.reduce(operator.or_, (value.reads for value in inputs), 0)
            moves = functools.reduce(operator.or_, (value.moves for value in inputs), 0)
            operation.outputs = tuple(Value(aval.shape, aval.dtype, operation, reads=reads) for aval in avals)
            for value in operation.outputs:
                value.moves = moves * value.is_float
            self._operations[key] = operation
        return self._operations[key].outputs


def operations_behind(values: Iterable[Value]) -> list[Operation]:
    """The operations that these values need, each after those that it needs."""
    found: set[Operation] = set()
    waiting = list(values)
    while waiting:
        operation = waiting.pop().operation
        if operation is not None and operation not in found:
            found.add(operation)
            waiting += operation.inputs
    return sorted(found, key=lambda operation: operation.number)


def bits_of(values: Iterable[Value]) -> int:
    return functools.reduce(operator.or_, (value.reads for value in values), 0)
