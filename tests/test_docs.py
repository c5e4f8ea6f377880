"""The examples in the README and the manual run, except those marked `py`."""

import re
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pytest

from paneldyn.__main__ import main
from paneldyn.core.entry import ESTIMATORS

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {
    page.relative_to(ROOT).as_posix().removeprefix("docs/"): EXAMPLE.findall(
        page.read_text("utf-8")
    )
    for page in PAGES
}


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
@pytest.mark.parametrize("page", [page for page in EXAMPLES if EXAMPLES[page]])
def test_the_examples_run(page, capsys):
    namespace = {}
    with patch.dict(ESTIMATORS):  # one page adds an estimator
        for example in EXAMPLES[page]:
            exec(compile(example, page, "exec"), namespace)
    plt.close("all")
    assert capsys.readouterr().out


def test_the_files_that_the_pages_name_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = set(re.findall(r"(?<![\w/])(?:\w+/)+\w+\.(?:py|R)\b", text))
    absent = [n for n in named if not any((top / n).exists() for top in (ROOT, ROOT / "paneldyn"))]
    assert named
    assert absent == []


def test_the_readme_shows_what_the_main_job_prints(capsys):
    main()
    assert f"```text\n{capsys.readouterr().out}```" in PAGES[0].read_text("utf-8")


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w/-]+\.md)\)", PAGES[0].read_text("utf-8")))
    assert listed == set(EXAMPLES) - {"README.md"}
