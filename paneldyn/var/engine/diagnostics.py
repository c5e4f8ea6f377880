"""Tests for unit roots and on residuals. Series run along the calendar, with NaN in the gaps."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from paneldyn._linalg import independent_columns, inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import PanelDataError
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel.grid import shift
from paneldyn.var.engine.least_squares import Regression

TRENDS = ("n", "c", "ct")  # the position is the number of deterministic terms


def usual_max_lags(nobs: int) -> float:
    """Return Schwert's rule of thumb."""
    return 12 * (nobs / 100) ** 0.25


def dickey_fuller(
    series: FloatArray, trend: str, lags: int | str, max_lags: int | None, tested: BoolArray
) -> dict[str, float]:
    """Return the augmented Dickey-Fuller test, with MacKinnon's p-value and critical values.

    Only the dates in `tested` are rows of the regression. statsmodels' `adfuller` takes no gaps,
    so the regression is run here.
    """
    from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp

    level = TRENDS.index(trend)
    if isinstance(lags, str):
        longest = _longest_lag(series, level, tested) if max_lags is None else max_lags
        criteria = _unit_root_regression(series, level, longest, tested).criteria(
            level + 1 + np.arange(longest + 1)
        )
        lags = int(np.argmin(criteria[lags]))
    fit = _unit_root_regression(series, level, lags, tested)
    stat = float(fit.params[level, 0] / np.sqrt(fit.classical_covariance()[level, level]))
    critical = mackinnoncrit(1, trend, len(fit.x))
    test = {"stat": stat, "pvalue": mackinnonp(stat, trend), "lags": lags, "nobs": len(fit.x)}
    return test | dict(zip(("1%", "5%", "10%"), critical, strict=True))


def _unit_root_rows(series: FloatArray, n_trends: int, lags: int, tested: BoolArray) -> FloatArray:
    if n_trends:
        series = series - np.nanmean(series)
    change = series - shift(series, 1)
    trends = [np.arange(len(series)) ** power for power in range(n_trends)]
    lagged = [shift(change, lag) for lag in range(1, lags + 1)]
    table = np.column_stack([*trends, shift(series, 1), *lagged, change])
    return table[tested & ~np.isnan(table).any(axis=1)]


def _longest_lag(series: FloatArray, n_trends: int, tested: BoolArray) -> int:
    """Take statsmodels' rule. With gaps, also keep half of the rows, and more than regressors."""
    rows = len(_unit_root_rows(series, n_trends, 0, tested))
    longest = min(int(np.ceil(usual_max_lags(rows + 1))), (rows + 1) // 2 - n_trends - 1)
    for lags in range(longest, 0, -1):
        left = len(_unit_root_rows(series, n_trends, lags, tested))
        if left >= rows / 2 and left > n_trends + 1 + lags:
            return lags
    return 0


def _unit_root_regression(
    series: FloatArray, n_trends: int, lags: int, tested: BoolArray
) -> Regression:
    if lags >= len(series):
        raise PanelDataError(f"{len(series)} dates are too few for {lags} lagged differences")
    table = _unit_root_rows(series, n_trends, lags, tested)
    nobs, width = table.shape
    if nobs < width:
        raise PanelDataError(f"{nobs} complete rows are too few for {lags} lagged differences")
    if len(independent_columns(table.T @ table, range(width))) < width:
        raise PanelDataError(f"its regression with {lags} lagged differences is collinear")
    return Regression.fit(table[:, -1:], table[:, :-1])


def portmanteau(resid: FloatArray, lags: int, fitted_lags: int) -> HypothesisTest:
    """Test that residuals of dates by equations are uncorrelated up to `lags` (Hosking 1980).

    Each lag is weighted by its own count of pairs, which is n - lag if there are no gaps.
    """
    name, null = "Portmanteau", f"the errors are not autocorrelated up to lag {lags}"
    known = ~np.isnan(resid[:, 0])
    centred = np.nan_to_num(resid - np.nanmean(resid, axis=0))
    white = centred @ inverse_root(centred.T @ centred / known.sum()).T
    stat = 0.0
    for lag in range(1, lags + 1):
        pairs = np.count_nonzero(known[lag:] & known[:-lag])
        if not pairs:
            return HypothesisTest.unavailable(name, null, f"no residuals are {lag} dates apart")
        stat += np.sum((white[lag:].T @ white[:-lag]) ** 2) / pairs
    return HypothesisTest.chi2(name, null, stat, resid.shape[1] ** 2 * (lags - fitted_lags))


def jarque_bera(resid: FloatArray) -> HypothesisTest:
    """Test the skewness and kurtosis of the orthogonalised residuals."""
    from statsmodels.tsa.vector_ar.var_model import test_normality

    rows = resid[~np.isnan(resid[:, 0])]
    nobs, count = rows.shape
    test = test_normality(SimpleNamespace(resid=rows / rows.std(axis=0), nobs=nobs, neqs=count))
    return HypothesisTest.chi2("Jarque-Bera", "the errors are normal", test.test_statistic, test.df)
