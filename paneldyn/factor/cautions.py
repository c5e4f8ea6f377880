"""What a user must be told about the estimate of a factor model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.errors import BiasWarning, IdentificationError, Note, listing
from paneldyn.factor.candidates import Candidates
from paneldyn.factor.engine.estimator import Estimator
from paneldyn.factor.engine.specification_tests import random_gaps_test
from paneldyn.factor.sample import FactorSample
from paneldyn.inference.hypothesis import pvalue_text

# A factor that fits only noise lowers J by 1 to 2.5 for each of its parameters.
_WEAK_FACTOR = 3.0
# FIVR is usually more precise, so FIVU's standard error bounds the noise in their difference.
_MOST_ERRORS_APART = 3.0
# Quasi-differencing and FIVU are alike in large samples, so a smaller gap is telling.
_MOST_ERRORS_FROM_FIVU = 2.0
# A test of the model's assumptions gives a warning if its p-value is below its level.
_GAPS_LEVEL, _HANSEN_LEVEL = 0.01, 0.001
_DEFAULT_FIT = "Call fit() with no steps= or weight=, whose intervals allow for this."


def search_column(minima: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of `minima` about the search, even if a regressor has the same name."""
    found = minima[name]
    return found if isinstance(found, pd.Series) else found.iloc[:, -1]


def wald_warnings(
    candidates: Candidates, estimator: Estimator, minima: pd.DataFrame
) -> Iterator[str | BiasWarning]:
    """Yield the warnings about rival minima, identification and bias, which spoil Wald's tests."""
    if estimator.fits_exactly:
        return
    sample, n_factors = candidates.sample, estimator.n_factors
    fewer_factors = f"Fit again with factors={n_factors - 1}."

    def cure(otherwise: str = "Add stronger instruments after the bar.") -> str:
        return _DEFAULT_FIT if candidates.has_default_intervals(estimator) else otherwise

    if (is_rival := search_column(minima, "rival").to_numpy()).any():
        values = zip(sample.names, minima.iloc[is_rival.argmax()], strict=False)
        yield (
            "A rival minimum fits about as well, at "
            f"{listing(f'{name} = {value:.3g}' for name, value in values)} (see res.minima). The "
            f"standard errors do not allow for it. {cure(fewer_factors) if n_factors else cure()}"
        )
    # The usual threshold is 10 if the model is exactly identified. It falls to 2 with many moments.
    if estimator.strength < 2 + 8 / (estimator.df + 1):
        cause = ""
        if n_factors and estimator.has_robust_test and not candidates.in_levels:  # method="general"
            cause = "A factor may be spare, or near zero at the last dates. "
        yield (
            "Identification is weak: net of the factors, the instruments' first-stage F is "
            f"{estimator.strength:.2f}. The estimates may be biased and their standard errors too "
            f"small. {cause}{cure(fewer_factors) if n_factors > 1 else cure()}"
        )
    elif estimator.last_factor_strength() < _WEAK_FACTOR:
        yield (
            f"Identification may be weak: {n_factors - 1} factor(s) fit nearly as well as "
            f"{n_factors}, and a spare factor can mimic a wrong coefficient. {fewer_factors}"
        )
    elif not estimator.is_crowded and (biased := _biased(sample, estimator)):
        # Too many moments for the entities have their own warning, in `sample_warnings`.
        yield BiasWarning(
            f"The finite-sample bias of {listing(biased, 4)} may be large: the "
            f"{estimator.n_moments:,} moments are too many or too weak for this sample, so the "
            f"usual intervals can miss far more often than they say. {cure()}"
        )


def _biased(sample: FactorSample, estimator: Estimator) -> list[str]:
    """List the coefficients whose first-order bias is large beside their standard error."""
    bearable = estimator.bearable_bias * _std_errors(estimator)
    return list(compress(sample.names, np.abs(estimator.first_order_bias()) > bearable))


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
            "of the last dates, and is biased if those are small. Call fit() with no steps= or "
            "weight=, which does not divide by them."
        )


def _distances(one: Estimator, other: Estimator) -> FloatArray:
    return np.abs(one.solution(1).params[: one.k] - other.solution(1).params[: one.k])


def _std_errors(estimator: Estimator) -> FloatArray:
    return np.sqrt(np.diag(estimator.influence(1).covariance))


def _first_step(candidates: Candidates, estimator: Estimator) -> str:
    values = candidates.minima(estimator).iloc[0, : estimator.k]
    return listing(f"{name} = {value:.3g}" for name, value in values.items())


def rejection_warnings(estimator: Estimator, advice: str) -> Iterator[str]:
    """Warn if the J test rejects at the 0.1% level, and add the model's `advice`."""
    test = estimator.reported_hansen
    if test.available and not estimator.fits_exactly and test.pvalue < _HANSEN_LEVEL:
        yield (
            f"The J test rejects the model (p < {_HANSEN_LEVEL}), so the estimates may be biased. "
            f"There may be more factors, or an instrument may be invalid. {advice} {test.note}"
        ).rstrip()


def sees_factors(estimator: Estimator) -> bool:
    """Say whether the instruments identify every factor. Without a J test, assume so."""
    # A lag of y is correlated with the loadings, so it identifies any factor that is not weak.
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
            f"Not identified, and so set to zero: {listing(unidentified, 20)}. The factors "
            "absorb any part of a time-invariant variable's effect that moves as they do. Read its "
            "other coefficients as departures from that part."
        )


def _gap_warnings(estimator: Estimator) -> Iterator[str]:
    if estimator.data.used.all() or not estimator.n_factors + estimator.n_known:
        return
    test = random_gaps_test(estimator.data, estimator.minima[0].params[: estimator.k])
    if test.available and test.pvalue < _GAPS_LEVEL:
        yield (
            "The panel is unbalanced, and an entity's residuals are related to the dates at which "
            f"it is observed (p < {_GAPS_LEVEL}). The estimates assume that rows are missing at "
            "random. Pass balanced=True, which drops the incomplete entities and allows selection "
            "on the loadings and effects."
        )


def sample_warnings(candidates: Candidates, estimator: Estimator) -> Iterator[str]:
    """Yield the warnings about the regressors, the size of the sample and its missing rows."""
    sample, data = candidates.sample, candidates.data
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
        yield f"There are only {units}, so robust standard errors are unreliable."
    if estimator.is_crowded and candidates.settings.inverts_test:  # which allows many moments
        yield Note(f"With {estimator.n_moments:,} moments for {units}, J rejects too rarely.")
    elif estimator.is_crowded:
        yield (
            f"There are {estimator.n_moments:,} moments for {units}. That biases the estimates, "
            "and the J test rejects too rarely. "
            f"{candidates.how_to_get_fewer_moments(estimator.n_factors)}"
        )
    if not estimator.fits_exactly:
        yield from _gap_warnings(estimator)
