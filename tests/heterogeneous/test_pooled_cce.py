"""Pooled CCE and the choice of averages, against plm and against regressions with dummies."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from tests.heterogeneous.plm import cases, load
from tests.panels import KEYS, draw_panel, quietly

BOTH = [pdyn.pooled_cce, pdyn.mean_group]


@pytest.fixture(scope="module")
def data():
    return draw_panel(n_entities=10, n_dates=26, absent=0.05)


def fit(data, formula="y ~ x + z", function=pdyn.pooled_cce, fit=None, **options):
    return quietly(function(formula, data, **KEYS, **options).fit, **fit or {})


def with_dummies(rows, slopes, means):
    """Fit one regression in which each entity has its own intercept and loadings."""
    own = rows[means].assign(one=1.0).to_numpy()[:, :, None]
    columns = (own * pd.get_dummies(rows["id"]).to_numpy()[:, None]).reshape(len(rows), -1)
    return sm.OLS(rows["y"].to_numpy(), np.column_stack([rows[slopes], columns]))


def with_means(data, names):
    return data.join(data.groupby("t")[list(names)].mean().add_suffix("_m"), on="t")


@pytest.mark.parametrize(("case", "rows"), cases("pooled_cce", "cs_ardl"))
def test_estimates_match_plm(case, rows):
    if case.case == "pooled_cce":
        res = quietly(
            pdyn.pooled_cce(case.formula, load(case.data), averages="raw", correction=None).fit
        )
        ours = {"params": res.params, "bse": res.bse}
    else:
        res = quietly(
            pdyn.mean_group(
                case.formula, load(case.data), cce=True, cce_lags=2, correction=None
            ).fit
        )
        ours = {"params": res.params, "long_run": quietly(res.long_run).loc["n"]}
    for row in rows.itertuples():  # plm inverts cross products of nearly collinear averages
        assert ours[row.figure][row.name] == pytest.approx(row.value, abs=2e-6), row


def test_entities_without_slopes_of_their_own_stay_in(data):
    data = data.query("id > 0 or index < 5").assign(z=lambda d: d["z"].mask(d["id"] == 1, 0.3))
    res, rows = fit(data, averages="raw"), with_means(data, "yxz")
    options = {"groups": rows["id"], "use_correction": False}
    expected = with_dummies(rows, ["x", "z"], ["y_m", "x_m", "z_m"]).fit("pinv", "cluster", options)
    assert_allclose(res.params, expected.params[:2])
    assert_allclose(res.bse, expected.bse[:2] * np.sqrt(10 / 9))
    assert_allclose(res.resid, expected.resid, atol=1e-9)
    assert_allclose(res.fittedvalues, expected.fittedvalues)
    assert (res.n_entities, res.cov_description) == (10, "robust, from the entities' scores")
    assert "Pesaran CD" in str(res.summary())


def test_the_jackknife_halves_each_entitys_rows(data):
    rows = with_means(data, "yxz")
    place, count = rows.groupby("id").cumcount(), rows.groupby("id")["y"].transform("size")
    sides = [s for cut in (count // 2, count - count // 2) for s in (place < cut, place >= cut)]
    whole, *halves = (
        with_dummies(part, ["x", "z"], ["y_m", "x_m", "z_m"]).fit().params[:2]
        for part in (rows, *(rows[side] for side in sides))
    )
    assert_allclose(
        fit(data, correction="jackknife", averages="raw").params,
        2 * whole - np.mean(halves, axis=0),
    )


@pytest.mark.parametrize("chosen", [["y", "x"], ["x"], ["y", "v"]])
def test_exactly_the_chosen_variables_are_averaged(chosen):
    data = draw_panel(0, 6, 20)
    means = data.groupby("t")[chosen].mean()
    means = pd.concat([means.add_suffix("_m"), means.shift().add_suffix("_1")], axis=1)
    rows = data.join(means, on="t").dropna()
    options = {"cce": chosen, "cce_lags": 1}
    expected = with_dummies(rows, ["x", "z"], list(means)).fit().params[:2]
    assert_allclose(fit(data, **options).params, expected)
    res = fit(data, function=pdyn.mean_group, **options)
    expected = with_dummies(rows.query("id == 2"), ["x", "z"], list(means)).fit().params[:2]
    assert_allclose(res.entity_params.loc[2, ["x", "z"]], expected)
    assert f"of {', '.join(chosen)}, and up to lag 1" in str(res.summary())


@pytest.mark.parametrize("function", BOTH)
def test_averages_in_any_spelling_and_form(data, function):
    expected = fit(data, "y ~ L.y + x", function, cce=True)
    listed = fit(data, "D.y ~ L.y + x", function, cce=["y", "L(y, 1)", "I(2 * x)"])
    assert_allclose(listed.bse, expected.bse)
    assert listed.params["L.y"] + 1 == pytest.approx(expected.params["L.y"])
    frame = data.set_index(["id", "t"])
    model = type(expected.model)(frame["y"], frame[["x", "z"]], cce=["y", "x"])
    assert_series_equal(model.fit().params, fit(data, function=function, cce=["y", "x"]).params)


@pytest.mark.parametrize("function", BOTH)
def test_subset_averages_its_own_entities_and_keeps_earlier_lags(function):
    data, options = draw_panel(0, 8, 30), {"cce": True, "cce_lags": 2}
    res = fit(data, "y ~ L.y + x", function, subset="t >= 6 and id != 3", **options)
    expected = fit(data.query("t >= 4 and id != 3"), "y ~ L.y + x", function, **options)
    assert res.sample.mask.equals(data.eval("t >= 6 and id != 3").rename(res.sample.mask.name))
    assert_frame_equal(res.tidy(), expected.tidy())


def test_units_and_origins_do_not_matter(data):
    moved = data.assign(y=data["y"] + 1e6, x=1e-9 * data["x"], z=1e9 * (data["z"] + 1e4))
    assert_allclose(fit(moved).tvalues, fit(data).tvalues, rtol=1e-6)


def test_bootstrap_and_clusters():
    data = draw_panel(0, 60, 15)
    robust = fit(data, cce=["y", "v"])
    res = fit(data, cce=["y", "v"], fit={"cov_type": "bootstrap", "reps": 60, "seed": 0})
    assert_allclose(res.bse, robust.bse, rtol=0.3)
    twins = pd.concat([data, data.assign(id=data["id"] + 100)]).assign(pair=lambda d: d["id"] % 100)
    clustered = fit(twins, cce=["y", "v"], fit={"cov_type": "clustered", "clusters": "pair"})
    assert_frame_equal(clustered.tidy(), robust.tidy())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_keep_their_figures(data, remove_data):
    res, file = fit(data, "y ~ L.y + x + EntityTrends", cce=["y", "v"]), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary())
    assert_frame_equal(loaded.long_run(), res.long_run())
    assert "Pooled CCE" in str(pdyn.compare([loaded, res]))
    with pytest.raises(IdentificationError, match="fittedvalues"):
        loaded.predict(data)


def test_what_is_dropped_is_named(data):
    with pytest.warns(PanelWarning) as caught:
        res = pdyn.pooled_cce("y ~ group + x + z", data.query("id > 0 or t < 4"), **KEYS).fit()
    assert [str(w.message)[:30] for w in caught] == ["Dropped group: constant or col"]
    assert res.sample.notes[-1].startswith("Dropped 1 of 10 entities (id 0")
    assert_frame_equal(res.tidy(), fit(data.query("id > 0")).tidy())


@pytest.mark.parametrize("function", BOTH)
def test_a_common_regressor_has_no_coefficient(data, function):
    with pytest.warns(PanelWarning, match=r"Dropped np.sin\(t\): the same for all entities"):
        res = function("y ~ x + np.sin(t)", data, **KEYS, cce=True).fit()
    averaged = fit(data.eval("s = sin(t)"), "y ~ x", function, cce=["y", "x", "s"])
    assert_frame_equal(res.tidy(), averaged.tidy())


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ x", {"cce": False}, ValueError, "use within"),
        ("y ~ x", {"cce": []}, ValueError, "a list such as"),
        ("y ~ x", {"cce": "y"}, ValueError, "a list such as"),
        ("y ~ x", {"cce": ["y", "nowhere"]}, FormulaError, "nowhere"),
        ("y ~ x", {"cce": ["L50.y"]}, FormulaError, "no values"),
        ("y ~ x", {"correction": "dbc2"}, ValueError, "choose from"),
        ("y ~ x", {"weights": "group"}, ValueError, "does not apply"),
        ("y ~ x", {"subset": "t < 3"}, IdentificationError, "too short"),
        ("y ~ group", {}, IdentificationError, "no slope"),
        ("y ~ 1", {}, IdentificationError, "no slope"),
        ("y ~ x + I(id * t)", {}, IdentificationError, r"I\(id \* t\) is constant or collinear"),
        ("y ~ x + TimeEffects", {}, FormulaError, "TimeEffects"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(draw_panel(0, 6, 12), formula, **options)
