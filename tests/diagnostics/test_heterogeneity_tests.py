"""The CD test and the test of equal slopes."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError
from paneldyn.heterogeneous.engine import dependence
from paneldyn.montecarlo.designs.base import tidy
from tests.panels import FIRMS, KEYS, draw_panel, quietly


def slow_cd(grid):
    pairs = []
    for a, b in combinations(grid.T, 2):
        shared = ~np.isnan(a + b)
        if shared.sum() > 1 and np.ptp(a[shared]) > 0 and np.ptp(b[shared]) > 0:
            pairs.append((shared.sum(), np.corrcoef(a[shared], b[shared])[0, 1]))
    count, rho = np.transpose(pairs)
    return np.sqrt(count) @ rho / np.sqrt(len(rho)), rho.mean(), np.abs(rho).mean(), len(rho)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 25]))
def test_cd_is_the_sum_over_pairs(seed, n_patterns):
    rng = np.random.default_rng(seed)
    patterns = rng.random((7, n_patterns)) < 0.6
    patterns[:3, 0] = True
    # Whole numbers are often constant on the dates that a pair shares.
    values = rng.integers(3, size=(7, 25)) + 100.0
    grid = np.where(patterns[:, np.arange(25) % n_patterns], values, np.nan)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dependence, "_TILE", 8)
        test = pdyn.pesaran_cd(tidy({"y": grid})["y"])
        found = test.stat, test.mean_rho, test.mean_abs_rho, test.n_pairs
    assert_allclose(found, slow_cd(grid), atol=1e-9)


@pytest.mark.parametrize("staggered", [False, True])
def test_cd_needs_neither_pairs_nor_their_matrix(staggered, monkeypatch):
    grid = np.random.default_rng(0).normal(size=(6, 50_000))
    grid[0, : 10_000 * staggered] = np.nan
    series = tidy({"y": grid})["y"]
    monkeypatch.delattr(dependence, "_sum_by_pair")
    tracemalloc.start()
    test = pdyn.pesaran_cd(series)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * grid.nbytes
    assert test.n_pairs == 50_000 * 49_999 // 2
    assert abs(test.stat) < 4


def test_cd_takes_the_results_of_other_libraries(firms):
    indexed = firms.set_index(["firm", "year"])
    ours = pdyn.within("n ~ w + k", indexed).fit()
    dummies = "n ~ w + k + C(firm)"
    others = [
        pdyn.pesaran_cd(ours.resids),
        pdyn.pesaran_cd(PanelOLS.from_formula("n ~ w + k + EntityEffects", indexed).fit()),
        pdyn.pesaran_cd(
            smf.ols(dummies, firms.sample(frac=1, random_state=0)).fit(), firms, **FIRMS
        ),
    ]
    assert_allclose([test.stat for test in others], pdyn.pesaran_cd(ours).stat)


def test_cd_of_residuals_is_free_of_trends_and_warns_of_time_effects(firms):
    trends = pdyn.within("n ~ w + EntityTrends", firms, **FIRMS).fit()
    assert pdyn.pesaran_cd(trends).stat == pytest.approx(pdyn.pesaran_cd(trends.idiosyncratic).stat)
    assert not pdyn.pesaran_cd(trends).note
    dated = quietly(pdyn.system_gmm("n ~ L.n + TimeEffects", firms, **FIRMS).fit)
    assert "not centred" in pdyn.pesaran_cd(dated).note


def test_cd_of_a_var_and_of_a_factor_model(firms):
    var = quietly(pdyn.granger_var("n + w ~ 1", firms, **FIRMS, depth=2).fit)
    expected = {name: pdyn.pesaran_cd(var.resids[name]).stat for name in ("n", "w")}
    assert pdyn.pesaran_cd(var)["stat"].to_dict() == pytest.approx(expected)
    factor = quietly(pdyn.fivu("n ~ L.n", firms, **FIRMS).fit)
    assert pdyn.pesaran_cd(factor).stat == pytest.approx(pdyn.pesaran_cd(factor.resids).stat)
    assert "still hold the common factors" in pdyn.pesaran_cd(factor).note


def test_cd_of_expressions_and_odd_names(firms):
    growth = firms.groupby("firm")["n"].diff()
    expected = pdyn.pesaran_cd(growth, firms, **FIRMS).stat
    assert pdyn.pesaran_cd("D.n", firms, **FIRMS).stat == pytest.approx(expected)
    odd = firms.assign(**{"job growth": growth})
    assert pdyn.pesaran_cd("job growth", odd, **FIRMS).stat == pytest.approx(expected)


def test_cd_leaves_out_an_entity_that_fits_exactly():
    data = draw_panel()
    data["y"] = data["y"].mask(data["id"] == 0, 0.1 + 0.3 * data["x"])
    test = pdyn.pesaran_cd(pdyn.mean_group("y ~ x", data, **KEYS).fit())
    rest = pdyn.pesaran_cd(pdyn.mean_group("y ~ x", data.query("id > 0"), **KEYS).fit())
    assert test.stat == pytest.approx(rest.stat)
    assert "without variation are left out: 1" in test.note


def test_summary_does_not_wait_for_a_slow_cd(monkeypatch):
    monkeypatch.setattr(dependence, "PATIENCE", 10)
    res = quietly(pdyn.mean_group("y ~ x", draw_panel(n_dates=12, absent=0.2), **KEYS).fit)
    assert "pesaran_cd" in str(res.summary())
    assert pdyn.pesaran_cd(res).available


def test_cd_refusals(firms):
    res = pdyn.within("n ~ w", firms, **FIRMS).fit()
    for arguments, keys, error, message in [
        (["n"], {}, PanelDataError, "second argument"),
        ([firms], {}, PanelDataError, "one variable"),
        ([firms["n"]], {}, PanelDataError, "entity="),
        ([firms["n"].to_numpy()], {}, PanelDataError, "no entities and dates"),
        ([res.resids * np.inf], {}, PanelDataError, "finite"),
        ([res.resids, firms], FIRMS, PanelDataError, "cannot be matched"),
        ([res, firms], {}, ValueError, "remove data="),
        (["n ~ w", firms], FIRMS, FormulaError, "pesaran_cd also takes a fit"),
        (["sector", firms], FIRMS, IdentificationError, "vary"),
        (["n", firms.query("firm == 1")], FIRMS, IdentificationError, "two entities"),
    ]:
        with pytest.raises(error, match=message):
            pdyn.pesaran_cd(*arguments, **keys)


def slow_slope_test(data, nuisance):
    """Follow the paper's steps, one entity at a time."""
    parts = []
    for _, rows in data.assign(one=1.0).groupby("id"):
        values, fixed = rows[["y", "x", "z"]].to_numpy(), rows[nuisance].to_numpy()
        values = values - fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0]
        parts.append((values[:, 0], values[:, 1:], len(rows) - len(nuisance)))

    def pooled(variances):
        weighted = [(y, x, v) for (y, x, _), v in zip(parts, variances, strict=True)]
        gram = sum(x.T @ x / v for _, x, v in weighted)
        return np.linalg.solve(gram, sum(x.T @ y / v for y, x, v in weighted))

    within = pooled(np.ones(len(parts)))
    variances = [np.sum((y - x @ within) ** 2) / df for y, x, df in parts]
    centre, plain, adjusted = pooled(variances), 0, 0
    for (y, x, df), variance in zip(parts, variances, strict=True):
        gap = np.linalg.solve(x.T @ x, x.T @ y) - centre
        excess, t = gap @ x.T @ x @ gap / variance - 2, df + 1
        plain += excess / np.sqrt(2 * 2)
        adjusted += excess / np.sqrt(2 * 2 * (t - 2 - 1) / (t + 1))
    return np.array([adjusted, plain]) / np.sqrt(len(parts))


