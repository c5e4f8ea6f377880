"""What weak or many instruments do to 2SLS: its bias, and the tests that survive them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from paneldyn._linalg import inverse_root, pivoted_inverse
from paneldyn._typing import FloatArray
from paneldyn.core.influence import Clusters
from paneldyn.errors import BiasWarning, listing
from paneldyn.gmm.checks.bias import BEARABLE, one_step_bias
from paneldyn.gmm.engine.cluster_moments import ClusterMoments, absorbed_share, gather
from paneldyn.least_squares.engine.regression import Combination, Regression
from paneldyn.least_squares.engine.rows import Rows


def cluster_moments(regression: Regression, names: Sequence[str]) -> ClusterMoments:
    """Gather each cluster's moments for the regressors `names`; the others are partialled out.

    Those others must be exogenous.
    """
    products = regression.products
    gram, net = products.gram, np.eye(len(products.gram))
    if out := products.places([name for name in regression.names if name not in names]):
        net[:, out] -= gram[:, out] @ pivoted_inverse(gram[np.ix_(out, out)])
    instruments = net[[j for j in products.places(regression.instruments) if j not in out]]
    instruments = inverse_root(instruments @ gram @ instruments.T) @ instruments
    columns = np.vstack([regression.residual_weights, net[products.places(names)]])

    count, n_entities = products.source.total(_count)
    lines = partial(_lines, products.combine(instruments), products.combine(columns))
    (by_cluster,), ones = gather(products.source, lines, count, [(len(instruments), len(columns))])
    has_groups = products.equation.shared == "groups"
    n_effects = np.count_nonzero(products.totals.cell_weights) if has_groups else 0
    return ClusterMoments(
        by_cluster,
        ones,
        count,
        regression.slopes[[regression.names.index(name) for name in names]],
        list(names),
        [j for j, name in enumerate(names) if name in regression.endogenous],
        absorbed_share(int(n_effects), products.nobs, count, n_entities),
    )


def bias_warning(regression: Regression, errors: pd.Series) -> Iterator[BiasWarning]:
    """Say when overidentified 2SLS may be biased by much of its standard `errors`."""
    names = regression.endogenous
    if not names or len(regression.instruments) == len(regression.names):
        return
    size = one_step_bias(cluster_moments(regression, names), errors[names].to_numpy())[1]
    if biased := [name for name, reach in zip(names, size, strict=True) if reach > BEARABLE]:
        yield BiasWarning(
            f"The finite-sample bias of {listing(biased, 4)} may be large: the instruments are too "
            "many or too weak for this sample, so the usual intervals can miss far more often than "
            f"they say. Try fewer instruments, or robust_conf_int({biased[0]!r}), which holds "
            "regardless."
        )


def _count(rows: Rows) -> tuple[int, int]:
    """Count the clusters and the entities that have residuals."""
    has_residuals = rows.sizes > rows.equation.order
    pooled = Clusters.of(rows.clusters).pool(has_residuals)
    return int(np.count_nonzero(pooled)), int(np.count_nonzero(has_residuals))


def _lines(instruments: Combination, columns: Combination, rows: Rows) -> FloatArray:
    """Return a column for each cluster: a 1, and its products of instruments and columns."""
    values = columns(rows)
    by_entity = np.array([rows.by_entity(z * w) for z in instruments(rows) for w in values])
    pooled = Clusters.of(rows.clusters).pool(by_entity)
    return np.vstack([np.ones(pooled.shape[1]), pooled])
