"""What a local projection puts on the left side at each horizon, and the rows that have it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from paneldyn._limits import MAX_HORIZON, within_limit
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.least_squares.engine.rows import Equation
from paneldyn.panel.grid import shift


def read_horizons(horizons: Any) -> tuple[int, int]:
    """Return the first and the last horizon, from the last alone or from both."""
    if not isinstance(horizons, tuple | list | range):
        return 0, within_limit("horizons", horizons, MAX_HORIZON, minimum=0)
    is_pair = not isinstance(horizons, range) and len(horizons) == 2
    is_whole = is_pair and all(isinstance(h, Integral) and type(h) is not bool for h in horizons)
    if not is_whole or horizons[0] > horizons[1]:
        raise ValueError(
            f"horizons={horizons!r}: give the last horizon, or the first and the last as in "
            "horizons=(-4, 8)."
        )
    within_limit("horizons", max(map(abs, horizons)), MAX_HORIZON, minimum=0)
    return int(horizons[0]), int(horizons[1])


def candidate_rows(design: Design, equation: Equation) -> BoolArray:
    """Mark the rows of the subset that have all regressors and instruments.

    The outcome at horizon h is y at t + h, so a row does not need y at its own date t.
    """
    rows = design.filled.copy() if design.subset is None else design.filled & design.subset
    grids = [*(design.grids[name] for name in equation.columns[1:]), *design.groups.values()]
    for grid in grids if design.weights is None else (*grids, design.weights):
        rows &= ~np.isnan(grid)
    return rows


@dataclass(frozen=True)
class Outcome:
    """The left side at horizon h: y at t + h, or its sum over t to t + h if `cumulative`.

    Attributes
    ----------
    long_difference : bool
        Whether y at t - 1 is subtracted from each of those values.
    multiplier : str or None
        A regressor that is transformed in the same way as y.
    """

    long_difference: bool
    cumulative: bool
    multiplier: str | None

    def values(self, levels: FloatArray, horizon: int) -> FloatArray:
        """Transform a grid of dates by entities. A lead, with h < 0, is never summed."""
        steps = range(horizon + 1) if self.cumulative and horizon > 0 else [horizon]
        base = shift(levels, 1) if self.long_difference else 0.0
        return reduce(np.add, (shift(levels, -step) - base for step in steps))

    def design_at(self, design: Design, rows: BoolArray, horizon: int) -> Design:
        """Put the outcome in the place of y, and keep those of `rows` that have it."""
        # A dummy may be zero on all rows that have y at t, and so have no magnitude yet.
        magnitudes = {column: size or 1.0 for column, size in design.magnitudes.items()}
        grids = dict(design.grids)
        if self.multiplier:
            grids[self._impact] = grids[self.multiplier]
            magnitudes[self._impact] = magnitudes[self.multiplier]
        for name in filter(None, [design.dependents[0], self.multiplier]):
            grids[name] = self.values(grids[name], horizon)
            rows = rows & ~np.isnan(grids[name])
        return replace(design, grids=grids, complete=rows, magnitudes=magnitudes)

    def equation(self, stated: Equation) -> Equation:
        """If the multiplier's variable is exogenous, instrument its sum by its value at t."""
        if not self.multiplier:
            return stated
        given = stated.regressors if stated.instruments is None else stated.instruments
        instruments = (self._impact if name == self.multiplier else name for name in given)
        return replace(stated, instruments=tuple(instruments))

    @property
    def _impact(self) -> str:
        return f"{self.multiplier} at t"

    def describe(self, name: str) -> str:
        """Word the transformation of one variable, for the summary."""
        if self.cumulative:
            base = f", each less {name} at t - 1" if self.long_difference else ""
            return f"the sum of {name} over t to t + h{base}"
        return f"{name} at t + h" + (f" less {name} at t - 1" if self.long_difference else "")
