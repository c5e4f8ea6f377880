"""The model is the one that was typed, or the user is told: arithmetic, methods and spellings."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.design.expression import Evaluation
from paneldyn.design.rowwise import rowwise_inputs
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from paneldyn.formula import parse
from paneldyn.panel import Panel
from tests.formula.test_formula import lag
from tests.panels import FIRMS, KEYS, draw_panel, quietly


@pytest.fixture(scope="module")
def data():
    data = draw_panel(absent=0.1, missing=0.05).sample(frac=1, random_state=0)
    return data.assign(g=np.where(data["v"] > 0, "up", "down"), flag=1.0 * (data["t"] > 3))


def test_a_change_on_the_left_is_the_dependent_variable(firms):
    res = pdyn.within("n - L.n ~ w + k", firms, **FIRMS).fit()
    assert res.model.endog_names == "I(n - L.n)"
    assert res.params["k"] == pytest.approx(0.132, abs=5e-4)
    assert_allclose(res.params, pdyn.within("D.n ~ w + k", firms, **FIRMS).fit().params)


@pytest.mark.parametrize(
    "left",
    [
        "y - 1",
        "1 - y",
        "-y",
        "100 * y",
        "y / z",
        "y * z",
        "y**2",
        "(y + z) / 2",
        "y - z - v",
        "y * 1e+3",
    ],
)
def test_arithmetic_on_the_left_is_done(left, data):
    assert_allclose(pdyn.evaluate(f"{left} ~ x", data, **KEYS).iloc[:, 0], data.eval(left))


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        ("x + x**2", "I(x**2)"),
        ("z + L.x**3", "I(L.x**3)"),
        ("x * x", "I(x**2)"),
        ("x + L.x:L(x, 1)", "I(L.x**2)"),
        ("x * (x + z)", "I(x**2)"),
        ("z + x - L.x", "I(x - L.x)"),
        ("v + (x - z)", "I(x - z)"),
        ("x * (z - v)", "I(z - v)"),
        ("L(0:1).x - L(1:2).x", "no L2.x to remove"),
        ("L.x + x - L.x", "I(x - L.x)"),
        ("(x * z)**2", "I((x * z)**2)"),
        ("x / z", "I(x / z)"),
        ("(flag + x) / z", "I((flag + x) / z)"),
        ("x + (z + 1)", "The number in (z + 1)"),
        ("x + (z - 1)", "The number in (z - 1)"),
        ("x * (z - 1)", "The number in (z - 1)"),
        ("x - EntityEffects", "use pooled"),
        ("x + EntityEffects - EntityEffects", "use pooled"),
        ("x - TimeEffects", "no TimeEffects to remove"),
        ("(x - 1)", "The number in (x - 1)"),
        ("(x + 1) + z", "The number in (x + 1)"),
        ("x | iv(z + v - L.v)", "I(v - L.v)"),
        ("x | iv(v + v**2)", "I(v**2)"),
        ("x | iv(v - 1)", "The number in iv(v - 1)"),
    ],
)
def test_a_piece_that_leaves_no_trace_is_refused(written, advice, data):
    with pytest.raises(FormulaError, match=re.escape(advice)):
        pdyn.within(f"y ~ {written}", data, **KEYS)
    if advice.startswith("I("):
        assert pdyn.evaluate(advice, data, **KEYS).shape[1] == 1


def test_a_categorical_with_one_level_is_named(data):
    with pytest.warns(PanelWarning, match=re.escape("Dropped I(z > 100)")):
        pdyn.within("y ~ x + I(z > 100)", data, **KEYS).fit()


@pytest.mark.parametrize(
    "right",
    [
        "x * z - x:z",
        "(x + z + v)**2 - z:x",
        "L(1:3).x - L2.x",
        "x + z - z",
        "g / x",
        "flag / x",
        "1 + x + EntityEffects",
        "0 + x + x",
        "x + x.groupby(id).cummax()",
    ],
)
def test_the_algebra_of_terms_is_left_in_peace(right, data):
    assert not pdyn.within(f"y ~ {right}", data, **KEYS).design.notes


@pytest.mark.parametrize("right", ["x + -1", "x + (-1) + z", "-1 + x", "x + (0)", "x - (1)"])
def test_the_intercept_is_removed_however_that_is_written(right, data):
    assert "Intercept" not in quietly(pdyn.system_gmm(f"y ~ {right}", data, **KEYS).fit).params


def change(d, values):
    return values - lag(d, values, 1)


def earlier(d, values, count=1):
    return pd.Series(lag(d, values, count), d.index)


ORDERS = {
    "D(x).abs()": ("D(x).abs()", lambda d: change(d, d.x).abs()),
    "D.x.abs()": ("D(x).abs()", lambda d: change(d, d.x).abs()),
    "D(x.abs())": ("D.I(x.abs())", lambda d: change(d, d.x.abs())),
    "D.np.exp(x).clip(0)": ("D(np.exp(x)).clip(0)", lambda d: change(d, np.exp(d.x)).clip(0)),
    "L(x).abs()": ("L.x.abs()", lambda d: earlier(d, d.x).abs()),
    "I(L(x, 2).fillna(0))": ("I(L(x, 2).fillna(0))", lambda d: earlier(d, d.x, 2).fillna(0)),
    "L.x.fillna(z)": ("L(x).fillna(z)", lambda d: earlier(d, d.x).fillna(d.z)),
    "L(x.fillna(0))": ("L.I(x.fillna(0))", lambda d: earlier(d, d.x.fillna(0))),
    "L.x.rank()": ("L(x).rank()", lambda d: earlier(d, d.x).rank()),
    "I(L.x / L.x.std())": (
        "I(L.x / L(x).std())",
        lambda d: earlier(d, d.x) / earlier(d, d.x).std(),
    ),
    "L.g.str.len()": ("L.g.str.len()", lambda d: earlier(d, d.g.str.len())),
    "I((L.z > 0) * x.fillna(0))": (
        "I((L.z > 0) * x.fillna(0))",
        lambda d: np.heaviside(earlier(d, d.z), 0) * d.x.fillna(0),
    ),
    "I(1 * (L(x.fillna(0)) > 0))": (
        "I(1 * (L.I(x.fillna(0)) > 0))",
        lambda d: np.heaviside(earlier(d, d.x.fillna(0)), 0),
    ),
    "x.combine_first(z)": ("x.combine_first(z)", lambda d: d.x.fillna(d.z)),
    "L.x.replace(np.nan, 0)": ("L(x).replace(np.nan, 0)", lambda d: earlier(d, d.x).fillna(0)),
    "x.replace({np.nan: 0})": ("x.replace({np.nan: 0})", lambda d: d.x.fillna(0)),
    "x.add(z, fill_value=0)": ("x.add(z, fill_value=0)", lambda d: d.x.add(d.z, fill_value=0)),
    "np.fmax(x, z)": ("np.fmax(x, z)", lambda d: d[["x", "z"]].max(axis=1)),
    "np.where(z, x.fillna(0), 1)": (
        "np.where(z, x.fillna(0), 1)",
        lambda d: d.x.fillna(0).mask(d.z.isna()),
    ),
    "I(x - L.z.mean())": ("I(x - L(z).mean())", lambda d: d.x - earlier(d, d.z).mean()),
    "I(x - z.map(lambda v: v).max())": (
        "I(x - z.map(lambda v: v).max())",
        lambda d: d.x - d.z.max(),
    ),
    "I((x > 0) - (x < 0))": ("I((x > 0) - (x < 0))", lambda d: np.sign(d.x)),
    "I(-(x > 0) * z)": ("I(-(x > 0) * z)", lambda d: -np.heaviside(d.x, 0) * d.z),
    "I(1 * (flag & ~L.flag))": (
        "I(1 * (flag & ~L.flag))",
        lambda d: d.flag * (1 - earlier(d, d.flag)),
    ),
    "L(x.groupby(t).apply(lambda s: s - s.max()))": (
        "L.I(x.groupby(t).apply(lambda s: s - s.max()))",
        lambda d: earlier(d, d.x - d.groupby("t").x.transform("max")),
    ),
    "np.where(x.isna(), z, x)": ("np.where(x.isna(), z, x)", lambda d: d.x.fillna(d.z)),
    "I(L(x > 0) * z)": ("I(L.I(x > 0) * z)", lambda d: np.heaviside(earlier(d, d.x), 0) * d.z),
    "x.map(lambda z: z**2)": ("x.map(lambda z: z ** 2)", lambda d: d.x**2),
    "x.apply(lambda d: min(d, z.min()))": (
        "x.apply(lambda d: min(d, z.min()))",
        lambda d: d.x.clip(upper=d.z.min()),
    ),
    "L.np.array([x**2 for x in x])": (
        "L.np.array([x ** 2 for x in x])",
        lambda d: earlier(d, d.x**2),
    ),
    "sum(c for c in (x, L.z))": ("sum((c for c in (x, L.z)))", lambda d: d.x + earlier(d, d.z)),
}


@pytest.mark.parametrize("term", ORDERS)
def test_methods_and_operators_apply_in_pythons_order(term, data):
    name, by_hand = ORDERS[term]
    assert_allclose(pdyn.evaluate(term, data, **KEYS)[name], by_hand(data))


def test_the_code_in_earlier_saved_results_keeps_its_meaning(data):
    evaluation = Evaluation("", data, Panel.from_frame(data, "id", "t"), {}, {})
    assert_allclose(evaluation.rows("I(D.x.abs())"), change(data, data.x.abs()))


def test_a_method_after_an_operator_is_predicted_and_tested_as_typed(data):
    res = pdyn.within("y ~ D.x.abs() + z.map(lambda v: v**2)", data, **KEYS).fit()
    by_hand = res.params.iloc[0] * change(data, data.x).abs() + res.params.iloc[1] * data.z**2
    assert_allclose(res.predict(data), by_hand)
    assert res.t_test("D.x.abs() = 0").tvalue == pytest.approx(res.tvalues["D(x).abs()"])


def test_values_that_were_sorted_return_to_their_rows(data):
    assert_allclose(pdyn.evaluate("x.sort_values()", data, **KEYS).squeeze(), data.x)


def test_a_sum_of_conditions_is_refused_where_it_is_no_count(data):
    for term in ("I((t > 2) + (t > 4))", "I(z * ((t > 2) + g.str.startswith('u')))"):
        with pytest.raises(FormulaError, match="means 'or'"):
            pdyn.evaluate(term, data, **KEYS)
    assert not pdyn.within("y ~ I((t < 2) + (t > 4))", data, **KEYS).design.notes


def test_arithmetic_on_coefficients_that_reads_like_a_regressor_is_told(data):
    res = quietly(pdyn.within("y ~ x * z + I(x**2)", data, **KEYS).fit)
    x, z = res.params[["x", "z"]]
    for text, value in {"x**2": x**2, "1 + z * x": 1 + z * x}.items():
        with pytest.warns(PanelWarning, match="arithmetic on coefficients"):
            assert res.nlcom(text).iloc[0, 0] == pytest.approx(value)
    with warnings.catch_warnings(action="error"):
        res.nlcom(["_b[x]**2", "z**2", "x / z", "2 * I(x**2)"])
    with pytest.raises(FormulaError, match="commas between restrictions"):
        res.wald_test("x = 0 # z = 0")


def test_tuples_are_categories(data):
    paired = data.assign(pair=[(t % 3, 1) for t in data.t])
    found = pdyn.evaluate("C(pair)", paired, **KEYS)
    assert_allclose(found, pdyn.evaluate("C(t % 3)", data, **KEYS))


def test_a_last_lag_beyond_any_sample_asks_for_all():
    assert parse(f"y ~ L.y | gmm(y, 2, {10**30})").instruments[0].last is None


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("n ~ l(n, 1)", "Write L.n "),
        ("n ~ f(w, 2)", "Write F2.w "),
        ("n ~ lag(n, 1:2)", "Write L(1:2).n "),
        ("n ~ lag(log(w), 0:1)", "Write L(0:1).np.log(w) "),
        ("n ~ lag(w, -1)", "Write F.w "),
        ("n ~ diff(w)", "Write D.w "),
        ("n ~ diff(w, 4)", "Write I(w - L4.w) "),
        ("n ~ L2(w)", "Write L2.w."),
        ("n ~ L(1:3).(w + k)", "L(1:3).w + L(1:3).k\n"),
        ("n ~ l(0/1).(w np.exp(k))", "L(0:1).w + L(0:1).np.exp(k)\n"),
        ("n ~ D.(w - k)", "D.I(w - k)\n"),
        ("n ~ L(1 3).w", "L1.w + L3.w\n"),
        ("n ~ D(1/2).w", "D1.w + D2.w\n"),
        ("n ~ S4.w", "I(w - L4.w)"),
        ("n ~ Ld.w", "write LD.w"),
        ("n ~ w + factor(year)", "C(g)"),
        ("n ~ w + as.factor(year)", "C(g)"),
        ("n ~ plm::lag(n)", "L.x"),
        ("n ~ w.sample(frac=1)", "shuffles nothing"),
        ("n ~ .", "List them"),
        ("n ~ k + [w ~ ys]", "| iv(z + w)"),
        ("n ~ L.n | lag(n, 2:99)", "gmm(n, 2, 99)"),
        ("n ~ L.n | gmm(n, lag(2 4))", "is 2, 4, collapse=True"),
        ("n ~ L.n | firm", "EntityEffects"),
        ("n ~ w + 2 * k", "I(2 * k)"),
        ("n ~ w + k / 100", "I(k / 100)"),
        ("n ~ w**0.5", "I(w**0.5)"),
        ("n ~ -w", "I(-w)"),
        ("n ~ k + w * 0", "I(w * 0)"),
        ("n + 1 ~ w", "I(n + 1)"),
        ("n + n ~ w", "I(n + n)"),
        ("n ~ w \u2212 k", "a plain -"),
        ("n ~ np.maximum(w, k, ys)", "would ignore the next"),
        ("n ~ max(w, 0)", "np.maximum"),
        ("n ~ I(w > 3 & (k > 0))", "each comparison in brackets"),
        ("n ~ I(w & k)", "columns of 0 and 1"),
        ("n ~ C(sector, year)", "C(a):C(b)"),
        ("n + w - k ~ ys", "I(n + w - k)"),
        ("n ~ L(w, fill_value=0)", "Write L(x)"),
        ("n ~ D(w, periods=4)", "Write D(x)"),
        ("n ~ np.exp(L(1:2).w)", "L(1:2).np.log(x)"),
        ("n ~ I(0 < w < 3)", "(a > 0) & (b > 0)"),
        ("n ~ I((a := w) * a)", "cannot hold :="),
        ("n ~ sum(L(a) for a in (w, k))", "apply to columns"),
        ("n ~ L.n | gmm(n ~ w, 2)", "one ~"),
        ("n ~ L.n | gmm(n, first=2, first=3)", "Cannot read the arguments"),
        ("n ~ L.n + TimeEffects | gmm(TimeEffects)", "have no lags"),
        ("n ~ L.n | ahn_schmidt(weight=-1)", "at least 0"),
        ("n ~ L.n | ahn_schmidt() + ahn_schmidt(iid=True)", "once"),
    ],
)
def test_a_refusal_shows_the_spelling_here(formula, advice, firms):
    notebook = {"l": [1], "f": "text", "lag": 2}
    with pytest.raises(FormulaError, match=re.escape(advice)):
        pdyn.difference_gmm(formula, firms, **FIRMS, eval_env=notebook)


def test_a_column_named_as_an_operator_has_methods(data):
    named = data.assign(D=data["x"])
    assert_allclose(
        pdyn.evaluate("L(D).abs()", named, **KEYS).squeeze(), earlier(data, data.x).abs()
    )
    with pytest.raises(FormulaError, match=re.escape('Q("D").mean()')):
        pdyn.evaluate("I(z - D.mean())", named, **KEYS)


def test_a_callers_variable_does_not_hide_that_a_column_is_lacking(data):
    with pytest.raises(FormulaError, match=r"no column 'xx'. Your variable.*Did you mean 'x'"):
        pdyn.within("y ~ xx", data, **KEYS, eval_env={"xx": [1, 2]})


def test_the_bar_holds_nonlinear_moments_and_time_effects():
    spec = parse(
        'y ~ x + TimeEffects | iv(x + TimeEffects, eq="level") + ahn_schmidt(True, weight=0)'
    )
    assert [(str(item.term), item.eq) for item in spec.instruments] == [("x", "level")]
    assert [(str(item.term), item.eq) for item in spec.time_instruments] == [
        ("TimeEffects", "level")
    ]
    assert (spec.ahn_schmidt.iid, spec.ahn_schmidt.rescale, spec.ahn_schmidt.weight) == (
        True,
        True,
        0,
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [([1, "1", 2], "spells 1 both as a number and as text"), ([[1], [2], [3]], "holds lists")],
)
def test_categories_that_cannot_be_told_apart_are_refused(labels, message, data):
    mixed = data.assign(g=[labels[t % 3] for t in data["t"]])
    with pytest.raises(PanelDataError, match=message):
        pdyn.within("y ~ x + C(g)", mixed, **KEYS)


@pytest.mark.parametrize(
    "term",
    [
        "a.isin(b)",
        "a.isin(values=L.b + 1)",
        "np.isin(a, b)",
        "np.isin(a, test_elements=Q('b'))",
        "a.isin([b])",
        "I(a * (1 in b))",
        "I(a * float(b))",
        "C(a, levels=b)",
        "np.where(a > 0)",
        "a.apply(lambda v: v)",
    ],
)
def test_dask_refuses_a_column_that_is_taken_whole(term):
    with pytest.raises(FormulaError, match="rows in other partitions"):
        rowwise_inputs(parse(f"y ~ {term}"), ["y", "a", "b"], {})


def test_dask_has_the_same_terms_and_refusals(data):
    dd = pytest.importorskip("dask.dataframe")
    formula = "y ~ D.x.abs() + L.z.fillna(v) + t.isin(early) + np.isin(group, [1, 2]):x + v"
    fits = [
        quietly(pdyn.within(formula, frame, **KEYS, eval_env={"early": [2, 3]}).fit)
        for frame in (data, dd.from_pandas(data, 3))
    ]
    assert_allclose(*(res.params for res in fits))
    with pytest.raises(FormulaError, match="is not a ratio"):
        pdyn.within("y ~ x / z", dd.from_pandas(data, 3), **KEYS).fit()


def test_a_prediction_refuses_a_column_that_is_taken_whole(data):
    res = quietly(pdyn.within("y ~ x + t.isin(group)", data[data["id"] < 8], **KEYS).fit)
    with pytest.raises(PanelDataError, match="depends on the other rows"):
        res.predict(data[data["id"] > 30])
