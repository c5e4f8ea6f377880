"""Parse ``dependent ~ regressors | instruments``, with patsy's parser and its algebra of terms."""

from __future__ import annotations

import ast
import inspect
import tokenize
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from typing import Any

import patsy

from paneldyn._options import flag, one_of, whole_number
from paneldyn.errors import FormulaError
from paneldyn.formula._patsy import Evaluator, IntermediateExpr, Operator, ParseNode, parse_formula
from paneldyn.formula.operators import read_factor, tokens
from paneldyn.formula.spec import AhnSchmidt, InstrumentTerm, Specification, Term, Variable

_BAR = Operator("|", 2, 50)
_EFFECTS = {
    "TimeEffects": "time_effects",
    "EntityEffects": "entity_effects",
    "EntityTrends": "entity_trends",
}


def parse(formula: str) -> Specification:
    """Turn a formula into a specification, without looking at any data."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula comes first and is text, such as 'y ~ L.y + x'; this is a "
            f"{type(formula).__name__}."
        )
    return _parse(" ".join(line.strip() for line in formula.strip().splitlines()))


def pointing_at(formula: str, start: int, end: int, message: str) -> FormulaError:
    """Make an error that underlines a part of the formula."""
    return FormulaError(f"{message}\n    {formula}\n    {' ' * start}{'^' * max(end - start, 1)}")


@lru_cache(maxsize=256)
def _parse(formula: str) -> Specification:
    try:
        _refuse_foreign_symbols(formula)
        return _specification(formula, parse_formula(formula, [_BAR]))
    except patsy.PatsyError as error:
        start, end = (error.origin.start, error.origin.end) if error.origin else (0, len(formula))
        raise pointing_at(formula, start, end, error.message) from None
    except (tokenize.TokenError, SyntaxError, AssertionError):
        message = "The formula cannot be read: check its brackets and quotes."
        raise pointing_at(formula, 0, len(formula), message) from None


def _refuse_foreign_symbols(formula: str) -> None:
    hints = {
        "#": "Write an interaction as a:b, or as a*b to include the main effects.",
        "`": 'Write an odd name as Q("odd name"), not in back-quotes.',
        "^": "Write a power as I(x**2).",
    }
    for token in tokens(formula):
        if token.string[0] in hints:
            raise pointing_at(formula, token.start[1], token.start[1] + 1, hints[token.string[0]])


def _specification(formula: str, tree: ParseNode) -> Specification:
    if len(tree.args) != 2:
        raise patsy.PatsyError("A formula is written 'dependent ~ regressors | instruments'.", tree)
    left, right = tree.args
    instruments, of_effects, nonlinear = None, [], []
    if right.type == "|":
        right, bar = right.args
        written = dict.fromkeys(_instruments(bar))
        nonlinear = [item for item in written if isinstance(item, AhnSchmidt)]
        linear = [item for item in written if isinstance(item, InstrumentTerm)]
        of_effects = [item for item in linear if Variable("TimeEffects") in item.term.variables]
        instruments = tuple(item for item in linear if item not in of_effects)
        if len(nonlinear) > 1:
            raise patsy.PatsyError("A formula takes ahn_schmidt() once.", bar)
    dependents = _terms(_algebra(left, _variables))
    if not dependents:
        raise patsy.PatsyError("The formula needs a dependent variable.", left)
    regressors = _algebra(right, _variables)
    terms, groups, effects = [], [], {}
    for term in _terms(regressors):
        if str(term) in _EFFECTS:
            effects[_EFFECTS[str(term)]] = True
        elif Variable("TimeEffects") in term.variables:
            groups.append(Term(tuple(v for v in term.variables if v != Variable("TimeEffects"))))
        elif term in dependents:
            raise patsy.PatsyError(f"{term} is on both sides. Did you mean L.{term}?", right)
        else:
            terms.append(term)
    for term in (*dependents, *terms, *groups, *(written.term for written in instruments or ())):
        if any(variable.code in _EFFECTS for variable in term.variables):
            raise patsy.PatsyError(
                f"{term}: TimeEffects, EntityEffects and EntityTrends stand alone among the "
                "regressors, or in C(<group>):TimeEffects, and need no instruments. For other "
                "uses write C(<time column>).",
                tree,
            )
    intercept = not regressors.intercept_removed
    return Specification(
        formula,
        dependents,
        tuple(terms),
        instruments,
        intercept,
        **effects,
        group_effects=tuple(groups),
        effect_instruments=tuple(_of_effects(item, _terms(regressors)) for item in of_effects),
        ahn_schmidt=nonlinear[0] if nonlinear else None,
    )


def _of_effects(item: InstrumentTerm, regressors: tuple[Term, ...]) -> InstrumentTerm:
    """Check time effects after the bar, and spell them as the regressors do."""
    if item.kind not in ("iv", "exog") or item.backward:
        raise FormulaError(
            f"{item.group}: time effects have no lags. They instrument themselves, or as in "
            'iv(TimeEffects, eq="level").'
        )
    for term in regressors:
        if set(term.variables) == set(item.term.variables):
            return replace(item, kind="iv", term=term)
    raise FormulaError(
        f"{item.group} needs {item.term} among the regressors, where they need no instruments. "
        "For dummies that are instruments alone, write iv(C(<time column>))."
    )


def _algebra(tree: ParseNode, read: Callable[[str], list[Any]]) -> IntermediateExpr:
    """Run patsy's algebra of terms, with each factor expanded by `read` beforehand."""

    def factor(_: Evaluator, node: ParseNode) -> IntermediateExpr:
        try:
            terms = [patsy.Term([found]) for found in read(node.token.extra)]
        except ValueError as error:
            raise patsy.PatsyError(str(error), node) from None
        return IntermediateExpr(False, None, False, terms)

    def bar(_: Evaluator, node: ParseNode) -> None:
        message = "A formula has one bar, after the regressors. Join instruments with +."
        raise patsy.PatsyError(message, node)

    evaluator = Evaluator()
    evaluator.add_op("PYTHON_EXPR", 0, factor)
    evaluator.add_op("|", 2, bar)
    return evaluator.eval(tree)


