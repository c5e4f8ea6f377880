"""A Dask frame, cut so that each partition holds whole entities. Only this module knows Dask."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from paneldyn._progress import progress_bar
from paneldyn._typing import FloatArray
from paneldyn.errors import PanelDataError
from paneldyn.panel.calendar import Calendar, Frequency
from paneldyn.panel.frame import as_numbers, column, factorize
from paneldyn.panel.grid import Panel
from paneldyn.panel.labels import folded

T = TypeVar("T")

_HASH = "__paneldyn_hash__"
_FAN_IN = 8
# After a shuffle, Dask may add up a group's rows in another order in each pass.
_ROUNDING = 1e-11
# _PIECE_BYTES is just below the size at which glibc serves a request by mmap, and not from the
# heap.
_RECYCLED_BYTES, _PIECE_BYTES = 60 * 2**20, 120 * 2**10
_COUNT_READS: ContextVar[Callable[[int], object] | None] = ContextVar("reads", default=None)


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
    unit : label
        The column whose ids no two partitions share: the entities, or their clusters.
    positions : dict
        The place on the calendar of each value of the time column.
    checksums : dict
        For each column, what the first pass over it found. Later passes must find the same.
    """

    frames: Sequence[Any]
    entity: Hashable
    time: Hashable
    unit: Hashable
    calendar: Calendar
    positions: dict[Any, int]
    n_rows: int
    checksums: dict[Hashable, FloatArray]

    @classmethod
    def split(
        cls,
        data: Any,
        columns: Collection[Hashable],
        keys: tuple[Hashable | None, Hashable | None, Frequency],
        cluster: Hashable | None = None,
        *,
        checksums: dict[Hashable, FloatArray],
    ) -> Partitions:
        """Read one calendar for all partitions, and shuffle if entities or clusters span them."""
        entity, time, freq = keys
        if entity is None or time is None or entity == time:
            raise PanelDataError("With a Dask frame, name two columns with entity= and time=.")
        unit = entity if cluster is None else cluster
        for name, argument in ((entity, "entity"), (time, "time"), (unit, "clusters")):
            column(empty_frame(data), name, argument)

        # Dask may partition the rows differently for another selection of columns, so survey
        # exactly the frames that later passes will read.
        wanted = {*columns, entity, time, unit}
        selected = data[[name for name in data.columns if name in wanted]]
        frames = selected.to_delayed()
        surveys = _each(frames, partial(_survey, unit, time))
        sizes, ranges, dates = zip(*_compute(surveys), strict=True)
        if not sum(sizes):
            raise PanelDataError("The data have no rows.")
        times = pd.concat([part for part in dates if len(part)] or dates, ignore_index=True)
        calendar, places = Calendar.read(times.rename(time), freq, defer=True)
        if _overlap(ranges):
            frames = _shuffle(selected, unit).to_delayed()
        positions = dict(zip(times, places.tolist(), strict=True))
        return cls(frames, entity, time, unit, calendar, positions, sum(sizes), checksums)

    def reduce(
        self, function: Callable[[pd.DataFrame, Panel], T], combine: Callable[[Iterable[T]], T]
    ) -> T:
        """Combine the values of `function` on the partitions, in a fixed order."""
        place = partial(_place, self.entity, self.time, self.calendar, self.positions)
        values = leaves = _each(self.frames, partial(_on_panel, place, self.unit, function))
        while len(values) > 1:
            groups = [values[start : start + _FAN_IN] for start in range(0, len(values), _FAN_IN)]
            values = _each(groups, partial(_combine, self.unit, combine))
        (total,) = _compute(values, leaves)
        if total is None:
            raise PanelDataError(f"The column {self.entity!r} has no values.")
        for name, (sums, sizes) in total.checksums.items():
            if (np.abs(self.checksums.setdefault(name, sums) - sums) > _ROUNDING * sizes).any():
                raise _changed(name)
        return total.value


class _Outcome(NamedTuple):
    """The result of a pass over some partitions, with checksums of the data and the ids read."""

    value: Any
    checksums: dict[Hashable, FloatArray]
    id_hashes: np.ndarray


def _changed(name: Hashable) -> PanelDataError:
    return PanelDataError(
        f"The column {name!r} is not what it was in an earlier pass. Dask reads the data again for "
        "each pass, so they must not change until you have the summary. Create the model anew "
        "from data.persist()."
    )


def _each(inputs: Iterable[Any], function: Callable[[Any], Any]) -> list[Any]:
    import dask

    task = dask.delayed(function, traverse=False, pure=False)
    return [task(value) for value in inputs]


@contextmanager
def showing_reads(progress: bool) -> Iterator[None]:
    """Count on one progress bar the partitions that all passes within have read."""
    with progress_bar("partitions read", None, progress) as advance:
        token = _COUNT_READS.set(advance if progress else None)
        try:
            yield
        finally:
            _COUNT_READS.reset(token)


def _on_cluster() -> bool:
    from dask.base import get_scheduler

    return hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")


def _counting(tasks: Sequence[Any], reads: Sequence[Any], advance: Callable[[int], Any]) -> tuple:
    """Compute `tasks`, and advance a bar whenever one of the `reads` behind them is done."""
    import dask
    from dask.callbacks import add_callbacks

    if not _on_cluster():
        keys = {read.key for read in reads}
        after_task = (None, None, None, lambda key, *_: advance(int(key in keys)), None)
        with add_callbacks(after_task):
            return dask.compute(*tasks)
    from distributed import as_completed, get_client

    # Waiting for the reads themselves would keep all their sums in the workers' memory.
    client = get_client()
    futures = client.compute([*tasks, *_each(reads, bool)])
    for future in as_completed(futures[len(tasks) :]):
        if future.status != "finished":
            break
        advance(1)
    return tuple(client.gather(futures[: len(tasks)]))


