"""Periodic R0 with its gradient for every contact, at 100 and at 1,000 compartments."""

import jax
import numpy as np

import jaxepi as je

from .timing import check, compiled, is_double, peak_memory, race

R0 = 2.384166427


class Patches(je.Model):
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    beta: je.Parameter
    contacts: je.Parameter

    def flows(self, t: jax.Array, y: je.State) -> dict[str, je.Flow]:
        people = y.S + y.E + y.I + y.R
        return {
            "infection": je.Infection("S", "E", self.beta * y.S * (self.contacts @ je.share(y.I, people))),
            "onset": je.Flow("E", "I", 0.125 * y.E),
            "recovery": je.Flow("I", "R", 0.2 * y.I),
            "birth": je.Flow(None, "S", 4e-5 * people),
            **{f"death_{name}": je.Flow(name, None, 4e-5 * y[name]) for name in self.compartments},
        }


def patches(count: int) -> tuple[Patches, float]:
    """A model with half of its contacts at home, and its R0: that of one patch, times the contacts' spectral radius."""
    random = np.random.default_rng(0)
    contacts = np.diag(random.uniform(0.4, 0.6, count)) + random.uniform(0, 1 / count, (count, count))
    model = Patches(je.Sinusoid(0.5, 0.6, 365), contacts, initial={"S": random.uniform(1e4, 1e6, count)})
    return model, R0 * np.abs(np.linalg.eigvals(contacts)).max()


def main() -> None:
    both, runs, tolerance = jax.jit(jax.value_and_grad(je.r0)), {}, 1e-8 if is_double() else 1e-4
    for count in (25, 250):
        (model, expected), label = patches(count), f"{4 * count:,} compartments"
        runs[label] = lambda model=model: both(model)
        value, slopes = compiled(label, runs[label])
        check("R0", value, expected, tolerance)
        # R0 is proportional to the contacts as a whole.
        check("gradient", np.sum(slopes.contacts * model.contacts), expected, 100 * tolerance)
    small, large = race(runs, rounds=3).values()
    outcome = "met" if large <= 100 * small and peak_memory() < 4 else "MISSED"
    print(f"1,000 compartments: {large:.3g} s; 100: {small:.3g} s; {large / small:.3g} times as long; 100 {outcome}")
    print(f"peak memory {peak_memory():.2f} GB")


if __name__ == "__main__":
    main()
