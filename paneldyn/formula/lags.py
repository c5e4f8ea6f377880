"""Read a variable of a formula as a polynomial in the lag operator times one series.

``D.y``, ``I(y - L.y)`` and ``I(100 * D.y)`` are all multiples of (1 - L) y, and
``np.log(Y / L.Y)`` is (1 - L) ``np.log(Y)``. The algebra knows sums, multiples, and the logs of
products, ratios and powers. Any other expression, such as ``I(x * z)``, is an *atom*: it is taken
whole, at the date of its latest part. Added constants are left out, since they have no dynamics.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache, reduce
from math import isfinite
from numbers import Real
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from paneldyn.errors import FormulaError
from paneldyn.formula.operators import involves, operator_call, outer_operation, read_factor
from paneldyn.formula.polynomial import LagPolynomial, common_factor
from paneldyn.formula.spec import Term, Variable
from paneldyn.formula.syntax import column_name, copy_tree, is_bound, syntax_tree

# A sum of atoms, each times its own polynomial.
LinearForm: TypeAlias = dict[str, LagPolynomial]
# A linear form whose polynomials have no common factor, so that it can serve as a key.
Series: TypeAlias = tuple[tuple[str, LagPolynomial], ...]
# A Scope gives the meaning of each name that a formula takes from the caller: a number's value, the
# name of a module or a function, or None for any other constant.
# It also maps the text of a call such as ``standardize(x)`` to the factor that multiplies x.
Scope: TypeAlias = tuple[tuple[str, Fraction | str | None], ...]
Key = TypeVar("Key")

_LOGS = {"numpy.log", "numpy.log2", "numpy.log10"}
_STATISTICS = {"mean", "median", "min", "max", "std", "var", "sum", "quantile", "percentile"}
_STATISTICS |= {f"nan{name}" for name in _STATISTICS}
_SPLINES = {"bs", "cr", "cc", "te"}
_FUNCTION = "a function"


class Lagged(NamedTuple):
    """A variable, as `polynomial` times `series`."""

    series: Series
    polynomial: LagPolynomial

    def expand(self) -> LinearForm:
        """Return the product of `polynomial` and `series` as a linear form."""
        return {atom: own * self.polynomial for atom, own in self.series}


def scope_of(
    borrowed: Mapping[str, Any], lost: Iterable[str], scales: Mapping[str, float]
) -> Scope:
    """Reduce the caller's objects to a `Scope`. Arrays are left out, and so count as columns."""
    meanings: dict[str, Fraction | str | None] = dict.fromkeys(lost, _FUNCTION)
    meanings |= {code: _fraction(scale) for code, scale in scales.items()}
    for name, value in borrowed.items():
        if isinstance(value, ModuleType):
            meanings[name] = value.__name__
        elif isinstance(value, np.ufunc):
            meanings[name] = f"numpy.{value.__name__}"
        elif isinstance(value, Real):
            meanings[name] = _fraction(value)
        elif callable(value) and not hasattr(value, "__patsy_stateful_transform__"):
            meanings[name] = _FUNCTION
        elif isinstance(value, str | list | tuple | set | dict):
            meanings[name] = None
    return tuple(meanings.items())


@lru_cache(maxsize=4096)
def read_lags(variable: Variable, scope: Scope = ()) -> Lagged:
    """Split a variable into a lag polynomial and the series to which that applies."""
    algebra = _Algebra(scope)
    form = algebra.linear(syntax_tree(variable.code))
    form = form or {variable.code: LagPolynomial.operator()}
    return factorise(times(form, LagPolynomial.operator(variable.lag, variable.diff)))


