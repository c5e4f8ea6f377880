"""The terms of a formula as a frame, for other libraries."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import Namespace
from paneldyn.design.build import caller_namespace, time_effect_grids
from paneldyn.design.builder import Builder
from paneldyn.design.expression import Evaluation
from paneldyn.design.size import require_room
from paneldyn.errors import FormulaError, warn
from paneldyn.formula.parser import parse
from paneldyn.panel import Frequency, Panel, as_frame


def evaluate(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> pd.DataFrame:
    """Compute the terms of a formula, with lags that follow the calendar, as columns of a frame.

    Parameters
    ----------
    formula : str
        Terms such as ``"L(1:2).y + D.x + C(g)"``. Of a whole model, ``"y ~ L.y | iv(z)"``, it
        gives the dependent variable, the regressors, and the variables after the bar as they are.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars. It is not changed.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    DataFrame
        The rows of `data`, in their order and under their index, with columns that are named as
        in a fit. No row is dropped: a value that cannot be computed is NaN. There is no intercept.
        A categorical, and ``TimeEffects``, has a dummy for each level in the data but the first;
        with ``- 1`` the first of them has all.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> pdyn.evaluate("L.n + D.w", firms, entity="firm", time="year").head(3).round(3)
         L.n    D.w
    0    NaN    NaN
    1  1.618 -0.067
    2  1.723  0.043
    """
    spec, frame = parse(formula, needs_dependent=False), as_frame(data)
    if spec.entity_effects or spec.entity_trends or spec.group_effects:
        raise FormulaError(
            "The estimators remove EntityEffects, EntityTrends and effects by group and date "
            "without any columns. For dummies write C(<entity column>), or C(g):C(<time column>)."
        )
    panel = Panel.from_frame(frame, entity, time, freq).announce_doubts()
    evaluation = Evaluation(spec.formula, frame, panel, caller_namespace(eval_env), {})
    builder = Builder(evaluation, spec, keeps_empty_rows=True)
    for term in spec.dependents:
        builder.add_dependent(term)
    builder.add(spec.regressors, panel.present, not (spec.intercept or spec.time_effects))
    instruments = dict.fromkeys(item.term for item in spec.instruments or ())
    builder.add([term for term in instruments if term not in builder.columns], panel.present, False)

    terms = (*spec.dependents, *spec.regressors, *instruments)
    grids = {name: builder.grids[name] for term in terms for name in builder.columns[term]}
    if spec.time_effects:
        dates = np.any(panel.present, axis=1)
        require_room(len(grids) + int(dates.sum()), panel)
        grids |= list(time_effect_grids(panel, dates).items())[spec.intercept :]
    if not grids:
        raise FormulaError(f"{formula!r} gives no column. Write terms such as 'L.y + D.x'.")
    for note in builder.notes():
        warn(note)
    return pd.DataFrame({name: panel.to_rows(grid) for name, grid in grids.items()}, frame.index)
