"""Arellano and Bond's (1991) test for serial correlation in the differenced residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from paneldyn._linalg import inner
from paneldyn._typing import FloatArray
from paneldyn.gmm.engine.absorption import Absorbed
from paneldyn.gmm.engine.estimation import Estimation, Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.scheme import TRANSFORMED
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import ARSums, arellano_bond
from paneldyn.panel.grid import shift


def defer_ar_sums(
    estimation: Estimation, orders: Sequence[int], steps: Steps, is_classical: bool
) -> Callable[[], tuple]:
    """Have the next pass over the data compute what `ar_tests` will need."""
    key, moments = ("ar", tuple(orders), steps, is_classical), estimation.moments
    if key not in estimation.deferred:
        classical = _covariances_with_differences(estimation) if is_classical else None
        step = estimation.step(steps)
        task = partial(_sums, estimation.residual_weights(step), tuple(orders), classical)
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
    weights: FloatArray, orders: Sequence[int], rows: Instrumented
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the lagged differenced residuals, and two sums of their products.

    The first is with the current residuals, by cluster, and the second with each column.
    """
    differenced = rows.differenced()
    residuals = (weights @ differenced)[:, 0]
    # Each product carries the weight of its later row alone.
    roots = rows.dated_root_weights
    plain = residuals if roots is None else residuals / roots
    lagged = np.stack([shift(plain, order, 0.0) for order in orders], axis=1)
    if roots is not None:
        lagged *= roots[:, None]
    products = rows.clusters.pool(np.einsum("ton,tn->on", lagged, residuals))
    slopes = inner(lagged, differenced).sum(axis=0)
    return lagged, products, slopes


def _sums(
    weights: FloatArray,
    orders: tuple[int, ...],
    classical: tuple[FloatArray, FloatArray] | None,
    rows: Instrumented,
) -> tuple[FloatArray, ...]:
    clusters, transformed = rows.clusters, rows.rows(TRANSFORMED)
    lagged, products, slopes = lagged_products(weights, orders, rows)
    if classical is None:
        squares = np.sum(products**2, axis=1)
        series = (weights @ rows.values) * clusters.spread(products)
    else:
        used = rows.used[transformed, None]
        kept = lagged * used
        squares = np.sum(kept * np.tensordot(classical[0], kept, axes=1), axis=(0, 2))
        series = np.zeros((len(rows.used), *kept.shape[1:]))
        series[transformed] = np.tensordot(classical[1], kept, axes=1) * used
    if isinstance(rows, Absorbed):
        slopes = np.hstack([slopes, rows.differenced_dummies(lagged)])
        scores = np.vstack(rows.both_crosses(series))
    else:
        scores = rows.cross(series)
    return products.sum(axis=1), np.count_nonzero(products, axis=1), squares, slopes, scores
