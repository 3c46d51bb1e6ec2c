"""Shrinking a traced program before it is lowered: inlining, constant folding, and dropping what is repeated or dead.

XLA does the like, but only after JAX has lowered every equation and many of XLA's own passes have gone over them. The
methods are those of Aho, Lam, Sethi and Ullman (2006), section 8.5. None reorders any arithmetic.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from . import internals

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "cond": ("branches",), "remat2": ("jaxpr",)}
# A longer function that is called again is lowered once for all those calls.
_MOST_INLINED = 200
# These keep the entries and their order if they keep their number and type. The last three are Equinox's marks.
_RESHAPES = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "slice", "squeeze", "stop_gradient"}
_RESHAPES |= {"copy", "reduce_and", "reduce_or", "reduce_sum", "nonbatchable", "nondifferentiable", "unvmap_any"}
# Only operations whose result is fixed to the last bit.
_FOLDS: dict[str, Callable] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "nextafter": np.nextafter},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
}
# With fewer entries than this, work on single numbers is as quick to compile as work on their vector.
_LONG = 32


def simplified(traced: Any, inlined: set[Any] | None = None) -> Any:
    """The same computation as a jaxpr, or as a tuple of them. Its derivative and batching rules are gone."""
    inlined = set() if inlined is None else inlined
    if isinstance(traced, tuple):
        return tuple(simplified(branch, inlined) for branch in traced)
    if traced.effects:
        return traced
    done: dict[Any, Any] = {}

    def within(equation: JaxprEqn) -> JaxprEqn:
        name = equation.primitive.name
        parts = {key: equation.params[key] for key in ((_CALLS[name],) if name in _CALLS else _BODIES.get(name, ()))}
        done.update({part: simplified(part, inlined) for part in parts.values() if part not in done})
        return equation.replace(params=equation.params | {key: done[part] for key, part in parts.items()})

    jaxpr, block = getattr(traced, "jaxpr", traced), _Block(inlined)
    results = block.inline(jaxpr, [*jaxpr.constvars, *jaxpr.invars])
    jaxpr = internals.without_dead_code(jaxpr.replace(eqns=block.equations, outvars=results))
    jaxpr = jaxpr.replace(eqns=list(map(within, jaxpr.eqns)))
    return ClosedJaxpr(jaxpr, traced.consts) if hasattr(traced, "consts") else jaxpr


def swaps_axes(equation: JaxprEqn) -> bool:
    """Whether a reshape or a broadcast also transposes, as `reshape(..., order="F")` does."""
    key = {"reshape": "dimensions", "broadcast_in_dim": "broadcast_dimensions"}.get(equation.primitive.name)
    axes = list(equation.params[key] or ()) if key else []
    return axes != sorted(axes)


class _Part(NamedTuple):
    """Some neighbouring entries of a vector."""

    vector: Any
    start: int
    stop: int


class _Block:
    """Equations in order, none of them twice. A value is a `Var` or a `Literal`."""

    def __init__(self, inlined: set[Any]) -> None:
        self.equations: list[JaxprEqn] = []
        self._inlined = inlined
        self._known: dict[Any, list[Var]] = {}
        # What a value is a reshaping of, which part of a vector it is, and what a vector was joined from.
        self._origins: dict[Var, Any] = {}
        self._places: dict[Var, _Part] = {}
        self._joined: dict[_Part, Any] = {}

    def inline(self, jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
        for equation in jaxpr.eqns:
            given = [x if isinstance(x, Literal) else values[x] for x in equation.invars]
            values.update(zip(equation.outvars, self._results(equation, given), strict=True))
        return [x if isinstance(x, Literal) else values[x] for x in jaxpr.outvars]

    def _results(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name in _CALLS:
            called = equation.params[_CALLS[name]]
            if not called.consts and (len(called.eqns) <= _MOST_INLINED or called not in self._inlined):
                self._inlined.add(called)
                return self.inline(called.jaxpr, operands)
        elif operands and len(equation.outvars) == 1:
            result = self._shortcut(equation, operands)
            # Even a weak type must stay as it is.
            if result is not None and result.aval == equation.outvars[0].aval:
                return [result]
        results = self._added(equation, operands, [x.aval for x in equation.outvars])
        if name in ("split", "unstack") and operands[0].aval.ndim == 1 and not isinstance(operands[0], Literal):
            self._places.update(zip(results, _parts(operands[0], results), strict=True))
        return results

    def _shortcut(self, equation: JaxprEqn, operands: list[Any]) -> Any:
        name, params, first = equation.primitive.name, equation.params, operands[0]
        kind: Any = equation.outvars[0].aval
        if name in _RESHAPES and len(operands) == 1 and (first.aval.size, first.aval.dtype) == (kind.size, kind.dtype):
            return None if swaps_axes(equation) else self._reshaped(equation, first, kind)
        if isinstance(first, Literal):
            return _folded(name, operands, kind)
        if name == "slice" and kind.ndim == 1 and params["strides"] in (None, (1,)):
            return self._part(equation, _Part(first, *params["start_indices"], *params["limit_indices"]))
        if name == "concatenate" and kind.ndim == 1:
            return self._concatenated(equation, operands)
        return self._entry_of_sum(equation, operands) if name == "add_any" else None

    def _reshaped(self, like: JaxprEqn, value: Any, kind: Any) -> Any:
        origin = self._origin(value)
        if origin.aval == kind:
            return origin
        if origin.aval.shape == kind.shape and isinstance(origin, Literal):
            return Literal(origin.val, kind)
        params = {"new_sizes": kind.shape, "dimensions": None, "sharding": None}
        (result,) = self._added(like.replace(primitive=jax.lax.reshape_p, params=params), [origin], [kind])
        self._origins[result] = origin
        return result

    def _origin(self, value: Any) -> Any:
        return value if isinstance(value, Literal) else self._origins.get(value, value)

    def _place(self, value: Any) -> _Part | None:
        return None if isinstance(origin := self._origin(value), Literal) else self._places.get(origin)

    def _part(self, like: JaxprEqn, part: _Part) -> Any:
        if part not in self._joined:
            params = {"start_indices": (part.start,), "limit_indices": (part.stop,), "strides": None}
            kind = part.vector.aval.update(shape=(part.stop - part.start,))
            (result,) = self._added(like.replace(primitive=jax.lax.slice_p, params=params), [part.vector], [kind])
            self._joined[part], self._places[result] = result, part
        return self._joined[part]

    def _concatenated(self, equation: JaxprEqn, operands: list[Any]) -> Any:
        """Neighbours in a vector are taken from it in one piece."""
        runs: list[Any] = []
        for operand in operands:
            place, last = self._place(operand), runs[-1] if runs else None
            if place and isinstance(last, _Part) and (last.vector, last.stop) == place[:2]:
                runs[-1] = last._replace(stop=place.stop)
            else:
                runs.append(place or operand)
        operands = [self._part(equation, run) if isinstance(run, _Part) else run for run in runs]
        if len(operands) == 1:
            return operands[0]
        (result,) = self._added(equation, operands, [equation.outvars[0].aval])
        self._joined.update(zip(_parts(result, operands), operands, strict=True))
        return result

    def _entry_of_sum(self, equation: JaxprEqn, operands: list[Any]) -> Any:
        """The gradients by a long vector of parameters are added as vectors, although JAX takes them apart first."""
        one, other = map(self._place, operands)
        if not one or not other or one[1:] != other[1:] or one.vector.aval != other.vector.aval:
            return None
        if one.vector.aval.size < _LONG:
            return None
        (total,) = self._added(equation, [one.vector, other.vector], [one.vector.aval])
        return self._reshaped(equation, self._part(equation, one._replace(vector=total)), equation.outvars[0].aval)

    def _added(self, equation: JaxprEqn, operands: list[Any], kinds: Sequence[Any]) -> list[Var]:
        identities = ((x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else x for x in operands)
        key = (equation.primitive, *equation.params.items(), *identities)
        if key not in self._known:
            self._known[key] = list(map(Var, kinds))
            self.equations.append(equation.replace(invars=operands, outvars=self._known[key]))
        return self._known[key]


def _parts(vector: Var, values: Sequence[Any]) -> list[_Part]:
    """Where these values lie in the vector that holds them end to end."""
    ends = [0, *itertools.accumulate(value.aval.size for value in values)]
    return [_Part(vector, *span) for span in itertools.pairwise(ends)]


def _folded(name: str, operands: list[Any], kind: Any) -> Any:
    """The result of an operation whose first operand is a constant, if that is enough to know it."""
    if name == "select_n" and not operands[0].aval.shape:
        chosen = operands[1 + int(operands[0].val)]
        return Literal(chosen.val, kind) if isinstance(chosen, Literal) else chosen
    if kind.shape or not all(isinstance(x, Literal) for x in operands):
        return None
    values = [np.asarray(x.val, x.aval.dtype) for x in operands]
    if name == "convert_element_type" and np.can_cast(values[0].dtype, kind.dtype):
        return Literal(values[0].astype(kind.dtype), kind)
    with np.errstate(all="ignore"):
        return Literal(np.asarray(_FOLDS[name](*values), kind.dtype), kind) if name in _FOLDS else None
