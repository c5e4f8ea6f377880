"""The delta method: standard errors for a smooth function of the estimates."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray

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
        V, the covariance of the parameters. It is NaN for a parameter that has no standard error.
    """

    value: FloatArray
    jacobian: FloatArray
    covariance: FloatArray

    @property
    def is_withheld(self) -> BoolArray:
        """Which figures involve a parameter that has no standard error."""
        return np.asarray(self.jacobian[..., ~has_variance(self.covariance)].any(axis=-1))

    @property
    def known_covariance(self) -> FloatArray:
        """V, with zeros in the rows and the columns of the parameters that have no variance."""
        known = has_variance(self.covariance)
        return np.where(known & known[:, None], self.covariance, 0.0)

    @property
    def errors(self) -> FloatArray:
        """The square roots of the diagonal of J V J'; NaN where that is negative or withheld."""
        with np.errstate(invalid="ignore", over="ignore"):
            variances = np.sum(self.jacobian @ self.known_covariance * self.jacobian, axis=-1)
            return np.sqrt(np.where(self.is_withheld, np.nan, variances))

    @property
    def joint_covariance(self) -> FloatArray:
        """J V J', for a vector of figures."""
        matrix = self.jacobian @ self.known_covariance @ self.jacobian.T
        is_withheld = self.is_withheld
        return np.where(is_withheld | is_withheld[:, None], np.nan, matrix)


def has_variance(covariance: FloatArray) -> BoolArray:
    """Say which estimates have a variance: one that is neither missing nor negative."""
    return np.diag(covariance) >= 0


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
        differences, to about eight digits, and is zero for a parameter whose variance is zero.
    """
    value = np.asarray(function(estimate))
    errors = units_of(covariance)
    if takes_complex:
        steps = _IMAGINARY_STEP * errors
        changes = [function(estimate + 1j * step).imag for step in np.diag(steps)]
        return Linearised(value, np.stack(changes, axis=-1) / steps, covariance)
    # Along the principal axes the estimates are uncorrelated. A step is a small part of the spread
    # on its axis, so that a nearly singular covariance matrix among the estimates stays positive
    # definite. It shrinks more slowly than that spread, so that rounding does not swamp it.
    known = has_variance(covariance)
    varies = np.flatnonzero(np.diag(covariance) > 0)
    correlation = (covariance / errors / errors[:, None])[np.ix_(varies, varies)]
    variances, own_axes = np.linalg.eigh(correlation)
    axes = np.eye(len(estimate))[:, np.r_[varies, np.flatnonzero(~known)]]
    axes[varies, : len(varies)] = own_axes
    variances = np.r_[np.abs(variances), np.ones(np.count_nonzero(~known))]
    lengths = _REAL_STEP * np.cbrt(np.maximum(variances, np.finfo(float).eps))
    slopes = np.zeros((*value.shape, len(lengths)))
    for j, length in enumerate(lengths):
        step = length * errors * axes[:, j]
        slopes[..., j] = (function(estimate + step) - function(estimate - step)) / (2 * length)
    return Linearised(value, slopes @ axes.T / errors, covariance)


def without_rounding(found: Linearised, function: Function, estimate: FloatArray) -> Linearised:
    """Make a numerical J exactly zero for each parameter that does not move a figure at all."""
    steps = np.diag(_REAL_STEP * units_of(found.covariance))
    moves = np.stack([function(estimate + step) != found.value for step in steps], axis=-1)
    return found._replace(jacobian=np.where(moves, found.jacobian, 0.0))


def delta_errors(
    function: Function, estimate: FloatArray, covariance: FloatArray, *, takes_complex: bool = False
) -> FloatArray:
    """Return the standard errors that `linearise` implies, in the shape of the function's value."""
    return linearise(function, estimate, covariance, takes_complex=takes_complex).errors
