"""A table of text cells that prints as text, HTML, LaTeX and CSV. Every cell stays text."""

from __future__ import annotations

import csv
import html
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import isnan
from textwrap import wrap

from paneldyn.display.latex import tabulars

WIDTH = 88
SIDES = {"l": "left", "w": "left", "r": "right", "c": "center"}

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?\**")


def number(value: float, digits: int = 4) -> str:
    """Format a figure with `digits` decimals, or with an exponent if they would show only zeros."""
    if isnan(value):
        return ""
    is_readable = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if is_readable else f"{value:.{max(digits - 1, 1)}e}"


def _escape_csv(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    start = unicodedata.normalize("NFKC", text).lstrip()  # some take full-width signs too
    is_formula = start.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def _csv_line(row: Sequence[str]) -> str:
    buffer = io.StringIO()
    # The writer quotes a cell for the characters of its own line ending, so that needs both.
    csv.writer(buffer, lineterminator="\r\n").writerow(map(_escape_csv, row))
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def on_one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would upset fixed-width text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text under an optional title and header.

    Attributes
    ----------
    align : str
        A letter for each column: 'l' for left, 'r' for right, 'c' for centred, and 'w' for a
        last column of prose that wraps. By default the first is left and the others right.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    title: str = ""
    align: str = ""

    @property
    def data(self) -> list[list[str]]:
        """The header and the rows, as in statsmodels' tables."""
        return [list(row) for row in ([self.header] if self.header else []) + list(self.rows)]

    @property
    def alignment(self) -> str:
        """The letter of each column, as in `align`."""
        return self.align or "l" + "r" * (len(self.data[0]) - 1)

    def as_text(self, width: int = WIDTH) -> str:
        """Lay the table out in fixed-width text."""
        return "\n".join([*filter(None, [self.title]), *self._lines(width)])

    def _lines(self, width: int) -> list[str]:
        """Lay out the header, the rule below it and the rows."""
        align, data = self.alignment, [list(map(on_one_line, row)) for row in self.data]
        widths = [max(map(len, cells)) for cells in zip(*data, strict=True)]
        spare = width - sum(widths) - 2 * (len(widths) - 1)
        if align[-1] == "w":
            widths[-1] = max(widths[-1] + spare, 30)
        elif spare > 0 and len(widths) > 1:
            widths[1:] = [size + spare // (len(widths) - 1) for size in widths[1:]]
            widths[0] += spare % (len(widths) - 1)
        lines: list[str] = []
        marks = [{"r": ">", "c": "^"}.get(letter, "<") for letter in align]
        for position, row in enumerate(data):
            is_long = align[-1] == "w" and len(row[-1]) > widths[-1]
            last, *more = wrap(row[-1], widths[-1], break_on_hyphens=False) if is_long else row[-1:]
            cells = zip([*row[:-1], last], marks, widths, strict=True)
            lines.append("  ".join(f"{cell:{mark}{size}}" for cell, mark, size in cells).rstrip())
            lines += [" " * (sum(widths[:-1]) + 2 * len(row) - 2) + line for line in more]
            if self.header and position == 0:
                lines.append("-" * max(width, len(lines[-1])))
        return lines

    def as_html(self) -> str:
        """Return an HTML table."""
        sides = [SIDES[letter] for letter in self.alignment]

        def line(row: Sequence[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        # The class keeps a notebook from reading dollar signs as mathematics.
        parts = ['<table class="simpletable tex2jax_ignore mathjax_ignore">']
        parts += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        parts += [f"<thead>{line(self.header, 'th')}</thead>"] if self.header else []
        return "\n".join(
            [*parts, "<tbody>", *(line(r, "td") for r in self.rows), "</tbody></table>"]
        )

    def as_latex(self) -> str:
        """Return a tabular environment, or several if one would not fit a page."""
        return "\n\n\\medskip\n".join(tabulars(self.header, self.rows, self.title, self.alignment))

    def as_csv(self) -> str:
        """Return comma-separated values."""
        return "".join(map(_csv_line, ([[self.title]] if self.title else []) + self.data))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def stacked_text(tables: Sequence[Table]) -> str:
    """Lay out tables of figures under the one header that they share, each below its title."""
    if len(tables) == 1:
        return tables[0].as_text()
    whole = replace(tables[0], rows=[row for table in tables for row in table.rows])
    header, rule, *rows = whole._lines(WIDTH)
    lines, remaining = [header, rule], iter(rows)
    for table in tables:
        lines += [*filter(None, [table.title]), *islice(remaining, len(table.rows))]
    return "\n".join(lines)
