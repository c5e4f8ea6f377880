"""Pooled CCE without its bias of order 1/T, by a double filter of each entity's own columns H.

Least squares removes H with all rows, which puts later errors into the lag of y. Here y and X
become their errors of prediction from the later rows, y* and X*, which hold no earlier error.
The instruments Z are X's errors of prediction from the earlier rows, which hold no later one:

    b = (sum Z_i'X*_i)^-1 sum Z_i'y*_i.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.errors import IdentificationError
from paneldyn.heterogeneous.engine.bias import orthonormal
from paneldyn.heterogeneous.engine.least_squares import fit_entities
from paneldyn.heterogeneous.engine.pooled_slopes import PooledFit

# What is left of a column of unit length is rounding error below this.
_ROUNDING = 1e-9


def double_filter(fit: PooledFit) -> tuple[FloatArray, FloatArray]:
    """Return the slopes, and each entity's influence on them as slopes by entities."""
    own, rows = fit.regressions.x[:, : fit.regressions.n_nuisance], fit.rows
    basis = orthonormal(own, fit_entities(fit.y, own, rows).root, rows)
    scales = np.sqrt(np.einsum("tjn,tjn->j", fit.x, fit.x))[:, None]
    columns = np.concatenate([basis, fit.y[:, None], fit.x / scales], axis=1)
    both_ways = np.concatenate([columns, columns[::-1]], axis=2)
    backward, forward = np.split(recursive_residuals(both_ways, own.shape[1]), 2, axis=2)
    z, y, x = backward[:, 1:], forward[::-1, 0], forward[::-1, 1:]
    cross = np.tensordot(z, x, ([0, 2], [0, 2]))
    if np.linalg.matrix_rank(cross, tol=_ROUNDING**1.5) < len(cross):
        raise IdentificationError(
            "The double filter leaves a regressor without an instrument, as it does a dummy that "
            "changes only once. correction=None gives the usual, biased intervals."
        )
    params = np.linalg.solve(cross, np.einsum("tjn,tn->j", z, y))
    influence = np.linalg.solve(cross, np.einsum("tjn,tn->jn", z, y - params @ x))
    return params / scales[:, 0], influence / scales


def recursive_residuals(columns: FloatArray, width: int) -> FloatArray:
    """Predict the other `columns` from the first `width`, by regression on the earlier rows.

    `columns` is dates by columns by entities, and zero where a row is missing. Givens rotations
    add one row at a time to each entity's triangular factor. They leave of the row its error of
    prediction over sqrt(1 + h'(H'H)^-1 h), or zero if the earlier rows cannot predict it.
    """
    left, triangle = columns.copy(), np.zeros((width, *columns.shape[1:]))
    n_dates = len(columns)
    # Column j of date t needs only (t, j - 1) and (t - 1, j), so each diagonal is one step.
    for diagonal in range(n_dates + width - 1):
        j = np.arange(max(diagonal - n_dates + 1, 0), min(diagonal + 1, width))
        factor, row = triangle[j], left[diagonal - j]
        pivot, entry = triangle[j, j], left[diagonal - j, j]
        length = np.hypot(pivot, entry)
        turns = length > _ROUNDING
        length[~turns] = 1.0
        cosine = np.where(turns, pivot / length, 1.0)[:, None]
        sine = (turns * entry / length)[:, None]
        triangle[j], left[diagonal - j] = cosine * factor + sine * row, cosine * row - sine * factor
    return left[:, width:]
