"""The effect of an event at one horizon, and the same without each cluster in turn.

Arrays hold columns by dates by entities. The columns are the covariates, and then the outcome.

No refit is needed to leave out a cluster c. Let z be the rows less their dates' means, and S the
sum of z z'. If c has m_ct of the n_t rows at date t, and those add up to s_ct, then the other
clusters' cross products about their own means are

    S - sum of z z' over the rows of c - sum over t of s_ct s_ct' / (n_t - m_ct).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from paneldyn._linalg import COLLINEAR, VANISHED, inverse_root
from paneldyn._typing import BoolArray, FloatArray, IntArray


class Clusters:
    """Adds up entities by cluster. A last, empty cluster stands for leaving nothing out."""

    def __init__(self, codes: IntArray | None) -> None:
        self._members = None
        if codes is not None:
            entities = np.flatnonzero(codes >= 0)
            entries = np.ones(len(entities)), (entities, codes[entities])
            self._members = sparse.csr_array(entries, shape=(len(codes), codes.max() + 2))

    def total(self, values: np.ndarray) -> FloatArray:
        """Sum the last axis, of entities, within each cluster."""
        if self._members is None:
            return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        totals = values.reshape(-1, values.shape[-1]) @ self._members
        return totals.reshape(*values.shape[:-1], -1)

    def having(self, rows: BoolArray) -> BoolArray:
        """Mark the clusters that have any of these rows."""
        return self.total(np.any(rows, axis=0)) > 0


class Effect(NamedTuple):
    """One estimate.

    Attributes
    ----------
    estimate : float
        NaN if the covariates span the entry into treatment.
    influence : ndarray
        A term for each cluster, whose squares add up to the variance. NaN for a cluster without
        which there is no estimate.
    is_kept : ndarray
        The covariates that are not collinear with the date effects or the earlier covariates.
    is_unmatched : ndarray
        The collinear covariates in which entrants differ from controls.
    is_exact : bool
        Whether the covariates fit the outcome exactly.
    """

    estimate: float
    influence: FloatArray
    is_kept: BoolArray
    is_unmatched: BoolArray
    is_exact: bool


def mean_effect(
    columns: FloatArray, enters: BoolArray, controls: BoolArray, clusters: Clusters
) -> Effect:
    """Fit the controls alone, and average the entrants' prediction errors; with the jackknife."""
    deviations, noise = _less_date_means(columns, controls, enters | controls)
    of_controls = deviations * controls
    products, other_means, has_controls = _leave_out(of_controls, controls, clusters)
    # The entrants' mean distance from the controls of their date, without each cluster.
    n_events = _of_others(clusters.total(enters)) * has_controls
    distances = _of_others(clusters.total(deviations * enters)) * has_controls
    gaps = _ratio((distances - n_events * other_means).sum(axis=1), n_events.sum(axis=0), np.nan)

    floors = noise + COLLINEAR * np.einsum("jtn,jtn->j", deviations, deviations)
    matrix = np.concatenate([products, gaps[None]])
    is_kept = _partial_out(matrix, floors[:-1])
    is_left = matrix[-1, :, -1] ** 2 > floors
    is_exact = products[-1, -1, -1] > floors[-1] >= matrix[-2, -1, -1] and not is_left[-1]
    estimates = matrix[-1, -1]
    influence = _jackknife(estimates, clusters.having(enters | controls))
    return Effect(estimates[-1], influence, is_kept, ~is_kept & is_left[:-1], is_exact)


