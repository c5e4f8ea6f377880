"""Find the expressions of a formula whose value in one row depends on the other rows.

``x.rank()`` and ``pd.qcut(x, 3)`` mean something else on every frame, so a prediction from new
data must say so. No reading of the code can tell what a caller's function does, so it is tried.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from paneldyn._typing import IntArray
from paneldyn.design.expression import Categories, Evaluation, Rows, is_missing
from paneldyn.design.rowwise import is_rowwise
from paneldyn.formula.spec import Specification
from paneldyn.panel import Panel

_MOST_ENTITIES = 20
_FEWEST_ROWS, _MOST_ROWS = 5, 200


def relative_expressions(
    evaluation: Evaluation, spec: Specification, values: Mapping[str, Rows]
) -> tuple[str, ...]:
    """List the regressors' codes whose `values` change when only a part of the panel is given."""
    codes = dict.fromkeys(v.code for term in spec.regressors for v in term.variables)
    doubtful = [
        code
        for code in codes
        if not code.isidentifier() and not is_rowwise(code, evaluation.columns, evaluation.borrowed)
    ]
    if not doubtful:
        return ()
    corners = _corners(evaluation.panel)
    return tuple(
        code
        for code in doubtful
        if not all(
            _agrees(evaluation, code, values[code], rows)
            for rows in (*corners, *_extremes(values[code], evaluation.panel))
        )
    )


def _corners(panel: Panel) -> list[IntArray]:
    """Choose the earlier rows of the first entities, and the later rows of the last."""
    n_entities = len(panel.entities)
    dates, entities = np.divmod(panel.cells, n_entities)
    count = np.clip(n_entities // 2, 1, _MOST_ENTITIES)
    corners: list[IntArray] = []
    for places, order in [(entities, dates), (n_entities - 1 - entities, -dates)]:
        if (chosen := (panel.cells >= 0) & (places < count)).any():
            corners.append(np.flatnonzero(chosen & (order <= np.quantile(order[chosen], 0.7))))
    return corners


def _extremes(whole: Rows, panel: Panel) -> list[IntArray]:
    """Choose the rows of the lowest value, and of the highest: each lacks the other levels."""
    known = ~is_missing(whole) & (panel.cells >= 0)
    values = whole.values.codes if isinstance(whole, Categories) else whole
    if values.ndim > 1 or not known.any():
        return []
    found = (np.flatnonzero(known & (values == end(values[known]))) for end in (np.min, np.max))
    return [rows[:_MOST_ROWS] for rows in found if len(rows) >= _FEWEST_ROWS]


def _agrees(evaluation: Evaluation, code: str, whole: Rows, rows: IntArray) -> bool:
    """Say whether `code` has the same values on `rows` when it sees only those."""
    corner = Evaluation(
        evaluation.formula,
        evaluation.frame.iloc[rows],
        replace(evaluation.panel, cells=evaluation.panel.cells[rows]),
        evaluation.borrowed,
        dict(evaluation.learned),
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            part = corner.rows(code)
    except ValueError:  # such as too few values for the quantiles
        return False
    known = ~is_missing(part) & ~is_missing(whole)[rows]
    if isinstance(part, Categories) and isinstance(whole, Categories):
        return list(part.values[known]) == list(whole.values[rows][known])
    if isinstance(part, Categories) or isinstance(whole, Categories):
        return not known.any()
    if part.shape[1:] != whole.shape[1:]:
        return False
    return np.allclose(
        part[known], whole[rows][known], atol=1e-12 * np.abs(part[known]).max(initial=0)
    )
