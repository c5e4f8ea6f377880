"""Common slopes net of each entity's intercept, trend and averages H, and the test for them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from math import nan

import numpy as np
from scipy import linalg

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.errors import IdentificationError, listing
from paneldyn.heterogeneous.engine.averages import AverageChoice
from paneldyn.heterogeneous.engine.bias import (
    BiasAt,
    accumulate_by_lag,
    orthonormal,
    typical_entities,
)
from paneldyn.heterogeneous.engine.least_squares import fit_entities, partial_out
from paneldyn.heterogeneous.engine.regressions import Regressions, drop_entities, too_short
from paneldyn.inference.hypothesis import HypothesisTest

NAME, NULL = "Pesaran-Yamagata", "all entities have the same slopes"
TWO_ENTITIES = (
    "Net of their cross-section averages the two entities are mirror images, so they count as one. "
    "Add entities."
)
_DYNAMIC = (
    "In a dynamic model the test rejects too often if the panel is short, wide or persistent."
)


class PooledFit:
    """Least squares of M_H y on M_H X over some `rows` of all entities.

    Attributes
    ----------
    y, x : ndarray
        M_H y as dates by entities, and M_H X as dates by slopes by entities.
    params, inverse_gram : ndarray
        b = A^-1 sum X_i'M_H y_i, and A^-1, where A = sum X_i'M_H X_i.
    identified : ndarray
        Whether each slope has variation of its own.
    """

    def __init__(self, regressions: Regressions, rows: BoolArray) -> None:
        self.regressions, self.rows = regressions, rows
        first, x = regressions.n_nuisance, regressions.x
        values = np.concatenate([regressions.y[:, None], x[:, first:]], axis=1)
        values = partial_out(values, x[:, :first], rows)
        self.y, self.x = values[:, 0], values[:, 1:]
        stacked = values.swapaxes(1, 2)[rows][:, :, None]
        # Add the means back, beside a constant, so that powers of a year are not taken as
        # collinear.
        means = x[:, first:].mean(axis=(0, 2), where=rows[:, None])[:, None]
        columns = np.concatenate([np.ones_like(stacked[:, :1]), stacked[:, 1:] + means], axis=1)
        fit = fit_entities(stacked[:, 0], columns, np.ones((len(stacked), 1), dtype=bool))
        self.params, self.inverse_gram = fit.params[1:, 0], fit.inverse_gram()[1:, 1:, 0]
        magnitudes = np.array([regressions.design.magnitudes[n] for n in regressions.slopes])
        rounding = VANISHED * magnitudes * np.sqrt(len(stacked))
        self.identified = fit.independent[1:, 0] & (rounding * np.diag(fit.root[1:, 1:, 0]) < 1)

    def residuals(self, params: FloatArray) -> FloatArray:
        """Return M_H (y - X params), as dates by entities."""
        return self.y - params @ self.x

    @cached_property
    def entity_slopes(self) -> FloatArray | None:
        """Each entity's own b_i, as slopes by entities; None if some entity has none."""
        fits, used = fit_entities(self.y, self.x, self.rows), self.regressions.used
        # What the projection leaves of a column that is constant in one entity is rounding error.
        squares = np.einsum("tjn,tjn->jn", self.x, self.x)
        magnitudes = [self.regressions.design.magnitudes[n] for n in self.regressions.slopes]
        varies = squares > (VANISHED * np.array(magnitudes)[:, None]) ** 2 * fits.nobs
        return fits.params if np.all(fits.independent & varies, axis=0)[used].all() else None

    def influence(self, centre: FloatArray) -> FloatArray:
        """Return A^-1 X_i'M_H (y_i - X_i centre) = A^-1 A_i (b_i - centre), by entities."""
        return self.inverse_gram @ np.einsum("tjn,tn->jn", self.x, self.residuals(centre))

    def bias(self, dynamics: Dynamics) -> BiasAt:
        """Return the bias of order 1/T: -A^-1 sum sigma_i^2 tr(P_H C), for each lag's C."""
        regressions, used = self.regressions, self.regressions.used
        own, rows = regressions.x[:, : regressions.n_nuisance], self.rows
        spare = np.maximum(rows.sum(axis=0) - regressions.n_nuisance, 1)
        variance = np.sum(self.residuals(self.params) ** 2, axis=0) / spare
        entities = typical_entities(used, variance)
        own, rows = own[..., entities], rows[:, entities]
        basis = orthonormal(own, fit_entities(self.y[:, entities], own, rows).root, rows)

        def bias_at(polynomial: FloatArray) -> FloatArray:
            scores = np.zeros(len(self.params))
            for j, accumulated in accumulate_by_lag(basis, dynamics, polynomial):
                scores[j] = np.einsum("tjn,tjn->n", basis, accumulated) @ variance[entities]
            return -self.inverse_gram @ scores * used.sum() / len(entities)

        return bias_at


