"""The base class that lets a table be saved for Word, Excel, Markdown, LaTeX, HTML and CSV."""

from __future__ import annotations

import csv
import html
import re
from abc import ABC, abstractmethod
from dataclasses import replace
from importlib import import_module
from io import StringIO
from os import PathLike
from pathlib import Path

from paneldyn._files import write_whole
from paneldyn.display.latex import as_label, escape_latex
from paneldyn.display.sheet import Sheet, printable
from paneldyn.display.table import Table

# For each format that needs the extra: our module that writes it, and the library behind that.
_WRITERS = {
    ".docx": ("word", "python-docx"),
    ".xlsx": ("excel", "openpyxl"),
    ".md": ("markdown", "tabulate"),
}
_SUFFIXES = (*_WRITERS, ".tex", ".html", ".csv")


class Document(ABC):
    """A table that can be saved.

    A subclass has `as_latex`, `as_html` and `as_csv`, and gives its cells as a `Sheet`, from which
    the files for Word, Excel and Markdown are written. The subclass escapes nothing in the sheet.
    """

    @abstractmethod
    def _sheet(self) -> Sheet:
        """Return the cells, the spanning headings and the notes."""

    @abstractmethod
    def as_latex(self) -> str:
        """Return a tabular environment."""

    @abstractmethod
    def as_html(self) -> str:
        """Return an HTML table."""

    @abstractmethod
    def as_csv(self) -> str:
        """Return comma-separated values."""

    def save(
        self, path: str | PathLike[str], caption: str | None = None, label: str | None = None
    ) -> None:
        """Write the table to a file, in the format that the file's suffix names.

        Every label stays text. An existing file is replaced, but survives a save that fails.

        Parameters
        ----------
        path : str or Path
            A name that ends in .docx, .xlsx, .md, .tex, .html or .csv. The first three need
            ``pip install "paneldyn[export]"``.
        caption : str, optional
            The title above the table. A CSV file has none.
        label : str, optional
            The key for cross-references in LaTeX and HTML, such as ``"tab:growth"``. With a
            caption or a label, LaTeX's tabular stands in a table environment.

        Examples
        --------
        >>> import paneldyn as pdyn
        >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
        >>> table = pdyn.compare({"Within": pdyn.within("n ~ w + k", firms).fit()})
        >>> table.save("results.docx", caption="Table 1. Employment")  # doctest: +SKIP
        """
        suffix = _suffix(path)
        if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./-]+", label)):
            raise ValueError(
                f"label={label!r} must be a key for cross-references, such as 'tab:growth', of "
                "letters, digits and _ : . / -. Give the table's title as caption=."
            )
        sheet = self._sheet()
        title = sheet.table.title if caption is None else as_label(caption)
        if suffix == ".tex":
            content = _utf8(_latex_float(self.as_latex(), title, label))
        elif suffix == ".html":
            content = _utf8(_web_page(self.as_html(), title, label))
        elif suffix == ".csv":
            content = _utf8(_for_spreadsheets(self.as_csv()))
        else:
            content = _by_library(suffix, replace(sheet, table=replace(sheet.table, title=title)))
        write_whole(path, content)


def _suffix(path: str | PathLike[str]) -> str:
    if not isinstance(path, str | PathLike):
        raise TypeError(f"Give the name of a file, such as 'results.docx', not {path!r}.")
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(
            f"A table cannot be saved as {Path(path).name!r}. End the name in "
            f"{', '.join(_SUFFIXES[:-1])} or {_SUFFIXES[-1]}."
        )
    return suffix


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", errors="replace")


def _for_spreadsheets(values: str) -> str:
    """Keep a spreadsheet that opens a CSV file from changing its cells."""
    # To a spreadsheet (0.011) is a negative number. An invisible tab after it keeps it text.
    rows = csv.reader(StringIO(values, newline=""))
    guarded = [[re.sub(r"^\([-+\d.,e%]+\)\Z", "\\g<0>\t", cell) for cell in row] for row in rows]
    values = Table(guarded).as_csv()
    # Excel takes a file for UTF-8 only if it begins with this mark.
    return values if values.isascii() else f"\ufeff{values}"


def _by_library(suffix: str, sheet: Sheet) -> bytes:
    module, library = _WRITERS[suffix]
    try:
        writer = import_module(f"paneldyn.display.{module}")
    except ImportError as error:
        raise ImportError(
            f'Saving a table as {suffix} needs {library}: pip install "paneldyn[export]".'
        ) from error
    return writer.render(sheet.escaped(printable))


def _latex_float(tabular: str, caption: str, label: str | None) -> str:
    if not caption and not label:
        return f"{tabular}\n"
    # A label takes its number from the caption, so even an empty caption is written.
    heading = rf"\caption{{{escape_latex(caption)}}}" + (rf"\label{{{label}}}" if label else "")
    lines = [r"\begin{table}[htbp]", r"\centering", heading, r"\smallskip", tabular, r"\end{table}"]
    return "\n".join(lines) + "\n"


def _web_page(table: str, caption: str, label: str | None) -> str:
    """Put a table on a page that states its encoding, with `caption` in place of its own."""
    opening, _, rest = re.sub(r"(?s)<caption>.*?</caption>", "", table).partition(">")
    title = html.escape(printable(caption))
    lines = [
        "<!DOCTYPE html>",
        f'<html><head><meta charset="utf-8"><title>{title or "Table"}</title><style>',
        "table {border-collapse: collapse} th, td, caption {padding: 0.15em 0.7em}",
        "thead, tbody {border-top: 1px solid; border-bottom: 1px solid} tfoot {font-size: smaller}",
        "</style></head><body>",
        opening + (f' id="{label}">' if label else ">"),
        (f"<caption>{title}</caption>" if title else "") + rest,
        "</body></html>",
    ]
    return "\n".join(lines) + "\n"
