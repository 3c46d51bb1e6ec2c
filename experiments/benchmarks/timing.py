"""How the benchmarks check, time and report."""

import importlib.util
import resource
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

Setting = TypeVar("Setting")


def is_double() -> bool:
    return bool(jax.config.jax_enable_x64)


def installed(package: str) -> bool:
    found = importlib.util.find_spec(package) is not None
    if not found:
        print(f"  {package} is not installed, so that rival is left out")
    return found


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def relative_error(value: Any, expected: Any) -> float:
    return float(np.max(np.abs(np.asarray(value, dtype=float) / expected - 1)))


def check(label: str, value: Any, expected: Any, tolerance: float) -> None:
    error = relative_error(value, expected)
    print(f"  {label}: relative error {error:.1e}")
    if not error <= tolerance:
        sys.exit(f"{label} misses the accuracy of {tolerance:g}, so it is not timed.")


def cheapest(
    label: str, settings: Sequence[Setting], run: Callable[[Setting], Any], expected: Any, tolerance: float
) -> Setting:
    """The first setting that is accurate enough."""
    for setting in settings:
        if (error := relative_error(run(setting), expected)) <= tolerance:
            print(f"  {label} at {setting:g}: relative error {error:.1e}")
            return setting
    sys.exit(f"{label} misses the accuracy of {tolerance:g} at every setting.")


def compiled(label: str, run: Callable[[], Any]) -> Any:
    print(f"  {label}: the first call took {seconds(run):.1f} s")
    return run()


def race(runs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median times, with the rivals taking turns. A turn repeats a quick call, as a user's loop would."""
    repeats = {label: int(np.clip(0.02 / seconds(run), 1, 50)) for label, run in runs.items()}
    turns = [
        [np.median([seconds(run) for _ in range(repeats[label])]) for label, run in runs.items()] for _ in range(rounds)
    ]
    return dict(zip(runs, np.median(turns, axis=0), strict=True))


def verdict(work: str, ours: float, rival: str, theirs: float, target: float) -> None:
    outcome = "met" if theirs / ours >= target else "MISSED"
    print(
        f"{work}: {1e3 * ours:.3g} ms; {rival} {1e3 * theirs:.3g} ms; {theirs / ours:.3g} times; {target:g} {outcome}"
    )


def peak_memory() -> float:
    """Of this process, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
