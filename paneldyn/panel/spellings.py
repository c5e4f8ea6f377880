"""Read dates that are written as text: '2001Q3', '2019-W41', '1 Mar 1977', 'FY94', 'wave 3'.

Each reader takes all the distinct labels of a column, because one label seldom settles how it is
meant. It returns a `Reading`, or else the labels that it could not read.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray

# The dates in each way that the labels can be meant: mostly one, but 01/03/1977 has two.
Reading: TypeAlias = tuple[pd.Index, ...]
Outcome: TypeAlias = Reading | list[int]

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_MONTH_ENDINGS = re.compile(r"|r?uary|ch|il|e|y|ust|t|(t?em|o)ber")
_ROMAN = {"i": "q 1", "ii": "q 2", "iii": "q 3", "iv": "q 4"}
_MARKS = {"quarter": "q", "qtr": "q", "t": "q", "half": "h", "s": "h", "month": "m"}
_MARKS |= {"week": "w", "wk": "w", **_ROMAN}
_FILLER = re.compile(r"fy|cy|y|yr|year|st|nd|rd|th|of|[年月日]|(mon|tue|wed|thu|fri|sat|sun)\w*")
_CLOCK = re.compile(
    r"([ t,]+|(?<=\d{4}):)(?P<clock>\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d(:?\d\d)?)?$"
)

# These patterns are matched against `_words`, in which 'Q1.1999' is 'q 1 1999'.
_Y, _Y4, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})", r"(?P<month>[a-z]{3})"
_D, _M = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)"
_WEEK = r"(?P<part>0?[1-9]|[1-4]\d|5[0-3])"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
_MONTH_NAME = rf"(?P<part>{'|'.join(_MONTHS)})"


def _marked(mark: str, part: str) -> list[str]:
    """List the orders of a year and a part of it: 1999Q1, Q1 1999, 1Q99."""
    return [f"{_Y} {mark} {part}", f"{mark} {part} {_Y}", f"{part} {mark} {_Y}"]


_PARTS_OF_A_YEAR = {
    4: _marked("q", "0?(?P<part>[1-4])"),
    2: _marked("h", "0?(?P<part>[12])"),
    52: [f"{_Y} w {_WEEK}", f"w {_WEEK} {_Y4}"],
    12: [
        *_marked("m", _MONTH)[:2],
        *(f"{_Y4} {_MONTH}", f"{_MONTH} {_Y4}", f"{_MONTH_NAME} {_Y}", f"{_Y4} {_MONTH_NAME}"),
    ],
}
_CLEAR_DAYS = [
    f"{_Y4} {_M} {_D}",
    f"{_D} {_NAME} {_Y}",
    f"{_NAME} {_D} {_Y}",
    f"{_Y4} {_NAME} {_D}",
]
_ORDERS_OF_FIGURES = [f"{_D} {_M} {_Y}", f"{_M} {_D} {_Y}", rf"(?P<year>\d\d) {_M} {_D}"]


def read_text(labels: Sequence[str]) -> Outcome:
    """Return the readings of `labels`, or the places of those that spoil the likeliest one."""
    texts = [_plain(label) for label in labels]
    failures = []
    for outcome in _attempts(texts):
        if isinstance(outcome, tuple):
            return outcome
        failures.append(outcome)
    return min(failures, key=len)


def _attempts(texts: list[str]) -> Iterator[Outcome]:
    yield _numbers(texts)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ t][\d:.]+)?", text) for text in texts):
        # pandas reads these far faster, and hourly data have many labels.
        stamps = pd.to_datetime([text.upper() for text in texts], format="ISO8601", errors="coerce")
        yield np.flatnonzero(stamps.isna()).tolist() or (stamps,)
    words = [_words(text) for text in texts]
    for per_year in _PARTS_OF_A_YEAR:
        yield _parts_of_a_year(texts, words, per_year)
    yield _days(texts)
    yield _spans_of_years(words)
    yield _numbered_waves(texts)


def _plain(label: str) -> str:
    """Lower the case, and drop the World Bank's echo of the date: '2004 [YR2004]'."""
    text = unicodedata.normalize("NFKC", label).strip().lower().replace("\u2212", "-")
    return re.sub(r"^(\S+) *\[(?:yr)?\1\]$", r"\1", text)


