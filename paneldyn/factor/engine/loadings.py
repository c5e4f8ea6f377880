"""Each entity's loadings, by least squares of its residuals on the factors."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray

# Below this share of the largest, an eigenvalue of an entity's F'F counts as zero.
_SINGULAR = 1e-10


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
