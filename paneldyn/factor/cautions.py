"""What a user must be told about the estimate of a factor model."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from paneldyn.errors import listing
from paneldyn.factor.engine.estimator import Estimator, Steps
from paneldyn.factor.results import search_column
from paneldyn.factor.sample import FactorSample

# A factor that fits only noise gains 1 to 2.5 for each of its parameters.
_WEAK_FACTOR = 3.0


def estimate_warnings(
    sample: FactorSample, estimator: Estimator, steps: Steps, minima: pd.DataFrame
) -> Iterator[str]:
    """Yield the warnings about the sample, the search and identification."""
    yield from _sample_warnings(sample, estimator)
    if estimator.fits_exactly:
        yield "The model fits exactly, so its standard errors and tests are rounding error."
        return
    if not (estimator.minima[0].converged and estimator.solution(steps).converged):
        yield (
            "The search did not converge, so the estimates are unreliable. The usual cause is a "
            "weak or spare factor: try fewer factors."
        )
    elif not estimator.has_converged:
        yield "The step that gives Hansen's test did not converge, so J may be too large."
    if (is_rival := search_column(minima, "rival").to_numpy()).any():
        values = zip(sample.names, minima.iloc[is_rival.argmax()], strict=False)
        yield (
            "A rival minimum fits about as well, at "
            f"{listing(f'{name} = {value:.3g}' for name, value in values)}. The standard errors "
            "do not allow for it: see res.minima, and compare with fewer factors or with fivr."
        )
    # The usual threshold of 10 with no spare moments, falling to twice the noise with many.
    if estimator.strength < 2 + 8 / (estimator.df + 1):
        yield (
            "Identification is weak: net of the factors, the instruments' first-stage F is "
            f"{estimator.strength:.2f}. The estimates may be biased and their errors too small. "
            f"{estimator.cure}"
        )
    elif estimator.last_factor_strength() < _WEAK_FACTOR:
        yield (
            f"Identification may be weak: {estimator.n_factors - 1} factor(s) fit nearly as well "
            f"as {estimator.n_factors}, and a spare factor can mimic a wrong coefficient. Compare "
            "with fewer factors, or use factors='auto'."
        )


def _sample_warnings(sample: FactorSample, estimator: Estimator) -> Iterator[str]:
    data = sample.data
    if sample.dropped:
        yield f"Dropped {listing(sample.dropped, 20)}: collinear with the other regressors."
    constant = [name for name, is_so in zip(sample.names, sample.is_constant, strict=True) if is_so]
    if constant and estimator.n_factors:
        yield (
            f"{listing(constant)} is a fixed trait of each entity, times a function of time at "
            "most, just as a factor is. It is not identified if the factors span that function, "
            "as they do with a fixed effect."
        )
    if not estimator.moments.is_balanced and estimator.n_factors + estimator.fixed:
        yield (
            "The panel is unbalanced, so the estimates assume that which rows are missing is "
            "unrelated to the loadings, the effects and the errors. balanced=True drops the "
            "incomplete entities, and allows selection on the loadings and effects."
        )
    units = f"{data.n_clusters:,} {'entities' if data.clusters is None else 'clusters'}"
    if data.n_clusters <= estimator.k + 1:
        yield f"There are only {units}, so robust errors are unreliable."
    if estimator.is_crowded:
        yield (
            f"There are {estimator.n_moments:,} moments for {units}. That biases the estimates, "
            "and the J test rejects too rarely. Use a smaller depth= or fewer instruments."
        )
