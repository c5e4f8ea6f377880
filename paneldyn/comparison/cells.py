"""The cells of a comparison, and its rows below the coefficients: terms, facts and the user's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isclose, isinf, isnan, nan
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import flag, probability, whole_number
from paneldyn.comparison.adapters import FACTS, Fit
from paneldyn.comparison.terms import Names, belongs_to, lags_in, listed
from paneldyn.display.latex import as_label, joined
from paneldyn.errors import FormulaError, listing
from paneldyn.inference.hypothesis import HypothesisTest, pvalue_text

FIGURES = ["estimate", "std_error", "stat", "pvalue"]
_MOST_DIGITS = 15
_STAR_LEVELS = (0.1, 0.05, 0.01)
_NAMES_PVALUES = re.compile(r"\bp[- ]?val(ue)?s?\b", re.IGNORECASE)
# The rows at the foot that only a test has.
_TEST_FACTS = ("Test", "Statistic")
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
    """The outcome of a test. It prints over its standardised value `z`, if any, and its p-value."""

    stat: float
    pvalue: float
    z: float = nan


class StarredStatistic(Statistic):
    """The outcome of a test that is the subject of its table, and so gets stars."""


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
            return _read_row(value, results)
        if "stat" in value and "pvalue" in value:
            return Statistic(float(value["stat"]), float(value["pvalue"]))
    elif isinstance(value, tuple | list) and len(value) == 2:
        if all(isinstance(part, Real) for part in value):
            return _tested(float(value[0]), float(value[1]), _fits_df(results))
    elif (test := _read_test(value)) is not None:
        return test
    raise TypeError(
        f"a {type(value).__name__} cannot stand in a cell. Give a number, text, a pair (estimate, "
        "standard error), a test, or a frame or a row with 'estimate' and 'std_error'."
    )


def _read_row(row: Any, results: object) -> Estimate:
    """Read an estimate. Use the row's p-value, even if NaN; without one, use its interval."""
    estimate, error, stat, pvalue = (float(row.get(name, nan)) for name in FIGURES)
    lower, upper = (float(row.get(name, nan)) for name in ("lower", "upper"))
    if "pvalue" in row:
        found = Estimate(estimate, error, stat, pvalue)
    elif "lower" in row and "upper" in row:
        alpha = getattr(row, "attrs", {}).get("alpha", 0.05)  # a response records its level
        df = _interval_df(estimate - lower, upper - estimate, error, alpha, results)
        found = _tested(estimate, error, df, stat)
    else:
        found = _tested(estimate, error, _fits_df(results), stat)
    return Unbounded(*found) if isinf(lower) or isinf(upper) else found


def _fits_df(results: object) -> float:
    """Return the degrees of freedom of a fit's t tests, which are infinite for normal tests."""
    has_t = getattr(results, "use_t", False) or getattr(results, "debiased", False)
    df = getattr(results, "df_resid_inference", None) or getattr(results, "df_resid", None)
    return float(df) if has_t and df else inf


def _interval_df(below: float, above: float, error: float, alpha: float, results: object) -> float:
    """Return the degrees of freedom of the t test that agrees with an interval; NaN if none does.

    `below` and `above` are the distances from the estimate to the bounds, at the level `alpha`.
    """
    if isinf(above) or not (error > 0 and isclose(below, above, rel_tol=1e-6)):
        return nan
    if getattr(results, "_combination_df", None) is None:
        return _fits_df(results)
    # Each estimate has its own degrees of freedom, which only its interval reveals.
    critical, level = above / error, 1 - alpha / 2
    return float(special.stdtridf(level, critical)) if critical > special.ndtri(level) else nan


def _tested(estimate: float, error: float, df: float, stat: float = nan) -> Estimate:
    """Complete an estimate with the t test that it is zero."""
    if error < 0:
        raise TypeError(f"a pair is (estimate, standard error), but the second is {error:g}.")
    if isnan(stat) and error > 0:
        stat = estimate / error
    tail = special.ndtr(-abs(stat)) if isinf(df) else special.stdtr(df, -abs(stat))
    return Estimate(estimate, error, stat, float(2 * tail))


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
        return Estimate(nan, nan, cell.stat, cell.pvalue)
    if isinstance(cell, Estimate):
        return cell
    return Estimate(float(cell) if isinstance(cell, Real) else nan, nan, nan, nan)


def figure(value: float, digits: int) -> str:
    """Print `digits` decimals, or scientific notation if the value would round to zero."""
    fixed = f"{value:.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}" if value and not float(fixed) else fixed


