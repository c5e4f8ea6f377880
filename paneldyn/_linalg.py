"""Products, and inverses and rank decisions that do not depend on the units of the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from paneldyn._typing import BoolArray, FloatArray, IntArray

# A column is collinear once less than this share of its sum of squares is left unexplained.
COLLINEAR = 1e-11
# A filter has removed a variable if what is left is below this share of its largest value.
VANISHED = 1e-12
# If one factor has at most this many rows, matrix-vector products beat a matrix product.
FEW_LINES = 5
_PIVOTS_PER_BATCH = 384
# Diagonals within this share of each other are equal but for rounding.
_TIED = 1e-8
# A column is nearly spanned by others if less than this share of its sum of squares is left
# unexplained. Cross products then lose half of their digits.
NEARLY_SPANNED = 1e-8
# In a QR factorisation, a column is collinear if less than this share of its norm is left
# unexplained, as in R's lm.
_UNEXPLAINED = 1e-7


def inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return ``left @ right.T`` over the last two axes, fast when the last axis is long."""
    if left.shape[-2] <= min(FEW_LINES, right.shape[-2]):
        return (right[..., None, :, :] @ left[..., None])[..., 0]
    if right.shape[-2] <= FEW_LINES:
        return inner(right, left).swapaxes(-1, -2)
    return left @ right.swapaxes(-1, -2)


def own_inner(lines: FloatArray) -> FloatArray:
    """Return ``lines @ lines.T`` over the last two axes, fast when the last axis is long."""
    count = lines.shape[-2]
    if count > 2 * FEW_LINES:
        return lines @ lines.swapaxes(-1, -2)
    products = np.empty((*lines.shape[:-1], count))
    for j in range(count):  # BLAS's symmetric product is slow for few lines
        column = (lines[..., j:, :] @ lines[..., j, :, None])[..., 0]
        products[..., j:, j] = products[..., j, j:] = column
    return products


def inverse_root(
    matrix: FloatArray, reference: FloatArray | None = None, terms: IntArray | None = None
) -> FloatArray:
    """Return R, with as many rows as `matrix` has rank, such that R'R is its inverse.

    A singular matrix gets Stata's `invsym`: columns are kept in the order of the largest
    remaining diagonal, and the others get zeros. `reference` holds the sums of squares against
    which a column counts as collinear; by default, the diagonal. Of columns that tie, the first
    is kept, or the first of those with the lowest number in `terms`.
    """
    diagonal = np.diag(matrix)
    reference = diagonal if reference is None else reference
    live = np.flatnonzero((diagonal > COLLINEAR * reference) & (reference > 0))
    if not len(live):
        return np.zeros((0, len(matrix)))
    scale = np.sqrt(reference[live])
    scaled = (matrix if len(live) == len(matrix) else _part(matrix, live)) / scale
    scaled /= scale[:, None]
    # LAPACK reads by columns, so the transpose spares it a slow copy.
    factor, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=COLLINEAR, lower=True)
    kept = pivots - 1
    if rank < len(live):
        places = np.arange(len(live)) if terms is None else np.argsort(terms[live], kind="stable")
        factor, kept = _eliminate(scaled, scale**2, rank, places)
    columns = np.triu(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T)
    columns /= scale[kept, None]
    transposed = np.zeros((len(matrix), len(kept)))
    transposed[live[kept]] = columns
    return transposed.T


def _part(matrix: FloatArray, places: IntArray) -> FloatArray:
    """Return some rows of a matrix, and the same columns."""
    return matrix.take(places, axis=0).take(places, axis=1)


def _eliminate(
    scaled: FloatArray, units: FloatArray, rank: int, places: IntArray
) -> tuple[FloatArray, IntArray]:
    """Factor a singular matrix with the pivots that it would get in its original units.

    LAPACK's pivoted factor cannot choose pivots in one scale and judge collinearity in another.
    So this takes a batch of pivots at a time, and then removes them from the rest in one product.
    `places` lists the columns in the order in which they win a tie.
    """
    columns = np.zeros((rank, len(scaled)))
    kept: list[int] = []
    rest, remaining = _part(scaled, places), np.diag(scaled)[places]
    while len(kept) < rank and len(places):
        batch, pivots = _pivot_batch(rest, remaining, units[places], rank - len(kept))
        columns[len(kept) : len(kept) + len(pivots), places] = batch
        kept += places[pivots].tolist()
        left = np.flatnonzero(remaining > COLLINEAR)
        batch, places, remaining = batch.take(left, axis=1), places[left], remaining[left]
        rest = _part(rest, left)
        rest -= batch.T @ batch
    return columns[: len(kept)].take(kept, axis=1).T, np.array(kept)


