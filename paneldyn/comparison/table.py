"""Several fits and tests side by side, as in a journal's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import isinf, isnan
from typing import Any, Literal

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn.comparison.adapters import Fit, by_equation, read_fits
from paneldyn.comparison.cells import (
    FIGURES,
    Cell,
    Estimate,
    Statistic,
    Style,
    Unbounded,
    added_rows,
    checked_digits,
    fact_rows,
    figures_of,
    footer_labels,
    indicated_terms,
    indicator_rows,
    star_levels,
)
from paneldyn.comparison.hypotheses import is_test, remarks_on, statistic_rows, with_facts
from paneldyn.comparison.labels import Labels, estimator_label
from paneldyn.comparison.layout import JournalTable, Layout, shared_remarks
from paneldyn.comparison.long_run import (
    LONG_RUN,
    SPEED,
    LongRun,
    corrects_errors,
    long_run_rows,
    read_long_run,
    without_long_run_slopes,
)
from paneldyn.comparison.terms import Names, coefficient_names, in_one_spelling, listed, select
from paneldyn.core.results import Results
from paneldyn.display.latex import joined
from paneldyn.errors import listing
from paneldyn.least_squares.projection_results import LocalProjectionResults
from paneldyn.var.results import VARResults

_FACT_DIGITS = 3
_PRECISION = {
    "std_errors": ("std_error", "Standard errors"),
    "tstats": ("stat", "z or t statistics"),
    "pvalues": ("pvalue", "P-values"),
}


class Comparison(JournalTable):
    """The table that `compare` returns. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    params, std_errors, tstats, pvalues : DataFrame
        The figures at full precision, as coefficients by fits; NaN where a fit has none.
    statistics : DataFrame
        The rows below the coefficients, unformatted. An added row has its estimate or statistic.
    added : DataFrame
        The `estimate`, `std_error`, `stat` and `pvalue` of the added rows and of the tests, by
        (fit, figure).
    long_run : DataFrame
        The same for the long-run effects and the speed of adjustment.
    """

    def __init__(
        self,
        figures: pd.DataFrame,
        statistics: pd.DataFrame,
        layout: Layout,
        added: pd.DataFrame,
        long_run: pd.DataFrame,
    ) -> None:
        super().__init__(layout)
        values, step = figures.to_numpy(), len(FIGURES)
        self.params, self.std_errors, self.tstats, self.pvalues = (
            pd.DataFrame(values[:, j::step], figures.index, statistics.columns) for j in range(step)
        )
        self.statistics, self.added, self.long_run = statistics, added, long_run

    @property
    def _columns(self) -> pd.Index:
        return self.params.columns

    @property
    def summary(self) -> Comparison:
        """The table itself, for those who are used to linearmodels' `compare`."""
        return self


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
    long_run: bool | None = None,
    notes: Names = None,
) -> Comparison:
    """Set fits of paneldyn, statsmodels and linearmodels, and paneldyn's tests, side by side.

    Every label stays text in every format, unless it is marked with `Latex`.

    Parameters
    ----------
    results : dict or list
        The fits and tests, by the labels of their columns. Those in a list are numbered. A label
        whose value is itself a list or a dict spans their columns.
    stars : bool or list of float
        The p-values below which an estimate gets a star each: 0.1, 0.05 and 0.01 by default.
    precision : {"std_errors", "tstats", "pvalues"}
        What stands in parentheses.
    digits : int
        The number of decimals. A figure that would round to zero is printed with an exponent.
    keep, drop : str or list of str
        The coefficients to show, in that order, or to leave out. The name of a term, such as
        ``"TimeEffects"``, ``"C(sector)"`` or ``"L(1:4).y"``, stands for all its columns.
    indicate : str, list or dict
        Terms to show as one row that says which fits have them. A dict gives a row its label and
        several terms, as in ``{"Controls": ["k", "ys"]}``; a fit with part of them reads "Some".
    rename : dict
        New labels for variables, coefficients or the rows below, such as the `variable_labels()` of
        pandas' Stata reader. In print, a label for w also reaches ``L.w``, ``D.w``, ``np.log(w)``
        and ``w:k``. Coefficients of different fits that get the same label share a row. The other
        options take the old names.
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
    long_run : bool, optional
        Lead with each dynamic fit's `long_run()` and its speed of adjustment. By default they lead
        if any fit is in error-correction form, and `rows` has no "Long run". A variable's long run
        appears if its coefficients do, or if `keep` names "Long run"; the same holds for
        "Speed of adjustment".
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
    style, labels = Style(checked_digits(digits), below, star_levels(stars)), Labels(rename)
    fits = {column: with_facts(fit) for column, fit in read_fits(results).items()}
    if equations:
        fits = by_equation(fits, None if equations is True else listed(equations))

    fits = in_one_spelling(fits)
    added = statistic_rows(fits) | ({} if rows is None else added_rows(rows, fits))
    long_runs = _long_runs(fits, long_run, added)
    names, indicated = coefficient_names(fits), indicated_terms(indicate, fits)
    blocks = [LONG_RUN, SPEED] if long_runs else []
    terms = [*names, *(effects for fit in fits.values() for effects in fit.effects), *blocks]
    hidden = {*select("drop", drop, terms)}
    hidden.update(*(select("indicate", wanted, terms) for wanted in indicated.values()))
    kept = names if keep is None else select("keep", keep, [*names, *blocks])
    shown = [name for name in kept if name not in hidden and name not in blocks]

    indicators, facts = indicator_rows(indicated, fits), _labelled_facts(fits, labels)
    if twice := [label for label in indicators if label in added or label in facts]:
        raise ValueError(
            f"Two rows are called {listing(twice)}. Give the row in indicate= another label."
        )
    at_foot = footer_labels(footer, indicators, facts, added)
    in_body = [label for label in added if label not in at_foot]
    others = indicators | facts | added
    new = {name: labels.of_row(name) for name in others}

    def printed(chosen: Sequence[str]) -> Iterator[tuple[str, ...]]:
        for name in chosen:
            own = style if name in added else replace(style, digits=_FACT_DIGITS)
            yield from own.rows(new[name], others[name], name)

    row_labels = {name: labels.of_row(name) for name in names}
    coefficients = short_run = _coefficient_cells(fits, shown, row_labels)
    in_print = _labels_through_variables(fits, labels)
    leading = {
        _long_run_label(name, labels): cells
        for name, cells in long_run_rows(long_runs, shown, kept, hidden).items()
    }
    if leading and LONG_RUN not in hidden:
        rest = _coefficient_cells(without_long_run_slopes(fits, long_runs), shown, row_labels)
        short_run = {label: cells for label, cells in rest.items() if any(cells)}
    layout = Layout(
        [labels.of_term(fit.label) if fit.equation else fit.label for fit in fits.values()],
        [
            _printed(leading, style, {}),
            _printed(short_run, style, in_print),
            list(printed(in_body)),
        ],
        list(printed(at_foot)),
        [_key(caption, fits, added), *style.key_to_stars()],
        [fit.group for fit in fits.values()],
        [*_remarks(fits, shown, long_runs, leading, bool(short_run)), *listed(notes)],
    )
    if names:  # tests alone show no variable, so that no label of one can match
        labels.require_match(names)
    values = [
        [cell[0] if isinstance(cell, tuple) else cell for cell in others[name]]
        for name in (*in_body, *at_foot)
    ]
    index = [str(new[name]) for name in (*in_body, *at_foot)]
    columns = pd.MultiIndex.from_product([list(fits), FIGURES])
    return Comparison(
        _figures(coefficients, columns),
        pd.DataFrame(values, index, list(fits), dtype=object),
        layout,
        _figures(added, columns).rename(index=new),
        _figures(leading, columns),
    )


def _long_runs(
    fits: Mapping[str, Fit], wanted: bool | None, added: Mapping[str, Any]
) -> dict[str, LongRun]:
    """Read each fit's long run. By default that is left to `rows=`, if it has such a row."""
    if wanted is None:
        is_added = any(label.partition(":")[0] == LONG_RUN for label in added)
        wanted = not is_added and any(map(corrects_errors, fits.values()))
    return {c: read_long_run(fit) for c, fit in fits.items()} if flag("long_run", wanted) else {}


