"""What a traced function does with its inputs, read from its jaxpr."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# Code under `jax.named_scope(SMOOTH)` vouches that its branches leave its derivatives right.
SMOOTH = "smooth"
_BRANCHING = frozenset(("max", "min", "reduce_max", "reduce_min", "clamp", "abs", "gt", "ge", "lt", "le", "eq", "ne"))


def _sources(jaxpr: Jaxpr) -> Callable[[Any], frozenset[int]]:
    sources: dict[Any, frozenset[int]] = {var: frozenset([i]) for i, var in enumerate(jaxpr.invars)}

    def of(var: Any) -> frozenset[int]:
        return frozenset() if isinstance(var, Literal) else sources.get(var, frozenset())

    for equation in jaxpr.eqns:
        sources.update(dict.fromkeys(equation.outvars, frozenset().union(*map(of, equation.invars))))
    return of


def dependencies(jaxpr: Jaxpr) -> list[frozenset[int]]:
    """For each output, the positions of the inputs that may affect it."""
    return list(map(_sources(jaxpr), jaxpr.outvars))


def branches_on(jaxpr: Jaxpr) -> frozenset[int]:
    """The positions of the inputs that may reach a comparison, a maximum or the like, and so a corner."""
    of = _sources(jaxpr)
    return frozenset().union(*(of(var) for equation in filter(_branches, jaxpr.eqns) for var in equation.invars))


def _branches(equation: JaxprEqn) -> bool:
    if SMOOTH in str(equation.source_info.name_stack):
        return False
    inner = (step for jaxpr in jaxprs_in_params(equation.params) for step in jaxpr.eqns)
    return equation.primitive.name in _BRANCHING or any(map(_branches, inner))
