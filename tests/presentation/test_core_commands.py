import os
import subprocess
import sys

import pandas as pd
import pytest

from jaxepi._presentation.cli.output import write_csv
from tests.support import MODELS, run, run_json


def test_r0_keys_and_settings():
    result = run_json("r0", MODELS / "boarding_school.toml", "--set", "beta=2", "--set", "gamma=1/4")
    assert list(result) == ["r0", "r0_averaged", "growth_rate", "period", "disease_free", "gradient", "elasticity"]
    assert (result["r0"], result["elasticity"]["gamma"], result["period"]) == pytest.approx((8, -1, None))
    assert "3.333333" in run("r0", MODELS / "boarding_school.toml").stdout


def test_simulate_writes_a_table_that_ends_at_the_last_time(tmp_path):
    files = ["--out", tmp_path / "out.csv", "--plot", tmp_path / "out.png"]
    assert run("simulate", "seir", "--until", 2.5, "--step", 1, *files).exit_code == 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    frame = pd.read_csv(tmp_path / "out.csv")
    assert list(frame) == ["t", "S", "E", "I", "R"]
    assert list(frame["t"]) == [0, 1, 2, 2.5]


def test_text_that_a_spreadsheet_would_run_is_escaped(tmp_path):
    write_csv(pd.DataFrame({"=a": ["@b", "c"], "d": [-1, 2]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'=a,d", "'@b,-1", "c,2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["r0", "sier"], "Did you mean"),
        (["r0", "missing.toml"], "Cannot read"),
        (["r0", "seir", "--set", "beta"], "NAME=VALUE"),
        (["r0", "seir", "--set", "beta=fast"], "'fast'"),
        (["r0", "seir", "--set", "beta=nan"], "NaN"),
        (["simulate", "seir", "--until", "-1"], "positive"),
        (["simulate", "seir", "--until", "1e12"], "Raise --step"),
        (["simulate", "seir", "--until", "2.5", "--step", "1", "--out", "no/such/folder.csv"], "Cannot write"),
    ],
)
def test_mistakes_give_a_message_and_no_output(arguments, message):
    result = run(*arguments, "--json")
    assert result.exit_code != 0
    assert message in result.stderr
    assert not result.stdout


def test_help_does_not_import_jax(tmp_path):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxepi", "--help"],
        capture_output=True,
        text=True,
        env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)},
    )
    assert "simulate" in result.stdout
    assert not {line.split("|")[-1].strip() for line in result.stderr.splitlines()} & {"jax", "pandas", "matplotlib"}
