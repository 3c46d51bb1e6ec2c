"""Formulas for what a function computes, read from its jaxpr. Classes and files are both read this way."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import sympy as sp
from sympy.core.parameters import distribute

from ..._formats.symbolic import CALLS, ENTRYWISE, ENTRYWISE_CALLS, Interpreter, NoFormula, power
from ..._network.layout import Shape
from ..._numerics.precision import float_type
from ..._numerics.ratios import SMOOTH
from .symbols import TIME, Indices, Named, Tensor, Unknown, labels, number, summed


def _both(first: sp.Basic, second: sp.Basic) -> sp.Basic:
    """`reciprocal` asks whether two groups are both occupied. A formula takes them to be."""
    is_one_array = all(isinstance(part, sp.Ne) and part.rhs == 0 for part in (first, second))
    is_pair = is_one_array and labels(first) == labels(second) and first.free_symbols != second.free_symbols
    return sp.true if is_pair else sp.And(first, second)


def _select(condition: sp.Basic, otherwise: sp.Expr, chosen: sp.Expr) -> sp.Expr:
    return sp.Piecewise((chosen, condition), (otherwise, True))


_ENTRYWISE: dict[str, Callable[..., Any]] = {**ENTRYWISE, "and": _both, "select_n": _select}


class Tracer(Interpreter[Tensor]):
    """Reads functions, and numbers the parts that have no formula."""

    def __init__(self) -> None:
        self._unknowns = 0

    def read(self, fn: Callable[[Any], Any], inputs: Any) -> Any:
        """`fn(inputs)` for a tree of tensors."""
        like = jax.tree.map(lambda tensor: jax.ShapeDtypeStruct(tensor.shape, float_type()), inputs)
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(like)
        # Left to itself SymPy would multiply out 0.5 (1 + x).
        with distribute(False), np.errstate(all="ignore"):
            return jax.tree.unflatten(jax.tree.structure(shapes), self._run(closed, jax.tree.leaves(inputs)))

    def _constant(self, value: Any) -> Tensor:
        array = np.asarray(value)
        if array.size and (array.size == 1 or (array == array.flat[0]).all()):
            first = array.flat[0]
            entry = (sp.true if first else sp.false) if array.dtype == bool else number(float(first))
            return Tensor(array.shape, lambda _: entry)
        if array.size and len(sides := [axis for axis, size in enumerate(array.shape) if size > 1]) == 2:
            on, off = float(array.flat[0]), float(array.flat[1])
            if np.array_equal(array.squeeze(), np.where(np.eye(*array.squeeze().shape), on, off)):
                return Tensor(
                    array.shape, lambda at: number(off) + number(on - off) * sp.KroneckerDelta(*(at[i] for i in sides))
                )
        return self._unknown(array.shape, [])

    def _failed(self, equation: Any, operands: list[Tensor]) -> list[Tensor]:
        return [self._unknown(variable.aval.shape, operands) for variable in equation.outvars]

    def _unknown(self, shape: Shape, operands: Sequence[Tensor]) -> Tensor:
        self._unknowns += 1
        used = {Named(*part.args[:2]) for tensor in operands for part in tensor.formula.atoms(Named)}
        bare = [tensor.formula.xreplace(dict.fromkeys(tensor.formula.atoms(Named), sp.Dummy())) for tensor in operands]
        arguments = [TIME] * any(formula.has(TIME) for formula in bare) + sorted(used, key=lambda part: part.label)
        tag = sp.Symbol(f"#{self._unknowns}")
        return Tensor(shape, lambda index: Unknown(tag, sp.Tuple(*index), *arguments), is_opaque=True)

    def _apply(self, equation: Any, operands: list[Tensor]) -> list[Tensor]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            if settings.get("name") not in ENTRYWISE_CALLS or len(equation.outvars) > 1:
                before = self._unknowns
                results = self._run(settings.get("jaxpr") or settings["call_jaxpr"], operands)
                # Half of the workings of a function such as `interp` would tell the reader nothing.
                if self._unknowns > before and any(tensor.formula.has(Unknown) for tensor in results):
                    raise NoFormula
                return results
            name = settings["name"]
        # What is done to unknown parts alone, such as the layers of a network, is one unknown part.
        opaque = [tensor.is_opaque for tensor in operands if not tensor.formula.is_Number]
        if len(equation.outvars) != 1 or (any(opaque) and (all(opaque) or name == "dot_general")):
            raise NoFormula
        if name == "and" and SMOOTH in str(equation.source_info.name_stack):
            # `share` asks whether a group is empty. A formula takes it not to be.
            entry: Callable[[Indices], Any] = lambda index: sp.false  # noqa: E731
        elif name == "convert_element_type":
            entry = _converted(operands[0], equation.invars[0].aval.dtype, settings["new_dtype"])
        elif name in _ENTRYWISE:
            entry = lambda index: _ENTRYWISE[name](*(tensor.at(index) for tensor in operands))  # noqa: E731
        elif name in _ARRANGING:
            entry = functools.partial(_ARRANGING[name], operands, settings)
        else:
            raise NoFormula
        return [Tensor(equation.outvars[0].aval.shape, entry)]


def _converted(tensor: Tensor, old: np.dtype, new: np.dtype) -> Callable[[Indices], Any]:
    if old.kind == "b" and new.kind != "b":
        return lambda index: _select(tensor.at(index), sp.S.Zero, sp.S.One)
    if new.kind not in (old.kind, "f"):
        raise NoFormula
    return tensor.at


def _placed(rank: int, given: Mapping[int, Any], others: Iterable[Any]) -> Indices:
    """The indices `given` for some axes, with `others` in order on the rest."""
    rest = iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))


def _sum(operands: list[Tensor], settings: Mapping[str, Any], index: Indices) -> sp.Expr:
    (tensor,), axes = operands, settings["axes"]

    def summand(inner: Indices) -> sp.Expr:
        return tensor.at(_placed(len(tensor.shape), dict(zip(axes, inner, strict=True)), index))

    return summed(summand, tuple(tensor.shape[axis] for axis in axes), index)


def _product(operands: list[Tensor], settings: Mapping[str, Any], index: Indices) -> sp.Expr:
    contracted, batched = settings["dimension_numbers"]
    shared = index[: len(batched[0])]

    def summand(inner: Indices) -> sp.Expr:
        rest = iter(index[len(shared) :])
        factors = (
            tensor.at(_placed(len(tensor.shape), dict(zip((*batch, *axes), shared + inner, strict=True)), rest))
            for tensor, batch, axes in zip(operands, batched, contracted, strict=True)
        )
        return sp.Mul(*factors)

    return summed(summand, tuple(operands[0].shape[axis] for axis in contracted[0]), index)


def _reshaped(operands: list[Tensor], settings: Mapping[str, Any], index: Indices) -> sp.Expr:
    """Axes may change places, but only those of length one may come and go."""
    tensor, shape = operands[0], settings["new_sizes"]
    axes = [axis for axis in settings["dimensions"] or range(len(tensor.shape)) if tensor.shape[axis] != 1]
    if [tensor.shape[axis] for axis in axes] != [size for size in shape if size != 1]:
        raise NoFormula
    kept = dict(zip(axes, (i for i, size in zip(index, shape, strict=True) if size != 1), strict=True))
    return tensor.at([kept.get(axis, sp.S.One) for axis in range(len(tensor.shape))])


def _sliced(operands: list[Tensor], settings: Mapping[str, Any], index: Indices) -> sp.Expr:
    steps = zip(settings["start_indices"], settings["strides"] or [1] * len(index), index, strict=True)
    return operands[0].at([start + 1 - stride + stride * i for start, stride, i in steps])


def _joined(operands: list[Tensor], settings: Mapping[str, Any], index: Indices) -> sp.Expr:
    axis = settings["dimension"]
    ends = np.cumsum([0, *(tensor.shape[axis] for tensor in operands)]).tolist()

    def piece(which: int, position: sp.Expr) -> sp.Expr:
        return operands[which].at([*index[:axis], position - ends[which], *index[axis + 1 :]])

    # Padding with zeros needs no cases if the formula is 0 there anyway.
    filled = [which for which, tensor in enumerate(operands) if tensor.formula != 0]
    if len(filled) == 1:
        outside = (k for k in range(1, ends[-1] + 1) if not ends[filled[0]] < k <= ends[filled[0] + 1])
        if all(piece(filled[0], sp.Integer(k)) == 0 for k in outside):
            return piece(filled[0], index[axis])
    conditions = [*(index[axis] <= end for end in ends[1:-1]), True]
    return sp.Piecewise(*((piece(which, index[axis]), condition) for which, condition in enumerate(conditions)))


_ARRANGING: dict[str, Callable[[list[Tensor], Mapping[str, Any], Indices], Any]] = {
    "reduce_sum": _sum,
    "dot_general": _product,
    "slice": _sliced,
    "concatenate": _joined,
    "integer_pow": lambda x, s, index: power(x[0].at(index), sp.Integer(s["y"])),
    "broadcast_in_dim": lambda x, s, index: x[0].at([index[axis] for axis in s["broadcast_dimensions"]]),
    "transpose": lambda x, s, index: x[0].at([index[axis] for axis in np.argsort(s["permutation"])]),
    "reshape": _reshaped,
    "squeeze": lambda x, s, index: x[0].at(_placed(len(x[0].shape), dict.fromkeys(s["dimensions"], sp.S.One), index)),
    "iota": lambda x, s, index: index[s["dimension"]] - 1,
}
