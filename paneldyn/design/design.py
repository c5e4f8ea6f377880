"""A formula evaluated on a panel: every column as a grid of dates by entities."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from operator import attrgetter
from typing import TypeAlias

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.design.memory import Memory
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula.lags import holds
from paneldyn.formula.spec import (
    INTERCEPT,
    TREND,
    Specification,
    Term,
    Variable,
    group_effects_name,
)
from paneldyn.formula.syntax import quote
from paneldyn.panel import Panel, Sample
from paneldyn.panel.grid import of_entities, shift

RowsOf: TypeAlias = Callable[["Design"], BoolArray]


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of a formula on the grid of a panel.

    Attributes
    ----------
    grids : dict
        Each column by name: an array of dates by entities, NaN where it is missing. Columns that
        are the same for all entities (the intercept, time effects) have one column, and
        broadcast.
    columns : dict
        The names of the columns of each term.
    time_effects : tuple of str
        The dummies for all dates with a complete row, if the formula asks for them.
    observed : ndarray
        The rows that have all values of their own date, whether or not they have their lags.
    complete : ndarray
        The rows of the subset that have the dependent variables and all regressors.
    filled : ndarray
        The rows that are not wholly empty. An empty row counts as absent, and so do the rows of an
        entity that is wholly outside the subset.
    magnitudes : dict
        The size of each column on the complete rows, to tell rounding error from variation.
    notes : tuple of str
        Warnings raised by the evaluation.
    subset : ndarray or None
        The rows that may be observations. The others keep their values in `grids`, as lags and
        instruments. A row whose weight is zero is outside it.
    subset_after_filter : bool
        Whether the rows outside the subset enter the estimator's filter, as in xtabond2.
    weights : ndarray or None
        Positive on every complete row, and NaN on rows that have none.
    row_labels : Index or None
        The index of the user's frame.
    beyond_gap : ndarray or None
        The rows with values that ``gaps="longest"`` left out. They are in no other mask.
    absorbed_levels : dict or None
        The levels of each term in ``absorb()``. With absorb(), time effects are absorbed too.
    """

    spec: Specification
    panel: Panel
    grids: dict[str, FloatArray]
    columns: dict[Term, tuple[str, ...]]
    time_effects: tuple[str, ...]
    observed: BoolArray
    complete: BoolArray
    filled: BoolArray
    magnitudes: dict[str, float]
    memory: Memory
    notes: tuple[str, ...] = ()
    subset: BoolArray | None = None
    subset_after_filter: bool = False
    weights: FloatArray | None = None
    row_labels: pd.Index | None = None
    beyond_gap: BoolArray | None = None
    absorbed_levels: dict[str, pd.Index] | None = None

    def names(self, terms: Iterable[Term]) -> list[str]:
        """List the columns of some terms."""
        return list(dict.fromkeys(name for term in terms for name in self.columns[term]))

    @property
    def dependents(self) -> list[str]:
        """The columns on the left of the formula."""
        return self.names(self.spec.dependents)

    @property
    def regressors(self) -> list[str]:
        """The columns on the right, without the intercept and the time effects."""
        return self.names(self.spec.regressors)

    @property
    def common_columns(self) -> set[str]:
        """The columns that are the same for all entities, whose grids broadcast."""
        return {INTERCEPT, TREND, *self.time_effects}

    @property
    def groups(self) -> dict[str, FloatArray]:
        """For each term of effects by group and date, or in absorb(), each row's group number."""
        names = [*map(group_effects_name, self.spec.group_effects), *(self.absorbed_levels or ())]
        return {name: self.grids[name] for name in names}

    @property
    def absorbs_dates(self) -> bool:
        """Whether a term in absorb() has the time column, and so spans the time effects."""
        time = Variable(f"C({quote(str(self.panel.calendar.name))})")
        return any(time in term.variables for term in self.spec.absorbed)

    def group_labels(self, name: str) -> list[str]:
        """List the groups of one of `groups`, in the order of their numbers."""
        (term,) = (t for t in self.spec.group_effects if group_effects_name(t) == name)
        levels = product(*(self.memory.learned[variable] for variable in term.variables))
        return [", ".join(map(str, labels)) for labels in levels]

    @property
    def n_entities(self) -> int:
        """The number of entities, whether or not they have a complete row."""
        return len(self.panel.entities)

    @property
    def complete_dates(self) -> BoolArray:
        """Which dates have a complete row."""
        return np.any(self.complete, axis=1)

    def is_ever_known(self, name: str) -> bool:
        """Say whether a column has any value."""
        return bool(self.known_dates(name).any())

    def known_dates(self, name: str) -> BoolArray:
        """Say at which dates a column has a value for any entity."""
        return ~np.isnan(np.fmax.reduce(self.grids[name], axis=1, initial=np.nan))

    @property
    def occupied_dates(self) -> BoolArray:
        """The dates at which any entity that has a complete row has data."""
        return np.any(self.filled & self.complete.any(axis=0), axis=1)

    @property
    def n_complete(self) -> int:
        """The number of complete rows."""
        return int(np.count_nonzero(self.complete))

    def stack(self, names: Sequence[str], entities: slice | IntArray = slice(None)) -> FloatArray:
        """Copy some columns into one array of dates by columns by entities."""
        n_dates, n_entities = self.panel.present[:, entities].shape
        stacked = np.empty((n_dates, len(names), n_entities))
        for j, name in enumerate(names):
            stacked[:, j] = of_entities(self.grids[name], entities)
        return stacked

    def combine(self, weights: Mapping[str, float]) -> FloatArray:
        """Return the grid of a weighted sum of columns."""
        total = np.zeros(self.panel.shape)
        for name, weight in weights.items():
            total += weight * self.grids[name]
        return total

    def repeats(self, other: Design, name: str) -> bool:
        """Say whether every value of a column is in `other` too, at the same entity and date."""
        own, theirs = (d.panel.series(d.grids[name], name) for d in (self, other))
        tolerance = 1e-10 * other.magnitudes[name]
        return np.allclose(own, theirs.reindex(own.index), rtol=0, atol=tolerance)

    def involves_dependent(self, term: Term) -> bool:
        """Say whether a term is made from the dependent variable, at any date."""
        dependent = self.spec.dependents[0].variables[0]
        return any(holds(variable, dependent, self.memory.scope) for variable in term.variables)

    def with_lags(self, lags: Iterable[tuple[str, int]]) -> Design:
        """Add columns for (column, lag) pairs, under the names that `lagged_name` gives."""
        grids, magnitudes = dict(self.grids), dict(self.magnitudes)
        for name, lag in lags:
            if (new := self.lagged_name(name, lag)) not in grids:
                lagged = shift(np.broadcast_to(self.grids[name], self.panel.shape), lag)
                grids[new] = np.where(self.filled, lagged, np.nan)
                magnitudes[new] = magnitudes[name]
        return replace(self, grids=grids, magnitudes=magnitudes)

    def lagged_name(self, name: str, lag: int) -> str:
        """Name a lag of a column as the formula language would."""
        for term, names in self.columns.items():
            if name in names and len(term.variables) == 1:
                variable = term.variables[0]
                return variable.lagged(lag).prefix + name.removeprefix(variable.prefix)
        return f"L({name}, {lag})"

    def take(self, entities: IntArray) -> Design:
        """Return the design of the entities at these positions, which may repeat."""
        common = self.common_columns
        grids = {k: v if k in common else v.take(entities, 1) for k, v in self.grids.items()}
        members = ("observed", "complete", "filled", "subset", "weights", "beyond_gap")
        taken = {k: v.take(entities, 1) for k in members if (v := getattr(self, k)) is not None}
        return replace(self, panel=self.panel.take(entities), grids=grids, row_labels=None, **taken)

    def _stages(self) -> dict[str, BoolArray]:
        """Mark the rows that are left after each cause of loss."""
        observed = self.observed | self.complete
        stages = {"selected": self.panel.present, "observed": observed}
        if self.beyond_gap is not None:
            stages |= {"observed": observed | self.beyond_gap, "unbroken": observed}
        if self.subset is not None:
            stages = {stage: rows & self.subset for stage, rows in stages.items()}
        return stages | {"complete": self.complete}

    def row_counts(self) -> dict[str, int]:
        """Count the rows that are given, placed on the grid, selected, observed, and complete."""
        stages = {"placed": self.panel.present} | self._stages()
        counts = {stage: int(np.count_nonzero(rows)) for stage, rows in stages.items()}
        return {"given": len(self.panel.cells)} | counts

    def _causes(self) -> dict[str, str]:
        """Say why a row does not reach each stage."""
        outside = "outside the subset" + ("" if self.weights is None else ", or of zero weight")
        return {
            "placed": "missing entity or date",
            "selected": outside,
            "observed": "missing values",
            **({} if self.beyond_gap is None else {"unbroken": "outside the longest run of dates"}),
            "complete": "no lag or lead on the calendar",
        }

    def losses(self) -> dict[str, int]:
        """Count the rows that are not complete, by cause."""
        rows, causes = self.row_counts(), self._causes()
        stages = pairwise(["given", *causes])
        return {causes[stage]: rows[before] - rows[stage] for before, stage in stages}

    def lost_entities(self) -> dict[str, pd.Index]:
        """List the entities with no complete row, by the cause that removed their last row."""
        left: BoolArray = np.ones(self.panel.shape[1], dtype=bool)
        causes, lost = self._causes(), {}
        for stage, rows in self._stages().items():
            remains = np.any(rows, axis=0)
            lost[causes[stage]] = self.panel.entities[left & ~remains]
            left = remains
        return lost

    def unused_entities(self, rows_of: RowsOf) -> pd.Index:
        """List the entities that have complete rows, of which an estimator uses none."""
        is_unused = self.complete.any(axis=0) & ~rows_of(self).any(axis=0)
        return self.panel.entities[np.flatnonzero(is_unused)]

    def _mask(self, rows_of: RowsOf) -> BoolArray | None:
        return self.panel.to_rows(rows_of(self), False)

    def sample(
        self,
        lost: Mapping[str, int],
        used: BoolArray | int,
        *,
        rows_of: RowsOf | None = None,
        dropped_entities: Mapping[str, list] | None = None,
        dropped_columns: Mapping[str, str] | None = None,
    ) -> Sample:
        """Complete the account of the sample with the complete rows that an estimator `lost`.

        Parameters
        ----------
        used : ndarray or int
            The grid of the rows that count as observations. An estimator that runs on Dask has no
            such grid, and gives the number of entities that have one.
        rows_of : callable, optional
            Needed if `used` is a number. It returns the grid of used rows for a design in memory,
            such as one partition's. By default all complete rows are used.
        dropped_entities : mapping, optional
            The entities that the estimator left out whole, by cause. Those that lost their rows
            one by one are added to them.
        """
        if isinstance(used, np.ndarray):
            rows_of, n_used = lambda _: used, int(np.count_nonzero(used.any(axis=0)))
        else:
            rows_of, n_used = rows_of or attrgetter("complete"), int(used)
        losses = self.losses() | dict(lost)
        causes = {cause: int(count) for cause, count in losses.items() if count}
        dropped = dict(dropped_entities or {})
        if n_used + sum(map(len, dropped.values())) < self.n_entities:
            listed = [label for labels in dropped.values() for label in labels]
            others = list(self.lost_entities().items())
            if n_used + sum(len(labels) for _, labels in others) < self.n_entities:
                own_causes = " or ".join(cause for cause in lost if lost[cause])
                others.append((own_causes, self.unused_entities(rows_of)))
            for cause, labels in others:
                if unlisted := labels[~labels.isin(listed)].tolist():
                    dropped[cause] = [*dropped.get(cause, ()), *unlisted]
        given = self.row_counts()["given"]
        return Sample(
            given,
            given - sum(causes.values()),
            causes,
            self.n_entities,
            n_used,
            dropped,
            dict(dropped_columns or {}),
            self._mask(rows_of),
            self.row_labels,
        )

    def require_rows(self) -> None:
        """Raise, naming the terms to blame, if no row is complete."""
        if self.n_complete:
            return
        names = [*self.dependents, *self.regressors]
        empty = [name for name in names if not self.is_ever_known(name)]
        empty += [str(term) for term in self.spec.regressors if not self.columns[term]]
        empty += [name for name in self.absorbed_levels or () if not self.is_ever_known(name)]
        cause = f"{listing(empty)} is never known" if empty else f"no row has {listing(names, 10)}"
        cause += "" if empty or self.subset is None else " in the subset"
        raise PanelDataError(
            f"The sample is empty: {cause}. Use only terms that have values, and lags that the "
            f"calendar allows ({self.panel.calendar}). If that step is wrong, state it with freq=."
            + "".join(f" {note}" for note in self.notes)
        )
