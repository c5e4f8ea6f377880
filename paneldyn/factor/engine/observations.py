"""The standardised data of a factor model, and the one pass that takes their moments."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Clusters, Influence, Part, Parts
from paneldyn.factor.engine.cells import Cells
from paneldyn.factor.engine.known import known_factors

_BLOCK = 2048


class Observations:
    """The equations and the cells, with unit mean squares and zeros where they are missing.

    Parameters
    ----------
    equations : ndarray
        The dependent variable and the regressors, as equations by columns by entities.
    used : ndarray
        The complete rows, as equations by entities.
    dates : ndarray
        The equations' places on the calendar.
    cells : Cells
        With the place and the ratio of each column of `equations`.
    demean : bool
        Subtract each date's mean.
    clusters : ndarray, optional
        A code for each entity.
    traits : ndarray, optional
        Traits by entities, which a regression at each date takes out of every variable.

    Attributes
    ----------
    units, cell_units : ndarray
        What each column and each cell was divided by; zero if nothing is left of it.
    selectors : ndarray
        Columns by equations by cells: each column at each date, in terms of the cells.
    cross, counts : ndarray
        The mean product of each cell with each column of each equation, over the entities that
        have both, and the number of those.
    trait_weights, trait_slopes : ndarray
        (Z'Z)^-1 Z' of those regressions, as equations by traits by entities; and their slopes, as
        equations by standardised columns by traits.
    """

    def __init__(
        self,
        equations: FloatArray,
        used: BoolArray,
        dates: IntArray,
        cells: Cells,
        demean: bool,
        clusters: IntArray | None = None,
        traits: FloatArray | None = None,
    ) -> None:
        self.used, self.known, self.links = used, ~np.isnan(cells.values), cells.place
        self.n_equations, n_columns, self.n_entities = equations.shape
        self.n_coefficients, self.demeaned = n_columns - 1, demean
        self.dates = dates
        self.equations, self.units = _standardise(equations, used[:, None], demean, traits)
        scaled, self.cell_units = _standardise(cells.values[None], self.known[None], demean, traits)
        self.cells = scaled[0]
        self.clusters = None if clusters is None else np.unique(clusters, return_inverse=True)[1]

        self.selectors = np.zeros((n_columns, self.n_equations, len(self.cells)))
        rows, columns = np.indices(cells.place.shape)
        divisors = np.where(self.units > 0, self.units, np.inf)
        sizes = cells.ratio * self.cell_units[cells.place] / divisors
        self.selectors[columns, rows, cells.place] = sizes
        if traits is not None:
            self.trait_weights = _regression_on(traits, used, demean)[1]
            slopes = np.where(used[:, None], equations, 0.0) @ self.trait_weights.swapaxes(1, 2)
            self.trait_slopes = slopes / divisors[:, None]

        self.is_balanced = bool(used.all() and self.known.all())
        self.counts = np.full((len(self.cells), self.n_equations), float(self.n_entities))
        if not self.is_balanced:
            self.counts = self.known.astype(float) @ used.T.astype(float)
        sums = self.cells @ self.equations.reshape(-1, self.n_entities).T
        self.cross = sums.reshape(*self.counts.shape, -1) / np.maximum(self.counts, 1)[..., None]

    @property
    def n_clusters(self) -> int:
        """The number of independent units."""
        return self.n_entities if self.clusters is None else int(self.clusters.max()) + 1

    @cached_property
    def cell_gram(self) -> FloatArray:
        """The mean products of the cells, for a balanced panel."""
        return self.cells @ self.cells.T / self.n_entities

    def known_factors(self, n_known: int) -> FloatArray:
        """Return so many known factors at the equations' dates."""
        return known_factors(self.dates, n_known)

    def by_entity(self, influence: Influence) -> FloatArray:
        """Return an influence whole, as figures by entities."""
        parts = map(influence.scores.by_entity, self.blocks.parts)
        projection = influence.projection
        return np.hstack([part if projection is None else projection @ part for part in parts])

    def residuals(self, coefficients: FloatArray, block: slice) -> FloatArray:
        """Return the residuals of some entities, as equations by entities."""
        return residual_weights(coefficients) @ self.equations[:, :, block]

    def residual_gram(self, coefficients: FloatArray) -> FloatArray:
        """Return the mean products of the residuals by date, for one or more coefficients."""
        weights = residual_weights(coefficients)
        with_cells = np.einsum("jtr,...r->...jt", self.cross, weights)
        gram = np.tensordot(weights, self.selectors, 1) @ with_cells
        return (gram + gram.swapaxes(-1, -2)) / 2

    def column_gram(self, n_known: int = 0) -> FloatArray:
        """Return the mean products of the columns over all dates, net of known factors."""
        gram = np.einsum("rsj,jtq->rsqt", self.selectors, self.cross)
        known = self.known_factors(n_known)
        centring = np.eye(self.n_equations) - known @ known.T / self.n_equations
        total = np.einsum("rsqt,st->rq", gram, centring)
        return (total + total.T) / (2 * self.n_equations)

    @cached_property
    def blocks(self) -> Parts:
        """The entities, in blocks that fit the cache. Clusters never span blocks."""
        if self.clusters is not None:
            return Parts((Part(slice(None), Clusters.of(self.clusters)),))
        firsts = range(0, self.n_entities, _BLOCK)
        return Parts(tuple(Part(slice(first, first + _BLOCK)) for first in firsts))


def residual_weights(coefficients: FloatArray) -> FloatArray:
    """Return the weights (1, -coefficients) that turn the columns into the residual."""
    return np.concatenate([np.ones((*coefficients.shape[:-1], 1)), -coefficients], axis=-1)


def _regression_on(
    traits: FloatArray, known: BoolArray, demean: bool
) -> tuple[FloatArray, FloatArray]:
    """Return Z' and (Z'Z)^-1 Z' for each row of `known`; each is traits by entities."""
    known = known[..., None, :]
    centred = traits * known
    if demean:
        counts = np.maximum(known.sum(axis=-1, keepdims=True), 1)
        centred = (centred - centred.sum(axis=-1, keepdims=True) / counts) * known
    scale = np.sqrt(np.sum(centred**2, axis=-1, keepdims=True))
    scale = np.where(scale > VANISHED * np.linalg.norm(traits, axis=1)[:, None], scale, np.inf)
    return centred, np.linalg.pinv(centred / scale).swapaxes(-1, -2) / scale


def _standardise(
    values: FloatArray, known: BoolArray, demean: bool, traits: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Scale each column of dates by columns by entities, net of each date's mean and traits."""
    is_full = known.all()
    values = values.copy() if is_full else np.where(known, values, 0.0)
    counts = np.count_nonzero(known, axis=2)
    before = after = np.einsum("tji,tji->j", values, values)
    if demean:
        values -= (values.sum(axis=2) / np.maximum(counts, 1))[..., None]
        if not is_full:
            values *= known
    if traits is not None:
        centred, weights = _regression_on(traits, known, demean)
        values -= (np.sum(weights * values[:, :, None], axis=3)[:, :, None] @ centred)[:, :, 0]
    if demean or traits is not None:
        after = np.einsum("tji,tji->j", values, values)
    is_left = after > VANISHED**2 * before
    units = np.sqrt(np.where(is_left, after, 0.0) / np.maximum(counts.sum(axis=0), 1))
    values /= np.where(is_left, units, np.inf)[:, None]
    return values, units
