"""A table in an Excel workbook, written by openpyxl. Every cell is text."""

from __future__ import annotations

from io import BytesIO

from openpyxl import Workbook
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from paneldyn.display.sheet import Sheet
from paneldyn.display.table import SIDES

_RULE = Side("thin")
_MARGIN, _WIDEST = 3, 60  # of a column, in characters
_LINE_HEIGHT = 15  # in points


def render(sheet: Sheet) -> bytes:
    """Return a workbook with the caption, the table and the notes on one worksheet."""
    book, table = Workbook(), sheet.table
    book.properties.creator = None
    page = book.active
    page.title, page.sheet_view.showGridLines = "Table", False
    page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0
    widths = [min(width + _MARGIN, _WIDEST) for width in sheet.widths()]
    for column, width in enumerate(widths, 1):
        page.column_dimensions[get_column_letter(column)].width = width

    top = 2 if table.title else 1  # Excel counts rows and columns from 1
    header = top + any(sheet.groups)
    body, end = header + bool(table.header), header + len(table.data)
    if table.title:
        _paragraph(page, 1, table.title, widths).font = Font(name="Calibri", size=11, bold=True)
    for group, first, last in sheet.spans():
        _text(page, top, first + 1, group, "center").border = Border(top=_RULE, bottom=_RULE)
        page.merge_cells(None, top, first + 1, top, last + 1)
    for row, cells in enumerate(table.data, header):
        for column, (text, letter) in enumerate(zip(cells, table.alignment, strict=True), 1):
            _text(page, row, column, text, SIDES[letter])
    for row, note in enumerate(sheet.notes, end):
        _paragraph(page, row, note, widths)
    for row in {top, body, end, *(body + position for position in sheet.breaks)}:
        for column in range(1, len(widths) + 1):
            page.cell(row, column).border += Border(top=_RULE)

    stream = BytesIO()
    book.save(stream)
    return stream.getvalue()


def _text(page: Worksheet, row: int, column: int, text: str, side: str) -> Cell:
    """Fill a cell with text that is read as no formula or number, even after it is edited."""
    cell = page.cell(row, column, text or None)
    if text:
        cell.data_type, cell.number_format = "s", "@"
    cell.alignment = Alignment(horizontal=side, vertical="top", wrap_text=True)
    return cell


def _paragraph(page: Worksheet, row: int, text: str, widths: list[float]) -> Cell:
    """Set text across the table. A row of merged cells does not find its own height."""
    page.merge_cells(None, row, 1, row, len(widths))
    page.row_dimensions[row].height = _LINE_HEIGHT * (1 + len(text) // sum(widths))
    return _text(page, row, 1, text, "left")
