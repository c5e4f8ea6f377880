"""The long-run slopes of a cointegrated panel, by dynamic or fully modified least squares."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd

from paneldyn._limits import MAX_LAG, within_limit
from paneldyn._options import flag, one_of
from paneldyn._typing import IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.design.gaps import Gaps, without_gaps
from paneldyn.display.table import number
from paneldyn.errors import (
    BiasWarning,
    IdentificationError,
    Note,
    PanelWarning,
    listing,
    plural,
)
from paneldyn.formula import Specification
from paneldyn.heterogeneous import cautions
from paneldyn.heterogeneous.cointegrating_results import COMMON_SHOCKS, CointegratingResults
from paneldyn.heterogeneous.engine import dependence
from paneldyn.heterogeneous.engine.cointegrating import (
    EntitySlopes,
    Recipe,
    Relation,
    change_name,
    estimate_slopes,
    select_relation,
)
from paneldyn.heterogeneous.engine.date_means import Averages
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.heterogeneous.model import LongPanelModel
from paneldyn.heterogeneous.static_relation import refuse_hidden_lags, require_static
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Frequency

Method: TypeAlias = Literal["dols", "fmols"]

_LEADS_AND_LAGS = 2
# A CD statistic above this shows common shocks. Serial correlation widens the statistic's
# distribution, so the usual 1.96 would give many false alarms.
_SHARED_SHOCKS = 3.0
# DOLS with fewer than _MANY_LAGS lags gets a warning if the residuals' mean autocorrelation exceeds
# _PERSISTENT, and the t-ratio of the last lag's mean coefficient exceeds _LAG_MATTERS.
_PERSISTENT, _LAG_MATTERS = 0.5, 2.0
_MANY_LAGS = 6
_FMOLS_COVERS = (
    "FMOLS stays biased when the errors are serially correlated and the regressors endogenous. In "
    "simulations with independent entities, equal slopes and 40 dates, its 95% intervals covered "
    "64% to 72% of the time with 20 entities, and 6% to 24% with 80. Use method='dols'."
)
_FROM_SCORES = "robust, from the entities' scores"
_FROM_SPREAD = "from the spread of the entities' slopes"
_IGNORE = "cov_type='robust' ignores the shocks, so its standard errors may be too small."
_NO_DYNAMICS = "For a model with dynamics, use mean_group or pooled_mean_group."
_NO_WIDER = (
    "The CD test finds cross-sectional dependence, but allowing for common shocks would not raise "
    "any standard error."
)
_KERNEL_COVERS = (
    "Kernel standard errors assume equal slopes and many dates, and are often far too small. "
    "Remove cov_type='kernel'."
)


class CointegratingRegression(LongPanelModel):
    """The model of `cointegrating_regression`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`.
    **options
        Those of `cointegrating_regression`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> states = pdyn.datasets.munnell().set_index(["STATE", "YR"])
    >>> pdyn.CointegratingRegression(states["GSP"], states[["EMP"]], pooled=True).title
    'Pooled DOLS'
    """

    title = "Group-mean DOLS"
    ignores_spacing = False

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        method: Method = "dols",
        lags: int = _LEADS_AND_LAGS,
        leads: int = _LEADS_AND_LAGS,
        window: int | None = None,
        pooled: bool = False,
        gaps: Gaps = "raise",
        averages: Averages = "net",
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        self.method = one_of("method", method, ("dols", "fmols"))
        self.pooled = flag("pooled", pooled)
        self.averages = one_of("averages", averages, ("net", "raw"))
        self.window = None if window is None else within_limit("window", window, MAX_LAG, 0)
        self.lags, self.leads = self._read_order("lags", lags), self._read_order("leads", leads)
        self.title = f"{'Pooled' if pooled else 'Group-mean'} {method.upper()}"
        require_static(self.design, _NO_DYNAMICS)
        self.design = without_gaps(self.design, gaps, method.upper())

    def _read_order(self, option: str, value: int) -> int:
        order = within_limit(option, value, MAX_LAG, 0)
        if self.method == "dols":
            return order
        if order not in (0, _LEADS_AND_LAGS):
            raise ValueError(f"FMOLS has no {option}=. Remove it; window= sets the kernel's lags.")
        return 0

    @classmethod
    def _check_formula(cls, spec: Specification) -> None:
        # Unlike the other models with a regression for each entity, this one removes date means.
        super()._check_formula(replace(spec, time_effects=False))

    def _recipe(self, net_of_dates: bool) -> Recipe:
        n_terms = len(self._fixed) if self.averages == "net" else 0
        return Recipe(
            self.method,
            self._fixed,
            self.lags,
            self.leads,
            self.window,
            n_terms if net_of_dates else None,
        )

    def _relation(self) -> Relation:
        relation = select_relation(self.design_with_data(), self._recipe(self.has_time_effects))
        if relation.common:
            raise IdentificationError(
                f"{listing(relation.common)} is the same for all entities, so TimeEffects absorb "
                f"it. Remove {listing(relation.common)} from the formula."
            )
        return relation

    def regressions(self) -> Regressions:
        """Return the entities' own regressions, net of any date means."""
        return self._relation().regressions

    def fit(
        self,
        *,
        cov_type: Literal["auto", "robust", "clustered", "kernel", "bootstrap"] = "auto",
        clusters: Any = None,
        small: bool = True,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> CointegratingResults:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"auto", "robust", "clustered", "kernel", "bootstrap"}
            "robust" is from the spread of the entities' slopes, or for pooled slopes clustered by
            entity. "auto" is the same, but allows for common shocks if Pesaran's CD statistic is
            above 3 and the formula has no ``TimeEffects``. "kernel" is from the entities' long-run
            variances, as in EViews, and gives standard errors that are too small. "bootstrap"
            resamples entities.
        clusters : str or Series
            For "clustered" or "bootstrap": a column that nests entities.
        small : bool
            Use t and F tests, with one degree of freedom less than the entities or clusters.
            "kernel" and "bootstrap" always use the normal distribution.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.
        progress : bool
            Show a progress bar once the bootstrap has run for two seconds.
        """
        available = ("auto", "robust", "clustered", "kernel", "bootstrap")
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, available=available
        ).showing(progress)
        if cov_type == "auto":
            choice = replace(choice, cov_type="robust")
        recipe, relation = self._recipe(self.has_time_effects), self._relation()
        estimates = estimate_slopes(relation, recipe)
        # The search is slow, and a lead of the change in a lag of y would make the fit exact.
        if estimates.exact.any() or not self.leads:
            refuse_hidden_lags(self.design, _NO_DYNAMICS)
        covariance = self._covariance(relation, estimates, choice, flag("small", small))
        cd = self._dependence_test(relation, estimates)
        # If the CD test cannot be computed, common shocks cannot be ruled out.
        shares_shocks = not (
            self.has_time_effects or covariance.withheld or cd.stat < _SHARED_SHOCKS
        )
        if shares_shocks and cov_type == "auto":
            covariance = self._under_common_shocks(estimates, covariance, choice, small)
        warnings = [
            *relation.regressions.omissions(),
            *self._warnings(cov_type, shares_shocks and cov_type != "auto"),
            *self._too_few_lags(relation, estimates),
        ]
        return CointegratingResults(
            self,
            recipe,
            relation,
            estimates,
            self.pooled,
            covariance,
            cd,
            warnings,
            choice.clusters,
        )

    def _covariance(
        self, relation: Relation, estimates: EntitySlopes, choice: CovarianceChoice, small: bool
    ) -> Covariance:
        """Return the covariance that takes the entities, or their clusters, as independent."""
        regressions, names = relation.regressions, self.design.regressors
        if choice.cov_type == "kernel":
            words = "from the entities' long-run variances"
            covariance = Covariance(estimates.kernel_covariance(self.pooled), "kernel", words)
        else:
            covariance = self._entity_covariance(
                choice,
                regressions,
                pd.Series(estimates.average(self.pooled), names),
                estimates.influence(self.pooled),
                _refit,
                words=_FROM_SCORES if self.pooled else _FROM_SPREAD,
                small=small,
            )
        reason = cautions.why_no_errors(regressions, bool(estimates.exact.all()), has_proxies=False)
        if relation.date_means and regressions.used.sum() == 2:
            reason = "With TimeEffects the two entities are mirror images. Add entities."
        return cautions.withhold(covariance, names, dict.fromkeys(names, reason) if reason else {})

    def _dependence_test(self, relation: Relation, estimates: EntitySlopes) -> HypothesisTest:
        levels = self.design.grids[self.endog_names][:, relation.regressions.used]
        note = dependence.OFF_CENTRE if self.has_time_effects else ""
        try:
            found = dependence.cd_test(estimates.resid, levels, note, dependence.PATIENCE)
        except IdentificationError as error:
            return HypothesisTest.unavailable(dependence.NAME, dependence.NULL, str(error))
        return HypothesisTest.normal(dependence.NAME, dependence.NULL, found.stat, note=found.note)

    def _under_common_shocks(
        self, estimates: EntitySlopes, usual: Covariance, choice: CovarianceChoice, small: bool
    ) -> Covariance:
        """Return V + d d', which allows for the estimation error that common shocks cause.

        All entities' slopes share that error, so their spread cannot show it, but removing the date
        means takes it out. V is the covariance of the estimates net of the date means, and d is
        their distance from the reported estimates. If the confidence interval from V covers, the
        wider interval does too, whatever the size of d. No variance is left below its `usual`
        value.
        """
        names, recipe = self.design.regressors, self._recipe(net_of_dates=True)
        try:
            relation = select_relation(self.design, recipe)
        except IdentificationError:
            reason = f"The entities share shocks, which date means cannot remove here. {_IGNORE}"
            return cautions.withhold(usual, names, dict.fromkeys(names, reason))
        net = estimate_slopes(relation, recipe)
        covariance = self._covariance(relation, net, choice, small)
        net_params = net.average(self.pooled)
        distance = estimates.average(self.pooled) - net_params
        matrix = covariance.matrix + np.outer(distance, distance)
        if np.all(np.diag(matrix) <= np.diag(usual.matrix)) and not relation.common:
            return replace(usual, warnings=(*usual.warnings, Note(_NO_WIDER)))
        np.fill_diagonal(matrix, np.maximum(np.diag(matrix), np.diag(usual.matrix)))
        shown = listing((f"{n} = {number(b)}" for n, b in zip(names, net_params, strict=True)), 10)
        note = Note(
            "The CD test finds cross-sectional dependence, so the standard errors include the "
            f"distance from the estimates net of the date means ({shown}). "
            + (
                ""
                if relation.common
                else "Add TimeEffects to get those estimates, with narrower intervals. "
            )
            + _IGNORE
        )
        covariance = replace(
            covariance,
            matrix=matrix,
            cov_type=COMMON_SHOCKS,
            description=f"{covariance.description}, widened for common shocks",
            warnings=(*covariance.warnings, note),
        )
        reason = (
            "The entities share shocks, which cannot be told apart from a variable that is the "
            f"same for all entities. {_IGNORE}"
        )
        is_y_common = self.endog_names in relation.common
        reasons = dict.fromkeys(names if is_y_common else relation.common, reason)
        return cautions.withhold(covariance, names, {**covariance.withheld, **reasons})

    def _warnings(self, cov_type: str, ignores_shocks: bool) -> Iterator[str | PanelWarning]:
        if self.method == "fmols":
            yield BiasWarning(_FMOLS_COVERS)
        if cov_type == "kernel":
            yield _KERNEL_COVERS
        if ignores_shocks:
            yield (
                f"The CD test finds cross-sectional dependence, which cov_type={cov_type!r} may "
                "miss, so the standard errors may be too small. Add TimeEffects to the formula."
            )

    def _too_few_lags(self, relation: Relation, estimates: EntitySlopes) -> Iterator[BiasWarning]:
        """Warn if the errors of DOLS are persistent, and its last lag of a change still matters.

        The longer lags that were left out then matter too, and bias the slopes.
        """
        if self.method != "dols" or self.lags >= _MANY_LAGS or estimates.exact.any():
            return
        resid, regressions = estimates.resid, relation.regressions
        persistence = np.mean(np.nansum(resid[1:] * resid[:-1], 0) / np.nansum(resid**2, 0))
        if persistence < _PERSISTENT:
            return
        rows = [regressions.names.index(change_name(x, self.lags)) for x in regressions.slopes]
        last = regressions.fits.params[rows][:, regressions.used]
        error = last.std(axis=1, ddof=1) / np.sqrt(last.shape[1])
        if np.any(np.abs(last.mean(axis=1)) > _LAG_MATTERS * error):
            yield BiasWarning(
                f"The residuals have an autocorrelation of {persistence:.2f}, and the last of "
                f"lags={self.lags} still matters, so the slopes may be biased. Use more lags, "
                f"such as lags={_MANY_LAGS} if the dates allow."
            )

    def describe(self) -> dict[str, object]:
        """Return the leads and lags, the kernel's window and the date means, for the summary."""
        lines: dict[str, object] = {}
        if self.method == "dols":
            terms = f"{plural(self.lags, 'lag')} and {plural(self.leads, 'lead')}"
            lines["Changes in x"] = f"the current one, {terms}"
        lags = "4 (T / 100)^(2/9) lags" if self.window is None else plural(self.window, "lag")
        lines["Kernel"] = f"Bartlett, {lags}"
        return lines | ({"Date means": "removed"} if self.has_time_effects else {})


def _refit(model: CointegratingRegression, _: IntArray | None) -> pd.Series:
    estimates = estimate_slopes(model._relation(), model._recipe(model.has_time_effects))
    return pd.Series(estimates.average(model.pooled), model.design.regressors)


@estimator(CointegratingRegression)
def cointegrating_regression(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    method: Method = "dols",
    lags: int = _LEADS_AND_LAGS,
    leads: int = _LEADS_AND_LAGS,
    window: int | None = None,
    pooled: bool = False,
    gaps: Gaps = "raise",
    averages: Averages = "net",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> CointegratingRegression:
    """Create an estimator of the long-run relation between series that have unit roots.

    Parameters
    ----------
    formula : str
        The relation in levels, such as ``"y ~ x + z"``, with no lag of y. Each entity has its own
        intercept. ``EntityTrends`` adds its trend, and ``TimeEffects`` removes each date's means.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    method : {"dols", "fmols"}
        Dynamic OLS adds leads and lags of the regressors' changes. Fully modified OLS corrects
        the static regression with long-run covariances, and stays biased in panels of usual length.
    lags, leads : int
        For "dols": the lags and the leads of the changes, beside the current one.
    window : int, optional
        The lags in Bartlett's long-run variances. By default an entity with T dates gets
        4 (T / 100)^(2/9), rounded. EViews' bandwidth is one more than this.
    pooled : bool
        Estimate slopes that are common to all entities, and not the mean of the entities' own.
    gaps : {"raise", "longest"}
        Refuse an entity whose dates are not consecutive, or keep its longest run of dates.
    averages : {"net", "raw"}
        The date means in an unbalanced panel. "net" takes the date effects of a regression that
        also has each entity's intercept and any trend. "raw" takes plain means, as Stata does,
        which jump when an entity enters or leaves.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply leads and lags.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    CointegratingRegression
        Its `fit` gives `CointegratingResults`.

    References
    ----------
    Pedroni, P. (2001). Purchasing power parity tests in cointegrated panels. Review of Economics
    and Statistics 83, 727-731.

    Mark, N. C. and D. Sul (2003). Cointegration vector estimation by panel DOLS and long-run
    money demand. Oxford Bulletin of Economics and Statistics 65, 655-680.

    Phillips, P. C. B. and B. E. Hansen (1990). Statistical inference in instrumental variables
    regression with I(1) processes. Review of Economic Studies 57, 99-125.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> states = pdyn.datasets.munnell().set_index(["STATE", "YR"])
    >>> formula = "np.log(GSP) ~ np.log(EMP) + TimeEffects"
    >>> pdyn.cointegrating_regression(formula, states, lags=1, leads=1).fit().nobs
    672
    """
    return CointegratingRegression.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        method=method,
        lags=lags,
        leads=leads,
        window=window,
        pooled=pooled,
        gaps=gaps,
        averages=averages,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
