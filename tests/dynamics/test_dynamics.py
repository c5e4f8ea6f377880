"""One model has one answer, in levels, in differences and in error-correction form."""

import pickle
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy import log  # noqa: F401 (the formulas use it)
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.dynamics.multipliers import multipliers
from paneldyn.dynamics.stability import is_stable
from paneldyn.errors import FormulaError, PanelWarning
from paneldyn.formula.polynomial import LagPolynomial, common_factor
from paneldyn.inference.delta import delta_errors
from tests.panels import FIRMS, KEYS, draw_panel, quietly

PERCENT = 100


def with_levels(data):
    data = data.assign(Y=np.exp(data["y"] / 4), pop=np.exp(data["v"] / 9))
    return data.assign(y=np.log(data["Y"]), gdp=data["Y"] * data["pop"], Y1=data["Y"] - 1)


SHORT = with_levels(draw_panel(n_entities=150, n_dates=8, absent=0.03))
LONG = with_levels(draw_panel(n_entities=12, n_dates=45))
GAPPY = with_levels(draw_panel(n_entities=12, n_dates=70, absent=0.12))
LEVELS = "y ~ L.y + x + L.x"
SPELLINGS = [
    "D.y ~ L.y + L.x + D.x",
    "D.y ~ D.x + x + L.y",
    "I(y - L.y) ~ L.y + I(x - L.x) + L.x",
    "I(100 * D.y) ~ L.y + x + I(L.x / 10)",
    "I(PERCENT * (y - L(y))) ~ L.y + x + L.x",
    "I(L.y - y) ~ L.y + x + L.x",
    "np.log(Y / L.Y) ~ np.log(L.Y) + x + L.x",
    "log(Y / L.Y) ~ L.log(Y) + D.x + L.x",
    "D.np.log(gdp / pop) ~ np.log(L.gdp / L.pop) + D.x + L.x",
    "y ~ I(2 * L.y + 3) + x + D.x",
    "D.y ~ L(y - x) + D.x + L.x",
    "center(y) ~ L.y + x + L.x",
    "y ~ standardize(L.y) + x + L.x",
    "np.log1p(Y1) ~ log(1 + L.Y1) + x + L.x",
]


def fit(formula, data=SHORT, estimator=pdyn.within, **options):
    return quietly(estimator(formula, data, **KEYS, **options).fit)


@pytest.mark.parametrize("formula", SPELLINGS)
def test_the_long_run_and_the_response_do_not_depend_on_the_spelling(formula):
    levels, res = fit(LEVELS), fit(formula)
    rho, b0, b1 = levels.params
    gradient = np.array([(b0 + b1) / (1 - rho), 1, 1]) / (1 - rho)
    expected = [(b0 + b1) / (1 - rho), np.sqrt(gradient @ levels.cov @ gradient)]
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert list(found.long_run().index) == ["x"]
        assert_allclose(found.long_run().iloc[0, :2], expected)
    paths = [multipliers(r._equation, "x", 3, True, 0.05).path for r in (res, levels)]
    assert_allclose(*paths, rtol=1e-7)
    assert_allclose(paths[0]["estimate"][:2], [b0, b0 + b1 + rho * b0])


@pytest.mark.parametrize("formula", [*SPELLINGS[:9], SPELLINGS[10]])
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (LONG, {"correction": "kp2"}),
        (LONG, {"correction": "dbc1"}),
        (LONG, {"correction": "dbc2"}),
        (GAPPY, {"correction": "jackknife"}),
        (LONG, {"cce": True, "cce_lags": 3}),
        (GAPPY, {"cce": True, "cce_lags": 3}),
    ],
)
def test_mean_groups_do_not_depend_on_the_spelling(formula, data, options):
    levels, res = (fit(text, data, pdyn.mean_group, **options) for text in (LEVELS, formula))
    assert (res.nobs, res.n_unstable) == (levels.nobs, levels.n_unstable)
    assert list(res.entity_long_run) == ["x"]
    for method in ("mean_of_ratios", "ratio_of_means"):
        assert_allclose(res.long_run(method=method), levels.long_run(method=method), rtol=1e-6)


@cache
def in_levels(estimator, bar):
    return fit(f"y ~ L.y + x | {bar}", SHORT, estimator)


