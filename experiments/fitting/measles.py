"""Measles in London, 1950 to 1964, whose likelihood has many local optima: the default search against plain restarts.

The file is `twentymeas$London` of the R package tsiR, as CSV. The latent and infectious periods are taken as 8 and 5
days, and the population and the birth rate as their means.
"""

import time

import numpy as np

import jaxepi as je

from .common import SEIR, data_path, draw

RESTARTS = 16


def main() -> None:
    columns = ["cases", "births", "pop"]
    data = je.read_data(data_path(__doc__), "time", columns, date_format="year", between=(1950, None))
    people = data["pop"].mean()
    model = je.load(SEIR).replace(
        N=people, mu=data["births"].mean() / 14 / people, beta=je.Sinusoid(3.0, 0.1, period=365.25), s0=0.06
    )
    problem = {
        "observe": "cases=rho*incidence(onset)",
        "free": "beta,s0,I0,rho",
        "bounds": {"s0": (0, 0.99), "rho": (0, 1)},
    }
    began = time.process_time()
    fit = je.fit(model, data, **problem)
    print(f"{fit}\nThe default search took {time.process_time() - began:.0f} CPU-seconds, with compilation.")
    draw(fit, "measles")

    rng, found = np.random.default_rng(0), []
    for restart in range(RESTARTS):
        factors = np.exp(rng.normal(0, 0.5, 4) * (restart > 0))
        names = ("beta.mean", "beta.amplitude", "s0", "I0")
        values = {name: model.parameters[name] * factor for name, factor in zip(names, factors, strict=True)}
        found.append(je.fit(model, data, **problem, values=values, starts=1, max_iterations=100).log_likelihood)
    print(f"One descent from the model's own values ends at a log-likelihood of {found[0]:.1f}.")
    print(f"{RESTARTS} plain restarts end at: {', '.join(f'{value:.1f}' for value in sorted(found, reverse=True))}.")


if __name__ == "__main__":
    main()
