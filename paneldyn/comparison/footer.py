"""The rows at the foot of a comparison: which fits have which terms, and the facts of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from paneldyn.comparison.adapters import FACTS, Fit
from paneldyn.comparison.terms import Names, belongs_to, lags_in, listed
from paneldyn.display.latex import as_label
from paneldyn.errors import listing

Rows = dict[str, list[Any]]


def indicated_terms(indicate: Any, fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """Return the terms behind each row of Yes and No. Effects by group and date always get one."""
    entries = indicate if isinstance(indicate, list | tuple) else [indicate]
    rows: dict[str, list[str]] = {}
    for entry in entries:
        if isinstance(entry, Mapping):
            rows |= {as_label(label): listed(terms) for label, terms in entry.items()}
        else:
            rows |= {term: [term] for term in listed(entry)}
    if empty := [label for label, terms in rows.items() if not terms]:
        raise ValueError(f"indicate= has no terms for {listing(empty)}.")
    named = [term for terms in rows.values() for term in terms if term != "TimeEffects"]
    for fit in fits.values():
        for effects in fit.effects:
            if effects != "TimeEffects" and not any(belongs_to(effects, term) for term in named):
                rows[effects] = [effects]
    return rows


def indicator_rows(terms: Mapping[str, list[str]], fits: Mapping[str, Fit]) -> Rows:
    """Say of each fit whether it has all of a row's terms, some or none."""
    rows = {}
    for label, wanted in terms.items():
        parts = [lag for term in wanted for lag in lags_in(term)]
        found = [[_has(fit, part) for part in parts] for fit in fits.values()]
        rows[label] = ["Yes" if all(has) else "Some" if any(has) else "No" for has in found]
    return rows


def _has(fit: Fit, term: str) -> bool:
    return any(belongs_to(name, term) for name in [*fit.effects, *fit.estimates.index])


def fact_rows(fits: Mapping[str, Fit]) -> Rows:
    """Return the facts that any fit states, in their usual order."""
    stated = dict.fromkeys(name for fit in fits.values() for name in fit.facts)
    names = [name for name in dict.fromkeys([*FACTS, *stated]) if name in stated]
    return {name: [fit.facts.get(name) for fit in fits.values()] for name in names}


def footer_labels(footer: Names, indicators: Rows, facts: Rows, added: Rows) -> Sequence[str]:
    """List the footer's rows. Those of Yes and No come first, unless `footer` places them."""
    if footer is None:
        return [*indicators, *(name for name in facts if name not in added)]
    available = [*facts, *indicators, *added]
    # A usual fact that these fits lack is no mistake, so that one list can serve many tables.
    if unknown := [name for name in listed(footer) if name not in (*available, *FACTS)]:
        raise ValueError(
            f"footer= names {listing(unknown)}, but there are {listing(available, 30)}."
        )
    chosen = [available[available.index(name)] for name in listed(footer) if name in available]
    return [*(name for name in indicators if name not in chosen), *dict.fromkeys(chosen)]
