"""The account of the sample as the short summary gives it."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import pandas as pd

from paneldyn.formula.names import split_name
from paneldyn.panel import Sample

# Short words for the usual causes of lost rows. Any other cause is given in full.
_LOST_TO = {
    "missing entity or date": "missing values",
    "missing values": "missing values",
    "missing instrument": "missing instruments",
    "outside the subset": "the subset",
    "no lag or lead on the calendar": "lags",
    "no lag of the averages": "lags",
    "no value at the date before": "lags",
    "no first difference": "differencing",
    "no forward deviation": "the filter",
    "no forward or backward deviation": "the filters",
    "an entity's first row, which the level filter leaves out": "the filter",
    "neither a clean entry nor a clean control": "unclean controls",
}


def rows_line(sample: Sample) -> str:
    """Account for every row: '751 of 1,031 rows; lost 140 to lags, 140 to the filter'."""
    counts: Counter[str] = Counter()
    for cause, count in sample.lost.items():
        counts[f"to {_LOST_TO[cause]}" if cause in _LOST_TO else f"({cause})"] += count
    lost = ", ".join(f"{count:,} {cause}" for cause, count in counts.items())
    return f"{sample.used:,} of {sample.given:,} rows" + (f"; lost {lost}" if lost else "")


def entities_line(sample: Sample, entities: pd.Index) -> str:
    """Count the entities in the estimation, and those in the data if they are more."""
    given = (
        "" if sample.entities_used == sample.entities_given else f" of {sample.entities_given:,}"
    )
    return f"{sample.entities_used:,}{given} ({entities.name})"


def dropped_regressors(sample: Sample) -> list[str]:
    """Name the columns that were left out, other than time effects."""
    columns = {
        name: why for name, why in sample.dropped_columns.items() if not is_time_effect(name)
    }
    only_columns = replace(sample, lost={}, dropped_entities={}, dropped_columns=columns, notes=())
    return only_columns.lines()[1:]


def is_time_effect(name: str) -> bool:
    """Say whether a coefficient is the effect of a date, alone or for a group or an equation."""
    return any(factor == "TimeEffects" and level for factor, level in split_name(name))
