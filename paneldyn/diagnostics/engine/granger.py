"""Granger tests for panels in which each entity has coefficients of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Influence
from paneldyn.diagnostics.engine.lag_criteria import Criterion, summed_criterion
from paneldyn.errors import IdentificationError
from paneldyn.heterogeneous.engine.least_squares import EntityFits, fit_entities, partial_out
from paneldyn.panel.grid import shift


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

    def under_null(self, null: EntityFits, rng: np.random.Generator) -> CausalPanel:
        """Rebuild the effect from its `restricted` fits, with the errors' signs drawn by date.

        All entities share a date's sign. That keeps the dependence between them and the
        variance of every error, and needs no entity to have the dates of another.
        """
        signs = rng.choice([-1.0, 1.0], size=(len(self.rows), 1))
        inputs = null.params[0] + signs * null.resid * np.sqrt(null.nobs / null.df_resid)
        effect, slopes = self.effect.copy(), null.params[:0:-1]
        for date in range(self.lags, len(effect)):
            rebuilt = inputs[date] + (slopes * effect[date - self.lags : date]).sum(axis=0)
            np.copyto(effect[date], rebuilt, where=self.rows[date])
        return replace(self, effect=effect)


class AverageWald(NamedTuple):
    """Dumitrescu and Hurlin's statistics."""

    stat: float
    zbar: float
    wald: FloatArray
    df_resid: IntArray


def average_wald(panel: CausalPanel) -> AverageWald:
    """Standardise the mean of the entities' Wald statistics; each needs over 4 spare rows."""
    fits, q = panel.unrestricted(), panel.causes.shape[1]
    d = fits.df_resid.astype(float)
    wald = (fits.effects[-q:] ** 2).sum(axis=0) / fits.variance
    mean = q * d / (d - 2)
    variance = 2 * mean**2 * (d + q - 2) / (q * (d - 4))
    ztilde = (wald - mean).sum() / np.sqrt(variance.sum())
    zbar = (wald - q).sum() / np.sqrt(2 * q * len(wald))
    return AverageWald(float(ztilde), float(zbar), wald, fits.df_resid)


@dataclass(frozen=True, eq=False)
class LagChoice:
    """The regressions with 1, 2, ... lags, each on its own rows. All end at the same date."""

    candidates: list[CausalPanel]
    criterion: Criterion

    def criteria(self) -> FloatArray:
        """Return the sum of the entities' criteria for each candidate, on the longest's rows."""
        longest = self.candidates[-1]
        fits = [longest.shortened(panel.lags).unrestricted() for panel in self.candidates]
        return np.array(
            [summed_criterion(self.criterion, f.rss, f.nobs, len(f.params)) for f in fits]
        )

    def average_wald(self, drawn: CausalPanel) -> AverageWald:
        """Choose the lags again on a bootstrap draw from one candidate, and test with those."""
        n_dates = min(len(panel.rows) for panel in self.candidates)
        change = np.nan_to_num(drawn.effect - self.candidates[drawn.lags - 1].effect)[-n_dates:]
        redrawn = []
        for panel in self.candidates:
            effect = panel.effect.copy()
            effect[-n_dates:] += change
            redrawn.append(replace(panel, effect=effect))
        return average_wald(redrawn[replace(self, candidates=redrawn).criteria().argmin()])


class JackknifeWald(NamedTuple):
    """Juodis, Karavias and Sarafidis's statistic, with the estimates behind it."""

    stat: float
    params: FloatArray
    covariance: FloatArray
    pooled: FloatArray


class Jackknife:
    """The pooled regression on the causes, in the whole panel and in its halves.

    Each entity's own T dates are split after T // 2, and each half is a panel that loses its own
    first dates to lags. Dates that a gap takes away are not counted.
    """

    def __init__(self, panel: CausalPanel) -> None:
        rows, self.lags, self.q = panel.rows, panel.lags, panel.causes.shape[1]
        self.counts, place = rows.sum(axis=0), rows.cumsum(axis=0)
        middle = (self.counts + self.lags) // 2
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

    def _pooled(self, entities: slice | IntArray) -> list[tuple[FloatArray, FloatArray]]:
        """Return the coefficients and (X'MX)^-1 of the whole panel, and of each half."""
        q = self.q
        found: list[tuple[FloatArray, FloatArray]] = []
        for gram, squares in zip(self._grams, self._squares, strict=True):
            total = gram[..., entities].sum(axis=-1)
            root = inverse_root(total[:q, :q], squares[:, entities].sum(axis=-1))
            if len(root) < q:
                raise IdentificationError("the causes are constant or collinear")
            found.append((root.T @ (root @ total[:q, q]), root.T @ root))
        return found

    def params(self, entities: slice | IntArray = slice(None)) -> FloatArray:
        """Return twice the whole panel's coefficients, less the mean of the halves'."""
        (whole, _), (first, _), (second, _) = self._pooled(entities)
        return 2 * whole - (first + second) / 2

    def wald(self, robust: bool = False, covariance: FloatArray | None = None) -> JackknifeWald:
        """Test `params` with the given `covariance`, or else with that of the pooled estimate."""
        params, (pooled, bread) = self.params(), self._pooled(slice(None))[0]
        if covariance is None:
            weights, dof = np.append(-pooled, 1.0), np.sum(self.counts - 1) - self.q
            with_errors = np.tensordot(weights, self._grams[0], 1)
            covariance = bread * (weights @ with_errors).sum() / dof
            if robust:
                influence = Influence.of(bread @ with_errors[: self.q])
                covariance = influence.covariance * np.sum(self.counts + self.lags) / dof
        stat = float(np.sum((inverse_root(covariance) @ params) ** 2))
        return JackknifeWald(stat, params, covariance, pooled)


def jackknife_wald(panel: CausalPanel, robust: bool) -> JackknifeWald:
    """Test the pooled coefficients of the causes, less their bias."""
    return Jackknife(panel).wald(robust)