def _terms(expression: IntermediateExpr) -> tuple[Term, ...]:
    return tuple(Term(tuple(term.factors)) for term in expression.terms)


def _variables(code: str) -> list[Variable]:
    call = _Call.read(code)
    if call is not None:
        raise FormulaError(f"{call.name}() does not belong here: {_USAGE}")
    return read_factor(code)


_USAGE = (
    "the instruments follow the bar, as gmm(x, 2), iv(x), iv(bod(x)), gmm(bod(x)), exog(x), "
    "pred(x) or endog(x), joined by +."
)


def _instruments(tree: ParseNode) -> list[InstrumentTerm | AhnSchmidt]:
    if tree.type == "+":
        return [found for branch in tree.args for found in _instruments(branch)]
    call = _Call.read(tree.token.extra) if tree.type == "PYTHON_EXPR" else None
    if call is None or call.name == "bod":
        raise patsy.PatsyError(f"This is not an instrument: {_USAGE}", tree)
    group = tree.origin.relevant_code()
    try:
        options = call.options()
        if call.name == "ahn_schmidt":
            return [AhnSchmidt(**options, group=group)]
        return [_instrument(call, term, options, group) for term in call.terms(_maybe_backward)]
    except ValueError as error:
        raise patsy.PatsyError(str(error), tree) from None


@dataclass(frozen=True)
class _Backward:
    """A term inside bod(), as a factor in the algebra."""

    term: Term
    depth: int


def _maybe_backward(code: str) -> list[Any]:
    call = _Call.read(code)
    if call is None or call.name != "bod":
        return _variables(code)
    return [_Backward(term, call.options()["depth"]) for term in call.terms(_variables)]


def _instrument(call: _Call, term: Term, options: dict[str, Any], group: str) -> InstrumentTerm:
    kind: Any = call.name
    backward = [factor for factor in term.variables if isinstance(factor, _Backward)]
    if not backward:
        return InstrumentTerm(kind, term, group, **options)
    if len(term.variables) > 1 or kind not in ("iv", "gmm"):
        raise FormulaError("bod() is a term of its own inside iv() or gmm(), as in iv(bod(a:b)).")
    if options.get("first", 1) != 1 or options.get("last") is not None:
        raise FormulaError("bod() has its own dating: write gmm(bod(x, depth)), without lags.")
    if options["eq"] == "level":
        raise FormulaError("bod() instruments the filtered equation, not the level equation.")
    found: Any = backward[0]
    return InstrumentTerm(kind, found.term, group, backward=True, depth=found.depth, **options)


