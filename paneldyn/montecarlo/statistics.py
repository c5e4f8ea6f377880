"""Summaries of simulated errors, each with its Monte Carlo standard error."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from statsmodels.regression.quantile_regression import hall_sheather

from paneldyn._typing import BoolArray, FloatArray

_TEST_LEVEL = 0.05


def measure(statistic: str, errors: FloatArray, pvalues: FloatArray) -> tuple[float, float]:
    """Return a statistic of the replications and its standard error; NaN with fewer than two.

    `errors` are the estimates less the true value. 'size' is the share of p-values below 5%.
    """
    values = pvalues[~np.isnan(pvalues)] if statistic == "size" else errors
    if len(values) < 2:
        return np.nan, np.nan
    value, error = _STATISTICS[statistic](values)
    return float(value), float(error)


def silent_misses(pvalues: FloatArray, warned: BoolArray) -> tuple[float, float]:
    """Return the share of fits that reject the true value and give no warning, and its error."""
    return measure("size", pvalues, np.where(warned & ~np.isnan(pvalues), 1.0, pvalues))


def share_error(share: float, count: int) -> float:
    """Return the binomial standard error. It stays positive for a share of 0 or 1."""
    share = min(max(share, 1 / count), 1 - 1 / count)
    return float(np.sqrt(share * (1 - share) / count))


def _size(pvalues: FloatArray) -> tuple[float, float]:
    share = float(np.mean(pvalues < _TEST_LEVEL))
    return share, share_error(share, len(pvalues))


def _mean(values: FloatArray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean_square(values: FloatArray) -> tuple[float, float]:
    square, error = _mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else 0.0


def _standard_deviation(values: FloatArray) -> tuple[float, float]:
    return _root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def _quantiles(
    values: FloatArray, levels: Sequence[float], weights: Sequence[float]
) -> tuple[float, float]:
    """Return a weighted sum of quantiles, and its asymptotic error.

    The slope of the quantile function is taken over Hall and Sheather's bandwidth. In short runs
    that gives a steadier error than resampling does.
    """
    p, count = np.array(levels), len(values)
    width = np.minimum(hall_sheather(count, p), np.minimum(p, 1 - p))
    below, at, above = np.quantile(values, [p - width, p, p + width])
    slopes = np.multiply(weights, above - below) / (2 * width)
    covariance = np.minimum.outer(p, p) - np.outer(p, p)
    return at @ weights, np.sqrt(slopes @ covariance @ slopes / count)


_STATISTICS: dict[str, Callable[[FloatArray], tuple[float, float]]] = {
    "bias": _mean,
    "median_bias": lambda errors: _quantiles(errors, [0.5], [1]),
    "sd": _standard_deviation,
    "rmse": _root_mean_square,
    "iqr": lambda errors: _quantiles(errors, [0.25, 0.75], [-1, 1]),
    "median_abs_error": lambda errors: _quantiles(np.abs(errors), [0.5], [1]),
    "size": _size,
}
