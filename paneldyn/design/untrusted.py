"""What a formula may do if it comes from a file that is not trusted.

A formula reaches objects only by names and by attributes, so both must be on an allowlist.
Nothing on the lists opens a file,
 runs text, or looks up a member by a name that the formula gives. That rules out
`apply`, `agg`, `format`, and patsy's own `Q`, which reads the variables of its caller.
"""

from __future__ import annotations

import ast
import builtins
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from paneldyn.errors import PanelDataError
from paneldyn.formula.operators import outer_operation
from paneldyn.formula.syntax import syntax_tree

MODULES = {module.__name__: module for module in (np, pd, math, patsy, patsy.builtins)}

_STATISTICS = "mean median min max std var sum quantile percentile"
_ARRAYS = f"{_STATISTICS} {_STATISTICS.replace(' ', ' nan')} where select clip round isin "
_ARRAYS += "around nan_to_num digitize isclose sinc array asarray column_stack float64 int64"
_COLUMNS = (
    "astype between mask fillna isna isnull notna notnull eq ne lt le gt ge sub mul div map "
    "replace rank count values to_numpy cut qcut cat codes dt year quarter month day dayofweek "
    "days str lower upper strip len startswith endswith contains pi e nan inf"
)
_UFUNCS = [name for name, member in vars(np).items() if isinstance(member, np.ufunc)]
_TRANSFORMS = [name for name in patsy.builtins.__all__ if name != "Q"]
_BUILT_IN = "abs bool dict float int len list max min pow range round str sum tuple"

_ATTRIBUTES = {*_UFUNCS, *_TRANSFORMS, *_ARRAYS.split(), *_COLUMNS.split()}
_OBJECTS = (
    *MODULES.values(),
    *(getattr(np, name) for name in (*_UFUNCS, *_ARRAYS.split())),
    *(getattr(patsy.builtins, name) for name in _TRANSFORMS),
    *(getattr(builtins, name) for name in _BUILT_IN.split()),
)
_SYNTAX = (
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call),
)


class UntrustedNamespace(dict[str, Any]):
    """The names of a formula from such a file. An evaluation that is given them checks its code."""


def is_harmless(member: object) -> bool:
    """Say whether an untrusted formula may name a function or a module."""
    return any(member is known for known in _OBJECTS)


def require_harmless(code: str) -> None:
    """Raise unless an expression keeps to the listed syntax and attributes."""
    for culprit in _culprits(syntax_tree(code)):
        raise needs_trust(ast.unparse(culprit))


def needs_trust(what: str) -> PanelDataError:
    """Return the error for a part of a saved formula that could run any code."""
    return PanelDataError(
        f"The saved formula uses {what}, which could run any code. If you trust the file, open it "
        "with pdyn.load(..., trusted=True)."
    )


def _culprits(node: ast.AST) -> Iterator[ast.expr]:
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.expr() if operation := outer_operation(node):  # L.x is no attribute
            parts = [operation.operand]
        # `transform` calls the method that it is told, so it passes only with a listed one.
        case ast.Call(
            ast.Attribute(ast.Call(ast.Attribute(column, "groupby"), groups, []), "transform"),
            [ast.Constant(method)],
            [],
        ) if method in (*_STATISTICS.split(), "count", "first", "last"):
            parts = [column, *groups]
        case ast.Attribute(attr=name) if name in _ATTRIBUTES:
            pass
        case ast.expr() if not isinstance(node, _SYNTAX):
            yield node
    for part in parts:
        yield from _culprits(part)
