"""Turn the terms of a formula into grids of dates by entities, and measure their size."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design.absorbed import number_levels
from paneldyn.design.expression import Categories, Evaluation, Rows, is_missing, operate
from paneldyn.design.order import in_calendar_order
from paneldyn.design.size import MAX_DUMMIES, require_few_dummies, require_room
from paneldyn.errors import FormulaError, PanelDataError, listing
from paneldyn.formula.spec import (
    Specification,
    Term,
    Variable,
    absorbed_name,
    category_names,
    group_effects_name,
)
from paneldyn.formula.syntax import quote
from paneldyn.panel import Panel
from paneldyn.panel.frame import as_numbers
from paneldyn.panel.grid import shift

# `remove_data` replaces each level that is an id by this prefix and a number.
HIDDEN_LEVEL = "entity #"
_ENTITIES_TRIED = 200
# A column's maximum over all rows stands in for its maximum over the estimation sample, if the two
# are within this factor of each other.
_NEAR = 1e3
# Values below this share of a column's maximum risk being mistaken for rounding error.
_DWARFED = 10 * VANISHED


@dataclass(frozen=True)
class Levels:
    """The levels of a categorical: all of them in order, and those in the estimation sample."""

    declared: list[Any]
    seen: list[Any]

    @classmethod
    def of(cls, rows: Categories, sample: BoolArray) -> Levels:
        """Read the levels; those that the formula lists all count as seen."""
        declared = seen = rows.values.categories
        if not rows.fixed_levels:  # counted, since remove_unused_categories would sort all rows
            codes = rows.values.codes[sample]
            seen = declared[np.bincount(codes[codes >= 0], minlength=len(declared)) > 0]
        return cls(declared.tolist(), seen.tolist())

    @property
    def coded(self) -> list[Any]:
        """The levels to code."""
        # A single level would give no column. With all declared levels the dummies exist, and the
        # fit then reports them as constant.
        return self.seen if len(self.seen) > 1 else self.declared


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


def _require_one_spelling(name: str, levels: list[Any]) -> None:
    if twins := [label for label, count in Counter(map(str, levels)).items() if count > 1]:
        raise PanelDataError(
            f"{name} spells {listing(twins)} both as a number and as text. Give the column one "
            "type, for instance with .astype(str)."
        )


class Builder:
    """Turns terms into grids: plain numbers directly, and all else through patsy's coding."""

    def __init__(
        self,
        evaluation: Evaluation,
        spec: Specification,
        keeps_empty_rows: bool = False,
        subset: BoolArray | None = None,
    ) -> None:
        self.evaluation, self.spec = evaluation, spec
        self.panel, self.learned = evaluation.panel, evaluation.learned
        terms = {*spec.dependents, *spec.regressors, *(i.term for i in spec.instruments or ())}
        require_room(len(terms), self.panel)
        codes = dict.fromkeys(variable.code for variable in spec.variables)
        self.rows = {code: in_calendar_order(evaluation, code) for code in codes}
        for variable in replace(spec, absorbed=()).variables:
            rows = self.rows[variable.code]
            # A categorical with no values at all is read as numbers, but must keep its columns.
            if variable in self.learned and isinstance(rows, np.ndarray):
                if not np.isnan(rows).all():
                    raise PanelDataError(
                        f"{variable} was categorical in the fit, and now holds numbers. Give it "
                        "the labels that it had in the fit."
                    )
                self.rows[variable.code] = Categories(pd.Categorical(rows.astype(object)))
            elif evaluation.is_new and variable not in self.learned:
                self.rows[variable.code] = _as_in_fit(rows, variable)
        self.grids: dict[str, FloatArray] = {}
        self.columns: dict[Term, tuple[str, ...]] = {}
        self._numeric: dict[Variable, FloatArray] = {}
        self.filled = self.panel.present
        keys = (self.panel.entities.name, self.panel.calendar.name)
        measured = [values for name, values in evaluation.columns.items() if name not in keys]
        drops_empty_rows = not (keeps_empty_rows or evaluation.is_new)
        if drops_empty_rows and measured and all(values.hasnans for values in measured):
            has_value = np.any([values.notna().to_numpy() for values in measured], axis=0)
            self.filled = self.panel.to_grid(has_value, False)
        self.subset = subset
        if subset is not None:
            self._leave_out(subset)
        for text, variables in spec.ratios:
            if not evaluation.is_new and self._may_divide(variables):
                raise FormulaError(
                    f"{text} is not a ratio: in a formula a / b nests, and stands for a + a:b. For "
                    f"the ratio write I({text})."
                )

    def _leave_out(self, subset: BoolArray) -> None:
        """Blank the entities wholly outside the subset, and any infinite value outside it."""
        self.filled = self.filled & subset.any(axis=0)
        for code, rows in self.rows.items():
            if isinstance(rows, np.ndarray) and (is_infinite := np.isinf(rows)).any():
                is_outside = ~self.panel.to_rows(subset, False)
                self.rows[code] = np.where((is_infinite.T & is_outside).T, np.nan, rows)

    def masks(self, terms: Sequence[Term]) -> tuple[BoolArray, BoolArray]:
        """Return two masks: rows with the terms' current values, and rows with their lags too."""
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
            raise FormulaError(
                f"The dependent variable {term} must be one column of numbers. Make such a column, "
                "and put its name on the left."
            )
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
                    f"C({variable}):TimeEffects for an effect of each group and date. For a slope "
                    f"at each date, write {variable}:C({quote(self.panel.calendar.name)})."
                )
            values = self._on_levels(variable, found, rows)
            codes = np.where(values.codes < 0, np.nan, values.codes)
            number = number * len(values.categories) + codes
        grid = self.panel.to_grid(number)
        self.grids[group_effects_name(term)] = np.where(self.filled, grid, np.nan)

    def add_absorbed(self, term: Term) -> pd.Index:
        """Add the grid that numbers each row's level of a term in absorb(); return the levels."""
        categories = [cast(Categories, self._rows(variable)).values for variable in term.variables]
        names = category_names(term)
        for name, values in zip(names, categories, strict=True):
            if values.categories.inferred_type.startswith("mixed"):
                _require_one_spelling(name, values.categories.tolist())
        numbers, levels = number_levels(categories, names)
        self.grids[absorbed_name(term)] = np.where(self.filled, self.panel.to_grid(numbers), np.nan)
        return levels

    def notes(self) -> Iterator[str]:
        """Yield warnings about terms that gave no column, or that have undefined values."""
        if empty := [term for term, names in self.columns.items() if not names]:
            yield (
                f"Dropped {listing(empty)}: a categorical with one level gives no column. Leave it "
                "out of the formula."
            )
        wanted = True if self.subset is None else self.subset
        for code, rows in self.evaluation.undefined.items():
            if rows.any() and (where := self.panel.to_grid(rows, False) & wanted).any():
                yield f"{code} is undefined, and taken as missing, at {self.panel.describe(where)}."

    def _may_divide(self, variables: Sequence[Variable]) -> bool:
        """Say whether ``a / b`` looks like a division, and not like nesting.

        It does if all the variables are numeric, and a is not a 0/1 dummy.
        """
        if not all(v.code in self.rows and self._is_plain(v) for v in variables):
            return False
        return not np.isin(np.nan_to_num(np.asarray(self.rows[variables[0].code])), (0, 1)).all()

    def _is_plain(self, variable: Variable) -> bool:
        rows = self.rows[variable.code]
        return isinstance(rows, np.ndarray) and rows.ndim == 1

    def _rows(self, variable: Variable) -> Rows:
        return operate(self.rows[variable.code], self.panel, variable.lag, variable.diff)

    def _grid(self, variable: Variable) -> FloatArray:
        if variable in self._numeric:
            return self._numeric[variable]
        if abs(variable.lag) > (n_dates := len(self.panel.calendar)):  # all share one empty grid
            return self._grid(replace(variable, lag=n_dates))
        if variable.lag:
            grid = shift(self._grid(Variable(variable.code, 0, variable.diff)), variable.lag)
        elif variable.diff:
            base = self._grid(variable.lagged(0, -1))
            magnitude(variable.code, base, self.panel)  # inf - inf would pass for missing
            grid = base - shift(base, 1)
        else:
            grid = self.panel.to_grid(np.asarray(self.rows[variable.code]))
        grid[~self.filled] = np.nan
        self._numeric[variable] = grid
        return grid

    def _code_with_patsy(self, terms: Sequence[Term], sample: BoolArray, full: bool) -> None:
        self._check_size([term for term in terms if term not in self.columns], sample)
        variables = dict.fromkeys(v for term in terms for v in term.variables)
        factors = {variable: self._factor(variable, sample) for variable in variables}
        as_patsy = {term: patsy.Term([factors[v] for v in term.variables]) for term in terms}
        termlist = [*([] if full else [patsy.INTERCEPT]), *as_patsy.values()]
        try:
            matrix = patsy.dmatrix(patsy.ModelDesc([], termlist), {}, NA_action="raise")
        except (patsy.PatsyError, IndexError, TypeError) as error:  # the last two of a contrast
            reason = getattr(error, "message", "C() takes one variable. Cross two as C(a):C(b).")
            raise FormulaError(f"Cannot code {listing(terms)}: {reason}") from None
        info = matrix.design_info
        for term in (term for term in terms if term not in self.columns):
            span = info.term_slices[as_patsy[term]]
            absent = np.any([factors[v].missing for v in term.variables], axis=0)
            self.columns[term] = tuple(info.column_names[span])
            for name, values in zip(self.columns[term], np.asarray(matrix)[:, span].T, strict=True):
                grid = self.panel.to_grid(np.where(absent, np.nan, values))
                self.grids[name] = np.where(self.filled, grid, np.nan)

    def _check_size(self, terms: Sequence[Term], sample: BoolArray) -> None:
        """Count the columns that coding will give, and refuse too many."""
        widths = {}
        for term in terms:
            sizes = [self._size(variable, sample) for variable in term.variables]
            # Each categorical loses at most its base level. But patsy's work grows with the full
            # product of the levels, so that product counts once it is past the limit.
            least = prod(max(size - 1, 1) for size in sizes)
            widths[term] = prod(sizes) if prod(sizes) > MAX_DUMMIES + 1 else least
        require_few_dummies(widths, self.panel)
        widest = max(widths, key=widths.__getitem__)
        require_room(len(self.grids) + sum(widths.values()), self.panel, widest)

    def _size(self, variable: Variable, sample: BoolArray) -> int:
        """Count the levels of a categorical (at least two), or a numeric variable's columns."""
        rows = self.rows[variable.code]
        if isinstance(rows, Categories):
            return max(len(self._levels(variable, sample)), 2)
        return prod(rows.shape[1:])

    def _levels(self, variable: Variable, sample: BoolArray) -> list[Any]:
        """Return the levels of a categorical in the estimation sample, and learn them."""
        if variable not in self.learned:
            rows = cast(Categories, self._rows(variable))
            self.learned[variable] = Levels.of(rows, sample).coded
        levels: list[Any] = self.learned[variable]
        if not levels:
            raise PanelDataError(
                f"The sample is empty: {variable} is never known. Leave it out of the formula."
            )
        _require_one_spelling(str(variable), levels)
        return levels

    def _factor(self, variable: Variable, sample: BoolArray) -> _Factor:
        rows = self._rows(variable)
        if not isinstance(rows, Categories):
            return _Factor(str(variable), np.where(np.isnan(rows), 0.0, rows), is_missing(rows))
        values, levels = self._on_levels(variable, rows, sample), self.learned[variable]
        coded = patsy.builtins.C(values.fillna(levels[0]), rows.contrast, levels)
        return _Factor(str(variable), coded, values.codes < 0)

    def _on_levels(self, variable: Variable, rows: Categories, sample: BoolArray) -> pd.Categorical:
        """Recode a categorical to the levels of the estimation sample; others become missing."""
        levels = self._levels(variable, sample)
        if levels[0] == f"{HIDDEN_LEVEL}1":
            raise PanelDataError(
                f"The levels of {variable} are ids, which were removed with the data. To predict, "
                "save the results with remove_data=False."
            )
        values = rows.values.set_categories(pd.Index(levels, dtype=object))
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


