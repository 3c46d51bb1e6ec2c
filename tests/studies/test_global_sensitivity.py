"""Global measures against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from tests.support import reference

SIQR = reference("siqr")
RANGES = {"p": (0.0, 2.0), "k": (0.0, 1.0), "b": "lognormal(0, 0.2)", "a": (0.0, 1.0)}
CUBE = dict.fromkeys(["p", "k", "b"], (-np.pi, np.pi))
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
FIRST_ORDER = np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum()
TOTAL = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()


def ishigami(model):
    return jnp.sin(model.p) * (1 + 0.1 * model.b**4) + 7 * jnp.sin(model.k) ** 2


def values(result, measure):
    return np.array(list(result.estimates[measure].values()))


def test_sobol_indices_match_the_ishigami_closed_form():
    result = je.global_sensitivity(ishigami, SIQR, CUBE, samples=8192)
    np.testing.assert_allclose(values(result, "first_order"), FIRST_ORDER, atol=5e-3)
    np.testing.assert_allclose(values(result, "total"), TOTAL, atol=5e-3)
    assert [label.get_text() for label in je.plot(result).get_yticklabels()] == ["p", "k", "b"]


def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    covered = []
    for seed in range(20):
        result = je.global_sensitivity(ishigami, SIQR, CUBE, samples=300, sampling="lhs", level=0.8, seed=seed)
        for measure, truth in (("first_order", FIRST_ORDER), ("total", TOTAL)):
            low, high = np.transpose(list(result.intervals[measure].values()))
            covered += list((low < truth) & (truth < high))
    assert 0.72 < np.mean(covered) < 0.95


def test_derivative_measures_match_the_ishigami_closed_form():
    result = je.global_sensitivity(ishigami, SIQR, CUBE, method="derivatives", samples=4096)
    squares = np.array([(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 49 / 2, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(values(result, "mean_square_gradient"), squares, rtol=0.01)
    np.testing.assert_allclose(values(result, "mean_gradient"), 0, atol=0.02)
    np.testing.assert_allclose(values(result, "total_bound"), 4 * squares / PARTS.sum(), rtol=0.01)


def test_the_bound_is_the_total_index_of_a_linear_function_of_normals():
    vary = {"p": "normal(3, 1)", "k": "normal(0, 2)"}
    result = je.global_sensitivity(lambda model: model.p + model.k, SIQR, vary, method="derivatives")
    np.testing.assert_allclose(values(result, "total_bound"), [0.2, 0.8], rtol=0.01)


def test_the_measures_of_siqr_match_scipy():
    result = je.global_sensitivity(je.r0, SIQR, RANGES, samples=4096)
    inputs = [stats.uniform(0, 2), stats.uniform(), stats.lognorm(0.2), stats.uniform()]
    theirs = stats.sobol_indices(func=lambda x: 4 * x[2] / (0.5 + x[0]) / (0.75 + x[1]), n=2**15, dists=inputs, rng=1)
    np.testing.assert_allclose(values(result, "first_order"), theirs.first_order, atol=5e-3)
    np.testing.assert_allclose(values(result, "total"), theirs.total_order, atol=5e-3)
    ranks = result.samples.to_frame().rank()
    for name in RANGES:
        others = ranks[[other for other in RANGES if other != name]].assign(one=1.0)
        residuals = [ranks[column] - others @ np.linalg.lstsq(others, ranks[column])[0] for column in (name, "value")]
        assert result.estimates["prcc"][name] == pytest.approx(stats.pearsonr(*residuals).statistic, abs=1e-10)
    low, high = result.intervals["prcc"]["a"]
    assert low < 0 < high


def test_a_latin_hypercube_is_seeded_and_fills_every_stratum():
    def study(seed):
        return je.global_sensitivity(je.r0, SIQR, RANGES, method="prcc", sampling="lhs", samples=50, seed=seed)

    assert sorted(np.floor(50 * study(0).samples.points["k"])) == list(range(50))
    assert study(0).estimates == study(0).estimates != study(1).estimates


def test_each_entry_of_a_series_has_its_own_measures():
    vary = {"p": (0, 1), "k": (0, 1)}
    result = je.global_sensitivity(lambda model: jnp.stack([model.A, model.p, -(model.k**2)]), SIQR, vary)
    np.testing.assert_allclose(values(result, "prcc"), [[np.nan, 1, 0], [np.nan, 0, -1]], atol=1e-9)
    np.testing.assert_allclose(values(result, "total"), [[np.nan, 1, 0], [np.nan, 0, 1]], atol=0.01)
    assert result.to_frame().loc[("prcc", "k", "2"), "estimate"] == pytest.approx(-1)
    assert len(je.plot(result, ts=[0, 1, 2]).lines) == 2


def test_failed_samples_are_an_error_unless_skipped():
    vary = {**RANGES, "k": (-0.25, 0.75)}
    with pytest.raises(je.SolveError, match=r"16 of 64 points failed.*'culling' is negative"):
        je.global_sensitivity(je.r0, SIQR, vary, method="prcc", samples=64)
    result = je.global_sensitivity(je.r0, SIQR, vary, method="prcc", samples=64, skip_failed=True)
    assert result.samples.failed.sum() == 16
    assert result.estimates["prcc"]["k"] < -0.7


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"gama": (0, 1)}, {}, "Did you mean 'gamma'"),
        ({"p": (1, 1)}, {}, "empty"),
        ({}, {}, "range or a distribution"),
        (RANGES, {"samples": 4}, "too few"),
        (RANGES, {"samples": 10**13}, "too large to hold"),
        (RANGES, {"method": "fast"}, "Unknown method"),
        (RANGES, {"level": 95}, "between 0 and 1"),
        ({"A": (0, 1)}, {}, "does not vary"),
    ],
)
def test_mistakes_are_named(vary, options, message):
    with pytest.raises(je.JaxepiError, match=message):
        je.global_sensitivity(ishigami, SIQR, vary, **options)
