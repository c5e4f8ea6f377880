"""CR2 standard errors for a GMM slope that rests on few entities or clusters, like a rare policy.

The one-step estimation error is the sum over clusters of h_g'e_g, with h = Z P'. Least squares on
the first-stage fitted values has the same form, because those fitted values span h. So
`inference.cr2` gives the factor by which the residuals understate the slope's variance, and the
degrees of freedom of its test. A later step takes the same factor and degrees of freedom. Every
other slope keeps the figures of xtabond2.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.influence import add_up
from paneldyn.errors import listing
from paneldyn.gmm.checks.bias import Shares
from paneldyn.gmm.engine import Estimation
from paneldyn.gmm.engine.cluster_moments import combined
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.inference.cr2 import Information, adjust_residuals

_FEWEST_EFFECTIVE = 15
# A cluster's leverage is ignored if its share in the variance of each such slope is below this.
_NOTABLE = 0.001
_RESTS_ON_ONE = "it rests on one entity or cluster, which is too few for a standard error"


def thin_slopes(estimation: Estimation, slopes: list[int], has_clusters: bool) -> list[int]:
    """Keep the `slopes` whose effective number of clusters, 1 / sum(share^2), is below 15.

    Without `clusters=`, that number must also be below a quarter of the entities: the small-sample
    factor and t(N - 1) already suit a slope to which all entities contribute.
    """
    if not slopes:
        return []
    count = estimation.moments.sums.clusters
    fewest = _FEWEST_EFFECTIVE if has_clusters else min(_FEWEST_EFFECTIVE, count / 4)
    concentration = np.sum(Shares.of(estimation, slopes).notable ** 2, axis=1)
    return [j for j, own in zip(slopes, concentration, strict=True) if own * fewest > 1]


def with_cr2(
    covariance: Covariance,
    estimation: Estimation,
    thin: list[int],
    order: list[int],
    names: pd.Index,
    small_factor: float,
) -> Covariance:
    """Give the slopes at the positions `thin` CR2's standard errors and degrees of freedom.

    CR2's factor replaces `small_factor`, if it is larger. For each coefficient of `covariance`,
    `order` has its position in the engine, and `names` its label.
    """
    factors, found = _leverage(estimation, thin)
    shape = estimation.n_dependents, len(estimation.names)
    scale, df = np.ones(shape), np.full(shape, covariance.df, dtype=float)
    is_thin, is_hidden = np.zeros((2, *shape), dtype=bool)
    scale[:, thin] = np.sqrt(np.maximum(factors / small_factor, 1.0))
    df[:, thin] = np.minimum(found.degrees_of_freedom(np.eye(shape[1])), df[:, thin])
    is_thin[:, thin], is_hidden[:, thin] = True, found.rests_on_one_cluster
    scale, df, is_thin, is_hidden = (v.ravel()[order] for v in (scale, df, is_thin, is_hidden))
    protected = listing(compress(names, is_thin), 3)
    return replace(
        covariance,
        matrix=covariance.matrix * scale * scale[:, None],
        description=f"{covariance.description}; CR2 for {protected}",
        coefficient_df=df,
        withheld=dict.fromkeys(compress(names, is_hidden), _RESTS_ON_ONE),
    )


def _leverage(estimation: Estimation, thin: list[int]) -> tuple[FloatArray, Information]:
    """Return CR2's variance over the plain one, as equations by slopes, and the sums for its df."""
    first, blocks, k = estimation.first, estimation.moments.blocks, len(estimation.names)
    projection = first.projection[:k, : estimation.moments.layout.size]
    # Unlike the columns of h, these combinations of them are far from collinear.
    errors = np.linalg.norm(first.bread_root[:k, :k], axis=1)[:, None]
    whitened = np.linalg.solve(first.bread_root[:k, :k] / errors, projection / errors)
    gram = blocks.total(partial(_gram, np.vstack([whitened, projection[thin]])))[0]
    basis = inverse_root(gram[:k, :k]) @ whitened
    loadings = projection[thin] / np.sqrt(np.diag(gram)[k:, None])
    task = partial(_variances, basis, loadings, estimation.residual_weights(first))
    plain, adjusted, information = blocks.total(task)
    return adjusted / np.where(plain > 0, plain, np.inf), add_up(information)


def _gram(weights: FloatArray, rows: Instrumented) -> tuple[FloatArray]:
    columns = combined(rows, weights)
    return (np.tensordot(columns, columns, axes=([0, 2], [0, 2])),)


def _variances(
    basis: FloatArray, loadings: FloatArray, residual_weights: FloatArray, rows: Instrumented
) -> tuple[FloatArray, FloatArray, list[Information]]:
    """Return one block's sums of (h_g'e_g)^2, before and after the residuals are adjusted."""
    clusters, h, errors = rows.clusters, combined(rows, loadings), residual_weights @ rows.values

    def variances() -> FloatArray:
        return np.sum(clusters.pool(np.einsum("rmn,rjn->mjn", errors, h)) ** 2, axis=-1)

    plain, shares = variances(), clusters.pool(np.einsum("rjn,rjn->jn", h, h))
    is_notable = shares.max(axis=0) > _NOTABLE
    information = [Information.without_leverage(shares[:, ~is_notable])]
    if is_notable.any():
        row, entity = np.nonzero(rows.used & clusters.spread(is_notable))
        codes = clusters.spread(np.arange(len(is_notable), dtype=float))[entity].astype(np.intp)
        columns, metric = combined(rows, basis)[row, :, entity], np.eye(len(basis))
        for own in errors.swapaxes(0, 1):
            own[row, entity], found = adjust_residuals(
                columns, metric, h[row, :, entity], own[row, entity], codes, keep_pairs=False
            )
        information += found
    return plain, variances(), information
