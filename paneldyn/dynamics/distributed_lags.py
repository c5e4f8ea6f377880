"""Group the columns of an equation by the variable whose lags they contain.

Each expression in the formula is a variable, unless it is a linear combination of lags of other
variables. Beside ``np.log(y)`` alone, ``np.log(i / y)`` is a variable of its own. Beside both
``np.log(i)`` and ``np.log(y)`` it is their difference, so its column is *shared* between those two.
A sum that contains the dependent variable, such as ``y - x``, is always shared between its parts.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul
from typing import NamedTuple, TypeAlias

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.formula import Term, Variable
from paneldyn.formula.lags import (
    Lagged,
    LinearForm,
    Scope,
    Series,
    add,
    holds,
    product_factors,
    read_lags,
    spell,
    times,
    undated,
)
from paneldyn.formula.polynomial import LagPolynomial, common_factor

# patsy adds these suffixes to a condition on the right side. It is still the same variable as that
# condition on the left side, which has no suffix.
_TRUE = ("[T.True]", "[True]")


class _Row(NamedTuple):
    """A step of Gaussian elimination: `form` is the sum of the `members` times their weights."""

    pivot: str
    form: LinearForm
    members: dict[Series, LagPolynomial]


class Basis:
    """A basis for the series: each candidate that is not a sum of lags of earlier candidates."""

    def __init__(self, candidates: Iterable[Series]) -> None:
        self._rows: list[_Row] = []
        self._members: list[Series] = []
        for series in candidates:
            self.include(series)

    @property
    def has_free_levels(self) -> bool:
        """Whether the members' steady states are independent, unlike x + L.z and L.x + z."""
        forms = [{atom: lags.total for atom, lags in series} for series in self._members]
        atoms = {atom for form in forms for atom in form}
        totals = np.array([[form.get(atom, 0) for atom in atoms] for form in forms], dtype=float)
        return bool(np.linalg.matrix_rank(totals) == len(forms))

    def reduce(self, series: Series) -> tuple[dict[Series, LagPolynomial], LinearForm]:
        """Write `series` as a lag polynomial in each member; return those and the remainder."""
        weights: dict[Series, LagPolynomial] = {}
        rest = dict(series)
        for row in self._rows:
            if row.pivot not in rest:
                continue
            ratio, remainder = divmod(rest[row.pivot], row.form[row.pivot])
            if not remainder:
                rest = add(rest, times(row.form, -ratio))
                weights = add(weights, times(row.members, ratio))
        return weights, rest

    def include(self, series: Series) -> None:
        """Make `series` a member, unless the members already add up to it."""
        weights, rest = self.reduce(series)
        if rest:
            one = LagPolynomial.operator()
            pivot = min(rest, key=lambda atom: rest[atom].span)
            self._members.append(series)
            self._rows.append(_Row(pivot, rest, add({series: one}, times(weights, -one))))


@dataclass(frozen=True, eq=False)
class DistributedLag:
    """One variable, and the lags with which it enters the equation.

    Lags count from the date of the dependent variable.

    Attributes
    ----------
    name : str
        The variable, at the lowest order of differences that the formula has: 'x' for
        ``L.x + D.x``, but 'D.x' for ``D.x + LD.x``.
    present : Variable or None
        The variable at lag 0, as a formula would write it; None for an interaction or a dummy.
    columns : dict
        Each column that holds the variable, with the lag polynomial that it applies to it.
    shared : frozenset
        The columns that contain other variables too, as ``L(y - x)`` does.
    is_interaction : bool
        Whether it is a product. Only the sum of its lags then has a meaning.
    is_transitory : bool
        Whether it holds the change in a variable whose level enters another term, as D.x does
        beside ``L.x:z``. It is zero in the long run.
    """

    name: str
    present: Variable | None
    columns: dict[str, LagPolynomial]
    shared: frozenset[str]
    is_interaction: bool
    is_transitory: bool

    @property
    def label(self) -> str:
        """The variable's row in `long_run`: its column's name if it has one column, else `name`."""
        return self.name if len(self.columns) > 1 or self.shared else next(iter(self.columns))

    @property
    def first(self) -> int:
        """Its shortest lag; negative for a lead."""
        return min(polynomial.first for polynomial in self.columns.values())

    @property
    def is_in_levels(self) -> bool:
        """Whether each of its columns is just one of its lags."""
        return not self.shared and all(p.span == 0 and p.scale == 1 for p in self.columns.values())

    def loadings(self, names: Sequence[str]) -> FloatArray:
        """Return the weight of each lag in each of the columns `names`, as lags by columns.

        The lags run from 0, or from the longest lead.
        """
        start = min(self.first, 0)
        last = max(polynomial.last for polynomial in self.columns.values())
        matrix = np.zeros((max(last, 0) - start + 1, len(names)))
        for j, name in enumerate(names):
            for lag, weight in self.columns.get(name, LagPolynomial()).terms:
                matrix[lag - start, j] = weight
        return matrix


