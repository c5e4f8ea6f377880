"""The bootstrap of a VAR, whose draws advance together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import _progress
from paneldyn.var.engine.system import System


def series():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["a", "b", "x"])
    return data.rename_axis("t").drop(20)


def test_each_draw_is_least_squares_on_a_series_rebuilt_date_by_date():
    fit = pdyn.granger_var("a + b ~ x", series(), lags=[1, 3]).estimate()[0]
    old, nobs = fit.regression, len(fit.rows)
    picks = np.random.default_rng(1).integers(nobs, size=(3, nobs))
    for draw, picked in zip(fit.resample(3, np.random.default_rng(1)), picks, strict=True):
        values, x = fit.values.copy(), old.x.copy()
        for row, date in enumerate(fit.rows):
            x[row, 2:] = np.r_[values[date - 1], values[date - 3]]
            shock = old.resid[picked[row]] * np.sqrt(nobs / (nobs - 6))
            values[date] = x[row] @ old.params + shock
        params = np.linalg.lstsq(x, values[fit.rows], rcond=None)[0]
        resid = values[fit.rows] - x @ params
        assert_allclose(draw, np.vstack([params, resid.T @ resid / (nobs - 6)]), atol=1e-12)


@pytest.mark.parametrize("kind", ["cholesky", "generalised", "plain"])
def test_stacked_systems_respond_as_each_does_alone(kind):
    rng = np.random.default_rng(0)
    params, roots = rng.normal(size=(4, 6, 3)) / 3, rng.normal(size=(4, 3, 5))
    sigma, direct = roots @ roots.swapaxes(1, 2), rng.normal(size=(4, 2, 3))

    def figures(draws):
        system = System.of(params[draws], sigma[draws], (1, 3))
        options = 5, kind, [2, 0, 1]
        responses = system.responses(*options, cumulative=True)
        return responses, system.variance_shares(*options), system.multipliers(direct[draws], 5)

    for together, alone in zip(figures(slice(None)), figures(2), strict=True):
        assert_allclose(together[2], alone)


@pytest.mark.parametrize("form", ["series", "panel", "stata"])
@pytest.mark.filterwarnings("ignore")
def test_every_bootstrap_shows_a_bar_unless_told_not_to(form, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    data, options = series(), {"stata": True} if form == "stata" else {}
    if form != "series":
        index = pd.MultiIndex.from_product([range(40), range(5)], names=["i", "t"])
        data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), index, list(data))
    model = pdyn.granger_var("a + b ~ x", data, **options)
    res = model.fit()
    for call in (
        lambda **bar: model.fit(cov_type="bootstrap", reps=2, **bar),
        lambda **bar: res.irf(2, reps=2, **bar),
        lambda **bar: res.fevd(2, reps=2, **bar),
        lambda **bar: res.multipliers("x", 2, reps=2, **bar),
    ):
        capsys.readouterr()
        call(progress=False)
        assert capsys.readouterr().err == ""
        call()
        assert "bootstrap" in capsys.readouterr().err
