"""Tests after a factor model: for a constant factor, and for rows that are missing at random."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.engine.observations import Observations
from paneldyn.inference.hypothesis import HypothesisTest

NAME, NULL = "Constant factor", "the factors span a constant, as with a fixed effect"
_FEW = 300  # a 5% test rejected 19% of true nulls with 100 entities, and 5% with 500
_GAPS_NAME = "Random gaps"
_GAPS_NULL = "an entity's residuals are unrelated to the dates that it has"


def constant_factor_test(estimator: Estimator, steps: Steps) -> HypothesisTest:
    """Test H'1 = 0, where H is orthogonal to the factors F (Ahn, Lee and Schmidt).

    Under the null F a = 1 for some a. The estimate of H'1 is then -H' dF a to first order, where
    dF is the error in the factors. Any rotation of F or of H gives the same statistic.
    """
    if estimator.n_known:
        return _unavailable("the model already has entity effects. Fit it without them")
    if not estimator.n_factors:
        return _unavailable("the model has no factors")
    if estimator.fits_exactly:
        return _unavailable("the model fits exactly")
    factors = estimator.factors(steps)
    dates = ~np.isnan(factors).any(axis=1)
    if (df := int(dates.sum()) - estimator.n_factors) <= 0:
        return _unavailable("the instruments determine the factors at too few dates")
    differences = np.zeros((df, len(factors)))
    differences[:, dates] = np.linalg.svd(factors[dates])[0][:, -df:].T
    weights = np.linalg.pinv(factors[dates]).sum(axis=1)
    root = inverse_root(estimator.factor_influence(steps, differences, weights).covariance)
    if len(root) < df or estimator.data.n_clusters <= df:
        return _unavailable(f"the covariance of its {df} restrictions is singular")
    note = "In a dynamic model it rejects too often." if estimator.moments.is_dynamic else ""
    if estimator.data.n_clusters < _FEW:
        note = "In so small a sample it rejects too often."
    stat = np.sum((root @ differences.sum(axis=1)) ** 2)
    return HypothesisTest.chi2(NAME, NULL, stat, df, note=note)


def _unavailable(reason: str) -> HypothesisTest:
    return HypothesisTest.unavailable(NAME, NULL, reason)


def random_gaps_test(data: Observations, coefficients: FloatArray) -> HypothesisTest:
    """Test that, at each date, entities that stay long look like those that do not.

    Each moment is averaged over the entities that have it, so all must share the second moments
    of their loadings. This is the score test that an entity's number of dates and its mean date
    do not predict its residual u, its square, or its product with a regressor.
    """
    used = data.used
    counts = used.sum(axis=0)
    spell = np.stack([counts, data.dates @ used / counts])
    residuals = data.residuals(coefficients, slice(None))
    spell_by_date = np.stack([_less_date_means(part, used) for part in spell])
    partners = [np.ones_like(residuals), residuals, *data.equations[:, 1:].swapaxes(0, 1)]
    scores = np.vstack(
        [(spell_by_date * _less_date_means(residuals * x, used)).sum(axis=1) for x in partners]
    )
    root = inverse_root(Influence.of(scores, data.clusters).covariance)
    if not len(root):
        return HypothesisTest.unavailable(
            _GAPS_NAME, _GAPS_NULL, "the entities of each date have like spells"
        )
    return HypothesisTest.chi2(
        _GAPS_NAME, _GAPS_NULL, np.sum((root @ scores.sum(axis=1)) ** 2), len(root)
    )


def _less_date_means(values: FloatArray, used: BoolArray) -> FloatArray:
    means = np.sum(values * used, axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
    return (values - means) * used
