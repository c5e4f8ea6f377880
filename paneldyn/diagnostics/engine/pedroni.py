"""Pedroni's seven statistics for a unit root in the residuals of each entity's own relation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.null import CointegrationStatistic, Measured
from paneldyn.diagnostics.engine.regressions import (
    TRENDS,
    Regression,
    dickey_fuller,
    static_residuals,
)
from paneldyn.diagnostics.engine.variances import conditional_variance, newey_west_bandwidth
from paneldyn.filters.deviations import within
from paneldyn.heterogeneous.engine.least_squares import partial_out
from paneldyn.heterogeneous.engine.long_run_covariance import (
    default_window,
    long_run_covariance,
    long_run_variance,
)
from paneldyn.panel.grid import shift

MOST_REGRESSORS = 7  # in the table of moments


@dataclass(frozen=True)
class Pedroni(CointegrationStatistic):
    """The panel and group statistics of Pedroni (1999).

    For an entity with T dates, e is the residual of y on x and the deterministic terms, and u the
    residual of e on its lag. u has the variance s2 and the long-run variance w2. L is the long-run
    variance of the residual of Dy on Dx. Then

        A = sum e_-1 De - T (w2 - s2) / 2        B = sum e_-1^2

    a and b are sum e_-1 De and B with the lags of De projected out, and s is the residual variance
    of that Dickey-Fuller regression. With E for the mean over entities:

        panel_v   = 1 / E(B / (L T^2))
        panel_rho = E(T A / L) / E(B / L)                    group_rho = E(T A / B)
        panel_pp  = E(A / L) / sqrt(E(w2 / L) E(B / L))      group_pp  = E(A / sqrt(w2 B))
        panel_adf = E(a / L) / sqrt(E(s / L) E(b / L))       group_adf = E(a / sqrt(s b))

    Attributes
    ----------
    window : int or None
        The lags in the long-run variances. None chooses them from each entity's length.
    """

    names = ("panel_v", "panel_rho", "panel_pp", "panel_adf", "group_rho", "group_pp", "group_adf")
    headline, has_moments = 6, True

    window: int | None

    @property
    def signs(self) -> FloatArray:
        """Large values of panel_v reject."""
        return np.array([-1.0, 1, 1, 1, 1, 1, 1])

    @property
    def fewest_dates(self) -> int:
        """The dates that leave both of an entity's regressions three degrees of freedom."""
        return max(TRENDS[self.trend] + self.n_regressors, 2 * (self.lags + 1)) + 3

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Take the terms of the seven statistics from each entity."""
        static, e = static_residuals(series, self.trend, eligible)
        adf = dickey_fuller(e, "n", self.lags, eligible)[0]
        has_change = static.rows[1:] & static.rows[:-1]
        lagged, current = static.fits.resid[:-1] * has_change, static.fits.resid[1:] * has_change
        with np.errstate(divide="ignore", invalid="ignore"):
            B = np.einsum("tn,tn->n", lagged, lagged)
            rho = np.einsum("tn,tn->n", lagged, current) / B
            u = e[1:] - rho * e[:-1]
            own_T, T = self._lengths(static.fits.nobs)
            s2, w2, L = self._variances(u, np.diff(series, axis=1), own_T, n)
            A = (rho - 1) * B - own_T * (w2 - s2) / 2
            a, b, s = self._dickey_fuller_sums(e, adf)
            panel = np.array([B / T**2, T * A, A, B, w2, a, b, s]) / L
            group = np.array([T * A / B, A / np.sqrt(w2 * B), a / np.sqrt(s * b)])
        is_regular = static.fits.full_rank & ~static.fits.exact & ~np.isnan(adf.tvalues)
        terms = np.where(is_regular, np.vstack([panel, group]), np.nan)
        individual = {"rho": rho, "t": group[-1], "nobs": static.fits.nobs}
        return Measured(terms, np.where(adf.rows, adf.fits.resid, np.nan), static.rows, individual)

    def _lengths(self, dates: IntArray) -> tuple[IntArray, IntArray]:
        """Return the T inside A, and the T that scales the statistics."""
        return dates, dates

    def _variances(
        self, u: FloatArray, changes: FloatArray, dates: IntArray, n: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return s2, w2 and L."""
        window = default_window(dates) if self.window is None else self.window
        rows, by_date = ~np.isnan(u), changes.swapaxes(0, 1)
        unexplained = np.where(
            rows, partial_out(by_date[:, :1], by_date[:, 1:], rows)[:, 0], np.nan
        )
        w2, L = long_run_variance(u, window), long_run_variance(unexplained, window)
        return long_run_variance(u, 0), w2, L

    def _dickey_fuller_sums(
        self, e: FloatArray, adf: Regression
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return a, b and s."""
        return adf.fits.params[-1] * adf.last_squares, adf.last_squares, adf.fits.variance

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return the seven statistics, before they are standardised."""
        scaled_B, TA, A, B, w2, a, b, s, *group = means
        return np.array([1 / scaled_B, TA / B, A / np.sqrt(w2 * B), a / np.sqrt(s * b), *group])

    def standardise(self, values: FloatArray, n: int) -> FloatArray:
        """Return sqrt(N) (statistic - mean) / sqrt(variance), with Pedroni's moments."""
        mean, variance = _moments(self.trend, self.n_regressors)
        return ((values.T - mean) * np.sqrt(n / variance)).T


@dataclass(frozen=True)
class StataPedroni(Pedroni):
    """The same statistics as Stata's xtcointtest computes them.

    All variances are centred, and L is the long-run variance of Dy given Dx. T counts changes, and
    is the longest entity's except inside A. The lags of De are not projected out of a and b.
    """

    def _lengths(self, dates: IntArray) -> tuple[IntArray, IntArray]:
        return dates - 1, np.full_like(dates, dates.max() - 1)

    def _variances(
        self, u: FloatArray, changes: FloatArray, dates: IntArray, n: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        u, changes = within(u), np.stack([within(change) for change in changes], axis=1)
        w2 = long_run_variance(u, self._window(u[:, None], n))
        L = conditional_variance(long_run_covariance(changes, self._window(changes, n)))
        return long_run_variance(u, 0), w2, L

    def _window(self, centred: FloatArray, n: int) -> int | IntArray:
        """Return the windows, which Stata takes from the first entity of the panel alone."""
        if self.window is not None:
            return self.window
        bandwidth, pilot = newey_west_bandwidth(centred[..., ::n])
        windows = np.repeat(np.minimum(bandwidth, pilot), n)
        windows[::n] = np.maximum(bandwidth - 1, 0)
        return windows

    def _dickey_fuller_sums(
        self, e: FloatArray, adf: Regression
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        lagged = shift(e, 1)
        a, b = (np.sum(lagged * other, axis=0, where=adf.rows) for other in (e - lagged, lagged))
        return a, b, np.var(adf.fits.resid, axis=0, where=adf.rows)


@cache
def _moments(trend: str, n_regressors: int) -> FloatArray:
    """Return the means and the variances of the statistics. PP and ADF share theirs."""
    with (files("paneldyn.diagnostics.engine") / "pedroni_moments.csv").open() as file:
        table = pd.read_csv(file, index_col=["trend", "regressors", "statistic"])
    rows = [name.replace("_pp", "_t").replace("_adf", "_t") for name in Pedroni.names]
    return table.loc[[(trend, n_regressors, row) for row in rows]].to_numpy().T
