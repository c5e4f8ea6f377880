"""The cells of a journal's table, set as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from textwrap import wrap

import pandas as pd

from paneldyn._options import flag
from paneldyn.display.document import Document
from paneldyn.display.latex import Latex, escape_latex
from paneldyn.display.sheet import Sheet
from paneldyn.display.table import Table, on_one_line

Row = Sequence[str]

_FIGURE = re.compile(r"([(\[]?)([-<]?[\d.]+)(?:e([-+]\d+))?([)\]]?)(\**)")
_GAP = 2  # blanks between the columns of text


@dataclass(frozen=True)
class Layout:
    """Rows of text, each with its label first.

    Attributes
    ----------
    labels, groups : list of str
        For each column, its own heading and the one that spans it and its neighbours, if any.
    blocks : list of lists of rows
        The figures, from the top. A rule separates one block from the next.
    statistics : list of rows
        The block at the foot, whose cells are centred.
    notes, remarks : list of str
        The key to the table, and the paragraphs below it.
    """

    labels: Sequence[str]
    blocks: Sequence[Sequence[Row]]
    statistics: Sequence[Row]
    notes: Sequence[str]
    groups: Sequence[str] = ()
    remarks: Sequence[str] = ()

    @property
    def _blocks(self) -> list[Sequence[Row]]:
        return [block for block in (*self.blocks, self.statistics) if block]

    @property
    def rows(self) -> list[Row]:
        """All rows below the headings."""
        return [row for block in self._blocks for row in block]

    @property
    def _paragraphs(self) -> list[str]:
        """The notes as one paragraph, and each remark as another."""
        return [" ".join(self.notes), *self.remarks]

    def _table(self, rows: Sequence[Row]) -> Table:
        return Table(rows, ["", *self.labels], align="l" + "c" * len(self.labels))

    def _spans(self) -> Iterator[tuple[str, int, int]]:
        """Yield each group with its first column, counted from 1, and its number of columns."""
        start = 1
        for group, members in groupby(self.groups if any(self.groups) else ()):
            yield group, start, (count := len(list(members)))
            start += count

    def as_sheet(self) -> Sheet:
        """Return what Word, Excel and Markdown show."""
        breaks = list(accumulate(map(len, self._blocks)))[:-1]
        return Sheet(self._table(self.rows), self.groups, breaks, self._paragraphs)

    def as_text(self) -> str:
        """Return fixed-width text, with the decimal points of each column in line."""
        figures = [row for block in self.blocks for row in block]
        names, *columns = list(zip(*figures, strict=True)) or [()]
        upper = zip(names, *map(_on_decimal_points, columns), strict=True)
        cells = [
            list(map(on_one_line, row)) for row in (["", *self.labels], *upper, *self.statistics)
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        spanning = " " * widths[0]
        for group, start, count in self._spans():
            room = sum(widths[start : start + count]) + _GAP * (count - 1)
            widths[start + count - 1] += max(len(group) - room, 0)
            spanning += " " * _GAP + on_one_line(group).center(room)
        header, *lines = (
            (" " * _GAP)
            .join([row[0].ljust(widths[0]), *map(_centred, row[1:], widths[1:])])
            .rstrip()
            for row in cells
        )
        width = sum(widths) + _GAP * len(self.labels)
        text = ["=" * width, *filter(None, [spanning.rstrip()]), header]
        for block in self._blocks:
            text += ["-" * width, *lines[: len(block)]]
            del lines[: len(block)]
        room = max(width, 40)
        # Wrapping the key as one paragraph would break it inside "p < 0.01".
        fits = len(self._paragraphs[0]) <= room
        paragraphs = self._paragraphs if fits else [*self.notes, *self.remarks]
        notes = (line for note in paragraphs for line in wrap(note, room))
        return "\n".join([*text, "=" * width, *notes])

    def as_html(self) -> str:
        """Return an HTML table, with the notes as its foot."""
        spans = "".join(
            f'<th colspan="{count}" style="text-align: center">{html.escape(group)}</th>'
            for group, _, count in self._spans()
        )
        head = f"<thead><tr><th></th>{spans}</tr>" if spans else "<thead>"
        span = f'colspan="{len(self.labels) + 1}" style="text-align: left"'
        notes = "<br/>".join(map(html.escape, self._paragraphs))
        foot = f"<tfoot><tr><td {span}>{notes}</td></tr></tfoot>"
        table = self._table(self.rows).as_html()
        return table.replace("<thead>", head).replace("</table>", f"{foot}</table>")

    def as_csv(self) -> str:
        """Return comma-separated values."""
        groups = Table([["", *self.groups]]).as_csv() if any(self.groups) else ""
        return groups + self._table(self.rows).as_csv()

    def as_latex(self, booktabs: bool = False, longtable: bool = False) -> str:
        """Return a tabular or a longtable, with true minus signs and raised stars."""
        top, middle, bottom = (
            rf"\{name}rule" if booktabs else r"\hline" for name in ("top", "mid", "bottom")
        )
        environment = "longtable" if longtable else "tabular"
        columns = "l" + "c" * len(self.labels)
        if booktabs:  # room for the signs and stars that hang out
            columns = rf"@{{\extracolsep{{8pt}}}}{columns}@{{\hspace{{12pt}}}}"
        lines = [rf"\begin{{{environment}}}{{{columns}}}", top]
        lines += [*self._latex_groups(booktabs), _latex_row(["", *self.labels]), middle]
        lines += [r"\endhead"] if longtable else []
        for block in self._blocks:
            for j, (name, *cells) in enumerate(block):
                is_plain = block is self.statistics
                figures = [_as_math(cell, booktabs, is_plain) for cell in cells]
                # A page must not break between an estimate and its standard error.
                keeps_next = longtable and j + 1 < len(block) and not block[j + 1][0]
                lines.append(_latex_row([name, *figures]) + ("*" if keeps_next else ""))
            lines.append(middle)
        lines[-1] = bottom if lines[-1] == middle else lines[-1]
        span = rf"\multicolumn{{{len(self.labels) + 1}}}{{{'@{}l' if booktabs else 'l'}}}"
        lines += [
            rf"{span}{{\footnotesize {escape_latex(line)}}} \\" for line in self._note_lines()
        ]
        return "\n".join([*lines, rf"\end{{{environment}}}"])

    def _latex_groups(self, booktabs: bool) -> list[str]:
        spans, rule = list(self._spans()), r"\cmidrule(lr)" if booktabs else r"\cline"
        cells = [Latex(rf"\multicolumn{{{n}}}{{c}}{{{escape_latex(g)}}}") for g, _, n in spans]
        rules = [f"{rule}{{{start + 1}-{start + n}}}" for group, start, n in spans if group]
        return [_latex_row(["", *cells]), " ".join(rules)] if spans else []

    def _note_lines(self) -> Iterator[str]:
        """Wrap the notes, since a line that is wider than the table would stretch it."""
        width = max(len(self.as_text().partition("\n")[0]), 45)
        for note in (*self.notes, *self.remarks):
            yield from [note] if isinstance(note, Latex) else wrap(note, width)


class JournalTable(Document):
    """A table that prints as text, shows as HTML in a notebook, and can be saved."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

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
        """Return the cells as text. The row below an estimate or a statistic has an empty label."""
        rows = self._layout.rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], self._columns)

    @property
    def _columns(self) -> pd.Index:
        pairs = zip(self._layout.groups, self._layout.labels, strict=True)
        return pd.Index([f"{group}: {label}" if group else label for group, label in pairs])

    def _sheet(self) -> Sheet:
        return self._layout.as_sheet()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def shared_remarks(remarks: Mapping[str, Iterable[str]]) -> list[str]:
    """Give each sentence once, after the labels of its columns unless it holds for them all."""
    columns: dict[str, list[str]] = {}
    for label, sentences in remarks.items():
        for sentence in sentences:
            columns.setdefault(sentence, []).append(label)
    paragraphs: dict[str, list[str]] = {}
    for sentence, labels in columns.items():
        start = "" if len(labels) == len(remarks) else f"{', '.join(labels)}: "
        paragraphs.setdefault(start, []).append(sentence)
    return [start + " ".join(sentences) for start, sentences in paragraphs.items()]


