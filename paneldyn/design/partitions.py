"""A Dask frame, cut so that each partition holds whole entities. Only this module knows Dask."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from paneldyn.errors import PanelDataError
from paneldyn.panel.calendar import Calendar, Frequency
from paneldyn.panel.frame import as_numbers, column, factorize
from paneldyn.panel.grid import Panel
from paneldyn.panel.labels import folded

T = TypeVar("T")

_HASH = "__paneldyn_hash__"
_FAN_IN = 8


def is_dask_frame(data: Any) -> bool:
    """Recognise a Dask frame without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def empty_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame with the names of a Dask frame's columns and index."""
    return pd.DataFrame(columns=data.columns, index=pd.Index([], name=data.index.name))


@dataclass(frozen=True, eq=False)
class Partitions:
    """Delayed frames that share a calendar, and never share an entity or a cluster.

    Attributes
    ----------
    positions : dict
        The place on the calendar of each value of the time column.
    checksums : dict
        For each column, what the first pass over it found. Later passes must find the same.
    """

    frames: Sequence[Any]
    entity: Hashable
    time: Hashable
    calendar: Calendar
    positions: dict[Any, int]
    n_rows: int
    checksums: dict[Hashable, int]

    @classmethod
    def split(
        cls,
        data: Any,
        columns: Collection[Hashable],
        keys: tuple[Hashable | None, Hashable | None, Frequency],
        cluster: Hashable | None = None,
        *,
        checksums: dict[Hashable, int],
    ) -> Partitions:
        """Agree the calendar, and shuffle `columns` if entities or clusters span partitions."""
        entity, time, freq = keys
        if entity is None or time is None or entity == time:
            raise PanelDataError("With a Dask frame, name two columns with entity= and time=.")
        unit = entity if cluster is None else cluster
        for name, argument in ((entity, "entity"), (time, "time"), (unit, "clusters")):
            column(empty_frame(data), name, argument)

        def only(names: Collection[Hashable]) -> Any:
            return data[[name for name in data.columns if name in names]]

        surveys = _each(only({unit, time}).to_delayed(), partial(_survey, unit, time))
        sizes, ranges, dates = zip(*_compute(surveys), strict=True)
        if not sum(sizes):
            raise PanelDataError("The data have no rows.")
        times = pd.concat([part for part in dates if len(part)] or dates, ignore_index=True)
        calendar, places = Calendar.read(times.rename(time), freq)
        selected = only({*columns, entity, time, unit})
        if _overlap(ranges):
            selected = _shuffle(selected, unit)
        positions = dict(zip(times, places.tolist(), strict=True))
        return cls(selected.to_delayed(), entity, time, calendar, positions, sum(sizes), checksums)

    def reduce(
        self, function: Callable[[pd.DataFrame, Panel], T], combine: Callable[[Iterable[T]], T]
    ) -> T:
        """Combine the values of `function` on the partitions, in a fixed order."""
        place = partial(_place, self.entity, self.time, self.calendar, self.positions)
        values = _each(self.frames, partial(_on_panel, place, function))
        while len(values) > 1:
            groups = [values[start : start + _FAN_IN] for start in range(0, len(values), _FAN_IN)]
            values = _each(groups, partial(_combine, combine))
        (total,) = _compute(values)
        if total is None:
            raise PanelDataError(f"The column {self.entity!r} has no values.")
        value, checksums = total
        for name, checksum in checksums.items():
            if self.checksums.setdefault(name, checksum) != checksum:
                raise _changed(name)
        return value


def _changed(name: Hashable) -> PanelDataError:
    return PanelDataError(
        f"The column {name!r} is not what it was in an earlier pass. Dask reads the data again for "
        "each pass, so they must not change until you have the summary: keep the files as they "
        "are, or call data.persist(), and create the model anew."
    )


def _each(inputs: Iterable[Any], function: Callable[[Any], Any]) -> list[Any]:
    import dask

    task = dask.delayed(function, traverse=False, pure=False)
    return [task(value) for value in inputs]


