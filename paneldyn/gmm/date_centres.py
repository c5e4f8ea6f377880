"""Take each date's effect out of the variables from which the package makes instruments.

Time effects take a constant for each date out of the equation, but not out of the instruments.
Such a constant matters if an instrument is collapsed, is zero for some entities at a date, or is
filtered over different dates for different entities. The estimates would then depend on it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import FloatArray, IntArray
from paneldyn.filters.deviations import within
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm.default_instruments import nearest_lags
from paneldyn.gmm.engine import TRANSFORMED, Blocks, Moments, Scheme
from paneldyn.gmm.engine.blocks import Block
from paneldyn.panel.grid import shift


def find_date_dummies(source: Blocks) -> dict[str, int]:
    """Find time effects that are written out, as in C(year): each dummy's date on the calendar.

    The dummies count as time effects only if at most one date of the sample lacks a dummy.
    """
    design = source.design
    names = [name for name in design.regressors if design.magnitudes[name] in (0, 1)]
    fewest = max(int(design.complete_dates.sum()) - 1, 2)
    if design.time_effects or design.spec.group_effects or len(names) < fewest:
        return {}
    ones, zeros, others = (counts > 0 for counts in source.total(partial(_dummy_counts, names)))
    is_dummy = (ones.sum(axis=1) == 1) & ~np.any(ones & zeros | others, axis=1)
    dates = {names[j]: int(ones[j].argmax()) for j in np.flatnonzero(is_dummy)}
    return dates if design.complete_dates[list(set(dates.values()))].sum() >= fewest else {}


def _dummy_counts(names: Sequence[str], block: Block) -> tuple[IntArray, ...]:
    """Count each column's ones, zeros and other values at each date."""
    grids = [block.grids[name] for name in names]
    ones, zeros = (np.array([np.sum(grid == v, axis=1) for grid in grids]) for v in (1, 0))
    return ones, zeros, np.array([np.sum(~np.isnan(grid), axis=1) for grid in grids]) - ones - zeros


def centred_by_date(scheme: Scheme, source: Blocks) -> Scheme:
    """Return the scheme with each lagged instrument's variable centred date by date."""
    if backward := scheme.needed(("backward",)):
        centres = _two_way_effects(source, scheme, backward)
    elif lagged := scheme.needed(("level", "difference", "sample_level", "sample_difference")):
        centres = _date_means(source, scheme, lagged)
    else:
        return scheme
    return replace(scheme, centres={name: centre[:, None] for name, centre in centres.items()})


def spans_date_constants(moments: Moments) -> bool:
    """Say whether a system's dummies span any constant by date in its other instruments.

    If so, centring the instruments changes only the rounding. That requires xtabond2's first
    weight, time dummies in both equations, no weights, and a balanced panel.
    """
    scheme, design = moments.scheme, moments.source.design
    is_usual = scheme.levels and scheme.h == 3 and scheme.transform == "fd" and not scheme.groups
    has_dummies = design.time_effects and not design.spec.time_instruments
    if not (is_usual and has_dummies) or design.weights is not None:
        return False
    names = sorted({item.column for item in scheme.instruments} - {INTERCEPT, *design.time_effects})
    known = sum(moments.source.total(partial(_dummy_counts, names)))
    return bool(
        np.isin(np.vstack([known, moments.sums.row_counts]), (0, moments.sums.entities)).all()
    )


def _date_means(source: Blocks, scheme: Scheme, names: Sequence[str]) -> Mapping[str, FloatArray]:
    """Return each column's mean at each date. The lags of a variable share its means."""
    nearest = nearest_lags(source.design)
    every = list(dict.fromkeys([*names, *(nearest[name][0] for name in names)]))
    sums, weights = source.total(partial(_date_sums, scheme.own, every))
    means = dict(zip(every, sums / np.where(weights > 0, weights, np.nan), strict=True))
    shared = {name: shift(means[nearest[name][0]], nearest[name][1]) for name in names}
    return {n: np.nan_to_num(np.where(np.isnan(m), means[n], m)) for n, m in shared.items()}


def _date_sums(own: frozenset[str], names: Sequence[str], block: Block) -> tuple[FloatArray, ...]:
    """Add up, by date, each entity's rows as far as its last observation."""
    is_observed = block.in_subset(block.known(own))
    rows = block.filled & np.logical_or.accumulate(is_observed[::-1], axis=0)[::-1]
    weights = _entity_weights(block, own)
    sums, totals = np.zeros((2, len(names), len(rows)))
    for j, name in enumerate(names):
        counted = rows & ~np.isnan(block.grids[name])
        sums[j], totals[j] = np.where(counted, block.grids[name], 0.0) @ weights, counted @ weights
    return sums, totals


def _two_way_effects(
    source: Blocks, scheme: Scheme, names: Sequence[str]
) -> Mapping[str, FloatArray]:
    """Return each column's time effects, from a regression on entity and time effects.

    A backward deviation does not depend on an entity's constant. A date's plain mean would bring
    those constants back, because it moves as entities enter and leave the panel.
    """
    gram, sums = source.total(partial(_two_way_sums, scheme, tuple(names)))
    return dict(zip(names, sums @ pivoted_inverse(gram), strict=True))


def _two_way_sums(scheme: Scheme, names: Sequence[str], block: Block) -> tuple[FloatArray, ...]:
    """Return the sums over entities of Q and of Qx, where Q removes an entity's mean or line."""
    known, weights = block.known(scheme.required[TRANSFORMED]), _entity_weights(block, scheme.own)
    paths = [1.0 * known]
    if scheme.order == 2:
        dates = np.where(known, np.arange(len(known))[:, None], np.nan)
        paths.append(np.nan_to_num(within(dates)))
    columns = [np.where(known, block.grids[name], 0.0) for name in names]
    gram, sums = np.diag(paths[0] @ weights), np.array([x @ weights for x in columns])
    for path in paths:  # these are orthogonal, so Q = I - sum of pp' / p'p
        squares = np.einsum("tn,tn->n", path, path)
        scaled = path * (weights / np.where(squares > 0, squares, 1.0))
        gram -= scaled @ path.T
        sums -= [scaled @ np.einsum("tn,tn->n", path, x) for x in columns]
    return gram, sums


def _entity_weights(block: Block, own: frozenset[str]) -> FloatArray:
    """Return each entity's mean weight, which also applies to rows that only supply lags."""
    is_observed = block.in_subset(block.known(own))
    weights = np.where(is_observed, 1.0 if block.weights is None else block.weights, 0.0)
    return weights.sum(axis=0) / np.maximum(is_observed.sum(axis=0), 1)
