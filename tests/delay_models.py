"""Models with delays that several test files share, so that they share compiled code too."""

import math

import jaxepi as je

A = 12 * math.log(2)
TERMS = je.Piecewise([0, 0.3, 0.45, 0.8], [14.0, 4.0, 13.0, 2.0], period=1)


class Everything(je.Model):
    """Two groups, three stays in a row, a latency by group, deaths, school terms and pulses."""

    compartments = ("S", "E", "I", "Q", "R")
    infected = ("E", "I", "Q")
    initial = {"S": [600, 400], "E": [1e-18, 0], "I": [0, 1e-18]}
    pulses = {"tracing": je.Pulse("E", "Q", 0.4, at=0.7, period=1)}

    c: je.Parameter = je.Piecewise([0, 0.4], [16.0, 5.0], period=1)
    latent: je.Parameter = (0.05, 0.08)
    infectious: je.Parameter = 0.15
    immune: je.Parameter = 0.6
    mu: je.Parameter = 0.3

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "E", self.c * y.S * (0.5 * y.I + y.I.sum() + 0.2 * y.Q) / y.total),
            "onset": je.Stay("E", "I", self.latent),
            "recovery": je.Stay("I", "R", self.infectious),
            "release": je.Flow("Q", "R", 9 * y.Q),
            "waning": je.Stay("R", "S", self.immune),
            **{f"replace_{name}": je.Flow(name, "S", self.mu * y[name]) for name in ("E", "I", "R")},
        }


def delay_seis(L=0.5, amplitude=0.5, **more):
    return je.load("delay_seis").replace({"L": L, "c.amplitude": amplitude}).replace(more)
