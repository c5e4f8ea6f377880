"""The arithmetic of dates: steps, centuries, and the numbered parts of a year."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray


def divide(ticks: IntArray) -> tuple[IntArray, int]:
    """Return the ticks as whole steps from the earliest, and the largest step that allows it."""
    offsets = ticks - ticks.min()
    step = int(np.gcd.reduce(offsets)) or 1
    return offsets // step, step


def are_years(numbers: np.ndarray) -> bool:
    """Say whether all numbers could be years of the modern era."""
    return bool(numbers.min() >= 1700 and numbers.max() <= 2200)


def across_a_century(numbers: np.ndarray, least_gap: int = 20) -> IntArray | None:
    """Continue 98, 99, 0, 1 as 98, 99, 100, 101, if they are far closer together in that order."""
    distinct = np.unique(numbers)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 99 or (distinct % 1).any():
        return None
    gaps, turn = np.diff(distinct), 100 - distinct[-1] + distinct[0]
    if turn > 10 or gaps.max() < max(least_gap, 3 * turn):
        return None
    if gaps.max() < 3 * np.sort(gaps)[:-1].max(initial=0):  # as in 0, 30, 60, 90
        return None
    return (numbers + 100 * (numbers <= distinct[gaps.argmax()])).astype(np.int64)


def with_centuries(numbers: np.ndarray, base: int) -> np.ndarray | None:
    """Add the century to codes `year * base + part` whose two-digit years run from 99 to 00."""
    years = across_a_century(numbers // base)
    return None if years is None else (1900 + years) * base + numbers % base


def full_years(figures: Sequence[str]) -> IntArray:
    """Give two-digit years the century that keeps them closest together, before 2050 if open."""
    years = np.array([int(text) for text in figures])
    is_short = years < 100
    if not is_short.all():
        nearest = np.round((np.median(years[~is_short]) - years) / 100).astype(np.int64)
        return years + 100 * nearest * is_short
    distinct = np.unique(years)
    gaps_before = np.diff(distinct, prepend=distinct[-1] - 100)
    years += 100 * (years < distinct[gaps_before.argmax()])
    return years + (2000 if years.max() < 50 else 1900)


def periods(year: IntArray, part: IntArray, per_year: int) -> pd.PeriodIndex:
    """Return the years, half-years, quarters or months. A half-year is its last quarter."""
    if per_year == 2:
        part, per_year = 2 * part, 4
    unit = {1: "Y", 4: "Q", 12: "M"}[per_year]
    return pd.PeriodIndex.from_ordinals((year - 1970) * per_year + part - 1, freq=unit)


def weeks(year: IntArray, week: IntArray, is_iso: bool = False) -> pd.PeriodIndex:
    """Return numbered weeks. A year has a 53rd if the data show one, or if ISO 8601 gives it one.

    The data must decide, because some conventions, such as Stata's, give every year 52 weeks.
    """
    years = np.arange(year.min(), year.max() + 1)
    is_long = np.isin(years, year[week == 53])
    if is_iso:
        is_long |= [datetime.date(each, 12, 28).isocalendar().week == 53 for each in years]
    weeks_to_last_year = np.append(np.cumsum((52 + is_long)[-2::-1])[::-1], 0)
    first_of_last_year = pd.Period(datetime.date(years[-1], 1, 4), "W").ordinal
    ordinals = first_of_last_year - weeks_to_last_year[year - years[0]] + week - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq="W")