def _words(text: str) -> str:
    """Part a label's words and numbers by blanks, with one spelling for each word."""
    # Beside a full year 'Januar' is a month too, but 'decade 10' is no December.
    words, has_year = [], re.search(r"\d{4}", text)
    for word in re.findall(r"\d+|[^\W\d_]+", text):
        if word[:3] in _MONTHS and (has_year or _MONTH_ENDINGS.fullmatch(word[3:])):
            words.append(word[:3])
        elif word in _MARKS or not _FILLER.fullmatch(word):
            words.append(_MARKS.get(word, word))
    return " ".join(words)


def _match(patterns: Sequence[str], text: str) -> re.Match | None:
    return next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)


def _unread(found: Sequence[object]) -> list[int]:
    return [place for place, value in enumerate(found) if value is None]


def periods(year: IntArray, part: IntArray, per_year: int) -> pd.PeriodIndex:
    """Return the years, half-years, quarters or months. A half-year is its last quarter."""
    if per_year == 2:
        part, per_year = 2 * part, 4
    unit = {1: "Y", 4: "Q", 12: "M"}[per_year]
    return pd.PeriodIndex.from_ordinals((year - 1970) * per_year + part - 1, freq=unit)


def weeks(year: IntArray, week: IntArray, is_iso: bool = False) -> pd.PeriodIndex:
    """Return numbered weeks. A year has a 53rd if the data show one, or if ISO 8601 gives it one.

    Stata's years, for one, always have 52.
    """
    years = np.arange(year.min(), year.max() + 1)
    is_long = np.isin(years, year[week == 53])
    if is_iso:
        is_long |= [datetime.date(each, 12, 28).isocalendar().week == 53 for each in years]
    weeks_to_last_year = np.append(np.cumsum((52 + is_long)[-2::-1])[::-1], 0)
    first_of_last_year = pd.Period(datetime.date(years[-1], 1, 4), "W").ordinal
    ordinals = first_of_last_year - weeks_to_last_year[year - years[0]] + week - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq="W")


def across_a_century(numbers: np.ndarray) -> IntArray | None:
    """Continue 98, 99, 0, 1 as 98, 99, 100, 101, if they are far closer together in that order."""
    distinct = np.unique(numbers)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 99 or (distinct % 1).any():
        return None
    gaps, turn = np.diff(distinct), 100 - distinct[-1] + distinct[0]
    if turn > 10 or gaps.max() < max(20, 3 * turn):
        return None
    return (numbers + 100 * (numbers <= distinct[gaps.argmax()])).astype(np.int64)


def _full_years(texts: Sequence[str]) -> IntArray:
    """Give two-digit years the century that keeps them together, and else one before 2050."""
    years = np.array([int(text) for text in texts])
    if (continued := across_a_century(years)) is not None:
        return 1900 + continued
    if 50 <= years.max() < 100 and np.diff(np.unique(years)).max(initial=0) < 50:
        return 1900 + years
    return years + np.select([years < 50, years < 100], [2000, 1900])


def _counted(figures: Sequence[str]) -> pd.Index:
    """Read whole numbers, of which '98', '99', '00' can only be years."""
    numbers = np.array([int(text) for text in figures])
    are_short_years = {len(text) for text in figures} == {2}
    continued = across_a_century(numbers) if are_short_years else None
    return pd.Index(numbers if continued is None else 1900 + continued)


def _numbers(texts: list[str]) -> Outcome:
    def number(text: str) -> float | None:
        if re.fullmatch(r"\d\d?\.(19|20)\d\d|\d+_\d+", text):  # months: 03.1977, 1977_03
            return None
        if re.fullmatch(r"[12][,' ]\d{3}", text):  # a year in a spreadsheet's format for amounts
            return float(text[0] + text[2:])
        try:
            value = float(text)
        except ValueError:
            return None
        return value if np.isfinite(value) else None

    if all(re.fullmatch(r"'?\d\d", text) for text in texts):
        return (_counted([text[-2:] for text in texts]),)
    found = [number(text) for text in texts]
    return _unread(found) or (pd.Index(found),)


