"""The effect of a variable through its interactions and powers.

Write the model as y = f(x, y's lags, others) + error. At one date the effect of x is df/dx. In the
long run x has risen at all dates and y has settled, so that the effect is

    (sum of df/dx over the lags of x) / (1 - sum of df/dy over the lags of y).

At given values of the variables, both sums are linear in the parameters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import islice
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray
from paneldyn.design import Design
from paneldyn.dynamics import stability
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.dynamics.equation import FittedEquation
from paneldyn.dynamics.long_run import UNSTABLE, Interval, long_run_table, with_remark
from paneldyn.dynamics.scenario import Scenario, without_coding
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Term, Variable
from paneldyn.formula.lags import data_behind, holds, undated
from paneldyn.formula.names import find_name
from paneldyn.formula.operators import read_factor
from paneldyn.formula.syntax import quote

MAX_POINTS = 10_000


def margins(
    fit: FittedEquation,
    regressors: str | Sequence[str],
    at: Mapping[str, Any] | None,
    long_run: bool,
    alpha: float,
    interval: Interval,
) -> pd.DataFrame:
    """Return the table of `PanelResults.margins`."""
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at= must be a dict of variables and values, as in at={'z': [0, 1]}.")
    lists = {key: _as_list(each) for key, each in (at or {}).items()}
    is_several = pd.api.types.is_list_like(regressors)
    names: list[Any] = list(regressors) if is_several else [regressors]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"margins takes the name of a variable or a list of them, not {regressors!r}."
        )
    found = {name: _margins_of(fit, name, lists, long_run, alpha, interval) for name in names}
    tables = {name: table for name, (table, _) in found.items()}
    is_unstable = any(table.columns.name for table in tables.values())
    table = (
        pd.concat(tables, names=["regressor"])
        if is_several and lists
        else pd.concat(tables.values())
    )
    means = {name: mean for _, held in found.values() for name, mean in held.items()}
    held = ", ".join(f"{name} = {mean:.4g}" for name, mean in means.items())
    table = table.rename_axis(columns=UNSTABLE if is_unstable else None)
    return with_remark(table, f"at the mean: {held}" if held else "")


def _as_list(values: Any) -> list[Any]:
    """Read one value or several. A generator can be read only once, and may never end."""
    if pd.api.types.is_list_like(values):
        return list(islice(values, MAX_POINTS + 1))
    return [values[()] if isinstance(values, np.ndarray) else values]


def _margins_of(
    fit: FittedEquation,
    regressor: str,
    at: Mapping[str, list[Any]],
    long_run: bool,
    alpha: float,
    interval: Interval,
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return the effects of one variable, and the means at which others were held."""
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
    if not long_run:
        return fit.estimates._delta(lambda params: effects @ params, points, alpha), scenario.held
    if design.involves_dependent(Term((target,))):
        raise FormulaError(
            f"{regressor} holds the dependent variable, so it has no long run. Leave out "
            "long_run=True."
        )
    feedback = _feedback(scenario, dynamics, columns)
    if not dynamics.nonlinear:
        fit.check_lags()
    matched = fit.matched.get(find_name(regressor, fit.matched) or "", fit.estimates)
    is_stable = _is_stable(dynamics, feedback @ matched.params.to_numpy())
    own, sums = dynamics.own.sum(), feedback.sum(axis=1)
    table = long_run_table(matched, effects, own, sums, is_stable, points, alpha, interval)
    return table, scenario.held


def _is_stable(dynamics: Dynamics, slopes: FloatArray) -> BoolArray:
    """Say at which points shocks die out, from the `slopes` in each lag of y, as points by lags."""
    polynomials = np.pad(dynamics.own, (0, slopes.shape[1] - len(dynamics.own))) - slopes
    leads = -dynamics.dependent.first
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([stability.is_stable(-a[1:] / a[0], leads) for a in polynomials])


def _explain_no_effect(regressor: str, long_run: bool) -> None:
    if long_run:
        raise FormulaError(
            f"{regressor} enters only by its changes or by steps, so a lasting rise has no slope. "
            "Ask for the term as the formula has it."
        )
    raise FormulaError(
        f"{regressor} has no effect at the same date, or enters only by steps. Ask for the term as "
        "the formula has it, with its lag."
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
    design: Design, columns: Mapping[str, Term], regressor: str, at: Mapping[str, list[Any]]
) -> tuple[pd.Index, dict[Variable, np.ndarray]]:
    """Return every combination of the values in `at`, as an index and by variable."""
    if not at:
        return pd.Index([regressor]), {}
    variables = [_variable(design, columns, key, "at= cannot set") for key in at]
    if len(set(variables)) < len(variables):
        raise FormulaError(
            f"at= names a variable twice, among {listing(at, 12)}. Keep one spelling."
        )
    if prod(map(len, at.values())) > MAX_POINTS:
        raise ValueError(f"at= makes more than {MAX_POINTS:,} points. Ask for fewer.")
    levels = [pd.Index(each) for each in at.values()]
    for key, level in zip(at, levels, strict=True):
        if not len(level) or level.hasnans or level.isin([np.inf, -np.inf]).any():
            raise ValueError(f"at= needs values for {key}, none of them missing or infinite.")
    points = pd.MultiIndex.from_product(levels, names=list(at))
    values = [points.get_level_values(j) for j in range(len(levels))]
    by_variable = {v: each.to_numpy() for v, each in zip(variables, values, strict=True)}
    return points if len(values) > 1 else values[0], by_variable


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
    if not nonlinear:
        return feedback
    if y is None:
        raise _unknown_feedback(dynamics)
    lasting = _as_matrix(scenario.slopes(y, nonlinear, lasting=True), scenario, dynamics)
    # Add lag after lag until they account for the whole of a lasting change.
    by_lag: list[FloatArray] = []
    while not by_lag or not np.allclose(sum(by_lag), lasting, 1e-6, 1e-9 * np.abs(lasting).max()):
        if len(by_lag) > len(scenario.design.panel.calendar):
            raise _unknown_feedback(dynamics)
        slopes = scenario.slopes(y.lagged(first + len(by_lag)), nonlinear, lasting=False)
        by_lag.append(_as_matrix(slopes, scenario, dynamics))
    longest = max(len(by_lag), feedback.shape[1])
    feedback = np.pad(feedback, [(0, 0), (0, longest - feedback.shape[1]), (0, 0)])
    feedback[:, : len(by_lag)] += np.stack(by_lag, axis=1)
    return feedback


def _unknown_feedback(dynamics: Dynamics) -> FormulaError:
    return FormulaError(
        f"margins cannot tell how {dynamics.nonlinear[0]} moves with each lag of "
        f"{dynamics.dependent.name}, so it cannot give the long run. Compute that from the "
        "coefficients with nlcom."
    )


def _as_matrix(
    slopes: Mapping[str, FloatArray], scenario: Scenario, dynamics: Dynamics
) -> FloatArray:
    return np.column_stack([slopes.get(name, np.zeros(scenario.size)) for name in dynamics.names])
