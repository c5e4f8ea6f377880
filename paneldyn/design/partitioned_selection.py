"""`subset=` and `weights=` in a form that each partition of a Dask frame can evaluate alone."""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from paneldyn.design.conditions import VARIABLE, as_python
from paneldyn.design.partitions import empty_frame
from paneldyn.design.rowwise import rowwise_inputs
from paneldyn.design.selection import Selection, weight_column
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula.spec import Specification, Term, Variable
from paneldyn.panel.frame import names_in


def selection_on_dask(
    selection: Selection, data: Any, namespace: Mapping[str, Any]
) -> tuple[Any, Selection, set[Hashable], dict[str, Any]]:
    """Return the frame and the selection, with the columns and the constants that it reads.

    A Dask Series becomes a column of the frame.
    """
    for option in ("subset", "weights"):
        values: Any = getattr(selection, option)
        if type(values).__module__.startswith("dask"):
            name: Any = f"the {option}"
            data, selection = data.assign(**{name: values}), replace(selection, **{option: name})
        elif not isinstance(values, Hashable):
            raise PanelDataError(f"On Dask, {option}= must be text, or a Series of the Dask frame.")
    empty = empty_frame(data)
    columns: set[Hashable] = set()
    constants: dict[str, Any] = {}
    if selection.subset in names_in(empty):
        columns = {selection.subset}
    elif selection.subset is not None:
        columns, constants = _query_inputs(str(selection.subset), names_in(empty), namespace)
    if selection.weights is not None:
        columns.add(weight_column(empty, selection.weights).name)
    return data, selection, columns, constants


def _query_inputs(
    query: str, columns: list[Hashable], namespace: Mapping[str, Any]
) -> tuple[set[Hashable], dict[str, Any]]:
    """Return the columns and constants that a query reads. It must work row by row."""
    constants = {
        name: namespace[name] for name in re.findall(r"@(\w+)", query) if name in namespace
    }
    try:
        code = ast.unparse(_AsFormula().visit(as_python(query)))
        spec = Specification(query, (Term((Variable(code),)),), ())
        renamed = {VARIABLE + name: value for name, value in constants.items()}
        return rowwise_inputs(spec, columns, renamed)[0], constants
    except (SyntaxError, FormulaError):
        raise PanelDataError(
            f"subset={query!r} is not known to work row by row, so it cannot be evaluated on Dask. "
            "Give it as a Series of the Dask frame, such as data['x'] > data['x'].mean()."
        ) from None


class _AsFormula(ast.NodeTransformer):
    """Write a query's `and`, `or` and `in` as a formula would."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        parts = [self.visit(part) for part in node.values]
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), parts)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if not any(isinstance(operator, ast.In | ast.NotIn) for operator in node.ops):
            return node
        return ast.Call(ast.Attribute(node.left, "isin", ast.Load()), node.comparators, [])
