"""The default fits: the continuously updated weight, and intervals from the robust test."""

import io
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import paneldyn as pdyn
from paneldyn.factor.candidates import FactorSettings
from paneldyn.factor.engine.cell_covariance import Complete, WithGaps
from paneldyn.factor.engine.robust_test import RobustTest
from paneldyn.factor.figures import coefficient
from tests.factor.helpers import DYNAMIC, grid, numerical_jacobian, published, quiet, simulate

ROOT = Path(__file__).parents[2]
DATA = simulate(200, 4, seed=2, strong=True)[0]


@pytest.fixture(scope="module")
def wages():
    return pdyn.fivr("lwage ~ L.lwage + union", wage_panel.load().set_index(["nr", "year"])).fit()


def test_the_wage_equation_has_the_figures_of_a_separate_program(wages):
    assert_allclose([wages.params, wages.bse], [[0.1927, 0.0804], [0.0351, 0.0347]], atol=5e-5)


@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.003])
def test_the_pvalue_at_each_bound_is_the_level(wages, alpha):
    bounds = wages.conf_int(alpha)
    assert_allclose(bounds, wages.tidy(alpha)[["lower", "upper"]])
    assert_allclose(bounds, wages.t_test(np.eye(2)).conf_int(alpha))
    for end in bounds:
        assert_allclose(wages.t_test((np.eye(2), bounds[end].to_numpy())).pvalue, alpha)
    assert_allclose(wages.wald_test(f"union = {bounds.loc['union', 1]}").pvalue, alpha)


def test_functions_of_the_coefficients_share_the_test(wages):
    columns = ["pvalue", "lower", "upper"]
    figures = wages.nlcom(["union / (1 - L.lwage)", "-2 * union", "exp(L.lwage)"])
    assert_allclose(figures[columns].iloc[0], wages.long_run()[columns].iloc[0])
    assert_allclose(
        figures[columns].iloc[1],
        wages.tidy().loc["union", ["pvalue", "upper", "lower"]] * [1, -2, -2],
    )
    assert_allclose(figures["upper"].iloc[2], np.exp(wages.conf_int().iloc[0, 1]), rtol=1e-3)
    assert wages.conf_int().iloc[0, 1] > wages.params.iloc[0] + 2.2 * wages.bse.iloc[0]


def test_a_file_without_the_data_has_the_intervals_at_any_level(wages):
    wages.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    loaded = pdyn.load(file)
    assert_allclose(loaded.tidy(0.37), wages.tidy(0.37))
    assert_allclose(loaded.long_run(0.02), wages.long_run(0.02))
    assert loaded.test_constant_factor().stat == wages.test_constant_factor().stat


def test_the_robust_test_is_that_of_a_slow_version():
    cells = np.vstack([grid(DATA, "y"), grid(DATA, "x")])
    cells -= cells.mean(axis=1, keepdims=True)
    n, v, eye = 200, np.cov(cells, bias=True), np.eye(8)
    j, t = np.array([(s, t) for t in (1, 2, 3) for s in [*range(t), *range(4, 5 + t)]]).T

    def parts(params):
        h, g = eye[t] - params[0] * eye[t - 1] - params[1] * eye[4 + t], params[2:]
        c = (v @ h.T)[j]
        return np.diag(c) - g[j] * (h @ g), v[j][:, j] * (h @ v @ h.T) + c * c.T, h

    def criterion(rest):
        m, s, _ = parts(np.r_[0.4, rest])
        return m @ np.linalg.solve(s, m) + max(rest[1:] @ np.linalg.solve(v, rest[1:]) - 1, 0) ** 2

    start = np.r_[1.0, v[3] / np.sqrt(v[3, 3])]
    params = np.r_[0.4, minimize(criterion, start).x]
    m, s, h = parts(params)
    w, root = np.linalg.solve(s, m), np.linalg.inv(np.linalg.cholesky(s))
    d = root @ numerical_jacobian(lambda p: parts(p)[0] - parts(p)[1] @ w / 2, params)
    net = np.eye(len(m)) - d[:, 1:] @ np.linalg.pinv(d[:, 1:])
    products = cells[j] * (h @ cells)
    scores, m = net @ root @ (products - products.mean(axis=1, keepdims=True)), root @ m
    k = (n * d[:, 0] @ net @ m) ** 2 / np.sum((d[:, 0] @ scores) ** 2)
    inner = (scores.T + m) @ (scores.T + m).T
    tau = np.trace(inner) / n
    df = tau**2 * n * (n - 1) / (np.sum(inner**2) - np.sum(np.diag(inner) ** 2))
    expected = min(stats.chi2.sf(k, 1) / 0.8, stats.chi2.sf(df * n * (m @ m) / tau, df) / 0.2)

    test = quiet(pdyn.fivr, DYNAMIC, DATA, depth="all")._formula_test
    score = test.scores(coefficient(0, 2), np.array([0.4]))[0]
    assert 1 < score < 6
    assert_allclose(score, stats.norm.isf(expected / 2), rtol=5e-3)


def test_the_interval_reaches_a_minimum_that_only_the_published_search_finds():
    res = pdyn.fivu("lwage ~ L.lwage + union", wage_panel.load().set_index(["nr", "year"])).fit()
    rival = res.minima["L.lwage"].iloc[1]
    assert res.params["L.lwage"] < 0 < 0.9 < rival < res.conf_int().loc["L.lwage", 1]


