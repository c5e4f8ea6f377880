"""A table in Markdown, laid out by tabulate."""

from __future__ import annotations

import re

from tabulate import tabulate

from paneldyn.display.sheet import Sheet
from paneldyn.display.table import SIDES

# Not every dialect lets a backslash escape these, but all read a character's code.
_CODES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"} | {c: f"&#{ord(c)};" for c in "$~^@"}
_ESCAPES = str.maketrans(_CODES | {c: f"\\{c}" for c in "\\`*_[]{}|"})


def render(sheet: Sheet) -> bytes:
    """Return the caption, a pipe table and the notes."""
    sheet = sheet.escaped(lambda text: text.strip().translate(_ESCAPES))
    table = sheet.table
    header = list(table.header) or [""] * len(table.alignment)
    for group, first, last in sheet.spans():  # Markdown has one row of headings, and no spans
        header[first : last + 1] = [f"{group}: {name}" for name in header[first : last + 1]]
    sides = [SIDES[letter] for letter in table.alignment] if table.rows else None
    grid = tabulate(table.rows, header, "pipe", disable_numparse=True, colalign=sides)
    paragraphs = [table.title and f"**{table.title}**", grid, *map(_paragraph, sheet.notes)]
    return ("\n\n".join(filter(None, paragraphs)) + "\n").encode()


def _paragraph(note: str) -> str:
    """Keep the start of a note from opening a heading, a list or a rule."""
    return re.sub(r"^(\d+(?=[.)])|(?=[-+#]))", r"\1\\", note)