class _Factor(NamedTuple):
    """One variable of a column. `suffix` tells a categorical's or a spline's columns apart."""

    series: Series
    suffix: str
    polynomial: LagPolynomial
    written: Variable | None = None  # at lag 0; None for a part of a shared column

    @property
    def level(self) -> str:
        return "" if self.suffix in _TRUE else self.suffix


# The factors of each column, by its name.
_Columns: TypeAlias = dict[str, list[_Factor]]


def sort_columns(
    terms: Mapping[str, Term], scope: Scope
) -> tuple[list[DistributedLag], list[Term]]:
    """Return the variables of an equation, and the terms that are nonlinear in y.

    `terms` maps each column to its term, and must begin with the left side. The variables that are
    returned begin with y.
    """
    left = next(iter(terms))
    dependent = terms[left].variables[0]
    columns = {name: _factors(name, term, scope) for name, term in terms.items()}
    own = columns.pop(left)[0]
    columns = {left: [own]} | _join_products(columns, scope)
    with_y = [n for n, t in terms.items() if any(holds(v, dependent, scope) for v in t.variables)]
    linear = [
        name
        for name, (factor, *others) in columns.items()
        if not (others or factor.level or _hides(factor.series, own.series, dependent, scope))
    ]
    basis = _choose_variables(own, [columns[name][0] for name in linear if name not in with_y])

    groups: dict[frozenset, _Columns] = {}
    nonlinear = []
    for name, factors in columns.items():
        pieces = [factors]
        if name in linear:
            pieces = [[part] for part in _split(factors[0], basis)]
        elif name in with_y or any(_needs(f.series, own.series, basis) for f in factors):
            nonlinear.append(terms[name])
        for piece in pieces:
            groups.setdefault(frozenset(_keys(piece)), {})[name] = piece

    units = [_units(group, left) for group in groups.values()]
    lasting = [each for each in units[1:] if not any(unit.polynomial.is_change for unit in each)]
    in_levels = {unit.series for each in lasting for unit in each}
    variables = [
        _distributed_lag(group, each, own.polynomial.first, in_levels)
        for group, each in zip(groups.values(), units, strict=True)
    ]
    return variables, list(dict.fromkeys(nonlinear))


def column_factors(name: str, term: Term) -> list[tuple[Variable, str]]:
    """Pair each variable of a term with its suffix in one column's name, such as '[T.b]'."""
    pattern = ":".join(f"{re.escape(str(variable))}(.*?)" for variable in term.variables)
    found = re.fullmatch(pattern, name, re.DOTALL)
    suffixes = found.groups() if found else [f"[{name}]"] * len(term.variables)
    return list(zip(term.variables, suffixes, strict=True))


def _factors(name: str, term: Term, scope: Scope) -> list[_Factor]:
    return [_factor(variable, suffix, scope) for variable, suffix in column_factors(name, term)]


def _factor(variable: Variable, suffix: str, scope: Scope) -> _Factor:
    series, polynomial = read_lags(variable, scope)
    return _Factor(series, suffix, polynomial, undated(variable, scope)[0])


def _join_products(columns: _Columns, scope: Scope) -> _Columns:
    """Read ``I(w * k)`` as ``w:k`` where another column has that product in another form."""
    products = {name: _as_interaction(factors, scope) for name, factors in columns.items()}
    # For each product, the forms in which it is written, and whether any use of each is a level.
    forms: dict[frozenset, dict[frozenset, bool]] = {}
    for name, factors in columns.items():
        known, form = (
            forms.setdefault(frozenset(_keys(products[name])), {}),
            frozenset(_keys(factors)),
        )
        known[form] = known.get(form) or not any(f.polynomial.is_change for f in factors)
    joined = {key for key, known in forms.items() if len(known) > 1 and any(known.values())}
    return {
        name: products[name] if frozenset(_keys(products[name])) in joined else factors
        for name, factors in columns.items()
    }


def _as_interaction(factors: Sequence[_Factor], scope: Scope) -> list[_Factor]:
    """Split each product into factors. The first factor takes the product's lags and scale."""
    split = []
    for factor in factors:
        (atom, _), *other_atoms = factor.series
        variables = product_factors(Variable(atom), scope)
        if other_atoms or factor.suffix or len(variables) == 1:
            split.append(factor)
            continue
        as_typed = sorted(variables, key=lambda part: str(factor.written).find(part.code))
        first, *others = (_factor(variable, "", scope) for variable in as_typed)
        polynomial = first.polynomial * factor.polynomial
        # With a change or a scale, the part is no longer the variable that is written.
        written = first.written if factor.polynomial.undated() == LagPolynomial.operator() else None
        split += [first._replace(polynomial=polynomial, written=written), *others]
    return split


def _keys(factors: Sequence[_Factor]) -> Iterator[tuple[Series, str, int]]:
    """Identify the factors of a product. In ``x:L.x`` the same series counts twice."""
    seen: list[tuple[Series, str]] = []
    for factor in factors:
        yield factor.series, factor.level, seen.count((factor.series, factor.level))
        seen.append((factor.series, factor.level))


