"""The defaults' standard errors allow for the bias that their corrections leave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.montecarlo.designs.base import autoregress, tidy
from tests.panels import KEYS, draw_panel, quietly

FORMULA = "y ~ L.y + x"


def fit(function, data, formula=FORMULA, **options):
    return quietly(function(formula, data, **options).fit)


def square(vector):
    return np.outer(vector, vector)


def unequal_slopes(n_entities, n_dates, spread):
    x_shocks, errors = np.random.default_rng(0).normal(size=(2, n_dates, n_entities))
    x, slopes = autoregress(x_shocks, 0.9), 1 + spread * np.linspace(-1, 1, n_entities)
    return tidy({"y": autoregress(slopes * x + errors, 0.5), "x": x})


def test_thirds_with_averages_allow_for_two_biases():
    data = draw_panel(0, 12, 37)
    res, halves, plain = (
        fit(pdyn.mean_group, data, **KEYS, cce=True, correction=each)
        for each in ("auto", "jackknife", None)
    )
    biases = square(res.params - plain.params) / 9 + square(res.params - halves.params)
    assert_allclose(res.cov_params(), res.entity_params.cov() / 12 + biases)
    assert "widened" in res.cov_description


def test_halves_allow_for_a_third_of_their_correction():
    res, halves, plain = (
        fit(pdyn.mean_group, draw_panel(0, 12, 31), **KEYS, cce=True, cce_lags=3, correction=each)
        for each in ("auto", "jackknife", None)
    )
    assert_allclose(res.params, halves.params)
    assert_allclose(res.cov_params(), halves.cov_params() + square(res.params - plain.params) / 9)


@pytest.mark.parametrize(
    ("function", "n_dates", "options"),
    [(pdyn.mean_group, 13, {}), (pdyn.mean_group, 37, {"cce": True})],
)
def test_the_allowance_is_the_same_in_error_correction_form(function, n_dates, options):
    levels, changes = (
        fit(function, draw_panel(0, 12, n_dates), formula, **KEYS, **options)
        for formula in ("y ~ L.y + x + L.x", "D.y ~ L.y + x + D.x")
    )
    assert "widened" in levels.cov_description
    assert_allclose(levels.long_run(), changes.long_run())


def test_the_pooled_mean_groups_speed_has_the_mean_groups_allowance():
    data = draw_panel(0, 12, 11)
    pooled, mean = (fit(f, data, **KEYS) for f in (pdyn.pooled_mean_group, pdyn.mean_group))
    assert mean.model.correction == "dbc2"
    assert pooled.bse["L.y"] == pytest.approx(mean.bse["L.y"])


def test_pooled_cce_reaches_the_mean_group_if_slopes_differ_a_little():
    data = unequal_slopes(20, 60, 0.4)
    res = fit(pdyn.pooled_cce, data)
    pooled, mean = (
        fit(f, data, cce=True, correction=None).params for f in (pdyn.pooled_cce, pdyn.mean_group)
    )
    influence = res._entity_influence().to_numpy()
    sandwich = influence.T @ influence * 20 / 19
    assert_allclose(res.cov_params(), sandwich + square(pooled - mean.drop("Intercept")))


def test_pooled_cce_gives_no_interval_if_slopes_differ_much():
    res = fit(pdyn.pooled_cce, unequal_slopes(100, 80, 1.0))
    assert res.params.notna().all()
    assert res.bse.isna().all()
    assert "Use mean_group with cce=True" in " ".join(str(res.summary()).split())


def test_entities_too_short_for_slopes_of_their_own_do_not_hide_unequal_slopes():
    data = unequal_slopes(100, 80, 1.0)
    entity, date = (data.index.codes[level] for level in (0, 1))
    res = fit(pdyn.pooled_cce, data[(entity > 2) | (date < 6)])
    assert res.n_entities == 100
    assert res.bse.isna().all()


@pytest.mark.parametrize("formula", [FORMULA, "D.y ~ L.y + x"])
def test_hausman_allows_for_the_same_biases(formula):
    data = draw_panel(0, 12, 31)
    plain, halves = (
        fit(pdyn.mean_group, data, **KEYS, cce=True, cce_lags=3, correction=each)
        for each in (None, "jackknife")
    )
    res = fit(pdyn.mean_group, data, formula, **KEYS, cce=True, cce_lags=3)
    # The bias is a third of the contrast d, and so d'(V + dd'/9)^-1 d = W / (1 + W / 9).
    unwidened = pdyn.hausman(plain, halves).stat
    assert pdyn.hausman(plain, res).stat == pytest.approx(unwidened / (1 + unwidened / 9))


def test_hausman_on_the_pooled_long_run_allows_for_the_mean_groups_biases():
    data = draw_panel(0, 12, 11)
    pooled, mean = (fit(f, data, **KEYS) for f in (pdyn.pooled_mean_group, pdyn.mean_group))
    ratio, own = mean.long_run(interval="delta").loc["x"], mean.entity_params
    changes = own["x"] + ratio["estimate"] * own["L.y"]
    influence = (changes - changes.mean()) / (12 * (1 - mean.params["L.y"]))
    allowance = ratio["std_error"] ** 2 - np.sum(influence**2) * 12 / 11
    variance = np.sum((influence - pooled._long_run_influence()["x"]) ** 2) + allowance
    contrast = ratio["estimate"] - pooled.long_run().at["x", "estimate"]
    assert allowance > 0
    assert pdyn.hausman(pooled, mean).stat == pytest.approx(contrast**2 / variance * 11 / 12)
