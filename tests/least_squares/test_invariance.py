"""What must not move a fit, and the figures that the data cannot give."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelWarning
from tests.panels import quietly

ESTIMATORS = [
    ("pooled", {}, ""),
    ("within", {}, ""),
    ("within", {}, " | iv(L.n + ys + L.ys + {})"),
    ("within", {"correction": "moments"}, ""),
    ("within", {"correction": "jackknife"}, ""),
    ("local_projections", {"shock": "w", "horizons": 1}, ""),
]


@pytest.fixture
def firms():
    return pdyn.datasets.employment()


def fit(name, formula, data, options=None, **settings):
    model = getattr(pdyn, name)(formula, data, entity="firm", time="year", **options or {})
    return quietly(model.fit, **settings)


def slopes(res):
    return res.tidy().filter(["L.n", "w", "h0", "h1"], axis=0)[["estimate", "std_error"]]


@pytest.mark.parametrize(("name", "options", "bar"), ESTIMATORS)
@pytest.mark.parametrize("controls", ["k + v + I(v**2) + I(v**3)", "k + v + I(v**2)"])
def test_a_large_mean_costs_no_regressor(firms, name, options, bar, controls):
    formula = f"n ~ L.n + w + {controls}" + bar.format(controls)
    raw = fit(name, formula, firms.assign(v=1.0 * firms["year"], k=firms["k"] + 1e6), options)
    centred = fit(name, formula, firms.assign(v=firms["year"] - 1980.0), options)
    assert not raw.sample.dropped_columns
    assert_allclose(slopes(raw), slopes(centred), rtol=1e-5)


def test_a_cubic_in_the_year_is_reported_on_its_own_scale_on_dask(firms):
    dd = pytest.importorskip("dask.dataframe")
    parts = dd.from_map(lambda part: part, [part for _, part in firms.groupby(firms["firm"] % 3)])
    formula = "n ~ w + v + I(v**2) + I(v**3)"
    raw = fit("within", formula, parts.assign(v=1.0 * parts["year"])).params
    centred = fit("within", formula, firms.assign(v=firms["year"] - 1980.0)).params
    cubic = np.polynomial.Polynomial([0, *centred[1:]])(np.polynomial.Polynomial([-1980, 1]))
    assert_allclose(raw, [centred["w"], *cubic.coef[1:]], rtol=1e-6)


@pytest.mark.parametrize(("name", "options", "bar"), ESTIMATORS)
def test_a_constant_for_each_date_moves_only_the_time_effects(firms, name, options, bar):
    formula = "n ~ L.n + w + k + TimeEffects" + bar.format("k")
    shock = 1e4 * np.sin(firms["year"])
    moved = firms.assign(
        **{v: firms[v] + j * shock for j, v in enumerate(["n", "w", "k", "ys"], 1)}
    )
    before, after = (fit(name, formula, data, options) for data in (firms, moved))
    assert_allclose(slopes(after), slopes(before), rtol=1e-5)


def test_a_common_series_has_no_coefficient_beside_year_dummies(firms):
    firms["oil"] = np.sin(firms["year"])
    with pytest.warns(PanelWarning, match="Dropped oil"):
        res = pdyn.within("n ~ oil + w + C(year)", firms, entity="firm", time="year").fit()
    assert_allclose(res.params, fit("within", "n ~ w + C(year)", firms).params)


@pytest.mark.parametrize("cov_type", ["robust", "unadjusted"])
def test_an_exact_fit_has_no_standard_errors(firms, cov_type):
    res = fit("within", "I(2 * w - k) ~ w + k", firms, cov_type=cov_type)
    assert_allclose(res.params, [2, -1])
    assert res.pvalues.isna().all()
    assert "fits exactly" in str(res.summary())


def test_the_degrees_of_freedom_count_the_effects(firms):
    panel = firms.set_index(["firm", "year"])
    expected = PanelOLS.from_formula("n ~ w + k + EntityEffects", panel).fit()
    assert fit("within", "n ~ w + k", firms).df_resid == expected.df_resid
    by_sector = fit("within", "n ~ w + k", firms, cov_type="clustered", clusters="sector")
    assert by_sector.f_test("w = 0").df_denom <= 8


def test_statas_factor_counts_the_constant(firms):
    plain, small = (fit("within", "n ~ w + k", firms, small=flag) for flag in (False, True))
    assert_allclose(small.cov / plain.cov, 140 / 139 * 1030 / (1031 - 3))


def test_rows_alone_in_their_group_and_date_do_not_count(firms):
    firms["g"] = np.where(firms["firm"] <= 30, 0, firms["firm"])
    formula = "n ~ w + k + C(g):TimeEffects"
    kept = firms[firms.groupby(["g", "year"])["n"].transform("size") > 1]
    whole, expected = (fit("within", formula, data, small=True) for data in (firms, kept))
    assert_allclose(whole.tidy(), expected.tidy(), rtol=1e-6)


def test_a_projection_keeps_a_level_that_occurs_only_where_y_is_missing(firms):
    is_hidden = (firms["year"] == 1979) & (firms["firm"] % 3 > 0)
    firms = firms.assign(g=np.where(is_hidden, 2, firms["year"] % 2), n=firms["n"].mask(is_hidden))
    options = {"shock": "w", "horizons": 2, "correction": None}
    path = fit("local_projections", "n ~ w + C(g)", firms, options)
    own = fit("within", "F2.n ~ w + C(g)", firms)
    assert path.by_horizon["nobs"][2] == own.nobs
    assert_allclose(path.params["h2"], own.params["w"])
    assert not any("Dropped" in text for text in path.warnings)


def test_figures_after_the_jackknife_follow_its_coefficients(firms):
    res = fit("within", "n ~ L.n + w + k + TimeEffects", firms, {"correction": "jackknife"})
    lag, slope = res.params[["L.n", "w"]]
    assert_allclose(res.nlcom("w * L.n ** 2")["estimate"], slope * lag**2)


@pytest.mark.parametrize(
    ("name", "formula"),
    [("pooled", "n ~ w | iv(n)"), ("within", "n ~ w | iv(F.n)"), ("within", "n ~ w | iv(L2.n)")],
)
def test_an_instrument_that_holds_the_error_is_refused(firms, name, formula):
    with pytest.raises(FormulaError, match=r"not valid.*check_instruments=False"):
        fit(name, formula, firms)
    res = fit(name, formula, firms, {"check_instruments": False})
    assert any("not valid" in note for note in res.sample.notes)


def test_two_stages_with_600_dummies_have_a_summary():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(600), range(4)], names=["firm", "year"])
    data = pd.DataFrame(rng.normal(size=(2400, 4)), index, list("yxuv")).reset_index()
    data["x"] += data["u"] + data["v"]
    res = fit("pooled", "y ~ x + C(firm) | iv(u + v + C(firm))", data)
    assert "to first order" in str(res.summary(details=True))
    assert_allclose(res.bse["x"], fit("within", "y ~ x | iv(u + v)", data).bse["x"], rtol=0.01)
