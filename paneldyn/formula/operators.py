"""Read the operators L, F and D in a factor, on Python's own tokens and syntax trees.

Operators at the outside of a factor become the `lag` and `diff` of a `Variable`. Those further
in stay in its code, in one spelling: ``np.log(L(x, 1))`` becomes ``np.log(L.x)``.
"""

from __future__ import annotations

import ast
import copy
import io
import re
import tokenize
from functools import lru_cache
from typing import NamedTuple

from paneldyn.errors import FormulaError
from paneldyn.formula.spec import Variable

_OPERATORS = re.compile(r"(?:[LFD]\d*)+")
_STATA_OPERATORS = re.compile(r"[lfd]\d*|l\d*d\d*|dl\d*")
_STATA_FACTORS = re.compile(r"i|ib\d+|ibn|c")
_BY_ROW = {"shift", "diff", "pct_change", "roll", "rolling", "cumsum", "ffill", "bfill"}


class Operation(NamedTuple):
    """Lags (several for a range) and differences to apply to an expression."""

    lags: tuple[int, ...]
    diff: int
    operand: ast.expr


def read_factor(code: str) -> list[Variable]:
    """Return the variables that a factor stands for: one, or several for a range of lags."""
    lags, diff, operand = (0,), 0, syntax_tree(code)
    while (operation := outer_operation(operand)) is not None:
        lags = tuple(a + b for a in lags for b in operation.lags)  # type: ignore[assignment]
        diff, operand = diff + operation.diff, operation.operand
    for node in ast.walk(operand):
        _refuse_other_spellings(node)
    canonical = _Respell().visit(operand)
    if column_name(canonical) is not None:
        canonical = syntax_tree(quote(str(column_name(canonical))))
    if not _is_primary(canonical):
        canonical = ast.Call(ast.Name("I", ast.Load()), [canonical], [])
    return [Variable(ast.unparse(canonical), lag, diff) for lag in lags]


def quote(name: str) -> str:
    """Spell a column's name as a formula must."""
    try:
        is_plain = ast.unparse(ast.parse(name, mode="eval")) == name and name.isidentifier()
    except (SyntaxError, ValueError):
        is_plain = False
    return name if is_plain else f"Q({name!r})"


def column_name(node: ast.AST) -> str | None:
    """Return the name in ``x`` or ``Q("x")``, or None for any other expression."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
            return name
    return None


def tokens(code: str) -> list[tokenize.TokenInfo]:
    """Split one line of code into Python's tokens."""
    found = tokenize.generate_tokens(io.StringIO(code).readline)
    return [token for token in found if token.string.strip()]


def syntax_tree(code: str) -> ast.expr:
    """Parse a factor. The range in ``L(1:2).y`` is not Python, so it is read as a slice."""
    words = [token.string for token in tokens(code)]
    for i, word in enumerate(words[:-2]):
        if word in ("L", "F", "l", "f") and words[i + 1] == "(" and ")" in words[i:]:
            end = words.index(")", i)
            inside = "".join(words[i + 2 : end])
            if re.fullmatch(r"-?\d+[:/]-?\d+", inside) and words[end + 1 : end + 2] == ["."]:
                if "/" in inside or word.islower():
                    spelling = f"{word.upper()}({inside.replace('/', ':')})."
                    raise FormulaError(f"Write a range of lags as {spelling}{words[end + 2]}")
                words[i + 1], words[end] = "[", "]"
    try:
        return ast.parse(" ".join(words), mode="eval").body
    except SyntaxError:
        grouped = any(pair == (".", "(") for pair in zip(words, words[1:], strict=False))  # noqa: RUF007
        hint = (
            "Give each variable its own operator (L.x + L.k), or lag an expression with L(x + k)."
            if grouped
            else 'Put + between terms, and write a name with spaces as Q("odd name").'
        )
        raise FormulaError(f"This term cannot be read. {hint}") from None


def outer_operation(node: ast.expr) -> Operation | None:
    """Split off the operator that applies to the whole of `node`, if there is one."""
    match node:
        case ast.Call(ast.Name("L" | "F" | "D" as letter), [operand, *rest], keywords):
            counts = [*rest, *(keyword.value for keyword in keywords)]
            if len(counts) > 1 or isinstance(operand, ast.Constant):
                raise FormulaError(f"Write {letter}(x), {letter}(x, 2) or {letter}2.x.")
            return _operation(letter, [_whole(counts[0]) if counts else 1], operand)
    return _leading_operator(node)


