"""CR2 against clubSandwich, and the cosines against their formula with every matrix written out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.least_squares.engine import leverage
from tests.least_squares.dense import Dense, draw, with_lag
from tests.panels import KEYS, quietly

CLUB = pd.read_csv(Path(__file__).parents[1] / "data" / "club_sandwich.csv", keep_default_na=False)
CASES = dict(list(CLUB.groupby(["estimator", "formula", "cluster", "weights"])))


def fit(estimator, formula, cluster="firm", weights="", on_dask=False, **options):
    firms = pdyn.datasets.employment()
    firm, year = firms["firm"], firms["year"]
    firms = firms.assign(
        size=1 + firm % 7,
        varying=1 + (firm + year) % 5,
        policy=1.0 * (firm.isin([3, 40, 90]) & (year >= 1980)),
        lone=1.0 * ((firm == 3) & (year >= 1980)),
        cell=(3 * firm + year) % 11,
    )
    if on_dask:
        dd = pytest.importorskip("dask.dataframe")
        firms = dd.from_map(
            lambda part: part, [part for _, part in firms.groupby(firms["sector"] % 3)]
        )
    keys = {"entity": "firm", "time": "year", "weights": weights or None}
    if cluster != "firm":
        options = {"cov_type": "clustered", "clusters": cluster}
    return quietly(getattr(pdyn, estimator)(formula, firms, **keys).fit, **options)


@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_cr2_equals_club_sandwich(case):
    res, expected = fit(*case), CASES[case].set_index("name")
    assert_allclose(res.bse[expected.index], expected["error"], rtol=1e-7)
    assert_allclose(res.coefficient_df[expected.index], expected["df"], rtol=1e-6)
    tail = stats.t.sf(abs(res.params["k"]) / expected["error"]["k"], expected["df"]["k"])
    assert_allclose(res.pvalues["k"], 2 * tail, rtol=1e-4)


@pytest.mark.parametrize("weights", ["", "size"])
def test_the_form_for_large_panels_is_close_to_the_exact_one(monkeypatch, weights):
    case = "within", "n ~ policy + w + k + TimeEffects", "firm", weights
    exact = fit(*case)
    monkeypatch.setattr(leverage, "_MOST_CLUSTERS", 0)
    cheap = fit(*case)
    assert_allclose(cheap.bse[:3], exact.bse[:3], rtol=0.01)
    assert_allclose(cheap.coefficient_df[:3], exact.coefficient_df[:3], rtol=0.05)
    assert_allclose(cheap.bse, exact.bse, rtol=0.03)


@pytest.mark.parametrize("most", [0, 1000])
@pytest.mark.parametrize("weights", ["", "size"])
def test_a_policy_in_one_entity_has_no_standard_error(monkeypatch, most, weights):
    monkeypatch.setattr(leverage, "_MOST_CLUSTERS", most)
    res = fit("within", "n ~ lone + k + TimeEffects", weights=weights)
    assert list(res.bse.index[res.bse.isna()]) == ["lone"]
    assert "rests on one entity" in str(res.summary())


@pytest.mark.parametrize("most", [0, 1000])
@pytest.mark.parametrize(
    "options", [{}, {"cluster": "sector"}, {"cluster": "year"}, {"cov_type": "cosine"}], ids=str
)
def test_dask_gives_the_fit_in_memory(monkeypatch, most, options):
    monkeypatch.setattr(leverage, "_MOST_CLUSTERS", most)
    case = "within", "n ~ policy + k + TimeEffects"
    here, there = (fit(*case, weights="varying", on_dask=flag, **options) for flag in (False, True))
    assert_allclose(there.tidy(), here.tidy(), rtol=1e-6, atol=1e-12)


def test_the_cosines_equal_their_formula():
    rows = draw(3, n_entities=8, n_dates=45).dropna(subset=["y", "x", "z"])
    res = pdyn.within("y ~ x + z", rows, **KEYS, weights="w").fit(cov_type="cosine")
    dense = Dense(rows, "y", ["x", "z"], weights="w")
    x = dense.net(dense.x[:, :2])
    totals = []
    for date in np.unique(rows["t"]):
        own = (rows["t"] == date).to_numpy()
        totals.append(np.linalg.solve(x[~own].T @ x[~own], x[own].T @ dense.resid[own]))
    count, times = 5, (np.arange(45) + 0.5) / 45
    transforms = np.array([np.cos(np.pi * j * times) @ totals for j in range(1, count + 1)])
    expected = 2 / count * transforms.T @ transforms
    assert_allclose(res.cov, expected)
    assert_allclose(res.pvalues, 2 * stats.t.sf(abs(res.tvalues), count))
    wald = dense.params @ np.linalg.solve(expected, dense.params)
    assert_allclose(res.wald.pvalue, stats.f.sf(wald * (count - 1) / (2 * count), 2, count - 1))


@pytest.mark.parametrize("cov_type", ["robust", "cosine"])
def test_a_horizon_has_the_errors_of_its_own_regression(cov_type):
    data = draw(1, n_entities=12, n_dates=30)
    path = pdyn.local_projections("y ~ x + z", data, shock="x", horizons=1, correction=None, **KEYS)
    own = pdyn.within("Fy ~ x + z", with_lag(data, "y", -1), **KEYS)
    path, own = (quietly(model.fit, cov_type=cov_type).tidy() for model in (path, own))
    assert_allclose(path.loc["h1"], own.loc["x"])


@pytest.mark.parametrize("estimator", ["pooled", "within"])
@pytest.mark.parametrize("weights", ["", "varying"])
def test_a_sum_of_slopes_has_the_test_that_it_would_have_as_a_coefficient(estimator, weights):
    apart = fit(estimator, "n ~ policy + k + TimeEffects", "sector", weights)
    joined = fit(estimator, "n ~ I(policy - k) + k + TimeEffects", "sector", weights)
    assert_allclose(apart.nlcom("policy + k").iloc[0], joined.tidy().loc["k"], rtol=1e-6)


def test_one_slope_with_few_degrees_of_freedom_does_not_empty_the_overall_test():
    formula = "UNEMP ~ L(1:2).UNEMP + L(0:1).growth + TimeEffects"
    res = pdyn.within(formula, pdyn.datasets.munnell(), entity="STATE", time="YR").fit()
    count, spare = res.wald.df
    assert min(res.coefficient_df) < spare + count - 1 < max(res.coefficient_df)
    assert res.wald.pvalue < 1e-6


@pytest.mark.parametrize(("clusters", "stat", "df"), [("firm", 70.1, 43.5), ("sector", 52.2, 5.53)])
def test_a_joint_test_is_a_little_more_cautious_than_clubsandwichs(clusters, stat, df):
    """The figures are from Wald_test(test="HTZ") on the regression with dummies."""
    model = pdyn.within(
        "n ~ w + k + TimeEffects", pdyn.datasets.employment(), entity="firm", time="year"
    )
    test = model.fit(cov_type="clustered", clusters=clusters).wald_test("w = 0, k = 0")
    assert 0.7 * df < test.df[1] < df
    assert 0.95 * stat < test.stat < stat
