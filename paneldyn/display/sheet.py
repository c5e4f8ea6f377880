"""A table with the spanning headings, rules and notes that a journal prints around it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from unicodedata import east_asian_width

from paneldyn.display.table import Table, on_one_line


@dataclass(frozen=True)
class Sheet:
    """What Word, Excel and Markdown show of a table.

    Attributes
    ----------
    table : Table
        The header and the rows, with the labels in the first column. Its title is the caption,
        unless the user gives another. A row with an empty label stays with the row above it.
    groups : list of str
        For each column after the labels, the heading that spans it and its equal neighbours.
    breaks : list of int
        The positions in `table.rows` at which a new block begins, such as the statistics.
    notes : list of str
        The paragraphs below the table.
    """

    table: Table
    groups: Sequence[str] = ()
    breaks: Sequence[int] = ()
    notes: Sequence[str] = ()

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Yield each group's heading with its first and last column; the labels are column 0."""
        first = 1
        for group, members in groupby(self.groups):
            last = first + len(list(members)) - 1
            if group:
                yield group, first, last
            first = last + 1

    def widths(self) -> list[float]:
        """Return each column's width in characters, with room for the heading that spans it."""
        widths = [max(map(_width, cells)) for cells in zip(*self.table.data, strict=True)]
        for group, first, last in self.spans():
            share = _width(group) / (last - first + 1)
            widths[first : last + 1] = [max(width, share) for width in widths[first : last + 1]]
        return widths

    def escaped(self, escape: Callable[[str], str]) -> Sheet:
        """Return the sheet with `escape` applied to all its text."""
        table = replace(
            self.table,
            rows=[list(map(escape, row)) for row in self.table.rows],
            header=list(map(escape, self.table.header)),
            title=escape(self.table.title),
        )
        groups, notes = list(map(escape, self.groups)), list(map(escape, self.notes))
        return Sheet(table, groups, self.breaks, notes)


def _width(text: str) -> float:
    """Count characters, with more for capitals and for the wide letters of East Asian scripts."""
    return sum(2 if east_asian_width(c) in "WF" else 1.4 if c.isupper() else 1 for c in text)


def printable(text: str) -> str:
    """Replace the characters that XML or UTF-8 cannot hold."""
    return re.sub(r"[\ud800-\udfff\ufffe\uffff]", "\ufffd", on_one_line(text))
