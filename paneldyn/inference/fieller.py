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

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, Labels, TidyFrame
from paneldyn.errors import IdentificationError, listing
from paneldyn.inference.delta import Function, Linearised
from paneldyn.inference.estimate_table import EstimateTable
from paneldyn.inference.poles import Poles


def fieller_table(
    estimates: EstimateTable,
    ratios: Linearised,
    denominators: Linearised,
    labels: Labels,
    alpha: float,
) -> TidyFrame:
    """Return the columns of `tidy`, with Fieller's statistic, p-value and interval.

    The standard error is still the delta method's. A set that is not one bounded interval gets
    infinite bounds.
    """
    theta, errors = ratios.value, ratios.errors
    relative = denominators.jacobian / denominators.value[:, None]
    df = estimates._df_of(ratios.jacobian)

    def variance(jacobian: FloatArray) -> FloatArray:
        return ratios._replace(jacobian=jacobian).errors ** 2

    # The ratio is zero if B is. Both B and its standard error are divided by A here.
    zero_errors = np.sqrt(variance(_numerator_slopes(ratios, relative)))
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


def _numerator_slopes(ratios: Linearised, relative: FloatArray) -> FloatArray:
    """Return B' / A = (B / A)' + (B / A) A' / A, with exact zeros where the two terms cancel."""
    slopes = ratios.jacobian + ratios.value[:, None] * relative
    return np.where(np.abs(slopes) < 1e-10 * np.abs(ratios.jacobian), 0.0, slopes)


def mend_near_poles(
    estimates: EstimateTable, table: pd.DataFrame, poles: Poles, alpha: float
) -> pd.DataFrame:
    """Give the weak ratios in `table` Fieller's set, and other figures near a pole no inference.

    The name of the columns, which prints in the table's corner, then says why.
    """
    if (is_weak := poles.is_weak_ratio).any():
        ratios = poles.figures
        denominators = Linearised(np.ones(len(table)), poles.relative, ratios.covariance)
        fieller = fieller_table(estimates, ratios, denominators, table.index, alpha)
        table.loc[is_weak] = fieller.to_numpy()[is_weak]
    if not poles.is_near.any():
        return table
    table.loc[poles.is_near, table.columns.drop("estimate")] = np.nan
    return table.rename_axis(columns="no interval: near a pole")


def multiplied_out(
    misfit: Function, estimate: FloatArray, poles: Poles, labels: Sequence[str]
) -> tuple[Linearised, Function]:
    """Replace each restriction B / A = 0 on a weak ratio by B = 0, which gives Fieller's test.

    Returns the misfit at the estimates, and as a function. Another restriction that is near a pole
    has no test.
    """
    if poles.is_near.any():
        raise IdentificationError(
            f"{listing(compress(labels, poles.is_near))} cannot be tested in this "
            "form: it is infinite at coefficients that the data do not reject. Write it without "
            "ratios and logs, as 'a * d = b * c' for 'a / b = c / d'."
        )
    found = poles.figures._replace(jacobian=_numerator_slopes(poles.figures, poles.relative))

    def function(params: np.ndarray) -> np.ndarray:
        numerators = found.value + found.jacobian @ (params - estimate)
        return np.where(poles.is_weak_ratio, numerators, misfit(params))

    return found, function
