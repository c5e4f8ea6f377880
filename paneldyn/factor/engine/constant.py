"""Ahn, Lee and Schmidt's test that one of the effects does not vary over time."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.inference.hypothesis import HypothesisTest

NAME, NULL = "Constant factor", "the factors span a constant, as with a fixed effect"
_FEW = 300  # a 5% test rejected 19% of true nulls with 100 entities, and 5% with 500


def constant_factor_test(estimator: Estimator, steps: Steps) -> HypothesisTest:
    """Test H'1 = 0, where the columns of H are orthogonal to the factors F.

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
