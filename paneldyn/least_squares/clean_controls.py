"""Which rows of an event study enter treatment, and which are their clean controls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.panel.grid import shift


@dataclass(frozen=True, eq=False)
class Treatment:
    """The history of a treatment, and the rule that makes a comparison clean.

    Attributes
    ----------
    status : ndarray
        The treatment D by date and entity: 0, 1, or NaN where it is unknown.
    settle, first_entry, stata
        The options of `lp_did`.
    """

    status: FloatArray
    settle: int | None
    first_entry: bool
    stata: bool

    @cached_property
    def change(self) -> FloatArray:
        """D at t less D at t - 1."""
        return self.status - shift(self.status, 1)

    @cached_property
    def was_treated(self) -> BoolArray:
        """Whether the entity was seen in treatment before t."""
        return shift(np.logical_or.accumulate(self.status == 1), 1, False)

    def groups(self, horizon: int) -> tuple[BoolArray, BoolArray]:
        """Mark the dates t at which an entity enters, and those at which it is a clean control."""
        enters, stays, ahead = self.change == 1, self.change == 0, max(horizon, 0)
        if self.settle is not None:
            # A lead reads y at t + h, so the effect of an earlier switch must have settled by then.
            back = self.settle + max(-horizon - 1, 0)
            is_clean = self._is_quiet(-back, -1) & self._is_quiet(1, ahead)
            controls = stays if self.stata else stays & (self.status == 0)
            return enters & is_clean, controls & is_clean
        controls = stays & (shift(self.status, -ahead) == 0)
        if not self.first_entry:
            return enters, controls
        is_clean = ~self.was_treated & self._is_quiet(1, ahead)
        return enters & is_clean, controls & is_clean

    def _is_quiet(self, first: int, last: int) -> BoolArray:
        """Mark the dates t with no switch from t + `first` to t + `last`."""
        n_dates = len(self.status)
        start, stop = np.arange(n_dates) + first, np.arange(n_dates) + last + 1
        before = self._switches_before
        is_quiet = before[stop.clip(0, n_dates)] == before[start.clip(0, n_dates)]
        if self.stata:
            return is_quiet
        return is_quiet & ((start >= 0) & (stop <= n_dates))[:, None]

    @cached_property
    def _switches_before(self) -> IntArray:
        """Count the switches before each date. An unknown change counts, unless `stata`."""
        switches = np.abs(self.change) == 1 if self.stata else self.change != 0
        return np.pad(switches.cumsum(axis=0), ((1, 0), (0, 0)))
