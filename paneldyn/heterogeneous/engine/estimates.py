"""Each entity's short-run and long-run estimates, with or without a correction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.stability import are_stable
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.heterogeneous.engine import bias
from paneldyn.heterogeneous.engine.least_squares import EntityFits, partial_out
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.heterogeneous.engine.robust_mean import pseudo_values
from paneldyn.inference.resampling import Counts
from paneldyn.panel import grid

# The order of the expansion behind each analytic correction.
ANALYTIC = {"kp1": 1, "kp2": 2, "dbc1": 1, "dbc2": 2}
# The most parts into which each jackknife splits an entity's rows.
PARTS: dict[str | None, int] = {"jackknife": 2, "thirds": 3}
# The chance that any entity of a stable panel is taken for explosive.
_FALSE_ALARM = 0.001
# With a larger share of explosive entities, the others do not represent the panel.
_MOST_EXPLOSIVE = 0.25


@dataclass(frozen=True, eq=False)
class EntityEstimates:
    """The estimates, with a row for each entity that has a regression.

    Attributes
    ----------
    params : DataFrame
        NaN where an entity's rows do not determine a coefficient.
    long_run : DataFrame
        NaN where an entity has no long run. It has no columns if the model has no linear one.
    unstable : Index or None
        The entities with a root of 1 or more; None if the model is no linear autoregression.
    without_ratio : Index or None
        The entities whose long run was blanked.
    has_long_run : bool
        Whether the mean of `long_run` represents the panel.
    is_robust : bool
        Whether the means are outlier-robust.
    """

    params: pd.DataFrame
    long_run: pd.DataFrame
    unstable: pd.Index | None
    without_ratio: pd.Index | None = None
    has_long_run: bool = True
    is_robust: bool = False

    @property
    def names(self) -> list[str]:
        """The names of the `means`."""
        effects = (f"the long run of {name}" for name in self.long_run.columns.tolist())
        return [*self.params.columns.tolist(), *effects]

    @cached_property
    def _figures(self) -> FloatArray:
        return np.hstack([summands(each, self.is_robust) for each in (self.params, self.long_run)])

    def mean_params(self) -> pd.Series:
        """Return the mean coefficients."""
        names = self.params.columns
        return pd.Series(known_means(self._figures[:, : len(names)]), names)

    def means(self) -> pd.Series:
        """Return the mean coefficients, followed by the mean long-run effects."""
        return pd.Series(known_means(self._figures), self.names)

    def means_of(self, counts: Counts) -> list[FloatArray | None]:
        """Return the plain `means` of some resamples; None for one that lacks a figure."""
        is_known = np.isfinite(self._figures)
        terms = np.hstack([np.where(is_known, self._figures, 0.0), is_known])
        sums = (np.split(count @ terms, 2) for count in counts)
        return [total / number if number.all() else None for total, number in sums]

    def influence(self) -> FloatArray:
        """Return how each entity moves the `means`, as figures by entities."""
        return mean_influence(self._figures).T

    def lone_figures(self) -> dict[str, str]:
        """Say which of the `means` have no standard error, as too few entities have the figure."""
        counts = np.count_nonzero(~np.isnan(self._figures), axis=0)
        counts[self.params.shape[1] :] *= self.has_long_run
        reason = "Fewer than two entities have such an estimate."
        return {name: reason for name, count in zip(self.names, counts, strict=True) if count < 2}

    def partial_regressors(self, dynamics: Dynamics) -> list[str]:
        """List the regressors of a dynamic model whose B(1) is not identified in some entities."""
        if not dynamics.is_dynamic:
            return []
        is_partial = (dynamics.sums != 0) @ self.params.isna().to_numpy().any(axis=0)
        return list(compress(dynamics.labels, is_partial))

    def matched(self, dynamics: Dynamics, regressor: str | None) -> EntityEstimates:
        """Blank the lags of y in the entities that lack the B(1) of a `regressor`, if one is named.

        A ratio of means, like a response, must take B(L) and A(L) over the same entities.
        """
        if regressor is None:
            return self
        in_total = dynamics.sums[dynamics.labels.index(regressor)] != 0
        is_lacking = self.params.isna().to_numpy() @ in_total
        is_blank = np.outer(is_lacking, dynamics.feedback.any(axis=0))
        return replace(self, params=self.params.mask(is_blank))

    def without_long_runs(
        self, unstable: pd.Index | None, dynamics: Dynamics, most: float = _MOST_EXPLOSIVE
    ) -> EntityEstimates:
        """Blank the long runs of the `unstable` entities.

        The panel has no long run if the share of unstable entities exceeds `most`, or if the mean
        coefficients are unstable.
        """
        if unstable is None:
            return self
        long_run = self.long_run
        if (is_unstable := long_run.index.isin(unstable)).any():
            long_run = long_run.copy()
            long_run.loc[is_unstable] = np.nan
        is_stable = dynamics.is_stable(self.mean_params().to_numpy())
        has_long_run = is_stable and bool(is_unstable.mean() <= most)
        return replace(self, long_run=long_run, without_ratio=unstable, has_long_run=has_long_run)


def summands(estimates: pd.DataFrame, is_robust: bool) -> FloatArray:
    """Return the values, entities by figures, whose plain means are the reported ones."""
    return (pseudo_values(estimates) if is_robust else estimates).to_numpy()


def known_means(values: FloatArray) -> FloatArray:
    """Return the column means over the entities (rows) that are not NaN; NaN if there are none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.count_nonzero(~np.isnan(values), axis=0)


