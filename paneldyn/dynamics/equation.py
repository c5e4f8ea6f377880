"""An estimated equation, as the long run, the responses and the margins need it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from paneldyn.design import Design
from paneldyn.dynamics.dynamics import Dynamics
from paneldyn.errors import FormulaError, listing, warn
from paneldyn.inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class FittedEquation:
    """The estimates of one equation, with its columns and its lag polynomials.

    Attributes
    ----------
    frame : DataFrame or None
        The user's data, unless the results were loaded from a file or fitted on Dask.
    hidden_lags : callable
        Lists the regressors that are lags of the dependent variable made by hand.
    lags_of_regressors : callable
        Says which regressors are lags of others, made by hand.
    matched : mapping
        In a mean group, some regressors are estimated for only some entities. For each such
        regressor, the estimates in which the lags of y are averaged over the same entities.
    """

    estimates: Estimates[pd.Series[float]]
    design: Design
    dynamics: Dynamics
    frame: pd.DataFrame | None
    hidden_lags: Callable[[], list[str]]
    lags_of_regressors: Callable[[], list[str]]
    matched: Mapping[str, Estimates[pd.Series[float]]] = field(default_factory=dict)

    def check_lags(self, if_static: bool = True) -> None:
        """Refuse lag columns made by hand, which the long run would miss; warn of no lag."""
        dynamics = self.dynamics
        y = dynamics.dependent.name
        none_found = "" if dynamics.lag_columns else f"No lag of {y} was found in the formula. "
        polynomials = (p for x in dynamics.regressors for p in x.columns.values())
        has_lags = dynamics.lag_columns or any(p.first or p.last for p in polynomials)
        if hidden := self.hidden_lags():
            raise FormulaError(
                f"{none_found}{' with '.join(hidden)} seems to be made from earlier values of {y}, "
                "so effects over time would leave out its feedback. Write lags and differences in "
                f"the formula, as in L.{y} and LD.{y}. If the formula cannot express the term, "
                "compute the effect with nlcom."
            )
        if copies := self.lags_of_regressors():
            raise FormulaError(
                f"In the data {listing(copies)}, so effects over time would split one variable in "
                "two. Write lags in the formula, with L., in place of columns made by hand."
            )
        if if_static and not has_lags:
            warn(
                f"{none_found}So the effects are those of the short run. If a regressor is a lag "
                f"of {y}, write it as L.{y}."
            )
