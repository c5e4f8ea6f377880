"""Two parts of the long-run variances that the tests of Pedroni and Kao share."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray, IntArray


def conditional_variance(covariance: FloatArray) -> FloatArray:
    """Return the variance of the first variable given the others, for each entity or panel."""
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(len(covariance) - 1):
            last = covariance[:-1, -1]
            covariance = covariance[:-1, :-1] - last[:, None] * last / covariance[-1, -1]
    return covariance[0, 0]


def newey_west_bandwidth(series: FloatArray) -> tuple[IntArray, IntArray]:
    """Return Stata's automatic bandwidth h for centred `series`, and the pilot lag behind it.

    `series` is dates by variables by entities, NaN outside an entity's n rows. With the
    autocovariances g_j up to the pilot lag, summed over the variables,

        h = floor(1.1447 (n r^2)^(1/3)),    r = 2 sum(j g_j) / (2 sum(g_j) - g_0).
    """
    rows, values = np.sum(~np.isnan(series[:, 0]), axis=0), np.nan_to_num(series)
    pilot = (4 * (rows / 100) ** (2 / 9)).astype(np.intp)
    level, slope = np.einsum("tin,tin->n", values, values), np.zeros(len(rows))
    for lag in range(1, pilot.max() + 1):
        twice = 2 * (lag <= pilot) * np.einsum("tin,tin->n", values[lag:], values[:-lag])
        level, slope = level + twice, slope + lag * twice
    ratio = np.divide(slope, level, out=np.zeros(len(rows)), where=level != 0)
    return np.minimum(1.1447 * np.cbrt(rows * ratio**2), rows).astype(np.intp), pilot
