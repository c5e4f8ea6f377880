"""Granger tests for panels whose coefficients differ between entities."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import one_of, whole_number
from paneldyn._typing import BoolArray, Seed, Subset
from paneldyn.diagnostics.causality import CausalPanel, average_wald, jackknife_wald
from paneldyn.diagnostics.granger_results import (
    DumitrescuHurlinTest,
    JuodisKaraviasSarafidisTest,
    PanelGrangerTest,
)
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, listing, warn
from paneldyn.formula import Design, Specification, caller_namespace, parse
from paneldyn.formula.lags import terms_made_from
from paneldyn.formula.selection import Selection
from paneldyn.heterogeneous.engine.least_squares import EntityFits
from paneldyn.panel import Frequency, Panel, Sample, as_frame
from paneldyn.panel.grid import count_spells, is_constant, shift
from paneldyn.resampling import bootstrap_options, repeat

Test = TypeVar("Test", bound=PanelGrangerTest)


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
    eval_env: int | Mapping[str, Any] = 0,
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
    problem = _Problem.read(formula, data, (entity, time, freq), lags, subset, eval_env)
    q = len(problem.names)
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
    cov_type: Literal["unadjusted", "robust"] = "unadjusted",
    reps: int | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: int | Mapping[str, Any] = 0,
) -> JuodisKaraviasSarafidisTest:
    """Test whether x helps predict y, from pooled coefficients less their jackknifed bias.

    Each entity has its own constant and lags of y. The panel must be balanced, with at least
    4 + 4 `lags` dates. With few dates, or correlated entities, it rejects far too often unless
    `reps` asks for the bootstrap.

    Parameters
    ----------
    formula, data, entity, time, lags, reps, seed, n_jobs, subset, freq, eval_env
        As in `dumitrescu_hurlin`.
    cov_type : {"unadjusted", "robust"}
        "robust" lets the errors' variance differ between entities, and needs many of them.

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
    robust = one_of("cov_type", cov_type, ("unadjusted", "robust")) == "robust"
    problem = _Problem.read(formula, data, (entity, time, freq), lags, subset, eval_env)
    panel, names = problem.panel, problem.names
    problem.require_dates(4 * lags + 4)
    problem.refuse(
        ~np.all(panel.rows[lags:], axis=0),
        "some of the panel's dates are missing, and this test needs a balanced panel. Drop those "
        "entities or dates, or use dumitrescu_hurlin.",
    )
    null, fits = panel.restricted(), panel.unrestricted()
    problem.refuse(
        ~null.full_rank | fits.exact,
        f"{problem.design.dependents[0]} is constant or follows exactly from the lags. Drop "
        "those entities.",
    )
    if robust and len(problem.entities) <= len(names):
        raise IdentificationError(f"cov_type='robust' needs more than {len(names)} entities.")
    statistic = partial(jackknife_wald, robust=robust)
    try:
        found = statistic(panel)
    except IdentificationError:
        raise IdentificationError(
            f"The lags of {listing(problem.design.regressors)} are constant within entities, or "
            "collinear, in one half of the dates or both. Drop a cause, or use fewer lags."
        ) from None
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
        bic=_bic(panel, fits),
    )
    return problem.bootstrapped(test, statistic, reps, seed, n_jobs)


def _bic(panel: CausalPanel, fits: EntityFits) -> float:
    n_dates, n_entities = panel.effect.shape
    count = n_entities * (n_dates - 1 - 2 * panel.lags)
    return float(count * np.log(fits.rss.sum() / count) + panel.lags * np.log(count))


