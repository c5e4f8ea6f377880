"""`subset=` is Stata's `if`, and the account of the sample says which rows and entities it left."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError
from tests.panels import FIRMS, KEYS, LINEAR, draw_panel, quietly

ON_PANELS = [*LINEAR, "fivu", "fivr", "mean_group"]


def fit(name, formula, data, **options):
    if name in ("fivu", "fivr"):
        options["depth"] = 2
    return quietly(lambda: getattr(pdyn, name)(formula, data, **KEYS, **options).fit())


@pytest.mark.parametrize("name", [*ON_PANELS, "quasi_difference_gmm"])
def test_a_subset_of_entities_is_the_frame_without_the_others(name):
    data = draw_panel(n_entities=90)
    formula = "y ~ z" if name == "quasi_difference_gmm" else "y ~ L.y + x"
    res = fit(name, formula, data, subset="id % 3 > 0")
    expected = fit(name, formula, data.query("id % 3 > 0"))
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)
    assert res.warnings == expected.warnings
    assert res.sample.dropped_entities == {"outside the subset": list(range(0, 90, 3))}
    assert res.sample.lost["outside the subset"] == 30 * 7


@given(seed=st.integers(0, 10**6), name=st.sampled_from(["within", "mean_group"]))
def test_rows_outside_the_subset_supply_lags(seed, name):
    data = draw_panel(seed, n_entities=12, n_dates=16)
    data["lag"] = data.groupby("id")["y"].shift()
    chosen = pd.Series(np.random.default_rng(seed).random(len(data)) < 0.8)
    res = fit(name, "y ~ L.y + x", data, subset=chosen, correction=None)
    assert_allclose(res.params, fit(name, "y ~ lag + x", data[chosen]).params, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "formula", "longest_lag"),
    [
        ("unit_root", "y", 2),
        ("cointegration", "y ~ x", 0),
        ("dumitrescu_hurlin", "y ~ x", 1),
        ("juodis_karavias_sarafidis", "y ~ x", 1),
        ("pesaran_cd", "y", 0),
        ("pesaran_yamagata", "y ~ L.x", 1),
    ],
)
def test_in_a_test_the_dates_before_the_subset_supply_lags(name, formula, longest_lag):
    data, test = draw_panel(n_entities=15, n_dates=30), getattr(pdyn, name)
    found = quietly(test, formula, data, **KEYS, subset="t >= 8 and id > 1")
    expected = quietly(test, formula, data.query(f"t >= {8 - longest_lag} and id > 1"), **KEYS)
    assert_allclose(found.stat, expected.stat)


@pytest.mark.parametrize("name", ON_PANELS)
def test_every_row_and_entity_is_accounted_for(name):
    data = draw_panel(n_entities=120, n_dates=9, absent=0.15, missing=0.03)
    data = data[(data["id"] != 5) | (data["t"] == 4)]
    data = data.assign(x=data["x"].mask(data["id"] == 7)).sample(frac=1, random_state=0)
    data.index = [f"row {number}" for number in data.index]
    res = fit(name, "y ~ L.y + x", data, subset="id != 3 and t != 1")
    sample, mask = res.sample, res.sample.mask
    assert mask.index.equals(data.index)
    assert mask.sum() == res.nobs == len(data) - sum(sample.lost.values())
    assert data[mask].eval("id != 3 and t != 1").all()
    dropped = [label for labels in sample.dropped_entities.values() for label in labels]
    assert sorted(dropped) == sorted(set(data["id"]) - set(data["id"][mask]))
    assert sample.entities_used == data["id"][mask].nunique()
    assert sample.dropped_entities["outside the subset"] == [3]


def test_lost_entities_have_the_cause_that_took_their_last_row():
    data = draw_panel(n_entities=30)
    data = data[~data.eval("(id == 5 and t != 4) or (id == 6 and t > 1)")]
    data = data.assign(x=data["x"].mask(data["id"] == 7))
    assert fit("difference_gmm", "y ~ L.y + x", data).sample.dropped_entities == {
        "missing values": [7],
        "no lag or lead on the calendar": [5],
        "no forward deviation": [6],
    }


def test_every_spelling_of_a_subset_is_the_same(firms):
    late, first = firms["year"] >= 1980, 1980
    frame = firms.assign(flag=late.astype(int), maybe=late.astype("boolean").mask(~late))
    frame["odd name"] = frame["year"] - first
    spellings = ["year >= @first", "flag", "maybe", "flag == 1", "`odd name` >= 0"]
    expected = pdyn.within("n ~ L.n + w", firms, **FIRMS, subset="year >= 1980").fit()
    for subset in [*spellings, late, late[::-1], late.to_numpy(), late.tolist()]:
        res = pdyn.within("n ~ L.n + w", frame, **FIRMS, subset=subset).fit()
        assert res.params.equals(expected.params)
    indexed = firms.set_index(["firm", "year"])
    direct = pdyn.Within(indexed["n"], indexed[["w"]], subset="year >= 1980").fit()
    assert direct.nobs == late.sum()


def test_levels_and_dates_outside_the_subset_get_no_dummy(firms):
    formula = "n ~ w:C(sector) + TimeEffects"
    res = pdyn.within(formula, firms, **FIRMS, subset="year > 1979 and sector < 4").fit()
    expected = pdyn.within(formula, firms.query("year > 1979 and sector < 4"), **FIRMS).fit()
    pd.testing.assert_series_equal(res.params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": "year > 2000"}, "subset is empty.*'year > 2000'"),
        ({"subset": "year == 1976"}, "sample is empty.*in the subset"),
        ({"subset": "yeer > 1980"}, "no 'yeer'. Did you mean 'year'"),
        ({"subset": "year = 1980"}, "with == for equality"),
        ({"subset": "year"}, "true or false on each row"),
        ({"subset": "L.n > 0"}, "paneldyn.evaluate"),
        ({"subset": "year >"}, "cannot be evaluated"),
        ({"subset": ""}, "cannot be evaluated"),
        ({"subset": [True, False]}, "one value for each of the 1,031 rows"),
        ({"subset": pd.Series([True] * 1031, range(1, 1032))}, "not indexed as the data"),
        ({"weights": "k"}, "weights='k' is negative at"),
        ({"weights": "size"}, "no 'size'"),
        ({"weights": pd.Series(1.0, range(1031)).mask(lambda w: w.index == 9)}, "is missing at"),
        ({"weights": np.zeros(1031)}, "has a weight above zero"),
        ({"weights": ["a"] * 1031}, "must be numbers"),
    ],
)
def test_bad_subsets_and_weights(options, message, firms):
    with pytest.raises(PanelDataError, match=message):
        pdyn.difference_gmm("n ~ L.n + w", firms, **FIRMS, **options)


@pytest.mark.parametrize("name", ["fivu", "mean_group"])
def test_what_an_estimator_cannot_take_is_refused(name, firms):
    estimator = getattr(pdyn, name)
    with pytest.raises(ValueError, match=f"weights= does not apply to {name}"):
        estimator("n ~ w", firms, **FIRMS, weights="w")
    with pytest.raises(FormulaError, match=r"cannot remove C\(sector\):TimeEffects"):
        estimator("n ~ w + C(sector):TimeEffects", firms, **FIRMS)


def test_the_mask_is_saved_with_the_data_and_removed_with_them(firms):
    res = pdyn.within("n ~ L.n", firms.set_index(["firm", "year"]), subset="sector > 2").fit()
    whole, bare = io.BytesIO(), io.BytesIO()
    res.save(whole)
    res.save(bare, remove_data=True)
    opened = pdyn.load(io.BytesIO(whole.getvalue()))
    pd.testing.assert_series_equal(opened.sample.mask, res.sample.mask)
    assert opened.model.fit().params.equals(res.params)
    with pytest.raises(PanelDataError, match="do not hold the rows"):
        _ = pdyn.load(io.BytesIO(bare.getvalue())).sample.mask


@pytest.mark.parametrize("name", ON_PANELS)
def test_values_of_an_entity_outside_the_subset_change_nothing(name):
    data = draw_panel()
    spoilt = data.assign(
        x=data["x"].mask(data["id"] == 0, 1e15), y=data["y"].mask(data["id"] == 1, np.inf)
    )
    res = fit(name, "y ~ L.y + x", spoilt, subset="id > 1")
    expected = fit(name, "y ~ L.y + x", data.query("id > 1"))
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert res.warnings == expected.warnings


@pytest.mark.parametrize("name", ["within", "difference_gmm", "system_gmm", "mean_group"])
@pytest.mark.parametrize("n_entities", [30, 450])
def test_a_huge_value_in_a_row_that_is_not_read_changes_nothing(name, n_entities):
    data = draw_panel(n_entities=n_entities)
    is_unread = (data["id"] == 1) & (data["t"] == 6)
    data["y"] = data["y"].mask(is_unread)
    res = fit(name, "y ~ L.y + x", data.assign(x=data["x"].mask(is_unread, 1e15)))
    expected = fit(name, "y ~ L.y + x", data)
    assert_allclose(res.params, expected.params, rtol=1e-8)
    assert res.warnings == expected.warnings


def test_a_huge_value_in_the_sample_is_told():
    data = draw_panel()
    data.loc[10, "x"] = 999_999_999_999
    res = fit("within", "y ~ L.y + x", data)
    assert any("times its usual size at (id 1, t 3)" in warning for warning in res.warnings)


@pytest.mark.parametrize("name", ["within", "difference_gmm", "mean_group"])
@pytest.mark.parametrize("term", ["np.log(p)", "L.np.log(p)", "D.np.log(p)"])
def test_an_infinite_value_outside_the_subset_is_missing(name, term):
    data = draw_panel(n_entities=30, n_dates=9)
    data["p"] = np.exp(data["x"])
    data.loc[[12, 30], "p"] = 0.0, -1.0
    res = fit(name, f"y ~ L.y + {term}", data, subset="p > 0")
    blanked = data.assign(p=data["p"].where(data["p"] > 0))
    expected = fit(name, f"y ~ L.y + {term}", blanked, subset="p > 0")
    assert_allclose(res.params, expected.params)
    assert res.warnings == expected.warnings
    with pytest.raises(PanelDataError, match="is infinite"):
        fit(name, f"y ~ L.y + {term}", data, subset="p >= 0")


def test_the_levels_of_entities_outside_the_subset_get_no_dummies():
    data = draw_panel().eval("kind = id % 3")
    res = fit("system_gmm", "y ~ L.y + C(kind)", data, subset="kind > 0")
    expected = fit("system_gmm", "y ~ L.y + C(kind)", data.query("kind > 0"))
    pd.testing.assert_series_equal(res.params, expected.params)


def test_values_outside_the_subset_change_nothing_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = draw_panel()
    data["x"] = data["x"].mask(data["id"] == 0, 1e15).mask(data["id"] == 1, np.inf)
    res = fit("system_gmm", "y ~ L.y + x", dd.from_pandas(data, npartitions=2), subset="id > 34")
    assert_allclose(res.params, fit("system_gmm", "y ~ L.y + x", data.query("id > 34")).params)


def test_doubts_about_ids_outside_the_subset_are_not_raised():
    data = draw_panel()
    data["id"] = ("firm " + data["id"].astype(str)).replace({"firm 0": "", "firm 1": "firm 2 "})
    with pytest.raises(PanelDataError, match="has the label"):
        fit("pooled", "y ~ x", data)
    assert not fit("pooled", "y ~ x", data, subset="group > 0").warnings


def test_a_subset_is_said_not_to_change_the_calendar():
    data = draw_panel()
    data = pd.concat([data, data.query("id < 2").eval("t = t + 0.5")], ignore_index=True)
    with pytest.raises(PanelDataError, match="subset= does not change it"):
        fit("within", "y ~ L.y + x", data, subset="t % 1 == 0")


def test_the_calendar_is_not_blamed_for_missing_values():
    data = draw_panel()
    res = fit("mean_group", "y ~ x", data.assign(x=data["x"].where(data["id"] < 9)))
    (note,) = (note for note in res.sample.notes if "uses only 9" in note)
    assert "calendar" not in note


def test_clusters_need_nest_entities_only_in_the_subset():
    data = draw_panel(n_entities=6)
    design = pdyn.pooled("y ~ x", data, **KEYS, subset="t > 2").design
    codes = design.panel.group_codes(data["group"].where(data["t"] > 1, 99), design.subset)
    assert codes.tolist() == [0, 0, 1, 1, 2, 2]
