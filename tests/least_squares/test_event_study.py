"""lp_did against pyfixest, against real refits, and on bad input."""

import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, NotApplicableError, PanelDataError
from tests.least_squares.events import clean_rows, draw_events, slow_effect
from tests.panels import KEYS

PYFIXEST = json.loads((Path(__file__).parents[1] / "data" / "lp_did.json").read_text())
LASTING, ENDING = draw_events(), draw_events(ends=True)


def fit(data=LASTING, formula="y ~ treat", clusters=None, **options):
    model = pdyn.lp_did(formula, data, **KEYS, **{"horizons": (-3, 2)} | options)
    return model.fit(clusters=clusters)


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("plain", {}),
        ("covariate", {"formula": "y ~ treat + x"}),
        ("clusters", {"clusters": "state"}),
        ("reweighted", {"reweight": True}),
        ("first entry", {"data": ENDING, "first_entry": True, "reweight": True}),
    ],
)
def test_statas_figures_are_pyfixests(case, options):
    res, columns = fit(stata=True, **options), ["estimate", "std_error", "pvalue"]
    found = np.vstack([res.tidy()[columns], res.pooled_effect[columns]])
    assert_allclose(found, PYFIXEST[case], rtol=1e-8)


def test_the_default_estimates_are_pyfixests_with_equal_weights():
    assert_allclose(fit().params, np.array(PYFIXEST["reweighted"])[:-1, 0], rtol=1e-8)


@pytest.mark.parametrize(
    ("rule", "covariates", "reweight", "cluster"),
    [
        ({}, [], True, "id"),
        ({}, ["x"], False, "state"),
        ({"first_entry": True}, ["x", "state"], True, "id"),
        ({"settle": 1}, ["x"], True, "state"),
        ({"settle": 2}, [], False, "id"),
    ],
)
def test_the_jackknife_is_that_of_real_refits(rule, covariates, reweight, cluster):
    data = draw_events(1, n_dates=12, ends=bool(rule), absent=0.05)
    data.loc[data.index[::23], "y"] = np.nan
    formula = " + ".join(["y ~ treat", *covariates])
    res = fit(data, formula, cluster, reweight=reweight, **rule)
    estimates, terms, counts = [], [], []
    for horizons in ([-3], [-2], [0], [1], [2], [0, 1, 2]):
        rows = clean_rows(data, horizons, **rule)
        by_date = rows.groupby("t")["enters"]
        share = by_date.transform("mean")
        is_used = (share < 1) & ((share > 0) | bool(covariates))
        rows = rows[is_used if reweight else by_date.transform("size") > 1]
        estimates.append(slow_effect(rows, covariates, reweight))
        units = rows[cluster].unique()
        refits = [slow_effect(rows[rows[cluster] != c], covariates, reweight) for c in units]
        terms.append((pd.Series(refits, units) - estimates[-1]) * np.sqrt(1 - 1 / len(units)))
        counts.append([len(rows), rows["id"].nunique(), rows["enters"][share < 1].sum()])
    terms = pd.DataFrame(terms).fillna(0.0).to_numpy()
    assert_allclose([*res.params, res.pooled_effect["estimate"]], estimates, rtol=1e-9)
    assert_allclose(res.cov_params(), terms[:-1] @ terms[:-1].T, rtol=1e-8)
    assert_allclose(res.pooled_effect["std_error"], np.linalg.norm(terms[-1]), rtol=1e-9)
    assert res.by_horizon.to_numpy().tolist() == counts[:-1]
    assert res.sample.mask.sum() == res.nobs == counts[2][0]


def test_the_jackknife_drops_the_events_whose_only_control_is_left_out():
    entry = np.array([2, 2, 2, 4, 4, 6, 6, 99])
    data = draw_events(n_entities=8).assign(treat=lambda d: 1 * (d["t"] >= entry[d["id"]]))
    res = fit(data, horizons=0)
    refits = [fit(data[data["id"] != i], horizons=0) for i in range(8)]
    gaps = np.array([each.params["h0"] for each in refits]) - res.params["h0"]
    assert_allclose(res.bse["h0"] ** 2, 7 / 8 * gaps @ gaps)
    assert "no clean control at their date: 2 at horizon 0" in str(refits[-1].sample)


def test_stata_takes_treated_stayers_and_unseen_dates_as_clean():
    paths = ["000111", "011111", "111111", "000000", "000000", "010000"]
    data = draw_events(n_entities=6, n_dates=6).assign(treat=list(map(int, "".join(paths))))

    def used(**options):
        mask = fit(data, horizons=0, settle=2, reweight=False, **options).sample.mask
        return ["".join(map(str, row)) for row in mask.to_numpy(int).reshape(6, 6)]

    assert used() == ["000100", "000000", "000000", "000111", "000111", "000001"]
    assert used(stata=True) == ["011100", "010011", "011111", "011111", "011111", "010001"]


