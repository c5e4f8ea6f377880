"""The factors: those that are known, and the normalisation and loadings of the others.

The known ones are a constant for entity effects and a line for entity trends, and `n_known` counts
them. `dates` are the equations' places on the calendar. The others are identified up to a rotation.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.filters import deviations

# Below this share of the largest, an eigenvalue of an entity's F'F counts as zero.
_SINGULAR = 1e-10


def known_factors(dates: IntArray, n_known: int) -> FloatArray:
    """Return D, of dates by known factors. Its columns are orthogonal, with mean squares of one."""
    trend = (dates - dates.mean()) / (dates.std() or 1.0)
    return np.column_stack([np.ones(len(dates)), trend])[:, :n_known]


def without_known(values: FloatArray, used: BoolArray, dates: IntArray, n_known: int) -> FloatArray:
    """Take forward orthogonal deviations of dates by columns by entities, zero where there is none.

    Each row is its own error of prediction from the known factors and the later rows.
    """
    places = dates - dates[0]
    spaced = np.zeros((places[-1] + 1, *values.shape[1:]))
    is_used = np.zeros((len(spaced), used.shape[1]), dtype=bool)
    spaced[places], is_used[places] = values, used
    errors, kept = deviations.forward(spaced, is_used, n_known)
    return (errors * kept[:, None])[places]


def known_filter(dates: IntArray, n_known: int) -> FloatArray:
    """Return `without_known` as a matrix with orthonormal rows; the identity if none is known."""
    identity, used = np.eye(len(dates)), np.ones((len(dates), 1), dtype=bool)
    if not n_known:
        return identity
    return without_known(identity[..., None], used, dates, n_known)[:-n_known, :, 0]


def normalised(factors: FloatArray, residual_gram: FloatArray, known: FloatArray) -> FloatArray:
    """Rotate the factors to be orthogonal, with unit mean squares, and the strongest first.

    They are also orthogonal to the `known` factors. Each one's largest value is positive. Rows of
    NaN stay so.
    """
    dates = ~np.isnan(factors).any(axis=1)
    result = np.full(factors.shape, np.nan)
    if not factors[dates].size:
        return result
    basis = _basis(factors[dates], known[dates])[:, known.shape[1] :]
    basis = basis @ np.linalg.eigh(basis.T @ residual_gram[np.ix_(dates, dates)] @ basis)[1]
    signs = np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])])
    result[dates] = (basis * signs * np.sqrt(len(basis)))[:, ::-1]
    return result


def determined_dates(factors: FloatArray, change: FloatArray, known: FloatArray) -> BoolArray:
    """Find dates at which a `change` that no moment sees is only a rotation of the factors."""
    kept = np.ones(len(factors), dtype=bool)
    if not _leftover(factors, change, known, kept).any():
        return kept
    while np.count_nonzero(kept) > factors.shape[1] + known.shape[1]:
        if not (leftover := _leftover(factors, change, known, kept)).any():
            return kept
        kept[np.flatnonzero(kept)[np.argmax(leftover)]] = False
    return np.zeros_like(kept)


def _leftover(
    factors: FloatArray, change: FloatArray, known: FloatArray, kept: BoolArray
) -> FloatArray:
    """Return each date's part in the change of the factors that no rotation explains."""
    basis = _basis(factors[kept], known[kept])
    squares = np.sum((change[kept] - basis @ (basis.T @ change[kept])) ** 2, axis=1)
    return np.where(squares > 1e-14, squares / np.maximum(1 - np.sum(basis**2, axis=1), 1e-12), 0.0)


def _basis(factors: FloatArray, known: FloatArray) -> FloatArray:
    return np.linalg.qr(np.column_stack([known, factors]))[0]


def entity_loadings(residuals: FloatArray, factors: FloatArray, demean: bool) -> FloatArray:
    """Return (F'F)^-1 F'u_i as entities by factors, each over the entity's own dates.

    `residuals` are dates by entities and `factors` dates by factors, both NaN where unknown. An
    entity whose dates do not determine its loadings gets NaN.
    """
    count = factors.shape[1]
    if not count:
        return np.zeros((residuals.shape[1], 0))
    if demean:
        sizes = np.count_nonzero(~np.isnan(residuals), axis=1)
        residuals = residuals - (np.nansum(residuals, axis=1) / np.maximum(sizes, 1))[:, None]
    used = ~np.isnan(residuals) & ~np.any(np.isnan(factors), axis=1)[:, None]
    factors = np.nan_to_num(factors)
    grams = np.tensordot(used.T, factors[:, :, None] * factors[:, None], 1)
    values = np.linalg.eigvalsh(grams)
    is_singular = values[:, 0] <= _SINGULAR * values[:, -1]
    grams[is_singular] = np.eye(count)
    cross = np.where(used, residuals, 0.0).T @ factors
    return np.where(is_singular[:, None], np.nan, np.linalg.solve(grams, cross[..., None])[..., 0])
