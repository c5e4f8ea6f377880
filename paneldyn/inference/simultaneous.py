"""Sup-t bands, which cover a whole path of estimates at once.

The band is b_h +- c se_h, where c is the 1 - alpha quantile of max_h |Z_h|. Z is multivariate
normal, or multivariate t, with the correlation matrix R of the k estimates. Write Z = r R^(1/2) u,
where u is uniform on the unit sphere and r^2 / k is F(k, df). Then

    P(max |Z_h| <= c) = E[ P(r <= c / m(u)) ],    m(u) = max_h |(R^(1/2) u)_h|,

so only the directions u are simulated, which is far more precise than drawing Z itself.

References
----------
Montiel Olea, J. L. and M. Plagborg-Moller (2019). Simultaneous confidence bands: theory,
implementation, and an application to SVARs. Journal of Applied Econometrics 34, 1-17.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, special

from paneldyn._options import significance
from paneldyn._typing import FloatArray

# This many directions give c to about 0.003. The seed is fixed, so that a fit has one band.
_DIRECTIONS, _SEED = 40_000, 0


def sup_t_critical_value(
    covariance: FloatArray, alpha: float = 0.05, df: float | None = None
) -> float:
    """Return the c for which all of b_h +- c se_h cover together, with probability 1 - `alpha`.

    Parameters
    ----------
    covariance : ndarray
        The covariance of the estimates, which may be singular. An estimate whose variance is zero
        or NaN is left out, and if all are, the result is NaN.
    df : float, optional
        The degrees of freedom of the multivariate t; None for the normal.

    Examples
    --------
    >>> round(sup_t_critical_value(np.eye(1)), 2), round(sup_t_critical_value(np.eye(4)), 2)
    (1.96, 2.49)
    """
    alpha, covariance = significance(alpha), np.asarray(covariance, dtype=float)
    has_variance = np.diag(covariance) > 0
    if not (count := int(has_variance.sum())):
        return np.nan
    errors = np.sqrt(np.diag(covariance)[has_variance])
    correlations = covariance[np.ix_(has_variance, has_variance)] / errors / errors[:, None]
    # The symmetric root is unique, so rounding error in R cannot turn the directions.
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    draws = np.random.default_rng(_SEED).standard_normal((count, _DIRECTIONS))
    reach = np.abs(root @ draws).max(axis=0) / np.linalg.norm(draws, axis=0)

    def excess_misses(critical: float) -> float:
        squares = (critical / reach) ** 2
        if df is None:
            return float(special.chdtrc(count, squares).mean()) - alpha
        return float(special.fdtrc(count, df, squares / count).mean()) - alpha

    # c lies between the pointwise critical value and Bonferroni's.
    levels = 1 - alpha / np.array([2, 2 * count])
    pointwise, bonferroni = special.ndtri(levels) if df is None else special.stdtrit(df, levels)
    found = optimize.brentq(excess_misses, pointwise / 2, 2 * bonferroni)
    return float(np.clip(found, pointwise, bonferroni))


def with_simultaneous_band(
    path: pd.DataFrame, covariance: FloatArray, alpha: float, df: float | None
) -> pd.DataFrame:
    """Replace `lower` and `upper` of a response table by the sup-t band.

    The critical value goes to ``attrs["critical_value"]``.
    """
    critical = sup_t_critical_value(covariance, alpha, df)
    margin = (critical * path["std_error"]).mask(path["std_error"] == 0, 0.0)
    banded = path.assign(lower=path["estimate"] - margin, upper=path["estimate"] + margin)
    banded.attrs = {**path.attrs, "alpha": alpha, "critical_value": critical}
    return banded
