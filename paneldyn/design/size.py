"""Refuse a formula whose columns are too many, before they are made."""

from __future__ import annotations

from collections.abc import Mapping

from paneldyn._limits import memory_bytes
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula.lags import data_behind
from paneldyn.formula.spec import Term
from paneldyn.panel import Panel

# The limit allows a dummy for each of the 3,143 counties of the United States. The work grows with
# the cube of the number of dummies.
MAX_DUMMIES = 4_000
_SHARE_OF_MEMORY = 0.75
# Up to _WIDE columns are processed in small blocks of entities. With more columns, a fit holds
# about _COPIES_IF_WIDE copies of the grids.
_WIDE, _COPIES_IF_WIDE = 200, 4


def require_few_dummies(widths: Mapping[Term, int], panel: Panel) -> None:
    """Raise if categoricals and splines, with `widths` columns each, are past the limit."""
    if sum(widths.values()) > MAX_DUMMIES:
        widest = max(widths, key=widths.__getitem__)
        raise FormulaError(
            f"The formula has about {sum(widths.values()):,} dummies, {widths[widest]:,} of them "
            f"for {widest}, which is past the limit of {MAX_DUMMIES:,}. {_way_out(widest, panel)}"
        )


def require_room(n_grids: int, panel: Panel, widest: Term | None = None) -> None:
    """Raise if `n_grids` arrays of dates by entities, and their copies, would not fit in memory."""
    copies = _COPIES_IF_WIDE if n_grids > _WIDE else 1
    needed, available = 8 * copies * n_grids * panel.present.size, memory_bytes()
    if needed > _SHARE_OF_MEMORY * available:
        n_dates, n_entities = panel.shape
        culprit = "The formula's terms" if widest is None else f"The columns of {widest}"
        way_out = "Use fewer terms." if widest is None else _way_out(widest, panel)
        raise FormulaError(
            f"{culprit}, for {n_entities:,} entities and {n_dates:,} dates, would take about "
            f"{needed / 2**30:,.1f} GB, and the limit on memory is {available / 2**30:,.1f} GB. "
            f"{way_out}"
        )


def out_of_memory() -> PanelDataError:
    """Make the error for a model that passed these checks, and still ran out of memory."""
    return PanelDataError(
        f"The model needs more than the limit on memory of {memory_bytes() / 2**30:,.1f} GB. Use "
        "fewer terms, dummies or instruments."
    )


def _way_out(term: Term, panel: Panel) -> str:
    columns = frozenset().union(*map(data_behind, term.variables))
    if panel.entities.name in columns:
        return (
            f"Leave {term} out: the estimators remove entity effects without any dummies. For a "
            "trend in each entity write EntityTrends, and for a slope in each use mean_group."
        )
    if panel.calendar.name in columns:
        return "Write TimeEffects for the dates, or C(<group>):TimeEffects for groups and dates."
    return "Join the rare categories, or convert the column if it holds numbers."
