"""Evaluate the text of `subset=`, and refuse a condition that cannot mean what it says.

The language is that of `DataFrame.query`. In a query ``sector != '3'`` is true of every number, and
``x.shift()`` runs across entities. pandas warns of neither mistake.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from paneldyn.design.dated_conditions import misordered_columns, misread_dates, with_equal_dates
from paneldyn.errors import PanelDataError, listing
from paneldyn.formula.hints import row_order_method, without_quoted_text
from paneldyn.formula.syntax import column_name
from paneldyn.panel import column
from paneldyn.panel.frame import as_numbers, names_in, suggestion

SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
SIGNS |= {ast.In: "in", ast.NotIn: "not in"}
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}

VARIABLE = "variable_of_the_caller_"

# Quoted text, and then a query's own syntax: `a column`, @variable, and the signs & and |.
_QUERY_SYNTAX = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`|@(\w+)|([&|])""")
_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)
_METHODS = {"lt": ast.Lt, "le": ast.LtE, "gt": ast.Gt, "ge": ast.GtE, "eq": ast.Eq}
_METHODS |= {"ne": ast.NotEq, "isin": ast.In}
_ON_LAGS = "For a condition on a lag or a difference, make it a column with paneldyn.evaluate."
_FOREIGN = {
    r"(?<![\w.])(?:[LFD]\d*)+[.(]": _ON_LAGS,
    r"\b(?:missing|mi|is\.na)\(|[<=]\s*\.(?!\d)": "Write x.isna() or x.notna() for missing values.",
    r"\b(?:inlist|inrange)\(|%in%": "Write 'g in [1, 2]' or '1 <= x <= 2'.",
    r"&&|\|\||!(?!=)": "Write 'and', 'or' and 'not'.",
    r"\^": "Write a power as x**2.",
    r"(?<!@)\bnp\.\w+\(": "Write log(x), exp(x), sqrt(x) and abs(x) without np.",
}
_LONGEST_SHOWN = 200


def as_python(query: str) -> ast.expr:
    """Parse a query. Odd names become ``Q("odd name")``, and the caller's start with `VARIABLE`."""

    def respell(found: re.Match[str]) -> str:
        text, name, variable, sign = found.groups()
        if sign:  # in a query they bind less tightly than a comparison
            return " and " if sign == "&" else " or "
        return text or (VARIABLE + variable if variable else f"Q({name!r})")

    return ast.parse(_QUERY_SYNTAX.sub(respell, _one_line(query)), mode="eval").body


def evaluate_condition(
    query: str, frame: pd.DataFrame, namespace: Mapping[str, Any], is_part: bool = False
) -> pd.Series:
    """Return the value of a query on each row, under the frame's index.

    `is_part` says that the frame is one Dask partition. Comparisons of text and dates are then
    unchecked, and the caller must pass all partitions' `compared_labels` to `check_labels`.
    """
    names = names_in(frame)
    if query in names:
        return column(frame, query).set_axis(frame.index)
    shown, plain = _shown(query), _columns_of(query, frame)
    with suppress(SyntaxError):
        for name in _used_as_flags(as_python(query)) & plain.keys():
            if plain[name].dtype.kind in "iuf" and plain[name].isin((0, 1)).all():
                plain[name] = plain[name] == 1  # `not` would invert the bits of a number
    query = with_equal_dates(query, plain)
    columns = {name: values.set_axis(frame.index) for name, values in plain.items()}
    try:
        found = frame.eval(
            _one_line(query),
            engine="python",
            resolvers=[columns],
            local_dict=dict(namespace),
            global_dict={},
        )
    except Exception as error:
        advice = _advice(error, query, names, namespace)
        raise PanelDataError(f"subset={shown} cannot be evaluated. {advice}") from None
    if not isinstance(found, pd.Series):
        raise PanelDataError(
            f"subset={shown} is not a condition on the rows. Compare columns, with == for equality."
        )
    if is_part:
        plain = {name: values for name, values in plain.items() if _is_numeric(values)}
    _refuse_faults(query, shown, plain, namespace)
    return found


