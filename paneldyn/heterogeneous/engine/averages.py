"""The cross-section averages that stand in for common factors (Pesaran 2006)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.filters.deviations import within
from paneldyn.formula import Design


def cross_section_averages(
    design: Design, regressors: Sequence[str], rows: BoolArray, lags: int, constant: bool
) -> dict[str, FloatArray]:
    """Average the dependent variable, the regressors and `lags` lags of them, date by date.

    Each average runs over the entities that have one of `rows` at that date, and is NaN where
    none of them has a value. Those that would add nothing to a regression are left out.
    """
    names = [
        *design.dependents,
        *(name for name in regressors if not _is_common(design, name, rows, constant)),
    ]
    earlier = [(name, lag) for name in _undated(design, names) for lag in range(1, lags + 1)]
    grids = design.with_lags(earlier).grids
    sources = {name: name for name in names} | {design.lagged_name(*p): p[0] for p in earlier}
    averages = {name: _date_means(grids[name], rows) for name in sources}
    # Data that were demeaned by date leave averages of pure rounding error.
    return {
        name: means
        for name, means in averages.items()
        if np.isnan(means).all() or not _vanishes(means, design.magnitudes[sources[name]])
    }


def _date_means(grid: FloatArray, rows: BoolArray) -> FloatArray:
    known = rows & ~np.isnan(grid)
    counts = known.sum(axis=1, keepdims=True)
    return np.where(known, grid, 0.0).sum(axis=1, keepdims=True) / np.where(counts, counts, np.nan)


def _is_common(design: Design, name: str, rows: BoolArray, constant: bool) -> bool:
    """Say whether a regressor is its own average, up to each entity's `constant`."""
    grid = design.grids[name]
    gaps = np.where(rows, grid - _date_means(grid, rows), np.nan)
    return _vanishes(within(gaps) if constant else gaps, design.magnitudes[name])


def _vanishes(values: FloatArray, magnitude: float) -> bool:
    return not np.any(np.abs(values) > VANISHED * magnitude)


def _undated(design: Design, names: Sequence[str]) -> list[str]:
    """Leave out the columns that are lags of others."""
    longest = max((v.lag for term in design.spec.regressors for v in term.variables), default=0)
    lagged = {design.lagged_name(name, lag) for name in names for lag in range(1, longest + 1)}
    return [name for name in names if name not in lagged | set(design.lags_of_dependent())]