def select_pooled(
    design: Design, fixed: list[str], averages: AverageChoice | None, parts: int
) -> Regressions:
    """Keep the slopes that vary within entities, and the entities with enough rows for H."""
    found = Regressions(design, design.complete, fixed, design.regressors, {})
    if found.slopes:
        varies = PooledFit(found, found.rows).identified
        found = replace(found, slopes=np.array(found.slopes)[varies].tolist())
    if found.slopes:
        found = drop_entities(
            found, averages, lambda found, kept: too_short(found, kept, found.n_nuisance, parts)
        )
    if not found.slopes:
        raise IdentificationError(
            "There is no slope to estimate. Add a regressor that varies within entities, and "
            "differs between them."
        )
    return found


def pooled_fits(regressions: Regressions, halves: bool) -> list[PooledFit]:
    """Return the fit on all rows, followed by those on the jackknife's `halves` if asked."""
    parts = [regressions.rows, *(regressions.half_rows if halves else [])]
    fits = [PooledFit(regressions, rows) for rows in parts]
    for number, fit in enumerate(fits):
        if not fit.identified.all():
            where = "In one half of the jackknife's rows" if number else "Within entities"
            raise IdentificationError(
                f"{where}, {listing(np.array(regressions.slopes)[~fit.identified])} is constant or "
                "collinear with the other regressors and the cross-section averages. Remove it "
                "from the formula."
            )
    return fits


@dataclass(frozen=True, repr=False)
class SlopeTest(HypothesisTest):
    """The test of equal slopes. `stat` is the version that is adjusted for the number of dates.

    Attributes
    ----------
    delta : float
        The statistic without that adjustment.
    n_entities : int
        The entities that were compared.
    """

    delta: float = nan
    n_entities: int = 0


def slope_test(regressions: Regressions) -> SlopeTest:
    """Compare each entity's slopes with their pooled estimate, weighted by precision."""
    first, used = regressions.n_nuisance, regressions.used
    if not regressions.slopes:
        raise IdentificationError("There are no slopes to compare. Add a regressor.")
    if regressions.averages and used.sum() == 2:
        raise IdentificationError(TWO_ENTITIES)
    rows, levels, fits = regressions.rows, regressions.y, regressions.fits
    ranks = fits.independent[first:].sum(axis=0)
    df = fits.df_resid + ranks
    # At any slopes b, an entity's residual sum of squares is its minimum plus |Q'y - R b|^2.
    # So the slopes' rows of Q'y and R stand in for its data.
    values = np.concatenate([fits.effects[first:, None], fits.triangle[first:, first:]], axis=1)

    squares = fits.rss + np.sum(_pooled_residuals(values) ** 2, axis=0)
    exact = used & (squares <= VANISHED**2 * np.sum(levels**2, axis=0, where=rows))
    if exact.any():
        labels = regressions.design.panel.entities[exact]
        raise IdentificationError(
            f"The pooled model fits the entities {listing(labels)} exactly, so the test cannot "
            "weight them. Look for a regressor that repeats the dependent variable."
        )
    values *= np.sqrt(df / np.where(used, squares, np.inf))
    # An entity's distance is the sum of squares that its own slopes explain beyond the pooled ones.
    gains = _pooled_residuals(values)
    df, k = df[used], ranks[used]
    excess = (np.sum(gains**2, axis=0)[used] - k) / np.sqrt(len(df))
    return SlopeTest.normal(
        NAME,
        NULL,
        float(np.sum(excess / np.sqrt(2 * k * (df - k) / (df + 2)))),
        note=_DYNAMIC if read_dynamics(regressions.design).is_dynamic else "",
        delta=float(np.sum(excess / np.sqrt(2 * k))),
        n_entities=len(df),
    )


def _pooled_residuals(values: FloatArray) -> FloatArray:
    """Regress the first column on the others, with all entities as one."""
    stacked = np.roll(values.swapaxes(0, 1), -1, axis=0).reshape(values.shape[1], -1).T
    triangle = linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1]
    slopes = linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
    return np.append(1.0, -slopes) @ values
