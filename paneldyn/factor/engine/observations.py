"""The standardised data of a factor model, and the one pass that takes their moments."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.influence import Clusters, Part, Parts
from paneldyn.factor.engine.cells import Cells

_BLOCK = 2048


class Observations:
    """The equations and the cells, with unit mean squares and zeros where they are missing.

    Parameters
    ----------
    equations : ndarray
        The dependent variable and the regressors, as equations by columns by entities.
    used : ndarray
        The complete rows, as equations by entities.
    cells : Cells
        With the place and the ratio of each column of `equations`.
    demean : bool
        Subtract each date's mean.
    clusters : ndarray, optional
        A code for each entity.

    Attributes
    ----------
    units, cell_units : ndarray
        What each column and each cell was divided by; zero if nothing is left of it.
    selectors : ndarray
        Columns by equations by cells: each column at each date, in terms of the cells.
    cross, counts : ndarray
        The mean product of each cell with each column of each equation, over the entities that
        have both, and the number of those.
    """

    def __init__(
        self,
        equations: FloatArray,
        used: BoolArray,
        cells: Cells,
        demean: bool,
        clusters: IntArray | None = None,
    ) -> None:
        self.used, self.known, self.links = used, ~np.isnan(cells.values), cells.place
        self.n_equations, n_columns, self.n_entities = equations.shape
        self.n_coefficients, self.demeaned = n_columns - 1, demean
        self.equations, self.units = _standardise(equations, used[:, None], demean)
        scaled, self.cell_units = _standardise(cells.values[None], self.known[None], demean)
        self.cells = scaled[0]
        self.clusters = None if clusters is None else np.unique(clusters, return_inverse=True)[1]

        self.selectors = np.zeros((n_columns, self.n_equations, len(self.cells)))
        dates, columns = np.indices(cells.place.shape)
        divisors = np.where(self.units > 0, self.units, np.inf)
        sizes = cells.ratio * self.cell_units[cells.place] / divisors
        self.selectors[columns, dates, cells.place] = sizes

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

    def residuals(self, coefficients: FloatArray, block: slice) -> FloatArray:
        """Return the residuals of some entities, as equations by entities."""
        return residual_weights(coefficients) @ self.equations[:, :, block]

    def residual_gram(self, coefficients: FloatArray) -> FloatArray:
        """Return the mean products of the residuals by date, for one or more coefficients."""
        weights = residual_weights(coefficients)
        with_cells = np.einsum("jtr,...r->...jt", self.cross, weights)
        gram = np.tensordot(weights, self.selectors, 1) @ with_cells
        return (gram + gram.swapaxes(-1, -2)) / 2

    def column_gram(self, within: bool = False) -> FloatArray:
        """Return the mean products of the columns over all dates, or of their deviations."""
        gram = np.einsum("rsj,jtq->rsqt", self.selectors, self.cross)
        total = np.einsum("rtqt->rq", gram)
        total = total - gram.sum(axis=(1, 3)) / self.n_equations if within else total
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


def _standardise(
    values: FloatArray, known: BoolArray, demean: bool
) -> tuple[FloatArray, FloatArray]:
    """Scale each column of dates by columns by entities, after taking out each date's mean."""
    is_full = known.all()
    values = values.copy() if is_full else np.where(known, values, 0.0)
    counts = np.count_nonzero(known, axis=2)
    before = after = np.einsum("tji,tji->j", values, values)
    if demean:
        values -= (values.sum(axis=2) / np.maximum(counts, 1))[..., None]
        if not is_full:
            values *= known
        after = np.einsum("tji,tji->j", values, values)
    is_left = after > VANISHED**2 * before
    units = np.sqrt(np.where(is_left, after, 0.0) / np.maximum(counts.sum(axis=0), 1))
    values /= np.where(is_left, units, np.inf)[:, None]
    return values, units