def _gmm(first: int = 1, last: int | None = None, collapse: bool = False, eq: str = "both") -> dict:
    whole_number("first", first, -(10**6))
    if last is not None and whole_number("last", last, -(10**6)) < first:
        raise FormulaError(f"The first lag ({first}) must not exceed the last ({last}).")
    return {"first": first, "last": last, "collapse": flag("collapse", collapse), **_equation(eq)}


def _iv(eq: str = "both", transform: bool = True) -> dict:
    return {"transform": flag("transform", transform), **_equation(eq)}


def _equation(eq: str) -> dict:
    return {"eq": one_of("eq", eq, ("both", "diff", "level"))}


def _bod(depth: int = 1) -> dict:
    return {"depth": whole_number("depth", depth)}


def _role(depth: int | None = None) -> dict:
    return {} if depth is None else _bod(depth)


def _exog() -> dict:
    return {}


def _ahn_schmidt(
    iid: bool = False, collapse: bool = False, rescale: bool = True, weight: float | None = None
) -> dict:
    if weight is not None and (type(weight) not in (int, float) or not 0 <= weight < inf):
        raise FormulaError(f"weight={weight!r}: give a number of at least 0, or None.")
    flags = {"iid": iid, "collapse": collapse, "rescale": rescale}
    return {name: flag(name, value) for name, value in flags.items()} | {"weight": weight}


_SIGNATURES: dict[str, Callable[..., dict]] = {
    "ahn_schmidt": _ahn_schmidt,
    "gmm": _gmm,
    "iv": _iv,
    "bod": _bod,
    "pred": _role,
    "endog": _role,
    "exog": _exog,
}


@dataclass(frozen=True)
class _Call:
    """A call such as ``gmm(a + b, 2)``: its first argument is formula, and the rest Python."""

    name: str
    subject: str
    arguments: list[str]
    is_whole_factor: bool

    @classmethod
    def read(cls, code: str) -> _Call | None:
        found = tokens(code)
        if len(found) < 3 or found[0].string not in _SIGNATURES or found[1].string != "(":
            return None
        depth, comma = 0, 1 if found[0].string == "ahn_schmidt" else None  # it has no variables
        for position, token in enumerate(found[1:], 1):
            depth += (token.string in ("(", "[", "{")) - (token.string in (")", "]", "}"))
            if comma is None and depth == 1 and token.string == ",":
                comma = position
            if depth == 0:
                break
        subject = code[found[1].end[1] : found[comma or position].start[1]]
        arguments = [token.string for token in found[(comma or position) + 1 : position]]
        return cls(found[0].string, subject, arguments, position == len(found) - 1)

    def terms(self, read: Callable[[str], list[Any]]) -> tuple[Term, ...]:
        """Expand the first argument."""
        try:
            expression = _algebra(parse_formula(self.subject, [_BAR]).args[-1], read)
        except patsy.PatsyError as error:
            raise FormulaError(error.message) from None
        if expression.intercept or not expression.terms:
            raise FormulaError(f"{self.name}() takes variables; an intercept instruments itself.")
        return _terms(expression)

    def options(self) -> dict[str, Any]:
        """Check the other arguments, and fill in their defaults."""
        if not self.is_whole_factor:
            raise FormulaError("Put + between the groups of instruments.")
        # pydynpd's ranges, 2:4 and 2:., give the first and the last lag.
        words = [{":": ",", ".": "None"}.get(word, word) for word in self.arguments]
        reader = _SIGNATURES[self.name]
        try:
            call: Any = ast.parse(f"f({' '.join(words)})", mode="eval").body
            positional = [ast.literal_eval(argument) for argument in call.args]
            named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
            inspect.signature(reader).bind(*positional, **named)
        except (SyntaxError, ValueError, TypeError):
            parameters = inspect.signature(reader).parameters.values()
            subject = ["x"] if self.subject else []
            usage = ", ".join([*subject, *(f"{p.name}={p.default!r}" for p in parameters)])
            raise FormulaError(
                f"Cannot read the arguments ({' '.join(self.arguments)}). The form is "
                f"{self.name}({usage}), with plain values, and + between variables."
            ) from None
        return reader(*positional, **named)
