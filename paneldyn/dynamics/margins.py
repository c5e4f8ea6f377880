"""The effect of a variable through its interactions and powers.

Write the model as y = f(x, y's lags, others) + error. At one date the effect of x is df/dx. In the
long run x has risen at all dates and y has settled, so that the effect is

    (sum of df/dx over the lags of x) / (1 - sum of df/dy over the lags of y).

At given values of the variables, both sums are linear in the parameters.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.design import Design
from paneldyn.dynamics import stability
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.equation import FittedEquation
from paneldyn.dynamics.scenario import Scenario, without_coding
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.formula import Term, Variable
from paneldyn.formula.lags import data_behind, holds, undated
from paneldyn.formula.operators import read_factor
from paneldyn.formula.syntax import quote

MAX_POINTS = 10_000


def margins(
    fit: FittedEquation, regressor: str, at: Mapping[str, Any] | None, long_run: bool, alpha: float
) -> pd.DataFrame:
    """Return the table of `PanelResults.margins`."""
    design, dynamics = fit.design, fit.dynamics
    terms = {name: term for term in design.spec.regressors for name in design.columns[term]}
    columns = {name: terms[name] for name in dynamics.names if name in terms}
    target = _variable(design, columns, regressor, "margins cannot take the effect of")
    points, values = _points(design, columns, regressor, at)
    scenario = Scenario(design, fit.frame, values, len(points))

    effects = _loadings(scenario, dynamics, columns, target, long_run)
    # An effect that is zero only at these points, such as b z at z = 0, is a valid answer.
    if not effects.any() and (
        not values or _loadings(scenario, dynamics, columns, target, not long_run).any()
    ):
        _explain_no_effect(regressor, long_run)
    table: pd.DataFrame
    if not long_run:
        table = fit.estimates._delta(lambda params: effects @ params, points, alpha)
    elif design.involves_dependent(Term((target,))):
        raise FormulaError(f"{regressor} holds the dependent variable, so it has no long run.")
    else:
        table = _long_run(fit, effects, _feedback(scenario, dynamics, columns), points, alpha)
    held = ", ".join(f"{name} = {mean:.4g}" for name, mean in scenario.held.items())
    return table.rename_axis(columns=f"at the mean: {held}" if held else None)


def _long_run(
    fit: FittedEquation, effects: FloatArray, feedback: FloatArray, points: pd.Index, alpha: float
) -> pd.DataFrame:
    """Divide the effects by A(1) at each point, and say where that is unstable or near zero."""
    dynamics = fit.dynamics
    own = np.pad(dynamics.own, (0, feedback.shape[1] - len(dynamics.own)))
    sums = feedback.sum(axis=1)
    if not dynamics.nonlinear:
        fit.warn_of_unseen_lags()

    def denominators(params: np.ndarray) -> np.ndarray:
        return own.sum() - sums @ params

    places = [_describe(points, j) for j in range(len(points))]
    with np.errstate(divide="ignore", invalid="ignore"):
        unstable = [
            place
            for place, a in zip(
                places, own - feedback @ fit.estimates.params.to_numpy(), strict=True
            )
            if not stability.is_stable(-a[1:] / a[0], leads=-dynamics.dependent.first)
        ]
        table = fit.estimates._delta(lambda b: effects @ b / denominators(b), points, alpha)
    if unstable:
        warn(f"The estimated dynamics are not stable{listing(unstable)}, so there is no long run.")
    else:
        fit.estimates._warn_if_near_zero(
            denominators, [f"of the long run{p}" for p in places], alpha
        )
    return table


def _explain_no_effect(regressor: str, long_run: bool) -> None:
    if long_run:
        raise FormulaError(
            f"{regressor} enters only by its changes or by steps, so a lasting rise has no slope. "
            "Ask for the term as the formula has it."
        )
    raise FormulaError(
        f"{regressor} has no effect at the same date, or enters only by steps. Ask for the term "
        "as the formula has it, with its lag, or pass long_run=True."
    )


def _variable(design: Design, columns: Mapping[str, Term], typed: Any, refusal: str) -> Variable:
    """Read the name of a variable, and raise unless some regressor is made from it."""
    scope = design.memory.scope
    known = list(dict.fromkeys(v for term in columns.values() for v in term.variables))
    raw = sorted({name for variable in known for name in data_behind(variable, scope)})
    try:
        (variable,) = read_factor(quote(typed) if typed in raw else typed)
        variable = without_coding(variable)
        if data_behind(variable, scope) and any(holds(v, variable, scope) for v in known):
            return variable
    except (ValueError, TypeError, SyntaxError):
        pass
    choices = dict.fromkeys([*raw, *(str(undated(without_coding(v), scope)[0]) for v in known)])
    raise FormulaError(
        f"{refusal} {typed!r}: no estimated regressor is made from it. The variables are "
        f"{listing(choices, 20)}."
    )


def _points(
    design: Design, columns: Mapping[str, Term], regressor: str, at: Mapping[str, Any] | None
) -> tuple[pd.Index, dict[Variable, np.ndarray]]:
    """Return every combination of the values in `at`, as an index and by variable."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at= must be a dict of variables and values, as in at={'z': [0, 1]}.")
    if not at:
        return pd.Index([regressor]), {}
    variables = [_variable(design, columns, key, "at= cannot set") for key in at]
    if len(set(variables)) < len(variables):
        raise FormulaError(f"at= names a variable twice, among {listing(at, 12)}.")
    lists = [each if pd.api.types.is_list_like(each) else [each] for each in at.values()]
    if prod(len(each) for each in lists) > MAX_POINTS:
        raise ValueError(f"at= makes more than {MAX_POINTS:,} points. Ask for fewer.")
    levels = [pd.Index(list(each)) for each in lists]
    for key, level in zip(at, levels, strict=True):
        if not len(level) or level.hasnans or level.isin([np.inf, -np.inf]).any():
            raise ValueError(f"at= needs values for {key}, none of them missing or infinite.")
    points = pd.MultiIndex.from_product(levels, names=list(at))
    values = [points.get_level_values(j) for j in range(len(levels))]
    by_variable = {v: each.to_numpy() for v, each in zip(variables, values, strict=True)}
    return points if len(values) > 1 else values[0], by_variable


