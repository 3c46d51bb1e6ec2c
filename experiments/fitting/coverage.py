"""How often 95% intervals cover the truth, on 200 simulated outbreaks that are all fitted from the same start."""

import numpy as np
import pandas as pd

import jaxepi as je

OUTBREAKS, DAYS, DISPERSION = 200, 80, 15.0


def main() -> None:
    model = je.load("sir").replace({"initial.S": 99_980, "initial.I": 20})
    rng, days = np.random.default_rng(0), np.arange(DAYS + 1.0)
    hits: dict[tuple[str, str], list[bool]] = {}
    converged = 0
    for _ in range(OUTBREAKS):
        gamma, r0, rho = rng.uniform(0.15, 0.3), rng.uniform(1.8, 3.0), rng.uniform(0.1, 0.6)
        truth = {"beta": r0 * gamma, "gamma": gamma, "rho": rho, "dispersion": DISPERSION, "R0": r0}
        mean = rho * np.asarray(je.simulate(model.replace(beta=r0 * gamma, gamma=gamma), days).incidence("infection"))
        cases = rng.poisson(mean * rng.gamma(DISPERSION, 1 / DISPERSION, len(mean)))
        data = pd.DataFrame({"day": days[1:], "cases": cases})
        fit = je.fit(model, data, time="day", observe="cases=rho*incidence(infection)", free="beta,gamma,rho")
        converged += fit.converged
        intervals = {
            "Hessian": {**fit.intervals, "R0": fit.r0_interval},
            "profile": {name: fit.profile(name)[1:] for name in fit.estimates},
        }
        for method, found in intervals.items():
            for name, ends in found.items():
                # A missing interval counts as a miss.
                hits.setdefault((method, name), []).append(ends is not None and ends[0] <= truth[name] <= ends[1])
    print(f"{converged} of {OUTBREAKS} fits converged. Coverage, in percent:")
    print(pd.Series({key: 100 * np.mean(covered) for key, covered in hits.items()}).unstack().to_string(na_rep="-"))


if __name__ == "__main__":
    main()
