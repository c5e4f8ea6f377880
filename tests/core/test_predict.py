"""A prediction means what the fit meant, or the user is told."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy import exp  # noqa: F401 (a formula uses it)
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning, silenced
from tests.panels import KEYS, draw_panel

DATA = draw_panel().assign(level=lambda d: d["v"].round())
HIGH = DATA[DATA["x"] > 1]


def reopened(res):
    return pickle.loads(pickle.dumps(res))


@pytest.mark.parametrize("term", ["level", "level:x", "L.level", "I(level)"])
def test_numbers_that_arrive_as_categories_stay_numbers(term):
    res = pdyn.within(f"y ~ {term} + z", DATA, **KEYS).fit()
    assert res.predict(DATA.astype({"level": "category"})).equals(res.predict(DATA))
    with pytest.raises(PanelDataError, match="held numbers in the fit"), silenced():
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
        "I(np.std(center(z + 5)) * center(x))",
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
def test_what_depends_on_the_other_rows_is_refused(term):
    res = pdyn.within(f"y ~ {term} + z", DATA, **KEYS).fit()
    assert_allclose(res.predict(DATA), res.fittedvalues)
    with pytest.raises(PanelDataError, match="depends on the other rows"):
        res.predict(HIGH)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.groupby(id).transform('first'))",
        "t.rank(method='dense')",
        "I(t - t.iloc[0])",
        "t.groupby(id).cumcount()",
        "kind.astype('category').cat.codes",
        "I(kind == kind.mode()[0])",
    ],
)
def test_what_counts_from_the_first_row_or_level_is_refused(term):
    data = DATA.assign(kind=np.where(DATA["v"] < 1, "a", "b"))
    res = pdyn.within(f"y ~ {term} + z", data, **KEYS).fit()
    with pytest.raises(PanelDataError, match="depends on the other rows"):
        res.predict(data[(data["t"] > 2) & (data["kind"] == "b")])


def test_whole_entities_keep_their_own_means_without_a_warning():
    res = pdyn.within("y ~ I(x - x.groupby(id).transform('mean'))", DATA, **KEYS).fit()
    some = DATA[DATA["id"] > 5].sample(frac=1, random_state=0)
    assert_allclose(res.predict(some), res.fittedvalues.to_numpy()[some.index])


def test_a_trend_from_the_first_date_goes_on_in_a_forecast():
    series = draw_panel(n_entities=1, n_dates=44)
    series["t"] = pd.date_range("2000", periods=44, freq="QS")
    start = series["t"][0]
    given, learned = (
        pdyn.granger_var(
            f"y + x ~ I((t - {origin}).dt.days)", series, time="t", eval_env={"start": start}
        ).fit()
        for origin in ("start", "t.min()")
    )
    assert_allclose(reopened(learned).forecast(3), given.forecast(3))


def test_a_column_of_another_type_inside_an_expression_is_refused():
    codes = DATA.assign(sic=np.where(DATA["v"] > 0, "01", "x2"))
    res = pdyn.within("y ~ I(sic == '01') + I(level == 1)", codes, **KEYS).fit()
    for changed in (codes.assign(sic=1), codes.astype({"level": str})):
        with pytest.raises(pdyn.errors.PanelDataError, match="would mean something else"):
            reopened(res).predict(changed)


def test_a_statistic_leaves_the_sample_as_in_the_fit():
    data = DATA.assign(z=DATA["z"].mask(DATA["t"] == 2))
    res = pdyn.within("y ~ I(x - z.mean())", data, **KEYS).fit()
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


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
    cut, chosen, unit = 0.5, [0.0, 1.0], np.ones(2)
    res = pdyn.within("y ~ I(x > cut) + level.isin(chosen) + I(z * unit[0])", DATA, **KEYS).fit()
    chosen.clear()
    unit[0] = 5
    assert_allclose(res.predict(DATA.assign(cut=cut + 5)), res.fittedvalues)
    assert isinstance(res.predict(DATA), pd.Series)
