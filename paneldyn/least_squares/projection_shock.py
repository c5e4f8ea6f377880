"""Find the other regressors that move with the shock of a local projection.

The response is one coefficient, so it holds all other regressors fixed. Beside D.x, that of x
raises x at t - 1 as well as at t, and is not the response to x at t.
"""

from __future__ import annotations

from itertools import product

from paneldyn.design import Design
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Term
from paneldyn.formula.lags import Scope, dates_behind, holds, read_lags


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


def held_fixed(design: Design, shock: str) -> list[Term]:
    """List the other terms that are made from the shock's current data, such as x:z."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    data = _data(own, scope)
    current = {(name, min(lag for other, lag in data if other == name)) for name, _ in data}
    return [term for term in others if current & _data(term, scope)]


def functions_of_shock(design: Design, shock: str) -> list[Term]:
    """List the other terms that are functions of the shock alone, such as its square."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    return [
        term
        for term in others
        if len(own.variables) == 1
        and _data(term, scope) == _data(own, scope)
        and any(holds(variable, own.variables[0], scope) for variable in term.variables)
    ]


def _split(design: Design, shock: str) -> tuple[Term, list[Term]]:
    """Return the shock's term, and the other regressors."""
    terms = design.spec.regressors
    own = next(term for term in terms if shock in design.columns[term])
    return own, [term for term in terms if term != own]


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