def test_with_the_slope_held_the_search_finds_the_minimum_near_the_truth(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    data = import_module("trust_designs").SHORT["slow x"].draw([2027, 1, 7])
    formula_test = quiet(pdyn.fivr, DYNAMIC, data)._formula_test
    test, slope = formula_test._test, formula_test._standardised(coefficient(1, 2))
    truth = np.linalg.solve(formula_test._candidates.to_formula, [0.7, 0.5])
    from_truth = test._test(
        slope, np.array([0.5]), test.criterion.structure.start(truth[None])[None]
    )
    assert_allclose(test.scores(slope, np.array([0.5])), from_truth.scores, atol=0.05)
    assert from_truth.scores[0] < 1


@pytest.mark.parametrize("progress", [True, False])
def test_the_search_and_the_scan_show_their_progress(progress, monkeypatch, capsys):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0.0)
    quiet(pdyn.fivr, "y ~ L.y", DATA, fit={"progress": progress}).conf_int()
    shown = capsys.readouterr().err
    assert ("search" in shown, "intervals" in shown) == (progress, progress)


def moments_of(data):
    return pdyn.fivr(DYNAMIC, data)._candidates(FactorSettings(1)).get(1).moments


def test_without_gaps_the_formulas_for_gaps_are_the_plain_ones():
    moments = moments_of(DATA)
    plain = Complete(moments)
    general = WithGaps(moments, np.arange(len(moments.data.cells)), moments.data.known)
    weights, vector = np.array([[1.0, -0.3, 0.7]]), np.cos(np.arange(len(moments)))[None]
    for method, *more in [("of_moments",), ("slopes", vector), ("scores", slice(None))]:
        found, expected = (getattr(each, method)(weights, *more) for each in (general, plain))
        assert_allclose(found, expected, atol=1e-9)


def test_with_gaps_the_covariance_of_the_cells_maximises_the_likelihood():
    moments = moments_of(DATA[np.random.default_rng(0).random(len(DATA)) > 0.1])
    data = moments.data
    cells = WithGaps(moments, np.arange(len(data.cells)), data.known)
    score = np.zeros_like(cells.matrix)
    for centred, known in zip(cells._centred.T, data.known.T, strict=True):
        inverse = np.linalg.inv(cells.matrix[np.ix_(known, known)])
        weighted = inverse @ centred[known]
        score[np.ix_(known, known)] += np.outer(weighted, weighted) - inverse
    assert np.abs(score).max() < 1e-2 < np.abs(cells.matrix - data.cell_gram).max()


def test_instruments_that_are_collinear_but_for_the_gaps_keep_the_intervals():
    rng = np.random.default_rng(0)
    data = DATA.assign(age=rng.uniform(20, 40, 200).repeat(4) + DATA.index.codes[1])
    res = quiet(pdyn.fivr, "y ~ L.y + x + I(age**2)", data[rng.random(len(data)) > 0.05])
    assert (np.abs(res.params - [0.5, 1, 0]) < 3 * res.bse).all()


def test_sums_over_many_entities_give_nearly_the_same_test(monkeypatch):
    criterion = pdyn.fivr(DYNAMIC, DATA)._candidates(FactorSettings(1)).criterion(1)
    lag = criterion.minima[0].params[:1] + 0.08
    each = RobustTest(criterion).scores(coefficient(0, 2), lag)
    monkeypatch.setattr("paneldyn.factor.engine.robust_test._MOST_CLUSTERS", 0)
    assert_allclose(RobustTest(criterion).scores(coefficient(0, 2), lag), each, rtol=1e-6)


def test_rare_cells_leave_the_published_estimate_without_an_interval():
    data = DATA.query("t < 3 or id < 30")
    res = quiet(pdyn.fivr, DYNAMIC, data)
    assert_allclose(res.params, published(pdyn.fivr, DYNAMIC, data).params)
    assert res.tidy()[["std_error", "pvalue", "lower", "upper"]].isna().all(axis=None)
    assert "only 30 entities" in " ".join(str(res.summary()).split())


def test_fivu_keeps_its_estimate_and_a_spare_factor_leaves_the_lag_unbounded():
    data = simulate(300, 8, beta=0.0)[0]
    res, paper = (fit(pdyn.fivu, "y ~ L.y", data, factors=2) for fit in (quiet, published))
    assert_allclose([res.params, res.bse], [paper.params, paper.bse])
    assert np.isinf(res.conf_int()).any(axis=None)
    assert "The data do not bound L.y" in str(res.summary())


def test_the_general_form_does_not_divide_by_the_last_factor():
    data, factors = simulate(400, 20)
    last = 5 + np.abs(factors[5:, 0]).argmin()
    res = quiet(pdyn.quasi_difference_gmm, DYNAMIC, data.query(f"{last - 6} <= t <= {last}"))
    assert_allclose(res.params, [0.5, 1.0], atol=0.06)


def test_advice_names_depth_only_where_it_applies():
    res = quiet(pdyn.quasi_difference_gmm, "y ~ x", simulate(19, 10)[0], fit={"steps": 1})
    assert any("Drop some dates" in warning for warning in res.warnings)
    assert not any("depth=" in warning for warning in res.warnings)


def test_the_page_shows_the_stored_counts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script = import_module("trust_factors")
    page = script.PAGE.read_text("utf-8")
    assert script.with_table(page.replace("| `fivr` | easy |", "| stale |")) == page
    assert "**" not in script.table()
