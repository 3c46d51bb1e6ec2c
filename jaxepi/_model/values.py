"""How a model stores values: every leaf is a float array, so that JAX's own `jit` and `grad` accept the model.

Whatever is not a number is kept in a node without leaves, and `resolve` turns such nodes back into values.
"""

import abc
import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compilation.internals import Tracer, is_traced
from .._errors import ModelError, shorten
from .._numerics.precision import float_type
from .._numerics.status import concrete
from .axes import AXES
from .expressions import Expression, parse

_Module = TypeVar("_Module", bound=eqx.Module)
# A condition on values, and what to tell the user if it does not hold.
Conditions = Iterator[tuple[Any, str]]
_ANNOTATIONS = vars(type)["__annotations__"]


if TYPE_CHECKING:
    _ModuleMeta = abc.ABCMeta
else:
    _ModuleMeta = type(eqx.Module)


class CheckedMeta(_ModuleMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return cls._built(*args, **kwargs)._normalised()

    def _built(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__call__(*args, **kwargs)


class Checked(eqx.Module, metaclass=CheckedMeta):  # type: ignore[metaclass]
    """A module whose constructor gives a copy with its fields converted and checked.

    This happens after any `__init__` and `__check_init__` of a subclass, which therefore need not call ours.
    """

    # The fields that may have an entry for each group, with how many dimensions come before those of the groups.
    _GROUPED: ClassVar[Mapping[str, int]] = {}

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of each bound method, and walks over every leaf to do so. Ours are only called.
            return object.__getattribute__(self, name) if name[:1] == "_" else super().__getattribute__(name)

    def _normalised(self) -> Self:
        return self

    def _with(self, changes: Mapping[str, Any]) -> Self:
        return copy_with(self, changes)


class Pending(eqx.Module):
    """A value that waits for a model's groups or origin."""

    @abc.abstractmethod
    def alone(self) -> Any:
        """Its numbers outside any model."""


class Formula(eqx.Module):
    """A value written as an expression of the model's parameters."""

    expression: Expression = eqx.field(static=True)


class Opaque(eqx.Module):
    """A part of a user's module that is structure, such as an activation function or a count."""

    value: Any = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)


class Stack(tuple):
    """The entries of an array of which some are formulas."""


jax.tree_util.register_pytree_node(Stack, lambda stack: (tuple(stack), None), lambda _, entries: Stack(entries))


def is_deferred(node: Any) -> bool:
    return isinstance(node, Formula | Opaque | Stack | Pending)


def formulas(tree: PyTree) -> list[Expression]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Formula))
    return [node.expression for node in nodes if isinstance(node, Formula)]


def _depth(node: Any) -> int:
    return 1 + max(map(_depth, node)) if isinstance(node, Stack) else 0


def resolve(tree: PyTree, parameters: Mapping[str, Any]) -> PyTree:
    """`tree` with formulas evaluated and opaque parts unwrapped."""

    rank = len(parameters[AXES]) if AXES in parameters else 0

    def joined(node: Any, axis: int) -> Array:
        """A spread array whose entries may themselves be on other axes, as in { young = "0.3 * people" }."""
        if not isinstance(node, Stack):
            value = value_of(node)
            return value.reshape((1,) * (rank - value.ndim) + value.shape)
        parts = [joined(entry, axis + 1) for entry in node]
        if len(parts) > 1 and any(part.ndim != rank or part.shape[axis] > 1 for part in parts):
            raise ModelError("A value given for one group differs between those groups. Choose one, as in x[north].")
        return jnp.concatenate(jnp.broadcast_arrays(*parts), axis)

    def value_of(node: Any) -> Any:
        if isinstance(node, Formula):
            return node.expression.evaluate(parameters)
        if isinstance(node, Stack):
            if _depth(node) == rank > 1:
                return joined(node, 0)
            return jnp.stack(jnp.broadcast_arrays(*map(value_of, node)))
        return node.value if isinstance(node, Opaque) else node

    return jax.tree.map(value_of, tree, is_leaf=is_deferred)


