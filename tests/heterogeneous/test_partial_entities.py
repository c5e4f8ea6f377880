"""Entities whose rows determine only some coefficients, or no error variance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel, quietly

# Entities 0 to 4 switch often, 5 and 6 only at the last date, and 7 only after the first.
POLICY = draw_panel(0, 12, 30).eval(
    "d = 1.0 * (id < 5 & t % 7 > 3 | id == 5 & t == 29 | id == 6 & t < 29 | id == 7 & t == 0)"
)
# Each spelling, with the sum of the coefficients of d and its lag, and the coefficient of d alone.
SPELLINGS = [
    ("y ~ L.y + x + d + L.d", "d + L.d", "d"),
    ("D.y ~ L.y + x + L.d + D.d", "L.d", "D.d"),
    ("D.y ~ L.y + x + d + D.d", "d", "d + D.d"),
]


def fit(function, formula, data, **options):
    return quietly(function(formula, data, **KEYS, **options).fit)


@pytest.mark.parametrize(("formula", "total", "impact"), SPELLINGS)
@pytest.mark.parametrize("correction", [None, "dbc2", "jackknife"])
def test_the_lags_of_a_regressor_count_only_together(formula, total, impact, correction):
    res = fit(pdyn.mean_group, formula, POLICY, correction=correction)
    switching = fit(pdyn.mean_group, SPELLINGS[0][0], POLICY.query("id < 5"), correction=correction)
    assert res.entity_params.count().tolist()[1:] == [12, 12, 5, 5]
    assert_allclose(res.nlcom(total), switching.nlcom("d + L.d"))
    assert_allclose(res.nlcom(impact), switching.nlcom("d"))
    assert_allclose(*(quietly(each.long_run).loc["d"] for each in (res, switching)))


@pytest.mark.parametrize("formula", [formula for formula, *_ in SPELLINGS])
@pytest.mark.parametrize("interval", ["fieller", "delta"])
def test_a_ratio_of_means_takes_both_means_over_the_same_entities(formula, interval, tmp_path):
    res, switching = (
        fit(pdyn.mean_group, formula, data, correction=None)
        for data in (POLICY, POLICY.query("id < 5"))
    )
    res.save(tmp_path / "fit", remove_data=True)
    found, expected, loaded = (
        quietly(each.long_run, method="ratio_of_means", interval=interval)
        for each in (res, switching, pdyn.load(tmp_path / "fit"))
    )
    assert_allclose(found.loc["d"], expected.loc["d"])
    assert_allclose(loaded, found)
    speed = ("1" if formula.startswith("y") else "0") + " - L.y"
    assert_allclose(found.loc["x"].iloc[:2], res.nlcom(f"x / ({speed})").iloc[0, :2])


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 10, "seed": 0}])
def test_the_default_long_run_is_over_the_entities_that_have_the_regressor(options):
    data = draw_panel(0, 12, 30).eval("d = z * (id < 8)")
    res = quietly(pdyn.mean_group("y ~ L.y + x + d", data, **KEYS).fit, **options)
    means = res.entity_params.iloc[:8].mean()
    found = res.long_run().loc["d"]
    assert found["estimate"] == pytest.approx(means["d"] / (1 - means["L.y"]))
    assert found["lower"] < found["estimate"] < found["upper"]
    assert_allclose(res.margins("d", long_run=True).iloc[0], found)
    assert str(res.summary()).count(f"{found['estimate']:.4f}") == 1


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
def test_the_pooled_mean_group_has_one_answer_in_all_spellings(cov_type):
    figures = []
    for formula, total, impact in SPELLINGS:
        res = quietly(pdyn.pooled_mean_group(formula, POLICY, **KEYS).fit, cov_type=cov_type)
        tables = [res.nlcom(total), res.nlcom(impact), res.long_run(), res.adjustment()]
        figures.append(np.vstack(tables)[:, :2])
        assert_allclose(figures[-1], figures[0])


@pytest.mark.parametrize("formula", ["y ~ L.y + d + L.d", "D.y ~ L.y + L.d + D.d"])
def test_entities_without_the_regressor_do_not_move_its_usual_errors(formula):
    res, switching = (
        fit(pdyn.pooled_mean_group, formula, data) for data in (POLICY, POLICY.query("id < 5"))
    )
    assert res.n_entities == 12
    assert_allclose(res.params.iloc[2:], switching.params.iloc[2:])
    assert_allclose(res.cov_params().iloc[2:, 2:], switching.cov_params().iloc[2:, 2:])


@pytest.mark.parametrize("formula", ["y ~ L.y + x", "D.y ~ L.y + x"])
def test_the_pooled_mean_group_leaves_out_an_entity_that_fits_exactly(formula):
    data = POLICY.assign(y=POLICY["y"].mask(POLICY.eval("id == 3 & t > 0"), 3.9))
    res, rest = (fit(pdyn.pooled_mean_group, formula, d) for d in (data, data.query("id != 3")))
    assert_allclose(res.tidy(), rest.tidy())
    assert_allclose(res.resids, rest.resids)
    assert list(res.sample.dropped_entities["without error variance"]) == [3]
    assert "Dropped 1 of 12 entities (id 3)" in " ".join(res.sample.notes)
    assert fit(pdyn.mean_group, formula, data, correction=None).n_entities == 12


@pytest.mark.parametrize("correction", ["auto", None])
def test_a_response_is_over_the_entities_that_have_the_regressor(correction):
    data = draw_panel(0, 12, 30).eval("d = z * (id < 8)")
    res, having = (
        quietly(pdyn.mean_group("y ~ L.y + x + d", frame, **KEYS, correction=correction).fit)
        for frame in (data, data.query("id < 8"))
    )
    columns = ["estimate", "std_error"]
    assert_allclose(res.response("d")[columns], having.response("d")[columns])
    assert res.response("x", 200).at[200, "estimate"] == pytest.approx(
        res.params["x"] / (1 - res.params["L.y"])
    )


@pytest.mark.parametrize("cov_type", [None, "unadjusted"])
def test_the_pooled_ratio_of_means_is_the_common_long_run(cov_type):
    data = draw_panel(0, 12, 30).eval("d = z * (id < 8)")
    res = quietly(pdyn.pooled_mean_group("y ~ L.y + x + d", data, **KEYS).fit, cov_type=cov_type)
    ratios, common = (
        res.long_run(method=method, interval="delta").iloc[:, :2]
        for method in ("ratio_of_means", "mean_of_ratios")
    )
    assert_allclose(ratios, common)
    assert res.response("d", 200).at[200, "estimate"] == pytest.approx(common.at["d", "estimate"])


def test_hausman_compares_the_long_runs_that_the_fits_report():
    data = draw_panel(0, 12, 30).eval("d = z * (id < 8)")
    pooled, mean = (
        quietly(function("y ~ L.y + x + d", data, **KEYS).fit)
        for function in (pdyn.pooled_mean_group, pdyn.mean_group)
    )
    own, ratio = mean.entity_params.iloc[:8], mean.long_run().at["d", "estimate"]
    changes = own["d"] + ratio * own["L.y"]
    influence = (changes - changes.mean()) / (1 - own["L.y"].mean()) * np.sqrt(11 / (12 * 8 * 7))
    variance = np.sum(influence.sub(pooled._long_run_influence()["d"], fill_value=0) ** 2)
    contrast = ratio - pooled.long_run().at["d", "estimate"]
    assert pdyn.hausman(pooled, mean, "d").stat == pytest.approx(contrast**2 / variance * 11 / 12)
