"""Decide which terms instrument a model, from its equation in levels and the roles after the bar.

A role is ``exog()``, ``pred()`` or ``endog()``: strictly exogenous, predetermined or endogenous.
``D.y ~ L.y + L.x + D.x`` is the same model as ``y ~ L.y + x + L.x``, so both get the instruments of
the form in levels. A role describes a variable, so ``pred(x)`` covers every lag of x in that
equation. ``gmm()`` and ``iv()`` are taken as they are written. If the formula has neither, all the
returned terms are roles, and the estimator chooses the instruments.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations
from math import prod

from paneldyn.design import Design
from paneldyn.dynamics.levels import terms_in_levels
from paneldyn.errors import Note, listing
from paneldyn.formula import InstrumentTerm, Term
from paneldyn.formula.lags import Lagged, Scope, product_factors, read_lags
from paneldyn.formula.spec import ROLES, Kind


def instrument_terms(
    design: Design, default: Kind = "pred", automatic: bool = True
) -> tuple[InstrumentTerm, ...]:
    """Return the written instruments and the implied ones.

    With no bar every regressor takes the role `default`, but those that are made from y are
    predetermined. With a bar the lags of y are predetermined, unless y has instruments there or
    `automatic` is off.
    """
    if design.spec.instruments is None:
        kinds: dict[Term, Kind] = {
            term: "pred" if default == "pred" or design.involves_dependent(term) else default
            for term in regressors_in_levels(design)
        }
        return tuple(InstrumentTerm(kind, term, f"{kind}({term})") for term, kind in kinds.items())
    stated = stated_terms(design)
    if not automatic or any(_spans_dependent(design, item.term) for item in stated):
        return stated
    lags = _lags_of_dependent(design)
    group = f"pred({' + '.join(map(str, lags))})"
    return (*(InstrumentTerm("pred", term, group) for term in lags), *stated)


def stated_terms(design: Design) -> tuple[InstrumentTerm, ...]:
    """Return the terms after the bar, with each role extended to the lags of its variable."""
    written = design.spec.instruments or ()
    if not any(item.kind in ROLES for item in written):
        return written
    regressors, scope = regressors_in_levels(design), design.memory.scope
    items = list(_roles_in_levels(design, written))
    free = [term for term in regressors if all(item.term != term for item in items)]
    # A lag takes the role of the nearest term before it, so try the roles at longer lags first.
    roles = sorted((i for i in items if i.kind in ROLES), key=lambda i: -_lag(i.term, scope))
    reached: dict[InstrumentTerm, list[InstrumentTerm]] = {item: [] for item in items}
    for term in free:
        if role := next((item for item in roles if _reaches(item, term, scope)), None):
            reached[role] += _extended(role, term, regressors, scope)
    return tuple(found for item, lags in reached.items() for found in (item, *lags))


def regressors_in_levels(design: Design) -> list[Term]:
    """List the regressors of the equation in levels: x and L.x for ``L.x + D.x``."""
    levels = _evaluated_levels(design)
    if not levels:
        return list(design.spec.regressors)
    scope = design.memory.scope
    terms = dict.fromkeys(t for term in design.spec.regressors for t in levels.get(term, (term,)))
    shapes = [_shape(term, scope) for term in terms]
    # Each variable's lags stand together, the shortest first.
    return sorted(terms, key=lambda term: (shapes.index(_shape(term, scope)), _lag(term, scope)))


def regressor_roles(design: Design, items: Sequence[InstrumentTerm]) -> dict[str, str]:
    """Give each regressor in levels the role that `items` imply; by default it is endogenous."""
    levels = _evaluated_levels(design)
    roles = dict.fromkeys(design.names(regressors_in_levels(design)), "endog")
    roles |= dict.fromkeys(design.names(_lags_of_dependent(design)), "pred")
    for item in items:
        for name in design.names(_latest(levels.get(item.term, (item.term,)), design.memory.scope)):
            if roles.get(name) == "endog":
                roles[name] = item.role
    return roles


def omitted_roles(design: Design, items: Sequence[InstrumentTerm]) -> Iterator[Note]:
    """Name the regressors that a bar of roles leaves without an instrument of their own.

    Written instruments and outside variables may be meant for those regressors, so get no note.
    """
    regressors, covered = regressors_in_levels(design), {item.term for item in items}
    omitted = [str(term) for term in regressors if term not in covered]
    if omitted and covered <= set(regressors) and all(item.kind in ROLES for item in items):
        yield Note(
            f"The bar gives no role to {listing(omitted)}, so only the other variables supply "
            f"instruments. Add endog({' + '.join(omitted)}), or pred() or exog() if they hold."
        )


def conflicting_roles(design: Design) -> Iterator[str]:
    """Name the variables whose roles contradict each other.

    ``endog(x) + pred(L.x)`` is no contradiction: both say that x is unrelated to later errors.
    """
    scope = design.memory.scope
    for weak, strong in permutations(design.spec.instruments or (), 2):
        if weak.kind not in ("pred", "endog") or not _is_lag_of(weak.term, strong.term, scope):
            continue
        lag = _lag(weak.term, scope) - _lag(strong.term, scope)
        is_own_instrument = strong.kind == "iv" and not strong.backward and lag == 0
        if strong.kind == "exog" or (
            weak.kind == "endog" and (is_own_instrument or (strong.kind == "pred" and lag >= 0))
        ):
            yield (
                f"{weak.term} has two roles, in {strong.group} and in {weak.group}. With the "
                f"instruments of both, the fit is not consistent if only {weak.kind} holds. Keep "
                "one role, which covers the variable's lags too."
            )


def _evaluated_levels(design: Design) -> dict[Term, tuple[Term, ...]]:
    """Return `terms_in_levels`, or nothing if a level is undefined, such as a negative's log."""
    levels = terms_in_levels(design)
    exist = all(term in design.columns for terms in levels.values() for term in terms)
    return levels if exist else {}


