"""Set a table in LaTeX so that it fits the page, with no package.

A tabular never breaks, so a long table becomes several, each with its header. Long text wraps, and
columns that are still too many continue below.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from math import ceil
from textwrap import wrap

from paneldyn.display.latex import Latex, escape_latex, printed_width

Row = Sequence[str]

# In figures of the small font, on the page of LaTeX's article class.
_LINE, _BETWEEN_COLUMNS, _NARROWEST_TEXT = 73.0, 1.8, 13.0
_MOST_LINES = 22  # two such tables fill a page


def tabulars(header: Row, rows: Sequence[Row], title: str, align: str) -> list[str]:
    """Return the tabular environments of a table. `align` is as in `Table`."""
    heads = [header] if header else []
    widths = [max(map(printed_width, cells)) for cells in zip(*heads, *rows, strict=True)]
    parts: list[str] = []
    for columns in _column_groups(widths, align):
        letters = "".join(align[j] for j in columns)
        limits = _narrowed([widths[j] for j in columns], letters)
        top, body = ([[row[j] for j in columns] for row in some] for some in (heads, rows))
        for run in _runs([part for row in body for part in _cut(row, limits)], limits):
            caption = f"{title} (continued)" if title and parts else title
            parts.append(_tabular(top, run, caption, letters, limits))
    return parts


def _column_groups(widths: list[float], align: str) -> Iterator[list[int]]:
    """Yield as many columns as fit the line, each time after the first, which has the labels."""
    least = [
        _BETWEEN_COLUMNS + (min(width, _NARROWEST_TEXT) if letter in "lw" else width)
        for width, letter in zip(widths, align, strict=True)
    ]
    group = [0]
    for j in range(1, len(widths)):
        if len(group) > 1 and sum(least[k] for k in [*group, j]) > _LINE:
            yield group
            group = [0]
        group.append(j)
    yield group


def _narrowed(widths: list[float], align: str) -> list[float]:
    """Cap the widest columns of text until the table fits the line."""
    room = _LINE - _BETWEEN_COLUMNS * len(widths)
    for cap in range(int(room), int(_NARROWEST_TEXT) - 1, -1):
        capped = [min(w, cap) if a in "lw" else w for w, a in zip(widths, align, strict=True)]
        if sum(capped) <= room:
            break
    return capped


def _height(row: Row, limits: list[float]) -> int:
    """Estimate a row's lines, which ragged text does not quite fill."""
    spans = (printed_width(cell) / max(limit, 1) for cell, limit in zip(row, limits, strict=True))
    return max(1 if span <= 1 else ceil(1.15 * span) for span in spans)


def _cut(row: list[str], limits: list[float]) -> list[list[str]]:
    """Continue a row that would fill a page, such as a formula of 600 terms, in further rows."""
    count = ceil(2 * _height(row, limits) / _MOST_LINES)
    if count == 1:
        return [row]
    pieces = [
        wrap(cell, len(cell) // count + 1) if _height([cell], [limit]) > count else [cell]
        for cell, limit in zip(row, limits, strict=True)
    ]
    depth = max(map(len, pieces))
    return [[texts[k] if k < len(texts) else "" for texts in pieces] for k in range(depth)]


def _runs(rows: list[list[str]], limits: list[float]) -> Iterator[list[list[str]]]:
    """Yield runs of rows of about equal height, none of which is taller than a page."""
    heights = [_height(row, limits) for row in rows]
    target = ceil(sum(heights) / max(ceil(sum(heights) / _MOST_LINES), 1))
    start = used = 0
    for j, height in enumerate(heights):
        if used and used + height > target:
            yield rows[start:j]
            start, used = j, 0
        used += height
    yield rows[start:]


def _tabular(
    heads: list[list[str]], rows: list[list[str]], title: str, align: str, limits: list[float]
) -> str:
    lines = [" & ".join(map(_cell, row, limits)) + r" \\" for row in [*heads, *rows]]
    if heads:
        lines.insert(1, r"\hline")
    if title:
        caption = _cell(title, _LINE - _BETWEEN_COLUMNS)
        lines.insert(0, rf"\multicolumn{{{len(align)}}}{{l}}{{{caption}}} \\")
    opening = rf"\begin{{tabular}}{{{align.replace('w', 'l')}}}"
    return "\n".join([opening, r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _cell(text: str, limit: float) -> str:
    """Escape text, in a box that wraps it if it is wider than its column."""
    if printed_width(text) <= limit or isinstance(text, Latex):
        return escape_latex(text)
    words = (_breakable(word, limit) for word in text.split())
    return rf"\parbox[t]{{{limit / _LINE:.3f}\linewidth}}{{\raggedright {' '.join(words)}\strut}}"


def _breakable(word: str, limit: float) -> str:
    """Let a name that is wider than its column break after its punctuation, or else anywhere."""
    if printed_width(word) <= 0.9 * limit:
        return escape_latex(word)
    pieces = re.findall(r"[^\W_]{1,6}[\W_]?|.", word)
    return r"\allowbreak{}".join(map(escape_latex, pieces))
