"""Beside time effects, neither an origin nor a constant for each date changes a factor model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import silenced
from tests.factor.helpers import estimates

DATA = pdyn.montecarlo.DynamicFactors(N=400, T=6).draw(seed=1)
ESTIMATORS = pytest.mark.parametrize("estimator", [pdyn.fivu, pdyn.fivr, pdyn.quasi_difference_gmm])


def fit(estimator, formula, data):
    with silenced():
        return estimator(formula, data, depth=2).fit()


@ESTIMATORS
@pytest.mark.parametrize(("origin", "degree"), [(1e6, 2), (2000, 3)])
def test_a_polynomial_far_from_zero_is_the_same_polynomial(estimator, origin, degree):
    terms = " + ".join(["x", *(f"I(x**{power})" for power in range(2, degree + 1))])
    formula = f"y ~ L.y + {terms} | pred({terms})"
    near = fit(estimator, formula, DATA)
    far = fit(estimator, formula, DATA.assign(x=DATA["x"] + origin))
    for figure in ("params", "bse"):
        found, expected = getattr(far, figure), getattr(near, figure)
        assert_allclose(found.iloc[[0, degree]], expected.iloc[[0, degree]], rtol=1e-3)
    assert_allclose(far.hansen.stat, near.hansen.stat, rtol=1e-3)
    second = near.params.iloc[degree - 1] - degree * origin * near.params.iloc[degree]
    assert_allclose(far.params.iloc[degree - 1], second, rtol=1e-3)


def test_an_age_is_a_fixed_trait():
    entity, date = DATA.index.codes
    rng = np.random.default_rng(0)
    data = DATA.assign(age=rng.normal(size=400)[entity], date=date)[rng.random(len(DATA)) > 0.05]
    fixed = fit(pdyn.fivr, "y ~ L.y + x + age", data)
    ageing = fit(pdyn.fivr, "y ~ L.y + x + age", data.eval("age = age + date"))
    assert_allclose(estimates(ageing), estimates(fixed), rtol=1e-6, atol=1e-50)
    assert ageing.n_instruments == fixed.n_instruments
