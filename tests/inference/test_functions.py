"""Functions of the estimates, and tests of restrictions, against the algebra written out."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats import multivariate

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from tests.panels import KEYS, draw_panel, quietly
from tests.storage import saved

DATA = draw_panel(n_entities=150, n_dates=8, absent=0.03).eval("kind = id % 3")


def within(formula, data=DATA, **options):
    return pdyn.within(formula, data, **KEYS).fit(**{"small": False} | options)


RES = within("y ~ L(1:2).y + L(0:1).x + z + v:C(kind) + TimeEffects")
B, V = RES.params, RES.cov


def error_of(gradient):
    gradient = pd.Series(gradient).reindex(B.index, fill_value=0.0)
    return np.sqrt(gradient @ V @ gradient)


def test_a_ratio_has_the_error_of_the_delta_method():
    rest = 1 - B["L.y"]
    error = error_of({"x": 1 / rest, "L.y": B["x"] / rest**2})
    spellings = ["x / (1 - L.y)", "_b[x] * (1 - L(y, 1))^-1", lambda b: b["x"] / (1 - b["L.y"])]
    for spelling in spellings:
        row = RES.nlcom(spelling, alpha=0.1).iloc[0]
        assert_allclose(row[["estimate", "std_error"]], [B["x"] / rest, error], rtol=1e-7)
        assert_allclose(row["upper"], B["x"] / rest + stats.norm.ppf(0.95) * error, rtol=1e-7)


def test_the_long_run_is_one_of_its_functions():
    found = RES.nlcom({"x": "sum(L(0:1).x) / (1 - sum(L(1:2).y))"})
    pd.testing.assert_frame_equal(
        found, RES.long_run(interval="delta").loc[["x"]], check_index_type=False
    )
    assert_allclose(found["stat"], found["estimate"] / found["std_error"])


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "z", "L.y", "2", "0.5", "1e-1"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+-*"), inner).map(lambda t: f"({' '.join(t)})")
        | st.tuples(st.sampled_from(["-", "abs", "exp"]), inner).map(lambda t: f"{t[0]}({t[1]})")
        | inner.map(lambda text: f"log(3 + {text} ** 2) / sqrt(x)")
    ),
    max_leaves=4,
)


@given(ARITHMETIC)
def test_text_means_what_python_means_by_it(text):
    def in_python(b):
        names = {"x": b["x"], "z": b["z"], "lag": b["L.y"], "exp": np.exp, "log": np.log}
        return 1.0 * eval(text.replace("L.y", "lag"), names | {"sqrt": np.sqrt})

    ours, theirs = quietly(RES.nlcom, [text, in_python]).to_numpy()[:, :2]
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


def test_a_regressor_comes_before_a_function_of_the_same_spelling():
    res = within("y ~ x + np.exp(x)")
    found = res.nlcom(["np.exp(x)", "exp(x)"])["estimate"]
    assert_allclose(found, [res.params["np.exp(x)"], np.exp(res.params["x"])])


def test_a_function_may_give_several_figures_and_cannot_change_the_fit():
    def double(params):
        params *= 2
        return params[["x", "z"]]

    found = RES.nlcom({"twice": double})
    assert list(found.index) == ["twice[x]", "twice[z]"]
    assert_allclose(found.iloc[:, :2], 2 * RES.tidy().loc[["x", "z"]].iloc[:, :2])
    assert RES.params.equals(B)


def test_after_a_bootstrap_the_errors_come_from_its_draws():
    res = within("y ~ L.y + x", cov_type="bootstrap", reps=39, seed=1)
    draws, text = res.bootstrap_params, "x / (1 - L.y)"
    ratios = draws["x"] / (1 - draws["L.y"])
    assert_allclose(res.nlcom(text)["std_error"], ratios.std())
    assert_allclose(res.nlcom("x"), res.tidy().loc[["x"]])
    assert_allclose(res.nlcom(text, method="delta"), res.long_run(interval="delta"))
    row = res.nlcom(text, method="percentile").iloc[0]
    assert_allclose(row[["lower", "upper", "pvalue"]], [*ratios.quantile([0.025, 0.975]), 0.05])
    with pytest.warns(PanelWarning, match="in 4 of the 39 draws"):
        res.nlcom(f"sqrt(x - {draws['x'].nsmallest(5)[-2:].mean()})")
    with pytest.raises(ValueError, match="cov_type='bootstrap'"):
        RES.nlcom(text, method="percentile")


@pytest.mark.parametrize("name", ["dfgmm", "fivr", "mean_group", "panel_var", "series_var"])
def test_every_kind_of_results_has_nlcom_even_without_its_data(name):
    file = io.BytesIO()
    saved.fit(name).save(file, remove_data=True)
    res = pdyn.load(io.BytesIO(file.getvalue()))
    vector = res.tidy()["estimate"]
    (first, a), (last, b) = list(vector.items())[:: len(vector) - 1]
    gradient = np.array([b, a])
    error = np.sqrt(gradient @ res.cov.loc[[first, last], [first, last]] @ gradient)
    found = res.nlcom([f"{first} * {last}", lambda p: p.to_numpy().flat[0] * p.to_numpy().flat[-1]])
    assert_allclose(found.iloc[:, :2], [[a * b, error]] * 2, rtol=1e-6)
    plain = {"cov_p": res.cov} if name == "fivr" else {}  # or it adds its robust test
    assert_allclose(res.wald_test(f"{first} * {last} = 0", **plain).stat, (a * b / error) ** 2)


def test_in_a_var_a_term_is_in_one_equation_or_in_all():
    res = pdyn.granger_var("y + x ~ TimeEffects", DATA, **KEYS, lags=2, depth=2)
    res = quietly(res.fit)
    assert_allclose(res.wald_test("y:L(1:2).x").stat, res.granger("x", "y").stat)
    assert res.wald_test("L(1:2).x").df == 4
    ratio = res.nlcom(lambda b: b.loc["L.x", "y"] / b.loc["L.x", "x"])
    assert_allclose(ratio, res.nlcom("y:L.x / x:L.x"), rtol=1e-5)


def test_one_method_changes_how_every_function_is_estimated():
    class Shifted(type(RES)):
        def _estimate_function(self, function, *, takes_complex=True):
            found = super()._estimate_function(function, takes_complex=takes_complex)
            return found._replace(value=found.value + 1)

    plain = within("y ~ L.y + x")
    res = object.__new__(Shifted)
    vars(res).update(vars(plain))
    uses = [lambda r: r.long_run(), lambda r: r.nlcom("x * L.y"), lambda r: r.response("x")]
    for use in [*uses, lambda r: r.margins("x", long_run=True)]:
        assert_allclose(use(res)["estimate"], use(plain)["estimate"] + 1)
    assert_allclose(res.wald_test("x * L.y = 2").stat, plain.wald_test("x * L.y = 1").stat)


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("x / (1 - L.q)", FormulaError, "no estimate for 'L.q'"),
        ("L(1:3).y", FormulaError, r"no estimate for 'L\(1:3\).y'"),
        ("L(1:2).y + 1", FormulaError, "several coefficients"),
        ("print('run')", FormulaError, "no estimate for"),
        ("x.real", FormulaError, "no estimate for"),
        ("x % 2", FormulaError, "not arithmetic"),
        ("'x'", FormulaError, "Cannot read"),
        ("2 x", FormulaError, "write every"),
        ("(" * 400 + "x" + ")" * 400, FormulaError, "Cannot read"),
        ("x = 1", FormulaError, "wald_test"),
        ("", FormulaError, "empty"),
        ({}, FormulaError, "nothing to compute"),
        ("x / (z - z)", IdentificationError, "z - z is zero"),
        ("log(-x)", IdentificationError, "no finite value"),
        ("9 ** 9 ** 9", IdentificationError, "no finite value"),
        (lambda b: b["q"], FormulaError, "asks for 'q'"),
        (lambda b: "x", TypeError, "must return a number"),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)
def test_bad_expressions_are_named(text, error, words):
    with pytest.raises(error, match=words):
        RES.nlcom(text)


def test_the_delta_method_warns_if_a_unit_root_is_within_the_interval():
    short = DATA.query("id < 12").assign(y=lambda d: d["y"] + 3 * d["t"])
    res = within("y ~ L.y + x", short)
    assert res.params["L.y"] < 1 < res.conf_int(0.001).loc["L.y", 1]
    with pytest.warns(PanelWarning, match="denominator of the long run"):
        res.long_run(0.001, interval="delta")


@pytest.mark.parametrize("small", [False, True])
def test_nonlinear_restrictions_are_walds(small):
    res = within("y ~ L.y + L(0:1).x + L(0:1).z", small=small)
    rho, x, lag_x, z, lag_z = res.params
    misfit = np.array([lag_x + rho * x, lag_z + rho * z])
    slopes = np.array([[x, rho, 1, 0, 0], [z, 0, 0, rho, 1]])
    stat = misfit @ np.linalg.solve(slopes @ res.cov.to_numpy() @ slopes.T, misfit)
    for text in ("L.x = -x * L.y, L.z == -z * L.y", ["L.x + x * L.y", "L.z + z * L.y = 0"]):
        test = res.wald_test(text)
        assert_allclose(test.stat, stat / 2 if small else stat)
        assert test.df == ((2, res.n_entities - 1) if small else 2)
    assert_allclose(res.wald_test(text, cov_p=2 * res.cov, use_f=False).stat, stat / 2)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        ("TimeEffects", "TimeEffects"),
        ("L(1:2).y", r"\.y"),
        ("L(1:).y", r"\.y"),
        ("L(0:).x", "x"),
        ("L(0:1).x = 0, z", "x|z"),
        ("C(kind):v", "kind"),
    ],
)
def test_a_whole_term_stands_for_each_of_its_coefficients(text, pattern):
    chosen = B.filter(regex=pattern)
    test = RES.wald_test(text)
    assert test.df == len(chosen) > 1
    assert_allclose(test.stat, chosen @ np.linalg.solve(V.loc[chosen.index, chosen.index], chosen))


@pytest.mark.parametrize(
    ("restrictions", "words"),
    [
        ("x = 0, x = 2", "contradict"),
        ("x = 0, z = 0, x + z = 1e-4", "contradict"),
        ((np.eye(len(B))[[2, 2]], [0, 2]), "contradict"),
        ("x ** 2 = 1, x = 2", "contradict"),
        ("L(1:2).y, L.y = 1", "contradict"),
        ("x = x", "nothing to test"),
        (np.zeros(len(B)), "nothing to test"),
        ("", "empty"),
        ([], "no restriction"),
        ("x > 0", "only equalities"),
        ("x = 1e999", "finite"),
    ],
)
def test_restrictions_that_cannot_be_tested_are_refused(restrictions, words):
    with pytest.raises(ValueError, match=words):
        RES.wald_test(restrictions)


@pytest.mark.parametrize(
    ("text", "distinct"),
    [("x = 1, 2 * x = 2", "x = 1"), ("x, z, x + z", "x, z"), ("x / z = 1, x = z", "x / z = 1")],
)
def test_redundant_restrictions_are_left_out(text, distinct):
    test = RES.wald_test(text)
    assert_allclose([test.stat, test.df], [RES.wald_test(distinct).stat, distinct.count(",") + 1])


def test_restrictions_that_the_sample_cannot_bear_are_told():
    for impossible in ("x ** 2 = -1", "exp(x) = 0", "1 / x = 0", "abs(x) = -1"):
        with pytest.raises(FormulaError, match="No coefficients were found"):
            RES.wald_test(impossible)
    for possible in ("x ** 2 = 0", "x ** 3 = 0", "log(x) = -5", "x / z = 50", "x * z = 0"):
        assert RES.wald_test(possible).df == 1
    few = quietly(within, "y ~ L.y + x + z + v", cov_type="clustered", clusters="kind")
    with pytest.raises(IdentificationError, match="only 2 combinations of these 4"):
        few.wald_test(np.eye(4))
    assert few.wald_test(np.eye(4)[:2]).stat > 0
    with pytest.raises(IdentificationError, match="variance is not positive"):
        RES.wald_test("x = 0", cov_p=0 * V)


@pytest.mark.parametrize("permanent", [True, False])
def test_the_response_follows_the_equation(permanent):
    def path(b):
        x, y = [0.0, 1.0, *[float(permanent)] * 6], [0.0, 0.0]
        for now in range(1, 7):
            y.append(b["L.y"] * y[-1] + b["L2.y"] * y[-2] + b["x"] * x[now] + b["L.x"] * x[now - 1])
        return y[2:]

    found = RES.response("x", periods=5, permanent=permanent)
    assert list(found) == ["estimate", "std_error", "lower", "upper"]
    assert list(found.index) == list(range(6))
    assert_allclose(found, RES.nlcom(path)[found.columns], rtol=1e-6)


def test_a_horizon_past_the_limit_is_refused():
    for use in (RES.response, lambda *arguments: pdyn.plots.response(RES, *arguments)):
        with pytest.raises(ValueError, match="past the limit"):
            use("x", 10**7)


def test_the_common_factor_is_the_minimum_distance_in_any_spelling():
    res = within("y ~ L.y + L(0:1).x + L(0:1).z + v")
    pi, weight = res.params[:5], np.linalg.inv(res.cov.iloc[:5, :5])

    def distance(theta):
        x, z, rho = theta
        misfit = pi - [rho, x, -rho * x, z, -rho * z]
        return misfit @ weight @ misfit

    best = optimize.minimize(distance, [1, 0.5, 0.3], method="Nelder-Mead", tol=1e-10)
    x, z, rho = best.x
    slopes = np.array([[0, 1, -rho, 0, 0], [0, 0, 0, 1, -rho], [1, 0, -x, 0, -z]])
    errors = np.sqrt(np.diag(np.linalg.inv(slopes @ weight @ slopes.T)))
    other = within("D.y ~ L.y + D.x + L.x + D.z + z + v")
    for found in (res.comfac(), other.comfac()):
        assert list(found.params.index) == ["x", "z", "rho"]
        assert_allclose([*found.params, *found.bse], [*best.x, *errors], rtol=1e-5)
        assert_allclose([found.test.stat, found.test.df], [best.fun, 2])
        assert "too few lags: v" in str(found)


def test_the_common_factor_recovers_an_error_with_two_lags():
    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, 400, 20))
    for now in range(2, 400):
        error[now] += 0.5 * error[now - 1] - 0.3 * error[now - 2]
    index = pd.MultiIndex.from_product([range(400), range(20)], names=["t", "id"])
    data = pd.DataFrame({"x": x.ravel(), "y": (2 * x + error).ravel()}, index).reset_index()
    found = within("y ~ L(1:2).y + L(0:2).x", data).comfac()
    assert_allclose(found.params[["x", "rho1", "rho2"]], [2, 0.5, -0.3], atol=0.04)
    assert found.test.df == 2


@pytest.mark.parametrize("formula", ["y ~ x + L.x", "y ~ L.y + x", "y ~ L(1:2).y + x + L.x"])
def test_the_common_factor_needs_lags_on_both_sides(formula):
    with pytest.raises(FormulaError, match="comfac needs"):
        within(formula).comfac()


def test_a_summary_shows_effects_in_one_line_unless_asked():
    system = quietly(pdyn.granger_var("y + x ~ TimeEffects", DATA, **KEYS, depth=2).fit)
    for res in (RES, system):
        assert "TimeEffects[" not in str(res.summary()) + res.summary(alpha=0.1).as_latex()
        assert f"{res.wald_test('TimeEffects').stat:.3f}" in str(res)
        listed = str(res.summary(effects=True)).count("TimeEffects[")
        assert listed == len(res.tidy().filter(like="TimeEffects", axis=0))
    names = [f"b{j}" for j in range(len(B))]
    assert names[-1] in str(RES.summary(xname=names))


@pytest.mark.parametrize("options", [{}, {"small": True}, {"cov_type": "driscoll_kraay"}])
def test_many_restrictions_for_few_entities_get_hotellings_p_value(options):
    options = {"small": False} | options
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 25)))
    data = noise.stack().to_frame("y")
    changes = noise.iloc[:, 1:].sub(noise[0], axis=0)
    expected = f"p-value {multivariate.test_mvmean(changes.to_numpy()).pvalue:.3f}"
    res = pdyn.within("y ~ TimeEffects", data).fit(**options)
    with pytest.warns(PanelWarning, match="24 restrictions and 30 entities") as caught:
        assert res.wald_test("TimeEffects").pval < 0.05
    if not res.use_t:  # whose factor also counts the rows
        assert expected in str(caught[0].message)
        assert expected in " ".join(str(res).split())
    # A rejection that Hotelling's law confirms needs no word.
    res = pdyn.within("y ~ TimeEffects", (noise + noise.columns).stack().to_frame("y")).fit(
        **options
    )
    assert res.wald_test("TimeEffects").pval < 0.05
    assert "Hotelling" not in str(res)
