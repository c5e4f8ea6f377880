"""The tests for unit roots and cointegration, against plm, statsmodels and plain loops."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.stattools import adfuller

import paneldyn as pdyn
from paneldyn.diagnostics import cointegration_pvalues
from paneldyn.diagnostics.engine import null, unit_roots
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from scripts import unit_root_simulations
from tests.heterogeneous.plm import cases, load
from tests.panels import quietly

TESTS = ["ips", "fisher", "llc", "ht", "cips"]
ALL = [(pdyn.unit_root, "u", test) for test in TESTS]
ALL += [(pdyn.cointegration, "y ~ x", test) for test in unit_root_simulations.COINTEGRATION_TESTS]
every_test = pytest.mark.parametrize(("function", "text", "test"), ALL, ids=[row[2] for row in ALL])


@pytest.fixture(autouse=True)
def small_simulations(request, monkeypatch):
    """Most tests here look at statistics, and need no precise p-value."""
    if "precise" not in request.node.name:
        for name, value in [("FEWEST_WALKS", 200), ("WALKS_PER_ENTITY", 10), ("JOINT_DRAWS", 19)]:
            monkeypatch.setattr(null, name, value)
        monkeypatch.setattr(cointegration_pvalues, "_DEFAULT_REPS", (39,))


def draw(seed=0, n=8, dates=24, **options):
    return unit_root_simulations.draw(np.random.default_rng(seed), n, dates, **options)


def bartlett(values, window):
    weights = 1 - np.abs(np.subtract.outer(*[np.arange(len(values))] * 2)) / (window + 1)
    return values @ np.maximum(weights, 0) @ values / len(values)


def left_by(columns, values):
    return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]


@pytest.mark.parametrize(("case", "rows"), cases("ips", "fisher", "llc", "cips"))
def test_statistics_match_plm(case, rows):
    lags = {"lags": "aic", "max_lags": 2} if case.lags == "aic" else {"lags": int(case.lags)}
    options = {"test": case.case, "trend": case.trend, **lags}
    found = quietly(pdyn.unit_root, case.formula, load(case.data), **options)
    figures = found.statistics["value"].to_dict() | found.estimates
    for row in rows.itertuples():
        assert figures[row.name] == pytest.approx(row.value, abs=1e-8), row


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_each_entity_has_the_regression_of_adfuller(trend):
    data = draw(serial=0.5, ragged=True, dates=40)
    found = quietly(pdyn.unit_root, "u", data, test="fisher", trend=trend, lags="aic", max_lags=3)
    expected = [adfuller(u, 3, trend) for _, u in data["u"].groupby("entity")]
    assert_allclose(found.individual, [(row[0], row[2], row[3]) for row in expected])
    assert found.individual["lags"].nunique() > 1
    scores = special.ndtri([mackinnonp(row[0], trend) for row in expected])
    assert found.stat == pytest.approx(scores.sum() / np.sqrt(8))


@pytest.mark.parametrize("stata", [False, True])
@pytest.mark.parametrize(("trend", "mu", "sigma"), [("c", -0.546, 0.889), ("ct", -0.674, 0.949)])
def test_llc_follows_its_four_steps(trend, mu, sigma, stata):
    data, e, v, ratios = draw(dates=32), [], [], []
    for _, u in data["u"].groupby("entity"):
        y, dy = u.to_numpy(), np.diff(u)
        fixed = np.vander(np.arange(31.0), len(trend), increasing=True)
        others = np.column_stack([fixed[1:], dy[:-1]])
        change, level = left_by(others, dy[1:]), left_by(others, y[1:-1])
        s = np.sqrt(np.mean(left_by(level[:, None], change) ** 2))
        e, v = np.append(e, change / s), np.append(v, level / s)
        ratios.append(np.sqrt(bartlett(left_by(fixed[:, : len(trend) - 1 + stata], dy), 10)) / s)
    delta = v @ e / (v @ v)
    variance = np.mean((e - delta * v) ** 2)
    error = np.sqrt(variance / (v @ v))
    expected = (delta / error - len(e) * np.mean(ratios) * error * mu / variance) / sigma
    found = quietly(pdyn.unit_root, "u", data, test="llc", trend=trend, stata=stata)
    assert found.stat == pytest.approx(expected)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
def test_harris_tzavalis_is_standard_normal_on_random_walks(trend):
    statistic = unit_roots.HarrisTzavalis(trend, 0, False, False)
    walks = np.random.default_rng(0).normal(size=(1, 8, 60_000)).cumsum(axis=1)
    walks -= walks[:, :1]
    terms = statistic.measure(walks, ~np.isnan(walks[0]), 150).terms
    draws = statistic.combine(terms.reshape(3, 400, 150).mean(axis=2), 150)[0]
    assert abs(draws.mean()) < 0.2
    assert draws.std() == pytest.approx(1, abs=0.12)


def test_harris_tzavalis_pools_as_within_does():
    data = draw()
    rho = pdyn.within("u ~ L.u", data).fit().params["L.u"]
    for stata, t in [(False, 23), (True, 24)]:
        found = quietly(pdyn.unit_root, "u", data, test="ht", stata=stata)
        variance = 3 * (17 * t**2 - 20 * t + 17) / (5 * (t - 1) * (t + 1) ** 3)
        assert found.stat == pytest.approx((rho - 1 + 3 / (t + 1)) * np.sqrt(8 / variance))


def test_the_variance_ratio_is_that_of_each_entitys_residuals():
    data = draw(ragged=True)
    resid = [sm.OLS.from_formula("y ~ x", rows).fit().resid for _, rows in data.groupby("entity")]
    a = np.array([np.sum(e.cumsum() ** 2) / len(e) ** 4 for e in resid])
    r = np.array([np.sum(e**2) / len(e) ** 2 for e in resid])
    found = pdyn.cointegration("y ~ x", data).statistics
    assert_allclose(found.loc[["VRg", "VRp"], "value"], [np.mean(a / r), a.mean() / r.mean()])


def test_the_error_correction_statistics_are_those_of_a_loop():
    data, parts = draw(ragged=True, dates=34), []
    for _, rows in data.groupby("entity"):
        dy, dx = rows["y"].diff(), rows["x"].diff()
        kept = {"one": 1.0, "t": np.arange(len(rows)), "dy": dy.shift(), "x": rows["x"].shift()}
        kept = pd.DataFrame(kept | {"y": rows["y"].shift()})
        columns = kept.assign(lead=dx.shift(-1), now=dx, lag=dx.shift())
        ols = sm.OLS(dy, columns, missing="drop").fit()
        u = (dy - kept @ ols.params[kept.columns]).dropna().to_numpy()
        c = np.sqrt(bartlett(u, 3) / bartlett((dy - dy.mean()).dropna().to_numpy(), 3))
        columns = columns.dropna()
        v = left_by(columns.drop(columns="y").to_numpy(), columns["y"].to_numpy())
        vdy = v @ dy[columns.index]
        parts.append((ols.tvalues["y"], ols.params["y"], c, ols.df_resid, v @ v, vdy, ols.ssr))
    t, a, c, d, vv, vdy, rss = np.transpose(parts)
    pooled = np.sum(vdy / c) / vv.sum()
    pt = pooled / np.sqrt(np.mean(rss / (d.mean() * c**2)) / vv.sum())
    options = {"test": "error_correction", "trend": "ct", "leads": 1, "window": 3}
    found = pdyn.cointegration("y ~ x", data, **options).statistics["value"]
    assert_allclose(found, [t.mean(), np.mean(d * a / c), pt, d.mean() * pooled])
    assert list(found.index) == ["Gt", "Ga", "Pt", "Pa"]


def test_precise_simulated_moments_are_those_of_the_table():
    data = draw(n=10, dates=13)
    statistic = unit_roots.MeanT("c", 2, False, False)
    draws = null.simulate(statistic, np.ones((13, 10), dtype=bool), data["u"].to_numpy())[0]
    mean, variance = unit_roots._table("ips_moments", "c", 2)[0, 1:]  # at 10 rows
    assert draws.mean() == pytest.approx(mean, abs=0.025)
    assert 10 * draws.var() == pytest.approx(variance, rel=0.08)


def test_precise_critical_values_of_cips_are_pesarans():
    found = pdyn.unit_root("u", draw(n=50, dates=21), test="cips", lags=0).critical_values
    assert_allclose(list(found.values()), [-2.25, -2.11, -2.03], atol=0.04)  # his table II


def test_precise_size_decides_where_the_pvalue_comes_from():
    data = draw(n=40, dates=20)
    plain = pdyn.unit_root("u", data)
    assert (plain.pvalue, plain.note) == (special.ndtr(plain.stat), "")
    chosen = pdyn.unit_root("u", data, lags="aic")
    assert chosen.critical_values["5%"] < -2.5
    assert "simulated" in str(chosen)
    with pytest.warns(PanelWarning, match=r"Stata's conventions .* true null [5-9]\d%"):
        stata = pdyn.unit_root("u", data, test="llc", stata=True)
    assert stata.pvalue == special.ndtr(stata.stat)
    unequal = pdyn.unit_root("u", draw(n=40, dates=20, spread=1.0), test="ht")
    assert unequal.critical_values["5%"] < -2.5


@pytest.mark.parametrize("options", [{"trend": "n"}, {"lags": 9}, {"subset": "time < 9"}], ids=str)
def test_ips_simulates_the_moments_that_its_table_lacks(options):
    found = pdyn.unit_root("u", draw(dates=40), **options)
    assert found.statistics["simulated"].all()
    assert found.critical_values["5%"] == pytest.approx(-1.645, abs=0.15)


@every_test
def test_it_rejects_a_false_null_and_prints_both_hypotheses(function, text, test):
    found = function(text, draw(root=0.2, dates=40), test=test)
    assert (found.statistics["pvalue"] <= 0.05).all()
    assert f"H0: {found.null}\nH1: {found.alternative}" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


@every_test
@settings(max_examples=2)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e9, 1e-9]))
def test_order_labels_units_and_origins_do_not_matter(function, text, test, seed, unit):
    data = draw(seed, spread=0.5)
    other = (unit * (data + 1e6)).reset_index().sample(frac=1, random_state=seed)
    other = other.assign(entity=50 - other["entity"], time=1900 + 5 * other["time"])
    found = quietly(function, text, other, entity="entity", time="time", test=test)
    expected = quietly(function, text, data, test=test)
    assert_allclose(found.statistics.astype(float), expected.statistics.astype(float), rtol=1e-6)


@every_test
def test_subset_takes_its_lags_from_other_rows(function, text, test):
    data, before = draw(), {"ht": 1, "variance_ratio": 0, "pedroni": 0, "kao": 0}.get(test, 2)
    found = quietly(function, text, data, test=test, subset="time >= 6 and entity != 2")
    expected = quietly(function, text, data.query(f"time >= {6 - before} & entity != 2"), test=test)
    assert_allclose(found.statistics.astype(float), expected.statistics.astype(float))
    assert found.sample.mask.tolist() == data.eval("time >= 6 and entity != 2").tolist()
    assert found.nobs == 7 * 18


@every_test
def test_dependence_is_reported_unless_the_test_allows_it(function, text, test):
    if function is pdyn.cointegration:
        allowed = function(text, draw(n=20, factor=1.0), test=test)
        assert (allowed.warnings, allowed.dependence.pvalue < 0.01) == ((), True)
        function = partial(function, bootstrap=False)
    found = quietly(function, text, draw(n=20, factor=1.0), test=test)
    assert any("independent entities" in line for line in found.warnings) == (test != "cips")
    assert quietly(function, text, draw(n=20), test=test).warnings == ()


def test_demeaning_removes_a_uniform_shock_and_reports_any_other():
    data = draw(n=30, dates=40)
    shock = np.tile(np.random.default_rng(1).normal(size=40).cumsum(), 30)
    demeaned = data - data.groupby("time").transform("mean")
    found = pdyn.unit_root("u", data.assign(u=data["u"] + 5 * shock), demean=True)
    assert found.stat == pytest.approx(quietly(pdyn.unit_root, "u", demeaned).stat)
    with pytest.warns(PanelWarning, match="after the dates' means are removed.*cips"):
        pdyn.unit_root("u", draw(n=30, dates=40, factor=2.0), demean=True)


@pytest.mark.parametrize(("function", "text", "test"), [ALL[0], ALL[4], ALL[6]])
def test_short_and_constant_entities_are_named_and_have_no_influence(function, text, test):
    data = draw().query("entity > 0 or time < 6")
    data = data.mask(data.eval("entity == 1"), 0.1, axis=0)
    with pytest.warns(PanelWarning) as caught:
        found = function(text, data, test=test)
    assert "(entity 0) as too short" in str(caught[0].message)
    assert found.sample.dropped_entities == {"too short": [0], "constant": [1]}
    assert found.stat == pytest.approx(quietly(function, text, data.loc[2:], test=test).stat)
    assert found.nobs == found.sample.mask.sum() == found.individual["nobs"].sum()


def test_an_exact_autoregression_is_left_out():
    data = draw()
    data.loc[3, "u"] = 0.5 ** np.arange(24)
    with pytest.warns(PanelWarning, match=r"\(entity 3\) as collinear"):
        assert np.isfinite(pdyn.unit_root("u", data, lags=0).stat)


@every_test
def test_a_gap_is_named(function, text, test):
    with pytest.raises(PanelDataError, match=r"gap before \(entity 3, time 11\)"):
        function(text, draw().drop((3, 10)), test=test)


@every_test
def test_the_longest_run_is_kept_on_request(function, text, test):
    data = draw().drop(3, level="time")
    data = pd.concat([data, draw().query("time == 3 and entity == 0").assign(y=np.nan, u=np.nan)])
    found = quietly(function, text, data, test=test, gaps="longest")
    expected = quietly(function, text, data.query("time > 3"), test=test)
    assert_allclose(found.statistics.astype(float), expected.statistics.astype(float))
    assert found.sample.used + sum(found.sample.lost.values()) == len(data)


@pytest.mark.parametrize(
    ("text", "options", "error", "message"),
    [
        ("u", {"test": "llc", "subset": "time >= (entity == 5)"}, PanelDataError, r"\(entity 5\)"),
        ("u", {"test": "ht", "subset": "time >= (entity == 5)"}, PanelDataError, "balanced"),
        ("u", {"test": "adf"}, ValueError, "choose from"),
        ("u", {"trend": "t"}, ValueError, "choose from"),
        ("u", {"lags": -1}, ValueError, "at least 0"),
        ("u", {"lags": "bic"}, ValueError, "'aic'"),
        ("u", {"lags": 10**9}, ValueError, "limit"),
        ("u", {"lags": 12}, IdentificationError, "too short"),
        ("u", {"max_lags": 3}, ValueError, "only with lags='aic'"),
        ("u", {"test": "ht", "lags": 2}, ValueError, "has no lags"),
        ("u", {"test": "cips", "demean": True}, ValueError, "remove demean"),
        ("u", {"subset": "entity == 0"}, IdentificationError, "adfuller"),
        ("time", {}, IdentificationError, "linear trend"),
        ("np.sin(time)", {"demean": True}, IdentificationError, "alike in all"),
        ("np.sin(time**2)", {"test": "cips"}, IdentificationError, "moves alike"),
        ("u + x", {}, FormulaError, "one variable"),
        ("y ~ x", {}, FormulaError, "is a formula"),
    ],
)
def test_refusals_of_unit_root(text, options, error, message):
    with pytest.raises(error, match=message):
        pdyn.unit_root(text, draw(), **options)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ 1", {}, FormulaError, "unit_root"),
        ("y ~ L.y + x", {}, FormulaError, "Remove L.y"),
        ("y ~ x + TimeEffects", {}, FormulaError, "demean=True"),
        ("y ~ x - 1", {}, FormulaError, "trend="),
        ("y ~ x | iv(u)", {}, FormulaError, "relation alone"),
        ("y ~ x + I(time > 9)", {}, FormulaError, "not one series"),
        ("y ~ x + time", {}, IdentificationError, "time is constant or a linear trend"),
        ("y ~ x + u", {}, IdentificationError, "fits exactly"),
        ("y ~ x + u", {"test": "kao"}, IdentificationError, "fits exactly"),
        ("y ~ x + u", {"test": "pedroni", "lags": "aic"}, IdentificationError, "fits exactly"),
        ("y ~ x", {"test": "error_correction", "leads": 9}, IdentificationError, "too short"),
    ],
)
def test_refusals_of_cointegration(formula, options, error, message):
    with pytest.raises(error, match=message):
        pdyn.cointegration(formula, draw(), **options)


@pytest.mark.slow
@every_test
def test_precise_size(function, text, test):
    found = [quietly(function, text, draw(seed, 50, 25), test=test).pvalue for seed in range(500)]
    assert 0.015 < np.mean(np.array(found) < 0.05) < 0.1
