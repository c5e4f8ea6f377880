"""The dates-by-entities grid on which every variable is kept."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.errors import PanelDataError, listing, warn
from paneldyn.panel.calendar import Calendar, Frequency
from paneldyn.panel.doubts import refuse_swapped_levels
from paneldyn.panel.frame import factorize, panel_keys
from paneldyn.panel.labels import as_texts, missing_marks
from paneldyn.panel.survey import Survey

# A grid of more than _SPARSE_CELLS cells is refused if it has more than _SPARSE_RATIO cells for
# each row of data.
_SPARSE_CELLS, _SPARSE_RATIO = 10**8, 50


@dataclass(frozen=True, eq=False)
class Panel:
    """Where each row of a frame lies on a grid of dates by entities.

    Attributes
    ----------
    entities : Index
        The entities' labels, sorted, so that nothing depends on the order of the rows.
    calendar : Calendar
        The dates.
    cells : ndarray
        For each row, its place in the flattened grid; -1 if it lacks an entity or a date.
    present : ndarray
        Whether each cell of the grid has a row.
    is_part : bool
        Whether this is one partition of a Dask frame. Text columns are then checked once, on the
        labels of all partitions together.
    """

    entities: pd.Index
    calendar: Calendar
    cells: IntArray
    present: BoolArray
    is_part: bool = False

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        entity: Hashable | None = None,
        time: Hashable | None = None,
        freq: Frequency = None,
    ) -> Panel:
        """Lay out a frame by two of its columns or index levels.

        The caller must check the calendar's doubts, as `checked` does, before it takes a lag.
        """
        keys = panel_keys(frame, entity, time)
        if entity is None and time is None and isinstance(frame.index, pd.MultiIndex):
            refuse_swapped_levels(frame.index)
        return cls.from_keys(*keys, freq, defer=True)

    @classmethod
    def from_keys(
        cls, entity: pd.Series, time: pd.Series, freq: Frequency = None, defer: bool = False
    ) -> Panel:
        """Lay out rows by their entities and dates. See `Calendar.read` for `defer`."""
        if not len(time):
            raise PanelDataError("The data have no rows.")
        return cls.on_calendar(entity, *Calendar.read(time, freq, defer))

    @classmethod
    def on_calendar(cls, entity: pd.Series, calendar: Calendar, dates: IntArray) -> Panel:
        """Lay out rows whose positions on a calendar are known."""
        codes, entities = _factorize(entity)
        size = len(calendar) * len(entities)
        if size > max(_SPARSE_CELLS, _SPARSE_RATIO * len(codes)):
            raise PanelDataError(
                f"{len(entities):,} entities by {len(calendar):,} dates ({calendar}) make a grid "
                f"of {size:,} cells for {len(codes):,} rows. Give the true step with freq=."
            )
        unplaced = (codes < 0) | (dates < 0)
        cells = dates * len(entities)
        cells += codes
        cells[unplaced] = -1
        present = np.zeros(size + 1, dtype=bool)  # the spare cell takes the unplaced rows
        present[cells] = True
        panel = cls(entities, calendar, cells, present[:-1].reshape(len(calendar), len(entities)))
        if np.count_nonzero(panel.present) + np.count_nonzero(unplaced) < len(cells):
            panel._refuse_duplicates()
        return panel

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of dates and of entities."""
        return len(self.calendar), len(self.entities)

    def survey(self, filled: BoolArray | None = None) -> Survey:
        """Gather evidence on the step and the ids, from the rows in `filled` (by default all)."""
        return Survey.of(self.entities, self.present if filled is None else filled)

    def checked(self, takes_lags: bool = True) -> Panel:
        """Refuse doubtful ids and dates. Callers that build no `Design` use this check."""
        survey = self.survey()
        for doubt in survey.check_ids(self.entities.name):
            warn(doubt)
        if takes_lags:
            survey.judge(self.calendar).require_clear()
        return self

    def to_grid(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Spread one value for each row over a new grid, with `fill` in the other cells."""
        grid = np.full(self.present.size + 1, fill, dtype=np.result_type(values, fill))
        grid[self.cells] = values
        return grid[:-1].reshape(self.shape)

    def to_rows(self, grid: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """Read a grid back in the order of the rows."""
        return np.where(self.cells < 0, fill, np.broadcast_to(grid, self.shape).ravel()[self.cells])

    def lagged_rows(self, lag: int) -> IntArray:
        """Find, for each row, the same entity's row `lag` dates earlier (-1 if there is none)."""
        rows = self.to_grid(np.arange(len(self.cells)), -1)
        return self.to_rows(shift(rows, lag, -1), -1)

    def index(self, mask: BoolArray) -> pd.MultiIndex:
        """Label the cells in `mask` by (entity, time), entity by entity."""
        entity, date = np.nonzero(mask.T)
        return pd.MultiIndex(
            levels=[self.entities, self.calendar.labels],  # type: ignore[list-item]
            codes=[entity, np.searchsorted(self.calendar.positions, date)],  # type: ignore[list-item]
            names=[self.entities.name, self.calendar.name],
            verify_integrity=False,
        ).remove_unused_levels()

    def series(self, grid: FloatArray, name: str) -> pd.Series:
        """Return the values of a grid that are not missing, indexed by (entity, time)."""
        known = ~np.isnan(grid)
        return pd.Series(grid.T[known.T], index=self.index(known), name=name)

    def describe(self, mask: BoolArray) -> str:
        """Name the first few cells in `mask`, for a message."""
        entity, date = np.nonzero(mask.T)
        shown = zip(self.entities[entity[:5]], self.calendar.names(date[:5]), strict=True)
        pairs = [f"({self.entities.name} {i}, {self.calendar.name} {t})" for i, t in shown]
        return listing(pairs) + (f" and {len(entity) - 5:,} more" if len(entity) > 5 else "")

    def take(self, entities: IntArray) -> Panel:
        """Return the panel of the entities at these positions, numbered afresh."""
        present = self.present.take(entities, axis=1)
        labels = pd.RangeIndex(len(entities), name=self.entities.name)
        return Panel(labels, self.calendar, np.flatnonzero(present), present)

    def group_codes(self, values: pd.Series, subset: BoolArray | None = None) -> IntArray:
        """Code each entity by its value of a variable that never changes within an entity.

        With a `subset`, the variable need only be constant over an entity's rows in the subset.
        """
        codes, _ = _factorize(values)
        grid = self.to_grid(codes, -1)
        if subset is not None:
            inside = np.where(subset, grid, -1)
            grid = np.where((inside < 0).all(axis=0) & subset.any(axis=0), grid, inside)
        groups = grid.max(axis=0)
        changes = (grid != groups) & (grid >= 0)
        if changes.any():
            raise PanelDataError(
                f"Clusters must nest entities, but {values.name!r} changes within an entity at "
                f"{self.describe(changes)}. Give each entity one cluster."
            )
        return groups

    def _refuse_duplicates(self) -> None:
        counts = np.bincount(self.cells[self.cells >= 0], minlength=self.present.size)
        repeated = counts.reshape(self.shape) > 1
        way_out = (
            f"Keep one row for each {self.entities.name} and {self.calendar.name}: drop or "
            "aggregate the repeated rows."
        )
        if marks := missing_marks(as_texts(self.entities[np.flatnonzero(repeated.any(axis=0))])):
            way_out = (
                f"The id {marks[0]!r} seems to stand for a missing one. Make it missing with "
                f".replace({marks[0]!r}, None)."
            )
        raise PanelDataError(
            f"Duplicate (entity, time) pairs, in steps of {self.calendar.step}: "
            f"{self.describe(repeated)}. {way_out}"
        )


def of_entities(grid: np.ndarray, entities: slice | IntArray) -> np.ndarray:
    """Select entities, unless the grid has one column that stands for all."""
    if grid.shape[1] == 1:
        return grid
    # Indexing with an array would give Fortran order, which slows every later step.
    return grid[:, entities] if isinstance(entities, slice) else grid.take(entities, axis=1)


def shift(grid: np.ndarray, lag: int, fill: Any = np.nan) -> np.ndarray:
    """Move values `lag` dates later along the first axis; a negative `lag` gives leads."""
    shifted = np.empty_like(grid)
    kept = max(len(grid) - abs(lag), 0)
    lost = len(grid) - kept
    if lag >= 0:
        shifted[:lost], shifted[lost:] = fill, grid[:kept]
    else:
        shifted[:kept], shifted[kept:] = grid[lost:], fill
    return shifted


def is_constant(grid: FloatArray) -> BoolArray:
    """Say for each entity whether its known values differ by rounding error at most."""
    high, low = np.fmax.reduce(grid), np.fmin.reduce(grid)
    return ~(high - low > VANISHED * np.maximum(high, -low))


def count_spells(used: BoolArray) -> IntArray:
    """Count each entity's runs of consecutive dates."""
    return np.sum(used & ~shift(used, 1, False), axis=0)


def _factorize(values: pd.Series) -> tuple[IntArray, pd.Index]:
    codes, labels = factorize(values)
    labels = pd.Index(labels, name=values.name, tupleize_cols=False)
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories[labels.codes].rename(values.name)
    if not len(labels):
        raise PanelDataError(f"The column {values.name!r} has no values.")
    if labels.is_monotonic_increasing:
        return codes, labels
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.map(repr).argsort()
        if labels.map(str).has_duplicates:
            raise PanelDataError(
                f"The column {values.name!r} spells some ids both as numbers and as text. Give "
                "it one type, for instance with .astype(str)."
            ) from None
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]
