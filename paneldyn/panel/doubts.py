"""Signs that a panel was misread: false gaps, dates out of order, or a swapped index.

Each check of the dates returns a list with one message, or an empty list. The message completes a
sentence that begins "The time column 'year'". Any method that takes lags raises it as an error.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, IntArray
from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.date_arithmetic import across_a_century, are_years
from paneldyn.panel.date_labels import parse_labels, parse_packed, parse_short_years
from paneldyn.panel.spellings import MONTHS, month_named

# Each entry has a cycle, NumPy's code for the seasons in that cycle, and the number of seasons.
_CYCLES = (("year", "M", 12), ("week", "D", 7), ("day", "h", 24))
UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day", "h": "hour"}
UNITS |= {"B": "business day", "min": "minute", "s": "second"}
_CODES = {name: code for code, name in UNITS.items()}
_BACKWARDS = re.compile(r"(?:[tn]-|[fc]y-|lag[-_ ]?)(\d)", re.IGNORECASE)
_FIGURES_OF_A_DAY = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d.*")
_CONFIRM = "If they are in order as they stand, pass freq=1."
_TIME_WORDS = re.compile(
    r"t|[fc]?(year|yr)s?|(data)?dates?|datetime|time(stamp)?|periods?|quarter|qtr|month|week|day"
    r"|hour|wave|round|age|y[qmh]|[yqm]date|jahr|jaar|annee|année|anno|ano|año"
)
_NEVER_TIME = re.compile(
    r"id|(entity|firm|company|bank|country|state|region|county|city|person|individual|household"
    r"|gvkey|permno|ticker|iso)( ?(id|code|name))?"
)
_ENTITY_WORDS = re.compile(rf"i|[a-z]id|unit|cohort|vintage|{_NEVER_TIME.pattern}")
_MOST_LABELS_READ = 8


def as_freq(step: str) -> str:
    """Write a step as the `freq=` option that gives it: freq='2Q' for '2 quarters'."""
    multiple, _, unit = step.partition(" ")
    code = _CODES.get(unit.removesuffix("s"))
    return f"freq='{multiple if multiple != '1' else ''}{code}'" if code else f"freq={multiple}"


def lost_week(labels: pd.Index, positions: IntArray) -> list[str]:
    """Report a 53rd ISO week that no row has. `labels` must be in time order."""
    for j in np.flatnonzero(np.diff(positions) == 2):
        last, first = (str(label).strip() for label in labels[j : j + 2])
        if last.upper().endswith("W52") and first.upper().endswith("W01"):
            return [
                f"holds ISO weeks, which have a 53rd between {last} and {first}, but no row has "
                "it. If those weeks are neighbours, pass freq='rank'. If the gap "
                "is real, confirm it with freq='W'."
            ]
    return []


def recurring_gap(
    dates: pd.Index, positions: IntArray, name: Callable[[int], str], step: str
) -> list[str]:
    """Report a gap that recurs in every year, week or day. `dates` are distinct and sorted."""
    is_gap = np.diff(positions) > 1
    as_weeks = ""
    if isinstance(dates, pd.PeriodIndex | pd.DatetimeIndex):
        cycle, gaps = _seasonal_gaps(dates, is_gap)
    else:
        numbers = dates.to_numpy(dtype=float)
        cycle, gaps = "year", _gaps_in_a_code(numbers, is_gap)
        if parse_packed(numbers, "W") is not None:
            as_weeks = "freq='W' if they are weeks, or else "
    if not len(gaps):
        return []
    return [
        f"has the same gap in every {cycle}: in steps of {step}, no lag reaches from "
        f"{name(gaps[0] + 1)} back to {name(gaps[0])}. If those dates are neighbours, pass "
        f"{as_weeks}freq='rank'. If the gaps are real, pass {as_freq(step)}."
    ]


def _seasonal_gaps(dates: pd.Index, is_gap: BoolArray) -> tuple[str, IntArray]:
    """Find a season, such as a month of the year, that is followed by a gap whenever it ends."""
    starts = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    stamps = pd.DatetimeIndex(starts).tz_localize(None)
    for cycle, unit, length in _CYCLES:
        ticks = stamps.to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)
        jumps, seasons = np.diff(ticks), ticks % length
        skips_a_season = is_gap & (jumps > 1) & (jumps < length)
        for season in np.unique(seasons[:-1][skips_a_season]):
            ends = np.flatnonzero((seasons[:-1] == season) & (jumps > 0))
            # Two years of data show the gap only once. That one gap counts if it covers more than
            # half of the year and runs to the year's end.
            ends_the_year = unit == "M" and jumps[ends[0]] > 6 and seasons[ends[0] + 1] == 0
            if skips_a_season[ends].all() and (len(ends) > 1 or ends_the_year):
                return cycle, ends
    return "", np.zeros(0, dtype=np.intp)


def _gaps_in_a_code(numbers: np.ndarray, is_gap: BoolArray) -> IntArray:
    """Find the false gaps at which codes such as 200852, 200901 pass to a new year."""
    for base in (10, 100, 1000):
        year, part = np.divmod(numbers, base)
        turns = np.flatnonzero(np.diff(year))
        fewest = 1 if base > 10 or are_years(year) else 2
        if len(turns) < fewest or (base == 10 and are_years(numbers)):
            continue
        first = max(part.min(), 1) if are_years(year) else 1  # terms may be 201010, 201020
        starts_again = (np.diff(year)[turns] == 1) & (part[turns + 1] <= first)
        if are_years(numbers):  # 1912, 2001 are months in a code, but 1950, 2000 are years
            starts_again &= (part[turns + 1] == 1) & np.isin(part[turns], (12, 52, 53))
        is_wide = is_gap[turns] & (np.diff(numbers)[turns] > 0.4 * base)
        if (starts_again & is_wide).mean() > 0.75 and not is_gap.all():
            return turns[starts_again & is_wide]
    return np.zeros(0, dtype=np.intp)


def misordered_numbers(dates: pd.Index) -> list[str]:
    """Report sorted numbers whose numeric order is not their time order, such as 0, 1, 99."""
    if dates.dtype.kind not in "iuf":
        return []
    numbers = dates.to_numpy(dtype=float)
    read_as = f"is ambiguous: its numbers run from {numbers[0]:.15g} to {numbers[-1]:.15g}"
    if (numbers % 1).any():
        return []
    # The year may be followed by a quarter, a month or week, or a month and a day.
    for base, least_gap, unit in ((1, 20, "Y"), (10, 50, "Q"), (100, 50, "M"), (10_000, 50, "D")):
        continued = across_a_century(numbers // base, least_gap)
        if continued is not None:
            turn = continued.argmax()
            is_read = parse_short_years(numbers, unit) is not None
            cure = f"pass freq={unit!r}" if is_read else "write them with four digits"
            return [
                f"{read_as}, with nothing between {numbers[turn]:.0f} and {numbers[turn + 1]:.0f}. "
                f"If the years have two digits, the order is wrong: {cure}. {_CONFIRM}"
            ]
    endings = numbers % 10_000
    if numbers[0] > 10_000 and are_years(endings) and (np.diff(endings) < 0).any():
        return [
            f"{read_as}. If the last four digits are the year, the order is wrong: convert it "
            f"with pd.to_datetime(..., format=...). {_CONFIRM}"
        ]
    return []


def counted_backwards(labels: pd.Index | Sequence[str]) -> list[str]:
    """Report labels such as 't-1', 't-2', which may count backwards. They come sorted by number."""
    found = [_BACKWARDS.fullmatch(str(label).strip()) for label in labels[:2]]
    if len(found) < 2 or not all(match and int(match[1]) < 3 for match in found):
        return []
    return [
        f"is ambiguous: {labels[0]} may come before {labels[1]}, or after it. If the numbers count "
        "backwards, write them as negative numbers. If they count forwards, pass freq=1."
    ]


def misordered_names(labels: Sequence[str]) -> list[str]:
    """Report an ordered categorical whose labels seem to be in alphabetical, not time, order."""
    years = [re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", label) for label in labels]
    first_words = [re.split(r"[\W\d]", label.strip().lower())[0] for label in labels]
    months = [month_named(word, beside_a_year=False) for word in first_words]
    is_alphabetical = list(labels) == sorted(labels)
    if is_alphabetical and all(map(_FIGURES_OF_A_DAY.fullmatch, labels)):
        is_doubtful = np.ones(len(labels) - 1, dtype=bool)
    elif all(years):
        is_doubtful = np.diff([int(match[0]) for match in years if match]) < 0
    elif is_alphabetical and all(months):  # a school year may start in any month
        is_doubtful = np.diff([MONTHS.index(month) for month in months if month]) < 0
    else:
        return []
    return [
        f"declares that {labels[j]} comes before {labels[j + 1]}. Without categories=, "
        "pd.Categorical sorts text by the alphabet. List the dates in time order in categories=. "
        "If the order is already right, replace the column by its .cat.codes."
        for j in np.flatnonzero(is_doubtful)[:1]
    ]


def refuse_swapped_levels(index: pd.MultiIndex) -> None:
    """Raise if the first level looks more like time than the second does."""
    first, named_entities = _likeness_to_time(index, 0), _NEVER_TIME.fullmatch(_name(index, 1))
    if first < (0 if named_entities else 1) or first <= _likeness_to_time(index, 1):
        return
    names = [repr(name) if name is not None else f"level {j}" for j, name in enumerate(index.names)]
    raise PanelDataError(
        f"An index is read as (entity, time), so the entities would be {names[0]} "
        f"({listing(index.unique(0), 3)}) and the dates {names[1]}, which looks like the wrong way "
        "round. If it is (time, entity), use data.swaplevel(). If not, name its levels with "
        ".rename_axis(['entity', 'time'])."
    )


def _name(index: pd.MultiIndex, level: int) -> str:
    """Split the name of an index level into lower-case words: 'fiscal year' for 'fiscalYear'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(index.names[level]))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def _likeness_to_time(index: pd.MultiIndex, level: int) -> int:
    """Score how much an index level looks like time, from its name and its values.

    The name counts for more than numeric values do, because ids may look like years.
    """
    words, score = _name(index, level).split(), 0
    # A word for time outweighs a word for an entity, as in 'time_id'. A year of birth, though,
    # identifies a cohort.
    if "birth" in words:
        score = -2
    elif any(map(_TIME_WORDS.fullmatch, words)):
        score = 2
    elif any(map(_ENTITY_WORDS.fullmatch, words)):
        score = -2
    labels = index.levels[level]
    if labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex):
        return score + 3
    if labels.dtype.kind not in "iuf":
        labels = labels[:: len(labels) // _MOST_LABELS_READ + 1]
    return score + _look_like_dates(labels)


def _look_like_dates(labels: pd.Index) -> bool:
    try:
        dates = parse_labels(labels) if len(labels) > 1 else None
    except PanelDataError:
        return False
    if dates is None or dates.dtype.kind not in "biuf":
        return dates is not None
    numbers = dates.to_numpy(dtype=float)
    return are_years(numbers) or parse_packed(numbers, "Q") is not None
