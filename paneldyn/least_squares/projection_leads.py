"""The false pre-trend that the half-panel jackknife leaves in the leads of a local projection.

An entity's mean holds the later response, and with T rows an entity the jackknife leaves a bias of
order 1 / T^2. The size of its correction does not reveal that bias, since the correction of a lead
changes sign in short panels. The standard error is of order (N T)^(-1/2). So the bias is about

    5 sqrt(N / T^3) / (1 - r)

standard errors, where r is the first autocorrelation of the lead's residuals. The factor 5 and the
term in r are fitted to simulations, in which the shock makes up to half of the variance of y.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.least_squares.engine.rows import Rows

_FACTOR = 5.0
_TOLERATED_BIAS = 1.0  # in standard errors
# A pre-trend is real if a lead exceeds twice its likely bias by 4 standard errors.
_MOST_BIAS, _MARGIN = 2.0, 4.0


def likely_bias(rows: Rows, residuals: FloatArray) -> float:
    """Return the bias of a jackknifed lead in standard errors, from its within `residuals`."""
    counts = np.count_nonzero(rows.used, axis=0)
    length = np.average(counts, weights=counts)
    errors = rows.to_grid(residuals, 0.0)
    autocorrelation = np.sum(errors[1:] * errors[:-1]) / (residuals @ residuals)
    return float(_FACTOR * np.sqrt(counts.sum()) / length**2 / (1 - autocorrelation))


def may_be_false(biases: FloatArray, estimates: FloatArray, errors: FloatArray) -> bool:
    """Say whether the `biases` of one shock's leads are large, and could explain them all."""
    is_real = np.abs(estimates) > (_MOST_BIAS * biases + _MARGIN) * errors
    return bool((biases > _TOLERATED_BIAS).any() and not is_real.any())
