"""The pooled mean group against a likelihood that is written out entity by entity."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import optimize

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.errors import BiasWarning, FormulaError, IdentificationError, PanelWarning
from paneldyn.heterogeneous.engine.common_long_run import Profile
from paneldyn.montecarlo.designs.base import autoregress, tidy
from tests.panels import KEYS, draw_panel, quietly

FORMULA = "D.y ~ L.y + x + z + D.x + D.z"
LEVELS = "y ~ L.y + L(0:1).x + L(0:1).z"


@pytest.fixture(scope="module")
def data():
    return draw_panel(n_entities=8, n_dates=30, absent=0.04)


def fit(data, formula=FORMULA, fit=None, **options):
    return quietly(
        pdyn.pooled_mean_group(formula, data, **KEYS, correction=None, **options).fit, **fit or {}
    )


def by_entity(data):
    """Give each entity's rows, with lags that follow the calendar."""
    earlier = data.assign(t=data["t"] + 1)
    rows = data.merge(earlier, on=["id", "t"], suffixes=("", "_1"))
    rows = rows.assign(one=1.0, **{f"d{v}": rows[v] - rows[f"{v}_1"] for v in "yxz"})
    return [entity for _, entity in rows.groupby("id")]


def given_long_run(entities, theta, common):
    """Regress D.y on the error-correction term and the short-run terms, by entity."""
    own = ["one", "dx", "dz"]
    return [
        sm.OLS(e["dy"].to_numpy(), np.column_stack([e["y_1"] - e[common] @ theta, e[own]])).fit()
        for e in entities
    ]


@pytest.mark.parametrize(
    ("formula", "common"), [(FORMULA, ["x", "z"]), ("D.y ~ L.y + x + D.x + D.z", ["x"])]
)
def test_it_maximises_the_likelihood_and_has_the_usual_errors(data, formula, common):
    res, entities = fit(data, formula), by_entity(data)
    table = res.long_run()
    assert list(table.index) == common
    theta = table["estimate"].to_numpy()

    def llf(theta):
        return sum(ols.llf for ols in given_long_run(entities, theta, common))

    assert res.llf == pytest.approx(llf(theta), abs=1e-9)
    steps = 1e-3 * np.eye(len(theta))
    assert all(llf(theta + step) < res.llf > llf(theta - step) for step in steps)
    assert_allclose(optimize.approx_fprime(theta, llf, 1e-7), 0, atol=1e-4)

    fits, information = given_long_run(entities, theta, common), 0
    for ols, rows in zip(fits, entities, strict=True):
        x = rows[common].to_numpy()
        left = x - ols.model.exog @ np.linalg.lstsq(ols.model.exog, x, rcond=None)[0]
        information += ols.params[0] ** 2 / (ols.ssr / ols.nobs) * left.T @ left
    assert_allclose(table["std_error"], np.sqrt(np.diag(np.linalg.inv(information))))
    own = pd.DataFrame([ols.params for ols in fits], columns=["L.y", "Intercept", "D.x", "D.z"])
    assert_allclose(res.entity_params[own.columns], own)
    assert_allclose(res.bse[own.columns], own.sem())
    assert_allclose(res.entity_adjustment, own["L.y"])
    assert_allclose(res.adjustment().iloc[0, :2], own["L.y"].agg(["mean", "sem"]))
    assert_allclose(res.resid, np.concatenate([ols.resid for ols in fits]), atol=1e-10)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
@pytest.mark.parametrize("other", [LEVELS, "D.y ~ L.y + L.x + L.z + D.x + D.z"])
def test_every_way_to_write_the_model_gives_the_same(data, other, cov_type):
    res, same = (fit(data, formula, {"cov_type": cov_type}) for formula in (FORMULA, other))
    assert_frame_equal(same.long_run(), res.long_run())
    assert_frame_equal(same.adjustment(), res.adjustment())
    assert same.llf == pytest.approx(res.llf)
    impact, expected = same.t_test("x = 0" if other == LEVELS else "D.x = 0"), res.t_test("x + D.x")
    assert_allclose([impact.effect, impact.sd[0]], [expected.effect, expected.sd[0]])
    columns = ["estimate", "std_error"]
    assert_allclose(same.long_run(method="ratio_of_means")[columns], res.long_run()[columns])


