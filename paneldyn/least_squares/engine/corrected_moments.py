"""The within estimator's normal equations, less their bias (Breitung, Kripfganz and Hayakawa).

Let entity i have T consecutive rows, and errors e of variance s_i at all of them. An error moves
later values of y by psi = 1 / A(L), so e'(demeaned lag l of y) has the mean c_l s_i:

    c_l = -(1 / T) sum_{j < T - l} (T - l - j) psi_j.

With s_i estimated by e'e / (T - 1), the moments m_i = W~'e - c s_i have mean zero at the truth.
Each regressor takes the c of the lags of y that it holds, and a strictly exogenous one has none.

The tests check what these moments assume: uncorrelated errors of one variance, and no feedback.
Each is a sum of products with the residuals, which has mean zero under the null. An entity's term
is its own products, less their derivative by the slopes times its influence on the slopes.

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
from scipy.linalg import null_space, orth

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import IdentificationError
from paneldyn.inference.delta import linearise
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import ARSums, ar_hypothesis, arellano_bond
from paneldyn.least_squares.engine.regression import CorrectedRegression
from paneldyn.least_squares.engine.rows import Rows, Source, cross
from paneldyn.panel.grid import shift

Equations: TypeAlias = Callable[[np.ndarray], np.ndarray]

_SOLVED = 1e-12  # as a share of the residuals' length
_MOST_ITERATIONS = 500
_RUN_AWAY = 10.0
_NO_ROOT = "the corrected moments have no root"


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
        self._step, self.has_root = self._find_step() if self.ssr else (0 * self.slopes, True)
        self.move_to(self.uncorrected + self.half @ self._step)

    @cached_property
    def _squares(self) -> FloatArray:
        """For each length T, cross products over its entities, divided by T - 1.

        They are those of the uncorrected residuals and the orthonormal regressors W~H.
        """
        length_of = self._length_of[self.rows.entity]
        ends = np.cumsum(np.bincount(length_of, minlength=len(self._lengths)))
        lines = np.vstack([self.weights_at(self.uncorrected), self.basis]) @ self._columns
        ordered = lines.take(np.argsort(length_of, kind="stable"), axis=1)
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

    def _moments(self, step: np.ndarray) -> np.ndarray:
        """Return H' times the sum of m_i, at the uncorrected slopes plus H `step`.

        In these units W~'W~ is the identity, so nearly collinear regressors cost no digits.
        """
        weights = np.concatenate([[1.0], -step])
        bias = self._bias(self.uncorrected + self.half @ step)
        return -step - self.half.T @ bias @ (self._squares @ weights @ weights)

    def _find_step(self) -> tuple[FloatArray, bool]:
        """Solve in the directions that the bias can take.

        The equations of the exogenous regressors hold all along those directions.
        """
        directions, length = orth(self.half.T @ self.dynamics.feedback.T), np.sqrt(self.ssr)

        def equations(place: np.ndarray) -> np.ndarray:
            return directions.T @ self._moments(length * directions @ place) / length

        with np.errstate(over="ignore", invalid="ignore"):
            place, is_root = _falling_root(equations, directions.shape[1])
        return length * directions @ place, is_root

    @cached_property
    def regressors(self) -> FloatArray:
        """W~, as regressors by rows."""
        return self._columns[self._places]

    @cached_property
    def residuals(self) -> FloatArray:
        """The residual of each row, net of all effects."""
        return self.residual_weights @ self._columns

    @cached_property
    def _sensitivity(self) -> FloatArray:
        if not self.has_root:
            raise IdentificationError(
                "The corrected moments have no root, so the estimate has no standard errors."
            )
        variance = np.eye(len(self._step)) * self.ssr / len(self.rows)
        jacobian = linearise(self._moments, self._step, variance, takes_complex=True).jacobian
        return -self.half @ np.linalg.inv(jacobian)

    def response(self, moments: FloatArray) -> FloatArray:
        """Return -G^-1 `moments`: how the slopes move with the sum of the moments."""
        return self._sensitivity @ (self.half.T @ moments)

    @cached_property
    def _loadings(self) -> FloatArray:
        bias = self._bias(self.slopes) / np.maximum(self._lengths - 1, 1)
        loadings, length_of = self.regressors.copy(), self._length_of[self.rows.entity]
        for j in np.flatnonzero(self.dynamics.feedback.any(axis=0)):
            correction = bias[j, length_of] * self.residuals
            # The shared effects are estimated, and their error moves each s_i.
            loadings[j] += 2 * self.explained_by_effects(correction) - correction
        return self.response(loadings)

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


def ar_test(regression: CorrectedMoments, order: int) -> HypothesisTest:
    """Return Arellano and Bond's test on the differenced residuals."""
    if not regression.has_root:
        return HypothesisTest.unavailable(*ar_hypothesis(order), _NO_ROOT)
    rows = regression.rows
    residuals = rows.to_grid(regression.residuals)
    changes = residuals - shift(residuals, 1)
    exists, changes = ~np.isnan(changes), np.nan_to_num(changes)
    earlier = shift(changes, order, 0.0)
    products = np.einsum("tn,tn->n", changes, earlier)
    # Summation by parts: sum_t (x_t - x_t-1) p_t = sum_t x_t (p_t - p_t+1).
    partners = (earlier + shift(changes, -order, 0.0)) * exists
    derivatives = rows.read(partners - shift(partners, -1, 0.0))
    own = _by_cluster(regression, products[None])
    shifts = _by_cluster(
        regression, derivatives[None] @ regression.regressors.T @ regression.influence
    )
    terms = (np.sum(term, axis=1) for term in (own**2, own * shifts, shifts**2))
    sums = ARSums(own.sum(axis=1), np.count_nonzero(own, axis=1), *terms)
    return arellano_bond([order], sums)[0]


