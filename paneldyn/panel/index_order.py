"""Signs that a frame's index is (time, entity), where (entity, time) is assumed."""

from __future__ import annotations

import re

import pandas as pd

from paneldyn.errors import PanelDataError, listing
from paneldyn.panel.date_arithmetic import are_years
from paneldyn.panel.date_labels import parse_labels, parse_packed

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


def swapped_levels(index: pd.MultiIndex) -> tuple[str, ...]:
    """Tell if the first level looks more like time than the second does."""
    first, named_entities = _likeness_to_time(index, 0), _NEVER_TIME.fullmatch(_name(index, 1))
    if first < (0 if named_entities else 1) or first <= _likeness_to_time(index, 1):
        return ()
    names = [repr(name) if name is not None else f"level {j}" for j, name in enumerate(index.names)]
    way_out = "If it is (time, entity), use data.swaplevel(). If not, name the levels, and pass"
    if None not in index.names:
        way_out = f"If it is (time, entity), pass entity={names[1]}, time={names[0]}. If not, pass"
    return (
        f"The index was read as (entity, time), so the entities are {names[0]} "
        f"({listing(index.unique(0), 3)}) and the dates are {names[1]}, which looks like the "
        f"wrong way round. {way_out} entity= and time= to confirm the order.",
    )


def _name(index: pd.MultiIndex, level: int) -> str:
    """Part the words of a level's name by blanks: 'fiscal year' for 'fiscalYear'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(index.names[level]))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def _likeness_to_time(index: pd.MultiIndex, level: int) -> int:
    """Weigh a level's name and values. Ids may well look like years, so a name counts for more."""
    words, score = _name(index, level).split(), 0
    # A word of time counts beside an entity's, as in 'time_id', but a year of birth is a cohort.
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
