"""Lay single series out as a panel of one entity, and fill their gaps."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray
from paneldyn.design import Design
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula import Term, Variable
from paneldyn.panel import Calendar, Frequency, Panel, column
from paneldyn.panel.grid import shift
from paneldyn.var.engine.gaps import FEWEST_VALUES, fill_gaps

_ENTITY = "series no."


def series_dates(frame: pd.DataFrame | pd.Series, time: Hashable | None) -> pd.Series:
    """Return each row's date: the column `time`, or else an index that clearly holds dates."""
    if time is not None:
        return column(pd.DataFrame(frame), time, "time")
    index = frame.index
    if isinstance(index, pd.MultiIndex) and _ENTITY in index.names:
        index = index.droplevel(_ENTITY)
    if index.nlevels > 1 or (index.name is None and index.dtype.kind in "iuf"):
        raise PanelDataError(
            "Say which column holds the time with time=, and for a panel the entity with entity=. "
            "If the rows are consecutive dates, name the index: data.rename_axis('t')."
        )
    return pd.Series(index.array, name="time" if index.name is None else index.name)


def as_one_entity(data: Any, time: Hashable | None = None) -> Any:
    """Index a pandas object by (entity, time); anything else is returned as it is."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data
    dates = series_dates(data, time)
    levels = [pd.Series(np.ones(len(dates), dtype=int)), dates]
    return data.set_axis(pd.MultiIndex.from_arrays(levels, names=[_ENTITY, dates.name]))


def series_panel(frame: pd.DataFrame, time: Hashable | None, freq: Frequency) -> Panel:
    """Place the rows on the calendar, one for each date."""
    if not len(frame):
        raise PanelDataError("The data have no rows.")
    calendar, dates = Calendar.read(series_dates(frame, time), freq)
    if len(repeated := np.flatnonzero(np.bincount(dates[dates >= 0]) > 1)):
        raise PanelDataError(
            f"Duplicate dates in {calendar.name!r}: {listing(calendar.names(repeated))}. If the "
            "data are a panel, name the entity with entity=; if not, drop or aggregate those rows."
        )
    return Panel.on_calendar(pd.Series(np.ones(len(dates), int), name=_ENTITY), calendar, dates)


def undifferenced(term: Term) -> Term:
    """Return a variable of the system without its outer operators: x for D.x."""
    return Term(tuple(Variable(variable.code) for variable in term.variables))


def with_gaps_filled(design: Design) -> tuple[Design, BoolArray, pd.DataFrame]:
    """Fill the system's variables between the first and the last date at which any is known.

    Returns the design, the values that rest on a filled one (dates by variables), and the
    variances of each smoother.
    """
    terms, grids = design.spec.dependents, dict(design.grids)
    levels = {str(undifferenced(t)): grids[str(undifferenced(t))][:, 0] for t in terms}
    dates = np.flatnonzero(~np.isnan(list(levels.values())).all(axis=0))
    span = slice(dates[0], dates[-1] + 1)
    variances, notes = {}, list(design.notes)
    for name, values in levels.items():
        known = np.flatnonzero(~np.isnan(values[span]))
        if len(known) == len(values[span]):
            continue
        if len(known) < FEWEST_VALUES:
            raise PanelDataError(f"{name} has {len(known)} values, too few to fill its gaps from.")
        if beyond := len(values[span]) - (known[-1] + 1 - known[0]):
            notes.append(
                f"{name} starts late or ends early, so {beyond} of its values were extrapolated "
                "along a line. Drop those dates unless that is plausible."
            )
        grids[name] = grids[name].copy()
        grids[name][span, 0], *variances[name] = fill_gaps(values[span])
    for term in terms:
        variable, grid = term.variables[0], grids[str(undifferenced(term))]
        for _ in range(variable.diff):
            grid = grid - shift(grid, 1)
        grids[str(term)] = shift(grid, variable.lag)
    names = design.dependents
    marks = np.hstack([np.isnan(design.grids[name]) & ~np.isnan(grids[name]) for name in names])
    table = pd.DataFrame.from_dict(variances, orient="index", columns=["noise", "trend"])
    return _with_rows(replace(design, grids=grids, notes=tuple(notes)), span), marks, table


def _with_rows(design: Design, span: slice) -> Design:
    """Give every date of `span` a row, and find the complete rows anew."""
    panel, inside = design.panel, np.zeros_like(design.filled)
    inside[span] = True
    cells = np.concatenate([panel.cells, np.flatnonzero(inside & ~panel.present)])
    filled = design.filled | inside
    complete = filled & ~np.isnan(design.stack([*design.dependents, *design.regressors])).any(
        axis=1
    )
    subset = design.subset
    if subset is not None:
        # An absent date is in the subset if the rows on both sides of it are.
        given = pd.DataFrame(np.where(panel.present, subset, np.nan))
        subset = (given.ffill() * given.bfill() == 1).to_numpy()
        complete &= subset
    panel = replace(panel, cells=cells, present=panel.present | inside)
    return replace(
        design,
        panel=panel,
        filled=filled,
        complete=complete,
        observed=design.observed | complete,
        subset=subset,
    )
