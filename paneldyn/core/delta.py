"""The delta method: standard errors for a smooth function of the estimates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from paneldyn._linalg import COLLINEAR
from paneldyn._typing import FloatArray

# Both steps are in standard errors, so the units of the data do not matter.
_REAL_STEP = 1e-4
_IMAGINARY_STEP = 1e-30


def delta_errors(
    function: Callable[[np.ndarray], np.ndarray],
    estimate: FloatArray,
    covariance: FloatArray,
    *,
    takes_complex: bool = False,
) -> FloatArray:
    """Return the square roots of the diagonal of J V J', in the shape of the function's value.

    J is the Jacobian of `function` at `estimate`, and V the `covariance` of that.

    Parameters
    ----------
    takes_complex : bool
        Whether `function` is plain arithmetic that also runs on complex numbers. J is then exact
        to rounding, by the complex step: f'(b) = Im f(b + ih) / h. Otherwise it comes from central
        differences, to about eight digits.
    """
    errors = np.sqrt(np.abs(np.diag(covariance)))
    errors = np.where(errors > 0, errors, 1.0)
    correlation = covariance / errors / errors[:, None]
    if takes_complex:
        steps = 1j * _IMAGINARY_STEP * np.diag(errors)
        slopes = np.array([function(estimate + step).imag for step in steps]) / _IMAGINARY_STEP
        return np.sqrt(np.sum(slopes * np.tensordot(correlation, slopes, 1), axis=0))
    # Along the principal axes the estimates are uncorrelated, and no step leaves the region in
    # which they vary: a nearly singular covariance matrix among them stays positive definite.
    variances, axes = np.linalg.eigh(correlation)
    varies = variances > COLLINEAR
    steps = _REAL_STEP * (errors[:, None] * axes[:, varies] * np.sqrt(variances[varies])).T
    squares = sum((function(estimate + step) - function(estimate - step)) ** 2 for step in steps)
    return np.sqrt(squares) / (2 * _REAL_STEP)
