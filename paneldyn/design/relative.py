"""Find the expressions whose value in one row depends on the other rows, such as ``x.rank()``.

A prediction from new data cannot use such an expression. The code alone does not show what a
caller's function does, so each doubtful expression is evaluated again on parts of the panel, and
compared with its values on the whole.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from paneldyn._typing import BoolArray, IntArray
from paneldyn.design.expression import Categories, Evaluation, Rows, are_equal, is_missing, take
from paneldyn.design.order import calendar_order
from paneldyn.design.rowwise import needs_trial
from paneldyn.formula.spec import Specification
from paneldyn.panel import Panel

_MOST_ENTITIES = 20
_FEWEST_ROWS, _MOST_ROWS = 5, 200


def relative_expressions(
    evaluation: Evaluation, spec: Specification, values: Mapping[str, Rows]
) -> tuple[str, ...]:
    """List the expressions on the right side whose `values` change on a part of the panel."""
    terms = (*spec.regressors, *spec.group_effects, *spec.absorbed)
    return tuple(
        code
        for code in dict.fromkeys(variable.code for term in terms for variable in term.variables)
        if needs_trial(code, evaluation.columns, evaluation.borrowed)
        and not all(
            _agrees(evaluation, code, values[code], rows)
            for rows in _parts(evaluation, code, values[code])
        )
    )


def _parts(evaluation: Evaluation, code: str, whole: Rows) -> Iterator[IntArray]:
    """Yield the sets of rows on which to evaluate an expression again, each in calendar order.

    The last set has the rows that the expression made missing, which reveal trimming by quantile.
    """
    panel = evaluation.panel
    order = calendar_order(panel)
    order = order[panel.cells[order] >= 0]
    for chosen in _corners(panel):
        yield order[chosen[order]]
    emptied = evaluation.undefined.get(code, np.zeros(len(panel.cells), dtype=bool))
    for chosen in (*_extremes(whole, panel), emptied):
        if chosen[order].any():
            yield order[chosen[order]][:_MOST_ROWS]


def _corners(panel: Panel) -> Iterator[BoolArray]:
    """Choose the earlier rows of the first entities, and the later rows of the last."""
    n_entities = len(panel.entities)
    dates, entities = np.divmod(panel.cells, n_entities)
    count = np.clip(n_entities // 2, 1, _MOST_ENTITIES)
    for places, order in [(entities, dates), (n_entities - 1 - entities, -dates)]:
        if (chosen := (panel.cells >= 0) & (places < count)).any():
            yield chosen & (order <= np.quantile(order[chosen], 0.7))


def _extremes(whole: Rows, panel: Panel) -> Iterator[BoolArray]:
    """Choose the rows with the lowest values, and then the highest: the least typical parts."""
    known = ~is_missing(whole) & (panel.cells >= 0)
    numbers = whole.values.codes if isinstance(whole, Categories) else whole
    first_column = numbers.reshape(len(known), -1)[:, 0]
    if np.count_nonzero(known) > _FEWEST_ROWS:
        for values in (first_column, -first_column):
            yield known & (values <= np.partition(values[known], _FEWEST_ROWS)[_FEWEST_ROWS])


def _agrees(evaluation: Evaluation, code: str, whole: Rows, rows: IntArray) -> bool:
    """Say whether `code` has the same values on `rows` when it sees only those."""
    try:
        part = evaluation.on_rows(rows, evaluation.learned).rows(code)
    except ValueError:  # such as too few values for the quantiles
        return False
    known = np.flatnonzero(~is_missing(part))  # a part lacks some lags
    return are_equal(take(part, known), take(whole, rows[known]))
