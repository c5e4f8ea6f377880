"""Loadings, the test for a constant factor, and date-specific coefficients on fixed traits."""

import pickle
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, PanelDataError, PanelWarning
from paneldyn.plots import effects
from tests.factor.helpers import DYNAMIC, SlowGMM, frame, grid, published, quiet, simulate, warned

FACTOR = np.array([0.5, 2.0, -1.0, 1.0, 1.5])
PATH = np.array([1.0, 0.0, 2.0, -1.0, 3.0])
TRAIT = "y ~ x + z:C(t)"


def static(factor=FACTOR, path=0 * PATH, n=300, seed=0):
    rng = np.random.default_rng(seed)
    loading, other = rng.normal(size=(2, n))
    z, x = 1 + other + loading / 2, rng.normal(size=(5, n)) + np.outer(FACTOR, loading)
    y = x + np.outer(path, z) + np.outer(factor, loading) + rng.normal(size=(5, n))
    return frame(y=y, x=x, z=np.tile(z, (5, 1)), g=np.tile(np.arange(n) % 3, (5, 1)))


def slow_quasi_differences(data, with_trait):
    """Fit equation (20) of the paper. The parameters are beta, theta and the trait's four."""
    y, x, z = (grid(data, name) for name in "yxz")
    w = np.vstack([x, z[:1]])

    def scores(params):
        u = y - params[0] * x
        differenced = u[:4] + np.outer(params[1:5], u[4])
        differenced -= np.outer(params[5:], z[0]) if with_trait else 0
        return (differenced[:, None] * w).reshape(24, -1).T

    start = np.r_[1.0, -FACTOR[:4] / FACTOR[4], np.zeros(4 * with_trait)]
    return SlowGMM(scores, block_diag(*[np.linalg.inv(w @ w.T / w.shape[1])] * 4), start)


@pytest.mark.parametrize("effect", ["", " + EntityEffects"])
def test_loadings_are_each_entitys_least_squares(effect):
    data = simulate(120, 7, effect=1.0)[0].query("t < 4 or id >= 20").query("t < 2 or id > 0")
    res = quiet(pdyn.fivr, f"y ~ L.y + x{effect}", data)
    resid = res.resids - res.resids.groupby(level="t").transform("mean")
    for entity in (5, 60):
        own = resid[entity]
        x = res.factors.assign(constant=1.0 * bool(effect)).loc[own.index]
        slopes = np.linalg.lstsq(x, own, rcond=None)[0]
        assert_allclose(res.loadings.loc[entity], slopes[:1])
        assert_allclose(res.effects.loc[entity, own.index], x @ slopes)
    assert res.loadings.loc[0].isna().item() == bool(effect)  # it has one row
    if not effect:
        assert_allclose(res.loadings @ res.factors.T, res.effects)


def test_effects_follow_the_truth_and_give_efficiencies():
    loading = np.random.default_rng(0).normal(size=300)
    res = pdyn.quasi_difference_gmm("y ~ x", static()).fit()
    assert (
        np.corrcoef(res.effects.to_numpy().ravel(), np.outer(loading, FACTOR).ravel())[0, 1] > 0.9
    )
    assert_allclose(res.efficiency(), np.exp(res.effects) / np.exp(res.effects).max())
    assert_allclose(res.efficiency(cost=True), np.exp(res.effects).min() / np.exp(res.effects))
    figure = effects(res, entities=[7])
    assert_allclose(figure.axes[0].lines[0].get_ydata(), res.effects.median())
    assert_allclose(figure.axes[0].lines[1].get_ydata(), res.effects.loc[7])
    with pytest.raises(ValueError, match="no entity 'a'"):
        effects(res, entities="a")


