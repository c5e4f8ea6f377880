"""A test that the missing rows of an unbalanced panel are unrelated to the loadings."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import inverse_root
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.factor.engine.observations import Observations
from paneldyn.inference.hypothesis import HypothesisTest

_NAME, _NULL = "Random gaps", "an entity's residuals are unrelated to the dates that it has"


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
            _NAME, _NULL, "the entities of each date have like spells"
        )
    return HypothesisTest.chi2(_NAME, _NULL, np.sum((root @ scores.sum(axis=1)) ** 2), len(root))


def _less_date_means(values: FloatArray, used: BoolArray) -> FloatArray:
    means = np.sum(values * used, axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
    return (values - means) * used
