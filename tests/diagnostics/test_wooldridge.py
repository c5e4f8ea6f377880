"""Wooldridge's test against plm, and against regressions by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from paneldyn import datasets
from paneldyn.diagnostics.wooldridge import wooldridge
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from tests.var.samples import DATA, draw_heterogeneous, reference

KEYS = {"entity": "firm", "time": "year"}
FORMULA = "inv ~ value + capital"
GRUNFELD = pd.read_csv(DATA / "grunfeld.csv")
PANELS = {
    "balanced": GRUNFELD,
    "unbalanced": GRUNFELD.query("~((firm <= 3 & year < 1935 + firm) | (firm >= 9 & year > 1952))"),
}
ignores_dependence = pytest.mark.filterwarnings("ignore:The entities' errors are correlated")


@ignores_dependence
@pytest.mark.parametrize("case", PANELS)
def test_equals_plm(case):
    data, plm = PANELS[case], reference("plm")
    for name, null in (("fe", -0.5), ("fd", 0)):
        test = wooldridge(FORMULA, data, **KEYS, plm=True, null=null)
        assert_allclose([test.stat, test.df[1], test.pvalue], plm[f"pwfdtest {case} {name}"])
    slope, *errors = plm[f"xtserial {case}"]
    for cov_type, error, df in zip(("robust", "driscoll_kraay"), errors, (9, 17), strict=True):
        test, stat = wooldridge(FORMULA, data, **KEYS, cov_type=cov_type), (slope + 0.5) / error
        assert_allclose([test.slope, test.std_error, test.stat], [slope, error, stat**2])
        assert_allclose(test.pvalue, 2 * stats.t.sf(abs(stat), df))


def test_gaps_a_subset_and_time_effects_equal_regressions_by_hand():
    firms = datasets.employment().sample(frac=0.9, random_state=0)
    test = wooldridge("n ~ w + k + TimeEffects", firms, **KEYS, subset="year > 1978")

    def with_lag(frame):
        return frame.merge(frame.assign(year=frame["year"] + 1), on=["firm", "year"])

    pairs = with_lag(firms).query("year > 1978")
    first = smf.ols("I(n_x - n_y) ~ I(w_x - w_y) + I(k_x - k_y) + C(year)", pairs).fit()
    pairs = with_lag(pairs[["firm", "year"]].assign(e=first.resid))
    second = smf.ols("e_x ~ e_y - 1", pairs).fit("pinv", "cluster", {"groups": pairs["firm"]})
    assert_allclose(test.stat, second.f_test("e_y = -0.5").fvalue)
    assert (test.nobs, test.df[1]) == (len(pairs), pairs["firm"].nunique() - 1)
    assert test.sample.mask.sum() == len(pairs)


@ignores_dependence
def test_units_levels_and_absorbed_columns_change_nothing():
    other = GRUNFELD.eval("inv = inv * 1e-7 + firm\nvalue = value * 1e6\ncapital = capital + 1e6")
    found = wooldridge(f"{FORMULA} + C(firm) + I(2 * value)", other, **KEYS)
    assert_allclose(found.stat, wooldridge(FORMULA, GRUNFELD, **KEYS).stat, rtol=1e-6)


def test_a_common_factor_is_told():
    data = draw_heterogeneous(np.random.default_rng(0), 20, 30, factor=0.5)
    with pytest.warns(PanelWarning, match="cov_type='driscoll_kraay'"):
        wooldridge("y ~ x", data, entity="id", time="t")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("inv ~ L.inv + value", {}, FormulaError, "L.inv is made from inv"),
        ("inv ~ before + value", {}, FormulaError, "before is made from inv"),
        ("inv ~ value | iv(capital)", {}, FormulaError, "Remove any instruments"),
        ("inv ~ twice", {}, IdentificationError, "fitted exactly"),
        (FORMULA, {"subset": "year < 1937"}, IdentificationError, "three dates in a row"),
        (FORMULA, {"subset": "firm == 1"}, IdentificationError, "needs 2 entities"),
        (FORMULA, {"null": 0.5}, ValueError, "give -0.5"),
        (
            FORMULA,
            {"subset": "year < 1940", "cov_type": "driscoll_kraay"},
            IdentificationError,
            "needs many dates",
        ),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    data = GRUNFELD.assign(before=GRUNFELD.groupby("firm")["inv"].shift(), twice=2 * GRUNFELD.inv)
    with pytest.raises(error, match=message):
        wooldridge(formula, data, **KEYS, **options)
