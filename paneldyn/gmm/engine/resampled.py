"""GMM on many resamples at once, from each entity's own cross products.

A resample that holds entity i c_i times has Z'W = sum_i c_i Z_i'W_i, and likewise Z'HZ and W'W.
Its second weight inverts S = sum_i c_i g_i g_i', with g_i = Z_i'W_i r for the weights r of its own
first residual. So two passes over the data serve a whole batch of resamples.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import blas

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import Scores
from paneldyn.gmm.engine.blocks import EntityBlocks, ListedBlocks
from paneldyn.gmm.engine.estimation import Estimation
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.moments import CrossProducts, Moments
from paneldyn.inference.resampling import Counts

# The number of resamples whose scores are computed in one matrix product.
_DRAWS_PER_PRODUCT = 8
# Blocks are larger than a fit's, as their products with the counts need not stay in the cache.
_BLOCK_FACTOR = 4


class ResampledMoments(Moments):
    """The GMM problem `whole` with the sums of one resample. It holds no data."""

    def __init__(self, whole: Moments, sums: CrossProducts) -> None:
        vars(self).update(vars(whole))
        self.blocks = ListedBlocks([], None)  # type: ignore[assignment]
        self._take_sums(sums)
        self.root = self._block_root() if self.in_blocks else self.inverse_root(self.gram)


class ResampledEstimation(Estimation):
    """One or two steps on a resample. The second needs `add_score_covariances` to come first."""

    covariance: FloatArray

    def moment_covariance(self, scores: Scores) -> FloatArray:
        """Return S at the one-step estimate."""
        return self.covariance


def count_sums(whole: Moments) -> int:
    """Count the numbers in the cross products of one entity."""
    return sum(np.size(part) for part in whole.sums)


def resampled_sums(whole: Moments, counts: Counts) -> list[CrossProducts]:
    """Return each resample's cross products. The count of `clusters` is still that of `whole`."""
    totals: dict[str, FloatArray] = {}
    for rows, entities in _blocks(whole, None, len(counts)):
        weights = counts[:, entities].astype(float)
        for name, terms in _entity_products(whole, rows):
            terms = terms.reshape(-1, rows.n_entities)
            if name not in totals:
                totals[name] = np.zeros((len(terms), len(counts)))
            is_filled = terms.any(axis=1)  # most products with the dummies of dates are not
            totals[name][is_filled] += terms[is_filled] @ weights.T
    shaped = {
        name: total.T.reshape(len(counts), *np.shape(getattr(whole.sums, name)))
        for name, total in totals.items()
    }
    return [
        whole.sums._replace(**{name: sums[draw] for name, sums in shaped.items()})
        for draw in range(len(counts))
    ]


def _entity_products(whole: Moments, rows: Instrumented) -> Iterator[tuple[str, FloatArray]]:
    """Yield the fields of `CrossProducts` that the estimate needs, with a last axis of entities."""
    rows.blank_unused_rows()
    count, h = rows.n_entities, whole.h
    own = [series for _, _, series in rows.own]
    pairs = [(own[i][:, None] * own[j]).reshape(-1, count) for i, j in whole._links]
    yield "own_gram", np.vstack([np.zeros((0, count)), *pairs])
    shared = rows.shared if h is None else np.tensordot(h, rows.shared, axes=1)
    yield "shared_gram", _with_instruments(rows, shared)
    yield "zw", _with_instruments(rows, rows.values)
    by_equation = rows.values.reshape(whole.scheme.n_equations, rows.n_dates, -1, count)
    yield "ww", np.stack([_by_entity(values, values) for values in by_equation])
    yield "row_counts", 1.0 * rows.used
    weights = 1.0 if rows.root_weights is None else rows.root_weights**2
    yield "weight", np.where(rows.used, weights, 0.0).sum(axis=0)


def _by_entity(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return each entity's L'R, for two arrays of rows by columns by entities."""
    left, right = (np.ascontiguousarray(lines.transpose(2, 0, 1)) for lines in (left, right))
    return (left.swapaxes(1, 2) @ right).transpose(1, 2, 0)


def _with_instruments(rows: Instrumented, values: FloatArray) -> FloatArray:
    """Return each entity's Z'V, as instruments by columns by entities."""
    products = np.empty((rows.layout.size, *values.shape[1:]))
    for row, span, series in rows.own:
        np.multiply(series[:, None], values[row], out=products[span])
    products[rows.layout.n_own :] = _by_entity(rows.shared, values)
    return products


def add_score_covariances(
    whole: Moments,
    clusters: IntArray | None,
    counts: Counts,
    estimations: Sequence[ResampledEstimation],
) -> None:
    """Give each resample's estimation its S, and its count of clusters."""
    residual_weights = np.vstack([found.residual_weights(found.first) for found in estimations])
    size, n_clusters = whole.layout.size, np.zeros(len(counts), dtype=np.intp)
    triangles = [np.zeros((size, size), order="F") for _ in counts]
    for rows, entities in _blocks(whole, clusters, len(counts)):
        drawn = counts[:, entities]
        if (sizes := rows.clusters.sizes) is not None:  # an entity without rows has no count
            drawn = np.maximum.reduceat(drawn, np.cumsum(sizes) - sizes, axis=1)
        is_counted = rows.clusters.pool(np.any(rows.used[-rows.n_dates :], axis=0)) > 0
        n_clusters += drawn[:, is_counted].sum(axis=1, dtype=np.intp)
        products = _cluster_products(rows)
        for start in range(0, len(counts), _DRAWS_PER_PRODUCT):
            some = slice(start, start + _DRAWS_PER_PRODUCT)
            scores = np.tensordot(residual_weights[some], products, axes=1)
            for triangle, of_clusters, count in zip(
                triangles[some], scores, drawn[some], strict=True
            ):
                if len(kept := np.flatnonzero(count)):
                    weighted = of_clusters[kept]
                    weighted *= np.sqrt(count[kept, None], dtype=float)
                    blas.dsyrk(1.0, weighted.T, 1.0, triangle, overwrite_c=True)
    for found, triangle, total in zip(estimations, triangles, n_clusters.tolist(), strict=True):
        triangle += np.triu(triangle, 1).T
        found.covariance = triangle.T
        found.moments.sums = found.moments.sums._replace(clusters=total)


def _cluster_products(rows: Instrumented) -> FloatArray:
    """Return each cluster's Z'W, as columns by clusters by instruments."""
    columns = (rows.values[:, j : j + 1] for j in range(rows.values.shape[1]))
    return np.array([rows.clusters.pool(rows.moments(column)).T for column in columns])


def _blocks(
    whole: Moments, clusters: IntArray | None, n_draws: int
) -> Iterator[tuple[Instrumented, IntArray]]:
    """Yield the blocks anew, each with the positions of its entities."""
    design, prepare = whole.source.design, partial(Instrumented, whole.scheme, whole.layout)
    per_entity = (count_sums(whole) + n_draws) // _BLOCK_FACTOR
    for rows in EntityBlocks(design, clusters, prepare, per_entity):
        yield rows, design.panel.entities.get_indexer(rows.block.entities)
