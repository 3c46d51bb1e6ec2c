"""`jaxepi r0` as a whole process, beside importing Diffrax, and on 16 age groups written out flow by flow."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .timing import check, is_double, seconds

SEASONAL = Path(__file__).parents[2] / "tests" / "models" / "seasonal_seir.toml"
R0 = 2.384166427
GROUPS = range(16)


def written_out() -> str:
    """Every group makes the same number of contacts, so R0 is that of the unstratified model."""
    contacts = np.random.default_rng(0).uniform(size=(16, 16))
    contacts /= contacts.sum(1, keepdims=True)
    lines = [f"infected = {json.dumps([f'{stage}{i}' for i in GROUPS for stage in 'EI'])}", "[compartments]"]
    lines += [f"S{i} = {50_000 + 1000 * i}\nE{i} = 0\nI{i} = 1\nR{i} = 0" for i in GROUPS]
    lines += ["[parameters]", 'beta = { forcing = "sinusoid", mean = 0.5, amplitude = 0.6, period = 365 }']
    lines += [
        "sigma = 0.125\ngamma = 0.2\nmu = 4e-5",
        *(f"c{i}_{j} = {contacts[i, j]}" for i in GROUPS for j in GROUPS),
    ]
    lines += ["[define]", *(f'N{i} = "S{i} + E{i} + I{i} + R{i}"' for i in GROUPS), "[flows]"]
    for i in GROUPS:
        force = " + ".join(f"c{i}_{j} * I{j} / N{j}" for j in GROUPS)
        lines += [f'infection{i} = "S{i} => E{i}: beta * S{i} * ({force})"', f'birth{i} = "-> S{i}: mu * N{i}"']
        lines += [f'onset{i} = "E{i} -> I{i}: sigma * E{i}"', f'recovery{i} = "I{i} -> R{i}: gamma * I{i}"']
        lines += [f'death_{stage}{i} = "{stage}{i} -> : mu * {stage}{i}"' for stage in "SEIR"]
    return "\n".join(lines)


def timed_r0(model: Path, cache: str) -> float:
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache, "JAX_ENABLE_COMPILATION_CACHE": "true"}
    command, outputs = [sys.executable, "-m", "jaxepi", "r0", str(model), "--json"], []
    taken = seconds(lambda: outputs.append(subprocess.check_output(command, env=environment)))
    check(model.name, json.loads(outputs[0])["r0"], R0, 1e-8 if is_double() else 1e-4)
    return taken


def main() -> None:
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            large = Path(folder) / "sixteen_groups.toml"
            large.write_text(written_out())
            importing = seconds(lambda: subprocess.check_call([sys.executable, "-c", "import diffrax"]))
            rounds.append([importing, *(timed_r0(model, folder) for model in (SEASONAL, SEASONAL, large, large))])
    importing, first, repeated, large_first, large_repeated = np.median(rounds, axis=0)
    for work, taken, rival, base, most in [
        ("first run", first, "importing Diffrax", importing, 5),
        ("repeated", repeated, "importing Diffrax", importing, 3),
        ("64 compartments, first run", large_first, "4 compartments", first, 10),
        ("64 compartments, repeated", large_repeated, "4 compartments", repeated, 10),
    ]:
        outcome = "met" if taken <= most * base else "MISSED"
        print(f"{work}: {taken:.2f} s; {rival} {base:.2f} s; {taken / base:.2f} times as long; {most} {outcome}")


if __name__ == "__main__":
    main()