def _centred(cell: str, width: int) -> str:
    return f"{cell:^{width}}"


def _on_decimal_points(cells: Sequence[str]) -> list[str]:
    """Pad figures to one width, so that their whole parts end at the same place."""
    figures = [cell for cell in cells if _FIGURE.fullmatch(cell)]
    wholes = {cell: len(re.split(r"[.e*)\]]", cell)[0]) for cell in figures}
    left = max(wholes.values(), default=0)
    padded = {cell: " " * (left - whole) + cell for cell, whole in wholes.items()}
    width = max(map(len, padded.values()), default=0)
    return [padded[cell].ljust(width) if cell in padded else cell for cell in cells]


def _latex_row(cells: Row) -> str:
    # A leading [ or * would pass for an argument of the line break before it.
    return re.sub(r"^(?=[\[*])", "{}", " & ".join(map(escape_latex, cells))) + r" \\"


def _as_math(cell: str, is_hanging: bool, is_plain: bool) -> str:
    """Set a figure in mathematics, unless it `is_plain` and needs nothing of that."""
    match = None if isinstance(cell, Latex) else _FIGURE.fullmatch(cell)
    if not match or (is_plain and not re.search("[-<e*]", cell)):
        return cell
    opening, digits, exponent, closing, stars = match.groups()
    power = rf"\times 10^{{{int(exponent)}}}{{}}" if exponent else ""
    figure = f"{opening}{digits.replace('<', '{<}')}{power}{closing}"
    raised = f"^{{{stars}}}" if stars else ""
    if not is_hanging:
        return Latex(f"${figure}{raised}$")
    # The sign and the stars take no room, so that the figure stays centred over the line below.
    sign = r"\llap{$-$}" if figure.startswith("-") else ""
    return Latex(f"{sign}${figure.removeprefix('-')}$" + (rf"\rlap{{${raised}$}}" if stars else ""))
