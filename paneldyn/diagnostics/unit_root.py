"""Tests for a unit root in every entity of a panel."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of
from paneldyn._typing import FloatArray, Namespace, Subset
from paneldyn.design import Design
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.diagnostics.engine import unit_roots
from paneldyn.diagnostics.engine.regressions import TRENDS, Trend
from paneldyn.diagnostics.integration import (
    TREND_WORDS,
    IntegrationTest,
    Spells,
    Verdict,
    check_independence,
    describe_settings,
)
from paneldyn.diagnostics.pooling import expression_design
from paneldyn.errors import plural
from paneldyn.heterogeneous.engine.date_means import Averages, own_terms
from paneldyn.panel import Frequency

# Each test's name and statistic, and the entities that are stationary under its alternative.
_TESTS: dict[str, tuple[str, type[unit_roots.UnitRootStatistic], str]] = {
    "ips": ("Im-Pesaran-Shin", unit_roots.ImPesaranShin, "some entities"),
    "fisher": ("Fisher-type ADF", unit_roots.Fisher, "some entities"),
    "llc": ("Levin-Lin-Chu", unit_roots.LevinLinChu, "all entities, with one root"),
    "ht": ("Harris-Tzavalis", unit_roots.HarrisTzavalis, "all entities, with one root"),
    "cips": ("Pesaran CIPS", unit_roots.CIPS, "some entities"),
}
_MOST_LAGS_BY_DEFAULT = 4
_OVERSIZED = 0.10
# The number of simulated t-ratios behind each moment in the table of Im, Pesaran and Shin.
_WALKS_BEHIND_THE_TABLE = 50_000


def unit_root(
    variable: str | Design,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    test: Literal["ips", "fisher", "llc", "ht", "cips"] = "ips",
    trend: Trend = "c",
    lags: int | Literal["aic"] | None = None,
    max_lags: int | None = None,
    demean: bool = False,
    averages: Averages = "net",
    stata: bool = False,
    gaps: Gaps = "raise",
    progress: bool = True,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> IntegrationTest:
    """Test that a variable has a unit root in every entity.

    Parameters
    ----------
    variable : str
        A column, or an expression such as ``"np.log(gdp)"`` or ``"D.y"``.
    data : DataFrame
        One row for each entity and date, in any order.
    entity, time, subset, freq, eval_env
        As in the estimators.
    test : {"ips", "fisher", "llc", "ht", "cips"}
        Im, Pesaran and Shin's mean t-ratio; combinations of the entities' p-values; Levin, Lin
        and Chu's pooled t-ratio; Harris and Tzavalis's test for few dates; or Pesaran's CIPS, the
        only test here that allows for a common factor. "llc" and "ht" need a balanced panel.
    trend : {"c", "ct", "n"}
        Each entity's deterministic terms: an intercept, also a linear trend, or none.
    lags : int or "aic", optional
        The lagged differences that absorb serial correlation, by default 1; "aic" chooses them by
        entity. "ht" has none, and assumes that there is no serial correlation.
    max_lags : int, optional
        The most lags that "aic" tries: by default 4, or fewer in a short panel.
    demean : bool
        First subtract each date's mean, which removes a shock that hits all entities alike.
    averages : {"net", "raw"}
        For `demean` and "cips" in an unbalanced panel. "net" takes the date effects
        of a regression that also has each entity's intercept and any trend. "raw" takes plain
        means, as plm and Stata do, which jump when an entity enters or leaves.
    stata : bool
        Follow the conventions of Stata's xtunitroot, under which "llc" and "ht" reject a true
        null far too often. It implies ``averages="raw"``.
    gaps : {"raise", "longest"}
        Refuse a gap in an entity's dates, or keep each entity's longest run of dates.
    progress : bool
        Show a progress bar once the simulation of the p-value has run for two seconds.

    Returns
    -------
    IntegrationTest
        Small values of `stat` reject. The p-value is from the normal distribution if that gives the
        test the right size in a panel of this shape. Otherwise the p-value is simulated, with a
        fixed seed.

    References
    ----------
    Im, K. S., M. H. Pesaran and Y. Shin (2003). Testing for unit roots in heterogeneous panels.
    Journal of Econometrics 115, 53-74.

    Choi, I. (2001). Unit root tests for panel data. Journal of International Money and Finance 20,
    249-272.

    Levin, A., C.-F. Lin and C.-S. J. Chu (2002). Unit root tests in panel data: asymptotic and
    finite-sample properties. Journal of Econometrics 108, 1-24.

    Harris, R. D. F. and E. Tzavalis (1999). Inference for unit roots in dynamic panels where the
    time dimension is fixed. Journal of Econometrics 91, 201-226.

    Pesaran, M. H. (2007). A simple panel unit root test in the presence of cross-section
    dependence. Journal of Applied Econometrics 22, 265-312.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=30).draw(seed=1)
    >>> pdyn.unit_root("y", data)
    Im-Pesaran-Shin: W = ..., p-value <0.001
    H0: y has a unit root in every entity
    H1: y is stationary in some entities
    20 entities and 580 rows, with an intercept and 1 lag
    """
    name, kind, extent = _TESTS[one_of("test", test, list(_TESTS))]
    one_of("trend", trend, list(TRENDS))
    progress = flag("progress", progress)
    if flag("demean", demean) and test == "cips":
        raise ValueError("test='cips' already allows for the dates' means: remove demean=True.")
    design = expression_design(
        variable, data, entity=entity, time=time, subset=subset, freq=freq, eval_env=eval_env
    )
    design = without_gaps(design, gaps, "The test")
    statistic = kind(trend, *_lags(test, lags, max_lags, design), flag("stata", stata))
    n_terms = own_terms(averages, trend == "ct") * (not stata)
    if isinstance(statistic, unit_roots.CIPS):
        statistic = replace(statistic, n_terms=n_terms)
    spells = Spells.of(design, before=statistic.lags + 1)
    if statistic.lags:
        spells.shorter = f"Lower {'max_lags' if statistic.by_aic else 'lags'}=."
    if test in ("llc", "ht"):
        spells.require_balance(test)
    if isinstance(statistic, unit_roots.ImPesaranShin):
        lengths = spells.dates.sum(axis=0)
        shortest = lengths[lengths >= statistic.fewest_dates].min(initial=len(spells.present))
        if not statistic.is_tabulated(shortest):
            statistic = unit_roots.MeanT(trend, statistic.lags, statistic.by_aic, stata)

    measured = spells.measure(statistic, statistic.fewest_dates, n_terms if demean else None, stata)
    if isinstance(statistic, unit_roots.Fisher):
        statistic = replace(statistic, n_left_out=int(np.sum(measured.terms[-1] == 0)))
    # With at most one fixed lag, the table is accurate between its rows and beyond them.
    is_simple = statistic.lags <= 1 and not statistic.by_aic and not stata
    trusted = is_simple and isinstance(statistic, unit_roots.ImPesaranShin)
    verdict = Verdict.of(
        statistic, spells, measured, trusted=trusted, as_usual=stata, progress=progress
    )
    if type(statistic) is unit_roots.MeanT:
        verdict = verdict.standardised()
    _warn_of_size(spells, verdict, stata, trusted)
    independence = None
    if test != "cips":
        advice = "Use test='cips' in place of demean=True." if demean else "Use test='cips'."
        independence = check_independence(spells, measured.innovations, demean, advice)

    y, means = design.dependents[0], measured.terms.mean(axis=1)
    around = " around a trend" if trend == "ct" else ""
    return IntegrationTest._conclude(
        spells,
        measured,
        verdict,
        statistics=verdict.table,
        name=name,
        null=f"{y} has a unit root in every entity",
        alternative=f"{y} is stationary{around} in {extent}",
        settings=_settings(statistic, measured.individual.get("lags"), demean),
        estimates=statistic.estimates(means, len(spells.labels)),
        dependence=independence,
    )


def _lags(
    test: str, lags: int | str | None, max_lags: int | None, design: Design
) -> tuple[int, bool]:
    """Return the number of lags or its bound, and whether AIC chooses."""
    if lags is None:
        lags = 0 if test == "ht" else 1
    by_aic = isinstance(lags, str) and one_of("lags", lags, ["aic"]) == "aic"
    if max_lags is not None and not by_aic:
        raise ValueError("max_lags= applies only with lags='aic'. Remove max_lags=.")
    if not by_aic:
        count = within_limit("lags", lags, MAX_LAG, 0)
    elif max_lags is not None:
        count = within_limit("max_lags", max_lags, MAX_LAG, 0)
    else:
        dates = design.complete.sum(axis=0)
        per_lag = 6 if test == "cips" else 4
        count = min(_MOST_LAGS_BY_DEFAULT, int(np.median(dates[dates > 0]) - 1) // per_lag)
    if test == "ht" and (by_aic or count):
        raise ValueError(
            "test='ht' has no lags, since it assumes serially uncorrelated errors. To allow for "
            "serial correlation, use test='ips'."
        )
    return count, by_aic


def _warn_of_size(spells: Spells, verdict: Verdict, stata: bool, from_table: bool) -> None:
    if stata and verdict.size is not None and verdict.size > _OVERSIZED:
        spells.warn(
            f"With Stata's conventions the 5% test rejects a true null {verdict.size:.0%} of the "
            "time in a panel of this shape. Remove stata=True for a test that holds its size."
        )
    error = np.sqrt(len(spells.labels) / _WALKS_BEHIND_THE_TABLE)
    if from_table and error > 0.25 and abs(verdict.table["value"].iloc[0] + 1.645) < 2 * error:
        spells.warn(
            "With so many entities, the simulation error in the tabulated moments moves W by "
            f"about {error:.1f}, which could change the verdict at 5%. Compare test='fisher'."
        )


def _settings(
    statistic: unit_roots.UnitRootStatistic, chosen: FloatArray | None, demean: bool
) -> str:
    lags = plural(statistic.lags, "lag")
    if statistic.by_aic and chosen is not None:
        lags = f"{chosen.mean():.2f} lags on average, by AIC from 0 to {statistic.lags}"
    words = describe_settings([*TREND_WORDS[statistic.trend], lags], demean)
    return f"{words}, by Stata's conventions" if statistic.stata else words