def _parts_of_a_year(texts: list[str], words: list[str], per_year: int) -> Outcome:
    found = [_match(_PARTS_OF_A_YEAR[per_year], text) for text in words]
    if unread := _unread(found):
        return unread
    year = _full_years([match["year"] for match in found if match])
    part = np.array([_month_number(match["part"]) for match in found if match])
    if per_year == 52:
        return (weeks(year, part, all(re.fullmatch(r"\d{4}-?w\d\d", t) for t in texts)),)
    if per_year == 12 and all(re.fullmatch(r"\d{4} \d\d?", text) for text in words):
        if ((year + 1) % 100 == part).all():  # fiscal years: 2001-02, 2002-03
            return (pd.Index(year),)
        if all(re.fullmatch(r"\d{4}:[1-4]", text) for text in texts):  # gretl's and EViews'
            per_year = 4
    return (periods(year, part, per_year),)


def _month_number(text: str) -> int:
    return _MONTHS.index(text) + 1 if text in _MONTHS else int(text) if text.isdigit() else 0


def _days(texts: list[str]) -> Outcome:
    """Read days, with or without a clock, in every order of day and month that fits them all."""
    clocks = [_CLOCK.search(text) for text in texts]
    words = [_words(_CLOCK.sub("", text)) for text in texts]
    readings: list[pd.Index] = []
    failures: list[list[int]] = []
    for order in _ORDERS_OF_FIGURES:
        found = [_match([*_CLEAR_DAYS, order], text) for text in words]
        years = iter(_full_years([match["year"] for match in found if match] or ["0"]))
        days = [match and _day(next(years), match["month"], match["day"]) for match in found]
        stamps = [day and _at_clock(day, clock) for day, clock in zip(days, clocks, strict=True)]
        if unread := _unread(stamps):
            failures.append(unread)
        else:
            readings.append(_on_one_clock(stamps))
        if all(match and match.re.pattern != order for match in found):
            break  # no label leaves the order open
    fewest = min(failures, key=len, default=[])
    return tuple(readings) or fewest


def _or_none(function: Callable[..., pd.Timestamp], *arguments: object) -> pd.Timestamp | None:
    try:
        return function(*arguments)
    except ValueError:
        return None


def _day(year: int, month: str, day: str) -> pd.Timestamp | None:
    return _or_none(pd.Timestamp, int(year), _month_number(month), int(day))


def _at_clock(day: pd.Timestamp, clock: re.Match | None) -> pd.Timestamp | None:
    if clock is None:
        return day
    return _or_none(pd.Timestamp, f"{day.date()} {clock['clock']}{clock['zone'] or ''}".upper())


def _on_one_clock(stamps: list) -> pd.DatetimeIndex:
    """Count hours in universal time, where the clocks never change, and days by the wall clock."""
    local = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    if all(stamp.tz for stamp in stamps) and local.normalize().nunique() < local.nunique():
        return pd.DatetimeIndex([stamp.tz_convert(None) for stamp in stamps])
    return local


def _spans_of_years(words: list[str]) -> Outcome:
    """Read '1999/00', 'FY94/95' and '1990-1994' as the years in which they begin."""
    found = [re.fullmatch(r"(\d{4}|\d\d) (\d{4}|\d\d)", text) for text in words]
    lengths = [match and (int(match[2]) - int(match[1])) % 100 for match in found]
    if unread := _unread(found):
        return unread
    starts = _full_years([match[1] for match in found if match])
    is_long = all(len(match[1]) == 4 for match in found if match)
    # Otherwise they are no spans: 1999-13 is a mistyped month, and 03/77 may be a month too.
    if len(set(starts)) == len(set(words)) and (is_long or set(lengths) == {1}):
        return (pd.Index(starts),)
    return list(range(len(words)))


def _numbered_waves(texts: list[str]) -> Outcome:
    """Read one number within the same words in every label: 'wave 3', 'FY94', '2nd round'."""
    patterns = [
        # A hyphen after a blank is a minus sign, as in 'day -3'.
        r"(?P<before>[^\W\d]\D*)(?<![ =_(]-)(?P<number>\d{1,15})(?P<after>)",
        r"(?P<before>)(?P<number>\d+)(?:st|nd|rd|th)(?P<after>\D*)",
        # Words after any other number may count backwards, as in '3 years ago'.
        r"(?P<before>\D*)(?P<number>(?:1[7-9]|2[01])\d\d)(?P<after>(?! ?b\.?[cp])\D*)",
    ]
    found = [_match(patterns, text) for text in texts]
    frames = [match and (match["before"].strip(), match["after"].strip()) for match in found]
    usual = Counter(filter(None, frames)).most_common(1)
    odd = [place for place, frame in enumerate(frames) if not usual or frame != usual[0][0]]
    return odd or (_counted([match["number"] for match in found if match]),)
