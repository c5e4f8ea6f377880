"""Build the columns of a specification from a frame, for a fit or for other libraries."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import replace
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from paneldyn._typing import BoolArray, FloatArray, Namespace
from paneldyn.design.builder import Builder, Levels, sample_magnitudes
from paneldyn.design.design import Design
from paneldyn.design.doubts import follows_the_calendar
from paneldyn.design.expression import Categories, Evaluation, operate
from paneldyn.design.memory import Memory
from paneldyn.design.relative import relative_expressions
from paneldyn.design.size import require_room
from paneldyn.errors import FormulaError, warn
from paneldyn.formula.parser import parse
from paneldyn.formula.spec import INTERCEPT, Specification, Variable, absorbed_name
from paneldyn.panel import Frequency, Panel, as_frame


def caller_namespace(eval_env: int | Mapping[str, Any] = 0) -> Mapping[str, Any]:
    """Return the names that are visible where the user called the package.

    `eval_env` counts further frames up the stack, as in patsy, or is the namespace itself.
    """
    if not isinstance(eval_env, int):
        return getattr(eval_env, "namespace", eval_env)
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("paneldyn."):
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def build_design(
    spec: Specification,
    frame: pd.DataFrame,
    panel: Panel,
    namespace: Mapping[str, Any],
    *,
    learned: Mapping[Any, Any] | None = None,
    full_dummies: bool = False,
    is_new: bool = False,
    subset: BoolArray | None = None,
    after_filter: bool = False,
) -> Design:
    """Evaluate every term of `spec` on the grid of `panel`.

    Parameters
    ----------
    learned : mapping, optional
        The levels and transforms of an earlier design, to give new data the same columns.
    full_dummies : bool
        Code the first categorical with all its levels, as a model with no constant at all needs.
    is_new : bool
        Whether these are new data for the fit that gave `learned`. Nothing is then learned, and
        rows that have no values of their own still get their lags, as a forecast needs.
    subset : ndarray, optional
        The cells of the grid that may be observations. Levels and dates are coded from those.
    after_filter : bool
        Whether the other rows of the subset's entities are filtered too, and so need their dummies.
    """
    evaluation = Evaluation(spec.formula, frame, panel, namespace, dict(learned or {}), is_new)
    equation = (*spec.dependents, *spec.regressors)
    instruments = [item.term for item in spec.instruments or () if item.term not in equation]
    builder = Builder(evaluation, spec, subset=subset)
    observed, known = builder.masks((*equation, *spec.group_effects, *spec.absorbed))
    complete = known if subset is None else known & subset
    coded = known if after_filter else complete
    for term in spec.dependents:
        builder.add_dependent(term)
    builder.add(spec.regressors, coded, full_dummies)
    builder.add(list(dict.fromkeys(instruments)), coded, full_dummies=False)
    for term in spec.group_effects:
        builder.add_groups(term, coded)

    grids, levels = builder.grids, {}
    if spec.absorbed and spec.time_effects and not spec.group_effects:
        dates = np.full((len(panel.calendar), 1), np.nan)
        dates[panel.calendar.positions, 0] = np.arange(len(panel.calendar.labels))
        grids["TimeEffects"] = np.where(builder.filled, dates, np.nan)
        levels["TimeEffects"] = panel.calendar.labels.rename(panel.calendar.name)
    levels |= {absorbed_name(term): builder.add_absorbed(term) for term in spec.absorbed}
    if INTERCEPT in grids:
        raise FormulaError(
            "The name Intercept is taken: the estimator adds the intercept where it applies. "
            "Rename your column."
        )
    grids[INTERCEPT] = np.ones((len(panel.calendar), 1))
    dummies = time_effect_grids(panel, np.any(coded, axis=1)) if spec.time_effects else {}
    grids |= dummies
    relative = relative_expressions(evaluation, spec, builder.rows) if learned is None else ()
    magnitudes, about_sizes = sample_magnitudes(grids, complete, panel)
    return Design(
        spec,
        panel,
        grids,
        builder.columns,
        tuple(dummies),
        observed,
        complete,
        builder.filled,
        magnitudes,
        Memory(dict(evaluation.borrowed), evaluation.learned, (), relative, evaluation.trusted),
        (*builder.notes(), *(() if is_new else about_sizes)),
        subset=subset,
        subset_after_filter=after_filter,
        row_labels=frame.index,
        absorbed_levels=levels or None,
    )


def find_levels(
    spec: Specification,
    frame: pd.DataFrame,
    panel: Panel,
    namespace: Mapping[str, Any],
    subset: BoolArray | None = None,
    after_filter: bool = False,
) -> dict[Variable, Levels | None]:
    """Return the levels of each variable that has any values, or None if they are numbers."""
    builder = Builder(Evaluation(spec.formula, frame, panel, namespace, {}), spec, subset=subset)
    dependents = {term.variables[0].code for term in spec.dependents}
    found: dict[Variable, Levels | None] = {}
    sample = None
    for variable in (v for v in replace(spec, absorbed=()).variables if v.code not in dependents):
        rows = builder.rows[variable.code]
        if isinstance(rows, Categories):
            if sample is None:
                terms = (*spec.dependents, *spec.regressors, *spec.group_effects, *spec.absorbed)
                complete = builder.masks(terms)[1]
                coded = complete if subset is None or after_filter else complete & subset
                sample = panel.to_rows(coded, False)
            lagged = operate(rows, panel, variable.lag, variable.diff)
            found[variable] = Levels.of(lagged, sample)
        elif not np.isnan(rows).all():
            found[variable] = None
    return found


def time_effect_name(date: str) -> str:
    """Name the dummy for one date."""
    return f"TimeEffects[{date}]"


def time_effect_grids(panel: Panel, wanted: BoolArray) -> dict[str, FloatArray]:
    """Return the dummies for the `wanted` dates, each one column that broadcasts."""
    dates = np.flatnonzero(wanted)
    # Each dummy is a window on one array, so that many dates do not take their square in memory.
    count = len(panel.calendar)
    windows = sliding_window_view(1.0 * (np.arange(2 * count + 1) == count), count)
    names = map(time_effect_name, panel.calendar.names(dates))
    return {name: windows[count - date, :, None] for name, date in zip(names, dates, strict=True)}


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
    panel = Panel.from_frame(frame, entity, time, freq).checked(follows_the_calendar(spec))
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
