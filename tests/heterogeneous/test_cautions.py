"""The warnings of the estimators for long panels come when they should, and only then."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import BiasWarning, PanelWarning
from paneldyn.heterogeneous.engine.bias import mean_bias
from paneldyn.montecarlo.designs.base import autoregress, tidy
from scripts.long_panel_simulations import draw_ardl
from tests.panels import KEYS, draw_panel, quietly

FORMULA = "y ~ L.y + x"
pytestmark = pytest.mark.filterwarnings("error::paneldyn.errors.BiasWarning")


def draw(n, rows, lag, **options):
    return draw_ardl(np.random.default_rng(0), n, rows, lag, **options)[0]


@pytest.mark.parametrize("correction", [None, "kp1", "kp2", "dbc1", "dbc2"])
def test_a_short_wide_persistent_panel_gets_the_warning(correction):
    with pytest.warns(BiasWarning, match=r"finite-sample bias of L\.y.*use dfgmm"):
        pdyn.mean_group(FORMULA, draw(300, 20, 0.9), correction=correction).fit()


@pytest.mark.parametrize("correction", [None, "dbc1", "dbc2", "jackknife"])
def test_a_long_panel_gets_none(correction):
    res = pdyn.mean_group(FORMULA, draw(20, 200, 0.5), correction=correction).fit()
    assert res.warnings == ()
    assert res.long_run().loc["x", "estimate"] == pytest.approx(2, abs=0.4)


def test_a_static_model_gets_none():
    assert pdyn.mean_group("y ~ x", draw(300, 8, 0.0)).fit().warnings == ()


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("y ~ L(1:2).y + x", [0.4, 0.2, 0.5]),
        ("I(100 * D.y) ~ L.y + LD.y + x", [-40, -20, 50]),
    ],
)
def test_the_first_order_bias_is_that_of_a_simulation(formula, truth):
    x, errors = np.random.default_rng(0).normal(size=(2, 90, 4000))
    x = autoregress(x, 0.7)
    data = tidy({"y": autoregress(0.5 * x + errors, 0.4, 0.2)[40:], "x": x[40:]})
    regressions = pdyn.mean_group(formula, data).regressions()
    dynamics, fits = read_dynamics(regressions.design, regressions.names), regressions.fits
    bias_at = mean_bias(regressions, dynamics, fits.root, regressions.rows)
    expected = bias_at(dynamics.polynomial(np.append(0.0, truth)))[1:]
    found, errors = fits.params[1:].mean(axis=1) - truth, fits.params[1:].std(axis=1) / 4000**0.5
    assert np.abs(found / errors).max() > 10
    # The terms of order 1/T^2 are about a tenth.
    assert (np.abs(found - expected) < 3 * errors + 0.1 * np.abs(expected)).all()


def test_pooled_cce_knows_its_bias():
    data = draw(400, 30, 0.5, spread=0.0, factor=1.0)
    with pytest.warns(BiasWarning, match="Remove correction=") as caught:
        res = pdyn.pooled_cce(FORMULA, data, correction=None).fit()
    stated = float(str(caught[0].message).split("about ")[1].split(",")[0])
    assert stated == pytest.approx(0.5 - res.params["L.y"], rel=0.3)


def test_pooling_unequal_lags_gets_a_warning():
    with pytest.warns(BiasWarning, match="slopes differ"):
        pdyn.pooled_cce(FORMULA, draw(60, 200, 0.5, spread=0.4, slope=0.0)).fit()


def test_noise_that_puts_estimates_past_one_is_no_reason_to_warn_of_them():
    res = quietly(pdyn.mean_group(FORMULA, draw(100, 20, 0.9), correction="jackknife").fit)
    assert res.n_unstable > 10
    assert not any("explosive" in text or "unstable" in text for text in res.warnings)
    # The ratios are kept, and the doubt about their mean stands where it is shown.
    assert res.entity_long_run.notna().all(axis=None)
    with pytest.warns(BiasWarning, match="too close to zero.*ratio_of_means"):
        res.long_run()
    assert "ratio_of_means" in str(res.summary())


def test_the_ratios_of_corrected_coefficients_are_biased():
    data = draw(300, 40, 0.8, spread=0.0)
    with pytest.warns(BiasWarning, match="mean long run of x"):
        biased = quietly(pdyn.mean_group(FORMULA, data, correction="kp2").fit).long_run()
    direct = quietly(pdyn.mean_group(FORMULA, data, correction="dbc2").fit).long_run()
    assert direct.loc["x", "lower"] < 5 < min(direct.loc["x", "upper"], biased.loc["x", "lower"])


@pytest.mark.parametrize(("function", "width"), [(pdyn.mean_group, 9), (pdyn.pooled_cce, 7)])
def test_thin_halves_get_a_warning(function, width):
    options = {"cce": True, "cce_lags": 1, "correction": "jackknife"}
    model = function("y ~ x + z", draw_panel(0, 10, 21), **KEYS, **options)
    with pytest.warns(
        PanelWarning, match=f"as many coefficients as rows: {width} for as few as 10"
    ):
        model.fit()
    assert function("y ~ x + z", draw_panel(0, 10, 41), **KEYS, **options).fit().warnings == ()


@pytest.mark.parametrize("options", [{}, {"correction": "dbc2"}, {"cce": True, "cce_lags": 1}])
@pytest.mark.parametrize("origin", [1e6, 1e9])
def test_a_large_mean_is_not_collinearity(options, origin):
    data = draw(12, 30, 0.5)
    res, moved = (
        quietly(pdyn.mean_group(FORMULA, rows, **options).fit) for rows in (data, data + origin)
    )
    assert_allclose(moved.params[1:], res.params[1:], rtol=1e-5)
    assert_allclose(moved.bse[1:], res.bse[1:], rtol=1e-5)
    assert moved.warnings == res.warnings


@pytest.mark.parametrize("correction", [None, "dbc2", "jackknife"])
def test_subset_is_a_cut_that_keeps_the_lag(correction):
    data = draw_panel(0, 8, 30)
    model = pdyn.mean_group(FORMULA, data, **KEYS, correction=correction, subset="t > 7 & id > 1")
    cut = pdyn.mean_group(FORMULA, data.query("t >= 7 & id > 1"), **KEYS, correction=correction)
    res, expected = quietly(model.fit), quietly(cut.fit)
    assert_allclose(res.entity_params, expected.entity_params)
    assert res.warnings == expected.warnings
    assert res.sample.mask.tolist() == data.eval("t > 7 & id > 1").tolist()


def test_the_tests_of_pooling_take_a_subset():
    data, options = draw_panel(0, 8, 20), {**KEYS, "subset": "t > 7 & id > 1"}
    cut = data.query("t >= 7 & id > 1")
    for test, formula in [(pdyn.pesaran_cd, "D.y"), (pdyn.pesaran_yamagata, FORMULA)]:
        assert test(formula, data, **options).stat == pytest.approx(test(formula, cut, **KEYS).stat)
    expected = pdyn.pesaran_cd("y", cut.query("t > 7"), **KEYS).stat
    assert pdyn.pesaran_cd(data["y"], data, **options).stat == pytest.approx(expected)
    with pytest.raises(ValueError, match="remove subset="):
        pdyn.pesaran_cd(pdyn.mean_group("y ~ x", data, **KEYS).fit(), subset="t > 7")


def test_the_test_of_dependence_says_when_most_entities_have_no_values():
    data = draw_panel(0, 10, 8)
    data["y"] = data["y"].where(data["id"] < 4)
    for values in ("D.y", data["y"]):
        with pytest.warns(PanelWarning, match=r"Dropped 6 of 10 entities \(id 4, 5"):
            pdyn.pesaran_cd(values, data, **KEYS)
        assert pdyn.pesaran_cd(values, data, **KEYS, subset="id < 6").n_pairs == 6


@pytest.mark.parametrize("function", [pdyn.mean_group, pdyn.pooled_mean_group])
def test_common_shocks_get_a_warning(function):
    data = draw(20, 200, 0.5, spread=0.0, factor=1.0)
    with pytest.warns(BiasWarning, match=r"share shocks.*movements of L\.y, x.*cce=True"):
        function(FORMULA, data.query("time >= entity")).fit(cov_type="robust")
    res = quietly(pdyn.mean_group(FORMULA, data, cce=True).fit)
    assert not any("share shocks" in text for text in res.warnings)


def test_common_shocks_that_no_regressor_shares_are_harmless():
    data = draw(20, 200, 0.0, spread=0.0)
    data["y"] += np.sin(data.index.get_level_values("time").to_numpy() ** 2.0)
    res = pdyn.mean_group("y ~ x", data).fit()
    assert pdyn.pesaran_cd(res).pvalue < 1e-6
    assert res.warnings == ()