@pytest.mark.parametrize("left", ["D.y", "I(y - L.y)", "I(100 * D.y)"])
@pytest.mark.parametrize(
    "estimator",
    [
        pdyn.difference_gmm,
        pdyn.system_gmm,
        pdyn.forward_system_gmm,
        pdyn.dfgmm,
        pdyn.fivu,
        pdyn.fivr,
    ],
)
@pytest.mark.parametrize("bar", ["exog(x)", "gmm(y, 2, 4) + exog(x)"])
def test_instruments_do_not_depend_on_the_spelling(left, estimator, bar):
    levels, res = in_levels(estimator, bar), fit(f"{left} ~ L.y + x | {bar}", SHORT, estimator)
    assert res.n_instruments == levels.n_instruments
    assert_allclose(res.long_run(), levels.long_run(), rtol=1e-5)
    assert_allclose(res.hansen.stat, levels.hansen.stat, rtol=1e-5)


@pytest.mark.parametrize("data", [SHORT, GAPPY], ids=["short", "gaps"])
@pytest.mark.parametrize("formula", [*SPELLINGS[:11], "y ~ center(L.y) + D.x + L.x"])
def test_calibrate_draws_the_model_in_levels(formula, data):
    levels, design = (mc.calibrate(fit(text, data)) for text in (LEVELS, formula))
    assert_allclose(design.error_variance, levels.error_variance)
    found, expected = design.draw(seed=1).iloc[:, 0], levels.draw(seed=1)["y"]
    assert_allclose(found, expected, atol=1e-10)
    if "L.x / 10" not in formula:
        assert_allclose(sorted(design.params), sorted(levels.params))


@pytest.mark.parametrize("bar", ["", "| exog(x)", "| endog(x)"])
def test_calibrate_keeps_the_roles_of_an_error_correction_form(bar):
    forms = (LEVELS, "D.y ~ L.y + D.x + L.x")
    bar = bar and bar.replace("(x)", "(x + L.x)")
    levels, design = (mc.calibrate(fit(f + bar, SHORT, pdyn.difference_gmm)) for f in forms)
    assert design.formula == levels.formula


def test_calibrate_makes_a_restriction_true_and_lets_the_estimators_find_it():
    res = fit("D.y ~ L(y - x) + D.x")
    speed, impact = res.params
    design = mc.calibrate(res)
    assert design.formula == "y ~ L.y + x + L.x | exog(x + L.x)"
    assert_allclose(design.params, [1 + speed, impact, -speed - impact])


def test_calibrate_with_two_lags_in_error_correction_form():
    levels, design = (mc.calibrate(fit(f)) for f in ("y ~ L.y + L2.y + x", "D.y ~ L.y + LD.y + x"))
    assert design.formula == levels.formula
    assert_allclose(design.draw(seed=1), levels.draw(seed=1))


def test_the_firms_have_one_long_run_for_the_wage(firms):
    levels = pdyn.within("n ~ L.n + w + L.w", firms, **FIRMS).fit().long_run()
    changes = pdyn.within("D.n ~ L.n + L.w + D.w", firms, **FIRMS).fit().long_run()
    assert list(changes.index) == ["w"]
    assert_allclose(changes, levels)


def test_an_error_correction_term_imposes_its_long_run():
    found = fit("D.y ~ L(y - 2 * x - z) + D.x + v").long_run()
    assert_allclose(found.loc[["x", "z"], ["estimate", "std_error"]], [[2, 0], [1, 0]], atol=1e-12)
    ratios = fit("D.y ~ L(y - np.log(gdp / pop**2)) + D.np.log(gdp / pop**2)").long_run()
    assert list(ratios.index) == ["np.log(gdp / pop ** 2)"]
    assert_allclose(ratios["estimate"], 1)


