"""The option `gaps=` of the methods that need each entity's dates to be consecutive."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from paneldyn._options import one_of
from paneldyn._typing import BoolArray
from paneldyn.design.builder import sample_magnitudes
from paneldyn.design.design import Design
from paneldyn.errors import PanelDataError
from paneldyn.panel.grid import shift

Gaps: TypeAlias = Literal["raise", "longest"]


def without_gaps(design: Design, gaps: Gaps, method: str, rows: BoolArray | None = None) -> Design:
    """Return a design in which the complete rows of each entity are consecutive.

    Parameters
    ----------
    gaps : {"raise", "longest"}
        Refuse a gap, or keep each entity's longest run of rows. Of equally long runs the latest
        is kept. The dates beyond the gap lose their values, so that no later lag, lead or
        average reads them, and `Design.sample` counts their rows as lost.
    method : str
        The subject of the refusal, such as "The test" or "correction='moments'".
    rows : ndarray, optional
        The rows whose runs count, if they are not the complete rows.
    """
    one_of("gaps", gaps, ("raise", "longest"))
    design.panel.calendar.require_clear()  # a misread step would show as false gaps
    rows = design.complete if rows is None else rows
    starts = rows & ~shift(rows, 1, False)
    has_gap = starts.sum(axis=0) > 1
    if not has_gap.any():
        return design
    if gaps == "raise":
        resumes = starts & (np.cumsum(starts, axis=0) > 1)
        raise PanelDataError(
            f"{method} needs consecutive dates, but there is a gap before "
            f"{design.panel.describe(resumes)}: a date or a value is missing on the calendar "
            f"({design.panel.calendar}). Pass gaps='longest' to keep each entity's longest run."
        )
    run = longest_run(rows)
    # The dates that adjoin the run stay, up to the gap, since they supply its lags and leads.
    stretch = _run_around(run, (design.filled & ~rows) | run)
    return _emptied(design, has_gap & ~stretch)


def longest_run(rows: BoolArray) -> BoolArray:
    """Mark each entity's longest run of consecutive rows, and the latest if there are several."""
    dates = np.arange(len(rows))[:, None]
    length_so_far = dates - np.maximum.accumulate(np.where(rows, -1, dates), axis=0)
    last = len(rows) - 1 - length_so_far[::-1].argmax(axis=0)
    return (dates <= last) & (dates > last - length_so_far.max(axis=0))


def _run_around(inner: BoolArray, rows: BoolArray) -> BoolArray:
    """Mark, for each entity, the run of consecutive `rows` that contains the run `inner`."""
    run_number = np.cumsum(~rows, axis=0)
    return rows & (run_number == np.max(run_number, axis=0, where=inner, initial=-1))


def _emptied(design: Design, cells: BoolArray) -> Design:
    """Blank `cells` in a design. The account of the sample counts them as beyond a gap."""
    complete = design.complete & ~cells
    dates = complete.any(axis=1)
    unused = {name for name in design.time_effects if not design.grids[name][dates].any()}
    grids = {
        name: grid if name in design.common_columns else np.where(cells, np.nan, grid)
        for name, grid in design.grids.items()
        if name not in unused
    }
    return replace(
        design,
        grids=grids,
        time_effects=tuple(name for name in design.time_effects if name not in unused),
        observed=design.observed & ~cells,
        complete=complete,
        filled=design.filled & ~cells,
        magnitudes=sample_magnitudes(grids, complete, design.panel)[0],
        beyond_gap=(design.observed | design.complete) & cells,
    )
