"""Read the operators L, F and D in a factor, on Python's syntax trees.

Operators that apply to a whole factor become the `lag` and `diff` of a `Variable`. Operators inside
an expression stay in the variable's code, in a standard spelling: ``np.log(L(x, 1))`` becomes
``np.log(L.x)``.

What the user types is read in Python's order, so ``D.x.abs()`` is the absolute value of the
difference. The stored code of a variable is unambiguous: it is ``D(x).abs()`` or ``D.I(x.abs())``.
In stored code, including the code in saved results, a prefix applies to the whole chain of calls
that follows it.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from paneldyn._limits import MAX_DIFFERENCES, MAX_LAG, MAX_TERMS
from paneldyn.errors import FormulaError
from paneldyn.formula import syntax
from paneldyn.formula.hints import refuse_foreign_code
from paneldyn.formula.spec import Variable

_OPERATORS = re.compile(r"(?:[LFD]\d*)+")
_COUNTS = {"n", "k", "order"}
_KEYWORDS = {
    "L": _COUNTS | {"lag", "lags", "period", "periods"},
    "F": _COUNTS | {"lead", "leads", "period", "periods"},
    "D": _COUNTS | {"d", "diff", "differences"},
}
_MODULES = {"np", "numpy", "pd", "pandas", "scipy"}
_ACCESSORS = {"str", "dt", "cat"}
# _BY_VALUE lists the elementwise methods, which commute with a lag. Among them, _LOOK_UPS take
# arguments, such as a dict or a type, that are never columns.
_LOOK_UPS = {"apply", "astype", "isin", "map", "round"}
_BY_VALUE = _LOOK_UPS | {"abs", "between", "clip", "add", "sub", "mul", "div", "pow"}
_BY_VALUE |= {"eq", "ne", "lt", "le", "gt", "ge", "to_numpy"}


class Operation(NamedTuple):
    """Lags (several for a range) and differences to apply to an expression."""

    lags: tuple[int, ...]
    diff: int
    operand: ast.expr


class _Dated(NamedTuple):
    """An expression in its standard spelling, with the lag and the differences applied to it."""

    operand: ast.expr
    lag: int = 0
    diff: int = 0

    def variable(self) -> Variable:
        """Spell the operand so that a prefix applies to all of it."""
        operand = self.operand
        if (name := syntax.column_name(operand)) is not None:
            return Variable(syntax.quote(name), self.lag, self.diff)
        methods = _methods(operand) if self.lag or self.diff else ()
        is_ambiguous = any(self.diff or not _is_by_value(method) for method in methods)
        if is_ambiguous or not isinstance(syntax.first_link(operand), ast.Name):
            operand = ast.Call(ast.Name("I", ast.Load()), [operand], [])
        return Variable(ast.unparse(operand), self.lag, self.diff)

    def as_call(self) -> ast.expr:
        """Write the operators as calls, which a method may follow."""
        changed = operator_call("D", self.operand, self.diff)
        return operator_call("L" if self.lag > 0 else "F", changed, abs(self.lag))


def read_factor(code: str) -> list[Variable]:
    """Return the variables that a factor stands for: one, or several for a range of lags."""
    if code.isascii() and code.isidentifier() and syntax.quote(code) == code:
        return [Variable(code)]
    return [dated.variable() for dated in _read(syntax.syntax_tree(code))]


def operator_call(letter: str, operand: ast.expr, count: int) -> ast.expr:
    """Build ``L(operand, count)``, or its like for F and D."""
    if not count:
        return operand
    counts = [] if count == 1 else [ast.Constant(count)]
    return ast.Call(ast.Name(letter, ast.Load()), [operand, *counts], [])


def _read(node: ast.expr) -> list[_Dated]:
    """Read an expression as it was typed."""
    operation = outer_operation(node)
    if operation is not None and not _has_method_after_prefix(node):
        return _apply(operation)
    refuse_foreign_code(node)
    match node:
        case ast.Call(ast.Attribute(owner) as function):
            refuse_foreign_code(function)
        case ast.Attribute(owner) | ast.Subscript(owner):
            pass
        case _:
            return [_Dated(_respell_parts(node))]
    return [_follow(dated, node) for dated in _read(owner)]


def _apply(operation: Operation) -> list[_Dated]:
    if syntax.uses_outer_name(operation.operand):
        raise FormulaError(
            "L, F and D apply to columns, and not to the variable of a lambda or a comprehension. "
            "Put the operator outside the lambda or the comprehension."
        )
    inner = _read(operation.operand)
    if len(inner) * len(operation.lags) > MAX_TERMS:
        raise FormulaError(
            f"This gives more terms than the limit of {MAX_TERMS:,}. Write fewer lags."
        )
    return [
        _Dated(own.operand, _checked_lag(own.lag + lag), _checked_diff(own.diff + operation.diff))
        for lag in operation.lags
        for own in inner
    ]


def _follow(owner: _Dated, link: Any) -> _Dated:
    """Put the method, the attribute or the subscript of `link` after `owner`."""
    # A column may be called D, and then D.abs() would be read as an operator.
    is_shadowed = isinstance(owner.operand, ast.Name) and _OPERATORS.fullmatch(owner.operand.id)
    # A method that works value by value goes after the differences and before the lag.
    lag = owner.lag if _is_method(link) and _is_by_value(link) and not is_shadowed else 0
    link = copy.copy(link)
    last: Any
    if isinstance(link, ast.Call):
        link.func = last = copy.copy(link.func)
        link.args, link.keywords = _respell_all(link.args), _respell_all(link.keywords)
    else:
        last = link
        if isinstance(link, ast.Subscript):
            link.slice = _respell(link.slice)
    last.value = owner._replace(lag=owner.lag - lag).as_call()
    return _Dated(link, lag)


def _respell(node: Any) -> Any:
    """Give a part of an expression, and the operators in it, their standard spelling."""
    if not isinstance(node, ast.expr):
        return _respell_parts(node) if isinstance(node, ast.AST) else node
    dated, *others = _read(node)
    if others:
        raise FormulaError(
            "A range of lags cannot stand inside an expression. Put it in front, as in "
            "L(1:2).np.log(x) or L(1:2).I(x * z)."
        )
    if not (dated.lag or dated.diff):
        return dated.operand
    return syntax.syntax_tree(str(dated.variable()))


def _respell_all(nodes: list[Any]) -> list[Any]:
    return list(map(_respell, nodes))


def _respell_parts(node: Any) -> Any:
    twin = copy.copy(node)
    for name, value in ast.iter_fields(node):
        setattr(twin, name, _respell_all(value) if isinstance(value, list) else _respell(value))
    return twin


def _is_method(node: ast.expr) -> bool:
    """Say whether a node calls a column's method, as ``x.abs()`` does and ``np.abs(x)`` doesn't."""
    match node:
        case ast.Call(ast.Attribute(ast.Attribute(attr=accessor))) if accessor in _ACCESSORS:
            return False
        case ast.Call(ast.Attribute(owner, name)) if hasattr(pd.Series, name):
            is_path = all(
                isinstance(link, ast.Name | ast.Attribute) for link in syntax.links(owner)
            )
            return not (is_path and syntax.column_name(syntax.first_link(owner)) in _MODULES)
    return False


def _is_by_value(method: Any) -> bool:
    """Say whether the call of a method gives the same before a lag as after it."""
    name = method.func.attr
    return name in _BY_VALUE and all(
        (name in _LOOK_UPS and isinstance(argument, ast.Name))
        or not any(isinstance(part, ast.Name) for part in ast.walk(argument))
        for argument in (*method.args, *(keyword.value for keyword in method.keywords))
    )


def _methods(chain: ast.expr) -> Iterator[ast.expr]:
    return filter(_is_method, syntax.links(chain))


def _has_method_after_prefix(node: ast.expr) -> bool:
    """Say whether the prefixes of a chain end before it does, as in ``D.x.abs()``."""
    chain = node
    while (operation := _leading_operator(chain)) is not None:
        chain = operation.operand
    return chain is not node and any(_methods(chain))


def outer_operation(node: ast.expr) -> Operation | None:
    """Split off the operator that applies to the whole of `node`, if there is one."""
    match node:
        case ast.Call(ast.Name("L" | "F" | "D" as letter) as name, [operand, *rest], keywords):
            if syntax.is_bound(name):
                return None
            counts = [*rest, *(keyword.value for keyword in keywords)]
            has_options = any(keyword.arg not in _KEYWORDS[letter] for keyword in keywords)
            if len(counts) > 1 or has_options or _is_count(operand):
                raise FormulaError(f"Write {letter}(x), {letter}(x, 2) or {letter}2.x.")
            return _operation(letter, counts[0] if counts else ast.Constant(1), operand)
    return _leading_operator(node)


def _leading_operator(node: ast.expr) -> Operation | None:
    """Find an operator at the start of a chain: ``L.np.log(x)`` is a lag of ``np.log(x)``."""
    if isinstance(node, ast.Attribute) and not syntax.is_bound(node.value):
        operand = ast.Name(node.attr, ast.Load())
        match node.value:
            case ast.Name(id=name) if _OPERATORS.fullmatch(name):
                parts = re.findall(r"([LFD])(\d*)", name)
                steps = [_operation(key, ast.Constant(int(n or 1)), operand) for key, n in parts]
                lag, diff = sum(s.lags[0] for s in steps), sum(s.diff for s in steps)
                return Operation((lag,), diff, operand)
            case ast.Call(ast.Name("L" | "F" | "D" as letter), [count], []) if _is_count(count):
                return _operation(letter, count, operand)
    if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        return None
    field = "func" if isinstance(node, ast.Call) else "value"
    inner = _leading_operator(getattr(node, field))
    if inner is None:
        return None
    rest = copy.copy(node)
    setattr(rest, field, inner.operand)
    return inner._replace(operand=rest)


def _is_count(node: ast.expr) -> bool:
    unsigned = node.operand if isinstance(node, ast.UnaryOp) else node
    return isinstance(unsigned, ast.Constant) or syntax.range_of(node) is not None


def _operation(letter: str, count: ast.expr, operand: ast.expr) -> Operation:
    first, last = syntax.range_of(count) or (_whole(count),) * 2
    if letter == "D":
        if first != last:
            raise FormulaError("Differences take no range. Write each, as in D.x + D2.x.")
        return Operation((0,), _checked_diff(first), operand)
    if _checked_lag(first) > _checked_lag(last):
        raise FormulaError(
            f"The first lag of a range must not exceed the last. Write {letter}({last}:{first})."
        )
    return Operation(tuple(n if letter == "L" else -n for n in range(first, last + 1)), 0, operand)


def _checked_lag(lag: int) -> int:
    if abs(lag) > MAX_LAG:
        raise FormulaError(
            f"A lag or lead of {abs(lag):,} dates is past the limit of {MAX_LAG:,}. Write a "
            "shorter one."
        )
    return lag


def _checked_diff(order: int) -> int:
    if order < 0:
        raise FormulaError("The order of a difference cannot be negative. Write D.x or D2.x.")
    if order > MAX_DIFFERENCES:
        raise FormulaError(
            f"{order:,} differences are past the limit of {MAX_DIFFERENCES}. For the change over "
            f"{order:,} dates, write I(x - L{order}.x)."
        )
    return order


def _whole(node: ast.expr) -> int:
    if isinstance(node, ast.Constant) and type(node.value) is int:
        return node.value
    try:
        return int(ast.unparse(node))
    except ValueError:
        raise FormulaError(
            "A lag must be written as a whole number, or as a range as in L(1:2).x, not as "
            f"{ast.unparse(node)}."
        ) from None


class _StripOperators(ast.NodeTransformer):
    """Take the lags, leads and differences out of an expression, and I() with them."""

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self.visit(inner)
        operation = outer_operation(node) if isinstance(node, ast.expr) else None
        return self.generic_visit(node) if operation is None else self.visit(operation.operand)


@lru_cache(maxsize=1024)
def involves(variable: Variable, other: Variable) -> bool:
    """Say whether the text of `other`, at any date, is `variable` or a part of it."""
    whole, part = (
        _StripOperators().visit(syntax.syntax_tree(item.code)) for item in (variable, other)
    )
    nodes = (node for node in ast.walk(whole) if type(node) is type(part))
    return ast.unparse(part) in map(ast.unparse, nodes)
