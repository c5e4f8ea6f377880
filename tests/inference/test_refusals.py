"""Requests after the fit that would give a wrong figure, and their neighbours that must work."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError
from tests.panels import quietly

FIRMS = pdyn.datasets.employment()


def within(formula, data=FIRMS, **options):
    return quietly(pdyn.within(formula, data, entity="firm", time="year").fit, **options)


RES = within("n ~ L.n + w + k", small=False)


@pytest.mark.parametrize(
    "ask",
    [
        RES.long_run,
        RES.tidy,
        RES.conf_int,
        lambda alpha: RES.long_run(alpha, interval="delta"),
        lambda alpha: RES.summary(alpha=alpha),
        lambda alpha: RES.nlcom("w / k", alpha),
        lambda alpha: RES.response("w", alpha=alpha),
        lambda alpha: RES.margins("w", alpha=alpha),
    ],
)
def test_a_coverage_in_the_place_of_alpha_is_refused(ask):
    with pytest.raises(ValueError, match=r"For 95%, pass 0\.05"):
        ask(alpha=0.95)


def test_a_low_level_is_given_when_it_is_named():
    assert_allclose(RES.conf_int(level=0.3)[1], RES.params + stats.norm.ppf(0.65) * RES.bse)


def test_a_covariance_without_the_digits_names_its_cause():
    formula, powers = "n ~ w + s + I(s**2) + I(s**3)", "s = 0, I(s**2) = 0, I(s**3) = 0"
    raw = within(formula, FIRMS.eval("s = year"))
    with pytest.raises(IdentificationError, match="Centre a variable"):
        raw.wald_test(powers)
    assert "Centre a variable" in raw.wald.reason
    assert within(formula, FIRMS.eval("s = year - 1980")).wald_test(powers).pval < 1e-6
    with pytest.raises(IdentificationError, match="too few entities"):
        within("n ~ w + k", FIRMS.query("firm < 3"), small=False).wald_test("w = 0, k = 0")


@pytest.mark.parametrize("value", [-30, -100, 30])
def test_a_restriction_may_hold_very_near_zero(value):
    k, error = RES.params["k"], RES.bse["k"]
    assert_allclose(RES.wald_test(f"log(k) = {value}").stat, ((np.log(k) - value) * k / error) ** 2)


@pytest.mark.parametrize("text", ["exp(w) = 0", "1 / k = 0", "k**2 = -1", "exp(k) = 0"])
def test_a_restriction_that_is_only_approached_is_refused(text):
    with pytest.raises(FormulaError, match="No coefficients were found"):
        RES.wald_test(text)


def test_margins_take_an_array_without_dimensions():
    res = within("n ~ w * k")
    pd.testing.assert_frame_equal(
        res.margins("w", {"k": np.array(1.0)}), res.margins("w", {"k": 1.0})
    )


@pytest.mark.parametrize(("lag", "rest"), [(1, "w"), (2, "L(0:1).w"), (-1, "w"), (1, "L2.w")])
def test_a_regressors_lag_made_by_hand_has_no_long_run_of_its_own(lag, rest):
    res = within(f"n ~ L.n + lw + {rest}", FIRMS.assign(lw=FIRMS.groupby("firm")["w"].shift(lag)))
    file = io.BytesIO()
    res.save(file, remove_data=True)
    file.seek(0)
    for ask in (res.long_run, lambda: res.response("lw"), pdyn.load(file).long_run):
        with pytest.raises(FormulaError, match=r"is lag \d of .* with L\."):
            ask()


def test_dummies_of_successive_dates_are_no_lags():
    year = FIRMS["year"]
    data = FIRMS.assign(
        a=1 * (year == 1980), b=1 * (year == 1981), c=1 * (year > 1981), d=1 * (year > 1982)
    )
    assert list(within("n ~ L.n + a + b + c + d", data).long_run().index) == list("abcd")
