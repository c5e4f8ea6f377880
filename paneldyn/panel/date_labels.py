"""Read the many spellings of a date: '2001Q3', '2001m7', 200107, 'wave 3'."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.errors import PanelDataError, listing

_YEAR = r"(?P<year>\d{4})"
_PARTS_OF_A_YEAR = [
    (4, rf"{_YEAR}[-_:/ ]?q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4])[-_:/ ]?{_YEAR}"),
    (12, rf"{_YEAR}(?:[-/]|[-_ ]?m)(?P<part>0?[1-9]|1[0-2])"),
    (2, rf"{_YEAR}[-_ ]?[hs](?P<part>[12])"),
]
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_ALIASES = {"A": "Y", "AS": "Y", "YS": "Y", "YE": "Y", "QS": "Q", "QE": "Q", "MS": "M", "ME": "M"}
_ALIASES |= {"H": "h", "MIN": "min", "S": "s"} | {unit: unit for unit in "YQMWDB"}


def parse_labels(values: pd.Index) -> pd.Index:
    """Turn time values into numbers, periods or datetimes, or refuse them."""
    if isinstance(values, pd.PeriodIndex | pd.DatetimeIndex):
        return values
    values = pd.Index(values.tolist())  # also unwraps nullable and Arrow types
    if isinstance(values, pd.PeriodIndex | pd.DatetimeIndex) or values.dtype.kind in "biuf":
        return values
    texts = [str(value).strip() for value in values]
    for parse in (_numbers, _parts_of_a_year, _iso_dates, _numbered_waves):
        parsed = parse(texts)
        if parsed is not None:
            return parsed
    raise PanelDataError(
        f"has values that are not clearly dates: {listing(map(repr, texts))}. Convert them with "
        "pd.to_datetime(..., format=...) or pd.to_numeric, or give their order with "
        "pd.Categorical(..., categories=[...], ordered=True)."
    )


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
    """Read numbers as YYYYMMDD, YYYYMM, YYYYQ or YYYY, if `unit` allows it and all of them are."""
    if not (values == np.round(values)).all() or values.min() < 1000 or values.max() >= 1e8:
        return None
    numbers = values.astype(np.int64)
    if _are_years(numbers // 10_000):
        days = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        return None if days.hasnans else days.to_period("D")
    for base, per_year, units in ((100, 12, "YQM"), (10, 4, "YQ")):
        year, part = np.divmod(numbers, base)
        if unit in units and _are_years(year) and ((part >= 1) & (part <= per_year)).all():
            return _periods(year, part, per_year)
    return _periods(numbers, np.ones_like(numbers), 1) if unit == "Y" else None


def _are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= 1700 and numbers.max() <= 2200)


def _periods(year: np.ndarray, part: np.ndarray, per_year: int) -> pd.PeriodIndex:
    if per_year == 2:
        part, per_year = 2 * part, 4
    unit = {1: "Y", 4: "Q", 12: "M"}[per_year]
    return pd.PeriodIndex.from_ordinals((year - 1970) * per_year + part - 1, freq=unit)


def _numbers(texts: list[str]) -> pd.Index | None:
    try:
        return pd.Index([float(text) for text in texts])
    except ValueError:
        return None


def _parts_of_a_year(texts: list[str]) -> pd.Index | None:
    spelled = [_month_in_figures(text.lower()) for text in texts]
    for per_year, pattern in _PARTS_OF_A_YEAR:
        matches = [match for text in spelled if (match := re.fullmatch(pattern, text))]
        if len(matches) == len(texts):
            year, part = np.array([(int(m["year"]), int(m["part"])) for m in matches]).T
            is_fiscal_year = per_year == 12 and ((year + 1) % 100 == part).all()  # 2001-02
            return pd.Index(year) if is_fiscal_year else _periods(year, part, per_year)
    return None


def _month_in_figures(text: str) -> str:
    match = re.fullmatch(rf"({'|'.join(_MONTH_NAMES)})[a-z]*[-. ]*(\d{{4}})", text)
    return f"{match[2]}-{_MONTH_NAMES.index(match[1]) + 1}" if match else text


def _iso_dates(texts: list[str]) -> pd.Index | None:
    if not all(re.match(r"\d{4}[-/]\d\d[-/]\d\d", text) for text in texts):
        return None
    try:
        return pd.DatetimeIndex([pd.Timestamp(text).tz_localize(None) for text in texts])
    except ValueError:
        return None


def _numbered_waves(texts: list[str]) -> pd.Index | None:
    """Read one word and a number ('wave 3', 'FY2001'), or a fiscal year ('1999/00')."""
    for pattern in (r"([^\W\d_]+[-_ ]?)(\d+)", r"()(\d{4})[-/](?:\d\d|\d{4})"):
        matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
        numbers = [int(match[2]) for match in matches]
        if len(set(numbers)) == len(texts) and len({match[1] for match in matches}) == 1:
            return pd.Index(numbers)
    return None
