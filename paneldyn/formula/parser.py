"""Make a specification from ``dependent ~ regressors | instruments``."""

from __future__ import annotations

import re
import tokenize
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import Any

import patsy

from paneldyn._limits import MAX_NESTING, MAX_TERMS
from paneldyn.errors import FormulaError
from paneldyn.formula._patsy import ParseNode, parse_formula
from paneldyn.formula.absorb import Absorbed, regressor_factors
from paneldyn.formula.bar import BAR, plain_variables, read_bar
from paneldyn.formula.hints import foreign_text, without_quoted_text
from paneldyn.formula.lags import product_factors
from paneldyn.formula.spec import (
    AhnSchmidt,
    InstrumentTerm,
    Ratio,
    Specification,
    Term,
    Variable,
    absorbed_name,
)
from paneldyn.formula.terms import IgnoredPieceError, TermAlgebra, written

_EFFECTS = {
    "TimeEffects": "time_effects",
    "EntityEffects": "entity_effects",
    "EntityTrends": "entity_trends",
}
_TIME_EFFECTS = Variable("TimeEffects")
_TOO_NESTED = (
    f"The formula is nested past the limit of {MAX_NESTING} levels. Make the nested term a column "
    "before the fit."
)
_LONGEST_SHOWN = 400


def parse(formula: str, needs_dependent: bool = True, can_absorb: bool = False) -> Specification:
    """Turn a formula into a specification, without looking at any data.

    ``absorb()`` is refused unless `can_absorb` is set, so that no estimator silently ignores it.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula comes first and is text, such as 'y ~ L.y + x'; this is a "
            f"{type(formula).__name__}."
        )
    spec = _parse(" ".join(line.strip() for line in formula.strip().splitlines()), needs_dependent)
    if spec.absorbed and not can_absorb:
        term = spec.absorbed[0]
        raise FormulaError(
            f"{absorbed_name(term)} works only in pooled, within and local_projections. Here write "
            f"{term} for its dummies. If the category never changes within an entity, leave it "
            "out, since the entity effects already absorb it."
        )
    return spec


def pointing_at(formula: str, start: int, end: int, message: str) -> FormulaError:
    """Make an error that underlines a part of the formula. A long formula is cut to that part."""
    if len(formula) > _LONGEST_SHOWN:
        first = max(start - 20, 0)
        last = min(end + 20, first + 100)
        formula, start, end = f"... {formula[first:last]} ...", start - first + 4, min(end, last)
        end += 4 - first
    return FormulaError(f"{message}\n    {formula}\n    {' ' * start}{'^' * max(end - start, 1)}")


@lru_cache(maxsize=256)
def _parse(formula: str, needs_dependent: bool) -> Specification:
    if max(_depths(formula), default=0) > MAX_NESTING:
        raise pointing_at(formula, 0, len(formula), _TOO_NESTED)
    for start, end, advice in foreign_text(formula):
        raise pointing_at(formula, start, end, advice)
    try:
        tree = parse_formula(formula, [BAR])
        if len(tree.args) != 2 and needs_dependent:
            message = "A formula is written 'dependent ~ regressors | instruments'."
            raise patsy.PatsyError(message, tree)
        return _specification(formula, tree)
    except patsy.PatsyError as error:
        start, end = (error.origin.start, error.origin.end) if error.origin else (0, len(formula))
        raise pointing_at(formula, start, end, error.message) from None
    except RecursionError:  # a long run of signs nests without any brackets
        raise pointing_at(formula, 0, len(formula), _TOO_NESTED) from None
    except (tokenize.TokenError, SyntaxError, AssertionError):
        message = "The formula cannot be read: check its brackets and quotes."
        raise pointing_at(formula, 0, len(formula), message) from None


def _depths(text: str) -> list[int]:
    """Count the brackets that are open at each character."""
    return list(accumulate((c in "([{") - (c in ")]}") for c in without_quoted_text(text)))


def _specification(formula: str, tree: ParseNode) -> Specification:
    ratios: list[Ratio] = []
    right = tree.args[-1]
    dependents = _dependents(tree.args[0]) if len(tree.args) == 2 else ()
    right, bar = right.args if right.type == "|" else (right, None)
    regressors = TermAlgebra(regressor_factors, ratios).expand(right)
    terms, groups, absorbed = [], [], []
    effects: dict[str, Any] = {}
    for term in regressors.terms:
        factors: tuple[Any, ...] = term.variables
        if any(isinstance(factor, Absorbed) for factor in factors):
            if len(factors) > 1:
                raise patsy.PatsyError(
                    f"{term}: absorb() cannot be crossed. Write absorb(g:h) for an effect of each "
                    "pair of levels, or C(g):x for a slope in each level.",
                    right,
                )
            absorbed.append(factors[0].term)
        elif str(term) in _EFFECTS:
            effects[_EFFECTS[str(term)]] = True
        elif _TIME_EFFECTS in term.variables:
            groups.append(Term(tuple(v for v in term.variables if v != _TIME_EFFECTS)))
        elif term in dependents:
            raise patsy.PatsyError(f"{term} is on both sides. Did you mean L.{term}?", right)
        else:
            terms.append(term)
    spec = Specification(
        formula,
        dependents,
        tuple(terms),
        None,
        regressors.intercept is not False,
        **effects,
        group_effects=tuple(groups),
        absorbed=tuple(absorbed),
    )
    if bar is not None:
        stated = tuple(t for t in regressors.terms if not isinstance(t.variables[0], Absorbed))
        spec = _with_instruments(spec, bar, stated, ratios)
    for variable in spec.variables:
        if variable.code in _EFFECTS:
            raise patsy.PatsyError(
                f"{variable}: TimeEffects, EntityEffects and EntityTrends stand alone among the "
                "regressors, or in C(<group>):TimeEffects, and need no instruments. For other "
                "uses write C(<time column>).",
                tree,
            )
    return replace(spec, ratios=tuple(dict.fromkeys(ratios)))


def _dependents(left: ParseNode) -> tuple[Term, ...]:
    """Read the left side: variables joined by +, or else arithmetic, as in ``y - L.y``."""
    text = written(left)
    signs = re.sub(r"(?<=\d[eE])\+(?=\d)", "0", without_quoted_text(text))  # 1e+3 is no sum
    outline = zip(signs, _depths(text), strict=True)
    if left.type in ("-", "*", "/", "**") and ("+", 0) not in outline:
        try:
            return tuple(Term((variable,)) for variable in plain_variables(f"({text})"))
        except ValueError as error:
            raise patsy.PatsyError(str(error), left) from None
    arithmetic = patsy.PatsyError(
        "On the left, + separates the variables of a system. For arithmetic write "
        f"I({text}), or I() around each variable of the system.",
        left,
    )
    try:
        found = TermAlgebra(plain_variables, []).expand(left)
    except IgnoredPieceError:
        raise arithmetic from None
    if not found.terms:
        raise patsy.PatsyError("The formula needs a dependent variable.", left)
    is_doubled = left.type == "+" and len(left.args) == 2 and len(found.terms) == 1
    if found.intercept is not None or is_doubled:
        raise arithmetic
    return found.terms


def _with_instruments(
    spec: Specification, bar: ParseNode, regressors: tuple[Term, ...], ratios: list[Ratio]
) -> Specification:
    instruments, of_effects, nonlinear = [], [], []
    # A term keeps its first spelling, so that iv(k:w) and iv(I(w * k)) are the regressor w:k.
    spellings = {_as_product(term): term for term in reversed((*spec.dependents, *regressors))}
    for count, item in enumerate(read_bar(bar, ratios), 1):
        if count > MAX_TERMS:
            raise patsy.PatsyError(f"The bar has more terms than the limit of {MAX_TERMS:,}.", bar)
        if isinstance(item, AhnSchmidt):
            nonlinear.append(item)
        elif _TIME_EFFECTS in item.term.variables:
            of_effects.append(_of_effects(item, regressors, bar))
        else:
            term = spellings.setdefault(_as_product(item.term), item.term)
            instruments.append(replace(item, term=term))
    if len(set(nonlinear)) > 1:
        raise patsy.PatsyError("A formula takes ahn_schmidt() once. Remove the others.", bar)
    return replace(
        spec,
        instruments=tuple(dict.fromkeys(instruments)),
        effect_instruments=tuple(dict.fromkeys(of_effects)),
        ahn_schmidt=nonlinear[0] if nonlinear else None,
    )


def _as_product(term: Term) -> Term:
    """Write ``I(w * k)`` as ``w:k``. Skip comparisons, which ``:`` would code as dummies."""
    if re.search("[<>=]", str(term)):
        return term
    return Term(tuple(part for variable in term.variables for part in product_factors(variable)))


def _of_effects(
    item: InstrumentTerm, regressors: tuple[Term, ...], bar: ParseNode
) -> InstrumentTerm:
    """Check time effects after the bar, and spell them as the regressors do."""
    if item.kind not in ("iv", "exog") or item.backward:
        raise patsy.PatsyError(
            f"{item.group}: time effects have no lags. Leave this term out, since time effects "
            "instrument themselves.",
            bar,
        )
    for term in regressors:
        if term == item.term:
            return replace(item, kind="iv", term=term)
    raise patsy.PatsyError(
        f"{item.group} needs {item.term} among the regressors. Add it before the bar. For dummies "
        "that are only instruments, write iv(C(<time column>)).",
        bar,
    )
