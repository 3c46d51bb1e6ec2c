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