def regression_effect(
    columns: FloatArray,
    enters: BoolArray,
    controls: BoolArray,
    clusters: Clusters,
    stata_weights: FloatArray | None,
) -> Effect:
    """Regress the outcome on the entry, the covariates and date effects.

    The variance is the jackknife's, or Stata's if there are `stata_weights`, one for each date.
    """
    rows = enters | controls
    columns = np.concatenate([columns[:-1], enters[None], columns[-1:]])
    deviations, noise = _less_date_means(columns, rows, rows)
    if stata_weights is None:
        products = _leave_out(deviations, rows, clusters)[0]
    else:
        deviations *= np.sqrt(stata_weights)[:, None]
        products = np.tensordot(deviations, deviations, ((1, 2), (1, 2)))[..., None]
    floors, matrix = noise + COLLINEAR * np.diag(products[..., -1]), products.copy()
    is_kept = _partial_out(matrix, floors[:-2])
    variation = np.where(matrix[-2, -2] > floors[-2], matrix[-2, -2], np.nan)
    estimates = matrix[-2, -1] / variation
    if stata_weights is None:
        influence = _jackknife(estimates, clusters.having(rows))
    else:
        influence = _stata_influence(deviations[[*is_kept, True, True]], rows, clusters)
    is_exact = products[-1, -1, -1] > floors[-1] >= matrix[-1, -1, -1]
    return Effect(estimates[-1], influence, is_kept, is_kept & np.isnan(estimates[-1]), is_exact)


def _less_date_means(
    columns: FloatArray, base: BoolArray, rows: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Take from `rows` each date's mean over `base`, and bound each column's squared rounding."""
    values = np.where(rows, columns, 0.0)
    noise = VANISHED**2 * np.einsum("jtn,jtn->j", values, values)
    values -= (np.einsum("jtn,tn->jt", values, base) / base.sum(axis=1))[..., None]
    values *= rows
    return values, noise


def _leave_out(
    deviations: FloatArray, rows: BoolArray, clusters: Clusters
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Without each cluster, give the cross products, the dates' means, and the dates with rows."""
    counts, sums = _of_others(clusters.total(rows)), clusters.total(deviations)
    means = -sums * _ratio(1.0, counts, 0.0)
    products = _of_others(clusters.total(np.einsum("jtn,ktn->jkn", deviations, deviations)))
    products += np.einsum("jtc,ktc->jkc", sums, means)
    return products, means, counts > 0


def _of_others(totals: FloatArray) -> FloatArray:
    """Replace each cluster's total by the sum of all other clusters' totals."""
    return totals.sum(axis=-1, keepdims=True) - totals


def _ratio(top: FloatArray | float, bottom: FloatArray, fill: float) -> FloatArray:
    """Divide, with `fill` where `bottom` is not positive."""
    filled = np.full(np.broadcast(top, bottom).shape, fill)
    return np.divide(top, bottom, out=filled, where=bottom > 0)


def _partial_out(matrix: FloatArray, floors: FloatArray) -> BoolArray:
    """Eliminate the leading columns from each cluster's cross products, in place.

    A column is skipped if its sum of squares has fallen to its floor. Return the columns that the
    whole sample keeps.
    """
    for j, floor in enumerate(floors):
        pivots = np.where(matrix[j, j] > floor, matrix[j, j], 0.0)
        slopes = _ratio(matrix[j, j + 1 :], pivots, 0.0)
        matrix[j + 1 :, j + 1 :] -= matrix[j + 1 :, j, None] * slopes
    return np.diag(matrix[..., -1])[: len(floors)] > floors


def _jackknife(estimates: FloatArray, is_used: BoolArray) -> FloatArray:
    """Return the terms of the variance (G - 1) / G sum (b_(c) - b)^2, over the G clusters used."""
    count = np.count_nonzero(is_used)
    return np.where(is_used, estimates[-1] - estimates, 0.0) * np.sqrt((count - 1) / count)


def _stata_influence(deviations: FloatArray, rows: BoolArray, clusters: Clusters) -> FloatArray:
    """Return the clusters' influence on the last slope, with Stata's small-sample factor.

    The variance is multiplied by G / (G - 1) (n - 1) / (n - k), and k counts the dates.
    """
    lines = deviations.reshape(len(deviations), -1)
    x, y = lines[:-1], lines[-1]
    root = inverse_root(x @ x.T)
    inverse = root.T @ root
    scores = (inverse[-1] @ x) * (y - inverse @ (x @ y) @ x)
    n_rows, n_clusters = rows.sum(), clusters.having(rows).sum()
    spare = (n_clusters - 1) * (n_rows - len(x) - len(rows))
    factor = n_clusters * (n_rows - 1) / spare if spare > 0 else np.nan
    return clusters.total(scores.reshape(rows.shape).sum(axis=0)) * np.sqrt(factor)
