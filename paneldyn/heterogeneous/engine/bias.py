"""The small-sample bias of each entity's dynamic regression, its corrections, and what they leave.

The expansions are Kiviet and Phillips's (1993, 2012), as in Qi (2017, chapter 4). In their
notation C is the matrix that accumulates past errors into the lag of y, H = CC', and Z is the
regressors with the errors switched off. No T-by-T matrix is formed: C is applied as a recursion.

The bias that is left in an estimate decides whether to warn.
In A(L) y = ... + e, a regressor p(L) y holds the past errors as C e, with C = p(L) / A(L). Write
an entity's regressors as X = Q R^-1 with orthonormal Q, and let r be the lag's row of R. To order
1/T, least squares then has the bias

    -sigma^2 R (tr(G) I + G) r,        G = Q'CQ,

added up over the lags of y (Kiviet and Phillips 1993). It takes the other regressors as
strictly exogenous. Here A(L) comes from the mean coefficients, which is steadier than each
entity's own and good enough for a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.stability import companion_roots
from paneldyn.heterogeneous.engine.least_squares import EntityFits, entity_blocks, fit_entities
from paneldyn.heterogeneous.engine.regressions import Regressions

# The bias of the parameters, as a function of the coefficients of A(L).
BiasAt: TypeAlias = Callable[[FloatArray], FloatArray]

_MOST_ENTITIES = 500
# An analytic correction of order 1 or 2 leaves the share b (c1 + c2 / speed) of the first-order
# bias, where b is the bias of the lag coefficients' sum. The constants (c1, c2) are fitted to
# simulations, and scripts/long_panel_simulations.py measures how well the warning then does.
_SHARE_LEFT = {1: (3.5, 0.2), 2: (2.7, 0.08)}


def jackknife(
    regressions: Regressions, figure: Callable[[FloatArray], FloatArray], parts: int
) -> FloatArray:
    """Jackknife a `figure` of each entity's estimates, with the `parts` weighted by length."""
    places = regressions.reported
    (weight, (whole,)), *splits = regressions.splits(parts)
    total = weight * figure(whole.params[places])
    for weight, fits in splits:
        rows = np.maximum(sum(fit.nobs for fit in fits), 1)
        total += weight * sum(fit.nobs * figure(fit.params[places]) for fit in fits) / rows
    return total


def kiviet_phillips(
    x: FloatArray, rows: BoolArray, fits: EntityFits, lag: int, root: FloatArray, order: int
) -> FloatArray:
    """Return the bias of `fits.params` to order 1/T or 1/T^2, as columns by entities.

    Column `lag` of `x` is the lag of y, and `root` its weight in each entity's autoregression.
    An entity's `rows` must be consecutive.
    """
    n_dates, width, n_entities = x.shape
    others = [j for j in range(width) if j != lag]
    variance, bias = fits.variance, np.empty((width, n_entities))
    for block in entity_blocks(n_entities, n_dates * width):
        mask = rows[:, block]
        columns = np.where(mask[:, None] & fits.independent[:, block], x[:, :, block], 0.0)
        errors = _accumulate(fits.resid[:, block], root[block], mask)
        bias[[lag, *others], block] = _bias(
            columns[:, lag] - errors, columns[:, others], mask, root[block], variance[block], order
        )
    return bias


def direct_long_run(
    effects: FloatArray,
    adjustment: FloatArray,
    bias: tuple[FloatArray, FloatArray],
    covariance: tuple[FloatArray, FloatArray],
) -> FloatArray:
    """Correct the long-run `effects` themselves, where `adjustment` is 1 less the lag's weight.

    `bias` holds the bias of the lag's coefficient, and the bias of the effects' numerators.
    `covariance` holds the variance of the lag's coefficient, and its covariance with the
    numerators. All are evaluated at the least squares estimates.
    """
    # The sign is Qi's: this is not 1 less the corrected weight, and the tables need it so.
    scale = adjustment - bias[0]
    first_order = (bias[1] + effects * bias[0]) / scale
    return effects - first_order - (covariance[1] + effects * covariance[0]) / scale**2


def _bias(
    path: FloatArray, x: FloatArray, mask: BoolArray, root: FloatArray, s: FloatArray, order: int
) -> FloatArray:
    """Evaluate the expansion in the basis in which the expected cross products are I."""
    trace, *traces = _traces(root, mask)
    projection = fit_entities(path, x, mask)
    r = 1 / (projection.rss + s * trace)
    orthonormal = np.einsum("tin,ijn->tjn", x, projection.root)
    z = np.concatenate([(projection.resid * np.sqrt(r))[:, None], orthonormal], axis=1)
    expansion = (_first_order if order == 1 else _second_order)(z, mask, root, s * r, traces)
    of_lag = s * r * expansion[0]
    of_others = s * np.sqrt(r) * _times(projection.root, expansion[1:])
    return np.vstack([of_lag, of_others - projection.params * of_lag])