def exogeneity_test(regression: CorrectedMoments) -> HypothesisTest:
    """Return the score test that an error is uncorrelated with the next date's regressors."""
    name, null = "Strict exogeneity", "no feedback from the errors to the next date's regressors"
    if not regression.has_root:
        return HypothesisTest.unavailable(name, null, _NO_ROOT)
    rows, regressors = regression.rows, regression.regressors
    lengths = np.linalg.norm(regressors, axis=1)
    free_of_y = null_space(regression.dynamics.feedback / lengths).T / lengths
    if not len(free_of_y):
        return HypothesisTest.unavailable(name, null, "the only regressors are the lags")
    leads = np.linalg.qr((free_of_y @ regressors).T)[0].T.copy()
    for line in leads:
        line[:] = rows.demean(rows.read(shift(rows.to_grid(line, 0.0), -1, 0.0)))
        line -= regression.explained_by_effects(line)
    products = np.array([rows.by_entity(line * regression.residuals) for line in leads])
    return _score_test(name, null, products, _net_of_estimation(regression, products, leads))


def bias_from_changing_variance(regression: CorrectedMoments) -> tuple[FloatArray, float]:
    """Return the slopes' bias if the errors' variance differs by date, and its p-value.

    Row t adds a_t s_t to the mean of the normal equations, where -T a_t is its error's `reach`.
    The correction takes every s_t as equal. With a~ the a_t less their mean, what it misses has
    the unbiased estimate T / (T - 2) sum_t a~_t e_t^2.
    """
    rows, has_lags = regression.rows, regression.dynamics.feedback.any(axis=0)
    sizes = rows.sizes[rows.entity]
    rows_after = sizes - rows.read(np.cumsum(rows.used, axis=0))
    derivatives = regression.reach(regression.slopes)[has_lags][:, rows_after]
    for line in derivatives:
        line -= rows.by_entity(line)[rows.entity] / sizes
        line *= -regression.residuals / np.maximum(sizes - 2, 1)
    products = np.array([rows.by_entity(line * regression.residuals) for line in derivatives])
    test = _score_test("", "", products, _net_of_estimation(regression, products, 2 * derivatives))
    moments = np.zeros(len(regression.names))
    moments[has_lags] = products.sum(axis=1)
    return regression.response(moments), test.pvalue


def bias_from_small_groups(regression: CorrectedMoments) -> FloatArray:
    """Return roughly how much bias the effects by group and date leave in each slope.

    Such an effect takes the share h = 1 / (rows in its cell) of a row. The correction is exact if h
    is the same at all of an entity's dates. Otherwise, in simulations, it is off by a share of
    one to two times the mean deviation of h within entities.
    """
    rows, cells = regression.rows, regression.products.totals.cell_weights
    if rows.equation.shared != "groups":
        return np.zeros(len(regression.slopes))
    shares = rows.dummies.power(2) @ (1 / np.where(cells > 0, cells, np.inf))
    shares -= rows.by_entity(shares)[rows.entity] / rows.sizes[rows.entity]
    return 1.5 * np.abs(shares).mean() * np.abs(regression.slopes - regression.uncorrected)


def _score_test(name: str, null: str, products: FloatArray, terms: FloatArray) -> HypothesisTest:
    root = inverse_root(terms @ terms.T, np.sum(products**2, axis=1))
    if not 0 < len(root) < np.count_nonzero(terms.any(axis=0)):
        reason = "too few entities" if len(root) else "the estimate makes its moments zero"
        return HypothesisTest.unavailable(name, null, reason)
    return HypothesisTest.chi2(name, null, np.sum((root @ products.sum(axis=1)) ** 2), len(root))


def _net_of_estimation(
    regression: CorrectedMoments, products: FloatArray, derivatives: FloatArray
) -> FloatArray:
    """Return the terms by cluster. `derivatives` are of each sum by each row's residual."""
    shifts = derivatives @ regression.regressors.T @ regression.influence
    return _by_cluster(regression, products - shifts)


def _by_cluster(regression: CorrectedMoments, terms: FloatArray) -> FloatArray:
    if (clusters := regression.rows.clusters) is None:
        return terms
    return np.array([np.bincount(clusters + 1, line) for line in terms])
