"""Textbook models, with time in days."""

from jaxtyping import Array, Float

from ..._model.flows import Flow, Infection, State
from ..._model.forcings import Parameter, Sinusoid
from ..._model.model import Model


class SEIR(Model):
    """A latent stage and lasting immunity, with births that balance deaths."""

    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    initial = {"S": 999_990, "I": 10}

    beta: Parameter = 0.5
    sigma: Parameter = 0.125
    gamma: Parameter = 0.2
    mu: Parameter = 4e-5

    def flows(self, t: Float[Array, ""], y: State) -> dict[str, Flow]:
        return {
            "infection": Infection("S", "E", self.beta * y.S * y.I / y.total),
            "onset": Flow("E", "I", self.sigma * y.E),
            "recovery": Flow("I", "R", self.gamma * y.I),
            "birth": Flow(None, "S", self.mu * y.total),
            **{f"death_{name}": Flow(name, None, self.mu * y[name]) for name in self.compartments},
        }


def seasonal_seir() -> SEIR:
    """The SEIR model with transmission that peaks once a year."""
    return SEIR(beta=Sinusoid(mean=0.5, amplitude=0.6, period=365))
