"""Rewrite a fitted equation in levels, y = a_1 L.y + ... + b_0 x + b_1 L.x + ..., to draw it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.levels import level_column
from paneldyn.errors import FormulaError, listing
from paneldyn.panel.grid import shift


class LevelTerm(NamedTuple):
    """One lag of one variable. `column` is the regressor of the fit that it comes from."""

    variable: str
    lag: int
    coefficient: float
    column: str


@dataclass(frozen=True, eq=False)
class ModelInLevels:
    """An equation that is solved for its `dependent` variable.

    Attributes
    ----------
    grids : dict
        Each variable's values, as dates by entities; the dependent one comes first.
    """

    dependent: str
    terms: list[LevelTerm]
    grids: dict[str, FloatArray]

    def residuals(self) -> FloatArray:
        """Return the dependent variable less the terms."""
        parts = (t.coefficient * shift(self.grids[t.variable], t.lag) for t in self.terms)
        return self.grids[self.dependent] - sum(parts)


def model_in_levels(design: Design, dynamics: Dynamics, params: FloatArray) -> ModelInLevels:
    """Give every lag of every variable a term of its own, or say why that cannot be done."""
    y = dynamics.dependent
    if not dynamics.is_autoregression:
        raise FormulaError(
            f"calibrate cannot draw {listing(dynamics.nonlinear or dynamics.lag_columns)}: the "
            f"dependent variable may appear among the regressors only as plain lags of {y.name}, "
            f"or in error-correction form. Fit the model with L.{y.name} in its place."
        )
    # The sign turns as a column goes from the left to the right.
    weights = dict(zip(dynamics.names, params / dynamics.own[0], strict=True))
    weights[dynamics.left] = -1 / dynamics.own[0]
    dependent = dynamics.left if y.is_in_levels else y.name
    grids, terms = {dependent: _level(design, y)}, []
    for variable in dynamics.variables:
        name = dependent if variable is y else variable.name
        if variable is not y and (variable.is_in_levels or variable.present is None):
            for column in variable.columns:
                terms.append(_as_written(design, column, weights[column], grids))
        else:
            grids[name] = _level(design, variable)
            found = _lags(variable, name, weights)
            terms += [term for term in found if variable is not y or term.lag]
    return ModelInLevels(dependent, _in_order(terms, dynamics), grids)


def _level(design: Design, variable: DistributedLag) -> FloatArray:
    """Return a variable's own values, at the date of the dependent variable."""
    if (name := level_column(design, variable)) is None:
        raise FormulaError(
            f"calibrate needs the values of {variable.name} itself, which this fit does not hold. "
            "Fit the model in levels."
        )
    scale = float(variable.columns[name].scale) if name in variable.columns else 1.0
    grid = _undated(design, name, variable.first) / scale
    for other, polynomial in variable.columns.items():  # a lag may know an earlier date
        if other == design.lagged_name(name, polynomial.first - variable.first):
            grid = np.where(np.isnan(grid), _undated(design, other, polynomial.first) / scale, grid)
    return grid


def _undated(design: Design, column: str, lag: int) -> FloatArray:
    return shift(np.where(design.filled, design.grids[column], np.nan), -lag)


def _lags(variable: DistributedLag, name: str, weights: dict[str, float]) -> Iterator[LevelTerm]:
    """Add up each lag's coefficient over the columns that hold it."""
    lags = {column: dict(polynomial.terms) for column, polynomial in variable.columns.items()}
    for lag in sorted({lag for own in lags.values() for lag in own}):
        columns = [column for column in lags if lag in lags[column]]
        coefficient = sum(weights[column] * float(lags[column][lag]) for column in columns)
        latest = max(columns, key=lambda column: variable.columns[column].first)
        yield LevelTerm(name, lag, coefficient, latest)


def _as_written(
    design: Design, column: str, coefficient: float, grids: dict[str, FloatArray]
) -> LevelTerm:
    """Keep a column as a term, and rebuild its variable in `grids` from the lagged values."""
    parts = next(t.variables for t in design.spec.regressors if column in design.columns[t])
    lag = parts[0].lag if len(parts) == 1 else 0
    name = design.lagged_name(column, -lag) if lag else column
    values = _undated(design, column, lag)
    known = grids.setdefault(name, values)
    grids[name] = np.where(np.isnan(known), values, known)
    return LevelTerm(name, lag, coefficient, column)


def _in_order(terms: list[LevelTerm], dynamics: Dynamics) -> list[LevelTerm]:
    """Follow the order of the fit. The lags of a variable that was rewritten stand together."""
    places = {name: j for j, name in enumerate(dynamics.names)}
    starts = {
        variable.name: min(places[column] for column in variable.columns if column in places)
        for variable in dynamics.variables
        if not variable.is_in_levels
    }
    return sorted(terms, key=lambda term: starts.get(term.variable, places.get(term.column, 0)))
