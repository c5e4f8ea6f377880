"""The statistics of Westerlund's two tests for cointegration."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.null import CointegrationStatistic, Measured
from paneldyn.diagnostics.engine.regressions import (
    TRENDS,
    Regression,
    deterministic,
    difference,
    static_residuals,
)
from paneldyn.filters.deviations import within
from paneldyn.heterogeneous.engine.long_run_covariance import long_run_variance
from paneldyn.panel.grid import shift


@dataclass(frozen=True)
class VarianceRatio(CointegrationStatistic):
    """VRg = mean(a_i / r_i) and VRp = mean(a_i) / mean(r_i) (Westerlund 2005).

    For the residuals e of y on x and their running sums E, a_i = sum E^2 / T^4 and
    r_i = sum e^2 / T^2. Only the bootstrap uses `lags`.
    """

    names = ("VRg", "VRp")
    in_variance_units = (1, 2)

    @property
    def fewest_dates(self) -> int:
        """The dates that leave three degrees of freedom."""
        return TRENDS[self.trend] + self.n_regressors + 3

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Regress y on x in each entity."""
        fit, resid = static_residuals(series, self.trend, eligible)
        fits, dates = fit.fits, fit.fits.nobs.astype(float)
        a = np.sum(np.cumsum(fits.resid, axis=0) ** 2, axis=0, where=fit.rows) / dates**4
        r = np.where(fits.full_rank & ~fits.exact, fits.rss, np.nan) / dates**2
        individual = {"ratio": a / r, "nobs": fits.nobs}
        return Measured(np.array([a / r, a, r]), difference(resid), fit.rows, individual)

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return VRg and VRp."""
        return np.array([means[0], means[1] / means[2]])


@dataclass(frozen=True)
class ErrorCorrection(CointegrationStatistic):
    """Four statistics of a_i, the coefficient of the lag of y in a regression of Dy.

    Let t_i be the t-ratio of a_i, d_i its degrees of freedom, v_i the residual of the lag of y on
    the other columns, and c_i a ratio of long-run standard deviations. Westerlund (2007) defines

        Gt = mean t_i            Pt = a / sqrt(mean(RSS_i / (d c_i^2)) / sum v_i'v_i)
        Ga = mean d_i a_i / c_i  Pa = d a

    where a = sum(v_i'Dy / c_i) / sum v_i'v_i, and d is the mean of d_i.
    """

    names = ("Gt", "Ga", "Pt", "Pa")
    in_variance_units = (2, 3, 4)

    leads: int
    window: int

    @property
    def fewest_dates(self) -> int:
        """The dates that leave three degrees of freedom, so that t_i has a variance."""
        lost = 1 + self.lags + self.leads
        return lost + TRENDS[self.trend] + 1 + self.lags + self.n_regressors * (1 + lost) + 3

    def columns(self, series: FloatArray) -> tuple[list[FloatArray], list[FloatArray]]:
        """Return the regression's terms in Dx, and its other terms, which end with the lag of y."""
        y, *x = series
        dy, dx = difference(y), [difference(values) for values in x]
        around = [shift(d, lag) for d in dx for lag in range(-self.leads, self.lags + 1)]
        past = [*(shift(dy, lag) for lag in range(1, self.lags + 1)), *(shift(v, 1) for v in x)]
        return around, [*past, shift(y, 1)]

    def regression(self, series: FloatArray, eligible: BoolArray) -> Regression:
        """Fit each entity's error-correction regression."""
        around, others = self.columns(series)
        fixed = deterministic(self.trend, len(eligible))
        return Regression.of(difference(series[0]), [*fixed, *around, *others], eligible)

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Take the terms from each entity's error-correction regression."""
        dy, fixed = difference(series[0]), deterministic(self.trend, len(eligible))
        around, others = self.columns(series)
        columns = [*fixed, *around, *others]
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


@dataclass(frozen=True)
class ErrorCorrectionByEntity(ErrorCorrection):
    """Stata's xtwest with a range of lags and leads, which end at `lags` and `leads`.

    Gt and Ga use the orders that minimise each entity's AIC. Pt and Pa use the means of those
    orders, rounded down. Each candidate is fitted on its own rows, so the choice depends on the
    units of y.
    """

    fewest_lags: int
    fewest_leads: int

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Choose each entity's orders, and compute the terms at those and at the mean orders."""
        ranges = range(self.fewest_lags, self.lags + 1), range(self.fewest_leads, self.leads + 1)
        orders = np.array(list(product(*ranges)))
        criteria = []
        for order in orders:
            fits = self._at(order).regression(series, eligible).fits
            with np.errstate(divide="ignore"):
                deviance = fits.nobs * (1 + np.log(2 * np.pi * fits.rss / fits.nobs))
            criteria.append(deviance + 2 * len(fits.params))
        chosen = orders[np.argmin(criteria, axis=0)]
        mean_orders = np.repeat(chosen.reshape(-1, n, 2).sum(axis=1) // n, n, axis=0)
        own, pooled = (self._measure_at(at, series, eligible) for at in (chosen, mean_orders))
        return own._replace(
            terms=np.vstack([own.terms[:2], pooled.terms[2:]]),
            individual=own.individual | {"lags": chosen[:, 0], "leads": chosen[:, 1]},
        )

    def _at(self, order: IntArray) -> ErrorCorrection:
        lags, leads = order.tolist()
        return ErrorCorrection(self.trend, self.n_regressors, lags, leads, self.window)

    def _measure_at(self, orders: IntArray, series: FloatArray, eligible: BoolArray) -> Measured:
        """Measure each entity at its own row of `orders`, which has its lags and its leads."""
        distinct, groups = np.unique(orders, axis=0, return_inverse=True)
        members = [np.flatnonzero(groups.ravel() == j) for j in range(len(distinct))]
        parts = [
            self._at(order).measure(series.take(at, axis=2), eligible.take(at, axis=1), len(at))
            for order, at in zip(distinct, members, strict=True)
        ]
        places = np.argsort(np.concatenate(members))

        def join(arrays: list[np.ndarray]) -> np.ndarray:
            return np.concatenate(arrays, axis=-1).take(places, axis=-1)

        return Measured(
            join([part.terms for part in parts]),
            join([part.innovations for part in parts]),
            join([part.rows for part in parts]),
            {key: join([part.individual[key] for part in parts]) for key in parts[0].individual},
        )
