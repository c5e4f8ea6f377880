"""Figures that date shocks, origins and units must not change, and figures that do not exist."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError
from tests.panels import FIRMS, KEYS, draw_panel, quietly

TIME = KEYS["time"]
DATA = draw_panel(n_entities=150, n_dates=11).assign(g=lambda d: d["id"] % 3)
DATA["date"] = DATA[TIME] - DATA[TIME].min()
SHOCKED = DATA.assign(
    y=DATA["y"] + 9 * np.sin(DATA["date"] ** 2), x=DATA["x"] + np.cos(DATA["date"])
)
LAGGED = "gmm(y, 2, 3) + iv(L(0:4).x)"


def all_figures(res, effects):
    tests = [res.sargan, res.hansen, res.ar_test(1), res.ar_test(2)]
    found = [*res.params[["L.y", "x"]], *res.bse[["L.y", "x"]], *(test.stat for test in tests)]
    found += [res.variance_ratio, *res.resid_transformed]
    if effects == "TimeEffects":
        found += [res.portmanteau(collapse=True).stat, *res.idiosyncratic]
        found += [*(res.resid - res.resid.mean()), pdyn.pesaran_cd(res).stat]
    return found


@pytest.mark.parametrize("effects", ["TimeEffects", "C(g):TimeEffects"])
@pytest.mark.parametrize(
    ("name", "bar", "options", "rows"),
    [
        ("difference_gmm", LAGGED, {"transform": "fod"}, "date >= 0"),
        ("difference_gmm", LAGGED, {}, "date >= 0"),
        ("difference_gmm", "gmm(y, 2, 2) + iv(x)", {}, "date != 5"),
        ("difference_gmm", "gmm(y, 2, 2) + iv(x)", {"subset": "3 < date < 9"}, "date >= 0"),
        ("difference_gmm", LAGGED, {"transform": "fod", "subset": "date != 7"}, "date >= 0"),
        ("level_gmm", "gmm(y, 1, 1, eq='level') + iv(L(0:3).x)", {}, "date >= 0"),
        ("level_gmm", "gmm(y, 1, 2, eq='level') + iv(x)", {"subset": "date > 3"}, "date >= 0"),
        ("dfgmm", "pred(x)", {}, "date >= 0"),
        ("dfiv", "exog(x)", {}, "date >= 0"),
    ],
)
def test_date_shocks_change_only_the_time_effects(name, bar, options, rows, effects):
    def fit(data):
        formula = f"y ~ L.y + x + {effects} | {bar}"
        model = getattr(pdyn, name)(formula, data.query(rows), **KEYS, **options)
        return all_figures(model.fit(1, cov_type="unadjusted"), effects)

    assert_allclose(quietly(fit, SHOCKED), quietly(fit, DATA), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "bar", "options"),
    [
        ("difference_gmm", f"| {LAGGED} + iv(DUMMIES)", {"transform": "fod"}),
        ("level_gmm", "| gmm(y, 1, 1, eq='level') + iv(L(0:3).x) + iv(DUMMIES)", {}),
        ("dfgmm", "| pred(x) + exog(DUMMIES)", {}),
        ("system_gmm", "", {}),
    ],
)
@pytest.mark.parametrize("dummies", ["C(date)", " + ".join(f"d{t}" for t in range(2, 11))])
def test_dummies_written_by_hand_give_the_figures_of_time_effects(name, bar, options, dummies):
    data = SHOCKED.sample(frac=0.95, random_state=0)
    data = data.assign(**{f"d{t}": 1.0 * (data["date"] == t) for t in range(2, 11)})

    def fit(right):
        res = getattr(pdyn, name)(f"y ~ L.y + x + {right}", data, **KEYS, **options).fit(1)
        return [*all_figures(res, "TimeEffects"), *res.predict(data).isna()]

    without = bar.removesuffix(" + iv(DUMMIES)").removesuffix(" + exog(DUMMIES)")
    found = quietly(fit, f"{dummies} {bar.replace('DUMMIES', dummies)}")
    assert_allclose(found, quietly(fit, f"TimeEffects {without}"), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"instruments": "bod"}])
def test_a_var_with_dummies_written_by_hand_is_the_var_with_time_effects(options):
    data = SHOCKED.sample(frac=0.95, random_state=0).eval("oil = sin(date)")
    by_hand, expected = (
        quietly(pdyn.granger_var(f"y + x ~ {right}", data, **KEYS, **options).fit)
        for right in ("oil + C(date)", "TimeEffects")
    )
    assert "oil" in by_hand.sample.dropped_columns
    assert_allclose(by_hand.irf(3), expected.irf(3), rtol=1e-5, atol=1e-8)
    assert_allclose(by_hand.idiosyncratic, expected.idiosyncratic, atol=1e-8)


@pytest.mark.parametrize("transform", ["fd", "fod"])
@pytest.mark.parametrize("origin", [3e3, 1e4, 1e5])
def test_a_system_with_time_effects_loses_no_instrument_to_a_large_mean(transform, origin):
    def fit(data):
        formula = "y ~ L.y + x + L.x + TimeEffects"
        res = pdyn.system_gmm(formula, data, **KEYS, depth=1, transform=transform).fit()
        return [res.n_instruments, res.params["L.y"], res.hansen.stat]

    moved = DATA.assign(y=DATA["y"] + origin, x=DATA["x"] - origin)
    assert_allclose(quietly(fit, moved), quietly(fit, DATA), rtol=1e-4)


def test_a_date_without_an_effect_has_no_prediction():
    model = pdyn.difference_gmm(
        f"y ~ L.y + x + TimeEffects | {LAGGED}", DATA, **KEYS, transform="fod"
    )
    res = quietly(model.fit)
    assert res.predict(DATA).notna().equals(DATA["date"] >= 4)
    assert model.predict(res.params, DATA).equals(res.predict(DATA))


def test_moments_in_levels_have_no_origin(firms):
    def fit(data, constant=""):
        formula = f"n ~ L.n + w + k {constant} | gmm(n, 2, 3) + iv(w + k)"
        linear = pdyn.difference_gmm(formula, data, **FIRMS).fit()
        res = pdyn.difference_gmm(f"{formula} + ahn_schmidt()", data, **FIRMS).fit()
        return [*res.params, *res.bse, res.hansen.stat, linear.portmanteau().stat]

    moved = firms.assign(k=firms["k"] + 50)
    assert_allclose(quietly(fit, moved), quietly(fit, firms), rtol=1e-6)
    assert not np.allclose(quietly(fit, moved, "- 1"), quietly(fit, firms, "- 1"), rtol=0.01)


def test_a_singular_second_weight_gives_one_step_in_any_units():
    data = draw_panel(n_entities=35, n_dates=18)
    formula = "y ~ L.y + x + TimeEffects | gmm(y, 2) + gmm(x, 1)"
    res, scaled = (
        quietly(pdyn.system_gmm(formula, frame, **KEYS).fit)
        for frame in (data, data.assign(x=data["x"] * 1000))
    )
    one_step = quietly(pdyn.system_gmm(formula, data, **KEYS).fit, 1)
    assert_allclose(res.tidy(), one_step.tidy())
    assert_allclose(scaled.tvalues, res.tvalues, rtol=1e-6)
    assert "singular" in res.hansen.reason
    assert "takes one step" in str(res.summary())


def test_an_exactly_identified_var_needs_no_second_weight():
    data = draw_panel(n_entities=39, n_dates=31)
    model = pdyn.granger_var("y + x ~ TimeEffects", data, **KEYS, depth=1, collapse=True)
    assert_allclose(quietly(model.fit, 2).params, quietly(model.fit, 1).params)


def test_rows_alone_in_their_group_do_not_change_the_small_sample_factor():
    data = DATA.assign(g=np.where(DATA["id"] < 60, DATA["id"] + 3, DATA["g"]))
    formula = "y ~ L.y + x + C(g):TimeEffects | gmm(y, 2, 3) + iv(x)"
    whole, rest = (
        quietly(pdyn.difference_gmm(formula, frame, **KEYS).fit, small=True)
        for frame in (data, data.query("id >= 60"))
    )
    assert_allclose(whole.tidy(), rest.tidy(), rtol=1e-6)


def test_an_exact_fit_has_no_errors_or_tests():
    data = DATA.assign(y=2 * DATA["x"] + DATA["id"])
    res = quietly(pdyn.difference_gmm("y ~ x | gmm(x, 1, 2)", data, **KEYS).fit)
    assert_allclose(res.params, [2])
    tests = [res.wald, res.sargan, res.hansen, res.ar_test(2), res.portmanteau()]
    assert np.isnan([*res.bse, *(test.pvalue for test in tests)]).all()
    assert "fits exactly" in str(res.summary())


def test_a_series_that_dummies_span_gets_no_coefficient(firms):
    terms = "oil + C(year)"
    data = firms.assign(oil=np.sin(firms["year"]))
    model = pdyn.difference_gmm(f"n ~ L.n + {terms} | gmm(n, 2) + iv({terms})", data, **FIRMS)
    assert "oil" in quietly(model.fit).sample.dropped_columns


def test_later_edits_of_the_frame_do_not_reach_the_model():
    data, options = DATA.copy(), {"cov_type": "clustered", "clusters": "c"}
    data["c"] = data["id"] // 3
    model = pdyn.within("y ~ x", data, **KEYS)
    before = model.fit(**options).bse
    data.loc[:, "c"] = data["id"] % 40
    assert model.fit(**options).bse.equals(before)


def test_predict_takes_nothing_for_something_else():
    res = quietly(pdyn.within("y ~ x + I(x.rank())", DATA, **KEYS).fit)
    with pytest.raises(PanelDataError, match="other rows"):
        res.predict(DATA.query("id < 20"))
    with pytest.raises(FormulaError, match="name no coefficient"):
        res.model.predict(pd.Series({"a": 1.0, "b": 2.0}))
