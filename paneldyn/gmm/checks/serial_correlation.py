"""Tests for serial correlation: Arellano and Bond's (1991) of one order, and Jochmans' of all.

In Jochmans' test, with u the residual in levels, entity effect included, and centred, every product

    u_s (u_t - u_t-1),    for s <= t - 2 and s = t + 1,

has a mean of zero under the null, whatever the errors' variances. An entity's products s_i are
corrected for the estimate by G psi_i, where G is the derivative of their sum s and psi_i is the
entity's influence. The statistic is s' V^- s, with V the sum of the corrected outer products.

References
----------
Jochmans, K. (2020). Testing for correlation in error-component models. Journal of Applied
Econometrics 35, 860-878.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from paneldyn._linalg import inner, inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.absorption import Absorbed
from paneldyn.gmm.engine.blocks import Blocks
from paneldyn.gmm.engine.estimation import Estimation, Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.level_rows import LevelRows
from paneldyn.gmm.engine.limits import fits_in_memory
from paneldyn.gmm.engine.scheme import TRANSFORMED
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import ARSums, arellano_bond
from paneldyn.panel.grid import shift

_NULL = "no serial correlation of any order in the errors"


def defer_ar_sums(
    estimation: Estimation, orders: Sequence[int], steps: Steps, is_classical: bool
) -> Callable[[], tuple]:
    """Have the next pass over the data compute what `ar_tests` will need."""
    key, moments = ("ar", tuple(orders), steps, is_classical), estimation.moments
    if key not in estimation.deferred:
        classical = _covariances_with_differences(estimation) if is_classical else None
        step = estimation.step(steps)
        weights, dates = estimation.residual_weights(step), estimation.effect_dates.changes
        task = partial(_sums, weights, dates, tuple(orders), classical)
        estimation.deferred[key] = moments.blocks.along(estimation.at(step, task))
    return estimation.deferred[key]


def ar_tests(
    estimation: Estimation,
    orders: Sequence[int],
    steps: Steps,
    robust: bool,
    error_variance: float | None = None,
) -> list[HypothesisTest]:
    """Test several orders in one pass, for a model with one dependent variable.

    `robust` chooses the covariance of the estimate. `error_variance` selects the form that assumes
    homoskedasticity, which xtabond2 reports after one step that is not robust.
    """
    sums = defer_ar_sums(estimation, orders, steps, error_variance is not None)()
    products, pairs, squares, slopes, scores = sums
    scale = 1.0 if error_variance is None else error_variance
    projection, of_estimate = estimation.contrast(slopes, steps, robust)
    cross = np.sum(projection * scores.T, axis=1)
    terms = ARSums(products, pairs, scale * squares, scale * cross, of_estimate)
    return arellano_bond(orders, terms, estimation.scheme.order)


def _covariances_with_differences(estimation: Estimation) -> tuple[FloatArray, FloatArray]:
    """Return the covariance of differenced white noise with itself and with its transform."""
    scheme, moments = estimation.scheme, estimation.moments
    if scheme.h == 1:
        return np.eye(moments.n_dates), np.eye(moments.n_dates)
    padding = (0, moments.n_dates - moments.span)
    differences = np.pad(scheme.transform_matrix(moments.span, "fd"), padding)
    transform = np.pad(scheme.transform_matrix(moments.span), padding)
    return differences @ differences.T, transform @ differences.T


def lagged_products(
    weights: FloatArray, dates: BoolArray, orders: Sequence[int], rows: Instrumented
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the lagged differenced residuals, and two sums of their products.

    One sum multiplies them by the current residuals, cluster by cluster. The other multiplies them
    by each column. Only the differences at `dates` are used.
    """
    differenced = rows.differenced()
    if differenced[~dates].any():
        differenced = differenced * dates[:, None, None]
    residuals = (weights @ differenced)[:, 0]
    # Each product carries the weight of its later row alone.
    roots = rows.dated_root_weights
    plain = residuals if roots is None else residuals / roots
    lagged = np.stack([shift(plain, order, 0.0) for order in orders], axis=1)
    lagged[~dates] = 0.0
    if roots is not None:
        lagged *= roots[:, None]
    products = rows.clusters.pool(np.einsum("ton,tn->on", lagged, residuals))
    slopes = inner(lagged, differenced).sum(axis=0)
    return lagged, products, slopes


