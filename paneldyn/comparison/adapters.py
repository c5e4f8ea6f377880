"""Between our results and those of statsmodels and linearmodels, in both directions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn._options import significance
from paneldyn.core.results import Results
from paneldyn.display.latex import as_label, joined
from paneldyn.dynamics.common_factor import CommonFactorResults
from paneldyn.errors import listing
from paneldyn.formula.names import find_name
from paneldyn.formula.spec import INTERCEPT
from paneldyn.inference.estimate_table import TIDY_COLUMNS
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.var.results import VARResults

if TYPE_CHECKING:
    from paneldyn.comparison.for_linearmodels import ComparableResults

# The order of the usual rows below the coefficients. Any others that a fit states follow them.
FACTS = (
    "Dependent variable",
    "Estimator",
    "PanelOLS effects",
    "Correction",
    "Steps",
    "Covariance",
    "Weighted",
    "Observations",
    "Entities",
    "Instruments",
    "Factors",
    "R-squared",
    "Log-likelihood",
    "First-stage F",
    "Hansen p-value",
    "AR(1) p-value",
    "AR(2) p-value",
    "AR(3) p-value",
    "Common factor p-value",
    "Rejected at 5% by",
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
    effects : tuple of str
        The time effects and group-by-date effects, including absorbed ones.
    results : object
        The results themselves.
    label, group : str
        The heading of the fit's column, and the one above it, if any.
    equation : str or None
        The equation of a VAR, if the column holds only that one.
    """

    estimates: pd.DataFrame
    facts: dict[str, Any]
    effects: tuple[str, ...]
    results: Any
    label: str = ""
    group: str = ""
    equation: str | None = None


def read_fits(results: Any, alpha: float = 0.05) -> dict[str, Fit]:
    """Read results by label, a list of them, which are numbered, or one alone.

    A label may also stand for a group: a list, or a dict whose fits are then called 'group: label'.
    """
    significance(alpha)
    entries = results if isinstance(results, Mapping) else {"": _as_list(results) or [results]}
    if not entries or any(_is_group(entry) and not entry for entry in [results, *entries.values()]):
        raise ValueError("Give at least one fit, as in {'Within': res}.")
    fits: list[tuple[str, Fit]] = []
    for key, entry in entries.items():
        group = as_label(key) if _is_group(entry) else ""
        members = entry if isinstance(entry, Mapping) else {key: entry}
        if listed := _as_list(entry):
            members = {f"({n})": fit for n, fit in enumerate(listed, len(fits) + 1)}
        for label, member in members.items():
            name = f"{group}: {label}" if group and not listed else str(label)
            fit = replace(_read(name, member, alpha), label=as_label(label), group=group)
            fits.append((name, fit))
    if len(dict(fits)) < len(fits):
        names = listing((repr(name) for name, _ in fits), 20)
        raise ValueError(f"The labels {names} must differ as text.")
    return dict(fits)


def _as_list(entry: Any) -> list[Any]:
    return list(entry) if _is_group(entry) and not isinstance(entry, Mapping) else []


def _is_group(entry: Any) -> bool:
    return isinstance(entry, Mapping | Sequence) and not isinstance(entry, str)


def by_equation(fits: Mapping[str, Fit], wanted: Sequence[str] | None) -> dict[str, Fit]:
    """Give each equation of a VAR, or each of those `wanted`, a column under the fit's label."""
    systems = {n: fit for n, fit in fits.items() if isinstance(fit.results, VARResults)}
    known = dict.fromkeys(name for fit in systems.values() for name in fit.results.params.columns)
    if unknown := [name for name in wanted or () if not find_name(name, known)]:
        have = f"the VARs have {listing(known, 20)}" if known else "no fit is a VAR"
        raise ValueError(f"equations= names {listing(unknown)}, but {have}.")
    columns = {}
    for name, fit in fits.items():
        if name not in systems:
            columns[name] = fit
            continue
        regressors, equations = fit.results.params.index, list(fit.results.params.columns)
        chosen = equations if wanted is None else [find_name(each, equations) for each in wanted]
        is_alone = len(fits) == 1 and name == "(1)"
        group = fit.group if is_alone else joined(fit.group, fit.label) if fit.group else fit.label
        for equation in filter(None, chosen):
            start = equations.index(equation) * len(regressors)
            columns[equation if is_alone else f"{name}: {equation}"] = replace(
                fit,
                estimates=fit.estimates[start : start + len(regressors)].set_axis(regressors),
                facts=fit.facts | {"Dependent variable": equation},
                label=equation,
                group=group,
                equation=equation,
            )
    return columns


