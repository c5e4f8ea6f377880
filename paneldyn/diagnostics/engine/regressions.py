"""The entities' Dickey-Fuller regressions, and other parts that the statistics share.

A series is an array of dates by entities, NaN outside each entity's one spell. Its *dates* are the
length of that spell, and its *rows* those of its regression.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities
from paneldyn.panel.grid import shift

Trend: TypeAlias = Literal["n", "c", "ct"]
# The number of deterministic terms.
TRENDS = {"n": 0, "c": 1, "ct": 2}


@dataclass(frozen=True, eq=False)
class Regression:
    """Each entity's least squares fit, and the t-ratio of its last column."""

    fits: EntityFits
    rows: BoolArray

    @classmethod
    def of(cls, y: FloatArray, columns: Sequence[FloatArray], eligible: BoolArray) -> Regression:
        """Fit on the `eligible` rows that have all values."""
        x = np.empty((len(y), len(columns), y.shape[1]))
        rows = eligible & ~np.isnan(y)
        for j, column in enumerate(columns):
            x[:, j] = column
            rows &= ~np.isnan(column)
        return cls(fit_entities(y, x, rows), rows)

    @property
    def tvalues(self) -> FloatArray:
        """The t-ratios; NaN if the last column is collinear or the fit is exact."""
        fits = self.fits
        exists = fits.independent[-1] & ~fits.exact
        return fits.effects[-1] / np.sqrt(np.where(exists, fits.variance, np.nan))

    @property
    def last_squares(self) -> FloatArray:
        """v'v, where v is the residual of the last column on the other columns."""
        return 1 / np.where(self.fits.independent[-1], self.fits.root[-1, -1], np.nan) ** 2


def deterministic(trend: str, n_dates: int) -> list[FloatArray]:
    """Return the intercept and the time trend, as far as `trend` has them."""
    return [np.ones((n_dates, 1)), np.arange(float(n_dates))[:, None]][: TRENDS[trend]]


def difference(series: FloatArray) -> FloatArray:
    """Return the change since the date before."""
    return series - shift(series, 1)


def dickey_fuller(
    y: FloatArray,
    trend: str,
    lags: int,
    eligible: BoolArray,
    *,
    by_aic: bool = False,
    average: FloatArray | None = None,
) -> tuple[Regression, IntArray]:
    """Regress Dy on the deterministic terms, lags of Dy and, last, the lag of y.

    With `by_aic` each entity chooses its own number of lags, up to `lags`. The numbers of lags are
    returned too. A cross-section `average` adds its own lagged level, and its current and lagged
    changes, as in Pesaran's CADF regression.
    """
    changes, fixed = [difference(y)], deterministic(trend, len(y))
    if average is not None:
        changes.append(difference(average))
        fixed += [shift(average, 1), changes[1]]
    lagged = [(lag, shift(change, lag)) for lag in range(1, lags + 1) for change in changes]
    chosen = np.full(y.shape[1], lags)
    if by_aic and lags:
        columns = [*fixed, shift(y, 1), *(column for _, column in lagged)]
        fits = Regression.of(changes[0], columns, eligible).fits
        chosen = least_aic(fits.rss, fits.effects, fits.nobs, lags, len(changes))
        # A column of zeros costs neither a row nor a degree of freedom.
        lagged = [(lag, np.where(lag <= chosen, column, 0.0)) for lag, column in lagged]
    columns = [*fixed, *(column for _, column in lagged), shift(y, 1)]
    return Regression.of(changes[0], columns, eligible), chosen


def least_aic(
    rss: FloatArray, effects: FloatArray, nobs: IntArray, lags: int, width: int
) -> IntArray:
    """Choose among the nested fits that leave out the last lags, each of `width` columns.

    `rss` and `effects` come from the `EntityFits` with the most lags.
    """
    gains = (effects[-lags * width :] ** 2).reshape(lags, width, *rss.shape).sum(axis=1)
    nested = np.concatenate([rss + np.cumsum(gains[::-1], axis=0)[::-1], rss[None]])
    with np.errstate(divide="ignore"):
        misfit = np.moveaxis(nobs * np.log(nested), 0, -1)
    return np.argmin(misfit + 2 * width * np.arange(lags + 1), axis=-1)


def static_residuals(
    series: FloatArray, trend: str, eligible: BoolArray
) -> tuple[Regression, FloatArray]:
    """Regress the first series on the others and the deterministic terms, in each entity.

    The residuals are NaN outside the regression's rows.
    """
    y, *x = series
    fit = Regression.of(y, [*deterministic(trend, len(y)), *x], eligible)
    return fit, np.where(fit.rows, fit.fits.resid, np.nan)


def pool(grid: np.ndarray, n: int) -> np.ndarray:
    """Stack the `n` entities of each panel, so that a regression by column is a pooled one."""
    return grid.reshape(len(grid), -1, n).swapaxes(1, 2).reshape(len(grid) * n, -1)


def unpool(pooled: np.ndarray, n: int) -> np.ndarray:
    """Undo `pool`."""
    return pooled.reshape(len(pooled) // n, n, -1).swapaxes(1, 2).reshape(len(pooled) // n, -1)


def pooled_regression(
    y: FloatArray, columns: Sequence[FloatArray], eligible: BoolArray, n: int
) -> Regression:
    """Fit one regression with no intercept to each panel of `n` entities."""
    return Regression.of(pool(y, n), [pool(column, n) for column in columns], pool(eligible, n))
