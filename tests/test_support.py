"""The refusals of docs/support.md name their cause. They come before anything is compiled."""

import pandas as pd
import pytest

import jaxepi as je

RENEWAL = je.Renewal(1.2, je.Kernel.gamma(mean=5, shape=2))
COUNTS = {
    "data": pd.DataFrame({"day": [1, 2, 3], "cases": [4, 6, 9]}),
    "time": "day",
    "observe": "cases=incidence(contact)",
    "free": "contact",
}


@pytest.mark.parametrize(
    "analysis",
    [
        lambda model: je.simulate(model, [0, 1]),
        lambda model: je.fit(model, **COUNTS),
        lambda model: je.peak_size(model, until=10),
        lambda model: je.total_incidence(model),
        lambda model: je.control(model, {"contact": (0, 2)}, 10, "contact"),
    ],
    ids=["simulate", "fit", "peak_size", "total_incidence", "control"],
)
def test_what_follows_people_refuses_a_renewal_equation(analysis):
    with pytest.raises(je.ModelError, match="renewal equation has no population"):
        analysis(RENEWAL)


@pytest.mark.parametrize("analysis", [je.monodromy, je.fv_matrices, je.endemic])
def test_the_remedy_for_a_delay_is_one_that_the_analysis_accepts(analysis):
    for model in RENEWAL, je.load("fixed_sis"):
        with pytest.raises(je.ModelError, match="Erlang stages"):
            analysis(model)
