"""The dummies for groups and dates, D, and products with them. No column of D is ever built.

An entity has one dummy for each date and term. So its rows of D are the filtered dummies of the
dates alone, sent to the columns of its groups. A *cell* is a group at a date: one column of D.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import IdentificationError
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.gmm.engine.scheme import Scheme

_CELLS_PER_CHUNK = 100


class Dummies:
    """One block's rows of D.

    Arrays by row are rows by columns by entities, as in `Equations`. Where a method takes `rows`,
    it uses those rows of D alone.

    Attributes
    ----------
    cells : ndarray
        Terms by dates by entities: the column of D that is 1 there before filtering.
    """

    def __init__(self, scheme: Scheme, block: Block) -> None:
        self.scheme, self.block = scheme, block
        n_dates, self.n_entities = block.filled.shape
        self.n_cells = count_cells(scheme, n_dates)
        self.cells = np.empty((len(scheme.groups), n_dates, self.n_entities), dtype=np.intp)
        first = 0
        for cells, (name, n_groups) in zip(self.cells, scheme.groups, strict=True):
            # A row without a group is not used, so any group will do for it.
            cells[:] = (first + np.fmax(block.grids[name], 0)) * n_dates
            cells += np.arange(n_dates)[:, None]
            first += n_groups

    @cached_property
    def dates(self) -> Equations:
        """The filtered dummies of the dates, whose `values` are rows by dates by entities."""
        return Equations(self.scheme, self.block, list(np.eye(self.cells.shape[1])[..., None]))

    def spread(self, effects: FloatArray) -> FloatArray:
        """Return D times each line of `effects` before filtering, as lines by dates by entities."""
        return sum(effects.take(cells, axis=1) for cells in self.cells)  # type: ignore[return-value]

    def times(self, effects: FloatArray) -> Equations:
        """Return the rows whose `values` are D times each line of `effects`."""
        return Equations(self.scheme, self.block, list(self.spread(effects)))

    def by_date(self, values: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return each entity's D_i'V_i, as columns by dates by entities."""
        return np.einsum("rtn,rmn->mtn", self.dates.values[rows], values[rows])

    def add_up(self, by_date: FloatArray) -> FloatArray:
        """Add figures like those of `by_date` within each cell, to cells by columns."""
        sums = np.zeros((self.n_cells, len(by_date)))
        for column, figures in zip(sums.T, by_date, strict=True):
            for cells in self.cells:
                column += np.bincount(cells.ravel(), figures.ravel(), self.n_cells)
        return sums

    def cross(self, values: FloatArray, rows: slice = slice(None)) -> FloatArray:
        """Return D'V, summed over the entities."""
        return self.add_up(self.by_date(values, rows))

    def matrix(self, by_date: FloatArray) -> Any:
        """Spread figures of dates by entities to a sparse array of entities by cells."""
        dates = np.flatnonzero(by_date.any(axis=1))
        cells = self.cells[:, dates].reshape(-1, self.n_entities).T
        figures = np.tile(by_date[dates].T, len(self.cells))
        starts = np.arange(self.n_entities + 1) * cells.shape[1]
        shape = (self.n_entities, self.n_cells)
        return sparse.csr_array((figures.ravel(), cells.ravel(), starts), shape=shape)


def count_cells(scheme: Scheme, n_dates: int) -> int:
    """Count the columns of D, empty ones included."""
    return n_dates * sum(n_groups for _, n_groups in scheme.groups)


class SparseInverse:
    """A generalised inverse of a sparse matrix K such as D'D.

    Only cells that entities link can have a product. With one term, and entities that stay in
    their group, those are the dates of one group. So K is inverted in chunks of linked cells.

    Attributes
    ----------
    rank : int
        The number of cells that the others do not span.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)
        self._chunks = [
            (cells, inverse_root(self.matrix[cells][:, cells].toarray()))
            for cells in _linked_cells(self.matrix)
        ]
        self.rank = sum(len(root) for _, root in self._chunks)

    def solve(self, right: FloatArray) -> FloatArray:
        """Return a solution of K c = `right`, which is cells by columns."""
        solution = np.zeros(right.shape)
        for cells, root in self._chunks:
            solution[cells] = root.T @ (root @ right[cells])
        return solution

    def smallest(self, effects: FloatArray) -> FloatArray:
        """Return the shortest c with K c = K `effects`, which does not depend on the cells' order.

        It is NaN in the empty cells.
        """
        shortest = np.full(len(effects), np.nan)
        for cells, root in self._chunks:
            spanned = ~root.any(axis=0)
            null = np.eye(len(cells))[:, spanned]
            null -= root.T @ (root @ (self.matrix[cells][:, cells] @ null))
            shortest[cells] = effects[cells] - null @ np.linalg.solve(
                null.T @ null, null.T @ effects[cells]
            )
        return shortest


def _linked_cells(matrix: Any) -> list[IntArray]:
    """Split the cells that are not empty into chunks with no product between any two."""
    cells = np.flatnonzero(matrix.diagonal() > 0)
    if not len(cells):
        return []
    labels = connected_components(matrix, directed=False)[1][cells]
    order = np.argsort(labels, kind="stable")
    starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)[1:]
    if not fits_in_memory(float(sizes.max()) ** 2):
        raise IdentificationError(
            f"{sizes.max():,} effects by group and date are linked to each other, by several terms "
            "or by entities that change group, which is too many for this memory. Use wider groups."
        )
    edges = starts[np.unique(starts // _CELLS_PER_CHUNK, return_index=True)[1]]
    return np.split(cells[order], edges[1:])
