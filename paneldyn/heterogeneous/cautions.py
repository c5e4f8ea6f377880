"""The warnings of the estimators for long panels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import BiasWarning, Note, listing
from paneldyn.formula.spec import INTERCEPT, TREND
from paneldyn.heterogeneous import automatic
from paneldyn.heterogeneous.engine.estimates import (
    EntityEstimates,
    adjustment_speed,
    known_means,
    speed_variance,
)
from paneldyn.heterogeneous.engine.pooled_slopes import TWO_ENTITIES
from paneldyn.heterogeneous.engine.regressions import Regressions

# With a bias of 0.7 standard errors, a 95% confidence interval misses 11% of the time.
TOLERATED_BIAS = 0.7
# The chance that a test among these cautions gives a false alarm.
FALSE_ALARMS = 0.01

UNSTABLE_MEANS = "There is no long run, since the mean dynamics are not stable."
STRICTLY_EXOGENOUS = Note(
    "The second-order jackknife cannot estimate the coefficients on thirds of an entity's rows. "
    "The correction is therefore 'dbc2', which assumes strictly exogenous regressors."
)

_FEWEST_SPARE_ROWS = 4
_THIN_SHARE = 0.05
# Let s be the standard error of an entity's speed of adjustment, divided by that speed. In
# simulations, the mean of the long-run ratios has a relative bias of about _CURVATURE times s^2.
# For s above _NOISIEST_SPEED this approximation fails.
_CURVATURE = {
    None: 0.35,
    "kp1": 0.9,
    "kp2": 0.9,
    "dbc1": 0.15,
    "dbc2": 0.05,
}
_CURVATURE |= {"jackknife": 1.5, "thirds": 1.5}
_NOISIEST_SPEED = 0.7


def why_no_errors(regressions: Regressions, is_exact: bool, has_proxies: bool) -> str:
    """Say why the sample gives no standard errors at all; empty if it gives them.

    A model `has_proxies` for common shocks if it has cross-section averages or a common process.
    """
    if has_proxies and regressions.used.sum() == 2:
        return TWO_ENTITIES
    if is_exact:
        return "The model fits exactly. Look for a regressor that repeats the dependent variable."
    return ""


def withhold(covariance: Covariance, names: Sequence[str], reasons: dict[str, str]) -> Covariance:
    """Blank the rows and columns of those `names` that have a reason for no standard error."""
    is_blank = np.isin(names, list(reasons))
    matrix = np.where(is_blank | is_blank[:, None], np.nan, covariance.matrix)
    return replace(covariance, matrix=matrix, withheld=reasons)


def partial_means(estimates: EntityEstimates) -> Iterator[Note]:
    """Say which mean coefficients leave out the entities that have no such coefficient."""
    names, total = estimates.params.columns, len(estimates.params)
    counts = np.count_nonzero(~np.isnan(estimates.params.to_numpy()), axis=0)
    for count in dict.fromkeys(counts[counts < total]):
        yield Note(
            f"The mean of {listing(names[counts == count])} is over {count:,} of {total:,} "
            "entities. In the others a regressor is constant or collinear, so the coefficient is "
            "not identified."
        )


def unstable_entities(estimates: EntityEstimates, dynamics: Dynamics) -> str:
    """Say how many entities have no long run, since their estimates are unstable."""
    unstable, ratios = estimates.without_ratio, estimates.long_run
    if ratios.empty or unstable is None:
        return ""
    if not len(unstable):
        return "" if estimates.has_long_run else UNSTABLE_MEANS
    who = f"{len(unstable):,} of {len(ratios):,} entities"
    if estimates.has_long_run:
        return f"The mean long run leaves out {who}, whose estimated dynamics are unstable."
    advice = "Use long_run(method='ratio_of_means')."
    if not dynamics.is_stable(estimates.mean_params().to_numpy()):
        advice = "The mean dynamics are unstable too. Test for a unit root with unit_root()."
    return (
        f"There is no mean long run: the estimates of {who} are unstable, and the others do not "
        f"represent the panel. {advice}"
    )


def common_shocks(regressions: Regressions, advice: str) -> Iterator[BiasWarning]:
    """Warn if shocks that the entities share move both their errors and their regressors.

    Entity i's estimate errs by sum_t l_it e_it, with l_i = X_i (X_i'X_i)^-1. If the errors have a
    mean correlation r between entities, the sum of the N estimates has a bias of at most about

        sqrt(T r sum_t sum_(i != k) l_it l_kt sigma_i sigma_k).

    Both parts need only sums by date, and no pass over pairs of entities.
    """
    fits, rows = regressions.fits, regressions.rows & ~regressions.fits.exact
    used, counts = rows.any(axis=0), rows.sum(axis=1)
    if regressions.averages or counts.max() < 2:
        return
    # Without correlation, the squares of the sums by date are about the sums of the squares.
    n_dates = counts.sum() ** 2 / (counts @ counts)
    by_chance = special.chdtri(n_dates, FALSE_ALARMS) / n_dates
    sums = fits.resid @ np.sqrt(used * fits.nobs / np.where(used, fits.rss, 1.0))
    if (ratio := sums @ sums / counts.sum()) < by_chance:
        return
    correlation = (ratio - 1) / (counts @ counts / counts.sum() - 1)
    sigma, inverse = np.sqrt(np.where(used, fits.variance, 0.0)), fits.inverse_gram()
    x = np.where(rows[:, None], regressions.x, 0.0)
    together = np.sum(np.tensordot(x, inverse * sigma, ([1, 2], [1, 2])) ** 2, axis=0)
    apart = np.einsum("jjn->jn", inverse) @ sigma**2
    variance = used.sum() * fits.params[:, used].var(axis=1, ddof=1)
    is_large = n_dates * correlation * (together - apart) > TOLERATED_BIAS**2 * variance
    is_affected = (is_large & (together > by_chance * apart))[len(regressions.fixed) :]
    if is_affected.any():
        yield BiasWarning(
            f"The entities share shocks: their residuals have a mean correlation of "
            f"{correlation:.2f}, and they share movements of "
            f"{listing(np.array(regressions.slopes)[is_affected])} too. The estimates can then be "
            f"biased, and all standard errors too small, the bootstrap's included. {advice}"
        )


def thin_halves(regressions: Regressions, width: int) -> Iterator[str]:
    """Warn if the jackknife's halves have hardly more rows than an entity's `width` columns."""
    half = regressions.rows.sum(axis=0) // 2
    thin = regressions.used & (half - width < np.maximum(_FEWEST_SPARE_ROWS, half / 3))
    if thin.sum() >= _THIN_SHARE * regressions.used.sum():
        labels = regressions.design.panel.entities
        yield (
            f"The jackknife's halves have almost as many coefficients as rows: {width} for as few "
            f"as {half[thin].min()}, in {thin.sum():,} of {regressions.used.sum():,} entities "
            f"({labels.name} {listing(labels[thin])}). Its estimates can then be far off. "
            f"{automatic.for_short_panels(regressions)}"
        )


def bias_caution(
    names: Sequence[str], bias: FloatArray, covariance: FloatArray, advice: str
) -> Iterator[BiasWarning]:
    """Warn if the `bias` of some slopes is large beside their standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = bias / np.sqrt(np.diag(covariance))
    slopes = [j for j in np.argsort(-ratios, kind="stable") if names[j] not in (INTERCEPT, TREND)]
    if large := [j for j in slopes if ratios[j] > TOLERATED_BIAS]:
        worst = large[0]
        yield BiasWarning(
            f"With so few dates, the finite-sample bias of {names[worst]} may be about "
            f"{bias[worst]:.2g}, or {ratios[worst]:.1f} standard errors, so the "
            f"confidence intervals of {listing(names[j] for j in large)} may miss. {advice}"
        )


