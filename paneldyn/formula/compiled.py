"""Compile the code of a variable, so that each name and operator in it calls the evaluation."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

from paneldyn.formula.operators import outer_operation
from paneldyn.formula.syntax import column_name, has_bound_name, is_bound, syntax_tree

_FILLS = {"fillna", "nan_to_num"}
_TESTS = {"isnan", "isfinite", "isna", "isnull", "notna", "notnull"}


@dataclass(frozen=True)
class Compiled:
    """A program that calls `_value`, `_callable`, `_operate` and `_call` of an evaluation.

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
    """List the columns and lags that an expression cannot do without; None if it needs all.

    One that tests for missing values is left as it comes. One that fills them still needs the
    other inputs of its comparisons, in which a missing value would pass for False.
    """
    nodes = list(_own_nodes(tree))
    words = set(map(_word, nodes))
    if words.isdisjoint(_FILLS | _TESTS):
        return None
    if not words.isdisjoint(_TESTS):
        return set()
    comparisons = [node for node in nodes if isinstance(node, ast.Compare)]
    fills = [node for node in nodes if isinstance(node, ast.Call) and _word(node.func) in _FILLS]
    return _inputs_of(comparisons) - _inputs_of(fills)


def _inputs_of(trees: list[Any]) -> set[str]:
    return {ast.unparse(node) for tree in trees for node in _own_nodes(tree) if _is_input(node)}


class _Lookups(ast.NodeTransformer):
    """Turn names and operators into calls, so that a column called C or L shadows nothing."""

    def __init__(self, tree: ast.expr) -> None:
        self.needed = _needed_inputs(tree)

    def visit(self, node: ast.AST, categorical: bool = False) -> Any:
        if _is_input(node):
            return self._visit_input(node, categorical)
        if not isinstance(node, ast.Call):
            return self.generic_visit(node)
        if has_bound_name(node):  # it may run once for each row, so its value is not learned
            return self._visit_call(node)
        call: Any = syntax_tree(f"_call(lambda: 0, {ast.unparse(node)!r})")
        call.args[0].body = self._visit_call(node)
        return call

    def _visit_input(self, node: Any, categorical: bool) -> ast.AST:
        is_needed = self.needed is None or ast.unparse(node) in self.needed
        if (operation := outer_operation(node)) is None:
            quoted = isinstance(node, ast.Call)
            return syntax_tree(
                f"_value({column_name(node)!r}, {quoted}, {categorical}, {is_needed})"
            )
        lags, diff, operand = operation
        call: Any = syntax_tree(f"_operate(lambda: 0, {lags[0]}, {diff}, {is_needed})")
        call.args[0].body = _Lookups(operand).visit(operand)
        return call

    def _visit_call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or is_bound(node.func):
            return self.generic_visit(node)
        args = [self.visit(argument, node.func.id == "C") for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(syntax_tree(f"_callable({node.func.id!r})"), args, keywords)
