"""Turn the values of a time column into numbers, periods or datetimes."""

from __future__ import annotations

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.date_arithmetic import are_years, divide, periods, weeks, with_centuries
from paneldyn.panel.spellings import MONTHS, Reading, read_text

_ALIASES = {"A": "Y", "AS": "Y", "YS": "Y", "YE": "Y", "QS": "Q", "QE": "Q", "MS": "M", "ME": "M"}
_ALIASES |= {"H": "h", "MIN": "min", "S": "s"} | {unit: unit for unit in "YQMWDB"}
_ALIASES |= {f"B{alias}": unit for alias, unit in _ALIASES.items() if unit in "YQM"}
_MONTHS = [month.upper() for month in MONTHS]
_ANCHORS = {"Y": _MONTHS, "Q": _MONTHS, "W": ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]}
# An order of day and month is rejected if it makes the calendar this many times longer than another
# order does.
_FAR_SHORTER = 5


def parse_labels(values: pd.Index, in_days: bool = False) -> pd.Index:
    """Turn time values into numbers, periods or datetimes, or refuse them.

    `in_days` says that the step is known to be shorter than a month, which tells whether
    01/02/2001, 01/03/2001 are days or months.
    """
    is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
    if not (is_plain or isinstance(values, pd.PeriodIndex | pd.DatetimeIndex)):
        values = pd.Index(values.tolist(), tupleize_cols=False)  # unwraps nullable and Arrow types
    if isinstance(values, pd.PeriodIndex | pd.DatetimeIndex) or values.dtype.kind in "biuf":
        return values
    texts = [str(value) for value in values]
    outcome = read_text(texts)
    if isinstance(outcome, tuple):
        dates = _sensible_reading(outcome, texts, in_days)
        _refuse_swapped_days(values, dates)
        return dates
    unread = listing(repr(texts[place]) for place in outcome)
    if len(outcome) <= max(len(texts) / 3, 1) < len(texts):
        good = next(text for place, text in enumerate(texts) if place not in outcome)
        raise PanelDataError(
            f"has values that are not dates like the others, such as {good!r}: {unread}. They may "
            "be notes or totals. Drop those rows, unless you can correct their dates."
        )
    raise PanelDataError(
        f"has values that are not clearly dates: {unread}. List them in time order with "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


def _sensible_reading(readings: Reading, texts: list[str], in_days: bool) -> pd.Index:
    """Choose among the orders of day and month, if they agree or only one gives a regular run."""
    if len(readings) == 1:
        return readings[0]
    # If two readings give the same lags, the choice between them changes only the name of the step.
    ranked = sorted(readings, key=lambda dates: dates.max() - dates.min(), reverse=not in_days)
    places = [_rough_positions(pd.DatetimeIndex(dates)) for dates in ranked]
    best = int(np.argmin([positions.max() for positions in places]))
    for other, positions in zip(ranked, places, strict=True):
        is_far_longer = positions.max() >= _FAR_SHORTER * places[best].max()
        is_regular = len(texts) > 4 and places[best].max() < 2 * len(texts)
        if not (np.array_equal(positions, places[best]) or (is_far_longer and is_regular)):
            j = int(np.argmax(other != ranked[best]))
            raise PanelDataError(
                f"is ambiguous: {texts[j]!r} may be {ranked[best][j].date()} or {other[j].date()}, "
                "and the lags differ. Convert it with pd.to_datetime and its format, such as "
                "format='%d/%m/%Y'."
            )
    return ranked[best]


def _refuse_swapped_days(values: pd.Index, dates: pd.Index) -> None:
    """Refuse a column in which a spreadsheet swapped the day and the month of some dates.

    A spreadsheet that expects the month first turns 12/03/2021 into 3 December, and leaves
    13/03/2021 as text. The sign is that only the days up to 12 were converted.
    """
    is_converted = np.array([isinstance(value, datetime.date) for value in values])
    if not isinstance(dates, pd.DatetimeIndex) or is_converted.all() or not is_converted.any():
        return
    if not np.array_equal(is_converted, dates.day <= 12):
        return
    swapped = pd.DatetimeIndex(
        [day.replace(month=day.day, day=day.month) if day.day <= 12 else day for day in dates]
    )
    gaps = [np.diff(np.unique(_rough_positions(days))) > 1 for days in (dates, swapped)]
    if gaps[1].sum() < gaps[0].sum():
        j = int(np.argmax(swapped != dates))
        raise PanelDataError(
            f"mixes dates with text such as {values[~is_converted][0]!r}, and a spreadsheet seems "
            f"to have swapped their days and months: {dates[j].date()} may be {swapped[j].date()}. "
            "Read the source as text, and convert it with pd.to_datetime(..., format=...)."
        )


def _rough_positions(dates: pd.DatetimeIndex) -> IntArray:
    """Return positions on a calendar of months, or of seconds if two dates share a month."""
    months = dates.to_period("M").asi8
    by_month = len(np.unique(months)) == dates.nunique()
    return divide(months if by_month else dates.as_unit("s").asi8)[0]


class Step(NamedTuple):
    """A step of `multiple` times `unit`. `period` is pandas' code for the unit, as in 'Y-JUN'."""

    multiple: int
    unit: str
    period: str


def parse_frequency(freq: str) -> Step:
    """Read a frequency such as '5Y', 'QS-OCT' or 'W-MON' as pandas means it."""
    match = re.fullmatch(r"([1-9]\d*)?\s*([A-Z]+)(?:-([A-Z]+))?", freq.strip().upper())
    multiple, alias, anchor = match.groups() if match else (None, "", None)
    unit = _ALIASES.get(alias)
    if unit is None or (anchor and anchor not in _ANCHORS.get(unit, ())):
        raise ValueError(
            f"freq={freq!r}: give a number, 'rank', or a unit from 'Y', 'Q', 'M', 'W', 'D', 'B', "
            "'h', 'min' and 's', with a multiple if needed ('5Y')."
        )
    if anchor and alias.endswith("S"):  # a period is named by the month in which it ends
        anchor = _MONTHS[_MONTHS.index(anchor) - 1]
    return Step(int(multiple or 1), unit, f"{unit}-{anchor}" if anchor else unit)


def parse_short_years(values: FloatArray, unit: str) -> pd.PeriodIndex | None:
    """Read numbers as YY, YYQ, YYMM, YYWW or YYMMDD, if they cross a century."""
    completed = with_centuries(values, {"Y": 1, "Q": 10, "M": 100, "W": 100}.get(unit, 10_000))
    return None if completed is None else parse_packed(completed, unit)


def parse_packed(values: FloatArray, unit: str) -> pd.PeriodIndex | None:
    """Read numbers as YYYYMMDD, YYYYMM, YYYYWW, YYYYQ or YYYY; None if no form suits `unit`.

    A point may follow the year: 1999.3 is a quarter, and 1999.07 a month or a week.
    """
    if (values % 1).any() and are_years(values):
        scaled = values * (10 if unit == "Q" else 100)
        # The tolerance allows for the rounding error of a float32 column.
        is_packed = unit in "QMW" and np.abs(scaled - np.round(scaled)).max() < 0.02
        return parse_packed(np.round(scaled), unit) if is_packed else None
    if not (values == np.round(values)).all() or values.min() < 1000 or values.max() >= 1e8:
        return None
    numbers = values.astype(np.int64)
    if are_years(numbers // 10_000):
        days = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return None if days.hasnans else days.to_period("D")
    for base, most, units in ((100, 12, "YQM"), (10, 4, "YQ"), (100, 53, "W")):
        year, part = np.divmod(numbers, base)
        if unit in units and are_years(year) and ((part >= 1) & (part <= most)).all():
            return weeks(year, part) if unit == "W" else periods(year, part, most)
    return periods(numbers, np.ones_like(numbers), 1) if unit == "Y" else None
