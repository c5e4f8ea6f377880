"""The bootstrap of linear GMM: its limits, and its form from counts of the entities."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.checks.overidentification import n_restrictions
from paneldyn.gmm.engine import Estimation, Moments
from paneldyn.gmm.engine.conditioning import noise_floors
from paneldyn.gmm.engine.moments import variables_of
from paneldyn.gmm.engine.resampled import (
    ResampledEstimation,
    ResampledMoments,
    add_score_covariances,
    count_sums,
    resampled_sums,
)
from paneldyn.gmm.moment_model import MomentModel
from paneldyn.gmm.settings import Settings
from paneldyn.inference.resampling import SAMPLE_FAILURES, ByCounts, Counts

_MATRICES_PER_DRAW = 4  # Z'HZ, S and their inverse roots
_DISTINCT_SHARE = 1 - np.exp(-1)  # of the entities, in a resample

SINGULAR_RESAMPLES = (
    "A resample holds only about two thirds of the distinct entities or clusters, which is too "
    "few to invert the covariance of the moments. Use fewer instruments, or fit(steps=1)."
)


def has_singular_resamples(linear: Estimation) -> bool:
    """Say whether most resamples hold fewer distinct entities or clusters than moments."""
    is_crowded = linear.first.rank > _DISTINCT_SHARE * linear.moments.sums.clusters
    return bool(is_crowded and n_restrictions(linear))


def about_resamples(settings: Settings, linear: Estimation) -> Iterator[str]:
    """Warn if the user asked for steps whose weight is singular in most resamples."""
    if settings.is_steps_stated and settings.steps != 1 and has_singular_resamples(linear):
        yield (
            "The bootstrap's standard errors are unreliable and depend on the units of the "
            f"variables. {SINGULAR_RESAMPLES}"
        )


def by_counts(
    model: MomentModel,
    settings: Settings,
    linear: Estimation,
    order: Sequence[int],
    why_one_step: Callable[[Estimation], str],
) -> ByCounts[FloatArray] | None:
    """Return the estimates of one or two steps as a function of counts, in the given `order`.

    Return None if the resamples must be refitted. That is so if the instruments or the filter are
    estimated from the data, as centres by date are, or if cross products would lose digits.
    """
    scheme, moments = linear.scheme, linear.moments
    is_learned = (
        scheme.centres is not model.centres
        or scheme.level_covariance is not None
        or scheme.effect_dates is not None
        or bool(scheme.groups)
    )
    is_plain = settings.steps in (1, 2) and not model.allows_several_dependents
    if is_learned or not is_plain or moments.floors is not None:
        return None
    matrices = 0 if moments.in_blocks else _MATRICES_PER_DRAW * moments.layout.size**2
    estimates = partial(_estimates, linear, settings, list(order), why_one_step)
    return ByCounts(estimates, count_sums(moments) + matrices)


def _estimates(
    whole: Estimation,
    settings: Settings,
    order: list[int],
    why_one_step: Callable[[Estimation], str],
    counts: Counts,
) -> list[FloatArray | None]:
    found = dict(_first_steps(whole, settings, counts))
    if settings.steps == 2 and found:
        clusters = settings.covariance.clusters
        add_score_covariances(whole.moments, clusters, counts[list(found)], list(found.values()))
    estimates: list[FloatArray | None] = [None] * len(counts)
    for draw, estimation in found.items():
        with suppress(*SAMPLE_FAILURES):  # the refit will report the failure
            # Which moments a singular S keeps is a decision about rank, and so the refit's.
            is_regular = settings.steps == 1 or estimation.has_second_weight
            if is_regular and (settings.steps == 1 or not why_one_step(estimation)):
                estimates[draw] = estimation.step(settings.steps).params[order]
    return estimates


def _first_steps(
    whole: Estimation, settings: Settings, counts: Counts
) -> Iterator[tuple[int, ResampledEstimation]]:
    """Yield the resamples that have the fit's own dates and regressors, with their first steps."""
    moments, cells = whole.moments, _cells_that_shape(whole.moments)
    # S is singular unless there are as many distinct clusters as moments.
    fewest = whole.first.rank if settings.steps == 2 else 0
    clusters = settings.covariance.clusters

    def is_like_the_fit(is_drawn: BoolArray) -> bool:
        distinct = is_drawn.sum() if clusters is None else len(np.unique(clusters[is_drawn]))
        return bool(distinct >= fewest and np.any(cells & is_drawn, axis=1).all())

    (draws,) = np.nonzero([is_like_the_fit(count > 0) for count in counts])
    if not len(draws):
        return
    is_far_from_zero = (
        noise_floors(moments.pilot or moments.blocks, variables_of(moments.scheme)) is not None
    )
    for draw, sums in zip(draws.tolist(), resampled_sums(moments, counts[draws]), strict=True):
        if not np.array_equal(sums.row_counts > 0, moments.sums.row_counts > 0):
            continue
        with suppress(*SAMPLE_FAILURES):
            drawn = ResampledMoments(moments, sums)
            if is_far_from_zero and drawn._loses_digits():
                continue
            if (estimation := ResampledEstimation(drawn)).names == whole.names:
                yield draw, estimation


def _cells_that_shape(moments: Moments) -> BoolArray:
    """Mark the entities that have a complete row, or a value of each variable, at each date.

    A resample has the fit's time effects, H and columns of Z if it draws an entity from each line.
    """
    design = moments.source.design
    names = [name for name in variables_of(moments.scheme) if name not in design.common_columns]
    known = [np.broadcast_to(~np.isnan(design.grids[name]), design.filled.shape) for name in names]
    cells = np.vstack([design.complete, design.filled & design.complete.any(axis=0), *known])
    return cells[cells.any(axis=1) & ~cells.all(axis=1)]
