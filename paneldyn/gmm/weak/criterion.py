"""The continuously updated criterion of linear moments, minimised under a restriction."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._optimiser import Minimum, descend
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.nonlinear.criteria import OnSphere, Polynomials, Updated, column_squares, unit
from paneldyn.gmm.nonlinear.screen import Screen

_GAIN, _MOST_STEPS = 1e-7, 60
# A minimum of the screen that is over so many times as high as another cannot be the lowest.
_OUT_OF_REACH = 3.0


class LinearCriterion:
    """The continuously updated criterion Q of g_i = C_i t, where t weighs y and the regressors.

    Q does not change with the length of t. So the search runs on the unit sphere, where an
    infinite coefficient is a point like any other, and no variable needs to be on the left.

    Parameters
    ----------
    products : ndarray
        The C_i, as moments by columns by clusters.
    is_effect : ndarray, optional
        Marks the columns of effects, and asks for a `Screen`. The first column is then a residual.

    Attributes
    ----------
    coordinates : ndarray
        The matrix that turns t into the coordinates of that sphere.
    screen : Screen or None
        A cheap approximation of Q, used when `rough` is True. With None, all figures are exact.
    """

    def __init__(
        self, products: FloatArray, ones: FloatArray, is_effect: BoolArray | None = None
    ) -> None:
        # The search weighs uncorrelated combinations of the columns, so that units do not matter.
        gram = column_squares(products)
        self._basis = basis = inverse_root(gram)
        self.coordinates = basis @ gram
        no_quadratic = np.zeros((0, len(basis), len(basis), len(ones)))
        self._clusters, self._ones = Polynomials(basis @ products, no_quadratic), ones
        self._latest: tuple[FloatArray, Updated] | None = None
        self.screen = None
        if is_effect is not None and len(basis) == len(gram):
            self.screen = Screen.of(self._clusters, ones, basis, np.eye(len(gram))[0], is_effect)

    def minimise(
        self, starts: FloatArray, restriction: FloatArray | None = None, rough: bool = False
    ) -> Minimum:
        """Return the weights t that give the least Q, searching from each row of `starts`.

        The weights are kept orthogonal to `restriction`, if that is given.
        """
        size = len(self._basis)
        normal = np.zeros(size) if restriction is None else unit(self._basis @ restriction)
        points = starts @ self.coordinates.T
        if self.screen is not None:
            lowest, *others = self.screen.minima(points, normal)
            if rough:
                return Minimum(lowest.params @ self._basis, lowest.value)
            rivals = [m.params for m in others if m.value < _OUT_OF_REACH * (lowest.value + 1)]
            points = np.array([lowest.params, *rivals])
        found = descend(OnSphere(self._at, normal, 1), points, _GAIN, _MOST_STEPS)[0]
        best = np.nanargmin(found.value)
        return Minimum(found.params[best] @ self._basis, float(found.value[best]))

    def score_statistic(self, weights: FloatArray, rough: bool = False) -> float:
        """Return Kleibergen's K at some t."""
        point = unit(self.coordinates @ weights)
        if rough and self.screen is not None:
            point = self.screen.axes @ point
            return self.screen.evaluate(point).score_statistic(point)
        # The point is usually that at which a search has just ended.
        if self._latest is not None and np.abs(self._latest[0] - point).max() < 1e-13:
            return self._latest[1].score_statistic(point)
        return self._at(point).score_statistic(point)

    def _at(self, point: FloatArray) -> Updated:
        at = self._clusters.updated(point, self._ones)
        self._latest = point.copy(), at
        return at
