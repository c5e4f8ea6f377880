"""Read arithmetic on named coefficients, such as 'x / (1 - L.y)' or 'L.n = -n * L.y'.

The text becomes a syntax tree, of which only numbers, names, + - * / ** and a few functions are
understood. It is never run as code.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from math import prod
from typing import TypeAlias

import numpy as np

from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula.names import find_name, name_spans, split_name
from paneldyn.formula.operators import read_factor

_Function: TypeAlias = Callable[[np.ndarray], np.ndarray]

_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
# Each also takes complex numbers, for exact derivatives.
_FUNCTIONS: dict[str, _Function] = {
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "sqrt": np.sqrt,
    "abs": lambda value: value * np.sign(value.real),
}
_CALL = re.compile(rf"(?:np\.)?({'|'.join([*_FUNCTIONS, 'sum'])})(\(.*\))", re.DOTALL)
_OPEN_RANGE = re.compile(r"(?<!\w)L\(\s*(\d+)\s*:\s*\)\.")
_STATA_NAME = re.compile(r"_b\[(.*)\]", re.DOTALL)
_PLACEHOLDER = re.compile(r"\b_(\d+)\b")


@dataclass(frozen=True, eq=False)
class Expression:
    """One number that is computed from the coefficients.

    Attributes
    ----------
    function : callable
        Of the vector of all coefficients, real or complex.
    singular_parts : tuple of Expression
        The parts that can make the expression infinite when they are zero: denominators, arguments
        of logs, and bases of powers.
    """

    text: str
    function: _Function
    singular_parts: tuple[Expression, ...] = ()


class Coefficients:
    """The names that an expression may use.

    Parameters
    ----------
    names : sequence of str
        The coefficients, in order.
    terms : mapping
        Each term of the formula, with the places of its coefficients.
    equations : sequence of str
        The equations of a VAR. A name without an equation stands for that coefficient in every
        equation.
    """

    def __init__(
        self, names: Sequence[str], terms: Mapping[str, Sequence[int]], equations: Sequence[str]
    ) -> None:
        self.names, self.terms, self.equations = list(names), terms, equations

    def expression(self, text: str) -> Expression:
        """Read one expression."""
        reader = _Reader(self, text)
        (tree, *others), *more = reader.equations()
        if others or more:
            raise reader.error(
                "it must be one expression. Give several as a list or a dict, and test an "
                "equation with wald_test"
            )
        return reader.expression(tree)

    def restrictions(self, text: str) -> list[Expression]:
        """Read equations with commas between them, as expressions that are zero if they hold.

        An expression alone is set to zero, and a whole term stands for each of its coefficients.
        """
        reader, found = _Reader(self, text), []
        for sides in reader.equations():
            for pair in pairwise(sides if len(sides) > 1 else [*sides, ast.Constant(0)]):
                lefts, rights = map(reader.members, pair)
                if len(lefts) > 1 and len(rights) > 1:
                    raise reader.error("a whole term can be set equal to one value only")
                found += [_difference(*each) for each in product(lefts, rights)]
        return found

    def places(self, typed: str) -> list[int]:
        """Find the coefficients that a name, a term or a range of lags stands for."""
        in_each = (self._places(f"{equation}:{typed}") for equation in self.equations)
        return self._places(typed) or [place for places in in_each for place in places]

    def _places(self, typed: str) -> list[int]:
        if (name := find_name(typed, self.names)) is not None:
            return [self.names.index(name)]
        if (term := find_name(typed, self.terms)) is not None:
            return list(self.terms[term])
        if opening := _OPEN_RANGE.search(typed):
            # No lag is longer than the largest number in a name.
            numbers = re.findall(r"L(\d+)", " ".join(self.names))
            lags = range(int(opening[1]), max([1, *map(int, numbers)]) + 1)
            each = (_OPEN_RANGE.sub(f"L({lag}:{lag}).", typed, count=1) for lag in lags)
            return [place for member in each for place in self._places(member)]
        with suppress(FormulaError):
            factors = [
                [f"{variable}{level}" for variable in read_factor(factor)]
                for factor, level in split_name(typed)
            ]
            if prod(map(len, factors)) > len(self.names):
                return []
            members = [":".join(parts) for parts in product(*factors)]
            if members != [typed] and all(found := [self._places(each) for each in members]):
                return [place for places in found for place in places]
        return []


def _difference(left: Expression, right: Expression) -> Expression:
    return Expression(
        f"{left.text} = {right.text}",
        lambda params: left.function(params) - right.function(params),
        left.singular_parts + right.singular_parts,
    )


class _Reader:
    """Reads one text. Names need not be Python's, so each is swapped for _0, _1, ... first."""

    def __init__(self, coefficients: Coefficients, text: str) -> None:
        self.coefficients, self.text = coefficients, text
        self.typed: list[tuple[str, list[int]]] = []

    def error(self, reason: str) -> FormulaError:
        shown = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        return FormulaError(f"Cannot read {shown!r}: {reason}.")

    def equations(self) -> list[list[ast.expr]]:
        """Return the sides of each equation."""
        if not self.text.strip():
            names = listing(self.coefficients.names, 12)
            raise self.error(f"it is empty. The parameters are {names}")
        try:
            code = re.sub("==?", "==", self._swap_names(self.text).replace("^", "**"))
            if "#" in code:  # Python would pass over the rest
                raise self.error("write an interaction as a:b, and commas between restrictions")
            tree = ast.parse(" ".join(code.split()), mode="eval").body
        except SyntaxError:
            raise self.error(
                "put commas between restrictions, as in 'a = 0, b = 0', check the brackets, and "
                "write every * of a product"
            ) from None
        except (RecursionError, MemoryError):
            raise self.error("it is too long, or nested too deeply") from None
        self._warn_of_regressors(tree)
        equations = []
        for part in tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]:
            if not isinstance(part, ast.Compare):
                equations.append([part])
            elif all(isinstance(sign, ast.Eq) for sign in part.ops):
                equations.append([part.left, *part.comparators])
            else:
                raise self.error("only equalities can be tested")
        return equations

    def _warn_of_regressors(self, tree: ast.expr) -> None:
        """Warn if arithmetic on coefficients reads like a regressor, as w**2 does like I(w**2)."""
        for node in () if "_b[" in self.text else ast.walk(tree):
            if not isinstance(node, ast.BinOp) or not all(
                isinstance(side, ast.Name | ast.Constant) for side in (node.left, node.right)
            ):
                continue
            text = self._spelling(node)
            spellings = [f"I({text})"]
            if isinstance(node.op, ast.Mult):
                spellings.append(f"{self._spelling(node.left)}:{self._spelling(node.right)}")
            for regressor in filter(self.coefficients.places, spellings):
                warn(
                    f"{text} is taken as arithmetic on coefficients, and not as the coefficient of "
                    f"{regressor}. For that coefficient, write {regressor}. If arithmetic is "
                    "meant, write each coefficient as _b[name]."
                )

    def _swap_names(self, text: str) -> str:
        for start, end in reversed(name_spans(text)):
            text = text[:start] + self._stand_in(text[start:end]) + text[end:]
        return text

    def _stand_in(self, typed: str) -> str:
        if stata := _STATA_NAME.fullmatch(typed):
            typed = stata[1].strip()
        # A regressor such as np.log(x) comes before the log of the coefficient of x.
        if places := self.coefficients.places(typed):
            self.typed.append((typed, places))
            return f"_{len(self.typed) - 1}"
        if call := _CALL.fullmatch(typed):
            return call[1] + self._swap_names(call[2])
        hint = f", and the functions {', '.join(_FUNCTIONS)} and sum" if "(" in typed else ""
        if "Effects" in typed:
            hint = ". Effects that are absorbed or filtered out are not estimated"
        names = listing(self.coefficients.names, 12)
        raise self.error(f"the fit has no estimate for {typed!r}. The parameters are {names}{hint}")

    def members(self, node: ast.expr) -> list[Expression]:
        """Return each coefficient of a whole term, or else the one expression."""
        if not isinstance(node, ast.Name):
            return [self.expression(node)]
        names = self.coefficients.names
        return [Expression(names[j], partial(np.take, indices=j)) for j in self._places(node)]

    def expression(self, node: ast.expr) -> Expression:
        try:
            parts = tuple(
                Expression(self._spelling(part), self._function(part))
                for part in _singular_parts(node)
            )
            return Expression(self._spelling(node), self._function(node), parts)
        except (RecursionError, OverflowError):
            raise self.error("it is too long, or nested too deeply") from None

    def _spelling(self, node: ast.expr) -> str:
        return _PLACEHOLDER.sub(lambda found: self.typed[int(found[1])][0], ast.unparse(node))

    def _places(self, node: ast.Name) -> list[int]:
        if not (found := _PLACEHOLDER.fullmatch(node.id)):
            raise self.error(f"{node.id!r} is not a parameter")
        return self.typed[int(found[1])][1]

    def _function(self, node: ast.expr) -> _Function:
        match node:
            case ast.Constant(int() | float() as value):
                number = np.array(float(value))
                return lambda _: number
            case ast.Name() if len(places := self._places(node)) == 1:
                return lambda params: params[places[0]]
            case ast.Name():
                term = self._spelling(node)
                raise self.error(f"{term} has several coefficients. Name one, or take sum({term})")
            case ast.Call(ast.Name("sum"), [ast.Name() as whole], []):
                added = self._places(whole)
                return lambda params: params[added].sum()
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                inner = self._function(argument)
                return lambda params: _FUNCTIONS[name](inner(params))
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                inner = self._function(operand)
                return inner if isinstance(sign, ast.UAdd) else lambda params: -inner(params)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                first, second = self._function(left), self._function(right)
                return lambda params: _OPERATORS[type(operator)](first(params), second(params))
        raise self.error(
            f"{self._spelling(node)} is not arithmetic. Use numbers, parameters, + - * / ** and "
            f"the functions {', '.join(_FUNCTIONS)} and sum"
        )


def _singular_parts(tree: ast.expr) -> Iterator[ast.expr]:
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(_, ast.Div(), part) | ast.Call(ast.Name("log" | "ln"), [part]):
                yield part
            case ast.BinOp(part, ast.Pow(), power) if not isinstance(power, ast.Constant):
                yield part  # a constant has no sign, so only other powers can be negative
