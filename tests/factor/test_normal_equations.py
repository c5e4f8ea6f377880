"""The short ways to FIVR's normal equations and to the slopes of the scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.factor.candidates import FactorSettings
from paneldyn.factor.engine.gmm import Projected
from paneldyn.factor.engine.restricted_squares import RestrictedSquares


def estimator(function, formula, factors, has_holes):
    data = pdyn.montecarlo.DynamicFactors(N=80, T=8).draw(seed=0)
    data = data.sample(frac=0.9 if has_holes else 1.0, random_state=0)
    return function(formula, data, factors=factors)._candidates(FactorSettings(1)).get(factors)


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize("factors", [1, 2, 3])
def test_the_normal_equations_are_those_of_the_jacobian(factors, has_holes):
    structure = estimator(pdyn.fivr, "y ~ L.y + x", factors, has_holes).structure
    params = np.random.default_rng(0).normal(size=(3, structure.size))
    expected = Projected(structure, structure.moments.weight)(params)
    for found, dense in zip(RestrictedSquares(structure)(params), expected, strict=True):
        assert_allclose(found, dense, atol=1e-12 * np.abs(dense).max())


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize("function", [pdyn.fivr, pdyn.fivu])
def test_the_gradient_of_the_scores_is_their_difference_quotient(function, has_holes):
    structure = estimator(function, "y ~ L.y + x + EntityEffects", 1, has_holes).structure
    rng, block = np.random.default_rng(0), slice(10, 50)
    params = rng.normal(size=structure.size) / 4
    weights = rng.normal(size=(len(structure.moments), 40))
    changes = [
        structure.scores(params + step, block) - structure.scores(params - step, block)
        for step in 1e-6 * np.eye(2, structure.size)
    ]
    slopes = structure.jacobian(params[None])[0, :, :2]
    found = structure.moments.score_gradient(weights, slopes, block)
    assert_allclose(found, [np.vdot(weights, change) / 2e-6 for change in changes], rtol=1e-6)
