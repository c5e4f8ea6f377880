"""FIVU and FIVR against identities, slow versions and known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError
from tests.factor.helpers import DYNAMIC, published, quiet, simulate, slow_factor_iv

BOTH = pytest.mark.parametrize("estimator", [pdyn.fivu, pdyn.fivr], ids=["fivu", "fivr"])


@pytest.mark.parametrize(
    ("steps", "cov_type"), [(1, "robust"), (2, "unadjusted"), (2, "robust"), (2, "clustered")]
)
@pytest.mark.parametrize(
    ("bar", "depth", "their_depth"),
    [("pred(x)", "all", None), ("endog(x)", 3, 2), ("gmm(y, 2, 3) + gmm(x, 1, 2)", None, None)],
)
def test_fivu_with_only_a_fixed_effect_is_arellano_bond(steps, cov_type, bar, depth, their_depth):
    data = simulate(effect=1.0)[0]
    data["pair"] = data.index.get_level_values("id") // 2
    formula = f"y ~ L.y + x + EntityEffects | {bar}"
    options = {"cov_type": cov_type, "clusters": "pair" if cov_type == "clustered" else None}
    ours = quiet(
        pdyn.fivu,
        formula,
        data,
        factors=0,
        demean=False,
        depth=depth,
        fit={"steps": steps, **options},
    )
    theirs = pdyn.difference_gmm(formula, data, depth=their_depth, collapse=False).fit(
        steps, **options
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-8)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-7)
    assert_allclose(ours.hansen.stat, theirs.hansen.stat, rtol=1e-8)
    assert ours.hansen.df == theirs.hansen.df


@pytest.mark.parametrize(
    ("restricted", "fixed", "holes"),
    [(False, False, True), (False, True, False), (True, False, False), (True, True, True)],
)
def test_estimates_errors_and_j_match_a_general_optimiser(restricted, fixed, holes):
    data, factors = simulate(250, 6, effect=1.0 * fixed, seed=2, strong=True)
    if holes:  # entities enter late or leave early
        entity, date = (data.index.get_level_values(level) for level in (0, 1))
        data = data[~((entity % 5 == 0) & (date > 3)) & ~((entity % 7 == 0) & (date < 1))]
    slow = slow_factor_iv(data, factors, restricted, fixed)
    estimator = pdyn.fivr if restricted else pdyn.fivu
    formula = "y ~ L.y + x" + " + EntityEffects" * fixed
    one = published(estimator, formula, data, depth="all", demean=False)
    two = quiet(
        estimator,
        formula,
        data,
        depth="all",
        demean=False,
        fit={"steps": 2, "cov_type": "unadjusted"},
    )
    assert_allclose(one.params, slow.first[:2], rtol=1e-5)
    assert_allclose(one.bse, slow.first_errors[:2], rtol=1e-4)
    assert_allclose(two.params, slow.second[:2], rtol=1e-5)
    assert_allclose(two.bse, slow.second_errors[:2], rtol=1e-4)
    assert_allclose([one.hansen.stat, two.hansen.stat], slow.j, rtol=1e-5)
    assert ("unrelated to the loadings" in str(one.summary())) == holes


@pytest.mark.parametrize(
    ("formula", "options", "moments", "dfs"),
    [
        ("y ~ L.y + x", {"depth": 2}, 35, (6, 13)),
        ("y ~ L.y + x | pred(L.y, 4) + pred(x, 3)", {"factors": 2}, 56, (4, 16)),
        ("y ~ L.y + x", {}, 56, (27, 34)),
        ("y ~ L.y + x", {"factors": 2}, 78, (26, 38)),
        ("y ~ L.y + x + EntityEffects", {}, 78, (33, 45)),
        ("y ~ L.y + EntityEffects", {"factors": 0, "depth": "all"}, 45, (35, 42)),
        ("y ~ L.y", {"depth": "all"}, 45, (27, 34)),
        ("y ~ L.y", {"factors": 2, "depth": "all"}, 45, (14, 25)),
    ],
)
def test_degrees_of_freedom_come_from_the_rank(formula, options, moments, dfs):
    data = simulate(n_dates=10, n_factors=2)[0]
    start = {"start": [0.5, 1.0][: 1 + ("x" in formula)]}
    for estimator, df in zip((pdyn.fivu, pdyn.fivr), dfs, strict=True):
        res = quiet(estimator, formula, data, fit=start, **options)
        assert (res.n_instruments, res.hansen.df) == (moments, df)


@BOTH
@pytest.mark.parametrize("weight", ["identity", "2sls"])
def test_without_errors_the_truth_is_recovered_exactly(estimator, weight):
    data, factors = simulate(60, noise=0.0, n_dates=8)
    res = quiet(estimator, DYNAMIC, data, demean=False, fit={"weight": weight})
    assert_allclose(res.params, [0.5, 1.0], atol=1e-9)
    truth = factors[1:, 0] / np.sqrt(np.mean(factors[1:] ** 2))
    assert_allclose(
        res.factors["factor1"], truth * np.sign(truth[np.abs(truth).argmax()]), atol=1e-7
    )
    assert res.bse.isna().all()
    assert res.pvalues.isna().all()
    assert "fits exactly" in str(res.summary())
    assert not res.hansen.available


@BOTH
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("y ~ L(1:2).y + x", {"lags": (0.5, -0.2)}),
        ("y ~ L.y + x | endog(x)", {"now": 0.6}),
        ("y ~ L.y + x | exog(x)", {"past": 0.0}),
        ("y ~ L.y + x + EntityEffects + TimeEffects", {"effect": 1.0}),
        ("y ~ L(1:2).y + x + EntityEffects", {"lags": (0.5, -0.2), "effect": 1.0, "n_factors": 2}),
        ("y ~ x | pred(x) + endog(y)", {"lags": ()}),
    ],
)
def test_large_samples_give_the_truth(estimator, formula, design):
    data = simulate(10_000, 10, **design)[0]
    res = estimator(formula, data, factors=design.get("n_factors", 1)).fit()
    truth = [*design.get("lags", (0.5,)), 1.0]
    assert (np.abs(res.params - truth) < 4 * res.bse).all()
    assert (res.bse < 0.03).all()
    assert res.hansen.pvalue > 1e-3


@BOTH
def test_j_rejects_a_wrong_role(estimator):
    res = quiet(estimator, "y ~ L.y + x | exog(x)", simulate(5_000, past=0.6)[0])
    assert res.hansen.pvalue < 1e-6


@BOTH
def test_a_year_that_nobody_has_is_a_gap(estimator):
    data = simulate(10_000, 11)[0].drop(5, level="t")
    res = estimator(DYNAMIC, data).fit()
    assert (np.abs(res.params - [0.5, 1.0]) < 4 * res.bse).all()
    assert res.hansen.pvalue > 1e-3
    assert res.factors.index.tolist() == [1, 2, 3, 4, 7, 8, 9, 10]


def test_factors_span_the_true_ones_in_the_stated_form():
    data, truth = simulate(20_000, 9, n_factors=2, effect=1.0, seed=1)
    res = pdyn.fivr("y ~ L.y + x + EntityEffects", data, factors=2).fit()
    found, truth = res.factors.to_numpy(), truth[1:] - truth[1:].mean(axis=0)
    assert_allclose(found.T @ found / 8, np.eye(2), atol=1e-10)
    assert_allclose(found.mean(axis=0), 0, atol=1e-10)
    assert_allclose(found @ found.T @ truth / 8, truth, atol=0.06)
    explained = found.T @ np.cov(res.resid.unstack(0)) @ found
    assert explained[0, 0] > explained[1, 1]
    assert abs(explained[0, 1]) < 1e-8


def test_a_date_with_too_few_instruments_has_no_factors():
    data = simulate(2_000, 9, n_factors=2, beta=0.0)[0]
    res = quiet(pdyn.fivu, "y ~ L.y", data, factors=2, fit={"start": [0.5]})
    assert res.factors.isna().any(axis=1).tolist() == [True] + [False] * 7


def test_a_lag_made_by_hand_is_restricted_like_the_operator():
    data = simulate()[0]
    lagged = data.assign(lag=1000 * data.groupby("id")["y"].shift())
    by_hand = pdyn.FIVR(lagged["y"], lagged[["lag", "x"]]).fit()
    res = pdyn.fivr("y ~ L.y + x", data).fit()
    assert_allclose(by_hand.params * [1000, 1], res.params, rtol=1e-8)
    assert by_hand.hansen.df == res.hansen.df


def test_fivr_says_when_it_restricts_nothing():
    data = simulate(lags=())[0]
    restricted = quiet(pdyn.fivr, "y ~ x", data)
    assert "equals FIVU" in restricted.sample.notes[0]
    assert_allclose(restricted.params, pdyn.fivu("y ~ x", data).fit().params, rtol=1e-7)


def test_the_identity_weight_is_in_the_units_of_the_data():
    data = simulate(200, 4)[0] * [1, 30]
    y, x = (data[name].unstack(0).to_numpy() for name in "yx")
    rows = [(w, t) for t in (1, 2, 3) for w in (y[t - 1], x[t])]
    cross = np.array([[w @ y[t], w @ y[t - 1], w @ x[t]] for w, t in rows])
    res = quiet(
        pdyn.fivu, DYNAMIC, data, factors=0, depth=1, demean=False, fit={"weight": "identity"}
    )
    assert_allclose(
        res.params, np.linalg.lstsq(cross[:, 1:], cross[:, 0], rcond=None)[0], rtol=1e-8
    )


@BOTH
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 2, "depth": 2}, "at most 1 factor is possible"),
        ({"factors": 50, "depth": 1}, "at most 0 factors are possible"),
    ],
)
def test_too_many_factors_are_refused_with_the_number_possible(estimator, options, message):
    with pytest.raises(IdentificationError, match=message):
        estimator(DYNAMIC, simulate(n_dates=10)[0], **options).fit()
