"""Signs that a frame's index is (time, entity), where (entity, time) is assumed."""

from __future__ import annotations

import re

import pandas as pd

from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.date_labels import are_years, parse_labels, parse_packed

_TIME_WORDS = re.compile(
    r"t|[fc]?(year|yr)s?|(data)?dates?|datetime|time(stamp)?|periods?|quarter|qtr|month|week|day"
    r"|hour|wave|round|age|jahr|annee|année|anno|ano|año"
)
_ENTITY_WORDS = re.compile(
    r"i|[a-z]?id|entity|unit|firm|company|bank|country|state|region|county|city|person|individual"
    r"|household|cohort|vintage|gvkey|permno|ticker|iso"
)
_MOST_LABELS_READ = 8


def swapped_levels(index: pd.MultiIndex) -> tuple[str, ...]:
    """Tell if the first level looks like time, and more so than the second."""
    first = _likeness_to_time(index, 0)
    if first <= 0 or first <= _likeness_to_time(index, 1):
        return ()
    names = [repr(name) if name is not None else f"level {j}" for j, name in enumerate(index.names)]
    way_out = "If it is (time, entity), use data.swaplevel(). If not, name the levels, and pass"
    if None not in index.names:
        way_out = f"If it is (time, entity), pass entity={names[1]}, time={names[0]}. If not, pass"
    return (
        f"The index was read as (entity, time), so the entities are {names[0]} "
        f"({listing(index.unique(0), 3)}), which looks like time, and the dates are {names[1]}. "
        f"{way_out} entity= and time= to confirm the order.",
    )


def _likeness_to_time(index: pd.MultiIndex, level: int) -> int:
    """Weigh a level's name and values. Ids may well look like years, so a name counts for more."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(index.names[level]))
    words = re.findall(r"[^\W\d_]+", spaced.lower())
    score = 0
    if any(map(_TIME_WORDS.fullmatch, words)):  # even beside an entity's word, as in 'time_id'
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
