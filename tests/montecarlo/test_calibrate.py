"""Designs made from a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.errors import FormulaError, PanelDataError

KEYS = {"entity": "firm", "time": "year"}


@pytest.fixture
def ragged(firms):
    """The firms with a year that none has, and scattered holes."""
    kept = firms[firms["year"] != 1983].drop(index=range(3, 700, 41), errors="ignore").copy()
    kept.loc[kept.index[5::53], "w"] = np.nan
    kept.loc[kept.index[9::61], "n"] = np.nan
    return kept


def test_the_draws_keep_the_panel_its_gaps_and_its_regressors(ragged):
    fit = pdyn.difference_gmm("n ~ L.n + w + L.w + k | endog(w) + exog(k)", ragged, **KEYS).fit()
    design = mc.calibrate(fit)
    drawn, real = design.draw(0), ragged.set_index(["firm", "year"])[["n", "w", "k"]]
    assert_frame_equal(drawn.isna(), real.isna())
    assert_frame_equal(drawn[["w", "k"]], real[["w", "k"]])
    assert not np.allclose(drawn["n"].dropna(), real["n"].dropna())
    assert design.formula == "n ~ L.n + w + L.w + k | exog(k) + endog(w + L.w)"
    assert pdyn.difference_gmm(fit.model.formula, drawn).fit().sample.lost == fit.sample.lost
    assert design.params.equals(fit.params)
    assert (design.persistence, design.variance_ratio) == (fit.params["L.n"], fit.variance_ratio)
    assert_frame_equal(pickle.loads(pickle.dumps(design)).draw(0), drawn)


def test_a_known_process_is_recovered():
    truth = mc.Autoregression(N=10_000, T=6, alpha1=0.3, alpha2=0.2, var_eta=2)
    data = truth.draw(0)
    design = mc.calibrate(pdyn.system_gmm(truth.formula, data).fit())
    assert design.persistence == pytest.approx(0.5, abs=0.04)
    assert design.variance_ratio == pytest.approx(2, rel=0.2)
    assert design.error_variance == pytest.approx(1, rel=0.04)
    # The first dates are as variable as the last, so the draws start in the stationary state.
    real, drawn = (frame["y"].unstack("time") for frame in (data, design.draw(1)))
    assert_allclose(drawn.cov(), real.cov(), rtol=0.08)
    assert_allclose(drawn.diff(axis=1).var()[1:], real.diff(axis=1).var()[1:], rtol=0.08)


def test_the_draws_obey_the_stated_model_across_gaps(ragged):
    formula = "n ~ L.n + w + L.w + TimeEffects | exog(w + L.w)"
    fit = pdyn.dfgmm(formula, ragged, **KEYS).fit()
    design = mc.calibrate(fit, params={"L.n": 0.7, "w": -2}, variance_ratio=3)
    assert (design.persistence, design.params["w"], design.variance_ratio) == (0.7, -2, 3)
    study = mc.run(design, ["within", "dfgmm"], reps=40, seed=0)
    table = study.table
    assert (table.loc["dfgmm", "bias"].abs() < 3 * table.loc["dfgmm", "bias_mc_error"]).all()
    assert table.loc[("within", "L.n"), "bias"] < -5 * table.loc[("within", "L.n"), "bias_mc_error"]
    assert "strictly exogenous" in str(study)


def test_expressions_become_plain_columns(firms):
    firms["jobs"] = np.exp(firms["n"])
    formula = "np.log(jobs) ~ L(1:2).np.log(jobs) + L.w + D.k + C(sector == 1):w"
    fit = pdyn.within(formula, firms, **KEYS).fit()
    design = mc.calibrate(fit)
    assert list(design.params.index[:4]) == ["L.np_log_jobs", "L2.np_log_jobs", "L.w", "D_k"]
    again = mc.Estimator("within")(design.draw(0), design.formula)
    assert again.nobs == fit.nobs and again.params.index.equals(design.params.index)


def test_a_static_model_keeps_the_level_of_the_data(firms):
    drawn = mc.calibrate(pdyn.within("n ~ w + k", firms, **KEYS).fit(), variance_ratio=0).draw(0)
    assert drawn["n"].mean() == pytest.approx(firms["n"].mean(), abs=0.02)


def test_irregular_waves_stay_consecutive(firms):
    waves = firms.assign(year=(firms["year"] - 1975) ** 2)
    fit = pdyn.dfgmm("n ~ L.n + w + k", waves, freq="rank", **KEYS).fit()
    assert pdyn.dfgmm("n ~ L.n + w + k", mc.calibrate(fit).draw(0)).fit().nobs == fit.nobs


def test_row_order_the_spelling_of_time_and_units_change_nothing(firms):
    def draw(frame):
        return mc.calibrate(pdyn.dfgmm("n ~ L.n + w + k", frame, **KEYS).fit()).draw(0)["n"]

    other = firms.sample(frac=1, random_state=0)
    other = other.assign(n=other["n"] * 1e9, year=pd.to_datetime(other["year"].astype(str)))
    assert_allclose(draw(other) / 1e9, draw(firms), atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("n ~ L.n + w", {"params": {"L.n": 1.0}}, ValueError, "not stable"),
        ("n ~ L.n + w", {"params": {"L1.y": 0.5}}, ValueError, "choose from L.n, w"),
        ("n ~ L.n + w", {"variance_ratio": -1}, ValueError, "at least 0"),
        ("n ~ L.n + w + EntityTrends", {}, FormulaError, "EntityTrends"),
        ("n ~ L.n * w", {}, FormulaError, "L.n:w"),
        ("n ~ F.n + w", {}, FormulaError, "plain lags"),
    ],
)
def test_what_cannot_be_drawn_is_refused(firms, formula, options, error, message):
    with pytest.raises(error, match=message):
        mc.calibrate(pdyn.within(formula, firms, **KEYS).fit(), **options)


def test_it_needs_a_fit_with_its_data(firms):
    model = pdyn.within("n ~ L.n + w", firms, **KEYS)
    with pytest.raises(TypeError, match=r"\.fit\(\)"):
        mc.calibrate(model)
    fit = model.fit()
    fit.remove_data()
    with pytest.raises(PanelDataError, match="needs the observations"):
        mc.calibrate(fit)
