"""Westerlund's tests for a long-run relation between series that have unit roots."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of
from paneldyn._typing import Namespace, Subset
from paneldyn.core.model import PanelModel
from paneldyn.design import Design
from paneldyn.diagnostics.engine.regressions import TRENDS, Trend
from paneldyn.diagnostics.engine.westerlund import ErrorCorrection, VarianceRatio
from paneldyn.diagnostics.integration import (
    TREND_WORDS,
    IntegrationTest,
    Spells,
    Verdict,
    check_independence,
    describe_settings,
)
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import FormulaError, listing, plural
from paneldyn.formula import parse
from paneldyn.heterogeneous.engine.date_means import Averages, own_terms
from paneldyn.panel import Frequency

_DEFAULTS = {"lags": 1, "leads": 0, "window": 2}


def cointegration(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    test: Literal["variance_ratio", "error_correction"] = "variance_ratio",
    trend: Trend = "c",
    lags: int | None = None,
    leads: int | None = None,
    window: int | None = None,
    demean: bool = False,
    averages: Averages = "net",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> IntegrationTest:
    """Test that y is not cointegrated with the regressors in any entity.

    All variables should have a unit root. Each entity has its own long-run coefficients.

    Parameters
    ----------
    formula : str
        The long-run relation in levels, such as ``"y ~ x + z"``.
    data : DataFrame
        One row for each entity and date, in any order. An entity's dates must have no gap.
    entity, time, subset, freq, eval_env
        As in the estimators.
    test : {"variance_ratio", "error_correction"}
        The first asks whether the residuals of that relation are stationary, and gives VRg and
        VRp. The second asks whether y adjusts towards it, gives Gt, Ga, Pt and Pa, and needs
        regressors that do not adjust themselves.
    trend : {"c", "ct", "n"}
        Each entity's deterministic terms: an intercept, also a linear trend, or none.
    lags, leads, window : int, optional
        For "error_correction": the lags of all differences (1), the leads of the regressors'
        differences (0), and the lags in Bartlett's long-run variances (2).
    demean : bool
        First subtract each date's means, which removes shocks that hit all entities alike.
    averages : {"net", "raw"}
        The dates' means, for `demean` in an unbalanced panel. "net" takes the date effects
        of a regression that also has each entity's intercept and any trend. "raw" takes plain
        means, as plm and Stata do, which jump when an entity enters or leaves.

    Returns
    -------
    IntegrationTest
        `stat` is VRg or Gt, and small values reject. `statistics` has each raw `value`, the same
        standardised as `z`, and its `pvalue`, from a simulation with a fixed seed.

    References
    ----------
    Westerlund, J. (2005). New simple tests for panel cointegration. Econometric Reviews 24,
    297-316.

    Westerlund, J. (2007). Testing for error correction in panel data. Oxford Bulletin of
    Economics and Statistics 69, 709-748.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=20, T=30, rho=0.99).draw(seed=1)
    >>> test = pdyn.cointegration("y ~ x", data)
    >>> list(test.statistics.index), test.pvalue < 0.01
    (['VRg', 'VRp'], True)
    """
    one_of("test", test, ("variance_ratio", "error_correction"))
    one_of("trend", trend, list(TRENDS))
    given = {"lags": lags, "leads": leads, "window": window}
    given = {k: within_limit(k, v, MAX_LAG, 0) for k, v in given.items() if v is not None}
    if test == "variance_ratio" and given:
        raise ValueError(
            f"The variance ratio has no {listing(given)}. Remove that, or use "
            "test='error_correction'."
        )
    design = _read_relation(
        formula, data, entity=entity, time=time, subset=subset, freq=freq, eval_env=eval_env
    )
    settings, k = [*TREND_WORDS[trend]], len(design.regressors)
    statistic: VarianceRatio | ErrorCorrection
    if test == "variance_ratio":
        statistic, spells = VarianceRatio(trend, k), Spells.of(design)
    else:
        chosen: dict[str, Any] = _DEFAULTS | given
        statistic = ErrorCorrection(trend, k, **chosen)
        spells = Spells.of(design, before=statistic.lags + 1, after=statistic.leads)
        settings += [plural(statistic.lags, "lag"), plural(statistic.leads, "lead")]
    n_terms, demean = own_terms(averages, trend == "ct"), flag("demean", demean)
    measured = spells.measure(statistic, statistic.fewest_dates, n_terms if demean else None)
    verdict = Verdict.of(statistic, spells, measured)
    table = verdict.table.assign(z=verdict.standardised().table["value"])
    advice = "Read a rejection with caution." if demean else "Try demean=True."
    independence = check_independence(spells, measured.innovations, demean, advice)

    y, regressors = design.dependents[0], listing(design.regressors, 10)
    pooled = " and ".join(name for name in statistic.names if "p" in name.lower())
    return IntegrationTest._conclude(
        spells,
        measured,
        replace(verdict, table=table[["value", "z", "pvalue", "simulated"]]),
        name=f"Westerlund {test.replace('_', ' ')}",
        null=f"{y} is not cointegrated with {regressors} in any entity",
        alternative=f"they are cointegrated in some entities; for {pooled}, in all",
        settings=describe_settings(settings, demean),
        estimates={},
        dependence=independence,
    )


def _read_relation(formula: str, data: Any, **keys: Any) -> Design:
    """Evaluate a formula, and refuse terms that cannot be integrated series."""
    spec = parse(formula)
    has_effects = spec.time_effects or spec.group_effects or spec.entity_trends
    if has_effects or spec.instruments is not None or not spec.intercept:
        raise FormulaError(
            "Write the long-run relation alone, as 'y ~ x + z'. trend= sets each entity's "
            "intercept and trend, and demean=True removes time effects."
        )
    if len(spec.dependents) > 1 or not spec.regressors:
        raise FormulaError(
            "Cointegration relates one variable to others, as in 'y ~ x + z'. For a single "
            "variable use unit_root."
        )
    design = PanelModel.from_formula(formula, data, **keys).design
    if dynamics := read_dynamics(design).lag_columns:
        raise FormulaError(
            f"Remove {listing(dynamics)}: the formula is the long-run relation, without dynamics. "
            "test='error_correction' adds those itself."
        )
    if coded := [term for term in spec.regressors if design.columns[term] != (str(term),)]:
        raise FormulaError(
            f"{listing(coded)} is not one series of numbers. The test's distribution holds only "
            "for regressors that have a unit root."
        )
    return design
