"""Granger tests for panels whose coefficients differ between entities."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import BoolArray, FloatArray, IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance
from paneldyn.design import Design, caller_namespace
from paneldyn.design.doubts import notes_that_bear
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.design.selection import Selection
from paneldyn.diagnostics.engine.granger import (
    COLLINEAR_CAUSES,
    CausalPanel,
    Jackknife,
    LagChoice,
    average_wald,
    jackknife_wald,
    ztilde,
)
from paneldyn.diagnostics.engine.lag_criteria import (
    Criterion,
    largest_order,
    read_criterion,
)
from paneldyn.diagnostics.granger_results import (
    DumitrescuHurlinTest,
    JuodisKaraviasSarafidisTest,
    PanelGrangerTest,
)
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing, warn
from paneldyn.formula import Specification, parse
from paneldyn.formula.lags import terms_made_from
from paneldyn.heterogeneous.engine.least_squares import EntityFits
from paneldyn.inference.batches import repeat_in_batches
from paneldyn.inference.resampling import bootstrap_options, resample_entities
from paneldyn.panel import Frequency, Panel, Sample, as_frame
from paneldyn.panel.grid import is_constant, shift

Test = TypeVar("Test", bound=PanelGrangerTest)
# Takes several panels side by side, and the entities in each; returns each panel's statistic.
PanelStatistic: TypeAlias = Callable[[CausalPanel, int], FloatArray]

# The default number of draws is the largest for which draws times rows stays within the limit.
# One more than each count is a multiple of 20, so a test at 5% has its exact size.
_DEFAULT_REPS, _MOST_REBUILT_ROWS = (499, 199, 99, 39), 10_000_000
_DEFAULT_SEED = 0


def dumitrescu_hurlin(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int | Criterion = 1,
    max_lags: int | None = None,
    gaps: Gaps = "raise",
    bootstrap: bool = True,
    reps: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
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
    lags : int, "aic", "bic" or "hqic"
        The number of lags of the effect and of each cause. A criterion chooses one number for the
        panel, which minimises the sum of the entities' criteria on the rows that have `max_lags`
        lags. Each bootstrap draw chooses again.
    max_lags : int, optional
        The most lags that a criterion tries. By default 3, or fewer if the shortest entity would
        have under three rows for each coefficient.
    gaps : {"raise", "longest"}
        Refuse a gap, or keep each entity's longest run of dates, and the latest of equal runs.
    bootstrap : bool
        Take the p-value from a bootstrap, which allows the entities' errors to be correlated.
        False takes the asymptotic p-value, which rejects too often under cross-sectional dependence
        and in short panels.
    reps, seed, n_jobs : int, optional
        The bootstrap's draws, seed and worker processes. By default the seed is fixed, and there
        are 499 draws, or as few as 39 in a panel of more than 20,000 rows.
    progress : bool
        Show a progress bar once the bootstrap has run for two seconds.

    Returns
    -------
    DumitrescuHurlinTest
        `stat` is Z-tilde. The bootstrap's p-value is the upper tail; the asymptotic one is
        two-sided, as in R's plm.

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
    design = _read_design(formula, data, (entity, time, freq), subset, eval_env)
    design = without_gaps(design, gaps, "The test", _dates_with_values(design))
    lag_selection = None
    statistic: PanelStatistic = ztilde
    if isinstance(lags, str):
        choice = _lag_choice(design, read_criterion("lags", lags), max_lags)
        orders = pd.RangeIndex(1, len(choice.candidates) + 1, name="lags")
        lag_selection = pd.Series(
            choice.criteria(choice.candidates[0].rows.shape[1])[:, 0], orders, name=lags
        )
        lags, statistic = 1 + int(lag_selection.argmin()), choice.ztilde
    elif max_lags is not None:
        raise ValueError(
            f"max_lags= applies to a criterion such as lags='aic', not to lags={lags}. Remove "
            "max_lags=."
        )
    problem = GrangerProblem.of(design, lags)
    q, fits = len(problem.names), _entity_regressions(problem)
    found = average_wald(problem.panel, len(problem.entities))
    pvalues = special.fdtrc(q, found.df_resid, found.wald / q)
    individual = {"wald": found.wald, "df": q, "pvalue": pvalues, "nobs": fits.nobs}
    test = DumitrescuHurlinTest.normal(
        "Dumitrescu-Hurlin",
        problem.null,
        float(found.stat[0]),
        lags=lags,
        sample=problem.sample,
        zbar=float(found.zbar[0]),
        lag_selection=lag_selection,
        individual=pd.DataFrame(individual, problem.entities),
    )
    return problem.bootstrapped(test, statistic, bootstrap, reps, seed, n_jobs, progress)


def _entity_regressions(problem: GrangerProblem, option: str = "lags") -> EntityFits:
    """Fit each entity's regression, and refuse the entities that have no Wald statistic."""
    problem.require_dates(2 * problem.panel.lags + len(problem.names) + 6, option)
    fits = problem.panel.unrestricted()
    problem.refuse(
        ~fits.full_rank | fits.exact,
        f"a variable of {problem.design.spec.formula!r} is constant or collinear with the others, "
        "so there is no Wald statistic. Leave out those entities with subset=.",
    )
    return fits


