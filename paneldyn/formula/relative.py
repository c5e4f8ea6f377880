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
from paneldyn.formula.expression import Categories, Evaluation, Rows, is_missing
from paneldyn.formula.rowwise import is_rowwise
from paneldyn.formula.spec import Specification
from paneldyn.panel import Panel

_MOST_ENTITIES = 20


def relative_expressions(
    evaluation: Evaluation, spec: Specification, values: Mapping[str, Rows]
) -> tuple[str, ...]:
    """List the regressors' codes whose `values` change when only a corner of the panel is given."""
    codes = dict.fromkeys(v.code for term in spec.regressors for v in term.variables)
    doubtful = [
        code
        for code in codes
        if not code.isidentifier() and not is_rowwise(code, evaluation.columns, evaluation.borrowed)
    ]
    if not doubtful:
        return ()
    rows = _corner(evaluation.panel)
    corner = Evaluation(
        evaluation.formula,
        evaluation.frame.iloc[rows],
        replace(evaluation.panel, cells=evaluation.panel.cells[rows]),
        evaluation.borrowed,
        dict(evaluation.learned),
    )
    return tuple(code for code in doubtful if not _agrees(corner, code, values[code], rows))


def _corner(panel: Panel) -> IntArray:
    """Choose the earlier rows of some of the entities."""
    n_entities = len(panel.entities)
    dates, entities = np.divmod(panel.cells, n_entities)
    chosen = (panel.cells >= 0) & (entities < np.clip(n_entities // 2, 1, _MOST_ENTITIES))
    latest = np.quantile(dates[chosen], 0.7) if chosen.any() else 0
    return np.flatnonzero(chosen & (dates <= latest))


def _agrees(corner: Evaluation, code: str, whole: Rows, rows: IntArray) -> bool:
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
