"""Make a simulation design from a fit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.panel_results import PanelResults
from paneldyn.design import Design
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.dynamics.stability import companion_roots
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing
from paneldyn.formula.names import find_name
from paneldyn.formula.spec import ROLES, Variable
from paneldyn.gmm.checks.strength import error_components
from paneldyn.gmm.engine import EntityBlocks
from paneldyn.gmm.results import GMMResults
from paneldyn.least_squares.within_results import WithinResults
from paneldyn.montecarlo.designs.base import ANY, NOT_NEGATIVE, number_within
from paneldyn.montecarlo.designs.calibrated import CalibratedDesign
from paneldyn.montecarlo.in_levels import LevelTerm, ModelInLevels, model_in_levels
from paneldyn.panel import Panel
from paneldyn.panel.grid import shift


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

    The design takes those estimates as the true values. Its regressors are strictly exogenous. Its
    effects and errors are normal, homoskedastic and independent of everything else, and the
    dependent variable starts in its stationary state. So the simulation shows the harm done by a
    small sample and by weak instruments, but not the harm done by invalid instruments.

    Parameters
    ----------
    results : results
        A fit of `within` or of a linear IV or GMM estimator. It must hold its data, and may have
        only entity and time effects.
    params : dict, optional
        True coefficients to use in place of the fitted ones, as in ``{"L.n": 0.9}``.
    variance_ratio : float, optional
        The variance of the entity effect divided by the idiosyncratic variance. By default it is
        estimated from the fit.

    Returns
    -------
    CalibratedDesign
        Expressions become plain columns in its frames: ``np.log(w)`` is `np_log_w`. A model
        in error-correction form becomes the same model in levels.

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
    stated = _true_params(results, params or {})
    dynamics = read_dynamics(design, stated.index)
    levels = model_in_levels(design, dynamics, stated.to_numpy())
    results._equation.check_lags(if_static=False)
    coefficients = dynamics.weights(stated.to_numpy())
    if not dynamics.is_stable(stated.to_numpy()):
        raise ValueError(
            "The dynamics are not stable (the largest root is "
            f"{abs(companion_roots(coefficients)[0]):.3f}), so there is no stationary panel to "
            f"draw. State stable values for {listing(dynamics.lag_columns)} with params=."
        )

    ratio, error_variance = _variances(results, design)
    if variance_ratio is not None:
        ratio = number_within("variance_ratio", variance_ratio, *NOT_NEGATIVE)
    others = [term for term in levels.terms if term.variable != levels.dependent]
    forcing = np.broadcast_to(_constants(design, levels), design.panel.shape)
    for term in others:
        # Before and after the calendar a regressor stays at its nearest value.
        column = _filled(shift(_filled(levels.grids[term.variable]), term.lag))
        forcing = forcing + term.coefficient * column

    names = _plain_names(list(levels.grids))
    labels = {term: str(Variable(names[term.variable], lag=term.lag)) for term in levels.terms}
    rows = np.logical_or.reduce([~np.isnan(grid) for grid in levels.grids.values()])
    columns = {names[variable]: grid.T[rows.T] for variable, grid in levels.grids.items()}
    right = " + ".join([*labels.values(), *(["TimeEffects"] if design.spec.time_effects else [])])
    formula = f"{names[levels.dependent]} ~ {right}{'' if design.spec.intercept else ' - 1'}"
    roles = _roles(results.model, others)
    groups = {role: [labels[term] for term in others if roles[term] == role] for role in ROLES}
    bar = " + ".join(f"{role}({' + '.join(group)})" for role, group in groups.items() if group)
    return CalibratedDesign(
        variance_ratio=ratio,
        error_variance=error_variance / dynamics.own[0] ** 2,
        _formula=f"{formula} | {bar}" if bar else formula,
        _params=pd.Series({label: term.coefficient for term, label in labels.items()}),
        _lag_coefficients=coefficients,
        _forcing=forcing,
        _frame=pd.DataFrame(columns, _index(design.panel, rows)),
        _rows=rows,
    )


def _usable_design(results: Any) -> Design:
    """Return the design of a fit, or say why its model cannot be drawn."""
    if not isinstance(results, GMMResults | WithinResults):
        raise TypeError(
            "calibrate takes the results of within or of a linear IV or GMM estimator, as in "
            f"calibrate(dfgmm(...).fit()), not {type(results).__name__}: its design has entity "
            "effects and common slopes."
        )
    design: Design = results.model.design_with_data()
    if design.spec.entity_trends:
        raise FormulaError(
            "calibrate draws entity effects, not EntityTrends. For a design with trends, use "
            "montecarlo.PredeterminedRegressor(model='trend')."
        )
    if design.spec.group_effects or design.spec.absorbed:
        raise FormulaError(
            "calibrate draws entity and time effects, not effects by group and date or in "
            "absorb(). Fit the model with TimeEffects in their place."
        )
    return design


def _true_params(results: PanelResults, given: Mapping[str, float]) -> pd.Series:
    fitted = results.params
    truth = fitted[[name for name in results.model.design.regressors if name in fitted]].copy()
    if truth.empty:
        raise FormulaError("The fit has no regressor whose estimates could be simulated.")
    for typed, value in given.items():
        if (name := find_name(typed, truth.index)) is None:
            raise ValueError(f"params= names {typed!r}: choose from {listing(truth.index, 20)}.")
        truth[name] = number_within(f"params[{name!r}]", value, *ANY)
    return truth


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


def _variances(results: PanelResults, design: Design) -> tuple[float, float]:
    """Return the variance ratio and the error's variance, from the fit's own residuals."""
    weights = {design.dependents[0]: 1.0} | {str(k): -b for k, b in results.params.items()}
    centre: Any = "by_date" if design.spec.time_effects else "overall"
    parts = error_components(EntityBlocks(design, None), weights, list(weights), centre)
    if not parts.idiosyncratic > 0:
        raise IdentificationError(
            "The residuals do not separate the entity effects from the errors. Calibrate a fit "
            "that is not exact, and whose entities have three or more rows."
        )
    return max(parts.ratio, 0.0), float(parts.idiosyncratic)


def _constants(design: Design, levels: ModelInLevels) -> FloatArray:
    """Return the intercept, or the time effects, that keep the level of the real data."""
    if not (design.spec.intercept or design.spec.time_effects):
        return np.zeros((1, 1))
    rest = pd.DataFrame(np.where(design.complete, levels.residuals(), np.nan))
    if design.spec.time_effects:
        return _filled(rest.mean(axis=1).to_numpy()[:, None])
    return np.full((1, 1), np.nanmean(rest))


def _filled(grid: FloatArray) -> FloatArray:
    """Carry values forward into gaps, and the first one back."""
    return pd.DataFrame(grid).ffill().bfill().fillna(0.0).to_numpy()


def _roles(model: Any, terms: Sequence[LevelTerm]) -> dict[LevelTerm, str]:
    """Give each regressor the role that the fit's instruments imply for it or for its variable.

    A regressor that the instruments do not mention has external instruments, so it is endogenous.
    """
    if not model.allows_instruments:
        return dict.fromkeys(terms, "exog")
    stated: dict[str, str] = {}
    for item in model.terms:
        for name in model.design.columns[item.term]:
            stated.setdefault(name, item.role)
    roles = {}
    for term in terms:
        own = model.design.lagged_name(term.variable, term.lag) if term.lag else term.variable
        names = [own, term.column, *([term.variable] if term.lag >= 0 else [])]
        roles[term] = next((stated[name] for name in names if name in stated), "endog")
    return roles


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
