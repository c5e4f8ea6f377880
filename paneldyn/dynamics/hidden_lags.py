"""Find the regressors that are lags, of y or of a regressor, without the formula showing it.

A lag column that the user made by hand is an ordinary column to the formula, so the long run would
wrongly equal the short run. To detect such a column, earlier values of y are regressed on the
regressors that the formula takes to be free of y. An almost perfect fit reveals a lag.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from paneldyn._typing import FloatArray, IntArray
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.own_errors import differ, is_same
from paneldyn.filters.deviations import within
from paneldyn.formula.lags import data_behind
from paneldyn.panel.grid import is_constant, shift

_LONGEST_LAG = 4
_FEW_ENTITIES, _ENOUGH_ENTITIES = 5, 200
_MOST_COLUMNS = 30
_FEWEST_DEGREES_OF_FREEDOM = 20
_MOST_WINSORISED = 0.15
# The largest 1 - R^2 at which columns count as a lag of y. It allows for a lag that was rounded,
# and for a growth rate in place of a change in logs.
_SAME = 0.05
# The regressors must also fit the lag of y this many times better than current y. Regressors that
# merely explain y well, or share its trend, fit both about equally.
_TIMES_BETTER = 10


def hidden_lags(design: Design, dynamics: Dynamics) -> list[str]:
    """List the regressors that contain earlier values of y, unknown to the formula."""
    scope, dependent = design.memory.scope, design.spec.dependents[0].variables[0]
    unread = [n for n in design.regressors if n in dynamics.names and n not in dynamics.lag_columns]
    from_same_data = [
        name
        for term in design.spec.regressors
        if len(term.variables) == len(design.columns[term]) == 1
        and data_behind(term.variables[0], scope) == data_behind(dependent, scope)
        for name in design.columns[term]
        if name in unread
    ]
    if from_same_data or not unread:
        return from_same_data
    # Dummies come last, in case there are too many columns to try them all.
    unread = sorted(unread, key=lambda name: name.endswith("]"))[:_MOST_COLUMNS]
    return _ask(design, partial(_search, dynamics.left, unread))


def lags_of_regressors(design: Design, dynamics: Dynamics) -> list[str]:
    """Say which columns are exact lags of columns that the formula takes for other variables."""
    owners = {
        name: variable.name
        for variable in dynamics.regressors
        for name in variable.columns
        if name in design.regressors and name not in variable.shared
    }
    if len(set(owners.values())) < 2:
        return []
    tried = sorted(owners, key=lambda name: name.endswith("]"))[:_MOST_COLUMNS]
    return _ask(design, partial(_search_pairs, {name: owners[name] for name in tried}))


def _ask(design: Design, search: Callable[..., tuple[int, list[str]]]) -> list[str]:
    """Run `search` on the data. On Dask, use the result of the partition with most entities."""
    if isinstance(design, PartitionedDesign):
        return design.reduce(search, _of_largest)[1]
    return search(design)[1]


def _of_largest(findings: Iterable[tuple[int, list[str]]]) -> tuple[int, list[str]]:
    return max(findings)


def _search(
    left: str, unread: list[str], design: Design, _: IntArray | None = None
) -> tuple[int, list[str]]:
    """Return the number of entities examined, and the columns that reproduce a lag of y."""
    some = np.flatnonzero(design.complete.any(axis=0))[:_ENOUGH_ENTITIES]
    if not len(some):
        return 0, []
    y, x = design.stack([left], some)[:, 0], _without_extremes(design.stack(unread, some))
    for target, columns in _as_if_lagged(y, x):
        bound = min(_SAME, _unexplained(target, columns) / _TIMES_BETTER)
        for lag in range(1, _LONGEST_LAG + 1):
            earlier = shift(target, lag)
            if _unexplained(earlier, columns) < bound:
                return len(some), [unread[j] for j in _needed(earlier, columns, bound)]
    return len(some), []


def _search_pairs(
    owners: dict[str, str], design: Design, _: IntArray | None = None
) -> tuple[int, list[str]]:
    """Return the number of entities examined, and a sentence for each lag that was found."""
    some, names = np.flatnonzero(design.complete.any(axis=0))[:_ENOUGH_ENTITIES], list(owners)
    if not len(some):
        return 0, []
    x, found = design.stack(names, some), []
    for lag in range(1, _LONGEST_LAG + 1):
        earlier = shift(x, lag)
        # A few entities rule out most pairs.
        few, few_earlier = x[:, :, None, :_FEW_ENTITIES], earlier[:, None, :, :_FEW_ENTITIES]
        for i, j in np.argwhere(~differ(few, few_earlier).any(axis=(0, 3))):
            is_copy = owners[names[i]] != owners[names[j]] and is_same(x[:, i], earlier[:, j])
            if is_copy and not _are_period_dummies(x[:, i], x[:, j]):
                found.append(f"{names[i]} is lag {lag} of {names[j]}")
    return len(some), found


def _are_period_dummies(first: FloatArray, second: FloatArray) -> bool:
    """Say whether two columns mark dates, ages or the like, of which one just follows the other."""
    is_dummy = np.isin(first[~np.isnan(first)], (0, 1)).all()
    return bool(is_dummy and (not np.nansum(first * second) or is_constant(first.T).all()))


def _without_extremes(x: FloatArray) -> FloatArray:
    """Blank each column's minimum and maximum, which may be winsorised, unless they are common."""
    low, high = (end.reduce(x, axis=(0, 2), keepdims=True) for end in (np.fmin, np.fmax))
    is_extreme = (x == low) | (x == high)
    is_rare = is_extreme.sum(axis=(0, 2)) < _MOST_WINSORISED * np.isfinite(x).sum(axis=(0, 2))
    return np.where(is_extreme & is_rare[:, None], np.nan, x)


def _as_if_lagged(y: FloatArray, x: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Yield the pairs to compare: `x` may hold a lag of `y`, of its level, or of its change."""
    changes_in_y, changes_in_x = y - shift(y, 1), x - shift(x, 1)
    yield from [(y, x), (y, changes_in_x), (changes_in_y, x)]


def _needed(target: FloatArray, columns: FloatArray, bound: float) -> list[int]:
    """Drop the columns, from the last on, without which the others still explain `target`."""
    kept = list(range(columns.shape[1]))
    for j in reversed(kept.copy()):
        others = [k for k in kept if k != j]
        if others and _unexplained(target, columns[:, others]) < bound:
            kept = others
    return kept


def _unexplained(target: FloatArray, columns: FloatArray) -> float:
    """Return 1 - R^2 within entities; `columns` is dates by columns by entities."""
    known = ~np.isnan(target + columns.sum(axis=1))
    df = np.count_nonzero(known) - np.count_nonzero(known.any(axis=0))
    if df - columns.shape[1] < _FEWEST_DEGREES_OF_FREEDOM:
        return 1.0
    grids = (target, *columns.swapaxes(0, 1))
    values = np.stack([within(np.where(known, grid, np.nan))[known] for grid in grids], axis=1)
    sizes = np.linalg.norm(values, axis=0)
    if not sizes[0] > 0:
        return 1.0
    values /= np.where(sizes > 0, sizes, 1.0)
    y, x = values[:, 0], values[:, 1:]
    residuals = y - x @ np.linalg.lstsq(x, y, rcond=1e-8)[0]
    return max(float(residuals @ residuals) * df / (df - columns.shape[1]), 1e-12)
