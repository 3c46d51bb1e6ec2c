"""What many tests need: the reference models, the command line, and finite differences."""

import json
from pathlib import Path

from click.testing import CliRunner

import jaxepi as je
from jaxepi._presentation.cli import cli

MODELS = Path(__file__).parent / "models"


def reference(name):
    return je.load(MODELS / f"{name}.toml")


def from_text(folder, text):
    path = folder / "model.toml"
    path.write_text(text, encoding="utf-8")
    return je.load(path)


def run(*arguments):
    """The result of a command. A traceback fails the test."""
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def central_difference(fn, model, name, step=1e-5):
    value = float(model.parameters[name])
    step *= abs(value) or 1.0
    return (fn(model.replace({name: value + step})) - fn(model.replace({name: value - step}))) / (2 * step)
