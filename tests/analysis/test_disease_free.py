import numpy as np
import pytest

import jaxepi as je
from tests.support import from_text, reference

BASE = """
infected = ["I"]
[compartments]
S = 900
V = 0
I = 100
[flows]
infection = "S => I: 0.001 * S * I"
recovery = "I -> S: 0.2 * I"
"""


def test_a_conserved_total_is_shared_out(tmp_path):
    model = from_text(tmp_path, BASE + 'vaccination = "S -> V: 0.3 * S"\nwaning = "V -> S: 0.1 * V"')
    assert je.disease_free(model) == pytest.approx({"S": 250, "V": 750, "I": 0})


def test_a_closed_population_gets_its_infected_back():
    assert je.disease_free(reference("boarding_school"))["S"] == 763


def test_logistic_growth_leaves_the_unstable_empty_state(tmp_path):
    model = from_text(tmp_path, BASE + 'birth = "-> S: 0.1 * S"\ndeath = "S -> : 0.1 * S^2 / 1e6"')
    assert je.disease_free(model)["S"] == pytest.approx(1e6, rel=1e-10)


def test_seasonal_births_give_an_orbit(tmp_path):
    flows = 'birth = "-> S: 10 + 5 * cos(t)"\ndeath = "S -> : 0.5 * S"'
    model = from_text(tmp_path, 'period = "2 * pi"' + BASE + flows)
    assert je.disease_free(model)["S"] == pytest.approx(20 + 5 * 0.5 / (0.25 + 1), rel=1e-9)
    assert je.period(model) == pytest.approx(2 * np.pi)


def test_a_supplied_state_is_used(tmp_path):
    assert je.r0(from_text(tmp_path, BASE + "[disease_free]\nS = 400")) == pytest.approx(2)


def test_a_counter_of_deaths_is_no_growing_population(tmp_path):
    flows = 'birth = "-> S: 10 * (1 + a * cos(t))"\ndeath = "S -> V: 0.02 * S"\n[parameters]\na = 0'
    seasonal = from_text(tmp_path, 'period = "2 * pi"' + BASE + flows)
    for model in seasonal.at(0), seasonal:
        assert je.disease_free(model) == pytest.approx({"S": 500, "V": 0, "I": 0})
    assert je.r0(seasonal.at(0)) == pytest.approx(2.5)


def test_a_counter_of_cases_does_not_stop_a_closed_population_from_emptying(tmp_path):
    text = BASE.replace("V = 0", "V = 0\nC = 3") + 'vaccination = "S -> V: 0.3 * S"\ndoses = "-> C: 0.3 * S"'
    assert je.disease_free(from_text(tmp_path, text)) == pytest.approx({"S": 0, "V": 1000, "C": 3, "I": 0}, abs=1e-6)


def test_a_reservoir_that_is_not_listed_as_infected_is_named(tmp_path):
    with pytest.raises(je.JaxepiError, match=r"depends on \(S, V\) carries the infection"):
        je.r0(from_text(tmp_path, BASE.replace("0.001 * S * I", "0.001 * S * V")))


def test_an_unmarked_infection_is_named(tmp_path):
    with pytest.raises(je.JaxepiError, match="If flow 'other' makes new infections"):
        je.r0(from_text(tmp_path, BASE + 'other = "S -> I: 0.001 * S * I"'))
