"""`control` beside CasADi with IPOPT, on the vaccination and the capacity problems, at equal accuracy.

Each side gets its cheapest setting that meets the accuracy, as judged by SciPy from the control that it returns:
CasADi the fewest intervals, and jaxepi the loosest `rtol`. CasADi uses multiple shooting with SX expressions, one
Runge-Kutta step and one constant control to an interval, and one start. jaxepi is timed with one start and with its
default of three. Its times include choosing the knots and checking the answer with the adaptive solver.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je

from .timing import seconds

MODELS = Path(__file__).parents[1] / "control" / "models"
INTERVALS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640, 896, 1280)
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
REPEATS = 7
Curve = tuple[np.ndarray, np.ndarray, np.ndarray]  # The knots, and the control at the start and end of each interval.


class Problem(NamedTuple):
    """`field` gives the rates and then the running cost, for NumPy and for CasADi. `cap` limits the second state."""

    model: str
    cost: str
    high: float
    horizon: float
    cap: float | None
    initial: tuple[float, ...]
    field: Callable[[Any, Any], list]
    optimum: float
    # The relative error of the cost, and the share by which the limit may be exceeded.
    accuracies: tuple[tuple[float, float], ...]


def _vaccination(y: Any, u: Any) -> list:
    s, e, i, n = (y[k] for k in range(4))
    infection = 1e-4 * s * i
    return [
        0.525 * n - 0.5 * s - infection - u * s,
        infection - e,
        0.5 * e - 0.8 * i,
        0.025 * n - 0.2 * i,
        0.1 * i + u**2,
    ]


def _capacity(y: Any, u: Any) -> list:
    infection = 0.5 * (1 - u) * y[0] * y[1]
    return [-infection, infection - 0.25 * y[1], u**2]


PROBLEMS = {
    "vaccination": Problem(
        "vaccination",
        "0.1 * I + u^2",
        0.9,
        20,
        None,
        (1000, 100, 50, 1165),
        _vaccination,
        13.39673,
        ((1e-4, 0), (2e-6, 0)),
    ),
    "capacity": Problem(
        "distancing", "u^2", 0.8, 100, 0.05, (0.99, 0.01), _capacity, 2.64, ((2e-3, 1e-3), (1e-4, 1e-4))
    ),
}


def judged(problem: Problem, curve: Curve) -> tuple[float, float]:
    """The relative error of a control's cost, and the share by which it exceeds the limit."""
    knots, y, peak = curve[0], np.append(problem.initial, 0.0), 0.0
    for start, end, first, last in zip(knots, knots[1:], *curve[1:], strict=False):

        def field(t: float, y: np.ndarray, line: tuple = ((start, end), (first, last))) -> list:
            return problem.field(y, np.interp(t, *line))

        path = solve_ivp(field, (start, end), y, "DOP853", np.linspace(start, end, 17), rtol=1e-11, atol=1e-14).y
        y, peak = path[:, -1], max(peak, path[1].max())
    return abs(y[-1] / problem.optimum - 1), 0.0 if problem.cap is None else max(peak / problem.cap - 1, 0.0)


def with_jaxepi(problem: Problem, rtol: float, starts: int = 1) -> Callable[[], Curve]:
    model, limits = je.load(MODELS / f"{problem.model}.toml"), [f"I <= {problem.cap}"] if problem.cap else []

    def solve() -> Curve:
        plan = je.control(
            model, {"u": (0, problem.high)}, problem.horizon, problem.cost, limits=limits, rtol=rtol, starts=starts
        )
        return plan.times, plan.controls["u"][:-1], plan.controls["u"][1:]

    return solve


def with_casadi(problem: Problem, intervals: int) -> Callable[[], Curve]:
    import casadi

    size, h = len(problem.initial), problem.horizon / intervals
    y, u = casadi.SX.sym("y", size), casadi.SX.sym("u")
    stages = [casadi.vertcat(*problem.field(y, u))]
    for share in (0.5, 0.5, 1.0):
        stages.append(casadi.vertcat(*problem.field(y + share * h * stages[-1][:size], u)))
    change = h / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
    step = casadi.Function("step", [y, u], [y + change[:size], change[size]])
    states, controls = casadi.SX.sym("states", size, intervals), casadi.SX.sym("controls", 1, intervals)
    reached, costs = step.map(intervals)(casadi.horzcat(casadi.DM(problem.initial), states[:, :-1]), controls)
    programme = {"x": casadi.veccat(controls, states), "f": casadi.sum2(costs), "g": casadi.vec(reached - states)}
    solver = casadi.nlpsol(
        "solver", "ipopt", programme, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    ceiling = np.where(np.arange(size) == 1, problem.cap or np.inf, np.inf)
    arguments = {
        "x0": np.append(np.full(intervals, problem.high / 2), np.tile(problem.initial, intervals)),
        "lbx": 0.0,
        "ubx": np.append(np.full(intervals, problem.high), np.tile(ceiling, intervals)),
        "lbg": 0.0,
        "ubg": 0.0,
    }

    def solve() -> Curve:
        values = solver(**arguments)["x"].full()[:intervals, 0]
        return np.linspace(0, problem.horizon, intervals + 1), values, values

    return solve


def _cheapest(build: Callable, settings: tuple, problem: Problem, accuracy: tuple[float, float]) -> tuple:
    for setting in settings:
        error, excess = judged(problem, build(problem, setting)())
        if error <= accuracy[0] and excess <= accuracy[1]:
            return setting, error, excess
    raise SystemExit(f"No setting in {settings} reaches {accuracy} on {problem.model}.")


def main() -> None:
    # Set-up must include compiling, not loading from a cache on disk.
    jax.config.update("jax_enable_compilation_cache", False)
    rivals = {
        "jaxepi": (with_jaxepi, TOLERANCES),
        "3 starts": (functools.partial(with_jaxepi, starts=3), TOLERANCES),
        "CasADi": (with_casadi, INTERVALS),
    }
    print("problem       target tool      setting    error   excess     solve  with set-up")
    for name, problem in PROBLEMS.items():
        for accuracy in problem.accuracies:
            chosen = {tool: _cheapest(*rival, problem, accuracy) for tool, rival in rivals.items()}
            builders = {tool: (rivals[tool][0], problem, chosen[tool][0]) for tool in rivals}
            first = {}
            for tool, builder in builders.items():
                jax.clear_caches()
                first[tool] = seconds(lambda b=builder: b[0](*b[1:])())
            solvers = {tool: b[0](*b[1:]) for tool, b in builders.items()}
            rounds = [[seconds(solve) for solve in solvers.values()] for _ in range(1 + REPEATS)]
            times = np.median(rounds[1:], axis=0)
            for (tool, (setting, error, excess)), taken in zip(chosen.items(), times, strict=True):
                print(
                    f"{name:12} {accuracy[0]:7.0e} {tool:8} {setting:8g} {error:8.1e} {excess:8.1e} "
                    f"{1e3 * taken:6.1f} ms {first[tool]:10.2f} s"
                )


if __name__ == "__main__":
    main()
