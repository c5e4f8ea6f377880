"""The manual's page on intervals shows the stored counts, and those can be measured again."""

from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module("trust_simulations")


def test_the_page_shows_the_stored_counts(script):
    page = (ROOT / "docs" / "trust.md").read_text("utf-8")
    assert [table for table in script.manual_tables() if table not in page] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["dfgmm(depth=1)", "system_gmm(collapse=False)", "granger_var(collapse=False)"]
)
def test_fresh_samples_seldom_miss_in_silence(script, name):
    design = script.Panel(250, 9, 0.7, effects=1.5, skewed=True)
    batches = [script.count_batch(script.COLUMNS[name], design, 100 + n) for n in range(4)]
    silent, fits = (sum(batch[count] for batch in batches) for count in ("silent", "fits"))
    assert fits > 190
    assert silent <= script.MOST_SILENT * fits


@pytest.mark.slow
def test_the_long_panel_defaults_cover_in_a_fresh_design(script, monkeypatch):
    study = script.trust_long_panels
    design = study.LongPanel(45, 42, 0.55, 0.15, 0.2, 0.7, factor=0.9, drift=0.1)
    monkeypatch.setitem(study.DESIGNS, "fresh", (design, [study.POOLED_CCE, study.CCE]))
    cells = {key: cell for key, cell in study.count("fresh").items() if "uncorrected" not in key}
    assert len(cells) == 6
    for cell in cells.values():
        assert cell["fits"] > 0.9 * cell["reps"]
        assert cell["missed"] <= (1 - study.LEAST_COVERAGE) * cell["fits"]


@pytest.mark.slow
def test_the_defaults_cover_in_a_fresh_design(script, monkeypatch):
    design = script.Panel(180, 9, 0.75, effects=1.5, skewed=True, gaps=True)
    monkeypatch.setitem(script.trust_defaults.DESIGNS, "fresh", design)
    cells = script.trust_defaults.count("fresh")
    assert len(cells) == 17
    most = (1 - script.trust_defaults.LEAST_COVERAGE) * script.trust_defaults.REPS
    assert [key for key, cell in cells.items() if cell["missed"] > most] == []
