"""Several fits side by side, as in a journal's table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, probability, whole_number
from paneldyn.comparison.adapters import Fit, by_equation, read_fits
from paneldyn.comparison.cells import (
    FIGURES,
    Cell,
    Estimate,
    Statistic,
    Style,
    added_rows,
    fact_rows,
    figures_of,
    footer_labels,
    indicated_terms,
    indicator_rows,
)
from paneldyn.comparison.layout import Layout
from paneldyn.comparison.terms import Names, coefficient_names, in_one_spelling, listed, select
from paneldyn.display.latex import as_label
from paneldyn.errors import listing
from paneldyn.formula.names import find_name

_MOST_DIGITS, _FACT_DIGITS = 15, 3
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
        The rows below the coefficients, unformatted. An added row has its estimate or statistic.
    added : DataFrame
        The `estimate`, `std_error`, `stat` and `pvalue` of the added rows, by (fit, figure).
    """

    def __init__(
        self,
        figures: pd.DataFrame,
        statistics: pd.DataFrame,
        layout: Layout,
        added: pd.DataFrame | None = None,
    ) -> None:
        self.params, self.std_errors, self.tstats, self.pvalues = (
            figures.xs(name, axis=1, level=1) for name in FIGURES
        )
        self.statistics, self.added, self._layout = statistics, added, layout

    def as_text(self) -> str:
        """Return fixed-width text."""
        return self._layout.as_text()

    def as_html(self) -> str:
        """Return an HTML table."""
        return self._layout.as_html()

    def as_latex(self, *, booktabs: bool = False, longtable: bool = False) -> str:
        """Return a tabular environment, which by default needs no package.

        Parameters
        ----------
        booktabs : bool
            Use that package's rules, and hang the stars outside the column, as journals do.
        longtable : bool
            Use that package's environment, which breaks across pages and repeats the headings.
        """
        return self._layout.as_latex(flag("booktabs", booktabs), flag("longtable", longtable))

    def as_csv(self) -> str:
        """Return comma-separated values."""
        return self._layout.as_csv()

    def to_frame(self) -> pd.DataFrame:
        """Return the cells as text. The row below a coefficient has an empty label."""
        rows = self._layout.rows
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
    indicate: Names | Mapping[str, Names] = None,
    rename: Mapping[str, str] | None = None,
    rows: Mapping[str, Any] | None = None,
    footer: Names = None,
    equations: bool | Names = False,
    notes: Names = None,
) -> Comparison:
    """Set fits of paneldyn, statsmodels and linearmodels side by side.

    Every label stays text in every format, unless it is marked with `Latex`.

    Parameters
    ----------
    results : dict or list
        The fits, by the labels of their columns. Those in a list are numbered. A label whose value
        is itself a list or a dict of fits spans their columns.
    stars : bool or list of float
        The p-values below which an estimate gets a star each: 0.1, 0.05 and 0.01 by default.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        The decimals. A figure that they would round to zero gets an exponent.
    keep, drop : str or list of str
        The coefficients to show, in that order, or to leave out. The name of a term, such as
        ``"TimeEffects"``, ``"C(sector)"`` or ``"L(1:4).y"``, stands for all its columns.
    indicate : str, list or dict
        Terms to show as one row that says which fits have them. A dict gives a row its label and
        several terms, as in ``{"Controls": ["k", "ys"]}``; a fit with part of them reads "Some".
    rename : dict
        New labels for coefficients, dependent variables or the rows below. Coefficients of
        different fits that get the same label share a row. The other options take the old names.
    rows : dict
        Rows to add below the coefficients, by label. Each is a function of a fit, or the values
        for the columns, in a list or by their labels. A value is a number, text, a test, a pair
        (estimate, standard error), or a frame or a row such as `nlcom`, `long_run` and `response`
        give. The cell is blank for a fit that lacks the method or the coefficient.
    footer : list of str
        The rows at the foot, in order, such as ``["Observations", "Hansen p-value"]``; by default
        all that apply. Naming an added row moves it there.
    equations : bool or list of str
        Give each equation of a VAR, or each of these, a column of its own.
    notes : str or list of str
        Lines to add below the table.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> fits = {"Within": pdyn.within("n ~ L.n + w", firms).fit()}
    >>> long_run = {"Long run": lambda res: res.long_run().loc["w"]}
    >>> table = pdyn.compare(fits, digits=3, keep="L.n", rows=long_run, footer=["Observations"])
    >>> table.to_frame()["Within"].to_list()
    ['0.816***', '(0.061)', '-3.288***', '(0.816)', '891']
    """
    below, caption = _PRECISION[one_of("precision", precision, list(_PRECISION))]
    if whole_number("digits", digits, 0) > _MOST_DIGITS:
        raise ValueError(f"digits={digits}: a float has no more than {_MOST_DIGITS}.")
    style = Style(int(digits), below, _star_levels(stars))
    fits = read_fits(results)
    if equations:
        fits = by_equation(fits, None if equations is True else listed(equations))

    fits = in_one_spelling(fits)
    names, indicated = coefficient_names(fits), indicated_terms(indicate, fits)
    terms = [*names, *(effects for fit in fits.values() for effects in fit.effects)]
    hidden = {*select("drop", drop, terms)}
    hidden.update(*(select("indicate", wanted, terms) for wanted in indicated.values()))
    shown = [n for n in (names if keep is None else select("keep", keep, names)) if n not in hidden]

    indicators, facts = indicator_rows(indicated, fits), fact_rows(fits)
    added = {} if rows is None else added_rows(rows, fits)
    if twice := [label for label in indicators if label in added or label in facts]:
        raise ValueError(f"Two rows are called {listing(twice)}. Give that of indicate= another.")
    at_foot = footer_labels(footer, indicators, facts, added)
    in_body = [label for label in added if label not in at_foot]
    dependents = facts["Dependent variable"]
    labels = _new_labels(rename or {}, names, [*indicators, *facts, *added, *dependents])
    facts["Dependent variable"] = [labels.get(name, name) for name in dependents]
    others = indicators | facts | added

    def printed(chosen: Sequence[str]) -> list[tuple[str, ...]]:
        styles = [
            style if name in added else replace(style, digits=_FACT_DIGITS) for name in chosen
        ]
        pairs = zip(chosen, styles, strict=True)
        return [
            row for name, own in pairs for row in own.rows(labels.get(name, name), others[name])
        ]

    coefficients = _coefficient_cells(fits, shown, labels)
    layout = Layout(
        [labels.get(fit.label, fit.label) if fit.equation else fit.label for fit in fits.values()],
        [row for name, cells in coefficients.items() for row in style.rows(name, cells)],
        printed(at_foot),
        _own_notes(caption, style, added),
        printed(in_body),
        [fit.group for fit in fits.values()],
        listed(notes),
    )
    values = [
        [cell[0] if isinstance(cell, tuple) else cell for cell in others[name]]
        for name in (*in_body, *at_foot)
    ]
    index = [str(labels.get(name, name)) for name in (*in_body, *at_foot)]
    statistics = pd.DataFrame(values, index, list(fits), dtype=object)
    added_figures = _figures(added, fits).rename(index=labels)
    return Comparison(_figures(coefficients, fits), statistics, layout, added_figures)


