"""Kao's five statistics for a unit root in the residuals of the within regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.null import CointegrationStatistic, Measured
from paneldyn.diagnostics.engine.regressions import (
    Regression,
    difference,
    pool,
    pooled_regression,
    unpool,
)
from paneldyn.diagnostics.engine.variances import conditional_variance, newey_west_bandwidth
from paneldyn.filters.deviations import within
from paneldyn.heterogeneous.engine.least_squares import partial_out
from paneldyn.heterogeneous.engine.long_run_covariance import default_window, long_run_covariance
from paneldyn.panel.grid import shift


@dataclass(frozen=True)
class Kao(CointegrationStatistic):
    """The Dickey-Fuller statistics of Kao (1999), for slopes that all entities share.

    e is the within residual. The pooled regression of De on e_-1 has m rows, the slope g and the
    t-ratio t, and t_adf is the t-ratio with lags of De added. r is the variance of Dy given Dx
    over the long-run variance of Dy given Dx. With G = m g / sqrt(N):

        df_rho      = (G + 3 sqrt(N)) / sqrt(10.2)
        df_t        = sqrt(1.25) t + sqrt(1.875 N)
        df_rho_star = (G + 3 r sqrt(N)) / sqrt(3 + 7.2 r^2)
        df_t_star   = (t + sqrt(1.5 r N)) / sqrt(0.5 / r + 0.3 r)

    adf is df_t_star with t_adf in place of t.

    Attributes
    ----------
    window : int or None
        The lags in the long-run variances. None chooses them from each entity's length.
    """

    names = ("df_rho", "df_t", "df_rho_star", "df_t_star", "adf")
    headline, has_moments = 4, True

    window: int | None

    @property
    def fewest_dates(self) -> int:
        """The dates that leave an entity's Dickey-Fuller regression three degrees of freedom."""
        return 2 * (self.lags + 1) + 3

    def residuals(self, series: FloatArray, eligible: BoolArray, n: int) -> FloatArray:
        """Return the residuals of the within regression; all NaN if it is collinear or exact."""
        y, *x = (within(values) for values in series)
        fit = pooled_regression(y, x, eligible, n)
        is_regular = fit.fits.full_rank & ~fit.fits.exact
        return unpool(np.where(fit.rows & is_regular, fit.fits.resid, np.nan), n)

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Return G, t, t_adf and r, which are the same for all entities of a panel."""
        e = self.residuals(series, eligible, n)
        change, lagged = difference(e), shift(e, 1)
        plain = pooled_regression(change, [lagged], eligible, n)
        rows, slope = plain.fits.nobs, plain.fits.params[0]
        past = [shift(change, lag) for lag in range(1, self.lags + 1)]
        with np.errstate(divide="ignore", invalid="ignore"):
            t = plain.tvalues * np.sqrt(rows / (rows - 1))  # the variance is RSS / m
            augmented = pooled_regression(change, [*past, lagged], eligible, n)
            t_adf = self._augmented_t(augmented, lagged, past, rows, n)
            ratio = self._variance_ratio(series, eligible, n)
        terms = np.repeat([rows * slope / np.sqrt(n), t, t_adf, ratio], n, axis=1)
        used = ~np.isnan(e)
        return Measured(terms, change, used, {"nobs": used.sum(axis=0)})

    def _augmented_t(
        self, fit: Regression, lagged: FloatArray, past: list[FloatArray], m: IntArray, n: int
    ) -> FloatArray:
        return fit.tvalues

    def _variance_ratio(self, series: FloatArray, eligible: BoolArray, n: int) -> FloatArray:
        """Return r, from the means of the entities' covariance matrices."""
        changes = np.stack([within(self._shocks(values, eligible, n)) for values in series], axis=1)
        window = self._automatic_window(changes) if self.window is None else self.window
        shape = (len(series), len(series), -1, n)
        short, long = (long_run_covariance(changes, m).reshape(shape) for m in (0, window))
        return conditional_variance(short.mean(axis=-1)) / conditional_variance(long.mean(axis=-1))

    def _shocks(self, values: FloatArray, eligible: BoolArray, n: int) -> FloatArray:
        return difference(values)

    def _automatic_window(self, changes: FloatArray) -> IntArray:
        return default_window(1 + np.sum(~np.isnan(changes[:, 0]), axis=0))

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return the five statistics."""
        G, t, t_adf, r = means
        df_rho = (G + 3 * np.sqrt(n)) / np.sqrt(10.2)
        df_t = np.sqrt(1.25) * t + np.sqrt(1.875 * n)
        df_rho_star = (G + 3 * r * np.sqrt(n)) / np.sqrt(3 + 7.2 * r**2)
        centre, scale = np.sqrt(1.5 * r * n), np.sqrt(0.5 / r + 0.3 * r)
        return np.array([df_rho, df_t, df_rho_star, (t + centre) / scale, (t_adf + centre) / scale])

    def standardise(self, values: FloatArray, n: int) -> FloatArray:
        """Return the statistics as they are, since their formulas standardise them."""
        return values


@dataclass(frozen=True)
class StataKao(Kao):
    """The same statistics as Stata's xtcointtest computes them.

    The within regression leaves out each entity's first date. r comes from the residuals of pooled
    autoregressions of the levels. The standard error in t_adf projects the lags of De out of e_-1
    by entity, and divides the residual sum of squares by m.
    """

    @property
    def fewest_dates(self) -> int:
        """One date more than `Kao` needs, since the regression leaves out the first date."""
        return super().fewest_dates + 1

    def residuals(self, series: FloatArray, eligible: BoolArray, n: int) -> FloatArray:
        """Return the residuals of the within regression on the dates after the first."""
        later = eligible & shift(eligible, 1, False)
        return super().residuals(np.where(later, series, np.nan), later, n)

    def _augmented_t(
        self, fit: Regression, lagged: FloatArray, past: list[FloatArray], m: IntArray, n: int
    ) -> FloatArray:
        columns = np.stack([lagged, *past], axis=1)
        left = partial_out(columns[:, :1], columns[:, 1:], unpool(fit.rows, n))
        squares = np.sum(pool(left[:, 0] ** 2, n), axis=0)
        return fit.fits.params[-1] * np.sqrt(squares * m / fit.fits.rss)

    def _shocks(self, values: FloatArray, eligible: BoolArray, n: int) -> FloatArray:
        fit = pooled_regression(values, [shift(values, 1)], eligible, n)
        return unpool(np.where(fit.rows, fit.fits.resid, np.nan), n)

    def _automatic_window(self, changes: FloatArray) -> IntArray:
        return np.maximum(newey_west_bandwidth(changes)[0] - 1, 0)
