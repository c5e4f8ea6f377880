"""The one test of whether an autoregression is stable, so that its shocks die out."""

from __future__ import annotations

import numpy as np

from paneldyn._typing import BoolArray, FloatArray

# A root this close to the unit circle is a unit root, up to the rounding error of its estimate.
_LARGEST_STABLE = 1 - 1e-9


def companion_roots(weights: FloatArray) -> np.ndarray:
    """Return the eigenvalues of the companion matrix, largest modulus first.

    `weights` has the coefficient of each lag, or for a system lags by equations by variables.
    """
    matrices = weights[:, None, None] if weights.ndim == 1 else weights
    lags, count, _ = matrices.shape
    companion = np.eye(lags * count, k=-count)
    companion[:count] = matrices.swapaxes(0, 1).reshape(count, -1)
    roots = np.linalg.eigvals(companion)
    return roots[np.lexsort((-roots.imag, -np.abs(roots)))]


def is_stable(weights: FloatArray, leads: int = 0) -> bool:
    """Say whether all of `companion_roots` lie inside the unit circle.

    An equation with `leads` of its variable has one stable solution if exactly `leads` roots lie
    outside (Blanchard and Kahn 1980). Its `weights` are those of the equation solved for the
    longest lead.
    """
    if not np.isfinite(weights).all():
        return False
    moduli = np.abs(companion_roots(weights)) if len(weights) else np.zeros(0)
    return bool((moduli[leads:] < _LARGEST_STABLE).all() and (moduli[:leads] > 1).all())


def are_stable(weights: FloatArray) -> BoolArray:
    """Give the verdict of `is_stable` for many single equations, from lags by equations.

    Levinson's recursion, run backwards, needs no eigenvalues: an autoregression is stable if
    none of its partial autocorrelations reaches 1.
    """
    weights = weights / _LARGEST_STABLE ** np.arange(1, len(weights) + 1)[:, None]
    stable = np.ones(weights.shape[1], dtype=bool)
    while len(weights):
        stable &= np.abs(weights[-1]) < 1
        last, rest = np.where(stable, weights[-1], 0.0), weights[:-1]
        weights = (rest + last * rest[::-1]) / (1 - last**2)
    return stable
