"""Turn the values of a time column into numbers, periods or datetimes."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.spellings import Reading, periods, read_text, weeks

_ALIASES = {"A": "Y", "AS": "Y", "YS": "Y", "YE": "Y", "QS": "Q", "QE": "Q", "MS": "M", "ME": "M"}
_ALIASES |= {"H": "h", "MIN": "min", "S": "s"} | {unit: unit for unit in "YQMWDB"}
# A reading of the dates is not sensible if another needs a calendar so many times shorter.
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
        return _sensible_reading(outcome, texts, in_days)
    unread = listing(repr(texts[place]) for place in outcome)
    if 2 * len(outcome) <= len(texts):
        good = next(text for place, text in enumerate(texts) if place not in outcome)
        raise PanelDataError(
            f"has values that are not dates like the others, such as {good!r}: {unread}. Correct "
            "them or drop those rows, which may be a note, a total or a column that was melted."
        )
    raise PanelDataError(
        f"has values that are not clearly dates: {unread}. Convert them with "
        "pd.to_datetime(..., format=...) or pd.to_numeric, or give their order with "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


def _sensible_reading(readings: Reading, texts: list[str], in_days: bool) -> pd.Index:
    """Choose among the orders of day and month, if they agree or only one gives a regular run."""
    if len(readings) == 1:
        return readings[0]
    # Where the calendars agree, the order decides only the name of the step.
    ranked = sorted(readings, key=lambda dates: dates.max() - dates.min(), reverse=not in_days)
    places = [_rough_positions(dates) for dates in ranked]
    best = int(np.argmin([positions.max() for positions in places]))
    for other, positions in zip(ranked, places, strict=True):
        is_far_longer = positions.max() >= _FAR_SHORTER * places[best].max()
        is_regular = len(texts) > 4 and places[best].max() < 2 * len(texts)
        if not (np.array_equal(positions, places[best]) or (is_far_longer and is_regular)):
            j = int(np.argmax(other != ranked[best]))
            raise PanelDataError(
                f"is ambiguous: {texts[j]!r} may be {ranked[best][j].date()} or "
                f"{other[j].date()}, and the lags differ. Convert it with pd.to_datetime(..., "
                "format='%d/%m/%Y'), or the format that it has."
            )
    return ranked[best]


def _rough_positions(dates: pd.DatetimeIndex) -> IntArray:
    """Count in months if no two dates share one, and else in seconds."""
    months = dates.to_period("M").asi8
    by_month = len(np.unique(months)) == dates.nunique()
    return divide(months if by_month else dates.as_unit("s").asi8)[0]


def divide(ticks: IntArray) -> tuple[IntArray, int]:
    """Count from the first tick in steps of the greatest common difference, and return that."""
    offsets = ticks - ticks.min()
    step = int(np.gcd.reduce(offsets)) or 1
    return offsets // step, step


def parse_frequency(freq: str) -> tuple[int, str]:
    """Split a frequency such as '5Y' into its multiple and its unit."""
    match = re.fullmatch(r"([1-9]\d*)?\s*([A-Z]+)", freq.strip().upper())
    if match is None or match[2] not in _ALIASES:
        raise ValueError(
            f"freq={freq!r}: give a number, 'rank', or a unit from 'Y', 'Q', 'M', 'W', 'D', 'B', "
            "'h', 'min' and 's', with a multiple if needed ('5Y')."
        )
    return int(match[1] or 1), _ALIASES[match[2]]


def parse_packed(values: FloatArray, unit: str) -> pd.PeriodIndex | None:
    """Read numbers as YYYYMMDD, YYYYMM, YYYYWW, YYYYQ or YYYY, if `unit` allows it and all are."""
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


def are_years(numbers: np.ndarray) -> bool:
    """Say whether all numbers could be years of the modern era."""
    return bool(numbers.min() >= 1700 and numbers.max() <= 2200)
