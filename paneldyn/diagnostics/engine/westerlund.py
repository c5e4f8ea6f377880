"""The statistics of Westerlund's two tests for cointegration."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.diagnostics.engine.null import Measured, Statistic
from paneldyn.diagnostics.engine.regressions import (
    TRENDS,
    Regression,
    deterministic,
    difference,
    long_run_variance,
)
from paneldyn.filters.deviations import within
from paneldyn.panel.grid import shift


@dataclass(frozen=True)
class CointegrationStatistic(Statistic):
    """A statistic of y and `n_regressors` other series."""

    n_regressors: int

    @property
    def n_series(self) -> int:
        """The number of variables."""
        return 1 + self.n_regressors


@dataclass(frozen=True)
class VarianceRatio(CointegrationStatistic):
    """VRg = mean(a_i / r_i) and VRp = mean(a_i) / mean(r_i) (Westerlund 2005).

    For the residuals e of y on x and their running sums E, a_i = sum E^2 / T^4 and
    r_i = sum e^2 / T^2.
    """

    names = ("VRg", "VRp")
    in_variance_units = (1, 2)

    @property
    def fewest_dates(self) -> int:
        """The dates that leave three degrees of freedom."""
        return TRENDS[self.trend] + self.n_regressors + 3

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Regress y on x in each entity."""
        y, *x = series
        fit = Regression.of(y, [*deterministic(self.trend, len(y)), *x], eligible)
        fits, dates = fit.fits, fit.fits.nobs.astype(float)
        a = np.sum(np.cumsum(fits.resid, axis=0) ** 2, axis=0, where=fit.rows) / dates**4
        r = np.where(fits.full_rank & ~fits.exact, fits.rss, np.nan) / dates**2
        innovations = difference(np.where(fit.rows, fits.resid, np.nan))
        individual = {"ratio": a / r, "nobs": fits.nobs}
        return Measured(np.array([a / r, a, r]), innovations, fit.rows, individual)

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return VRg and VRp."""
        return np.array([means[0], means[1] / means[2]])


@dataclass(frozen=True)
class ErrorCorrection(CointegrationStatistic):
    """Four statistics of a_i, the coefficient of the lag of y in a regression of Dy.

    With its t-ratio t_i, d_i degrees of freedom, the lag v_i less its projection on the other
    columns, and a ratio c_i of long-run standard deviations (Westerlund 2007):

        Gt = mean t_i            Pt = a / sqrt(mean(RSS_i / (d c_i^2)) / sum v_i'v_i)
        Ga = mean d_i a_i / c_i  Pa = d a

    where a = sum(v_i'Dy / c_i) / sum v_i'v_i, and d is the mean of d_i.
    """

    names = ("Gt", "Ga", "Pt", "Pa")
    in_variance_units = (2, 3, 4)

    lags: int
    leads: int
    window: int

    @property
    def fewest_dates(self) -> int:
        """The dates that leave three degrees of freedom, so that t_i has a variance."""
        lost = 1 + self.lags + self.leads
        return lost + TRENDS[self.trend] + 1 + self.lags + self.n_regressors * (1 + lost) + 3

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Fit each entity's error-correction regression."""
        y, *x = series
        dy, dx = difference(y), [difference(values) for values in x]
        fixed = deterministic(self.trend, len(y))
        around = [shift(d, lag) for d in dx for lag in range(-self.leads, self.lags + 1)]
        past = [*(shift(dy, lag) for lag in range(1, self.lags + 1)), *(shift(v, 1) for v in x)]
        columns = [*fixed, *around, *past, shift(y, 1)]
        fit = Regression.of(dy, columns, eligible)
        fits, t, vv = fit.fits, fit.tvalues, fit.last_squares

        removed = [*range(len(fixed)), *range(len(fixed) + len(around), len(columns))]
        u = dy - sum(fits.params[j] * columns[j] for j in removed)  # the terms in Dx stay in
        changes = within(dy) if self.trend == "ct" else dy
        with np.errstate(divide="ignore", invalid="ignore"):
            c = np.sqrt(long_run_variance(u, self.window) / long_run_variance(changes, self.window))
            a, d = fits.params[-1], fits.df_resid
            terms = np.array([t, d * a / c, a * vv / c, vv, fits.rss / c**2, d])
        terms[:, ~fits.full_rank] = np.nan
        individual = {"adjustment": a, "t": t, "nobs": fits.nobs}
        return Measured(terms, np.where(fit.rows, fits.resid, np.nan), fit.rows, individual)

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return Gt, Ga, Pt and Pa."""
        gt, ga, vdy, vv, rss, d = means
        a = vdy / vv
        return np.array([gt, ga, a / np.sqrt(rss / d / (n * vv)), d * a])
