"""The warnings that the data contradict a factor model's assumptions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.factor.candidates import FactorSettings
from paneldyn.factor.engine.specification_tests import random_gaps_test
from tests.factor.helpers import DYNAMIC, frame, published, quiet, warned

ESTIMATORS = [pdyn.fivu, pdyn.fivr, pdyn.quasi_difference_gmm]


def panel(factor, n_entities, feedback=0.0):
    """Draw y = 0.5 L.y + x + loading * factor + error, and return it with the loadings."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=n_entities)
    errors, x, y = rng.normal(size=(3, len(factor), n_entities))
    for t in range(1, len(factor)):
        x[t] += factor[t] * loadings / 2 + feedback * errors[t - 1]
        y[t] = 0.5 * y[t - 1] + x[t] + factor[t] * loadings + errors[t]
    return frame(y=y, x=x), loadings


def with_exits(data, leaves):
    entities, dates = (data.index.get_level_values(level) for level in (0, 1))
    return data[~leaves[entities] | (dates < 4)]


@pytest.mark.parametrize("estimator", ESTIMATORS[:2])
def test_gaps_are_told_of_when_they_go_with_the_loadings(estimator):
    data, loadings = panel([1, 1, -1, 2, 1, -2], 600)
    at_random = quiet(estimator, DYNAMIC, with_exits(data, np.arange(600) % 2 == 0))
    selective = quiet(estimator, DYNAMIC, with_exits(data, np.abs(loadings) > 0.7))
    assert not at_random.warnings
    assert "unrelated to the loadings" in str(at_random.summary())
    assert warned(selective, "balanced=True")


def test_the_test_of_gaps_equals_a_score_test_on_the_rows():
    data = panel([1, 1, -1, 2, 1, -2], 100)[0].sample(frac=0.9, random_state=0)
    candidates = pdyn.fivu("y ~ x", data)._candidates(FactorSettings(1))
    found = random_gaps_test(candidates.data, 0.8 / candidates.units)

    def centred(values):
        return values - values.groupby("t").transform("mean")

    u, x = centred(data["y"] - 0.8 * data["x"]), centred(data["x"])
    dates = data.assign(date=data.index.get_level_values("t"))["date"].groupby("id")
    scores = np.array(
        [
            (centred(dates.transform(spell)) * centred(value)).groupby("id").sum()
            for spell in ("size", "mean")
            for value in (u, u * u, u * x)
        ]
    )
    total = scores.sum(axis=1)
    assert_allclose([found.stat, found.df], [total @ np.linalg.solve(scores @ scores.T, total), 6])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_rejected_model_names_the_regressors_that_it_takes_as_exogenous(estimator):
    data = panel([1, 1, -1, 2, 1], 1000, feedback=0.7)[0]
    formula = "y ~ L.y + x" + ("" if estimator is pdyn.quasi_difference_gmm else " | exog(x)")
    assert warned(quiet(estimator, formula, data), "takes x as strictly exogenous")
    assert not warned(quiet(estimator, DYNAMIC, data), "J test rejects")


def test_fivr_says_when_its_own_assumption_may_fail():
    design = pdyn.montecarlo.DynamicFactors(N=400)
    data = design._draw_with_factors(0, drift=0.5)[0]
    assert warned(quiet(pdyn.fivr, DYNAMIC, data), "FIVR's extra assumption")


def test_quasi_differencing_is_checked_against_fivu():
    small, large = (
        published(pdyn.quasi_difference_gmm, DYNAMIC, panel([2, 2, -2, 2, 2, -2, last], 500)[0])
        for last in (0.1, 2)
    )
    assert abs(small.params["L.y"] - 0.5) > 2 * small.bse["L.y"]
    assert warned(small, "FIVU, which makes the same assumptions")
    assert not large.warnings


@pytest.mark.parametrize("kind", [pdyn.fivu, pdyn.fivr])
def test_the_bias_equals_the_own_terms_of_the_whole_jacobian(kind):
    data = panel([1, 1, -1, 2, 1, -2], 100)[0]
    estimator = kind("y ~ L.y + x", data)._candidates(FactorSettings(1)).get(1)
    params, structure = estimator.minima[0].params, estimator.structure
    slopes, root = structure.jacobian(params[None])[0], estimator.moments.weight.root
    projection = np.linalg.pinv(root @ slopes, rcond=1e-8)
    bread, net = projection @ projection.T, root.T @ (root - root @ slopes @ projection @ root)
    scores = structure.scores(params, slice(None))
    own = []
    for step in np.eye(2, len(params)):  # the scores' random part is linear in the coefficients
        changes = structure.scores(params + 1e-6 * step, slice(None)) - scores
        own.append(sum(d @ net @ g for d, g in zip(changes.T / 1e-6, scores.T, strict=True)))
    assert_allclose(estimator.first_order_bias(), -bread[:2, :2] @ own / 100**2, rtol=1e-3)


def test_fivu_warns_of_its_bias_until_the_entities_are_many():
    few, many = (
        published(pdyn.fivu, "y ~ L.y + x", panel(np.ones(10), n_entities, 0.3)[0])
        for n_entities in (150, 3000)
    )
    assert warned(few, "finite-sample bias of L.y")
    assert not many.warnings


def test_an_imprecise_fivr_beside_trends_casts_no_doubt_on_fivu():
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 7, 600))
    factors = np.column_stack([[1, 2, -1, 0.5, 1.5, -0.7, 1], np.arange(7)])
    data = frame(y=x + factors @ rng.normal(size=(2, 600)) + 0.3 * errors, x=x)
    res, restricted = (
        published(kind, "y ~ L.y + x + EntityTrends", data) for kind in ESTIMATORS[:2]
    )
    assert_allclose(res.params, [0, 1], atol=0.1)
    assert ((res.params - restricted.params).abs() > 3 * res.bse).any()
    assert not warned(res, "disagree")