def _lag_choice(design: Design, criterion: Criterion, max_lags: int | None) -> LagChoice:
    """Lay out the regressions that a criterion compares, if the longest can be fitted."""
    if max_lags is None:
        fewest_dates = int(GrangerProblem.of(design, 1).n_dates.min())
        max_lags = max(largest_order(fewest_dates, 1, 1 + len(design.regressors)), 1)
    longest = GrangerProblem.of(design, whole_number("max_lags", max_lags))
    _entity_regressions(longest, "max_lags")
    shorter = [GrangerProblem.of(design, lags).panel for lags in range(1, max_lags)]
    return LagChoice([*shorter, longest.panel], criterion)


def juodis_karavias_sarafidis(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    lags: int = 1,
    gaps: Gaps | None = None,
    cov_type: Literal["unadjusted", "robust", "bootstrap"] = "unadjusted",
    bootstrap: bool = True,
    reps: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> JuodisKaraviasSarafidisTest:
    """Test whether x helps predict y, from pooled coefficients with a jackknife bias correction.

    Each entity has its own constant and lags of y. The panel may be unbalanced and have gaps: as
    in Stata's xtgrangert, each entity's dates are halved at their own middle. An entity should have
    at least 4 + 4 `lags` dates.

    Parameters
    ----------
    formula, data, entity, time, bootstrap, reps, seed, n_jobs, progress, subset, freq, eval_env
        As in `dumitrescu_hurlin`.
    lags : int
        The number of lags of the effect and of each cause.
    gaps : {None, "raise", "longest"}
        By default the rows on both sides of a gap are used. "longest" gives the sample of
        `dumitrescu_hurlin`.
    cov_type : {"unadjusted", "robust", "bootstrap"}
        "robust" lets the errors' variance differ between entities. "bootstrap", xtgrangert's choice
        for unbalanced panels, does too: `reps` and `seed` then resample entities for the
        covariance, and the p-value is chi-squared. Both need many entities.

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
    design = _read_design(formula, data, (entity, time, freq), subset, eval_env)
    if gaps is not None:
        design = without_gaps(
            design, gaps, "With gaps='raise' the test", _dates_with_values(design)
        )
    problem = GrangerProblem.of(design, lags)
    panel, names, robust = problem.panel, problem.names, cov_type == "robust"
    # The bootstrap's draws share any bias that the jackknife leaves, so its p-value allows for it.
    _require_halves(problem, warns=not bootstrap or cov_type == "bootstrap")
    null, fits = panel.restricted(), panel.unrestricted()
    problem.refuse(
        ~null.full_rank | fits.exact,
        f"{problem.design.dependents[0]} is constant or follows exactly from the lags. Leave out "
        "those entities with subset=.",
    )
    if cov_type != "unadjusted" and len(problem.entities) <= len(names):
        raise IdentificationError(
            f"cov_type={cov_type!r} needs more than {len(names)} entities. Use "
            "cov_type='unadjusted'."
        )
    jackknife = Jackknife(panel, len(problem.entities))
    found = jackknife.wald(robust)
    if np.isnan(found.stat[0]):
        raise IdentificationError(
            f"The lags of {listing(problem.design.regressors)} are constant within entities, or "
            "collinear, in one half of the dates or both. Use causes that vary in both halves."
        )
    note = ""
    if cov_type == "bootstrap":
        options = bootstrap_options(True, "", reps, seed, n_jobs)
        draws = resample_entities(
            jackknife.params,
            np.arange(len(problem.entities)),
            **options,
            progress=flag("progress", progress),
        )
        covariance = Covariance.of_draws(draws, pd.Index(names), "resamples of the entities")
        if draws.failures:
            warn(draws.describe_failures())
        found = jackknife.wald(covariance=covariance.matrix[None])
        note = f"Covariance: {covariance.description}."
    test = JuodisKaraviasSarafidisTest.chi2(
        "Juodis-Karavias-Sarafidis",
        problem.null,
        float(found.stat[0]),
        len(names),
        lags=lags,
        sample=problem.sample,
        params=pd.Series(found.params[0], names),
        cov=pd.DataFrame(found.covariance[0], names, names),
        pooled_params=pd.Series(found.pooled[0], names),
        bic=_bic(fits, panel.lags),
        note=note,
    )
    if cov_type == "bootstrap":
        return test
    return problem.bootstrapped(
        test, partial(jackknife_wald, robust=robust), bootstrap, reps, seed, n_jobs, progress
    )


def _require_halves(problem: GrangerProblem, warns: bool) -> None:
    """Refuse entities too short for the half-panel jackknife, and warn if a half fits exactly."""
    enough = 4 * problem.panel.lags + 4
    is_short = problem.n_dates < enough
    problem.require_dates(enough if is_short.all() else enough - 2)
    if warns and is_short.any():
        warn(
            f"{np.count_nonzero(is_short):,} of {len(is_short):,} entities have fewer than "
            f"{enough} dates ({listing(problem.entities[is_short])}). The lags of "
            f"{problem.design.dependents[0]} fit one half of their dates exactly, so the jackknife "
            "removes only part of their bias. Leave out those entities with subset=."
        )


def _bic(fits: EntityFits, lags: int) -> float:
    count = np.sum(fits.nobs - 1 - lags)
    return float(count * np.log(fits.rss.sum() / count) + lags * np.log(count))


def _read_design(
    formula: str, data: Any, keys: tuple, subset: Subset, eval_env: Namespace
) -> Design:
    """Evaluate ``effect ~ causes``; `keys` are the entity, the time and the frequency."""
    spec, frame = parse(formula), as_frame(data)
    _check_formula(spec)
    selection, namespace = Selection(subset), caller_namespace(eval_env)
    design = selection.build(spec, frame, Panel.from_frame(frame, *keys), namespace)
    selection.require_rows(design)
    if empty := [term for term in spec.regressors if not design.columns[term]]:
        raise PanelDataError(f"{listing(empty)} is constant, so it cannot be a cause. Remove it.")
    for note in notes_that_bear(design):
        warn(note)
    return design


def _dates_with_values(design: Design) -> BoolArray:
    """Mark the dates that have all values, from each entity's first complete row to its last.

    A date that only the subset leaves out is no gap, since it still supplies lags.
    """
    begun, unended = (np.logical_or.accumulate(design.complete[::way])[::way] for way in (1, -1))
    values = design.stack([*design.dependents, *design.regressors])
    return begun & unended & ~np.isnan(values).any(axis=1)


@dataclass(frozen=True, eq=False)
class GrangerProblem:
    """The regressions of a Granger test, without the entities and end dates that have no values."""

    design: Design
    panel: CausalPanel
    entities: pd.Index
    names: list[str]
    span: slice

    @classmethod
    def of(cls, design: Design, lags: int) -> GrangerProblem:
        """Lay out each entity's regression on `lags` lags of the effect and of the causes."""
        lags = whole_number("lags", lags)
        selected = design.filled if design.subset is None else design.filled & design.subset
        kept = np.any(selected, axis=0)
        if np.count_nonzero(kept) < 2:
            raise PanelDataError("This test needs several entities. For one, use granger_var.")
        values = design.stack([*design.dependents, *design.regressors], np.flatnonzero(kept))
        has_values, complete = np.all(~np.isnan(values), axis=1), design.complete[:, kept]
        depths = range(1, min(lags, len(values)) + 1)  # too many are refused by `require_dates`
        rows = complete & np.all([shift(has_values, lag, False) for lag in depths], axis=0)
        # Rows outside the subset count only where they supply a lag.
        known = complete | np.any([shift(rows, -lag, False) for lag in depths], axis=0)
        dates = np.flatnonzero(known.any(axis=1))
        span = slice(dates[0], dates[-1] + 1)
        values, known = np.where(known[:, None], values, np.nan)[span], known[span]
        # Each entity has a constant, and a high level would pass for collinearity with it.
        flat = is_constant(values)
        values -= np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)
        values *= ~flat
        pairs = [(j, lag) for j in range(len(design.regressors)) for lag in depths]
        causes = np.stack([shift(values[:, j + 1], lag) for j, lag in pairs], axis=1)
        panel = CausalPanel(values[:, 0], causes, rows[span], lags)
        names = [design.lagged_name(design.regressors[j], lag) for j, lag in pairs]
        return cls(design, panel, design.panel.entities[kept], names, span)

    @property
    def n_dates(self) -> IntArray:
        """Each entity's rows, and the dates before them that the lags take."""
        return self.panel.rows.sum(axis=0) + self.panel.lags

    @property
    def null(self) -> str:
        """The null hypothesis, in words."""
        causes, effect = self.design.regressors, self.design.dependents[0]
        verb = "does" if len(causes) == 1 else "do"
        return f"{listing(causes, 20)} {verb} not help predict {effect} in any entity"

    @property
    def sample(self) -> Sample:
        """The rows that were given, used and lost."""
        design, used = self.design, int(np.count_nonzero(self.panel.rows))
        cause = "no lag or lead on the calendar"
        lost = design.losses()[cause] + design.n_complete - used
        rows = np.zeros_like(design.complete)
        rows[self.span, design.panel.entities.get_indexer(self.entities)] = self.panel.rows
        return design.sample({cause: lost}, rows)

    def refuse(self, at_fault: BoolArray, reason: str) -> None:
        """Raise for the entities `at_fault`, if there are any."""
        if at_fault.any():
            who = f"{self.entities.name} {listing(self.entities[at_fault], 10)}"
            raise PanelDataError(f"For {who}, {reason}")

    def require_dates(self, needed: int, option: str = "lags") -> None:
        """Refuse entities with fewer than `needed` dates; `option` is the keyword for the lags."""
        is_short = self.n_dates < needed
        advice = "Leave out those entities with subset=."
        if np.count_nonzero(~is_short) < 2:
            advice = f"Lower {option}=." if self.panel.lags > 1 else "Use longer series."
        self.refuse(
            is_short,
            f"there are too few dates: with {option}={self.panel.lags} this test needs {needed} "
            f"for each entity. {advice}",
        )

    def bootstrapped(
        self,
        test: Test,
        statistic: PanelStatistic,
        bootstrap: bool,
        reps: int | None,
        seed: Seed,
        n_jobs: int | None,
        progress: bool,
    ) -> Test:
        """Replace the p-value with the bootstrap's, unless `bootstrap` is off."""
        progress = flag("progress", progress)
        if flag("bootstrap", bootstrap):
            affordable = (
                n for n in _DEFAULT_REPS if n * self.panel.rows.size <= _MOST_REBUILT_ROWS
            )
            reps = next(affordable, _DEFAULT_REPS[-1]) if reps is None else reps
            seed = _DEFAULT_SEED if seed is None else seed
        refusal = "reps=, seed= and n_jobs= apply only to the bootstrap: remove bootstrap=False."
        options = bootstrap_options(bootstrap, refusal, reps, seed, n_jobs)
        if not bootstrap:
            return test
        task = partial(_draws, statistic, self.panel, self.panel.restricted())
        draws = repeat_in_batches(task, self.panel.causes.size, COLLINEAR_CAUSES, options, progress)
        draws.require_most()
        if draws.failures:
            warn(draws.describe_failures())
        stats = pd.Series(draws.values, name="stat")
        return replace(
            test,
            pvalue=float((1 + len(stats) - (stats < test.stat).sum()) / (1 + len(stats))),
            bootstrap_stats=stats,
            note=f"The p-value is from {len(stats):,} bootstrap draws.",
        )


def _draws(
    statistic: PanelStatistic,
    panel: CausalPanel,
    null: EntityFits,
    count: int,
    rng: np.random.Generator,
) -> FloatArray:
    return statistic(panel.under_null(null, rng, count), panel.rows.shape[1])


def _check_formula(spec: Specification) -> None:
    usage = "Write 'effect ~ cause'; each entity gets a constant, and lags= adds the lags."
    effects = spec.time_effects or spec.group_effects or spec.entity_trends
    extras = spec.instruments is not None or effects
    if len(spec.dependents) > 1 or not spec.regressors or extras or not spec.intercept:
        raise FormulaError(f"This test takes one effect, its causes, and no other terms. {usage}")
    dated = [term for term in spec.regressors if any(v.lag for v in term.variables)]
    if wrong := terms_made_from(spec.regressors, spec.dependents) or dated:
        raise FormulaError(f"{listing(wrong)} cannot be a cause. {usage}")
