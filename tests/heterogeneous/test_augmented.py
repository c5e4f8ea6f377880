"""The augmented mean group, the outlier-robust mean, each entity's errors, and `gaps=`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(0, 12, 25)
HOLED = draw_panel(0, 12, 25, absent=0.05)
ECM = "D.y ~ L.y + x + D.x"


def fit(formula="y ~ x + z", data=DATA, function=pdyn.mean_group, fit=None, **options):
    return quietly(lambda: function(formula, data, **KEYS, **options).fit(**fit or {}))


@pytest.mark.parametrize("amg", [True, "imposed"])
def test_only_the_estimation_sample_shapes_the_common_process(amg):
    short = HOLED.query("id == 0 and 5 <= t <= 6").assign(id=99, y=[0.0, 50.0])
    found = fit(data=pd.concat([HOLED, short]), amg=amg, subset="t >= 4 and id != 3")
    expected = fit(data=HOLED.query("t >= 4 and id != 3"), amg=amg)
    assert found.sample.dropped_entities["too short"] == [99]
    assert_frame_equal(found.tidy(), expected.tidy())


@pytest.mark.parametrize("amg", [True, "imposed"])
def test_augmented_results_add_up_and_survive_saving(amg, tmp_path):
    res = fit(amg=amg, fit={"robust_mean": True})
    assert_allclose(res.fittedvalues + res.resid, DATA["y"])
    res.save(tmp_path / "fit")
    loaded = pdyn.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    assert_frame_equal(loaded.entity_bse, res.entity_bse)
    with pytest.raises(IdentificationError, match="only within the sample"):
        res.predict(DATA)


def test_a_shock_that_hits_all_entities_alike_leaves_the_imposed_form():
    shocked = DATA.assign(y=DATA["y"] + 9 * np.sin(DATA["t"]))
    assert_frame_equal(fit(data=shocked, amg="imposed").tidy(), fit(amg="imposed").tidy())


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x", {"cce": True}, ValueError, "Remove amg="),
        ("y ~ x", {"amg": "yes"}, ValueError, "imposed"),
        ("y ~ x - 1", {}, FormulaError, "needs an intercept"),
        ("y ~ L.y + x", {"correction": "dbc2"}, ValueError, "common process"),
        ("y ~ x + np.sin(t)", {}, IdentificationError, r"np.sin\(t\) changes alike"),
        ("y ~ x", {"subset": "t != 9"}, PanelDataError, "both at 10 and"),
    ],
)
def test_what_the_augmented_mean_group_refuses(formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(formula, **{"amg": True} | options)


@pytest.mark.parametrize("options", [{"amg": True}, {"fit": {"robust_mean": True}}])
def test_with_a_lag_of_y_only_a_stated_correction_gives_intervals(options):
    default, stated = (fit("y ~ L.y + x", correction=each, **options) for each in ("auto", None))
    assert_series_equal(default.params, stated.params)
    assert default.bse.isna().all()
    assert stated.bse.notna().all()


def rreg(values):
    """Follow the steps of Stata's rreg on a constant, one at a time."""
    count, errors = len(values), values - values.mean()
    values = values[errors**2 / values.var(ddof=1) * count / (count - 1) ** 2 <= 1]
    weights = np.ones(len(values))
    for is_huber, tolerance in [(True, 0.05), (False, 0.01)]:
        change = 1.0
        while change > tolerance:
            errors = values - weights @ values / weights.sum()
            mad = np.median(abs(errors - np.median(errors)))
            u = 0.6745 * errors / (4.685 * mad)
            new = np.minimum(1, 2 * mad / abs(errors)) if is_huber else (1 - u**2).clip(0) ** 2
            change, weights = abs(new - weights).max(), new
    mean = weights @ values / weights.sum()
    q = (0.6745 * (values - mean) / (4.685 * mad)) ** 2
    a = np.mean((q < 1) * (1 - q) * (1 - 5 * q))
    pseudo = (1 + (1 - a) / (a * (weights > 0).sum())) * weights * (values - mean) / a
    return mean, pseudo.std(ddof=1) / np.sqrt(len(values))


