"""`EntityTrends` in the factor models, and their subsets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, PanelDataError
from tests.factor.helpers import (
    DYNAMIC,
    estimates,
    frame,
    grid,
    published,
    quiet,
    simulate,
    slow_factor_iv,
)

TRENDS = "y ~ L.y + x + EntityTrends"
STATIC = simulate(200, 8, lags=(), past=0.0, seed=1, strong=True)[0]
ESTIMATORS = [pdyn.fivu, pdyn.fivr, pdyn.quasi_difference_gmm]


@pytest.mark.parametrize(
    ("estimator", "options", "steps"),
    [
        (pdyn.fivu, {}, 1),
        (pdyn.fivu, {}, 2),
        (pdyn.quasi_difference_gmm, {}, "iterate"),
        (pdyn.quasi_difference_gmm, {"method": "general"}, 2),
    ],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), skipped=st.sampled_from([3, -1]))
def test_a_known_trend_is_removed_exactly(estimator, options, steps, seed, skipped):
    x, dates = grid(STATIC, "x"), np.arange(8)[:, None]
    level, slope = 3 * np.random.default_rng(seed).normal(size=(2, 200)) + x[:2]
    trending = frame(y=grid(STATIC, "y") + level + slope * dates, x=x)
    options = options | {"subset": f"t != {skipped}", "fit": {"steps": steps}}
    clean, res = (
        quiet(estimator, "y ~ x + EntityTrends | exog(x)", data, **options)
        for data in (STATIC, trending)
    )
    assert_allclose(estimates(res), estimates(clean), rtol=1e-6)
    assert_allclose(res.hansen.stat, clean.hansen.stat, rtol=1e-6)
    assert_allclose(res.factors, clean.factors, atol=1e-6)
    added = (level + slope * dates)[res.factors.index].T
    assert_allclose(res.effects - clean.effects, added - added.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_without_errors_a_dynamic_model_with_trends_is_exact(estimator):
    rng = np.random.default_rng(0)
    level, slope, loading = rng.normal(size=(3, 100))
    effects = level + np.outer(np.arange(9), slope) + np.outer(rng.normal(size=9), loading)
    x, y = effects / 2 + rng.normal(size=(9, 100)), rng.normal(size=(9, 100))
    for t in range(1, 9):
        y[t] = 0.5 * y[t - 1] + 2 * x[t] + effects[t]
    res = quiet(estimator, f"{TRENDS} | pred(x)", frame(y=y, x=x))
    assert_allclose(res.params, [0.5, 2.0], atol=1e-8)
    assert_allclose(res.effects, effects[1:].T - effects[1:].mean(axis=1), atol=1e-6)
    assert "entity effects, entity trends" in res.summary().as_text()


@pytest.mark.parametrize("restricted", [False, True])
def test_trends_match_a_general_optimiser(restricted):
    data, factors = simulate(400, 8, effect=1.0, seed=2, strong=True)
    slow = slow_factor_iv(data, factors, restricted, 2)
    res = published(pdyn.fivr if restricted else pdyn.fivu, TRENDS, data, depth="all", demean=False)
    assert_allclose(res.params, slow.first[:2], rtol=1e-5)
    assert_allclose(res.bse, slow.first_errors[:2], rtol=1e-4)
    assert_allclose(res.hansen.stat, slow.j, rtol=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("n_dates", "factors", "error", "message"),
    [
        (3, 1, PanelDataError, "at least three dates with complete rows, and there are 2"),
        (4, 1, IdentificationError, r"at most 0 factors are possible beside EntityTrends \(two"),
        (6, 9, IdentificationError, "at most 1 factor is possible beside.*Use factors=1"),
        (6, 2, IdentificationError, "at most 1 factor is possible beside.*factors=2 is possible"),
    ],
)
def test_too_many_factors_for_the_dates(estimator, n_dates, factors, error, message):
    with pytest.raises(error, match=message):
        estimator(f"{TRENDS} | pred(x)", simulate(100, n_dates)[0], factors=factors).fit()


def test_trends_that_leave_nothing_to_estimate_name_what_would_do():
    with pytest.raises(IdentificationError, match=r"EntityTrends.*alone.*factors=0 is possible"):
        pdyn.fivu("y ~ L.y + EntityTrends", simulate(100, 5)[0], depth=2).fit()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_subset_of_entities_is_their_fit(estimator):
    data = simulate(200, 6)[0]
    res = quiet(estimator, DYNAMIC, data, subset="id >= 50")
    alone = quiet(estimator, DYNAMIC, data.query("id >= 50"))
    assert_allclose(estimates(res), estimates(alone), rtol=1e-8)
    assert_allclose(res.loadings, alone.loadings, atol=1e-7)
    assert res.sample.mask.equals(data.eval("id >= 50 and t > 0"))
    assert res.sample.dropped_entities == {"outside the subset": list(range(50))}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_dates_outside_the_subset_supply_lags_and_instruments(estimator):
    data = simulate(200, 8)[0]
    res = quiet(estimator, DYNAMIC, data, subset="t >= 3")
    # A regressor that is missing takes the same rows away, and leaves the instruments.
    masked = data.assign(copy=data["x"].where(data.eval("t >= 3")))
    by_hand = quiet(estimator, "y ~ L.y + copy | pred(x)", masked)
    cut = quiet(estimator, DYNAMIC, data.query("t >= 2"))
    assert res.nobs == res.sample.mask.sum() == cut.nobs == 1000
    assert res.n_instruments == by_hand.n_instruments > cut.n_instruments
    if estimator is not pdyn.fivr:  # which cannot link the copy to its instrument
        assert_allclose(estimates(res), estimates(by_hand), rtol=1e-6)
