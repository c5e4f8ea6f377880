"""The statistics of the panel unit root tests."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval
from scipy import special

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.cadf import simulated_tvalues
from paneldyn.diagnostics.engine.null import Measured, Statistic
from paneldyn.diagnostics.engine.regressions import (
    TRENDS,
    Regression,
    deterministic,
    dickey_fuller,
    difference,
)
from paneldyn.filters.deviations import within
from paneldyn.heterogeneous.engine.date_means import DateMeans
from paneldyn.heterogeneous.engine.long_run_covariance import long_run_variance
from paneldyn.panel.grid import shift

# Pesaran's bounds on each entity's t-ratio.
_TRUNCATION = {"n": (-6.12, 4.16), "c": (-6.19, 2.61), "ct": (-6.42, 1.70)}
_LARGEST_SCORE = 30.0
_STATAS_LEAST_PVALUE = 2.0**-52


@dataclass(frozen=True)
class UnitRootStatistic(Statistic):
    """A statistic from each entity's augmented Dickey-Fuller regression.

    Attributes
    ----------
    lags, by_aic : int, bool
        The number of lagged differences. With `by_aic` it is the most that an entity may choose.
    stata : bool
        Whether to follow Stata's conventions.
    """

    lags: int
    by_aic: bool
    stata: bool

    @property
    def fewest_dates(self) -> int:
        """The dates that leave an entity's regression two degrees of freedom."""
        return (self.lags + 1) + (TRENDS[self.trend] + self.lags + 1) + 2

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Run the regressions, and take the terms from them."""
        y, average = series[0], self._average(series[0], n)
        fit, lags = dickey_fuller(
            y, self.trend, self.lags, eligible, by_aic=self.by_aic, average=average
        )
        individual = {"t": fit.tvalues, "lags": lags, "nobs": fit.fits.nobs}
        terms = np.where(np.isnan(fit.tvalues), np.nan, self._terms(y, fit, lags))
        return Measured(terms, np.where(fit.rows, fit.fits.resid, np.nan), fit.rows, individual)

    def _average(self, y: FloatArray, n: int) -> FloatArray | None:
        return None

    def _terms(self, y: FloatArray, fit: Regression, lags: IntArray) -> FloatArray:
        return fit.tvalues[None]

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return the means of the terms as they are."""
        return means

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Return the left tail of the standard normal distribution."""
        return special.ndtr(values)

    def estimates(self, means: FloatArray, n: int) -> dict[str, float]:
        """Return the figures behind the statistic."""
        return {}


@dataclass(frozen=True)
class MeanT(UnitRootStatistic):
    """Im, Pesaran and Shin's t-bar, for the cases that their table of moments lacks."""

    names = ("W",)

    @property
    def fewest_dates(self) -> int:
        """The dates that leave three degrees of freedom, so that a t-ratio has a variance."""
        return super().fewest_dates + 1

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Return None, since the moments must be simulated."""
        return None

    def estimates(self, means: FloatArray, n: int) -> dict[str, float]:
        """Return the mean of the t-ratios."""
        return {"tbar": float(means[0])}


@dataclass(frozen=True)
class ImPesaranShin(MeanT):
    """W = sqrt(N) (mean t_i - mean E_i) / sqrt(mean V_i), with the tabulated moments of t_i."""

    def is_tabulated(self, dates: int) -> bool:
        """Say whether the table covers series of this length, and longer ones."""
        table = _table("ips_moments", self.trend, self.lags)
        return len(table) > 0 and (self.stata or dates - self.lags - 1 >= table[0, 0])

    def _terms(self, y: FloatArray, fit: Regression, lags: IntArray) -> FloatArray:
        length = fit.fits.nobs + lags + 1 if self.stata else fit.fits.nobs
        moments = np.empty((2, len(lags)))
        for count in np.unique(lags):
            table = _table("ips_moments", self.trend, int(count))
            moments[:, lags == count] = _interpolate(table, length[lags == count])
        return np.vstack([fit.tvalues, moments])

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return W."""
        tbar, mean, variance = means
        return np.array([(tbar - mean) * np.sqrt(n / variance)])

    asymptotic_pvalues = UnitRootStatistic.asymptotic_pvalues


