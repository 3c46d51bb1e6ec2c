import shutil
import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi as je
from jaxepi._formats.catalogue import CATALOGUE
from jaxepi._network.dynamics import Dynamics
from jaxepi._presentation.equations.listing import listing
from jaxepi._presentation.equations.matrices import symbolic_matrices
from jaxepi._presentation.equations.symbols import CONSTANT, TIME, Named, Total, indices, outermost
from jaxepi._presentation.equations.system import System
from tests.support import MODELS, from_text, reference, run, run_json

AGES = """
infected = ["E", "I"]
groups = ["0-4", "5%\\n\\\\input{x}", "old"]
[compartments]
S = [60, 160, 780]
E = 0
I = [0, 1, 0]
R = [0, 20, 100]
[parameters]
contacts = [[2, 1, 3], [0.4, 8, 4], [0.25, 0.8, 7]]
people = [60, 180, 880]
beta = 0.05
L = 4
gamma = [0.2, 0.3, 0.25]
mu = 0.01
ageing = [0.02, 0.01]
[define]
N = "S + E + I + R"
lambda = "beta * reciprocal(contacts, people) @ (I / N)"
[flows]
infection = "S => E: lambda * S"
onset = "E -> I: after L"
recovery = "I -> R: gamma * I"
birth = "-> S: mu * people"
death_S = "S -> : mu * S"
death_E = "E -> : mu * E"
death_R = "R -> : mu * R"
[stages]
E = 2
[movement]
age = "ageing"
"""
ONE_FLOW = """
infected = ["I"]
[compartments]
S = 99
I = 1
[parameters]
a = 0.7
b = 1.3
{}
[flows]
infection = "S => I: {}"
"""


class Patches(je.Model):
    compartments = ("S", "I", "R", "W")
    infected = ("I", "W")
    initial = {"S": [900, 400], "I": [1, 0], "R": [50, 0]}

    beta: je.Parameter = eqx.field(default_factory=lambda: je.Sinusoid([0.3, 0.4], 0.5, period=365, peak=20))
    mixing: je.Parameter = ((0.7, 0.3), (0.1, 0.9))
    travel: je.Parameter = ((5.0, 0.02), (0.03, 0.0))
    kappa: je.Parameter = 30.0

    def flows(self, t, y):
        force = self.beta * (je.share(y.I, y.S + y.I + y.R) @ self.mixing.T) + y.W / (self.kappa + y.W)
        return {
            "infection": je.Infection("S", "I", force * y.S * jnp.exp(-y.I.sum() / y.total)),
            "recovery": je.Flow("I", "R", jnp.where(y.I < 5, 0.2, 0.1) * y.I + jnp.minimum(y.I, 3) / 7),
            "shedding": je.Flow(None, "W", 0.5 * y.I[0] + y.I[1] ** 2),
            "decay": je.Flow("W", None, 0.3 * y.W * self.mixing.reshape(2, 2, order="F")[0]),
            **je.movement("travel", y, self.travel),
        }


def value(formula, system, t, state):
    """A formula's number, worked out one entry at a time and without JAX's rules for arrays."""

    def part_value(part):
        if isinstance(part, Total):
            summand, index, size = part.args
            kept = {inner: inner for inner in summand.atoms(Total) if inner.args[1] == index}
            return sum(
                value(summand.xreplace(kept | {index: sp.Integer(k + 1)}), system, t, state) for k in range(size)
            )
        if part.label in system.definitions:
            return value(system.definitions[part.label].at(part.indices), system, t, state)
        array = state.get(part.label)
        if array is None:
            array = system.model._resolved()._values()[part.label]
            array = np.asarray(array if part.time == CONSTANT else array(t))
        inside = all(1 <= i <= size for i, size in zip(part.indices, array.shape, strict=True))
        return array[tuple(int(i) - 1 for i in part.indices)] if inside else 0.0

    return float(formula.xreplace({part: sp.Float(part_value(part)) for part in outermost(formula)}).subs(TIME, t))


def entries(system, name, kind):
    shape = system.shapes[name]
    return [
        dict(zip(indices(kind, len(shape)), (sp.Integer(k + 1) for k in at), strict=True)) for at in np.ndindex(shape)
    ]


def assert_equations_match(model, t=31.0):
    system, random = System(model), np.random.default_rng(0)
    state = {name: random.uniform(1, 9, system.shapes[name]) for name in model.compartments}
    found = [
        value(sp.Add(*line.terms).xreplace(entry), system, t, state)
        for name, line in zip(model.compartments, listing(system).equations, strict=True)
        for entry in entries(system, name, "i")
    ]
    y = np.concatenate([np.ravel(people) for people in state.values()])
    np.testing.assert_allclose(found, jax.jit(lambda y: Dynamics(model).field(t, y))(y), rtol=1e-11, atol=1e-12)


