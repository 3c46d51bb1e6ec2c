import inspect

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxepi as je
from tests.support import reference


def test_parameters_by_dotted_name():
    model = je.load("seir").replace(beta=je.Piecewise([0, 9], [1, 2]))
    assert (model.parameters["beta.times.1"], model.parameters["initial.I"]) == (9, 10)
    assert model.replace({"beta.values.0": 3}).beta.values.tolist() == [3, 2]
    assert model.beta.values.tolist() == [1, 2]


def test_numbers_and_forcings_replace_each_other():
    model = je.load("seasonal_seir")
    assert model.at(365 / 2).beta == pytest.approx(0.2)
    assert jax.tree.structure(model.replace(beta=1)) == jax.tree.structure(je.load("seir"))
    assert (je.period(model), je.period(model.at(0))) == (365, None)


def test_every_leaf_is_a_float_array():
    leaves = jax.tree.leaves(je.load("seir").replace(beta=1, gamma=np.float32(0.25)))
    assert {(leaf.dtype.name, leaf.weak_type) for leaf in leaves} == {("float64", False)}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gama": 1}, "Did you mean 'gamma'"),
        ({"amplitude": 1}, "Did you mean 'beta.amplitude'"),
        ({"gamma": np.nan}, "gamma is NaN"),
        ({"initial.I": -1}, "negative"),
        ({"initial": {"X": 1}}, "Unknown compartment 'X'"),
        ({"beta.amplitude": 2}, "between -1 and 1"),
    ],
)
def test_bad_changes(changes, message):
    with pytest.raises(je.ModelError, match=message):
        je.load("seasonal_seir").replace(changes)


def test_python_control_flow_in_a_rate_names_the_remedy():
    class Switched(je.Model):
        compartments = infected = ("I",)

        def flows(self, t, y):
            return {"recovery": je.Flow("I", None, y.I if t > 3 else 0)}

    with pytest.raises(je.ModelError, match="Piecewise"):
        je.simulate(Switched(), [0, 1])


def test_models_print_their_values_and_flows():
    text = repr(je.load("seasonal_seir"))
    assert "beta   Sinusoid(mean=0.5, amplitude=0.6, period=365, peak=0)" in text
    assert "infection  S => E" in text
    assert "S => I: beta * S * I / 763" in repr(reference("boarding_school"))
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), je.load("seir"))
    assert "[0.5, 0.5]" in repr(batch)


def test_a_subclass_may_change_a_default_without_annotating_it():
    class Slower(type(je.load("seir"))):
        gamma = 0.05
        beta = je.Sinusoid(0.5, 0.1, 365)

    assert (Slower().gamma, Slower().beta.amplitude, Slower(gamma=0.3).gamma) == (0.05, 0.1, 0.3)


def test_plain_numbers_put_in_by_equinox_work():
    model = je.load("seir")
    assert je.r0(eqx.tree_at(lambda model: model.beta, model, 1.0)) == je.r0(model.replace(beta=1))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model: je.r0(type(model)), "is a class"),
        (lambda model: setattr(model, "gamma", 1), r"model.replace\(gamma="),
        (lambda model: model.replace(initial={"S": {"young": 1}}), "has no groups"),
        (lambda model: model.replace(initial={"I": [1, 2]}).replace({"initial.I.old": 1}), "from initial.I.0"),
        (lambda model: je.simulate(model.replace(gamma=[1, 2]), [0, 1]), r"gamma \(2,\)"),
        (lambda model: je.threshold(model, "beta"), "Name a part of it: beta.mean"),
        (lambda model: je.sweep(je.r0, model, {"beta": [1, 2]}), r"Vary a part of it \(beta.mean"),
        (lambda model: je.global_sensitivity(je.r0, model, {"beta": (1, 2)}), "Vary a part of it"),
        (lambda model: je.allocate(model, {"beta": (0, 1)}, "beta"), "ask for a schedule"),
        (lambda model: je.control(model, {"beta": (0, 1)}, 10, "I", constant="beta"), "Vary a part of it"),
        (lambda model: je.control(model, {"gamma": (0, 1)}, "I", 10), "horizon first"),
        (lambda model: je.plot(model, "I"), "Matplotlib axis"),
        (lambda model: je.fit(model, "x.csv", observe="c=I", free="gamma", likelyhood=1), "mean 'likelihood'"),
    ],
)
def test_common_slips_name_the_remedy(mistake, message):
    with pytest.raises((je.JaxepiError, AttributeError), match=message):
        mistake(je.load("seasonal_seir"))


def takes_a_model(name):
    return inspect.isfunction(fn := getattr(je, name)) and "model" in list(inspect.signature(fn).parameters)[:2]


@pytest.mark.parametrize("name", [name for name in je.__all__ if takes_a_model(name) and name != "load_fit"])
def test_a_name_in_place_of_a_model_is_refused(name):
    known = {"model": "seir", "fn": je.r0, "ts": [0, 1], "name": "beta", "path": "page.html"}
    parameters = inspect.signature(getattr(je, name)).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    with pytest.raises(je.ModelError, match="Expected a model"):
        getattr(je, name)(**{argument: known.get(argument, {"beta": (0, 1)}) for argument in needed})
