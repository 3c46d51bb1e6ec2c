"""A renewal equation as a model."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._errors import ModelError, shorten
from .flows import Flow, Infection, State
from .forcings import Parameter
from .kernels import Kernel
from .model import Model
from .printing import written
from .values import Conditions


class Renewal(Model):
    """New infections early in an epidemic, `B(t) = contact(t) ∫ kernel(x) B(t - x) dx`.

    It is linear and has no population, so it has an R0 and a growth rate but cannot be simulated.
    """

    # The integral stands as a compartment, so that the contact rate is read and checked like any other.
    compartments = infected = ("pressure",)
    _is_renewal = True

    contact: Parameter
    kernel: Kernel

    def flows(self, t: Float[Array, ""], y: State) -> dict[str, Flow]:
        return {"contact": Infection(None, "pressure", self.contact * y.pressure)}

    def __repr__(self) -> str:
        return f"Renewal(contact={written(self.contact)}, kernel={written(self.kernel)})"

    def _parts(self) -> dict[str, Any]:
        return self._values()

    def _conditions(self) -> Conditions:
        if not isinstance(self.kernel, Kernel):
            raise ModelError(f"kernel must be a Kernel, such as Kernel.gamma(5, 2): got {shorten(self.kernel)}.")
        if self.pulses or self.groups or (not callable(self.contact) and jnp.ndim(self.contact)):
            raise ModelError(
                "A renewal equation has one contact rate, and no groups or pulses. Use a model with stays."
            )
        yield from self.kernel._conditions()
        yield from super()._conditions()