@settings(max_examples=8)
@given(st.integers(0, 99), *[st.sampled_from([1e-8, 1.0, 1e8])] * 2, st.sampled_from([0, 1e6]))
def test_order_units_and_origins_do_not_matter(seed, y_unit, x_unit, origin):
    data = draw_panel(seed, 6, 25)
    other = data.sample(frac=1, random_state=seed).assign(
        id=lambda rows: 50 - rows["id"],
        y=lambda rows: y_unit * (rows["y"] + origin),
        x=lambda rows: x_unit * (rows["x"] - origin),
    )
    res, moved = fit(data).long_run(), fit(other).long_run()
    assert_allclose(moved["estimate"] / [y_unit / x_unit, y_unit], res["estimate"], rtol=1e-6)
    assert_allclose(moved["std_error"] / [y_unit / x_unit, y_unit], res["std_error"], rtol=1e-6)


def test_the_influence_is_the_effect_of_one_entity_more():
    model = pdyn.pooled_mean_group(FORMULA, draw_panel(1, 400, 25), **KEYS)
    estimates, best, _ = model._estimate(model.regressions())
    more = model.take(np.append(np.arange(400), 7))
    change = more._estimate(more.regressions())[0].means() - estimates.means()
    assert_allclose(best.influence(np.isfinite(best.params))[:, 7], change, rtol=0.03)
    scores = lambda theta: Profile(best.entities, theta).scores.sum(axis=0)  # noqa: E731
    assert_allclose(-optimize.approx_fprime(best.theta, scores), best.curvature, rtol=1e-4)


def test_common_chooses_what_is_pooled(data):
    res = fit(data, common=["x"])
    assert list(res.long_run().index) == ["x"]
    ratios = -res.entity_params[["x", "z"]].div(res.entity_params["L.y"], axis=0)
    assert ratios["x"].std() < 1e-12 < 0.01 < ratios["z"].std()
    assert res.llf > fit(data).llf
    changes = fit(data, "D.y ~ L.y + x + D.z", common=["x", "D(z)"])
    assert list(changes.long_run().index) == ["x", "D.z"]
    assert list(fit(data, "D.y ~ LD.y + D.x").long_run().index) == ["D.x"]


def test_subset_keeps_the_lags_of_other_rows(data):
    res = fit(data, subset="t >= 10 and id != 3")
    assert_frame_equal(res.tidy(), fit(data.query("t >= 9 and id != 3")).tidy())
    rows = data[res.sample.mask]
    assert list(zip(rows["id"], rows["t"], strict=True)) == list(res.resids.index)


def test_bootstrap_and_clusters():
    data = draw_panel(0, 60, 25)
    robust = fit(data, fit={"cov_type": "robust"})
    res = fit(data, fit={"cov_type": "bootstrap", "reps": 60, "seed": 0})
    assert_allclose(res.bse, robust.bse, rtol=0.3)
    assert_allclose(res.long_run()["std_error"], robust.long_run()["std_error"], rtol=0.3)
    twins = pd.concat([data, data.assign(id=data["id"] + 100)]).assign(pair=lambda d: d["id"] % 100)
    clustered = fit(twins, fit={"cov_type": "clustered", "clusters": "pair"})
    assert_frame_equal(clustered.long_run(), robust.long_run())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_and_the_tools_of_the_core(data, remove_data):
    res, file = fit(data, FORMULA + " + EntityTrends"), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_frame_equal(loaded.long_run(), res.long_run())
    assert_series_equal(loaded.predict(data), res.predict(data))
    assert loaded.llf == res.llf
    assert "Log-likelihood" in str(pdyn.compare([loaded, res]))


def test_the_laboratory_knows_both_pooled_estimators():
    design = mc.HeterogeneousSlopes(N=10, T=40)
    # These slopes differ, so the default pooled CCE may give no interval.
    estimators = ["pooled_mean_group", mc.Estimator("pooled_cce", correction="jackknife")]
    study = mc.run(design, estimators, reps=3, seed=0)
    assert study.table["bias"].notna().sum() == 4


