"""Signs, in the dates alone, that a calendar puts them in the wrong order.

Each function returns the end of a sentence about the time column, or nothing.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldyn.panel.date_arithmetic import across_a_century, are_years
from paneldyn.panel.date_words import MONTHS, month_named

_BACKWARDS = re.compile(r"(?:[tn]-|[fc]y-|lag[-_ ]?)(\d)", re.IGNORECASE)
_FIGURES_OF_A_DAY = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d.*")
_CONFIRM = "If not, confirm the step with freq=."


def misordered_numbers(dates: pd.Index) -> list[str]:
    """Tell of numbers, given in order, whose size does not follow the dates that they spell."""
    if dates.dtype.kind not in "iuf":
        return []
    numbers = dates.to_numpy(dtype=float)
    read_as = f"was read as running from {numbers[0]:.15g} to {numbers[-1]:.15g}"
    if (numbers % 1).any():
        return []
    # The year may be followed by a quarter, a month or week, or a month and a day.
    for base, least_gap in ((1, 20), (10, 50), (100, 50), (10_000, 50)):
        continued = across_a_century(numbers // base, least_gap)
        if continued is not None:
            turn = continued.argmax()
            return [
                f"{read_as}, with nothing between {numbers[turn]:.0f} and {numbers[turn + 1]:.0f}. "
                f"If the years have two digits, the order is wrong: write them with four digits. "
                f"{_CONFIRM}"
            ]
    endings = numbers % 10_000
    if numbers[0] > 10_000 and are_years(endings) and (np.diff(endings) < 0).any():
        return [
            f"{read_as}. If the last four digits are the year, the order is wrong: convert it "
            f"with pd.to_datetime(..., format=...). {_CONFIRM}"
        ]
    return []


def counted_backwards(labels: pd.Index) -> list[str]:
    """Tell of labels such as 't-1', 't-2', given in the order of their numbers."""
    found = [_BACKWARDS.fullmatch(str(label).strip()) for label in labels[:2]]
    if len(found) < 2 or not all(match and int(match[1]) < 3 for match in found):
        return []
    return [
        f"was read with {labels[0]} before {labels[1]}. If the numbers count backwards, the order "
        f"is wrong: write them as negative numbers. {_CONFIRM}"
    ]


def misordered_names(labels: Sequence[str]) -> list[str]:
    """Tell if labels that are no clear dates seem to be declared in the order of the alphabet."""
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
        f"declares that {labels[j]} comes before {labels[j + 1]}, and that order was followed. "
        "Without categories=, pd.Categorical sorts text by the alphabet. List the dates there in "
        "their order, or confirm this one with .cat.codes."
        for j in np.flatnonzero(is_doubtful)[:1]
    ]