def _sums(
    weights: FloatArray,
    dates: BoolArray,
    orders: tuple[int, ...],
    classical: tuple[FloatArray, FloatArray] | None,
    rows: Instrumented,
) -> tuple[FloatArray, ...]:
    clusters, transformed = rows.clusters, rows.rows(TRANSFORMED)
    lagged, products, slopes = lagged_products(weights, dates, orders, rows)
    if classical is None:
        squares = np.sum(products**2, axis=1)
        series = (weights @ rows.values) * clusters.spread(products)
    else:
        used = rows.used[transformed, None]
        kept = lagged * used
        if (own := rows.root_weights) is not None and (
            dated := rows.dated_root_weights
        ) is not None:
            kept *= (own[transformed] / dated)[:, None]  # for a deviation stored at a missing date
        squares = np.sum(kept * np.tensordot(classical[0], kept, axes=1), axis=(0, 2))
        series = np.zeros((len(rows.used), *kept.shape[1:]))
        series[transformed] = np.tensordot(classical[1], kept, axes=1) * used
    if isinstance(rows, Absorbed):
        slopes = np.hstack([slopes, rows.differenced_dummies(lagged)])
        scores = np.vstack(rows.both_crosses(series))
    else:
        scores = rows.cross(series)
    return products.sum(axis=1), np.count_nonzero(products, axis=1), squares, slopes, scores


def portmanteau(
    blocks: Blocks,
    weights: FloatArray,
    columns: list[int],
    influence_of: Callable[[Instrumented], FloatArray],
    collapse: bool,
    level_rows: LevelRows,
) -> HypothesisTest:
    """Return Jochmans' portmanteau test, from one pass over the data.

    Parameters
    ----------
    weights, columns
        The weight of each column in the residual, and the positions of the estimated regressors.
    influence_of : callable
        Gives a block's influence, as parameters by entities.
    collapse : bool
        Add up the products that are equally far apart.
    """
    name = "Portmanteau, collapsed" if collapse else "Portmanteau"
    cure = "" if collapse else " Use collapse=True."
    if not collapse and not fits_in_memory(len(level_rows.dates) ** 4 / 4):
        return HypothesisTest.unavailable(name, _NULL, f"there are too many pairs of dates.{cure}")
    task = partial(_portmanteau_sums, weights, columns, influence_of, collapse, level_rows)
    total, slopes, gram, count = blocks.total(task)
    correction = np.hstack([np.eye(len(total)), slopes])
    root = inverse_root(correction @ gram @ correction.T)
    df = len(root)
    if not df:
        return HypothesisTest.unavailable(name, _NULL, "no entity has residuals at three dates")
    if df >= count - 1:
        reason = f"it has as many moments as the {count:,} entities or clusters.{cure}"
        return HypothesisTest.unavailable(name, _NULL, reason)
    note = (
        f"With {count:,} entities or clusters it has little power.{cure}" if df > count / 2 else ""
    )
    return HypothesisTest.chi2(name, _NULL, np.sum((root @ total) ** 2), df, note=note)


def _portmanteau_sums(
    weights: FloatArray,
    columns: list[int],
    influence_of: Callable[[Instrumented], FloatArray],
    collapse: bool,
    level_rows: LevelRows,
    rows: Instrumented,
) -> tuple[FloatArray, FloatArray, FloatArray, int]:
    """Return a block's s and G, the outer products of [s_i, psi_i], and the count of clusters."""
    (levels, known), dates = level_rows.of(rows), level_rows.dates
    changes = np.zeros_like(levels)
    changes[1:] = np.diff(levels, axis=0) * (known[1:] & known[:-1])[:, None]
    if rows.dated_root_weights is not None:
        changes *= rows.dated_root_weights[:, None] ** 2
    u, du, x, dx = weights @ levels, weights @ changes, levels[:, columns], changes[:, columns]

    products, slopes = [], []
    for gap in [-1, *range(2, len(dates))]:
        t = slice(max(gap, 0), len(dates) + min(gap, 0))
        s = slice(t.start - gap, t.stop - gap)
        product = u[s] * du[t]
        slope = -np.einsum("tkn,tn->tk", x[s], du[t]) - np.einsum("tkn,tn->tk", dx[t], u[s])
        products.append(product.sum(axis=0) if collapse else product)
        slopes.append(slope.sum(axis=0) if collapse else slope)
    stacked = np.vstack(products)
    pooled = rows.clusters.pool(np.vstack([stacked, influence_of(rows)]))
    count = int(np.count_nonzero(pooled.any(axis=0)))
    return stacked.sum(axis=1), np.vstack(slopes), pooled @ pooled.T, count
