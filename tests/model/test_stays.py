"""Declaring stays, stages and kernels."""

import math

import numpy as np
import pytest
from scipy.stats import gamma

import jaxepi as je
from tests.delay_models import delay_seis
from tests.support import from_text

FILE = """
infected = ["E", "I"]
[compartments]
S = 990
E = 0
I = 10
[parameters]
L = 4
after = 0.2
[flows]
infection = "S => E: 0.9 * S * I / (S + E + I)"
onset = "E -> I: after L"
recovery = "I -> S: after * I"
loss = "E -> S: 0.05 * E"
"""


class Staged(je.Model):
    compartments = ("S", "E", "I")
    infected = ("E", "I")
    stages = {"E": 3}

    beta: je.Parameter = 0.9

    def flows(self, t, y):
        return {
            "infection": je.Infection("S", "E", self.beta * y.S * y.I / y.total),
            "onset": je.Stay("E", "I", 4),
            "recovery": je.Flow("I", "S", 0.2 * y.I),
            "loss": je.Flow("E", "S", 0.05 * y.E),
        }


def test_stages_are_the_same_in_a_class_and_a_file(tmp_path):
    for model in (Staged(initial={"S": 990, "I": 10}), from_text(tmp_path, FILE + "[stages]\nE = 3")):
        assert (model.compartments, model.infected) == (("S", "E_1", "E_2", "E_3", "I"), ("E_1", "E_2", "E_3", "I"))
        assert float(je.r0(model)) == pytest.approx(4.5 * (0.75 / 0.8) ** 3, rel=1e-12)


def test_a_staged_stay_is_erlang():
    ts = np.linspace(0, 10, 6)
    solution = je.simulate(Staged(beta=0, initial={"S": 1}).replace({"initial.E": 100}), ts)
    assert np.asarray(solution["E"]) == pytest.approx(100 * gamma.sf(ts, 3, scale=4 / 3) * np.exp(-0.05 * ts), rel=1e-6)
    left = solution.incidence("onset") + solution.incidence("loss")
    assert np.asarray(left) == pytest.approx(-np.diff(solution["E"]))


def test_a_subclass_changes_the_stages_and_extends_the_flows():
    class Finer(Staged):
        stages = {"E": 2}

        def flows(self, t, y):
            return {**super().flows(t, y), **je.movement("ageing", y, [0.1], ["E"])}

    model = Finer(pulses={"test": je.Pulse("E", "I", 0.5, at=1)})
    state = je.State({"S": np.ones(2), "E_1": np.array([2.0, 0]), "E_2": np.array([3.0, 0]), "I": np.zeros(2)})
    flows = model.flows(0.0, state)
    assert [pulse.source for pulse in model.pulses.values()] == ["E_1", "E_2"]
    assert (flows["onset"].source, flows["ageing_E_in_2"].target) == ("E_2", "E_2")
    assert np.asarray(flows["ageing_E_in_2"].rate) == pytest.approx([0, 0.3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("after L", "after L * I", "needs a constant"),
        ("after L", "after t", "needs a constant"),
        ("E -> I", "E => I", "plain arrow"),
        ("0.05 * E", "after 2", "two fixed stays"),
        ("I -> S: after * I", "I -> E: after 2", "circle"),
        ("[flows]", "[stages]\nI = 2\n[flows]", "needs one flow out"),
        ("[flows]", "[stages]\nE = 2.5\n[flows]", r"line 11 \(stages.E\).*whole number"),
        ("[flows]", "[stages]\nX = 2\n[flows]", "Unknown compartment"),
        ("[flows]", "[renewal]\ncontact = 2\n[flows]", "holds nothing else"),
    ],
)
def test_mistakes_in_a_file(tmp_path, old, new, message):
    with pytest.raises(je.ModelError, match=message):
        je.period(from_text(tmp_path, FILE.replace(old, new)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: delay_seis(L=-0.1), "negative"),
        (lambda: delay_seis(amplitude=1.1), "amplitude"),
        (lambda: je.Kernel.exponential(0), "not integrable"),
        (lambda: je.Kernel.fixed(math.inf), "not integrable"),
        (lambda: je.Kernel.gamma(5, -1), "not integrable"),
        (lambda: je.Kernel.gamma(5, 2, latency=-1), "negative"),
        (lambda: je.Kernel.table([0, math.inf], [1]), "not integrable"),
        (lambda: je.Kernel.table([0, 2, 1], [1, 1]), "increase"),
        (lambda: je.Kernel.table([0, 1], [1, -1]), "negative"),
        (lambda: je.Kernel.table([0, 1], [1, 1, 1]), "a value at each"),
        (lambda: je.Renewal(2, 5), "must be a Kernel"),
        (lambda: je.Renewal(2, je.Kernel.fixed(1)).replace({"kernel.duration": -1}), "negative"),
    ],
)
def test_bad_values(build, message):
    with pytest.raises(je.ModelError, match=message):
        build()
