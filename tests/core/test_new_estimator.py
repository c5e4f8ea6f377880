"""The manual's new estimator is one file, and gets everything else from the core."""

import io
from types import ModuleType
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.regression.linear_model import OLS

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.core.entry import ESTIMATORS
from paneldyn.storage import record
from tests.panels import quietly
from tests.test_docs import EXAMPLES

FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])


@pytest.fixture
def first_difference():
    module = ModuleType("paneldyn.least_squares.first_difference")
    with patch.dict(ESTIMATORS), patch.dict(record._CLASSES):
        exec(EXAMPLES["architecture.md"][0], vars(module))
        yield module.first_difference


@pytest.mark.parametrize("clusters", [None, "sector"])
def test_its_covariances_are_those_of_statsmodels(first_difference, clusters):
    ours = {"cov_type": "clustered", "clusters": clusters} if clusters else {}
    res = quietly(first_difference("n ~ w + k", FIRMS).fit, **ours)
    changes = FIRMS[["n", "w", "k"]].groupby("firm").diff().dropna()  # no firm has a gap
    groups = FIRMS.loc[changes.index].reset_index()[clusters or "firm"]
    expected = OLS(changes["n"], changes[["w", "k"]]).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    assert res.nobs == expected.nobs
    assert_allclose(res.params, expected.params)
    assert_allclose(res.cov, expected.cov_params())


def test_its_bootstrap_comes_close_to_its_sandwich(first_difference):
    model = first_difference("n ~ w + k", FIRMS)
    drawn = model.fit(cov_type="bootstrap", reps=400, seed=0)
    # The error of a spread from 400 normal draws is 3.5%.
    assert_allclose(drawn.bse, model.fit().bse, rtol=0.15)


def test_it_has_a_long_run_a_column_and_a_file(first_difference):
    res = first_difference("n ~ L.n + L(0:1).w + TimeEffects", FIRMS).fit()
    long_run = (res.params["w"] + res.params["L.w"]) / (1 - res.params["L.n"])
    assert_allclose(res.long_run().loc["w", "estimate"], long_run)
    path = pdyn.plots.response(res, "w", periods=40).axes[0].lines
    assert any(np.isclose(line.get_ydata()[-1], long_run) for line in path)
    assert_allclose(res.wald_test("w = 0").stat, res.tvalues["w"] ** 2)
    assert "First-difference OLS" in str(pdyn.compare({"New": res}))

    file = io.BytesIO()
    res.save(file, remove_data=True)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_series_equal(loaded.predict(FIRMS).dropna(), res.fittedvalues)


@pytest.mark.usefixtures("first_difference")
def test_the_laboratory_knows_its_name():
    design = mc.Autoregression(N=500, T=6, alpha1=0.6)
    study = mc.run(design, ["first_difference"], reps=20, seed=0)
    # On first differences, least squares tends to (alpha - 1) / 2.
    assert_allclose(study.draws["estimate"].mean(), -0.2, atol=0.02)
