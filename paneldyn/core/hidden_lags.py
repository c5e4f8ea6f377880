"""Look for lags of the dependent variable that the formula's algebra cannot see.

A lag that was made by hand is an ordinary column to the formula. The long run of such a model
would be its short run, so the data are asked too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.core.dynamics import Dynamics
from paneldyn.filters.deviations import within
from paneldyn.formula import Design
from paneldyn.formula.lags import data_behind
from paneldyn.panel.grid import of_entities, shift

_LONGEST_LAG = 4
_ENOUGH_ENTITIES = 500
_FEWEST_VALUES = 10
# Of a copy that was rounded to a few digits, less than this share of the variance is its own.
_SAME = 1e-5


def hidden_lags(design: Design, dynamics: Dynamics) -> list[str]:
    """List the regressors that hold earlier values of the dependent variable, unrecognised."""
    scope, dependent = design.memory.scope, design.spec.dependents[0].variables[0]
    unread = set(dynamics.names) - set(dynamics.lag_columns)
    return [
        name
        for term in design.spec.regressors
        if len(term.variables) == len(design.columns[term]) == 1
        for name in unread.intersection(design.columns[term])
        if data_behind(term.variables[0], scope) == data_behind(dependent, scope)
        or _is_lag_in_data(design, name, dynamics)
    ]


def _is_lag_in_data(design: Design, name: str, dynamics: Dynamics) -> bool:
    if not design.complete.size:
        return False
    some = np.flatnonzero(design.complete.any(axis=0))[:_ENOUGH_ENTITIES]
    left, column = (of_entities(design.grids[key], some) for key in (dynamics.left, name))
    # If both only follow a trend, they also move together at the same date.
    bound = min(_SAME, _unexplained(left, column) / 100)
    return any(_unexplained(*pair) < bound for pair in _as_if_lagged(left, column))


def _as_if_lagged(left: FloatArray, column: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield pairs that are equal if `column` is a lag of `left`, or of its level or its change."""
    for lag in range(1, _LONGEST_LAG + 1):
        earlier = shift(left, lag)
        yield earlier, column
        yield earlier, column - shift(column, 1)
        yield earlier - shift(earlier, 1), column


def _unexplained(a: FloatArray, b: FloatArray) -> float:
    """Return 1 less the squared correlation of two grids within entities."""
    known = ~np.isnan(a + b)
    if np.count_nonzero(known) - np.count_nonzero(known.any(axis=0)) < _FEWEST_VALUES:
        return 1.0
    a, b = (within(np.where(known, grid, np.nan))[known] for grid in (a, b))
    squares = (a @ a) * (b @ b)
    return max(float(1 - (a @ b) ** 2 / squares), 1e-15) if squares > 0 else 1.0