def mean_influence(values: FloatArray) -> FloatArray:
    """Return each entity's (row's) influence on the column means, which pass over NaN.

    If only n of the N entities have a column, its influence is scaled so that N / (N - 1) times the
    sandwich equals s^2 / n, where s^2 is the variance of the n values.
    """
    known, total = np.isfinite(values), len(values)
    counts = np.where(known.sum(axis=0) > 1, known.sum(axis=0), np.nan)
    gaps = np.where(known, values - np.sum(values, axis=0, where=known) / counts, 0.0)
    return gaps * np.sqrt((total - 1) / (total * counts * (counts - 1)))


def estimate_entities(regressions: Regressions, correction: str | None) -> EntityEstimates:
    """Estimate every entity's coefficients and long-run effects."""
    fits, used, names = regressions.fits, regressions.used, regressions.names
    dynamics = regressions.dynamics
    params, shift = _solutions(regressions, correction), None
    if correction in ("dbc1", "dbc2"):
        shift = fits.params - params
    known = regressions.estimable(PARTS.get(correction, 1))
    labels = regressions.design.panel.entities[used]
    if dynamics.nonlinear:
        long_run = pd.DataFrame({}, labels, dtype=float)  # long_run() says why there is none
    else:
        if shift is not None:
            effects = _corrected_long_run(fits, dynamics, shift)
        elif correction in PARTS:
            with np.errstate(invalid="ignore"):  # a root of exactly 1 has an infinite ratio
                effects = bias.jackknife(regressions, dynamics.long_run, PARTS[correction])
        else:
            effects = dynamics.long_run(params)
        effects[(dynamics.sums != 0) @ ~known] = np.nan
        long_run = pd.DataFrame(effects[:, used].T, labels, dynamics.labels)
    unstable = None
    if dynamics.is_autoregression and not dynamics.is_cumulative:
        unstable = labels[~are_stable(dynamics.weights(params[:, used]))]
    params = np.where(known, params, np.nan)
    return EntityEstimates(pd.DataFrame(params[:, used].T, labels, names), long_run, unstable)


def _solutions(regressions: Regressions, correction: str | None) -> FloatArray:
    """Return the corrected coefficients by entities, with zero for a collinear column."""
    if correction in PARTS:
        return bias.jackknife(regressions, lambda params: params, PARTS[correction])
    params = regressions.fits.params[regressions.reported]
    if correction is None:
        return params
    return params - _analytic_bias(regressions, regressions.dynamics, ANALYTIC[correction])


def is_first_order(dynamics: Dynamics) -> bool:
    """Say whether one regressor holds the first lag of y, and y enters in no other way."""
    columns = dynamics.dependent.columns
    lags = [(columns[name].first, columns[name].last) for name in dynamics.lag_columns]
    return dynamics.is_autoregression and lags == [(1, 1)] and len(dynamics.own) == 2


def adjustment_speed(dynamics: Dynamics, params: np.ndarray) -> np.ndarray:
    """Return 1 less the weights of the lags of y: the share of a gap that closes in one date."""
    return 1 - dynamics.weights(params).sum(axis=0)


