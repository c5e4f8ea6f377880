"""The bootstrap of the cointegration tests, which keeps each date's cross-section together.

Each entity's changes follow a VAR, so that the levels have unit roots and are not cointegrated.
A draw gives all entities and variables the residuals of the same dates, which keeps any common
shocks. In an unbalanced panel, dates cannot be resampled for all entities at once. There each
date's residuals stay in place and share one random sign (a wild bootstrap). All draws of a batch
are built and measured at once, as one wide panel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from paneldyn._progress import progress_bar
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.diagnostics.engine.null import Statistic
from paneldyn.diagnostics.engine.regressions import Regression, difference
from paneldyn.filters.deviations import within
from paneldyn.heterogeneous.engine.date_means import is_balanced
from paneldyn.panel.grid import shift

# Draws are rebuilt in large batches, since that loops over dates. They are measured in smaller
# parts, which stay in the processor's cache. Both sizes count dates times entities.
_BATCH_CELLS, _PART_CELLS = 2**19, 2**16
_LARGEST_ROOT = 0.99
_DRIFT_LEVEL = 0.10


@dataclass(frozen=True, eq=False)
class NullModel:
    """Each entity's VAR in centred changes. Entities run along the last axis.

    Attributes
    ----------
    coefficients : ndarray
        Lags by equations by variables by entities.
    residuals : ndarray
        Variables by dates by entities: centred on the VAR's `rows`, and zero elsewhere.
    first_changes : ndarray
        The same shape: the centred changes that start the VAR, and zero elsewhere.
    origins, mean_changes, drifts : ndarray
        Variables by entities: the first levels, the observed mean changes, and the mean changes
        that the draws get.
    present, rows : ndarray
        The dates of the series, and of the VAR.
    """

    coefficients: FloatArray
    residuals: FloatArray
    first_changes: FloatArray
    origins: FloatArray
    mean_changes: FloatArray
    drifts: FloatArray
    present: BoolArray
    rows: BoolArray

    @staticmethod
    def fewest_dates(n_series: int, lags: int) -> int:
        """Return the dates that leave each equation two degrees of freedom."""
        return (1 + lags) + (1 + lags * n_series) + 2

    @classmethod
    def fit(cls, series: FloatArray, lags: int) -> NullModel:
        """Fit the VARs to `series`, of variables by dates by entities. The draws have no drift."""
        (k, _, n), present = series.shape, ~np.isnan(series[0])
        changes = np.array([difference(values) for values in series])
        means = np.nanmean(changes, axis=1)
        changes -= means[:, None]
        past = [shift(change, lag) for lag in range(1, lags + 1) for change in changes]
        equations = [Regression.of(change, past, present) for change in changes]
        rows = equations[0].rows
        coefficients = np.array([fit.fits.params for fit in equations]).reshape(k, lags, k, n)
        residuals = [within(np.where(rows, fit.fits.resid, np.nan)) for fit in equations]
        return cls(
            coefficients=_stable(coefficients.swapaxes(0, 1)),
            residuals=np.nan_to_num(residuals),
            first_changes=np.where(rows, 0.0, np.nan_to_num(changes)),
            origins=series[:, present.argmax(axis=0), np.arange(n)],
            mean_changes=means,
            drifts=np.zeros_like(means),
            present=present,
            rows=rows,
        )

    @cached_property
    def growth(self) -> tuple[FloatArray, FloatArray]:
        """Each variable's mean squared t-ratio of drift over entities, and its p-value.

        Without drift the mean squared t-ratio is about 1. Its distribution is approximated by a
        scaled chi-squared, whose variance allows for common shocks: 2 sum M_ts^2 over t != s, where
        M is the mean over entities of w w' / w'w, and w holds the VAR's long-run shocks A(1)^-1 u.
        """
        lags, k, _, n = self.coefficients.shape
        polynomial = np.eye(k) - self.coefficients.sum(axis=0).transpose(2, 0, 1)
        shocks = np.einsum("nij,jtn->itn", np.linalg.inv(polynomial), self.residuals)
        squares, rows = np.sum(shocks**2, axis=1), self.rows.sum(axis=0)
        squares[squares == 0] = np.inf
        df = rows - 1 - lags * k
        # A squared t-ratio with df degrees of freedom has the mean df / (df - 2).
        ratios = np.mean(self.mean_changes**2 * rows * np.maximum(df - 2, 1) / squares, axis=1)
        scaled = shocks / np.sqrt(n * squares[:, None])
        products = scaled @ scaled.swapaxes(1, 2)
        spread = np.sum(products**2, axis=(1, 2)) - np.einsum("itt,itt->i", products, products)
        return ratios, special.chdtrc(1 / spread, ratios / spread)

    def with_drifts(self) -> NullModel:
        """Give the draws a drift in each variable that grows.

        The observed mean changes hold sampling error too. They are shrunk by sqrt(1 - 1 / F), for
        the mean squared t-ratio F, so that the draws move as far as the data do and no farther.
        """
        ratios, pvalues = self.growth
        shares = np.sqrt(1 - 1 / np.maximum(ratios, 1)) * (pvalues < _DRIFT_LEVEL)
        return replace(self, drifts=shares[:, None] * self.mean_changes)

    def choose(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """Draw the VAR's rows for each replication, or signs by date in an unbalanced panel."""
        if is_balanced(self.present):
            count = int(self.rows[:, 0].sum())
            return rng.integers(count, size=(reps, count))
        dated = self.present.any(axis=1)
        signs = np.ones((reps, len(self.present)))
        signs[:, dated] = rng.choice([-1.0, 1.0], size=(reps, dated.sum()))
        return signs

    def rebuild(self, choices: np.ndarray) -> FloatArray:
        """Return the series for some rows of `choose`, with the draws' entities side by side."""
        k, n_dates, _ = self.residuals.shape
        if is_balanced(self.present):
            dates = np.flatnonzero(self.rows[:, 0])
            sources = np.repeat(np.arange(n_dates)[:, None], len(choices), axis=1)
            sources[dates] = dates[choices.T]
            changes = self.residuals.take(sources, axis=1)
        else:
            changes = self.residuals[:, :, None] * choices.T[:, :, None]
        # One pass over the dates runs the VAR and cumulates it, while each date is in the cache.
        levels, level = np.empty_like(changes), self.origins[:, None]
        has_change = self.present & shift(self.present, 1, False)
        for date in range(n_dates):
            change = changes[:, date]
            change += self.first_changes[:, date, None]
            for lag, matrix in enumerate(self.coefficients[:date] * self.rows[date], 1):
                change += np.einsum("ijn,jrn->irn", matrix, changes[:, date - lag])
            level = level + change + (self.drifts * has_change[date])[:, None]
            levels[:, date] = level
        if not self.present.all():
            np.copyto(levels, np.nan, where=~self.present[:, None])
        return levels.reshape(k, n_dates, -1)


