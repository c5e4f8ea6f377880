"""The bootstrap over entities, for every panel estimator."""

import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.errors import PanelWarning
from paneldyn.inference.resampling import bootstrap_options, repeat, resample_entities

LINEAR = mc.PredeterminedRegressor(N=500, T=5, var_eta=0.1, var_e=1)
MODEL = "y ~ L.y + x"
# Large enough, and strongly enough identified, for the analytic errors to be right.
CASES = {
    "within": (LINEAR, MODEL, {}, {}),
    "dfiv": (LINEAR, MODEL, {}, {}),
    "dfgmm": (LINEAR, MODEL, {}, {}),
    "difference_gmm": (LINEAR, MODEL, {"depth": 2}, {}),
    "level_gmm": (LINEAR, MODEL, {}, {}),
    "system_gmm": (LINEAR, MODEL, {"depth": 2}, {}),
    "forward_system_gmm": (LINEAR, MODEL, {"depth": 2}, {}),
    "mean_group": (mc.HeterogeneousSlopes(N=100, T=30), MODEL, {"correction": "kp1"}, {}),
    "fivu": (mc.DynamicFactors(N=1000, T=6), MODEL, {}, {"start": [0.5, 0.5]}),
    "fivr": (mc.DynamicFactors(N=1000, T=6), MODEL, {}, {"start": [0.5, 0.5]}),
    "quasi_difference_gmm": (mc.StaticFactors(N=500), "y ~ x1 + x2", {"factors": 2}, {"steps": 1}),
    "granger_var": (LINEAR, "y + x ~ 1", {"depth": 2}, {}),
}
pytestmark = pytest.mark.filterwarnings("ignore:The estimates are unstable")


def fit(name, data=None, **options):
    design, formula, model_options, fit_options = CASES[name]
    data = design.draw(0) if data is None else data
    return getattr(pdyn, name)(formula, data, **model_options).fit(**fit_options, **options)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_seed_alone_decides_the_result(name, backend):
    options = {"cov_type": "bootstrap", "reps": 4}
    alone = fit(name, seed=1, **options)
    shuffled = CASES[name][0].draw(0).sample(frac=1, random_state=0)
    with joblib.parallel_config(backend=backend):
        shared = fit(name, shuffled, seed=1, n_jobs=2, **options)
    assert_allclose(shared.cov_params(), alone.cov_params(), rtol=1e-9)
    assert not np.allclose(fit(name, seed=2, **options).bse, alone.bse)


QUICK = [(name, 50) for name in ("within", "system_gmm", "mean_group")]


@pytest.mark.parametrize(
    ("name", "reps"), [*QUICK, *(pytest.param(n, 1000, marks=pytest.mark.slow) for n in CASES)]
)
def test_the_errors_are_near_the_analytic_ones(name, reps):
    analytic, resampled = fit(name), fit(name, cov_type="bootstrap", reps=reps, seed=0)
    assert_allclose(resampled.params, analytic.params)
    # Three standard errors of a standard deviation, and 10% for the finite sample.
    assert_allclose(resampled.bse, analytic.bse, rtol=3 / np.sqrt(2 * reps) + 0.1)


@pytest.mark.parametrize("name", [name for name in CASES if name != "granger_var"])
def test_a_resample_is_the_fit_on_a_frame_of_the_drawn_entities(name):
    design = CASES[name][0]
    wide = design.draw(0).unstack("time")

    def on_frame(entities):
        frame = wide.iloc[entities].reset_index(drop=True).stack(future_stack=True)
        return fit(name, frame).params

    expected = resample_entities(on_frame, np.arange(design.N), reps=2, seed=3).values
    found = fit(name, cov_type="bootstrap", reps=2, seed=3).bootstrap_params
    assert_allclose(found, list(expected.values()), rtol=1e-5)


def test_clusters_are_drawn_whole():
    data = LINEAR.draw(0).reset_index().assign(origin=lambda frame: frame["entity"])
    doubled = data.loc[data.index.repeat(2)]
    doubled = doubled.assign(entity=2 * doubled["entity"] + np.arange(len(doubled)) % 2)
    keys, options = {"entity": "entity", "time": "time"}, {"cov_type": "bootstrap", "reps": 5}
    plain = pdyn.dfgmm(MODEL, data, **keys).fit(seed=0, **options)
    paired = pdyn.dfgmm(MODEL, doubled, **keys).fit(seed=0, clusters="origin", **options)
    assert_frame_equal(paired.bootstrap_params, plain.bootstrap_params)


def test_resamples_that_fail_are_reported():
    data = mc.PredeterminedRegressor(N=20).draw(0)
    data["rare"] = data["x"] ** 2 * (data.index.get_level_values("entity") < 2)
    with (
        pytest.warns(PanelWarning, match="carry most of the variation in rare"),
        pytest.warns(PanelWarning, match=r"\d+ of 60 draws failed.*rare"),
    ):
        res = pdyn.within("y ~ x + rare", data).fit(cov_type="bootstrap", reps=60, seed=0)
    assert len(res.bootstrap_params) < 60 and "draws failed" in str(res)


def test_joblibs_configuration_chooses_the_workers():
    def threads(**options):
        with joblib.parallel_config(backend="threading", n_jobs=2):
            chosen = bootstrap_options(True, "", 4, 0, options.get("n_jobs"))
            return set(repeat(lambda _: threading.get_ident(), **chosen).values.values())

    assert threading.get_ident() not in threads()
    assert threads(n_jobs=1) == {threading.get_ident()}


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("within", MODEL),
        ("pooled", MODEL),
        ("local_projections", MODEL),
        ("difference_gmm", MODEL),
        ("mean_group", MODEL),
        ("pooled_mean_group", MODEL),
        ("pooled_cce", MODEL),
        ("cointegrating_regression", "y ~ x"),
    ],
)
def test_the_progress_bar_can_be_switched_off(name, formula, monkeypatch, capsys):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0.0)
    model = getattr(pdyn, name)(formula, mc.HeterogeneousSlopes(N=12, T=24).draw(0))
    model.fit(cov_type="bootstrap", reps=2, seed=0, progress=False)
    assert not capsys.readouterr().err
    model.fit(cov_type="bootstrap", reps=2, seed=0)
    assert "bootstrap" in capsys.readouterr().err
    with pytest.raises((TypeError, ValueError), match="progress"):
        model.fit(progress="no")
