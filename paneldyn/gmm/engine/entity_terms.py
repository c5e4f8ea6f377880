"""Each entity's own terms in the engine's sums, for the figures that need them one by one."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.gmm.engine.estimation import Estimation, Step, Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.scheme import LEVEL


def loadings(estimation: Estimation, steps: Steps) -> list[tuple[FloatArray, Step]]:
    """Return the steps behind an estimate, each with the matrix that carries its errors into it.

    The second step inherits the first one's errors through its weight, by Windmeijer's D. At the
    fixed point of iterated GMM they feed back on themselves, which gives (I - D)^-1.
    """
    step = estimation.step(steps)
    identity = np.eye(len(step.params))
    if steps == 1:
        return [(identity, step)]
    if steps == 2:
        return [(identity, step), (estimation.derivative(2), estimation.first)]
    scale = np.sqrt(np.diag(step.bread))  # so that the inverse does not depend on units
    feedback = np.linalg.inv(identity - estimation.derivative(steps) * scale / scale[:, None])
    return [(feedback * scale[:, None] / scale, step)]


def combined(rows: Instrumented, weights: FloatArray) -> FloatArray:
    """Return Z times each line of `weights`, as rows by lines by entities; zero in unused rows."""
    return rows.combine(weights) * rows.used[:, None]


def times_error_covariance(
    h: FloatArray | None, rows: Instrumented, values: FloatArray
) -> FloatArray:
    """Multiply each entity's rows by H, the covariance that the first step assumes for them."""
    return values if h is None else np.tensordot(h, values, axes=1) * rows.used[:, None]


def cluster_products(rows: Instrumented, values: FloatArray) -> FloatArray:
    """Return each cluster's Z'V, as columns of V by instruments by clusters."""
    products = rows.moments(values).reshape(values.shape[1], -1, rows.n_entities)
    return rows.clusters.pool(products)


def instrumented_columns(estimation: Estimation) -> list[int]:
    """Return the places in `estimation.names` of the regressors that are not their own instrument.

    A regressor is its own instrument if it stands in Z as it does in some equation.
    """
    own = {
        item.column
        for item in estimation.scheme.instruments
        if item.form == "filtered" or (item.form == "unfiltered" and LEVEL in item.equations)
    }
    return [j for j, name in enumerate(estimation.names) if name not in own]