def factorise(form: LinearForm) -> Lagged:
    """Take out the atoms' common polynomial, their common lag, and the first atom's scale."""
    atoms = sorted(form)
    lag = min(polynomial.first for polynomial in form.values())
    common = common_factor(form.values()) * LagPolynomial.operator(lag, 0, form[atoms[0]].scale)
    return Lagged(tuple((atom, form[atom] // common) for atom in atoms), common)


@lru_cache(maxsize=4096)
def undated(variable: Variable, scope: Scope = ()) -> tuple[Variable, int]:
    """Shift a variable so that its latest part has lag 0; return it and the lag removed.

    ``L.np.log(y)`` and ``np.log(L.y)`` both give ``np.log(y)`` and 1, and ``I(L.i / L2.k)`` gives
    ``I(i / L.k)`` and 1.
    """
    code, lag = _Algebra(scope).undated(syntax_tree(variable.code))
    return Variable(code, 0, variable.diff), variable.lag + lag


@lru_cache(maxsize=4096)
def product_factors(variable: Variable, scope: Scope = ()) -> tuple[Variable, ...]:
    """Split a product into the variables of the same interaction, or else return it alone.

    ``L.I(w * k)`` gives ``L.w`` and ``L.k``, and ``I(w**2)`` gives w twice.
    """
    if variable.diff or "*" not in variable.code:
        return (variable,)
    factors = _Algebra(scope).factors(syntax_tree(variable.code))
    if len(factors) == 1:
        return (variable,)
    return tuple(read_factor(ast.unparse(factor))[0].lagged(variable.lag) for factor in factors)


@lru_cache(maxsize=4096)
def data_behind(variable: Variable, scope: Scope = ()) -> frozenset[str]:
    """Name the columns of the data from which a variable is made."""
    return frozenset(name for name, _ in dates_behind(variable, scope))


@lru_cache(maxsize=4096)
def dates_behind(variable: Variable, scope: Scope = ()) -> frozenset[tuple[str, int]]:
    """List the columns from which a variable is made, each with every lag at which it enters."""
    dater = _Dater(_Algebra(scope), variable.lag, variable.diff)
    dater.visit(syntax_tree(variable.code))
    return frozenset(dater.found)


@lru_cache(maxsize=4096)
def holds(variable: Variable, other: Variable, scope: Scope = ()) -> bool:
    """Say whether `variable` is made from `other`, or from the series behind it, at any date."""
    series, algebra = read_lags(other, scope).series, _Algebra(scope)
    if read_lags(variable, scope).series == series or involves(variable, other):
        return True
    if data_behind(variable, scope).isdisjoint(data_behind(other, scope)):
        return False
    for part in _parts(syntax_tree(variable.code)):
        with suppress(FormulaError):  # a slice or a starred argument is no term on its own
            if (form := algebra.linear(part)) and factorise(form).series == series:
                return True
    return False


def _parts(node: ast.expr) -> Iterator[ast.expr]:
    """Yield an expression and all that it is computed from, without the names of functions."""
    yield node
    if (operation := outer_operation(node)) is not None:
        children: Iterable[ast.AST] = [operation.operand]
    elif isinstance(node, ast.Call):
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        children = [*owner, *node.args]
    else:
        children = ast.iter_child_nodes(node)
    for child in children:
        if isinstance(child, ast.expr):
            yield from _parts(child)


def terms_made_from(terms: Iterable[Term], sources: Iterable[Term]) -> list[Term]:
    """List the terms that are computed from one of `sources`, at any date."""
    parts = [source.variables[0] for source in sources]
    return [t for t in terms if any(involves(v, part) for v in t.variables for part in parts)]


def spell(form: LinearForm) -> Variable:
    """Write a linear form as a variable of the formula language."""
    text = ""
    for atom, polynomial in form.items():
        for lag, value in polynomial.terms:
            size = repr(float(abs(value))).removesuffix(".0")
            text += " - " if value < 0 else " + "
            text += "" if size == "1" else f"{size} * "
            text += f"L({atom}, {lag})" if lag else atom
    return read_factor(text.removeprefix(" + ").strip())[0]


def _fraction(number: Any) -> Fraction | None:
    """Read a number as it is printed, so that 0.1 is one tenth."""
    return Fraction(repr(float(number))) if isfinite(number) else None


def times(form: dict[Key, LagPolynomial], factor: LagPolynomial) -> dict[Key, LagPolynomial]:
    """Multiply a linear form by a lag polynomial."""
    return {atom: own * factor for atom, own in form.items()} if factor else {}


def _scaled(form: LinearForm, scale: Fraction | int) -> LinearForm:
    return times(form, LagPolynomial.operator(scale=scale))


def add(
    left: dict[Key, LagPolynomial], right: dict[Key, LagPolynomial]
) -> dict[Key, LagPolynomial]:
    """Add two linear forms, and leave out what cancels."""
    zero = LagPolynomial()
    sums = {atom: left.get(atom, zero) + right.get(atom, zero) for atom in left | right}
    return {atom: polynomial for atom, polynomial in sums.items() if polynomial}


class _Algebra:
    """Expands syntax trees into linear forms."""

    def __init__(self, scope: Scope) -> None:
        self.scope: dict[str, Any] = {"np": "numpy", **dict(scope)}

    def linear(self, node: ast.expr) -> LinearForm:
        """Expand the operators, sums and multiples of an expression."""
        if (operation := outer_operation(node)) is not None:
            operator = LagPolynomial.operator(operation.lags[0], operation.diff)
            return times(self.linear(operation.operand), operator)
        if self.is_constant(node):
            return {}
        match node:
            case ast.Call(ast.Name("I"), [inner], []) | ast.UnaryOp(ast.UAdd(), inner):
                return self.linear(inner)
            case ast.Call(ast.Name("center"), [inner], []) if "center" not in self.scope:
                return self.linear(inner)
            case ast.Call(_, [inner], []) if scale := self.scope.get(ast.unparse(node)):
                return _scaled(self.linear(inner), scale)
            case ast.Call(function, [inner], []) if self.full_name(function) in _LOGS:
                return self.logarithm(function, inner)
            case ast.UnaryOp(ast.USub(), inner):
                return _scaled(self.linear(inner), -1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                factor = 1 if isinstance(sign, ast.Add) else -1
                return add(self.linear(left), _scaled(self.linear(right), factor))
            case ast.BinOp(left, ast.Mult(), right) if scale := self.number(left):
                return _scaled(self.linear(right), scale)
            case ast.BinOp(left, ast.Mult(), right) if scale := self.number(right):
                return _scaled(self.linear(left), scale)
            case ast.BinOp(left, ast.Div(), right) if scale := self.number(right):
                return _scaled(self.linear(left), 1 / scale)
        return self.atom(node)

    def logarithm(self, log: ast.expr, node: ast.expr) -> LinearForm:
        """Expand the log of a product, a ratio or a power."""
        operation = outer_operation(node)
        if operation is not None and not operation.diff:
            lag = LagPolynomial.operator(operation.lags[0])
            return times(self.logarithm(log, operation.operand), lag)
        if self.is_constant(node):
            return {}
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self.logarithm(log, inner)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                factor = 1 if isinstance(sign, ast.Mult) else -1
                return add(self.logarithm(log, left), _scaled(self.logarithm(log, right), factor))
            case ast.BinOp(left, ast.Pow(), right) if power := self.number(right):
                return _scaled(self.logarithm(log, left), power)
        return self.atom(ast.Call(log, [node], []))

    def factors(self, node: ast.expr) -> list[ast.expr]:
        """List the factors of a product or a low power. A constant stays with its neighbour."""
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return self.factors(inner)
            case ast.BinOp(left, ast.Mult(), right) if not any(
                map(self.is_constant, (left, right))
            ):
                return self.factors(left) + self.factors(right)
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(2 | 3 | 4 as power))):
                return self.factors(base) * power
        return [node]

    def atom(self, node: ast.expr) -> LinearForm:
        """Treat an expression as one indivisible series, at the lag of its latest part."""
        code, lag = self.undated(_OneSpelling(self).visit(copy_tree(node)))
        return {code: LagPolynomial.operator(lag)}

    def undated(self, node: ast.expr) -> tuple[str, int]:
        """Return the code of an expression with its shortest lag taken off, and that lag."""
        dater = _Dater(self, 0)
        dater.visit(copy_tree(node))
        shortest = min((lag for _, lag in dater.found), default=0)
        if any(isinstance(part, ast.Name) and part.id in _SPLINES for part in _functions(node)):
            shortest = 0  # bs(L.x) has knots of its own, so it is no lag of bs(x)
        moved = _Dater(self, -shortest).visit(copy_tree(node))
        return str(read_factor(ast.unparse(moved))[0]), shortest

    def number(self, node: ast.expr) -> Fraction | None:
        """Return the value of arithmetic on numbers, or None for anything else."""
        match node:
            case ast.Constant(int() | float() as value):
                return _fraction(value)
            case ast.Name(name) if isinstance(self.scope.get(name), Fraction):
                return self.scope[name]
            case ast.UnaryOp(ast.USub(), inner) if (own := self.number(inner)) is not None:
                return -own
            case ast.BinOp(left, sign, right):
                return _arithmetic(self.number(left), sign, self.number(right))
        return None

    def is_constant(self, node: ast.expr) -> bool:
        """Say whether an expression is the same for all rows, as 100 and ``x.mean()`` are."""
        match node:
            case ast.Name(name):
                meaning = self.scope.get(name, _FUNCTION)
                return meaning != _FUNCTION and not str(meaning).startswith("numpy.")
            case ast.Attribute(owner):
                return self.is_constant(owner)
            case ast.Call(ast.Attribute(owner, method)) if method in _STATISTICS:
                is_column = not isinstance(owner, ast.Call) or outer_operation(owner) is not None
                return is_column and outer_operation(node) is None and not is_bound(owner)
            case ast.BinOp(left, _, right):
                return self.is_constant(left) and self.is_constant(right)
            case ast.UnaryOp(_, inner):
                return self.is_constant(inner)
        return isinstance(node, ast.Constant)

    def full_name(self, function: ast.expr) -> str | None:
        """Name a function by its module, as in 'numpy.log', however it was imported."""
        match function:
            case ast.Attribute(ast.Name(module), name):
                return f"{self.scope.get(module)}.{name}"
            case ast.Name(name):
                return str(self.scope.get(name))
        return None


def _arithmetic(a: Fraction | None, sign: ast.operator, b: Fraction | None) -> Fraction | None:
    if a is None or b is None:
        return None
    match sign:
        case ast.Add():
            return a + b
        case ast.Sub():
            return a - b
        case ast.Mult():
            return a * b
        case ast.Div() if b:
            return a / b
        case ast.Pow() if a > 0 and abs(b) <= 100:
            return Fraction(a**b)
    return None


class _OneSpelling(ast.NodeTransformer):
    """Spell equal expressions alike: ``log1p(x)`` and ``np.log(1 + x)`` as ``np.log(x + 1)``.

    The factors of a product are sorted, in a way that does not depend on the product's date.
    """

    def __init__(self, algebra: _Algebra) -> None:
        self.algebra = algebra

    def visit_Call(self, node: ast.Call) -> ast.expr:
        module, _, name = (self.algebra.full_name(node.func) or "").partition(".")
        if module == "numpy" == self.algebra.scope["np"] and name in vars(np):
            if name == "log1p" and len(node.args) == 1:
                name, node.args = "log", [ast.BinOp(node.args[0], ast.Add(), ast.Constant(1))]
            node.func = ast.Attribute(ast.Name("np"), name)
        self.generic_visit(node)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Mult) and self.algebra.number(node.left) is not None:
            node.left, node.right = node.right, node.left
        if isinstance(node.op, ast.Mult) and len(factors := self.algebra.factors(node)) > 1:
            in_order = map(copy_tree, sorted(factors, key=self.algebra.undated))
            return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), in_order)
        return node


