"""The cross-section averages that stand in for common factors (Pesaran 2006)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.levels import level_column
from paneldyn.filters.deviations import within
from paneldyn.formula.polynomial import LagPolynomial
from paneldyn.heterogeneous.engine.date_means import DateMeans

# A column, as the lag polynomial that it applies to each variable.
_Lags: TypeAlias = dict[DistributedLag, LagPolynomial]


class AverageChoice(NamedTuple):
    """The options that choose the averages.

    Attributes
    ----------
    lags : int
        The number of lags of the averages.
    columns : tuple of str or None
        The columns to average; None for the formula's.
    n_terms : int
        0 for raw averages, 1 if they are net of the entities' levels, and 2 if also of their
        trends.
    """

    lags: int
    columns: tuple[str, ...] | None
    n_terms: int


def cross_section_averages(
    design: Design,
    regressors: Sequence[str],
    rows: BoolArray,
    choice: AverageChoice,
    constant: bool,
) -> tuple[dict[str, FloatArray], list[str]]:
    """Average the dependent variable and the regressors, or the chosen columns, date by date.

    Each average runs over the entities that have one of `rows` at that date, and is NaN where
    none of them has a value. Averages that would add nothing to a regression are left out.

    Returns
    -------
    averages : dict
        Each as a column of dates.
    common : list of str
        The columns of the formula that are the same for all entities, up to each entity's
        `constant`. Such a column is an observed factor: it is among the averages, with no lags.
    """
    on_rows = DateMeans(rows, choice.n_terms)

    def average(grid: FloatArray) -> FloatArray:
        known = rows & ~np.isnan(grid)
        is_whole = np.array_equal(known, rows)
        return (on_rows if is_whole else DateMeans(known, choice.n_terms))(grid)

    means = {name: average(design.grids[name]) for name in [*design.dependents, *regressors]}
    common = []
    for name, values in means.items():
        gaps = np.where(rows, design.grids[name] - values, np.nan)
        if _vanishes(within(gaps) if constant else gaps, design.magnitudes[name]):
            common.append(name)
    names = [name for name in choice.columns or means if name not in set(common) & {*regressors}]
    if choice.columns is None:
        earlier = list(_further_lags(design, names, choice.lags))
    else:
        earlier = list(product(names, range(1, choice.lags + 1)))
    grids = design.with_lags(earlier).grids
    sources = {name: name for name in [*common, *names]}
    sources |= {design.lagged_name(*pair): pair[0] for pair in earlier}
    averages = {name: means[name] if name in means else average(grids[name]) for name in sources}
    # Data that were demeaned by date leave averages of pure rounding error.
    return {
        name: values
        for name, values in averages.items()
        if np.isnan(values).all() or not _vanishes(values, design.magnitudes[sources[name]])
    }, common


def _vanishes(values: FloatArray, magnitude: float) -> bool:
    return not np.any(np.abs(values) > VANISHED * magnitude)


def _further_lags(design: Design, names: Sequence[str], lags: int) -> Iterator[tuple[str, int]]:
    """Yield (column, lag) for `lags` lags of each variable, unless `names` already span the lag.

    The lags count from the variable's latest date in the formula, so they are the same in levels
    and in error-correction form.
    """
    variables = read_dynamics(design, names[1:]).variables
    spanning = [{v: v.columns[name] for v in variables if name in v.columns} for name in names]
    for variable in variables:
        own = {n: p for n, p in variable.columns.items() if n not in variable.shared}
        if variable.is_interaction:
            yield from product(own, range(1, lags + 1))
            continue
        for source, polynomial in _sources(design, variable, own).items():
            for lag in range(1, lags + 1):
                if not _is_spanned(column := {variable: polynomial.lagged(lag)}, spanning):
                    spanning.append(column)
                    yield source, lag


def _sources(
    design: Design, variable: DistributedLag, own: dict[str, LagPolynomial]
) -> dict[str, LagPolynomial]:
    """Choose the columns from which a variable's lags are taken."""
    if (level := level_column(design, variable)) is not None:
        return {level: LagPolynomial.operator(variable.first)}
    # Files of format 1 lack the levels. Use every column that is not a lag of another column.
    return {
        name: p
        for name, p in own.items()
        if not any(q.first < p.first and q.undated() == p.undated() for q in own.values())
    }


def _is_spanned(column: _Lags, others: Sequence[_Lags]) -> bool:
    """Say whether a column is a linear combination of others."""
    rows = [
        {(variable, lag): weight for variable, p in each.items() for lag, weight in p.terms}
        for each in (*others, column)
    ]
    places = dict.fromkeys(place for row in rows for place in row)
    matrix = np.array([[row.get(place, 0) for place in places] for row in rows], dtype=float)
    matrix /= np.abs(matrix).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return bool(np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(matrix[:-1]))
