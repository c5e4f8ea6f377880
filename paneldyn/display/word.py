"""A table in a Word document, written by python-docx and set as journals set theirs."""

from __future__ import annotations

from datetime import UTC, datetime
from io import BytesIO

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.table import WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor
from docx.table import Table, _Cell

from paneldyn.display.sheet import Sheet
from paneldyn.display.table import SIDES

_FONT = "Times New Roman"
# In points: the type, and the text's width on an upright page and on one that is turned.
_SIZE, _SMALLEST_SIZE, _UPRIGHT, _TURNED = 10.0, 7.0, 468.0, 648.0
# In ems: a character of that font, a cell's two margins, and the least width that suits notes.
_CHARACTER, _PADDING, _NARROWEST_TABLE = 0.55, 1.9, 28.0
_NARROWEST_LABELS = 11.0  # in ems, for a column of labels that wrap
_LONGEST_LINE = 32  # in characters; a longer label wraps
_HEAVY, _LIGHT = 8, 4  # rules, in eighths of a point


def render(sheet: Sheet) -> bytes:
    """Return a document with the caption, the table and the notes."""
    ems = [_CHARACTER * min(width, _LONGEST_LINE) + _PADDING for width in sheet.widths()]
    if len(ems) > 1 and _SIZE * (ems[0] + max(ems[1:]) * len(ems[1:])) <= _UPRIGHT:
        ems[1:] = [max(ems[1:])] * len(ems[1:])  # equal columns, where there is room
    ems = [width * max(_NARROWEST_TABLE / sum(ems), 1) for width in ems]
    # A wide table gets type up to two points smaller, then wrapped labels, then a turned page.
    for_labels = _UPRIGHT / (_SIZE - 2) - sum(ems[1:])
    line = _UPRIGHT if for_labels >= min(ems[0], _NARROWEST_LABELS) else _TURNED
    if line == _UPRIGHT:
        ems[0] = min(ems[0], for_labels)
    em = min(_SIZE, line / sum(ems))
    size = max(int(2 * em) / 2, _SMALLEST_SIZE)
    document = _blank(size, is_turned=line == _TURNED, indent=(line - em * sum(ems)) / 2)

    if sheet.table.title:
        document.add_paragraph(sheet.table.title, "Caption")
    _add_table(document, sheet, [em * width for width in ems])
    for note in sheet.notes:
        document.add_paragraph(note, "Table Note")

    stream = BytesIO()
    document.save(stream)
    return stream.getvalue()


def _blank(size: float, is_turned: bool, indent: float) -> Document:
    """Return an empty document whose caption and notes are as wide as its table."""
    document = docx.Document()
    properties, page = document.core_properties, document.sections[0]
    properties.author = properties.comments = ""
    properties.created = properties.modified = datetime.now(UTC)
    page.left_margin = page.right_margin = Inches(1)
    if is_turned:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width

    for name in ("Table Text", "Table Note"):
        document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
    for name, points, before, after, inset in [
        ("Caption", _SIZE + 1, 0, 6, indent),
        ("Table Text", size, 1, 1, 0),
        ("Table Note", min(size, _SIZE - 1), 3, 0, indent),
    ]:
        font, spacing = document.styles[name].font, document.styles[name].paragraph_format
        font.name, font.size, font.color.rgb = _FONT, Pt(points), RGBColor(0, 0, 0)
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
        spacing.left_indent = spacing.right_indent = Pt(inset)
    document.styles["Caption"].paragraph_format.keep_with_next = True
    return document


def _add_table(document: Document, sheet: Sheet, widths: list[float]) -> None:
    table = document.add_table(0, len(widths))
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)

    rows = ([[""] * len(widths)] if any(sheet.groups) else []) + sheet.table.data
    n_headings = len(rows) - len(sheet.table.rows)
    style = document.styles["Table Text"].style_id
    for position, texts in enumerate(rows):
        row, is_heading = table.add_row(), position < n_headings
        # python-docx has no names for a row that must not split, or that repeats on each page.
        for mark in ["w:cantSplit", "w:tblHeader"] if is_heading else ["w:cantSplit"]:
            row._tr.get_or_add_trPr().append(OxmlElement(mark))
        # A page must not break before a standard error, or before the notes.
        keeps_next = is_heading or position + 1 == len(rows) or not rows[position + 1][0]
        for cell, text, letter in zip(row.cells, texts, sheet.table.alignment, strict=True):
            paragraph = cell.paragraphs[0]
            if text:  # merging keeps every paragraph that has a run, even an empty one
                paragraph.add_run(text)
            paragraph._p.style = style  # by its id, since a search by name is slow
            paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, SIDES[letter].upper())
            paragraph.paragraph_format.keep_with_next = keeps_next
            if position - n_headings in sheet.breaks:
                paragraph.paragraph_format.space_before = Pt(8)
    for group, first, last in sheet.spans():
        cell = table.cell(0, first).merge(table.cell(0, last))
        cell.paragraphs[0].add_run(group)
        cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_rules(table, n_headings)


def _add_rules(table: Table, n_headings: int) -> None:
    """Rule the top, the foot of the headings and the bottom, and underline spanning headings."""
    last = len(table.rows) - 1
    for position in {0, max(n_headings - 1, 0), last}:
        for cell in {cell._tc: cell for cell in table.rows[position].cells}.values():
            edges = {"top": _HEAVY} if position == 0 else {}
            if position == last:
                edges["bottom"] = _HEAVY
            elif position == n_headings - 1 or (position < n_headings and cell.text):
                edges["bottom"] = _LIGHT
            _rule(cell, edges)


def _rule(cell: _Cell, edges: dict[str, int]) -> None:
    borders = OxmlElement("w:tcBorders")
    for edge, weight in edges.items():
        borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): str(weight)}))
    cell._tc.get_or_add_tcPr().append(borders)