@pytest.mark.parametrize("options", [{}, {"cce": True}, {"amg": True}])
def test_the_robust_mean_is_rreg_on_each_coefficient(options):
    data = DATA.assign(y=DATA["y"] + 30 * DATA["x"] * (DATA["id"] == 0))
    res = fit(data=data, fit={"robust_mean": True}, **options)
    expected = [rreg(column) for column in res.entity_params.to_numpy().T]
    assert_allclose(res.tidy()[["estimate", "std_error"]], expected)
    assert_allclose(quietly(res.long_run).loc["x", ["estimate", "std_error"]], expected[-2])
    assert res.params["x"] < res.entity_params["x"].drop(0).max() < res.entity_params["x"].mean()


def test_resamples_take_the_robust_mean_too():
    data = draw_panel(0, 40, 12).eval("y = y + 300 * x * (id == 0)")
    res = fit(data=data, fit={"robust_mean": True, "cov_type": "bootstrap", "reps": 20, "seed": 0})
    assert res.bootstrap_params["x"].max() < 3


def test_the_robust_mean_needs_a_scale():
    with pytest.raises(IdentificationError, match="no scale"):
        fit(data=DATA.eval("y = 1 + x + z + v * (id < 3)"), fit={"robust_mean": True})


def test_an_entitys_errors_after_the_jackknife_are_those_of_its_weighted_sum():
    one = DATA.query("id == 0")
    x, y = np.column_stack([np.ones(24), one["y"][:-1], one["x"][1:]]), one["y"][1:].to_numpy()
    weights = sum(
        weight / parts * np.hstack([np.linalg.pinv(part) for part in np.split(x, parts)])
        for parts, weight in [(1, 3), (2, -3), (3, 1)]
    )
    res, variance = fit("y ~ L.y + x"), np.linalg.lstsq(x, y, rcond=None)[1] / 21
    assert_allclose(res.entity_params.loc[0], weights @ y)
    assert_allclose(res.entity_bse.loc[0] ** 2, variance * np.sum(weights**2, axis=1))


def test_an_entitys_long_run_has_the_delta_methods_error():
    res = fit(ECM, correction=None)
    alone = quietly(pdyn.pooled(ECM, DATA.query("id == 0"), **KEYS).fit, cov_type="unadjusted")
    scale = res.entity_bse.at[0, "x"] / alone.bse["x"]
    expected = scale * quietly(alone.long_run)["std_error"]
    assert_allclose(res.entity_long_run_bse.loc[0], expected, rtol=1e-6)


def test_an_entitys_errors_after_the_pooled_mean_group_include_the_long_runs():
    res = fit(ECM, function=pdyn.pooled_mean_group, correction=None)
    theta, error = res.long_run().loc["x", ["estimate", "std_error"]]
    y, x = DATA.query("id == 0")[["y", "x"]].to_numpy().T
    z = np.column_stack([y[:-1] - theta * x[1:], np.diff(x), np.ones(24)])
    params, rss = np.linalg.lstsq(z, np.diff(y), rcond=None)[:2]
    slopes = params[0] * np.linalg.pinv(z) @ x[1:]
    variances = rss / 24 * np.diag(np.linalg.inv(z.T @ z)) + (slopes * error) ** 2
    assert_allclose(res.entity_bse.loc[0, ["L.y", "D.x", "Intercept"]] ** 2, variances)


def test_the_corrected_pooled_mean_group_has_the_mean_groups_errors_for_the_speed():
    pooled, mean = fit(ECM, function=pdyn.pooled_mean_group), fit(ECM)
    assert_series_equal(pooled.entity_bse["L.y"], mean.entity_bse["L.y"])
    assert pooled.entity_bse.notna().all(axis=None)


def test_the_analytic_corrections_can_keep_the_longest_run():
    holed = DATA.query("not (id == 2 and t == 5)")
    with pytest.raises(PanelDataError, match="gaps='longest'"):
        fit("y ~ L.y + x", holed, correction="dbc2")
    found = fit("y ~ L.y + x", holed, correction="dbc2", gaps="longest")
    expected = fit("y ~ L.y + x", DATA.query("id != 2 or t > 5"), correction="dbc2")
    assert_frame_equal(found.tidy(), expected.tidy())
