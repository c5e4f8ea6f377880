"""What the pattern of rows says about two guesses: the calendar's step, and the ids' identity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, IntArray
from paneldyn.errors import listing, plural
from paneldyn.panel.calendar import Calendar
from paneldyn.panel.labels import as_texts, describe_labels, missing_marks, twins


@dataclass(frozen=True, eq=False)
class Survey:
    """Evidence from some entities, which adds up over the partitions of a Dask frame.

    Attributes
    ----------
    distances : Counter
        How often an entity's next row comes so many steps later. Where neighbours are common,
        the other distances are not told apart, and count under 0.
    rows_by_date : ndarray
        The number of rows at each date of the calendar.
    twins : tuple
        Pairs of ids that seem to name one entity.
    marks : tuple of str
        Ids that seem to stand for a missing value.
    """

    distances: Counter[int]
    rows_by_date: IntArray
    twins: tuple[tuple, ...]
    marks: tuple[str, ...]

    @classmethod
    def of(cls, entities: pd.Index, rows: BoolArray) -> Survey:
        """Survey a grid of dates by entities that says where there are `rows`."""
        by_date = rows.sum(axis=1)
        n_pairs = int(by_date.sum() - np.count_nonzero(rows.any(axis=0)))
        n_neighbours = int(np.count_nonzero(rows[1:] & rows[:-1]))
        distances = Counter({1: n_neighbours, 0: n_pairs - n_neighbours})
        if 3 * n_neighbours <= n_pairs:
            entity, date = np.nonzero(rows.T)
            counts = np.bincount(np.diff(date)[np.diff(entity) == 0])
            distances = Counter(dict(enumerate(counts.tolist())))
        texts = as_texts(entities)
        split = _split_entities(entities, twins(texts), rows)
        return cls(distances, by_date, split, tuple(missing_marks(texts)))

    def __add__(self, other: Survey) -> Survey:
        return Survey(
            self.distances + other.distances,
            self.rows_by_date + other.rows_by_date,
            self.twins + other.twins,
            self.marks + other.marks,
        )

    def id_doubts(self, name: Hashable) -> list[str]:
        """Tell of ids that seem to split an entity, or to stand for none."""
        pairs = sorted(self.twins, key=repr)
        return describe_labels(name, "entities", pairs, len(pairs), sorted(self.marks))

    def calendar_doubts(self, calendar: Calendar) -> tuple[str, ...]:
        """Return the calendar's own doubts, and tell if its step is not that of most rows."""
        n_pairs, n_neighbours = self.distances.total(), self.distances[1]
        wider = {steps: count for steps, count in sorted(self.distances.items()) if steps > 1}
        usual = max(wider, key=wider.__getitem__, default=0)
        # Rows that are missing at random leave neighbours the most common, however many they are.
        is_too_fine = usual and wider[usual] > 2 * n_neighbours and 3 * wider[usual] >= n_pairs
        if calendar.is_stated or not is_too_fine:
            return calendar.doubts
        doubt = (
            f"The step of {calendar.name!r} was taken to be {calendar.step}, but an entity's rows "
            f"are mostly {usual:,} such steps apart, and only {n_neighbours:,} of "
            f"{plural(int(self.rows_by_date.sum()), 'row')} have a lag. "
            f"{self._way_out(calendar, usual)} If the step is right, confirm it with freq=."
        )
        return (*calendar.doubts, doubt)

    def _way_out(self, calendar: Calendar, usual: int) -> str:
        phases = np.arange(len(calendar)) % usual
        is_odd = phases != np.bincount(phases, self.rows_by_date).argmax()
        dates = np.flatnonzero(is_odd & (self.rows_by_date > 0))
        n_odd = int(self.rows_by_date[dates].sum())
        if not n_odd:
            return "The dates between them have no values: drop those rows."
        if 4 * n_odd < self.rows_by_date.sum():
            return (
                f"The step comes from {plural(n_odd, 'row')} at {listing(calendar.names(dates), 3)}"
                ": drop or correct those, or put the dates in longer periods with freq=."
            )
        return (
            "Give the true step, such as freq='Y' for dates in different months, or number each "
            "entity's waves."
        )


def _split_entities(entities: pd.Index, pairs: IntArray, rows: BoolArray) -> tuple[tuple, ...]:
    """Label twin ids. Two that share a date are different entities, unless they look the same."""
    share_a_date = np.any(rows[:, pairs[:, 0]] & rows[:, pairs[:, 1]], axis=0)
    labels = zip(entities[pairs[:, 0]].tolist(), entities[pairs[:, 1]].tolist(), strict=True)
    return tuple(
        (first, second)
        for (first, second), overlap in zip(labels, share_a_date, strict=True)
        if not overlap or str(first).split() == str(second).split()
    )