@dataclass(frozen=True)
class Fisher(UnitRootStatistic):
    """Four combinations of the entities' p-values p_i (Maddala and Wu 1999, Choi 2001).

    Stata raises each p_i to at least 2^-52, and leaves a p_i of 1 out of Z and L, where it would be
    infinite. `n_left_out` counts those entities, for the degrees of freedom of L.
    """

    names = ("Z", "L", "P", "Pm")

    n_left_out: int = 0

    @property
    def signs(self) -> FloatArray:
        """Large values of P and Pm reject."""
        return np.array([1.0, 1.0, -1.0, -1.0])

    def _terms(self, y: FloatArray, fit: Regression, lags: IntArray) -> FloatArray:
        scores, counts = normal_scores(fit.tvalues, self.trend, self.stata), np.ones(len(lags))
        logs = special.log_ndtr(scores)
        if self.stata:
            counts[special.ndtr(scores) == 1] = 0
            scores = np.where(counts, scores, 0.0)
        logits = special.log_ndtr(scores) - special.log_ndtr(-scores)
        return np.array([scores, logits, -2 * logs, counts])

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Scale the sums of Phi^-1(p_i), of log(p_i / (1 - p_i)), and of -2 log p_i."""
        scores, logits, logs, m = n * means
        m = np.where(m > 0.5, m, np.nan)
        scale = np.sqrt(3 * (5 * m + (3 if self.stata else 4)) / (np.pi**2 * m * (5 * m + 2)))
        return np.array([scores / m**0.5, scale * logits, logs, (logs - 2 * n) / (2 * n**0.5)])

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Refer Z and Pm to the normal distribution, L to t(5N + 4), and P to chi2(2N)."""
        z, logit, p, pm = values
        df = 5 * (n - self.n_left_out) + 4
        tails = special.stdtr(df, logit), special.chdtrc(2 * n, p), special.ndtr(-pm)
        return np.array([special.ndtr(z), *tails])


