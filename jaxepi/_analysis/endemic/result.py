"""An endemic equilibrium or periodic orbit."""

import functools
from collections import OrderedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._compilation import is_traced
from ..._errors import ModelError
from ..._model.model import Model
from ..._numerics.autodiff import known_value
from ..._numerics.shapes import Matrix
from .derivatives import spectrum_again
from .recurrence import Settings


class Endemic(eqx.Module):
    """An endemic equilibrium or periodic orbit, as `endemic` returns it.

    Attributes:
        state: each compartment at t = 0, before any pulse then.
        stable: whether all small disturbances that keep the conserved totals die away.
        period: the length of the orbit, or None for an equilibrium.
        accumulating: the compartments that only count, such as the dead. They never settle, so `state` omits them.

    Example:
        >>> import jaxepi as je
        >>> result = je.endemic(je.load("siqr"))
        >>> bool(result.stable), round(float(result.eigenvalues[0].real), 6)
        (True, -0.5)
    """

    state: OrderedDict[str, Float[Array, "*shape"]]
    stable: Bool[Array, ""]
    period: float | None = eqx.field(static=True)
    accumulating: tuple[str, ...] = eqx.field(static=True)
    _spectrum: Complex[Array, " n"]
    _totals: Matrix
    _model: Model
    _settings: Settings = eqx.field(static=True)

    @property
    def eigenvalues(self) -> Complex[Array, " n"]:
        """Of an equilibrium, by falling real part, and last an exact 0 for each conserved total."""
        if self.period is not None:
            raise _NotOfThisKind("A periodic orbit has no eigenvalues. Use `multipliers`.")
        return self._differentiable_spectrum()

    @property
    def multipliers(self) -> Complex[Array, " n"]:
        """The Floquet multipliers of an orbit, by falling modulus, and last an exact 1 for each conserved total."""
        if self.period is None:
            raise _NotOfThisKind("An equilibrium has no Floquet multipliers. Use `eigenvalues`.")
        return self._differentiable_spectrum()

    @property
    def conserved(self) -> Int[Array, ""]:
        """How many totals are conserved. They keep the values that the model's initial state gives them."""
        totals = self._totals if is_traced(self._totals) else np.asarray(self._totals)
        return jax.device_put((totals != 0).any(-1).sum(-1))

    @property
    def model(self) -> Model:
        """The model starting on this state, so that `simulate` from t = 0 follows it."""
        if jnp.ndim(self.stable):
            raise ModelError("This is a batch of endemic states. Pick one with jax.tree.map(lambda x: x[i], result).")
        return self._model.replace(initial={**self._model.initial, **self.state})

    def _differentiable_spectrum(self) -> Complex[Array, " n"]:
        if not is_traced(self):
            return self._spectrum
        # Attached on demand, so that derivatives of the state alone neither pay for it nor meet its singularities.
        if jnp.ndim(self.stable):
            return jax.vmap(Endemic._differentiable_spectrum)(self)
        y = jnp.concatenate([jnp.ravel(value) for value in self.state.values()])
        again = functools.partial(spectrum_again, self._settings, self.period is not None)
        return known_value(self._spectrum, again, (self._model, y, self._totals))

    def __repr__(self) -> str:
        kind = "equilibrium" if self.period is None else f"orbit of period {self.period:g}"
        if is_traced(self) or jnp.ndim(self.stable):
            return f"Endemic({kind}, {', '.join(self.state)})"
        values = (f"{name}={np.array2string(np.asarray(value), precision=6)}" for name, value in self.state.items())
        return f"Endemic({'stable' if self.stable else 'unstable'} {kind}, {', '.join(values)})"


class _NotOfThisKind(ModelError, AttributeError):
    pass