def compared_labels(query: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the distinct rows of the text and the dates that a query reads."""
    columns = _columns_of(query, frame)
    labels = {name: values for name, values in columns.items() if not _is_numeric(values)}
    return pd.DataFrame(labels).drop_duplicates()


def check_labels(query: str, labels: pd.DataFrame, namespace: Mapping[str, Any]) -> None:
    """Refuse a query whose comparisons of text or dates would select the wrong rows."""
    columns = _columns_of(query, labels)
    _refuse_faults(with_equal_dates(query, columns), _shown(query), columns, namespace)


def _refuse_faults(
    query: str, shown: str, columns: Mapping[str, pd.Series], namespace: Mapping[str, Any]
) -> None:
    with suppress(SyntaxError):  # pandas accepts some queries that Python cannot parse
        for node in ast.walk(as_python(query)):
            for fault in _faults(node, columns, namespace):
                raise PanelDataError(f"subset={shown} does not do what it says: {fault}")


def _shown(query: str) -> str:
    return repr(query if len(query) <= _LONGEST_SHOWN else f"{query[:_LONGEST_SHOWN]}...")


def _columns_of(query: str, frame: pd.DataFrame) -> dict[str, pd.Series]:
    names = (name for name in names_in(frame) if _is_in(name, query))
    return {str(name): _plain(column(frame, name)) for name in names}


def _is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "biuf"


def _used_as_flags(tree: ast.expr) -> set[str]:
    """Name the columns that occur only beside `not`, `and` and `or`."""
    uses: dict[bool, set[str]] = {True: set(), False: set()}
    for node in ast.walk(tree):
        is_logical = isinstance(getattr(node, "op", None), ast.boolop | ast.Not | ast.Invert)
        parts = (part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
        uses[is_logical].update(filter(None, map(column_name, parts)))
    return uses[True] - uses[False]


def _one_line(query: str) -> str:
    return " ".join(line.strip() for line in query.strip().splitlines())


def _is_in(name: Hashable, query: str) -> bool:
    return isinstance(name, str) and bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", query))


def _plain(values: pd.Series) -> pd.Series:
    """Give a column a type that neither overflows nor has its own rules for missing values."""
    if values.dtype.kind in "iu" and not values.hasnans and values.to_numpy().itemsize < 8:
        return values.astype(np.int64)
    if values.hasnans and getattr(values.dtype, "na_value", None) is pd.NA:
        if values.dtype.kind in "iuf":
            return pd.Series(as_numbers(values))
        if pd.api.types.is_string_dtype(values.dtype):
            return pd.Series(values.to_numpy(dtype=object, na_value=np.nan))
    return values


def _advice(
    error: Exception, query: str, names: list[Hashable], namespace: Mapping[str, Any]
) -> str:
    for pattern, advice in _FOREIGN.items():
        if re.search(pattern, without_quoted_text(query)):
            return advice
    if not isinstance(error, pd.errors.UndefinedVariableError):
        return (
            f'pandas says: {error}. Write it as for DataFrame.query, such as "year >= 1980 and '
            "sector != 'bank'\"."
        )
    name = str(error).split("'")[1]
    if name in namespace:
        return f"Write your own variable as @{name}."
    return f"The data have no {name!r}. {suggestion(name, names)}"


def _faults(
    node: ast.AST, columns: Mapping[str, pd.Series], namespace: Mapping[str, Any]
) -> Iterator[str]:
    """Yield what is wrong with one node of a query that pandas has evaluated."""
    if method := row_order_method(node):
        yield f"{method}() follows the order of the rows, and not the calendar. {_ON_LAGS}"
    match node:
        case ast.Call(ast.Attribute(attr="duplicated" | "cumcount" as counter)):
            yield f"{counter}() follows the order of the rows. Choose the rows by their dates."
        case ast.BoolOp(_, parts):
            for name in filter(columns.__contains__, map(column_name, parts)):
                numbers = as_numbers(columns[str(name)])
                if numbers is None or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
                    yield f"{name} is not true or false. Compare it, as in {name} != 0."
        case ast.BinOp(left, ast.Add(), right) if all(
            _is_condition(side, columns) for side in (left, right)
        ):
            yield (
                "+ between conditions does not count them. To count, multiply each by 1. If any "
                "one is enough, write 'or'."
            )
        case ast.Compare(first, signs, others):
            for sign, pair in zip(signs, pairwise([first, *others]), strict=True):
                yield from _comparison_faults(sign, pair, columns, namespace)
        case ast.Call(ast.Attribute(own, "between"), [low, high], []):
            yield from _comparison_faults(ast.GtE(), (own, low), columns, namespace)
            yield from _comparison_faults(ast.LtE(), (own, high), columns, namespace)
        case ast.Call(ast.Attribute(own, method), [other]) if method in _METHODS:
            yield from _comparison_faults(
                _METHODS[method](), (own, other), columns, namespace, by_method=True
            )
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            name = column_name(operand) or ""
            if name in columns and columns[name].dtype.kind in "iu":
                yield f"{name} holds numbers, whose bits would be inverted. Write {name} == 0."


def _comparison_faults(
    sign: ast.cmpop,
    pair: tuple[ast.expr, ast.expr],
    columns: Mapping[str, pd.Series],
    namespace: Mapping[str, Any],
    by_method: bool = False,
) -> Iterator[str]:
    written = SIGNS.get(type(sign), "==")
    for (own, other), spelt in ((pair, written), (pair[::-1], MIRRORED.get(written, written))):
        if (name := column_name(own) or "") not in columns:
            continue
        constants = _constants(other, namespace)
        if isinstance(sign, _EQUALITIES):
            yield from _mismatches(name, columns[name], constants)
        yield from misread_dates(name, columns[name], spelt, constants, by_method)
        if (second := column_name(other) or "") in columns:
            yield from misordered_columns(columns[name], spelt, columns[second])


def _is_condition(node: ast.expr, columns: Mapping[str, pd.Series]) -> bool:
    name = column_name(node) or ""
    is_flag = name in columns and columns[name].dtype.kind == "b"
    return is_flag or isinstance(node, ast.Compare | ast.BoolOp)


def _constants(node: ast.expr, namespace: Mapping[str, Any]) -> list[Any]:
    """List the values that one side of a comparison states; none if it is computed."""
    match node:
        case ast.Constant(value):
            return [value]
        case ast.List(parts) | ast.Tuple(parts):
            return [value for part in parts for value in _constants(part, namespace)]
        case ast.Name(name) if name.startswith(VARIABLE):
            given = namespace.get(name.removeprefix(VARIABLE), ())
            return list(given) if pd.api.types.is_list_like(given) else [given]
    return []


def _mismatches(name: str, values: pd.Series, constants: list[Any]) -> Iterator[str]:
    """Yield why a column can never equal one of the `constants`, if that looks like a slip."""
    if len(constants) == 1 and constants[0] is None:
        yield f"nothing equals None. Write {name}.isna() or {name}.notna()."
    if not constants or not len(labels := pd.Index(list(values.dropna().unique()))):
        return
    examples = listing(map(repr, labels.tolist()), 3)
    is_text = labels.inferred_type == "string"
    twins = {label.strip().casefold(): label for label in labels} if is_text else {}
    for constant in constants:
        if isinstance(constant, str) and labels.dtype.kind in "biuf":
            yield f"{name} holds numbers, such as {examples}, and {constant!r} is text."
        elif isinstance(constant, Real) and is_text and not pd.isna(constant):
            yield f"{name} holds text, such as {examples}, and {constant} is a number."
        elif isinstance(constant, str) and constant not in labels:
            twin = twins.get(constant.strip().casefold())
            if twin is not None and twin not in constants:
                yield f"{name} is never {constant!r}. The data spell it {twin!r}."
