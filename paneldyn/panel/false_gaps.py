"""Signs, in the dates alone, that a calendar has gaps which the world does not have.

Each function returns the end of a sentence about the time column, or nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, IntArray
from paneldyn.panel.date_arithmetic import are_years
from paneldyn.panel.date_labels import parse_packed

# A cycle, NumPy's unit for its seasons, and their number.
_CYCLES = (("year", "M", 12), ("week", "D", 7), ("day", "h", 24))


def lost_week(labels: pd.Index, positions: IntArray) -> list[str]:
    """Tell if ISO 8601 gives a year a 53rd week that no row has, given the labels in order."""
    for j in np.flatnonzero(np.diff(positions) == 2):
        last, first = (str(label).strip() for label in labels[j : j + 2])
        if last.upper().endswith("W52") and first.upper().endswith("W01"):
            return [
                f"was read as ISO weeks, which have a 53rd between {last} and {first}. No row has "
                "it, so it is a gap. If those weeks are neighbours, pass freq='rank'. If the gap "
                "is real, confirm it with freq='W'."
            ]
    return []


def recurring_gap(
    dates: pd.Index, positions: IntArray, name: Callable[[int], str], step: str
) -> list[str]:
    """Tell of a gap that every year, week or day has, given the distinct dates in order."""
    is_gap = np.diff(positions) > 1
    as_weeks, confirmation = "", "the step with freq="
    if isinstance(dates, pd.PeriodIndex | pd.DatetimeIndex):
        cycle, gaps = _seasonal_gaps(dates, is_gap)
    else:
        numbers = dates.to_numpy(dtype=float)
        cycle, gaps = "year", _gaps_in_a_code(numbers, is_gap)
        confirmation = f"it with freq={step}"
        if parse_packed(numbers, "W") is not None:
            as_weeks = "freq='W' if they are weeks, or else "
    if not len(gaps):
        return []
    return [
        f"has the same gap in every {cycle}: in steps of {step}, no lag reaches from "
        f"{name(gaps[0] + 1)} back to {name(gaps[0])}. If those dates are neighbours, pass "
        f"{as_weeks}freq='rank'. If the gaps are real, confirm {confirmation}."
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
            # Two years show the gap only once. It counts if it is most of the year, and ends it.
            ends_the_year = unit == "M" and jumps[ends[0]] > 6 and seasons[ends[0] + 1] == 0
            if skips_a_season[ends].all() and (len(ends) > 1 or ends_the_year):
                return cycle, ends
    return "", np.zeros(0, dtype=np.intp)


def _gaps_in_a_code(numbers: np.ndarray, is_gap: BoolArray) -> IntArray:
    """Find where codes such as 200852, 200901 carry over: the last digits start again."""
    for base in (10, 100, 1000):
        year, part = np.divmod(numbers, base)
        turns = np.flatnonzero(np.diff(year))
        fewest = 1 if base > 10 or are_years(year) else 2
        if len(turns) < fewest or (base == 10 and are_years(numbers)):
            continue
        first = max(part.min(), 1) if are_years(year) else 1  # terms may be 201010, 201020
        starts_again = (np.diff(year)[turns] == 1) & (part[turns + 1] <= first)
        if are_years(numbers):  # 1912, 2001 are months in a code, but 1950, 2000 are years
            starts_again &= part[turns + 1] == 1
        is_wide = is_gap[turns] & (np.diff(numbers)[turns] > 0.4 * base)
        if (starts_again & is_wide).mean() > 0.75 and not is_gap.all():
            return turns[starts_again & is_wide]
    return np.zeros(0, dtype=np.intp)
