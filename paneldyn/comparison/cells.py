"""What a cell of a comparison can hold, and how it is printed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import isnan, nan
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

FIGURES = ["estimate", "std_error", "stat", "pvalue"]


class Estimate(NamedTuple):
    """A coefficient or a function of some. It prints with stars, over its standard error."""

    estimate: float
    std_error: float
    stat: float
    pvalue: float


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
            return _estimate(results, *(float(value.get(name, nan)) for name in FIGURES))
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
        return figure(cell.estimate, self.digits) + stars, "" if isnan(below) else f"({text})"