def _functions(node: ast.expr) -> Iterator[ast.expr]:
    return (part.func for part in ast.walk(node) if isinstance(part, ast.Call))


class _Dater(ast.NodeTransformer):
    """Move the lags of an expression onto its columns, and add `lag` to each.

    Attributes
    ----------
    found : list
        Each column that was met, with each of its lags: a difference has two.
    """

    def __init__(self, algebra: _Algebra, lag: int, diff: int = 0) -> None:
        self.algebra, self.lag, self.diff = algebra, lag, diff
        self.found: list[tuple[str, int]] = []

    def visit(self, node: Any) -> Any:
        if not isinstance(node, ast.expr):
            return self.generic_visit(node)
        if (operation := outer_operation(node)) is not None:
            outside = self.lag, self.diff
            self.lag, self.diff = self.lag + operation.lags[0], self.diff + operation.diff
            inner = self.visit(operation.operand)
            self.lag, self.diff = outside
            return operator_call("D", inner, operation.diff)
        if self.algebra.is_constant(node):
            return node
        if (name := column_name(node)) is not None:
            self.found += [(name, self.lag + j) for j in range(self.diff + 1)]
            return operator_call("L", node, self.lag)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            # Neither a function's name nor the coding in C(x, Treatment) is a column.
            data = node.args[:1] if node.func.id == "C" else node.args
            node.args[: len(data)] = map(self.visit, data)
            return node
        return self.generic_visit(node)