def _long_run_label(variable: str, labels: Labels) -> str:
    if variable == SPEED:
        return labels.of_row(SPEED)
    whole = f"{LONG_RUN}: {variable}"
    by_parts = joined(labels.of_row(LONG_RUN), labels.of_term(variable))
    return by_parts if labels.of_row(whole) == whole else labels.of_row(whole)


def _labelled_facts(fits: Mapping[str, Fit], labels: Labels) -> dict[str, list[Any]]:
    """Return the fits' facts, with labels for their dependent variables and their estimators."""
    facts = fact_rows(fits)
    for j, fit in enumerate(fits.values()):
        if "Estimator" in fit.facts:
            facts["Estimator"][j] = estimator_label(fit.facts["Estimator"])
        if _is_system(fit):
            dependents = map(labels.of_term, fit.results.params.columns)
            facts["Dependent variable"][j] = ", ".join(dependents)
        elif "Dependent variable" in fit.facts:
            facts["Dependent variable"][j] = labels.of_term(fit.facts["Dependent variable"])
    return facts


def _is_system(fit: Fit) -> bool:
    return isinstance(fit.results, VARResults) and fit.equation is None


def _labels_through_variables(fits: Mapping[str, Fit], labels: Labels) -> dict[str, str]:
    """Derive labels for coefficients that have none, such as L.w from the label of w."""
    found: dict[str, str] = {}
    for fit in fits.values():
        # In a system, and in local projections, a colon follows the equation or the shock.
        is_product = not (_is_system(fit) or isinstance(fit.results, LocalProjectionResults))
        names = (name for name in fit.estimates.index if labels.of_row(name) == name)
        found |= {name: labels.of_term(name, is_product) for name in names}
    return found


