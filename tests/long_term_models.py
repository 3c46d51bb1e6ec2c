"""Models with known long-term behaviour, for the tests of endemic states and of continuation."""

import jax.numpy as jnp
import numpy as np

import jaxepi as je


class Arino(je.Model):
    """Leaky vaccination with a backward bifurcation (Arino, McCluskey and van den Driessche 2003), in days."""

    compartments = ("S", "I", "R", "V")
    infected = ("I",)
    initial = {"S": 1 - 1e-6, "I": 1e-6}

    beta: je.Parameter = 0.4
    gamma: je.Parameter = 1 / 21
    d: je.Parameter = 1 / (75 * 365)
    nu: je.Parameter = 1 / 31
    alpha: je.Parameter = 0.9
    theta: je.Parameter = 1 / (5 * 365)
    phi: je.Parameter = 0.05
    sigma: je.Parameter = 0.1

    def flows(self, t, y):
        return {
            "birth": je.Flow(None, "S", (1 - self.alpha) * self.d),
            "vaccinated_birth": je.Flow(None, "V", self.alpha * self.d),
            "infection": je.Infection("S", "I", self.beta * y.S * y.I),
            "breakthrough": je.Infection("V", "I", self.sigma * self.beta * y.V * y.I),
            "vaccination": je.Flow("S", "V", self.phi * y.S),
            "waning": je.Flow("V", "S", self.theta * y.V),
            "recovery": je.Flow("I", "R", self.gamma * y.I),
            "loss": je.Flow("R", "S", self.nu * y.R),
            **{f"death_{name}": je.Flow(name, None, self.d * y[name]) for name in self.compartments},
        }


class StagedImmunity(je.Model):
    """Immunity that is lost in three stages can make the equilibrium oscillate. C counts the cases."""

    compartments = ("S", "I", "R1", "R2", "R3", "C")
    infected = ("I",)
    initial = {"S": 0.999, "I": 0.001}

    beta: je.Parameter = 3.0
    loss: je.Parameter = 0.02

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "I", self.beta * y.S * y.I),
            "count": je.Flow(None, "C", self.beta * y.S * y.I),
            "recovery": je.Flow("I", "R1", y.I),
            "first": je.Flow("R1", "R2", self.loss * y.R1),
            "second": je.Flow("R2", "R3", self.loss * y.R2),
            "third": je.Flow("R3", "S", self.loss * y.R3),
        }


class Strains(je.Model):
    """Two strains without immunity, where the second also infects those who carry the first."""

    compartments = ("S", "I", "J")
    infected = ("I", "J")
    initial = {"S": 0.98, "I": 0.01, "J": 0.01}

    beta_I: je.Parameter = 4.0
    beta_J: je.Parameter = 1.5
    takeover: je.Parameter = 0.5

    def flows(self, t, y):
        return {
            "first": je.Infection("S", "I", self.beta_I * y.S * y.I),
            "second": je.Infection("S", "J", self.beta_J * y.S * y.J),
            "superinfection": je.Infection("I", "J", self.takeover * self.beta_J * y.I * y.J),
            "recovery_I": je.Flow("I", "S", y.I),
            "recovery_J": je.Flow("J", "S", y.J),
        }


class Groups(je.Model):
    """SIS in groups, each of which keeps its size."""

    compartments = ("S", "I")
    infected = ("I",)
    initial = {"S": np.array([1e8, 5e3, 0.0]), "I": np.array([0.0, 1.0, 0.0])}

    contacts: je.Parameter = ((2e-8, 1e-5, 0.0), (1e-8, 1e-4, 0.0), (1e-8, 0.0, 1.0))
    gamma: je.Parameter = 1.0

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "I", y.S * jnp.dot(self.contacts, y.I)),
            "recovery": je.Flow("I", "S", self.gamma * y.I),
        }


def measles(amplitude):
    """Aron and Schwartz's seasonal SEIR model (1984), in years and fractions."""
    start = {"S": 0.0658, "E": 0.0007, "I": 0.0002, "R": 0.9333}
    beta = je.Sinusoid(1800, amplitude, period=1)
    return je.load("seir").replace(beta=beta, sigma=35.84, gamma=100, mu=0.02, initial=start)
