"""Pesaran's pooled estimator with common correlated effects."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._linalg import VANISHED
from paneldyn._typing import FloatArray, IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import BiasWarning, IdentificationError, PanelWarning, listing
from paneldyn.heterogeneous import automatic, cautions
from paneldyn.heterogeneous.engine.bias import has_lag_bias, remaining_bias
from paneldyn.heterogeneous.engine.date_means import Averages
from paneldyn.heterogeneous.engine.double_filter import double_filter
from paneldyn.heterogeneous.engine.estimates import known_means
from paneldyn.heterogeneous.engine.pooled_slopes import (
    PooledFit,
    pooled_fits,
    select_pooled,
    slope_test,
)
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.heterogeneous.leftover_bias import with_bias
from paneldyn.heterogeneous.model import Averaged, AverageLags, LongPanelModel
from paneldyn.heterogeneous.results import LongPanelResults
from paneldyn.panel import Frequency, Sample

_FILTER = "double filter"


class PooledCCE(LongPanelModel):
    """The model of `pooled_cce`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`.
    **options
        Those of `pooled_cce`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> pdyn.PooledCCE(firms["n"], firms[["w", "k"]]).fit().nobs
    1031
    """

    title = "Pooled common correlated effects"
    absorbs_constant = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        correction: Literal["auto", "jackknife"] | None = "auto",
        cce: Averaged = True,
        cce_lags: AverageLags = 0,
        averages: Averages = "net",
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        self._choose_correction(correction, ["jackknife"])
        self._choose_averages(cce, cce_lags, averages)
        if not self.cce:
            raise ValueError(
                "pooled_cce needs cross-section averages, so cce=False is not available. For "
                "pooled slopes without averages, use within."
            )

    def pooled_regressions(self) -> Regressions:
        """Return the rows and columns in use. An entity may be too short for slopes of its own."""
        return select_pooled(self.design_with_data(), self._fixed, self._averages, self._parts)

    def _fits(self) -> list[PooledFit]:
        return pooled_fits(self.pooled_regressions(), halves=self.correction == "jackknife")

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
    ) -> PooledCCEResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"robust", "clustered", "bootstrap"}
            "robust" is Pesaran's nonparametric covariance, from the spread of the entities' own
            slopes. After a correction, or if some entity is too short for its own slopes, the
            covariance is from the entities' scores instead. "bootstrap" resamples entities.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        small : bool
            Use t and F tests, with one degree of freedom less than the entities or clusters.
            A fit that ``correction="auto"`` corrects always uses them.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        available = ("robust", "clustered", "bootstrap")
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, available=available, small=small
        ).showing(progress)
        fits = self._fits()
        if self.correction != "auto":
            return self._fit(fits, choice, small)
        if not has_lag_bias(fits[0].regressions.dynamics):  # the lag was dropped
            return self._with(correction=None)._fit(fits, choice, small)
        if not (reason := automatic.why_no_filter(fits[0].regressions)):
            try:
                return self._chosen(_FILTER)._fit(fits, choice, small)
            except IdentificationError as error:
                reason = str(error)
        return self._chosen(None, reason)._fit(fits, choice, small)

    def _fit(
        self, fits: list[PooledFit], choice: CovarianceChoice, small: bool
    ) -> PooledCCEResults:
        whole, *halves = fits
        regressions, params = whole.regressions, _slopes(fits)
        used = regressions.used
        uncorrected = None
        if self.correction == _FILTER:
            slopes, influence = double_filter(whole)
            params, influence = pd.Series(slopes, params.index), influence[:, used]
            uncorrected = pd.concat([params, _slopes(fits)], axis=1)
            words = "robust, from the entities' scores"
        elif halves or whole.entity_slopes is None:
            influence = _jackknife([fit.influence(fit.params) for fit in fits])[:, used]
            words = "robust, from the entities' scores"
        else:
            influence = whole.influence(whole.entity_slopes[:, used].mean(axis=1))[:, used]
            words = "from the spread of the entities' own slopes"
        covariance = self._entity_covariance(
            choice, regressions, params, influence, _refit, words=words, small=small
        )
        scale = self.design.magnitudes[self.design.dependents[0]]
        is_exact = np.abs(whole.residuals(whole.params)).max() <= VANISHED * scale
        reason = cautions.why_no_errors(regressions, is_exact, True) or self._no_interval
        doubts: list[PanelWarning] = []
        if self.correction == _FILTER and not reason:
            bias = _pooling_bias(whole)
            reason = automatic.why_not_pooled(bias, covariance.matrix)
            if not reason:
                doubts += _unequal_slopes(regressions.slopes, bias, covariance.matrix, True)
                covariance = with_bias(covariance, [bias])
        if reason:
            reasons = dict.fromkeys(regressions.slopes, reason)
            covariance = cautions.withhold(covariance, regressions.slopes, reasons)
        return PooledCCEResults(
            self,
            pd.DataFrame(influence.T, self.design.panel.entities[used], params.index),
            params,
            covariance,
            regressions.sample(),
            [*self._warnings(fits, params.to_numpy(), covariance.matrix), *doubts],
            choice.clusters,
            uncorrected,
        )

    def _warnings(
        self, fits: Sequence[PooledFit], params: FloatArray, covariance: FloatArray
    ) -> Iterator[str | PanelWarning]:
        whole, *halves = fits
        regressions = whole.regressions
        yield from regressions.omissions()
        if np.isnan(covariance).all():
            return
        if halves:
            yield from cautions.thin_halves(regressions, regressions.n_nuisance)
        dynamics = read_dynamics(self.design, regressions.slopes)
        if not has_lag_bias(dynamics) or self.correction == _FILTER:
            return
        of_halves = [half.bias(dynamics) for half in halves]
        bias = remaining_bias(dynamics, params, whole.bias(dynamics), halves=of_halves)
        advice = "Remove correction=, since the default allows for this bias."
        if automatic.why_no_filter(regressions):
            advice = automatic.for_short_panels(regressions)
        found = list(cautions.bias_caution(regressions.slopes, bias, covariance, advice))
        yield from found or _unequal_slopes(
            regressions.slopes, _pooling_bias(whole), covariance, False
        )

    def describe(self) -> dict[str, object]:
        """Return the correction and the averages, for the summary."""
        words = {"jackknife": "half-panel jackknife", _FILTER: _FILTER}
        correction = {"Correction": words[self.correction]} if self.correction in words else {}
        return {**correction, **super().describe()}


class PooledCCEResults(LongPanelResults):
    """The pooled slopes of `pooled_cce`.

    `resid` is net of the slopes, and of each entity's own intercept and cross-section averages.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment().set_index(["firm", "year"])
    >>> res = pdyn.pooled_cce("n ~ w + k", firms).fit()
    >>> list(res.params.index), len(res.resid)
    (['w', 'k'], 1031)
    """

    model: PooledCCE

    def __init__(
        self,
        model: PooledCCE,
        influence: pd.DataFrame,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        clusters: IntArray | None,
        uncorrected: pd.DataFrame | None,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self._entity_terms, self._clusters = influence, clusters
        self._uncorrected = uncorrected

    def _entity_influence(self) -> pd.DataFrame:
        return self._entity_terms

    def _residual_grid(self) -> FloatArray:
        regressions = self.model.pooled_regressions()
        slopes = self.params[regressions.slopes].to_numpy()
        resid = PooledFit(regressions, regressions.rows).residuals(slopes)
        return np.where(regressions.rows, resid, np.nan)


def _jackknife(values: Sequence[FloatArray]) -> FloatArray:
    """Return 2 * whole - mean(halves), where `values` has the whole panel's first."""
    whole, *halves = values
    return 2 * whole - np.mean(halves, axis=0) if halves else whole


def _slopes(fits: Sequence[PooledFit]) -> pd.Series:
    return pd.Series(_jackknife([fit.params for fit in fits]), fits[0].regressions.slopes)


def _refit(model: PooledCCE, _: IntArray | None) -> pd.Series:
    fits = model._fits()
    if model.correction == _FILTER:
        return pd.Series(double_filter(fits[0])[0], fits[0].regressions.slopes)
    return _slopes(fits)


def _pooling_bias(fit: PooledFit) -> FloatArray:
    """Return the pooled slopes less the mean group's, or zeros if the slopes seem to be equal.

    In a dynamic model, slopes that differ bias the pooled slopes however many dates there are. The
    Pesaran-Yamagata test finds such differences long before their bias matters, as its power grows
    faster with T.
    """
    regressions = fit.regressions
    has_own = regressions.fits.df_resid > 0
    is_known = regressions.estimable()[len(regressions.fixed) :] & has_own
    own = np.where(is_known, regressions.fits.params[regressions.n_nuisance :], np.nan)
    tested = regressions
    if (regressions.used & ~has_own).any():
        tested = replace(regressions, rows=regressions.rows & has_own)
    with suppress(IdentificationError):
        if has_own.sum() > 2 and special.ndtr(-slope_test(tested).stat) < cautions.FALSE_ALARMS:
            return fit.params - known_means(own.T)
    return np.zeros_like(fit.params)


def _unequal_slopes(
    names: Sequence[str], bias: FloatArray, covariance: FloatArray, is_allowed_for: bool
) -> Iterator[BiasWarning]:
    """Warn if the `bias` from pooling is large beside the standard errors."""
    if (moved := np.abs(bias) > cautions.TOLERATED_BIAS * np.sqrt(np.diag(covariance))).any():
        allowed = ", and the standard errors are widened for it" if is_allowed_for else ""
        yield BiasWarning(
            "The slopes differ between entities, by the Pesaran-Yamagata test. In a dynamic "
            f"model that gives the pooled {listing(np.array(names)[moved])} a bias that more "
            f"dates do not remove{allowed}. Use mean_group with cce=True."
        )


@estimator(PooledCCE)
def pooled_cce(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    correction: Literal["auto", "jackknife"] | None = "auto",
    cce: Averaged = True,
    cce_lags: AverageLags = 0,
    averages: Averages = "net",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> PooledCCE:
    """Create least squares with common slopes, and cross-section averages for common shocks.

    Each entity has its own intercept and its own coefficients on the averages. It needs fewer
    dates than ``mean_group(cce=True)``, and is more precise if the slopes are alike.

    Parameters
    ----------
    formula : str
        ``dependent ~ regressors``. ``EntityTrends`` gives each entity a trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    correction : {"auto", None, "jackknife"}
        A lag of y brings a bias of order 1/T. "auto" then removes it by a double filter, which is
        this package's own, and gives no confidence interval if the median entity has fewer than 30
        rows. If the slopes differ between entities, it widens the intervals for their bias, or
        gives none. "jackknife" is the published half-panel jackknife, and None is Pesaran's
        estimator.
    cce : True or list of str
        The variables to average, which need not be in the formula. By default the dependent
        variable and every regressor.
    cce_lags : int or "auto"
        Also add this many lags of the averages, as a dynamic model needs. "auto" takes the cube
        root of the number of dates, rounded down.
    averages : {"net", "raw"}
        In an unbalanced panel, "net" takes the date effects of a regression on entity and date
        effects, and on any ``EntityTrends``. "raw" takes each date's plain mean, as plm and xtdcce2
        do, which jumps when an entity enters or leaves. In a balanced panel both are the same.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    PooledCCE
        Its `fit` gives `PooledCCEResults`.

    References
    ----------
    Pesaran, M. H. (2006). Estimation and inference in large heterogeneous panels with a
    multifactor error structure. Econometrica 74, 967-1012.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> from linearmodels.datasets import munnell
    >>> states = munnell.load().set_index(["ST_ABB", "YR"])
    >>> formula = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP"
    >>> pdyn.pooled_cce(formula, states).fit().params.round(3).tolist()
    [0.043, 0.036, 0.821, -0.002]
    """
    return PooledCCE.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        correction=correction,
        cce=cce,
        cce_lags=cce_lags,
        averages=averages,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
