"""Build the columns of a specification from a frame."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design.builder import Builder, Levels
from paneldyn.design.design import Design
from paneldyn.design.expression import Categories, Evaluation, operate
from paneldyn.design.magnitudes import sample_magnitudes
from paneldyn.design.memory import Memory
from paneldyn.design.relative import relative_expressions
from paneldyn.errors import FormulaError
from paneldyn.formula.spec import INTERCEPT, Specification, Variable
from paneldyn.panel import Panel

__all__ = [
    "Levels",
    "build_design",
    "caller_namespace",
    "find_levels",
    "time_effect_grids",
    "time_effect_name",
]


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
    observed, known = builder.masks((*equation, *spec.group_effects))
    complete = known if subset is None else known & subset
    coded = known if after_filter else complete
    for term in spec.dependents:
        builder.add_dependent(term)
    builder.add(spec.regressors, coded, full_dummies)
    builder.add(list(dict.fromkeys(instruments)), coded, full_dummies=False)
    for term in spec.group_effects:
        builder.add_groups(term, coded)

    grids = builder.grids
    if INTERCEPT in grids:
        raise FormulaError("The name Intercept is taken: the estimator adds it where it applies.")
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
    for variable in (v for v in spec.variables if v.code not in dependents):
        rows = builder.rows[variable.code]
        if isinstance(rows, Categories):
            if sample is None:
                terms = (*spec.dependents, *spec.regressors, *spec.group_effects)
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
    calendar = np.arange(len(panel.calendar))[:, None]
    names = map(time_effect_name, panel.calendar.names(dates))
    return {name: 1.0 * (calendar == date) for name, date in zip(names, dates, strict=True)}
