"""Monthly hand, foot and mouth disease in China, 2010 to 2019: seasonal against constant transmission.

The file is `WeeklyReport/latest.csv` of the CNIDS project. The model follows 160 million children through ten years of
childhood, with a latent period of 4.5 days and an infectious one of 7. Those four numbers are assumptions.
"""

import jaxepi as je

from .common import SEIR, data_path, draw

ASSUMED = {"N": 1.6e8, "mu": 1 / 3652.5, "sigma": 1 / 4.5, "gamma": 1 / 7}


def main() -> None:
    where = {"Diseases": "Hand foot and mouth disease"}
    data = je.read_data(data_path(__doc__), "Date", "Cases", where=where, between=(2010, 2019))
    model = je.load(SEIR).replace(ASSUMED, s0=0.5, I0=1e5)
    problem = {
        "observe": "Cases=rho*incidence(onset)",
        "free": "beta,s0,I0,rho",
        "bounds": {"s0": (0, 0.99), "rho": (0, 1)},
    }
    constant = je.fit(model.replace(beta=0.3), data, **problem)
    seasonal = je.fit(model.replace(beta=je.Fourier(0.3, [0.0] * 3, [0.0] * 3, period=365.25)), data, **problem)
    for name, fit in (("constant", constant), ("seasonal", seasonal)):
        print(f"\n{name.capitalize()} transmission\n{fit}")
        draw(fit, f"hfmd_{name}")
    print(f"\nAIC falls by {constant.aic - seasonal.aic:.1f} with seasonal transmission.")
    intervals = {
        "Periodic R0, Hessian": seasonal.interval(je.r0),
        "Periodic R0, profile": seasonal.profile(je.r0),
        "Averaged R0, Hessian": seasonal.interval(je.r0_averaged),
    }
    for label, (value, low, high) in intervals.items():
        print(f"{label}: {value:.4f} ({low:.4f} to {high:.4f})")


if __name__ == "__main__":
    main()
