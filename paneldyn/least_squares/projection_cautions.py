"""The checks of local projections: on the shock's place in the formula, and on the intervals.

The response holds all other regressors fixed, so beside D.x it is not the response to x at t. The
constants are fitted to simulations; scripts/projection_simulations.py measures how well they do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import FEW_CLUSTERS
from paneldyn.design import Design
from paneldyn.errors import BiasWarning, FormulaError, listing
from paneldyn.formula import Term
from paneldyn.formula.lags import Scope, dates_behind, holds, read_lags
from paneldyn.inference.leverage import concentration_warning
from paneldyn.least_squares.horizons import Projection
from paneldyn.least_squares.model import name_horizons

# With a bias of so many standard errors, or a variance that is too small by this factor, a 95%
# interval misses 11% of the time.
_TOLERATED_BIAS, _TOLERATED_INFLATION = 0.7, 1.5
# With T rows an entity, the jackknife leaves about the share 0.2 + 3.5 max(h / T - 0.14, 0) of its
# largest correction up to horizon h. This is a rule of thumb.
_SHARE_LEFT, _SLOPE, _SAFE_REACH = 0.2, 3.5, 0.14
# Driscoll-Kraay errors need so many times their bandwidth in dates; more if common shocks matter.
_BANDWIDTHS, _BANDWIDTHS_IF_SHARED = 3, 10
# Short of so many, their variance is doubted if that by entity is this many times as large.
_AMPLE_BANDWIDTHS, _TOLERATED_RATIO = 20, 2.0


def remaining_bias(path: Sequence[Projection], errors: FloatArray) -> Iterator[BiasWarning]:
    """Warn where the jackknife may leave a bias that is large beside the standard `errors`.

    It is exact only if the bias doubles when the rows are halved, which fails once the horizon is
    not small beside a half.
    """
    rows = np.array([np.average(n := p.used.sum(axis=0), weights=n) for p in path])
    share = _SHARE_LEFT + _SLOPE * np.maximum(np.arange(len(path)) / rows - _SAFE_REACH, 0)
    bias = share * np.maximum.accumulate([abs(p.correction) for p in path])
    is_biased = (bias > _TOLERATED_BIAS * errors) & [not p.is_exact for p in path]
    if is_biased.any():
        last = np.flatnonzero(is_biased)[-1]
        yield BiasWarning(
            f"With so few dates, the jackknife may leave a finite-sample bias at "
            f"{name_horizons(is_biased)}: about {bias[last]:.2g}, or "
            f"{bias[last] / errors[last]:.1f} standard errors, at horizon {last}, where an entity "
            f"has {rows[last]:.0f} rows. Those intervals may miss. More entities do not help: rely "
            "on the earlier horizons, or find a longer panel."
        )


def ignored_common_shocks(path: Sequence[Projection]) -> Iterator[str]:
    """Warn if errors that take the entities to be independent are too small."""
    inflation = np.array([p.inflation for p in path])
    if (is_inflated := inflation > _TOLERATED_INFLATION).any():
        yield (
            "The entities share movements of both the shock and the errors, which these standard "
            f"errors ignore. At {name_horizons(is_inflated)} they may be too small, by a factor of "
            f"up to {np.sqrt(inflation.max()):.1f}. Add TimeEffects, or use "
            "cov_type='cosine' if there are many dates."
        )


def few_dates(path: Sequence[Projection], errors: FloatArray, is_common: bool) -> Iterator[str]:
    """Warn where Driscoll-Kraay has too few dates. The shock `is_common` if all share it."""
    dates = np.array([p.sandwich.counts[0] for p in path])
    bandwidths = np.array([p.sandwich.lags + 1 for p in path])
    is_shared = np.array([p.inflation > _TOLERATED_INFLATION for p in path])
    needed = bandwidths * np.where(is_shared, _BANDWIDTHS_IF_SHARED, _BANDWIDTHS)
    is_short = dates < np.maximum(needed, FEW_CLUSTERS)
    if is_short.any():
        advice = "Add TimeEffects to absorb the common shocks, and cluster by entity."
        if is_common:
            advice = "The shock is the same for all entities, so only more dates help."
        yield (
            "Driscoll-Kraay errors rest on the dates, which are too few at "
            f"{name_horizons(is_short)} (down to {dates[is_short].min()}) for the lags in use. "
            f"They then tend to be too small. {advice}"
        )
        return
    # Shared shocks can only add to the variance, so one far below that by entity is an accident.
    by_entity = np.array([np.sum(p.influence.sum(axis=0) ** 2) for p in path])
    is_small = by_entity > _TOLERATED_RATIO * errors**2
    is_small &= (dates < _AMPLE_BANDWIDTHS * bandwidths) & [not p.is_exact for p in path]
    if is_small.any() and path[0].used.any(axis=0).sum() >= FEW_CLUSTERS:
        yield (
            f"At {name_horizons(is_small)} the Driscoll-Kraay errors are well below those "
            "clustered by entity, as they often are with few dates, so they are probably too "
            "small. Use cov_type='robust', with TimeEffects if the entities share shocks."
        )


def few_events(first: Projection, shock: str, dates: pd.Index) -> Iterator[str]:
    """Warn if one date or very few carry the shock, when the errors take dates as clusters."""
    shares = first.variation_by_date / first.variation_by_date.sum()
    count = int(first.used.any(axis=1).sum())
    if found := concentration_warning(shares[None], [shock], dates, "date", count):
        yield found


def require_own_column(design: Design, shock: str) -> None:
    """Raise if the shock cannot change at its own date while the other regressors stay fixed."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    current = _addends(own, scope, latest_only=True)
    sharing = [term for term in others if current & _addends(term, scope)]
    if len(whole := _addends(own, scope)) == 1:
        # A multiple of the shock is collinear with it, and the regression says so.
        sharing = [term for term in sharing if _addends(term, scope) != whole]
    if current <= {addend for term in sharing for addend in _addends(term, scope)}:
        raise FormulaError(
            f"The shock {shock} also enters {listing(map(str, sharing))} at the same date, so its "
            "own coefficient is not the response. Write the controls without its current value: "
            "x + L.x for x + D.x, and x + z for x + I(x - z)."
        )


