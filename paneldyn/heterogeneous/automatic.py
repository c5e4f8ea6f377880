"""The rules by which ``correction="auto"`` chooses a correction, or gives no interval."""

from __future__ import annotations

from itertools import compress

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import listing
from paneldyn.heterogeneous.engine.estimates import is_first_order
from paneldyn.heterogeneous.engine.regressions import FEW_ENTITIES, Regressions
from paneldyn.panel.grid import count_spells

# The pooled mean group uses the half-panel jackknife for up to 50 entities, or 100 if T is large.
_POOLED_HALVES, _POOLED_HALVES_IF_LONG = 50, 100
# The half-panel jackknife leaves some bias in a mean group, so it needs few entities and many rows.
_ENTITIES_FOR_HALVES, _ROWS_FOR_HALVES = 30, 25
_ROWS_FOR_FILTER = 30
# To jackknife the common long run, a regressor must vary in every part for this many entities.
_FEWEST_IN_PARTS = 2
# Pooled CCE gives no interval if pooling moves a slope by more than this many standard errors.
_MOST_POOLING_BIAS = 4
_USUAL_INTERVALS = "correction=None gives the usual, biased intervals."
DYNAMIC_AMG = (
    "The augmented mean group needs strictly exogenous regressors, and a lag of the dependent "
    "variable biases its first stage. Replace amg= by cce=True, cce_lags='auto'."
)
DYNAMIC_ROBUST_MEAN = (
    "The bias correction holds for the plain mean of the entities' estimates, and not for an "
    "outlier-robust mean. Remove robust_mean=True."
)


def for_short_panels(regressions: Regressions) -> str:
    """Name the estimator to use when the entities are too short for their own regressions."""
    name = "fivr" if regressions.averages else "dfgmm"
    return f"If the slopes are equal, use {name}, which is made for short panels."


def typical_rows(regressions: Regressions) -> float:
    """Return the median number of rows of the entities in use."""
    return float(np.median(regressions.rows.sum(axis=0)[regressions.used]))


def _is_long(regressions: Regressions, parts: int) -> BoolArray:
    """Say whether each of an entity's `parts` has more rows than coefficients."""
    return np.asarray(regressions.rows.sum(axis=0) >= parts * (regressions.x.shape[1] + 1))


def _has_rows(regressions: Regressions, parts: int) -> bool:
    """Say whether nearly all entities are long enough for a jackknife of `parts`."""
    needed = max((1 - FEW_ENTITIES) * regressions.used.sum(), 2)
    return bool(_is_long(regressions, parts).sum() >= needed)


def _loses_entities(regressions: Regressions, parts: int) -> BoolArray:
    """Say, for each coefficient, whether a jackknife of `parts` loses over 10% of its entities."""
    before = np.sum(regressions.estimable() & regressions.used, axis=1)
    after = np.sum(regressions.estimable(parts) & _is_long(regressions, parts), axis=1)
    return np.asarray(after < (1 - FEW_ENTITIES) * before)


def can_split(regressions: Regressions, parts: int) -> bool:
    """Say whether each coefficient keeps nearly all its entities in a jackknife of `parts`."""
    return _has_rows(regressions, parts) and not _loses_entities(regressions, parts).any()


def splits_all(regressions: Regressions, parts: int) -> bool:
    """Say whether every entity keeps all its coefficients in a jackknife of `parts`."""
    keeps_all = np.all(regressions.estimable(parts) == regressions.estimable(), axis=0)
    return bool((_is_long(regressions, parts) & keeps_all)[regressions.used].all())


def mean_group_correction(regressions: Regressions) -> str | None:
    """Choose the first feasible correction: the second-order jackknife, "dbc2", or halves."""
    if can_split(regressions, 3):
        return "thirds"
    has_gaps = (count_spells(regressions.rows) > 1).any()
    if not (regressions.averages or has_gaps) and is_first_order(regressions.dynamics):
        return "dbc2"
    is_narrow = regressions.used.sum() <= _ENTITIES_FOR_HALVES
    if is_narrow and typical_rows(regressions) >= _ROWS_FOR_HALVES and can_split(regressions, 2):
        return "jackknife"
    return None


