"""How much bias is left in an estimate from a dynamic model, to decide whether to warn.

In A(L) y = ... + e, a regressor p(L) y holds the past errors as C e, with C = p(L) / A(L). Write
an entity's regressors as X = Q R^-1 with orthonormal Q, and let r be the lag's row of R. To order
1/T, least squares then has the bias

    -sigma^2 R (tr(G) I + G) r,        G = Q'CQ,

added up over the lags of y (Kiviet and Phillips 1993). It takes the other regressors as
strictly exogenous. Here A(L) is that of the mean coefficients, which is steadier than each
entity's own and good enough for a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.stability import companion_roots
from paneldyn.heterogeneous.engine.regressions import Regressions

# The bias of the parameters, as a function of the coefficients of A(L).
BiasAt: TypeAlias = Callable[[FloatArray], FloatArray]

_MOST_ENTITIES = 500
# What a correction leaves of the first-order bias: this multiple of the bias of the lags' sum,
# plus that multiple of the same over the speed of adjustment. Both are fitted to simulations, and
# scripts/long_panel_simulations.py measures how well the warning then does.
_SHARE_LEFT = {1: (3.5, 0.2), 2: (2.7, 0.08)}


def has_lag_bias(dynamics: Dynamics) -> bool:
    """Say whether the expansion applies: the regressors have lags of y, and no leads of it."""
    columns = dynamics.dependent.columns
    lags = [columns[name].first for name in dynamics.lag_columns]
    return bool(lags) and min(lags) > 0


def remaining_bias(
    dynamics: Dynamics,
    params: FloatArray,
    bias_at: BiasAt,
    *,
    order: int = 0,
    halves: Sequence[BiasAt] = (),
) -> FloatArray:
    """Return the size of the bias in `params`, given the first-order bias of least squares.

    Parameters
    ----------
    order : int
        That of the analytic correction in `params`; 0 for none.
    halves : list of callable
        If `params` is jackknifed, the first-order bias of the estimates on each half.
    """
    bias = bias_at(polynomial := _stable_polynomial(dynamics, params))
    if not order and not halves:
        return np.abs(bias_at(_stable_polynomial(dynamics, params - bias)))
    of_lags = abs(dynamics.feedback.sum(axis=0) @ bias / polynomial[0])
    if halves:
        # The jackknife is exact only if the bias doubles when the rows are halved.
        of_halves = np.mean([half(polynomial) for half in halves], axis=0)
        return np.abs(2 * bias - of_halves) + of_lags * np.abs(bias)
    speed = max(polynomial.sum() / polynomial[0], of_lags, np.finfo(float).tiny)
    absolute, relative = _SHARE_LEFT[order]
    return np.abs(bias) * min(of_lags * (absolute + relative / speed), 1.0)


def mean_bias(
    regressions: Regressions, dynamics: Dynamics, root: FloatArray, rows: BoolArray
) -> BiasAt:
    """Return the first-order bias of the mean of the entities' estimates on `rows`.

    `root` is each entity's R, as columns by columns by entities.
    """
    places, variance = regressions.reported, regressions.fits.variance
    lag = places[dynamics.names.index(dynamics.lag_columns[0])]
    entities = typical_entities(regressions.used, variance * np.sum(root[lag] ** 2, axis=0))
    root = root[..., entities]
    basis = orthonormal(regressions.x[..., entities], root, rows[:, entities])

    def bias_at(polynomial: FloatArray) -> FloatArray:
        total = np.zeros(root.shape[1:])
        for j, accumulated in accumulate_by_lag(basis, dynamics, polynomial):
            row = root[places[j]]
            total += np.einsum("tjn,tjn->n", basis, accumulated) * row
            total += np.einsum("tjn,tn->jn", basis, np.einsum("tjn,jn->tn", accumulated, row))
        return -np.einsum("ijn,jn->i", root[places], total * variance[entities]) / len(entities)

    return bias_at


def typical_entities(used: BoolArray, key: FloatArray) -> IntArray:
    """Choose a few hundred entities at even quantiles of `key`, so that labels do not matter."""
    entities = np.flatnonzero(used)
    if len(entities) <= _MOST_ENTITIES:
        return entities
    ranks = (np.arange(_MOST_ENTITIES) + 0.5) * len(entities) / _MOST_ENTITIES
    return entities[np.argsort(key[entities])[ranks.astype(int)]]


def orthonormal(x: FloatArray, root: FloatArray, rows: BoolArray) -> FloatArray:
    """Return Q = XR, as dates by columns by entities, and zero outside `rows`."""
    columns = np.where(rows[:, None], x, 0.0).transpose(2, 0, 1)
    return np.ascontiguousarray((columns @ root.transpose(2, 0, 1)).transpose(1, 2, 0))


def accumulate_by_lag(
    basis: FloatArray, dynamics: Dynamics, polynomial: FloatArray
) -> Iterator[tuple[int, FloatArray]]:
    """Yield the place of each lag of y among the parameters, with its C times `basis`."""
    filtered = basis / polynomial[0]
    weights = [(lag, -polynomial[lag] / polynomial[0]) for lag in np.flatnonzero(polynomial)[1:]]
    for date in range(1, len(filtered)):
        for lag, weight in weights:
            if lag <= date:
                filtered[date] += weight * filtered[date - lag]
    for j in np.flatnonzero(dynamics.feedback.any(axis=0)):
        accumulated = np.zeros(basis.shape)
        for lag in np.flatnonzero(dynamics.feedback[:, j]):
            accumulated[lag:] += dynamics.feedback[lag, j] * filtered[:-lag]
        yield int(j), accumulated


def _stable_polynomial(dynamics: Dynamics, params: FloatArray) -> FloatArray:
    """Return A(L), with its roots drawn in to the unit circle if any is explosive."""
    largest = max(np.abs(companion_roots(dynamics.weights(params))[0]), 1.0)
    polynomial = dynamics.polynomial(params)
    return polynomial / largest ** np.arange(len(polynomial))
