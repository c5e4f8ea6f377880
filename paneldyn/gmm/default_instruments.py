"""The instruments that the package chooses when the formula and the options leave that open.

All lags by date, the textbook's choice, bias the estimates so much that their intervals often miss.
The default is a few collapsed lags of centred variables. Their number depends only on the size of
the panel and of the model, so the choice is not a pretest. docs/trust.md measures the coverage.

References
----------
Roodman, D. (2009). A note on the theme of too many instruments. Oxford Bulletin of Economics and
Statistics 71, 135-158.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.influence import add_up
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.dynamics.roles import regressors_in_levels
from paneldyn.errors import plural
from paneldyn.formula import InstrumentTerm, Specification, Term, Variable
from paneldyn.formula.lags import read_lags, undated
from paneldyn.formula.spec import ROLES

ENTITIES_PER_MOMENT = 10
_MOST_LAGS = 4


def leaves_choice(spec: Specification) -> bool:
    """Say whether a formula has no bar, or only roles that state no lags and no collapsing."""
    return not (spec.effect_instruments or spec.ahn_schmidt) and all(
        item.kind in ROLES and item.depth is None and not item.collapse
        for item in spec.instruments or ()
    )


def count_instrumented(design: Design, items: Iterable[InstrumentTerm]) -> int:
    """Count the slopes of the equation in levels that are not their own instruments."""
    exogenous = {item.term for item in items if item.role == "exog"}
    return len(design.names(t for t in regressors_in_levels(design) if t not in exogenous))


def default_depth(n_entities: int, n_slopes: int, fewest: int) -> int:
    """Return min(4, max(fewest, N // 10K)), the lags of each of K instrumented slopes."""
    return min(_MOST_LAGS, max(fewest, n_entities // (ENTITIES_PER_MOMENT * max(n_slopes, 1))))


def describe_choice(depth: Any, collapse: bool) -> dict[str, object]:
    """Return the summary's line on the default instruments."""
    style = "collapsed" if collapse else "by date"
    return {"Default instruments": f"{plural(depth, 'lag')}, {style}, centred"}


def count_and_centre(design: Design, terms: Iterable[Term]) -> tuple[int, dict[str, float]]:
    """Return the entities that have a complete row, and the centre of each column of `terms`.

    A collapsed instrument is zero where its lag is missing, so adding a constant to the variable
    would change the estimates. The centre is the variable's (weighted) mean over the rows of those
    entities that are in the subset and lack no current value. All lags share that centre.
    """
    nearest = nearest_lags(design)
    variables = {name: nearest[name][0] for name in design.names(terms)}
    names = list(dict.fromkeys(variables.values()))
    task = partial(_weighted_sums, names, _of_own_date(design))
    count, sums, weights = (
        design.reduce(task, add_up) if isinstance(design, PartitionedDesign) else task(design)
    )
    means = dict(zip(names, (sums / np.where(weights > 0, weights, 1.0)).tolist(), strict=True))
    centres = {name: means[variable] for name, variable in variables.items()}
    # An endogenous variable's instruments may be made from its lag, under that name.
    return count, {design.lagged_name(name, 1): c for name, c in centres.items()} | centres


def nearest_lags(design: Design) -> dict[str, tuple[str, int]]:
    """Write each column, and its first lag, as a lag of the column that is nearest to the present.

    So L2.y is ("y", 2), and L2.x is ("L.x", 1) in a model that has L.x but no x.
    """
    variables: dict[tuple, list[tuple[int, tuple[str, ...]]]] = {}
    for term, names in design.columns.items():
        parts = [undated(variable, design.memory.scope) for variable in term.variables]
        lag = min((own for _, own in parts), default=0)
        shape = (len(names), *((variable, own - lag) for variable, own in parts))
        variables.setdefault(shape, []).append((lag, names))
    found: dict[str, tuple[str, int]] = {}
    for lags in variables.values():
        least, nearest = min(lags, key=lambda item: (abs(item[0]), item[0]))
        for lag, names in lags:
            found |= {name: (to, lag - least) for name, to in zip(names, nearest, strict=True)}
    return {design.lagged_name(name, 1): (to, lag + 1) for name, (to, lag) in found.items()} | found


def _of_own_date(design: Design) -> list[str]:
    """Name the columns that hold no lag or lead, in whichever way the equation is spelled."""

    def is_present(variable: Variable) -> bool:
        polynomial = read_lags(variable, design.memory.scope).polynomial
        return polynomial.first == polynomial.last == 0

    return design.names(term for term in design.columns if all(map(is_present, term.variables)))


def _weighted_sums(
    names: Sequence[str], required: Sequence[str], design: Design, _: IntArray | None = None
) -> tuple[int, FloatArray, FloatArray]:
    in_sample = np.any(design.complete, axis=0)
    rows = design.filled & in_sample
    for name in required:
        rows &= ~np.isnan(design.grids[name])
    if design.subset is not None:
        rows &= design.subset
    weights = np.broadcast_to(1.0 if design.weights is None else design.weights, rows.shape)
    sums, totals = np.zeros((2, len(names)))
    for j, name in enumerate(names):
        terms = weights * design.grids[name]
        counted = rows & ~np.isnan(terms)
        sums[j], totals[j] = np.sum(terms, where=counted), np.sum(weights, where=counted)
    return int(np.count_nonzero(in_sample)), sums, totals
