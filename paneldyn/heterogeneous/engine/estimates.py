"""Each entity's short-run and long-run estimates, with or without a correction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing
from paneldyn.formula.dynamics import read_dynamics
from paneldyn.heterogeneous.autoregression import Autoregression, read_autoregression
from paneldyn.heterogeneous.engine import bias
from paneldyn.heterogeneous.engine.least_squares import partial_out
from paneldyn.heterogeneous.engine.regressions import Regressions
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
        The entities with a root of 1 or more; None if the dynamics are not linear.
    """

    params: pd.DataFrame
    long_run: pd.DataFrame
    unstable: pd.Index | None


def estimate_entities(regressions: Regressions, correction: str | None) -> EntityEstimates:
    """Estimate every entity's coefficients and long-run effects."""
    fits, used, names = regressions.fits, regressions.used, regressions.names
    autoregression = read_autoregression(regressions.design, names)
    params, shift = fits.params[regressions.reported], None
    if correction == "jackknife":
        params = bias.jackknife(fits, regressions.halves)[regressions.reported]
    elif correction is not None:
        shift = _analytic_bias(regressions, autoregression, ANALYTIC[correction])
        params = params - shift
    direct = shift if correction in ("dbc1", "dbc2") else None
    labels = regressions.design.panel.entities[used]
    effects = {name: row[used] for name, row in _long_run(regressions, params, direct).items()}
    return EntityEstimates(
        pd.DataFrame(params[:, used].T, labels, names),
        pd.DataFrame(effects, labels, dtype=float),
        None if autoregression is None else labels[autoregression.unstable(params[:, used])],
    )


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


def _analytic_bias(
    regressions: Regressions, autoregression: Autoregression | None, order: int
) -> FloatArray:
    rows, fits, panel = regressions.rows, regressions.fits, regressions.design.panel
    if autoregression is None or autoregression.order != 1:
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
    lag, root = int(autoregression.loadings.argmax()), autoregression.weights(fits.params)[0]
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        shift = bias.kiviet_phillips(regressions.x, rows, fits, lag, root, order)
    if (failed := regressions.used & ~np.isfinite(shift).all(axis=0)).any():
        raise IdentificationError(
            f"The entities {listing(panel.entities[failed])} are so explosive that their "
            "correction overflows. Look for an outlier in their last rows, or drop them."
        )
    return shift


def _long_run(
    regressions: Regressions, params: FloatArray, shift: FloatArray | None
) -> dict[str, FloatArray]:
    """Form the ratios of `params`, or correct those of least squares for the bias `shift`."""
    names, fits = regressions.names, regressions.fits
    try:
        dynamics = read_dynamics(regressions.design, names)
    except FormulaError:
        return {}  # long_run() says why, should it be asked
    feedback = np.isin(names, dynamics.feedback).astype(float)
    groups = [np.isin(names, group) for group in dynamics.effects.values()]
    sums = np.array(groups, dtype=float).reshape(-1, len(names))
    params = params if shift is None else fits.params
    adjustment = dynamics.own - feedback @ params
    with np.errstate(divide="ignore", invalid="ignore"):
        effects = sums @ params / adjustment
        if shift is not None:
            with_lag = fits.variance * fits.inverse_gram()[feedback.argmax()]
            moments = [(feedback @ values, sums @ values) for values in (shift, with_lag)]
            effects = bias.direct_long_run(effects, adjustment, *moments)
    return dict(zip(dynamics.effects, effects, strict=True))
