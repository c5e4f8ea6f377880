"""The outlier-robust mean of xtmg, which is Stata's ``rreg`` on a constant (Hamilton 1991)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn._typing import FloatArray
from paneldyn.errors import IdentificationError

# The biweight is zero beyond this many median absolute deviations (MAD).
_BIWEIGHT_REACH = 4.685 / 0.6745
# Each stage ends when no weight moves by more than its tolerance.
_HUBER_TOLERANCE, _BIWEIGHT_TOLERANCE = 0.05, 0.01
_MOST_STEPS = 1000


def pseudo_values(estimates: pd.DataFrame) -> pd.DataFrame:
    """Return values whose plain mean and standard error are the robust ones, column by column.

    `estimates` has a row for each entity. A gross outlier, or a missing estimate, gets NaN.
    """
    found = estimates.to_numpy(copy=True)
    for name, column in zip(estimates.columns, found.T, strict=True):
        column[np.isinf(column)] = np.nan
        if np.count_nonzero(~np.isnan(column)) < 2:
            continue
        column[_is_gross_outlier(column)] = np.nan
        kept = ~np.isnan(column)
        column[kept] = _pseudo_values(column[kept], name)
    return pd.DataFrame(found, estimates.index, estimates.columns)


def _is_gross_outlier(values: FloatArray) -> np.ndarray:
    """Mark the values whose Cook's distance, n e^2 / ((n - 1) sum e^2), exceeds 1."""
    squares, count = (values - np.nanmean(values)) ** 2, np.count_nonzero(~np.isnan(values))
    return count * squares > (count - 1) * np.nansum(squares) * (1 + VANISHED)


def _pseudo_values(values: FloatArray, name: str) -> FloatArray:
    """Return mean + (1 + (1 - a) / (a K)) w e / a, as in Street, Carroll and Ruppert (1988).

    w are the weights, K counts the positive ones, and a is the mean slope of w e in e.
    """
    mad = float(np.median(np.abs(values - np.median(values))))
    if mad <= VANISHED * np.median(np.abs(values)):
        raise IdentificationError(
            f"Half of the entities or more have the same estimate for {name}, so the robust mean "
            "has no scale by which to judge outliers. Remove robust_mean=True."
        )
    weights = _reweight(values, np.ones(len(values)), mad, _huber, _HUBER_TOLERANCE)
    weights = _reweight(values, weights, mad, _biweight, _BIWEIGHT_TOLERANCE)
    mean = np.average(values, weights=weights)
    errors = values - mean
    q = np.minimum((errors / (_BIWEIGHT_REACH * mad)) ** 2, 1.0)
    slope = np.mean((1 - q) * (1 - 5 * q))
    factor = 1 + (1 - slope) / (slope * np.count_nonzero(weights))
    return mean + factor * weights * errors / slope


def _reweight(
    values: FloatArray,
    weights: FloatArray,
    mad: float,
    weigh: Callable[[FloatArray], FloatArray],
    tolerance: float,
) -> FloatArray:
    """Alternate between the weighted mean and the weights. The MAD does not depend on the mean."""
    for _ in range(_MOST_STEPS):
        previous, weights = weights, weigh((values - np.average(values, weights=weights)) / mad)
        if np.abs(weights - previous).max() <= tolerance:
            break
    return weights


def _huber(scaled_errors: FloatArray) -> FloatArray:
    return 2 / np.maximum(np.abs(scaled_errors), 2)


def _biweight(scaled_errors: FloatArray) -> FloatArray:
    return np.maximum(1 - (scaled_errors / _BIWEIGHT_REACH) ** 2, 0.0) ** 2
