"""`jaxepi allocate` and `jaxepi control`, with their files and pictures."""

import json

import pandas as pd
import pytest

from tests.studies.test_control import MODELS as CONTROL_MODELS
from tests.support import MODELS, run, run_json

MIX = ("allocate", MODELS / "siqr.toml", "--vary", "p=0:5", "--vary", "delta=0:5", "--vary", "k=0:1")
MIX += ("--cost", "4*p^2 + 3*delta^2 + k^2")
CAPACITY = ("control", CONTROL_MODELS / "distancing.toml", "--horizon", 100, "--cost", "u^2", "--limit", "I <= 0.05")


def test_allocate_prints_its_keys():
    found = run_json(*MIX, "--r0", 1)
    assert found["converged"] is True and found["binding"] == {"k": "high"}
    assert (found["cost"], found["r0"], found["values"]["p"]) == pytest.approx((7.997104, 1, 1.075222), abs=1e-6)


def test_a_target_out_of_reach_is_said_on_standard_error():
    result = run(*MIX, "--r0", 0.05, "--json")
    found = json.loads(result.stdout)
    assert (found["converged"], found["feasible"], found["marginal_cost"]) == (False, False, None)
    assert "cannot be reached" in result.stderr and f"{found['r0']:.7g}" in result.stderr


def test_control_prints_its_keys():
    found = run_json(*CAPACITY, "--vary", "u=0:0.8")
    assert found["converged"] is True
    assert found["cost"] == pytest.approx(2.64, rel=1e-4)
    assert len(found["times"]) == len(found["controls"]["u"]) and found["times"][-1] == 100


@pytest.mark.parametrize(
    ("command", "columns", "cost"),
    [
        (MIX, ["parameter", "value", "low", "high", "binding"], "7.997104"),
        ((*CAPACITY, "--vary", "u=0:0.8"), ["t", "u"], "2.64"),
    ],
)
def test_tables_files_and_pictures(tmp_path, command, columns, cost):
    result = run(*command, "--out", tmp_path / "out.csv", "--plot", tmp_path / "plot.png")
    assert result.exit_code == 0 and cost in result.stdout and not result.stderr
    assert pd.read_csv(tmp_path / "out.csv").columns.tolist() == columns
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--vary", "u=1:0"), "reversed"), (("--vary", "u=1"), "LOW:HIGH"), (("--vary", "u=0:1") * 2, "twice")],
)
def test_mistakes_give_a_short_message(flags, message):
    result = run(*CAPACITY, *flags)
    assert result.exit_code != 0 and message in result.stderr and not result.stdout
