"""Moments that are linear or quadratic, and their criteria, with a fixed or an updated weight.

The residual is W t, where the columns W are a first residual and then the regressors, and
t = (1, x). A linear moment is then c't and a nonlinear one t'Q t. Their coefficients c and Q are
sums over entities, so one pass over the data serves a whole search.

References
----------
Hansen, L., J. Heaton and A. Yaron (1996). Finite-sample properties of some alternative GMM
estimators. Journal of Business and Economic Statistics 14, 262-280.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from paneldyn._linalg import COLLINEAR, inverse_root
from paneldyn._optimiser import Points, convex
from paneldyn._typing import FloatArray, IntArray

_LONGEST_STEP = 0.5
_MOST_DIRECTIONS = 4


class Updated(NamedTuple):
    """The continuously updated criterion Q = g'S^-1 g and its derivatives at one point.

    Cluster i has the scores g_i and their Jacobian G_i.

    Attributes
    ----------
    multipliers : ndarray
        a = S^-1 g.
    gradient : ndarray
        Half the gradient, R'a, where R = sum r_i G_i is the Jacobian net of its correlation with g,
        and r_i = 1 - g_i'a.
    curvature : ndarray
        Half the Hessian, if the moments are linear: E'S^-1 E - sum v_i v_i', with v_i = G_i'a and
        E = R - sum g_i v_i'. Nonlinear ones add sum r_i a'(the second derivatives of g_i).
    jacobian : ndarray
        R, whitened: its square is R'S^-1 R.
    """

    value: float
    multipliers: FloatArray
    gradient: FloatArray
    curvature: FloatArray
    jacobian: FloatArray

    def score_statistic(self, point: FloatArray) -> float:
        """Return Kleibergen's K = a'R (R'S^-1 R)^-1 R'a, for linear moments at a unit `point`.

        K is the part of Q that changing the coefficients could remove, to first order.
        """
        information = self.jacobian.T @ self.jacobian
        # R t = 0, so R has one column to spare. The term added fills that direction alone.
        spare = np.outer(point, point) * np.trace(information)
        return float(np.sum((inverse_root(information + spare) @ self.gradient) ** 2))


def updated_from_sums(
    root: FloatArray,
    whitened: FloatArray,
    jacobian: FloatArray,
    scores_along: FloatArray,
    along_squares: FloatArray,
) -> Updated:
    """Assemble Q from the root of S^-1, its product with g, R, sum g_i v_i' and sum v_i v_i'."""
    jacobian = root @ jacobian
    net = jacobian - root @ scores_along
    curvature = net.T @ net - along_squares
    value = float(whitened @ whitened)
    return Updated(value, whitened @ root, whitened @ jacobian, curvature, jacobian)


def root_of_inverse(matrix: FloatArray) -> FloatArray:
    """Return `inverse_root`, by a plain Cholesky factor if that will do, as it is much faster."""
    factor, failure = lapack.dpotrf(matrix, lower=True)
    if failure or (factor.diagonal() ** 2 < COLLINEAR * matrix.diagonal()).any():
        return inverse_root(matrix)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def column_squares(products: FloatArray) -> FloatArray:
    """Return the sum of C_i'C_i, from the C_i as moments by columns by clusters."""
    return np.sum(products @ products.swapaxes(1, 2), axis=0)


class OnSphere:
    """Q as the optimiser's objective, on the unit vectors that are orthogonal to `normal`."""

    def __init__(
        self, evaluate: Callable[[FloatArray], Updated], normal: FloatArray, entries: int
    ) -> None:
        self._evaluate, self._normal = evaluate, normal
        self.n_coefficients, self.entries = len(normal), entries
        self.free: IntArray = np.arange(len(normal))

    def __call__(self, params: FloatArray) -> Points:
        """Evaluate each row of `params`, after putting it on the sphere."""
        points = unit(params - np.outer(params @ self._normal, self._normal))
        found = [self._evaluate(point) for point in points]
        fixed = points[:, :, None] * points[:, None] + np.outer(self._normal, self._normal)
        movable = np.eye(self.n_coefficients) - fixed
        gradients = np.einsum("sij,sj->si", movable, [at.gradient for at in found])
        # A long step could leap into the basin of a higher minimum, so each is kept short.
        brake = np.linalg.norm(gradients, axis=1, keepdims=True) / _LONGEST_STEP
        curvature = convex(movable @ [at.curvature for at in found] @ movable, brake) + fixed
        return Points(points, np.array([at.value for at in found]), gradients, curvature)


def halfway(start: FloatArray, directions: FloatArray, coordinates: FloatArray) -> FloatArray:
    """Return the t halfway from `start` to infinity, on both sides, in the first few directions.

    A residual that is mostly one regressor has a large S, and so Q often has another minimum out
    there. `coordinates` turns a t into those of the sphere, on which the way is measured.
    """
    ends = np.vstack([start, directions[:_MOST_DIRECTIONS]])
    ends = ends / np.linalg.norm(ends @ coordinates.T, axis=1, keepdims=True)
    return np.vstack([ends[0] + ends[1:], ends[0] - ends[1:]])


def unit(vectors: FloatArray) -> FloatArray:
    """Scale each vector to the length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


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
        if not len(self.quadratic):
            return t @ self.linear
        return np.concatenate([t @ self.linear, t @ (t @ self.quadratic)])

    def slopes(self, t: FloatArray) -> FloatArray:
        """Return their derivatives by t, as moments by columns by entities."""
        if not len(self.quadratic):  # spares a copy of a large array
            return self.linear
        return np.concatenate([self.linear, 2 * t @ self.quadratic])

    def bend(self, multipliers: FloatArray, shares: FloatArray) -> FloatArray:
        """Return the second derivative by t of the sum of `shares`_i `multipliers`'g_i."""
        return 2 * np.tensordot(multipliers[len(self.linear) :], self.quadratic @ shares, axes=1)

    def only(self, kept: np.ndarray) -> Polynomials:
        """Return the moments that a mask keeps."""
        if kept.all():  # spares a copy of a large array
            return self
        count = len(self.linear)
        return Polynomials(self.linear[kept[:count]], self.quadratic[kept[count:]])

    def recombined(self, basis: FloatArray) -> Polynomials:
        """Return the same moments for the columns that the rows of `basis` make."""
        half = (basis @ self.quadratic).swapaxes(1, 2)
        return Polynomials(basis @ self.linear, basis @ half)

    def updated(self, t: FloatArray, ones: FloatArray) -> Updated:
        """Evaluate the continuously updated criterion, with its derivatives by t.

        `ones` is the weight of each cluster in the sum g: see `ClusterMoments`.
        """
        scores, slopes = self.scores(t), self.slopes(t)
        root = root_of_inverse(scores @ scores.T)
        whitened = root @ (scores @ ones)
        multipliers = whitened @ root
        remainders = ones - multipliers @ scores
        along = (multipliers @ slopes.reshape(len(slopes), -1)).reshape(-1, len(ones))  # the v_i
        jacobian = (slopes.reshape(-1, len(ones)) @ remainders).reshape(len(slopes), -1)
        at = updated_from_sums(root, whitened, jacobian, scores @ along.T, along @ along.T)
        if not len(self.quadratic):
            return at
        return at._replace(curvature=at.curvature + self.bend(multipliers, remainders))


class FixedWeight:
    """The criterion g'A g, a quartic in x, as an objective of the optimiser.

    Parameters
    ----------
    sums : Polynomials
        The moments, added up.
    root : ndarray
        R such that A = R'R.
    fixed : int
        The number of leading coefficients that are held at their starting values.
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
