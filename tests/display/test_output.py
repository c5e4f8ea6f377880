"""Any text stays text in CSV and LaTeX, and a summary fits its pages."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn.display.latex import escape_latex
from paneldyn.display.summary import coefficient_table
from paneldyn.display.table import Table
from tests.panels import KEYS, draw_panel, quietly

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def compile_latex(body, folder, packages=""):
    """Return pdflatex's log, or fail with its error."""
    document = rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    (folder / "table.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "table"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-800:]
    return done.stdout


@pytest.fixture(scope="module")
def long_fit():
    data = draw_panel(n_entities=20, n_dates=130)
    name = "a_name_that_is_much_too_long_for_its_column_and_has_no_blank"
    data = data.assign(Δw=data["x"], size=np.where(data["z"] > 0, "≥50 in Łódź", "<50"))
    formula = f"y ~ Δw + size + {name} + C(t)"
    return quietly(pdyn.within(formula, data.assign(**{name: data["v"]}), **KEYS).fit)


@pytest.mark.parametrize("label", ["a\r=1+1", "a\n=1+1", "a\r\n@b", 'a",=1', "\r=1", "\uff1d1+1"])
def test_a_label_stays_one_cell_of_text_in_csv(label):
    rows = list(csv.reader(io.StringIO(Table([(label, "-1.5")]).as_csv(), newline="")))
    assert rows == [[label if label[0] == "a" else f"'{label}", "-1.5"]]


def test_a_line_break_stays_on_its_line_in_text():
    assert Table([("a\rb\nc", "1")]).as_text(0) == "a b c  1"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Δw", r"\ensuremath{\Delta}w"),
        ("≥50", r"\ensuremath{\geq}50"),
        ("R²", r"R\textsuperscript{2}"),
        ("β̂", r"\ensuremath{\hat{\ensuremath{\beta}}}"),
        ("Curaçao, País", r"Cura\c{c}ao, Pa\'{\i}s"),
        ("a--b\n\nc", "a-{}-b  c"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
    ],
)
def test_latex_for_text(text, latex):
    assert escape_latex(text) == latex


def test_a_long_summary_keeps_each_row_once_and_in_order(long_fit):
    tables = long_fit.summary().as_latex().split(r"\begin{tabular}")
    assert re.findall(r"T\.(\d+)", "".join(tables)) == [str(t) for t in range(1, 130)]
    assert max(table.count(r"\\") for table in tables) < 30


def test_columns_that_do_not_fit_continue_below():
    cells = [f"{j}.0000" for j in range(30)]
    parts = Table([("label", *cells)]).as_latex().split(r"\medskip")
    assert len(parts) > 1
    assert all("label &" in part for part in parts)
    assert re.findall(r"\d+\.0000", "".join(parts)) == cells


@needs_latex
def test_a_long_summary_compiles_and_fits_its_pages(long_fit, tmp_path):
    summary = long_fit.summary()
    summary.add_extra_txt("very long " * 900)
    assert "Overfull" not in compile_latex(summary.as_latex(), tmp_path)


@needs_latex
def test_a_comparison_compiles_in_every_style(long_fit, tmp_path):
    options = {"rename": {"Δw": pdyn.Latex(r"[$\Delta w_{it}$]")}, "notes": "χ² ≤ 5% & «more»"}
    fits = {"Ωmega & co": [long_fit, long_fit]}
    short, full = (pdyn.compare(fits, **options, drop=drop) for drop in ("C(t)", "size"))
    compile_latex(short.as_latex(), tmp_path)
    body = short.as_latex(booktabs=True) + "\n\n" + full.as_latex(booktabs=True, longtable=True)
    log = compile_latex(body, tmp_path, r"\usepackage{booktabs,longtable}")
    assert r"Overfull \vbox" not in log


@needs_latex
def test_every_character_compiles(tmp_path):
    codes = [*range(0x3400), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800), 0x1F600, 0xD800]
    texts = [*map(chr, codes), *(base + chr(m) for base in "aiβ≤{中" for m in range(0x300, 0x370))]
    compile_latex("\n\n".join(map(escape_latex, texts)), tmp_path)


def test_a_coefficient_without_an_error_has_blank_statistics():
    tidy = pd.DataFrame([[0.5, *[np.nan] * 5]], ["x"])
    assert coefficient_table(tidy, 0.05, use_t=False).rows == [("x", "0.5000", *[""] * 5)]
