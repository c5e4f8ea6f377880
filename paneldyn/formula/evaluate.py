"""Build the columns of a specification from a frame."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import FormulaError, PanelDataError, listing
from paneldyn.formula.design import Design
from paneldyn.formula.expression import Categories, Evaluation, Rows, is_missing, operate
from paneldyn.formula.memory import Memory
from paneldyn.formula.relative import relative_expressions
from paneldyn.formula.spec import INTERCEPT, Specification, Term, Variable, group_effects_name
from paneldyn.panel import Panel
from paneldyn.panel.frame import as_numbers
from paneldyn.panel.grid import shift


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
    """
    evaluation = Evaluation(spec.formula, frame, panel, namespace, dict(learned or {}), is_new)
    equation = (*spec.dependents, *spec.regressors)
    instruments = [item.term for item in spec.instruments or () if item.term not in equation]
    builder = _Builder(evaluation, spec)
    observed, complete = builder.masks((*equation, *spec.group_effects))
    if subset is not None:
        complete &= subset
    for term in spec.dependents:
        builder.add_dependent(term)
    builder.add(spec.regressors, complete, full_dummies)
    builder.add(list(dict.fromkeys(instruments)), complete, full_dummies=False)
    for term in spec.group_effects:
        builder.add_groups(term, complete)

    grids = builder.grids
    if INTERCEPT in grids:
        raise FormulaError("The name Intercept is taken: the estimator adds it where it applies.")
    grids[INTERCEPT] = np.ones((len(panel.calendar), 1))
    dummies = time_effect_grids(panel, np.any(complete, axis=1)) if spec.time_effects else {}
    grids |= dummies
    relative = relative_expressions(evaluation, spec, builder.rows) if learned is None else ()
    return Design(
        spec,
        panel,
        grids,
        builder.columns,
        tuple(dummies),
        observed,
        complete,
        builder.filled,
        {name: _magnitude(name, grid, panel) for name, grid in grids.items()},
        Memory(evaluation.borrowed, evaluation.learned, relative=relative),
        tuple(
            f"{code} is undefined, and taken as missing, at {panel.describe(where)}."
            for code, rows in evaluation.undefined.items()
            if (where := panel.to_grid(rows, False)).any()
        ),
        subset=subset,
        row_labels=frame.index,
    )


@dataclass(frozen=True)
class Levels:
    """The levels of a categorical: all of them in order, and those in the estimation sample."""

    declared: list[Any]
    seen: list[Any]

    @classmethod
    def of(cls, rows: Categories, sample: BoolArray) -> Levels:
        """Read the levels; those that the formula lists all count as seen."""
        seen = rows.values if rows.fixed_levels else rows.values[sample].remove_unused_categories()
        return cls(rows.values.categories.tolist(), seen.categories.tolist())

    @property
    def coded(self) -> list[Any]:
        """The levels to code."""
        # One level gives no column at all, where the user should hear that it is constant.
        return self.seen if len(self.seen) > 1 else self.declared


def find_levels(
    spec: Specification,
    frame: pd.DataFrame,
    panel: Panel,
    namespace: Mapping[str, Any],
    subset: BoolArray | None = None,
) -> dict[Variable, Levels | None]:
    """Return the levels of each variable that has any values, or None if they are numbers."""
    builder = _Builder(Evaluation(spec.formula, frame, panel, namespace, {}), spec)
    dependents = {term.variables[0].code for term in spec.dependents}
    found: dict[Variable, Levels | None] = {}
    sample = None
    for variable in (v for v in spec.variables if v.code not in dependents):
        rows = builder.rows[variable.code]
        if isinstance(rows, Categories):
            if sample is None:
                complete = builder.masks((*spec.dependents, *spec.regressors, *spec.group_effects))[
                    1
                ]
                sample = panel.to_rows(complete if subset is None else complete & subset, False)
            lagged: Any = operate(rows, panel, variable.lag, variable.diff)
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


