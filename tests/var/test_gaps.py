"""Gaps in series: left as gaps, or filled by the smoother."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from paneldyn.panel import Calendar
from paneldyn.var.engine.dates import dates_at
from paneldyn.var.series_data import fill_gaps
from tests.var.samples import macro, reference

MACRO = macro()
GAPS = MACRO["t"].between(100, 102) | (MACRO["president"] == 1)
GAPPED = MACRO.assign(unemp=MACRO["unemp"].mask(GAPS))


def fit(data, formula="gdp + unemp ~ 1", time="t", **options):
    return pdyn.granger_var(formula, data, time=time, lags=2, **options).fit()


def penalised(series, ratio):
    """The smoother as penalised least squares: the trend, the noise variance and the deviance."""
    seen, y = ~np.isnan(series), np.nan_to_num(series)
    curvature = np.diff(np.eye(len(y)), 2, axis=0)
    matrix = np.diag(1.0 * seen) + ratio * curvature.T @ curvature
    trend = np.linalg.solve(matrix, y)
    squares = np.sum((y - trend)[seen] ** 2) + ratio * np.sum((curvature @ trend) ** 2)
    noise = squares / (seen.sum() - 2)
    logs = np.linalg.slogdet(matrix)[1] - (len(y) - 2) * np.log(ratio)
    return trend, noise, (seen.sum() - 2) * np.log(noise) + logs


def test_a_gap_is_a_gap_as_in_gretl():
    res, gretl = fit(GAPPED), reference("gretl")
    by_variable = ["Intercept", "L.gdp", "L2.gdp", "L.unemp", "L2.unemp"]
    test = res.granger("unemp", "gdp")
    assert res.nobs == gretl["gapped_nobs"][0]
    assert_allclose(res.params.loc[by_variable, "gdp"], gretl["gapped_params"])
    assert_allclose([test.stat, test.pvalue], gretl["gapped_granger"])
    assert res.sample.lost == {"missing values": 13, "no lag or lead on the calendar": 24}
    assert not res.filled.any(axis=None)


def test_the_checks_never_join_the_two_sides_of_a_gap():
    res = fit(MACRO[~GAPS])
    level, change = GAPPED["unemp"], GAPPED["unemp"].diff()
    x = sm.add_constant(pd.concat([level.shift(), change.shift()], axis=1).to_numpy())
    assert_allclose(
        res.adf(1).loc["unemp", "stat"], sm.OLS(change, x, "drop").fit().tvalues.iloc[1]
    )

    errors = dict(zip(res.resids.index, res.resids.to_numpy(), strict=True))
    inverse, total = np.linalg.inv(np.cov(res.resids.T, ddof=0)), 0.0
    for lag in range(1, 6):
        pairs = [np.outer(errors[t], errors[t - lag]) for t in errors if t - lag in errors]
        total += np.trace(sum(pairs).T @ inverse @ sum(pairs) @ inverse) / len(pairs)
    assert_allclose(res.test_whiteness(5).stat, total)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6), log_ratio=st.floats(-6, 6), scale=st.sampled_from([1e-9, 1, 1e9])
)
def test_the_smoother_is_penalised_least_squares(seed, log_ratio, scale):
    rng = np.random.default_rng(seed)
    series = np.where(rng.random(40) < 0.3, np.nan, rng.normal(size=40).cumsum())
    expected = np.where(np.isnan(series), penalised(series, np.exp(log_ratio))[0], series)
    expected[pd.Series(series).interpolate(limit_area="inside").isna()] = np.nan
    variances = (np.exp(log_ratio) * scale**2, scale**2)
    assert_allclose(fill_gaps(scale * series, variances).values / scale, expected, atol=1e-7)


def test_the_fill_maximises_the_likelihood_and_is_marked():
    series = GAPPED["unemp"].to_numpy()
    ratio = np.exp(minimize_scalar(lambda x: penalised(series, np.exp(x))[2], (-5, -1)).x)
    trend, noise, _ = penalised(series, ratio)
    res = fit(GAPPED, fill="kalman")
    assert_allclose(res.fill_variances.loc["unemp"], [noise, noise / ratio], rtol=1e-4)
    assert_allclose(res.series["unemp"][GAPS.to_numpy()], trend[GAPS], atol=1e-5)
    assert (res.series["unemp"].to_numpy() == series)[~GAPS].all()
    assert (res.filled["unemp"].to_numpy() == GAPS).all()
    assert not res.filled["gdp"].any()
    assert "13 of unemp" in res.summary().as_text()
    assert_allclose(res.params, fit(res.series, time=None).params)
    assert GAPPED["unemp"].isna().sum() == 13


def test_absent_rows_are_filled_like_empty_ones():
    blank = MACRO.assign(gdp=MACRO["gdp"].mask(GAPS), unemp=GAPPED["unemp"])
    empty, absent = (fit(data, time="quarter", fill="kalman") for data in (blank, MACRO[~GAPS]))
    assert_allclose(absent.params, empty.params)
    assert absent.filled.equals(empty.filled)
    assert absent.resids.index.equals(empty.resids.index)
    assert absent.sample == empty.sample


def test_levels_are_filled_before_they_are_differenced():
    res = fit(GAPPED, "gdp + D.unemp ~ 1", fill="kalman")
    levels = fit(GAPPED, fill="kalman").series
    assert_allclose(res.params, fit(levels, "gdp + D.unemp ~ 1", time=None).params)
    assert res.filled["D.unemp"].sum() == 24


def test_only_inner_gaps_are_filled():
    unemp = MACRO["unemp"][40:-4].drop([70, 71])
    res = fit(MACRO.assign(unemp=unemp), fill="kalman")
    assert res.filled.sum().to_dict() == {"gdp": 0, "unemp": 2}
    assert_allclose(res.params, fit(MACRO.assign(unemp=unemp)[40:-4], fill="kalman").params)


def test_too_little_to_fill_from():
    with pytest.raises(PanelDataError, match="unemp has 4 values"):
        fit(MACRO.assign(unemp=MACRO["unemp"][::60]), fill="kalman")


QUARTERS = pd.period_range("2000Q1", periods=12, freq="Q")
MONTHS = pd.period_range("2000-07", periods=12, freq="M")


@pytest.mark.parametrize(
    ("dates", "freq", "expected"),
    [
        (pd.Index(np.arange(1950, 2010, 5)), None, None),
        (pd.Index(2000 + np.arange(12) / 4), None, None),
        (QUARTERS, None, None),
        (QUARTERS.astype(str), None, QUARTERS),
        (QUARTERS.to_timestamp(), None, None),
        (pd.date_range("2000-01-31", periods=12, freq="ME"), None, None),
        (pd.date_range("2000-03-05", periods=12, freq="7D", tz="Europe/Paris"), None, None),
        (pd.date_range("2000-01-03", periods=12, freq="B"), "B", None),
        (pd.date_range("2000-01-03", periods=12, freq="h"), None, None),
        (pd.date_range("2000-07-01", periods=12, freq="BME"), "M", MONTHS),
        (100 * MONTHS.year + MONTHS.month, "M", MONTHS),
    ],
)
def test_dates_are_found_for_gaps_and_forecasts(dates, freq, expected):
    calendar, _ = Calendar.read(pd.Series(dates[[0, 1, 2, 5, 6, 7, 8]], name="t"), freq)
    assert list(dates_at(calendar, np.arange(12), freq)) == list(
        dates if expected is None else expected
    )


def test_irregular_waves_count_on_from_the_last():
    calendar, _ = Calendar.read(pd.Series([1990, 1993, 2001], name="t"), "rank")
    assert list(dates_at(calendar, np.array([3, 4]), "rank")) == ["2001+1", "2001+2"]
