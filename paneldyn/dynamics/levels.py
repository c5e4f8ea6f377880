"""Evaluate the levels of variables that a formula has only in differences.

``D.y ~ L.y`` has no column for y itself, and its columns lack the values of y beside a gap. The
averages of CCE, the moments of the factor models and `calibrate` need them all, to give the same
answer as for ``y ~ L.y``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from paneldyn.design import Design, build_design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import FormulaError, PanelDataError
from paneldyn.formula import Term
from paneldyn.formula.lags import read_lags


def level_column(design: Design, variable: DistributedLag) -> str | None:
    """Name the grid that is `variable` itself, at its latest date in the formula, if any is."""
    for name, polynomial in variable.columns.items():
        if name not in variable.shared and polynomial.first == polynomial.last == variable.first:
            return name
    if variable.present is None:
        return None
    name = str(variable.present.lagged(variable.first))
    return name if name in design.grids else None


def with_levels(design: Design, frame: pd.DataFrame, namespace: Mapping[str, Any]) -> Design:
    """Add the grids that `level_column` names. They are no regressors, and change no sample."""
    if not _has_difference_or_sum(design):
        return design
    terms = tuple(
        Term((variable.present.lagged(variable.first),))
        for variable in read_dynamics(design).variables
        if variable.present is not None and level_column(design, variable) is None
    )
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


def _has_difference_or_sum(design: Design) -> bool:
    """Say whether any term mixes dates or variables. It spares most fits `read_dynamics`."""
    terms = (*design.spec.dependents, *design.spec.regressors)
    parts = (read_lags(part, design.memory.scope) for term in terms for part in term.variables)
    return any(part.polynomial.span or len(part.series) > 1 for part in parts)
