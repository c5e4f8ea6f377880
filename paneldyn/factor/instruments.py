"""Read a formula's instruments as the dates at which each is valid in the level equation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from paneldyn.design import Design
from paneldyn.dynamics.own_errors import Objection, against_dated_instruments, without_values
from paneldyn.dynamics.roles import conflicting_roles
from paneldyn.errors import FormulaError
from paneldyn.formula import InstrumentTerm
from paneldyn.storage.record import saved

Depth: TypeAlias = int | Literal["all"] | None


@saved
@dataclass(frozen=True)
class DatedInstrument:
    """A column that is uncorrelated with the error `first` or more dates later.

    Attributes
    ----------
    first : int or None
        None if the column is strictly exogenous.
    depth : int or None
        The number of dates to use, if the formula states it.
    """

    column: str
    kind: str
    first: int | None
    depth: int | None = None

    def lags(self, depth: int | None) -> str:
        """Describe the lags in use, at a `depth` of None for all."""
        if self.first is None:
            return "all dates"
        if depth is None:
            return f"{self.first} and up"
        return f"{self.first} to {self.first + depth - 1}" if depth > 1 else str(self.first)


def dated_instruments(
    design: Design, terms: Sequence[InstrumentTerm], in_levels: bool
) -> list[DatedInstrument]:
    """Translate the terms, for moments that are `in_levels` or else quasi-differenced."""
    return list(dict.fromkeys(i for item in terms for i in _translate(design, item, in_levels)))


def takes_depth(instruments: Sequence[DatedInstrument]) -> bool:
    """Say whether the option `depth` would change any instrument."""
    return any(item.first is not None and not item.depth for item in instruments)


def objections_to(design: Design, instruments: Sequence[DatedInstrument]) -> list[Objection]:
    """List what the formula says against a factor model's instruments."""
    dated = [(f"{item.kind}({item.column})", item.column, item.first) for item in instruments]
    last = int(np.flatnonzero(design.complete_dates)[-1])
    too_early = [
        without_values(group, column)
        for group, column, first in dated
        if first is not None and not design.known_dates(column)[: max(last - first + 1, 0)].any()
    ]
    two_roles = map(Objection, conflicting_roles(design))
    return [*two_roles, *against_dated_instruments(design, dated), *too_early]


def _translate(design: Design, item: InstrumentTerm, in_levels: bool) -> Iterator[DatedInstrument]:
    is_lagged = any(variable.lag for variable in item.term.variables)
    if item.backward or item.collapse or item.eq != "both" or not item.transform:
        raise FormulaError(
            f"{item.group} does not apply to a factor model, which has one equation and needs "
            "each date of an instrument apart. Write exog(x), pred(x, depth) or endog(x, depth)."
        )
    if item.kind == "iv" and is_lagged and item.term not in design.spec.regressors:
        raise FormulaError(
            f"In a factor model {item.group} would use {item.term} at every date, later ones too. "
            f"If that is meant, write exog({item.term}); if not, pred({item.term})."
        )
    first, depth = {"pred": 0, "endog": 1}.get(item.kind), item.depth
    if item.kind == "gmm":
        # xtabond2 dates a difference by its later error. In levels the same differences take one
        # more date of the instrument.
        first = item.first - 1
        depth = None if item.last is None else item.last - first + in_levels
    return (DatedInstrument(name, item.kind, first, depth) for name in design.columns[item.term])
