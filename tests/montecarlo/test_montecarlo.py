"""The runner, its statistics and the designs."""

import pickle
import threading
from functools import partial
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from paneldyn.montecarlo.results import measure

SMALL = mc.PredeterminedRegressor(N=40, T=6)
DESIGNS = [
    mc.Autoregression,
    mc.PredeterminedRegressor,
    mc.EndogenousRegressor,
    mc.HeterogeneousSlopes,
    mc.DynamicFactors,
    mc.StaticFactors,
]


def grid(frame, name):
    return frame[name].unstack("entity").to_numpy()


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_draw_is_a_complete_panel_that_depends_on_the_seed_alone(kind):
    design = kind(N=7, T=5)
    frame = design.draw(3)
    assert frame.index.names == ["entity", "time"] and frame.index.is_unique
    assert len(frame) == 7 * frame.index.get_level_values("time").nunique()
    assert frame.index.get_level_values("time").max() == 5
    assert np.isfinite(frame).all(axis=None)
    assert_frame_equal(frame, pickle.loads(pickle.dumps(design)).draw(np.random.default_rng(3)))
    assert not frame.equals(design.draw(4))


def test_the_autoregression_has_its_stationary_covariance():
    y = grid(mc.Autoregression(N=20_000, T=3, alpha1=0.8, var_eta=0.2).draw(0), "y")
    lags = abs(np.subtract.outer(range(4), range(4)))
    assert_allclose(np.cov(y), 0.2 / 0.2**2 + 0.8**lags / (1 - 0.8**2), rtol=0.04)


def test_the_trend_design_obeys_its_equation():
    frame = mc.PredeterminedRegressor(N=20_000, T=4, var_eta=5, model="trend").draw(0)
    y, x = grid(frame, "y"), grid(frame, "x")
    dates = np.arange(2, 6)  # the trend is 1 at the initial observation
    expected = 5 + np.outer(dates, dates) + np.eye(4)
    assert_allclose(np.cov(y[1:] - 0.4 * y[:-1] - x[1:]), expected, rtol=0.04)


def test_the_endogenous_design_has_the_printed_variances():
    cells = mc.printed_values("qi2017_ch3", "3.4")[["alpha", "vr", "var_eta"]].drop_duplicates()
    for alpha, vr, var_eta in cells.to_numpy():
        assert round(mc.EndogenousRegressor(alpha=alpha, vr=vr).var_eta, 2) == var_eta
    design = mc.EndogenousRegressor(N=20_000)
    frame = design.draw(0)
    y, x = grid(frame, "y"), grid(frame, "x")
    assert_allclose(np.cov(y[1:] - 0.8 * y[:-1] - 0.2 * x[1:]), design.sigma, atol=0.07)


def test_every_heterogeneous_entity_has_the_stated_signal():
    y = grid(mc.HeterogeneousSlopes(N=5, T=10_000, sigma_s2=8).draw(0), "y")
    assert_allclose(y.var(axis=0), 8 + 1, rtol=0.1)


def test_the_factors_have_their_share_of_the_residual():
    frame = mc.DynamicFactors(N=1000, T=1000, n_factors=2, f_lambda=0.8).draw(0)
    y, x = grid(frame, "y"), grid(frame, "x")
    assert np.var(y[1:] - 0.5 * y[:-1] - 0.5 * x[1:]) == pytest.approx(1 / (1 - 0.8), rel=0.15)


def test_the_static_factors_are_two_and_the_same_in_each_draw():
    design, covariances = mc.StaticFactors(N=20_000, T=5), []
    for seed in (0, 1):
        frame = design.draw(seed)
        covariances.append(np.cov(grid(frame, "y") - grid(frame, "x1") - grid(frame, "x2")))
    scale = np.sqrt(np.outer(*[np.diag(covariances[0])] * 2))
    # On this scale the gap between two draws has a standard error of at most 2 / sqrt(N).
    assert_allclose(*(covariances / scale), atol=4 * 2 / np.sqrt(design.N))
    eigenvalues = np.linalg.eigvalsh(covariances[0])
    assert_allclose(eigenvalues[:3], 1, atol=0.05)
    assert eigenvalues[3] > 2


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        (mc.Autoregression, {"alpha1": 1.0}, "not stable"),
        (mc.Autoregression, {"alpha1": 0.6, "alpha2": 0.5}, "not stable"),
        (mc.Autoregression, {"N": 10.5}, "N=10.5"),
        (mc.Autoregression, {"N": 10**12}, "more memory than there is"),
        (mc.DynamicFactors, {"T": 10**12}, "more memory than there is"),
        (mc.Autoregression, {"var_eta": -1}, "at least 0"),
        (mc.PredeterminedRegressor, {"model": "trends"}, "choose from"),
        (mc.PredeterminedRegressor, {"beta": np.nan}, "finite"),
        (mc.EndogenousRegressor, {"alpha": 0.95}, "snr=3.0.*must exceed"),
        (mc.HeterogeneousSlopes, {"lambda_": 0.9}, "sigma_s2=2.0.*above 4.26"),
        (mc.DynamicFactors, {"f_lambda": 1}, "above 0 and below 1"),
        (mc.StaticFactors, {"instruments": "D"}, "choose from"),
    ],
)
def test_an_impossible_design_is_refused(kind, fields, message):
    with pytest.raises(ValueError, match=message):
        kind(**fields)


