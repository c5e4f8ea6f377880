"""The warnings of a GMM fit: small samples, too many instruments, and finite-sample bias.

docs/trust.md reports how often the bias warning is a false alarm, and how often it misses a bias.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from paneldyn.core.covariance import FITS_EXACTLY
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import BiasWarning, Note, listing
from paneldyn.gmm.advice import default_instruments, robust_interval
from paneldyn.gmm.checks.bias import BEARABLE, Pilot, Shares, bias_reaches
from paneldyn.gmm.checks.overidentification import n_restrictions
from paneldyn.gmm.engine import Estimation, Steps
from paneldyn.gmm.engine.cluster_moments import instrumented_columns
from paneldyn.gmm.settings import Settings
from paneldyn.inference.leverage import concentration_warning, is_effect

# A control is left out of the jackknife if one cluster has this share of its variation.
_RARE = 0.25
_MOST_CONTROLS = 4


def about_the_sample(design: Design, estimation: Estimation, settings: Settings) -> Iterator[str]:
    """Name the dropped regressors, and warn if the sample is too small for standard errors."""
    yield from _dropped(design, estimation.dropped)
    moments = estimation.moments
    if fits_exactly(estimation):
        yield FITS_EXACTLY
    elif settings.robust and moments.sums.clusters <= len(estimation.first.params):
        yield (
            f"There are only {moments.sums.clusters} entities or clusters for "
            f"{len(estimation.first.params)} coefficients, so robust standard errors are "
            "unreliable. Use fewer regressors."
        )


def _dropped(design: Design, causes: dict[str, str]) -> Iterator[str]:
    """Warn if a whole term is dropped. If only some of its dummies are, leave a note."""
    terms = (design.columns[term] for term in design.spec.regressors)
    whole = {name for names in terms if causes.keys() >= set(names) for name in names}
    for cause in dict.fromkeys(causes.values()):
        dropped = [name for name in design.regressors if causes.get(name) == cause]
        if typed := [name for name in dropped if name in whole]:
            yield f"Dropped {listing(typed, 20)}: {cause}."
        if dummies := [name for name in dropped if name not in whole]:
            yield Note(f"Dropped {listing(dummies, 20)}: {cause}.")


def fits_exactly(estimation: Estimation) -> bool:
    """Say whether some equation's residuals are only rounding error."""
    return bool(estimation.exact_fits.any())


def about_the_instruments(estimation: Estimation, settings: Settings) -> Iterator[str]:
    """Say when the instruments are too many for the sample."""
    count, clusters = estimation.first.rank, estimation.moments.sums.clusters
    units = "entities" if settings.covariance.clusters is None else "clusters"
    remedy = estimation.scheme.remedy
    if count > clusters:
        yield (
            f"The {count:,} instruments outnumber the {clusters:,} {units}, which biases the "
            f"estimates and weakens Hansen's test. {remedy}"
        )
    if estimation.step(settings.steps).rank < count or estimation.moments.weight_is_arbitrary():
        yield (
            "The weight matrix is singular, so the fit used xtabond2's generalised inverse, and "
            f"the results depend on the units of the variables. {remedy}"
        )


def look_ahead(estimation: Estimation) -> None:
    """Have the fit's next pass over the data compute the clusters' `Shares` in the slopes."""
    if slopes := slopes_of(estimation):
        Shares.look_ahead(estimation, slopes)


def slopes_of(estimation: Estimation) -> list[int]:
    """Return the positions of the regressors other than the intercept and the time effects."""
    return [j for j, name in enumerate(estimation.names) if not is_effect(name)]


def about_concentration(estimation: Estimation, settings: Settings) -> Iterator[str]:
    """Look for a coefficient that rests on one entity or very few."""
    if settings.robust and (slopes := slopes_of(estimation)):
        shares, count = Shares.of(estimation, slopes), estimation.moments.sums.clusters
        unit = "entity" if settings.covariance.clusters is None else "the cluster of entity"
        names = [estimation.names[j] for j in slopes]
        if found := concentration_warning(shares.notable, names, shares.leaders, unit, count):
            yield found


