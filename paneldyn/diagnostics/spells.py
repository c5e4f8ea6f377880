"""The series of a test for unit roots or cointegration: one unbroken spell in each entity."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.design.doubts import notes_that_bear
from paneldyn.diagnostics.engine.null import Measured, Statistic
from paneldyn.diagnostics.engine.unit_roots import date_means
from paneldyn.errors import IdentificationError, PanelDataError, listing, warn
from paneldyn.panel import Sample
from paneldyn.panel.grid import count_spells, shift


@dataclass(eq=False)
class Spells:
    """The entities that a test can use, and a record of the dropped entities.

    Attributes
    ----------
    present : ndarray
        The dates of each entity's series. With a subset they reach beyond it, for lags and leads.
    kept : ndarray
        The entities in the test.
    warnings : list of str
        What the user has been told.
    """

    design: Design
    present: BoolArray
    kept: BoolArray
    dropped: dict[str, list] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, design: Design, before: int = 0, after: int = 0) -> Spells:
        """Refuse gaps, and extend each spell by `before` and `after` dates outside the subset."""
        rows = design.complete
        spells = cls(design, rows, np.any(rows, axis=0))
        for note in notes_that_bear(design):
            spells.warn(note)
        if (count_spells(rows) > 1).any():
            resumes = rows & ~shift(rows, 1, False) & (np.cumsum(rows, axis=0) > 1)
            raise PanelDataError(
                "The test needs consecutive dates, but there is a gap before "
                f"{design.panel.describe(resumes)}. Keep one unbroken spell of each entity with "
                f"subset=, or check the calendar ({design.panel.calendar}), whose step freq= sets."
            )
        if design.subset is not None:
            known = design.filled & ~np.isnan(design.stack(spells.names)).any(axis=1)
            for step in [-1] * min(before, len(rows)) + [1] * min(after, len(rows)):
                spells.present = spells.present | (known & shift(spells.present, step, False))
        asked = design.panel.present if design.subset is None else design.subset
        spells.drop(np.any(asked, axis=0) & ~spells.kept, "too short", "they have no values")
        return spells

    @property
    def names(self) -> list[str]:
        """The columns of the series."""
        return [*self.design.dependents, *self.design.regressors]

    @property
    def labels(self) -> pd.Index:
        """The entities in the test."""
        return self.design.panel.entities[self.kept]

    @property
    def dates(self) -> BoolArray:
        """`present`, for the entities in the test."""
        return self.present.compress(self.kept, axis=1)

    def warn(self, message: str) -> None:
        """Issue a warning, and keep it for the result."""
        self.warnings.append(message)
        warn(message)

    def require_balance(self, test: str) -> None:
        """Raise, naming the odd entities, unless all have the same dates."""
        rows = self.design.complete[:, self.kept]
        spans = rows.argmax(axis=0) * (len(rows) + 1) + rows.sum(axis=0)
        if (odd := spans != np.bincount(spans).argmax()).any():
            raise PanelDataError(
                f"test={test!r} needs a balanced panel, but {odd.sum():,} of {len(odd):,} entities "
                f"({self.labels.name} {listing(self.labels[odd])}) have other dates than the rest. "
                "Choose common dates with subset=, or use test='ips'."
            )

    def drop(self, entities: BoolArray, cause: str, explanation: str) -> None:
        """Leave some entities out and say so, or raise if fewer than two remain."""
        labels = self.design.panel.entities
        self.kept = self.kept & ~entities
        message = ""
        if entities.any():
            self.dropped.setdefault(cause, []).extend(labels[entities].tolist())
            message = (
                f"Dropped {entities.sum():,} of {len(labels):,} entities ({labels.name} "
                f"{listing(labels[entities])}) as {cause}: {explanation}."
            )
        if (count := self.kept.sum()) < 2:
            raise IdentificationError(
                f"A panel test needs at least 2 entities, and has {count}. "
                + (message or "For one series, see statsmodels' adfuller and coint.")
            )
        if message:
            self.warn(message)

    def measure(self, statistic: Statistic, fewest_dates: int, demean: bool) -> Measured:
        """Take a statistic's terms from all entities that are long enough and vary."""
        self.drop(
            self.kept & (self.present.sum(axis=0) < fewest_dates),
            "too short",
            f"with these lags and this trend, the test needs {fewest_dates} consecutive dates",
        )
        series = np.array(
            [np.where(self.present, self.design.grids[n], np.nan) for n in self.names]
        )
        self._drop_deterministic(series)
        while True:
            used = series.compress(self.kept, axis=2)
            if demean:
                used = used - date_means(used)
                if self._is_deterministic(used).all(axis=1).any():
                    raise IdentificationError(
                        "A series moves alike in all entities, so demean=True leaves nothing of it."
                    )
            eligible = self.design.complete.compress(self.kept, axis=1)
            measured = statistic.measure(used, eligible, used.shape[2])
            failed = np.zeros_like(self.kept)
            failed[self.kept] = ~np.isfinite(measured.terms).all(axis=0)
            if not failed.any():
                return measured
            self.drop(failed, "collinear", "their regression is collinear, or fits exactly")

    def _is_deterministic(self, series: FloatArray) -> BoolArray:
        """Say, for variables by entities, whether all changes are equal up to rounding."""
        changes = np.diff(series, axis=1)
        spread = np.fmax.reduce(changes, axis=1) - np.fmin.reduce(changes, axis=1)
        return spread <= VANISHED * np.array([[self.design.magnitudes[n]] for n in self.names])

    def _drop_deterministic(self, series: FloatArray) -> None:
        flat = self.kept & self._is_deterministic(series)
        names = listing(np.array(self.names)[flat.any(axis=1)])
        self.drop(
            np.any(flat, axis=0), "constant", f"{names} is constant or a straight line in them"
        )

    def sample(self, rows: BoolArray) -> Sample:
        """Account for all rows, given those that the entities in the test use."""
        design, used = self.design, np.zeros_like(self.present)
        used[:, self.kept] = rows
        left_out = int(np.count_nonzero(design.complete & ~self.kept))
        lost = {
            "in a dropped entity": left_out,
            "no lag or lead for the test": design.n_complete - left_out - int(rows.sum()),
        }
        return design.sample(lost, used, dropped_entities=self.dropped)
