"""Several fits side by side, as in a journal's table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from math import isnan
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, probability, whole_number
from paneldyn.comparison.adapters import FACTS, Fit, read_fits
from paneldyn.comparison.layout import Layout
from paneldyn.display.table import number
from paneldyn.errors import listing
from paneldyn.formula.names import find_name, term_of

Names = str | Sequence[str] | None

_LEVELS = (0.1, 0.05, 0.01)
_PRECISION = {
    "std_errors": ("std_error", "Standard errors"),
    "tstats": ("stat", "z or t statistics"),
    "pvalues": ("pvalue", "P-values"),
}


class Comparison:
    """The table that `compare` returns. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : DataFrame
        The figures at full precision, as coefficients by fits; NaN where a fit has none.
    statistics : DataFrame
        The rows below the coefficients, unformatted.
    """

    def __init__(self, figures: pd.DataFrame, statistics: pd.DataFrame, layout: Layout) -> None:
        self.params, self.std_errors, self.tstats, self.pvalues = (
            figures.xs(name, axis=1, level=1)
            for name in ("estimate", "std_error", "stat", "pvalue")
        )
        self.statistics, self._layout = statistics, layout

    def as_text(self) -> str:
        """Return fixed-width text."""
        return self._layout.as_text()

    def as_html(self) -> str:
        """Return an HTML table."""
        return self._layout.as_html()

    def as_latex(self) -> str:
        """Return a tabular environment, which needs no package."""
        return self._layout.as_latex()

    def as_csv(self) -> str:
        """Return comma-separated values."""
        return self._layout.table().as_csv()

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text. The row below a coefficient has an empty label."""
        rows = [*self._layout.coefficients, *self._layout.statistics]
        return pd.DataFrame([r[1:] for r in rows], [r[0] for r in rows], self.params.columns)

    @property
    def summary(self) -> Comparison:
        """The table itself, for those who are used to linearmodels' `compare`."""
        return self

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def compare(
    results: Mapping[Any, Any] | Sequence[Any],
    *,
    stars: bool | Sequence[float] = True,
    precision: Literal["std_errors", "tstats", "pvalues"] = "std_errors",
    digits: int = 4,
    keep: Names = None,
    drop: Names = None,
    indicate: Names = None,
    rename: Mapping[str, str] | None = None,
) -> Comparison:
    """Set fits of paneldyn, statsmodels and linearmodels side by side.

    Parameters
    ----------
    results : dict or list
        The fits, by the labels of their columns. Those in a list are numbered.
    stars : bool or list of float
        The p-values below which an estimate gets a star each: 0.1, 0.05 and 0.01 by default.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        The decimals. A figure that they would hide gets an exponent.
    keep, drop : str or list of str
        The coefficients to show, in that order, or to leave out. The name of a term, such as
        ``"TimeEffects"`` or ``"C(sector)"``, stands for all its columns.
    indicate : str or list of str
        Terms to show as one row that says which fits have them.
    rename : dict
        New labels for coefficients or for the rows below them. Coefficients of different fits
        that get the same label share a row. The other options take the original names.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> fits = {"Within": pdyn.within("n ~ L.n + w", firms).fit()}
    >>> pdyn.compare(fits, digits=3).to_frame()["Within"].iloc[0]
    '0.816***'
    """
    column, caption = _PRECISION[one_of("precision", precision, list(_PRECISION))]
    levels, digits = _star_levels(stars), whole_number("digits", digits, 0)
    fits = read_fits(results)
    names = coefficient_names(fits)
    terms = [*names, *("TimeEffects" for fit in fits.values() if fit.time_effects)]
    hidden = {*select("drop", drop, terms), *select("indicate", indicate, terms)}
    shown = [n for n in (names if keep is None else select("keep", keep, names)) if n not in hidden]
    statistics = _statistics(fits, _listed(indicate))

    renamed = {old: str(new) for old, new in dict(rename or {}).items()}
    # Fits may spell one coefficient differently. A label for its very spelling comes first.
    labels = {name: new for old, new in renamed.items() for name in names if find_name(old, [name])}
    labels |= {old: new for old, new in renamed.items() if old in names or not _finds(old, names)}
    if unknown := [old for old in labels if old not in [*names, *statistics.index]]:
        raise ValueError(f"rename= names {listing(unknown)}, but there are {listing(names, 20)}.")
    figures = _figures(fits, shown, labels)
    statistics = statistics.rename(index=labels)

    notes = [f"{caption} in parentheses."]
    if levels:
        notes.append(", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, 1)))
    rows = [tuple(map(_fact, row)) for row in statistics.itertuples()]
    layout = Layout(
        list(fits), list(_coefficient_rows(figures, column, levels, digits)), rows, notes
    )
    return Comparison(figures, statistics, layout)


def coefficient_names(fits: Mapping[str, Fit]) -> list[str]:
    """List the coefficients of all fits, in the order in which they first appear."""
    return list(dict.fromkeys(name for fit in fits.values() for name in fit.estimates.index))


def belongs_to(name: str, term: str) -> bool:
    """Say whether a coefficient is `term`, or one of the columns of a categorical `term`."""
    # In a system, the columns of each equation count: 'gdp:TimeEffects[1980]'.
    stem = re.sub(r"\[.*?\](?=:|$)", "", name)
    if term in (name, stem) or (term == "TimeEffects" and stem.endswith(f":{term}")):
        return True
    return any(find_name(term, [spelling]) for spelling in (name, term_of(name)))


def select(option: str, wanted: Names, names: Sequence[str]) -> list[str]:
    """Return the coefficients that an option asks for; each entry must match at least one."""
    chosen: list[str] = []
    for term in _listed(wanted):
        if not (matches := [name for name in names if belongs_to(name, term)]):
            raise ValueError(f"{option}= names {term!r}, but there are {listing(names, 20)}.")
        chosen += matches
    return list(dict.fromkeys(chosen))


def _finds(typed: str, names: Sequence[str]) -> bool:
    return any(find_name(typed, [name]) for name in names)


def _listed(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _star_levels(stars: Any) -> Sequence[float]:
    if not pd.api.types.is_list_like(stars):
        return _LEVELS if flag("stars", stars) else ()
    return sorted({probability("stars", level) for level in stars}, reverse=True)


def _figures(fits: Mapping[str, Fit], shown: list[str], labels: Mapping[str, str]) -> pd.DataFrame:
    """Line up the estimates, with columns by (fit, figure)."""
    rows = list(dict.fromkeys(labels.get(name, name) for name in shown))
    parts = {}
    for label, fit in fits.items():
        own = fit.estimates[fit.estimates.index.isin(shown)].rename(index=labels)
        if own.index.has_duplicates:
            twice = listing(own.index[own.index.duplicated()])
            raise ValueError(f"{label} has two coefficients called {twice}. Rename one.")
        parts[label] = own.reindex(rows)
    return pd.concat(parts, axis=1)


def _statistics(fits: Mapping[str, Fit], indicated: list[str]) -> pd.DataFrame:
    rows: dict[str, list[Any]] = {
        term: ["Yes" if _has(fit, term) else "No" for fit in fits.values()] for term in indicated
    }
    for name in dict.fromkeys([*FACTS, *(name for fit in fits.values() for name in fit.facts)]):
        if any(name in fit.facts for fit in fits.values()):
            rows[name] = [fit.facts.get(name) for fit in fits.values()]
    return pd.DataFrame(list(rows.values()), list(rows), list(fits), dtype=object)


def _has(fit: Fit, term: str) -> bool:
    has_columns = any(belongs_to(name, term) for name in fit.estimates.index)
    return has_columns or (term == "TimeEffects" and fit.time_effects)


def _fact(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, Integral):
        return f"{value:,}"
    return "n/a" if isnan(value) else f"{value:.3f}"


def _coefficient_rows(
    figures: pd.DataFrame, below: str, levels: Sequence[float], digits: int
) -> Iterable[tuple[str, ...]]:
    estimates, pvalues, others = (
        figures.xs(name, axis=1, level=1).to_numpy() for name in ("estimate", "pvalue", below)
    )
    stars = np.sum(pvalues[..., None] < np.array(levels), axis=-1)
    for row, name in enumerate(figures.index):
        pairs = zip(estimates[row], stars[row], strict=True)
        yield (name, *(number(value, digits) + "*" * count for value, count in pairs))
        texts = (
            number(v, digits) if below == "std_error" else f"{v:.{digits}f}" for v in others[row]
        )
        yield ("", *("" if text in ("", "nan") else f"({text})" for text in texts))
