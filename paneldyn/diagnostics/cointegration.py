"""Tests for a long-run relation between series that have unit roots."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of
from paneldyn._typing import Namespace, Seed, Subset
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.diagnostics.cointegration_pvalues import (
    USE_BOOTSTRAP,
    Bootstrap,
    verdict_under_independence,
)
from paneldyn.diagnostics.engine.bootstrap import NullModel
from paneldyn.diagnostics.engine.cointegration_lags import choose_lags, most_lags
from paneldyn.diagnostics.engine.kao import Kao, StataKao
from paneldyn.diagnostics.engine.lag_criteria import Criterion, read_criterion
from paneldyn.diagnostics.engine.null import CointegrationStatistic, Measured
from paneldyn.diagnostics.engine.pedroni import MOST_REGRESSORS, Pedroni, StataPedroni
from paneldyn.diagnostics.engine.regressions import TRENDS, Trend
from paneldyn.diagnostics.engine.westerlund import (
    ErrorCorrection,
    ErrorCorrectionByEntity,
    VarianceRatio,
)
from paneldyn.diagnostics.integration import (
    TREND_WORDS,
    IntegrationTest,
    Spells,
    check_independence,
    describe_settings,
)
from paneldyn.errors import FormulaError, listing, plural, silenced
from paneldyn.formula import parse
from paneldyn.heterogeneous.engine.date_means import Averages, own_terms
from paneldyn.heterogeneous.static_relation import refuse_hidden_lags, require_static
from paneldyn.panel import Frequency

Orders: TypeAlias = int | tuple[int, int]

# Each test's name, and the entities that are cointegrated under its alternative hypothesis.
_TESTS = {
    "variance_ratio": ("Westerlund variance ratio", "some entities; for VRp, in all"),
    "error_correction": ("Westerlund error correction", "some entities; for Pt and Pa, in all"),
    "pedroni": ("Pedroni", "some entities; for the panel statistics, in all"),
    "kao": ("Kao", "all entities, with the same slopes"),
}
_ERROR_CORRECTION_WINDOW = 2


def cointegration(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    test: Literal["variance_ratio", "error_correction", "pedroni", "kao"] = "variance_ratio",
    trend: Trend = "c",
    lags: Orders | Criterion | None = None,
    max_lags: int | None = None,
    leads: Orders | None = None,
    window: int | None = None,
    demean: bool = False,
    averages: Averages = "net",
    bootstrap: bool = True,
    reps: int | None = None,
    seed: Seed = None,
    stata: bool = False,
    gaps: Gaps = "raise",
    progress: bool = True,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> IntegrationTest:
    """Test that y is not cointegrated with the regressors in any entity.

    All variables should have a unit root. The p-values come from a bootstrap that keeps each date's
    cross-section together, so the entities may share common shocks, and the series may drift.

    Parameters
    ----------
    formula : str
        The long-run relation in levels, such as ``"y ~ x + z"``.
    data : DataFrame
        One row for each entity and date, in any order.
    entity, time, subset, freq, eval_env
        As in the estimators.
    test : {"variance_ratio", "error_correction", "pedroni", "kao"}
        Westerlund's variance ratio and the tests of Pedroni and Kao ask whether the residuals of
        the relation are stationary. Westerlund's error-correction test asks whether y adjusts
        towards the relation, and needs regressors that do not adjust themselves. Only Kao's test
        assumes that all entities have the same slopes, and it rejects too often in a short or
        unbalanced panel with common shocks.
    trend : {"c", "ct", "n"}
        Each entity's deterministic terms: an intercept, also a linear trend, or none. Kao's test
        has only "c".
    lags : int, "aic", "bic" or "hqic", optional
        The lagged differences in the test's regression and in the bootstrap's VAR, by default 1.
        A criterion chooses one order for the panel, by its sum over the entities.
    max_lags : int, optional
        The most lags that a criterion tries: by default 3, or fewer in a short panel.
    leads : int, optional
        For "error_correction": the leads of the regressors' differences, by default 0.
    window : int, optional
        The lags in Bartlett's long-run variances. The default is 2 for "error_correction", and
        4 (T / 100)^(2/9), rounded, for "pedroni" and "kao".
    demean : bool
        First subtract each date's means, which removes shocks that hit all entities alike.
    averages : {"net", "raw"}
        How `demean` takes each date's mean in an unbalanced panel. "net" takes the date effects
        of a regression that also has each entity's intercept and any trend. "raw" takes plain
        means, as plm and Stata do, which jump when an entity enters or leaves.
    bootstrap : bool
        With False, or ``reps=0``, the p-values assume independent entities and no drift. They are
        normal for "pedroni" and "kao", and simulated from random walks for Westerlund's tests.
    reps, seed : int, optional
        The bootstrap's draws and seed. By default the seed is fixed, and there are 999 draws, or
        as few as 99 in a panel of more than 10,000 rows.
    stata : bool
        Compute the statistics as Stata's xtcointtest and xtwest do. It implies ``averages="raw"``.
        For "error_correction", each entity then chooses its own order by AIC, and `lags` and
        `leads` may each be a range such as ``(1, 3)``. The p-values are never Stata's.
    gaps : {"raise", "longest"}
        Refuse a gap in an entity's dates, or keep each entity's longest run of dates.
    progress : bool
        Show a progress bar once the bootstrap or the simulation has run for two seconds.

    Returns
    -------
    IntegrationTest
        `statistics` has each raw `value`, the same standardised as `z`, and its `pvalue`. `stat` is
        the value of VRg, Gt, group_adf or adf. Small values reject the null, except that panel_v
        rejects for large values. ``estimates["lags"]`` is the number of lags.

    References
    ----------
    Kao, C. (1999). Spurious regression and residual-based tests for cointegration in panel data.
    Journal of Econometrics 90, 1-44.

    Pedroni, P. (1999). Critical values for cointegration tests in heterogeneous panels with
    multiple regressors. Oxford Bulletin of Economics and Statistics 61, 653-670.

    Westerlund, J. (2005). New simple tests for panel cointegration. Econometric Reviews 24,
    297-316.

    Westerlund, J. (2007). Testing for error correction in panel data. Oxford Bulletin of
    Economics and Statistics 69, 709-748.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=30, rho=0.99).draw(seed=1)
    >>> test = pdyn.cointegration("y ~ x", data, test="kao", reps=99)
    >>> list(test.statistics.index)
    ['df_rho', 'df_t', 'df_rho_star', 'df_t_star', 'adf']
    """
    name, extent = _TESTS[one_of("test", test, list(_TESTS))]
    one_of("trend", trend, list(TRENDS))
    resampling, stata = Bootstrap.read(bootstrap, reps, seed), flag("stata", stata)
    progress = flag("progress", progress)
    n_terms = own_terms(averages, trend == "ct") * (not stata)
    means = n_terms if flag("demean", demean) else None
    criterion = read_criterion("lags", lags) if isinstance(lags, str) else None
    if max_lags is not None and criterion is None:
        raise ValueError(
            "max_lags= applies only to a criterion such as lags='aic'. Remove max_lags=."
        )
    _refuse_unused(test, trend, resampling is not None, lags=lags, leads=leads, window=window)
    design = _read_relation(
        formula, data, entity=entity, time=time, subset=subset, freq=freq, eval_env=eval_env
    )
    design = without_gaps(design, gaps, "The test")

    statistic = _statistic(test, trend, design, 0 if criterion else lags, leads, window, stata)
    if criterion:
        statistic = _with_chosen_lags(statistic, design, criterion, max_lags, means, stata)
    if isinstance(statistic, ErrorCorrectionByEntity) and resampling is None:
        raise ValueError(
            "xtwest's choice of lags depends on the units of y, so only the bootstrap gives its "
            f"p-values. {USE_BOOTSTRAP}"
        )
    spells, measured = _measure(statistic, design, means, resampling is not None)
    find_verdict = resampling.verdict if resampling else verdict_under_independence
    verdict = find_verdict(statistic, spells, spells.series(means), measured, progress)
    table = verdict.table
    if statistic.has_moments:
        scores = statistic.standardise(table["value"].to_numpy(), len(spells.labels))
        table = table.assign(z=scores)[["value", "z", "pvalue"]]
    else:
        scores = verdict.standardised().table["value"].to_numpy()
        table = table.assign(z=scores)[["value", "z", "pvalue", "simulated"]]
    advice = None if resampling else USE_BOOTSTRAP
    independence = check_independence(spells, measured.innovations, demean, advice)

    y, regressors = design.dependents[0], listing(design.regressors, 10)
    estimates = _estimates(statistic, measured)
    settings = describe_settings(_settings(statistic, estimates, criterion), demean)
    return IntegrationTest._conclude(
        spells,
        measured,
        verdict,
        statistics=table,
        name=name,
        null=f"{y} is not cointegrated with {regressors} in any entity",
        alternative=f"they are cointegrated in {extent}",
        settings=f"{settings}, by Stata's conventions" if stata else settings,
        estimates=estimates,
        dependence=independence,
    )


def _refuse_unused(test: str, trend: str, has_bootstrap: bool, **options: object) -> None:
    """Raise for an option that the test does not have."""
    if test == "kao" and trend != "c":
        raise ValueError(
            f"Kao's test has an intercept for each entity and no trend, so trend={trend!r} is not "
            "available. Use test='pedroni'."
        )
    unused = [] if test == "error_correction" else ["leads"]
    if test == "variance_ratio":
        unused += ["window"] if has_bootstrap else ["window", "lags"]
    if given := [f"{name}=" for name in unused if options[name] is not None]:
        raise ValueError(
            f"test={test!r} does not use {listing(given)} here. Remove {listing(given)}."
        )


def _statistic(
    test: str, trend: str, design: Design, lags: Any, leads: Any, window: int | None, stata: bool
) -> CointegrationStatistic:
    """Check the orders, fill in their defaults, and return the statistic."""
    k, allows_range = len(design.regressors), stata and test == "error_correction"
    fewest_lags, lags = _orders("lags", 1 if lags is None else lags, allows_range)
    fewest_leads, leads = _orders("leads", 0 if leads is None else leads, allows_range)
    if window is not None:
        window = within_limit("window", window, MAX_LAG, 0)
    if test == "variance_ratio":
        return VarianceRatio(trend, k, lags)
    if test == "kao":
        return (StataKao if stata else Kao)(trend, k, lags, window)
    if test == "pedroni":
        if k > MOST_REGRESSORS:
            raise FormulaError(
                f"Pedroni's table of moments ends at {MOST_REGRESSORS} regressors, and the formula "
                f"has {k}. Use test='variance_ratio', which needs no table."
            )
        return (StataPedroni if stata else Pedroni)(trend, k, lags, window)
    window = _ERROR_CORRECTION_WINDOW if window is None else window
    if (fewest_lags, fewest_leads) == (lags, leads):
        return ErrorCorrection(trend, k, lags, leads, window)
    return ErrorCorrectionByEntity(trend, k, lags, leads, window, fewest_lags, fewest_leads)


def _orders(name: str, value: Any, allows_range: bool) -> tuple[int, int]:
    """Return the smallest and the largest order, from one number or from xtwest's range."""
    is_range = allows_range and isinstance(value, tuple | list) and len(value) == 2
    ends = [within_limit(name, end, MAX_LAG, 0) for end in (value if is_range else [value])]
    return min(ends), max(ends)


