"""The covariance of each entity's own coefficients, for errors of constant variance."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.heterogeneous.engine.regressions import Regressions


def entity_covariances(regressions: Regressions, parts: int) -> FloatArray:
    """Return the covariances as entities in use by `names` by `names`.

    Least squares has s^2 (X'X)^-1. A jackknife with `parts` subsamples is a weighted sum L'y of the
    estimates on the parts, so it has s^2 L'L, which is larger.
    """
    fits, reported = regressions.fits, regressions.reported
    if parts == 1:
        unscaled = fits.inverse_gram()[np.ix_(reported, reported)]
    else:
        row_weights = _row_weights(regressions, parts)[:, reported]
        unscaled = np.einsum("tin,tjn->ijn", row_weights, row_weights)
    variance = np.where(fits.exact, np.nan, fits.variance)
    return (variance * unscaled)[..., regressions.used].transpose(2, 0, 1)


def _row_weights(regressions: Regressions, parts: int) -> FloatArray:
    """Return the jackknife's L, as dates by columns by entities."""
    masks = [[regressions.rows], regressions.half_rows, regressions.third_rows]
    total = np.zeros(regressions.x.shape)
    for (weight, fits), part_rows in zip(regressions.splits(parts), masks[:parts], strict=True):
        all_rows = np.maximum(sum(fit.nobs for fit in fits), 1)
        for fit, rows in zip(fits, part_rows, strict=True):
            x = np.where(rows[:, None], regressions.x, 0.0)
            share = weight * fit.nobs / all_rows
            total += share * np.einsum("tin,ijn->tjn", x, fit.inverse_gram())
    return total
