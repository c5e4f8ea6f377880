"""What all factor models promise: invariance, the account of the sample, refusals and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError
from paneldyn.factor.engine.observations import find_cells
from tests.factor.helpers import DYNAMIC, estimates, published, quiet, simulate, warned

CASES = {
    "fivu": (pdyn.fivu, DYNAMIC),
    "fivr": (pdyn.fivr, "y ~ L.y + x + EntityEffects"),
    "general": (pdyn.quasi_difference_gmm, DYNAMIC),
    "concentrated": (pdyn.quasi_difference_gmm, "y ~ x"),
}
EACH = pytest.mark.parametrize(("estimator", "formula"), CASES.values(), ids=CASES)
DATA = simulate(200, 7, seed=2)[0]
FIVE_DATES = DATA.query("t < 5")  # on which the scan for the intervals is quick
UNITS = st.sampled_from([1e-9, -1.0, 7.0, 1e9])


@EACH
@settings(max_examples=4)
@given(y_unit=UNITS, x_unit=UNITS, seed=st.integers(0, 99), steps=st.sampled_from([1, 2]))
def test_invariance(estimator, formula, y_unit, x_unit, seed, steps):
    rng, messy = np.random.default_rng(seed), DATA.reset_index()
    shocks = 10 * rng.normal(size=(2, 7))[:, messy["t"]]
    messy = messy.assign(
        y=(messy["y"] + shocks[0]) * y_unit,
        x=((messy["x"] + shocks[1]) * x_unit).astype("Float64"),
        id=rng.permutation(200).astype(str)[messy["id"]],
        t=pd.period_range("2001Q3", periods=7, freq="Q").astype(str)[messy["t"]],
    ).sample(frac=1, random_state=seed)
    before = messy.copy()
    res = quiet(estimator, formula, messy, entity="id", time="t", fit={"steps": steps})
    clean = quiet(estimator, formula, DATA, fit={"steps": steps})
    units = np.where(res.params.index == "x", y_unit / x_unit, 1.0)
    assert_allclose(res.params / units, clean.params, rtol=1e-8)
    assert_allclose(res.bse / np.abs(units), clean.bse, rtol=1e-7)
    assert_allclose(res.hansen.stat, clean.hansen.stat, rtol=1e-7)
    assert_allclose(res.factors, clean.factors, atol=1e-6)
    pd.testing.assert_frame_equal(messy, before)


@EACH
def test_a_fit_repeats_exactly_and_survives_saving(estimator, formula, tmp_path):
    options = {"factors": "auto", "max_factors": 1}
    res, again = (quiet(estimator, formula, FIVE_DATES, **options) for _ in range(2))
    assert res.params.equals(again.params)
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.resid.equals(res.resid)
    res.save(tmp_path / "fit", remove_data=True)
    bare = type(res).load(tmp_path / "fit")
    assert bare.summary(details=True).as_text() == res.summary(details=True).as_text()
    assert_allclose(bare.predict(FIVE_DATES).dropna(), res.fittedvalues)
    whole = res.summary(details=True)
    assert all("factor1" in text for text in (whole.as_html(), whole.as_latex()))


@pytest.mark.parametrize("name", ["fivu", "concentrated"])
def test_the_bootstrap_is_seeded_and_near_the_sandwich(name):
    estimator, formula = CASES[name]
    data = simulate(500, 5, seed=2)[0]
    options = {"cov_type": "bootstrap", "seed": 1}
    res = quiet(estimator, formula, data, fit=options | {"reps": 40})
    fewer = quiet(estimator, formula, data, fit=options | {"reps": 2})
    assert res.bootstrap_params.iloc[:2].equals(fewer.bootstrap_params)
    assert_allclose(res.bse, quiet(estimator, formula, data).bse, rtol=0.4)


@EACH
def test_clusters_of_copies_are_the_original_entities(estimator, formula):
    once = DATA.reset_index().assign(original=lambda frame: frame["id"])
    twice = pd.concat([once, once.assign(id=once["id"] + 1000)]).set_index(["id", "t"])
    res = quiet(estimator, formula, twice, fit={"cov_type": "clustered", "clusters": "original"})
    alone = quiet(estimator, formula, DATA)
    assert_allclose([res.params, res.bse], [alone.params, alone.bse], rtol=1e-6)
    if estimator is pdyn.fivu:  # among clusters, the robust test refers K to Student's distribution
        assert_allclose(res.conf_int(), alone.conf_int(), rtol=0.02)


@EACH
def test_rows_that_cannot_be_used_change_nothing(estimator, formula):
    index = pd.MultiIndex.from_tuples([(900, -3), (901, 2), (0, 9)], names=["id", "t"])
    extra = pd.DataFrame({"y": [1.0, np.nan, np.nan], "x": [np.nan, 5.0, np.nan]}, index)
    res, clean = (published(estimator, formula, data) for data in (pd.concat([DATA, extra]), DATA))
    assert_allclose(res.tidy(), clean.tidy(), rtol=1e-8)
    assert (res.nobs, res.n_entities, res.sample.given) == (clean.nobs, 200, len(DATA) + 3)


def test_a_date_with_a_handful_of_entities_is_left_out_and_counted():
    data = DATA.query("t < 6 or id < 3")
    res = pdyn.fivu(DYNAMIC, data).fit()
    assert res.sample.lost["fewer than 10 entities at that date"] == 3
    assert res.nobs == len(res.resid) == 1000
    assert_allclose(
        estimates(res), estimates(pdyn.fivu(DYNAMIC, DATA.query("t < 6")).fit()), rtol=1e-8
    )


def test_rows_without_any_instrument_are_counted():
    data = DATA.assign(z=DATA["x"].mask(DATA.index.get_level_values("id") < 5))
    res = quiet(pdyn.fivu, "y ~ x | pred(z)", data)
    assert res.sample.lost == {"missing instrument": 35}
    assert (res.n_entities, len(res.resid)) == (195, 195 * 7)


def test_the_balanced_subpanel_is_the_fit_on_the_whole_entities():
    res = pdyn.fivr(DYNAMIC, DATA.query("t < 5 or id >= 30"), balanced=True).fit()
    assert_allclose(res.tidy(), pdyn.fivr(DYNAMIC, DATA.query("id >= 30")).fit().tidy(), rtol=1e-8)
    assert res.sample.dropped_entities == {"not observed at every date": list(range(30))}


@EACH
def test_a_collinear_regressor_is_dropped_with_a_warning(estimator, formula):
    res = published(estimator, formula.replace(" x", " x + I(2 * x)", 1), DATA)
    assert list(res.sample.dropped_columns) == ["I(2 * x)"]
    assert warned(res, "collinear")
    assert_allclose(res.tidy(), published(estimator, formula, DATA).tidy(), rtol=1e-7)


def test_a_trait_is_estimated_with_a_warning():
    data = DATA.assign(trait=DATA.index.get_level_values("id") % 2)
    assert warned(quiet(pdyn.quasi_difference_gmm, "y ~ x + trait", data), "trait is a fixed trait")


def test_cells_are_matched_across_columns_dates_and_holes():
    series, trait = np.random.default_rng(0).normal(size=(2, 3, 30))
    lagged = np.vstack([np.full(30, np.nan), -2 * series[:-1]])
    holed = np.where(np.arange(30) == np.arange(3)[:, None], np.nan, trait[0])
    cells = find_cells(np.stack([series, lagged, holed], axis=1))
    assert cells.place.tolist() == [[0, -1, 1], [2, 0, 1], [3, 2, 1]]
    assert_allclose(cells.ratio[1:, 1], -2)
    assert_allclose(cells.values[1], trait[0])


@pytest.mark.parametrize("estimator", [pdyn.fivu, pdyn.fivr, pdyn.quasi_difference_gmm])
@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (DYNAMIC, {"factors": -1}, ValueError, "factors=-1"),
        (DYNAMIC, {"factors": 1.5}, ValueError, "factors=1.5"),
        (DYNAMIC, {"factors": True}, ValueError, "factors=True"),
        (DYNAMIC, {"factors": "bic"}, ValueError, "one of 'auto', 'aic'"),
        (DYNAMIC, {"max_factors": 2}, ValueError, "applies only"),
        (DYNAMIC, {"depth": 0}, ValueError, "depth=0"),
        (DYNAMIC, {"demean": "no"}, ValueError, "True or False"),
        (DYNAMIC, {"collapse": True}, TypeError, "no option 'collapse'"),
        ("y ~ x | exog(x)", {"depth": 2}, ValueError, "would change nothing"),
        ("y ~ x + TimeEffects", {"demean": False}, ValueError, "leave demean=True"),
        ("y ~ x + id:t + EntityTrends", {}, IdentificationError, "from the entity trends"),
        ("y ~ x + C(id % 2):TimeEffects", {}, FormulaError, "cannot remove"),
        ("y ~ L.y | gmm(y, 2, collapse=True)", {}, FormulaError, "does not apply"),
        ("y ~ x | iv(bod(x))", {}, FormulaError, "does not apply"),
        ("y ~ x | iv(L.x)", {}, FormulaError, "later ones too"),
        ("y ~ L.y | gmm(y, 1)", {}, FormulaError, "an error of y that it contains"),
        ("y ~ L.y | exog(L.y)", {}, FormulaError, "an error of y that it contains"),
        ("y ~ 1", {}, IdentificationError, "add a regressor"),
        ("y ~ x + C(t)", {}, IdentificationError, "from the time effects"),
        ("y ~ x + I(0 * x)", {"demean": False}, IdentificationError, "is zero"),
        ("y ~ x + id + EntityEffects", {}, IdentificationError, "from the entity effects"),
        ("y ~ x | exog(t)", {}, IdentificationError, "even without factors"),
        ("t ~ x", {}, PanelDataError, "the same for all entities"),
        ("id ~ x", {}, PanelDataError, "the same at two dates"),
    ],
)
def test_bad_models_are_refused(estimator, formula, options, error, message):
    with pytest.raises(error, match=message):
        estimator(formula, DATA, **options).fit()


@pytest.mark.parametrize("estimator", [pdyn.fivu, pdyn.quasi_difference_gmm])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 3}, "steps=3"),
        ({"cov_type": "unadjusted"}, "no classical covariance"),
        ({"start": [0.5]}, "one number for each"),
        ({"start": {"L.y": 0.5}}, "one number for each"),
        ({"start": {"L.y": 0.5, "x": 1, "z": 0}}, "one number for each"),
        ({"start": 0.5}, "one number for each"),
        ({"start": [0.5, np.nan]}, "one number for each"),
        ({"start": [1e300, 1e300]}, "start="),
    ],
)
def test_bad_options_of_fit_are_refused(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(DYNAMIC, DATA).fit(**options)


def test_small_samples_are_refused_or_flagged():
    with pytest.raises(PanelDataError, match="fewer than 10"):
        pdyn.fivu(DYNAMIC, DATA.query("id < 9")).fit()
    few = DATA.query("id < 30")
    res = published(pdyn.fivr, DYNAMIC, few)
    assert warned(res, "35 moments for 30 entities")
    assert "more entities (30) than moments (35)" in res.hansen.reason
    with pytest.raises(IdentificationError, match="more entities"):
        pdyn.fivr(DYNAMIC, few).fit(2)
