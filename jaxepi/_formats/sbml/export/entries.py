"""A formula for every entry of what a function computes. Nothing is left unknown: what has no formula is named."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from sympy.core.parameters import distribute

from ...._numerics.precision import float_type
from ...._numerics.ratios import SMOOTH
from ...symbolic import CALLS, ENTRYWISE, ENTRYWISE_CALLS, Interpreter, NoFormula, number, power

# A NumPy array of SymPy's expressions.
Entries = np.ndarray
_LARGE = 60


class Choice(sp.Function):
    """Values and their conditions in turn, then the value otherwise. SymPy's `Piecewise` would rewrite them."""

    is_real = True

    @classmethod
    def eval(cls, *parts: Any) -> Any:
        if len(parts) == 1 or parts[1] is sp.true or set(parts[::2]) == {parts[0]}:
            return parts[0]
        return cls(*parts[2:]) if parts[1] is sp.false else None


class Unwritable(sp.Function):
    """The result of an operation that MathML lacks: (the operation's name). It matters only if it is used."""

    is_real = True


def _select(condition: Any, *cases: Any) -> Any:
    if not isinstance(cases[0], sp.Expr):
        return sp.Or(sp.And(condition, cases[1]), sp.And(sp.Not(condition), cases[0]))
    if isinstance(condition, sp.Expr):
        return Choice(*(part for i, case in enumerate(cases[:-1]) for part in (case, sp.Eq(condition, i))), cases[-1])

    def given(case: sp.Expr, branch: int) -> sp.Expr:
        """A guard within a branch, against what the branch itself rules out, is dropped."""
        inner = (part for part in case.atoms(Choice) if len(part.args) == 3 and part.args[1] == condition)
        return case.xreplace({part: part.args[branch] for part in inner})

    if condition in (sp.true, sp.false):
        return cases[bool(condition)]
    return Choice(given(cases[1], 0), condition, given(cases[0], 2))


def _unevaluated(function: Any) -> Callable[..., sp.Expr]:
    """SymPy is slow to simplify these, and may bring in complex numbers."""
    return lambda *values: function(*values, evaluate=all(value.is_Number for value in values))


def _truncated(x: sp.Expr) -> sp.Expr:
    return Choice(sp.ceiling(x), x < 0, sp.floor(x))


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    try:
        return power(base, exponent)
    except NoFormula:
        return sp.Pow(base, sp.Float(exponent), evaluate=False)


def _equal(first: Any, second: Any) -> Any:
    if not isinstance(first, sp.Expr):
        return sp.Or(sp.And(first, second), sp.Not(sp.Or(first, second)))
    return sp.true if first == second else _unevaluated(sp.Eq)(first, second)


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: meaning for name, meaning in ENTRYWISE.items() if name != "erf"},
    **{name: getattr(sp, name) for name in ("asinh", "acosh", "atanh")},
    **{name: _unevaluated(getattr(sp, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"abs": _unevaluated(sp.Abs), "max": _unevaluated(sp.Max), "min": _unevaluated(sp.Min)},
    **{"select_n": _select, "pow": _power, "eq": _equal, "ne": lambda x, y: sp.Not(_equal(x, y))},
    "sign": lambda x: Choice(1, x > 0, -1, x < 0, 0),
    "remainder": lambda x, y: x - y * sp.floor(x / y),
    "rem": lambda x, y: x - y * _truncated(x / y),
    "clamp": lambda low, x, high: _ENTRYWISE["min"](_ENTRYWISE["max"](x, low), high),
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "exp2": lambda x: 2**x,
    "lgamma": lambda x: sp.log(sp.factorial(x - 1, evaluate=False)),
}
_REDUCTIONS = {"reduce_sum": sp.Add, "reduce_prod": sp.Mul, "reduce_and": sp.And, "reduce_or": sp.Or}
_REDUCTIONS |= {"reduce_max": _ENTRYWISE["max"], "reduce_min": _ENTRYWISE["min"]}
# Operations that only move entries about. The number is how many of the operands hold entries, the rest being indices.
_ARRANGING: dict[str, int | None] = {
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "split", "tile"), 1),
    **{"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2, "concatenate": None},
    **{"stack": None, "unstack": 1},
}


def each(function: Callable[..., Any], *arrays: Any) -> Entries:
    arrays = np.broadcast_arrays(*(np.asarray(array, dtype=object) for array in arrays))
    result = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(array[index] for array in arrays))
    return result


def constants(value: Any) -> Entries:
    array = np.asarray(value)
    return each(sp.sympify if array.dtype == bool else lambda x: number(float(x)), array)


