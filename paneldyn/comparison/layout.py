"""The cells of a comparison, set as text, HTML and LaTeX."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import wrap

from paneldyn.display.table import Table, escape_latex

Row = Sequence[str]

_FIGURE = re.compile(r"(\(?)(-?[\d.]+)(?:e([-+]\d+))?(\)?)(\**)")


@dataclass(frozen=True)
class Layout:
    """Rows of text, each with its label first."""

    labels: Sequence[str]
    coefficients: Sequence[Row]
    statistics: Sequence[Row]
    notes: Sequence[str]

    def table(self, rows: Sequence[Row] | None = None) -> Table:
        """Put `rows`, by default all, under the labels of the fits."""
        rows = [*self.coefficients, *self.statistics] if rows is None else rows
        return Table(rows, ["", *self.labels], align="l" + "c" * len(self.labels))

    def as_text(self) -> str:
        """Return fixed-width text, with the decimal points of each column in line."""
        names, *columns = zip(*self.coefficients, strict=True) if self.coefficients else [()]
        upper = list(zip(names, *map(_on_decimal_points, columns), strict=True))
        header, _, *lines = self.table([*upper, *self.statistics]).as_text(width=0).split("\n")
        width = max(map(len, [header, *lines]))
        double, single = "=" * width, "-" * width
        lines.insert(len(upper), single)
        return "\n".join(
            [double, header, single, *lines, double, *wrap(self._note, max(width, 40))]
        )

    def as_html(self) -> str:
        """Return an HTML table, with the notes as its foot."""
        span = f'colspan="{len(self.labels) + 1}" style="text-align: left"'
        foot = f"<tfoot><tr><td {span}>{html.escape(self._note)}</td></tr></tfoot>"
        return self.table().as_html().replace("</table>", f"{foot}</table>")

    def as_latex(self) -> str:
        """Return a tabular environment, with true minus signs and raised stars."""
        upper = [[escape_latex(name), *map(_as_math, cells)] for name, *cells in self.coefficients]
        header, *lower = (map(escape_latex, row) for row in self.table(self.statistics).data)
        span = rf"\multicolumn{{{len(self.labels) + 1}}}{{l}}"
        notes = [[rf"{span}{{\footnotesize {escape_latex(note)}}}"] for note in self.notes]
        parts = [
            "\n".join(" & ".join(row) + r" \\" for row in rows)
            for rows in ([header], upper, lower, notes)
        ]
        columns = self.table().align
        return "\n\\hline\n".join([rf"\begin{{tabular}}{{{columns}}}", *parts]) + "\n\\end{tabular}"

    @property
    def _note(self) -> str:
        return " ".join(self.notes)


def _on_decimal_points(cells: Sequence[str]) -> list[str]:
    """Pad figures to one width, so that their whole parts end at the same place."""
    wholes = [re.split(r"[.e*)]", cell)[0] for cell in cells]
    left = max(map(len, wholes))
    padded = [" " * (left - len(whole)) + cell for whole, cell in zip(wholes, cells, strict=True)]
    return [cell.ljust(max(map(len, padded))) for cell in padded]


def _as_math(cell: str) -> str:
    if not (match := _FIGURE.fullmatch(cell)):
        return escape_latex(cell)
    opening, digits, exponent, closing, stars = match.groups()
    power = rf"\times 10^{{{int(exponent)}}}{{}}" if exponent else ""
    return f"${opening}{digits}{power}{closing}{f'^{{{stars}}}' if stars else ''}$"
