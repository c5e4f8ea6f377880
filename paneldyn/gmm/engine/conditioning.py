"""Keep the digits that cross products lose when a variable is far from zero.

Cross products square the ratio of a variable's size to its variation, so a mean of a million, or a
cubic in the year, makes columns look collinear. The rows keep the difference, and so does the
triangular factor F of their QR decomposition, for which F'F is the cross product.

GMM is the same with the instruments Z B as with Z, for any invertible B. So an instrument that the
earlier ones nearly span is replaced, on the rows, by its residual on them. The regressors stay as
the user gave them, but the solver works with orthogonal combinations of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from paneldyn._linalg import COLLINEAR, NEARLY_SPANNED, VANISHED, residual_basis
from paneldyn._typing import FloatArray
from paneldyn.gmm.engine.layout import Instrumented, Layout

_FAR_FROM_ZERO = 100  # size over variation
_ROUNDING = 1e-20  # the share of a sum of squares that a regression on the rows may leave
_COLUMNS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class _Factor:
    """The triangular QR factor F of some rows. Adding two gives the factor of all their rows."""

    matrix: FloatArray

    @classmethod
    def of(cls, values: FloatArray) -> _Factor:
        """Factor an array of rows by columns by entities."""
        n_rows, n_columns, n_entities = values.shape
        stacked = values.swapaxes(0, 1).reshape(n_columns, n_rows * n_entities).T
        return cls(np.asarray(np.linalg.qr(stacked, mode="r")) if n_columns else np.zeros((0, 0)))

    def __add__(self, other: _Factor) -> _Factor:
        return _Factor(np.asarray(np.linalg.qr(np.vstack([self.matrix, other.matrix]), mode="r")))


def noise_floors(blocks: Any, names: Sequence[str]) -> dict[str, float] | None:
    """Return for each variable the mean square below which a residual of it counts as zero.

    The floor is a share of the variable's variance, but never below its rounding error.
    The result is None unless some variable is far from zero.
    """
    levels, changes = blocks.total(partial(_power_sums, tuple(names)))
    sizes = levels[2] / np.maximum(levels[0], 1)
    moves = changes[2] > VANISHED**2 * levels[2]
    count, total, squares = np.where(moves, changes, levels)
    variances = np.maximum(squares - total**2 / np.maximum(count, 1), 0.0) / np.maximum(count, 1)
    is_constant = ~moves & (variances == 0) & (sizes <= 1)  # the intercept
    if (is_constant | (sizes <= _FAR_FROM_ZERO**2 * variances)).all():
        return None
    return dict(zip(names, np.maximum(COLLINEAR * variances, VANISHED**2 * sizes), strict=True))


def _power_sums(names: tuple[str, ...], rows: Instrumented) -> tuple[FloatArray, FloatArray]:
    """Return the count, the sum and the sum of squares of each variable, and of its changes."""

    def powers(grid: FloatArray) -> tuple[float, float, float]:
        values = grid[~np.isnan(grid)]
        return len(values), values.sum(), float(values @ values)

    grids = [rows.block.grids[name] for name in names]
    changes = [np.diff(grid, axis=0) for grid in grids]
    return np.transpose(list(map(powers, grids))), np.transpose(list(map(powers, changes)))


def own_basis(blocks: Any, layout: Layout, floors: FloatArray, share: float) -> FloatArray:
    """Return the basis B that orthogonalises the GMM-style (own) columns of each row.

    A row's columns are left as they are, unless less than `share` of one is unexplained.
    """
    basis = np.eye(layout.size)
    for (_, span), factor in zip(layout.spans, blocks.total(_own_factors), strict=True):
        ceilings = share * np.sum(factor.matrix**2, axis=0)
        basis[span, span] = residual_basis(factor.matrix, floors[span], ceilings)[0]
    return basis


def _own_factors(rows: Instrumented) -> tuple[_Factor, ...]:
    return tuple(_Factor.of((series * rows.used[row])[None]) for row, _, series in rows.own)


def shared_basis(
    blocks: Any,
    layout: Layout,
    h: FloatArray | None,
    fitted: FloatArray,
    floors: FloatArray,
    roundings: FloatArray,
) -> FloatArray:
    """Return the basis B that orthogonalises the shared columns, also to the own columns.

    `fitted` holds the coefficients of the shared columns on the own ones, which have their basis.
    `roundings` holds the sum of squares of each column's rounding error.
    """
    n_own, basis = layout.n_own, np.eye(layout.size)
    gross = basis[:, n_own:].copy()
    net = np.vstack([-fitted, gross[n_own:]])
    (factor,) = blocks.total(partial(_combined_factor, _root_of(h), np.hstack([gross, net]).T))
    of_gross, of_net = np.hsplit(factor.matrix, 2)
    squares, is_apart = np.sum(of_gross**2, axis=0), residual_basis(of_gross, floors[n_own:])[1]
    # A date's dummy is nearly a multiple of an own column with a large mean. Its residual is then
    # that column's variation, so the residual is compared with that column's rounding error.
    inherited = np.sqrt(roundings[:n_own, None]) * (layout.bases[0][:n_own, :n_own] @ fitted)
    net_floors = np.minimum(floors[n_own:], _ROUNDING * squares)
    among_shared, _, is_replaced = residual_basis(
        of_net, np.where(is_apart, net_floors, np.inf), NEARLY_SPANNED * squares, inherited
    )
    basis[:, n_own + np.flatnonzero(is_replaced)] = net @ among_shared[:, is_replaced]
    return basis


def _root_of(h: FloatArray | None) -> FloatArray | None:
    """Return F with F'F = H. A system's H is singular, and v'Hv itself would keep rounding."""
    if h is None:
        return None
    values, vectors = np.linalg.eigh(h)
    is_kept = values > VANISHED * values[-1]
    return (vectors[:, is_kept] * np.sqrt(values[is_kept])).T


def _combined_factor(
    h_root: FloatArray | None, weights: FloatArray, rows: Instrumented
) -> tuple[_Factor]:
    combined = rows.combine(weights) * rows.used[:, None]
    return (_Factor.of(combined if h_root is None else np.tensordot(h_root, combined, axes=1)),)


def shared_squares(blocks: Any, layout: Layout, h: FloatArray | None) -> FloatArray:
    """Return the block of Z'HZ for the shared columns, from their factor."""
    shared = np.eye(layout.size)[layout.n_own :]
    (factor,) = blocks.total(partial(_combined_factor, _root_of(h), shared))
    return factor.matrix.T @ factor.matrix


def column_factors(blocks: Any) -> list[FloatArray]:
    """Return for each equation the factor F of its columns, with F'F = W'W."""
    return [factor.matrix for factor in blocks.total(_column_factors)]


def _column_factors(rows: Instrumented) -> tuple[_Factor, ...]:
    return tuple(_Factor.of(rows.values[rows.rows(e)]) for e in range(rows.scheme.n_equations))


def net_products(h: FloatArray | None, rows: Instrumented) -> tuple[FloatArray, FloatArray]:
    """Return one block's Z'HZ and Z'W from the rows, which are net of any absorbed effects."""
    size, parts = rows.layout.size, []
    for lines in np.split(np.eye(size), range(_COLUMNS_AT_ONCE, size, _COLUMNS_AT_ONCE)):
        columns = rows.combine(lines) * rows.used[:, None]
        weighted = columns if h is None else np.tensordot(h, columns, axes=1) * rows.used[:, None]
        parts.append(rows.cross(weighted))
    gram = np.hstack(parts)
    return (gram + gram.T) / 2, rows.cross(rows.values)