class EntryTracer(Interpreter[Entries]):
    """`names` gives the symbol that stands for a formula, and `may_vanish` whether a divisor can be zero.

    A large result gets a name from `new_term`. Written out in full, the layers of a network would multiply.
    """

    def __init__(self, may_vanish: Callable[[sp.Expr], bool], new_term: Callable[[sp.Expr], sp.Symbol]):
        self.names: dict[sp.Basic, sp.Symbol] = {}
        self._may_vanish, self._new_term = may_vanish, new_term

    def read(self, fn: Callable[[Any], Any], inputs: Any) -> Any:
        """`fn(inputs)` for a tree of arrays of formulas."""
        like = jax.tree.map(lambda entries: jax.ShapeDtypeStruct(entries.shape, float_type()), inputs)
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(like)
        with distribute(False), np.errstate(all="ignore"):
            return jax.tree.unflatten(jax.tree.structure(shapes), self._run(closed, jax.tree.leaves(inputs)))

    def _constant(self, value: Any) -> Entries:
        return constants(value)

    def _failed(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        unknown = Unwritable(sp.Symbol(equation.primitive.name))
        return [
            np.full(x.aval.shape, unknown > 0 if x.aval.dtype == bool else unknown, dtype=object)
            for x in equation.outvars
        ]

    def _apply(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        return [each(self._named, entries) for entries in self._results(equation, operands)]

    def _named(self, formula: sp.Basic) -> sp.Basic:
        if formula.args and formula not in self.names and isinstance(formula, sp.Expr):
            beyond = itertools.islice(sp.preorder_traversal(formula), _LARGE, None)
            if next(beyond, None) is not None:
                self.names[formula] = self._new_term(formula)
        return self.names.get(formula, formula)

    def _results(self, equation: Any, operands: list[Entries]) -> list[Entries]:
        name, settings = equation.primitive.name, equation.params
        if name in CALLS:
            if settings.get("name") in ENTRYWISE_CALLS and len(equation.outvars) == 1:
                return [each(_ENTRYWISE[settings["name"]], *operands)]
            return self._run(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if name == "cond":
            branches = [self._run(branch, operands[1:]) for branch in settings["branches"]]
            return [each(_select, operands[0], *cases) for cases in zip(*branches, strict=True)]
        if SMOOTH in str(equation.source_info.name_stack) and name in ("eq", "and", "stop_gradient"):
            return [each(functools.partial(self._safeguard, name), *operands)]
        if name in _ARRANGING or name in ("scatter", "scatter-add"):
            return _arranged(equation, operands)
        is_whole = equation.outvars[0].aval.dtype.kind in "iu" if equation.outvars else False
        if name in _ENTRYWISE and not (is_whole and name in ("and", "or", "not")):
            entries = each(_ENTRYWISE[name], *operands)
            return [each(_truncated, entries) if is_whole and name == "div" else entries]
        if name == "convert_element_type":
            return [each(_conversion(equation.invars[0].aval.dtype.kind, settings["new_dtype"].kind), operands[0])]
        if name == "integer_pow":
            return [each(lambda x: _power(x, sp.Integer(settings["y"])), operands[0])]
        if name in _REDUCTIONS:
            return [_reduced(_REDUCTIONS[name], operands[0], settings["axes"])]
        if name == "dot_general":
            return [_product(*operands, *settings["dimension_numbers"])]
        if name in ("cumsum", "cumprod"):
            order = functools.partial(np.flip, axis=settings["axis"]) if settings["reverse"] else np.asarray
            return [order(getattr(np, name)(order(operands[0]), settings["axis"]))]
        return list(map(constants, _bound(equation, list(map(_numbers, operands, equation.invars)))))

    def _safeguard(self, name: str, *parts: Any) -> Any:
        """`share` asks whether a group is empty, and `factorial` mends its rounding. Formulas need little of either."""
        if name == "and":
            return parts[1] if isinstance(parts[1], sp.Eq) and self._may_vanish(parts[1].lhs) else sp.false
        return sp.S.Zero if name == "stop_gradient" else _equal(*parts)


def _conversion(old: str, new: str) -> Callable[[Any], Any]:
    if (old == "b") != (new == "b"):
        return (lambda x: Choice(1, x, 0)) if old == "b" else lambda x: sp.Not(_equal(x, sp.S.Zero))
    return _truncated if old == "f" and new != "f" else lambda x: x


def _numbers(entries: Entries, variable: Any) -> np.ndarray:
    """A TypeError if any entry is a formula."""
    return each(bool if variable.aval.dtype == bool else float, entries).astype(variable.aval.dtype)


def _bound(equation: Any, operands: list[Any]) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        results = equation.primitive.bind(*map(jnp.asarray, operands), **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _arranged(equation: Any, operands: list[Entries]) -> list[Entries]:
    """The operation itself, done to the entries' serial numbers, shows where each goes. Zero is out of bounds."""
    name = equation.primitive.name
    holders = (0, 2) if name.startswith("scatter") else range(_ARRANGING[name] or len(operands))
    pool, arguments = [sp.nan], []
    for i, (entries, variable) in enumerate(zip(operands, equation.invars, strict=True)):
        if i in holders:
            arguments.append(np.arange(len(pool), len(pool) + entries.size, dtype=float).reshape(entries.shape))
            pool += list(entries.flat)
        else:
            arguments.append(_numbers(entries, variable))
    if name == "scatter-add":
        total = operands[0]
        for serial in arguments[2].flat:
            (reached,) = _bound(equation, [0 * arguments[0], arguments[1], 1.0 * (arguments[2] == serial)])
            total = each(lambda x, count, added=pool[int(serial)]: x + int(count) * added, total, reached)
        return [total]
    return [each(pool.__getitem__, np.nan_to_num(places).astype(int)) for places in _bound(equation, arguments)]


def _reduced(combine: Callable[..., Any], entries: Entries, axes: Any) -> Entries:
    moved = np.moveaxis(entries, tuple(axes), range(-len(axes), 0))
    result = np.empty(moved.shape[: moved.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = combine(*moved[(*index, ...)].flat)
    return result


def _product(left: Entries, right: Entries, contracted: Any, batched: Any) -> Entries:
    """With the axes of both laid out as: batched, the left's own, the right's own, contracted."""
    sides, count, summed = [], len(batched[0]), len(contracted[0])
    for side, (entries, other) in enumerate(((left, right), (right, left))):
        own = [axis for axis in range(entries.ndim) if axis not in (*batched[side], *contracted[side])]
        first = count if side else count + len(own)
        ordered = entries.transpose([*batched[side], *own, *contracted[side]])
        sides.append(np.expand_dims(ordered, tuple(range(first, first + other.ndim - count - summed))))
    terms = each(sp.Mul, *sides)
    return _reduced(sp.Add, terms, range(terms.ndim - summed, terms.ndim))
