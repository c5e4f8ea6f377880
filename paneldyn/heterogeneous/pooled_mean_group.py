"""The pooled mean group estimator: one long run for all entities, and their own short runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
from scipy import linalg

from paneldyn._typing import FloatArray, IntArray, Namespace, Seed, Subset
from paneldyn.core.covariance import Covariance, CovarianceChoice, choose_covariance
from paneldyn.core.entry import estimator
from paneldyn.core.model import DataOptions
from paneldyn.dynamics.distributed_lags import DistributedLag
from paneldyn.dynamics.dynamics import Dynamics, read_dynamics
from paneldyn.dynamics.stability import are_stable
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    PanelWarning,
    listing,
)
from paneldyn.formula.lags import read_lags
from paneldyn.formula.names import find_name
from paneldyn.heterogeneous import automatic, cautions
from paneldyn.heterogeneous.engine.bias import mean_bias, remaining_bias
from paneldyn.heterogeneous.engine.common_long_run import (
    Profile,
    Unrestricted,
    jackknife_long_run,
    maximise,
    raising,
    total_loadings,
)
from paneldyn.heterogeneous.engine.entity_errors import entity_covariances
from paneldyn.heterogeneous.engine.estimates import (
    PARTS,
    EntityEstimates,
    adjustment_speed,
    estimate_entities,
    mean_influence,
)
from paneldyn.heterogeneous.engine.regressions import Regressions
from paneldyn.heterogeneous.leftover_bias import with_bias, yardsticks
from paneldyn.heterogeneous.mean_group import CORRECTIONS
from paneldyn.heterogeneous.model import LongPanelModel, variable_names
from paneldyn.heterogeneous.pooled_mean_group_results import PooledMeanGroupResults
from paneldyn.panel import Frequency

_EXAMPLE = "such as 'D.y ~ L.y + x + D.x' or 'y ~ L.y + x + L.x'"
_NO_MAXIMUM = (
    "The bias of order 1/T cannot be removed, since the long run cannot be estimated on one of "
    "the jackknife's subsamples. Use mean_group. correction=None gives the usual, biased "
    "intervals."
)
_FEW_ROWS = 60
_UNDERSTATED = 1.3


class PooledMeanGroup(LongPanelModel):
    """The model of `pooled_mean_group`, which can also be made from pandas objects.

    Parameters
    ----------
    endog, exog
        See `PanelModel`. The lag of y must be named as in a formula.
    **options
        Those of `pooled_mean_group`, and of `PanelModel`.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes().draw(seed=1)
    >>> pdyn.PooledMeanGroup.from_formula("D.y ~ L.y + x + D.x", data).describe()
    {'Common long run': 'x'}
    """

    title = "Pooled mean group"
    _needs_variances = True
    # The correction of the mean coefficients, where "auto" corrects the long run.
    _short_run: str | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        common: Sequence[str] | None = None,
        correction: Literal["auto"] | None = "auto",
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, **options)
        self.common = None if common is None else variable_names("common", common)
        self._common_variables(read_dynamics(self.design))
        self._choose_correction(correction)

    def _common_variables(self, dynamics: Dynamics) -> list[DistributedLag]:
        """List the variables with a common long run, or say why the model has none."""
        if not (dynamics.is_autoregression and dynamics.feedback.sum(axis=0).any()):
            raise FormulaError(
                "pooled_mean_group needs a lag of the dependent variable's level that varies "
                f"within entities, and no lead, power or interaction of it: a model {_EXAMPLE}."
            )
        if self.common is None:
            in_levels = not self._is_change(dynamics.dependent)
            found = [x for x in dynamics.lasting if not (in_levels and self._is_change(x))]
        else:
            named = {name: x for x in dynamics.lasting for name in (x.name, x.label)}
            if unknown := [text for text in self.common if find_name(text, named) is None]:
                raise FormulaError(
                    f"common= lists {listing(unknown)}, but the variables that vary and have a "
                    f"long run are {listing(dynamics.labels, 12) or 'none'}."
                )
            chosen = [named[find_name(text, named) or text] for text in self.common]
            found = [x for x in dynamics.lasting if x in chosen]
        if not found:
            raise FormulaError(
                "pooled_mean_group needs a regressor in levels that varies within entities, whose "
                f"long run it pools: a model {_EXAMPLE}. common= can name a difference instead."
            )
        return found

    def _is_change(self, variable: DistributedLag) -> bool:
        """Say whether the formula has a variable only in differences."""
        present, scope = variable.present, self.design.memory.scope
        return present is not None and read_lags(present, scope).polynomial.is_change

    def _estimate(
        self, regressions: Regressions
    ) -> tuple[EntityEstimates, Profile, Profile | None]:
        """Return the entities' estimates, the likelihood at its maximum, and any lower maximum."""
        dynamics = regressions.dynamics
        common = self._common_variables(dynamics)
        best, rival = maximise(Unrestricted.of(regressions, dynamics, common))
        labels = self.design.panel.entities[regressions.used]
        known = regressions.estimable()[:, regressions.used].T
        estimates = EntityEstimates(
            pd.DataFrame(np.where(known, best.params, np.nan), labels, regressions.names),
            pd.DataFrame(
                np.tile(best.long_run, (len(labels), 1)), labels, [x.label for x in common]
            ),
            labels[~are_stable(dynamics.weights(best.params.T))],
        )
        return estimates.without_long_runs(estimates.unstable, dynamics, most=1.0), best, rival

    def fit(
        self,
        *,
        cov_type: Literal["unadjusted", "robust", "clustered", "bootstrap"] | None = None,
        clusters: Any = None,
        small: bool = False,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> PooledMeanGroupResults:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        cov_type : {"unadjusted", "robust", "clustered", "bootstrap"}
            The default is "robust", or "unadjusted" with ``correction=None``. "unadjusted" gives
            xtpmg's figures, and so implies no correction. For the long run its standard errors are
            from the likelihood, and are too small unless the panel is very long. For the other
            coefficients they come from the spread of the entities' estimates. "bootstrap" resamples
            entities. "robust" is the sandwich over entities.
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
        if cov_type is None:
            cov_type = "robust" if self.correction or self._is_automatic else "unadjusted"
        choice = choose_covariance(self, cov_type, clusters, reps, seed, n_jobs, small=small)
        choice = choice.showing(progress)
        if cov_type == "unadjusted":
            model = self._with(
                correction=None, _is_automatic=False, _no_interval="", _short_run=None
            )
            return model._fit_uncorrected(model.regressions(), choice, small)
        regressions = self.regressions()
        if self.correction is None:
            return self._fit_uncorrected(regressions, choice, small)
        if self.correction != "auto":
            return self._fit_corrected(regressions, choice)
        correction = automatic.pooled_long_run_correction(regressions)
        if not automatic.can_split_pooled(regressions, PARTS[correction]):
            model = self._chosen(None, automatic.why_no_interval(regressions, is_corrected=False))
            return model._fit_uncorrected(regressions, choice, small)
        model = self._chosen(
            correction,
            automatic.why_no_interval(regressions, is_corrected=True),
            _short_run=automatic.mean_group_correction(regressions) or correction,
        )
        try:
            return model._fit_corrected(model._narrowed(regressions), choice)
        except (IdentificationError, np.linalg.LinAlgError):
            return self._chosen(None, _NO_MAXIMUM)._fit_uncorrected(regressions, choice, small)

    @property
    def _parts(self) -> int:
        return max(super()._parts, PARTS.get(self._short_run, 1))

    def _correct(
        self, regressions: Regressions, plain: EntityEstimates, best: Profile
    ) -> tuple[EntityEstimates, FloatArray]:
        """Return the corrected estimates, and the influence on the long run by entities."""
        common = self._common_variables(regressions.dynamics)
        long_run, influence = jackknife_long_run(regressions, common, best, PARTS[self.correction])
        own = estimate_entities(regressions, self._short_run).params
        params = _imposed(regressions.dynamics, common, own, long_run)
        return replace(plain, params=params, long_run=0 * plain.long_run + long_run), influence

    def _biases_left(
        self, regressions: Regressions, estimates: EntityEstimates, regressor: str | None
    ) -> list[FloatArray]:
        """Return the biases that the mean group's correction may leave in the matched means."""
        dynamics = regressions.dynamics
        means = estimates.matched(dynamics, regressor).means()
        common, long_run = self._common_variables(dynamics), estimates.long_run.mean().to_numpy()
        plain = estimate_entities(regressions, None)
        biases: list[FloatArray] = []
        for share, other in yardsticks(regressions, self._short_run, estimates, plain):
            imposed = replace(estimates, params=_imposed(dynamics, common, other.params, long_run))
            biases.append(share * (means - imposed.matched(dynamics, regressor).means()).to_numpy())
        return biases

    def _fit_corrected(
        self, regressions: Regressions, choice: CovarianceChoice
    ) -> PooledMeanGroupResults:
        plain, best, rival = self._estimate(regressions)
        estimates, on_long_run = self._correct(regressions, plain, best)
        # Each entity's step already allows for its own weight, so it needs no N / (N - 1).
        on_long_run *= np.sqrt(1 - 1 / len(plain.params))
        dynamics = regressions.dynamics
        speeds = dynamics.polynomial(estimates.params.fillna(0.0).to_numpy().T).sum(axis=0)
        raises = raising(dynamics, self._common_variables(dynamics), at_latest_date=False)

        def covariance_of(regressor: str | None) -> Covariance:
            chosen = estimates.matched(dynamics, regressor)
            known = chosen.params.notna().to_numpy()
            mean_speeds = speeds @ known / known.sum(axis=0)
            on_means = mean_influence(chosen.params.to_numpy()).T
            on_means += mean_speeds[:, None] * raises @ on_long_run
            joint = self._entity_covariance(
                choice,
                regressions,
                chosen.means(),
                np.vstack([on_means, on_long_run]),
                partial(_refit, regressor),
                words="robust, from the entities' scores",
                small=False,
            )
            biases = self._biases_left(regressions, estimates, regressor)
            return self._withhold(with_bias(joint, biases), estimates)

        warnings = list(self._warnings(regressions, dynamics, plain, best, rival))
        if self._short_run == "dbc2":
            warnings.append(cautions.STRICTLY_EXOGENOUS)
        return PooledMeanGroupResults(
            self,
            estimates,
            covariance_of(None),
            regressions.sample(),
            warnings,
            choice.clusters,
            best.llf,
            plain,
            pd.DataFrame(on_long_run.T, plain.long_run.index, plain.long_run.columns),
            {x: covariance_of(x) for x in estimates.partial_regressors(dynamics)},
        )

    def _own_covariances(
        self, params: pd.DataFrame, long_run: pd.Series, of_long_run: FloatArray
    ) -> FloatArray:
        regressions = self.regressions()
        if self.correction is None:
            return self._estimate(regressions)[1].entity_covariances(of_long_run)
        # The coefficients are the mean group's d, plus R (theta A(1) - B(1)), with A and B from d.
        dynamics = regressions.dynamics
        common = self._common_variables(dynamics)
        raises = raising(dynamics, common, at_latest_date=False)
        loadings, theta = total_loadings(dynamics, common), long_run.to_numpy()
        imposing = np.eye(len(raises)) + raises @ (np.outer(theta, loadings[0]) - loadings[1:])
        own = entity_covariances(regressions, PARTS.get(self._short_run, 1))
        speeds = dynamics.polynomial(params.fillna(0.0).to_numpy().T).sum(axis=0)
        shared = speeds[:, None, None] ** 2 * (raises @ of_long_run @ raises.T)
        return imposing @ own @ imposing.T + shared

    def _withhold(self, joint: Covariance, estimates: EntityEstimates) -> Covariance:
        reasons = estimates.lone_figures()
        if self._no_interval:
            reasons = dict.fromkeys(estimates.names, self._no_interval)
        return cautions.withhold(joint, estimates.names, reasons)

    def _fit_uncorrected(
        self, regressions: Regressions, choice: CovarianceChoice, small: bool
    ) -> PooledMeanGroupResults:
        dynamics = regressions.dynamics
        estimates, best, rival = self._estimate(regressions)
        warnings = list(self._warnings(regressions, dynamics, estimates, best, rival))

        def covariance_of(regressor: str | None) -> Covariance:
            chosen = estimates.matched(dynamics, regressor)
            if choice.cov_type == "unadjusted":
                matrix = self._usual_covariance(dynamics, chosen, best)
                words = "the likelihood's for the long run, and the entities' spread for the rest"
                df = len(estimates.params) - 1 if small else None
                return self._withhold(Covariance(matrix, choice.cov_type, words, df), estimates)
            joint = self._entity_covariance(
                choice,
                regressions,
                chosen.means(),
                best.influence(chosen.params.notna().to_numpy()),
                partial(_refit, regressor),
                words="robust, from the entities' scores",
                small=small,
            )
            return self._withhold(joint, estimates)

        joint = covariance_of(None)
        if choice.cov_type == "unadjusted":
            warnings += _usual_errors_caution(best)
        warnings += _bias_caution(regressions, dynamics, best, joint.matrix)
        matched = {x: covariance_of(x) for x in estimates.partial_regressors(dynamics)}
        sample = regressions.sample()
        return PooledMeanGroupResults(
            self, estimates, joint, sample, warnings, choice.clusters, best.llf, matched=matched
        )

    def _usual_covariance(
        self, dynamics: Dynamics, estimates: EntityEstimates, best: Profile
    ) -> FloatArray:
        """Return xtpmg's covariance of the mean coefficients and the long run.

        It takes the long run as uncorrelated with the means of the speed and of the short-run
        terms, in the error-correction form whose bracket has each x at its latest date.
        """
        common = self._common_variables(dynamics)
        raises = raising(dynamics, common, at_latest_date=True)
        # A mean coefficient moves with the mean speed of those entities that have the coefficient.
        params, count = estimates.params.to_numpy(), len(best.params)
        known = ~np.isnan(params)
        speeds = best.speed @ known / known.sum(axis=0)
        slopes = np.concatenate([speeds[:, None] * raises, np.eye(len(common))])
        influence = np.nan_to_num(mean_influence(params))
        spread = influence.T @ influence * count / (count - 1)
        known_long_run = linalg.block_diag(spread, np.zeros((len(common), len(common))))
        return known_long_run + slopes @ best.usual_covariance @ slopes.T

    def _warnings(
        self,
        regressions: Regressions,
        dynamics: Dynamics,
        estimates: EntityEstimates,
        best: Profile,
        rival: Profile | None,
    ) -> Iterator[str | PanelWarning]:
        yield from regressions.omissions()
        yield from cautions.partial_means(estimates)
        yield from cautions.common_shocks(regressions, "Compare mean_group with cce=True.")
        if rival is not None:
            effects = zip(estimates.long_run.columns, rival.long_run, strict=True)
            yield (
                f"The likelihood has another maximum, lower by {best.llf - rival.llf:.3g}, at the "
                f"long run {listing(f'{name} = {value:.4g}' for name, value in effects)}. The "
                "entities may not share one long run. Test that with hausman(), against a fit of "
                "mean_group."
            )
        labels = estimates.params.index
        if len(adrift := labels[adjustment_speed(dynamics, best.params.T) <= 0]):
            yield (
                f"{len(adrift):,} of {len(labels):,} entities ({labels.name} {listing(adrift)}) "
                "have an adjustment coefficient of zero or more, so they do not return to the "
                "long run. Leave out those entities with subset=."
            )

    def describe(self) -> dict[str, object]:
        """Return the variables with a common long run, for the summary."""
        common = self._common_variables(read_dynamics(self.design, self.param_names))
        found: dict[str, object] = {"Common long run": listing((x.label for x in common), 12)}
        if self._short_run is not None:
            found["Correction"] = CORRECTIONS[self.correction]
            found["Short run"] = f"the mean group's, corrected: {CORRECTIONS[self._short_run]}"
        return found


def _imposed(
    dynamics: Dynamics, common: list[DistributedLag], params: pd.DataFrame, long_run: FloatArray
) -> pd.DataFrame:
    """Impose B(1) = A(1) theta on each entity, keeping its adjustment speed and its short run."""
    own = params.fillna(0.0).to_numpy().T
    gaps = long_run[:, None] * dynamics.polynomial(own).sum(axis=0)
    gaps -= total_loadings(dynamics, common)[1:] @ own
    return params + (raising(dynamics, common, at_latest_date=False) @ gaps).T


def _refit(regressor: str | None, model: PooledMeanGroup, _: IntArray | None) -> pd.Series:
    regressions = model.regressions()
    plain, best, _rival = model._estimate(regressions)
    estimates = model._correct(regressions, plain, best)[0] if model.correction else plain
    return estimates.matched(regressions.dynamics, regressor).means()


def _usual_errors_caution(best: Profile) -> Iterator[str]:
    """Warn of the likelihood's standard errors if T is small or the robust ones are far larger."""
    rows = best.entities.nobs.mean()
    robust = np.sum((best.entities.basis @ best.influence_on_theta) ** 2, axis=1)
    ratio = np.sqrt(np.max(robust / np.diag(best.usual_covariance)))
    if rows < _FEW_ROWS or ratio > _UNDERSTATED:
        cause = f"robust ones are up to {ratio:.1f} times as large"
        if ratio <= _UNDERSTATED:
            cause = f"they need far more than {rows:.0f} dates"
        yield (
            f"The usual standard errors of the long run are too small here: {cause}. Use "
            "fit(cov_type='bootstrap')."
        )


def _bias_caution(
    regressions: Regressions, dynamics: Dynamics, best: Profile, joint: FloatArray
) -> Iterator[PanelWarning]:
    root = np.zeros(regressions.fits.root.shape)
    root[..., regressions.used] = best.restricted_root().transpose(1, 2, 0)
    bias_at = mean_bias(regressions, dynamics, root, regressions.rows)
    bias = remaining_bias(dynamics, best.params.mean(axis=0), bias_at)
    advice = (
        "The bias makes the adjustment look too fast, and hardly affects long_run(). For the "
        "short run, use mean_group with its default correction."
    )
    return cautions.bias_caution(regressions.names, bias, joint[: len(bias), : len(bias)], advice)


@estimator(PooledMeanGroup)
def pooled_mean_group(
    formula: str,
    data: Any,
    *,
    entity: Hashable | None = None,
    time: Hashable | None = None,
    common: Sequence[str] | None = None,
    correction: Literal["auto"] | None = "auto",
    subset: Subset = None,
    freq: Frequency = None,
    eval_env: Namespace = 0,
) -> PooledMeanGroup:
    """Create an error-correction model in which all entities share the long-run effects.

    Each entity has its own speed of adjustment, short-run coefficients and error variance:

        D.y = phi_i (L.y - theta'x) + short-run terms + error.

    Parameters
    ----------
    formula : str
        An autoregressive distributed lag model, as ``"D.y ~ L.y + x + D.x"`` or in levels as
        ``"y ~ L.y + x + L.x"``. Both give the same. ``EntityTrends`` gives each entity a trend.
    data : DataFrame
        One row for each entity and date, in any order: pandas or polars.
    entity, time : str, optional
        Columns or index levels; by default the two levels of the index.
    common : list of str, optional
        The variables whose long run is common, as in xtpmg's ``lr()``. By default all are, except
        those that enter only in differences.
    correction : {"auto", None}
        "auto" corrects the long run by the half-panel jackknife, or with many entities by the
        second-order jackknife. It takes the other coefficients from the corrected `mean_group`.
        Entities that are too short for that get no interval. None is the maximum likelihood
        estimator of xtpmg.
    subset : str or Series, optional
        Stata's ``if``, such as ``"year >= 1980"``. Other rows still supply lags.
    freq : number or str, optional
        The step of the calendar, such as 5 or 'Q', if it is not to be inferred.
    eval_env : int or mapping
        Where to find the names that are not columns; by default in the caller.

    Returns
    -------
    PooledMeanGroup
        Its `fit` gives `PooledMeanGroupResults`.

    References
    ----------
    Pesaran, M. H., Y. Shin and R. P. Smith (1999). Pooled mean group estimation of dynamic
    heterogeneous panels. Journal of the American Statistical Association 94, 621-634.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=10, T=100).draw(seed=1)
    >>> res = pdyn.pooled_mean_group("D.y ~ L.y + x + D.x", data).fit(cov_type="robust")
    >>> list(res.long_run().index)
    ['x']
    """
    return PooledMeanGroup.from_formula(
        formula,
        data,
        entity=entity,
        time=time,
        common=common,
        correction=correction,
        subset=subset,
        freq=freq,
        eval_env=eval_env,
    )
