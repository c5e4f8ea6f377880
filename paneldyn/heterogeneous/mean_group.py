"""The mean group estimator, with its bias corrections and common correlated effects."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of, whole_number
from paneldyn._typing import BoolArray, FloatArray, IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.dynamics import read_dynamics
from paneldyn.core.entry import estimator
from paneldyn.core.influence import Influence
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.errors import FormulaError, IdentificationError, listing
from paneldyn.formula import Design, Specification
from paneldyn.formula.spec import INTERCEPT, TREND
from paneldyn.heterogeneous.engine.estimates import (
    ANALYTIC,
    EntityEstimates,
    estimate_entities,
    is_first_order,
)
from paneldyn.heterogeneous.engine.regressions import Regressions, select_regressions
from paneldyn.heterogeneous.results import MeanGroupResults
from paneldyn.panel import Frequency

_CORRECTIONS = {
    None: "none",
    "kp1": "Kiviet-Phillips, to order 1/T",
    "kp2": "Kiviet-Phillips, to order 1/T^2",
    "dbc1": "Kiviet-Phillips, to order 1/T, with the long run corrected directly",
    "dbc2": "Kiviet-Phillips, to order 1/T^2, with the long run corrected directly",
    "jackknife": "half-panel jackknife",
}


class MeanGroup(PanelModel):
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
    absorbs_constant = False
    allows_trends = True
    allows_instruments = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        correction: Literal["kp1", "kp2", "dbc1", "dbc2", "jackknife"] | None = None,
        cce: bool = False,
        cce_lags: int | Literal["auto"] = 0,
        **options: Unpack[DataOptions],
    ) -> None:
        self.correction = one_of("correction", correction, list(_CORRECTIONS))
        self.cce = flag("cce", cce)
        super().__init__(endog, exog, **options)
        self.cce_lags = self._lags_of_averages(cce_lags)
        if self.cce:
            self.title = "Common correlated effects mean group"
        if self.correction in ANALYTIC:
            self._require_first_order()
        self.design = _with_trend(self.design, int(self.design.complete_dates.argmax()))

    @classmethod
    def _full_dummies(cls, spec: Specification) -> bool:
        return not (spec.intercept or spec.entity_effects or spec.entity_trends)

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        super()._check_formula(spec)
        if spec.time_effects:
            raise FormulaError(
                "An entity's own regression has one row for each date, so it cannot have "
                "TimeEffects. Remove them, and pass cce=True to absorb common shocks."
            )

    def _lags_of_averages(self, lags: int | str) -> int:
        n_dates = np.count_nonzero(self.design.complete_dates)
        if isinstance(lags, str):
            one_of("cce_lags", lags, ["auto"])
            lags = int(np.cbrt(n_dates + 0.5))
        if whole_number("cce_lags", lags, 0) and not self.cce:
            raise ValueError("cce_lags= applies only with cce=True.")
        if lags >= len(self.design.panel.calendar):
            raise IdentificationError(f"cce_lags={lags} leaves no date. Use fewer lags.")
        return int(lags)

    def _require_first_order(self) -> None:
        covered = (
            f"correction={self.correction!r} covers models with exactly one lag of the dependent "
            "variable and strictly exogenous regressors, such as 'y ~ L.y + x + L.x'"
        )
        if self.cce:
            raise ValueError(
                f"{covered}. The averages that cce=True adds are not strictly exogenous: use "
                "correction='jackknife'."
            )
        dynamics = read_dynamics(self.design)
        if not dynamics.is_dynamic:
            raise FormulaError(
                f"{covered}. This model has no such lag: write it with L., or remove correction=."
            )
        if not is_first_order(dynamics):
            raise FormulaError(f"{covered}. For other dynamics use correction='jackknife'.")

    def design_for(self, frame: pd.DataFrame) -> Design:
        """Evaluate the regressors on new data, and continue the trend to its dates."""
        design = super().design_for(frame)
        if not design.spec.entity_trends:
            return design
        old, new = self.design.panel.calendar, design.panel.calendar
        earlier = new.positions[new.labels.get_loc(old.labels[0])]
        return _with_trend(design, earlier + 1 - int(self.design.grids[TREND][0, 0]))

    def regressions(self) -> Regressions:
        """Return the entities' regressions, before any correction."""
        design = self.design_with_data()
        fixed = [] if self._full_dummies(design.spec) else [INTERCEPT]
        fixed += [TREND] if design.spec.entity_trends else []
        lags = self.cce_lags if self.cce else None
        return select_regressions(design, fixed, lags, halves=self.correction == "jackknife")

    def fit(
        self,
        *,
        cov_type: Literal["robust", "clustered", "bootstrap"] = "robust",
        clusters: Any = None,
        small: bool = False,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> MeanGroupResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "clustered", "bootstrap"}
            "robust" is the variance of the entities' estimates over their number, which allows
            for any heteroskedasticity and serial correlation. "bootstrap" resamples entities.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        small : bool
            Use t and F tests, with one degree of freedom less than the entities or clusters.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        """
        available = ("robust", "clustered", "bootstrap")
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, available=available, small=small
        )
        regressions = self.regressions()
        estimates = estimate_entities(regressions, self.correction)
        with np.errstate(invalid="ignore"):  # a root of exactly 1 has an infinite long run
            joint = self._joint_covariance(estimates, regressions.used, choice, small)
        k = len(regressions.names)
        draws = None
        if joint.draws is not None:
            draws = joint.draws.iloc[:, :k].set_axis(estimates.params.columns, axis=1)
        return MeanGroupResults(
            self,
            estimates,
            replace(joint, matrix=joint.matrix[:k, :k], draws=draws),
            regressions.sample(),
            list(self._warnings(regressions, estimates)),
            long_run_errors=np.sqrt(np.diag(joint.matrix)[k:]),
        )

    def _joint_covariance(
        self, estimates: EntityEstimates, used: BoolArray, choice: CovarianceChoice, small: bool
    ) -> Covariance:
        """Return the covariance of the mean coefficients, followed by the mean long-run effects."""
        clusters = None if choice.clusters is None else choice.clusters[used]
        count = len(estimates.params) if clusters is None else len(np.unique(clusters))
        values = _entity_values(estimates)
        covariance = replace(choice, clusters=clusters).covariance(
            self.take(np.flatnonzero(used)) if choice.cov_type == "bootstrap" else self,
            _means(estimates, values),
            influence=partial(_influence_on_mean, values, clusters),
            refit=_refit,
            n_clusters=count,
        )
        if choice.cov_type == "bootstrap":
            return covariance
        words = "from the spread of the entities' estimates"
        if clusters is not None:
            words += f", clustered by {choice.cluster_name}, {count:,} clusters"
        matrix, df = covariance.matrix * count / (count - 1), count - 1 if small else None
        return replace(covariance, matrix=matrix, description=words, df=df)

    def _warnings(self, regressions: Regressions, estimates: EntityEstimates) -> Iterator[str]:
        yield from regressions.omissions()
        if regressions.fits.exact[regressions.used].all():
            yield (
                "Every entity's regression fits exactly, so the standard errors and tests may be "
                "rounding error. Look for a regressor that repeats the dependent variable."
            )
        unstable = estimates.unstable
        if unstable is not None and len(unstable):
            yield (
                f"The estimates are unstable (explosive or a unit root) for {len(unstable):,} of "
                f"{len(estimates.params):,} entities ({unstable.name} {listing(unstable)}). These "
                "stay in the means, but have no long run: compare "
                "long_run(method='ratio_of_means')."
            )
        if self.cce and (alone := regressions.rows.sum(axis=1, keepdims=True) == 1).any():
            yield (
                "The cross-section averages are one entity's own values at "
                f"{self.design.panel.describe(alone & regressions.rows)}. Drop those dates."
            )

    def describe(self) -> dict[str, object]:
        """Return the correction and the averages, for the summary."""
        facts: dict[str, object] = {"Correction": _CORRECTIONS[self.correction]}
        if self.correction is None and read_dynamics(self.design).is_dynamic:
            facts["Correction"] = "none, so the estimates have a bias of order 1/T"
        if self.cce:
            lags = f", and up to lag {self.cce_lags}" if self.cce_lags else ""
            if read_dynamics(self.design).is_dynamic and not lags:
                lags = "; cce_lags= adds the further lags that a dynamic model may need"
            facts["Averages"] = f"of the dependent variable and the regressors{lags}"
        return facts


def _with_trend(design: Design, first_date: int) -> Design:
    """Add the column of `EntityTrends`, which is 1 at the position `first_date`."""
    if not design.spec.entity_trends:
        return design
    trend = np.arange(1.0, len(design.panel.calendar) + 1)[:, None] - first_date
    magnitudes = design.magnitudes | {TREND: float(len(trend))}
    return replace(design, grids=design.grids | {TREND: trend}, magnitudes=magnitudes)


def _entity_values(estimates: EntityEstimates) -> FloatArray:
    """Return the coefficients, followed by the long-run effects, by entities."""
    return np.concatenate([estimates.params.to_numpy().T, estimates.long_run.to_numpy().T])


def _means(estimates: EntityEstimates, values: FloatArray) -> pd.Series:
    effects = (f"the long run of {name}" for name in estimates.long_run.columns.tolist())
    return pd.Series(values.mean(axis=1), [*estimates.params.columns.tolist(), *effects])


def _influence_on_mean(values: FloatArray, clusters: IntArray | None) -> Influence:
    """Return (b_i - mean) / N for the rows of `values`, which run over the N entities."""
    return Influence.of((values - values.mean(axis=1, keepdims=True)) / values.shape[1], clusters)


def _refit(model: MeanGroup, _: IntArray | None) -> pd.Series:
    estimates = estimate_entities(model.regressions(), model.correction)
    return _means(estimates, _entity_values(estimates))


@estimator(MeanGroup)
def mean_group(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    correction: Literal["kp1", "kp2", "dbc1", "dbc2", "jackknife"] | None = None,
    cce: bool = False,
    cce_lags: int | Literal["auto"] = 0,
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
    correction : {None, "kp1", "kp2", "dbc1", "dbc2", "jackknife"}
        "kp1" and "kp2" remove each entity's bias to order 1/T and 1/T^2. "dbc1" and "dbc2" give
        the same coefficients, and correct the long run directly. All four cover one lag of the
        dependent variable, strictly exogenous regressors and no gaps. "jackknife" compares the
        halves of each entity's rows, and covers any model.
    cce : bool
        Add the cross-section averages of the dependent variable and of every regressor to each
        regression, to absorb common shocks.
    cce_lags : int or "auto"
        Also add so many lags of the averages, as a dynamic model needs. "auto" takes the whole
        part of the cube root of the number of dates.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags and instruments.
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
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
