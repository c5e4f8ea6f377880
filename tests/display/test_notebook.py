"""A notebook shows each warning once: in the summary if the cell has one, and otherwise alone."""

import pytest

START = """
import warnings
import paneldyn as pdyn
firms = pdyn.datasets.employment().set_index(["firm", "year"])
model = pdyn.dfiv("n ~ L.n + w + k + TimeEffects", firms)
text = model.fit().warnings[0]
print(text)
"""
# For each cell, how often the warning appears on stderr and in a summary.
CELLS = {
    "res = model.fit()": (1, 0),
    "res.summary()": (0, 1),
    "model.fit()": (0, 1),
    "print(model.fit().summary(details=True))": (0, 1),
    "latex = model.fit().summary().as_latex()": (1, 0),
    "first = model.fit()\nmodel.fit()": (1, 1),
    "res = model.fit()\n1 / 0": (1, 0),
    "with warnings.catch_warnings(record=True) as caught:\n"
    "    model.fit()\n"
    "assert len(caught) == 1": (0, 0),
    "warnings.simplefilter('ignore')\nmodel.fit()": (0, 1),
}


@pytest.mark.slow
def test_a_cell_shows_a_warning_once():
    nbformat, nbclient = map(pytest.importorskip, ("nbformat", "nbclient"))  # of the extra "docs"
    cells = [nbformat.v4.new_code_cell(source) for source in [START, *CELLS]]
    notebook = nbformat.v4.new_notebook(cells=cells)
    start, *rest = nbclient.NotebookClient(notebook, allow_errors=True).execute().cells
    warning = next(out.text for out in start.outputs if out.name == "stdout").strip()

    def count(outputs):
        texts = (out.get("text") or out.get("data", {}).get("text/html", "") for out in outputs)
        return " ".join("".join(texts).split()).count(warning[:40])

    for cell, expected in zip(rest, CELLS.values(), strict=True):
        on_stderr = count(out for out in cell.outputs if out.get("name") == "stderr")
        assert (on_stderr, count(cell.outputs) - on_stderr) == expected, cell.source
        errors = [out.ename for out in cell.outputs if out.output_type == "error"]
        assert errors == (["ZeroDivisionError"] if "1 / 0" in cell.source else [])
