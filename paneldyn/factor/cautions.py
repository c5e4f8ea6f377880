"""What a user must be told about the estimate of a factor model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.errors import BiasWarning, IdentificationError, Note, listing
from paneldyn.factor.candidates import Candidates
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.specification_tests import random_gaps_test
from paneldyn.factor.sample import FactorSample
from paneldyn.inference.hypothesis import pvalue_text

# A factor that fits only noise gains 1 to 2.5 for each of its parameters.
_WEAK_FACTOR = 3.0
# FIVR is usually more precise, so FIVU's standard error bounds the standard error of the gap.
_MOST_ERRORS_APART = 3.0
# Quasi-differencing and FIVU are alike in large samples, so a smaller gap is telling.
_MOST_ERRORS_FROM_FIVU = 2.0
# The levels at which a test of the model's assumptions becomes a warning.
_GAPS_LEVEL, _HANSEN_LEVEL = 0.01, 0.001
_DEFAULT = "With no steps= or weight=, fit() gives intervals that do."


def search_column(minima: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of `minima` about the search, even if a regressor has the same name."""
    found = minima[name]
    return found if isinstance(found, pd.Series) else found.iloc[:, -1]


def wald_warnings(
    sample: FactorSample, estimator: Estimator, minima: pd.DataFrame
) -> Iterator[str | BiasWarning]:
    """Yield the warnings about rival minima, identification and bias, which spoil Wald's tests."""
    if estimator.fits_exactly:
        return
    if (is_rival := search_column(minima, "rival").to_numpy()).any():
        values = zip(sample.names, minima.iloc[is_rival.argmax()], strict=False)
        cure = _DEFAULT if estimator.has_robust_test else "Compare with fewer factors."
        yield (
            "A rival minimum fits about as well, at "
            f"{listing(f'{name} = {value:.3g}' for name, value in values)}. The standard errors "
            f"do not allow for it: see res.minima. {cure}"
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
    elif not estimator.is_crowded:  # which has its own warning
        yield from _bias_warnings(sample, estimator)


def _bias_warnings(sample: FactorSample, estimator: Estimator) -> Iterator[BiasWarning]:
    bearable = estimator.bearable_bias * _std_errors(estimator)
    is_biased = np.abs(estimator.first_order_bias()) > bearable
    if is_biased.any():
        yield BiasWarning(
            f"The finite-sample bias of {listing(np.compress(is_biased, sample.names), 4)} may be "
            f"large: the {estimator.n_moments:,} moments are too many or too weak for this sample, "
            "so the usual intervals can miss far more often than they say. Try "
            f"{sample.fewer_instruments}."
        )


def disagreement_warnings(
    candidates: Candidates, unrestricted: Estimator, restricted: Estimator
) -> Iterator[str]:
    """Warn if the first steps of FIVU and FIVR are far apart, and say which looks wrong."""
    errors = _std_errors(unrestricted)
    if unrestricted.n_known == 2:  # beside entity trends FIVR can be far the less precise
        try:
            errors = np.maximum(errors, _std_errors(restricted))
        except IdentificationError:  # FIVR has no standard errors in this sample
            return
    gaps = _distances(unrestricted, restricted) / errors
    if not gaps.max() > _MOST_ERRORS_APART:
        return
    test, verdict = restricted.hansen, "FIVR has no J test here to tell which."
    if test.available:
        cause = "the second" if test.pvalue < 0.01 else "the first"
        verdict = (
            f"FIVR's J test has a p-value of {pvalue_text(test.pvalue)}, which points to {cause}."
        )
    yield (
        f"FIVU and FIVR disagree by {gaps.max():.1f} standard errors: FIVR gives "
        f"{_first_step(candidates, restricted)}. Either FIVU's "
        "minimum is spurious, and FIVR is the better estimate; or FIVR's extra assumption fails, "
        "because the loadings are correlated with the errors or drift, and FIVU stands. "
        f"{verdict}"
    )


def normalisation_warnings(
    candidates: Candidates, differenced: Estimator, unrestricted: Estimator
) -> Iterator[str]:
    """Warn if general quasi-differencing is far from FIVU, which divides by no date's factors."""
    try:
        errors = np.maximum(_std_errors(differenced), _std_errors(unrestricted))
    except IdentificationError:  # FIVU has no standard errors in this sample
        return
    if (gap := np.max(_distances(differenced, unrestricted) / errors)) > _MOST_ERRORS_FROM_FIVU:
        yield (
            f"FIVU, which makes the same assumptions, is {gap:.1f} standard errors away, at "
            f"{_first_step(candidates, unrestricted)}. Quasi-differencing divides by the factors "
            "of the last dates, and is biased if those are small. With no steps= or weight=, "
            "fit() does not divide by them."
        )


def _distances(one: Estimator, other: Estimator) -> FloatArray:
    return np.abs(one.solution(1).params[: one.k] - other.solution(1).params[: one.k])


def _std_errors(estimator: Estimator) -> FloatArray:
    return np.sqrt(np.diag(estimator.influence(1).covariance))


def _first_step(candidates: Candidates, estimator: Estimator) -> str:
    values = candidates.minima(estimator).iloc[0, : estimator.k]
    return listing(f"{name} = {value:.3g}" for name, value in values.items())


def rejection_warnings(estimator: Estimator, advice: str) -> Iterator[str]:
    """Warn if J rejects beyond doubt, with the model's own `advice`."""
    test = estimator.reported_hansen
    if test.available and not estimator.fits_exactly and test.pvalue < _HANSEN_LEVEL:
        yield (
            f"The J test rejects the model (p < {_HANSEN_LEVEL}), so the estimates may be biased. "
            f"There may be more factors, or an instrument may be invalid. {advice} {test.note}"
        ).rstrip()


def sees_factors(estimator: Estimator) -> bool:
    """Say whether the instruments reveal every factor; True if there is no J test to tell by."""
    # A lag of y holds the loadings, so it reveals any factor that is not weak in itself.
    if not estimator.n_factors or estimator.moments.is_dynamic:
        return True
    try:
        return not estimator.last_factor_signal() < _WEAK_FACTOR
    except IdentificationError:
        return True


def trait_warnings(unidentified: Sequence[str]) -> Iterator[str]:
    """Name the date-specific coefficients that the factors absorb."""
    if unidentified:
        yield (
            f"Not identified, and so set to zero: {listing(unidentified, 20)}. A trait's effect "
            "cannot be told from a loading where it moves as the factors do, so its other "
            "coefficients are only departures from the path that the factors give it."
        )


def _gap_warnings(estimator: Estimator) -> Iterator[str]:
    if estimator.data.used.all() or not estimator.n_factors + estimator.n_known:
        return
    test = random_gaps_test(estimator.data, estimator.minima[0].params[: estimator.k])
    if test.available and test.pvalue < _GAPS_LEVEL:
        yield (
            "The panel is unbalanced, and the entities' residuals go with the dates that they have "
            f"(p < {_GAPS_LEVEL}). The estimates assume that which rows are missing is unrelated "
            "to the loadings, the effects and the errors. balanced=True drops the incomplete "
            "entities, and allows selection on the loadings and effects."
        )


def sample_warnings(sample: FactorSample, estimator: Estimator, is_robust: bool) -> Iterator[str]:
    """Yield the warnings about the sample. If the intervals are robust, they bear many moments."""
    data = sample.data
    if sample.dropped:
        yield f"Dropped {listing(sample.dropped, 20)}: collinear with the other regressors."
    constant = [name for name, is_so in zip(sample.names, sample.is_constant, strict=True) if is_so]
    if constant and estimator.n_factors:
        yield (
            f"{listing(constant)} is a fixed trait of each entity, times a function of time at "
            "most, just as a factor is. It is not identified if the factors span that function, "
            "as they do with a fixed effect. For a constant trait, fit the model without it and "
            "see res.test_constant_factor()."
        )
    units = f"{data.n_clusters:,} {'entities' if data.clusters is None else 'clusters'}"
    if data.n_clusters <= estimator.k + 1:
        yield f"There are only {units}, so robust errors are unreliable."
    if estimator.is_crowded and is_robust:
        yield Note(f"With {estimator.n_moments:,} moments for {units}, J rejects too rarely.")
    elif estimator.is_crowded:
        yield (
            f"There are {estimator.n_moments:,} moments for {units}. That biases the estimates, "
            f"and the J test rejects too rarely. Use {sample.fewer_instruments}."
        )
    if not estimator.fits_exactly:
        yield from _gap_warnings(estimator)
