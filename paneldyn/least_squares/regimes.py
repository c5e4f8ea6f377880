"""The columns of a threshold regression: its threshold variable, and each regime's regressors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.design import Design
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Specification, Term, parse
from paneldyn.formula.names import find_name, name_spans
from paneldyn.formula.spec import INTERCEPT
from paneldyn.formula.syntax import quote
from paneldyn.panel.frame import names_in
from paneldyn.storage.record import saved

REGIMES = {1: ("below", "above"), 2: ("below", "between", "above")}


def regime_column(name: str, regime: str) -> str:
    """Name a regressor's column in one regime."""
    return f"{name}[{regime}]"


def read_threshold_variable(by: object, spec: Specification, frame: pd.DataFrame) -> Term:
    """Read `by` as one term. Its operators are arithmetic, and not the algebra of terms."""
    if not isinstance(by, str) or not by.strip():
        raise FormulaError(
            "by= must name the threshold variable, as in by='debt' or by='L.debt'. To use a "
            "Series, add it to the frame as a column."
        )
    text = quote(by) if by in names_in(frame) else by.strip()
    is_one_name = name_spans(text) == [(0, len(text))]
    terms = parse(text if is_one_name else f"I({text})", needs_dependent=False).regressors
    if len(terms) != 1:
        raise FormulaError(f"by={by!r} must give one variable, such as 'debt' or 'L.debt'.")
    variables = set(terms[0].variables)
    if terms[0] not in spec.regressors and any(variables < {*t.variables} for t in spec.regressors):
        # As a term of its own, q would take one level's column away from C(g):q.
        return parse(f"I({text.replace(':', '*')})", needs_dependent=False).regressors[0]
    return terms[0]


def switching_columns(switching: str | Sequence[str] | None, design: Design) -> list[str]:
    """Find the columns that `switching` names, as terms of the formula or as single columns."""
    if switching is None:
        found = design.regressors
    else:
        entries = switching if isinstance(switching, list | tuple) else [switching]
        found = [name for entry in entries for name in _columns_named(entry, design)]
    if not found:
        raise FormulaError(
            "Nothing changes at the threshold. Name a regressor of the formula in switching=, or "
            "write switching='Intercept' for a shift in the level."
        )
    return list(dict.fromkeys(found))


def _columns_named(entry: object, design: Design) -> Iterator[str]:
    if not isinstance(entry, str):
        raise FormulaError("switching= must name regressors, as in switching='x + z'.")
    if name := find_name(entry, design.regressors) or find_name(quote(entry), design.regressors):
        yield name
        return
    named = parse(f"0 + {entry}", needs_dependent=False)
    if named.time_effects or named.entity_effects or named.entity_trends or named.group_effects:
        raise FormulaError(f"switching={entry!r}: the effects are the same in all regimes.")
    for term in named.regressors:
        if str(term) == INTERCEPT:
            yield INTERCEPT
        elif term in design.spec.regressors and design.columns[term]:
            yield from design.columns[term]
        else:
            raise FormulaError(
                f"switching= names {term}, which is not among the regressors "
                f"({listing(design.regressors, 12)}). Add it to the formula."
            )
    if named.intercept:  # written as 1
        yield INTERCEPT


@saved
@dataclass(frozen=True, eq=False)
class Regimes:
    """How the columns of a linear model are split at thresholds.

    The threshold variable is always among the terms of the design, so that rows without it are
    accounted for and new data supply it. Unless it is a regressor too, its term lists no column.

    Attributes
    ----------
    by : Term
        The threshold variable.
    switching : tuple of str
        The columns whose slopes differ between the regimes.
    columns : dict
        The columns of each term in the linear model.
    """

    by: Term
    switching: tuple[str, ...]
    columns: dict[Term, tuple[str, ...]]

    def of_cells(self, design: Design, thresholds: Sequence[float]) -> IntArray:
        """Return the regime of each cell, from 0. A tie belongs to the lower regime."""
        return np.searchsorted(thresholds, design.grids[str(self.by)])

    def split(self, design: Design, thresholds: Sequence[float]) -> Design:
        """Give each switching regressor a column for each regime; with no thresholds, its own."""
        if not len(thresholds):
            return replace(design, columns=self.columns)
        numbers, labels = self.of_cells(design, thresholds), REGIMES[len(thresholds)]
        is_unknown = np.isnan(design.grids[str(self.by)])
        grids, magnitudes, parts = dict(design.grids), dict(design.magnitudes), {}
        for name in self.switching:
            parts[name] = [regime_column(name, label) for label in labels]
            for number, part in enumerate(parts[name]):
                grids[part] = np.where(is_unknown, np.nan, grids[name] * (numbers == number))
                magnitudes[part] = magnitudes[name]
        columns = {
            term: tuple(part for name in names for part in parts.get(name, [name]))
            for term, names in self.columns.items()
        }
        # The entity effects hold the intercept of the lowest regime.
        columns[self.by] += tuple(parts.get(INTERCEPT, [])[1:])
        return replace(design, grids=grids, magnitudes=magnitudes, columns=columns)

    def as_evaluated(self, design: Design) -> Design:
        """Return the linear design with a column for the threshold variable, as it was built."""
        return replace(design, columns=self.columns | {self.by: (str(self.by),)})
