"""The tests of Pedroni and Kao, the bootstrap and the choice of lags, against plain loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tsa.stattools import coint

import paneldyn as pdyn
from paneldyn.diagnostics.engine import bootstrap
from paneldyn.diagnostics.engine.kao import Kao, StataKao
from paneldyn.diagnostics.engine.pedroni import Pedroni, StataPedroni
from paneldyn.diagnostics.engine.westerlund import ErrorCorrectionByEntity
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from scripts import unit_root_simulations
from tests.diagnostics.test_unit_roots import bartlett, draw, left_by
from tests.panels import quietly

TESTS = unit_root_simulations.COINTEGRATION_TESTS


def run(data, formula="y ~ x", **options):
    return quietly(pdyn.cointegration, formula, data, **({"reps": 19} | options))


def entities(data):
    return [(rows["y"].to_numpy(), rows["x"].to_numpy()) for _, rows in data.groupby("entity")]


def grids(data):
    return np.array([data[name].unstack("entity").sort_index() for name in ("y", "x")])


def lagged(e, lags, start=None):
    """Return De, and the columns e_-1, De_-1, ..., on the rows that `start` lags leave."""
    start, change = lags if start is None else start, np.diff(e)
    past = [change[start - lag : len(change) - lag] for lag in range(1, lags + 1)]
    return change[start:], np.column_stack([e[start:-1], *past])


def given_x(changes, window):
    """Return the long-run covariance matrix of two centred series, from that of their sum."""
    a, b = (values - values.mean() for values in changes)
    cross = (bartlett(a + b, window) - bartlett(a, window) - bartlett(b, window)) / 2
    return np.array([bartlett(a, window), cross, bartlett(b, window)])


def conditional(moments):
    return moments[0] - moments[1] ** 2 / moments[2]


@pytest.mark.parametrize("trend", ["c", "ct"])
def test_group_adf_is_the_mean_of_statsmodels_engle_granger_statistics(trend):
    data = draw(ragged=True, serial=0.4)
    found = run(data, test="pedroni", trend=trend, lags=2)
    expected = [coint(y, x, trend, maxlag=2, autolag=None)[0] for y, x in entities(data)]
    assert_allclose(found.individual["t"], expected)
    assert (found.distribution, found.stat) == ("group_adf", pytest.approx(np.mean(expected)))


@pytest.mark.parametrize("stata", [False, True])
def test_pedronis_statistics_are_those_of_a_loop(stata):
    data, parts = draw(ragged=True, serial=0.4), []
    for y, x in entities(data):
        e, T = left_by(sm.add_constant(x), y), len(y) - stata
        u, (change, columns) = left_by(e[:-1, None], e[1:]), lagged(e, 1)
        adf = sm.OLS(change, columns).fit()
        if stata:
            u, L = u - u.mean(), conditional(given_x([np.diff(y), np.diff(x)], 2))
            level, s = columns[:, 0], adf.resid.var()
        else:
            L = bartlett(left_by(np.diff(x)[:, None], np.diff(y)), 2)
            level, s = left_by(columns[:, 1:], columns[:, 0]), adf.scale
        w2 = bartlett(u, 2)
        A = e[:-1] @ np.diff(e) - T * (w2 - np.mean(u**2)) / 2
        parts.append(
            (23 if stata else T, A, e[:-1] @ e[:-1], w2, L, level @ change, level @ level, s)
        )
    (T, A, B, w2, L, a, b, s), E = np.transpose(parts), np.mean
    expected = {
        "panel_v": 1 / E(B / L / T**2),
        "panel_rho": E(T * A / L) / E(B / L),
        "panel_pp": E(A / L) / np.sqrt(E(w2 / L) * E(B / L)),
        "panel_adf": E(a / L) / np.sqrt(E(s / L) * E(b / L)),
        "group_rho": E(T * A / B),
        "group_pp": E(A / np.sqrt(w2 * B)),
        "group_adf": E(a / np.sqrt(s * b)),
    }
    found = run(data, test="pedroni", window=2, stata=stata).statistics
    assert list(found.index) == list(expected)
    assert list(found) == ["value", "z", "pvalue"]
    assert_allclose(found["value"], list(expected.values()))


@pytest.mark.parametrize("stata", [False, True])
def test_kaos_statistics_are_those_of_a_loop(stata):
    pairs, n = entities(data := draw(ragged=True, serial=0.4)), 8
    centred = [[v[stata:] - v[stata:].mean() for v in pair] for pair in pairs]
    slope = sum(y @ x for y, x in centred) / sum(x @ x for _, x in centred)
    plain, augmented = ([lagged(y - slope * x, lags) for y, x in centred] for lags in (0, 1))
    df, adf = (
        sm.OLS(*map(np.concatenate, zip(*rows, strict=True))).fit() for rows in (plain, augmented)
    )
    t, t_adf, roots = df.tvalues[0] * np.sqrt(df.nobs / df.df_resid), adf.tvalues[0], [1, 1]
    if stata:
        squares = sum(np.sum(left_by(x[:, 1:], x[:, 0]) ** 2) for _, x in augmented)
        t_adf = adf.params[0] * np.sqrt(squares * df.nobs / adf.ssr)
        roots = [
            sum(v[1:] @ v[:-1] for v in series) / sum(v[:-1] @ v[:-1] for v in series)
            for series in zip(*pairs, strict=True)
        ]
    shocks = [[v[1:] - root * v[:-1] for v, root in zip(p, roots, strict=True)] for p in pairs]
    short, long = (conditional(sum(given_x(pair, m) for pair in shocks)) for m in (0, 3))
    r, G = short / long, df.nobs * df.params[0] / np.sqrt(n)
    expected = [
        (G + 3 * np.sqrt(n)) / np.sqrt(10.2),
        np.sqrt(1.25) * t + np.sqrt(1.875 * n),
        (G + 3 * r * np.sqrt(n)) / np.sqrt(3 + 7.2 * r**2),
        *((ratio + np.sqrt(1.5 * n * r)) / np.sqrt(0.5 / r + 0.3 * r) for ratio in (t, t_adf)),
    ]
    found = run(data, test="kao", window=3, stata=stata)
    assert_allclose(found.statistics[["value", "z"]].T, [expected, expected])
    assert (found.distribution, found.estimates["t_adf"]) == ("adf", pytest.approx(t_adf))


@pytest.mark.parametrize(("trend", "k"), [("n", 1), ("c", 1), ("ct", 2)])
def test_pedronis_moments_centre_long_random_walks(trend, k):
    walks = np.random.default_rng(0).normal(size=(k + 1, 400, 300)).cumsum(axis=1)
    statistic = Pedroni(trend, k, 0, 0)
    values = statistic.combine(statistic.measure(walks, walks[0] < np.inf, 300).terms.mean(1), 300)
    assert np.abs(statistic.standardise(values, 300)).max() < 3.5


@pytest.mark.parametrize("stata", [False, True])
def test_normal_pvalues_take_the_tail_that_rejects(stata):
    data = draw(root=1.03, dates=60)
    found = run(data, test="pedroni", stata=stata, reps=0).statistics
    assert found.loc["group_adf", "z"] > 1
    assert_allclose(found["pvalue"], special.ndtr(found["z"] * [-1, 1, 1, 1, 1, 1, 1]))


@pytest.mark.parametrize("ragged", [False, True])
def test_a_draw_is_each_entitys_var_with_the_shocks_of_the_same_dates(ragged):
    series = grids(draw(ragged=ragged, serial=0.4))
    model = bootstrap.NullModel.fit(series, 2)
    choices = model.choose(np.random.default_rng(0), 3)
    rebuilt = model.rebuild(choices).reshape(2, 24, 3, 8)
    for i in range(8):
        known = ~np.isnan(series[0, :, i])
        levels = series[:, known, i].T
        changes = np.diff(levels, axis=0) - np.diff(levels, axis=0).mean(axis=0)
        past = np.hstack([changes[1:-1], changes[:-2]])
        weights = np.linalg.lstsq(past, changes[2:], rcond=None)[0]
        resid = changes[2:] - past @ weights
        resid -= resid.mean(axis=0)
        shocks = resid * choices[2, known][3:, None] if ragged else resid[choices[2]]
        for date, shock in enumerate(shocks, 2):
            changes[date] = np.append(changes[date - 1], changes[date - 2]) @ weights + shock
        assert_allclose(rebuilt[:, known, 2, i].T, np.vstack([levels[0], changes]).cumsum(axis=0))
        assert np.isnan(rebuilt[:, ~known, :, i]).all()


@pytest.mark.parametrize(
    "statistic",
    [
        *(kind("c", 1, 1, None) for kind in (Pedroni, StataPedroni, Kao, StataKao)),
        ErrorCorrectionByEntity("c", 1, 2, 1, 2, 0, 0),
    ],
    ids=lambda statistic: type(statistic).__name__,
)
def test_draws_in_batches_are_the_draws_one_by_one(statistic, monkeypatch):
    series = grids(draw(ragged=True, dates=30))
    model, rows = bootstrap.NullModel.fit(series, 1), ~np.isnan(series[0])
    choices = model.choose(np.random.default_rng(0), 7)
    monkeypatch.setattr(bootstrap, "_BATCH_CELLS", 5 * rows.size)
    monkeypatch.setattr(bootstrap, "_PART_CELLS", 3 * rows.size)
    terms = [statistic.measure(model.rebuild(row[None]), rows, 8).terms for row in choices]
    expected = statistic.combine(np.mean(terms, axis=2).T, 8)
    assert_allclose(bootstrap.bootstrap_draws(statistic, model, rows, choices), expected)


def test_an_explosive_var_gives_finite_draws():
    series = grids(draw(dates=60))
    series[0, :, 0] += 1.3 ** np.arange(60)
    model = bootstrap.NullModel.fit(series, 1)
    assert np.abs(np.linalg.eigvals(model.coefficients[0, :, :, 0])).max() < 1


def test_the_seed_is_fixed_and_can_be_changed():
    data = draw()
    first, again, other = (run(data, reps=99, **seed) for seed in ({}, {}, {"seed": 5}))
    pd.testing.assert_frame_equal(first.statistics, again.statistics)
    assert first.critical_values != other.critical_values
    assert "999 bootstrap draws" in str(pdyn.cointegration("y ~ x", data))


def test_growing_series_are_not_taken_for_cointegrated_ones():
    data = draw(n=60, dates=30, drift=1.0)
    with pytest.warns(PanelWarning, match="there is a drift in y, x"):
        assert pdyn.cointegration("y ~ x", data, bootstrap=False).pvalue < 0.05
    found = pdyn.cointegration("y ~ x", data, reps=99)
    assert found.pvalue > 0.05
    assert "keeps the drift in y, x" in str(found)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("serial", [0.0, 0.6])
def test_the_chosen_order_has_the_least_summed_criterion(criterion, serial):
    data = draw(dates=40, serial=serial, ragged=True)
    resid = [left_by(sm.add_constant(x), y) for y, x in entities(data)]
    sums = [
        sum(getattr(sm.OLS(*lagged(e, lags, 3)).fit(), criterion) for e in resid)
        for lags in range(4)
    ]
    found, order = run(data, test="pedroni", lags=criterion), int(np.argmin(sums))
    assert found.estimates["lags"] == order
    assert (order > 0) == (serial > 0)
    pd.testing.assert_frame_equal(
        found.statistics, run(data, test="pedroni", lags=order).statistics
    )


@pytest.mark.parametrize("test", TESTS)
def test_the_chosen_order_ignores_units_and_short_entities_stay(test):
    data = draw(dates=40, serial=0.6).query("entity > 0 or time < 16")
    found, scaled = (run(unit * data, test=test, lags="bic", max_lags=7) for unit in (1, 100))
    assert found.estimates["lags"] == scaled.estimates["lags"] == 1
    assert found.n_entities == 8


def test_under_xtwest_each_entity_has_its_own_order():
    data = draw(dates=40, serial=0.4)
    options = {"test": "error_correction", "reps": 2}
    found = run(data, lags="aic", max_lags=2, stata=True, **options)
    fixed = [run(data, lags=lags, **options) for lags in range(3)]
    orders = found.individual["lags"]
    assert orders.nunique() > 1
    assert found.stat == pytest.approx(
        np.mean([fixed[p].individual["t"][i] for i, p in orders.items()])
    )
    pooled = fixed[int(orders.mean())].statistics["value"][["Pt", "Pa"]]
    assert_allclose(found.statistics["value"][["Pt", "Pa"]], pooled)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"test": "kao", "trend": "ct"}, ValueError, "Use test='pedroni'"),
        ({"test": "pedroni", "leads": 1}, ValueError, "does not use leads"),
        ({"window": 3}, ValueError, "does not use window"),
        ({"lags": 2, "bootstrap": False}, ValueError, "does not use lags"),
        ({"lags": "lr"}, ValueError, "'aic', 'bic'"),
        ({"lags": (0, 2), "test": "error_correction"}, ValueError, "whole number"),
        ({"max_lags": 2}, ValueError, "only to a criterion"),
        ({"bootstrap": False, "reps": 99}, ValueError, "only to the bootstrap"),
        ({"reps": 1}, ValueError, "at least 2"),
        ({"seed": "a"}, ValueError, "whole number"),
        ({"gaps": "skip"}, ValueError, "'longest'"),
        ({"test": "pedroni", "lags": 9}, IdentificationError, "has 24. Lower lags=."),
        ({"lags": "aic", "max_lags": 30}, IdentificationError, "Lower max_lags=."),
        ({"test": "error_correction", "leads": 9}, IdentificationError, "lags= or leads="),
        ({"test": "error_correction", "stata": True, "lags": "bic"}, ValueError, "AIC only"),
    ],
    ids=str,
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        pdyn.cointegration("y ~ x", draw(), **options)


def test_more_regressors_than_pedronis_table_has():
    data = draw(dates=40).assign(**{f"z{j}": draw(j + 1, dates=40)["x"] for j in range(7)})
    formula = "y ~ x + " + " + ".join(f"z{j}" for j in range(7))
    with pytest.raises(FormulaError, match=r"ends at 7 regressors.* has 8.*variance_ratio"):
        run(data, formula, test="pedroni")
    assert run(data, formula, test="variance_ratio").n_entities == 8


@pytest.mark.slow
@pytest.mark.parametrize("design", ["factor", "ragged", "growth", "growth and factor"])
def test_the_default_test_holds_its_size(design):
    shape = unit_root_simulations.COINTEGRATION_DESIGNS[design]
    found = [pdyn.cointegration("y ~ x", draw(seed, **shape)).pvalue for seed in range(500)]
    assert np.mean(np.array(found) <= 0.05) <= 0.09