def _leading_operator(node: ast.expr) -> Operation | None:
    """Find an operator at the start of a chain: ``L.np.log(x)`` is a lag of ``np.log(x)``."""
    if isinstance(node, ast.Attribute):
        operand = ast.Name(node.attr, ast.Load())
        match node.value:
            case ast.Name(id=name) if _OPERATORS.fullmatch(name):
                parts = re.findall(r"([LFD])(\d*)", name)
                steps = [_operation(letter, [int(n or 1)], operand) for letter, n in parts]
                lag, diff = sum(s.lags[0] for s in steps), sum(s.diff for s in steps)
                return Operation((lag,), diff, operand)
            case ast.Call(ast.Name("L" | "F" | "D" as letter), [ast.Constant() as count], []):
                return _operation(letter, [_whole(count)], operand)
            case ast.Subscript(ast.Name("L" | "F" as letter), ast.Slice(low, high)) if low and high:
                if _whole(low) > _whole(high):
                    raise FormulaError("The first lag of a range must not exceed the last.")
                return _operation(letter, list(range(_whole(low), _whole(high) + 1)), operand)
    if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        return None
    field = "func" if isinstance(node, ast.Call) else "value"
    inner = _leading_operator(getattr(node, field))
    if inner is None:
        return None
    rest = copy.copy(node)
    setattr(rest, field, inner.operand)
    return inner._replace(operand=rest)


def _operation(letter: str, counts: list[int], operand: ast.expr) -> Operation:
    if letter != "D":
        return Operation(tuple(n if letter == "L" else -n for n in counts), 0, operand)
    if counts[0] < 0:
        raise FormulaError("The order of a difference cannot be negative.")
    return Operation((0,), counts[0], operand)


def _whole(node: ast.expr) -> int:
    try:
        return int(ast.unparse(node))
    except ValueError:
        raise FormulaError(
            f"A lag must be written as a whole number, not as {ast.unparse(node)}."
        ) from None


def _is_primary(node: ast.expr) -> bool:
    """Say whether an operator can be written in front of `node`."""
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        node = node.func if isinstance(node, ast.Call) else node.value
    return isinstance(node, ast.Name)


def _refuse_other_spellings(node: ast.AST) -> None:
    match node:
        case ast.Call(ast.Attribute(attr=method)) if method in _BY_ROW:
            raise FormulaError(
                f"{method}() follows the order of the rows and runs across entities. Write L.x "
                "for a lag and D.x for a difference, or make the column before the fit."
            )
        # Not left to fail later: `d.y` would silently be a column of the caller's frame `d`.
        case ast.Attribute(ast.Name(id=name), attr) if _STATA_OPERATORS.fullmatch(name):
            raise FormulaError(
                f"Operators are capitals: write {name.upper()}.{attr}. For a column with a dot in "
                f'its name, write Q("{name}.{attr}").'
            )
        case ast.Attribute(ast.Name(id=name), attr) if _STATA_FACTORS.fullmatch(name):
            ours = attr if name == "c" else f"C({attr}), or TimeEffects for the dates,"
            raise FormulaError(f"Write {ours} in place of Stata's {name}.{attr}.")


class _Respell(ast.NodeTransformer):
    """Give the operators inside an expression their one spelling."""

    def visit(self, node: ast.AST) -> ast.expr:
        if isinstance(node, ast.expr) and outer_operation(node) is not None:
            variable, *others = read_factor(ast.unparse(node))
            if others:
                raise FormulaError("A range of lags cannot stand inside an expression.")
            return syntax_tree(str(variable))
        return self.generic_visit(node)  # type: ignore[return-value]


class _StripOperators(ast.NodeTransformer):
    """Take the lags, leads and differences out of an expression."""

    def visit(self, node: ast.AST) -> ast.AST:
        operation = outer_operation(node) if isinstance(node, ast.expr) else None
        return self.generic_visit(node) if operation is None else self.visit(operation.operand)


@lru_cache(maxsize=1024)
def involves(variable: Variable, other: Variable) -> bool:
    """Say whether the text of `other`, at any date, is `variable` or a part of it."""
    whole, part = (_StripOperators().visit(syntax_tree(item.code)) for item in (variable, other))
    nodes = (node for node in ast.walk(whole) if isinstance(node, ast.expr))
    return ast.unparse(part) in map(ast.unparse, nodes)
