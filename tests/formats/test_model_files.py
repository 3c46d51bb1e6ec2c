import contextlib

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from tests.support import MODELS, from_text, reference

SIR = """infected = ["I"]
[compartments]
S = 990
I = 10
R = 0
[parameters]
beta = 0.5
gamma = 0.2
[flows]
infection = "S => I: beta * S * I / (S + I + R)"
recovery = "I -> R: gamma * I"
"""
SEASON = 'beta = { forcing = "sinusoid", mean = 0.5, amplitude = 0.5, period = 365 }'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_from_windows_load_like_clean_ones(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes(
        (MODELS / "sveair.toml").read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    )
    assert je.load(tmp_path / "m.toml").parameters == reference("sveair").parameters


def test_reserved_and_greek_names_are_ordinary(tmp_path):
    model = from_text(tmp_path, SIR.replace("beta", "β").replace("gamma", "lambda"))
    assert je.r0(model) == pytest.approx(2.5)


def test_a_file_may_be_loaded_under_jit(tmp_path):
    found = jax.jit(jax.value_and_grad(lambda gamma: je.r0(from_text(tmp_path, SIR).replace(gamma=gamma))))(0.25)
    assert found == pytest.approx((2, -8))


def test_initial_values_follow_the_parameters_that_they_name(tmp_path):
    model = from_text(tmp_path, SIR.replace("S = 990", 'S = "N0 - 10"').replace("[flows]", "N0 = 1000\n[flows]"))
    assert je.disease_free(model.replace(N0=50))["S"] == 50


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gamma * I", "gama * I", r"line 11 \(flows.recovery\).*Did you mean 'gamma'"),
        ("[parameters]", "[parameter]", "line 6.*Did you mean 'parameters'"),
        ("I -> R", "I -> Q", "line 11.*Unknown compartment 'Q'"),
        ("beta = 0.5", "beta = nan", "line 7.*NaN"),
        ("I = 10", "I = -10", "line 4.*negative"),
        ("gamma = 0.2", "gamma = -0.2", "'recovery' is negative"),
        ("S => I", "S -> I", "no infection flow"),
        ('recovery = "I -> R: gamma * I"', "", "'I' has no exit"),
        ("[flows]", '[flows]\nimports = "-> I: 1"', "no disease-free state: flow 'imports'"),
        ("[flows]", '[flows]\nbirth = "-> S: 0.1 * S"', "grows without bound"),
        ("[flows]", '[flows]\nbirth = "-> S: 5"', "grows without bound"),
        ("beta = 0.5", 'beta = { forcing = "piecewise", times = [0, 9], values = [1, 2] }', "'beta' has no period"),
        ("beta * S", "beta * (2 + cos(t)) * S", "'infection' uses t, but the model has no period"),
        ("beta = 0.5\ngamma = 0.2", SEASON + "\n" + SEASON.replace("beta", "gamma").replace("365", '"pi"'), "multiple"),
        ("beta = 0.5", SEASON.replace("amplitude = 0.5", "amplitude = 1.5"), "between -1 and 1"),
        ("beta = 0.5", SEASON.replace("amplitude", "amplitud"), "Did you mean 'amplitude'"),
        ("gamma * I", "__import__('os').getcwd()", "line 11"),
        ("gamma * I", "I.real", "not allowed"),
        ("gamma * I", "(" * 5000 + "I" + ")" * 5000, "nested more than 64"),
        ("[flows]", "#" * 5_000_000 + "\n[flows]", "limit of 4 MB"),
        ('infected = ["I"]', 'format = 2\ninfected = ["I"]', "Upgrade"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_models_are_refused_with_the_cause(tmp_path, old, new, message):
    with pytest.raises(je.JaxepiError, match=message):
        je.r0(from_text(tmp_path, SIR.replace(old, new)))


def test_a_wrong_period_is_noticed(tmp_path):
    model = from_text(tmp_path, "period = 7\n" + SIR.replace("beta * S", "beta * (2 + cos(t)) * S"))
    with pytest.raises(je.SolveError, match="'infection' does not repeat after 7"):
        je.r0(model)


def test_a_compartment_driven_below_zero_is_named(tmp_path):
    with pytest.raises(je.SolveError, match="'S' is driven below zero.*'doses'"):
        je.simulate(from_text(tmp_path, SIR + 'doses = "S -> R: 100"'), np.arange(30))


PIECES = [
    "",
    "[",
    "]",
    "=",
    '"',
    "\n",
    "{}",
    "[]",
    "[[1], 2]",
    "true",
    "1e999",
    "-",
    "I",
    "=>",
    "t",
    "1979-05-27",
    "{a=1}",
]


@settings(max_examples=400)
@given(start=st.integers(0, len(SIR)), length=st.integers(0, 12), piece=st.sampled_from(PIECES))
def test_damaged_files_load_or_give_a_model_error(tmp_path_factory, start, length, piece):
    with contextlib.suppress(je.ModelError):
        model = from_text(tmp_path_factory.getbasetemp(), SIR[:start] + piece + SIR[start + length :])
        assert set(model.infected) <= set(model.compartments)
