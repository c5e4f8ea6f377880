"""Keep the order of a frame's rows out of the values of a formula.

An expression that may look at other rows, such as ``w.groupby(firm).cummax()``, sees them entity
by entity and in calendar order. If its values then change with the order of the entities, it runs
from one entity into the next, and is refused.
"""

from __future__ import annotations

import ast

import numpy as np

from paneldyn._typing import IntArray
from paneldyn.design.expression import Evaluation, Rows, are_equal, take
from paneldyn.design.rowwise import needs_trial
from paneldyn.errors import FormulaError
from paneldyn.formula.hints import row_order_method
from paneldyn.formula.syntax import quote, syntax_tree
from paneldyn.panel import Panel
from paneldyn.panel.grid import count_spells

# These methods treat the previous row as the previous date, so a gap makes them wrong. A running
# maximum, by contrast, is right across a gap.
_COUNT_ROWS = {"shift", "diff", "pct_change", "interpolate", "ewm", "gradient", "ediff1d"}


def calendar_order(panel: Panel) -> IntArray:
    """List the rows by entity and then by date. Rows that lack either come last."""
    return _by_entity(panel, slice(None), slice(None))


def _by_entity(panel: Panel, dates: slice | IntArray, entities: slice) -> IntArray:
    """List the rows entity by entity, with the dates and the entities in the given order."""
    rows = panel.to_grid(np.arange(len(panel.cells)), -1)[dates][:, entities].T.ravel()
    return np.concatenate([rows[rows >= 0], np.flatnonzero(panel.cells < 0)])


def in_calendar_order(evaluation: Evaluation, code: str) -> Rows:
    """Evaluate `code` as on sorted rows, and return its values in the order of the frame."""
    learned_before = dict(evaluation.learned)
    values = evaluation.rows(code)
    if not needs_trial(code, evaluation.columns, evaluation.borrowed):
        return values
    order = calendar_order(evaluation.panel)
    if (np.diff(order) < 0).any():
        on_sorted, back = evaluation.on_rows(order, learned_before), np.argsort(order)
        values = take(on_sorted.rows(code), back)
        evaluation.learned.update(on_sorted.learned)
        evaluation.undefined[code] = on_sorted.undefined[code][back]
    methods = set(filter(None, map(row_order_method, ast.walk(syntax_tree(code)))))
    _require_within_entities(evaluation, code, values, methods)
    _require_no_step_over_gaps(evaluation, code, values, methods)
    return values


def _require_within_entities(
    evaluation: Evaluation, code: str, values: Rows, methods: set[str]
) -> None:
    panel = evaluation.panel
    if len(panel.entities) == 1:
        return
    last_entity_first = _by_entity(panel, slice(None), slice(None, None, -1))
    is_ungrouped = methods and "groupby(" not in code
    if is_ungrouped or _changes(evaluation, code, values, last_entity_first):
        raise FormulaError(
            f"{code} depends on the order of the rows, and runs on from one entity to the next. "
            "Apply the function f to each entity with "
            f"x.groupby({quote(str(panel.entities.name))}).transform(f). For a lag or a "
            "difference, write L.x or D.x."
        )


def _require_no_step_over_gaps(
    evaluation: Evaluation, code: str, values: Rows, methods: set[str]
) -> None:
    """Refuse an expression that may treat the row before a gap as the previous date."""
    panel = evaluation.panel
    names = {node.id for node in ast.walk(syntax_tree(code)) if isinstance(node, ast.Name)}
    has_own_function = any(callable(evaluation.borrowed.get(name)) for name in names)
    if not (has_own_function or methods & _COUNT_ROWS) or count_spells(panel.present).max() < 2:
        return
    dates = np.arange(len(panel.calendar))[::-1]
    scrambled = _by_entity(panel, np.concatenate([dates[::2], dates[1::2]]), slice(None))
    if _changes(evaluation, code, values, scrambled):
        raise FormulaError(
            f"{code} goes from row to row, but some entities have no row at some dates, so the row "
            "before need not be the date before. Write L.x for a lag and D.x for a difference. "
            "Compute anything else as a column before the fit."
        )


def _changes(evaluation: Evaluation, code: str, values: Rows, order: IntArray) -> bool:
    """Say whether a row of the panel gets another value when the rows come in `order`."""
    placed = np.flatnonzero(evaluation.panel.cells[order] >= 0)
    reordered = evaluation.on_rows(order, evaluation.learned).rows(code)
    return not are_equal(take(values, order[placed]), take(reordered, placed))