def _with_chosen_lags(
    statistic: CointegrationStatistic,
    design: Design,
    criterion: Criterion,
    max_lags: int | None,
    means: int | None,
    stata: bool,
) -> CointegrationStatistic:
    """Set the lag order that the criterion chooses; for xtwest, set the range of orders."""
    if max_lags is None:
        dates = design.complete.sum(axis=0)
        max_lags = max(most_lags(statistic, int(np.median(dates[dates > 0]))), int(stata))
    largest = replace(statistic, lags=within_limit("max_lags", max_lags, MAX_LAG, 0))
    if stata and isinstance(largest, ErrorCorrection):
        if criterion != "aic":
            raise ValueError("xtwest chooses lags by AIC only. Use lags='aic'.")
        ranges: dict[str, Any] = {"fewest_lags": 0, "fewest_leads": largest.leads}
        return ErrorCorrectionByEntity(**(ranges | vars(largest)))
    # An entity that is too short for the largest order is left out of the choice of lags, but may
    # still be in the test.
    only_in_bootstrap = isinstance(largest, VarianceRatio)
    with silenced():
        spells, _ = _measure(largest, design, means, only_in_bootstrap, lags_option="max_lags")
    chosen = choose_lags(largest, spells.series(means), spells.eligible, criterion, stata)
    return replace(largest, lags=chosen)


