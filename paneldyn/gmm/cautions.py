"""The warnings of a fit on the linear engine."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from paneldyn.core.covariance import FITS_EXACTLY
from paneldyn.design import Design
from paneldyn.errors import listing
from paneldyn.gmm.engine import Estimation
from paneldyn.gmm.engine.limits import CURES
from paneldyn.gmm.settings import Settings

_EXACT_FIT = 1e-14


def about_the_sample(design: Design, estimation: Estimation, settings: Settings) -> Iterator[str]:
    """Name the dropped regressors, and say if the sample is too small for its errors."""
    for cause in dict.fromkeys(estimation.dropped.values()):
        names = [n for n in design.regressors if estimation.dropped.get(n) == cause]
        if names:
            yield f"Dropped {listing(names, 20)}: {cause}."
    moments = estimation.moments
    if fits_exactly(estimation):
        yield FITS_EXACTLY
    elif settings.robust and moments.sums.clusters <= len(estimation.first.params):
        yield (
            f"There are only {moments.sums.clusters} entities or clusters for "
            f"{len(estimation.first.params)} coefficients, so robust errors are unreliable."
        )


def fits_exactly(estimation: Estimation) -> bool:
    """Say whether some equation's residuals are only rounding error."""
    totals = np.diag(estimation.moments.sums.ww[estimation.variance_equation])
    residuals = np.diag(estimation.error_variance) * estimation.variance_rows
    return bool((residuals < _EXACT_FIT * totals[: len(residuals)]).any())


def about_the_instruments(estimation: Estimation, settings: Settings) -> Iterator[str]:
    """Say when the instruments are too many for the sample."""
    count, clusters = estimation.first.rank, estimation.moments.sums.clusters
    units = "entities" if settings.covariance.clusters is None else "clusters"
    if count > clusters:
        yield (
            f"The {count:,} instruments outnumber the {clusters:,} {units}, which biases the "
            f"estimates and weakens Hansen's test. {CURES}"
        )
    if estimation.step(settings.steps).rank < count or estimation.moments.weight_is_arbitrary():
        yield (
            "The weight matrix is singular. It got xtabond2's pivoted inverse, so the results "
            "depend on the units of the variables." + ("" if count > clusters else f" {CURES}")
        )