def _printed(
    rows: Mapping[str, Sequence[Cell]], style: Style, labels: Mapping[str, str]
) -> list[tuple[str, ...]]:
    return [
        row for name, cells in rows.items() for row in style.rows(labels.get(name, name), cells)
    ]


def _coefficient_cells(
    fits: Mapping[str, Fit], shown: list[str], labels: Mapping[str, str]
) -> dict[str, list[Estimate | None]]:
    """Line up the fits' estimates under their new labels."""
    cells: dict[str, list[Estimate | None]] = {labels[n]: [None] * len(fits) for n in shown}
    for j, (column, fit) in enumerate(fits.items()):
        own = fit.estimates[fit.estimates.index.isin(shown)]
        for name, (*figures, lower, upper) in zip(own.index, own.to_numpy().tolist(), strict=True):
            label = labels[name]
            if cells[label][j] is not None:
                raise ValueError(f"{column} has two coefficients called {label}. Rename one.")
            cells[label][j] = (Unbounded if isinf(lower) or isinf(upper) else Estimate)(*figures)
    return cells


def _figures(rows: Mapping[str, Sequence[Cell]], columns: pd.MultiIndex) -> pd.DataFrame:
    """Return the figures of some rows at full precision, with columns by (fit, figure)."""
    values = [[figures_of(cell) for cell in cells] for cells in rows.values()]
    return pd.DataFrame(np.reshape(values, (len(rows), len(columns))), [*map(str, rows)], columns)


def _key(caption: str, fits: Mapping[str, Fit], added: Mapping[str, Sequence[Cell]]) -> str:
    if all(map(is_test, fits.values())):
        return "P-values in brackets."
    has_tests = any(isinstance(cell, Statistic) for cells in added.values() for cell in cells)
    return f"{caption} in parentheses{', p-values in brackets' if has_tests else ''}."


def _why_no_standard_errors(fit: Fit, shown: Sequence[str]) -> list[str]:
    """Give the reasons for the standard errors that a fit withholds among the rows shown."""
    if not isinstance(fit.results, Results):
        return []
    # The column's labels may be respelt, so they are matched to the fit's own by position.
    names = fit.results._vector.index
    if fit.equation is not None:
        names = names[names.str.startswith(f"{fit.equation}:")]
    return fit.results._why_withheld(names[fit.estimates.index.isin(shown)])


def _remarks(
    fits: Mapping[str, Fit],
    shown: Sequence[str],
    long_runs: Mapping[str, LongRun],
    leading: Mapping[str, Sequence[Cell]],
    has_coefficients: bool,
) -> Iterator[str]:
    """Yield the paragraphs that explain the long runs, the tests and missing standard errors."""
    if leading and has_coefficients:
        yield "The second block has the coefficients of the fitted equations."
    cells = (cell for row in leading.values() for cell in row)
    if any(isinstance(cell, Unbounded) and not isnan(cell.estimate) for cell in cells):
        yield "Unbounded: the 95% confidence interval has no finite bounds."
    remarks: dict[str, list[str]] = {column: [] for column in fits}
    for column, fit in fits.items():
        remarks[column] += _why_no_standard_errors(fit, shown)
        if is_test(fit):
            remarks[column] += remarks_on(fit.results)
        elif long_runs and (remark := long_runs[column].remark):
            remarks[column].append(remark)
    yield from shared_remarks(remarks)
