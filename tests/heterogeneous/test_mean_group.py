"""What users of mean_group rely on: the sample, the refusals, inference and invariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.montecarlo.designs.base import autoregress, tidy
from tests.panels import KEYS, draw_panel, quietly

FORMULA = "y ~ L.y + x"
VARIANTS = [
    {},
    {"correction": "kp1"},
    {"correction": "dbc2"},
    {"correction": "jackknife"},
    {"cce": True},
    {"cce": True, "cce_lags": 2, "correction": "jackknife"},
]


@pytest.fixture
def data():
    return draw_panel(n_entities=12, n_dates=30)


def model(data, formula=FORMULA, **options):
    return pdyn.mean_group(formula, data, **KEYS, **{"correction": None} | options)


def fit(data, formula=FORMULA, **options):
    return quietly(model(data, formula, **options).fit)


def test_long_run_says_which_it_shows(data):
    res = model(data).fit()
    ratios = res.entity_params["x"] / (1 - res.entity_params["L.y"])
    means, pooled = res.long_run(), res.long_run(method="ratio_of_means")
    assert_allclose(means.loc["x", ["estimate", "std_error"]], [ratios.mean(), ratios.sem()])
    assert pooled.loc["x", "estimate"] == pytest.approx(res.params["x"] / (1 - res.params["L.y"]))
    assert "mean of the ratios" in repr(means)
    assert "ratio of the means" in repr(pooled)
    assert list(means) == list(pooled) == list(res.tidy())
    with pytest.raises(ValueError, match="ratio_of_means"):
        res.long_run(method="ratio")


@pytest.mark.parametrize("correction", [None, "kp2", "dbc1", "jackknife"])
def test_error_correction_form_is_the_same_model(data, correction):
    levels = fit(data, correction=correction)
    changes = fit(data, "D.y ~ L.y + x", correction=correction)
    assert_allclose(changes.params + np.array([0, 1, 0]), levels.params)
    assert_frame_equal(changes.long_run(), levels.long_run())
    assert changes.n_unstable == levels.n_unstable


def test_a_model_without_a_linear_long_run_still_fits(data):
    res = fit(data, "y ~ L.y + L.y:x + x")
    assert res.n_unstable is None
    assert "Long run" not in str(res.summary())
    with pytest.raises(FormulaError, match="not one number"):
        res.long_run()


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_dropped_entities_are_listed_and_have_no_influence(data, options):
    extra = draw_panel(1, 3, 30).assign(id=lambda rows: rows["id"] + 100)
    extra = extra.query("id == 102 | t < 1 + 2 * (id - 100)")
    extra = extra.assign(y=extra["y"].mask(extra["id"] == 102, 0.7))
    with pytest.warns(PanelWarning, match="as too short"):
        res = model(pd.concat([data, extra]), **options).fit()
    assert res.sample.dropped_entities == {"too short": [100, 101], "collinear": [102]}
    assert res.sample.lost["in a dropped entity"] == 2 + 29
    assert any("(id 102) as collinear" in note for note in res.sample.notes)
    clean = fit(data, **options)
    assert_frame_equal(res.entity_params, clean.entity_params)
    assert_series_equal(res.resids, clean.resids)
    assert (res.nobs, res.n_entities) == (res.resid.count(), 12)


def test_an_entity_needs_more_rows_than_coefficients(data):
    res = fit(data.query("id > 1 | t < 4 + id"))
    assert res.sample.dropped_entities == {"too short": [0]}


def test_rounding_error_is_not_variation(data):
    data["w"] = data["z"].mask(data["id"] == 3, 0.1 * data["t"])
    assert fit(data, "y ~ D2.w").sample.dropped_entities == {"collinear": [3]}


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_a_column_that_no_entity_identifies_is_dropped(data, options):
    res = fit(data, "y ~ group + L.y + x + I(2 * x)", **options)
    assert list(res.sample.dropped_columns) == ["group", "I(2 * x)"]
    assert "Dropped group, I(2 * x)" in res.warnings[0]
    assert_series_equal(res.params, fit(data, **options).params)


@pytest.mark.parametrize(("formula", "correction"), [(FORMULA, "kp1"), ("y ~ L(1:2).y + x", None)])
def test_explosive_entities_stay_in_with_a_warning(data, formula, correction):
    data.loc[data["id"] == 4, "y"] += 1.2 ** np.arange(30)
    with pytest.warns(PanelWarning, match=r"explosive.* 1 of 12 entities \(id 4\)"):
        res = model(data, formula, correction=correction).fit()
    assert (res.n_unstable, list(res.unstable_entities), res.n_entities) == (1, [4], 12)
    assert_series_equal(res.params, res.entity_params.mean())


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x",
        "y ~ L2.y",
        "y ~ L(1:2).y",
        "y ~ LD.y",
        "y ~ L.y + L.y:x",
        "y ~ L.y + F.y",
        "I(2 * y) ~ L.I(2 * D.y)",
    ],
)
def test_analytic_corrections_say_what_they_cover(data, formula):
    with pytest.raises(FormulaError, match="covers models with exactly one lag"):
        model(data, formula, correction="kp1")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FORMULA, {"correction": "dbc1", "cce": True}, ValueError, "covers .*'jackknife'"),
        (FORMULA, {"correction": "KP1"}, ValueError, "choose from"),
        (FORMULA, {"cce": "no"}, ValueError, "True or False"),
        (FORMULA, {"cce_lags": 2}, ValueError, "Add cce=True"),
        (FORMULA, {"cce": True, "cce_lags": -1}, ValueError, "at least 0"),
        (FORMULA, {"cce": True, "cce_lags": 10**9}, IdentificationError, "fewer lags"),
        (FORMULA, {"cce": True, "cce_lags": 12}, IdentificationError, "too short.*for averages"),
        (FORMULA, {"corection": "kp1"}, TypeError, "no option"),
        ("y ~ x + TimeEffects", {}, FormulaError, "cce=True"),
        ("y ~ x | iv(z)", {}, FormulaError, "no instruments"),
        ("y ~ 0", {}, IdentificationError, "no coefficient"),
        ("y ~ x + I(t > 20)", {"correction": "jackknife"}, IdentificationError, "half.*t > 20"),
    ],
)
def test_refusals(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(data, formula, **options)


@pytest.mark.parametrize("cce", [False, True])
@pytest.mark.parametrize("rows", ["id == 0", "t < 3", "t < 4 | id == 0"])
def test_two_entities_are_needed(data, rows, cce):
    with pytest.raises(IdentificationError, match="At least 2 entities"):
        fit(data.query(rows), cce=cce)


def test_analytic_corrections_name_a_gap(data):
    data = data.query("id != 5 | t != 10")
    with pytest.raises(PanelDataError, match=r"gap before \(id 5, t 12\)"):
        fit(data, correction="kp2")
    assert fit(data, correction="jackknife").nobs == 12 * 29 - 2


def test_a_correction_that_overflows_is_refused():
    data = draw_panel(0, 3, 200)
    data.loc[data.index[-1], "y"] = 1e12
    with pytest.raises(IdentificationError, match="entities 2 are so explosive"):
        fit(data, correction="kp1")


@pytest.mark.parametrize("common", ["np.sin(t)", "I(t - id)"])
def test_a_common_regressor_is_a_control_without_a_coefficient(data, common):
    res = fit(data, f"y ~ x + {common}", cce=True)
    assert list(res.params.index) == ["Intercept", "x"]
    rows = data.join(data.groupby("t")[["y", "x"]].mean().add_suffix("_m"), on="t").query("id == 2")
    expected = sm.OLS.from_formula(f"y ~ x + {common} + y_m + x_m", rows).fit()
    assert res.entity_params.at[2, "x"] == pytest.approx(expected.params["x"])


def test_averages_of_demeaned_data_add_nothing(data):
    data[["y", "x"]] -= data.groupby("t")[["y", "x"]].transform("mean")
    assert_series_equal(fit(data, cce=True).params, fit(data).params)


def test_a_date_with_one_entity_is_left_out(data):
    res = model(data.query("t < 29 | id == 0"), "y ~ x", cce=True).fit()
    assert res.sample.lost == {"the only row of its date": 1}
    assert_allclose(
        res.tidy().loc["x"], fit(data.query("t < 29"), "y ~ x", cce=True).tidy().loc["x"]
    )


def test_cce_and_the_jackknife_remove_their_biases():
    rng, shape = np.random.default_rng(0), (110, 1000)
    factor = autoregress(rng.normal(size=(shape[0], 1)), 0.6)
    x = factor * rng.normal(1, 0.5, shape[1]) + rng.normal(size=shape)
    y = autoregress(x + factor * rng.normal(1, 0.5, shape[1]) + rng.normal(size=shape), 0.5)
    data = tidy({"y": y[50:], "x": x[50:]})
    variants = [
        {"correction": None},
        {"cce": True, "correction": None},
        {"cce": True, "correction": "jackknife"},
    ]
    plain, cce, both = (quietly(pdyn.mean_group(FORMULA, data, **v).fit) for v in variants)
    assert plain.params["x"] > 1.3
    assert cce.params["x"] == pytest.approx(1, abs=0.03)
    assert abs(both.params["L.y"] - 0.5) < abs(cce.params["L.y"] - 0.5) / 2


def test_clustered_errors_are_those_of_a_regression_on_a_constant(data):
    data["region"] = data["id"] % 5
    with pytest.warns(PanelWarning, match="few clusters, only 5 of region"):
        res = model(data).fit(cov_type="clustered", clusters="region", small=True)
    for values, found in [
        (res.entity_params["x"], res.tidy().loc["x"]),
        (res.entity_long_run["x"], res.long_run().loc["x"]),
    ]:
        groups = {"groups": np.arange(12) % 5}
        expected = sm.OLS(values.to_numpy(), np.ones(12)).fit("pinv", "cluster", groups, True)
        assert_allclose(found[["std_error", "pvalue"]], [*expected.bse, *expected.pvalues])
    with pytest.raises(IdentificationError, match="one cluster"):
        model(data.assign(region=1)).fit(cov_type="clustered", clusters="region")
    with pytest.raises(ValueError, match="choose from 'robust'"):
        model(data).fit(cov_type="unadjusted")


def test_bootstrap_agrees_with_the_spread_and_skips_dropped_entities():
    data = draw_panel(0, 41, 20).query("id < 40 | t < 2")
    plain = fit(data)
    res = quietly(model(data).fit, cov_type="bootstrap", reps=150, seed=1)
    assert_allclose(res.bse, plain.bse, rtol=0.2)
    assert_allclose(res.long_run()["std_error"], plain.long_run()["std_error"], rtol=0.2)
    assert_series_equal(res.bootstrap_params.std(), res.bse)
    clean = model(data.query("id < 40")).fit(cov_type="bootstrap", reps=5, seed=1)
    assert_frame_equal(clean.bootstrap_params, res.bootstrap_params[:5])


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1", "y ~ L.y"])
def test_bootstrap_of_any_model(data, formula):
    res = quietly(model(data, formula, cce=True).fit, cov_type="bootstrap", reps=4, seed=1)
    assert (res.bse > 0).all()
    assert "bootstrap" in str(res.summary())


@given(st.sampled_from(VARIANTS), *[st.sampled_from([1e-9, 1.0, 1e9])] * 2, st.integers(0, 99))
def test_order_labels_and_units_do_not_matter(options, y_unit, x_unit, seed):
    data = draw_panel(seed, 8, 30)
    other = data.sample(frac=1, random_state=seed).assign(
        id=lambda rows: "e" + (50 - rows["id"]).astype(str),
        t=lambda rows: 1800 + 5 * rows["t"],
        y=lambda rows: y_unit * rows["y"],
        x=lambda rows: x_unit * rows["x"],
    )
    res, moved = fit(data, **options), fit(other, **options)
    assert_allclose(moved.params / [y_unit, 1, y_unit / x_unit], res.params, rtol=1e-7)
    assert_allclose(*(quietly(each.long_run)["pvalue"] for each in (moved, res)), rtol=1e-6)
    for test in (pdyn.pesaran_cd, pdyn.pesaran_yamagata):
        assert test(moved).stat == pytest.approx(test(res).stat)


def test_predictions_use_each_entitys_own_coefficients(data):
    res = fit(data.query("t >= 5"), FORMULA + " + EntityTrends", correction="kp1")
    rows = data.query("id == 3")
    columns = np.column_stack([np.ones(30), rows["t"] - 5, rows["y"].shift(), rows["x"]])
    expected = columns @ res.entity_params.loc[3].to_numpy()
    assert_allclose(res.predict(rows), expected)
    assert_allclose(res.predict(rows[20:])[1:], expected[21:])
    assert_allclose(res.fitted_values[3], expected[6:])
    assert_allclose(res.model.predict(res.params, rows), columns @ res.params.to_numpy())
    with pytest.warns(PanelWarning, match="99 were not in the fit"):
        assert res.predict(rows.assign(id=99)).isna().all()
    with pytest.raises(IdentificationError, match="fittedvalues"):
        fit(data, cce=True).predict(rows)


def test_pandas_objects_and_entity_effects(data):
    frame = data.set_index(["id", "t"])
    expected = fit(data, "y ~ x + z").params
    assert_series_equal(pdyn.MeanGroup(frame["y"], frame[["x", "z"]]).fit().params, expected)
    assert_series_equal(fit(data, "y ~ x + z - 1 + EntityEffects").params, expected)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_keep_their_figures(data, tmp_path, remove_data):
    res = fit(data, correction="dbc2")
    res.save(tmp_path / "res.pickle", remove_data=remove_data)
    loaded = pickle.loads((tmp_path / "res.pickle").read_bytes())
    assert str(loaded.summary()) == str(res.summary())
    assert "Pesaran CD" in str(loaded.summary())
    assert_frame_equal(loaded.long_run(), res.long_run())
    assert_series_equal(loaded.predict(data), res.predict(data))
    if remove_data:
        with pytest.raises(PanelDataError, match="needs the observations"):
            pdyn.pesaran_cd(loaded)
    else:
        assert_series_equal(loaded.resid, res.resid)


@pytest.mark.parametrize("y", ["x", "1.0"])
def test_an_exact_fit_has_no_standard_errors(data, y):
    res = fit(data.eval(f"y = {y}"), "y ~ x")
    assert res.bse.isna().all()
    assert "fits exactly" in " ".join(str(res.summary()).split())