def about_the_bias(
    design: Design, estimation: Estimation, settings: Settings, stated_options: str
) -> Iterator[BiasWarning]:
    """Look for a large finite-sample bias.

    A large panel is first judged from a few hundred entities, and read whole only if in doubt.
    `stated_options` names the options that switched the default instruments off, if options did.
    """
    slopes = slopes_of(estimation)
    instrumented = [j for j in instrumented_columns(estimation) if j in slopes]
    if instrumented and n_restrictions(estimation):
        # The jackknife breaks down on a rare dummy, and is slow with many controls.
        is_common = Shares.of(estimation, slopes).notable.max(axis=1, initial=0.0) < _RARE
        controls = [j for j in np.compress(is_common, slopes) if j not in instrumented]
        controls = controls if len(controls) <= _MOST_CONTROLS else []
        if biased := _biased(design, estimation, settings, instrumented, controls):
            yield BiasWarning(_bias_message(estimation, settings, biased, stated_options))


def about_stability(design: Design, estimation: Estimation, steps: Steps) -> Iterator[str]:
    """Warn if DFIV's estimate is explosive, as exactly identified IV has heavy tails."""
    dynamics, params = read_dynamics(design, estimation.names), estimation.step(steps).params
    if dynamics.lag_columns and dynamics.is_autoregression and not dynamics.is_stable(params):
        weights = listing(f"{weight:.2f}" for weight in dynamics.weights(params))
        yield (
            f"The estimate is unstable: it puts the lags of {dynamics.dependent.name} at "
            f"{weights}, so shocks would never die out. DFIV is often that far off when the series "
            f"is persistent. {robust_interval(dynamics.lag_columns[0])}"
        )


def _biased(
    design: Design,
    estimation: Estimation,
    settings: Settings,
    instrumented: list[int],
    controls: list[int],
) -> list[str]:
    """Name all lags of y if any is too biased, and otherwise the regressors that are."""
    steps, count = settings.steps, estimation.n_dependents
    names = np.array([estimation.names[j] for j in instrumented] * count)
    lags = read_dynamics(design, estimation.names).lag_columns if count == 1 else names
    is_lag = np.isin(names, lags)
    if not is_lag.any():
        is_lag[:] = True  # a static model is judged by all its instrumented regressors
    # The threshold is doubled for other regressors, or a model with many would always warn.
    bearable = np.where(is_lag, BEARABLE, 2 * BEARABLE)

    starts = range(0, len(estimation.first.params), len(estimation.names))
    watched, others = ([s + j for s in starts for j in part] for part in (instrumented, controls))
    if settings.robust:
        variances = estimation.influence(steps).covariance[watched, watched]
    else:
        variances = estimation.classical_covariance(steps)[watched, watched]
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))  # the fit warns of those
    pilot = Pilot.of(estimation.moments)
    for size, margin in bias_reaches(estimation, steps, watched, others, errors, pilot):
        is_biased, is_sure = size > bearable, np.abs(size - bearable) > margin
        if is_sure.all() or (is_biased & is_lag & is_sure).any():
            break
    named = is_lag if (is_biased & is_lag).any() else is_biased
    return list(dict.fromkeys(names[named].tolist()))


def _bias_message(
    estimation: Estimation, settings: Settings, names: list[str], stated_options: str
) -> str:
    units = "entities" if settings.covariance.clusters is None else "clusters"
    clusters = estimation.moments.sums.clusters
    if stated_options:
        advice = default_instruments(stated_options)
    elif estimation.n_dependents == 1 and estimation.first.rank <= clusters / 2:
        advice = robust_interval(names[0])
    else:  # a VAR has no robust set, and one from this many instruments has little power
        advice = estimation.scheme.remedy
    return (
        f"The finite-sample bias of {listing(names, 4)} may be large: the instruments are too many "
        f"or too weak for {clusters:,} {units}, so the confidence intervals can miss far more "
        f"often than they should. {advice}"
    )