def _hides(series: Series, own: Series, dependent: Variable, scope: Scope) -> bool:
    """Say whether y is inside a nonlinear part of a series, as in ``L.y**2``."""
    others = dict(series).keys() - dict(own).keys()
    return any(holds(Variable(atom), dependent, scope) for atom in others)


def _needs(series: Series, own: Series, basis: Basis) -> bool:
    """Say whether a series is a sum of the equation's variables, with y among them."""
    weights, rest = basis.reduce(series)
    return own in weights and not rest


def _choose_variables(own: _Factor, regressors: Sequence[_Factor]) -> Basis:
    """Choose y, and then each regressor that is not a sum of earlier ones, the simplest first.

    If y is a sum, such as n - k, one of its parts must move when y does. That part is one that the
    right side lacks at the date of y, or else one with a positive sign. The regressors that contain
    the moving part are considered last.
    """
    date, left = own.polynomial.first, Lagged(own.series, own.polynomial).expand()
    given = {
        atom
        for factor in regressors
        for atom, polynomial in Lagged(factor.series, factor.polynomial).expand().items()
        if polynomial.first <= date
    }
    moving = max(left, key=lambda atom: (atom not in given, left[atom].scale > 0))
    candidates = [factor.series for factor in regressors]
    candidates.sort(key=lambda series: (moving in dict(series), len(series) > 1))
    basis = Basis([own.series, *candidates])
    if basis.has_free_levels:
        return basis
    atoms = (atom for series in candidates for atom, _ in series if atom != moving)
    return Basis([own.series, *map(_alone, atoms)])


def _alone(atom: str) -> Series:
    return ((atom, LagPolynomial.operator()),)


def _split(factor: _Factor, basis: Basis) -> list[_Factor]:
    """Split a column among the variables of `basis`. A part outside the basis is added to it."""
    for atom in basis.reduce(factor.series)[1]:
        basis.include(_alone(atom))
    weights, rest = basis.reduce(factor.series)
    if rest or factor.series in weights:
        return [factor]
    return [_Factor(series, "", lags * factor.polynomial) for series, lags in weights.items()]


def _units(group: _Columns, left: str) -> list[_Factor]:
    """Apply `_unit` to each factor of a variable, in the order of the variable's first column."""
    by_key = {name: dict(zip(_keys(parts), parts, strict=True)) for name, parts in group.items()}
    keys = next(iter(by_key.values()))
    return [_unit({name: parts[key] for name, parts in by_key.items()}, left) for key in keys]


def _distributed_lag(
    group: _Columns, units: Sequence[_Factor], date: int, in_levels: set[Series]
) -> DistributedLag:
    """Join the columns of one variable; `date` is the lag of the dependent variable."""
    divisors = dict(zip(_keys(units), (unit.polynomial for unit in units), strict=True))
    columns = {}
    for name, parts in group.items():
        ratios = (f.polynomial // divisors[k] for k, f in zip(_keys(parts), parts, strict=True))
        columns[name] = reduce(mul, ratios).lagged(-date)
    unit, *others = units
    is_plain = not (others or unit.suffix)
    return DistributedLag(
        ":".join(f"{unit.written}{unit.suffix}" for unit in units),
        unit.written.lagged(date) if is_plain and unit.written else None,
        columns,
        frozenset(name for name, (f, *rest) in group.items() if f.written is None and not rest),
        is_interaction=bool(others),
        is_transitory=any(u.polynomial.is_change and u.series in in_levels for u in units),
    )


def _unit(uses: dict[str, _Factor], left: str) -> _Factor:
    """Choose the variable of which all `uses` are lags. Effects are per unit of that variable.

    A lag polynomial that all uses share becomes part of the variable: in ``D.y ~ LD.y`` the
    variable is D.y, and in ``D.y ~ L.y`` it is y. If one column is the variable itself, such as
    ``I(100 * x)``, the variable keeps that column's scale.
    """
    common = common_factor(factor.polynomial for factor in uses.values())
    uses = {name: _undifferenced(factor, common) for name, factor in uses.items()}
    plain = [n for n, f in uses.items() if f.written and f.polynomial.span == common.span]
    if not plain:
        any_use = next(iter(uses.values()))
        if len(any_use.series) > 1 and any_use.polynomial.scale < 0:
            common = -common  # n - k as it was written, and not k - n
        written = spell(Lagged(any_use.series, common).expand())
        return any_use._replace(polynomial=common, written=written)
    best = uses[min(plain, key=lambda name: (name != left, uses[name].polynomial.scale != 1))]
    return best._replace(polynomial=best.polynomial.undated())


def _undifferenced(factor: _Factor, common: LagPolynomial) -> _Factor:
    """Take off the outer differences that are not `common` to all uses: x for D.x beside L.x."""
    excess = factor.polynomial.span - common.span
    if factor.written is None or not 0 < excess <= factor.written.diff:
        return factor
    polynomial = factor.polynomial // LagPolynomial.operator(diff=excess)
    return factor._replace(polynomial=polynomial, written=factor.written.lagged(0, -excess))