def test_the_table_summarises_the_public_fits():
    frames = []

    def remember(data):
        frames.append(data)
        return pdyn.dfgmm(SMALL.formula, data).fit(small=True)

    study = mc.run(SMALL, [remember], reps=20, seed=0)
    fits = [pdyn.dfgmm(SMALL.formula, frame).fit(small=True) for frame in frames]
    errors = np.array([fit.params["L.y"] - 0.4 for fit in fits])
    pvalues = np.array([float(fit.t_test("L.y = 0.4").pvalue) for fit in fits])
    assert_allclose(study.draws.query("parameter == 'L.y'")["pvalue"], pvalues)
    expected = {
        "bias": errors.mean(),
        "bias_mc_error": stats.sem(errors),
        "median_bias": np.median(errors),
        "rmse": np.sqrt(np.mean(errors**2)),
        "iqr": stats.iqr(errors),
        "size": np.mean(pvalues < 0.05),
        "fits": 20,
        "failed": 0,
    }
    assert_allclose(study.table.loc[("remember", "L.y"), list(expected)], list(expected.values()))
    assert f"{errors.mean():.4f}" in str(pickle.loads(pickle.dumps(study)))


@pytest.mark.parametrize(
    "statistic", ["bias", "median_bias", "sd", "rmse", "iqr", "median_abs_error", "size"]
)
def test_a_monte_carlo_error_is_the_spread_over_repeated_runs(statistic):
    runs = np.random.default_rng(0).standard_t(10, (300, 500)) + 0.3
    values, errors = np.transpose([measure(statistic, r, np.exp(-(r**2))) for r in runs])
    assert errors.mean() == pytest.approx(values.std(), rel=0.15)


@given(st.sampled_from(["bias", "sd", "rmse", "iqr", "median_bias"]), st.integers(2, 40))
def test_statistics_and_their_errors_scale_with_the_units(statistic, count):
    errors = np.random.default_rng(count).standard_normal(count)
    expected = 1e-9 * np.array(measure(statistic, errors, errors))
    assert_allclose(measure(statistic, 1e-9 * errors, errors), expected)


def test_all_ways_to_name_an_estimator_agree():
    spellings = {
        "name": "dfgmm",
        "function": pdyn.dfgmm,
        "class": pdyn.DFGMM,
        "partial": partial(pdyn.dfgmm, auto_instruments=True),
        "options": mc.Estimator("dfgmm", "y ~ L.y + x | pred(x)", fit={"steps": 1}),
        "model of the frame": lambda data: pdyn.dfgmm("y ~ L.y + x", data),
        "fit of a formula": lambda formula, data: pdyn.dfgmm(formula, data).fit(),
    }
    table = mc.run(SMALL, spellings, reps=3, seed=0).table
    for label in spellings:
        assert_frame_equal(table.loc[label], table.loc["name"])
    named = [pdyn.within, mc.Estimator(pdyn.system_gmm, depth=2, fit={"steps": 1})]
    labels = mc.run(SMALL, named, reps=2).table.index.unique("estimator")
    assert list(labels) == ["within", "system_gmm(depth=2, steps=1)"]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_result_depends_on_the_seed_and_not_on_the_workers(backend):
    estimators = {"named": "dfiv", "own": lambda data: pdyn.within("y ~ L.y + x", data).fit()}
    study = partial(mc.run, SMALL, estimators, reps=6)
    alone = study(seed=5)
    with joblib.parallel_config(backend=backend):
        assert_frame_equal(study(seed=5, n_jobs=2).draws, alone.draws, check_exact=True)
    assert not study(seed=6).draws.equals(alone.draws)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    study = partial(mc.run, SMALL, ["dfiv", "system_gmm"], reps=20, seed=5)
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **cluster), joblib.parallel_config(backend="dask"):
        found = study(n_jobs=-1)
    assert_frame_equal(found.draws, study().draws)


