"""The lags of the dependent variable in a formula, read as an autoregression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polypow

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.formula import Design, Variable
from paneldyn.formula.operators import undated


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The weights on y at lags 1, 2, ... are `offset` plus `loadings` times the coefficients.

    So ``D.y ~ L.y`` and ``y ~ L.y`` are the same model, with an offset of 1 and of 0.

    Attributes
    ----------
    variable : str
        y: the dependent variable, at the lowest order of differences in the formula.
    loadings : ndarray
        Lags by columns; zero for a column that is not made from the dependent variable.
    """

    variable: str
    offset: FloatArray
    loadings: FloatArray

    @property
    def order(self) -> int:
        """The longest lag."""
        return len(self.offset)

    def weights(self, params: FloatArray) -> FloatArray:
        """Return the weights, as lags by entities, from coefficients by entities."""
        return self.offset[:, None] + self.loadings @ params

    def unstable(self, params: FloatArray) -> BoolArray:
        """Say which entities have a root on or outside the unit circle."""
        weights, found = self.weights(params), np.zeros(params.shape[1], dtype=bool)
        # Levinson's recursion backwards: stable means that no partial autocorrelation reaches 1.
        while len(weights):
            found |= np.abs(weights[-1]) >= 1
            last, rest = np.where(found, 0.0, weights[-1]), weights[:-1]
            weights = (rest + last * rest[::-1]) / (1 - last**2)
        return found


def read_autoregression(design: Design, names: Sequence[str]) -> Autoregression | None:
    """Read the columns `names`; None if the dependent variable enters other than by its lags."""
    dependent = design.spec.dependents[0].variables[0]
    code, date = undated(dependent)
    operators: dict[int, tuple[int, int]] = {}
    for term in design.spec.regressors:
        columns = [names.index(name) for name in design.columns[term] if name in names]
        if not columns or not design.involves_dependent(term):
            continue
        own_code, lag = undated(term.variables[0])
        if len(term.variables) > 1 or own_code != code or (lag or 0) <= (date or 0):
            return None
        operators[columns[0]] = ((lag or 0) - (date or 0), term.variables[0].diff)
    lowest = min([dependent.diff, *(diff for _, diff in operators.values())])
    operators[len(names)] = (0, dependent.diff)
    relative = {column: (lag, diff - lowest) for column, (lag, diff) in operators.items()}
    powers = lag_polynomials(relative, len(names) + 1)[1:]
    return Autoregression(str(Variable(code, 0, lowest)), -powers[:, -1], powers[:, :-1])


def lag_polynomials(operators: Mapping[int, tuple[int, int]], width: int) -> FloatArray:
    """Expand each column's (lag, difference) in powers of L, as powers by columns."""
    powers = np.zeros((1 + max(map(sum, operators.values())), width))
    for column, (lag, diff) in operators.items():
        powers[lag : lag + diff + 1, column] = polypow([1.0, -1.0], diff)
    return powers