def explosive_entities(regressions: Regressions, dynamics: Dynamics) -> Iterator[str]:
    """Name the entities whose lags add up to more than 1, by more than chance explains.

    In any persistent panel, sampling error puts some estimates above 1, and biases no mean.
    """
    fits, used = regressions.fits, regressions.used
    speed = adjustment_speed(dynamics, fits.params[regressions.reported])
    suspect = np.flatnonzero(used & (speed < 0))
    with np.errstate(divide="ignore"):
        stat = speed[suspect] / np.sqrt(speed_variance(regressions, dynamics)[suspect])
    explosive = suspect[special.stdtr(fits.df_resid[suspect], stat) < FALSE_ALARMS / used.sum()]
    if len(explosive):
        labels = regressions.design.panel.entities
        yield (
            f"The dynamics are explosive, beyond what chance explains, in {len(explosive):,} of "
            f"{used.sum():,} entities ({labels.name} {listing(labels[explosive])}). These entities "
            "stay in the mean coefficients. Look for a trend, a break or an outlier in their data."
        )


def long_run_cautions(
    regressions: Regressions,
    dynamics: Dynamics,
    estimates: EntityEstimates,
    errors: FloatArray,
    correction: str | None,
) -> Iterator[BiasWarning]:
    """Warn if the mean of the long-run ratios may be biased; `errors` are its standard errors."""
    ratios = estimates.long_run
    if ratios.empty or not estimates.has_long_run:
        return
    means = known_means(ratios.to_numpy())
    steadier = "Compare long_run(method='ratio_of_means'), which is steadier."
    speed = np.median(adjustment_speed(dynamics, np.nan_to_num(estimates.params.to_numpy().T)))
    spread = np.sqrt(np.median(speed_variance(regressions, dynamics)[regressions.used]))
    if spread > _NOISIEST_SPEED * speed:
        yield BiasWarning(
            f"The typical entity's speed of adjustment is {speed:.2g} with a standard error of "
            f"{spread:.2g}, too close to zero to divide by. So the mean long run may have a large "
            f"finite-sample bias. {steadier}"
        )
        return
    share = _CURVATURE[correction] * (spread / speed) ** 2
    if (is_biased := share * np.abs(means) > TOLERATED_BIAS * errors).any():
        yield BiasWarning(
            f"The mean long run of {listing(ratios.columns[is_biased])} may have a finite-sample "
            f"bias of about {share:.0%}, which is large beside its standard error. {steadier}"
        )
