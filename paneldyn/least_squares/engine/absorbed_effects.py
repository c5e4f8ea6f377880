"""Solve for the effects of absorb(), without forming A = D'MD.

An entity that meets m levels gives A up to m^2 entries, but a product with A takes only one pass
over the rows. Conjugate gradients need few such products if the levels are well connected. If they
are not, the graph of the levels is thin, so that a sparse factor is cheap and finishes the work.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import IdentificationError, listing
from paneldyn.least_squares.engine.levels import count_effects
from paneldyn.least_squares.engine.rows import Rows, dense
from paneldyn.least_squares.engine.shared_effects import (
    MOST_ITERATIONS,
    SPANNED,
    conjugate_gradients,
)

_PLAIN_ITERATIONS = 100
_MOST_ENTRIES, _MOST_OPERATIONS = 5e7, 5e10  # of the factor
_RIDGE = 1e-8  # lets a singular A be factored; the iterations remove its effect


class AbsorbedEffects:
    """The effects of any categories, on rows in memory.

    Attributes
    ----------
    diagonal : ndarray
        The diagonal of A, with zero for levels that have no rows or that the entity effects span.
    """

    def __init__(self, rows: Rows, weights: FloatArray) -> None:
        self._rows, self._weights = rows, weights
        diagonal = weights.copy()
        if rows.equation.order:
            diagonal -= np.bincount(rows.overlap.indices, rows.overlap.data**2, len(weights))
        self._live = np.flatnonzero(diagonal > SPANNED * weights)
        self.diagonal, self._scale = np.zeros((2, len(weights)))
        self.diagonal[self._live] = diagonal[self._live]
        self._scale[self._live] = diagonal[self._live] ** -0.5

    def times(self, effects: FloatArray) -> FloatArray:
        """Return A c, for effects by columns."""
        rows = self._rows
        if self._tables is None:
            image = rows.dummies.T @ (rows.dummies @ effects)
        else:
            image = self._weights[:, None] * effects
            for first, second, table in self._tables:
                image[first] += table @ effects[second]
                image[second] += table.T @ effects[first]
        if rows.equation.order:
            image -= rows.overlap.T @ (rows.overlap @ effects)
        return np.asarray(image)

    @cached_property
    def _tables(self) -> list[tuple[slice, slice, FloatArray]] | None:
        """The blocks of D'D for each two terms, with their places; None if they outgrow D."""
        rows = self._rows
        terms, sizes = zip(*rows.levels, strict=True)
        pairs = list(combinations(range(len(terms)), 2))
        if sum(sizes[i] * sizes[j] for i, j in pairs) > rows.dummies.nnz:
            return None
        spans, tables = [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes)])], []
        for i, j in pairs:
            sums = np.bincount(terms[i] * sizes[j] + terms[j], rows.root**2, sizes[i] * sizes[j])
            tables.append(
                (spans[i], spans[j], sums.reshape(sizes[i], -1).astype(float, copy=False))
            )
        return tables

    def solve(self, right: FloatArray, lengths: FloatArray) -> FloatArray:
        """Return c with A c = `right`, which is D'Mw for columns Mw of these `lengths`."""
        scale = self._scale[:, None]
        system = (lambda c: scale * self.times(scale * c), scale * right, lengths)
        solution = conjugate_gradients(*system, _PLAIN_ITERATIONS)
        if solution is None:
            solution = conjugate_gradients(*system, MOST_ITERATIONS, self._near_inverse)
        if solution is None:
            raise IdentificationError(
                f"The effects {listing(self._rows.design.groups)} did not converge in "
                f"{MOST_ITERATIONS:,} iterations: few rows link their levels. Use wider categories."
            )
        return scale * solution

    @cached_property
    def _near_inverse(self) -> Callable[[FloatArray], FloatArray] | None:
        """Nearly solves the scaled system, by a sparse factor; None if that would be too large.

        It factors the cross products of [D, Q], which are as sparse as the rows.
        """
        rows, count = self._rows, len(self._scale)
        columns = rows.dummies.multiply(self._scale)
        if rows.equation.order:
            columns = sparse.hstack([columns, rows.basis])
        columns = sparse.csr_array(columns)
        is_effect = np.arange(columns.shape[1]) < count
        matrix: Any = sparse.csr_matrix(columns.T @ columns)
        matrix += sparse.diags(np.where(matrix.diagonal() > 0, _RIDGE * is_effect, 1.0))
        if (order := _thin_order(matrix)) is None:
            return None
        factor = splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0.0)
        places = np.argsort(order)[:count]

        def solve(right: FloatArray) -> FloatArray:
            padded = np.zeros((len(order), right.shape[1]))
            padded[places] = right
            return np.asarray(factor.solve(padded)[places])

        return solve

    @cached_property
    def rank(self) -> int:
        """The number of effects beyond the entities' own, as reghdfe counts them."""
        rows = self._rows
        entities = int(np.count_nonzero(rows.sizes)) if rows.equation.order else 0
        return min(count_effects(rows.terms) - entities, len(self._live))

    @property
    def most_rank(self) -> int:
        """A bound on the rank of A."""
        return self.rank

    def root(self) -> FloatArray:
        """Return R, such that the columns of MDR' are an orthonormal basis of the effects."""
        rows, live = self._rows, self._live
        dummies = rows.demean(dense(rows.dummies[:, live]))
        part = inverse_root(dummies.T @ dummies, self._weights[live])
        root = np.zeros((len(part), len(self._weights)))
        root[:, live] = part
        return root

    def free_direction(self) -> FloatArray:
        """Return a change in the effects that MD turns into zero, and is otherwise arbitrary."""
        start = np.random.default_rng(0).standard_normal((len(self._scale), 1))
        length = np.linalg.norm(self._rows.dummies @ start, axis=0)
        return (start - self.solve(self.times(start), length))[:, 0]


def _thin_order(matrix: Any) -> IntArray | None:
    """Order a symmetric matrix so that its factor is small; None if the factor stays large."""
    # Levels that meet very many others, as dates do, go last.
    is_hub = np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0])
    others = np.flatnonzero(~is_hub)
    others = others[reverse_cuthill_mckee(matrix[others][:, others], symmetric_mode=True)]
    order = np.concatenate([others, np.flatnonzero(is_hub)])
    ordered = matrix[order][:, order]
    # A row of the factor is zero before the first entry of the matrix in that row.
    firsts = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
    heights = np.cumsum(np.bincount(firsts, minlength=len(order)) - 1.0)
    is_small = heights.sum() <= _MOST_ENTRIES and heights @ heights <= _MOST_OPERATIONS
    return order if is_small else None
