"""Make a simulation design from a fit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing
from paneldyn.formula import Design
from paneldyn.formula.spec import ROLES, Variable
from paneldyn.gmm import EntityBlocks
from paneldyn.gmm.strength import error_components
from paneldyn.linear.results import LinearResults
from paneldyn.montecarlo.designs.base import ANY, NOT_NEGATIVE, largest_root, number_within
from paneldyn.montecarlo.designs.calibrated import CalibratedDesign
from paneldyn.panel import Panel
from paneldyn.panel.grid import shift


class _Source(NamedTuple):
    """A column of a fit, as a lag of a variable."""

    variable: str
    lag: int


def calibrate(
    results: Any,
    *,
    params: Mapping[str, float] | None = None,
    variance_ratio: float | None = None,
) -> CalibratedDesign:
    """Make a design like the panel of a fit, to see how each estimator does on such data.

    The design keeps the panel's entities, dates and gaps, and its regressors at their observed
    values. It draws the dependent variable anew, from the fitted coefficients and the variances
    of the fitted entity effects and errors.

    It assumes that these are the truth; that the regressors are strictly exogenous; that effects
    and errors are normal, homoskedastic and independent of everything else; and that the
    dependent variable starts in its stationary state. So it shows the harm of a small sample and
    of weak instruments, and not that of invalid ones.

    Parameters
    ----------
    results : results
        Of `within` or a linear IV or GMM estimator, with their data and without `EntityTrends`.
    params : dict, optional
        True coefficients to use in place of the fitted ones, as in ``{"L.n": 0.9}``.
    variance_ratio : float, optional
        The variance of the entity effect over that of the error, in place of the estimate.

    Returns
    -------
    CalibratedDesign
        Expressions become plain columns in its frames: ``np.log(w)`` is `np_log_w`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> fit = pdyn.dfgmm("n ~ L.n + w + k", firms, entity="firm", time="year").fit()
    >>> design = calibrate(fit, params={"L.n": 0.8})
    >>> design.formula, design.persistence, design.draw(seed=1).shape
    ('n ~ L.n + w + k | pred(w + k)', 0.8, (1031, 3))
    """
    design = _usable_design(results)
    truth = _true_params(results, params or {})
    lags = {name: lag for name, lag in design.lags_of_dependent().items() if name in truth}
    coefficients = np.zeros(max(lags.values(), default=0))
    for name, lag in lags.items():
        coefficients[lag - 1] += truth[name]
    if (root := largest_root(coefficients)) > 1 - 1e-9:
        raise ValueError(
            f"The dynamics are not stable (the largest root is {root:.3f}), so there is no "
            f"stationary panel to draw. State stable values for {listing(lags)} with params=."
        )

    dependent = design.dependents[0]
    sources = _sources(design, truth.index, lags)
    variables = _variables(design, sources)
    names = _plain_names(list(variables))
    labels = {
        key: str(Variable(names[item.variable], lag=item.lag)) for key, item in sources.items()
    }

    ratio, error_variance = _variances(results, design)
    if variance_ratio is not None:
        ratio = number_within("variance_ratio", variance_ratio, *NOT_NEGATIVE)
    forcing = np.broadcast_to(_constants(design, truth), design.panel.shape)
    for name in truth.index.difference(list(lags)):
        variable, lag = sources[name]
        # Before and after the calendar a regressor stays at its nearest value.
        forcing = forcing + truth[name] * _filled(shift(_filled(variables[variable]), lag))

    rows = np.logical_or.reduce([~np.isnan(grid) for grid in variables.values()])
    columns = {names[variable]: grid.T[rows.T] for variable, grid in variables.items()}
    roles = _roles(
        results.model, {k: v for k, v in sources.items() if k in truth and k not in lags}
    )
    terms = [labels[name] for name in truth.index] + ["TimeEffects"] * design.spec.time_effects
    formula = f"{labels[dependent]} ~ {' + '.join(terms)}{' - 1' * (not design.spec.intercept)}"
    groups = {role: [labels[name] for name in roles if roles[name] == role] for role in ROLES}
    bar = " + ".join(f"{role}({' + '.join(group)})" for role, group in groups.items() if group)
    return CalibratedDesign(
        variance_ratio=ratio,
        error_variance=error_variance,
        _formula=f"{formula} | {bar}" if bar else formula,
        _params=truth.rename(labels),
        _lag_coefficients=coefficients,
        _forcing=forcing,
        _frame=pd.DataFrame(columns, _index(design.panel, rows)),
        _rows=rows,
    )


def _usable_design(results: Any) -> Design:
    """Return the design of a fit, or say why its model cannot be drawn."""
    if not isinstance(results, LinearResults):
        raise TypeError(
            "calibrate takes the results of within or of a linear IV or GMM estimator, as in "
            f"calibrate(dfgmm(...).fit()), not {type(results).__name__}: its design has entity "
            "effects and common slopes."
        )
    design: Design = results.model.design_with_data()
    if design.spec.entity_trends:
        raise FormulaError(
            "calibrate draws entity effects, not EntityTrends. PredeterminedRegressor("
            "model='trend') is a design with trends, whose size and persistence you can set."
        )
    lags = design.lags_of_dependent()
    for term in design.spec.regressors:
        is_lag = set(design.columns[term]) <= set(lags)
        if not is_lag and design.involves_dependent(term):
            raise FormulaError(
                f"calibrate cannot draw {term}: the dependent variable may appear among the "
                f"regressors only as plain lags of {design.dependents[0]}."
            )
    return design


def _true_params(results: LinearResults, given: Mapping[str, float]) -> pd.Series:
    fitted = results.params
    truth = fitted[[name for name in results.model.design.regressors if name in fitted]].copy()
    if truth.empty:
        raise FormulaError("The fit has no regressor whose estimates could be simulated.")
    for name, value in given.items():
        if name not in truth:
            raise ValueError(f"params= names {name!r}: choose from {listing(truth.index, 20)}.")
        truth[name] = number_within(f"params[{name!r}]", value, *ANY)
    return truth


def _sources(design: Design, regressors: pd.Index, lags: Mapping[str, int]) -> dict[str, _Source]:
    """Trace the dependent variable and each regressor to a variable and a lag."""
    dependent = design.dependents[0]
    sources = {dependent: _Source(dependent, 0)}
    for term in design.spec.regressors:
        lag = term.variables[0].lag if len(term.variables) == 1 else 0
        for name in design.columns[term]:
            if name in lags:
                sources[name] = _Source(dependent, lags[name])
            elif name in regressors:
                sources[name] = _Source(design.lagged_name(name, -lag) if lag else name, lag)
    return sources


def _variables(design: Design, sources: Mapping[str, _Source]) -> dict[str, FloatArray]:
    """Put each variable together from its lags, which may be all that the fit holds of it."""
    grids: dict[str, FloatArray] = {}
    for name, (variable, lag) in sources.items():
        column = np.where(design.filled, design.grids[name], np.nan)
        known = grids.setdefault(variable, shift(column, -lag))
        grids[variable] = np.where(np.isnan(known), shift(column, -lag), known)
    return grids


def _plain_names(variables: list[str]) -> dict[str, str]:
    """Give each variable a name that a formula can hold as it is."""
    names: dict[str, str] = {}
    for variable in variables:
        name = variable if variable.isidentifier() else re.sub(r"\W+", "_", variable).strip("_")
        name = name if name.isidentifier() and not iskeyword(name) else f"x_{name}"
        while name in (*names.values(), *(other for other in variables if other != variable)):
            name += "_"
        names[variable] = name
    return names


def _variances(results: LinearResults, design: Design) -> tuple[float, float]:
    """Return the variance ratio and the error's variance, from the fit's own residuals."""
    weights = {design.dependents[0]: 1.0, **(-results.params).to_dict()}
    centre: Any = "by_date" if design.spec.time_effects else "overall"
    parts = error_components(EntityBlocks(design, None), weights, list(weights), centre)
    if not parts.idiosyncratic > 0:
        raise IdentificationError(
            "The residuals do not separate the entity effects from the errors. That takes "
            "entities with three or more rows, and a fit that is not exact."
        )
    return max(parts.ratio, 0.0), float(parts.idiosyncratic)


def _constants(design: Design, truth: pd.Series) -> FloatArray:
    """Return the intercept, or the time effects, that keep the level of the real data."""
    if not (design.spec.intercept or design.spec.time_effects):
        return np.zeros((1, 1))
    rest = design.grids[design.dependents[0]] - design.combine(truth.to_dict())
    rest = pd.DataFrame(np.where(design.complete, rest, np.nan))
    if design.spec.time_effects:
        return _filled(rest.mean(axis=1).to_numpy()[:, None])
    return np.full((1, 1), np.nanmean(rest))


def _filled(grid: FloatArray) -> FloatArray:
    """Carry values forward into gaps, and the first one back."""
    return pd.DataFrame(grid).ffill().bfill().fillna(0.0).to_numpy()


def _roles(model: Any, sources: Mapping[str, _Source]) -> dict[str, str]:
    """Give each regressor the role that the fit's instruments imply for it or for its variable.

    One that they do not mention had outside instruments, so it counts as endogenous.
    """
    if not model.allows_instruments:
        return dict.fromkeys(sources, "exog")
    stated: dict[str, str] = {}
    for item in model.terms:
        for name in model.design.columns[item.term]:
            stated.setdefault(name, item.role)
    return {
        name: stated.get(name, stated.get(source.variable, "endog") if source.lag >= 0 else "endog")
        for name, source in sources.items()
    }


def _index(panel: Panel, rows: BoolArray) -> pd.MultiIndex:
    """Label the rows as the real ones, or number the dates if their labels would need freq=."""
    index = panel.index(rows)
    dates = np.nonzero(rows.T)[1]
    try:
        entity, time = (index.get_level_values(level).to_series() for level in range(2))
        same_step = Panel.from_keys(entity, time).shape[0] == np.ptp(dates) + 1
    except PanelDataError:
        same_step = False
    if same_step:
        return index
    return pd.MultiIndex.from_arrays([index.get_level_values(0), dates], names=index.names)