@pytest.fixture(params=["host_vector", "ages", "patches"])
def model(request, tmp_path):
    own = {"ages": lambda: from_text(tmp_path, AGES), "patches": Patches}
    return own[request.param]() if request.param in own else je.load(request.param)


def test_equations_give_the_vector_field(model):
    assert_equations_match(model)


def test_matrices_are_those_that_r0_uses(model):
    system, state = System(model), {name: np.asarray(people) for name, people in je.disease_free(model).items()}
    rows, columns = (
        [(k, entry) for k, name in enumerate(model.infected) for entry in entries(system, name, kind)] for kind in "ij"
    )
    for formulas, expected in zip(symbolic_matrices(system)[:2], je.fv_matrices(model, 31.0), strict=True):
        found = [[value(formulas[i][j].xreplace(a | b), system, 31.0, state) for j, b in columns] for i, a in rows]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


def test_forcings_are_written_as_the_functions_that_they_are():
    for beta in (je.Sinusoid(0.5, -0.6, 365.25, 40), je.Fourier(0.5, [0.2, 0.1], [0.3], 52), lambda t: jnp.tanh(t / 9)):
        system = System(je.load("sir").replace(beta=beta))
        (line,) = (line for line in listing(system).definitions if line.left.label == "beta")
        assert not line.terms[0].has(Named)
        assert float(line.terms[0].subs(TIME, 7)) == pytest.approx(float(beta(7.0)), rel=1e-12)


def test_a_class_reads_as_in_a_paper():
    text = je.latex(je.load("seasonal_seir"))
    assert r"\frac{d E}{d t} &= \frac{\beta(t) S I}{N} - (\sigma + \mu) E" in text
    assert r"\beta(t) &= 0.5 \left( 1 + 0.6 \cos \left( \frac{2 \pi t}{365} \right) \right)" in text
    assert r"0 & \frac{\beta(t) S^{*}}{N^{*}}" in text and r"N^{*} &= S^{*} + R^{*}" in text
    assert r"- \sigma (1 - q) & - \delta" in je.latex(je.load("sveair"), part="matrices")


def test_a_file_keeps_its_definitions_and_pulses():
    assert r"H &= S_{h} + I_{h}" in je.latex(reference("seasonal_vector"))
    text = je.latex(reference("pulse_vaccination"))
    assert r"S(t^{+}) &= (1 - \varphi) S(t^{-}) \quad \text{at t = 0, with period 2}" in text


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("a * S * I^2 / (1 + b * I)", r"\frac{a S I^{2}}{1 + b I}"),
        ("a - (b - S) * I", "a - I (b - S)"),
        ("2 * (a - b) * I", "2 (a - b) I"),
        ("(a * S)^b", "(a S)^{b}"),
        ("(-2)^a", "(- 2)^{a}"),
        ("a / (b / S)", r"\frac{a S}{b}"),
        ("1e-8 * sqrt(I) / 7", r"\sqrt{I}"),
        ("2.5e-8 * I", r"2.5 \times 10^{- 8} I"),
        ("9^9^9^9 * I", r"\infty"),
        ("((((2 * I)^99)^99)^99)^99", "f_{1}(I)"),
    ],
)
def test_arithmetic_keeps_its_meaning(tmp_path, rate, expected):
    assert expected in je.latex(from_text(tmp_path, ONE_FLOW.format("", rate)), part="equations")


