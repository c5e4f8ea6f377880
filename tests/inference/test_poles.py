"""Functions near a division by zero, against linear tests and Fieller's quadratic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=60, n_dates=8)
RES = pdyn.within("y ~ L.y + x + z", DATA, **KEYS).fit(small=False)
CRITICAL = stats.norm.ppf(0.975)


def shift(t, res=RES):
    """Return the s for which z - s has this t statistic."""
    return float(res.params["z"] - t * res.bse["z"])


def spellings(s):
    return [f"x / (z - {s})", f"(z - {s})^-1 * x", lambda b: b["x"] / (b["z"] - s)]


@pytest.mark.parametrize("t", [1e-4, 1.0, -1.9])
def test_a_denominator_that_may_be_zero_leaves_the_ratio_unbounded(t):
    table = RES.nlcom(spellings(shift(t)))
    assert (table["lower"] == -np.inf).all() and (table["upper"] == np.inf).all()
    assert_allclose(table["stat"], np.sign(t) * RES.tvalues["x"], rtol=1e-6)


@pytest.mark.parametrize("t", [2.0, -3.1])
@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_a_weak_ratio_has_the_roots_of_fiellers_quadratic(t, unit):
    res = pdyn.within("y ~ L.y + x + z", DATA.eval(f"z = z * {unit}"), **KEYS).fit(small=False)
    s, v = shift(t, res), CRITICAL**2 * res.cov
    top, bottom = res.params["x"], res.params["z"] - s
    quadratic = [bottom**2 - v.z["z"], 2 * (v.x["z"] - top * bottom), top**2 - v.x["x"]]
    for _, row in res.nlcom(spellings(s)).iterrows():
        assert_allclose(row[["lower", "upper"]], np.sort(np.roots(quadratic)), rtol=1e-7)
    assert_allclose(res.wald_test(f"x / (z - {s}) = {row['upper']}").pval, 0.05, rtol=1e-6)


def test_each_row_of_a_function_is_judged_alone():
    s = shift(1.0)
    table = RES.nlcom(lambda b: [b["x"], b["x"] / (b["z"] - s), b["x"] ** 2 / (b["z"] - s), 1.0])
    assert_allclose(table.iloc[0], RES.tidy().loc["x"], rtol=1e-6, atol=1e-12)
    assert_allclose(table["upper"].iloc[1:], [np.inf, np.nan, 1.0])


@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.dfiv])
@pytest.mark.parametrize("t", [1.0, 2.9])
def test_a_weak_long_run_is_that_of_long_run(estimator, t):
    short = draw_panel(n_entities=12).assign(y=lambda d: d["y"] + 3 * d["t"])
    res = quietly(lambda: estimator("y ~ L.y + x", short, **KEYS).fit())
    # At this level the critical value is near 1 - L.y's own t statistic, times 1.96 / t.
    own = abs(res.t_test("L.y = 1").tvalue.item())
    assert own < 3.16
    alpha = 2 * stats.norm.sf(own * 1.96 / t)
    expected = res.long_run(alpha)
    assert_allclose(res.nlcom("x / (1 - L.y)", alpha), expected, rtol=1e-8)
    assert_allclose(res.wald_test("x / (1 - L.y) = 0").pval, expected["pvalue"].item())


def test_a_weak_ratio_is_tested_multiplied_out():
    s = shift(0.5)
    linear = f"x = 2 * (z - {s})"
    assert_allclose(RES.wald_test(f"x / (z - {s}) = 2").stat, RES.wald_test(linear).stat)
    joint = RES.wald_test(f"1 + x / (z - {s}) = 3, L.y = 0.5, {linear}")
    assert joint.df == 2
    assert_allclose(joint.stat, RES.wald_test(f"{linear}, L.y = 0.5").stat)
    with pytest.raises(FormulaError, match="nothing to test"):
        RES.wald_test(f"1 / (z - {s}) = 0")


POLES = {
    "x * L.y / {d}": lambda b, d: b["x"] * b["L.y"] / d,
    "x / {d}^2": lambda b, d: b["x"] / d**2,
    "x / abs({d})": lambda b, d: b["x"] / abs(d),
    "1 / sqrt({d})": lambda b, d: 1 / np.sqrt(d),
    "log({d})": lambda b, d: np.log(d),
    "log(0.5) / log(1 - {d})": lambda b, d: np.log(0.5) / np.log(1 - d),
}


@pytest.mark.parametrize(("text", "function"), POLES.items(), ids=POLES)
def test_another_function_near_a_pole_has_no_interval(text, function):
    def both(t):
        return [text.format(d=f"(z - {shift(t)})"), lambda b: function(b, b["z"] - shift(t))]

    for t in (0.3, 1.8):
        table = RES.nlcom(["x", *both(t)])[1:]
        assert_allclose(table["estimate"], function(RES.params, t * RES.bse["z"]))
        assert table.iloc[:, 1:].isna().all(axis=None) and "pole" in table.columns.name
    with pytest.raises(IdentificationError, match="Write it without ratios"):
        RES.wald_test(f"{both(1.0)[0]} = 1")
    assert RES.nlcom(both(2.3)).notna().all(axis=None)


def test_well_determined_functions_keep_the_delta_method():
    d, error = f"(z - {shift(0.5)})", RES.bse["z"]
    no_poles = [f"1 / exp({d} / {error})", f"1 / (1 / {d})", f"{d}^2", f"{d}^0.5", f"abs({d})"]
    table = RES.nlcom([*no_poles, *spellings(shift(3.2)), lambda b: (b["z"] - shift(0.5)) ** 3])
    assert table.columns.name is None and table.notna().all(axis=None)
    assert_allclose(table["upper"], table["estimate"] + CRITICAL * table["std_error"])


def test_the_delta_method_is_given_on_request():
    rows = RES.nlcom(spellings(shift(2.5)), method="delta")
    assert_allclose(rows["upper"], rows["estimate"] + CRITICAL * rows["std_error"])
    with pytest.warns(PanelWarning, match="Leave out method='delta'"):
        row = RES.nlcom(spellings(shift(1.0))[0], method="delta").iloc[0]
    assert_allclose(row["upper"], row["estimate"] + CRITICAL * row["std_error"])


@pytest.mark.parametrize("method", ["auto", "bootstrap", "percentile"])
def test_draws_do_not_bound_what_the_data_leave_unbounded(method):
    res = pdyn.within("y ~ x + z", DATA, **KEYS).fit(cov_type="bootstrap", reps=19, seed=1)
    assert res.nlcom(spellings(shift(1.0, res))[0], method=method)["upper"].item() == np.inf