def _first_order(
    z: FloatArray, mask: BoolArray, root: FloatArray, w: FloatArray, traces: list[FloatArray]
) -> FloatArray:
    """Return -(tr(A) + 2 w tr(HC)) e1 - A e1, with A = Z'CZ, as columns by entities.

    `z` is dates by columns by entities, in the basis of `_bias`; e1 picks its first column, the
    lag. `w` is the errors' variance in that basis, and `traces` are those of HC, HH and HHC.
    """
    a = _cross(z, _accumulate(z, root, mask))
    expansion = -a[:, 0]
    expansion[0] -= np.trace(a) + 2 * w * traces[0]
    return expansion


def _second_order(
    z: FloatArray, mask: BoolArray, root: FloatArray, w: FloatArray, traces: list[FloatArray]
) -> FloatArray:
    """Return the expansion to order 1/T^2 as a polynomial in `w`; see `_first_order`.

    It is built from four matrices of columns by columns, A = Z'CZ, B = Z'HZ, E = Z'HCZ and
    G = Z'HC'Z, and the traces t1 = tr(HC), t2 = tr(HH) and t3 = tr(HHC):

        -(A e1 + tr(A) e1) + w `second` + w^2 `third` - 12 w^3 t1 t2 e1.

    A name such as `a1` is A e1, and index 0 of a vector is its multiple of e1.
    """
    t1, t2, t3 = traces
    cz, ctz = _accumulate(z, root, mask), _discount(z, root, mask)  # CZ and C'Z
    hz = _accumulate(ctz, root, mask)
    a, b, e, g = _cross(z, cz), _cross(z, hz), _cross(hz, cz), _cross(hz, ctz)
    tr_a, tr_b, a1, b1 = np.trace(a), np.trace(b), a[:, 0], b[:, 0]
    ba1, ba1_transposed = _times(b, a1), _times(b, a[0])

    second = 2 * (e[:, 0] + g[:, 0] + g[0] - ba1 - ba1_transposed - _times(a, b1))
    second -= (tr_b + b1[0]) * a1 + 2 * (tr_a + a1[0]) * b1
    second[0] += 2 * (np.trace(e) + np.trace(g) - t1 - np.einsum("ijn,jin->n", b, a))
    second[0] += 4 * (e[0, 0] - ba1[0]) + 2 * (g[0, 0] - ba1_transposed[0])
    second[0] -= tr_a * (tr_b + b1[0]) + 2 * tr_b * a1[0]

    third = -2 * t2 * a1 - 8 * t1 * b1
    third[0] += 8 * t3 - t2 * (2 * tr_a + 8 * a1[0]) - t1 * (4 * tr_b + 12 * b1[0])

    expansion = -a1 + w * second + w**2 * third
    expansion[0] -= tr_a + 12 * w**3 * t1 * t2
    return expansion


def _traces(root: FloatArray, mask: BoolArray) -> list[FloatArray]:
    """Return the traces of H, HC, HH and HHC.

    H[t, u] is root^|t - u| times the earlier of its two diagonal entries, and the derivative of
    C in `root` is CC. So HC and HHC follow from the derivatives of H and HH.
    """
    square, ones = root**2, mask.astype(float)
    diagonal, ahead = _accumulate(ones, square, mask), _discount(ones, square, mask)
    spread = 1 + 2 * square * ahead
    slope = _accumulate(diagonal, square, mask) * spread
    slope += diagonal * (ahead + square * _discount(ahead, square, mask))
    terms = [ones, root * ahead, diagonal * spread, root * slope]
    return [np.sum(diagonal * term, axis=0) for term in terms]


def _accumulate(values: FloatArray, root: FloatArray, mask: BoolArray) -> FloatArray:
    """Multiply by C: add up each date's past, with weights 1, root, root^2 and so on."""
    sums = np.zeros(values.shape)
    for date in range(1, len(values)):
        sums[date] = (root * sums[date - 1] + values[date - 1]) * mask[date]
    return sums


def _discount(values: FloatArray, root: FloatArray, mask: BoolArray) -> FloatArray:
    """Multiply by C', which adds up each date's future."""
    return _accumulate(values[::-1], root, mask[::-1])[::-1]


def _cross(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.einsum("tin,tjn->ijn", left, right)


def _times(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    return np.einsum("ijn,jn->in", matrix, vector)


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
        The order of the analytic correction in `params`; 0 for none.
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
