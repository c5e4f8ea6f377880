"""Evaluate the levels of variables that a formula has only in differences.

``D.y ~ L.y`` has no column for y itself, and its columns lack the values of y beside a gap. The
averages of CCE, the automatic instruments, the moments of the factor models and `calibrate` need
them all, to give the same answer as for ``y ~ L.y``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._linalg import VANISHED
from paneldyn.design import Design, build_design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula import InstrumentTerm, Specification, Term
from paneldyn.formula.lags import read_lags


def level_column(design: Design, variable: DistributedLag) -> str | None:
    """Name the grid that holds `variable` itself at its shortest lag in the formula, or None."""
    for name, polynomial in variable.columns.items():
        if name not in variable.shared and polynomial.first == polynomial.last == variable.first:
            return name
    if variable.present is None:
        return None
    name = str(variable.present.lagged(variable.first))
    return name if name in design.grids else None


def terms_in_levels(design: Design) -> dict[Term, tuple[Term, ...]]:
    """Return the plain lags in each regressor whose variables enter in a difference or a sum.

    In ``D.y ~ L.y + L.x + D.x`` D.x holds x and L.x, and L.x holds itself. A variable that enters
    only by its changes, as x does in ``y ~ D.x + LD.x``, is in levels as it stands.
    """
    if not _has_difference_or_sum(design):
        return {}
    term_of = {name: term for term in design.spec.regressors for name in design.columns[term]}
    variables = read_dynamics(design).variables
    if any(variable.shared and variable.present is None for variable in variables):
        return {}
    levels: dict[Term, tuple[Term, ...]] = {}
    for variable in variables:
        columns = {name: lags for name, lags in variable.columns.items() if name in term_of}
        is_mixed = variable.shared or any(lags.span for lags in columns.values())
        if is_mixed and (present := variable.present) is not None:
            for name, lags in columns.items():
                own = (Term((present.lagged(lag),)) for lag, _ in lags.terms)
                levels[term_of[name]] = (*levels.get(term_of[name], ()), *own)
    return levels


def weights_in_levels(design: Design, name: str) -> dict[str, float]:
    """Write a column that mixes dates or variables as a sum of grids in levels, the latest first.

    D.x beside L.x gives x - L.x. The result is empty for any other column, and if a grid is absent.
    """
    if not _has_difference_or_sum(design):
        return {}
    variables = [v for v in read_dynamics(design).variables if name in v.columns]
    weights = {
        str(variable.present.lagged(lag)): float(weight)
        for variable in variables
        if variable.present is not None
        for lag, weight in variable.columns[name].terms
    }
    if len(weights) < 2 or not design.grids.keys() >= weights.keys():
        return {}
    # The algebra of lags leaves out added constants, so the values must agree too.
    error = (design.combine(weights) - design.grids[name])[design.complete]
    size = max(design.magnitudes[level] * abs(weight) for level, weight in weights.items())
    return weights if (np.abs(error) <= VANISHED * size).all() else {}


def _unevaluated(design: Design) -> tuple[Term, ...]:
    """List the terms of `level_column` and `terms_in_levels` that have no grid yet."""
    if not _has_difference_or_sum(design):
        return ()
    latest = (
        Term((variable.present.lagged(variable.first),))
        for variable in read_dynamics(design).variables
        if variable.present is not None and level_column(design, variable) is None
    )
    lags = (term for terms in terms_in_levels(design).values() for term in terms)
    return tuple(dict.fromkeys([*latest, *(term for term in lags if term not in design.columns)]))


def with_levels(design: Design, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Design:
    """Add the grids of the levels. They do not become regressors, or change the sample."""
    terms = _unevaluated(design)
    if not terms:
        return design
    spec = replace(
        design.spec, regressors=terms, instruments=None, time_effects=False, group_effects=()
    )
    try:
        found = build_design(
            spec,
            frame,
            design.panel,
            namespace,
            learned=design.memory.learned,
            subset=design.subset,
        )
    except (FormulaError, PanelDataError):
        return design  # the logs of a ratio's parts need not exist
    if set(found.notes) - set(design.notes):
        return design
    names = found.regressors
    return replace(
        design,
        grids=design.grids | {name: found.grids[name] for name in names},
        magnitudes=design.magnitudes | {name: found.magnitudes[name] for name in names},
        columns=design.columns | {term: found.columns[term] for term in terms},
    )


def with_levels_on_dask(design: Design, build: Callable[[Specification], Design]) -> Design:
    """Have each partition evaluate the levels that instruments need. It takes another pass."""
    extra = [InstrumentTerm("iv", term, "") for term in _unevaluated(design)]
    if not extra:
        return design
    try:
        found = build(replace(design.spec, instruments=(*(design.spec.instruments or ()), *extra)))
    except (FormulaError, PanelDataError):
        return design  # as in `with_levels`
    return design if set(found.notes) - set(design.notes) else replace(found, spec=design.spec)


def _has_difference_or_sum(design: Design) -> bool:
    """Say whether any term mixes dates or variables. If none does, skip `read_dynamics`."""
    terms = (*design.spec.dependents, *design.spec.regressors)
    parts = (read_lags(part, design.memory.scope) for term in terms for part in term.variables)
    return any(part.polynomial.span or len(part.series) > 1 for part in parts)
