"""Check the inferred step of the calendar, and the ids, against the pattern of rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, IntArray
from paneldyn.errors import Note, PanelDataError, listing, plural
from paneldyn.panel.calendar import Calendar
from paneldyn.panel.doubts import as_freq
from paneldyn.panel.labels import (
    about_twins,
    as_texts,
    differ_by_blanks,
    missing_marks,
    refuse_marks,
    twins,
)


@dataclass(frozen=True, eq=False)
class Survey:
    """Evidence from some entities, which adds up over the partitions of a Dask frame.

    Attributes
    ----------
    distances : Counter
        For each number of steps, how often an entity's next row comes that much later. If a
        distance of 1 is common, all longer distances are pooled under the key 0, to save time.
    lagless_distances : Counter
        The same for the entities that have three rows or more, and no two of them neighbours.
    n_lagless, n_entities : int
        The number of those entities, and of all that have three rows or more.
    rows_by_date : ndarray
        The number of rows at each date of the calendar.
    twins : tuple
        Pairs of ids that seem to name one entity.
    n_lookalikes : int
        The number of other such pairs, which share a date and so are two entities.
    marks : tuple of str
        Ids that seem to stand for a missing value.
    """

    distances: Counter[int]
    lagless_distances: Counter[int]
    n_lagless: int
    n_entities: int
    rows_by_date: IntArray
    twins: tuple[tuple, ...]
    n_lookalikes: int
    marks: tuple[str, ...]

    @classmethod
    def of(cls, entities: pd.Index, rows: BoolArray) -> Survey:
        """Survey a grid of dates by entities that says where there are `rows`."""
        counts, has_lag = rows.sum(axis=0, dtype=np.int32), rows[1:] & rows[:-1]
        n_pairs, n_neighbours = (
            int(counts.sum() - np.count_nonzero(counts)),
            int(np.count_nonzero(has_lag)),
        )
        distances = Counter({1: n_neighbours, 0: n_pairs - n_neighbours})
        if 3 * n_neighbours <= n_pairs:
            distances = _distances(rows)
        lagless = np.flatnonzero((counts > 2) & ~has_lag.any(axis=0))
        texts, has_rows = as_texts(entities), counts > 0
        pairs, marks = twins(texts), missing_marks(texts)
        pairs = pairs[has_rows[pairs].all(axis=1)]
        split = _split_entities(entities, pairs, rows)
        return cls(
            distances,
            _distances(rows[:, lagless]),
            len(lagless),
            int(np.count_nonzero(counts > 2)),
            np.array([np.count_nonzero(date) for date in rows]),
            split,
            len(pairs) - len(split),
            tuple(mark for mark in marks if has_rows[texts.index(mark)]),
        )

    def __add__(self, other: Survey) -> Survey:
        return Survey(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def check_ids(self, name: Hashable) -> list[str]:
        """Refuse ids that split one entity in two or stand for a missing value; return warnings.

        Twin ids, such as 'ab' and 'AB', get only a warning if another pair of twins shares a date.
        That pair proves that case or accents do tell entities apart in these data.
        """
        refuse_marks(name, "entities", sorted(self.marks))
        pairs = sorted(self.twins, key=repr)
        if clear := [pair for pair in pairs if not self.n_lookalikes or differ_by_blanks(*pair)]:
            raise PanelDataError(about_twins(name, "entities", clear))
        return [about_twins(name, "entities", pairs)] if pairs else []

    def judge(self, calendar: Calendar) -> Calendar:
        """Return the calendar, with a doubt added if its step is finer than the rows' spacing."""
        sign = self._too_fine_for_most_rows(calendar) or self._too_fine_for_many_entities()
        if calendar.is_stated or not sign:
            return calendar
        found = f"The step of {calendar.name!r} was taken to be {calendar.step}, but {sign}"
        if isinstance(sign, Note):
            return replace(calendar, notes=(*calendar.notes, Note(found)))
        doubt = f"{found} If the step is right, pass {as_freq(calendar.step)}."
        return replace(calendar, doubts=(*calendar.doubts, doubt))

    def _too_fine_for_most_rows(self, calendar: Calendar) -> str:
        usual, n_neighbours = _commonest_gap(self.distances), self.distances[1]
        # If rows are missing at random, one step is still the most common distance.
        count = self.distances[usual] if usual else 0
        if count <= 2 * n_neighbours or 3 * count < self.distances.total():
            return ""
        sign = f"an entity's rows are mostly {usual:,} such steps apart"
        phases = np.arange(len(calendar)) % usual
        is_odd = phases != np.bincount(phases, self.rows_by_date).argmax()
        odd_dates = np.flatnonzero(is_odd & (self.rows_by_date > 0))
        if not len(odd_dates):  # as with a census in a yearly panel, whose lag is L10
            return Note(f"{sign}. The dates between them have no values.")
        return (
            f"{sign}, and only {n_neighbours:,} of {plural(int(self.rows_by_date.sum()), 'row')} "
            f"have a lag. {self._way_out(calendar, odd_dates)}"
        )

    def _too_fine_for_many_entities(self) -> str:
        """Detect many yearly entities beside a few monthly ones that have most of the rows."""
        usual = _commonest_gap(self.lagless_distances)
        is_regular = 4 * self.lagless_distances[usual] >= 3 * self.lagless_distances.total()
        if not is_regular or 3 * self.n_lagless < self.n_entities or self.n_lagless < 5:
            return ""
        return (
            f"{self.n_lagless:,} entities have rows {usual:,} such steps apart, and so no lag at "
            "all. Fit them separately from the other entities."
        )

    def _way_out(self, calendar: Calendar, dates: IntArray) -> str:
        n_odd = int(self.rows_by_date[dates].sum())
        if 4 * n_odd < self.rows_by_date.sum():
            return (
                f"The step comes from {plural(n_odd, 'row')} at "
                f"{listing(calendar.names(dates), 3)}: drop those rows, unless you can correct "
                "their dates."
            )
        return (
            "Give the true step, such as freq='Y' for yearly data that are dated in different "
            "months."
        )


def _distances(rows: BoolArray) -> Counter[int]:
    entity, date = np.nonzero(rows.T)
    return Counter(dict(enumerate(np.bincount(np.diff(date)[np.diff(entity) == 0]).tolist())))


def _commonest_gap(distances: Counter[int]) -> int:
    """Return the commonest distance of several steps, or 0 if there is none."""
    wider = sorted(steps for steps, count in distances.items() if steps > 1 and count)
    return max(wider, key=distances.__getitem__, default=0)


def _split_entities(entities: pd.Index, pairs: IntArray, rows: BoolArray) -> tuple[tuple, ...]:
    """Return the pairs of twin ids that seem to name one entity.

    Twins that share a date are different entities, unless they look the same in print.
    """
    share_a_date = np.any(rows[:, pairs[:, 0]] & rows[:, pairs[:, 1]], axis=0)
    labels = zip(entities[pairs[:, 0]].tolist(), entities[pairs[:, 1]].tolist(), strict=True)
    return tuple(
        (first, second)
        for (first, second), overlap in zip(labels, share_a_date, strict=True)
        if not overlap or differ_by_blanks(first, second)
    )