def speed_variance(regressions: Regressions, dynamics: Dynamics) -> FloatArray:
    """Return the least squares variance of each entity's `adjustment_speed`."""
    fits, weights = regressions.fits, dynamics.feedback.sum(axis=0) / dynamics.own[0]
    return fits.variance * np.sum(np.tensordot(weights, fits.root[regressions.reported], 1) ** 2, 0)


def explosive_entities(
    regressions: Regressions, dynamics: Dynamics, n_tests: int | None = None
) -> pd.Index:
    """Return the entities whose speed of adjustment is significantly below zero.

    An estimate that is unstable only by chance keeps its ratio. Leaving such ratios out would
    select on the estimation error, and bias the mean long run. The critical value allows for
    `n_tests` entities; by default, for those in use.
    """
    used = regressions.used
    speed = adjustment_speed(dynamics, regressions.fits.params[regressions.reported])[used]
    df = np.maximum(regressions.rows.sum(axis=0)[used] - regressions.x.shape[1], 1)
    critical = special.stdtrit(df, _FALSE_ALARM / (n_tests or len(speed)))
    is_explosive = speed < critical * np.sqrt(speed_variance(regressions, dynamics)[used])
    return regressions.design.panel.entities[used][is_explosive]


def entity_residuals(regressions: Regressions, params: FloatArray) -> FloatArray:
    """Return the grid of residuals at `params`, which are `names` by the entities in use.

    Some coefficients are refitted by least squares, given the rest: every coefficient that is NaN
    and, in a model with cross-section averages, those of the averages, intercept and trend.
    """
    x, rows = regressions.x, regressions.rows
    weights = np.zeros(x.shape[1:])
    weights[np.array(regressions.reported)[:, None], regressions.used] = params
    is_free = np.isnan(weights)
    is_free[: regressions.n_nuisance] |= bool(regressions.averages)
    resid = regressions.y - np.einsum("tjn,jn->tn", x, np.nan_to_num(weights))
    if (some := is_free.any(axis=1)).any():
        free = x[:, some] * (is_free & regressions.fits.independent)[some]
        resid = partial_out(resid[:, None], free, rows)[:, 0]
    return np.where(rows, resid, np.nan)


def _analytic_bias(regressions: Regressions, dynamics: Dynamics, order: int) -> FloatArray:
    """Return the bias of least squares to order 1/T or 1/T^2, as columns by entities."""
    rows, fits, panel = regressions.rows, regressions.fits, regressions.design.panel
    if not is_first_order(dynamics):
        raise IdentificationError(
            "The lag of the dependent variable is constant or collinear within every entity, so "
            "there is no bias to correct. Remove the regressor that repeats it."
        )
    resumes = rows & ~grid.shift(rows, 1, False)
    resumes[rows.argmax(axis=0), np.arange(rows.shape[1])] = False
    if resumes.any():
        raise PanelDataError(
            "The analytic corrections need consecutive rows, but the sample has a gap before "
            f"{panel.describe(resumes)}. Pass gaps='longest' to keep each entity's longest run."
        )
    lag, root = regressions.names.index(dynamics.lag_columns[0]), dynamics.weights(fits.params)[0]
    # The expansions take the lag in the units of the left side, unlike in I(100 * D.y) ~ L.y.
    x, units = regressions.x, np.ones((len(regressions.names), 1))
    units[lag] = dynamics.own[0] / dynamics.feedback[1, lag]
    if units[lag, 0] != 1:
        x = x * units
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        shift = units * bias.kiviet_phillips(x, rows, fits, lag, root, order)
    if (failed := regressions.used & ~np.isfinite(shift).all(axis=0)).any():
        raise IdentificationError(
            f"The entities {listing(panel.entities[failed])} are so explosive that their "
            "correction overflows. Leave out those entities with subset=."
        )
    return shift


def _corrected_long_run(fits: EntityFits, dynamics: Dynamics, shift: FloatArray) -> FloatArray:
    """Correct the long run of least squares directly; `shift` is the bias of its coefficients."""
    feedback, sums = dynamics.feedback.sum(axis=0), dynamics.sums
    adjustment = dynamics.polynomial(fits.params).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        lag = int(np.abs(feedback).argmax())
        with_lag = feedback[lag] * fits.variance * fits.inverse_gram()[lag]
        moments = [(feedback @ values, sums @ values) for values in (shift, with_lag)]
        return bias.direct_long_run(dynamics.long_run(fits.params), adjustment, *moments)
