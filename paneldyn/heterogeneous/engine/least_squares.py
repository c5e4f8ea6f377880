"""Least squares for every entity at once, on arrays of dates by columns by entities.

Modified Gram-Schmidt runs over the columns, with entities along the last axis. It is as accurate
as a QR factorisation, does not depend on units, and decides the rank column by column.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from paneldyn._linalg import COLLINEAR, VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray

_BLOCK_CELLS = 2**17  # a block of this many values stays in the processor's cache
_EXACT_FIT = 1e-22
# A column has a large mean if its variation is less than this share of its sum of squares.
_LARGE_MEAN = 1e-2


@dataclass(frozen=True, eq=False)
class EntityFits:
    """The regressions of all entities, which run along the last axis of every array.

    Attributes
    ----------
    params : ndarray
        Columns by entities. A column that is not `independent` gets zero.
    resid : ndarray
        Dates by entities, zero outside the mask.
    independent : ndarray
        Columns by entities: whether a column adds anything to those before it.
    effects : ndarray
        Columns by entities. Its square is what a column takes off the residual sum of squares,
        given those before it, so the last m squares add up to the gain from the last m columns.
    triangle, root : ndarray
        Columns by columns by entities: the triangular factor R of X = QR, and its inverse.
    nobs, rss : ndarray
        The count of rows and the residual sum of squares.
    """

    params: FloatArray
    resid: FloatArray
    independent: BoolArray
    effects: FloatArray
    triangle: FloatArray
    root: FloatArray
    nobs: IntArray
    rss: FloatArray

    @property
    def full_rank(self) -> BoolArray:
        """Whether all of an entity's columns are independent."""
        return np.all(self.independent, axis=0)

    @property
    def df_resid(self) -> IntArray:
        """The rows less the independent columns."""
        return self.nobs - self.independent.sum(axis=0)

    @property
    def variance(self) -> FloatArray:
        """The residual variance; NaN without degrees of freedom."""
        return self.rss / np.where(self.df_resid > 0, self.df_resid, np.nan)

    @property
    def exact(self) -> BoolArray:
        """Whether the residuals are only rounding error."""
        return self.rss <= _EXACT_FIT * (self.effects**2).sum(axis=0)

    def inverse_gram(self) -> FloatArray:
        """Return each entity's (X'X)^-1, as columns by columns by entities."""
        return np.einsum("ikn,jkn->ijn", self.root, self.root)


def fit_entities(y: FloatArray, x: FloatArray, mask: BoolArray) -> EntityFits:
    """Regress `y` on `x` within each entity, over the rows in `mask`.

    `y` and `mask` are dates by entities, and `x` is dates by columns by entities, as
    `Design.stack` gives it. Values outside the mask are ignored, and may be NaN.
    """
    _, k, n = x.shape
    resid, factor = _sweep(x, y[:, None], mask)
    independent = np.einsum("iin->in", factor[:, :k]) > 0
    root = np.zeros((k, k, n))
    for j in reversed(range(k)):
        root[j] = -np.einsum("in,ikn->kn", factor[j, j + 1 : k], root[j + 1 :])
        root[j, j] = 1.0
        root[j] *= _reciprocal(factor[j, j], independent[j])
    effects, errors = factor[:, k], resid[:, 0]
    return EntityFits(
        params=np.einsum("ikn,kn->in", root, effects),
        resid=errors,
        independent=independent,
        effects=effects,
        triangle=factor[:, :k],
        root=root,
        nobs=mask.sum(axis=0),
        rss=np.einsum("tn,tn->n", errors, errors),
    )


def partial_out(values: FloatArray, x: FloatArray, mask: BoolArray) -> FloatArray:
    """Return the residuals of each column of `values` on `x`, entity by entity.

    Both are dates by columns by entities. The result is zero outside `mask`.
    """
    return _sweep(x, values, mask)[0]


def entity_blocks(n_entities: int, cells: int) -> Iterator[slice]:
    """Split the entities, each with `cells` values, into blocks that fit in the cache."""
    size = max(_BLOCK_CELLS // max(cells, 1), 16)
    return (slice(start, start + size) for start in range(0, n_entities, size))


def _sweep(x: FloatArray, targets: FloatArray, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the residuals of `targets`, and the rows for x of R in [x, targets] = QR."""
    (n_dates, k, n), width = x.shape, x.shape[1] + targets.shape[1]
    resid, factor = np.empty(targets.shape), np.zeros((k, width, n))
    for block in entity_blocks(n, n_dates * width):
        rows, triangle = mask[:, block], factor[:, :, block]
        work = np.zeros((width, *rows.shape))
        np.copyto(work[:k], x[:, :, block].swapaxes(0, 1), where=rows)
        np.copyto(work[k:], targets[:, :, block].swapaxes(0, 1), where=rows)
        squares = np.einsum("jtn,jtn->jn", work[:k], work[:k])
        has_constant = k > 0 and np.array_equal(work[0], rows)
        for j in range(k):
            column, rest = work[j], work[j + 1 :]
            left = np.einsum("tn,tn->n", column, column)
            taken = triangle[int(has_constant) : j, j] ** 2
            independent = _is_independent(left, taken, squares[j])
            triangle[j, j] = np.sqrt(left) * independent
            column *= _reciprocal(triangle[j, j], independent)
            triangle[j, j + 1 :] = np.einsum("tn,jtn->jn", column, rest)
            rest -= triangle[j, j + 1 :, None] * column
        resid[:, :, block] = work[k:].swapaxes(0, 1)
    return resid, factor


def _is_independent(left: FloatArray, taken: FloatArray, squares: FloatArray) -> BoolArray:
    """Say whether a column is linearly independent of the earlier columns.

    `squares` is the column's sum of squares, `taken` the part that each earlier column explains,
    and `left` the rest. `taken` omits the constant, since only variation around the mean counts.
    The powers of a variable with a large mean, such as a year, keep very little of that variation.
    But such powers lose it in several moderate steps, while a collinear column loses it all in one.
    """
    variation = left + taken.sum(axis=0)
    independent = left > COLLINEAR * variation
    if (unsure := ~independent & (variation < _LARGE_MEAN * squares)).any():
        remaining = np.cumsum(np.vstack([left, taken[::-1]]), axis=0)
        independent |= unsure & np.all(remaining[:-1] > COLLINEAR * remaining[1:], axis=0)
    return independent & (left > VANISHED**2 * squares)


def _reciprocal(values: FloatArray, where: BoolArray) -> FloatArray:
    return np.divide(1.0, values, out=np.zeros_like(values), where=where)
