"""Which dates have an estimated time effect.

A date gets no coefficient if it is the base, but also if the estimator's filter or instruments
leave no row that identifies its effect. Only in the first case is the effect zero. The two are told
apart by the *free* directions: the changes in the effects that leave every row of the fit as it is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from paneldyn._linalg import independent_columns
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.design.build import time_effect_grids
from paneldyn.formula.spec import INTERCEPT

_ROUNDING = 1e-6  # the free directions have entries near 1


@dataclass(frozen=True, eq=False)
class EffectDates:
    """The dates of the calendar at which a fit's residuals are free of the time effects.

    Attributes
    ----------
    levels : ndarray
        The dates for the residuals in levels. If a gap leaves runs of dates whose effects cannot be
        compared, only the longest run counts.
    changes : ndarray
        The dates for the residuals in differences.
    """

    levels: BoolArray
    changes: BoolArray

    @classmethod
    def of(
        cls,
        design: Design,
        names: Sequence[str],
        gram: FloatArray,
        order: int,
        in_levels: bool,
        written: Mapping[str, int] | None = None,
    ) -> EffectDates:
        """Find the dates from the cross products of the columns `names` on the rows of a fit.

        Parameters
        ----------
        order : int
            1 if entity effects leave the time effects' level unidentified, and 2 if entity trends
            leave their slope unidentified too.
        in_levels : bool
            Whether the fit has an equation in levels, which identifies that level and slope.
        written : mapping, optional
            Dummies that stand in for TimeEffects, as those of C(year) do, with the date of each.
        """
        n_dates = len(design.panel.calendar)
        if not (design.time_effects or written) or design.spec.group_effects:
            return cls(np.ones(n_dates, dtype=bool), np.ones(n_dates, dtype=bool))
        date_of = written or {n: int(design.grids[n].argmax()) for n in design.time_effects}
        effects = [j for j, name in enumerate(names) if name == INTERCEPT or name in date_of]
        dummies = np.zeros((n_dates, len(effects)))
        for column, j in zip(dummies.T, effects, strict=True):
            column[date_of.get(names[j], slice(None))] = 1.0
        is_coded = coded_dates(design, written)
        free = dummies @ _null_space(gram[np.ix_(effects, effects)])
        free = np.hstack([free, np.eye(n_dates)[:, ~is_coded]])
        changes = np.r_[np.zeros(order, dtype=bool), _is_zero(np.diff(free, order, axis=0))]
        if in_levels:
            return cls(_is_zero(free), changes)
        runs = (_comparable(free, date, order) for date in np.flatnonzero(is_coded)[::-1])
        return cls(max(runs, key=np.count_nonzero), changes)

    def unknown(self, design: Design) -> tuple[str, ...]:
        """Name the time effects that are not estimated, and are not zero either."""
        if not design.time_effects:  # any that are written by hand go by the same names
            return tuple(time_effect_grids(design.panel, design.complete_dates & ~self.levels))
        return tuple(n for n in design.time_effects if not design.grids[n][self.levels].any())


def coded_dates(design: Design, written: Mapping[str, int] | None) -> BoolArray:
    """Mark the dates that have a dummy, or that are the base of the dummies."""
    if written:
        dates = np.arange(len(design.panel.calendar))
        return design.complete_dates | np.isin(dates, list(written.values()))
    return np.any([design.grids[name][:, 0] > 0 for name in design.time_effects], axis=0)


def _null_space(gram: FloatArray) -> FloatArray:
    """Return a column for each dummy that the others span: the dummy less its fit on them."""
    squares = np.diag(gram)
    is_filled = squares > _ROUNDING**3 * squares.max(initial=0.0)
    kept = independent_columns(gram, np.flatnonzero(is_filled).tolist())
    spanned = np.setdiff1d(np.arange(len(gram)), kept)
    null = np.eye(len(gram))[:, spanned]
    null[kept] = -np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept][:, spanned])
    return null


def _comparable(free: FloatArray, date: int, order: int) -> BoolArray:
    """Mark the dates whose effects are known once those of `order` dates up to `date` are."""
    slope = (order - 1) * (free[date] - free[date - 1])
    return _is_zero(free - free[date] - np.outer(np.arange(len(free)) - date, slope))


def _is_zero(free: FloatArray) -> BoolArray:
    return np.all(np.abs(free) < _ROUNDING, axis=1)