def held_fixed(design: Design, shock: str) -> list[Term]:
    """List the other terms that are made from the shock's current data, such as x:z."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    data = _data(own, scope)
    current = {(name, min(lag for other, lag in data if other == name)) for name, _ in data}
    return [term for term in others if current & _data(term, scope)]


def functions_of_shock(design: Design, shock: str) -> list[Term]:
    """List the other terms that are functions of the shock alone, such as its square."""
    own, others = _split(design, shock)
    scope = design.memory.scope
    return [
        term
        for term in others
        if len(own.variables) == 1
        and _data(term, scope) == _data(own, scope)
        and any(holds(variable, own.variables[0], scope) for variable in term.variables)
    ]


def _split(design: Design, shock: str) -> tuple[Term, list[Term]]:
    """Return the shock's term, and the other regressors."""
    terms = design.spec.regressors
    own = next(term for term in terms if shock in design.columns[term])
    return own, [term for term in terms if term != own]


def _data(term: Term, scope: Scope) -> set[tuple[str, int]]:
    """Return the columns of the data behind a term, each with its lags."""
    return {pair for variable in term.variables for pair in dates_behind(variable, scope)}


def _addends(
    term: Term, scope: Scope, latest_only: bool = False
) -> set[tuple[tuple[str, int], ...]]:
    """Multiply a term out into products of (series, lag): ``D.x:z`` has x z and L.x z."""
    factors = [
        [
            (atom, lag)
            for atom, polynomial in read_lags(variable, scope).expand().items()
            for lag, _ in polynomial.terms
            if lag == polynomial.first or not latest_only
        ]
        for variable in term.variables
    ]
    return {tuple(sorted(parts)) for parts in product(*factors)}