def test_loadings_need_the_data_and_the_test_does_not():
    res = pdyn.quasi_difference_gmm("y ~ x", static()).fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.loadings.equals(res.loadings)
    loaded.remove_data()
    assert loaded.test_constant_factor() == res.test_constant_factor()
    with pytest.raises(PanelDataError, match="needs the observations"):
        _ = loaded.loadings


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (pdyn.quasi_difference_gmm, {}),
        (pdyn.quasi_difference_gmm, {"method": "general"}),
        (pdyn.fivu, {}),
    ],
)
def test_a_factor_that_the_instruments_do_not_see_warns_when_it_is_read(estimator, options):
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 5, 300))
    y = x + np.outer(FACTOR, rng.normal(size=300)) + 0.3 * errors
    unseen, seen = (quiet(estimator, "y ~ x", d, **options) for d in (frame(y=y, x=x), static()))
    readers = [
        lambda res: res.factors,
        lambda res: res.test_constant_factor(),
        lambda res: res.loadings,
        lambda res: res.effects,
        lambda res: res.efficiency(),
    ]
    loaded, bare = pickle.loads(pickle.dumps(unseen)), pickle.loads(pickle.dumps(unseen))
    bare.remove_data()
    for res, read in [*product([unseen, loaded], readers), *product([bare], readers[:2])]:
        with pytest.warns(PanelWarning, match="can be estimated only") as caught:
            read(res)
        assert len(caught) == 1
    assert not warned(unseen, "can be estimated only")
    with warnings.catch_warnings(action="error"):
        assert "Factors (unreliable" in str(unseen.summary(details=True))
        for read in readers:
            read(seen)


def test_a_fit_without_factors_has_no_effects_and_no_test():
    res = quiet(pdyn.quasi_difference_gmm, "y ~ x", static(), factors=0)
    assert res.loadings.shape == (300, 0)
    assert "no factors" in res.test_constant_factor().reason
    with pytest.raises(IdentificationError, match="factors=1"):
        _ = res.effects
    fixed = quiet(pdyn.fivr, "y ~ L.y + x + EntityEffects", simulate()[0])
    assert "already has entity effects" in fixed.test_constant_factor().reason


def test_the_constant_test_is_the_wald_test_of_a_general_optimiser():
    data = static(np.ones(5))
    slow = slow_quasi_differences(data, with_trait=False)
    formula, options = "y ~ x | exog(x + z)", {"method": "general", "demean": False}
    test = published(pdyn.quasi_difference_gmm, formula, data, **options).test_constant_factor()
    factor = np.r_[slow.first[1:5], -1.0]
    gap = 1 + slow.first[1:5]
    # The paper fixes the last date's factor. We fix the multiple of it that is nearest to 1.
    multiple = factor.sum() / (factor @ factor)
    assert test.df == 4
    expected = gap @ np.linalg.solve(slow.first_covariance[1:5, 1:5], gap) / multiple**2
    assert_allclose(test.stat, expected, rtol=1e-5)


@pytest.mark.parametrize("factors", [1, 2])
def test_the_concentrated_form_has_fivus_test_and_trait_coefficients(factors):
    data = pdyn.montecarlo.StaticFactors(N=200, T=5).draw(seed=0)
    data["pair"] = data.index.get_level_values(0) // 2
    fit = {"steps": 1, "cov_type": "clustered", "clusters": "pair"}
    formula = "y ~ f1:C(time) + x1 + x2 | exog(x1 + x2 + f1)"
    ours, theirs = (
        quiet(estimator, formula, data, factors=factors, fit=fit)
        for estimator in (pdyn.quasi_difference_gmm, pdyn.fivu)
    )
    assert len(ours.params) == 7 - factors
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-4, atol=1e-9)
    assert_allclose(ours.test_constant_factor().stat, theirs.test_constant_factor().stat, rtol=1e-4)


@pytest.mark.parametrize("steps", [1, 2])
def test_the_constant_test_tells_a_fixed_effect_from_a_factor(steps):
    fixed, varying = simulate(500, 6, 0, effect=1.0)[0], simulate(500, 6)[0]
    for data, is_rejected in [(fixed, False), (varying, True)]:
        test = quiet(pdyn.fivr, DYNAMIC, data, fit={"steps": steps}).test_constant_factor()
        assert (test.pvalue < 0.01) == is_rejected


