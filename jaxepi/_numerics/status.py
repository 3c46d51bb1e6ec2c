"""Failures found inside compiled code, carried out of it and then raised or turned into NaN."""

import dataclasses
import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._compilation.internals import known_value_of
from .._errors import SolveError

_Value = TypeVar("_Value")
# JAX keys its caches on this, so code compiled to give NaN is never reused where an error is due.
_GIVES_NAN = jax.make_user_context(default_value=False)


def failures_as_nan() -> AbstractContextManager:
    """Within this, every analysis acts as if it had `throw=False`."""
    return _GIVES_NAN(True)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Status:
    """The first requirement that failed: `messages[code - 1]`, or none if `code` is 0."""

    code: Int[ArrayLike, ""] = 0
    time: Float[ArrayLike, ""] = np.nan
    messages: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def ok(self) -> Bool[Array, ""]:
        return jnp.equal(self.code, 0)

    def require(
        self, holds: Bool[ArrayLike, "*checks"], message: str | Sequence[str], time: Float[ArrayLike, ""] = np.nan
    ) -> "Status":
        """Add one requirement with one message, or a vector of them with a message each."""
        if isinstance(message, str):
            return self.then(Status(jnp.where(jnp.all(holds), 0, 1), time, (message,)))
        if not message:
            return self
        # One plain reduction, since XLA sets up each anew for every call, and an argmin as if it were five.
        first = jnp.where(holds, len(message) + 1, np.arange(1, len(message) + 1)).min()
        return self.then(Status(jax.lax.rem(first, len(message) + 1), time, tuple(message)))

    def then(self, later: "Status") -> "Status":
        """Both sets of requirements. An earlier failure is the likelier cause, so it is the one kept."""
        if not later.messages:
            return self
        if not self.messages:
            return Status(later.code, _without_slope(later.time), later.messages)
        ok = self.ok
        code = jnp.where(ok & jnp.not_equal(later.code, 0), later.code + len(self.messages), self.code)
        time = self.time if self.time is later.time else jnp.where(ok, later.time, self.time)
        return Status(code, _without_slope(time), self.messages + later.messages)


def _without_slope(time: Float[ArrayLike, ""]) -> Float[ArrayLike, ""]:
    return time if time is np.nan else jax.lax.stop_gradient(jnp.asarray(time, dtype=float))


def concrete(value: ArrayLike) -> np.ndarray | None:
    """The value as a NumPy array, or None while it is being traced."""
    known = known_value_of(value)
    return None if known is None else np.asarray(known)


def deliver(value: _Value, *statuses: Status, throw: bool) -> _Value:
    """`value` if all went well. Otherwise raise the first cause, or with `throw=False` give NaN."""
    throw = throw and not _GIVES_NAN.value
    codes = [concrete(status.code) for status in statuses]
    if all(code == 0 for code in codes):
        return value
    for status, code in zip(statuses, codes, strict=True):
        if code is None or not throw:
            break
        if code != 0:
            time = concrete(status.time)
            when = "" if time is None or np.isnan(time) else f"At t = {time:.6g}: "
            raise SolveError(when + status.messages[int(code) - 1])
    status = functools.reduce(Status.then, statuses)
    # As a factor, the failure also reaches derivatives, and is not optimised away when only they are used.
    factor = jnp.where(status.ok, 1.0, jnp.nan)
    if throw and status.messages:
        factor = eqx.branched_error_if(factor, ~status.ok, jnp.maximum(status.code - 1, 0), status.messages)
    return jax.tree.map(lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf, value)
