"""Influenza in a boarding school, 1978, against values found without jaxepi.

The file is `influenza_england_1978_school` of the R package outbreaks, as CSV. The Bayesian row has the priors of
Stan's case study of this outbreak.
"""

import numpy as np

import jaxepi as je

from .common import SCHOOL, data_path, draw

PRIORS = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "1/dispersion": "exponential(5)"}


def main() -> None:
    model, data = je.load(SCHOOL), je.read_data(data_path(__doc__), "date", "in_bed")
    problem = {"observe": "in_bed=I", "free": "beta,gamma"}
    normal, poisson, negbin = (
        je.fit(model, data, **problem, likelihood=name) for name in ("normal", "poisson", "negbin")
    )
    posterior = je.posterior(model, data, **problem, priors=PRIORS)
    beta, gamma = (posterior.samples[name] for name in ("beta", "gamma"))
    r0 = beta / gamma
    rows = [
        ("least squares: beta, gamma", list(normal.estimates.values())[:2], (1.66923, 0.44345)),
        ("least squares: sum of squares", [len(data) * normal.estimates["sd"] ** 2], (4121.94,)),
        ("Poisson: beta, gamma", poisson.estimates.values(), (1.689435, 0.476116)),
        ("Poisson: log-likelihood", [poisson.log_likelihood], (-76.289077,)),
        ("negbin: beta, gamma, dispersion", negbin.estimates.values(), (1.726641, 0.541046, 11.9739)),
        ("negbin: log-likelihood", [negbin.log_likelihood], (-60.835014,)),
        ("negbin: profile interval of beta", negbin.profile("beta")[1:], (1.64163, 1.82156)),
        ("Bayesian means: beta, gamma, R0", map(np.mean, (beta, gamma, r0)), (1.735, 0.542, 3.222)),
        ("Bayesian sds: beta, gamma, R0", map(np.std, (beta, gamma, r0)), (0.053, 0.045, 0.276)),
    ]
    for label, found, expected in rows:
        print(f"{label:34} {', '.join(f'{x:.8g}' for x in found):38} expected {', '.join(map(str, expected))}")
    print(posterior)
    draw(negbin, "boarding_school")


if __name__ == "__main__":
    main()
