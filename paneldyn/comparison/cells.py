"""The cells of a comparison, and its rows below the coefficients: terms, facts and the user's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import isinf, isnan, nan
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from paneldyn.comparison.adapters import FACTS, Fit
from paneldyn.comparison.terms import Names, belongs_to, lags_in, listed
from paneldyn.display.latex import as_label, joined
from paneldyn.errors import FormulaError, listing

FIGURES = ["estimate", "std_error", "stat", "pvalue"]
Rows = dict[str, list[Any]]
# What a function raises for a fit that lacks the method or the coefficient that it asks for.
_DOES_NOT_APPLY = (AttributeError, KeyError, FormulaError)


class Estimate(NamedTuple):
    """A coefficient or a function of some. It prints with stars, over its standard error."""

    estimate: float
    std_error: float
    stat: float
    pvalue: float


class Unbounded(Estimate):
    """An estimate whose interval is not bounded. It prints so, in place of its standard error."""


class Statistic(NamedTuple):
    """The outcome of a test. It prints over its p-value."""

    stat: float
    pvalue: float


Cell: TypeAlias = Estimate | Statistic | Real | float | str | None


def read_cell(value: Any, results: object) -> Cell:
    """Return an `Estimate`, a `Statistic`, a number, text or None, for a value from `results`."""
    if isinstance(value, np.ndarray | pd.Series) and value.size == 1:
        value = value.item()
    if value is None or value is pd.NA:
        return None
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, str | Real):
        return value
    if isinstance(value, pd.Series | Mapping):
        if "estimate" in value and "std_error" in value:
            found = _estimate(results, *(float(value.get(name, nan)) for name in FIGURES))
            return Unbounded(*found) if isinf(value.get("upper", nan)) else found
        if "stat" in value and "pvalue" in value:
            return Statistic(float(value["stat"]), float(value["pvalue"]))
    elif isinstance(value, tuple | list) and len(value) == 2:
        if all(isinstance(part, Real) for part in value):
            return _estimate(results, float(value[0]), float(value[1]))
    elif (test := _read_test(value)) is not None:
        return test
    raise TypeError(
        f"a {type(value).__name__} cannot stand in a cell. Give a number, text, a pair (estimate, "
        "standard error), a test, or a frame or a row with 'estimate' and 'std_error'."
    )


def _estimate(
    results: object, estimate: float, error: float, stat: float = nan, pvalue: float = nan
) -> Estimate:
    """Complete an estimate with the test that it is zero, by the fit's own distribution."""
    if error < 0:
        raise TypeError(f"a pair is (estimate, standard error), but the second is {error:g}.")
    if isnan(stat) and error > 0:
        stat = estimate / error
    if isnan(pvalue):
        has_t = getattr(results, "use_t", False) or getattr(results, "debiased", False)
        df = getattr(results, "df_resid_inference", None) or getattr(results, "df_resid", None)
        tail = special.stdtr(df, -abs(stat)) if has_t and df else special.ndtr(-abs(stat))
        pvalue = float(2 * tail)
    return Estimate(estimate, error, stat, pvalue)


def _read_test(value: Any) -> Estimate | Statistic | None:
    """Read a test of ours, of statsmodels or of linearmodels."""
    stat = getattr(value, "stat", getattr(value, "statistic", None))
    pvalue = getattr(value, "pvalue", getattr(value, "pval", None))
    if stat is None or pvalue is None or np.size(stat) != 1:
        return None
    is_t_test = getattr(value, "sd", None) is not None
    parts = (value.effect, value.sd, stat, pvalue) if is_t_test else (stat, pvalue)
    return (Estimate if is_t_test else Statistic)(*(float(np.ravel(part)[0]) for part in parts))


def figures_of(cell: Cell) -> Estimate:
    """Return the figures that a cell has, and NaN for the others."""
    if isinstance(cell, Statistic):
        return Estimate(nan, nan, *cell)
    if isinstance(cell, Estimate):
        return cell
    return Estimate(float(cell) if isinstance(cell, Real) else nan, nan, nan, nan)


def figure(value: float, digits: int) -> str:
    """Print `digits` decimals, and an exponent only for what they would round to zero."""
    fixed = f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}" if value and not float(fixed) else fixed