@dataclass(frozen=True)
class LevinLinChu(UnitRootStatistic):
    """The adjusted t-ratio of one coefficient on the lag of y, pooled over entities.

    e and v are Dy and the lag of y with the other regressors projected out, each divided by the
    entity's residual standard deviation s_i.
    """

    names = ("t*",)

    def _terms(self, y: FloatArray, fit: Regression, lags: IntArray) -> FloatArray:
        fits, changes = fit.fits, difference(y)
        variance = np.where(fits.exact, np.nan, fits.rss / fits.nobs)
        # The published adjustments fit if Dy loses one deterministic term fewer than y does.
        removed = TRENDS[self.trend] - (0 if self.stata else 1)
        changes = within(changes, removed) if removed > 0 else changes
        window = int(3.21 * np.cbrt(np.sum(~np.isnan(y), axis=0).max()))
        explained, vv = fits.effects[-1], fit.last_squares
        products = np.array([vv, explained * np.sqrt(vv), fits.rss + explained**2]) / variance
        ratio = np.sqrt(long_run_variance(changes, window) / variance)
        return np.vstack([products, ratio, fits.nobs])

    def _pooled(self, means: FloatArray, n: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the slope of e on v, its standard error, and the residual variance."""
        vv, ve, ee, _, rows = means
        variance = (ee - ve**2 / vv) / rows
        return ve / vv, np.sqrt(variance / (n * vv)), variance

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return (t - rows S se mu / s^2) / sigma, for the mean S of the ratios l_i / s_i."""
        (delta, error, variance), (ratio, rows) = self._pooled(means, n), means[3:]
        mu, sigma = _interpolate(_table("llc_adjustments", self.trend), rows)
        return np.array([(delta / error - n * rows * ratio * error * mu / variance) / sigma])

    def estimates(self, means: FloatArray, n: int) -> dict[str, float]:
        """Return the pooled slope, its plain t-ratio, and S."""
        delta, error, _ = self._pooled(means, n)
        return {"delta": float(delta), "unadjusted_t": float(delta / error), "sbar": means[3]}


@dataclass(frozen=True)
class HarrisTzavalis(UnitRootStatistic):
    """The pooled slope rho of y on its lag, standardised by its moments for a fixed T."""

    names = ("z",)
    in_variance_units = (0, 1)

    @property
    def fewest_dates(self) -> int:
        """The dates that leave two rows after the deterministic terms."""
        return TRENDS[self.trend] + 3

    def measure(self, series: FloatArray, eligible: BoolArray, n: int) -> Measured:
        """Take v'v and v'Dy, where v is the lag of y less its deterministic terms."""
        y, changes = series[0], difference(series[0])
        fit = Regression.of(changes, [*deterministic(self.trend, len(y)), shift(y, 1)], eligible)
        vv = np.nan_to_num(fit.last_squares)
        terms = np.array([vv, fit.fits.effects[-1] * np.sqrt(vv), fit.fits.nobs])
        changes = np.where(fit.rows, changes, np.nan)
        individual = {"rho": 1 + fit.fits.params[-1], "nobs": fit.fits.nobs}
        innovations = within(changes) if self.trend == "ct" else changes
        return Measured(terms, innovations, fit.rows, individual)

    def combine(self, means: FloatArray, n: int) -> FloatArray:
        """Return sqrt(N) (rho - mean) / sqrt(variance)."""
        vv, vdy, t = means
        t = t + 1 if self.stata else t
        if self.trend == "n":
            bias, variance = 0.0, 2 / (t * (t - 1))
        elif self.trend == "c":
            bias = -3 / (t + 1)
            variance = 3 * (17 * t**2 - 20 * t + 17) / (5 * (t - 1) * (t + 1) ** 3)
        else:
            bias = -15 / (2 * (t + 2))
            variance = 15 * (193 * t**2 - 728 * t + 1147) / (112 * (t + 2) ** 3 * (t - 2))
        return np.array([(vdy / vv - bias) * np.sqrt(n / variance)])

    def estimates(self, means: FloatArray, n: int) -> dict[str, float]:
        """Return rho."""
        return {"rho": float(1 + means[1] / means[0])}


@dataclass(frozen=True)
class CIPS(UnitRootStatistic):
    """The mean of the truncated t-ratios, from regressions that include the mean of y.

    `n_terms` says whether the mean of y is net of the entities' levels and trends; see `DateMeans`.
    """

    names = ("CIPS",)
    is_joint = True

    n_terms: int = 0

    @property
    def fewest_dates(self) -> int:
        """The dates that leave two degrees of freedom beside the mean's own columns."""
        return super().fewest_dates + self.lags + 2

    def _average(self, y: FloatArray, n: int) -> FloatArray | None:
        panels = y.reshape(len(y), -1, n).swapaxes(0, 1)  # all have the same dates
        means = DateMeans(~np.isnan(panels[0]), self.n_terms)(panels)
        return np.repeat(means[..., 0].T, n, axis=1)

    def _terms(self, y: FloatArray, fit: Regression, lags: IntArray) -> FloatArray:
        return self._truncated(fit.tvalues)

    def _truncated(self, tvalues: FloatArray) -> FloatArray:
        return np.clip(tvalues, *_TRUNCATION[self.trend]).reshape(1, -1)

    def simulated_terms(self, walks: FloatArray, present: BoolArray) -> FloatArray:
        """Take the t-ratios from cross products, in which a panel's common columns enter once."""
        y = walks[0]
        average = np.nan_to_num(DateMeans(present, self.n_terms)(y.swapaxes(0, 1))[..., 0].T)
        tvalues = simulated_tvalues(y, average, present, self.trend, self.lags, self.by_aic)
        return self._truncated(tvalues)

    def asymptotic_pvalues(self, values: FloatArray, n: int) -> FloatArray | None:
        """Return None, since the statistic is not normal."""
        return None


def normal_scores(tvalues: FloatArray, trend: str, stata: bool = False) -> FloatArray:
    """Return Phi^-1(p) for MacKinnon's (1994) p-values of the Dickey-Fuller t-ratios.

    A t-ratio outside the range of his approximation is moved to the nearest end of the range. With
    `stata` its p-value is 2^-52 below the range, and 1 above it.
    """
    from statsmodels.tsa import adfvalues  # its own function takes one value at a time

    case = "nc" if trend == "n" else trend
    low, middle, high = (getattr(adfvalues, f"tau_{k}_{case}")[0] for k in ("min", "star", "max"))
    left, right = (getattr(adfvalues, f"tau_{case}_{k}")[0] for k in ("smallp", "largep"))
    t = np.clip(tvalues, low, high)
    scores = np.minimum(np.where(t <= middle, polyval(t, left), polyval(t, right)), _LARGEST_SCORE)
    if not stata:
        return scores
    scores = np.select([tvalues < low, tvalues > high], [-np.inf, np.inf], scores)
    return np.maximum(scores, special.ndtri(_STATAS_LEAST_PVALUE))


@cache
def _table(name: str, trend: str, lags: int | None = None) -> FloatArray:
    """Return the rows T of a published table for one case, each with its two figures."""
    with (files("paneldyn.diagnostics.engine") / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    table = table[table["trend"] == trend]
    return (table if lags is None else table[table["lags"] == lags]).iloc[:, -3:].to_numpy(float)


def _interpolate(table: FloatArray, rows: np.ndarray) -> FloatArray:
    return np.array([np.interp(rows, table[:, 0], column) for column in table.T[1:]])