@pytest.mark.parametrize(
    ("formula", "levels"),
    [
        ("np.log(gdp) ~ L.np.log(gdp / pop) + L(0:1).np.log(pop) + x", "g ~ L.g + p + L.p + x"),
        ("D.np.log(gdp) ~ L.np.log(gdp / pop) + D.np.log(pop) + x", "D.g ~ L(g - p) + D.p + x"),
        ("D.np.log(gdp / pop) ~ L.np.log(gdp) + L(0:1).np.log(pop) + x", "y ~ L.y + p + L.p + x"),
        ("I(g - p) ~ L.g + L(0:1).p + x", "y ~ L.y + p + L.p + x"),
        ("I(D.g - D.p) ~ L.g + L(0:1).p + x", "y ~ L.y + p + L.p + x"),
        ("I(D.p - D.g) ~ L.g + L(0:1).p + x", "I(-y) ~ I(-L.y) + p + L.p + x"),
        ("I(p - g) ~ L.g + L(0:1).p + x", "I(-y) ~ I(-L.y) + p + L.p + x"),
        ("y ~ L.y + I(x - z) + z + L.x + L.z", "y ~ L.y + z + x + L.x + L.z"),
        ("D.y ~ L.y + D.x + D.z + L(x - z) + L.z", "y ~ L.y + x + z + L.x + L.z"),
        ("y ~ L.y + standardize(x) + standardize(L.x) + z", "y ~ L.y + sx + L.sx + z"),
        ("I(y > 0) ~ I(L.y > 0) + x", "up ~ L.up + x"),
        ("y ~ L.y + I(x > 0) + L(x > 0)", "y ~ L.y + high + L.high"),
    ],
)
def test_sums_and_ratios_are_shared_among_their_variables(formula, levels):
    data = SHORT.assign(g=np.log(SHORT["gdp"]), p=np.log(SHORT["pop"]), up=SHORT["y"] > 0)
    data = data.assign(high=data["x"] > 0, sx=data["x"] / data["x"].std(ddof=0))
    found, expected = (fit(text, data).long_run().iloc[:, :2] for text in (formula, levels))
    assert_allclose(found, expected, atol=1e-10)


@given(st.lists(st.sampled_from([-2, -1, 0, 0, 0, 1, 1]), min_size=25, max_size=25))
def test_any_recombination_of_the_regressors_has_the_same_long_run(entries):
    parts, weights = ["L.y", "L2.y", "x", "L.x", "L.z"], np.reshape(entries, (5, 5)) + 3 * np.eye(5)
    assume(abs(np.linalg.det(weights)) > 0.5)
    sums = (
        " + ".join(f"{w} * {p}" for w, p in zip(row, parts, strict=True) if w) for row in weights
    )
    found = fit(f"D.y ~ {' + '.join(f'I({text})' for text in sums)} + z + L2.x + v")
    expected = fit(f"y ~ {' + '.join(parts)} + z + L2.x + v")
    # Nearly collinear sums have no exact degrees of freedom, so their intervals differ a little.
    columns = slice(3 if found._combination_df is None else None)
    tables = (res.long_run().sort_index().iloc[:, columns] for res in (found, expected))
    assert_allclose(*tables, rtol=1e-6, atol=1e-9)


def test_sums_that_differ_only_in_their_dates_are_split():
    res = fit("y ~ L.y + I(x + L.z) + I(L.x + z)")
    rho, a, b = res.params
    assert res.long_run()["estimate"].to_dict() == pytest.approx(
        dict.fromkeys("xz", (a + b) / (1 - rho))
    )


def test_a_change_has_no_row_beside_the_level_of_its_variable():
    data = SHORT.assign(big=SHORT["id"] % 2 == 0)
    res = fit("D.y ~ L.y + D.x + L.x:C(big)", data)
    assert_allclose(res.long_run()["estimate"], -res.params.filter(like="big") / res.params["L.y"])
    assert list(fit("D.y ~ L.y + D.x:C(big) + L.x", data).long_run().index) == ["L.x"]
    assert list(fit("y ~ L.y + D.x + D.z:L.x").long_run().index) == ["D.x", "D.z:L.x"]
    with pytest.raises(FormulaError, match="choose from"):
        multipliers(fit("D.y ~ L.y + D.x + L(x - z)")._equation, "x", 3, True, 0.05)


@pytest.mark.parametrize(
    "term",
    ["np.c_[x, y][:, 0]", "np.hypot(*[x, L.y])", "standardize(np.c_[x, z])", "x.clip(*(0, 1))"],
)
def test_any_python_that_fits_can_be_summarised_and_saved(term):
    res = fit(f"y ~ L.y + {term}")
    assert str(pickle.loads(pickle.dumps(res))) == str(res)