@pytest.mark.parametrize(("n_treated", "df"), [(4, 3), (27, 2)])
def test_tests_count_the_treated_entities_or_a_few_controls(n_treated, df):
    res = fit(LASTING.assign(treat=1 * ((LASTING["id"] < n_treated) & (LASTING["t"] >= 5))))
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.params / res.bse), df))
    leads, covariance = res.params.to_numpy()[:2], res.cov.to_numpy()[:2, :2]
    stat = leads @ np.linalg.solve(covariance, leads) * (df - 1) / (2 * df)
    assert_allclose(res.pretrend_test.pvalue, stats.f.sf(stat, 2, df - 1))


def test_one_treated_entity_gives_no_standard_error():
    res = fit(LASTING.assign(treat=1 * ((LASTING["id"] == 0) & (LASTING["t"] >= 5))))
    assert res.params.notna().all()
    assert res.bse.isna().all()
    assert np.isnan(res.pooled_effect["std_error"])
    assert res.response(bands="simultaneous")["lower"].drop(-1).isna().all()
    assert "single treated entity" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("stata", [False, True])
def test_a_lead_that_the_covariates_fit_is_zero_and_is_not_tested(stata):
    res = fit(formula="y ~ treat + L.D.y + t", stata=stata)
    assert (res.response().loc[[-2, -1]] == 0).all(axis=None)
    assert res.pretrend_test.df[0] == 1
    assert list(res.sample.dropped_columns) == ["t"]


def test_the_spelling_of_the_data_changes_nothing():
    data = LASTING.sample(frac=1, random_state=0)
    data = data.assign(id="n" + data["id"].astype(str), treat=data["treat"] == 1, x=data["x"] + 1e7)
    options = {"formula": "y ~ treat + x", "subset": "t >= 4 and t < 8", "clusters": "state"}
    assert_allclose(fit(data, **options).tidy(), fit(**options).tidy(), rtol=1e-6)


def test_the_subset_chooses_the_date_of_entry():
    rows = clean_rows(LASTING, [2]).query("4 <= t < 7")
    assert_allclose(fit(subset="t >= 4 and t < 7").params["h2"], slow_effect(rows))


@pytest.mark.parametrize("remove_data", [False, True])
def test_results_are_saved_and_compared(remove_data):
    res, file = fit(), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(pdyn.compare([loaded])) == str(pdyn.compare([res]))
    assert loaded.pooled_effect.equals(res.pooled_effect)
    assert loaded.response(bands="simultaneous").equals(res.response(bands="simultaneous"))
    with pytest.raises(NotApplicableError, match="no fitted values"):
        loaded.predict()


def test_the_plot_draws_the_response_on_the_given_axes():
    res, (figure, ax) = fit(), plt.subplots()
    assert res.plot(ax=ax, alpha=(0.32, 0.05)) is figure
    assert_allclose(ax.lines[0].get_xydata(), res.response()["estimate"].reset_index())
    assert len(ax.collections) == 2
    plt.close(figure)


TEXT = LASTING.assign(treat=LASTING["treat"].map({0: "untreated", 1: "treated"}))
ALL_TREATED = LASTING.assign(treat=1 * (LASTING["t"] >= 4 + 2 * (LASTING["id"] % 2)))
ENDS_IN_A_GAP = LASTING.assign(treat=1 * LASTING["t"].between(3, 5)).query("t != 6 or id == 0")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ x + treat"}, PanelDataError, "treatment x must be 0 or 1"),
        ({"data": TEXT}, PanelDataError, "treatment treat must be 0 or 1.*'untreated'"),
        ({"data": ENDING}, PanelDataError, r"treat ends, at \(id .*settle="),
        ({"data": ENDS_IN_A_GAP}, PanelDataError, r"treat ends, at .*\(id 1, t 7\)"),
        ({"data": ALL_TREATED}, IdentificationError, "horizon 2 there are no clean controls"),
        ({"data": LASTING.assign(treat=0)}, IdentificationError, "never goes from 0 to 1"),
        ({"horizons": (-12, 0)}, IdentificationError, "no clean entry.*start after"),
        ({"formula": "y ~ treat * x"}, FormulaError, "treat:x holds the treatment"),
        ({"formula": "y ~ treat + I(2 * treat)"}, IdentificationError, "like the entrants in I"),
        ({"formula": "y ~ treat + D.y"}, IdentificationError, "fit the change in y exactly"),
        ({"formula": "y ~ 1"}, FormulaError, "Write the treatment first"),
        ({"horizons": (1, 3)}, ValueError, "must include 0"),
        ({"settle": 1, "first_entry": True}, ValueError, "one of the two"),
        ({"formula": "y ~ treat + x", "stata": True, "reweight": True}, ValueError, "jackknife"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)