def _measure(
    statistic: CointegrationStatistic,
    design: Design,
    means: int | None,
    has_bootstrap: bool,
    lags_option: str = "lags",
) -> tuple[Spells, Measured]:
    """Find the entities that the test can use, and take the statistic's terms from them."""
    fewest_dates, orders = statistic.fewest_dates, [f"{lags_option}="] * bool(statistic.lags)
    if isinstance(statistic, ErrorCorrection):
        spells = Spells.of(design, before=statistic.lags + 1, after=statistic.leads)
        orders += ["leads="] * bool(statistic.leads)
    else:
        spells = Spells.of(design)
    if has_bootstrap:
        fewest_dates = max(fewest_dates, NullModel.fewest_dates(statistic.n_series, statistic.lags))
    spells.shorter = f"Lower {' or '.join(orders)}." if orders else "Use longer series."
    return spells, spells.measure(statistic, fewest_dates, means)


def _estimates(statistic: CointegrationStatistic, measured: Measured) -> dict[str, float]:
    """Return the lags and leads, as means if the entities have their own, and Kao's t-ratio."""
    estimates: dict[str, float] = {"lags": statistic.lags}
    if isinstance(statistic, ErrorCorrectionByEntity):
        return {key: float(measured.individual[key].mean()) for key in ("lags", "leads")}
    if isinstance(statistic, ErrorCorrection):
        estimates["leads"] = statistic.leads
    if isinstance(statistic, Kao):
        estimates["t_adf"] = float(measured.terms[2, 0])
    return estimates


