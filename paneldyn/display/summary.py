"""The summary of a fit, and the tables that most summaries share."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import isinf, isnan
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as statsmodels_summary

from paneldyn._notebook import mark_shown
from paneldyn.display.latex import as_label, escape_latex
from paneldyn.display.table import WIDTH, Table, number, stacked_text
from paneldyn.errors import listing
from paneldyn.inference.hypothesis import HypothesisTest, pvalue_text

_STATSMODELS_LABELS = {
    "Dep. Variable": "Dependent variable",
    "Model": "Estimator",
    "No. Observations": "Observations",
    "Covariance Type": "Covariance",
}


class Summary(statsmodels_summary.Summary):
    """A fit's tables, as text, HTML, LaTeX or CSV.

    It can be called, so that both ``res.summary`` (linearmodels) and ``res.summary()``
    (statsmodels) work. The call takes `alpha`, for the intervals, and `title`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> summary = pdyn.within("n ~ w", firms, entity="firm", time="year").fit().summary(alpha=0.1)
    >>> summary.tables[1].data[0]
    ['', 'coef', 'std err', 't', 'P>|t|', '[0.05', '0.95]']
    """

    def __init__(
        self,
        title: str,
        tables_at: Callable[[float], Sequence[Table]],
        alpha: float = 0.05,
        warnings: Sequence[str] = (),
    ) -> None:
        # statsmodels' constructor is not called: it would set `tables`, which are made on demand.
        self.title, self._tables_at, self._alpha = title, tables_at, alpha
        self._warnings = warnings
        self.extra_txt: str | None = None

    @cached_property
    def tables(self) -> list[Table]:
        """The tables: first the model, and then the coefficients."""
        return [table for table in self._tables_at(self._alpha) if table.rows]

    def __call__(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:
        """Return the summary with confidence intervals of coverage 1 - `alpha`.

        As in statsmodels, `yname` names the dependent variable and `xname` the coefficients.
        """
        summary = self
        if alpha != self._alpha or title is not None or yname is not None or xname is not None:
            summary = Summary(title or self.title, self._tables_at, alpha, self._warnings)
            summary.extra_txt = self.extra_txt
        tables = summary.tables  # made now, so that the call raises any error
        if yname is not None:
            tables[0] = replace(tables[0], rows=[("Dependent variable:", yname), *tables[0].rows])
        if xname is not None:
            summary._relabel(xname)
        return summary

    def _relabel(self, names: Sequence[str]) -> None:
        """Relabel the table of coefficients, or in a VAR each equation's table."""
        labels = [row[0] for row in self.tables[1].rows]
        if len(names) != len(labels):
            raise ValueError(f"xname= must have a name for each of {listing(labels, 12)}.")
        new = dict(zip(labels, map(as_label, names), strict=True))
        for j, table in enumerate(self.tables):
            if table.header == self.tables[1].header:
                rows = [(new.get(label, label), *cells) for label, *cells in table.rows]
                self.tables[j] = replace(table, rows=rows)

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Set the lines of text that follow the tables."""
        self.extra_txt = etext if isinstance(etext, str) else "\n".join(etext)

    def add_table_2cols(
        self,
        res: Any,
        title: str | None = None,
        gleft: Sequence[tuple[str, Any]] | None = None,
        gright: Sequence[tuple[str, Any]] | None = None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> None:
        """Add a table of facts: pairs of a label and a list of values, or else ``res.facts()``."""
        if not hasattr(res, "facts"):  # another library's results, or none
            super().add_table_2cols(res, title, gleft, gright, yname, xname)
            rows = _cells(self.tables.pop())
            pairs = (row[side : side + 2] for side in (0, 2) for row in rows)
            found = {label.rstrip(":"): value for label, value in filter(any, pairs)}
            self.tables.append(facts_table(found, title or ""))
            return
        known = res.facts() | ({} if yname is None else {"Dependent variable": yname})
        facts = {}
        for label, values in [*(gleft or ()), *(gright or ())]:
            name = label.rstrip(":")
            default = known.get(_STATSMODELS_LABELS.get(name, name), "")
            facts[name] = default if values is None else ", ".join(map(str, values))
        self.tables.append(facts_table(facts or known, title or ""))

    def add_table_params(
        self,
        res: Any,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        alpha: float = 0.05,
        use_t: bool = True,
    ) -> None:
        """Add the coefficients of `res`, under the title `yname` and the labels `xname`.

        The statistics are t or z as in the fit, whatever `use_t` says.
        """
        if not hasattr(res, "tidy"):  # another library's results
            super().add_table_params(res, yname, xname, alpha, use_t)
            header, *rows = _cells(self.tables.pop())
            self.tables.append(Table(rows, header, yname or ""))
            return
        tidy = res.tidy(alpha) if xname is None else res.tidy(alpha).set_axis(xname)
        self.tables.append(coefficient_table(tidy, alpha, res.use_t, yname or ""))

    @property
    def _shown(self) -> list[Table]:
        notes = [prose_table("", self.extra_txt.splitlines())] if self.extra_txt else []
        return [*self.tables, *notes]

    def as_text(self) -> str:
        """Return fixed-width text."""
        runs: list[list[Table]] = []  # a titled table of coefficients shares the header above it
        for table in self._shown:
            is_like_last = runs and table.header == runs[-1][0].header
            if not (is_like_last and table.title and has_coefficients(table)):
                runs.append([])
            runs[-1].append(table)
        parts = [self.title.center(WIDTH).rstrip(), *map(stacked_text, runs)]
        return f"\n{'=' * WIDTH}\n".join([*parts, ""]).rstrip()

    def as_html(self) -> str:
        """Return HTML."""
        tables = (table.as_html() for table in self._shown)
        return "\n".join([f"<h4>{html.escape(self.title)}</h4>", *tables])

    def as_latex(self) -> str:
        """Return LaTeX, which needs no package and breaks across pages."""
        title = rf"\textbf{{{escape_latex(self.title)}}}\par\nopagebreak"
        tables = "\n\n\\medskip\n".join(table.as_latex() for table in self._shown)
        opening = r"\begin{center}\small\setlength{\tabcolsep}{4pt}"
        return "\n".join([opening, title, r"\medskip", tables, r"\end{center}"])

    def as_csv(self) -> str:
        """Return comma-separated values."""
        first, *rest = self._shown
        return "\n".join(table.as_csv() for table in [replace(first, title=self.title), *rest])

    def __repr__(self) -> str:
        mark_shown(self._warnings)
        return self.as_text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        mark_shown(self._warnings)
        return self.as_html()

    def _repr_latex_(self) -> None:
        """Leave notebooks to show the HTML."""


def _cells(table: Any) -> list[list[str]]:
    """Read one of statsmodels' tables."""
    return [[str(cell).strip() for cell in row] for row in table.data]


