"""Deterministic starting values for the coefficients."""

from __future__ import annotations

import numpy as np

from paneldyn._linalg import pivoted_inverse
from paneldyn._typing import FloatArray
from paneldyn.factor.engine.observations import Observations


def starting_values(data: Observations, n_known: int) -> FloatArray:
    """Cross a grid for the first lag of y with multiples of the others' pooled OLS slopes."""
    gram, k = data.column_gram(), data.n_coefficients
    lag, unit = _own_lag(data)
    if lag is None:
        slopes = pivoted_inverse(gram[1:, 1:]) @ gram[1:, 0]
        within = data.column_gram(max(n_known, 1))
        root_within = pivoted_inverse(within[1:, 1:] + 1e-6 * gram[1:, 1:])
        anchors = [slopes, root_within @ within[1:, 0]]
        return np.array([m * anchor for anchor in anchors for m in (-0.5, 0, 0.5, 1, 1.5, 2)])
    if k == 1:
        return unit * np.linspace(-0.7, 1.2, 20)[:, None]
    others = np.delete(np.arange(1, k + 1), lag - 1)
    on_y, on_lag = gram[[0, lag]][:, others] @ pivoted_inverse(gram[np.ix_(others, others)])
    alpha, multiple = np.repeat(unit * np.linspace(0, 1, 5), 4), np.tile([0, 0.5, 1, 1.5], 5)
    return np.insert(multiple[:, None] * (on_y - np.outer(alpha, on_lag)), lag - 1, alpha, axis=1)


def _own_lag(data: Observations) -> tuple[int | None, float]:
    """Find the shortest lag of y, and what a coefficient of 1 on it is in standardised units."""
    for distance in range(1, data.n_equations):
        dates, columns = np.nonzero(data.links[distance:] == data.links[:-distance, :1])
        if len(dates):
            date, column = dates[0], int(columns[0])
            sizes = data.selectors[[0, column], [date, date + distance], data.links[date, 0]]
            return column, float(sizes[0] / sizes[1]) if sizes.all() else 1.0
    return None, 1.0