def _star_levels(stars: Any) -> Sequence[float]:
    if not pd.api.types.is_list_like(stars):
        return _LEVELS if flag("stars", stars) else ()
    return sorted({probability("stars", level) for level in stars}, reverse=True)


def _new_labels(rename: Mapping[str, str], names: list[str], others: list[str]) -> dict[str, str]:
    """Return the new label of each coefficient, or of one of the `others`, that `rename` names."""
    renamed = {old: as_label(new) for old, new in dict(rename).items()}
    known = [*names, *others]
    matches = {old: [name for name in known if find_name(old, [name])] for old in renamed}
    if unknown := [old for old in renamed if not matches[old]]:
        raise ValueError(f"rename= names {listing(unknown)}, but there are {listing(names, 20)}.")
    # Fits may spell one coefficient differently. A label for the exact spelling wins.
    return {name: new for old, new in renamed.items() for name in matches[old]} | renamed


def _coefficient_cells(
    fits: Mapping[str, Fit], shown: list[str], labels: Mapping[str, str]
) -> dict[str, list[Estimate | None]]:
    """Line up the fits' estimates under their new labels."""
    cells: dict[str, list[Estimate | None]] = {labels.get(n, n): [None] * len(fits) for n in shown}
    for j, (column, fit) in enumerate(fits.items()):
        own = fit.estimates.loc[fit.estimates.index.isin(shown), FIGURES]
        for name, figures in zip(own.index, own.to_numpy().tolist(), strict=True):
            label = labels.get(name, name)
            if cells[label][j] is not None:
                raise ValueError(f"{column} has two coefficients called {label}. Rename one.")
            cells[label][j] = Estimate(*figures)
    return cells


def _figures(rows: Mapping[str, Sequence[Cell]], fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Return the figures of some rows at full precision, with columns by (fit, figure)."""
    columns = pd.MultiIndex.from_product([list(fits), FIGURES])
    values = [[figures_of(cell) for cell in cells] for cells in rows.values()]
    return pd.DataFrame(np.reshape(values, (len(rows), len(columns))), [*map(str, rows)], columns)


def _own_notes(caption: str, style: Style, added: Mapping[str, Sequence[Cell]]) -> list[str]:
    has_tests = any(isinstance(cell, Statistic) for cells in added.values() for cell in cells)
    notes = [f"{caption} in parentheses{', p-values in brackets' if has_tests else ''}."]
    if style.levels:
        notes.append(", ".join(f"{'*' * n} p < {p:g}" for n, p in enumerate(style.levels, 1)))
    return notes