def test_splines_with_knots_of_their_own_stay_apart():
    assert len(fit("y ~ L.y + bs(x, df=4) + bs(L.x, df=4)").long_run()) == 8
    assert len(fit("y ~ L.y + bs(x, df=4) + L.bs(x, df=4)").long_run()) == 4


def test_a_local_projection_is_not_called_explosive():
    res = pdyn.mean_group("I(F3.y - L.y) ~ x + LD.y + L2D.y", LONG, **KEYS).fit()
    assert (res.n_unstable, res.warnings) == (None, ())


def test_what_is_common_to_all_lags_is_the_variable():
    res = fit("I(y - L2.y) ~ I(L.y - L3.y) + D.x + LD.x")
    rho, b0, b1 = res.params
    assert res.long_run()["estimate"].to_dict() == pytest.approx({"D.x": (b0 + b1) / (1 - rho)})


def test_a_ratio_to_the_dependent_variable_stays_a_variable_of_its_own():
    res = fit("D.np.log(Y) ~ L.np.log(Y) + np.log(pop / Y)")
    assert_allclose(res.long_run()["estimate"], -res.params.iloc[1] / res.params.iloc[0])


def test_lags_of_dummies_and_interactions_join_their_variables():
    data = SHORT.assign(kind=np.digitize(SHORT["v"], [-1, 1]))
    levels = fit("y ~ L.y + x:z + L.x:z + C(kind, Poly) + L.C(kind, Poly)", data)
    changes = fit("D.y ~ L.y + D.x:z + z:L.x + C(kind, Poly) + L.C(kind, Poly)", data)
    names = ["x:z", "C(kind, Poly).Linear", "C(kind, Poly).Quadratic"]
    assert list(levels.long_run().index) == list(changes.long_run().index) == names
    b = levels.params
    assert_allclose(levels.long_run().iloc[0, 0], (b["x:z"] + b["L.x:z"]) / (1 - b["L.y"]))
    assert_allclose(changes.long_run(), levels.long_run())


@pytest.mark.parametrize("term", ["I(L.y**2)", "L.y:x", "I(L.y - x * L.y)", "np.abs(LD.y)"])
@pytest.mark.parametrize("left", ["y", "I(y - L.y)"])
def test_nonlinear_feedback_is_refused_in_any_spelling(left, term):
    with pytest.raises(FormulaError, match="not one number"):
        fit(f"{left} ~ L.y + {term} + x").long_run()


@pytest.mark.parametrize("term", ["I((L.y - L.z) * x)", "L.y:x + z"])
def test_nonlinear_feedback_of_a_sum_is_refused(term):
    with pytest.raises(FormulaError, match="not one number"):
        fit(f"I(y - z) ~ L(y - z) + {term}").long_run()


@pytest.mark.parametrize(
    "formula",
    ["y ~ ylag + x", "y ~ ylag + x + L.x", "dy ~ L.y + x", "dy ~ ylag + L.x", "y ~ L.y + y2 + x"],
)
def test_lags_that_were_made_by_hand_are_noticed(formula):
    before = LONG.groupby("id")["y"].shift
    data = LONG.assign(ylag=before().round(4), y2=100 * before(2), dy=LONG["y"] - before())
    res = fit(formula, data)
    bare = pickle.loads(pickle.dumps(res))
    bare.remove_data()
    uses = [res.long_run, bare.long_run, fit(formula, data, pdyn.mean_group).long_run]
    uses += [lambda: multipliers(res._equation, "x", 3, True, 0.05), lambda: mc.calibrate(res)]
    for use in uses:
        with pytest.raises(FormulaError, match="seems to be made from earlier values"):
            use()


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("y ~ rounded + x + L.x", "rounded"),
        ("y ~ clipped + x + L.x", "clipped"),
        ("y ~ x + L.x + rounded:C(id % 2)", "rounded:C"),
        ("D.y ~ gap + D.z + L.z + x", "gap with L.z"),
        ("growth ~ L.y + x + L.x", "L.y"),
    ],
)
def test_lags_that_were_changed_by_hand_are_noticed(formula, named):
    before = LONG.groupby("id")[["y", "z"]].shift()
    data = LONG.assign(
        rounded=before["y"].round(1),
        clipped=before["y"].clip(*before["y"].quantile([0.01, 0.99])),
        gap=before["y"] - before["z"],
        growth=100 * np.expm1((LONG["y"] - before["y"]) / 4),
    )
    with pytest.raises(FormulaError, match=f"{named}.* seems to be made from earlier values"):
        fit(formula, data).long_run()


