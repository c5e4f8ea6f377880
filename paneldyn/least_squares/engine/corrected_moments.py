"""The within estimator's normal equations, less their bias (Breitung, Kripfganz and Hayakawa).

Let entity i have T consecutive rows, and errors e of variance s_i at all of them. An error moves
later values of y by psi = 1 / A(L), so the demeaned lag l of y meets it with the mean c_l s_i:

    c_l = -(1 / T) sum_{j < T - l} (T - l - j) psi_j.

With s_i estimated by e'e / (T - 1), the moments m_i = W~'e - c s_i have mean zero at the truth.
Each regressor takes the c of the lags of y that it holds, and a strictly exogenous one has none.

References
----------
Breitung, J., S. Kripfganz and K. Hayakawa (2022). Bias-corrected method of moments estimators for
dynamic panel data models. Econometrics and Statistics 24, 116-132.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import orth

from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import IdentificationError
from paneldyn.inference.delta import linearise
from paneldyn.least_squares.engine.regression import CorrectedRegression
from paneldyn.least_squares.engine.rows import Rows, Source, cross

Equations: TypeAlias = Callable[[np.ndarray], np.ndarray]

_SOLVED = 1e-12  # as a share of the residuals' length
_MOST_ITERATIONS = 500
_RUN_AWAY = 10.0


class CorrectedMoments(CorrectedRegression):
    """The regression at the root of the corrected moments, on rows that are in memory.

    Attributes
    ----------
    has_root : bool
        If not, `slopes` is where the moments come closest to zero, and there are no scores.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.dynamics = read_dynamics(source.design, self.names)
        if not self.dynamics.lag_columns:
            raise IdentificationError(
                f"Every lag of {self.dependent} was dropped as collinear, so there is no bias to "
                "correct. Use correction=None."
            )
        self.rows, self._places = source.rows, self.products.places(self.names)
        self._columns = self.products.combine(np.eye(len(self.products.gram)))(self.rows)
        self._lengths, self._length_of = np.unique(self.rows.sizes, return_inverse=True)
        slopes, self.has_root = self._find_slopes() if self.ssr else (self.slopes, True)
        self.move_to(slopes)

    @cached_property
    def _squares(self) -> FloatArray:
        """For each length T, the columns' cross products over its entities, divided by T - 1."""
        length_of = self._length_of[self.rows.entity]
        ends = np.cumsum(np.bincount(length_of, minlength=len(self._lengths)))
        ordered = self._columns.take(np.argsort(length_of, kind="stable"), axis=1)
        squares = np.array([part @ part.T for part in np.split(ordered, ends[:-1], axis=1)])
        return squares / np.maximum(self._lengths - 1, 1)[:, None, None]

    def reach(self, slopes: np.ndarray) -> np.ndarray:
        """Return how far an error moves each regressor's sum, by the count of rows after it."""
        from scipy.signal import lfilter  # slow to import, and seldom needed

        polynomial, step = self.dynamics.polynomial(slopes), np.ones(self._lengths[-1])
        return np.array([lfilter(lags, polynomial, step) for lags in self.dynamics.feedback.T])

    def _bias(self, slopes: np.ndarray) -> np.ndarray:
        """Return c, as regressors by lengths."""
        sums = np.pad(self.reach(slopes).cumsum(axis=1), [(0, 0), (1, 0)])
        return -sums[:, self._lengths] / np.maximum(self._lengths, 1)

    def _moments(self, slopes: np.ndarray) -> np.ndarray:
        """Return the sum of m_i, with the effects at their best fit for these slopes."""
        weights = np.zeros(len(self._columns), dtype=slopes.dtype)
        weights[0], weights[self._places] = 1.0, -slopes
        variances = self._squares @ weights @ weights
        return self.products.gram[self._places] @ weights - self._bias(slopes) @ variances

    def _find_slopes(self) -> tuple[FloatArray, bool]:
        """Solve in the directions that the bias can take, in units that make W~'W~ the identity.

        The equations of the exogenous regressors hold all along those directions.
        """
        scale = np.sqrt(np.diag(self.bread))
        root = scale[:, None] * np.linalg.cholesky(self.bread / scale / scale[:, None])
        directions = root @ orth(root.T @ self.dynamics.feedback.T)
        start, length = self.uncorrected, np.sqrt(self.ssr)

        def equations(place: np.ndarray) -> np.ndarray:
            return directions.T @ self._moments(start + length * directions @ place) / length

        with np.errstate(over="ignore", invalid="ignore"):
            place, is_root = _falling_root(equations, directions.shape[1])
        return start + length * directions @ place, is_root

    @cached_property
    def regressors(self) -> FloatArray:
        """W~, as regressors by rows."""
        return self._columns[self._places]

    @cached_property
    def residuals(self) -> FloatArray:
        """The residual of each row, net of all effects."""
        return self.residual_weights @ self._columns

    @cached_property
    def sensitivity(self) -> FloatArray:
        """-G^-1, the derivative of the slopes by the sum of the moments."""
        if not self.has_root:
            raise IdentificationError(
                "The corrected moments have no root, so the estimate has no standard errors."
            )
        variance = self.bread * self.ssr / len(self.rows)
        jacobian = linearise(self._moments, self.slopes, variance, takes_complex=True).jacobian
        return -np.linalg.solve(self.bread @ jacobian, self.bread)

    @cached_property
    def _loadings(self) -> FloatArray:
        bias = self._bias(self.slopes) / np.maximum(self._lengths - 1, 1)
        loadings, length_of = self.regressors.copy(), self._length_of[self.rows.entity]
        for j in np.flatnonzero(self.dynamics.feedback.any(axis=0)):
            correction = bias[j, length_of] * self.residuals
            # The shared effects are estimated, and their error moves each s_i.
            loadings[j] += 2 * self.explained_by_effects(correction) - correction
        return self.sensitivity @ loadings

    def corrected_scores(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        """Return h and e such that an entity's influence, -G^-1 m_i, is its sum of h e."""
        return self._loadings.copy(), self.residuals.copy()

    @cached_property
    def influence(self) -> FloatArray:
        """Each entity's influence, as slopes by entities."""
        return np.array([self.rows.by_entity(line * self.residuals) for line in self._loadings])

    def explained_by_effects(self, line: FloatArray) -> FloatArray | float:
        """Project a demeaned line on the effects that entities share."""
        rows = self.rows
        if rows.equation.shared == "none":
            return 0.0
        products = cross(rows.dummies, line[None]).T
        effects = self.products.effects.solve(products, np.linalg.norm(line[None], axis=1))
        return rows.demean(rows.dummies @ effects[:, 0])


def _falling_root(equations: Equations, size: int) -> tuple[FloatArray, bool]:
    """Find the first root of g from zero at which g falls, or else where g is shortest.

    Repeating z += g(z) approaches only such a root, as it repeats the correction of the bias. The
    next root, where g rises, is spurious. Newton's step is taken once it is safe.
    """
    from scipy.optimize import minimize  # slow to import, and seldom needed

    def evaluate(place: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
        value, jacobian, _ = linearise(equations, place, np.eye(size), takes_complex=True)
        falls = np.isfinite(jacobian).all() and np.linalg.eigvals(jacobian).real.max() < 0
        return value, jacobian, bool(falls)

    place = best = np.zeros(size)
    (value, jacobian, falls), least = evaluate(place), np.inf
    for _ in range(_MOST_ITERATIONS):
        misfit = float(np.linalg.norm(value))
        if misfit < _SOLVED and falls:
            return place, True
        if not misfit < _RUN_AWAY * least:
            break
        if misfit < least:
            best, least = place, misfit
        if falls:
            newton = place - np.linalg.solve(jacobian, value)
            there = evaluate(newton)
            if there[2] and np.linalg.norm(there[0]) < misfit / 2:
                place, (value, jacobian, falls) = newton, there
                continue
        place = place + value
        value, jacobian, falls = evaluate(place)

    def squared_misfit(place: FloatArray) -> tuple[float, FloatArray]:
        value, jacobian, _ = evaluate(place)
        return float(value @ value) / least**2, 2 * value @ jacobian / least**2

    closest = minimize(squared_misfit, best, jac=True, method="BFGS", options={"gtol": 1e-10}).x
    value, _, falls = evaluate(closest)
    return closest, falls and bool(np.linalg.norm(value) < 1e3 * _SOLVED)
