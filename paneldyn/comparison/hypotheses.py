"""Tests as columns of a comparison: their statistics, their facts and their notes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from paneldyn.comparison.adapters import Fit
from paneldyn.comparison.cells import Cell, StarredStatistic
from paneldyn.diagnostics.integration import IntegrationTest
from paneldyn.inference.hypothesis import HypothesisTest

_ONLY_STATISTIC = "Test statistic"
# The words in the names of statistics, such as panel_adf, as journals spell them.
_SPELLING = {"panel": "Panel", "group": "Group", "adf": "ADF", "pp": "PP", "df": "DF"}


def is_test(fit: Fit) -> bool:
    """Say whether a column holds a test."""
    return isinstance(fit.results, HypothesisTest)


def with_facts(fit: Fit) -> Fit:
    """Give the column of a test its rows at the foot."""
    if not is_test(fit):
        return fit
    test = fit.results
    facts: dict[str, Any] = {
        "Test": test.name,
        "Statistic": test.distribution if _ONLY_STATISTIC in _statistics(test) else None,
        "Observations": getattr(test, "nobs", None),
        "Entities": getattr(test, "n_entities", None),
    }
    return replace(fit, facts={label: fact for label, fact in facts.items() if fact})


def statistic_rows(fits: Mapping[str, Fit]) -> dict[str, list[Cell]]:
    """Line up the tests' statistics. Tests with a single statistic share one row."""
    found = [_statistics(fit.results) if is_test(fit) else {} for fit in fits.values()]
    names = dict.fromkeys(name for statistics in found for name in statistics)
    return {name: [statistics.get(name) for statistics in found] for name in names}


def _statistics(test: HypothesisTest) -> dict[str, StarredStatistic]:
    if not isinstance(test, IntegrationTest) or len(test.statistics) == 1:
        return {_ONLY_STATISTIC: StarredStatistic(test.stat, test.pvalue)}
    table = test.statistics.reindex(columns=["value", "pvalue", "z"])
    if np.allclose(table["z"], table["value"]):  # the values are standardised already
        table["z"] = np.nan
    rows = zip(table.index, table.to_numpy(float).tolist(), strict=True)
    return {_spelt(name): StarredStatistic(*figures) for name, figures in rows}


def _spelt(name: str) -> str:
    return " ".join(_SPELLING.get(word, word) for word in name.replace("_star", "*").split("_"))


def remarks_on(test: HypothesisTest) -> Iterator[str]:
    """Yield the sentences that a reader needs below the table."""
    yield f"Null hypothesis: {test.null}."
    if isinstance(test, IntegrationTest):
        yield f"With {test.settings}."
    if not test.available:
        yield f"Not available: {test.reason.removesuffix('.')}."
    if isinstance(test, IntegrationTest) and len(test.statistics) > 1:
        yield from _source_of_pvalues(test)
    elif test.note:
        yield test.note


def _source_of_pvalues(test: IntegrationTest) -> Iterator[str]:
    """Say which p-values are simulated. The test's own note speaks only of its leading one."""
    table = test.statistics
    if "simulated" in table and not table["simulated"].all():
        if names := [_spelt(name) for name in table.index[table["simulated"]]]:
            yield f"Simulated p-values: {', '.join(names)}."
    elif test.note:
        source = re.sub(r", and the 5% critical value.*", ".", test.note)
        yield source.replace("The p-value is", "The p-values are")
