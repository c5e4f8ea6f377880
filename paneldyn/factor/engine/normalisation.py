"""Report factors, which are determined only up to a rotation, in one form."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import BoolArray, FloatArray


def normalised(factors: FloatArray, residual_gram: FloatArray, fixed: bool) -> FloatArray:
    """Rotate the factors to be orthogonal, with unit mean squares, and the strongest first.

    Beside a fixed effect they have mean zero. Each one's largest value is positive. Rows of NaN
    stay so.
    """
    dates = ~np.isnan(factors).any(axis=1)
    result = np.full(factors.shape, np.nan)
    if not factors[dates].size:
        return result
    basis = _basis(factors[dates], fixed)[:, int(fixed) :]
    basis = basis @ np.linalg.eigh(basis.T @ residual_gram[np.ix_(dates, dates)] @ basis)[1]
    signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    result[dates] = (basis * signs * np.sqrt(len(basis)))[:, ::-1]
    return result


def determined_dates(factors: FloatArray, change: FloatArray, fixed: bool) -> BoolArray:
    """Find dates at which a `change` that no moment sees is only a rotation of the factors."""
    kept = np.ones(len(factors), dtype=bool)
    if not _leftover(factors, change, fixed, kept).any():
        return kept
    while np.count_nonzero(kept) > factors.shape[1] + fixed:
        if not (leftover := _leftover(factors, change, fixed, kept)).any():
            return kept
        kept[np.flatnonzero(kept)[np.argmax(leftover)]] = False
    return np.zeros_like(kept)


def _leftover(factors: FloatArray, change: FloatArray, fixed: bool, kept: BoolArray) -> FloatArray:
    """Return how much of the change that is no rotation would go with each date."""
    basis = _basis(factors[kept], fixed)
    squares = np.sum((change[kept] - basis @ (basis.T @ change[kept])) ** 2, axis=1)
    return np.where(squares > 1e-14, squares / np.maximum(1 - np.sum(basis**2, axis=1), 1e-12), 0.0)


def _basis(factors: FloatArray, fixed: bool) -> FloatArray:
    return np.linalg.qr(np.column_stack([np.ones((len(factors), int(fixed))), factors]))[0]
