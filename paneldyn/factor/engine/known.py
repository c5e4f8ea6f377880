"""Factors that are known: a constant for the entity effects, and a line for the entity trends.

`n_known` counts them, so it is 0, 1 or 2. `dates` are the equations' places on the calendar.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.filters import deviations


def known_factors(dates: IntArray, n_known: int) -> FloatArray:
    """Return D, of dates by known factors. Its columns are orthogonal, with mean squares of one."""
    trend = (dates - dates.mean()) / (dates.std() or 1.0)
    return np.column_stack([np.ones(len(dates)), trend])[:, :n_known]


def without_known(values: FloatArray, used: BoolArray, dates: IntArray, n_known: int) -> FloatArray:
    """Take forward orthogonal deviations of dates by columns by entities, zero where there is none.

    Each row is its own error of prediction from the known factors and the later rows.
    """
    places = dates - dates[0]
    spaced = np.zeros((places[-1] + 1, *values.shape[1:]))
    is_used = np.zeros((len(spaced), used.shape[1]), dtype=bool)
    spaced[places], is_used[places] = values, used
    errors, kept = deviations.forward(spaced, is_used, n_known)
    return (errors * kept[:, None])[places]


def known_filter(dates: IntArray, n_known: int) -> FloatArray:
    """Return `without_known` as a matrix with orthonormal rows; the identity if none is known."""
    identity, used = np.eye(len(dates)), np.ones((len(dates), 1), dtype=bool)
    if not n_known:
        return identity
    return without_known(identity[..., None], used, dates, n_known)[:-n_known, :, 0]
