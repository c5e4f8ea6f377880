"""Python's tokens and syntax trees for the factors of a formula."""

from __future__ import annotations

import ast
import copy
import io
import re
import tokenize
from collections.abc import Iterator
from typing import Any

from paneldyn.errors import FormulaError

# A sum of 200 columns is 200 deep. Python's own tools for trees fail not far beyond that.
MAX_DEPTH = 200

_RANGE = re.compile(r"-?\d+:-?\d+")
_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TOO_DEEP = (
    f"This term chains more operations than the limit of {MAX_DEPTH}. Make it a column before "
    "the fit."
)


def tokens(code: str) -> list[tokenize.TokenInfo]:
    """Split one line of code into Python's tokens."""
    found = tokenize.generate_tokens(io.StringIO(code).readline)
    return [token for token in found if token.string.strip()]


def syntax_tree(code: str) -> ast.expr:
    """Parse a factor, and mark the names that its lambdas and comprehensions bind."""
    words = _with_slices([token.string for token in tokens(code)])
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
    except (RecursionError, MemoryError):
        raise FormulaError(_TOO_DEEP) from None
    except SyntaxError:
        hint = 'Put + between terms, and write a name with spaces as Q("odd name").'
        if "~" in words:
            hint = "Instruments follow a bar, as in y ~ x + w | iv(z + w)."
        raise FormulaError(f"This term cannot be read. {hint}") from None
    if len(words) > MAX_DEPTH and _depth(tree) > MAX_DEPTH:
        raise FormulaError(_TOO_DEEP)
    if "lambda" in words or "for" in words:
        _mark_bound_names(tree)
    return tree


def _with_slices(words: list[str]) -> list[str]:
    """Turn the ranges in ``L(1:2).y`` and ``L(y, 1:2)``, which are not Python, into slices."""
    if ":" not in words:
        return words
    opened: list[tuple[str, int]] = []  # each open bracket, and where its last argument starts
    for i, word in enumerate(words):
        if word in ("(", "[", "{"):
            opened.append((word, i + 1))
        elif word in (",", "=") and opened:
            opened[-1] = (opened[-1][0], i + 1)
        elif word in (")", "]", "}") and opened:
            bracket, start = opened.pop()
            if bracket == "(" and _RANGE.fullmatch(text := "".join(words[start:i])):
                words[start:i] = [f"_lags[{text}]", *[""] * (i - start - 1)]
    return words


def range_of(node: ast.expr) -> tuple[int, int] | None:
    """Return the ends of a range of lags such as ``1:2``, or None for any other expression."""
    match node:
        case ast.Subscript(ast.Name("_lags"), ast.Slice(ast.expr() as low, ast.expr() as high)):
            return ast.literal_eval(low), ast.literal_eval(high)
    return None


def _depth(tree: ast.expr) -> int:
    depth, level = 0, list(ast.iter_child_nodes(tree))
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def _mark_bound_names(tree: ast.expr) -> None:
    for scope in ast.walk(tree):
        if isinstance(scope, ast.Lambda):
            names = {node.arg for node in ast.walk(scope.args) if isinstance(node, ast.arg)}
            outside: ast.AST = scope.args
        elif isinstance(scope, _COMPREHENSIONS):
            names = {name.id for loop in scope.generators for name in _names(loop.target)}
            outside = scope.generators[0].iter  # so that [x**2 for x in x] reads the column
        else:
            continue
        for name in set(_names(scope)) - set(_names(outside)):
            if name.id in names:
                vars(name)["is_bound"] = True


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def is_bound(node: ast.AST) -> bool:
    """Say whether a node is a lambda's argument or a comprehension's variable."""
    return hasattr(node, "is_bound")


def uses_outer_name(tree: ast.AST) -> bool:
    """Say whether an expression uses the variable of a lambda or a comprehension around it."""
    count = sum(map(is_bound, _names(tree)))
    return count > 0 and count != sum(map(is_bound, _names(syntax_tree(ast.unparse(tree)))))


def copy_tree(node: Any) -> Any:
    """Copy a syntax tree, with less recursion than `copy.deepcopy` needs."""
    twin = copy.copy(node)
    for name, value in ast.iter_fields(node):
        if isinstance(value, ast.AST):
            setattr(twin, name, copy_tree(value))
        elif isinstance(value, list):
            setattr(twin, name, [copy_tree(v) if isinstance(v, ast.AST) else v for v in value])
    return twin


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
            return None if is_bound(node) else name
    return None


def links(node: ast.expr) -> Iterator[ast.expr]:
    """Yield a chain such as ``np.log(x).abs()`` from its last link back to its first."""
    yield node
    while isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
        node = node.func if isinstance(node, ast.Call) else node.value
        yield node


def first_link(node: ast.expr) -> ast.expr:
    """Return what a chain of calls, attributes and subscripts starts from."""
    *_, first = links(node)
    return first
