"""Find the columns that are made from the dependent variable, and the errors that they contain.

y at date s contains the error term of date s, all earlier error terms, and the entity effect. An
instrument that contains the error term of its equation is invalid, whatever the data.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.errors import FormulaError, Note
from paneldyn.formula import Term, Variable
from paneldyn.formula.lags import Scope, data_behind, dates_behind, holds, read_lags
from paneldyn.formula.polynomial import common_factor
from paneldyn.panel.grid import shift

_LAGS_TRIED = range(-1, 5)
_ENTITIES_TRIED = 20
_FEWEST_MATCHES = 10


class Objection(NamedTuple):
    """Why an instrument is invalid. This is uncertain if the left side has several variables."""

    text: str
    is_certain: bool = True


def refuse(objections: Iterable[Objection]) -> None:
    """Raise the first objection that is certain."""
    for text, is_certain in objections:
        if is_certain:
            raise FormulaError(f"{text} To fit it as it stands, pass check_instruments=False.")


def remarks_on(objections: Iterable[Objection], is_checked: bool) -> list[str]:
    """Return the objections that `refuse` did not raise: warnings if `is_checked`, else notes."""
    texts = dict.fromkeys(objection.text for objection in objections)
    return [text if is_checked else Note(text) for text in texts]


class OwnError(NamedTuple):
    """Which error terms of a dependent variable a column contains.

    Attributes
    ----------
    lag : int
        The lag of the latest error term in the column: 1 for ``L.y``.
    has_effect : bool
        Whether the column contains the entity effect too, as y does and D.y does not.
    part : str
        If the column holds only one of several variables on the left, that variable.
    """

    term: Term
    dependent: str
    lag: int
    has_effect: bool
    part: str = ""

    @property
    def proviso(self) -> str:
        """The sentence that ends a warning, if the error may move another variable instead."""
        if not self.part:
            return ""
        return f" This does not apply if the error moves only the rest of {self.dependent}."

    def invalid(self, group: str, how: str = "") -> Objection:
        """Object that the call `group` uses this column to instrument an error that it contains."""
        if self.lag > 0:
            role = f"pred({self.term})"
        else:
            variable = (self.part or self.dependent) if self.lag else self.term
            role = f"endog({variable})"
        text = (
            f"{group} is not valid: {how}it makes {self.term} an instrument for an error of "
            f"{self.dependent} that it contains, so the estimates are inconsistent. Take "
            f"{self.term} out of that call and write {role} after the bar, which uses only values "
            f"that are earlier than the error.{self.proviso}"
        )
        return Objection(text, is_certain=not self.part)


def own_errors(design: Design) -> dict[str, OwnError]:
    """Find the columns that are made from a dependent variable, by their formula or by hand."""
    found: dict[str, OwnError] = {}
    terms = [term for term, names in design.columns.items() if names]
    for left in design.spec.dependents:
        read = {term: own for term in terms if (own := _read_term(design, term, left))}
        unread = [term for term in terms if term not in read and len(design.columns[term]) == 1]
        for term, own in (read | dict(_made_by_hand(design, unread, left))).items():
            for name in design.columns[term]:
                if name not in found or own.lag < found[name].lag:
                    found[name] = own
    return found


def _read_term(design: Design, term: Term, left: Term) -> OwnError | None:
    scope, dependent = design.memory.scope, left.variables[0]
    latest = _latest_lags(dependent, scope)
    date = min(latest.values(), default=0)
    # In y / L.k the error term moves y. In y / k it may move y or k, so only the ratio is certain
    # to contain the error term.
    moving = [name for name, lag in latest.items() if lag == date]
    lags, has_effect = [], False
    lags_of_part, part = [], _explained(design, dependent, moving, date) if moving else ""
    for variable in term.variables:
        if part not in data_behind(variable, scope):
            continue
        if _looks_at_other_rows(design, variable):
            continue
        own = _latest_lags(variable, scope)
        if own.keys() >= set(moving) and (len(moving) == 1 or holds(variable, dependent, scope)):
            lags.append(max(own[name] for name in moving) - date)
            has_effect |= _has_level(design, variable, dependent, moving[0])
        elif part in own and not own.keys() & set(moving) - {part}:
            lags_of_part.append(own[part] - date)
    if lags:
        return OwnError(term, str(left), min(lags), has_effect)
    return OwnError(term, str(left), min(lags_of_part), False, part) if lags_of_part else None


def _explained(design: Design, dependent: Variable, moving: list[str], date: int) -> str:
    """Choose the variable on the left that the error most likely moves.

    It is the only one with a lag among the regressors, or else the first, as y is in y / k.
    """
    if len(moving) == 1:
        return moving[0]
    variables = (v for term in design.spec.regressors for v in term.variables)
    dated = (pair for v in variables for pair in dates_behind(v, design.memory.scope))
    lagged = {name for name, lag in dated if lag > date and name in moving}
    if len(lagged) == 1:
        return lagged.pop()
    places = {name: re.search(rf"\b{re.escape(name)}\b", dependent.code) for name in moving}
    return min(moving, key=lambda name: found.start() if (found := places[name]) else np.inf)


def _latest_lags(variable: Variable, scope: Scope) -> dict[str, int]:
    """Return the shortest lag of each column in a variable, net of what cancels."""
    latest: dict[str, int] = {}
    for atom, polynomial in read_lags(variable, scope).expand().items():
        for name, lag in dates_behind(Variable(atom), scope):
            latest[name] = min(lag + polynomial.first, latest.get(name, lag + polynomial.first))
    return latest


def _looks_at_other_rows(design: Design, variable: Variable) -> bool:
    """Say whether a variable may take its own lags or means, which cannot be dated."""
    columns = data_behind(variable, design.memory.scope)
    return "groupby(" in variable.code or design.panel.entities.name in columns


def _has_level(design: Design, variable: Variable, dependent: Variable, column: str) -> bool:
    """Say whether a variable holds the level of what the equation explains."""
    scope = design.memory.scope
    reading, own = read_lags(variable, scope), read_lags(dependent, scope)
    if reading.series == own.series:
        # In D.y ~ LD.y that is D.y itself, and in D.y ~ L.y it is y.
        others = (read_lags(v, scope) for term in design.spec.regressors for v in term.variables)
        uses = [each.polynomial for each in (own, reading, *others) if each.series == own.series]
        return not (reading.polynomial // common_factor(uses)).is_change
    return any(
        not polynomial.is_change and _count_dates(atom, column, scope) == 1
        for atom, polynomial in reading.expand().items()
    )


def _count_dates(atom: str, column: str, scope: Scope) -> int:
    return sum(name == column for name, _ in dates_behind(Variable(atom), scope))


def _made_by_hand(design: Design, terms: list[Term], left: Term) -> Iterator[tuple[Term, OwnError]]:
    """Find the columns of the data that are lags of the dependent variable. Not on Dask."""
    some = np.flatnonzero(design.complete.any(axis=0))[:_ENTITIES_TRIED]
    terms = [term for term in terms if term not in design.spec.dependents]
    if not terms or not len(some):
        return
    names, (dependent,) = [design.columns[term][0] for term in terms], design.columns[left]
    first = design.stack([dependent, *names], some)
    earlier = np.stack([shift(first[:, :1], lag) for lag in _LAGS_TRIED])
    is_candidate = ~differ(first[:, 1:], earlier).any(axis=(1, 3))
    for i, j in zip(*np.nonzero(is_candidate), strict=True):
        if is_same(design.grids[names[j]], shift(design.grids[dependent], _LAGS_TRIED[i])):
            yield terms[j], OwnError(terms[j], dependent, _LAGS_TRIED[i], has_effect=True)


def is_same(column: FloatArray, lagged: FloatArray) -> bool:
    """Say whether two grids agree wherever both are known, on enough values that vary."""
    matched = lagged[~np.isnan(column + lagged)]
    is_telling = len(matched) >= _FEWEST_MATCHES and np.ptp(matched) > 0
    return bool(is_telling and not differ(column, lagged).any())


def differ(a: FloatArray, b: FloatArray) -> np.ndarray:
    """Mark the values that are not equal."""
    return np.abs(a - b) > 1e-7 * np.abs(b)  # as single precision would; NaN does not differ


def against_dated_instruments(
    design: Design, instruments: Iterable[tuple[str, str, int | None]]
) -> list[Objection]:
    """Object to the instruments of an equation in levels that contain its error.

    Each is given by its call, its column, and its shortest lag: None if it serves at all dates.
    """
    found = own_errors(design)
    return [
        found[column].invalid(group)
        for group, column, first in instruments
        if column in found and (first is None or found[column].lag + first <= 0)
    ]


def without_values(group: str, terms: str) -> Objection:
    """Object to written terms that give no instrument."""
    return Objection(
        f"In {group}, {terms} gives no instrument at all: its lags are outside the sample's dates, "
        "or it is zero or constant within each entity. Take it out."
    )
