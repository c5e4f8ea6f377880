"""The response over time of the dependent variable to one regressor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from paneldyn._typing import FloatArray
from paneldyn.core.panel_results import PanelResults
from paneldyn.errors import FormulaError, listing
from paneldyn.formula import Design, Variable
from paneldyn.formula.operators import involves, undated
from paneldyn.heterogeneous.autoregression import lag_polynomials, read_autoregression


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The path of `response` after a unit change in `impulse`.

    Attributes
    ----------
    path : DataFrame
        The columns of `PanelResults.tidy` by horizon, with delta-method errors.
    limit : float or None
        Where the path settles; None if the dynamics are not stable.
    """

    path: pd.DataFrame
    limit: float | None
    impulse: str
    response: str


def multipliers(
    results: PanelResults, regressor: str, periods: int, permanent: bool, alpha: float
) -> Multipliers:
    """Feed a step, or a pulse, through the estimated lags of `regressor` and of the response."""
    design, names = results.model.design, list(results.params.index)
    autoregression = read_autoregression(design, names)
    if autoregression is None:
        raise FormulaError(
            "The dependent variable enters other than by its lags, so the response is not one path."
        )
    operators, impulse = _operators(design, names, regressor)
    params, loadings = results.params.to_numpy(), lag_polynomials(operators, len(names))
    feedback = np.append(1.0, -autoregression.weights(params[:, None]))
    change = np.ones(periods + 1) if permanent else np.eye(1, periods + 1)[0]
    path = lfilter(loadings @ params, feedback, change)
    gradient: FloatArray = np.array(
        [
            lfilter(direct, feedback, change) + lfilter(np.append(0.0, own), feedback, path)
            for direct, own in zip(loadings.T, autoregression.loadings.T, strict=True)
        ]
    )
    errors = np.sqrt(np.einsum("ih,ij,jh->h", gradient, results.cov.to_numpy(), gradient))
    limit = None
    if not autoregression.unstable(params[:, None])[0]:
        limit = permanent * float(np.sum(loadings @ params) / feedback.sum())
    table = results._inference(path, errors, pd.RangeIndex(periods + 1), alpha)
    return Multipliers(table, limit, impulse, autoregression.variable)


def _operators(
    design: Design, names: list[str], regressor: str
) -> tuple[dict[int, tuple[int, int]], str]:
    """Find the (lag, difference) of each column made from `regressor`, and name what changes."""
    dependent = design.spec.dependents[0].variables[0]
    terms = {
        t: design.columns[t] for t in design.spec.regressors if {*design.columns[t]} & {*names}
    }
    choices = {
        name: term.variables[0]
        for term, columns in terms.items()
        if len(columns) == len(term.variables) == 1 and not design.involves_dependent(term)
        for name in (undated(term.variables[0])[0], str(term), *columns)
    }
    if not isinstance(regressor, str) or regressor not in choices:
        raise FormulaError(
            f"regressor={regressor!r}: choose from {listing(choices, 20) or 'a fit that has one'}."
        )
    chosen, date = choices[regressor], undated(dependent)[1] or 0
    code, found = undated(chosen)[0], {}
    for term, columns in terms.items():
        if not any(involves(part, chosen) or involves(chosen, part) for part in term.variables):
            continue
        own_code, lag = undated(term.variables[0])
        if len(term.variables) > 1 or own_code != code or lag is None or lag < date:
            raise FormulaError(
                f"With {term} among the regressors, the response to {regressor} is not one path. "
                "It must enter only by its present and past values."
            )
        found[names.index(columns[0])] = (lag - date, term.variables[0].diff)
    lowest = min(diff for _, diff in found.values())
    operators = {column: (lag, diff - lowest) for column, (lag, diff) in found.items()}
    return operators, str(Variable(code, 0, lowest))
