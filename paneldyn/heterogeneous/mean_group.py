"""The mean group estimator, with its bias corrections and common correlated effects."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn._typing import FloatArray, IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.errors import BiasWarning, FormulaError, IdentificationError, PanelWarning
from paneldyn.formula.spec import INTERCEPT
from paneldyn.heterogeneous import automatic, cautions
from paneldyn.heterogeneous.engine.bias import has_lag_bias, mean_bias, remaining_bias
from paneldyn.heterogeneous.engine.common_process import PROCESS
from paneldyn.heterogeneous.engine.date_means import Averages
from paneldyn.heterogeneous.engine.estimates import (
    ANALYTIC,
    EntityEstimates,
    estimate_entities,
    explosive_entities,
    is_first_order,
    known_means,
)
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.heterogeneous.leftover_bias import with_bias, yardsticks
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.heterogeneous.model import Augmented, Averaged, AverageLags, LongPanelModel
from paneldyn.inference.resampling import ByCounts, Counts
from paneldyn.panel import Frequency

CORRECTIONS = {
    None: "none",
    "kp1": "Kiviet-Phillips, to order 1/T",
    "kp2": "Kiviet-Phillips, to order 1/T^2",
    "dbc1": "Kiviet-Phillips, to order 1/T, with the long run corrected directly",
    "dbc2": "Kiviet-Phillips, to order 1/T^2, with the long run corrected directly",
    "jackknife": "half-panel jackknife",
    "thirds": "second-order jackknife, from halves and thirds",
    "auto": "chosen by the fit",
}
# Entities' residuals count as identical if they differ by less than this share of their norm.
_SAME = 1e-9


class MeanGroup(LongPanelModel):
    """The model of `mean_group`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`.
    **options
        Those of `mean_group`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.MeanGroup(firms["n"], firms[["w", "k"]]).fit().nobs
    1031
    """

    title = "Mean group"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        correction: Literal["auto", "kp1", "kp2", "dbc1", "dbc2", "jackknife"] | None = "auto",
        cce: Averaged = False,
        cce_lags: AverageLags = 0,
        averages: Averages = "net",
        amg: Augmented = False,
        gaps: Gaps = "raise",
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        if one_of("gaps", gaps, ("raise", "longest")) == "longest":
            self.design = without_gaps(self.design, gaps, "The mean group")
        self._choose_correction(correction, [*ANALYTIC, "jackknife"])
        self._choose_averages(cce, cce_lags, averages)
        if self.cce:
            self.title = "Common correlated effects mean group"
        self._choose_process(amg)
        if self.correction in ANALYTIC:
            self._require_first_order()

    def _choose_process(self, amg: Augmented) -> None:
        """Check the option `amg`, and keep it."""
        self.amg = one_of("amg", amg, ["imposed"]) if isinstance(amg, str) else flag("amg", amg)
        if not self.amg:
            return
        self.title = "Augmented mean group"
        if self.cce:
            raise ValueError("amg= and cce= are two ways to absorb common shocks. Remove amg=.")
        if INTERCEPT not in self._fixed:
            raise FormulaError(
                "The common process of amg= has an arbitrary level, so each entity needs an "
                "intercept. Remove the - 1 or the 0 from the formula."
            )
        if PROCESS in self.design.grids:
            raise FormulaError(f"amg= adds a column named {PROCESS}. Rename your variable.")

    def _require_first_order(self) -> None:
        covered = (
            f"correction={self.correction!r} covers models with exactly one lag of the dependent "
            "variable and strictly exogenous regressors, such as 'y ~ L.y + x + L.x'"
        )
        if self.cce or self.amg:
            added = "averages that cce=True adds are" if self.cce else "common process of amg= is"
            raise ValueError(
                f"{covered}. The {added} not strictly exogenous: use correction='jackknife'."
            )
        dynamics = read_dynamics(self.design)
        if not dynamics.is_dynamic:
            raise FormulaError(
                f"{covered}. This formula has no lag written with L., so remove correction=."
            )
        if not is_first_order(dynamics):
            raise FormulaError(f"{covered}. For other dynamics use correction='jackknife'.")

    def fit(
        self,
        *,
        cov_type: Literal["robust", "clustered", "bootstrap"] = "robust",
        clusters: Any = None,
        small: bool = False,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        robust_mean: bool = False,
    ) -> MeanGroupResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "clustered", "bootstrap"}
            "robust" is the variance of the entities' estimates divided by N, which allows
            for any heteroskedasticity and serial correlation. "bootstrap" resamples entities.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        small : bool
            Use t and F tests, with one degree of freedom less than the entities or clusters.
            A fit that ``correction="auto"`` corrects always uses them.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        robust_mean : bool
            Give outlying entities less weight in each mean, as ``xtmg, robust`` does. If the
            entities' coefficients are skewed, the robust mean does not estimate their mean.
        """
        available = ("robust", "clustered", "bootstrap")
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, available=available, small=small
        ).showing(progress)
        return self._with(robust_mean=flag("robust_mean", robust_mean))._correct_and_fit(
            choice, small
        )

    def _correct_and_fit(self, choice: CovarianceChoice, small: bool) -> MeanGroupResults:
        regressions = self.regressions()
        if self.correction != "auto":
            return self._fit(regressions, choice, small)
        if not has_lag_bias(regressions.dynamics):  # the lag was dropped
            return self._with(correction=None)._fit(regressions, choice, small)
        if self.amg or self.robust_mean:
            reason = automatic.DYNAMIC_AMG if self.amg else automatic.DYNAMIC_ROBUST_MEAN
            return self._chosen(None, reason)._fit(regressions, choice, small)
        correction = automatic.mean_group_correction(regressions)
        reason = automatic.why_no_interval(regressions, correction is not None)
        model = self._chosen(correction, reason)
        try:
            return model._fit(model._narrowed(regressions), choice, small)
        except IdentificationError as error:
            if correction != "dbc2":
                raise
            reason = f"{error} correction=None gives the usual, biased intervals."
        return self._chosen(None, reason)._fit(regressions, choice, small)

    def _fit(
        self, regressions: Regressions, choice: CovarianceChoice, small: bool
    ) -> MeanGroupResults:
        estimates = self._estimate(regressions)
        k, dynamics = len(regressions.names), regressions.dynamics
        plain, others = None, []
        if self._is_automatic and self.correction is not None:
            plain = estimate_entities(regressions, None)
            others = yardsticks(regressions, self.correction, estimates, plain)
        reasons = _without_errors(self, regressions, estimates)

        def covariance_of(regressor: str | None) -> Covariance:
            chosen = estimates.matched(dynamics, regressor)
            means = chosen.means()
            found = self._entity_covariance(
                choice,
                regressions,
                means,
                chosen.influence(),
                partial(_refit, regressor),
                words="from the spread of the entities' estimates",
                small=small,
                by_counts=partial(self._by_counts, regressions, chosen),
            )
            gaps = [
                share * (means - other.matched(dynamics, regressor).means()).to_numpy()
                for share, other in others
            ]
            return cautions.withhold(with_bias(found, gaps), estimates.names, reasons)

        joint = covariance_of(None)
        warnings = list(self._warnings(regressions, dynamics, estimates, joint.matrix[:k, :k]))
        doubts: list[PanelWarning] = []
        if has_lag_bias(dynamics):
            errors = np.sqrt(np.diag(joint.matrix)[k:])
            doubts += cautions.long_run_cautions(
                regressions, dynamics, estimates, errors, self.correction
            )
        matched = {x: covariance_of(x) for x in estimates.partial_regressors(dynamics)}
        sample = regressions.sample()
        return MeanGroupResults(
            self, estimates, joint, sample, warnings, choice.clusters, doubts, plain, matched
        )

    def _by_counts(
        self, regressions: Regressions, estimates: EntityEstimates
    ) -> ByCounts[FloatArray] | None:
        """Return the bootstrap's shortcut, unless an entity's estimates depend on the others."""
        if self.cce or self.amg or self.robust_mean or np.isinf(estimates.long_run).any(axis=None):
            return None
        return ByCounts(partial(_means_of, regressions, estimates), len(estimates.names))

    def _estimate(self, regressions: Regressions) -> EntityEstimates:
        estimates = estimate_entities(regressions, self.correction)
        estimates, dynamics = replace(estimates, is_robust=self.robust_mean), regressions.dynamics
        if estimates.unstable is None:
            return estimates
        return estimates.without_long_runs(explosive_entities(regressions, dynamics), dynamics)

    def _warnings(
        self,
        regressions: Regressions,
        dynamics: Dynamics,
        estimates: EntityEstimates,
        covariance: FloatArray,
    ) -> Iterator[str | PanelWarning]:
        yield from regressions.omissions()
        yield from cautions.partial_means(estimates)
        if self._is_automatic and self.correction == "dbc2":
            yield cautions.STRICTLY_EXOGENOUS
        if np.isnan(covariance).all():
            return
        if not self.amg:
            advice = "Use cce=True."
            if self.correction in ANALYTIC and not self._is_automatic:
                advice = "Use cce=True, and remove correction=."
            yield from cautions.common_shocks(regressions, advice)
        elif has_lag_bias(dynamics):
            yield BiasWarning(automatic.DYNAMIC_AMG)
        if self.correction == "jackknife":
            yield from cautions.thin_halves(regressions, regressions.x.shape[1])
        if has_lag_bias(dynamics):
            if estimates.unstable is not None:
                yield from cautions.explosive_entities(regressions, dynamics)
            if self._is_automatic:  # its standard errors allow for the bias that remains
                return
            bias = self._remaining_bias(
                regressions, dynamics, known_means(estimates.params.to_numpy())
            )
            advice = self._advice(regressions)
            yield from cautions.bias_caution(regressions.names, bias, covariance, advice)

    def _remaining_bias(
        self, regressions: Regressions, dynamics: Dynamics, params: FloatArray
    ) -> FloatArray:
        whole = mean_bias(regressions, dynamics, regressions.fits.root, regressions.rows)
        if self.correction != "jackknife":
            order = ANALYTIC[self.correction] if self.correction else 0
            return remaining_bias(dynamics, params, whole, order=order)
        halves = [
            mean_bias(regressions, dynamics, fits.root, rows)
            for fits, rows in zip(regressions.halves, regressions.half_rows, strict=True)
        ]
        return remaining_bias(dynamics, params, whole, halves=halves)

    def _advice(self, regressions: Regressions) -> str:
        """Say what to do about the remaining bias: use the default, if that gives an interval."""
        is_corrected = automatic.mean_group_correction(regressions) is not None
        if automatic.why_no_interval(regressions, is_corrected):
            return automatic.for_short_panels(regressions)
        if self.amg:
            return "Replace amg= by cce=True, and remove correction=."
        options = "correction= and robust_mean=True" if self.robust_mean else "correction="
        return f"Remove {options}, since the default allows for this bias."

    def describe(self) -> dict[str, object]:
        """Return the correction and the averages, for the summary."""
        correction = CORRECTIONS[self.correction]
        if self.correction is None and read_dynamics(self.design).is_dynamic:
            correction = "none, so the estimates have a bias of order 1/T"
        found: dict[str, object] = {"Correction": correction}
        if self.amg:
            role = "subtracted from y" if self.amg == "imposed" else f"the regressor {PROCESS}"
            found["Common process"] = f"from pooled first differences; {role}"
        if self.robust_mean:
            found["Means"] = "outlier-robust, by Huber's weights and then the biweight"
        return found | super().describe()


def _refit(regressor: str | None, model: MeanGroup, _: IntArray | None) -> pd.Series:
    regressions = model.regressions()
    return model._estimate(regressions).matched(regressions.dynamics, regressor).means()


def _means_of(
    regressions: Regressions, estimates: EntityEstimates, counts: Counts
) -> list[FloatArray | None]:
    """Return each resample's means, or None if its size changes which entities are explosive."""
    means = estimates.means_of(counts)
    if (explosive := estimates.without_ratio) is None:
        return means
    sizes = counts.sum(axis=1, dtype=np.intp).tolist()  # which differ if the clusters' sizes do
    at_size = partial(explosive_entities, regressions, regressions.dynamics)
    if all(at_size(size).equals(explosive) for size in {min(sizes), max(sizes)}):
        return means
    return [
        mean if size == counts.shape[1] else None for mean, size in zip(means, sizes, strict=True)
    ]


def _without_errors(
    model: MeanGroup, regressions: Regressions, estimates: EntityEstimates
) -> dict[str, str]:
    """Return the reason for each mean that gets no standard error, by the mean's name."""
    fits, used, names = regressions.fits, regressions.used, estimates.names
    has_proxies = bool(regressions.averages or model.amg)
    reason = cautions.why_no_errors(regressions, bool(fits.exact[used].all()), has_proxies)
    if not reason and np.all(np.ptp(fits.resid[:, used], axis=1) <= _SAME * fits.rss.max() ** 0.5):
        reason = "The entities are copies of one another. Check entity=."
    reason = reason or model._no_interval
    return dict.fromkeys(names, reason) if reason else estimates.lone_figures()


@estimator(MeanGroup)
def mean_group(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    correction: Literal["auto", "kp1", "kp2", "dbc1", "dbc2", "jackknife"] | None = "auto",
    cce: Averaged = False,
    cce_lags: AverageLags = 0,
    averages: Averages = "net",
    amg: Augmented = False,
    gaps: Gaps = "raise",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> MeanGroup:
    """Create the mean of least squares estimates from one regression for each entity.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors``, such as ``"y ~ L.y + x"``. ``EntityTrends`` gives each entity a
        trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    correction : {"auto", None, "kp1", "kp2", "dbc1", "dbc2", "jackknife"}
        With a lag of the dependent variable, "auto" takes the second-order jackknife. Entities
        that are too short for it get "dbc2" or "jackknife", or else no confidence interval. None is
        the uncorrected estimator of Stata and plm. "kp1" and "kp2" remove each entity's bias to
        order 1/T and 1/T^2. "dbc1" and "dbc2" give the same coefficients, and correct the long run
        directly. All four cover one lag of the dependent variable, strictly exogenous regressors
        and no gaps. "jackknife" compares the halves of each entity's rows, and covers any model.
    cce : bool or list of str
        Add the cross-section averages of the dependent variable and of every regressor to each
        regression, to absorb common shocks. A list, such as ``["y", "x"]``, averages exactly
        those variables, which need not be in the formula.
    cce_lags : int or "auto"
        Also add this many lags of the averages, as a dynamic model needs. "auto" takes the cube
        root of the number of dates, rounded down.
    averages : {"net", "raw"}
        In an unbalanced panel, "net" takes the date effects of a regression on entity and date
        effects, and on any ``EntityTrends``. "raw" takes each date's plain mean, as plm and xtdcce2
        do, which jumps when an entity enters or leaves. In a balanced panel both are the same.
    amg : bool or "imposed"
        The augmented mean group, for static models with common shocks. A pooled regression in first
        differences estimates a common process, which each regression gets as ``CommonProcess``.
        "imposed" subtracts the process from the dependent variable instead.
    gaps : {"raise", "longest"}
        "longest" keeps only each entity's longest run of dates. Otherwise all rows are used, and
        the four analytic corrections refuse a gap.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    MeanGroup
        Its `fit` gives `MeanGroupResults`.

    References
    ----------
    Pesaran, M. H. and R. Smith (1995). Estimating long-run relationships from dynamic
    heterogeneous panels. Journal of Econometrics 68, 79-113.

    Qi, M. (2017). Essays on dynamic panel data analysis, chapter 4. Hiroshima University.

    Pesaran, M. H. (2006). Estimation and inference in large heterogeneous panels with a
    multifactor error structure. Econometrica 74, 967-1012.

    Chudik, A. and M. H. Pesaran (2015). Common correlated effects estimation of heterogeneous
    dynamic panel data models with weakly exogenous regressors. Journal of Econometrics 188,
    393-420.

    Eberhardt, M. (2012). Estimating panel time-series models with heterogeneous slopes. Stata
    Journal 12, 61-71.

    Dhaene, G. and K. Jochmans (2015). Split-panel jackknife estimation of fixed-effect models.
    Review of Economic Studies 82, 991-1030.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.mean_group("n ~ w + k", firms, entity="firm", time="year").fit()
    >>> res.entity_params.shape
    (140, 3)
    """
    return MeanGroup.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        correction=correction,
        cce=cce,
        cce_lags=cce_lags,
        averages=averages,
        amg=amg,
        gaps=gaps,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
