"""The columns in levels, for the moments that multiply a residual by its changes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.gmm.engine.estimation import Estimation
from paneldyn.gmm.engine.layout import Instrumented


@dataclass(frozen=True, eq=False)
class LevelRows:
    """Gives a block's columns in levels, centred so that the residuals have mean zero.

    Without a level equation no intercept is estimated, and the residuals hold the mean of the
    entity effects. So the columns are centred, unless the formula says ``- 1``. The error in that
    mean multiplies changes whose expectation is zero, and needs no correction to first order.

    Attributes
    ----------
    dates : ndarray
        The dates whose time effect is known.
    means : ndarray
        What is subtracted from each of the scheme's columns.
    """

    dates: BoolArray
    means: FloatArray

    @classmethod
    def after(cls, estimation: Estimation, centres: bool = True) -> LevelRows:
        """Find the dates and the means of a fit."""
        moments, scheme = estimation.moments, estimation.scheme
        raw = cls(estimation.effect_dates.levels, np.zeros(len(scheme.columns)))
        if scheme.levels or not (centres and moments.source.design.spec.intercept):
            return raw
        totals, weight = moments.blocks.total(raw._totals)
        return replace(raw, means=totals / (weight or 1.0))

    def of(self, rows: Instrumented) -> tuple[FloatArray, BoolArray]:
        """Return dates by columns by entities, zero outside the complete rows, and those rows."""
        values, known = rows.sample(rows.scheme.own)
        known = rows.block.in_subset(known) & self.dates[:, None]
        return (values[:, : len(self.means)] - self.means[:, None]) * known[:, None], known

    def _totals(self, rows: Instrumented) -> tuple[FloatArray, float]:
        levels, known = self.of(rows)
        roots = rows.dated_root_weights
        weights = known * (1.0 if roots is None else roots**2)
        return np.einsum("tcn,tn->c", levels, weights), float(weights.sum())
