"""`jaxepi sensitivity`, `jaxepi threshold` and `jaxepi sweep`."""

import numpy as np
import pandas as pd
import pytest

from jaxepi._studies.sweep.chunks import Evaluator
from tests.support import MODELS, run, run_json

SIQR, SCHOOL = MODELS / "siqr.toml", MODELS / "boarding_school.toml"
GRID = ["--vary", "p=0:6:25", "--vary", "k=0.05,1/4"]


def test_sensitivity_gives_json_a_table_a_file_and_a_picture(tmp_path):
    out, picture = tmp_path / "table.csv", tmp_path / "tornado.png"
    result = run_json("sensitivity", SIQR, "--out", out, "--plot", picture)
    assert result["value"] == pytest.approx(50 / 7)
    assert result["elasticity"]["p"] == pytest.approx(-2 / 7)
    assert pd.read_csv(out, index_col="parameter")["gradient"].to_dict() == pytest.approx(result["gradient"])
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert run("sensitivity", SIQR).stdout.splitlines()[3].split() == ["d", "0.5", "-19.13265", "-1.339286"]


def test_sensitivity_over_time(tmp_path):
    out = tmp_path / "table.csv"
    result = run("sensitivity", SCHOOL, "--quantity", "trajectory(S,I,R)", "--until", 10, "--out", out)
    assert "t = 10" in result.stdout
    table = pd.read_csv(out, index_col=["parameter", "t"])
    np.testing.assert_allclose(table.loc["initial.S", "elasticity"], 762 / 763)
    assert table.index[-1] == ("initial.R", 10)


def test_ranges_make_the_study_global():
    arguments = ["sensitivity", SIQR, "--vary", "p=0:2", "--vary", "a=gamma(2, 10)", "--samples", 500]
    result = run_json(*arguments)
    assert result["estimates"]["total"] == pytest.approx({"p": 1, "a": 0}, abs=0.02)
    assert (result["samples"], result["failed"], len(result["intervals"]["prcc"]["p"])) == (512, 0, 2)
    assert "first_order" in run(*arguments).stdout


def test_threshold(tmp_path):
    result = run_json("threshold", SCHOOL, "beta", "--out", tmp_path / "table.csv")
    assert (result["threshold"], result["r0"], result["gradient"]["gamma"]) == pytest.approx((0.3, 1 / 0.3, 1))
    assert pd.read_csv(tmp_path / "table.csv")["threshold"][0] == pytest.approx(0.3)
    assert "R0 = 1 at beta = 0.5." in run("threshold", SCHOOL, "beta", "--set", "gamma=0.5").stdout
    none = run("threshold", SCHOOL, "beta", "--set", "initial.S=0", "--set", "initial.I=0")
    assert none.exit_code == 1
    assert "No value of beta gives R0 = 1" in none.stderr


def test_a_sweep_to_a_file_resumes(tmp_path, monkeypatch):
    out, compute, starts = tmp_path / "grid.csv", Evaluator.__call__, []
    arguments = ["sweep", SIQR, "--vary", "p=0:6:300", "--vary", "k=0.05,1/4", "--out", out]

    def interrupted(self, numbers):
        starts.append(numbers[0])
        if starts.count(512) == 1 and numbers[0] == 512:
            raise KeyboardInterrupt
        return compute(self, numbers)

    monkeypatch.setattr(Evaluator, "__call__", interrupted)
    assert run(*arguments).exit_code == 1
    assert not out.exists()
    assert "600 rows" in run(*arguments, "--plot", tmp_path / "map.png").stdout
    assert starts.count(480) == 1
    table = pd.read_csv(out)
    np.testing.assert_allclose(table["value"], 4 / (0.5 + table["p"]) / (0.75 + table["k"]))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["grid.csv", "map.png"]


def test_a_sweep_says_why_a_point_failed():
    result = run("sweep", SIQR, "--vary", "p=0.5,4.5", "--vary", "k=-1,0.05")
    assert result.stdout.splitlines()[-2:] == ["4.5    -1   -", "4.5  0.05   1"]
    assert "2 of 4 points failed" in result.stderr
    assert "'culling' is negative" in result.stderr


@pytest.mark.parametrize(
    "content",
    [b"p,k,remark\n4.5,0.05,best\n0.5,0.25,\n", b'\xef\xbb\xbfDraws\r\n\r\n"";P;k\r\n1;4,5;0,05\r\n2;0,5;0,25\r\n'],
)
def test_a_sweep_reads_a_table(tmp_path, content):
    (path := tmp_path / "samples.csv").write_bytes(content)
    result = run_json("sweep", SIQR, "--table", path)
    assert result["points"] == {"p": [4.5, 0.5], "k": [0.05, 0.25]}
    assert result["values"] == pytest.approx([1, 4])


@pytest.mark.parametrize(
    ("content", "message"),
    [("p,gama\n1,2\n", "Did you mean 'gamma'"), ("p,k\n1,\n2,3\n", "Row 2 has no value"), ("p,p\n1,2\n", "Several")],
)
def test_a_faulty_table_is_refused(tmp_path, content, message):
    (path := tmp_path / "samples.csv").write_text(content)
    assert message in run("sweep", SIQR, "--table", path).stderr


def test_the_endemic_level_is_a_quantity():
    result = run_json("sweep", SIQR, "--quantity", "endemic(I)", "--vary", "p=0.2,6,-1")
    assert result["values"] == [pytest.approx(4.0682866), 0, None]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep"], "either a grid"),
        (["sweep", "--vary", "p=1:0"], "empty"),
        (["sweep", "--vary", "p=0:1:0"], "empty"),
        (["sweep", "--vary", "p=0:1:5:log"], "above 0"),
        (["sweep", "--vary", "q=0:1"], "Unknown parameter 'q'"),
        (["sweep", "--vary", "p=0:1:1e6", "--vary", "k=0:1:1e6", "--vary", "d=0:1:1e6"], "too large to hold"),
        (["sweep", *GRID, "--vary", "p=1"], "twice"),
        (["sweep", *GRID, "--quantity", "size"], "Choose from r0"),
        (["sweep", *GRID, "--until", "5"], "no last time"),
        (["sensitivity", "--seed", "3"], "global study"),
        (["sensitivity", "--vary", "p=1:1"], "empty"),
        (["threshold", "q"], "Unknown parameter 'q'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    result = run(arguments[0], SIQR, *arguments[1:])
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
