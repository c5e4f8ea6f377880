"""Between our results and those of statsmodels and linearmodels, in both directions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from paneldyn._options import probability
from paneldyn.core.estimates import TIDY_COLUMNS
from paneldyn.core.results import Results
from paneldyn.errors import listing
from paneldyn.formula.spec import INTERCEPT
from paneldyn.var.results import VARResults

# The order of the usual rows below the coefficients. Any others that a fit states follow them.
FACTS = (
    "Dependent variable",
    "Estimator",
    "PanelOLS effects",
    "Correction",
    "Steps",
    "Covariance",
    "Observations",
    "Entities",
    "Instruments",
    "Factors",
    "R-squared",
    "Hansen p-value",
    "AR(1) p-value",
    "AR(2) p-value",
    "AR(3) p-value",
)


@dataclass(frozen=True, eq=False)
class Fit:
    """What tables and plots need of any library's results.

    Attributes
    ----------
    estimates : DataFrame
        The columns of `PanelResults.tidy`. In a system, the rows are 'equation:regressor'.
    facts : dict
        The rows below the coefficients, as in `Results.facts`.
    time_effects : bool
        Whether the model has them, be it without coefficients.
    """

    estimates: pd.DataFrame
    facts: dict[str, Any]
    time_effects: bool


def read_fits(results: Any, alpha: float = 0.05) -> dict[str, Fit]:
    """Read results by label, a list of them, which are numbered, or one alone."""
    probability("alpha", alpha)
    if not isinstance(results, Mapping):
        is_list = isinstance(results, Sequence) and not isinstance(results, str)
        results = {f"({n})": fit for n, fit in enumerate(results if is_list else [results], 1)}
    if not results:
        raise ValueError("Give at least one fit, as in {'Within': res}.")
    if len(set(map(str, results))) < len(results):
        raise ValueError(f"The labels {listing(map(repr, results), 20)} must differ as text.")
    return {str(label): _read(str(label), fit, alpha) for label, fit in results.items()}


def _read(label: str, results: Any, alpha: float) -> Fit:
    if isinstance(results, Results):
        estimates, facts = results.tidy(alpha), results.facts()
    elif hasattr(results, "params") and hasattr(results, "bse"):
        estimates, facts = _read_statsmodels(results, alpha)
    elif hasattr(results, "params") and hasattr(results, "std_errors"):
        estimates, facts = _read_linearmodels(results, alpha)
    else:
        hint = " Call its fit() first." if hasattr(results, "fit") else ""
        raise TypeError(
            f"{label} is a {type(results).__name__}, not results of paneldyn, statsmodels or "
            f"linearmodels.{hint}"
        )
    if INTERCEPT not in estimates.index:
        estimates = estimates.rename(index={"const": INTERCEPT})  # the name add_constant gives
    facts = {name: fact for name, fact in facts.items() if fact is not None}
    return Fit(estimates, facts, _has_time_effects(results))


def _has_time_effects(results: Any) -> bool:
    if isinstance(results, Results):
        return results.model.has_time_effects
    return "Time" in getattr(results, "included_effects", ())


def _read_statsmodels(results: Any, alpha: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    model, params = results.model, results.params
    if np.ndim(params) != 1:
        raise TypeError(
            f"The results of statsmodels' {type(model).__name__} have several equations, which "
            "cannot be read. Fit them one by one, or use granger_var."
        )
    names = params.index if isinstance(params, pd.Series) else model.data.param_names
    columns = [params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
    nobs = getattr(results, "nobs", None)
    return _frame(columns, names), {
        "Dependent variable": str(model.endog_names),
        "Estimator": type(model).__name__,
        "Covariance": getattr(results, "cov_type", None),
        "Observations": None if nobs is None else int(nobs),
        "R-squared": getattr(results, "rsquared", None),
    }


def _read_linearmodels(results: Any, alpha: float) -> tuple[pd.DataFrame, dict[str, Any]]:
    columns = [results.params, results.std_errors, results.tstats, results.pvalues]
    dependent = getattr(results.model, "dependent", None)
    names = getattr(dependent, "vars", getattr(dependent, "cols", [""]))
    entities, j_test = getattr(results, "entity_info", None), getattr(results, "j_stat", None)
    return _frame([*columns, results.conf_int(level=1 - alpha)], results.params.index), {
        "Dependent variable": str(names[0]),
        "Estimator": type(results.model).__name__,
        "Covariance": str(getattr(results, "_cov_type", "")).lower(),
        "PanelOLS effects": ", ".join(getattr(results, "included_effects", [])).lower() or None,
        "Observations": int(results.nobs),
        "Entities": None if entities is None else int(entities["total"]),
        "R-squared": getattr(results, "rsquared", None),
        "Hansen p-value": None if j_test is None else j_test.pval,
    }


def _frame(columns: list[Any], names: Any) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(columns), [str(name) for name in names], TIDY_COLUMNS)


def to_linearmodels(results: Any) -> Any:
    """Wrap our results for linearmodels' `compare`, which accepts only its own classes.

    The rows for R-squared and the F statistic stay empty, since they are not defined here as
    they are there. The wrapper serves that table alone.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from linearmodels.panel import compare
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.within("n ~ w", firms, entity="firm", time="year").fit()
    >>> compare({"Within": pdyn.to_linearmodels(res)}).nobs.to_dict()
    {'Within': 1031}
    """
    from paneldyn.comparison.for_linearmodels import ComparableResults

    if not isinstance(results, Results):
        raise TypeError(f"Give paneldyn's results, not a {type(results).__name__}.")
    return ComparableResults(results)


def to_statsmodels(results: Any) -> Any:
    """Stack a VAR's equations for statsmodels' `summary_col`; other results need no change.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ 1", firms, entity="firm", time="year", depth=2).fit()
    >>> list(pdyn.to_statsmodels(res).params.index)
    ['n:L.n', 'n:L.w', 'w:L.n', 'w:L.w']
    """
    return results._as_one_equation() if isinstance(results, VARResults) else results
