"""The one reading of a model's lags: A(L) y = B_1(L) x_1 + B_2(L) x_2 + ... + error.

The coefficients of A and B are linear in the parameters. So ``y ~ L.y + x + L.x`` and its
error-correction form ``D.y ~ L.y + L.x + D.x`` give the same polynomials, and with them the same
long run B(1) / A(1), the same responses B(L) / A(L) and the same roots.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import mul
from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.core import stability
from paneldyn.errors import FormulaError
from paneldyn.formula import Design, Term, Variable
from paneldyn.formula.lags import (
    Lagged,
    LinearForm,
    Scope,
    Series,
    holds,
    read_lags,
    spell,
    take_out,
    undated,
)
from paneldyn.formula.polynomial import LagPolynomial, common_factor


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
        The same as a variable of the formula, at lag 0; None for an interaction or a dummy.
    columns : dict
        Each column that holds the variable, with the lag polynomial that it applies to it.
    shared : frozenset
        Those of the columns that hold other variables too, as ``L(y - x)`` does.
    is_interaction : bool
        Whether it is a product. Only the sum of its lags then has a meaning.
    """

    name: str
    present: Variable | None
    columns: dict[str, LagPolynomial]
    shared: frozenset[str]
    is_interaction: bool

    @property
    def label(self) -> str:
        """The row of its long-run effect: the name of its column, if it has only one."""
        return self.name if len(self.columns) > 1 or self.shared else next(iter(self.columns))

    @property
    def first(self) -> int:
        """Its shortest lag; negative for a lead."""
        return min(polynomial.first for polynomial in self.columns.values())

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


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The lag polynomials of a model with one dependent variable.

    The methods take the parameters in the order of `names`, as a vector or as parameters by
    entities.

    Attributes
    ----------
    dependent : DistributedLag
        y. Its columns are `left`, the one on the left of the formula, and the lags on the right.
    regressors : tuple of DistributedLag
        The other variables.
    nonlinear : tuple of Term
        The terms that hold y in another way than linearly. If there are any, A(L) does not tell
        the whole dynamics.
    """

    names: tuple[str, ...]
    left: str
    dependent: DistributedLag
    regressors: tuple[DistributedLag, ...]
    nonlinear: tuple[Term, ...]

    @cached_property
    def own(self) -> FloatArray:
        """The weight of each lag of y on the left, so that A = `own` - `feedback` @ params."""
        return self.dependent.loadings([self.left])[:, 0]

    @cached_property
    def feedback(self) -> FloatArray:
        """The weight of each lag of y in each regressor, as lags by parameters."""
        return self.dependent.loadings(self.names)

    @cached_property
    def sums(self) -> FloatArray:
        """The matrix that gives each regressor's B(1), as variables by parameters."""
        sums = [variable.loadings(self.names).sum(axis=0) for variable in self.regressors]
        return np.reshape(sums, (len(sums), len(self.names)))

    @property
    def labels(self) -> list[str]:
        """The rows of `long_run`."""
        return [variable.label for variable in self.regressors]

    @property
    def lag_columns(self) -> list[str]:
        """The regressors that hold y."""
        return [name for name in self.dependent.columns if name != self.left]

    @property
    def is_autoregression(self) -> bool:
        """Whether y enters the right side only linearly, and only by its past."""
        columns = self.dependent.columns
        return not self.nonlinear and all(columns[name].first > 0 for name in self.lag_columns)

    def require_linear(self) -> None:
        """Raise if the long run depends on the level of y."""
        if self.nonlinear:
            raise FormulaError(
                f"With {self.nonlinear[0]} among the regressors the long run is not one number. "
                "Compute it from params at the values that interest you."
            )

    def polynomial(self, params: np.ndarray) -> np.ndarray:
        """Return the coefficients of A(L), lag by lag."""
        return (self.own - (self.feedback @ params).T).T

    def weights(self, params: FloatArray) -> FloatArray:
        """Return the weights of lags 1, 2, ... in the equation solved for y."""
        polynomial = self.polynomial(params)
        with np.errstate(divide="ignore", invalid="ignore"):
            return -polynomial[1:] / polynomial[0]

    def is_stable(self, params: FloatArray) -> bool:
        """Say whether shocks die out, so that there is a long run."""
        return stability.is_stable(self.weights(params), leads=-self.dependent.first)

    def long_run(self, params: np.ndarray) -> np.ndarray:
        """Return B(1) / A(1) for each of the `regressors`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.sums @ params / self.polynomial(params).sum(axis=0)

    def towards_levels(self) -> FloatArray | None:
        """Return c such that the left side plus the regressors times c is y at lag 0 alone.

        The model in levels has the parameters of this one plus c: for ``D.y ~ L.y``, c is 1.
        None if there is no such c, as in ``D.y ~ L2.y``, which restricts the first lag.
        """
        if not self.is_autoregression or self.dependent.shared:
            return None
        shift = np.linalg.lstsq(self.feedback[1:], -self.own[1:], rcond=None)[0].round(12)
        return shift if np.allclose(self.feedback[1:] @ shift, -self.own[1:]) else None


def read_dynamics(design: Design, names: Iterable[str] | None = None) -> Dynamics:
    """Read the lags of the parameters `names`; by default, of all the regressors."""
    names = tuple(design.regressors if names is None else names)
    estimated, spec = set(names), design.spec
    columns = tuple(
        (name, term)
        for term in spec.regressors
        for name in design.columns[term]
        if name in estimated
    )
    left = design.dependents[0], spec.dependents[0]
    return _read(left, columns, names, design.memory.scope)


class _Factor(NamedTuple):
    """One variable of a column. `level` tells a categorical's or a spline's columns apart."""

    series: Series
    level: str
    polynomial: LagPolynomial
    written: Variable | None = None  # at lag 0; None for a part of a shared column


@lru_cache(maxsize=256)
def _read(
    left: tuple[str, Term],
    columns: tuple[tuple[str, Term], ...],
    names: tuple[str, ...],
    scope: Scope,
) -> Dynamics:
    dependent = left[1].variables[0]
    own = read_lags(dependent, scope)
    factors = {name: _factors(name, term, scope) for name, term in (left, *columns)}
    known = [parts[0].series for parts in factors.values() if len(parts) == 1]
    groups: dict[frozenset, dict[str, list[_Factor]]] = {}
    nonlinear = []
    for name, term in (left, *columns):
        pieces = [factors[name]]
        if any(holds(variable, dependent, scope) for variable in term.variables):
            split = _split(factors[name], own.series, known, dependent, scope)
            pieces = [[factor] for factor in split] or pieces
            if not split:
                nonlinear.append(term)
        for piece in pieces:
            groups.setdefault(frozenset(_keys(piece)), {})[name] = piece
    first, *others = (
        _distributed_lag(group, own.polynomial.first, left[0]) for group in groups.values()
    )
    return Dynamics(names, left[0], first, tuple(others), tuple(dict.fromkeys(nonlinear)))


def _factors(name: str, term: Term, scope: Scope) -> list[_Factor]:
    pattern = ":".join(f"{re.escape(str(variable))}(.*?)" for variable in term.variables)
    found = re.fullmatch(pattern, name, re.DOTALL)
    levels = found.groups() if found else [f"[{name}]"] * len(term.variables)
    factors = []
    for variable, level in zip(term.variables, levels, strict=True):
        series, polynomial = read_lags(variable, scope)
        factors.append(_Factor(series, level, polynomial, undated(variable, scope)[0]))
    return factors


def _keys(factors: Sequence[_Factor]) -> Iterator[tuple[Series, str, int]]:
    """Identify the factors of a product. In ``x:L.x`` the same series counts twice."""
    for j, factor in enumerate(factors):
        yield factor.series, factor.level, sum(other[:2] == factor[:2] for other in factors[:j])


def _split(
    factors: list[_Factor], own: Series, known: list[Series], dependent: Variable, scope: Scope
) -> list[_Factor]:
    """Split a column into its lags of y and its other variables; nothing if it is not linear."""
    if len(factors) > 1 or factors[0].level:
        return []
    if factors[0].series == own:
        return factors
    rest: LinearForm = Lagged(factors[0].series, factors[0].polynomial).expand()
    polynomial, rest = take_out(rest, own)
    if not polynomial or any(holds(Variable(atom), dependent, scope) for atom in rest):
        return []
    parts = [_Factor(own, "", polynomial)]
    # A sum that the formula has elsewhere, such as np.log(i / pop), stays one variable.
    for series in (series for series in known if len(series) > 1 and series != own):
        if all(atom in rest for atom, _ in series) and series != factors[0].series:
            polynomial, rest = take_out(rest, series)
            parts += [_Factor(series, "", polynomial)] if polynomial else []
    one = LagPolynomial.operator()
    return parts + [_Factor(((atom, one),), "", lags) for atom, lags in rest.items()]


def _distributed_lag(group: dict[str, list[_Factor]], date: int, left: str) -> DistributedLag:
    """Join the columns of one variable; `date` is the lag of the dependent variable."""
    by_key = {name: dict(zip(_keys(parts), parts, strict=True)) for name, parts in group.items()}
    units = {
        key: _unit({name: parts[key] for name, parts in by_key.items()}, left)
        for key in next(iter(by_key.values()))
    }
    columns = {
        name: reduce(mul, (parts[key].polynomial // units[key].polynomial for key in units))
        for name, parts in by_key.items()
    }
    unit, *others = units.values()
    is_plain = unit.written is not None and not (others or unit.level)
    return DistributedLag(
        ":".join(f"{unit.written}{unit.level}" for unit in units.values()),
        unit.written.lagged(date) if is_plain and unit.written else None,
        {name: polynomial.lagged(-date) for name, polynomial in columns.items()},
        frozenset(name for name, parts in group.items() if parts[0].written is None),
        is_interaction=bool(others),
    )


def _unit(uses: dict[str, _Factor], left: str) -> _Factor:
    """Choose the variable of which all `uses` are lags, and with it the unit of its effects.

    What they have in common cancels: in ``D.y ~ LD.y`` the variable is D.y, and in ``D.y ~ L.y``
    it is y. Where a column is that variable itself, its scale is kept.
    """
    common = common_factor(factor.polynomial for factor in uses.values())
    uses = {name: _undifferenced(factor, common) for name, factor in uses.items()}
    plain = [n for n, f in uses.items() if f.written and f.polynomial.span == common.span]
    if not plain:
        any_use = next(iter(uses.values()))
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
