"""Fieller's interval and test for ratios of estimates, such as long-run effects.

The set for B / A holds each theta with (B - theta A)^2 <= c^2 Var(B - theta A), where c is the
critical value. Unlike the delta method it stays valid when A is near zero. It is one bounded
interval exactly if A differs significantly from zero.

References
----------
Fieller, E. C. (1954). Some problems in interval estimation. Journal of the Royal Statistical
Society B 16, 175-185.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray, Labels, TidyFrame
from paneldyn.inference.delta import Linearised
from paneldyn.inference.estimates import Estimates


def fieller_table(
    estimates: Estimates, ratios: Linearised, denominators: Linearised, labels: Labels, alpha: float
) -> TidyFrame:
    """Return the columns of `tidy`, with Fieller's statistic, p-value and interval.

    The standard error stays that of the delta method. A set that is not one bounded interval gets
    infinite bounds.
    """
    theta, errors = ratios.value, ratios.errors
    relative = denominators.jacobian / denominators.value[:, None]
    df = estimates._df_of(ratios.jacobian)

    def variance(jacobian: FloatArray) -> FloatArray:
        return ratios._replace(jacobian=jacobian).errors ** 2

    # The ratio is zero if B is. Both B and its error are divided by A here.
    zero_errors = np.sqrt(variance(ratios.jacobian + theta[:, None] * relative))
    zero_errors[np.isnan(errors)] = np.nan
    table = estimates._inference(theta, zero_errors, labels, alpha, df)

    # With v = Var(A) / A^2 and k = Cov(ratio, A) / A, a distance d from the estimate is accepted
    # if d^2 (1 / c^2 - v) + 2 k d - error^2 <= 0.
    v = variance(relative)
    k = np.sum(ratios.jacobian @ ratios.known_covariance * relative, axis=-1)
    curvature = estimates._critical_value(alpha, df) ** -2.0 - v
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.sqrt(k**2 + curvature * errors**2)
        lower, upper = theta - (k + reach) / curvature, theta - (k - reach) / curvature
    is_unbounded = (curvature <= 0) & ~np.isnan(errors)
    table["std_error"] = errors
    table["lower"] = np.where(is_unbounded, -np.inf, lower)
    table["upper"] = np.where(is_unbounded, np.inf, upper)
    return table