def draw_error_correction(seed, n_dates, speeds, long_runs=1.0, rho=1.0):
    x_shocks, errors = np.random.default_rng(seed).normal(size=(2, n_dates, len(speeds)))
    x = autoregress(x_shocks, rho)
    return tidy({"y": autoregress(speeds * long_runs * x + errors, 1 - speeds), "x": x})


def warnings_of(data, **options):
    return " ".join(
        quietly(
            pdyn.pooled_mean_group("D.y ~ L.y + x", data, correction=None).fit, **options
        ).warnings
    )


def test_the_usual_errors_get_a_warning_unless_the_panel_is_long():
    speeds = np.linspace(0.1, 0.4, 24)
    short = draw_error_correction(0, 33, speeds)
    with pytest.warns(PanelWarning) as caught:
        pdyn.pooled_mean_group("D.y ~ L.y + x", short, correction=None).fit()
    assert any("too small" in str(w.message) and "bootstrap" in str(w.message) for w in caught)
    assert any(w.category is BiasWarning for w in caught)
    assert "too small" not in warnings_of(short, cov_type="robust")
    assert warnings_of(draw_error_correction(0, 600, speeds, rho=0.5)) == ""


def test_entities_that_do_not_adjust_and_rival_maxima_are_reported():
    speeds = np.append(np.full(9, 0.3), -0.05)
    assert "1 of 10 entities (entity 9) have an adj" in warnings_of(
        draw_error_correction(0, 80, speeds)
    )
    long_runs = np.repeat([1.0, 5.0], [6, 5])
    data = draw_error_correction(0, 80, np.repeat([0.6, 0.8], [6, 5]), long_runs)
    res = quietly(pdyn.pooled_mean_group("D.y ~ L.y + x", data).fit)
    assert res.long_run().loc["x", "estimate"] == pytest.approx(5, abs=0.1)
    assert any("another maximum" in text for text in res.warnings)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x", {}, FormulaError, "needs a lag of the dependent"),
        ("D.y ~ x + D.x", {}, FormulaError, "needs a lag of the dependent"),
        ("y ~ L.y + L.y:x + x", {}, FormulaError, "interaction"),
        ("y ~ L.y", {}, FormulaError, "regressor in levels"),
        ("D.y ~ L.y + D.x", {}, FormulaError, "regressor in levels"),
        ("y ~ L.y + group", {}, FormulaError, "varies within"),
        (FORMULA, {"common": ["v"]}, FormulaError, "lists v, but .* x, z"),
        (FORMULA, {"common": "x"}, ValueError, "a list such as"),
        (FORMULA, {"weights": "group"}, ValueError, "weights= does not apply"),
        (FORMULA + " + TimeEffects", {}, FormulaError, "TimeEffects"),
        (FORMULA + " | iv(v)", {}, FormulaError, "no instruments"),
        (FORMULA, {"subset": "t < 6"}, IdentificationError, "too short"),
        ("y ~ L.y + twin", {}, IdentificationError, "fit exactly"),
    ],
)
def test_refusals(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(data.assign(twin=data["y"]), formula, **options)


def test_a_short_entity_is_named_and_has_no_influence(data):
    res = fit(data.query("id > 0 or t < 5"))
    assert "(id 0) as too short" in res.warnings[0]
    assert_frame_equal(res.tidy(), fit(data.query("id > 0")).tidy())


@pytest.mark.parametrize("formula", ["y ~ L.y + x + L.x", "D.y ~ L.y + x + D.x", "y ~ L.y + x"])
def test_the_corrected_coefficients_imply_the_common_long_run(formula):
    data = mc.HeterogeneousSlopes(N=15, T=60).draw(seed=3)
    res = quietly(pdyn.pooled_mean_group(formula, data).fit)
    implied = quietly(res.long_run, method="ratio_of_means")
    assert_allclose(implied.iloc[:, :2], quietly(res.long_run).iloc[:, :2], rtol=1e-8)
