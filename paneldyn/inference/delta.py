"""The delta method: standard errors for a smooth function of the estimates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from paneldyn._linalg import COLLINEAR
from paneldyn._typing import FloatArray

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]

# Both steps are in standard errors, so the units of the data do not matter.
_REAL_STEP = 1e-4
_IMAGINARY_STEP = 1e-30


class Linearised(NamedTuple):
    """Some figures that are a function of the estimates, to first order.

    Attributes
    ----------
    value : ndarray
        The figures.
    jacobian : ndarray
        J, their derivatives. The parameters are on the last axis.
    covariance : ndarray
        V, that of the parameters.
    """

    value: FloatArray
    jacobian: FloatArray
    covariance: FloatArray

    @property
    def errors(self) -> FloatArray:
        """The square roots of the diagonal of J V J'; NaN where that is negative."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.sqrt(np.sum(self.jacobian @ self.covariance * self.jacobian, axis=-1))

    @property
    def joint_covariance(self) -> FloatArray:
        """J V J', for a vector of figures."""
        return self.jacobian @ self.covariance @ self.jacobian.T


def units_of(covariance: FloatArray) -> FloatArray:
    """Return a positive scale for each estimate: its standard error, or 1 if it has none."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    return np.where(errors > 0, errors, 1.0)


def linearise(
    function: Function, estimate: FloatArray, covariance: FloatArray, *, takes_complex: bool = False
) -> Linearised:
    """Evaluate and differentiate `function` at `estimate`, which has this `covariance`.

    Parameters
    ----------
    takes_complex : bool
        Whether `function` is plain arithmetic that also runs on complex numbers. J is then exact
        to rounding, by the complex step: f'(b) = Im f(b + ih) / h. Otherwise it comes from central
        differences, to about eight digits, and is zero in the directions that have no variance.
    """
    value = np.asarray(function(estimate))
    errors = units_of(covariance)
    if takes_complex:
        steps = _IMAGINARY_STEP * errors
        changes = [function(estimate + 1j * step).imag for step in np.diag(steps)]
        return Linearised(value, np.stack(changes, axis=-1) / steps, covariance)
    # Along the principal axes the estimates are uncorrelated, and no step leaves the region in
    # which they vary: a nearly singular covariance matrix among them stays positive definite.
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    varies = np.abs(variances) > COLLINEAR
    lengths, axes = _REAL_STEP * np.sqrt(np.abs(variances[varies])), axes[:, varies]
    slopes = np.zeros((*value.shape, len(lengths)))
    for j, length in enumerate(lengths):
        step = length * errors * axes[:, j]
        slopes[..., j] = (function(estimate + step) - function(estimate - step)) / (2 * length)
    return Linearised(value, slopes @ axes.T / errors, covariance)


def delta_errors(
    function: Function, estimate: FloatArray, covariance: FloatArray, *, takes_complex: bool = False
) -> FloatArray:
    """Return the standard errors that `linearise` implies, in the shape of the function's value."""
    return linearise(function, estimate, covariance, takes_complex=takes_complex).errors
