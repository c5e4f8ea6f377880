"""Read dates that are written as text: '2001Q3', '2019-W41', '1 Mar 1977', 'FY94', 'wave 3'.

Each reader takes all the distinct labels of a column, because one label seldom settles how it is
meant. It returns a `Reading`, or else the labels that it could not read.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from paneldyn.errors import PanelDataError
from paneldyn.panel.date_arithmetic import across_a_century, divide, full_years, periods, weeks

# How the months begin in English, and then in the main languages of western Europe.
_MONTH_STEMS = {
    "jan": "jän|ene|gen",
    "feb": "f[eé]v",
    "mar": "mär|mrz|mrt|maa",
    "apr": "avr|abr",
    "may": "mai|mag|mei",
    "jun": "juin|giu",
    "jul": "juil|lug",
    "aug": "ao[uû]|ago",
    "sep": "set",
    "oct": "okt|ott|out",
    "nov": "nov",
    "dec": "déc|dez|dic",
}
MONTHS = list(_MONTH_STEMS)
_ANY_MONTH = re.compile("|".join(f"({name}|{stems})" for name, stems in _MONTH_STEMS.items()))
_ENGLISH_ENDING = re.compile(r"|r?uary|ch|il|e|y|ust|t|(t?em|o)ber")

_SYNONYMS = {
    "q": "quarter qtr fq qfy t trim trimestre quartal k kv 季度",
    "h": "half hfy s sem semester semestre",
    "m": "month",
    "w": "week wk kw",
}
_MARKS = {word: mark for mark, words in _SYNONYMS.items() for word in words.split()}
_MARKS |= {"i": "q 1", "ii": "q 2", "iii": "q 3", "iv": "q 4"}
_FILLER = re.compile(
    r"fy|cy|y|yr|year|st|nd|rd|th|o|of|to|de|[年月日第년월일]+|(mon|tue|wed|thu|fri|sat|sun)\w*"
)
# A Reading has one index of dates for each way to read the labels. Most labels have one such way,
# but 01/03/1977 has two.
Reading: TypeAlias = tuple[pd.Index, ...]
Outcome: TypeAlias = Reading | list[int]

_CLOCK = re.compile(
    r"([ t,]+|(?<=\d{4}):)(?P<clock>\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d(:?\d\d)?)?$"
)

# These patterns are matched against `standard_words`, in which 'Q1.1999' is 'q 1 1999'.
_Y, _Y4, _NAME = r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})", r"(?P<month>[a-z]{3})"
_D, _M = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)"
_WEEK = r"(?P<part>0?[1-9]|[1-4]\d|5[0-3])"
_MONTH = r"(?P<part>0?[1-9]|1[0-2])"
_MONTH_NAME = rf"(?P<part>{'|'.join(MONTHS)})"


def plain(label: str) -> str:
    """Lower the case, and drop a redundant ending: '2004 [YR2004]', '2020-11-23/2020-11-29'."""
    text = unicodedata.normalize("NFKC", label).strip().lower().replace("\u2212", "-")
    if "[" in text:
        return re.sub(r"^(\S+) *\[(?:yr)?\1\]$", r"\1", text)
    return re.sub(r"(?<=^\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", "", text)


def month_named(word: str, beside_a_year: bool = True) -> str | None:
    """Return the first three letters in English of a month's name in lower case, if it is one.

    If the label also has a four-digit year, any word that begins like a month counts, as 'Januar'
    does. Otherwise the ending must be English, so that 'decade 10' is not read as December.
    """
    match = _ANY_MONTH.match(word)
    if match is None or not match.lastindex:
        return None
    is_month = beside_a_year or _ENGLISH_ENDING.fullmatch(word[match.end() :])
    return MONTHS[match.lastindex - 1] if is_month else None


def standard_words(text: str) -> str:
    """Separate a label's words and numbers by blanks, with one spelling for each word.

    Examples
    --------
    >>> standard_words("q1.1999"), standard_words("1st of march, 1977")
    ('q 1 1999', '1 mar 1977')
    """
    words, has_year = [], bool(re.search(r"\d{4}", text))
    for word in re.findall(r"\d+|[^\W\d_]+", text):
        if month := month_named(word, has_year):
            words.append(month)
        elif word in _MARKS or not _FILLER.fullmatch(word):
            words.append(_MARKS.get(word, word))
    return " ".join(words)


def _marked(mark: str, part: str) -> list[str]:
    """List the orders of a year and a part of it: 1999Q1, Q1 1999, 1Q99, 1999 1Q."""
    orders = [f"{_Y} {mark} {part}", f"{mark} {part} {_Y}"]
    return [*orders, f"{part} {mark} {_Y}", f"{_Y4} {part} {mark}"]


_PARTS_OF_A_YEAR = {
    4: _marked("q", "0?(?P<part>[1-4])"),
    2: _marked("h", "0?(?P<part>[12])"),
    52: [f"{_Y} w {_WEEK}", f"w {_WEEK} {_Y4}"],
    12: [
        *_marked("m", _MONTH)[:2],
        *(f"{_Y4} {_MONTH}", f"{_MONTH} {_Y4}", f"{_MONTH_NAME} {_Y}", f"{_Y4} {_MONTH_NAME}"),
    ],
}
# These could be days without a year, unless some label rules that out.
_SHORT_MONTHS = [rf"{_MONTH} (?P<year>\d\d)", rf"(?P<year>\d\d) {_MONTH}", f"{_Y} {_MONTH_NAME}"]
_CLEAR_DAYS = [
    f"{_Y4} {_M} {_D}",
    f"{_D} {_NAME} {_Y}",
    f"{_NAME} {_D} {_Y}",
    f"{_Y4} {_NAME} {_D}",
]
_ORDERS_OF_FIGURES = [f"{_D} {_M} {_Y}", f"{_M} {_D} {_Y}", rf"(?P<year>\d\d) {_M} {_D}"]


def read_text(labels: Sequence[str]) -> Outcome:
    """Return the readings of `labels`, or the positions of the labels that cannot be read."""
    texts = [plain(label) for label in labels]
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
    yield from _dates(_with_quarters_apart(texts))
    yield _numbered_waves(texts)
    if all(re.match(r"\d{4}[-/]\d\d[-/]\d\d", text) for text in texts):  # any clock pandas knows
        found = [_or_none(pd.Timestamp, text.upper()) for text in texts]
        yield _unread(found) or (_on_one_clock(found),)
    # Dates that were column names before a reshape keep their prefix: 'gdp_1999q1', R's
    # 'X1999.07.01', 'Season 94/95'.
    stubs = {match and match[0] for match in (re.match(r"[^\W\d]+\W*", text) for text in texts)}
    if len(stubs) == 1 and (stub := stubs.pop()) and not stub.endswith("-"):
        rests = [text.removeprefix(stub) for text in texts]
        yield from (outcome for outcome in _dates(rests) if isinstance(outcome, tuple))


def _dates(texts: list[str]) -> Iterator[Outcome]:
    words = [standard_words(text) for text in texts]
    for per_year in _PARTS_OF_A_YEAR:
        yield _parts_of_a_year(texts, words, per_year)
    yield _days(texts)
    yield _spans_of_years(words)
    yield _unmarked_parts(words)


def _with_quarters_apart(texts: list[str]) -> list[str]:
    """Separate quarter and year in 'Q11999', and in 'Q199' unless such labels number waves."""
    found = [re.fullmatch(r"q([1-4])((?:1[7-9]|2[01])?\d\d)", text) for text in texts]
    if not all(found):
        return texts
    numbers = [int(text[1:]) for text in texts]
    is_a_run = max(numbers) < 1000 and np.ptp(numbers) < 2 * len(numbers)
    return texts if is_a_run else [f"q{match[1]} {match[2]}" for match in found if match]


def _match(patterns: Sequence[str], text: str) -> re.Match | None:
    return next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)


def _unread(found: Sequence[object]) -> list[int]:
    return [place for place, value in enumerate(found) if value is None]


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
    are_months = all(re.fullmatch(rf"\d{{4}}\.{_MONTH}", text) for text in texts)
    if are_months and any(len(text) == 7 for text in texts):  # as numbers, 1999.10 precedes 1999.9
        return list(range(len(texts)))
    found = [number(text) for text in texts]
    return _unread(found) or (pd.Index(found),)


def _parts_of_a_year(texts: list[str], words: list[str], per_year: int) -> Outcome:
    found = [_match(_PARTS_OF_A_YEAR[per_year], text) for text in words]
    if unread := _unread(found):
        return unread
    year = full_years([match["year"] for match in found if match])
    part = np.array([_month_number(match["part"]) for match in found if match])
    if per_year == 52:
        return (weeks(year, part, all(re.fullmatch(r"\d{4}-?w\d\d", t) for t in texts)),)
    if per_year == 12 and _are_days_without_a_year(words, year, part):
        raise PanelDataError(
            f"is ambiguous: {texts[0]!r} may be a month, or a day without its year. Convert it "
            "with pd.to_datetime(..., format=...)."
        )
    if per_year == 12 and all(re.fullmatch(r"\d{4} \d\d?", text) for text in words):
        if ((year + 1) % 100 == part).all():  # fiscal years: 2001-02, 2002-03
            return (pd.Index(year),)
        if all(re.fullmatch(r"\d{4}:[1-4]", text) for text in texts):  # gretl's and EViews'
            per_year = 4
    return (periods(year, part, per_year),)


def _are_days_without_a_year(words: list[str], year: np.ndarray, month: np.ndarray) -> bool:
    """Say whether 'Jan 30', 'Jan 31', 'Feb 01' are closer together as days than as months."""
    day = year % 100
    if not all(re.fullmatch(r"[a-z]{3} (0[1-9]|[12]\d|3[01])", text) for text in words):
        return False
    if len(set(month)) == 1:  # either way the lags are the same
        return False
    as_days, as_months = divide(31 * month + day)[0].max(), divide(12 * year + month)[0].max()
    return bool(as_days < as_months or (as_days == as_months and day.max() == 31))


def _unmarked_parts(words: list[str]) -> Outcome:
    """Read '2020-48' as a week and '07/99' as a month, if the numbers allow nothing else."""
    for pattern in [f"{_Y4} {_WEEK}", *_SHORT_MONTHS]:
        found = [match for text in words if (match := re.fullmatch(pattern, text))]
        if len(found) < len(words):
            continue
        year = full_years([match["year"] for match in found])
        part = np.array([_month_number(match["part"]) for match in found])
        if pattern not in _SHORT_MONTHS:
            if len(set(part[part > 12])) > 3:  # fewer may be mistyped months
                return (weeks(year, part),)
        elif ((year - 1) % 100 >= 31).any():
            return (periods(year, part, 12),)
    return list(range(len(words)))


def _month_number(text: str) -> int:
    return MONTHS.index(text) + 1 if text in MONTHS else int(text) if text.isdigit() else 0


def _days(texts: list[str]) -> Outcome:
    """Read days, with or without a clock, in every order of day and month that fits them all."""
    clocks = [_CLOCK.search(text) for text in texts]
    words = [standard_words(_CLOCK.sub("", text)) for text in texts]
    readings: list[pd.Index] = []
    failures: list[list[int]] = []
    for order in _ORDERS_OF_FIGURES:
        found = [_match([*_CLEAR_DAYS, order], text) for text in words]
        years = iter(full_years([match["year"] for match in found if match] or ["0"]))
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
    """Drop time zones: hourly data become universal time, and daily data keep local dates."""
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
    starts = full_years([match[1] for match in found if match])
    is_long = all(len(match[1]) == 4 for match in found if match)
    # Two labels must not start in one year: 1999-13 is a mistyped month, and 03/77 may be a month
    # too.
    if len(set(starts)) == len(set(words)) and (is_long or set(lengths) == {1}):
        return (pd.Index(starts),)
    return list(range(len(words)))


def _numbered_waves(texts: list[str]) -> Outcome:
    """Read one number within the same words in every label: 'wave 3', 'FY94', '2nd round'."""
    patterns = [
        # A hyphen after a blank is a minus sign, as in 'day -3' and 'Year - 3'.
        r"(?P<before>[^\W\d]\D*)(?<![ =_(]-)(?<!- )(?P<number>\d{1,15})(?P<after>)",
        r"(?P<before>)(?P<number>\d+)(?:st|nd|rd|th)(?P<after>\D*)",
        # Words after any other number may count backwards, as in '3 years ago'.
        r"(?P<before>\D*)(?P<number>(?:1[7-9]|2[01])\d\d)(?P<after>(?! ?b\.?[cp])\D*)",
    ]
    found = [_match(patterns, text) for text in texts]
    frames = [(m["before"].strip(), m["after"].strip()) if m else None for m in found]
    usual = Counter(filter(None, frames)).most_common(1)
    odd = [place for place, frame in enumerate(frames) if not usual or frame != usual[0][0]]
    if odd:
        return odd
    figures = [match["number"] for match in found if match]
    are_years = re.fullmatch(r"[fc]ye?[ _']*", usual[0][0][0]) and max(map(len, figures)) in (2, 4)
    return (pd.Index(full_years(figures)) if are_years else _counted(figures),)