def _describe(points: pd.Index, place: int) -> str:
    if points.names[0] is None:
        return ""
    values = points[place] if points.nlevels > 1 else [points[place]]
    return " at " + " and ".join(f"{n} = {v}" for n, v in zip(points.names, values, strict=True))


def _loadings(
    scenario: Scenario,
    dynamics: Dynamics,
    columns: Mapping[str, Term],
    target: Variable,
    lasting: bool,
) -> FloatArray:
    """Return the slope of each column in `target`, as points by parameters.

    The algebra of lags gives the slopes of the columns that are linear in `target`. The other
    columns are differentiated numerically.
    """
    loadings, others = np.zeros((scenario.size, len(dynamics.names))), dict(columns)
    base, lag = undated(target, scenario.scope)
    for variable in dynamics.variables:
        if variable.present is not None and undated(variable.present, scenario.scope)[0] == base:
            by_lag = variable.loadings(dynamics.names)
            lags = np.arange(len(by_lag)) + min(variable.first, 0)
            lags += undated(variable.present, scenario.scope)[1]
            loadings += by_lag[(lags == lag) | lasting].sum(axis=0)
            others = {name: term for name, term in others.items() if name not in variable.columns}
    return loadings + _as_matrix(scenario.slopes(target, others, lasting), scenario, dynamics)


def _feedback(scenario: Scenario, dynamics: Dynamics, columns: Mapping[str, Term]) -> FloatArray:
    """Return the slope of each column in each lag of y, as points by lags by parameters."""
    y, first = dynamics.dependent.present, min(dynamics.dependent.first, 0)
    feedback = np.tile(dynamics.feedback, (scenario.size, 1, 1))
    nonlinear = {name: term for name, term in columns.items() if term in dynamics.nonlinear}
    if y is None or not nonlinear:
        dynamics.require_linear()
        return feedback
    lasting = _as_matrix(scenario.slopes(y, nonlinear, lasting=True), scenario, dynamics)
    # Add lag after lag until they account for the whole of a lasting change.
    by_lag: list[FloatArray] = []
    while not by_lag or not np.allclose(sum(by_lag), lasting, 1e-6, 1e-9 * np.abs(lasting).max()):
        if len(by_lag) > len(scenario.design.panel.calendar):
            dynamics.require_linear()
        slopes = scenario.slopes(y.lagged(first + len(by_lag)), nonlinear, lasting=False)
        by_lag.append(_as_matrix(slopes, scenario, dynamics))
    longest = max(len(by_lag), feedback.shape[1])
    feedback = np.pad(feedback, [(0, 0), (0, longest - feedback.shape[1]), (0, 0)])
    feedback[:, : len(by_lag)] += np.stack(by_lag, axis=1)
    return feedback


def _as_matrix(
    slopes: Mapping[str, FloatArray], scenario: Scenario, dynamics: Dynamics
) -> FloatArray:
    return np.column_stack([slopes.get(name, np.zeros(scenario.size)) for name in dynamics.names])
