"""Moments that are linear or quadratic in the coefficients, and the criteria built on them.

The residual is W t, where the columns W are a first residual and then the regressors, and
t = (1, x). A linear moment is then c't and a nonlinear one t'Q t. Their coefficients c and Q are
sums over entities, so one pass over the data serves a whole search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paneldyn._optimiser import Points, convex
from paneldyn._typing import FloatArray
from paneldyn.gmm.nonlinear.updating import Updated, updated_criterion


class Polynomials(NamedTuple):
    """The moments of some entities or clusters, which are on the last axis.

    Attributes
    ----------
    linear : ndarray
        The c, as moments by columns by entities.
    quadratic : ndarray
        The symmetric Q, as moments by columns by columns by entities. These moments come last.
    """

    linear: FloatArray
    quadratic: FloatArray

    def scores(self, t: FloatArray) -> FloatArray:
        """Return the g_i, as moments by entities."""
        return np.concatenate([t @ self.linear, t @ (t @ self.quadratic)])

    def slopes(self, t: FloatArray) -> FloatArray:
        """Return their derivatives by t, as moments by columns by entities."""
        return np.concatenate([self.linear, 2 * t @ self.quadratic])

    def bend(self, multipliers: FloatArray, shares: FloatArray) -> FloatArray:
        """Return the second derivative by t of the sum of `shares`_i `multipliers`'g_i."""
        return 2 * np.tensordot(multipliers[len(self.linear) :], self.quadratic @ shares, axes=1)

    def added(self) -> Polynomials:
        """Return the sums over the entities, as if those were one."""
        return Polynomials(*(part.sum(axis=-1, keepdims=True) for part in self))

    def only(self, kept: np.ndarray) -> Polynomials:
        """Return the moments that a mask keeps."""
        count = len(self.linear)
        return Polynomials(self.linear[kept[:count]], self.quadratic[kept[count:]])

    def recombined(self, basis: FloatArray) -> Polynomials:
        """Return the same moments for the columns that the rows of `basis` make."""
        half = (basis @ self.quadratic).swapaxes(1, 2)
        return Polynomials(basis @ self.linear, basis @ half)

    def updated(self, t: FloatArray, ones: FloatArray) -> Updated:
        """Evaluate the continuously updated criterion, with its derivatives by t."""
        at = updated_criterion(self.scores(t), self.slopes(t), ones)
        return at._replace(curvature=at.curvature + self.bend(at.multipliers, at.remainders))


class FixedWeight:
    """The criterion g'A g, a quartic in x, as an objective of the optimiser.

    Parameters
    ----------
    sums : Polynomials
        The moments, added up.
    root : ndarray
        R such that A = R'R.
    fixed : int
        So many of the first coefficients stay at their starts.
    """

    def __init__(self, sums: Polynomials, root: FloatArray, fixed: int = 0) -> None:
        self._linear, self._quadratic = sums.linear[..., 0], sums.quadratic[..., 0]
        self._root = root
        self.n_coefficients = self._linear.shape[1] - 1
        self.free = np.arange(fixed, self.n_coefficients)
        self.entries = root.shape[1] * self.n_coefficients

    def derivatives(self, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return Rg, RG and half the Hessian, G'AG + sum (Ag)_j g_j'', for each row of x."""
        t, count = np.insert(params, 0, 1.0, axis=1), len(self._linear)
        halves = np.einsum("jab,sb->sja", self._quadratic, t)
        slopes = self._root[:, :count] @ self._linear + self._root[:, count:] @ halves
        misfit = np.einsum("sra,sa->sr", slopes, t)
        slopes = (slopes + self._root[:, count:] @ halves)[:, :, 1:]
        bend = 2 * np.tensordot(misfit @ self._root[:, count:], self._quadratic[:, 1:, 1:], axes=1)
        return misfit, slopes, slopes.swapaxes(1, 2) @ slopes + bend

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`."""
        misfit, slopes, hessian = self.derivatives(params)
        gradient = np.einsum("sr,sra->sa", misfit, slopes[:, :, self.free])
        curvature = convex(hessian[:, self.free][:, :, self.free])
        return Points(params, np.sum(misfit**2, axis=1), gradient, curvature)
