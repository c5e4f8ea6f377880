"""Read the part of a formula after the bar: calls such as ``gmm(y, 2)`` and ``pred(x)``."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

import patsy

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of, whole_number
from paneldyn.errors import FormulaError
from paneldyn.formula._patsy import Operator, ParseNode, parse_formula
from paneldyn.formula.hints import advice_on_instrument
from paneldyn.formula.operators import read_factor
from paneldyn.formula.spec import AhnSchmidt, InstrumentTerm, Ratio, Term, Variable
from paneldyn.formula.syntax import tokens
from paneldyn.formula.terms import TermAlgebra, written

BAR = Operator("|", 2, 50)

_USAGE = (
    "the instruments follow the bar, as gmm(x, 2), iv(x), iv(bod(x)), gmm(bod(x)), exog(x), "
    "pred(x) or endog(x), joined by +."
)
_BEYOND_ANY_SAMPLE = 10**9
_STATA_OPTIONS = {"lag", "lags", "laglimits", "equation", "passthru"}


def plain_variables(code: str) -> list[Variable]:
    """Read a factor as variables, and refuse a call such as gmm() or a lagged absorb()."""
    if (call := Call.read(code)) is not None:
        raise FormulaError(f"{call.name}() does not belong here: {_USAGE}")
    variables = read_factor(code)
    if any(Call.read(variable.code, ["absorb"]) for variable in variables):
        raise FormulaError(
            "absorb() stands on its own among the regressors, and needs no instruments. For a "
            "lagged category write absorb(L.g)."
        )
    return variables


def read_bar(tree: ParseNode, ratios: list[Ratio]) -> Iterator[InstrumentTerm | AhnSchmidt]:
    """Yield each term of each call, in the order in which they are written."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if node.type == "+":
            waiting += reversed(node.args)
            continue
        try:
            yield from _read_group(node, ratios)
        except ValueError as error:
            raise patsy.PatsyError(str(error), node) from None


def _read_group(node: ParseNode, ratios: list[Ratio]) -> Iterator[InstrumentTerm | AhnSchmidt]:
    group, is_factor = written(node), node.type == "PYTHON_EXPR"
    call = Call.read(node.token.extra) if is_factor else None
    if call is None or call.name == "bod":
        advice = advice_on_instrument(group) if is_factor else None
        raise FormulaError(f"This is not an instrument: {_USAGE} {advice or ''}".strip())
    options = call.options()
    if call.name == "ahn_schmidt":
        yield AhnSchmidt(**options, group=group)
        return
    for term in call.terms(partial(_maybe_backward, ratios), ratios):
        yield _instrument(call, term, options, group)


@dataclass(frozen=True)
class _Backward:
    """A term inside bod(), as a factor in the algebra."""

    term: Term
    depth: int

    def __str__(self) -> str:
        return f"bod({self.term})"


def _maybe_backward(ratios: list[Ratio], code: str) -> list[Any]:
    call = Call.read(code)
    if call is None or call.name != "bod":
        return plain_variables(code)
    depth = call.options()["depth"]
    return [_Backward(term, depth) for term in call.terms(plain_variables, ratios)]


def _instrument(call: Call, term: Term, options: dict[str, Any], group: str) -> InstrumentTerm:
    kind: Any = call.name
    backward = [factor for factor in term.variables if isinstance(factor, _Backward)]
    if not backward:
        return InstrumentTerm(kind, term, group, **options)
    if len(term.variables) > 1 or kind not in ("iv", "gmm"):
        raise FormulaError(
            f"{term} is not available inside {kind}(). bod() is a term of its own inside iv() or "
            "gmm(), as in iv(bod(a:b))."
        )
    if options.get("first", 1) != 1 or options.get("last") is not None:
        raise FormulaError(f"bod() has its own dating, and takes no lags. Write gmm({term}).")
    if options["eq"] == "level":
        raise FormulaError(
            "bod() instruments the filtered equation, not the level equation. Leave out eq='level'."
        )
    (found,) = backward
    return InstrumentTerm(kind, found.term, group, backward=True, depth=found.depth, **options)


def _gmm(first: int = 1, last: int | None = None, collapse: bool = False, eq: str = "both") -> dict:
    within_limit("first", first, MAX_LAG, -MAX_LAG)
    # A last lag beyond the sample, such as 99, is a common way to ask for all.
    if last is not None and whole_number("last", last, -MAX_LAG) < first:
        raise FormulaError(f"The first lag ({first}) must not exceed the last ({last}). Swap them.")
    last = None if last is not None and last > _BEYOND_ANY_SAMPLE else last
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
class Call:
    """A call such as ``gmm(a + b, 2)``. Its first argument is a formula, and the rest Python."""

    name: str
    subject: str
    arguments: list[str]
    is_whole_factor: bool

    @classmethod
    def read(cls, code: str, names: Container[str] = _SIGNATURES) -> Call | None:
        """Split a factor that calls one of `names`; None for any other."""
        found = tokens(code)
        if len(found) < 3 or found[0].string not in names or found[1].string != "(":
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

    def terms(self, read: Callable[[str], list[Any]], ratios: list[Ratio]) -> tuple[Term, ...]:
        """Expand the first argument."""
        if self.subject.lstrip().startswith("~"):
            raise FormulaError("Write the negation of a condition as I(~(x > 0)).")
        try:
            tree = parse_formula(self.subject, [BAR])
            found = TermAlgebra(read, ratios).expand(tree.args[0] if len(tree.args) == 1 else tree)
        except patsy.PatsyError as error:
            raise FormulaError(error.message) from None
        if found.intercept or not found.terms:
            raise FormulaError(
                f"{self.name}() takes variables, and an intercept instruments itself. Write only "
                f"variables inside it, as in {self.name}(x)."
            )
        if found.intercept is False:
            raise FormulaError(
                f"The number in {self.name}({self.subject}) would be left out. For arithmetic "
                "write it inside I(), and to remove the intercept put - 1 before the bar."
            )
        return found.terms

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
            compile(ast.Expression(call), "<formula>", "eval")  # which refuses a repeated keyword
        except (SyntaxError, ValueError, TypeError):
            parameters = inspect.signature(reader).parameters.values()
            subject = ["x"] if self.subject else []
            usage = ", ".join([*subject, *(f"{p.name}={p.default!r}" for p in parameters)])
            advice = "with plain values, and + between variables."
            if not _STATA_OPTIONS.isdisjoint(self.arguments):
                advice += (
                    " xtabond2's lag(2 4) collapse eq(diff) is 2, 4, collapse=True, eq='diff', and "
                    "its passthru is transform=False."
                )
            raise FormulaError(
                f"Cannot read the arguments ({' '.join(self.arguments)}). The form is "
                f"{self.name}({usage}), {advice}"
            ) from None
        return reader(*positional, **named)