def magnitude(name: str, grid: FloatArray, panel: Panel) -> float:
    """Return the largest absolute value of a grid, and refuse one that arithmetic cannot hold."""
    largest = max(np.fmax.reduce(grid, None, initial=0), -np.fmin.reduce(grid, None, initial=0))
    if np.isinf(largest):
        raise PanelDataError(
            f"{name} is infinite at {panel.describe(np.isinf(grid))}; the log of zero is a common "
            "cause. Make those values missing."
        )
    if largest > 1e60 or 0 < largest < 1e-60:  # fourth powers must stay within a float
        raise PanelDataError(f"The largest value of {name} is {largest:.3g}. Rescale it.")
    return float(largest)


def sample_magnitudes(
    grids: Mapping[str, FloatArray], complete: BoolArray, panel: Panel
) -> tuple[dict[str, float], list[str]]:
    """Return each column's largest absolute value on the complete rows, and outlier warnings.

    Only complete rows count, so that a code such as 999999999999 in an unused row does not make the
    sample look like rounding error. To save a pass over a large panel, a few entities are checked
    first, and all are read only if the overall maximum is far above theirs.
    """
    step = max(complete.shape[1] // _ENTITIES_TRIED, 1)
    tried = np.ascontiguousarray(complete[:, ::step])
    sizes, notes = {}, []
    for name, grid in grids.items():
        sizes[name] = size = magnitude(name, grid, panel)
        if grid.shape != complete.shape or not size:
            continue
        values = _sizes(grid[:, ::step][tried])
        if step == 1 or size > _NEAR * values.max(initial=0):
            values = values if step == 1 else _sizes(grid[complete])
            # A column that is zero on these rows may still be an instrument, by its lags.
            others = values if len(values) else _sizes(grid[:, complete.any(axis=0)])
            sizes[name] = size = float(others.max(initial=0))
        if 2 * np.count_nonzero(values < _DWARFED * size) > len(values) and _are_data(values):
            notes.append(
                f"{name} reaches over {1 / _DWARFED:.0e} times its usual size at "
                f"{panel.describe(complete & (np.abs(grid) == size))}. Its other values may "
                "therefore be mistaken for rounding error, and be dropped as regressors or "
                "instruments. If the large value is a code for a missing value, make it missing."
            )
    return sizes, notes


def _sizes(values: FloatArray) -> FloatArray:
    """Return the absolute values that are neither zero nor missing."""
    sizes = np.abs(values)
    return sizes[sizes > 0]


def _are_data(values: FloatArray) -> bool:
    """Say whether small values are real data, and not rounding error from differencing."""
    return bool(np.median(values) > 1e-9)
