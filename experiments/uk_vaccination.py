"""A seasonal SEIR model of the United Kingdom in 16 age groups, and the best split of a limited vaccine supply.

    python -m experiments.uk_vaccination prem2021_all_GBR.csv popage_total2020.csv

The contacts are Prem and others' (2021) projections for all settings, and the population is from the United Nations'
World Population Prospects 2019, in thousands. Both come from the repository kieshaprem/synthetic-contact-matrices.
The disease is illustrative: its rates were chosen, not fitted, and the vaccine is perfect.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxepi as je

OUTPUT = Path(__file__).parent / "output"
SUPPLY = 0.3  # doses per person


class AgeSEIR(je.Model):
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    initial = {"S": "(1 - coverage) * population", "R": "coverage * population"}

    contacts: je.Parameter
    population: je.Parameter
    coverage: je.Parameter
    beta: je.Parameter = je.Sinusoid(0.04, 0.4, period=365)

    def flows(self, t: jax.Array, y: je.State) -> dict[str, je.Flow]:
        force = self.beta * self.contacts @ je.share(y.I, self.population)
        return {
            "infection": je.Infection("S", "E", force * y.S),
            "onset": je.Flow("E", "I", y.E / 2),
            "recovery": je.Flow("I", "R", y.I / 4),
        }


def uk_population(path: str) -> np.ndarray:
    five_years = pd.read_csv(path, index_col=0).filter(regex=r"^age\d").loc["United Kingdom"].to_numpy(float)
    return 1000 * np.append(five_years[:15], five_years[15:].sum())


def main(contacts_path: str, population_path: str) -> None:
    population = uk_population(population_path)
    contacts = je.reciprocal(je.read_contacts(contacts_path), population)
    model, doses = AgeSEIR(contacts, population, np.zeros(16)), SUPPLY * population.sum()
    best = je.allocate(model, {"coverage": (0, 1)}, "sum(coverage * population)", budget=doses)
    older = population[::-1].cumsum()[::-1] - population
    plans = {
        "nobody": np.zeros(16),
        "oldest first": np.clip((doses - older) / population, 0, 1),
        "all ages alike": np.full(16, SUPPLY),
        "lowest R0": np.asarray(best.model.coverage),
    }
    print(f"{doses / 1e6:.1f} million doses; converged: {best.converged}")
    for name, coverage in plans.items():
        vaccinated = model.replace(coverage=coverage)
        print(f"{name:15} R0 {je.r0(vaccinated):.4f}, from averaged rates {je.r0_averaged(vaccinated):.4f}")
    print(pd.Series(plans["lowest R0"], model.groups).round(3).to_string())

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    left.bar(model.groups, plans["lowest R0"])
    left.set(ylabel="share vaccinated", title=f"The lowest R0 for {SUPPLY:.0%} coverage: {best.r0:.3f}")
    image = right.imshow(jax.grad(je.r0)(model).contacts, origin="lower")
    right.set(title="dR0 / d contacts, before vaccination", ylabel="age of the person", xlabel="age of the contact")
    right.set_yticks(range(16), model.groups)
    figure.colorbar(image)
    for ax in (left, right):
        ax.set_xticks(range(16), model.groups, rotation=90)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "uk_vaccination.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("contacts")
    parser.add_argument("population")
    main(*vars(parser.parse_args()).values())
