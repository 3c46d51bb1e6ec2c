"""Large sweeps of R0: a million points of a constant model, and 100,000 of a periodic one.

Each must stay under 2 GB and take time in proportion to its points. Each runs in a process of its own, so that the
peak memory is its own. Run `python -m experiments.benchmarks.sweeps`, with `--scale 0.01` for a quick trial.
"""

import argparse
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je

from .timing import peak_memory

SIGMA, GAMMA, MU = 0.125, 0.2, 4e-5
SHARES = (0.01, 0.1, 1.0)
MEMORY_LIMIT = 2  # GB


def constant_r0(beta: float, gamma: float = GAMMA) -> float:
    return beta * SIGMA / ((SIGMA + MU) * (gamma + MU))


def periodic_r0(mean: float, amplitude: float) -> float:
    def log_radius(divisor: float) -> float:
        def field(t: float, w: np.ndarray) -> np.ndarray:
            beta = mean * (1 + amplitude * math.cos(2 * math.pi * t / 365))
            return (np.array([[-SIGMA - MU, beta / divisor], [SIGMA, -GAMMA - MU]]) @ w.reshape(2, 2)).ravel()

        end = solve_ivp(field, (0, 365), np.eye(2).ravel(), "DOP853", rtol=1e-12, atol=1e-30).y[:, -1]
        return math.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())

    return brentq(log_radius, 0.7 * constant_r0(mean), 1.1 * constant_r0(mean), xtol=1e-12)


# By catalogue name: the points, the ranges of the two parameters, and an independent R0.
CASES = {
    "seir": (1_000_000, {"beta": (0.1, 1.0), "gamma": (0.05, 0.5)}, constant_r0),
    "seasonal_seir": (100_000, {"beta.mean": (0.1, 1.0), "beta.amplitude": (0.0, 1.0)}, periodic_r0),
}


def measure(name: str, scale: float) -> bool:
    """Print one case's figures, and say whether it met its targets."""
    count, ranges, independent = CASES[name]
    model = je.load(name).replace(sigma=SIGMA, gamma=GAMMA, mu=MU)

    def timed(side: int) -> tuple[np.ndarray, float]:
        grid, start = {key: np.linspace(*ends, side) for key, ends in ranges.items()}, time.perf_counter()
        return je.sweep(je.r0, model, grid, progress=False), time.perf_counter() - start

    corners, compiling = timed(2)
    expected = [independent(*point) for point in corners.to_frame()[list(ranges)].to_numpy()]
    error = np.abs(np.ravel(corners) / expected - 1).max()
    print(f"{name}: relative error {error:.1e} at the corners; compiling took {compiling:.1f} s")
    if not error < 1e-8:
        return False
    each, failed = [], 0
    for share in SHARES:
        result, seconds = timed(math.ceil(math.sqrt(count * scale * share)))
        each.append(seconds / result.size)
        failed += result.failed.sum()
        print(f"  {result.size:>9,} points  {seconds:7.2f} s  {1e6 * each[-1]:7.1f} µs each")
    peak = peak_memory()
    growth = each[-1] / each[-2]
    print(
        f"  peak memory {peak:.2f} GB; {failed} failed; {growth:.2f} times the cost a point at 10 times the size",
        flush=True,
    )
    return peak < MEMORY_LIMIT and growth < 1.5 and not failed


def main(scale: float = 1.0) -> None:
    for name in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as alone:
            print("  targets met" if alone.submit(measure, name, scale).result() else "  TARGET MISSED", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the points to run")
    main(parser.parse_args().scale)
