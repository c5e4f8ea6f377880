"""Saved tables, read back by each format's own reader."""

import csv
import os
import sys
from dataclasses import replace

import docx
import lxml.html
import openpyxl
import pytest
from markdown import markdown

import paneldyn as pdyn
from paneldyn.display.document import Document
from paneldyn.display.sheet import Sheet
from paneldyn.display.table import Table

SUFFIXES = [".docx", ".xlsx", ".md", ".tex", ".html", ".csv"]
LABELS = [
    "=1+1",
    "@SUM(A1)",
    "#N/A",
    "007",
    "a | b \\| c",
    "*x* _y_ `z` ~~w~~",
    "<b>&amp;</b> $5 $6",
    "[link](x) ![a](b)",
    'Δ "产出", é',
]
NOTES = ["* p < 0.1", "1. Source", "- a", "# b", "---", "> c", "=A1"]
ROWS = [[label, "-0.816***", "(0.011)"] for label in LABELS]
HEADER = ["", "(1)", "1e3"]


class Plain(Document):
    def __init__(self, rows=ROWS, header=HEADER, title="", **more):
        self.table, self.more = Table(rows, header, title, "lcc"), more

    def _sheet(self):
        return Sheet(self.table, **self.more)

    def as_latex(self):
        return replace(self.table, title="").as_latex()

    def as_html(self):
        return self.table.as_html()

    def as_csv(self):
        return self.table.as_csv()


def saved(table, path, **options):
    table.save(path, **options)
    return path


def cells_of(page):
    return [[cell.text_content() for cell in row] for row in page.iter("tr")]


def test_word_has_the_text_three_rules_and_headings_that_repeat(tmp_path):
    table = Plain(groups=["GMM", "GMM"], notes=NOTES, breaks=[2])
    document = docx.Document(saved(table, tmp_path / "t.docx", caption="<Table> 1"))
    rows = document.tables[0].rows
    assert [[cell.text for cell in row.cells] for row in rows] == [
        ["", "GMM", "GMM"],
        HEADER,
        *ROWS,
    ]
    assert [paragraph.text for paragraph in document.paragraphs] == ["<Table> 1", *NOTES]
    assert [j for j, row in enumerate(rows) if row._tr.xpath(".//w:tblHeader")] == [0, 1]
    ruled = [j for j, row in enumerate(rows) if row.cells[0]._tc.xpath(".//w:tcBorders/*")]
    assert ruled == [0, 1, len(rows) - 1]
    assert [cell.paragraphs[0].alignment.name for cell in rows[2].cells[:2]] == ["LEFT", "CENTER"]


@pytest.mark.parametrize(("count", "is_turned"), [(3, False), (12, True), (30, True)])
def test_a_wide_word_table_stays_on_its_page(tmp_path, count, is_turned):
    table = Plain()
    table.table = Table([["Label", *["-0.816***"] * count]])
    document = docx.Document(saved(table, tmp_path / "t.docx"))
    page, width = document.sections[0], sum(each.width for each in document.tables[0].columns)
    assert (page.page_width > page.page_height) == is_turned
    assert width < 1.01 * (page.page_width - page.left_margin - page.right_margin)


def test_every_cell_of_a_workbook_is_text(tmp_path):
    path = saved(Plain(groups=["=G", "=G"], notes=NOTES), tmp_path / "t.XLSX", caption="=T")
    page = openpyxl.load_workbook(path).active
    found = [[cell or "" for cell in row] for row in page.values]
    notes = [[note, "", ""] for note in NOTES]
    assert found == [["=T", "", ""], ["", "=G", ""], HEADER, *ROWS, *notes]
    assert {cell.data_type for row in page for cell in row if cell.value} == {"s"}


def test_markdown_renders_as_the_text_itself(tmp_path):
    path = saved(Plain(groups=["", "G"], notes=NOTES), tmp_path / "t.md", caption="*T* ")
    page = lxml.html.fromstring(markdown(path.read_text("utf-8"), extensions=["tables"]))
    assert cells_of(page) == [["", "(1)", "G: 1e3"], *ROWS]
    assert [paragraph.text_content() for paragraph in page.iter("p")] == ["*T*", *NOTES]


def test_a_web_page_states_its_encoding_and_has_one_caption(tmp_path):
    path = saved(Plain(title="Own"), tmp_path / "t.html", caption=r"<i>\1", label="tab:a")
    page = lxml.html.fromstring(path.read_bytes())
    assert cells_of(page.get_element_by_id("tab:a")) == [HEADER, *ROWS]
    assert [caption.text for caption in page.iter("caption")] == [r"<i>\1"]


def test_csv_holds_no_formula_and_no_number_in_parentheses(tmp_path):
    path = saved(Plain([*ROWS, ["a,(1),\r\nb", "", ""]]), tmp_path / "t.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    with path.open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["", "(1)\t", "1e3"] and rows[0][1:] == ["-0.816***", "(0.011)\t"]
    assert [row[0] for row in rows] == ["'=1+1", "'@SUM(A1)", *LABELS[2:], "a,(1),\r\nb"]


def test_latex_floats_only_with_a_caption_or_a_label(tmp_path):
    table, path = Plain(), tmp_path / "t.tex"
    assert saved(table, path).read_text("utf-8") == table.as_latex() + "\n"
    text = saved(table, path, caption="5% of a_b", label="tab:a_b").read_text("utf-8")
    assert r"\caption{5\% of a\_b}\label{tab:a_b}" in text and text.startswith(r"\begin{table}")
    assert r"\caption{$x$}" in saved(table, path, caption=pdyn.Latex("$x$")).read_text("utf-8")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_control_characters_and_empty_tables_crash_no_writer(tmp_path, suffix):
    odd = "a\x00\x07\x0b\x1b\n\ud800\uffffb"
    table = Plain([[odd] * 3], [odd] * 3, groups=[odd, ""], notes=[odd])
    assert saved(table, tmp_path / f"odd{suffix}", caption=odd).stat().st_size
    assert saved(Plain([]), tmp_path / f"empty{suffix}").stat().st_size


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path = tmp_path / "t.md"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        Plain().save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "options", "error", "words"),
    [
        ("t.doc", {}, ValueError, r"'t.doc'. End the name in .docx, .xlsx"),
        ("t", {}, ValueError, "End the name"),
        ("t.tex", {"label": "Table 1}"}, ValueError, "as caption="),
        ("nowhere/t.csv", {}, FileNotFoundError, "no folder .*nowhere"),
    ],
)
def test_bad_input_is_explained(tmp_path, name, options, error, words):
    with pytest.raises(error, match=words):
        Plain().save(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("suffix", "writer", "library"),
    [(".docx", "word", "docx"), (".xlsx", "excel", "openpyxl"), (".md", "markdown", "tabulate")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, suffix, writer, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"paneldyn.display.{writer}", raising=False)
    with pytest.raises(ImportError, match=r'pip install "paneldyn\[export\]"'):
        Plain().save(tmp_path / f"t{suffix}")