def pooled_long_run_correction(regressions: Regressions) -> str:
    """Choose halves for the pooled mean group's long run, or thirds if halves leave much bias."""
    count = regressions.used.sum()
    is_long = typical_rows(regressions) >= 4 * np.sqrt(count)
    most = _POOLED_HALVES_IF_LONG if is_long else _POOLED_HALVES
    return "jackknife" if count <= most else "thirds"


def can_split_pooled(regressions: Regressions, parts: int) -> bool:
    """Say whether the common long run has a jackknife of `parts`.

    A mean group needs nearly every entity for each regressor. The common long run does not, since
    any few entities estimate the same long run. The short run must then come from "dbc2", which
    splits no rows.
    """
    if can_split(regressions, parts):
        return True
    if not _has_rows(regressions, parts) or mean_group_correction(regressions) != "dbc2":
        return False
    lags = np.isin(regressions.names, regressions.dynamics.lag_columns)
    counts = np.sum(regressions.estimable(parts) & _is_long(regressions, parts), axis=1)
    return not _loses_entities(regressions, parts)[lags].any() and counts.min() >= _FEWEST_IN_PARTS


def why_no_interval(regressions: Regressions, is_corrected: bool) -> str:
    """Say why a mean group or pooled mean group gets no confidence interval; empty if it gets one.

    A correction leaves some bias, while the standard error falls as 1 / sqrt(N).
    """
    rows, count = typical_rows(regressions), int(regressions.used.sum())
    way_out = f"{for_short_panels(regressions)} {_USUAL_INTERVALS}"
    if not is_corrected:
        return f"The bias of order 1/T cannot be removed: {_why_not_split(regressions)}. {way_out}"
    if rows < (needed := 2 * np.sqrt(count)):
        return (
            f"With {count:,} entities a confidence interval needs {np.ceil(needed):.0f} rows of "
            f"each, and they have {rows:.0f}: too much bias remains after the correction. {way_out}"
        )
    return ""


def _why_not_split(regressions: Regressions) -> str:
    """Say why there is no jackknife: a regressor varies too seldom, or there are too few rows."""
    width = regressions.x.shape[1]
    for parts, part in ((2, "half"), (3, "third")):
        if not _has_rows(regressions, parts):
            break
        loses = _loses_entities(regressions, parts)[len(regressions.fixed) :]
        if loses.any():
            return (
                f"in many entities, a {part} of the rows gives no coefficient for "
                f"{listing(compress(regressions.slopes, loses))}, as when a dummy seldom changes"
            )
    fewer = ". Fewer averages (cce=, cce_lags=) need fewer rows" if regressions.averages else ""
    return (
        f"the jackknife needs {3 * (width + 1)} rows for an entity's {width} coefficients, and the "
        f"entities have {typical_rows(regressions):.0f} at the median{fewer}"
    )


def why_not_pooled(bias: FloatArray, covariance: FloatArray) -> str:
    """Return the reason for no confidence interval if the `bias` from pooling is too large."""
    if np.all(np.abs(bias) <= _MOST_POOLING_BIAS * np.sqrt(np.diag(covariance))):
        return ""
    return (
        "The slopes differ between entities, by the Pesaran-Yamagata test. With a lag of the "
        "dependent variable, pooling them then gives a large bias that more dates do not remove. "
        f"Use mean_group with cce=True. {_USUAL_INTERVALS}"
    )


def why_no_filter(regressions: Regressions) -> str:
    """Say why the panel is too short for pooled CCE's double filter; empty if it is long enough."""
    # The rows that only supply lags of the averages count too.
    rows = np.median(regressions.design.complete.sum(axis=0)[regressions.used])
    needed = max(
        _ROWS_FOR_FILTER, 2 * regressions.n_nuisance + 1 + rows - typical_rows(regressions)
    )
    if rows >= needed:
        return ""
    return (
        f"To remove the bias of order 1/T takes {needed:.0f} rows of each entity, and they have "
        f"{rows:.0f}. {for_short_panels(regressions)} {_USUAL_INTERVALS}"
    )
