"""A prediction means what the fit meant, or the user is told."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy import exp  # noqa: F401 (a formula uses it)
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from tests.panels import KEYS, draw_panel

DATA = draw_panel().assign(level=lambda d: d["v"].round())
HIGH = DATA[DATA["x"] > 1]


def reopened(res):
    return pickle.loads(pickle.dumps(res))


@pytest.mark.parametrize("term", ["level", "level:x", "L.level", "I(level)"])
def test_numbers_that_arrive_as_categories_stay_numbers(term):
    res = pdyn.within(f"y ~ {term} + z", DATA, **KEYS).fit()
    assert res.predict(DATA.astype({"level": "category"})).equals(res.predict(DATA))
    with pytest.raises(PanelDataError, match="held numbers in the fit"):
        res.predict(DATA.assign(level=np.where(DATA["x"] > 0, "high", "low")))


@pytest.mark.parametrize(
    "term",
    [
        "I(x > x.median())",
        "I((x - np.mean(x)) / x.std())",
        "x.clip(upper=x.quantile(0.9))",
        "I(x / max(x))",
        "standardize(x)",
        "exp(x - x.max())",
    ],
)
def test_statistics_are_those_of_the_fit(term):
    res = pdyn.within(f"y ~ {term} + z", DATA, **KEYS).fit()
    for results in (res, reopened(res)):
        assert_allclose(results.predict(HIGH), res.fittedvalues.to_numpy()[HIGH.index])


def demean(values):
    return values - values.mean()


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "demean(x)",
        "C(pd.qcut(x, 2, labels=False))",
        "z:x.groupby(id).transform('mean')",
    ],
)
def test_what_depends_on_the_other_rows_is_told(term):
    res = pdyn.within(f"y ~ {term} + z", DATA, **KEYS).fit()
    assert_allclose(res.predict(DATA), res.fittedvalues)
    with pytest.warns(PanelWarning, match="depends on the other rows"):
        res.predict(HIGH)


def test_a_callers_function_of_one_row_is_not_suspected():
    def squash(values):
        return np.tanh(values)

    res = pdyn.within("y ~ squash(D.x) + squash(F.z) + pd.cut(v, [-9, 0, 9])", DATA, **KEYS).fit()
    assert res.predict(DATA[:14]).count() == 10


@pytest.mark.parametrize("name", ["scale", "abs", "mine"])
def test_no_other_function_stands_in_for_the_callers(name):
    res = pdyn.within(f"y ~ {name}(x)", DATA, **KEYS, eval_env={name: lambda x: x / 10}).fit()
    with pytest.raises(FormulaError, match=f"your own {name}"):
        reopened(res).predict(HIGH)
    session = {name: lambda x: x / 10, "res": reopened(res), "HIGH": HIGH}
    with pytest.warns(PanelWarning, match="must be the same as in the fit"):
        assert_allclose(eval("res.predict(HIGH)", session), res.predict(HIGH))


def test_the_callers_constants_are_those_of_the_fit():
    cut, chosen = 0.5, [0.0, 1.0]
    res = pdyn.within("y ~ I(x > cut) + level.isin(chosen)", DATA, **KEYS).fit()
    chosen.clear()
    assert_allclose(res.predict(DATA.assign(cut=cut + 5)), res.fittedvalues)
    assert isinstance(res.predict(DATA), pd.Series)
