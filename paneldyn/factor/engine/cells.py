"""Recognise a variable at one date wherever it recurs among the columns of a model.

A cell is one variable at one date. It has one covariance with the loadings, whether it appears as
y at t, as L.y at t + 1, or as a trait that never changes, and that is what identifies the factor
models. Cells are matched by their values, so a lag that the user made by hand is found too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray, IntArray

# Among fewer entities than this, two cells can be proportional by chance.
FEWEST_ENTITIES = 10
_PROBE = 256
_SAME = 1e-12


class Cells(NamedTuple):
    """Distinct cells, with ``columns[t, j] = ratio[t, j] * values[place[t, j]]``.

    `place` is -1 where no entity has the column at that date.
    """

    values: FloatArray
    place: IntArray
    ratio: FloatArray


def find_cells(columns: FloatArray) -> Cells:
    """Merge the rows of an array of dates by columns by entities that are multiples of another."""
    n_dates, n_columns, n_entities = columns.shape
    rows = columns.reshape(-1, n_entities)
    probe = rows[:, :: -(-n_entities // _PROBE)]
    alike = _may_be_proportional(probe)
    # Dummies for dates give many rows of zeros, which are multiples of nothing.
    blank = [j for j in np.flatnonzero(~(np.abs(probe) > 0).any(axis=1)) if _is_zero(rows[j])]
    alike[blank] = alike[:, blank] = False
    place, ratio = np.full(len(rows), -1), np.ones(len(rows))
    values: list[FloatArray] = []
    for position, row in enumerate(rows):
        if np.isnan(row).all():
            continue
        for other in range(position - position % n_columns, position):
            # Merging must not fill in values that are missing from one of the two cells.
            if alike[position, other]:
                alike[position, other] = np.array_equal(np.isnan(row), np.isnan(rows[other]))
        earlier = place[:position][alike[position, :position]]
        for cell in dict.fromkeys(earlier[earlier >= 0].tolist()):
            if multiple := _multiple(row, values[cell]):
                place[position], ratio[position] = cell, multiple
                if (missing := np.isnan(values[cell])).any():
                    values[cell] = np.where(missing, row / multiple, values[cell])
                break
        else:
            place[position] = len(values)
            values.append(row)
    shape = (n_dates, n_columns)
    return Cells(np.array(values), place.reshape(shape), ratio.reshape(shape))


def _is_zero(row: FloatArray) -> bool:
    return not (np.abs(row) > 0).any()


def _may_be_proportional(rows: FloatArray) -> np.ndarray:
    """Rule out most pairs at once, by the Cauchy-Schwarz inequality on a few entities."""
    known = ~np.isnan(rows)
    filled = np.where(known, rows, 0.0)
    squares = filled**2 @ known.T
    return (filled @ filled.T) ** 2 >= (1 - 1e-9) * squares * squares.T


def _multiple(row: FloatArray, other: FloatArray) -> float:
    """Return `row` over `other` if that is one number wherever both are known, or else zero."""
    fewest = min(FEWEST_ENTITIES, len(row))
    if not (both := ~np.isnan(row + other)).all():
        row, other = row[both], other[both]
    if len(row) < fewest or not other.any():
        return 0.0
    largest = np.argmax(np.abs(other))
    multiple = float(row[largest] / other[largest])
    return multiple if np.abs(row - multiple * other).max() <= _SAME * abs(row[largest]) else 0.0