def as_numbers(value: Any, label: str) -> Any:
    """A float array from numbers, or a deferred one from text that names parameters."""
    if isinstance(value, Formula | Pending):
        return value
    if isinstance(value, str):
        expression = parse(value)
        return Formula(expression) if expression.names else expression.evaluate({})
    if isinstance(value, list | tuple) and not all(type(entry) in (int, float) for entry in value):
        entries = [as_numbers(entry, label) for entry in value]
        if any(map(is_deferred, entries)):
            return Stack(entries)
        value = entries
    try:
        traced = is_traced(value)
        if not traced and (value is None or np.asarray(value).dtype.kind not in "iuf"):
            raise TypeError
        if isinstance(value, jax.Array) and value.dtype == float_type() and not value.weak_type:
            return value
        return jnp.asarray(value, dtype=float) if traced else jax.device_put(np.array(value, dtype=float_type()))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{label} must be a number or a regular array of numbers: got {shorten(value)}.") from None


def as_tree(node: Any) -> Any:
    """A user's own module or container with its numbers as float arrays and all else made opaque."""

    def convert(part: Any) -> Any:
        if is_deferred(part):
            return part
        if isinstance(part, eqx.Module):
            return as_tree(part)
        is_number = isinstance(part, numbers.Real) and not isinstance(part, bool)
        return as_numbers(part, "A value") if is_number or eqx.is_inexact_array(part) else _opaque(part)

    if not isinstance(node, eqx.Module):
        return jax.tree.map(convert, node, is_leaf=lambda part: isinstance(part, eqx.Module | Stack))
    if is_deferred(node):
        return node
    parts = {}
    for field in dynamic_fields(node):
        part = getattr(node, field.name)
        is_structure = isinstance(part, numbers.Real) and (field.name == "period" or field.type in (int, "int"))
        parts[field.name] = Opaque(part) if is_structure else as_tree(part)
    return copy_with(node, parts)


def _opaque(part: Any) -> Opaque:
    if eqx.is_array(part):
        raise ModelError(f"A model cannot hold an array of {part.dtype}. Use floats, or a tuple in a static field.")
    return Opaque(part)


def as_period(period: Any, label: str) -> float | None:
    if period is None:
        return None
    if isinstance(period, Tracer):
        raise ModelError(f"{label} is structure, so it cannot be differentiated or batched. Give a plain number.")
    is_number = np.ndim(period) == 0 and np.asarray(period).dtype.kind in "iuf"
    if not is_number or not 0 < float(period) < np.inf:
        raise ModelError(f"{label} must be a positive number: got {shorten(repr(period))}.")
    return float(period)


def dynamic_fields(module: eqx.Module) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(module) if not field.metadata.get("static", False)]


def copy_with(module: _Module, changes: Mapping[str, Any]) -> _Module:
    """A shallow copy with some fields changed, without validation. Unlike `eqx.tree_at` it reaches static fields."""
    copy = object.__new__(type(module))
    vars(copy).update({**vars(module), **changes})
    return copy


def declare_field(cls: type, name: str, annotation: Any, field: Any) -> None:
    """Add a field to a class that is about to become a dataclass."""
    # Through `type`'s own descriptor, because the annotations of Equinox's metaclass hide those of the class.
    _ANNOTATIONS.__get__(cls)[name] = annotation
    setattr(cls, name, field)


def is_annotated(cls: type, name: str) -> bool:
    """Whether the class itself, and not just a base, declares this field."""
    return name in _ANNOTATIONS.__get__(cls)


def keep_period_static(cls: type) -> None:
    """Let a subclass write `period = 365` or `period: float` and still get a static field."""
    declared = vars(cls).get("period", dataclasses.MISSING)
    is_field = is_annotated(cls, "period")
    is_declared = declared is not dataclasses.MISSING or is_field
    if is_declared and not isinstance(declared, dataclasses.Field | property):
        declare_field(cls, "period", float | None, eqx.field(static=True, default=declared, kw_only=not is_field))


def check_now(tree: PyTree, conditions: Callable[[PyTree], Conditions]) -> None:
    """Raise on the first failed condition. Traced values are left for the analyses to check as they run."""
    if is_traced(tree):
        return
    for holds, message in conditions(jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)):
        verdict = concrete(holds)
        if verdict is not None and not verdict.all():
            raise ModelError(message)


def is_finite(value: Array) -> Array:
    """Written with operators alone, so that NumPy arrays do not start JAX's compiler."""
    return abs(value) < np.inf