@dataclass(frozen=True)
class Style:
    """How cells are printed.

    Attributes
    ----------
    below : str
        The member of an `Estimate` that stands in parentheses.
    levels : list of float
        The p-values below which an estimate gets a star each.
    """

    digits: int
    below: str
    levels: Sequence[float]

    def rows(self, label: str, cells: Sequence[Cell]) -> list[tuple[str, ...]]:
        """Print a row of cells, and a second row if any has a standard error or a p-value."""
        upper, lower = zip(*map(self._lines, cells), strict=True)
        is_double = any(lower) or any(isinstance(cell, Estimate) for cell in cells)
        return [(label, *upper), ("", *lower)] if is_double else [(label, *upper)]

    def _lines(self, cell: Cell) -> tuple[str, str]:
        if cell is None or isinstance(cell, str):
            return ("" if cell is None else cell), ""
        if isinstance(cell, Integral):
            return f"{cell:,}", ""
        if isnan(cell.pvalue if isinstance(cell, Statistic) else figures_of(cell).estimate):
            return "n/a", ""
        if isinstance(cell, Statistic):
            return figure(cell.stat, self.digits), f"[{cell.pvalue:.3f}]"
        if not isinstance(cell, Estimate):
            return figure(float(cell), self.digits), ""
        stars = "*" * sum(cell.pvalue < level for level in self.levels)
        below = getattr(cell, self.below)
        is_error = self.below == "std_error"
        text = figure(below, self.digits) if is_error else f"{below:.{self.digits}f}"
        if isinstance(cell, Unbounded):
            text = "unbounded"
        return figure(cell.estimate, self.digits) + stars, "" if isnan(below) else f"({text})"