@dataclass(frozen=True, eq=False)
class _Problem:
    """A formula on a panel, less the entities and the outer dates that have no values."""

    design: Design
    panel: CausalPanel
    entities: pd.Index
    known: BoolArray
    names: list[str]

    @classmethod
    def read(
        cls, formula: str, data: Any, keys: tuple, lags: int, subset: Subset, eval_env: Any
    ) -> _Problem:
        spec, frame, lags = parse(formula), as_frame(data), whole_number("lags", lags)
        _check_formula(spec)
        grid = Panel.from_frame(frame, *keys)
        selection, namespace = Selection(subset), caller_namespace(eval_env)
        design = selection.build(spec, frame, grid, namespace)
        selection.require_rows(design)
        if empty := [term for term in spec.regressors if not design.columns[term]]:
            raise PanelDataError(f"{listing(empty)} is constant, so it cannot be a cause.")
        for note in design.notes:
            warn(note)
        dates, kept = np.flatnonzero(design.complete.any(axis=1)), design.filled.any(axis=0)
        if np.count_nonzero(kept) < 2:
            raise PanelDataError("This test needs several entities. For one, use granger_var.")
        span = slice(dates[0], dates[-1] + 1)
        known = design.complete[span, kept]
        values = design.stack([*design.dependents, *design.regressors], np.flatnonzero(kept))[span]
        values = np.where(known[:, None], values, np.nan)
        # Each entity has a constant, and a high level would pass for collinearity with it.
        flat = is_constant(values)
        values -= np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)
        values *= ~flat
        depths = range(1, min(lags, len(known)) + 1)  # too many are refused by `require_dates`
        pairs = [(j, lag) for j in range(len(design.regressors)) for lag in depths]
        causes = np.stack([shift(values[:, j + 1], lag) for j, lag in pairs], axis=1)
        panel = CausalPanel(values[:, 0], causes, known & shift(known, lags, False), lags)
        names = [design.lagged_name(design.regressors[j], lag) for j, lag in pairs]
        problem = cls(design, panel, grid.entities[kept], known, names)
        problem.refuse(
            count_spells(known) > 1,
            f"there is a gap: a date or a value of {formula!r} is missing between two others "
            f"({grid.calendar}). Keep one run of dates for each entity, or use granger_var.",
        )
        return problem

    @property
    def null(self) -> str:
        causes, effect = self.design.regressors, self.design.dependents[0]
        verb = "does" if len(causes) == 1 else "do"
        return f"{listing(causes, 20)} {verb} not help predict {effect} in any entity"

    @property
    def sample(self) -> Sample:
        design, used = self.design, int(np.count_nonzero(self.panel.rows))
        cause = "no lag or lead on the calendar"
        lost = design.losses()[cause] + design.n_complete - used
        return design.sample({cause: lost}, len(self.entities))

    def refuse(self, at_fault: BoolArray, reason: str) -> None:
        if at_fault.any():
            who = f"{self.entities.name} {listing(self.entities[at_fault], 10)}"
            raise PanelDataError(f"For {who}, {reason}")

    def require_dates(self, needed: int) -> None:
        self.refuse(
            self.known.sum(axis=0) < needed,
            f"there are too few dates: with lags={self.panel.lags} this test needs {needed} for "
            "each entity. Drop those that are too short, or use fewer lags.",
        )

    def bootstrapped(
        self,
        test: Test,
        statistic: Callable[[CausalPanel], Any],
        reps: int | None,
        seed: Seed,
        n_jobs: int | None,
    ) -> Test:
        """Replace the p-value with the bootstrap's, if `reps` or `seed` asks for one."""
        is_chosen = reps is not None or seed is not None
        refusal = "n_jobs= applies only to the bootstrap, which reps= asks for."
        options = bootstrap_options(is_chosen, refusal, reps, seed, n_jobs)
        if not is_chosen:
            return test
        task = partial(_draw, statistic, self.panel, self.panel.restricted())
        draws = repeat(task, **options, label="bootstrap")
        draws.require_most()
        if draws.failures:
            warn(draws.describe_failures())
        stats = pd.Series(draws.values, name="stat")
        return replace(
            test,
            pvalue=float((1 + (stats >= test.stat).sum()) / (1 + len(stats))),
            bootstrap_stats=stats,
            note=f"The p-value is from {len(stats):,} bootstrap draws.",
        )


def _draw(
    statistic: Callable[[CausalPanel], Any],
    panel: CausalPanel,
    null: EntityFits,
    rng: np.random.Generator,
) -> float:
    return statistic(panel.under_null(null, rng)).stat


def _check_formula(spec: Specification) -> None:
    usage = "Write 'effect ~ cause'; each entity gets a constant, and lags= adds the lags."
    extras = spec.instruments is not None or spec.time_effects or spec.entity_trends
    if len(spec.dependents) > 1 or not spec.regressors or extras or not spec.intercept:
        raise FormulaError(f"This test takes one effect, its causes, and no other terms. {usage}")
    dated = [term for term in spec.regressors if any(v.lag for v in term.variables)]
    if wrong := terms_made_from(spec.regressors, spec.dependents) or dated:
        raise FormulaError(f"{listing(wrong)} cannot be a cause. {usage}")