def facts_table(facts: Mapping[str, object], title: str = "") -> Table:
    """List labelled facts."""
    return Table([(f"{label}:", str(fact)) for label, fact in facts.items()], (), title, "lw")


def prose_table(title: str, lines: Iterable[str]) -> Table:
    """List sentences."""
    return Table([(line,) for line in lines], (), title, "w")


def coefficient_table(tidy: pd.DataFrame, alpha: float, use_t: bool, title: str = "") -> Table:
    """Lay out the columns of `PanelResults.tidy`."""
    letter = "t" if use_t else "z"
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = [
        (str(name), number(b), number(se), *_test_cells(z, p), *_bounds(low, high))
        for name, (b, se, z, p, low, high) in zip(tidy.index, tidy.to_numpy(), strict=True)
    ]
    return Table(rows, header, title)


def has_coefficients(table: Table) -> bool:
    """Say whether `coefficient_table` made a table."""
    return "coef" in table.header[1:2]


def _bounds(lower: float, upper: float) -> tuple[str, str]:
    if isinf(lower) and isinf(upper):
        return "unbounded", ""
    return "-inf" if isinf(lower) else number(lower), "inf" if isinf(upper) else number(upper)


def _test_cells(stat: float, pvalue: float) -> tuple[str, str]:
    return "" if isnan(stat) else f"{stat:.3f}", "" if isnan(pvalue) else pvalue_text(pvalue)


def hypotheses_table(tests: Iterable[HypothesisTest], title: str = "") -> Table:
    """Lay out tests with their null hypotheses, or the reasons that they are missing."""
    rows = [
        (
            t.name,
            f"{t.distribution} = {t.stat:.3f}",
            pvalue_text(t.pvalue),
            f"{t.null}. {t.note}".strip(". "),
        )
        if t.available
        else (t.name, "not available", "", t.reason)
        for t in tests
    ]
    return Table(rows, ["Test", "Statistic", "P-value", "Null hypothesis"], title, "lrrw")


def frame_table(frame: pd.DataFrame, title: str = "", align: str = "") -> Table:
    """Lay out a frame's columns, without its index."""
    rows = [
        [number(cell) if isinstance(cell, float) else str(cell) for cell in row]
        for row in frame.itertuples(index=False)
    ]
    return Table(rows, [str(name) for name in frame.columns], title, align)
