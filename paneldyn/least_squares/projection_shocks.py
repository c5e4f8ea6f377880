"""Find the shocks of a local projection among its regressors, and check their place there.

A response holds all other regressors fixed, so beside D.x it is not the response to x at t.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from paneldyn.design import Design
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Term, parse
from paneldyn.formula.lags import Scope, dates_behind, holds, read_lags
from paneldyn.formula.names import find_name
from paneldyn.panel.grid import is_constant

Shocks: TypeAlias = str | Sequence[str] | None


def find_shocks(design: Design, given: Shocks) -> str | tuple[str, ...]:
    """Return the column of one shock, or a tuple for a list or for a term with several columns."""
    if given is None:
        if len(current := design.names(_current_terms(design.spec.regressors))) == 1:
            return current[0]
    elif isinstance(given, str):
        if columns := _columns(design, given):
            return columns[0] if len(columns) == 1 else tuple(columns)
    elif isinstance(given, Iterable):
        found = [_columns(design, name) for name in given]
        columns = [column for own in found for column in own]
        if len(set(columns)) < len(columns):
            raise FormulaError(f"shock={given!r} names a regressor twice. Name each once.")
        if found and all(found):
            return tuple(columns)
    raise FormulaError(
        f"shock={given!r}: name one of the regressors ({listing(design.regressors, 12)}), or a "
        "list of them."
    )


def _current_terms(terms: Iterable[Term]) -> list[Term]:
    return [term for term in terms if not any(variable.lag for variable in term.variables)]


def _columns(design: Design, typed: str) -> list[str]:
    """Find a regressor's column, or all the columns of a term such as ``x:C(state)``."""
    if name := find_name(typed, design.regressors):
        return [name]
    terms = (term for term in design.spec.regressors if find_name(typed, [str(term)]))
    return design.names(terms)


def multiplier_formula(formula: str, shock: Shocks, multiplier: str) -> str:
    """Put the variable of the `multiplier` in the shock's place, with the shock as its instrument.

    A formula that has that variable among its regressors is returned as it is.
    """
    _require_one_multiplier(shock, multiplier)
    spec = parse(formula, can_absorb=True)
    terms = [str(term) for term in spec.regressors]
    if spec.instruments is not None or find_name(multiplier, terms):
        return formula
    current = [str(term) for term in _current_terms(spec.regressors)]
    instrument = current[0] if shock is None and len(current) == 1 else find_name(shock, terms)
    if instrument is None:
        raise FormulaError(f"shock={shock!r}: name one of the regressors ({listing(terms, 12)}).")
    return f"{formula} - {instrument} + {multiplier} | iv({' + '.join(terms)})"


def find_multiplier(design: Design, shock: Shocks, multiplier: str) -> str:
    """Return the regressor that is summed over the horizons. The `shock` must instrument it."""
    _require_one_multiplier(shock, multiplier)
    if (name := find_name(multiplier, design.regressors)) is None:
        raise FormulaError(
            f"multiplier={multiplier!r} must be a numeric regressor here, with the shock among "
            "the instruments, as in y ~ g + L.y | iv(z + L.y)."
        )
    stated = [str(item.term) for item in design.spec.instruments or ()]
    excluded = [term for term in stated if not _columns(design, term)]
    if shock is not None and not find_name(shock, [name, *excluded]):
        raise FormulaError(
            f"For the multiplier of {name}, the shock {shock} must be its instrument. Write "
            f"{shock} among the regressors in the place of {name}, with no bar."
        )
    if fixed := held_fixed(design, name):
        raise FormulaError(
            f"The multiplier sums {name} over the horizons, but {listing(map(str, fixed))} would "
            "hold its value at t. Remove that. For a multiplier by state, fit each with subset=."
        )
    return name


def _require_one_multiplier(shock: Shocks, multiplier: str) -> None:
    if not isinstance(multiplier, str) or not multiplier.strip():
        raise FormulaError(f"multiplier={multiplier!r}: name one variable, as in multiplier='g'.")
    if not isinstance(shock, str | None):
        raise FormulaError(
            f"multiplier= takes the name of one shock, not {shock!r}. List several instruments in "
            "iv(). For a multiplier by state, fit each with subset=."
        )


def is_common(design: Design, name: str) -> bool:
    """Say whether several entities have the same value of a column at each date."""
    values = np.where(design.complete, design.grids[name], np.nan)
    return bool(is_constant(values.T).all() and design.complete.sum(axis=1).max() > 1)


def require_own_column(design: Design, shock: str) -> None:
    """Raise if the shock cannot change at its own date while the other regressors stay fixed."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    current = _addends(own, scope, latest_only=True)
    sharing = [term for term in others if current & _addends(term, scope)]
    if len(whole := _addends(own, scope)) == 1:
        # A multiple of the shock is collinear with it, and the regression says so.
        sharing = [term for term in sharing if _addends(term, scope) != whole]
    if current <= {addend for term in sharing for addend in _addends(term, scope)}:
        raise FormulaError(
            f"The shock {shock} also enters {listing(map(str, sharing))} at the same date, so its "
            "own coefficient is not the response. Write the controls without its current value: "
            "x + L.x for x + D.x, and x + z for x + I(x - z)."
        )


def held_fixed(design: Design, shock: str, shocks: Sequence[str] = ()) -> list[Term]:
    """List the terms, other than `shocks`, that hold the shock's current data, such as x:z."""
    own, others = _split(design, shock, shocks)
    scope = design.memory.scope
    data = _data(own, scope)
    current = {pair for pair in data if pair[1] == min(lag for _, lag in data)}
    return [term for term in others if current & _data(term, scope)]


def functions_of_shock(design: Design, shock: str, shocks: Sequence[str]) -> list[Term]:
    """List the terms, other than `shocks`, that are functions of the shock, such as its square."""
    own, others = _split(design, shock, shocks)
    scope = design.memory.scope
    return [
        term
        for term in others
        if len(own.variables) == 1
        and _data(term, scope) == _data(own, scope)
        and any(holds(variable, own.variables[0], scope) for variable in term.variables)
    ]


def _split(design: Design, shock: str, shocks: Sequence[str] = ()) -> tuple[Term, list[Term]]:
    """Return the shock's term, and the other regressors that are not among `shocks`."""
    terms = design.spec.regressors
    own = next(term for term in terms if shock in design.columns[term])
    return own, [term for term in terms if {shock, *shocks}.isdisjoint(design.columns[term])]


def _data(term: Term, scope: Scope) -> set[tuple[str, int]]:
    """Return the columns of the data behind a term, each with its lags."""
    return {pair for variable in term.variables for pair in dates_behind(variable, scope)}


def _addends(
    term: Term, scope: Scope, latest_only: bool = False
) -> set[tuple[tuple[str, int], ...]]:
    """Multiply a term out into products of (series, lag): ``D.x:z`` has x z and L.x z."""
    factors = [
        [
            (atom, lag)
            for atom, polynomial in read_lags(variable, scope).expand().items()
            for lag, _ in polynomial.terms
            if lag == polynomial.first or not latest_only
        ]
        for variable in term.variables
    ]
    return {tuple(sorted(parts)) for parts in product(*factors)}
