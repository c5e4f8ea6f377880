"""The choice of an ARDL's lags against R, and the formula that it writes."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, silenced
from tests.heterogeneous.plm import DATA, load

FIGURES = json.loads((DATA / "cointegrating.json").read_text())
FIRMS = np.log(load("grunfeld")).query("~(firm <= 3 & year < 1935 + firm)")


def draw(n_dates=80):
    """Draw an ARDL(2, 2)."""
    change, shock = np.random.default_rng(0).normal(size=(2, 10, n_dates))
    x = change.cumsum(axis=1)
    y = lfilter([1], [1, -0.2, -0.5], lfilter([0.5, 0.3, 0.8], [1], x) + shock)
    index = pd.MultiIndex.from_product([range(10), range(n_dates)], names=["id", "t"])
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_criteria_agree_with_r(criterion):
    chosen = pdyn.select_lags("inv ~ value", FIRMS, max_lags=2, criterion=criterion)
    assert_allclose(chosen.table[criterion], FIGURES[criterion])
    assert chosen.order == [(1, 1), (1, 2), (2, 1), (2, 2)][np.argmin(FIGURES[criterion])]


def test_hannan_and_quinns_penalty_is_twice_the_log_of_the_log_of_the_rows():
    chosen = pdyn.select_lags("inv ~ value", FIRMS, max_lags=2, criterion="hqic")
    rows = FIRMS.groupby("firm").size() - 2
    per_column = np.sum(2 * np.log(np.log(rows)) - 2)
    assert_allclose(chosen.table["hqic"], FIGURES["aic"] + per_column * np.array([4, 5, 5, 6]))


@pytest.mark.parametrize("ending", ["", " + EntityTrends", " - 1"])
def test_the_formula_is_the_chosen_model_in_error_correction_form(ending):
    data = draw().assign(big=lambda d: np.exp(d["y"] / 100)).rename(columns={"x": "my x"})
    chosen = pdyn.select_lags("np.log(big) ~ Q('my x')" + ending, data, criterion="bic")
    assert chosen.order == (2, 2)
    in_levels = "np.log(big) ~ L(1:2).np.log(big) + L(0:2).Q('my x')" + ending
    with silenced():
        for estimator in (pdyn.mean_group, pdyn.pooled_mean_group):
            found, expected = (
                estimator(formula, data, correction=None).fit()
                for formula in (chosen.formula, in_levels)
            )
            assert_allclose(found.resid, expected.resid, atol=1e-7)


def test_an_order_needs_three_rows_for_each_coefficient():
    chosen = pdyn.select_lags("y ~ x", draw(18), max_lags=8)
    assert chosen.table.index.max() == (2, 2) == chosen.table["aic"].idxmin()
    assert sum(chosen.order) == 3
    assert "at most 5 coefficients" in repr(chosen)


def test_gaps_cost_rows_and_a_short_entity_is_left_out():
    data = draw().query("~(id == 0 & t == 40) & ~(id == 1 & t > 9)")
    chosen = pdyn.select_lags("y ~ x", data)
    assert chosen.sample.dropped_entities == {"too short": [1]}
    assert chosen.sample.used == 9 * 77 - 4
    assert_allclose(chosen.table, pdyn.select_lags("y ~ x", data, subset="id != 1").table)


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ L.y + x", {}, FormulaError, "adds the lags itself"),
        ("y ~ x:np.exp(x)", {}, FormulaError, r"I\(x \* np.exp\(x\)\)"),
        ("y ~ x", {"criterion": "lr"}, ValueError, "choose from"),
        ("y ~ x", {"max_lags": 0}, ValueError, "at least 1"),
        ("y ~ x", {"subset": "t < 4"}, IdentificationError, "too short"),
    ],
)
def test_bad_input_says_what_to_do(formula, options, error, words):
    with pytest.raises(error, match=words):
        pdyn.select_lags(formula, draw(), **options)
