"""An expression sees each entity's rows in calendar order, and means the same in a prediction."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.design.expression import Evaluation
from paneldyn.design.untrusted import UntrustedNamespace
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.panel import Panel
from tests.panels import KEYS, draw_panel

SORTED = draw_panel(missing=0.05).sort_values(["id", "t"], ignore_index=True)
SHUFFLED = SORTED.sample(frac=1, random_state=0)
X = SORTED.groupby("id")["x"]


def previous(values):
    return values.shift()


def previous_within(values, groups):
    return values.groupby(groups).shift()


def sorts_for_itself(values, groups, dates):
    frame = pd.DataFrame({"x": values, "id": groups, "t": dates}).sort_values(["id", "t"])
    return frame.groupby("id")["x"].cummin()


def trimmed(values):
    return values.where(values < values.quantile(0.99))


def winsorised(values):
    return values.clip(upper=values.quantile(0.995))


WITHIN = {
    "x.groupby(id).cummax()": X.cummax(),
    "L(x.groupby(id).transform('cumsum'))": X.cumsum().groupby(SORTED["id"]).shift(),
    "previous_within(x, id)": X.shift().mask(SORTED["x"].isna()),
    "sorts_for_itself(x, id, t)": X.cummin(),
    "x.groupby(id).transform(lambda s: s.interpolate())": X.transform(pd.Series.interpolate),
    "I(1 * (x.groupby(id).cummax() > 1))": np.heaviside(X.cummax() - 1, 0),
    "own.groupby(id).cummax()": X.cummax(),
    "previous_within(x * ones_and_twos, id)": (
        (SORTED["x"] * (1 + SORTED["t"] % 2)).groupby(SORTED["id"]).shift().mask(SORTED["x"].isna())
    ),
}


@pytest.mark.filterwarnings("ignore:previous_within.* is undefined")  # at the first date
@pytest.mark.parametrize("data", [SORTED, SHUFFLED], ids=["sorted", "shuffled"])
@pytest.mark.parametrize("term", WITHIN)
def test_a_running_expression_follows_the_calendar(term, data):
    names = globals() | {"own": data["x"], "ones_and_twos": 1 + data["t"].to_numpy() % 2}
    found = pdyn.evaluate(term, data, **KEYS, eval_env=names)
    assert_allclose(found.squeeze().sort_index(), WITHIN[term])


@pytest.mark.parametrize("data", [SORTED, SHUFFLED], ids=["sorted", "shuffled"])
@pytest.mark.parametrize(
    "term",
    [
        "x.cummax()",
        "x.interpolate()",
        "t.transform('cumsum')",
        "previous(x)",
        "C(previous(x) > 0)",
        "x.groupby(t).cummax()",
        "center(previous(x))",
        "np.arange(len(x))",
    ],
)
def test_running_from_one_entity_to_the_next_is_refused(term, data):
    with pytest.raises(FormulaError, match=r"x\.groupby\(id\)\.transform"):
        pdyn.within(f"y ~ {term}", data, **KEYS)


def test_one_series_needs_no_groups():
    series = SHUFFLED[SHUFFLED["id"] == SORTED["id"][0]]
    found = pdyn.evaluate("x.cummax()", series, **KEYS).squeeze().sort_index()
    assert_allclose(found, X.cummax()[found.index])


def test_the_row_before_a_gap_is_not_the_date_before():
    data = SHUFFLED.drop(3)
    for term in ("previous_within(x, id)", "x.groupby(id).transform('shift')"):
        with pytest.raises(FormulaError, match="need not be the date before"):
            pdyn.evaluate(term, data, **KEYS)
    found = pdyn.evaluate("x.groupby(id).cummax() + winsorised(x)", data, **KEYS).sort_index()
    assert_allclose(found.iloc[:, 0], SORTED.drop(3).groupby("id")["x"].cummax())


def test_other_rows_are_as_little_trusted():
    panel = Panel.from_frame(SORTED, "id", "t")
    evaluation = Evaluation("", SORTED, panel, UntrustedNamespace(), {})
    evaluation.rows("np.exp(x)")
    with pytest.raises(PanelDataError, match="could run any code"):
        evaluation.on_rows(np.arange(9), {}).rows("x.apply(np.exp)")


@pytest.mark.parametrize(
    ("term", "is_relative"),
    [
        ("poly(t, 2)", True),
        ("poly(t)", True),
        ("scale(t)", True),
        ("trimmed(x)", True),
        ("winsorised(x)", True),
        ("x.groupby(id).cummax()", True),
        ("poly(t, 2, raw=True)", False),
        ("square(L.x)", False),
        ("square(center(L.x))", False),
        ("C(square(x) > 1)", False),
        ("C(pd.cut(x, [-9, 0, 9]))", False),
        ("bs(L.x, df=4)", False),
    ],
)
def test_a_term_that_means_something_else_on_new_rows_is_found(term, is_relative):
    transforms = pytest.importorskip("formulaic.transforms")
    names = globals() | {"poly": transforms.poly, "scale": transforms.scale}
    model = pdyn.within(
        f"y ~ {term}", SHUFFLED, **KEYS, eval_env=names | {"square": lambda v: v**2}
    )
    assert bool(model.design.memory.relative) == is_relative


def test_fits_in_two_threads_leave_the_warning_filters_alone():
    together, before, seen = Barrier(2, timeout=30), list(warnings.filters), []

    def square(values):
        together.wait()
        seen.append(list(warnings.filters))
        together.wait()
        return values**2

    def build(_):
        return pdyn.within("y ~ square(x)", SORTED, **KEYS, eval_env={"square": square})

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(build, range(2)))
    assert len(seen) > 4
    assert all(filters == before for filters in seen)
