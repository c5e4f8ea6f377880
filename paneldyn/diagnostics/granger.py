"""Granger tests for panels whose coefficients differ between entities."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import one_of
from paneldyn._typing import Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance
from paneldyn.diagnostics.engine.granger import Jackknife, average_wald, jackknife_wald
from paneldyn.diagnostics.granger_problem import GrangerProblem
from paneldyn.diagnostics.granger_results import (
    DumitrescuHurlinTest,
    JuodisKaraviasSarafidisTest,
)
from paneldyn.errors import IdentificationError, listing, warn
from paneldyn.heterogeneous.engine.least_squares import EntityFits
from paneldyn.inference.resampling import bootstrap_options, resample_entities
from paneldyn.panel import Frequency


def dumitrescu_hurlin(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    reps: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> DumitrescuHurlinTest:
    """Test whether x helps predict y in any entity, from the mean of their Wald statistics.

    Each entity has a regression of its own. The panel may be unbalanced, but has no gaps, and
    with one cause every entity needs more than 5 + 3 `lags` dates.

    Parameters
    ----------
    formula : str
        ``"effect ~ cause"``, with no lags. Several causes are tested jointly.
    data : DataFrame
        One row for each entity and date.
    entity, time, subset, freq, eval_env
        As in every formula function.
    lags : int
        The number of lags of the effect and of each cause.
    reps, seed, n_jobs : int, optional
        Giving `reps` (499) or `seed` takes the p-value from a bootstrap, which allows the
        entities' errors to be correlated. The plain test assumes that they are independent.

    Returns
    -------
    DumitrescuHurlinTest
        `stat` is Z-tilde. Its p-value is two-sided, as in R's plm; the bootstrap's is the upper
        tail.

    References
    ----------
    Dumitrescu, E.-I. and C. Hurlin (2012). Testing for Granger non-causality in heterogeneous
    panels. Economic Modelling 29, 1450-1460.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data.query("firm != 'American Steel'")
    >>> test = pdyn.dumitrescu_hurlin("invest ~ value", firms, entity="firm", time="year")
    >>> round(test.stat, 4), round(test.wbar, 4)
    (3.2896, 3.0226)
    """
    problem = GrangerProblem.read(formula, data, (entity, time, freq), lags, subset, eval_env)
    q = len(problem.names)
    problem.refuse_gaps()
    problem.require_dates(2 * lags + q + 6)
    fits = problem.panel.unrestricted()
    problem.refuse(
        ~fits.full_rank | fits.exact,
        f"a variable of {formula!r} is constant, or they are collinear, so there is no Wald "
        "statistic. Drop those entities.",
    )
    found = average_wald(problem.panel)
    pvalues = special.fdtrc(q, found.df_resid, found.wald / q)
    individual = {"wald": found.wald, "df": q, "pvalue": pvalues, "nobs": fits.nobs}
    test = DumitrescuHurlinTest.normal(
        "Dumitrescu-Hurlin",
        problem.null,
        found.stat,
        lags=lags,
        sample=problem.sample,
        zbar=found.zbar,
        individual=pd.DataFrame(individual, problem.entities),
    )
    return problem.bootstrapped(test, average_wald, reps, seed, n_jobs)


def juodis_karavias_sarafidis(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    cov_type: Literal["unadjusted", "robust", "bootstrap"] = "unadjusted",
    reps: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> JuodisKaraviasSarafidisTest:
    """Test whether x helps predict y, from pooled coefficients less their jackknifed bias.

    Each entity has its own constant and lags of y. The panel may be unbalanced and have gaps: as
    in Stata's xtgrangert, each entity's dates are halved at their own middle. An entity should have
    at least 4 + 4 `lags` dates. With few dates, or correlated entities, the test rejects far too
    often unless `reps` asks for the bootstrap.

    Parameters
    ----------
    formula, data, entity, time, lags, reps, seed, n_jobs, subset, freq, eval_env
        As in `dumitrescu_hurlin`.
    cov_type : {"unadjusted", "robust", "bootstrap"}
        "robust" lets the errors' variance differ between entities, and needs many of them. So
        does "bootstrap", which is xtgrangert's choice for unbalanced panels: `reps` and `seed`
        then resample entities for the covariance, and the p-value is the chi-squared one.

    Returns
    -------
    JuodisKaraviasSarafidisTest
        `stat` is the Wald statistic.

    References
    ----------
    Juodis, A., Y. Karavias and V. Sarafidis (2021). A homogeneous approach to testing for Granger
    non-causality in heterogeneous panels. Empirical Economics 60, 93-112.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data.query("firm != 'American Steel'")
    >>> test = pdyn.juodis_karavias_sarafidis("invest ~ value", firms, entity="firm", time="year")
    >>> round(test.stat, 3), test.df
    (27.193, 1)
    """
    one_of("cov_type", cov_type, ("unadjusted", "robust", "bootstrap"))
    problem = GrangerProblem.read(formula, data, (entity, time, freq), lags, subset, eval_env)
    panel, names, robust = problem.panel, problem.names, cov_type == "robust"
    _require_halves(problem)
    null, fits = panel.restricted(), panel.unrestricted()
    problem.refuse(
        ~null.full_rank | fits.exact,
        f"{problem.design.dependents[0]} is constant or follows exactly from the lags. Drop "
        "those entities.",
    )
    if cov_type != "unadjusted" and len(problem.entities) <= len(names):
        raise IdentificationError(f"cov_type={cov_type!r} needs more than {len(names)} entities.")
    jackknife = Jackknife(panel)
    try:
        found = jackknife.wald(robust)
    except IdentificationError:
        raise IdentificationError(
            f"The lags of {listing(problem.design.regressors)} are constant within entities, or "
            "collinear, in one half of the dates or both. Drop a cause, or use fewer lags."
        ) from None
    note = ""
    if cov_type == "bootstrap":
        options = bootstrap_options(True, "", reps, seed, n_jobs)
        draws = resample_entities(jackknife.params, np.arange(len(problem.entities)), **options)
        covariance = Covariance.of_draws(draws, pd.Index(names), "resamples of the entities")
        if draws.failures:
            warn(draws.describe_failures())
        found = jackknife.wald(covariance=covariance.matrix)
        note = f"Covariance: {covariance.description}."
    test = JuodisKaraviasSarafidisTest.chi2(
        "Juodis-Karavias-Sarafidis",
        problem.null,
        found.stat,
        len(names),
        lags=lags,
        sample=problem.sample,
        params=pd.Series(found.params, names),
        cov=pd.DataFrame(found.covariance, names, names),
        pooled_params=pd.Series(found.pooled, names),
        bic=_bic(fits, panel.lags),
        note=note,
    )
    if cov_type == "bootstrap":
        return test
    return problem.bootstrapped(test, partial(jackknife_wald, robust=robust), reps, seed, n_jobs)


def _require_halves(problem: GrangerProblem) -> None:
    """Refuse entities whose halves cannot be fitted, and warn of those that they fit exactly."""
    enough = 4 * problem.panel.lags + 4
    is_short = problem.n_dates < enough
    problem.require_dates(enough if is_short.all() else enough - 2)
    if is_short.any():
        warn(
            f"{np.count_nonzero(is_short):,} of {len(is_short):,} entities have fewer than "
            f"{enough} dates ({listing(problem.entities[is_short])}). Their own lags fit one half "
            "of those exactly, so the jackknife corrects their bias only in part. Leave them out "
            "with subset=, or use fewer lags."
        )


def _bic(fits: EntityFits, lags: int) -> float:
    count = np.sum(fits.nobs - 1 - lags)
    return float(count * np.log(fits.rss.sum() / count) + lags * np.log(count))