def _compute(tasks: Sequence[Any], reads: Sequence[Any] = ()) -> tuple:
    import dask

    try:
        if reads and (advance := _COUNT_READS.get()):
            return _counting(tasks, reads, advance)
        return dask.compute(*tasks)
    except ValueError as error:
        if "duplicate labels" not in str(error):
            raise
        raise PanelDataError(
            "Dask cannot match a Series to the rows of the frame, because the index repeats its "
            "labels, as it does when each file counts from 0. Make the column with merge(), and "
            "give its name."
        ) from error


def _survey(unit: Hashable, time: Hashable, frame: pd.DataFrame) -> tuple[int, Any, pd.Series]:
    labels = _comparable(pd.Series(factorize(column(frame, unit))[1]))
    span = (labels.min(), labels.max()) if len(labels) else None
    return len(frame), span, pd.Series(factorize(column(frame, time))[1])


def _comparable(ids: pd.Series) -> np.ndarray:
    """Spell ids alike in all partitions, where one missing value can turn integers to floats.

    Ids that differ only by blanks or case become equal, so that they land in one partition, where
    they can be reported.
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
    # An index is not sure to survive a shuffle, so a named one travels as a column.
    is_named = data.index.name is not None and data.index.name not in data.columns
    data = data.reset_index(drop=not is_named)
    meta = data.dtypes.to_dict() | {_HASH: np.uint64}
    shuffled = data.map_partitions(partial(_with_hash, unit), meta=meta).shuffle(_HASH)
    # A cluster keeps the result between passes, on disk if need be. Local schedulers cannot spill.
    return shuffled.persist() if _on_cluster() else shuffled


def _with_hash(unit: Hashable, frame: pd.DataFrame) -> pd.DataFrame:
    codes, labels = factorize(column(frame, unit))
    return frame.assign(**{_HASH: np.append(_hashes(labels), np.uint64(0))[codes]})


def _hashes(ids: pd.Index) -> np.ndarray:
    return pd.util.hash_array(_comparable(pd.Series(ids)))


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
    return replace(Panel.on_calendar(entities, calendar, dates), is_part=True)


@contextmanager
def _recycled_memory() -> Iterator[None]:
    """Reserve a stretch of the heap, so that the arrays of one task reuse the same memory.

    Dask's workers set MALLOC_TRIM_THRESHOLD_. glibc then maps each large array afresh, and a pass
    spends most of its time on page faults. But glibc looks for free heap before it maps, and cannot
    release heap that lies below a block in use. So this allocates many small pieces and frees all
    but the last. Only the pages that are written to take up memory.
    """
    pieces = [np.empty(_PIECE_BYTES, np.uint8) for _ in range(_RECYCLED_BYTES // _PIECE_BYTES)]
    del pieces[:-1]
    yield


@_recycled_memory()
def _on_panel(
    place: Callable, unit: Hashable, function: Callable, frame: pd.DataFrame
) -> _Outcome | None:
    panel = place(frame)
    if panel is None:
        return None
    entities = _hashes(panel.entities)
    units = entities if unit == panel.entities.name else _hashes(factorize(column(frame, unit))[1])
    return _Outcome(function(frame, panel), _checksums(frame, panel, entities), pd.unique(units))


def _checksums(
    frame: pd.DataFrame, panel: Panel, entity_hashes: np.ndarray
) -> dict[Hashable, FloatArray]:
    """Sum each column with weights by entity and date, so that partitioning does not matter.

    The first row of a checksum has the weighted sums of the values and of the indicator of missing
    values. The second row has the scales against which their rounding errors are judged.
    """
    dates = pd.util.hash_array(np.arange(len(panel.calendar)))
    # An odd multiplier spreads all bits to the high ones, which alone survive in a float.
    cells = (dates[:, None] ^ entity_hashes) * np.uint64(0x9E3779B97F4A7C15)
    weights = panel.to_rows(cells, np.uint64(0)) / 2.0**64
    sums = {panel.entities.name: np.full((2, 2), weights.sum())}
    for name in frame.columns.difference([panel.entities.name, panel.calendar.name, _HASH], False):
        values = column(frame, name)
        if (numbers := as_numbers(values)) is None:
            codes, labels = factorize(values)
            hashes = pd.util.hash_array(labels.astype(str).to_numpy(dtype=object))
            numbers = np.append(hashes / 2.0**64, np.nan)[codes]
        is_gap = ~np.isfinite(numbers)
        known, gaps = np.where(is_gap, 0.0, numbers), weights[is_gap].sum()
        sums[name] = np.array([[known @ weights, gaps], [np.abs(known) @ weights, gaps]])
    return sums


def _combine(
    unit: Hashable, combine: Callable, parts: Sequence[_Outcome | None]
) -> _Outcome | None:
    present = [part for part in parts if part is not None]
    if not present:
        return None
    values, checksums, hashes = zip(*present, strict=True)
    ids = np.sort(np.concatenate(hashes))
    if (ids[1:] == ids[:-1]).any():
        raise PanelDataError(
            f"Two partitions share an id of {unit!r}, though none did when the model was created. "
            "Dask reads the data again for each pass, and has cut them differently: call "
            "data.persist(), and create the model anew."
        )
    totals = {name: np.sum([found[name] for found in checksums], axis=0) for name in checksums[0]}
    return _Outcome(combine(values), totals, ids)
