"""The coefficients that a fit reports: the slopes, the intercept and the effects of the dates."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.least_squares.engine.regression import COLLINEAR_CAUSE, Regression
from paneldyn.least_squares.engine.shared_effects import DateEffects


class Coefficients:
    """The slopes b of a regression, with its shared effects in the terms of the formula.

    The effects are c = A^- D'M(y - Xb), so their error is A^- D~'e less A^- D'MX times that of b.
    Effects by group and date and those of absorb() are not reported, nor are the time effects and
    the intercept beside them.

    Attributes
    ----------
    names : list of str
        The intercept, the slopes and the time effects, as far as they are estimated.
    dropped : dict
        The columns that are not estimated, with the cause.
    has_effects : bool
        Whether there is an intercept or any time effect.
    """

    def __init__(self, regression: Regression, design: Design) -> None:
        self.regression, products = regression, regression.products
        self.dropped = dict(regression.dropped)
        effects: list[str] = []
        self._has_base = False  # whether the first date's effect is the intercept
        if isinstance(products.effects, DateEffects) and products.equation.shared != "none":
            effects = self._reported(products.effects, design)
        self.has_effects = bool(effects)
        k = len(regression.names)
        # The intercept is the first of the effects, and goes before the slopes.
        first = int(effects[:1] == [INTERCEPT])
        self._order = [*range(k, k + first), *range(k), *range(k + first, k + len(effects))]
        self.names = [*effects[:first], *regression.names, *effects[first:]]
        self._of_columns: FloatArray = np.zeros((0, len(products.gram)))
        if effects:
            self._of_columns = self._effects(products.totals.dw)
        if not self.names:
            causes = listing(f"{name} is {cause}" for name, cause in self.dropped.items())
            raise IdentificationError(
                f"There is nothing to estimate: {causes or 'add a regressor'}."
            )

    def _reported(self, effects: DateEffects, design: Design) -> list[str]:
        equation = self.regression.products.equation
        if equation.shared == "constant":
            return [INTERCEPT]
        # A resample keeps the dummies of the dates that it lacks.
        name_at = {int(design.grids[name].argmax()): name for name in design.time_effects}
        names = [name_at[date] for date in effects.kept]
        has_base = equation.order or design.spec.intercept
        if has_base and not equation.order:
            names[0], self._has_base = INTERCEPT, True
        lost = set(design.time_effects[1 if has_base else 0 :]) - set(names)
        has_rows = self.regression.products.totals.date_rows > 0
        self.dropped |= {
            name: COLLINEAR_CAUSE if has_rows[date] else "no row of that date has its instruments"
            for date, name in name_at.items()
            if name in lost
        }
        return names

    def _effects(self, products: FloatArray) -> FloatArray:
        """Turn the products of some columns with D~ into the effects that are reported."""
        if not self.has_effects:
            return products[:0]
        dates = cast("DateEffects", self.regression.products.effects)
        effects = dates.solve(products)[dates.kept]
        if self._has_base:
            effects[1:] -= effects[0]
        return effects

    @property
    def slope_places(self) -> list[int]:
        """The places of the slopes among `names`."""
        return np.argsort(self._order)[: len(self.regression.names)].tolist()

    def rows_behind_effects(self) -> FloatArray:
        """Count, for each coefficient, the rows of its date or of the base date, if fewer."""
        products = self.regression.products
        rows, dates = products.totals.date_rows, cast("DateEffects", products.effects).kept
        of_slopes = np.full(len(self.regression.names), np.inf)
        return np.concatenate([of_slopes, np.minimum(rows[dates], rows[rows > 0][0])])[self._order]

    def params(self, slopes: FloatArray | None = None) -> pd.Series:
        """Return the estimates, or the effects that fit best at other `slopes`."""
        slopes = self.regression.slopes if slopes is None else slopes
        effects = self._of_columns @ self.regression.weights_at(slopes)
        return pd.Series(np.concatenate([slopes, effects])[self._order], self.names)

    def errors(self, scores: FloatArray) -> FloatArray:
        """Turn the slopes' sampling errors, followed by D~'e, into all coefficients' errors.

        Both run along the first axis.
        """
        regression, k = self.regression, len(self.regression.names)
        feedback = self._of_columns[:, regression.products.places(regression.names)]
        effects = self._effects(scores[k:]) - feedback @ scores[:k]
        return np.vstack([scores[:k], effects])[self._order]

    def covariance(self, of_scores: FloatArray) -> FloatArray:
        """Return the covariance of the coefficients, from that of the scores of `errors`."""
        matrix = self.errors(self.errors(of_scores).T)
        return (matrix + matrix.T) / 2

    def covariance_from_root(self, scores: FloatArray) -> FloatArray:
        """Return `covariance` of SS', from the scores S of each cluster."""
        errors = self.errors(scores)
        return errors @ errors.T

    def classical_covariance(self, variance: float) -> FloatArray:
        """Return the covariance for independent errors of this variance."""
        matrix = self.regression.bread
        if self.has_effects:
            matrix = block_diag(matrix, cast("DateEffects", self.regression.products.effects).gram)
        return variance * self.covariance(matrix)
