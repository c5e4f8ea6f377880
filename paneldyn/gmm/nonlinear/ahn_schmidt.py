"""Ahn and Schmidt's moments, which follow from errors that are uncorrelated over time.

Let u be the residual in levels, entity effect included, and call a date complete if it has the
dependent variable and all regressors. Each moment is zero unless its dates are all complete.

==================  ===================================  ================
assumption          moment of date t                     complete dates
==================  ===================================  ================
no correlation      u_L Du_t, for the last complete L    t - 1, t, t + 1
equal variances     sqrt(T_i) mean(u) Du_t               t - 1, t
as well             y_t-2 Du_t-1 - y_t-1 Du_t            t - 2, t - 1, t
==================  ===================================  ================

References
----------
Ahn, S. and P. Schmidt (1995). Efficient estimation of models for dynamic panel data. Journal of
Econometrics 68, 5-27.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import FormulaError
from paneldyn.filters import deviations
from paneldyn.formula.spec import AhnSchmidt
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.scheme import TRANSFORMED
from paneldyn.panel.grid import shift


class AhnSchmidtBlock:
    """The moments of one block, as products of the columns that `weights` makes from the scheme's.

    Parameters
    ----------
    outcome : ndarray
        The weights that turn them into y, the dependent variable in levels.
    dates : ndarray
        The dates at which the transformed equation has rows. At the others the fit need not
        determine the change in the time effect, so they get no moments.

    Attributes
    ----------
    levels, changes : ndarray
        Dates by columns by entities, with zeros where they are not known.
    """

    def __init__(
        self,
        options: AhnSchmidt,
        rows: Instrumented,
        weights: FloatArray,
        outcome: FloatArray,
        dates: BoolArray,
    ) -> None:
        if rows.block.weights is not None:
            raise FormulaError(
                "weights= does not apply with ahn_schmidt(): each of its moments joins several "
                "dates, and so has no one row's weight."
            )
        self.options, self.rows = options, rows
        values, known = rows.sample(frozenset(rows.scheme.columns))
        self.complete = rows.block.in_subset(known)
        self.has_change = self.complete & shift(self.complete, 1, False) & dates[:, None]
        self.y = outcome @ values[:, : len(outcome)] * self.complete
        self.levels = weights @ values[:, : weights.shape[1]] * self.complete[:, None]
        self.changes = (self.levels - shift(self.levels, 1, 0.0)) * self.has_change[:, None]

    def quadratic(self) -> FloatArray:
        """Return each entity's symmetric Q, whose moment is t'Q t.

        The shape is moments by columns by columns by entities.
        """
        counts = self.complete.sum(axis=0)
        if self.options.iid:
            divisor = np.maximum(counts, 1) ** (0.5 if self.options.rescale else 1.0)
            level, changes = self.levels.sum(axis=0) / divisor, self.changes
        else:
            last = len(self.complete) - 1 - np.argmax(self.complete[::-1], axis=0)
            level = np.take_along_axis(self.levels, last[None, None], axis=0)[0]
            changes = self.changes * shift(self.complete, -1, False)[:, None]
        if self.options.collapse:
            changes = changes.sum(axis=0, keepdims=True)
        product = changes[:, :, None] * (level / 2)
        return product + product.swapaxes(1, 2)

    @cached_property
    def instruments(self) -> FloatArray:
        """The instruments of the linear moments, as dates by moments by entities."""
        n_dates, n_entities = self.complete.shape
        found = np.zeros((n_dates, n_dates * self.options.iid, n_entities))
        if not self.options.iid:
            return found
        t = np.arange(2, n_dates)
        contributes = self.has_change[t] & self.has_change[t - 1]
        found[t - 1, t], found[t, t] = self.y[t - 2] * contributes, -self.y[t - 1] * contributes
        return found.sum(axis=1, keepdims=True) if self.options.collapse else found

    def linear(self) -> FloatArray:
        """Return the linear moments of each column, as moments by columns by entities."""
        return np.einsum("tmn,tcn->mcn", self.instruments, self.changes)

    def stacked_instruments(self) -> FloatArray:
        """Return `instruments` as columns of Z would hold them, for the first weight."""
        rows, found = self.rows, self.instruments
        if rows.scheme.transform == "fod":
            # z'Du = v'u, where v sums to zero. Forward deviations keep that product.
            in_levels = found - shift(found, -1, 0.0)
            known = rows.sample(frozenset(rows.scheme.columns))[1]
            found = shift(deviations.forward(in_levels, known)[0], 1, 0.0)
        stacked = np.zeros((len(rows.used), *found.shape[1:]))
        stacked[rows.rows(TRANSFORMED)] = found
        return stacked * rows.used[:, None]
