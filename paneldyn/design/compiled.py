"""Compile the code of a variable, so that each name and operator in it calls the evaluation."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, TypeGuard

from paneldyn.formula.operators import outer_operation
from paneldyn.formula.syntax import column_name, is_bound, syntax_tree, uses_outer_name

_FILLS = {"fillna", "nan_to_num", "combine_first", "fmax", "fmin", "interpolate"}
_FILLS |= {"nanmean", "nanmedian", "nansum", "nanmax", "nanmin"}
_COMPARES = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"}
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert)
_NO_CONDITIONS = (ast.Name, ast.Constant)  # a boolean column is read as numbers
HELPERS = ("_value", "_callable", "_operate", "_call", "_truth", "_add", "_count")
_TESTS = {"isnan", "isfinite", "isna", "isnull", "notna", "notnull"}


@dataclass(frozen=True)
class Compiled:
    """A program that calls the `HELPERS`, which are methods of an evaluation.

    Attributes
    ----------
    column : str or None
        The name, if the code is no more than that.
    """

    program: CodeType
    column: str | None


@lru_cache(maxsize=1024)
def compiled(code: str) -> Compiled:
    """Compile the code of a variable."""
    tree = syntax_tree(code)
    name = column_name(tree)
    program = ast.fix_missing_locations(ast.Expression(_Lookups(tree).visit(tree)))
    return Compiled(compile(program, "<formula>", "eval"), name)


def _is_input(node: ast.AST) -> bool:
    is_operation = isinstance(node, ast.expr) and outer_operation(node) is not None
    return is_operation or column_name(node) is not None


def _own_nodes(tree: ast.AST) -> Iterator[ast.AST]:
    """Walk a tree, but not into what its operators apply to."""
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        if not _is_input(node):
            waiting += ast.iter_child_nodes(node)


def _word(node: ast.AST) -> str | None:
    return getattr(node, "attr", None) or getattr(node, "id", None)


def _needed_inputs(tree: ast.expr) -> set[str] | None:
    """List the inputs whose missing values make an expression missing; None means all inputs.

    An expression that tests for missing values, as with ``isna``, handles them itself, and needs no
    input. An expression that fills them, as with ``fillna``, still needs the unfilled inputs of its
    comparisons, because a comparison with a missing value would silently be False.
    """
    nodes = list(_own_nodes(tree))
    if not _TESTS.isdisjoint(map(_word, nodes)):
        return set()
    if not (fills := list(filter(_fills, nodes))):
        return None
    conditions = [node for node in nodes if _is_condition(node)]
    conditions += [node.args[0] for node in nodes if _calls(node, {"where"}) and node.args]
    return _inputs_of(conditions) - _inputs_of(fills)


def _calls(node: ast.AST, names: set[str]) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and _word(node.func) in names


def _fills(node: ast.AST) -> bool:
    """Say whether a node puts something in the place of missing values."""
    if _calls(node, {"replace"}):
        replaced = getattr(node.args[0], "keys", node.args[:1]) if node.args else []
        return any(_word(part) == "nan" for each in replaced if each for part in ast.walk(each))
    options = [keyword.arg for keyword in getattr(node, "keywords", ())]
    return _calls(node, _FILLS) or "fill_value" in options


def _is_condition(node: ast.AST) -> bool:
    is_logic = isinstance(getattr(node, "op", None), _LOGIC)
    return is_logic or isinstance(node, ast.Compare) or _calls(node, _COMPARES | _TESTS)


def _has_condition(tree: ast.expr) -> bool:
    return any(map(_is_condition, ast.walk(tree)))


def _helper(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _deferred(body: ast.expr) -> ast.expr:
    """Return ``lambda: body``."""
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), body)


def _inputs_of(trees: list[Any]) -> set[str]:
    return {ast.unparse(node) for tree in trees for node in _own_nodes(tree) if _is_input(node)}


class _Lookups(ast.NodeTransformer):
    """Turn names and operators into calls, so that a column called C or L shadows nothing."""

    def __init__(self, tree: ast.expr) -> None:
        self.needed = _needed_inputs(tree)

    def visit(self, node: ast.AST, categorical: bool = False) -> Any:
        if _is_input(node):
            return self._visit_input(node, categorical)
        if (respelt := self._visit_conditions(node)) is not None:
            return respelt
        if not isinstance(node, ast.Call):
            return self.generic_visit(node)
        text = ast.unparse(node)
        if uses_outer_name(node):  # it may run once for each row, so its value is not stored
            return self._visit_call(node)
        return _helper("_call", _deferred(self._visit_call(node)), ast.Constant(text))

    def _visit_conditions(self, node: ast.AST) -> ast.expr | None:
        """Let columns of 0 and 1 take part in logic, and conditions in arithmetic."""

        def through(name: str, operand: ast.expr) -> ast.expr:
            return _helper(name, self.visit(operand))

        match node:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right):
                return ast.BinOp(through("_truth", left), sign, through("_truth", right))
            case ast.UnaryOp(ast.Invert() as sign, operand):
                return ast.UnaryOp(sign, through("_truth", operand))
            case ast.UnaryOp(ast.USub() as sign, operand) if _has_condition(operand):
                return ast.UnaryOp(sign, through("_count", operand))
            case ast.BinOp(left, ast.Sub() as sign, right) if _has_condition(right):
                return ast.BinOp(self.visit(left), sign, through("_count", right))
            case ast.BinOp(left, ast.Add(), right) if not isinstance(right, _NO_CONDITIONS):
                return _helper("_add", self.visit(left), self.visit(right))
        return None

    def _visit_input(self, node: Any, categorical: bool) -> ast.AST:
        is_needed = self.needed is None or ast.unparse(node) in self.needed
        if (operation := outer_operation(node)) is None:
            quoted = isinstance(node, ast.Call)
            return syntax_tree(
                f"_value({column_name(node)!r}, {quoted}, {categorical}, {is_needed})"
            )
        lags, diff, operand = operation
        options = map(ast.Constant, (lags[0], diff, is_needed))
        return _helper("_operate", _deferred(_Lookups(operand).visit(operand)), *options)

    def _visit_call(self, node: ast.Call) -> ast.expr:
        if not isinstance(node.func, ast.Name) or is_bound(node.func):
            self.generic_visit(node)
            return node
        args = [self.visit(argument, node.func.id == "C") for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(syntax_tree(f"_callable({node.func.id!r})"), args, keywords)