def _roles_in_levels(design: Design, written: Sequence[InstrumentTerm]) -> Iterator[InstrumentTerm]:
    """Move a role from a regressor such as D.x to the latest level in it, x.

    exog() also says that a term is unrelated to the entity effect, which a change can be while its
    level is not. So exog() moves only if all the regressors that hold those levels are exogenous.
    """
    levels, scope = _evaluated_levels(design), design.memory.scope
    named = {item.term for item in written if item.kind in ROLES}
    exogenous = [item for item in written if item.kind == "exog"]
    not_exogenous = {
        level
        for term, terms in levels.items()
        if not any(_reaches(item, term, scope) for item in exogenous)
        for level in terms
    }
    for item in written:
        terms = levels.get(item.term, (item.term,))
        stays = item.kind not in ROLES or (item.kind == "exog" and not_exogenous & set(terms))
        if stays or item.term in terms:
            yield item
        else:
            yield from (replace(item, term=t) for t in _latest(terms, scope) if t not in named)


def _extended(
    role: InstrumentTerm, term: Term, regressors: Sequence[Term], scope: Scope
) -> list[InstrumentTerm]:
    """Extend `role` to `term`, which is a lag of the role's own term.

    If x is endogenous and is not itself a regressor, its first lag needs no further instruments,
    and its longer lags are predetermined.
    """
    is_outside = role.kind == "endog" and role.term not in regressors
    if not (is_outside and _is_lag_of(term, role.term, scope)):
        return [replace(role, term=term)]
    lag = _lag(term, scope) - _lag(role.term, scope)
    return [replace(role, kind="pred", term=term)] if lag > 1 else []


def _reaches(role: InstrumentTerm, term: Term, scope: Scope) -> bool:
    """Say whether `term` is made of lags of a role's term; for exog(x), of its leads too."""
    takes_leads = role.kind == "exog" and _lag(role.term, scope) <= 0
    own, others = _parts(role.term, scope), _parts(term, scope)
    return len(own) == len(others) and any(
        all(
            source.series == part.series
            and not divmod(part.polynomial, source.polynomial)[1]
            and (takes_leads or part.polynomial.first >= source.polynomial.first)
            for source, part in zip(own, order, strict=True)
        )
        for order in permutations(others)
    )


def _parts(term: Term, scope: Scope) -> list[Lagged]:
    """Read the factors of a term, which are the same for ``w:k`` and ``I(w * k)``."""
    factors = (part for variable in term.variables for part in product_factors(variable, scope))
    return [read_lags(factor, scope) for factor in factors]


def _is_lag_of(term: Term, other: Term, scope: Scope) -> bool:
    """Say whether two terms are the same but for their date and their scale."""
    return _shape(term, scope) == _shape(other, scope)


def _shape(term: Term, scope: Scope) -> set[tuple]:
    lag, parts = _lag(term, scope), _parts(term, scope)
    return {
        (series, tuple((power - lag, value / lags.scale) for power, value in lags.terms))
        for series, lags in parts
    }


def _lag(term: Term, scope: Scope) -> int:
    """Return the lag of a term's latest part."""
    return min(read_lags(variable, scope).polynomial.first for variable in term.variables)


def _latest(terms: Sequence[Term], scope: Scope) -> list[Term]:
    """Keep the shortest lag of each variable."""
    return [
        term
        for term in terms
        if not any(_is_lag_of(term, t, scope) and _lag(t, scope) < _lag(term, scope) for t in terms)
    ]


def _lags_of_dependent(design: Design) -> list[Term]:
    """List the regressors in levels that are made of earlier values of y alone."""
    scope = design.memory.scope
    own = read_lags(design.spec.dependents[0].variables[0], scope)
    single = (term for term in regressors_in_levels(design) if len(term.variables) == 1)
    readings = ((term, read_lags(term.variables[0], scope)) for term in single)
    return [
        term
        for term, (series, polynomial) in readings
        if series == own.series and polynomial.first > own.polynomial.first
    ]


def _spans_dependent(design: Design, term: Term) -> bool:
    """Say whether a term has y linearly: alone, in a sum, or times all levels of a categorical."""
    scope, learned = design.memory.scope, design.memory.learned
    numbers = [variable for variable in term.variables if variable not in learned]
    n_cells = prod(len(learned[variable]) for variable in term.variables if variable in learned)
    if len(numbers) != 1 or len(design.columns[term]) < n_cells:
        return False
    own = dict(read_lags(design.spec.dependents[0].variables[0], scope).series)
    is_linear = own.keys() <= dict(read_lags(numbers[0], scope).series).keys()
    return is_linear and design.involves_dependent(term)
