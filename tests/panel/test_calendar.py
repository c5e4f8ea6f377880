"""Dates in all their spellings, and the grid of entities."""

import datetime

import numpy as np
import pandas as pd
import pytest

from paneldyn.errors import PanelDataError
from paneldyn.panel import Calendar, Panel

# Every spelling below is of these positions, out of order and with a date that nobody has.
AT = np.array([4, 0, 1, 3, 5])
QUARTERS = pd.Period("2000Q3") + AT
MONTHS = pd.Period("2000-10") + AT


def stamps(periods, how="start"):
    return pd.PeriodIndex(periods).to_timestamp(how=how).normalize()


SPELLINGS = {
    "years": (1980 + AT, None, "1"),
    "int8": ((AT + 122).astype("int8"), None, "1"),
    "wide int8": ((AT * 50 - 125).astype("int8"), None, "50"),
    "unsigned": (AT.astype("uint8"), None, "1"),
    "nullable": (pd.array(AT, "Int64"), None, "1"),
    "float32": ((1980 + AT).astype("float32"), None, "1"),
    "text": ([f" {t} " for t in 8 + AT], None, "1"),
    "five-yearly": (1960 + 5 * AT, None, "5"),
    "a finer step": (2 * AT, 2, "2"),
    "fractions of a year": ((2000 + AT / 12).astype("float32"), None, "0.08333"),
    "year ends": (stamps(pd.Period("1980") + AT, "end"), None, "1 year"),
    "quarter starts": (stamps(QUARTERS), None, "1 quarter"),
    "month ends": (stamps(MONTHS, "end"), None, "1 month"),
    "time zone": (stamps(MONTHS).tz_localize("America/New_York"), None, "1 month"),
    "days over a clock change": (
        pd.date_range("2021-03-12", periods=6, tz="America/New_York")[AT],
        None,
        "1 day",
    ),
    "weeks": (pd.date_range("2021-01-04", periods=6, freq="7D")[AT], None, "1 week"),
    "business days": (pd.bdate_range("2021-01-06", periods=6)[AT], "B", "1 business day"),
    "hours": (pd.date_range("2021-01-01", periods=6, freq="h")[AT], None, "1 hour"),
    "date objects": ([datetime.date(2000 + t, 6, 30) for t in AT], None, "1 year"),
    "periods": (pd.PeriodIndex(QUARTERS), None, "1 quarter"),
    "2000Q3": (list(map(str, QUARTERS)), None, "1 quarter"),
    "Q3 2000": ([p.strftime("Q%q %Y") for p in QUARTERS], None, "1 quarter"),
    "2000-10": (list(map(str, MONTHS)), None, "1 month"),
    "2000m10": ([f"{p.year}m{p.month}" for p in MONTHS], None, "1 month"),
    "Oct 2000": ([p.strftime("%b %Y") for p in MONTHS], None, "1 month"),
    "ISO dates": ([str(day.date()) for day in stamps(MONTHS, "end")], None, "1 month"),
    "YYYYMM": ([p.year * 100 + p.month for p in MONTHS], "M", "1 month"),
    "YYYYQ": ([p.year * 10 + p.quarter for p in QUARTERS], "Q", "1 quarter"),
    "wave 10": ([f"wave {t + 8}" for t in AT], None, "1"),
    "categorical years": (pd.Categorical(1980 + AT), None, "1"),
    "ordered names": (pd.Categorical.from_codes(AT, list("zyxwvu"), True), None, "1 category"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    values, freq, step = SPELLINGS[spelling]
    calendar, positions = Calendar.read(pd.Series(values, name="t"), freq)
    assert list(positions) == list(AT)
    assert calendar.step == step
    assert "1 absent for all" in str(calendar)


def test_rank_makes_irregular_waves_neighbours():
    assert list(Calendar.read(pd.Series([1999, 1990, np.nan, 1991]), "rank")[1]) == [2, 0, -1, 1]


@pytest.mark.parametrize(
    ("values", "freq", "way_out"),
    [
        ([200011, 200012, 200101], None, "freq='M'"),
        (["200011", "200012", "200101"], None, "freq='M'"),
        ([20003, 20004, 20011], None, "freq='Q'"),
        ([20000131, 20000229, 20000331], None, "YYYYMMDD"),
        (pd.bdate_range("2021-01-04", periods=12), None, "freq='B'"),
        (["01/02/2001", "01/03/2001", "02/01/2001"], None, "pd.to_datetime"),
        (["spring", "summer"], None, "ordered=True"),
        ([0.1, 0.37, 0.9], None, "freq="),
        ([1_600_000_001, 1_631_536_000, 1_663_072_007], None, "freq='rank'"),
        ([1980, 1981, 19820], None, "Look at 19820, which may be mistyped"),
        ([28185, 28550, 28915, 29281], None, "count days.*Excel"),
        ([1980, 1985, 1991], 5, "not a whole number of steps"),
        ([1.0, np.inf], None, "infinite"),
        ([np.nan, np.nan], None, "no values"),
    ],
)
def test_what_is_unclear_is_refused(values, freq, way_out):
    with pytest.raises(PanelDataError, match=f"'when'.*{way_out}"):
        Calendar.read(pd.Series(values, name="when"), freq)


@pytest.mark.parametrize("freq", [0, -1, True, "fortnight", [1]])
def test_a_bad_step_is_refused(freq):
    with pytest.raises(ValueError, match="freq="):
        Calendar.read(pd.Series([1, 2]), freq)


def test_duplicates_are_shown(firms):
    with pytest.raises(
        PanelDataError, match=r"\(firm 1, year 1977\), \(firm 1, year 1978\).*2 more"
    ):
        Panel.from_frame(pd.concat([firms, firms[:7]]), "firm", "year")


def test_ids_that_differ_only_in_type_are_refused():
    data = pd.DataFrame({"id": [1, "1", 2], "t": [1, 2, 1]})
    with pytest.raises(PanelDataError, match="both as numbers and as text"):
        Panel.from_frame(data, "id", "t")


def test_ids_too_large_for_a_float_stay_apart():
    data = pd.DataFrame({"id": [2**62, 2**62 + 1, -(2**62)], "t": 1})
    assert list(Panel.from_frame(data, "id", "t").entities) == sorted(data["id"])
    assert list(Panel.from_frame(data[:2], "id", "t").entities) == [2**62, 2**62 + 1]


def test_keys_are_asked_for_and_suggested(firms):
    with pytest.raises(PanelDataError, match="entity="):
        Panel.from_frame(firms)
    with pytest.raises(PanelDataError, match="Did you mean 'year'"):
        Panel.from_frame(firms, "firm", "Year")
    swapped = Panel.from_frame(firms.set_index(["year", "firm"]), entity="firm")
    assert swapped.shape == (9, 140)
