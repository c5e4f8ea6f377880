"""Tests of what the corrected moments assume: uncorrelated errors of one variance, and no feedback.

Each is a sum of products with the residuals, which has mean zero under the null. An entity's term
is its own products, less their derivative by the slopes times its influence on the slopes.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space

from paneldyn._linalg import inverse_root
from paneldyn._typing import FloatArray
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.serial_correlation import ARSums, ar_hypothesis, arellano_bond
from paneldyn.least_squares.engine.corrected_moments import CorrectedMoments
from paneldyn.panel.grid import shift

_NO_ROOT = "the corrected moments have no root"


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
    leads = free_of_y @ regressors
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
    return regression.sensitivity[:, has_lags] @ products.sum(axis=1), test.pvalue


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
