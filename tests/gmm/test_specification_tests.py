"""Doubly corrected errors, the portmanteau and Hausman tests, and Andrews and Lu's criteria."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    PanelDataError,
)
from tests.gmm import dense_inference as slow
from tests.gmm.dense_inference import FORMULA, Case, crossed
from tests.panels import GMM, KEYS, draw_panel, quietly, textbook

DATA = draw_panel(n_entities=120, n_dates=6, absent=0.04)
CORRECTED = {"cov_type": "doubly_corrected"}


def fit(formula=FORMULA, data=DATA, estimator=pdyn.difference_gmm, model=(), **options):
    return quietly(estimator(formula, data, **KEYS, **dict(model)).fit, **options)


def assert_equals_the_dense_version(case, steps):
    res, names = case.fit(steps, **CORRECTED), case.dense.names
    influence = case.influence(steps)
    assert_allclose(res.cov.loc[names, names], influence.T @ influence, rtol=1e-6)
    for collapse in (False, True):
        test = res.portmanteau(collapse)
        assert_allclose([test.stat, test.df], slow.portmanteau(case, steps, collapse), rtol=1e-6)


@crossed
def test_the_errors_and_the_portmanteau_test_equal_the_dense_version(options):
    case = Case(**options)
    for steps in (1, 2):
        assert_equals_the_dense_version(case, steps)


def test_so_do_those_of_iterated_gmm():
    case = Case(clusters="group")
    influence = case.influence("iterate")
    assert_allclose(case.fit("iterate", **CORRECTED).cov, influence.T @ influence, rtol=1e-6)


@given(st.data())
def test_so_do_those_of_any_model(draws):
    flags = {name: draws.draw(st.booleans()) for name in ("levels", "weights", "subset")}
    choices = [["fd", "fod"], ["id", "group"], [1, 2]]
    transform, clusters, steps = (draws.draw(st.sampled_from(each)) for each in choices)
    seed = draws.draw(st.integers(0, 10**6))
    case = Case(transform=transform, clusters=clusters, seed=seed, **flags)
    assert_equals_the_dense_version(case, steps)


@pytest.mark.parametrize(
    ("name", "formula", "steps"),
    [
        ("dfgmm", "y ~ L.y + x + TimeEffects", 2),
        ("level_gmm", "y ~ L.y + x", 2),
        ("granger_var", "y + x ~ 1", 2),
        ("difference_gmm", FORMULA.replace(" |", " + C(id % 3):TimeEffects |"), 1),
    ],
)
def test_the_influence_is_the_effect_of_one_more_copy_of_an_entity(name, formula, steps):
    """Among many copies of the panel, one entity more or less is a small step."""
    data, estimator = draw_panel(n_entities=60, n_dates=5), getattr(pdyn, name)
    res = fit(formula, data, estimator, textbook(name), steps=steps, **CORRECTED)
    influence = res._influence_by_entity()[0]
    assert_allclose(influence.T @ influence, res.cov, rtol=1e-7, atol=1e-12)

    copies = data.loc[np.tile(data.index, 40)].reset_index(drop=True)
    copies["id"] += 60 * (copies.index // len(data))
    last = copies[copies["id"] == copies["id"].max()]
    more = copies.merge(last.assign(id=last["id"] + 60), how="outer")
    ends = [
        fit(formula, d, estimator, textbook(name), steps=steps)._vector
        for d in (more, copies.drop(last.index))
    ]
    assert_allclose((ends[0] - ends[1]) * 20, influence.loc[59], rtol=0.01, atol=1e-5)


def test_with_exact_identification_there_is_nothing_to_correct():
    fits = [fit("y ~ L.y + x", estimator=pdyn.dfiv, small=True, **more) for more in ({}, CORRECTED)]
    assert_allclose(fits[1].cov, fits[0].cov)
    assert "doubly corrected" in str(fits[1].summary())
    assert not fits[0].mmsc.any()


@given(st.floats(-4, 4), st.sampled_from(GMM))
@settings(max_examples=8)
def test_units_and_the_order_of_rows_change_nothing(power, name):
    def figures(data):
        res = fit("y ~ L.y + x | exog(x)", data, getattr(pdyn, name), **CORRECTED)
        test = pdyn.hausman(res, fit("y ~ L.y + x", data, pdyn.within))
        return [*res.tvalues, res.portmanteau().stat, test.stat, *res.mmsc]

    other = DATA.assign(y=DATA["y"] * 10**power, x=DATA["x"] / 10**power)[::-1]
    assert_allclose(figures(other), figures(DATA), rtol=1e-6, atol=1e-9)


def test_results_on_dask_and_from_a_file_give_the_same():
    def figures(res):
        return [*res.bse, res.portmanteau().stat, res.portmanteau(True).stat, *res.mmsc]

    res, file = fit(**CORRECTED), io.BytesIO()
    res.save(file)
    loaded, within = pdyn.load(io.BytesIO(file.getvalue())), fit("y ~ L.y + x", DATA, pdyn.within)
    assert_allclose(figures(loaded), figures(res))
    assert pdyn.hausman(loaded, within).stat == pytest.approx(pdyn.hausman(res, within).stat)
    loaded.remove_data()
    assert loaded.mmsc.equals(res.mmsc)
    with pytest.raises(PanelDataError, match="needs the observations"):
        loaded.portmanteau()

    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        data = frames.from_pandas(DATA.set_index("id"), npartitions=2).reset_index()
        found = fit(data=data, **CORRECTED)
        assert_allclose(figures(found), figures(res))
        with pytest.raises(PanelDataError, match="on Dask"):
            pdyn.hausman(found, res)


def test_the_portmanteau_test_finds_errors_that_wander_and_ar_2_does_not():
    data = draw_panel(n_entities=400, n_dates=6)
    walk = np.random.default_rng(0).normal(size=(400, 6)).cumsum(axis=1).ravel()
    res = fit("y ~ x | iv(x)", data.assign(y=data["x"] + walk))
    assert res.portmanteau().pvalue < 1e-6
    assert res.ar_test(2).pvalue > 0.05


@pytest.mark.parametrize("name", ["dfgmm", "difference_gmm", "system_gmm"])
def test_time_effects_do_not_pass_for_serial_correlation(name):
    data = draw_panel(n_entities=200, n_dates=11).query("t != 5")
    shocked = data.assign(y=data["y"] + 5 * np.sin(data["t"]))
    formula = "y ~ L.y + x + z + TimeEffects | exog(x + z)"
    assert fit(formula, shocked, getattr(pdyn, name)).portmanteau(True).pvalue > 0.01


def test_the_portmanteau_test_says_why_it_has_no_answer():
    few = fit(data=DATA.query("id < 8"), steps=1)
    assert "as many moments as the 8 entities" in few.portmanteau().reason
    assert "little power" in fit(data=DATA.query("id < 16"), steps=1).portmanteau().note
    assert "three dates" in fit("y ~ x | iv(x)", DATA.query("t < 2")).portmanteau().reason
    with pytest.raises(NotApplicableError, match="Use ar_test"):
        fit("y ~ L.y + x + EntityTrends", estimator=pdyn.dfgmm).portmanteau()


def test_absorbed_effects_are_corrected_after_one_step_only():
    with pytest.raises(IdentificationError, match="Use steps=1"):
        fit("y ~ L.y + x + C(id % 3):TimeEffects", **CORRECTED)


def test_the_criteria_count_restrictions_and_clusters():
    case = Case(clusters="group")
    j, m, n = case.dense.fit(2, True).hansen, len(case.dense.zy) - 3, 60
    expected = {
        "aic": j - 2 * m,
        "bic": j - m * np.log(n),
        "hqic": j - 2.02 * m * np.log(np.log(n)),
    }
    for steps in (1, 2):
        assert case.fit(steps).mmsc.to_dict() == pytest.approx(expected)
    assert fit(data=DATA.query("id < 10")).mmsc.isna().all()


@crossed
def test_hausman_equals_the_dense_version(options):
    cases = [Case(**options | {"levels": levels}) for levels in (True, False)]
    fits = [case.fit() for case in cases]
    gaps = cases[0].influence(2)[:, :3] - cases[1].influence(2)
    distance = (fits[0].params - fits[1].params)[slow.REGRESSORS].to_numpy()
    for test in (pdyn.hausman(*fits), pdyn.hausman(*fits[::-1])):
        assert_allclose(
            [test.stat, test.df], [distance @ np.linalg.solve(gaps.T @ gaps, distance), 3]
        )
    alone = pdyn.hausman(*fits, "L1.y")
    assert_allclose([alone.stat, alone.df], [distance[0] ** 2 / (gaps[:, 0] @ gaps[:, 0]), 1])


@pytest.mark.parametrize(
    ("name", "formula", "model"),
    [
        ("pooled", "y ~ x + z + TimeEffects", {"weights": "weight"}),
        ("within", "y ~ x + z | iv(v + z)", {"subset": "id > 5"}),
        ("within", "y ~ L.y + x + C(id % 3):TimeEffects", {}),
        ("within", "y ~ L.y + x + z", {"correction": "moments"}),
        ("within", "y ~ L.y + x + z", {"correction": "jackknife"}),
        ("quasi_difference_gmm", "y ~ x + z | exog(x + z)", {}),
    ],
)
def test_each_family_brings_the_influence_behind_its_own_errors(name, formula, model):
    data = draw_panel(n_entities=100, n_dates=6).assign(weight=lambda d: 1.0 + d["t"])
    res = fit(
        formula,
        data,
        getattr(pdyn, name),
        model,
        **({"steps": 1} if "gmm" in name else {"small": False}),
    )
    influence = res._influence_by_entity()[0]
    assert_allclose(np.linalg.norm(influence[["x"]]), res.bse["x"], rtol=1e-6)


def test_hausman_on_least_squares_is_a_test_in_the_stacked_regression():
    """Two copies of the rows, each with its own coefficients, and clustered by entity."""
    sm = pytest.importorskip("statsmodels.api")
    columns = DATA[["y", "x", "z"]]
    overall, own = columns - columns.mean(), columns - columns.groupby(DATA["id"]).transform("mean")
    a, b = overall[["x", "z"]].to_numpy(), own[["x", "z"]].to_numpy()
    stacked = sm.OLS(np.r_[overall["y"], own["y"]], np.block([[a, 0 * a], [b, b]])).fit(
        cov_type="cluster", cov_kwds={"groups": np.tile(DATA["id"], 2), "use_correction": False}
    )
    test = pdyn.hausman(*(fit("y ~ x + z", DATA, e) for e in (pdyn.pooled, pdyn.within)))
    assert_allclose(test.stat, stacked.wald_test(np.eye(4)[2:], scalar=True).statistic)


def test_nested_efficient_fits_differ_in_no_more_directions_than_instruments():
    assert pdyn.hausman(fit(), fit(f"{FORMULA} + iv(v)")).df == 1
    assert pdyn.hausman(fit(steps=1), fit(f"{FORMULA} + iv(v)")).df == 3
    assert "the same here" in pdyn.hausman(fit(), fit(**CORRECTED)).reason


def test_hausman_matches_entities_by_label_and_takes_either_fits_clusters():
    within = fit("y ~ L.y + x + z", DATA, pdyn.within)
    by_group = {"cov_type": "clustered", "clusters": "group"}
    both = pdyn.hausman(
        fit(steps=1, **by_group), fit("y ~ L.y + x + z", DATA, pdyn.within, **by_group)
    )
    assert_allclose(pdyn.hausman(fit(data=DATA[::-1], steps=1, **by_group), within).stat, both.stat)
    other = fit(data=DATA.assign(group=DATA["id"] % 60), **by_group)
    with pytest.raises(PanelDataError, match="different clusters"):
        pdyn.hausman(fit(**by_group), other)


def test_hausman_refuses_fits_that_cannot_be_compared():
    res = fit()
    for other in (
        fit(data=DATA.query("id > 0")),
        fit(model={"subset": "t > 2"}),
        fit(data=DATA.assign(y=DATA["y"] * 2)),
        fit(data=DATA.assign(x=DATA["x"] * 100)),
        fit("y ~ L(1:3).y + x", DATA, pdyn.within),
    ):
        with pytest.raises(PanelDataError, match="different samples"):
            pdyn.hausman(res, other)
    with pytest.raises(FormulaError, match="different variables"):
        pdyn.hausman(res, fit("v ~ L.y + x + z", DATA, pdyn.within))
    with pytest.raises(FormulaError, match="not in both fits"):
        pdyn.hausman(res, fit(estimator=pdyn.system_gmm), "Intercept")
    with pytest.raises(TypeError, match="two of paneldyn's results"):
        pdyn.hausman(res, res.model)


@pytest.mark.parametrize(
    "formula", ["y ~ L.y + x + D.x", "D.y ~ L.y + L.x + D.x", "y ~ I(L.y - x) + I(1e6 * x) + L.x"]
)
def test_hausman_gives_one_answer_for_all_spellings_of_a_model(formula):
    levels = "y ~ L.y + x + L.x"
    pooled, within = fit(levels, DATA, pdyn.pooled), fit(levels, DATA, pdyn.within)
    expected, other = pdyn.hausman(pooled, within), fit(formula, DATA[::-1], pdyn.within)
    for test in (pdyn.hausman(pooled, other), pdyn.hausman(other, pooled)):
        assert_allclose([test.stat, test.df], [expected.stat, 3], rtol=1e-6)


def test_hausman_refuses_one_name_with_two_meanings():
    data = DATA.assign(by_hand=DATA["x"] - DATA["z"])
    pooled = fit("y ~ L.y + x + z", data, pdyn.pooled)
    for formula, names in [
        ("y ~ L.y + x + by_hand", "x"),
        ("y ~ L.y + x + by_hand + I(x**2)", None),
        ("D.y ~ L.y + x + z", "L.y"),
    ]:
        with pytest.raises(FormulaError, match="mean different things"):
            pdyn.hausman(pooled, fit(formula, data, pdyn.within), names)
    tests = [
        pdyn.hausman(pooled, fit(f"{left} ~ L.y + x + z", data, pdyn.within), "x")
        for left in ("y", "D.y")
    ]
    assert_allclose(tests[0].stat, tests[1].stat)


def test_hausman_on_long_runs_checks_the_data_and_the_meaning():
    data = draw_panel(n_entities=8, n_dates=30, absent=0)
    pooled = fit("D.y ~ L.y + x + z", data, pdyn.pooled_mean_group)
    for name in ("y", "x"):
        other = fit("y ~ L.y + x + z", data.assign(**{name: data[name] * 100}), pdyn.mean_group)
        with pytest.raises(PanelDataError, match="different samples"):
            pdyn.hausman(pooled, other)
    with pytest.raises(FormulaError, match="mean different things"):
        pdyn.hausman(pooled, fit("y ~ L.y + x + I(x - z)", data, pdyn.mean_group))
    assert "x, z" in pdyn.hausman(pooled, fit("y ~ L.y + x + z", data, pdyn.mean_group)).null


def test_the_way_out_of_different_samples_works():
    longer = fit("y ~ L(1:2).y + x", DATA, pdyn.within)
    shorter = fit("y ~ L.y + x", DATA, pdyn.within, {"subset": longer.sample.mask})
    assert pdyn.hausman(longer, shorter).df == 2


def test_hausman_says_when_the_sample_is_too_small_for_it():
    def test(count):
        data = DATA[DATA["id"] < count]
        return pdyn.hausman(fit(data=data, steps=1), fit("y ~ L.y + x + z", data, pdyn.within))

    assert "too few" in test(4).reason
    assert "instruments for 10 entities" in test(10).note
    assert "rejects too often" in test(30).note
    assert not test(120).note