def _pivot_batch(
    matrix: FloatArray, remaining: FloatArray, units: FloatArray, most: int
) -> tuple[FloatArray, list[int]]:
    """Return the next columns of the factor and their pivots, and lower `remaining` by them."""
    batch = np.zeros((min(most, _PIVOTS_PER_BATCH), len(matrix)))
    pivots: list[int] = []
    while len(pivots) < len(batch) and remaining.max() > COLLINEAR:
        sizes = np.where(remaining > COLLINEAR, remaining * units, -1.0)
        pivot = int(np.argmax(sizes >= (1 - _TIED) * sizes.max()))
        done = batch[: len(pivots)]
        batch[len(pivots)] = (matrix[pivot] - done[:, pivot] @ done) / np.sqrt(remaining[pivot])
        remaining -= batch[len(pivots)] ** 2
        remaining[pivot] = 0.0
        pivots.append(pivot)
    return batch[: len(pivots)], pivots


def pivoted_inverse(matrix: FloatArray) -> FloatArray:
    """Invert a symmetric positive semi-definite matrix as `inverse_root` does."""
    root = inverse_root(matrix)
    return root.T @ root


def independent_columns(gram: FloatArray, order: Sequence[int]) -> list[int]:
    """Keep each column of `order` that is not collinear with those kept before it."""
    factor = np.zeros((len(order), len(gram)))
    kept: list[int] = []
    for j in order:
        done = factor[: len(kept)]
        unexplained = gram[j] - done[:, j] @ done
        if unexplained[j] > COLLINEAR * gram[j, j]:
            factor[len(kept)] = unexplained / np.sqrt(unexplained[j])
            kept.append(j)
    return kept


def residual_basis(
    factor: FloatArray,
    floors: FloatArray,
    ceilings: FloatArray | None = None,
    roundings: FloatArray | None = None,
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Replace each column that the earlier ones nearly span by its residual on them.

    Parameters
    ----------
    factor : ndarray
        The columns, or any matrix with their cross products.
    floors : ndarray
        A column is collinear, and is left unchanged, if its residual sum of squares is at most its
        floor.
    ceilings : ndarray, optional
        A column is replaced if its residual sum of squares is below its ceiling. The default is
        `NEARLY_SPANNED` times the column's own sum of squares.
    roundings : ndarray, optional
        A matrix with the cross products of the columns' rounding errors. The rounding error that
        this implies for a residual is added to that column's floor.

    Returns
    -------
    The unit triangular matrix that gives the new columns, which of them are not collinear, and
    which were replaced.
    """
    count = factor.shape[1]
    ceilings = NEARLY_SPANNED * np.sum(factor**2, axis=0) if ceilings is None else ceilings
    basis, left = np.eye(count), np.full(count, np.inf)  # infinite for a collinear column
    units, recipes = np.zeros(factor.shape), np.zeros((count, count))  # units = factor @ recipes
    for j in range(count):
        residual, recipe = factor[:, j], basis[:, j]
        for _ in range(2):  # Gram and Schmidt's method needs a second round to be accurate
            loadings = residual @ units
            residual, recipe = residual - units @ loadings, recipe - recipes @ loadings
        rounding = 0.0 if roundings is None else np.sum((roundings @ recipe) ** 2)
        if residual @ residual > floors[j] + rounding:
            left[j], basis[:, j] = residual @ residual, recipe
            units[:, j], recipes[:, j] = residual / np.sqrt(left[j]), recipe / np.sqrt(left[j])
    # If any column is replaced, so are those that come close, since the losses multiply.
    is_replaced = (left < ceilings).any() & (left < ceilings / np.sqrt(NEARLY_SPANNED))
    return np.where(is_replaced, basis, np.eye(count)), np.isfinite(left), is_replaced


def independent_regressors(x: FloatArray) -> list[int]:
    """Keep each column of `x` that is not collinear with those kept before it.

    This uses a QR factorisation. In cross products, rounding would make a cubic in the year look
    collinear.
    """
    floors = _UNEXPLAINED**2 * np.sum(x**2, axis=0)
    factor = np.asarray(np.linalg.qr(x, mode="r"))
    return np.flatnonzero(residual_basis(factor, floors)[1]).tolist()


def orthogonal_basis(factor: FloatArray) -> FloatArray:
    """Return the unit triangular matrix that takes from each column its fit on the earlier ones."""
    count = factor.shape[1]
    return residual_basis(factor, np.zeros(count), np.full(count, np.inf))[0]
