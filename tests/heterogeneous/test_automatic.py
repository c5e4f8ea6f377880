"""The default corrections of long panels, against slow versions, and the rules that choose them."""

import re

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import munnell
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel, quietly

FORMULA = "y ~ L.y + x"
ALL = [pdyn.mean_group, pdyn.pooled_mean_group, pdyn.pooled_cce]
DATA = draw_panel(0, 12, 37)


def fit(function, data=DATA, formula=FORMULA, **options):
    return quietly(function(formula, data, **KEYS, **options).fit)


def text(res):
    return " ".join(str(res.summary()).split())


def test_munnells_states_agree_with_a_separate_program():
    states = munnell.load().rename(columns={"ST_ABB": "id", "YR": "t"})
    states = states.assign(y=np.log(states["GSP"]), x=np.log(states["EMP"]))
    columns = ["estimate", "std_error"]
    found = fit(pdyn.mean_group, states).tidy().loc[["L.y", "x"], columns]
    assert_allclose(found, [[0.528604, 0.109880], [0.406582, 0.143663]], atol=1e-6)
    found = fit(pdyn.pooled_mean_group, states, "D.y ~ L.y + x + D.x").long_run().loc["x"]
    y, x = (states.pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")
    whole, *halves = (back_substitute(y[:, a:b], x[:, a:b]) for a, b in [(0, 17), (0, 9), (8, 17)])
    assert found["estimate"] == pytest.approx(2 * whole - np.mean(halves), abs=1e-7)
    assert found["std_error"] == pytest.approx(0.119, abs=5e-4)


def back_substitute(y, x):
    """Iterate between the speeds and the long run. Forty steps would leave an error of 1e-4."""
    w = np.stack([np.diff(x), np.ones_like(x[:, 1:])], axis=2)
    columns = np.stack([np.diff(y), y[:, :-1], x[:, 1:]], axis=2)
    change, lag, x = np.moveaxis(columns - w @ np.linalg.pinv(w) @ columns, 2, 0)
    theta = np.sum(x * lag) / np.sum(x * x)
    for _ in range(200):
        gap = lag - theta * x
        phi = (np.sum(gap * change, axis=1) / np.sum(gap**2, axis=1))[:, None]
        weights = phi / np.sum((change - phi * gap) ** 2, axis=1, keepdims=True)
        theta = np.sum(weights * x * (phi * lag - change)) / np.sum(weights * phi * x**2)
    return theta


@pytest.mark.parametrize(
    ("function", "count"), [(ALL[0], 12), (ALL[1], 12), (ALL[1], 101)], ids=["mean", "2", "3"]
)
def test_the_jackknives_combine_fits_on_subsets(function, count):
    data = draw_panel(0, count, 37)

    def figure(res):
        return res.params if function is pdyn.mean_group else res.long_run()["estimate"]

    def on_parts(parts):
        subsets = (f"{36 // parts * j} < t <= {36 // parts * (j + 1)}" for j in range(parts))
        return sum(figure(fit(function, data, correction=None, subset=s)) for s in subsets) / parts

    weights = [3, -3, 1] if function is pdyn.mean_group or count > 100 else [2, -1]
    expected = sum(weight * on_parts(parts) for parts, weight in enumerate(weights, 1))
    assert_allclose(figure(fit(function, data)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "correction"),
    [((50, 21), "jackknife"), ((64, 32), "thirds"), ((64, 33), "jackknife")],
)
def test_the_pooled_long_run_takes_thirds_in_a_wide_and_short_panel(shape, correction):
    assert fit(pdyn.pooled_mean_group, draw_panel(0, *shape)).model.correction == correction


def test_the_double_filter_is_one_regression_for_each_row():
    wide = DATA.pivot(index="t", columns="id", values=["y", "x"])
    y, x = wide["y"].to_numpy(), wide["x"].to_numpy()
    columns = np.stack([y[1:], y[:-1], x[1:]], axis=1)
    own = np.column_stack([np.ones(36), columns.mean(axis=2)])

    def error(date, others):
        weights = own[date] @ np.linalg.pinv(own[others])
        return (columns[date] - np.tensordot(weights, columns[others], 1)) / np.sqrt(
            1 + weights @ weights
        )

    later = np.array([error(t, slice(t + 1, None)) for t in range(4, 32)])
    z = np.array([error(t, slice(t)) for t in range(4, 32)])[:, 1:]
    inverse = np.linalg.inv(np.einsum("tin,tjn->ij", z, later[:, 1:]))
    params = inverse @ np.einsum("tin,tn->i", z, later[:, 0])
    influence = inverse @ np.einsum("tin,tn->in", z, later[:, 0] - params @ later[:, 1:])
    res = fit(pdyn.pooled_cce)
    assert_allclose(res.params, params)
    assert_allclose(res.bse**2, np.sum(influence**2, axis=1) * 12 / 11)


@pytest.mark.parametrize("function", ALL)
def test_the_summary_has_the_uncorrected_estimate_and_survives_saving(function, tmp_path):
    res, plain = fit(function), fit(function, correction=None)
    row = rf"L.y {res.params['L.y']:.4f} (\S+ ){{5}}{plain.params['L.y']:.4f}"
    assert re.search(row, text(res))
    res.save(tmp_path / "fit", remove_data=True)
    loaded = pdyn.load(tmp_path / "fit")
    assert re.search(row, text(loaded))
    assert_frame_equal(loaded.long_run(), res.long_run())
    if function is not pdyn.pooled_cce:
        assert_series_equal(loaded.predict(DATA), plain.predict(DATA))


@pytest.mark.parametrize("function", ALL)
def test_resamples_are_corrected_too(function):
    model = function(FORMULA, draw_panel(0, 60, 31), **KEYS)
    res = quietly(model.fit, cov_type="bootstrap", reps=40, seed=0)
    plain = fit(function, draw_panel(0, 60, 31), correction=None)
    centre = res.bootstrap_params["L.y"].mean()
    assert abs(centre - res.params["L.y"]) < abs(centre - plain.params["L.y"])


@pytest.mark.parametrize("function", [pdyn.mean_group, pdyn.pooled_cce])
def test_static_models_are_not_corrected(function):
    fits = (fit(function, formula="y ~ x", correction=each) for each in ("auto", None))
    assert_frame_equal(*(res.tidy() for res in fits))


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("shape", [(30, 8), (400, 25)])
def test_no_interval_where_none_covers(function, shape):
    res = fit(function, draw_panel(0, *shape))
    assert res.params.notna().all()
    assert res.bse.isna().all()
    assert res.long_run()["std_error"].isna().all()
    assert "correction=None" in text(res)


def test_short_entities_get_dbc2():
    data = draw_panel(0, 12, 10)
    res = fit(pdyn.mean_group, data)
    corrections = ("dbc2", "jackknife", None)
    stated, halves, plain = (fit(pdyn.mean_group, data, correction=each) for each in corrections)
    assert_series_equal(res.params, stated.params)
    change = stated.params - plain.params
    biases = np.array([3.5 * change["L.y"] * change, stated.params - halves.params])
    assert_allclose(res.cov_params(), stated.cov_params() + biases.T @ biases)
    assert "strictly exogenous" in text(res)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize("terms", ["", " + D.x + D.z + D.v + D.w"])
def test_fourteen_countries_with_four_regressors_get_intervals(function, terms):
    data = draw_panel(0, 14, 31).assign(w=np.random.default_rng(1).normal(size=14 * 31))
    res = fit(function, data, "D.y ~ L.y + x + z + v + w" + terms)
    assert pd.concat([res.bse, res.long_run()["std_error"]]).notna().all()


def test_hausman_on_corrected_fits_is_the_same_in_either_order_and_spelling():
    pooled, mean = fit(ALL[1]), fit(ALL[0], formula="D.y ~ L.y + x")
    test = pdyn.hausman(pooled, mean)
    assert test.df == (1, 11)
    assert test.stat == pytest.approx(pdyn.hausman(fit(ALL[0]), pooled).stat)


def test_the_reason_for_no_interval_names_the_dummy():
    data = draw_panel(0, 12, 30).eval("late = 1.0 * (t > 20)")
    assert "no coefficient for late," in text(
        fit(pdyn.pooled_mean_group, data, "y ~ L.y + x + late")
    )


def test_cs_ardl_has_intervals_for_28_entities_and_36_dates():
    res = fit(pdyn.mean_group, draw_panel(0, 28, 36), cce=True, cce_lags="auto")
    assert res.bse.notna().all()


def test_the_pooled_long_run_is_jackknifed_if_a_dummy_varies_throughout_in_a_few_entities():
    data = draw_panel(0, 12, 31).eval("d = 1.0 * ((t > 20) | ((id < 4) & (t < 8)))")
    formula = "y ~ L.y + x + d"
    res = fit(pdyn.pooled_mean_group, data, formula)
    assert res.bse.notna().all()
    assert res.long_run()["std_error"].notna().all()
    mean = fit(pdyn.mean_group, data, formula, correction="dbc2")
    assert res.params["L.y"] == pytest.approx(mean.params["L.y"])
