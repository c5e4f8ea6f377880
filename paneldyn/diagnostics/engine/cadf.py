"""Pesaran's t-ratios for many simulated panels, from cross products.

The columns made from a panel's average are the same for all its entities, so one matrix product
gives their cross products with every entity's own columns. Random walks are well conditioned, and
do not need the orthogonalisation that `dickey_fuller` gives to data.
"""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import COLLINEAR
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.diagnostics.engine.regressions import deterministic, least_aic


def simulated_tvalues(
    walks: FloatArray, average: FloatArray, present: BoolArray, trend: str, lags: int, by_aic: bool
) -> FloatArray:
    """Return the t-ratios of `dickey_fuller` with an `average`, as panels by entities.

    `walks` is dates by panels by entities, and `average` dates by panels. Neither has NaN: only
    the cells that are `present`, in dates by entities, count.
    """
    gram, nobs = _cross_products(walks, average, present, trend, lags)
    if not (by_aic and lags):
        return _last_tvalues(gram, nobs)
    # AIC compares nested fits, so the lag of y goes before the lagged changes.
    level, first_lag = len(gram) - 2, len(gram) - 2 - 2 * lags
    order = [*range(first_lag), level, *range(first_lag, level), level + 1]
    factor = _cholesky(gram[np.ix_(order, order)])
    chosen = least_aic(factor[-1, -1] ** 2, factor[:-1, -1], nobs, lags, 2)
    fewer = [simulated_tvalues(walks, average, present, trend, n, False) for n in range(lags)]
    tvalues = np.array([*fewer, _last_tvalues(gram, nobs)])
    return np.take_along_axis(tvalues, chosen[None], axis=0)[0]


def _cross_products(
    walks: FloatArray, average: FloatArray, present: BoolArray, trend: str, lags: int
) -> tuple[FloatArray, IntArray]:
    """Return columns by columns by panels by entities, and each entity's number of rows.

    The columns are those of `dickey_fuller` in its order, and then Dy.
    """
    rows = present[lags + 1 :] & present[: -lags - 1]
    n_rows, is_balanced = len(rows), rows.all()

    def columns(levels: FloatArray) -> tuple[FloatArray, list[FloatArray]]:
        """Return the lag, and the changes at lags 0 to `lags`."""
        changes = np.diff(levels, axis=0)
        return levels[lags:-1], [changes[lags - lag :][:n_rows] for lag in range(lags + 1)]

    level, changes = columns(walks)
    own = [*changes[1:], level, changes[0]]
    if not is_balanced:
        own = [column * rows[:, None] for column in own]
    level, changes = columns(average)
    shared = np.broadcast_arrays(*deterministic(trend, n_rows), level, *changes)
    common = np.stack([column.T for column in shared], axis=1)  # panels by columns by rows

    width, first_lag = len(own) + len(shared), len(shared) - lags
    of_common = np.r_[:first_lag, first_lag + 1 : width - 2 : 2]
    of_own = np.setdiff1d(np.arange(width), of_common)
    gram = np.empty((width, width, *walks.shape[1:]))
    pairs = (common[:, :, None] * common[:, None]).reshape(-1, n_rows)
    sums = pairs @ (rows[:, :1] if is_balanced else rows).astype(float)
    sums = sums.reshape(len(common), len(shared), len(shared), -1)
    gram[np.ix_(of_common, of_common)] = np.moveaxis(sums, 0, 2)
    for j, (place, column) in enumerate(zip(of_own, own, strict=True)):
        with_common = (common @ column.swapaxes(0, 1)).swapaxes(0, 1)
        gram[place, of_common] = gram[of_common, place] = with_common
        for other_place, other in zip(of_own[j:], own[j:], strict=True):
            product = np.einsum("tpn,tpn->pn", column, other)
            gram[place, other_place] = gram[other_place, place] = product
    return gram, rows.sum(axis=0)


def _cholesky(gram: FloatArray) -> FloatArray:
    """Return R of R'R = `gram` along the first two axes, with a zero row for a collinear column."""
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        left = gram[j, j:] - np.einsum("ipn,ikpn->kpn", factor[:j, j], factor[:j, j:])
        factor[j, j:] = left / np.sqrt(np.where(left[0] > COLLINEAR * gram[j, j], left[0], np.inf))
    return factor


def _last_tvalues(gram: FloatArray, nobs: IntArray) -> FloatArray:
    """Regress the last column on the others, and return the last regressor's t-ratio."""
    factor = _cholesky(gram)
    independent = np.einsum("iipn->ipn", factor) > 0
    df_resid = nobs - independent[:-1].sum(axis=0)
    root_rss = np.where(independent[-2] & independent[-1], factor[-1, -1], np.nan)
    return factor[-2, -1] * np.sqrt(df_resid) / root_rss