def _compute(tasks: Sequence[Any]) -> tuple:
    import dask

    return dask.compute(*tasks)


def _survey(unit: Hashable, time: Hashable, frame: pd.DataFrame) -> tuple[int, Any, pd.Series]:
    labels = _comparable(pd.Series(factorize(column(frame, unit))[1]))
    span = (labels.min(), labels.max()) if len(labels) else None
    return len(frame), span, pd.Series(factorize(column(frame, time))[1])


def _comparable(ids: pd.Series) -> np.ndarray:
    """Spell ids alike in all partitions, where one missing value can turn integers to floats.

    Ids that differ only by blanks or case become equal, so that they meet and can be told of.
    """
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(object)
    numbers = as_numbers(ids)
    return np.array(folded(ids.astype(str).tolist()), object) if numbers is None else numbers + 0.0


def _overlap(ranges: Iterable[tuple | None]) -> bool:
    try:
        return any(
            before[1] >= after[0] for before, after in pairwise(sorted(filter(None, ranges)))
        )
    except TypeError:
        raise PanelDataError(
            "The ids are numbers in some partitions and text in others. Give them one type."
        ) from None


def _shuffle(data: Any, unit: Hashable) -> Any:
    from dask.base import get_scheduler

    # An index is not sure to survive a shuffle, so a named one travels as a column.
    is_named = data.index.name is not None and data.index.name not in data.columns
    data = data.reset_index(drop=not is_named)
    meta = data.dtypes.to_dict() | {_HASH: np.uint64}
    shuffled = data.map_partitions(partial(_with_hash, unit), meta=meta).shuffle(_HASH)
    # A cluster keeps the result between passes, on disk if need be. Local schedulers cannot spill.
    on_cluster = hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")
    return shuffled.persist() if on_cluster else shuffled


def _with_hash(unit: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    codes, labels = factorize(column(frame, unit))
    hashes = np.append(pd.util.hash_array(_comparable(pd.Series(labels))), np.uint64(0))
    return frame.assign(**{_HASH: hashes[codes]})


def _place(
    entity: Hashable, time: Hashable, calendar: Calendar, positions: dict, frame: pd.DataFrame
) -> Panel | None:
    entities = column(frame, entity)
    if entities.isna().all():
        return None
    codes, labels = factorize(column(frame, time))
    if any(label not in positions for label in labels):
        raise _changed(time)
    dates = np.array([*(positions[label] for label in labels), -1])[codes]
    return Panel.on_calendar(entities, calendar, dates)


def _on_panel(place: Callable, function: Callable, frame: pd.DataFrame) -> Any:
    panel = place(frame)
    return None if panel is None else (function(frame, panel), _checksums(frame, panel))


def _checksums(frame: pd.DataFrame, panel: Panel) -> dict[Hashable, int]:
    """Add up each column's bits, weighted by entity and date: the same for any cut into parts."""
    entities = pd.util.hash_array(_comparable(pd.Series(panel.entities)))
    dates = pd.util.hash_array(np.arange(len(panel.calendar)))
    weights = panel.to_rows((dates[:, None] ^ entities) | np.uint64(1), np.uint64(0))
    sums = {panel.entities.name: int(weights.sum())}
    for name in frame.columns.difference([panel.entities.name, panel.calendar.name, _HASH], False):
        values = column(frame, name)
        if (numbers := as_numbers(values)) is None:
            bits = pd.util.hash_array(values.astype(str).to_numpy(dtype=object))
        else:
            bits = np.ascontiguousarray(numbers).view(np.uint64)
        # Whole numbers end in zeros, which would cancel the weights' high bits.
        sums[name] = int(np.dot(bits ^ (bits >> np.uint64(32)), weights))
    return sums


def _combine(combine: Callable, parts: Sequence[Any]) -> Any:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    values, checksums = zip(*present, strict=True)
    totals = {name: sum(found[name] for found in checksums) % 2**64 for name in checksums[0]}
    return combine(values), totals
