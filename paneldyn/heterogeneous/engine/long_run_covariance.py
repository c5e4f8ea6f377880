"""Bartlett's estimate of each entity's long-run covariance.

With the autocovariances G_j = sum_t z_t z_(t-j)' / n about zero, and a window of m lags,

    one-sided = sum_(j = 0..m) (1 - j / (m + 1)) G_j,    long-run = one-sided + one-sided' - G_0.

Series are NaN outside an entity's n dates. A `window` is one number, or one for each entity.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from paneldyn._typing import FloatArray, IntArray


def default_window(n_dates: ArrayLike) -> IntArray:
    """Return Newey and West's rule of thumb, 4 (T / 100)^(2/9), to the nearest whole number."""
    return np.rint(4 * (np.asarray(n_dates) / 100) ** (2 / 9)).astype(np.intp)


def one_sided_covariance(series: FloatArray, window: int | IntArray) -> FloatArray:
    """Return the one-sided sum for dates by series by entities, as series by series by entities."""
    return _weighted_autocovariances(series, window, weight_of_lag_0=1.0)


def long_run_covariance(series: FloatArray, window: int | IntArray) -> FloatArray:
    """Return the two-sided sum for dates by series by entities, as series by series by entities."""
    half = _weighted_autocovariances(series, window, weight_of_lag_0=0.5)
    return half + half.swapaxes(0, 1)


def long_run_variance(series: FloatArray, window: int | IntArray) -> FloatArray:
    """Return the long-run variance of one series, which is dates by entities."""
    return long_run_covariance(series[:, None], window)[0, 0]


def _weighted_autocovariances(
    series: FloatArray, window: int | IntArray, weight_of_lag_0: float
) -> FloatArray:
    is_missing = np.isnan(series)
    values = np.where(is_missing, 0.0, series)
    total = weight_of_lag_0 * np.einsum("tin,tjn->ijn", values, values)
    for lag in range(1, min(int(np.max(window)) + 1, len(values))):
        weight = np.maximum(1 - lag / (window + 1), 0.0)
        total += weight * np.einsum("tin,tjn->ijn", values[lag:], values[:-lag])
    return total / np.sum(~is_missing[:, 0], axis=0)
