"""The size of each column, by which the estimators tell rounding error from variation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from paneldyn._linalg import VANISHED
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import PanelDataError
from paneldyn.panel import Panel

_ENTITIES_TRIED = 200
# The largest value of a whole grid will do for the sample's if it is within this factor of it.
_NEAR = 1e3
# Values that are this small beside the largest come close to passing for its rounding error.
_DWARFED = 10 * VANISHED


def magnitude(name: str, grid: FloatArray, panel: Panel) -> float:
    """Return the largest absolute value of a grid, and refuse one that arithmetic cannot hold."""
    largest = max(np.fmax.reduce(grid, None, initial=0), -np.fmin.reduce(grid, None, initial=0))
    if np.isinf(largest):
        raise PanelDataError(
            f"{name} is infinite at {panel.describe(np.isinf(grid))}; the log of zero is a "
            "common cause. Make those values missing, or transform them in another way."
        )
    if largest > 1e60 or 0 < largest < 1e-60:  # fourth powers must stay within a float
        raise PanelDataError(f"The largest value of {name} is {largest:.3g}. Rescale it.")
    return float(largest)


def sample_magnitudes(
    grids: Mapping[str, FloatArray], complete: BoolArray, panel: Panel
) -> tuple[dict[str, float], list[str]]:
    """Return the size of each column on the complete rows, and warnings of values that dwarf it.

    A code such as 999999999999 in another row must not make the sample look like rounding error.
    A few entities show whether that can be, which spares most large panels a pass.
    """
    step = max(complete.shape[1] // _ENTITIES_TRIED, 1)
    tried = np.ascontiguousarray(complete[:, ::step])
    sizes, notes = {}, []
    for name, grid in grids.items():
        sizes[name] = size = magnitude(name, grid, panel)
        if grid.shape != complete.shape or not size:
            continue
        values = _sizes(grid[:, ::step][tried])
        if step == 1 or size > _NEAR * values.max(initial=0):
            values = values if step == 1 else _sizes(grid[complete])
            # A column that is zero on these rows may still be an instrument, by its lags.
            others = values if len(values) else _sizes(grid[:, complete.any(axis=0)])
            sizes[name] = size = float(others.max(initial=0))
        if 2 * np.count_nonzero(values < _DWARFED * size) > len(values) and _are_data(values):
            notes.append(
                f"{name} reaches over {1 / _DWARFED:.0e} times its usual size at "
                f"{panel.describe(complete & (np.abs(grid) == size))}. Beside that its other "
                "values may pass for rounding error, and be dropped as regressors or instruments. "
                "If it is a code for a missing value, make it missing."
            )
    return sizes, notes


def _sizes(values: FloatArray) -> FloatArray:
    """Return the absolute values that are neither zero nor missing."""
    sizes = np.abs(values)
    return sizes[sizes > 0]


def _are_data(values: FloatArray) -> bool:
    """Say whether small values are data, and not what rounding left of zeros in a difference."""
    return bool(np.median(values) > 1e-9)
