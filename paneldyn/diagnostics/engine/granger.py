"""Granger tests for panels in which each entity has coefficients of its own.

A bootstrap sets many panels of `n` entities side by side, and gets a statistic for each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import COLLINEAR, inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.lag_criteria import Criterion, summed_criterion
from paneldyn.errors import IdentificationError
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities, partial_out
from paneldyn.panel.grid import shift

COLLINEAR_CAUSES = "the causes are constant or collinear"


@dataclass(frozen=True, eq=False)
class CausalPanel:
    """The regressions of an effect on a constant, its own lags and the lags of the causes.

    Attributes
    ----------
    effect, rows : ndarray
        Dates by entities: the values, and the dates at which they have all lags.
    causes : ndarray
        Dates by lagged causes by entities, with all lags of one cause before the next cause.
    """

    effect: FloatArray
    causes: FloatArray
    rows: BoolArray
    lags: int

    def own_terms(self) -> FloatArray:
        """Return the regressors under the null: dates by the constant and the lags by entities."""
        lagged = (shift(self.effect, lag) for lag in range(1, self.lags + 1))
        return np.stack([np.ones_like(self.effect), *lagged], axis=1)

    def shortened(self, lags: int) -> CausalPanel:
        """Return the regressions with only the first `lags` lags, on the same rows."""
        lag_of_column = 1 + np.arange(self.causes.shape[1]) % self.lags
        return replace(self, causes=self.causes[:, lag_of_column <= lags], lags=lags)

    def unrestricted(self) -> EntityFits:
        """Fit each entity's regression with the causes last."""
        regressors = np.concatenate([self.own_terms(), self.causes], axis=1)
        return fit_entities(self.effect, regressors, self.rows)

    def restricted(self) -> EntityFits:
        """Fit each entity's regression without the causes."""
        return fit_entities(self.effect, self.own_terms(), self.rows)

    def repeated(self, count: int) -> CausalPanel:
        """Return `count` copies of the panel, side by side."""
        effect, causes = np.tile(self.effect, count), np.tile(self.causes, count)
        return CausalPanel(effect, causes, np.tile(self.rows, count), self.lags)

    def under_null(self, null: EntityFits, rng: np.random.Generator, count: int = 1) -> CausalPanel:
        """Rebuild the effect from its `restricted` fits, with the errors' signs drawn by date.

        All entities share a date's sign. That keeps the dependence between them and the
        variance of every error, and needs no entity to have the dates of another. The `count`
        draws stand side by side.
        """
        signs = rng.choice([-1.0, 1.0], size=(count, len(self.rows))).T[..., None]
        errors = null.resid * np.sqrt(null.nobs / null.df_resid)
        inputs, drawn = null.params[0] + signs * errors[:, None], self.repeated(count)
        effect, slopes = drawn.effect.reshape(inputs.shape), null.params[:0:-1, None]
        for date in range(self.lags, len(effect)):
            rebuilt = inputs[date] + (slopes * effect[date - self.lags : date]).sum(axis=0)
            np.copyto(effect[date], rebuilt, where=self.rows[date])
        return replace(drawn, effect=effect.reshape(len(effect), -1))


class AverageWald(NamedTuple):
    """Dumitrescu and Hurlin's statistics for each panel, and each entity's Wald statistic."""

    stat: FloatArray
    zbar: FloatArray
    wald: FloatArray
    df_resid: IntArray


def average_wald(panel: CausalPanel, n: int) -> AverageWald:
    """Standardise the mean Wald statistic. Each entity needs more than 4 degrees of freedom."""
    fits, q = panel.unrestricted(), panel.causes.shape[1]
    d = fits.df_resid.astype(float)
    wald = (fits.effects[-q:] ** 2).sum(axis=0) / fits.variance
    mean = q * d / (d - 2)
    variance = 2 * mean**2 * (d + q - 2) / (q * (d - 4))
    ztilde = _by_panel(wald - mean, n) / np.sqrt(_by_panel(variance, n))
    zbar = _by_panel(wald - q, n) / np.sqrt(2 * q * n)
    return AverageWald(ztilde, zbar, wald, fits.df_resid)


def _by_panel(values: np.ndarray, n: int) -> FloatArray:
    """Sum the last axis over each panel's `n` entities, and put the panels first."""
    return np.moveaxis(values.reshape(*values.shape[:-1], -1, n).sum(axis=-1), -1, 0)


