"""What moves people between compartments: continuous flows, and pulses at set times."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._errors import ModelError, unknown
from .printing import written
from .values import Conditions, as_numbers, as_period, check_now, formulas, is_finite, normalise


@dataclasses.dataclass(frozen=True)
class Flow:
    """People per unit time moving from `source` to `target`. `None` is the outside world."""

    source: str | None
    target: str | None
    rate: Float[ArrayLike, "*shape"]

    def _between(self, source: str | None, target: str | None) -> "Flow":
        other = copy.copy(self)
        vars(other).update(source=source, target=target)
        return other


class Infection(Flow):
    """A flow of new infections."""


class Move(Flow):
    """One half of a movement between the groups of a compartment: those who leave, or those who arrive."""


class Stay(Flow):
    """Moves people on from `source` once they have been there for `duration`, unless another flow takes them first.

    The duration is exact, which makes a delay equation. If the model gives `source` stages, it is their mean.
    """

    duration: Float[ArrayLike, "*shape"]

    def __init__(self, source: str | None, target: str | None, duration: Float[ArrayLike, "*shape"]):
        # The rate depends on the past, so it has no value here.
        vars(self).update(source=source, target=target, rate=math.nan, duration=duration)


class Pulse(eqx.Module):
    """Moves `fraction` of `source` to `target` at the time or times `at`, and every `period` before and after."""

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    fraction: Float[Any, "*shape"]
    at: Float[Any, "*times"]
    period: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.source is None or self.source == self.target:
            raise ModelError("A pulse needs a source compartment that differs from its target.")
        normalise(
            self,
            fraction=as_numbers(self.fraction, "Pulse: fraction"),
            at=as_numbers(self.at, "Pulse: at"),
            period=as_period(self.period, "Pulse: period"),
        )
        if not formulas(self):
            check_now(self, Pulse._conditions)

    def __repr__(self) -> str:
        return written(self)

    def _conditions(self) -> Conditions:
        yield (self.fraction >= 0) & (self.fraction <= 1), "A pulse's fraction must lie between 0 and 1."
        yield self.at.size > 0 and is_finite(self.at), "A pulse needs one or more finite times in `at`."


class State(Mapping[str, Array]):
    """The compartments' values, as `y.S` or `y["S"]`. `y.total` is one number: everybody, in all groups."""

    def __init__(self, values: Mapping[str, Array]):
        self._values = values
        # Instance attributes take precedence, so a compartment may share its name with a method of Mapping.
        vars(self).update({name: value for name, value in values.items() if name != "_values"})

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise _UnknownCompartment(unknown("compartment", name, self._values))
        return self._values[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "total":
            return sum((jnp.sum(value) for value in self._values.values()), jnp.zeros(()))
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _UnknownCompartment(ModelError, KeyError, AttributeError):
    __str__ = ModelError.__str__