@settings(max_examples=12)
@given(
    st.recursive(
        st.sampled_from(["a", "b", "S", "I", "2", "0.3"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(["({} + {})", "({} - {})", "{} * {}", "{} / (1 + ({})^2)", "max({}, {})", "{} * cos({})"]),
            inner,
            inner,
        ),
        max_leaves=8,
    )
)
def test_any_rate_is_recovered(tmp_path_factory, rate):
    model = from_text(tmp_path_factory.mktemp("rate"), ONE_FLOW.format("", rate))
    assert_equations_match(model)
    assert "+ -" not in je.latex(model)


def test_names(tmp_path):
    names = ["beta1", "beta_1", "gamma_hosp", "Λ", "my_rate", "x__y"]
    model = from_text(tmp_path, ONE_FLOW.format("\n".join(f'"{n}" = 1' for n in names), " * ".join(names)))
    expected = [r"\mathrm{beta1}", r"\text{beta\_1}", r"\gamma_{\mathrm{hosp}}", r"\Lambda", r"\text{my\_rate}"]
    assert r" \, ".join([*expected, r"\text{x\_\_y}"]) in je.latex(model)


def test_a_label_cannot_leave_its_comment(tmp_path):
    lines = [line for line in je.latex(from_text(tmp_path, AGES)).splitlines() if r"\input" in line]
    assert lines and all(line.startswith("%") for line in lines)


def test_a_fixed_stay_is_a_delayed_term_with_survival():
    class Traced(type(je.load("delay_seis"))):
        tau: je.Parameter = 0.1

        def flows(self, t, y):
            return {**super().flows(t, y), "tracing": je.Flow("E", "S", self.tau * y.E)}

    delayed = r"\frac{c(t - L) S(t - L) I(t - L)}{N(t - L)}"
    assert delayed + r" \, \mathrm{e}^{- L \tau} - a I" in je.latex(Traced())
    assert r"\int_{t - L}^{t} \tau(s) \, \mathrm{d} s" in je.latex(Traced(tau=je.Sinusoid(0.1, 0.5, 1)))
    assert "% A model with delays has no F and V" in je.latex(Traced())
    with pytest.raises(je.ModelError, match="delays"):
        je.latex(Traced(), part="matrices")


def test_code_without_a_formula_is_named_and_not_guessed():
    class Learnt(type(je.load("sir"))):
        def flows(self, t, y):
            caution = jnp.interp(y.I, jnp.array([0.0, 9.0]), jnp.array([1.0, 0.2]))
            return {**super().flows(t, y), "infection": je.Infection("S", "I", self.beta * y.S * y.I * caution)}

    text = je.latex(Learnt())
    assert r"\beta S I f_{1}(I)" in text and "has no formula" in text
    assert r"F &= \beta f_{1}(0) S^{*}" in text


def test_an_infinite_slope_is_refused(tmp_path):
    with pytest.raises(je.ModelError, match="no derivative"):
        je.latex(from_text(tmp_path, ONE_FLOW.format("", "S * sqrt(I)")), part="matrices")


def test_many_stages_are_listed_by_entry(tmp_path):
    assert r"V_{12, 11} &= - \frac{11}{L} \left[ i = j \right]" in je.latex(
        from_text(tmp_path, AGES.replace("E = 2", "E = 11"))
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_tex_accepts_every_model(tmp_path):
    kernels = (je.Kernel.exponential(0.2, 3), je.Kernel.fixed(2), je.Kernel.gamma(5, 2), je.Kernel.table([0, 1], [1]))
    models = [*map(je.load, [*CATALOGUE, *MODELS.glob("*.toml")]), from_text(tmp_path, AGES), Patches()]
    body = "".join(map(je.latex, models + [je.Renewal(1.2, kernel) for kernel in kernels]))
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1500:]


def test_command(tmp_path):
    assert run("latex", "sir").stdout == run_json("latex", "sir")["latex"] == je.latex(je.load("sir"))
    run("latex", "sir", "--part", "matrices", "--out", tmp_path / "fv.tex")
    assert (tmp_path / "fv.tex").read_text() == je.latex(je.load("sir"), part="matrices")
    assert "delays" in run("latex", "fixed_sis", "--part", "matrices").stderr


def test_conditions_triggers_pulses_and_axes(tmp_path):
    text = """
        infected = ["I"]
        groups = { age = ["young", "old"], place = ["north", "south"] }
        compartments = { S = 990, I = 10 }
        [parameters]
        beta = { north = 0.3, south = 0.5 }
        closed = { forcing = "trigger", on = "I[old, north] > 50", off = "sum(I) < 5" }
        masks = { forcing = "trigger", on = "t > 7" }
        [flows]
        infection = "S => I: if(not closed and not masks, beta, 0.1) * S * I"
        [pulses]
        seed = { move = "-> I[young, south]", amount = 5, at = 3 }
        birthday = { move = "S[young] -> S[old]", fraction = 0.2, at = 365 }
    """
    (tmp_path / "model.toml").write_text(text)
    written = je.latex(je.load(tmp_path / "model.toml"), part="equations")
    for part in (
        r"\beta_{j} & \mathrm{closed}(t) = 0 \text{ and } \mathrm{masks}(t) = 0",
        r"1 & I_{\text{old}, \text{north}} > 50",
        r"I_{\text{young}, \text{south}}(t^{-}) + 5",
        r"S_{\text{old}, i}(t^{+}) &= S_{\text{old}, i}(t^{-}) + 0.2 S_{\text{young}, i}(t^{-})",
    ):
        assert part in written
