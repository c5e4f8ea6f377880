"""The text of `subset=` chooses the rows that it says, whatever the types, or is refused."""

import re

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=30).sample(frac=1, random_state=0)
DATA = DATA.assign(
    kind=np.array(["bank", "shop", "R&D | lab"])[DATA["id"] % 3],
    year=(2000 + DATA["t"]).astype(str),
    late=DATA["t"] > 3,
    **{"odd name": DATA["z"]},
)
CALLER = {"chosen": ["bank", "mine"], "texts": ("1", "2")}


def mask(subset, data=DATA):
    model = pdyn.pooled("y ~ x", data, **KEYS, subset=subset, eval_env=CALLER)
    return quietly(model.fit).sample.mask


@pytest.mark.parametrize(
    "query",
    [
        "t > 1 & kind != 'R&D | lab' | late",
        "kind in @chosen",
        "kind not in ['Bank', 'bank']",
        "year != '2003' and `odd name` > 0",
        "1 * late + 1 * (z > 0) == 2",
        "x > x.groupby(id).transform('mean')",
    ],
)
def test_a_sound_condition_is_that_of_pandas(query):
    assert mask(query).equals(DATA.eval(query, engine="python", local_dict=CALLER))


@pytest.mark.parametrize(
    "query", ["x.groupby(id).shift() > 0", "x.groupby(id).cummax() > 0", "id.duplicated()"]
)
def test_a_condition_that_follows_the_order_of_the_rows_is_refused(query):
    with pytest.raises(PanelDataError, match="order of the rows"):
        mask(query)


def test_a_condition_may_span_lines():
    assert mask("t > 1\n    and z > 0").equals((DATA["t"] > 1) & (DATA["z"] > 0))


@pytest.mark.parametrize(
    ("name", "dtype", "query"),
    [
        ("t", "uint8", "t - 3 > 0"),
        ("t", "int8", "t * 100 > 250"),
        ("level", "Int64", "level != 3"),
        ("level", "Float64", "not level > 3"),
        ("label", "string", "label != 'bank'"),
    ],
)
def test_the_type_of_a_column_changes_nothing(name, dtype, query):
    data = DATA.assign(level=DATA["t"].mask(DATA["z"] > 1), label=DATA["kind"].mask(DATA["z"] > 1))
    assert mask(query, data.astype({name: dtype})).equals(data.eval(query, engine="python"))


@pytest.mark.parametrize(
    ("query", "advice"),
    [
        ("t != '3'", "t holds numbers"),
        ("t not in @texts", "'1' is text"),
        ("z > 0 | 2003 == year", "year holds text"),
        ("kind != 'Bank '", "spell it 'bank'"),
        ("z != None", "z.notna()"),
        ("t & late", "t != 0"),
        ("late + (z > 0) < 2", "does not count them"),
        ("x > x.shift()", "order of the rows"),
        ("L.x > 0", "paneldyn.evaluate"),
        ("D(x) > 0", "paneldyn.evaluate"),
        ("!missing(z)", "notna()"),
        ("z < .", "notna()"),
        ("inlist(t, 1, 2)", "in [1, 2]"),
        ("t > 1 && z > 0", "'and'"),
        ("z^2 > 1", "x**2"),
        ("not t", "t == 0"),
    ],
)
def test_a_condition_that_cannot_mean_what_it_says_is_refused(query, advice):
    with pytest.raises(PanelDataError, match=re.escape(advice)):
        mask(query)


YEAR = 1997 + DATA["t"]
DATE = pd.to_datetime(YEAR.astype(str) + "-12-31")
DATED = DATA.assign(
    date=DATE,
    annual=DATE.dt.to_period("Y"),
    quarter=DATE.dt.to_period("Q"),
    fy=DATE.dt.strftime("FY%y"),
    start="FY99",
    dmy=DATE.dt.strftime("%d/%m/%Y"),
    iso=DATE.dt.strftime("%Y-%m-%d"),
    wave="wave " + (DATA["t"] + 6).astype(str),
    month=pd.to_datetime("2000-" + (DATA["t"] + 1).astype(str)).dt.strftime("%b %Y"),
    industry=(DATA["t"] * 1000 + 28_011).astype(str),
)
DATED["sorted_fy"] = pd.Categorical(DATED["fy"], ordered=True)


@pytest.mark.parametrize(
    ("query", "years"),
    [
        ("fy >= 'FY99'", YEAR >= 1999),
        ("'FY99' > fy", YEAR < 1999),
        ("sorted_fy >= 'FY99'", YEAR >= 1999),
        ("wave >= 'wave 8'", YEAR >= 1999),
        ("dmy >= '01/01/2000'", YEAR >= 2000),
        ("dmy >= '2000-01-01'", YEAR >= 2000),
        ("month >= 'Apr 2000'", YEAR >= 2000),
        ("iso <= '2000'", YEAR <= 2000),
        ("iso != '2000'", YEAR != 2000),
        ("date <= 2000", YEAR <= 2000),
        ("date > '2000'", YEAR > 2000),
        ("date != 2000", YEAR != 2000),
        ("date != '2000'", YEAR != 2000),
        ("date not in [2000, 2001]", ~YEAR.isin([2000, 2001])),
        ("annual != 2000", YEAR != 2000),
        ("quarter <= '2000'", YEAR <= 2000),
    ],
)
def test_dates_off_the_calendar_are_refused_with_a_spelling_that_works(query, years):
    with pytest.raises(PanelDataError, match="wrong side") as refusal:
        mask(query, DATED)
    advised = re.search(r"Write (.*?)(, or convert.*|\.)$", str(refusal.value))[1]
    assert mask(advised, DATED).equals(years)


@pytest.mark.parametrize(
    "query", ["date <= '2000-12'", "fy >= start", "fy.between('FY98', 'FY01')", "fy > 'the 90s'"]
)
def test_other_comparisons_off_the_calendar_are_refused(query):
    with pytest.raises(PanelDataError, match=r"alphabet|'2000-12-01' <= date < '2001-01-01'"):
        mask(query, DATED)


@pytest.mark.parametrize(
    ("query", "years"),
    [
        ("date >= 2000", YEAR >= 2000),
        ("date != '2000-12-31'", YEAR != 2000),
        ("annual == '2000' or quarter == '2002Q4'", YEAR.isin([2000, 2002])),
        ("date <= '2000-12-31'", YEAR <= 2000),
        ("'2000-12-01' <= date < '2002-01-01'", YEAR.isin([2000, 2001])),
        ("annual <= '2000'", YEAR <= 2000),
        ("quarter > '2000Q4'", YEAR > 2000),
        ("iso >= '2000'", YEAR >= 2000),
        ("fy != 'FY00'", YEAR != 2000),
        ("industry >= '31'", YEAR >= 2000),
        ("kind >= 'c'", DATA["kind"] == "shop"),
    ],
)
def test_comparisons_that_agree_with_the_calendar_stand(query, years):
    assert mask(query, DATED).equals(years)


@pytest.mark.parametrize("query", ["not flag", "~flag or t > 9", "not flag and t >= 0"])
@pytest.mark.parametrize("dtype", [int, float])
def test_a_column_of_0_and_1_can_be_negated(query, dtype):
    assert mask(query, DATA.assign(flag=DATA["late"].astype(dtype))).equals(~DATA["late"])
