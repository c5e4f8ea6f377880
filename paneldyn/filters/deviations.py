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


def clear_rows(values: FloatArray, kept: BoolArray) -> None:
    """Zero the rows of finite `values` that are not `kept`, in place."""
    for date in np.flatnonzero(~kept.all(axis=1)):
        values[date] *= kept[date].astype(float)


def differences(
    values: FloatArray, known: BoolArray, order: int = 1, out: FloatArray | None = None
) -> tuple[FloatArray, BoolArray]:
    """Difference `order` times. A gap is never bridged."""
    if order > 1:
        values, known = differences(values, known, order - 1)
    kept = np.zeros_like(known)
    np.logical_and(known[1:], known[:-1], out=kept[1:])
    changes = np.empty_like(values) if out is None else out
    changes[0] = 0.0
    np.subtract(values[1:], values[:-1], out=changes[1:])
    clear_rows(changes, kept)
    return changes, kept


def backward(values: FloatArray, known: BoolArray, order: int = 1) -> tuple[FloatArray, BoolArray]:
    """Return backward orthogonal deviations: scaled errors of prediction from earlier rows.

    The prediction is the mean of the entity's earlier rows, or with `order=2` their linear trend in
    calendar time (Qi 2017, equations 2.7 and 2.13).
    """
    return _deviations(values, known, order, slice(None))


def forward(
    values: FloatArray, known: BoolArray, order: int = 1, basis: BoolArray | None = None
) -> tuple[FloatArray, BoolArray]:
    """Return forward orthogonal deviations: scaled errors of prediction from later rows.

    With `basis`, a part of `known`, only those rows enter the predictions.
    """
    return _deviations(values, known, order, slice(None, None, -1), basis)


def _deviations(
    values: FloatArray,
    known: BoolArray,
    order: int,
    direction: slice,
    basis: BoolArray | None = None,
) -> tuple[FloatArray, BoolArray]:
    """Run through the dates with Welford's updates, which remove a constant exactly."""
    errors = np.empty(values.shape)
    weight = (known if basis is None else basis)[direction].astype(float)
    count = _sum_before(weight)
    kept = known[direction] & (count >= order)
    gain = weight / (count + 1.0)
    # The inverse variance of the error in predicting by the mean.
    precision = count * gain if basis is None else count * kept / (count + 1.0)
    if order == 2:
        dates = np.arange(len(known))[:, None]
        distance = dates - _sum_before(dates * weight) / np.maximum(count, 1.0)
        pull = count * gain * distance
        lever = kept * distance / np.where(kept, _sum_before(pull * distance), 1.0)
        precision = kept * precision / (1.0 + precision * distance * lever)
        comoment = np.zeros(values.shape[1:])
    scale, mean = np.sqrt(precision), np.zeros(values.shape[1:])
    for date, (value, error) in enumerate(zip(values[direction], errors[direction], strict=True)):
        change = value - mean
        if order == 2:
            np.multiply(change - comoment * lever[date], scale[date], out=error)
            comoment += change * pull[date]
        else:
            np.multiply(change, scale[date], out=error)
        change *= gain[date]
        mean += change
    return errors, kept[direction]


def _sum_before(values: FloatArray) -> FloatArray:
    # A loop over dates is several times faster than cumsum along the first axis.
    sums = np.empty(values.shape)
    sums[0] = 0.0
    for date in range(1, len(values)):
        np.add(sums[date - 1], values[date - 1], out=sums[date])
    return sums


def within(grid: FloatArray, order: int = 1) -> FloatArray:
    """Subtract each entity's mean (or trend, if `order=2`) from a grid with NaN where missing."""
    known = ~np.isnan(grid)
    count = np.maximum(known.sum(axis=0), 1)
    errors = grid - np.nansum(grid, axis=0) / count
    if order == 2:
        dates = within(np.where(known, np.arange(len(grid))[:, None], np.nan))
        spread = np.nansum(dates**2, axis=0)
        errors -= dates * np.nansum(dates * errors, axis=0) / np.where(spread > 0, spread, 1.0)
    return errors
