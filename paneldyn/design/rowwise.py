"""Tell from its code whether an expression's value in one row may depend on other rows.

Dask cannot evaluate such an expression on one partition, so the expression is refused there. In
memory, `order.py` and `relative.py` test it by evaluating it on reordered or fewer rows.
"""

from __future__ import annotations

import ast
import builtins
import unicodedata
from collections.abc import Collection, Hashable, Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import patsy.builtins

from paneldyn.design.expression import BUILT_IN
from paneldyn.errors import FormulaError
from paneldyn.formula.operators import outer_operation
from paneldyn.formula.spec import Specification
from paneldyn.formula.syntax import column_name, syntax_tree

_CODINGS = ("C", "I", "Treatment", "Sum", "Poly", "Helmert", "Diff")
_FUNCTIONS = (abs, float, int, np.where, np.clip, np.isin, np.nan_to_num, np.round)
_FUNCTIONS += tuple(getattr(patsy.builtins, name) for name in _CODINGS)  # type: ignore[assignment]
_METHODS = {"abs", "astype", "between", "clip", "fillna", "isin", "isna", "notna", "round"}
_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple)
_OF_WHOLES = (ast.In, ast.NotIn, ast.Is, ast.IsNot)
_STATISTICS = {"mean", "median", "min", "max", "std", "var", "sum", "quantile"}


def rowwise_inputs(
    spec: Specification, columns: Collection[Hashable], namespace: Mapping[str, Any]
) -> tuple[set[Hashable], dict[str, Any]]:
    """Return the columns and the caller's objects that the formula names.

    Anything that is not known to work row by row is refused: ``x - x.mean()`` would silently
    take each partition's own mean.
    """
    reader = _Reader(columns, namespace)
    for variable in spec.variables:
        for culprit in reader.culprits(syntax_tree(variable.code)):
            raise FormulaError(
                f"{ast.unparse(culprit)} may depend on rows in other partitions, so it cannot be "
                "evaluated on Dask. Add it to the frame as a column. Arithmetic, comparisons, "
                "NumPy's elementwise functions, C() and the operators L, F and D are fine."
            )
    return reader.read, reader.borrowed


def needs_trial(code: str, columns: Collection[Hashable], namespace: Mapping[str, Any]) -> bool:
    """Say whether an expression may depend on other rows, except through stored statistics."""
    if code.isidentifier():
        return False
    reader = _Reader(columns, namespace)
    return not all(map(reader.is_learned, reader.culprits(syntax_tree(code))))


class _Reader:
    def __init__(self, columns: Collection[Hashable], namespace: Mapping[str, Any]) -> None:
        self.columns = {_normal(name): name for name in columns}
        self.namespace = namespace
        self.read: set[Hashable] = set()
        self.borrowed: dict[str, Any] = {}

    def culprits(self, node: ast.expr) -> Iterator[ast.expr]:
        """Yield the parts of an expression that are not known to work row by row."""
        operation, name = outer_operation(node), column_name(node)
        parts: list[Any] = []
        if any(map(self._holds_column, self._taken_whole(node))):
            yield node
        if operation is not None:
            parts = [operation.operand]
        elif name is not None and _normal(name) in self.columns:
            self.read |= {key for key in self.columns.values() if _normal(key) == _normal(name)}
        elif isinstance(node, ast.Call) and name is None:
            parts = [*node.args, *(keyword.value for keyword in node.keywords)]
            if isinstance(node.func, ast.Attribute) and self._is_row_method(node.func, node):
                parts.append(node.func.value)
            elif not _is_elementwise(self._look_up(node.func)):
                yield node
        elif isinstance(node, _SYNTAX) and not isinstance(getattr(node, "op", None), ast.MatMult):
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr)]
        elif not _is_constant(self._look_up(node)):
            yield node
        for part in parts:
            yield from self.culprits(part)

    def is_learned(self, node: ast.expr) -> bool:
        """Say whether a node is a transform of patsy's, or a statistic such as ``x.mean()``."""
        match node:
            case ast.Call(ast.Attribute(owner, method), args, []) if method in _STATISTICS:
                is_plain = all(isinstance(argument, ast.Constant) for argument in args)
                return is_plain and self._holds_column(owner) and not any(self.culprits(owner))
            case ast.Call(function):
                found = self._look_up(function)
                is_patsys = any(found is known for known in BUILT_IN.values())
                return is_patsys and hasattr(found, "__patsy_stateful_transform__")
        return False

    def _taken_whole(self, node: ast.expr) -> list[ast.expr]:
        """List the parts that are not read row by row, as b is not in ``a.isin(b)``."""
        match node:
            case ast.List(parts) | ast.Tuple(parts):
                return parts
            case ast.Compare(left, signs, others) if any(isinstance(s, _OF_WHOLES) for s in signs):
                return [left, *others]
            case ast.Call(function, args, keywords) if outer_operation(node) is None:
                found, options = self._look_up(function), [keyword.value for keyword in keywords]
                if found is np.isin or found is patsy.builtins.C:
                    return [*args[1:], *options]
                is_of_whole = (
                    found is float or found is int or (found is np.where and len(args) < 3)
                )
                if is_of_whole or getattr(function, "attr", None) in ("isin", "astype"):
                    return [*args, *options]
        return []

    def _holds_column(self, tree: ast.expr) -> bool:
        if (operation := outer_operation(tree)) is not None:
            return self._holds_column(operation.operand)
        if (name := column_name(tree)) is not None:
            return _normal(name) in self.columns
        parts = list(ast.iter_child_nodes(tree))
        if isinstance(tree, ast.Call):
            functions = [] if isinstance(tree.func, ast.Name) else [tree.func]
            parts = [*functions, *tree.args, *(keyword.value for keyword in tree.keywords)]
        return any(self._holds_column(part) for part in parts if isinstance(part, ast.expr))

    def _is_row_method(self, method: ast.Attribute, call: ast.Call) -> bool:
        is_module = isinstance(self._look_up(method.value), ModuleType)
        looks_around = any(keyword.arg in ("method", "limit") for keyword in call.keywords)
        return method.attr in _METHODS and not is_module and not looks_around

    def _look_up(self, node: ast.expr) -> Any:
        """Find a name, or a module's attribute; `node` itself stands for anything else."""
        if isinstance(node, ast.Attribute):
            module = self._look_up(node.value)
            return getattr(module, node.attr, node) if isinstance(module, ModuleType) else node
        name = column_name(node)
        if name is None:
            return node
        if name in self.namespace and name not in ("C", "I"):
            found = self.namespace[name]
            if isinstance(found, ModuleType) or _is_constant(found) or _is_elementwise(found):
                self.borrowed[name] = found
            return found
        if name not in BUILT_IN and not hasattr(builtins, name):
            # Evaluation will name the mistake, and needs all the columns to suggest one.
            self.read |= set(self.columns.values())
        return BUILT_IN.get(name) or getattr(builtins, name, None)


def _normal(name: Hashable) -> str:
    return unicodedata.normalize("NFKC", str(name))


def _is_elementwise(function: Any) -> bool:
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    return function is None or is_ufunc or any(function is known for known in _FUNCTIONS)


def _is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    return isinstance(value, str | int | float | np.number) or _is_elementwise(value)