@dataclass(frozen=True, eq=False)
class LagChoice:
    """The regressions with 1, 2, ... lags, each on its own rows. All end at the same date."""

    candidates: list[CausalPanel]
    criterion: Criterion

    def criteria(self, n: int) -> FloatArray:
        """Sum the entities' criteria on the rows of the longest lag, as candidates by panels."""
        longest = self.candidates[-1]
        fits = [longest.shortened(panel.lags).unrestricted() for panel in self.candidates]
        return np.array(
            [
                summed_criterion(self.criterion, f.rss.reshape(-1, n), f.nobs[:n], len(f.params))
                for f in fits
            ]
        )

    def ztilde(self, drawn: CausalPanel, n: int) -> FloatArray:
        """Choose the lags again on each bootstrap draw from one candidate, and test with those."""
        count = drawn.rows.shape[1] // n
        redrawn = [panel.repeated(count) for panel in self.candidates]
        n_dates = min(len(panel.rows) for panel in redrawn)
        change = np.nan_to_num(drawn.effect - redrawn[drawn.lags - 1].effect)[-n_dates:]
        for panel in redrawn:
            panel.effect[-n_dates:] += change
        chosen = replace(self, candidates=redrawn).criteria(n).argmin(axis=0)
        stats = np.empty(count)
        for place in np.unique(chosen):
            stats[chosen == place] = ztilde(redrawn[place], n)[chosen == place]
        return stats


def ztilde(panel: CausalPanel, n: int) -> FloatArray:
    """Return Dumitrescu and Hurlin's leading statistic for each panel."""
    return average_wald(panel, n).stat


class JackknifeWald(NamedTuple):
    """Juodis, Karavias and Sarafidis's statistic for each panel, with the estimates behind it."""

    stat: FloatArray
    params: FloatArray
    covariance: FloatArray
    pooled: FloatArray


class Jackknife:
    """The pooled regression on the causes, in the whole panel and in its halves.

    Each entity's own T dates are split after T // 2, and each half is a panel that loses its own
    first dates to lags. Dates that a gap takes away are not counted.
    """

    def __init__(self, panel: CausalPanel, n: int) -> None:
        rows, self.lags, self.q, self.n = panel.rows, panel.lags, panel.causes.shape[1], n
        counts, place = rows.sum(axis=0), rows.cumsum(axis=0)
        self.counts, middle = counts[:n], (counts + self.lags) // 2
        parts = (rows, rows & (place <= middle - self.lags), rows & (place > middle))
        own = panel.own_terms()
        values = np.concatenate([panel.causes, panel.effect[:, None]], axis=1)
        grams, squares = [], []
        for part in parts:
            dates = part.any(axis=1)
            net = partial_out(values[dates], own[dates], part[dates])
            grams.append(np.einsum("tin,tjn->ijn", net, net))
            squares.append(np.sum(panel.causes[dates] ** 2, axis=0, where=part[dates, None]))
        # Parts by columns by columns by entities, with the effect as the last column.
        self._grams, self._squares = np.array(grams), np.array(squares)

    def _pooled(self, entities: slice | IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each panel's corrected coefficients, its pooled ones, and its (X'MX)^-1.

        The corrected coefficients are 2 b - (b_1 + b_2) / 2, for the pooled estimate b and the
        estimates on the two halves. They are NaN if the causes are constant or collinear in some
        part.
        """
        q, gram = self.q, _by_panel(self._grams[..., entities], self.n)
        lengths = np.sqrt(_by_panel(self._squares[..., entities], self.n))
        scale = np.maximum(lengths[..., None] * lengths[..., None, :], np.finfo(float).tiny)
        roots, axes = np.linalg.eigh(gram[..., :q, :q] / scale)
        roots[roots <= COLLINEAR] = np.nan
        bread = axes / roots[..., None, :] @ axes.swapaxes(-1, -2) / scale
        whole, first, second = (bread @ gram[..., :q, q:])[..., 0].swapaxes(0, 1)
        return 2 * whole - (first + second) / 2, whole, bread[:, 0]

    def params(self, entities: IntArray) -> FloatArray:
        """Return the corrected coefficients of one resample of the entities."""
        params = self._pooled(entities)[0][0]
        if np.isnan(params).any():
            raise IdentificationError(COLLINEAR_CAUSES)
        return params

    def wald(self, robust: bool = False, covariance: FloatArray | None = None) -> JackknifeWald:
        """Test `params` with each panel's `covariance`, by default the pooled estimate's."""
        params, pooled, bread = self._pooled(slice(None))
        if covariance is None:
            weights, dof = np.c_[-pooled, np.ones(len(pooled))], np.sum(self.counts - 1) - self.q
            grams = self._grams[0].reshape(self.q + 1, self.q + 1, -1, self.n)
            with_errors = np.einsum("pi,ijpn->pjn", weights, grams)
            covariance = bread * np.einsum("pj,pjn->p", weights, with_errors)[:, None, None] / dof
            if robust:
                influence = bread @ with_errors[:, : self.q]
                covariance = influence @ influence.swapaxes(1, 2)
                covariance *= np.sum(self.counts + self.lags) / dof
        stat = np.full(len(params), np.nan)
        for panel in np.flatnonzero(~np.isnan(params).any(axis=1)):
            stat[panel] = np.sum((inverse_root(covariance[panel]) @ params[panel]) ** 2)
        return JackknifeWald(stat, params, covariance, pooled)


def jackknife_wald(panel: CausalPanel, n: int, robust: bool) -> FloatArray:
    """Return each panel's statistic for the pooled coefficients of the causes, less their bias."""
    return Jackknife(panel, n).wald(robust).stat