def test_failed_fits_are_counted_and_shown():
    unlucky = []

    def fragile(data):
        unlucky.append(data["y"].iloc[0] > 0)
        if unlucky[-1]:
            raise IdentificationError("no luck")
        data["y"] = np.nan  # must not reach the next estimator
        return SimpleNamespace(params=SMALL.params, bse=SMALL.params)

    def infinite(data):
        return SimpleNamespace(params=SMALL.params * np.inf, bse=SMALL.params)

    with pytest.warns(PanelWarning, match=r"fragile failed in \d+ of 12 .*no luck"):
        study = mc.run(SMALL, [fragile, infinite, "within"], reps=12, seed=0)
    assert 0 < sum(unlucky) < 12
    failed = study.table["failed"].xs("x", level="parameter").to_dict()
    assert failed == {"fragile": sum(unlucky), "infinite": 12, "within": 0}
    assert study.failures.query("estimator == 'fragile'")["rep"].tolist() == list(
        np.flatnonzero(unlucky)
    )
    assert study.table.loc["infinite", "bias"].isna().all()
    assert "infinite failed in 12 of 12" in str(study)


def test_a_coefficient_that_is_sometimes_dropped_counts_as_failed():
    def forgetful(data):
        return pdyn.within("y ~ L.y" + " + x" * int(data["y"].iloc[0] > 0), data).fit()

    with pytest.warns(PanelWarning, match="a regressor was dropped"):
        failed = mc.run(SMALL, forgetful, reps=12, seed=0).table.loc["forgetful", "failed"]
    assert failed["L.y"] == 0 < failed["x"]


def test_the_warnings_of_the_fits_are_counted():
    design = mc.Autoregression(N=10, T=8)
    all_lags = mc.Estimator("difference_gmm", collapse=False)
    table = mc.run(design, [all_lags, "within"], reps=3, seed=0).table
    assert table["warned"].tolist() == [3, 0]  # the instruments outnumber the entities


def test_a_silent_miss_is_a_miss_without_a_warning():
    # Of eight fits, five miss by three errors, and three of those five do not warn.
    outcomes = iter([(3, False)] * 3 + [(-3, True)] * 2 + [(1, True), (0, False), (-1, False)])

    def scripted(data):
        distance, warns = next(outcomes)
        params, bse = SMALL.params + distance, pd.Series(1.0, SMALL.params.index)
        return SimpleNamespace(params=params, bse=bse, warnings=("Beware.",) * warns)

    study = mc.run(SMALL, scripted, reps=8, seed=0)
    row = study.table.loc[("scripted", "L.y")]
    assert row[["size", "share_warned", "silent_misses"]].tolist() == [5 / 8, 3 / 8, 3 / 8]
    assert row["silent_misses_mc_error"] == pytest.approx(np.sqrt(3 / 8 * 5 / 8 / 8))
    assert "0.6250 0.3750 3 0" in " ".join(str(study).split())


def test_a_long_run_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0)
    mc.run(SMALL, "within", reps=2, progress=False)
    assert not capsys.readouterr().err
    mc.run(SMALL, "within", reps=2)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("estimators", "options", "error", "message"),
    [
        ("dfgm", {}, ValueError, "choose from"),
        ([], {}, ValueError, "at least one"),
        (["dfiv", pdyn.dfiv], {}, ValueError, "same name"),
        ([3], {}, TypeError, "not an estimator"),
        (mc.Estimator("dfgmm", dept=2), {}, TypeError, "no option 'dept'"),
        (mc.Estimator("dfgmm", "y ~ L.y + z"), {}, FormulaError, "z"),
        (lambda data: 0.4, {}, TypeError, "returned a float"),
        (lambda data: SimpleNamespace(params=pd.Series({"a": 1})), {}, TypeError, "L.y, x"),
        ("dfiv", {"reps": 1}, ValueError, "reps=1"),
        ("dfiv", {"seed": -1}, ValueError, "seed=-1"),
    ],
)
def test_a_mistake_stops_the_run(estimators, options, error, message):
    with pytest.raises(error, match=message):
        mc.run(SMALL, estimators, **{"reps": 2} | options)


def test_a_frame_is_not_a_design():
    with pytest.raises(TypeError, match="calibrate"):
        mc.run(SMALL.draw(0), "dfiv")


def test_the_workers_follow_joblib_unless_they_are_given():
    threads = set()

    def estimator(data):
        threads.add(threading.current_thread())
        return pdyn.within("y ~ L.y + x", data).fit()

    design = pdyn.montecarlo.DynamicFactors(N=30)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        pdyn.montecarlo.run(design, {"within": estimator}, reps=2, seed=0, n_jobs=1)
        assert threads == {threading.current_thread()}
        pdyn.montecarlo.run(design, {"within": estimator}, reps=2, seed=0)
    assert len(threads) > 1


def test_each_coefficient_is_tested_with_its_own_degrees_of_freedom():
    data = SMALL.draw(0)
    entity, date = (data.index.codes[level] for level in (0, 1))
    res = pdyn.within("y ~ x + policy", data.assign(policy=1.0 * (entity < 3) * (date > 2))).fit()
    found = mc.simulation.read_coefficients({"x": 0.0, "policy": 0.0}, res)
    assert {name: figure.pvalue for name, figure in found.items()} == pytest.approx(
        dict(res.pvalues)
    )
