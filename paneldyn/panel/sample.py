"""The account of the sample: what was given, what was used, and why the rest was not."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import pandas as pd

from paneldyn._typing import BoolArray
from paneldyn.errors import PanelDataError, listing, plural


@dataclass(frozen=True, repr=False)
class Sample:
    """The account of the rows, entities and columns of a fit.

    Attributes
    ----------
    given, used : int
        The rows in the data, and those that count in `nobs`.
    lost : dict
        The other rows, by cause. Each counts once, so `given` is `used` plus their sum.
    entities_given, entities_used : int
        The entities in the data, and those with a row in the estimation.
    dropped_entities : dict
        For each cause, the labels of the entities that have no row in the estimation.
        `remove_data` leaves only the causes.
    dropped_columns : dict
        The cause for each regressor that was left out.
    notes : tuple of str
        What else was done to the data or to the model, and needs no action.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.within("n ~ L.n + w", firms, entity="firm", time="year").fit().sample
    891 of 1,031 rows used, from 140 of 140 entities
    140 rows lost: no lag or lead on the calendar
    """

    given: int
    used: int
    lost: dict[str, int]
    entities_given: int
    entities_used: int
    dropped_entities: dict[str, list] = field(default_factory=dict)
    dropped_columns: dict[str, str] = field(default_factory=dict)
    _rows: BoolArray | None = field(default=None, compare=False)
    _row_labels: pd.Index | None = field(default=None, compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def mask(self) -> pd.Series:
        """Whether each row of the data counts in `nobs`, under the data's own index.

        It is Stata's ``e(sample)``: ``data[res.sample.mask]`` has the observations, and
        ``subset=res.sample.mask`` restricts another fit to the same rows.
        """
        if self._rows is None:
            raise PanelDataError(
                "These results do not hold the rows of their sample: the data are on Dask or were "
                "removed, or an earlier release saved them. Fit the model on a pandas frame."
            )
        return pd.Series(self._rows, self._row_labels, name="in_sample", copy=True)

    def without_rows(self) -> Sample:
        """Return the counts alone, for results whose data are removed."""
        causes: dict[str, list] = {cause: [] for cause in self.dropped_entities}
        return replace(self, dropped_entities=causes, _rows=None, _row_labels=None)

    def lines(self) -> list[str]:
        """Return the account in words."""
        lines = [
            f"{self.used:,} of {self.given:,} rows used, from {self.entities_used:,} of "
            f"{self.entities_given:,} entities"
        ]
        lines += [f"{plural(n, 'row')} lost: {cause}" for cause, n in self.lost.items()]
        for cause, labels in self.dropped_entities.items():
            lines.append(f"Entities dropped, {cause}: {listing(labels) or 'ids removed'}")
        for cause in dict.fromkeys(self.dropped_columns.values()):
            names = [name for name, why in self.dropped_columns.items() if why == cause]
            lines.append(f"Columns dropped, {cause}: {listing(names, 10)}")
        return [*lines, *self.notes]

    def to_frame(self) -> pd.DataFrame:
        """Return the counts of rows as a table."""
        lost = {f"lost: {cause}": count for cause, count in self.lost.items()}
        return pd.DataFrame({"rows": {"given": self.given, **lost, "used": self.used}})

    def __repr__(self) -> str:
        return "\n".join(self.lines())