@pytest.mark.parametrize(
    ("terms", "cce", "nuisance"),
    [
        ("", False, ["one"]),
        (" + EntityTrends", False, ["one", "t"]),
        ("", True, ["one", "y_m", "x_m", "z_m"]),
    ],
)
def test_slope_test_follows_the_paper(terms, cce, nuisance):
    data = draw_panel(0, 15, 16, absent=0.15)
    data = data.join(data.groupby("t")[["y", "x", "z"]].transform("mean").add_suffix("_m"))
    test = pdyn.pesaran_yamagata("y ~ x + z" + terms, data, **KEYS, cce=cce, averages="raw")
    assert_allclose([test.stat, test.delta], slow_slope_test(data, nuisance))


def test_slope_test_is_standard_normal_in_short_panels_and_has_power():
    rng, shape = np.random.default_rng(0), (6, 100)

    def statistic(spread):
        x, z, errors = rng.normal(size=(3, *shape))
        y = x * rng.normal(1, spread, 100) + z + errors * rng.uniform(0.5, 2, 100)
        return pdyn.pesaran_yamagata("y ~ x + z", tidy({"y": y, "x": x, "z": z})).stat

    null = np.array([statistic(0) for _ in range(200)])
    assert abs(null.mean()) < 0.3
    assert null.std() == pytest.approx(1, abs=0.15)  # without the adjustment it would be 0.65
    assert statistic(1.0) > 4


def test_slope_test_of_results_and_its_refusals(firms):
    expected = pdyn.pesaran_yamagata("n ~ w + k", firms, **FIRMS)
    for estimator, formula in [(pdyn.within, "n ~ w + k - 1"), (pdyn.mean_group, "n ~ w + k")]:
        assert pdyn.pesaran_yamagata(estimator(formula, firms, **FIRMS).fit()) == expected
    short = pd.concat([firms, firms[:2].assign(firm=999)])
    test = pdyn.pesaran_yamagata("n ~ w + k", short, **FIRMS)
    assert test.stat == pytest.approx(expected.stat)
    assert "(firm 999) as too short" in test.note
    with pytest.raises(FormulaError, match="without instruments"):
        pdyn.pesaran_yamagata(quietly(pdyn.dfgmm("n ~ w | endog(w)", firms, **FIRMS).fit))
    with pytest.raises(ValueError, match="remove cce="):
        pdyn.pesaran_yamagata(pdyn.within("n ~ w", firms, **FIRMS).fit(), cce=True)
    with pytest.raises(IdentificationError, match="no slopes"):
        pdyn.pesaran_yamagata("n ~ 1", firms, **FIRMS)
    with pytest.raises(IdentificationError, match="exactly"):
        pdyn.pesaran_yamagata("n ~ I(2 * n)", firms, **FIRMS)
    with pytest.raises(TypeError, match="formula"):
        pdyn.pesaran_yamagata(firms)