def checked_digits(digits: int) -> int:
    """Read the option `digits`."""
    if whole_number("digits", digits, 0) > _MOST_DIGITS:
        raise ValueError(
            f"digits={digits}: a float has only {_MOST_DIGITS} reliable digits. Use "
            f"digits={_MOST_DIGITS} or fewer."
        )
    return int(digits)


def star_levels(stars: Any) -> Sequence[float]:
    """Read the option `stars`, as falling p-values."""
    if not pd.api.types.is_list_like(stars):
        return _STAR_LEVELS if flag("stars", stars) else ()
    return sorted({probability("stars", level) for level in stars}, reverse=True)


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
    below: str = "std_error"
    levels: Sequence[float] = ()

    def key_to_stars(self) -> list[str]:
        """Return the line that explains the stars, if there are any."""
        key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(self.levels, 1))
        return [key] if key else []

    def rows(self, label: str, cells: Sequence[Cell], name: str = "") -> list[tuple[str, ...]]:
        """Print a row of cells, and a second row if any has a standard error or a p-value.

        The row's own `name` says whether its plain numbers are p-values.
        """
        if _NAMES_PVALUES.search(name):
            cells = [
                pvalue_text(cell, self.digits)
                if isinstance(cell, float) and 0 <= cell <= 1
                else cell
                for cell in cells
            ]
        upper, lower = zip(*map(self._lines, cells), strict=True)
        is_double = any(lower) or any(isinstance(cell, Estimate) for cell in cells)
        scores = [self._score(cell) for cell in cells]
        below = [*([scores] if any(scores) else []), *([lower] if is_double else [])]
        return [(label, *upper), *(("", *line) for line in below)]

    def _score(self, cell: Cell) -> str:
        return f"z = {cell.z:.2f}" if isinstance(cell, Statistic) and not isnan(cell.z) else ""

    def _lines(self, cell: Cell) -> tuple[str, str]:
        if cell is None or isinstance(cell, str):
            return ("" if cell is None else cell), ""
        if isinstance(cell, Integral):
            return f"{cell:,}", ""
        if isnan(cell.pvalue if isinstance(cell, Statistic) else figures_of(cell).estimate):
            return "n/a", ""
        if isinstance(cell, Statistic):
            stars = self._stars(cell.pvalue) if isinstance(cell, StarredStatistic) else ""
            return figure(cell.stat, self.digits) + stars, f"[{pvalue_text(cell.pvalue)}]"
        if not isinstance(cell, Estimate):
            return figure(float(cell), self.digits), ""
        return figure(cell.estimate, self.digits) + self._stars(cell.pvalue), self._precision(cell)

    def _stars(self, pvalue: float) -> str:
        return "*" * sum(pvalue < level for level in self.levels)

    def _precision(self, cell: Estimate) -> str:
        """Print what stands in parentheses below an estimate."""
        if isinstance(cell, Unbounded):
            return "(unbounded)"
        if isnan(value := getattr(cell, self.below)):
            return ""
        if self.below == "stat":
            return f"({value:.{self.digits}f})"
        return f"({(pvalue_text if self.below == 'pvalue' else figure)(value, self.digits)})"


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
    rows: Rows = {}
    for label, wanted in terms.items():
        parts = [lag for term in wanted for lag in lags_in(term)]
        rows[label] = [_indicator(fit, parts) for fit in fits.values()]
    return rows


def _indicator(fit: Fit, terms: Sequence[str]) -> str | None:
    if isinstance(fit.results, HypothesisTest):
        return None
    has = [_has(fit, term) for term in terms]
    return "Yes" if all(has) else "Some" if any(has) else "No"


def _has(fit: Fit, term: str) -> bool:
    return any(belongs_to(name, term) for name in [*fit.effects, *fit.estimates.index])


def fact_rows(fits: Mapping[str, Fit]) -> Rows:
    """Return the facts that any fit states, in their usual order."""
    stated = dict.fromkeys(name for fit in fits.values() for name in fit.facts)
    names = [name for name in dict.fromkeys([*_TEST_FACTS, *FACTS, *stated]) if name in stated]
    return {name: [fit.facts.get(name) for fit in fits.values()] for name in names}


def footer_labels(footer: Names, indicators: Rows, facts: Rows, added: Rows) -> Sequence[str]:
    """List the footer's rows. The Yes/No rows come first, unless `footer` places them."""
    if footer is None:
        return [*indicators, *(name for name in facts if name not in added)]
    available = [*facts, *indicators, *added]
    # A usual fact that these fits lack is no mistake, so that one list can serve many tables.
    if unknown := [
        name for name in listed(footer) if name not in (*available, *_TEST_FACTS, *FACTS)
    ]:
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
