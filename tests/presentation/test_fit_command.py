"""`jaxepi fit`, and the picture of a fit."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jaxepi as je
from tests.outbreaks import COUNTS, school, school_fit
from tests.support import MODELS, run, run_json


@pytest.fixture
def command(tmp_path):
    dates = pd.date_range("2024-02-01", periods=14).strftime("%d.%m.%Y")
    rows = "".join(f"{date};{count}\n" for date, count in zip(dates, COUNTS, strict=True))
    (tmp_path / "data.csv").write_text(f"Simulated outbreak\nDate;Ill\n{rows}")
    model = MODELS / "boarding_school.toml"
    return ["fit", model, tmp_path / "data.csv", "--time", "date", "--observe", "ill=I", "--free", "beta,gamma"]


def test_json_the_saved_fit_and_the_picture(command, tmp_path):
    files = ["--out", tmp_path / "fit.json", "--plot", tmp_path / "fit.png"]
    result, fit = run_json(*command, "--likelihood", "negbin", "--forecast", 3, *files), school_fit()
    assert result["converged"] is True and result["unidentified"] == []
    assert result["estimates"] == pytest.approx(fit.estimates)
    assert result["intervals"]["beta"] == pytest.approx(fit.intervals["beta"])
    assert [result["log_likelihood"], result["r0"]] == pytest.approx([fit.log_likelihood, fit.r0])
    assert [(row["t"], row["date"]) for row in result["forecast"]] == [(t, f"2024-02-{t}") for t in (15, 16, 17)]
    assert je.load_fit(tmp_path / "fit.json").estimates == result["estimates"]
    assert run_json("r0", tmp_path / "fit.json")["r0"] == pytest.approx(fit.r0)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_flags_reach_the_fit(command):
    flags = "--set dispersion=5 --bounds beta=:1.6 --prior gamma=normal(0.5,0.1) --intervals profile --level 0.8"
    result = run_json(*command, *flags.split(), "--starts", 1)
    options = {"bounds": {"beta": (None, 1.6)}, "priors": {"gamma": "normal(0.5, 0.1)"}, "level": 0.8}
    fit = school(values={"dispersion": 5}, **options, starts=1)
    assert result["estimates"] == pytest.approx(fit.estimates) and result["estimates"]["beta"] == pytest.approx(1.6)
    assert result["intervals"]["gamma"] == pytest.approx(fit.profile("gamma")[1:])
    assert result["r0_interval"] == pytest.approx(fit.profile(je.r0)[1:])


def test_the_table_shows_the_readers_notes(command):
    output = run(*command, "--likelihood", "poisson").stdout
    assert f"{school_fit('poisson').estimates['beta']:.7g}" in output and "97.5%" in output and "R0" in output
    assert all(f"Note: {note}" in output for note in je.read_data(command[2], "date", "ill").attrs["notes"])
    assert output.count("Note: ") >= 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bounds", "beta=1"], "NAME=LOW:HIGH"),
        (["--draws", "5"], "needs --bayes"),
        (["--bayes", "--intervals", "profile"], "does not go with"),
        (["--likelihood", "gauss"], "Unknown likelihood"),
        (["--likelihood", "poisson", "--likelihood", "normal"], "one for each"),
        (["--out", "no/such/folder/fit.json"], "folder does not exist"),
        (["--plot", "fit.doc"], "End the name in .png"),
        (["--set", "delta=1"], "Unknown parameter 'delta'"),
    ],
)
def test_mistakes_are_short_messages(command, flags, message):
    result = run(*command, *flags)
    assert result.exit_code == 1 and message in result.stderr and not result.stdout


def test_the_data_are_never_overwritten(command):
    before = command[2].read_text()
    assert "would overwrite" in run(*command, "--out", command[2]).stderr
    assert command[2].read_text() == before


def test_the_plot_shows_the_data_and_the_fitted_mean():
    axis = je.plot(school_fit())
    lines = {line.get_label(): line.get_ydata() for line in axis.lines}
    assert list(lines["observed"]) == list(COUNTS)
    assert lines["fitted"] == pytest.approx(school_fit().forecast()["mean"].to_numpy())
    plt.close(axis.figure)
