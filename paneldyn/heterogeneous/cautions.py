"""The warnings of the estimators for long panels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import BiasWarning, PanelWarning, listing
from paneldyn.formula.spec import INTERCEPT, TREND
from paneldyn.heterogeneous.engine.averages import is_common
from paneldyn.heterogeneous.engine.estimates import (
    EntityEstimates,
    adjustment_speed,
    speed_variance,
)
from paneldyn.heterogeneous.engine.regressions import Regressions

# With a bias of so many standard errors, a 95% interval misses 11% of the time.
TOLERATED_BIAS = 0.7
# The chance that a test among these cautions gives a false alarm.
FALSE_ALARMS = 0.01

_FEWEST_SPARE_ROWS = 4
_THIN_SHARE = 0.05
# Let s be the standard error of an entity's speed of adjustment, over that speed. The mean of the
# ratios has a relative bias of about these multiples of s^2 in simulations, and beyond the last
# figure none that an expansion can describe.
_CURVATURE = {None: 0.35, "kp1": 0.9, "kp2": 0.9, "dbc1": 0.15, "dbc2": 0.05, "jackknife": 1.5}
_NOISIEST_SPEED = 0.7


def sample_cautions(regressions: Regressions) -> Iterator[str]:
    """Say what was left out, and what the cross-section averages cannot do."""
    yield from regressions.omissions()
    if not regressions.averages:
        return
    design, rows = regressions.design, regressions.rows
    if (alone := rows.sum(axis=1, keepdims=True) == 1).any():
        yield (
            "The cross-section averages are one entity's own values at "
            f"{design.panel.describe(alone & rows)}. Drop those dates."
        )
    constant = INTERCEPT in regressions.fixed
    if common := [n for n in regressions.slopes if is_common(design, n, rows, constant)]:
        yield (
            f"{listing(common)} is the same for all entities, so the cross-section averages absorb "
            "its mean effect. It serves as a control, but its coefficient means nothing."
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
        fewer = "fewer averages (cce=, cce_lags=)" if regressions.averages else "fewer regressors"
        yield (
            f"The jackknife's halves have almost as many coefficients as rows: {width} for as few "
            f"as {half[thin].min()}, in {thin.sum():,} of {regressions.used.sum():,} entities "
            f"({labels.name} {listing(labels[thin])}). Its estimates can then be far off. Use "
            f"{fewer}, or no jackknife."
        )


def bias_caution(
    names: Sequence[str], bias: FloatArray, covariance: FloatArray, advice: str
) -> Iterator[BiasWarning]:
    """Warn if the `bias` of some slopes is large beside their standard errors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = pd.Series(bias / np.sqrt(np.diag(covariance)), list(names))
    ratios = ratios.drop([INTERCEPT, TREND], errors="ignore")
    if len(large := ratios[ratios > TOLERATED_BIAS].sort_values(ascending=False)):
        worst = large.index[0]
        yield BiasWarning(
            f"With so few dates, the finite-sample bias of {worst} may be about "
            f"{bias[names.index(worst)]:.2g}, or {large[worst]:.1f} standard errors, so the "
            f"intervals of {listing(large.index)} may miss. {advice}"
        )


def explosive_entities(regressions: Regressions, dynamics: Dynamics) -> Iterator[str]:
    """Name the entities whose lags add up to more than 1, by more than chance explains.

    Noise alone puts some estimates past 1 in any persistent panel, and harms no mean coefficient.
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
            f"{used.sum():,} entities ({labels.name} {listing(labels[explosive])}). These stay in "
            "the means, but have no long run. Look for a trend, a break or an outlier in them."
        )


def long_run_cautions(
    regressions: Regressions,
    dynamics: Dynamics,
    estimates: EntityEstimates,
    errors: FloatArray,
    correction: str | None,
) -> Iterator[PanelWarning]:
    """Say why the mean of the entities' long-run ratios, with its `errors`, may mislead."""
    ratios = estimates.long_run
    if ratios.empty:
        return
    means = ratios.to_numpy().mean(axis=0)
    steadier = "Compare long_run(method='ratio_of_means'), or use pooled_mean_group."
    if (unstable := estimates.unstable) is not None and len(unstable):
        moved = np.abs(means - ratios.drop(unstable).mean().to_numpy())
        if not np.all(moved <= TOLERATED_BIAS * errors):
            yield PanelWarning(
                f"The estimates are unstable for {len(unstable):,} of {len(ratios):,} entities "
                f"({unstable.name} {listing(unstable)}). Their ratios mean nothing, and move the "
                f"mean long run by about its standard error or more. {steadier}"
            )
            return
    speed = np.median(adjustment_speed(dynamics, estimates.params.to_numpy().T))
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
        direct = "" if correction == "dbc2" else "Where it applies, correction='dbc2' has least. "
        yield BiasWarning(
            f"The mean long run of {listing(ratios.columns[is_biased])} may have a finite-sample "
            f"bias of about {share:.0%}, which is large beside its standard error. {direct}"
            f"{steadier}"
        )