def bootstrap_draws(
    statistic: Statistic,
    model: NullModel,
    eligible: BoolArray,
    choices: np.ndarray,
    progress: bool = False,
) -> FloatArray:
    """Return the statistics by draws, with one draw for each row of `choices`."""
    n, means = eligible.shape[1], []
    batch_size, part_size = (
        max(cells // eligible.size, 1) for cells in (_BATCH_CELLS, _PART_CELLS)
    )
    rows = np.tile(eligible, part_size)
    with progress_bar("bootstrap", len(choices), progress) as advance:
        for batch in np.split(choices, range(batch_size, len(choices), batch_size)):
            series = model.rebuild(batch)
            for part in np.split(
                series, range(n * part_size, n * len(batch), n * part_size), axis=2
            ):
                terms = statistic.measure(part, rows[:, : part.shape[2]], n).terms
                means.append(_finite_means(terms.reshape(len(terms), -1, n)))
            advance(len(batch))
    return statistic.combine(np.concatenate(means, axis=1), n)


def _finite_means(terms: FloatArray) -> FloatArray:
    """Average over entities, leaving out any whose draw is collinear, as the test itself does."""
    is_finite = np.isfinite(terms).all(axis=0)
    with np.errstate(invalid="ignore"):
        return np.sum(terms, axis=2, where=is_finite) / is_finite.sum(axis=1)


def _stable(coefficients: FloatArray) -> FloatArray:
    """Shrink the roots of each entity's VAR to at most 0.99: a short series can be explosive."""
    lags, k, _, n = coefficients.shape
    if not lags:
        return coefficients
    companion = np.tile(np.eye(lags * k, k=-k), (n, 1, 1))
    companion[:, :k] = coefficients.transpose(3, 1, 0, 2).reshape(n, k, -1)
    largest = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    factor = _LARGEST_ROOT / np.maximum(largest, _LARGEST_ROOT)
    return coefficients * factor ** np.arange(1, lags + 1)[:, None, None, None]
