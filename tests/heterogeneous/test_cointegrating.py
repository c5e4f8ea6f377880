"""DOLS and FMOLS against arch and plm, under common shocks, and on awkward data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import paneldyn as pdyn
from paneldyn.errors import BiasWarning, FormulaError, IdentificationError, PanelDataError, silenced
from tests.heterogeneous.plm import DATA, load

FIGURES = json.loads((DATA / "cointegrating.json").read_text())
FIRMS = np.log(load("grunfeld")).query("~(firm <= 3 & year < 1935 + firm)")
KEYS = {"entity": "id", "time": "t"}


def draw(seed=0, factor=0.0, n=12, t=40, root=0.5):
    rng = np.random.default_rng(seed)
    loadings = factor * rng.normal(1, 0.5, size=(2, 1, n))
    change, shock = rng.normal(size=(2, t, n)) + loadings * rng.normal(size=(2, t, 1))
    x = change.cumsum(axis=0)
    y = rng.normal(size=n) + x + lfilter([1], [1, -root], 0.5 * change + shock, axis=0)
    keys = {"id": np.tile(np.arange(n), t), "t": np.repeat(np.arange(t), n)}
    return pd.DataFrame(keys | {"y": y.ravel(), "x": x.ravel()})


PANEL = draw()


def fit(formula="y ~ x", data=PANEL, cov_type="auto", **options):
    keys = KEYS if "id" in data else {}
    with silenced():
        return pdyn.cointegrating_regression(formula, data, **keys, **options).fit(
            cov_type=cov_type
        )


@pytest.mark.parametrize("method", ["dols", "fmols"])
@pytest.mark.parametrize(("trend", "ending"), [("n", "- 1"), ("c", ""), ("ct", "+ EntityTrends")])
def test_each_entity_agrees_with_arch(method, trend, ending):
    slopes, errors = np.swapaxes(FIGURES[f"{method} {trend}"], 0, 1)
    options = {"method": method, "window": 2} | (
        {"lags": 1, "leads": 0} if method == "dols" else {}
    )
    formula = f"inv ~ value + capital {ending}"
    res = fit(formula, FIRMS, "robust", **options)
    assert_allclose(res.entity_params, slopes, rtol=1e-7)
    assert_allclose(res.entity_bse, errors, rtol=1e-7)
    assert_allclose(res.params, slopes.mean(axis=0), rtol=1e-7)
    assert_allclose(res.cov_params(), np.cov(slopes.T) / 10, rtol=1e-7)
    assert_allclose(res.pedroni_t(1)["stat"], ((slopes - 1) / errors).sum(0) / 10**0.5, rtol=1e-7)
    kernel = fit(formula, FIRMS, "kernel", **options)
    assert_allclose(kernel.bse, np.linalg.norm(errors, axis=0) / 10, rtol=1e-7)


def test_pooled_dols_agrees_with_plm():
    slope, error = FIGURES["pooled_dols"]
    res = fit("inv ~ value", FIRMS, "robust", lags=1, leads=1, pooled=True)
    assert_allclose([res.params["value"], res.bse["value"]], [slope, error * (10 / 9) ** 0.5])


@pytest.mark.parametrize("method", ["dols", "fmols"])
def test_time_effects_remove_the_date_means(method):
    net = PANEL.assign(**PANEL[["y", "x"]] - PANEL.groupby("t")[["y", "x"]].transform("mean"))
    res, expected = fit("y ~ x + TimeEffects", method=method), fit(data=net, method=method)
    assert_allclose(res.entity_params, expected.entity_params)
    assert_allclose(res.resid, expected.resid, atol=1e-10)


def test_the_default_is_the_spread_unless_the_entities_share_shocks():
    assert fit().bse.equals(fit(cov_type="robust").bse)
    data = draw(factor=1.0)
    res, usual = fit(data=data), fit(data=data, cov_type="robust")
    net = fit("y ~ x + TimeEffects", data)
    assert res.params.equals(usual.params)
    assert_allclose(res.bse, np.hypot(net.bse, res.params - net.params))
    assert not res.warnings
    assert "TimeEffects" in res.sample.notes[0]
    assert "widened for common shocks" in str(res.summary())
    assert "cov_type='robust'" in res.sample.notes[0]
    assert "cross-sectional dependence" in usual.warnings[0]


def test_errors_that_common_shocks_do_not_raise_are_not_called_widened():
    shock = 3 * np.random.default_rng(1).normal(size=40)[PANEL["t"]]
    data = PANEL.assign(y=PANEL["y"] + shock)
    res = fit(data=data)
    assert res.dependence.stat > 3 and res.bse.equals(fit(data=data, cov_type="robust").bse)
    assert "widened" not in str(res.summary()) and "would not raise" in res.sample.notes[0]


def test_fmols_takes_the_default_leads_and_lags_when_they_are_written_out():
    assert fit(method="fmols", lags=2, leads=2).params.equals(fit(method="fmols").params)


def test_a_common_regressor_has_no_standard_error_under_common_shocks():
    data = draw(factor=1.0)
    data["oil"] = np.random.default_rng(1).normal(size=40).cumsum()[data["t"]]
    assert fit("y ~ x + oil", data).bse.isna().tolist() == [False, True]
    with pytest.raises(IdentificationError, match="oil is the same for all entities"):
        fit("y ~ x + oil + TimeEffects", data)


@pytest.mark.slow
def test_the_default_covers_under_a_common_factor_where_the_spread_does_not():
    panels = [draw(seed, factor=1.0, n=40) for seed in range(300)]

    def coverage(cov_type):
        bounds = np.array([fit(data=d, cov_type=cov_type).conf_int().loc["x"] for d in panels])
        return np.mean((bounds[:, 0] < 1) & (bounds[:, 1] > 1))

    assert coverage("auto") > 0.92
    assert coverage("robust") < 0.8


def test_persistent_errors_that_need_more_lags_are_reported():
    data = draw(n=80, root=0.8)
    with pytest.warns(BiasWarning, match="such as lags=6"):
        res = pdyn.cointegrating_regression("y ~ x", data, **KEYS).fit()
    assert abs(fit(data=data, lags=6).params["x"] - 1) < abs(res.params["x"] - 1)
    assert not fit(data=draw(n=80)).warnings


def test_fmols_says_that_it_covers_badly():
    with pytest.warns(BiasWarning, match="FMOLS stays biased"):
        res = pdyn.cointegrating_regression("y ~ x", PANEL, **KEYS, method="fmols").fit()
    assert "FMOLS stays biased" in str(res.summary())


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + TimeEffects"])
def test_rows_outside_the_subset_supply_leads_and_lags(formula):
    res, cut = fit(formula, subset="10 <= t <= 30"), fit(formula, PANEL.query("7 <= t <= 32"))
    assert_allclose(res.entity_params, cut.entity_params)
    assert res.nobs == 12 * 21 == res.sample.mask.sum()


def test_gaps_are_refused_or_cut_and_unfit_entities_are_counted():
    data = PANEL.query("~(id == 0 & t == 5) & ~(id == 1 & t > 8)")
    data = data.assign(x=data["x"].mask(data["id"] == 2, 1.0))
    with pytest.raises(PanelDataError, match="gaps='longest'"):
        fit(data=data)
    res = fit(data=data, gaps="longest")
    assert_allclose(res.params, fit(data=PANEL.query("(id > 2) | (id == 0 & t > 5)")).params)
    assert res.sample.dropped_entities == {"too short": [1], "collinear": [2]}
    assert res.sample.lost == {
        "outside the longest run of dates": 5,
        "no lag or lead on the calendar": 10 * 5,
        "in a dropped entity": 9 + 40,
    }


@pytest.mark.parametrize("pooled", [False, True])
def test_predictions_are_the_long_run_relation_also_after_loading(pooled, tmp_path):
    res = fit("y ~ x + EntityTrends + TimeEffects", pooled=pooled)
    res.save(tmp_path / "dols.pickle")
    loaded = pdyn.load(tmp_path / "dols.pickle")
    assert str(loaded.summary()) == str(res.summary())
    rows = PANEL.query("t == 20").drop(columns="y")
    assert_allclose(loaded.predict(rows), res.fittedvalues[rows.index])
    rise = loaded.predict(rows.assign(x=rows["x"] + 1)) - loaded.predict(rows)
    assert_allclose(rise, res.params["x"] if pooled else res.entity_params["x"])
    assert_allclose(res.resid.groupby(PANEL["id"]).mean(), 0, atol=1e-10)
    assert_allclose(res.margins("x", long_run=True)["estimate"], res.params)
    assert res.long_run().equals(res.tidy())
    assert res.model.title in str(pdyn.compare({"a": res, "b": loaded}))


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ L.y + x", {}, FormulaError, "Remove L.y"),
        ("y ~ before + x", {}, FormulaError, "Remove before"),
        ("y ~ before + x", {"method": "fmols"}, FormulaError, "Remove before"),
        ("y ~ x + L.x", {}, FormulaError, "Write x once"),
        ("y ~ x + C(t > 9)", {}, FormulaError, "not one series"),
        ("y ~ 1", {}, FormulaError, "needs a regressor"),
        ("y ~ x + id", {}, IdentificationError, "id is constant"),
        ("y ~ x", {"lags": 9, "leads": 9}, IdentificationError, "needs 41 .* fewer lags="),
        ("y ~ x", {"lags": 100}, IdentificationError, "fewer lags="),
        ("y ~ x", {"lags": -1}, ValueError, "whole number"),
        ("y ~ x", {"method": "fmols", "leads": 1}, ValueError, "FMOLS has no leads="),
    ],
)
def test_bad_input_says_what_to_do(formula, options, error, words):
    data = PANEL.assign(before=PANEL.groupby("id")["y"].shift())
    with pytest.raises(error, match=words):
        fit(formula, data, **options)
