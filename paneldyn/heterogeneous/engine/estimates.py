"""Each entity's short-run and long-run estimates, with or without a correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.dynamics.stability import are_stable
from paneldyn.errors import IdentificationError, PanelDataError, listing
from paneldyn.heterogeneous.engine import bias
from paneldyn.heterogeneous.engine.regressions import EntityFits, Regressions, partial_out
from paneldyn.panel import grid

# The order of the expansion behind each analytic correction.
ANALYTIC = {"kp1": 1, "kp2": 2, "dbc1": 1, "dbc2": 2}


@dataclass(frozen=True, eq=False)
class EntityEstimates:
    """The estimates, with a row for each entity that has a regression.

    Attributes
    ----------
    long_run : DataFrame
        It has no columns if the model has no linear long run.
    unstable : Index or None
        The entities with a root of 1 or more; None if the model is no linear autoregression.
    """

    params: pd.DataFrame
    long_run: pd.DataFrame
    unstable: pd.Index | None

    def means(self) -> pd.Series:
        """Return the mean coefficients, followed by the mean long-run effects."""
        effects = (f"the long run of {name}" for name in self.long_run.columns.tolist())
        means = [table.to_numpy().mean(axis=0) for table in (self.params, self.long_run)]
        return pd.Series(np.concatenate(means), [*self.params.columns.tolist(), *effects])


def estimate_entities(regressions: Regressions, correction: str | None) -> EntityEstimates:
    """Estimate every entity's coefficients and long-run effects."""
    fits, used, names = regressions.fits, regressions.used, regressions.names
    dynamics = read_dynamics(regressions.design, names)
    params, shift = fits.params[regressions.reported], None
    if correction == "jackknife":
        params = bias.jackknife(fits, regressions.halves)[regressions.reported]
    elif correction is not None:
        shift = _analytic_bias(regressions, dynamics, ANALYTIC[correction])
        params = params - shift
    labels = regressions.design.panel.entities[used]
    long_run = pd.DataFrame({}, labels, dtype=float)  # if there is none, long_run() says why
    if not dynamics.nonlinear:
        effects = dynamics.long_run(params)
        if shift is not None and correction in ("dbc1", "dbc2"):
            effects = _corrected_long_run(fits, dynamics, shift)
        long_run = pd.DataFrame(effects[:, used].T, labels, dynamics.labels)
    unstable = None
    if dynamics.is_autoregression and not dynamics.is_cumulative:
        unstable = labels[~are_stable(dynamics.weights(params[:, used]))]
    return EntityEstimates(pd.DataFrame(params[:, used].T, labels, names), long_run, unstable)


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


def entity_residuals(regressions: Regressions, params: FloatArray) -> FloatArray:
    """Return the grid of residuals at `params`, which are `names` by the entities in use.

    The averages, and the fixed terms with them, get the coefficients that fit best given these.
    """
    x, rows = regressions.x, regressions.rows
    weights = np.zeros(x.shape[1:])
    weights[np.array(regressions.reported)[:, None], regressions.used] = params
    resid = regressions.y - np.einsum("tjn,jn->tn", x, weights)
    if regressions.averages:
        resid = partial_out(resid[:, None], x[:, : regressions.n_nuisance], rows)[:, 0]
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
            f"{panel.describe(resumes)}. Keep one unbroken spell of each entity, or use "
            "correction='jackknife' or none."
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
            "correction overflows. Look for an outlier in their last rows, or drop them."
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