def _read(label: str, results: Any, alpha: float) -> Fit:
    estimates: pd.DataFrame
    if isinstance(results, HypothesisTest):
        return Fit(pd.DataFrame(columns=TIDY_COLUMNS, dtype=float), {}, (), results)
    if isinstance(results, Results | CommonFactorResults):
        estimates, facts = results.tidy(alpha), results.facts()
    elif hasattr(results, "params") and hasattr(results, "bse"):
        estimates, facts = _read_statsmodels(results, alpha)
    elif hasattr(results, "params") and hasattr(results, "std_errors"):
        estimates, facts = _read_linearmodels(results, alpha)
    else:
        hint = " Call its fit() first." if hasattr(results, "fit") else ""
        raise TypeError(
            f"{label} is a {type(results).__name__}, not a test of paneldyn, or results of "
            f"paneldyn, statsmodels or linearmodels.{hint}"
        )
    if INTERCEPT not in estimates.index:
        estimates = estimates.rename(index={"const": INTERCEPT})  # the name add_constant gives
    facts = {name: fact for name, fact in facts.items() if fact is not None}
    return Fit(estimates, facts, _effects(results), results)


def _effects(results: Any) -> tuple[str, ...]:
    if isinstance(results, Results | CommonFactorResults):
        return results._effects
    return ("TimeEffects",) if "Time" in getattr(results, "included_effects", ()) else ()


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
        "Weighted": _weighted(getattr(model, "weights", None)),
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
        "Weighted": _weighted(getattr(results.model, "weights", None)),
        "Observations": int(results.nobs),
        "Entities": None if entities is None else int(entities["total"]),
        "R-squared": getattr(results, "rsquared", None),
        "Hansen p-value": None if j_test is None else j_test.pval,
    }


def _weighted(weights: Any) -> str | None:
    """Say "Yes" if another library's weights differ by row; those of a plain fit are all one."""
    values = np.asarray(getattr(weights, "dataframe", getattr(weights, "ndarray", weights)))
    return "Yes" if values.size > 1 and np.ptp(values) > 0 else None


def _frame(columns: list[Any], names: Iterable[object]) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(columns), [str(name) for name in names], TIDY_COLUMNS)


def to_linearmodels(results: Results) -> ComparableResults:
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


def to_statsmodels(results: Results) -> Results:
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


def register_stargazer() -> None:
    """Let the package stargazer take our results. Call it once, before ``Stargazer([...])``.

    Its tables then show the coefficients, the observations, the entities and any R-squared.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> pdyn.register_stargazer()  # doctest: +SKIP
    """
    import_module("stargazer.translators").register_class(Results, _for_stargazer)


def _for_stargazer(results: Results) -> dict[str, Any]:
    tidy, facts = results.tidy(), results.facts()
    return {
        "dependent_variable": facts["Dependent variable"],
        "cov_names": tidy.index.to_numpy(),
        "cov_values": tidy["estimate"],
        "cov_std_err": tidy["std_error"],
        "p_values": tidy["pvalue"],
        "conf_int_low_values": tidy["lower"],
        "conf_int_high_values": tidy["upper"],
        "nobs": results.nobs,
        "ngroups": str(facts.get("Entities", "")) or None,  # a number would get decimals
        "r2": facts.get("R-squared"),
        "resid_std_err": None,
        "f_statistic": None,
    }
