"""Fit a model of the linear engine with Ahn and Schmidt's moments, or by continuous updating."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import BiasWarning, FormulaError, listing, plural
from paneldyn.gmm.nonlinear.influence import NonlinearInfluence
from paneldyn.gmm.nonlinear.moments import NonlinearMoments
from paneldyn.gmm.nonlinear.search import NonlinearEstimation
from paneldyn.inference.leverage import is_effect
from paneldyn.panel import Sample

if TYPE_CHECKING:
    from paneldyn.gmm.model import LinearModel, Settings

# Every search also starts from these values of the first lag's coefficient; in a static model,
# from as many standard errors on either side of the linear estimate.
_LAGS_TRIED, _ERRORS_TRIED = np.linspace(-1, 2, 13), np.linspace(-12, 12, 13)
# A minimum is a rival if a test at 1% could not tell it from the lowest. The criterion of one
# step has the test's scale only roughly, so there one that is less than twice as high counts too.
_RIVAL_EXCESS, _RIVAL_RATIO = special.chdtri(1, 0.01), 2.0
_UNBOUNDED_EXCESS = special.chdtri(1, 0.05)
_BEARABLE_BIAS = 0.6  # of a standard error


class NonlinearFit:
    """The estimation of one model with one choice of options.

    Attributes
    ----------
    linear : Estimation
        That of the linear moments, which chooses the sample and the regressors.
    order : list of int
        The places among its regressors of the coefficients, in the order of the formula.
    """

    def __init__(self, model: LinearModel, settings: Settings) -> None:
        _check(model, settings)
        self.model, self.settings, self.steps = model, settings, settings.steps
        self.options = model.design.spec.ahn_schmidt
        self.linear_settings = replace(settings, steps=1 if settings.steps == 1 else 2)
        self.linear = linear = model.estimate(self.linear_settings)
        start, self.order = model._labelled(linear, 1)
        self.names = start.index
        self.slopes = [j for j, name in enumerate(linear.names) if not is_effect(name)]

        dynamics = read_dynamics(model.design, linear.names)
        self.lags = [linear.names.index(name) for name in dynamics.lag_columns]
        leading = [*self.lags, *self.slopes, 0][0]
        if (shift := dynamics.towards_levels()) is None:
            shift = np.zeros(len(linear.names))
        self.moments = moments = NonlinearMoments(linear, self.options, leading, shift)
        trials = _ERRORS_TRIED
        if self.lags:
            values = _LAGS_TRIED - shift[leading]
            trials = (values - moments.origin[leading]) / moments.units[leading, 0]
        self.estimation = NonlinearEstimation(moments, trials, self.slopes)
        self.solution = self.estimation.solution(settings.steps)
        self.influence = NonlinearInfluence(self.estimation, settings.steps)

    @property
    def params(self) -> pd.Series:
        """The estimates, in the order of the formula."""
        return pd.Series(self.moments.coefficients(self.solution.x)[self.order], self.names)

    @property
    def residual_weights(self) -> FloatArray:
        """The row that turns the scheme's columns into the residual."""
        return self.solution.t[None] @ self.moments.recipe.columns

    def covariance(self, nobs: int) -> Covariance:
        """Return the covariance that the options ask for."""
        choice, influence = self.settings.covariance, lambda: self.influence.robust
        remarks = {1: "", "cue": "Newey and Windmeijer's form"}
        remark = remarks.get(self.steps, "with Windmeijer's correction")
        if choice.cov_type == "doubly_corrected":
            influence, remark = self.influence.doubly_corrected, "doubly corrected"
        covariance = choice.covariance(
            self.model,
            self.params,
            influence=influence,
            refit=partial(_refit, self.settings),
            classical=self.influence.classical,
            n_clusters=self.moments.count,
            remark=remark,
        )
        return self.model._in_written_order(
            covariance, self.linear, self.settings, self.order, nobs
        )

    @cached_property
    def errors(self) -> FloatArray:
        """The default standard errors, in the order of the formula."""
        return np.sqrt(np.diag(self.influence.robust.covariance))[self.order]

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The table of `NonlinearGMMResults.minima`."""
        found = self.solution.minima
        params = np.array([self.moments.coefficients(m.params)[self.order] for m in found])
        values = np.array([m.value for m in found])
        highest = values[0] + _RIVAL_EXCESS
        if self.steps == 1:  # in units of the error variance, as for Sargan's statistic
            excess = _RIVAL_EXCESS * self.linear.error_variance[0, 0]
            highest = max(values[0] + excess, values[0] * _RIVAL_RATIO)
        is_rival = values <= highest
        is_rival[0] = False
        if is_rival.any():
            is_rival &= (np.abs(params - params[0]) > 2 * self.errors).any(axis=1)
        about = {
            "objective": values,
            "starts": [m.starts for m in found],
            "converged": [m.converged for m in found],
            "rival": is_rival,
        }
        return pd.concat([pd.DataFrame(params, columns=self.names), pd.DataFrame(about)], axis=1)

    def warnings(self, sample: Sample) -> Iterator[Any]:
        """Say what is wrong with the sample, the moments and the search."""
        found = self.model._warnings(self.linear, self.linear_settings, sample)
        # That alarm is about the linear estimate, which is not the one reported.
        yield from (message for message in found if not isinstance(message, BiasWarning))
        yield from self._about_the_moments()
        yield from self._about_the_search()
        if self.steps != "cue":
            yield from self._about_the_bias()

    def _about_the_moments(self) -> Iterator[str]:
        moments = self.moments
        if self.options is None:
            return
        if moments.n_redundant:
            yield (
                f"ahn_schmidt() loses {plural(moments.n_redundant, 'nonlinear moment')} that the "
                f"others imply, as those of the level equation can. It keeps {moments.n_nonlinear}."
            )
        elif not moments.n_nonlinear:
            needed = 2 if self.options.iid else 3
            yield (
                f"ahn_schmidt() adds no nonlinear moment: no entity has {needed} consecutive "
                "dates with the dependent variable and all regressors."
            )
        if self.linear.first.rank <= moments.count <= moments.size:
            yield (
                f"There are {moments.size:,} moments for {moments.count:,} entities or clusters, "
                "which biases the estimates. Use collapse=True, in ahn_schmidt() too."
            )
        if moments.n_nonlinear and abs(moments.mean_residual) > 1:
            yield (
                "The residuals in levels are far from zero on average, and no intercept is "
                "estimated. So ahn_schmidt() gains little, and the estimates change with "
                "the origin of the variables. Use system_gmm, with eq='diff' in every instrument."
            )

    def _about_the_search(self) -> Iterator[str]:
        best, table = self.solution.minima[0], self.minima.to_numpy()
        if not best.converged:
            yield "The search did not converge, so the estimates may not be the minimum."
        if (is_rival := table[:, -1].astype(bool)).any():
            own, rival = (table[row, : len(self.names)] for row in (0, np.argmax(is_rival)))
            distances = np.abs(rival - own) / self.errors
            j = int(np.argmax(distances * [1e-9 if is_effect(n) else 1 for n in self.names]))
            yield (
                f"The criterion has a rival minimum that fits about as well, where {self.names[j]} "
                f"is {rival[j]:.4g} and not {own[j]:.4g}. The standard errors take no account of "
                "it. See the results' minima."
            )
        far = self.estimation.at_infinity if self.steps == "cue" else None
        if far is not None and far.value < best.value + _UNBOUNDED_EXCESS:
            yield (
                f"The criterion is only {far.value:.3g} as the coefficients go to infinity, "
                f"against {best.value:.3g} at the estimate. So the moments hardly identify them, "
                "and the standard errors mislead. Use robust_conf_int, on the linear moments."
            )

    def _about_the_bias(self) -> Iterator[BiasWarning]:
        watched = self.lags or self.slopes
        errors = np.sqrt(np.diag(self.influence.robust.covariance))
        jackknifed = self.influence.own_terms[1]
        if names := [
            self.linear.names[j] for j in watched if abs(jackknifed[j]) > _BEARABLE_BIAS * errors[j]
        ]:
            by_date = any(item.by_date for item in self.linear.scheme.instruments)
            can_collapse = by_date or self.moments.n_nonlinear > 1
            fewer = "collapse=True, in ahn_schmidt() too, or " if can_collapse else ""
            yield BiasWarning(
                f"The finite-sample bias of {listing(names, 4)} may be large: the moments are too "
                f"many or too weak for {self.moments.count:,} entities or clusters, so the usual "
                f"intervals can miss far more often than they say. Try {fewer}steps='cue'."
            )


def _check(model: LinearModel, settings: Settings) -> None:
    spec = model.design.spec
    what = "steps='cue'" if spec.ahn_schmidt is None else "ahn_schmidt()"
    if spec.group_effects:
        raise FormulaError(
            f"{what} cannot absorb effects by group and date. Write them as dummies, such as "
            "C(g):C(year), among the regressors and in iv()."
        )
    if settings.steps == 1 and not settings.robust:
        raise ValueError(
            "After one step with ahn_schmidt() there is no unadjusted covariance, as the first "
            "weight is not efficient for any errors. Use cov_type='robust', or two steps."
        )


def _refit(settings: Settings, model: LinearModel, clusters: IntArray | None) -> pd.Series:
    return NonlinearFit(model, settings.on(clusters)).params
