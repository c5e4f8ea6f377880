"""Large means in a VAR on series, the future of its exogenous terms, and explosive systems."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, PanelDataError, silenced
from tests.var.samples import SIGMA, draw_var, slopes

DATA = draw_var(np.random.default_rng(0), 1, 20, slopes(0.2), exog=1.0).eval("year = 2000 + t")


def fit(formula="y + x ~ z", data=DATA, **options):
    return pdyn.granger_var(formula, data, time="year").fit(**options)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
def test_a_cubic_in_the_year_is_a_cubic_in_the_date(cov_type):
    far, near = (
        fit(f"y + x ~ {t} + I({t}**2) + I({t}**3)", cov_type=cov_type) for t in ("year", "t")
    )
    for figure in ("params", "bse"):
        found, expected = getattr(far, figure), getattr(near, figure)
        assert_allclose(found.loc["I(year ** 3)"], expected.loc["I(t ** 3)"], rtol=1e-5)
        assert_allclose(found.loc[["L.y", "L.x"]], expected.loc[["L.y", "L.x"]], rtol=1e-5)


def test_a_single_value_holds_at_every_step():
    res = fit()
    assert_allclose(res.forecast(2, {"z": 1}), res.forecast(2, pd.DataFrame({"z": [1.0, 1.0]})))
    with pytest.raises(PanelDataError, match="one value, or one for each of the 2 steps"):
        res.forecast(2, {"z": [1, 2], "v": [1, 2, 3]})


def test_the_values_of_other_dates_are_refused():
    res, other = fit(), pd.DataFrame({"z": [1.0, 2.0]}, [2018, 2019])
    with pytest.raises(PanelDataError, match=r"reset_index\(drop=True\)"):
        res.forecast(2, other)
    expected = res.forecast(2, other.set_axis([2020, 2021]))
    assert_allclose(res.forecast(2, other.reset_index(drop=True)), expected)


@pytest.mark.parametrize("method", ["irf", "fevd", "forecast"])
def test_explosive_responses_are_refused_where_they_overflow(method):
    res = fit("y + x ~ 1", DATA.assign(y=DATA["y"] + 1.5 ** DATA["t"]))
    with silenced():
        assert np.isfinite(getattr(res, method)(5)).all(axis=None)
        with pytest.raises(IdentificationError, match="unstable"):
            getattr(res, method)(3000)


def test_a_series_common_to_all_entities_has_no_equation():
    data = draw_var(np.random.default_rng(0), 50, 6, slopes()).eval("oil = sin(t * t)")
    with pytest.raises(IdentificationError, match="oil is the same for all entities"):
        pdyn.granger_var("y + oil ~ 1", data, entity="id", time="t")
    assert (
        pdyn.granger_var("y ~ L.oil", data, entity="id", time="t").fit().bse.notna().all(axis=None)
    )


PANEL = draw_var(np.random.default_rng(1), 2000, 8, slopes(0.2))


@pytest.mark.parametrize("transform", ["fd", "fod"])
@pytest.mark.parametrize("subset", [None, "t != 5"])
def test_sigma_leaves_out_the_dates_without_a_time_effect(transform, subset):
    def fitted(data):
        formula, keys = "y + x ~ TimeEffects | exog(L4.z)", {"entity": "id", "time": "t"}
        options = {"depth": 1, "transform": transform, "subset": subset}
        return pdyn.granger_var(formula, data, **keys, **options).fit()

    plain, shocked = fitted(PANEL), fitted(PANEL.eval("y = y + 9 * sin(t * t)"))
    assert_allclose(shocked.sigma, SIGMA, atol=0.15)
    assert_allclose(shocked.idiosyncratic, plain.idiosyncratic, atol=1e-7)
    assert_allclose(shocked.resid.diff()[1:], plain.resid.diff()[1:], atol=1e-7)
    assert_allclose(shocked.irf(2), plain.irf(2), atol=1e-7)


@pytest.mark.parametrize("entities", [1, 50])
def test_residuals_go_back_into_the_frame(entities):
    data = draw_var(np.random.default_rng(0), entities, 40 if entities == 1 else 5, slopes())
    keys = {"time": "t"} if entities == 1 else {"entity": "id", "time": "t"}
    lags = data.groupby("id")[["y", "x"]].shift().add_prefix("L.").assign(Intercept=1.0)
    frame = data.sample(frac=1, random_state=0)
    res = pdyn.granger_var("y + x ~ 1", frame, **keys).fit()
    frame[["e", "u"]] = res.resid
    expected = data[["y", "x"]] - lags[res.params.index] @ res.params
    assert_allclose(frame[["e", "u"]].sort_index(), expected)