def indicated_terms(indicate: Any, fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Return the terms behind each row of Yes and No. Effects by group and date always get one."""
    entries = indicate if isinstance(indicate, list | tuple) else [indicate]
    rows: dict[str, list[str]] = {}
    for entry in entries:
        if isinstance(entry, Mapping):
            rows |= {as_label(label): listed(terms) for label, terms in entry.items()}
        else:
            rows |= {term: [term] for term in listed(entry)}
    if empty := [label for label, terms in rows.items() if not terms]:
        raise ValueError(f"indicate= has no terms for {listing(empty)}.")
    named = [term for terms in rows.values() for term in terms if term != "TimeEffects"]
    for fit in fits.values():
        for effects in fit.effects:
            if effects != "TimeEffects" and not any(belongs_to(effects, term) for term in named):
                rows[effects] = [effects]
    return rows


def indicator_rows(terms: Mapping[str, list[str]], fits: Mapping[str, Fit]) -> Rows:
    """Say of each fit whether it has all of a row's terms, some or none."""
    rows = {}
    for label, wanted in terms.items():
        parts = [lag for term in wanted for lag in lags_in(term)]
        found = [[_has(fit, part) for part in parts] for fit in fits.values()]
        rows[label] = ["Yes" if all(has) else "Some" if any(has) else "No" for has in found]
    return rows


def _has(fit: Fit, term: str) -> bool:
    return any(belongs_to(name, term) for name in [*fit.effects, *fit.estimates.index])


def fact_rows(fits: Mapping[str, Fit]) -> Rows:
    """Return the facts that any fit states, in their usual order."""
    stated = dict.fromkeys(name for fit in fits.values() for name in fit.facts)
    names = [name for name in dict.fromkeys([*FACTS, *stated]) if name in stated]
    return {name: [fit.facts.get(name) for fit in fits.values()] for name in names}


def footer_labels(footer: Names, indicators: Rows, facts: Rows, added: Rows) -> Sequence[str]:
    """List the footer's rows. Those of Yes and No come first, unless `footer` places them."""
    if footer is None:
        return [*indicators, *(name for name in facts if name not in added)]
    available = [*facts, *indicators, *added]
    # A usual fact that these fits lack is no mistake, so that one list can serve many tables.
    if unknown := [name for name in listed(footer) if name not in (*available, *FACTS)]:
        raise ValueError(
            f"footer= names {listing(unknown)}, but there are {listing(available, 30)}."
        )
    chosen = [available[available.index(name)] for name in listed(footer) if name in available]
    return [*(name for name in indicators if name not in chosen), *dict.fromkeys(chosen)]


def added_rows(rows: Mapping[str, Any], fits: Mapping[str, Fit]) -> dict[str, list[Cell]]:
    """Return the cells of each row in `rows=`. A frame of several rows gives as many."""
    if not isinstance(rows, Mapping):
        raise TypeError(
            "rows= takes a dict of labels and functions of a fit, such as "
            "{'Long run': lambda res: res.long_run().loc['x']}."
        )
    found: dict[str, list[Cell]] = {}
    for key, source in rows.items():
        label = as_label(key)
        values = list(map(_of_equation, _values(label, source, fits), fits.values()))
        for name, parts in _split_frames(label, values).items():
            found[name] = [_cell(name, *pair) for pair in zip(parts, fits.items(), strict=True)]
    return found


def _values(label: str, source: Any, fits: Mapping[str, Fit]) -> list[Any]:
    """Return a row's value in each column."""
    if callable(source):
        return _computed(label, source, fits)
    if isinstance(source, Mapping | pd.Series):
        given = {str(key): value for key, value in source.items()}
        # A group's label stands for all its columns, unless one has a value of its own.
        names = [(column, fit.group) for column, fit in fits.items()]
        if unknown := [key for key in given if not any(key in pair for pair in names)]:
            raise ValueError(
                f"rows= gives {label!r} for {listing(unknown)}, but the columns are "
                f"{listing(fits, 20)}."
            )
        return [given.get(column, given.get(group)) for column, group in names]
    if not pd.api.types.is_list_like(source):
        return [source] * len(fits)
    if isinstance(source, pd.DataFrame) or len(values := list(source)) != len(fits):
        raise ValueError(
            f"rows= must give {label!r} a function of a fit, or a value for each of the "
            f"{len(fits)} columns."
        )
    return values


def _computed(label: str, function: Callable[[Any], object], fits: Mapping[str, Fit]) -> list[Any]:
    """Call `function` once on each fit. It must apply to one at least, or it is a mistake."""
    values: dict[int, Any] = {}
    failures = []
    for column, fit in fits.items():
        if id(fit.results) in values:  # another equation of the same VAR
            continue
        try:
            values[id(fit.results)] = function(fit.results)
        except Exception as error:
            error.add_note(f"This arose in the row {label!r} of compare, for the fit {column}.")
            if not isinstance(error, _DOES_NOT_APPLY):
                raise
            values[id(fit.results)] = None
            failures.append(error)
    if len(failures) == len(values):
        raise failures[0]
    return [values[id(fit.results)] for fit in fits.values()]


def _of_equation(value: Any, fit: Fit) -> Any:
    """Take a column's own part of a value that is labelled by the equations of its VAR."""
    if fit.equation is None or not isinstance(value, Mapping | pd.Series):
        return value
    is_by_equation = set(value.keys()) <= set(fit.results.params.columns)
    return value.get(fit.equation) if is_by_equation else value


def _split_frames(label: str, values: list[Any]) -> dict[str, list[Any]]:
    frames = [value for value in values if isinstance(value, pd.DataFrame)]
    by_name = [_rows_of(value) if isinstance(value, pd.DataFrame) else {} for value in values]
    if all(len(frame) <= 1 for frame in frames):
        pairs = zip(values, by_name, strict=True)
        return {label: [_only_row(value, rows) for value, rows in pairs]}
    if len(frames) < sum(value is not None for value in values):
        raise TypeError(f"rows= gives {label!r} several rows for some fits, and one for others.")
    names = dict.fromkeys(name for rows in by_name for name in rows)
    return {joined(label, name): [rows.get(name) for rows in by_name] for name in names}


def _only_row(value: Any, rows: dict[str, pd.Series]) -> Any:
    return next(iter(rows.values()), None) if isinstance(value, pd.DataFrame) else value


def _rows_of(frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        ", ".join(map(str, name)) if isinstance(name, tuple) else str(name): row
        for name, row in frame.iterrows()
    }


def _cell(label: str, value: Any, column: tuple[str, Fit]) -> Cell:
    try:
        return read_cell(value, column[1].results)
    except TypeError as error:
        raise TypeError(f"In the row {label!r} of {column[0]}, {error}") from None
