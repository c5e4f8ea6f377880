"""Fill the gaps of a series with the Kalman smoother of a second-order random walk.

The series is a trend plus noise, and the trend's second differences are white noise.

References
----------
Kitagawa, G. and W. Gersch (1996). Smoothness Priors Analysis of Time Series. Springer.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from paneldyn._typing import FloatArray

if TYPE_CHECKING:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

FEWEST_VALUES = 5  # two start the trend, and the rest must determine two variances

# The likelihood can have several peaks, or peak at either end, so a grid comes before the search.
_LOG_RATIOS = np.arange(-20.0, 21.0, 2.0)
_STRAIGHT = 1e-12


class Smoothed(NamedTuple):
    """A series with its gaps filled, and the variances behind it."""

    values: FloatArray
    noise_variance: float
    trend_variance: float


def fill_gaps(series: FloatArray, variances: tuple[float, float] | None = None) -> Smoothed:
    """Replace each NaN with the smoothed trend, which goes on in a line beyond the ends.

    The variances of the noise and the trend are estimated by maximum likelihood unless given.
    """
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    dates = np.arange(len(series))
    known = np.flatnonzero(~np.isnan(series))
    inside = slice(known[0], known[-1] + 1)
    # The model is the same for any added line and any units, and the filter's tolerances are not.
    line = np.polynomial.Polynomial.fit(known, series[known], 1)(dates)
    scale = np.nanstd(series - line)
    if scale <= _STRAIGHT * np.nanmax(np.abs(series)):
        return Smoothed(np.where(np.isnan(series), line, series), 0.0, 0.0)
    model = UnobservedComponents(
        ((series - line) / scale)[inside], "smooth trend", use_exact_diffuse=True, tolerance=0
    )
    params = _most_likely(model) if variances is None else np.array(variances) / scale**2
    level, slope = model.smooth(params / params.max(), return_ssm=True).smoothed_state
    nearest = np.clip(dates, known[0], known[-1]) - known[0]
    trend = line + scale * (level[nearest] + slope[nearest] * (dates - known[0] - nearest))
    return Smoothed(np.where(np.isnan(series), trend, series), *(params * scale**2).tolist())


def _most_likely(model: UnobservedComponents) -> FloatArray:
    """Maximise the likelihood over the ratio of the variances; their size has a closed form."""
    from scipy.optimize import minimize_scalar
    from scipy.special import expit

    def profile(log_ratio: float) -> tuple[float, FloatArray]:
        shares = expit([log_ratio, -log_ratio])
        run = model.filter(shares, return_ssm=True)
        informative = np.flatnonzero(~np.isnan(model.endog[:, 0]))[2:]
        spread = run.forecasts_error_cov[0, 0, informative]
        size = np.mean(run.forecasts_error[0, informative] ** 2 / spread)
        return np.log(size) + np.log(spread).mean(), size * shares

    best = int(np.argmin([profile(ratio)[0] for ratio in _LOG_RATIOS]))
    around = _LOG_RATIOS[max(best - 1, 0) : best + 2]
    bounds = float(around[0]), float(around[-1])
    found = minimize_scalar(
        lambda ratio: profile(ratio)[0], bounds=bounds, method="bounded", options={"xatol": 1e-7}
    )
    return profile(found.x)[1]
