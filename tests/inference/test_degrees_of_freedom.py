"""Withheld errors, each coefficient's degrees of freedom, and Hotelling's F."""

from __future__ import annotations

import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import paneldyn as pdyn
from paneldyn.core.covariance import Covariance
from paneldyn.errors import IdentificationError

FIRMS = pdyn.datasets.employment()
KEYS = {"entity": "firm", "time": "year"}
BASE = pdyn.within("n ~ L.n + w + k", FIRMS, **KEYS).fit(small=False)


def with_covariance(matrix=None, **fields):
    matrix = BASE.cov.to_numpy() if matrix is None else matrix
    covariance = Covariance(matrix, "robust", "robust", **fields)
    return pdyn.PanelResults(BASE.model, BASE.params, covariance, BASE.sample)


@pytest.mark.parametrize("is_negative", [False, True])
def test_a_withheld_error_reaches_what_involves_it_and_nothing_else(is_negative):
    res = with_covariance(withheld={"k": "it rests on one firm"})
    if is_negative:
        res = with_covariance(BASE.cov.to_numpy() * np.where(np.diag([0, 0, 1]), -1, 1))
    for each in (res, pickle.loads(pickle.dumps(res)), copy.deepcopy(res)):
        assert "No standard error for k" in str(each.summary())
        assert not each.warnings
    assert res.tidy().loc["k"].isna().tolist() == [False, *[True] * 5]
    np.testing.assert_allclose(res.tidy().iloc[:2], BASE.tidy().iloc[:2])
    for ask in (
        lambda fit, x: fit.nlcom(f"{x} * L.n").iloc[0, 1],
        lambda fit, x: fit.nlcom(lambda b: b[x] * b["L.n"]).iloc[0, 1],
        lambda fit, x: fit.long_run().loc[x, "upper"],
        lambda fit, x: fit.response(x).iloc[3, 1],
        lambda fit, x: fit.margins(x).iloc[0, 1],
        lambda fit, x: fit.t_test(f"{x} = 0, L.n = 0").tvalue[0],
        lambda fit, x: fit.wald_test(f"{x} = 0, L.n = 0").stat,
        lambda fit, x: fit.wald_test(f"{x} * L.n = 1").stat,
        lambda fit, x: fit.f_test(f"{x} = 0").stat,
        lambda fit, x: fit.joint_test([x, "L.n"], "", "").stat,
        lambda fit, x: fit.wald_test_terms().table.loc[x, "statistic"],
        lambda fit, x: fit.cov_params(1.0 * (fit.params.index == x)),
    ):
        assert np.isnan(ask(res, "k"))
        assert ask(res, "w") == pytest.approx(ask(BASE, "w"), rel=1e-7)


def test_each_figure_takes_the_fewest_degrees_of_freedom_that_it_involves():
    df = np.array([30.5, 8.25, 3.5])
    res = with_covariance(df=139, coefficient_df=df)
    np.testing.assert_allclose(res.coefficient_df, df)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(abs(BASE.tvalues), df))
    np.testing.assert_allclose(res.conf_int()[1], res.params + stats.t.isf(0.025, df) * res.bse)
    np.testing.assert_allclose(res.t_test(np.eye(3)).conf_int(), res.conf_int())
    assert "P>|t|" in str(res.t_test(np.eye(3))) and "P>|t|" in str(res.t_test("w = 0"))
    for request in ("L.n + w", lambda b: b["L.n"] + b["w"]):
        row = res.nlcom(request).iloc[0]
        assert row["pvalue"] == pytest.approx(2 * stats.t.sf(abs(row["stat"]), 8.25))
        assert row["pvalue"] == pytest.approx(res.t_test("L.n + w = 0").pvalue)
    assert res.wald_test("L.n = 0, w = 0").df == (2, 8.25)


def test_hotellings_f():
    res, wald = with_covariance(df=8, hotelling=True), BASE.wald.stat
    for test in (res.wald, res.wald_test(np.eye(3)), res.f_test(np.eye(3))):
        assert (test.stat, test.df) == (pytest.approx(wald * 6 / (3 * 8)), (3, 6))
        assert test.pvalue == pytest.approx(stats.f.sf(test.stat, 3, 6))
    few = with_covariance(df=2, hotelling=True)
    assert not few.wald.available
    with pytest.raises(IdentificationError, match="too many"):
        few.wald_test(np.eye(3))


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
@pytest.mark.parametrize("estimator", [pdyn.pooled, pdyn.within, pdyn.difference_gmm, pdyn.dfiv])
def test_f_with_nine_clusters_has_eight_degrees_of_freedom(estimator):
    model = estimator("n ~ L.n + w", FIRMS, **KEYS)
    res = model.fit(cov_type="clustered", clusters="sector", small=False)
    test = res.f_test("w = 0")
    assert test.df == (1, 8)
    assert test.pvalue == pytest.approx(stats.f.sf(res.tvalues["w"] ** 2, 1, 8))
    assert res.df_resid > 100
    resampled = model.fit(cov_type="bootstrap", clusters="sector", reps=4, seed=0)
    assert resampled.f_test("w = 0").df == (1, 8)
