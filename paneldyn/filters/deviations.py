"""Differences and orthogonal deviations on arrays of dates by columns by entities.

Each filter takes `values` with zeros in the missing rows and `known`, of dates by entities. It
returns the filtered values, with zeros in the rows that it loses, and the mask of the other rows.
`order` is 1 to remove an entity's constant and 2 to remove its linear trend.
"""

from __future__ import annotations

import numpy as np

from paneldyn._typing import BoolArray, FloatArray


def zero_filled(values: FloatArray, known: BoolArray) -> FloatArray:
    """Put zeros in the rows that are not `known`, as the filters expect."""
    return np.where(known[:, None], values, 0.0)


def differences(
    values: FloatArray, known: BoolArray, order: int = 1
) -> tuple[FloatArray, BoolArray]:
    """Difference `order` times. A gap is never bridged."""
    for _ in range(order):
        kept = np.zeros_like(known)
        np.logical_and(known[1:], known[:-1], out=kept[1:])
        changes = np.empty_like(values)
        changes[0] = 0.0
        np.subtract(values[1:], values[:-1], out=changes[1:])
        changes *= kept[:, None].astype(float)
        values, known = changes, kept
    return values, known


def backward(values: FloatArray, known: BoolArray, order: int = 1) -> tuple[FloatArray, BoolArray]:
    """Return the standardised errors of predicting each row from the entity's earlier rows.

    The prediction is their mean, or their line in calendar time (Qi 2017, equations 2.7 and 2.13).
    """
    weight = known.astype(float)
    count = _sum_before(weight)
    kept = known & (count >= order)
    count = np.maximum(count, 1.0)
    # Measuring from the entity's first value removes a constant exactly, and saves digits.
    first = np.take_along_axis(values, known.argmax(axis=0)[None, None], axis=0)
    values = (values - first) * weight[:, None]
    mean = _sum_before(values) / count[:, None]
    errors, variance = values - mean, 1.0 + 1.0 / count
    if order == 2:
        dates = (np.arange(len(known))[:, None] - known.argmax(axis=0)) * weight
        centre = _sum_before(dates) / count
        spread = np.where(kept, _sum_before(dates**2) - count * centre**2, 1.0)
        comoment = _sum_before(values * dates[:, None]) - mean * (count * centre)[:, None]
        errors -= comoment * ((dates - centre) / spread)[:, None]
        variance += (dates - centre) ** 2 / spread
    errors *= (kept / np.sqrt(variance))[:, None]
    return errors, kept


def forward(values: FloatArray, known: BoolArray, order: int = 1) -> tuple[FloatArray, BoolArray]:
    """Return the standardised errors of predicting each row from the entity's later rows."""
    errors, kept = backward(values[::-1], known[::-1], order)
    return errors[::-1], kept[::-1]


def _sum_before(values: FloatArray) -> FloatArray:
    # A loop over dates is several times faster than cumsum along the first axis.
    sums = np.empty(values.shape)
    sums[0] = 0.0
    for date in range(1, len(values)):
        np.add(sums[date - 1], values[date - 1], out=sums[date])
    return sums


def within(grid: FloatArray, order: int = 1) -> FloatArray:
    """Subtract each entity's mean, or its line, from one grid in which NaN marks missing values."""
    known = ~np.isnan(grid)
    count = np.maximum(known.sum(axis=0), 1)
    errors = grid - np.nansum(grid, axis=0) / count
    if order == 2:
        dates = within(np.where(known, np.arange(len(grid))[:, None], np.nan))
        spread = np.nansum(dates**2, axis=0)
        errors -= dates * np.nansum(dates * errors, axis=0) / np.where(spread > 0, spread, 1.0)
    return errors