def _magnitude(name: str, grid: FloatArray, panel: Panel) -> float:
    largest = max(np.fmax.reduce(grid, None, initial=0), -np.fmin.reduce(grid, None, initial=0))
    if np.isinf(largest):
        raise PanelDataError(
            f"{name} is infinite at {panel.describe(np.isinf(grid))}; the log of zero is a "
            "common cause. Make those values missing, or transform them in another way."
        )
    if largest > 1e60 or 0 < largest < 1e-60:  # fourth powers must stay within a float
        raise PanelDataError(f"The largest value of {name} is {largest:.3g}. Rescale it.")
    return float(largest)


def _as_in_fit(rows: Rows, variable: Variable) -> FloatArray:
    """Return the numbers of a variable that was numeric in the fit, whatever its type is now."""
    if not isinstance(rows, Categories):
        return rows
    numbers = as_numbers(pd.Series(rows.values).astype(object))
    if numbers is None:
        raise PanelDataError(
            f"{variable} held numbers in the fit, and now holds "
            f"{listing(map(repr, rows.values.categories), 3)}. Convert it with pd.to_numeric."
        )
    return numbers


class _Builder:
    """Turns terms into grids: plain numbers directly, and all else through patsy's coding."""

    def __init__(self, evaluation: Evaluation, spec: Specification) -> None:
        self.panel, self.learned = evaluation.panel, evaluation.learned
        codes = dict.fromkeys(variable.code for variable in spec.variables)
        self.rows = {code: evaluation.rows(code) for code in codes}
        for variable in spec.variables:
            rows = self.rows[variable.code]
            # A categorical with no values at all is read as numbers, but must keep its columns.
            if variable in self.learned and isinstance(rows, np.ndarray):
                if not np.isnan(rows).all():
                    raise PanelDataError(f"{variable} was categorical in the fit, and is now not.")
                self.rows[variable.code] = Categories(pd.Categorical(rows.astype(object)))
            elif evaluation.is_new and variable not in self.learned:
                self.rows[variable.code] = _as_in_fit(rows, variable)
        self.grids: dict[str, FloatArray] = {}
        self.columns: dict[Term, tuple[str, ...]] = {}
        self._numeric: dict[Variable, FloatArray] = {}
        self.filled = self.panel.present
        keys = (self.panel.entities.name, self.panel.calendar.name)
        measured = [values for name, values in evaluation.columns.items() if name not in keys]
        if measured and not evaluation.is_new and all(values.hasnans for values in measured):
            has_value = np.any([values.notna().to_numpy() for values in measured], axis=0)
            self.filled = self.panel.to_grid(has_value, False)

    def masks(self, terms: Sequence[Term]) -> tuple[BoolArray, BoolArray]:
        """Find the rows that have the terms' values at their own date, and those that have all."""
        observed, complete = self.filled.copy(), self.filled.copy()
        for variable in dict.fromkeys(v for term in terms for v in term.variables):
            known = self.known(variable)
            complete &= known
            if variable.lag == 0:
                observed &= self.known(Variable(variable.code)) if variable.diff else known
        return observed, complete

    def known(self, variable: Variable) -> BoolArray:
        """Say where on the grid a variable is not missing."""
        if self._is_plain(variable):
            return ~np.isnan(self._grid(variable))
        return self.panel.to_grid(~is_missing(self._rows(variable)), False)

    def add_dependent(self, term: Term) -> None:
        """Add a term that must be one column of numbers."""
        variable = term.variables[0]
        rows = self.rows[variable.code]
        if isinstance(rows, Categories) and rows.values.categories.inferred_type == "boolean":
            self.rows[variable.code] = np.asarray(rows.values.astype(float))
        if len(term.variables) > 1 or not self._is_plain(variable):
            raise FormulaError(f"The dependent variable {term} must be one column of numbers.")
        self.add([term], self.filled, full_dummies=False)

    def add(self, terms: Sequence[Term], sample: BoolArray, full_dummies: bool) -> None:
        """Add the columns of terms that are coded together, with the levels seen in `sample`."""
        for term in terms:
            if all(map(self._is_plain, term.variables)):
                grid, *others = map(self._grid, term.variables)
                self.grids[str(term)] = np.prod([grid, *others], axis=0) if others else grid
                self.columns[term] = (str(term),)
        if any(term not in self.columns for term in terms):
            self._code_with_patsy(terms, self.panel.to_rows(sample, False), full_dummies)

    def add_groups(self, term: Term, sample: BoolArray) -> None:
        """Add the grid that numbers each row's group, for the effects by group and date."""
        number, rows = np.zeros(len(self.panel.cells)), self.panel.to_rows(sample, False)
        for variable in term.variables:
            found = self._rows(variable)
            if not isinstance(found, Categories):
                raise FormulaError(
                    f"{group_effects_name(term)} needs groups, and {variable} holds numbers. Write "
                    f"C({variable}) for its groups, or {variable}:C(<time column>) for a slope at "
                    "each date."
                )
            values = self._on_levels(variable, found, rows)
            codes = np.where(values.codes < 0, np.nan, values.codes)
            number = number * len(values.categories) + codes
        grid = self.panel.to_grid(number)
        self.grids[group_effects_name(term)] = np.where(self.filled, grid, np.nan)

    def _is_plain(self, variable: Variable) -> bool:
        rows = self.rows[variable.code]
        return isinstance(rows, np.ndarray) and rows.ndim == 1

    def _rows(self, variable: Variable) -> Rows:
        return operate(self.rows[variable.code], self.panel, variable.lag, variable.diff)

    def _grid(self, variable: Variable) -> FloatArray:
        if variable in self._numeric:
            return self._numeric[variable]
        if variable.lag:
            grid = shift(self._grid(Variable(variable.code, 0, variable.diff)), variable.lag)
        elif variable.diff:
            base = self._grid(variable.lagged(0, -1))
            _magnitude(variable.code, base, self.panel)  # inf - inf would pass for missing
            grid = base - shift(base, 1)
        else:
            grid = self.panel.to_grid(np.asarray(self.rows[variable.code]))
        grid[~self.filled] = np.nan
        self._numeric[variable] = grid
        return grid

    def _code_with_patsy(self, terms: Sequence[Term], sample: BoolArray, full: bool) -> None:
        factors = {v: self._factor(v, sample) for term in terms for v in term.variables}
        as_patsy = {term: patsy.Term([factors[v] for v in term.variables]) for term in terms}
        termlist = [*([] if full else [patsy.INTERCEPT]), *as_patsy.values()]
        try:
            matrix = patsy.dmatrix(patsy.ModelDesc([], termlist), {}, NA_action="raise")
        except patsy.PatsyError as error:
            raise FormulaError(f"Cannot code {listing(terms)}: {error.message}") from None
        info = matrix.design_info
        for term in (term for term in terms if term not in self.columns):
            span = info.term_slices[as_patsy[term]]
            absent = np.any([factors[v].missing for v in term.variables], axis=0)
            self.columns[term] = tuple(info.column_names[span])
            for name, values in zip(self.columns[term], np.asarray(matrix)[:, span].T, strict=True):
                grid = self.panel.to_grid(np.where(absent, np.nan, values))
                self.grids[name] = np.where(self.filled, grid, np.nan)

    def _factor(self, variable: Variable, sample: BoolArray) -> _Factor:
        rows = self._rows(variable)
        if not isinstance(rows, Categories):
            return _Factor(str(variable), np.where(np.isnan(rows), 0.0, rows), is_missing(rows))
        values, levels = self._on_levels(variable, rows, sample), self.learned[variable]
        coded = patsy.builtins.C(values.fillna(levels[0]), rows.contrast, levels)
        return _Factor(str(variable), coded, values.codes < 0)

    def _on_levels(self, variable: Variable, rows: Categories, sample: BoolArray) -> pd.Categorical:
        """Recode a categorical to the levels of the estimation sample; others become missing."""
        if variable not in self.learned:
            self.learned[variable] = Levels.of(rows, sample).coded
        levels = self.learned[variable]
        values = rows.values.set_categories(pd.Index(levels, dtype=object))
        if not levels:
            raise PanelDataError(f"The sample is empty: {variable} is never known.")
        if (unseen := sample & (values.codes < 0) & ~is_missing(rows)).any():
            raise PanelDataError(
                f"{variable} has levels that the estimation sample did not have: "
                f"{listing(rows.values[unseen].unique())}. Leave those rows out."
            )
        return values


@dataclass(frozen=True, eq=False)
class _Factor:
    """Values that are already computed, behind patsy's protocol for factors."""

    label: str
    values: Any
    missing: BoolArray
    origin: None = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.values