def test_a_lag_that_was_made_by_hand_is_noticed_on_dask():
    dask = pytest.importorskip("dask.dataframe")
    data = dask.from_pandas(LONG.assign(ylag=LONG.groupby("id")["y"].shift()), npartitions=2)
    with pytest.raises(FormulaError, match="ylag seems to be made from"):
        fit("y ~ ylag + x + L.x", data).long_run()


def test_a_close_fit_is_not_taken_for_a_lag():
    data = LONG.assign(y=LONG["x"] + 0.01 * LONG["z"])
    assert len(fit("y ~ L(0:2).x", data).long_run()) == 1


def test_a_static_model_says_that_its_long_run_is_the_short_run():
    with pytest.warns(PanelWarning, match="No lag of y was found"):
        fit("y ~ x + z").long_run()
    with pytest.raises(FormulaError, match=r"L\.Y seems to be made from"):
        fit("np.log(Y) ~ L.Y + x").long_run()


def test_trending_variables_are_not_taken_for_lags():
    data = LONG.assign(y=LONG["t"] + 1e-3 * LONG["y"], x=LONG["t"] + 1e-3 * LONG["x"])
    assert len(fit("y ~ x + L.x + t", data).long_run()) == 2


def test_stability_is_judged_by_the_roots():
    data = draw_panel(n_entities=200, n_dates=12)
    y = data["z"].to_numpy().reshape(200, 12).copy()
    for t in range(2, 12):
        y[:, t] += 0.2 * y[:, t - 1] - 1.2 * y[:, t - 2]
    res = fit("y ~ L(1:2).y + x", data.assign(y=y.ravel()))
    assert -1.1 < res.params[:2].sum() < 0
    for table in (res.long_run(), res.long_run(interval="delta"), res.margins("x", long_run=True)):
        assert table.isna().all(axis=None)
        assert "not stable" in table.columns.name
    assert "not stable" in res.response("x").columns.name
    assert multipliers(res._equation, "x", 3, True, 0.05).limit is None
    with pytest.raises(ValueError, match="not stable"):
        mc.calibrate(res)


def test_an_equation_with_a_lead_needs_as_many_unstable_roots():
    res = fit("y ~ F.y + L.y + x")
    lead, lag, slope = res.params
    assert_allclose(res.long_run()["estimate"], slope / (1 - lead - lag))
    assert is_stable(np.array([1 / 0.3, -1.0]), leads=1)  # 0.3 F.y + 0.3 L.y
    assert not is_stable(np.array([1 / 0.6, -1.0]), leads=1)


polynomials = st.lists(st.integers(-3, 3), min_size=1, max_size=4).filter(any)


@given(polynomials, polynomials, polynomials, st.integers(-2, 2))
def test_polynomials_divide_as_numpy_multiplies(a, b, c, lag):
    def exact(coefficients):
        return LagPolynomial.of(enumerate(map(Fraction, map(int, coefficients)), lag))

    ac, bc = exact(np.convolve(a, c)), exact(np.convolve(b, c))
    assert ac // exact(c) == exact(a).lagged(-lag)
    common = common_factor([ac, bc])
    assert not any(divmod(*pair)[1] for pair in [(ac, common), (bc, common), (common, exact(c))])


@pytest.mark.parametrize("takes_complex", [True, False])
@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
def test_the_delta_method_against_a_gradient_by_hand(takes_complex, unit):
    estimate, scale = np.array([0.5, 2 * unit]), np.array([1, unit])
    covariance = np.array([[0.01, 0.004], [0.004, 0.09]]) * np.outer(scale, scale)
    gradient = np.array([2 * unit / 0.25, 1 / 0.5])
    found = delta_errors(
        lambda b: b[1] / (1 - b[0]), estimate, covariance, takes_complex=takes_complex
    )
    assert_allclose(found, np.sqrt(gradient @ covariance @ gradient), rtol=1e-8)
