"""The choice of lags in the cointegration tests, by the rule of `lag_criteria`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.diagnostics.engine.kao import Kao
from paneldyn.diagnostics.engine.lag_criteria import Criterion, largest_order, summed_criterion
from paneldyn.diagnostics.engine.null import CointegrationStatistic
from paneldyn.diagnostics.engine.regressions import (
    TRENDS,
    Regression,
    dickey_fuller,
    difference,
    pooled_regression,
    static_residuals,
)
from paneldyn.diagnostics.engine.westerlund import ErrorCorrection
from paneldyn.panel.grid import shift


def most_lags(statistic: CointegrationStatistic, dates: int) -> int:
    """Return the largest order to try by default, for entities of length `dates`.

    The bootstrap's VAR has a column for each lag of each series, as the error-correction
    regression has.
    """
    rows, columns = dates - 1, 1
    if isinstance(statistic, ErrorCorrection):
        rows -= statistic.leads
        columns += TRENDS[statistic.trend] + statistic.n_regressors * (2 + statistic.leads)
    return largest_order(rows, columns, statistic.n_series)


def choose_lags(
    statistic: CointegrationStatistic,
    series: FloatArray,
    eligible: BoolArray,
    criterion: Criterion,
    stata: bool,
) -> int:
    """Return the order, up to `statistic.lags`, with the least criterion on common rows.

    The error-correction test compares its own regressions. The other tests compare Dickey-Fuller
    regressions of the residuals. With `stata` the Dickey-Fuller regression is pooled over the
    entities and has at least one lag, as in xtcointtest.
    """
    orders = range(min(int(stata), statistic.lags), statistic.lags + 1)
    n = eligible.shape[1]
    if isinstance(statistic, ErrorCorrection):
        rows = statistic.regression(series, eligible).rows
        fits = [replace(statistic, lags=order).regression(series, rows) for order in orders]
    else:
        if isinstance(statistic, Kao):
            e = statistic.residuals(series, eligible, n)
        else:
            e = static_residuals(series, statistic.trend, eligible)[1]
        rows = ~np.isnan(e + shift(e, statistic.lags + 1))
        fits = [_dickey_fuller(e, order, rows, pooled=stata) for order in orders]
    criteria = [
        summed_criterion(criterion, fit.fits.rss, fit.fits.nobs, len(fit.fits.params))
        for fit in fits
    ]
    return orders[int(np.argmin(criteria))]


def _dickey_fuller(e: FloatArray, lags: int, rows: BoolArray, pooled: bool) -> Regression:
    if not pooled:
        return dickey_fuller(e, "n", lags, rows)[0]
    change = difference(e)
    past = [shift(change, lag) for lag in range(1, lags + 1)]
    return pooled_regression(change, [*past, shift(e, 1)], rows, e.shape[1])