def test_trait_coefficients_are_those_of_the_joint_gmm():
    data = static(path=PATH)
    slow = slow_quasi_differences(data, with_trait=True)
    with pytest.warns(PanelWarning, match=r"Not identified, and so set to zero: z:C\(t\)\[4\]\."):
        res = pdyn.quasi_difference_gmm(TRAIT, data, method="general", demean=False).fit(1)
    names, places = ["x", *(f"z:C(t)[{t}]" for t in range(4))], [0, 5, 6, 7, 8]
    assert_allclose(res.params[names], slow.first[places], rtol=1e-6)
    expected = slow.first_covariance[np.ix_(places, places)]
    assert_allclose(res.cov.loc[names, names], expected, rtol=1e-4)
    assert (res.n_instruments, res.hansen.df) == (24, 24 - 9)
    assert list(res.sample.dropped_columns) == ["z:C(t)[4]"]
    influence, _ = res._influence_by_entity()
    assert_allclose(influence.T @ influence, res.cov)


def test_a_traits_path_moves_its_own_coefficients_alone():
    clean, res = (
        quiet(pdyn.quasi_difference_gmm, TRAIT, static(path=path)) for path in (0 * PATH, 50 * PATH)
    )
    factor = res.factors["factor1"].to_numpy()
    change = pd.Series(
        50 * (PATH - PATH[4] * factor / factor[4]), [f"z:C(t)[{t}]" for t in range(5)]
    )
    assert_allclose(
        res.params - clean.params, change.reindex(res.params.index, fill_value=0), atol=1e-6
    )
    assert_allclose(res.hansen.stat, clean.hansen.stat)
    again = quiet(pdyn.quasi_difference_gmm, TRAIT, static(), fit={"start": clean.params})
    assert_allclose(again.params, clean.params)


@pytest.mark.parametrize(
    ("terms", "options", "count"),
    [
        ("z * C(t)", {}, 4),
        ("z + z:C(t)", {"factors": "auto"}, 4),
        ("z:C(t) + I(2 * z + 1):C(t)", {}, 4),
        ("z:C(t) + EntityEffects", {}, 3),
        ("z:C(t)", {"subset": "t > 0"}, 3),
        ("C(g):C(t)", {}, 8),
    ],
)
def test_other_ways_to_write_a_trait(terms, options, count):
    data = static(path=PATH * ("z" in terms))
    res = quiet(pdyn.quasi_difference_gmm, f"y ~ x + {terms}", data, **options)
    assert len(res.params) == 1 + count
    assert {*res.params.index, *res.sample.dropped_columns} == set(res.model.design.regressors)
    assert abs(res.params["x"] - 1) < 3 * res.bse["x"] < 0.2
    assert res.hansen.pvalue > 0.01


def test_the_bootstrap_of_a_trait_is_near_the_sandwich():
    fit = {"cov_type": "bootstrap", "reps": 40, "seed": 0}
    res, robust = (
        quiet(pdyn.quasi_difference_gmm, TRAIT, static(path=PATH), fit=own) for own in (fit, {})
    )
    assert_allclose(res.bse, robust.bse, rtol=0.4)


@pytest.mark.parametrize(
    ("formula", "fit", "message"),
    [
        (f"{TRAIT} | exog(x)", {}, "must be exogenous"),
        ("y ~ z:C(t)", {}, "a regressor that varies over time"),
        (TRAIT, {"cov_type": "unadjusted"}, "no classical covariance"),
    ],
)
def test_traits_that_cannot_be_fitted(formula, fit, message):
    with pytest.raises(ValueError, match=message):
        pdyn.quasi_difference_gmm(formula, static()).fit(**fit)