def _settings(
    statistic: CointegrationStatistic, estimates: dict[str, float], criterion: Criterion | None
) -> list[str]:
    """Name the deterministic terms, the lags and the leads."""
    words = [*TREND_WORDS[statistic.trend]]
    if isinstance(statistic, ErrorCorrectionByEntity):
        means = f"{estimates['lags']:.2f} lags", f"{estimates['leads']:.2f} leads"
        return [*words, means[0], f"{means[1]} on average, by each entity's AIC"]
    if criterion or not isinstance(statistic, VarianceRatio) or statistic.lags != 1:
        words.append(
            plural(statistic.lags, "lag") + (f" by {criterion.upper()}" if criterion else "")
        )
    if isinstance(statistic, ErrorCorrection):
        words.append(plural(statistic.leads, "lead"))
    return words


def _read_relation(formula: str, data: Any, **keys: Any) -> Design:
    """Evaluate a formula, and refuse terms that cannot be integrated series."""
    spec = parse(formula)
    has_effects = spec.time_effects or spec.group_effects or spec.entity_trends
    if has_effects or spec.instruments is not None or not spec.intercept:
        raise FormulaError(
            "The formula may not have effects, trends, instruments or '- 1'. Write the long-run "
            "relation alone, as 'y ~ x + z'. trend= sets each entity's intercept and trend, and "
            "demean=True removes time effects."
        )
    if len(spec.dependents) > 1 or not spec.regressors:
        raise FormulaError(
            "Cointegration relates one variable to others, as in 'y ~ x + z'. For a single "
            "variable use unit_root."
        )
    design = PanelModel.from_formula(formula, data, **keys).design
    about_lags = "test='error_correction' adds the dynamics itself."
    require_static(design, about_lags)
    refuse_hidden_lags(design, about_lags)
    return design
