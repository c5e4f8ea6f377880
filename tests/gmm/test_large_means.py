"""A variable that is far from zero gives the fit that it gives near zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import FIRMS, KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=200, n_dates=8).assign(g=lambda d: d["id"] % 3)


def figures(res, names):
    """Return what neither the origin of a variable nor the basis of a trend may change."""
    tests = [res.sargan, res.hansen, res.ar_test(1), res.ar_test(2)]
    counts = [len(res.params), res.n_instruments]
    return np.r_[res.params[names], res.bse[names], [test.stat for test in tests], counts]


@pytest.mark.parametrize("steps", [1, 2, "iterate"])
@pytest.mark.parametrize(
    ("name", "formula", "transform"),
    [
        ("difference_gmm", "y ~ L.y + x + TimeEffects", "fd"),
        ("difference_gmm", "y ~ L.y + x + C(g):TimeEffects", "fd"),
        ("difference_gmm", "y ~ L.y + x + TimeEffects", "fod"),
        ("level_gmm", "y ~ L.y + x", "fd"),
        ("level_gmm", "y ~ L.y + x + C(g):TimeEffects", "fd"),
    ],
)
def test_the_origin_changes_nothing_that_the_effects_absorb(name, formula, transform, steps):
    options = KEYS | {"collapse": False} | ({} if name == "level_gmm" else {"transform": transform})
    near, far = (
        quietly(getattr(pdyn, name)(formula, data, **options).fit, steps)
        for data in (DATA, DATA.assign(y=DATA["y"] + 1e6, x=DATA["x"] - 1e7))
    )
    assert_allclose(figures(far, ["L.y", "x"]), figures(near, ["L.y", "x"]), rtol=1e-4)
    assert_allclose(far.instrument_strength(), near.instrument_strength(), rtol=1e-4)


@pytest.mark.parametrize("steps", [1, 2, "cue"])
def test_a_large_mean_moves_only_the_intercept(firms, steps):
    formula = "n ~ L.n + w + k | gmm(n, 2, 3) + iv(w) + iv(k, eq='level')"
    near, far = (
        quietly(pdyn.system_gmm(formula, data, **FIRMS).fit, steps)
        for data in (firms, firms.assign(k=firms["k"] + 1e6))
    )
    assert_allclose(figures(far, ["L.n", "k"]), figures(near, ["L.n", "k"]), rtol=1e-5)
    intercept = near.params["Intercept"] - 1e6 * near.params["k"]
    assert_allclose(far.params["Intercept"], intercept, rtol=1e-5)
    if steps != "cue":
        assert_allclose(far.diff_hansen()["stat"], near.diff_hansen()["stat"], rtol=1e-5)
        assert_allclose(far.robust_test("k").stat, near.robust_test("k").stat, rtol=1e-3)


@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm", "dfgmm"])
def test_a_polynomial_in_the_year_is_one_in_the_centred_year(name, power, firms):
    def fit(year):
        trend = " + ".join(f"I({year} ** {k})" for k in range(1, power + 1))
        bar = f"exog({trend})" if name == "dfgmm" else f"gmm(n, 2, 3) + iv({trend})"
        res = quietly(getattr(pdyn, name)(f"n ~ L.n + {trend} | {bar}", firms, **FIRMS).fit)
        return figures(res, ["L.n", res.params.index[-1]])

    assert_allclose(fit("year"), fit("(year - 1980)"), rtol=1e-4)


def test_a_weight_in_blocks_keeps_its_instruments():
    data = draw_panel(n_entities=200, n_dates=17)
    formula = "y ~ L.y + x + TimeEffects | gmm(y, 2) + iv(x)"
    near, far = (
        quietly(pdyn.difference_gmm(formula, frame, **KEYS, transform="fod").fit, 1)
        for frame in (data, data.assign(y=data["y"] + 1e7))
    )
    assert far._fit.linear.moments.in_blocks
    assert_allclose(figures(far, ["L.y", "x"]), figures(near, ["L.y", "x"]), rtol=1e-5)


def test_a_panel_var_has_no_origin():
    near, far = (
        quietly(pdyn.granger_var("y + x ~ TimeEffects", data, **KEYS, depth=2).fit)
        for data in (DATA, DATA.assign(y=DATA["y"] + 1e6))
    )
    assert_allclose(far.params, near.params, atol=1e-6)
    assert_allclose(far.bse, near.bse, rtol=1e-5)


def test_dask_gives_the_fit_in_memory():
    dd = pytest.importorskip("dask.dataframe")
    data = DATA.assign(x=DATA["x"] + 1e6).sort_values("id", ignore_index=True)
    formula = "y ~ L.y + x | gmm(y, 2, 3) + iv(x)"
    near, far = (
        quietly(pdyn.system_gmm(formula, frame, **KEYS).fit)
        for frame in (DATA, dd.from_pandas(data, npartitions=2))
    )
    assert far.n_instruments == near.n_instruments
    in_memory = quietly(pdyn.system_gmm(formula, data, **KEYS).fit)
    assert_allclose(figures(far, ["L.y", "x"]), figures(in_memory, ["L.y", "x"]), rtol=1e-5)


@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm"])
def test_true_collinearity_is_still_found(name, firms):
    data = firms.assign(born=1900 + firms["firm"] % 30, wk=(firms["w"] + firms["k"]).astype("f4"))
    data["age"] = data["year"] - data["born"]
    terms = "year + born + age + w + k + wk"
    res = quietly(
        getattr(pdyn, name)(f"n ~ L.n + {terms} | gmm(n, 2) + iv({terms})", data, **FIRMS).fit
    )
    assert res.sample.dropped_columns.keys() - {"born"} == {"age", "wk"}
