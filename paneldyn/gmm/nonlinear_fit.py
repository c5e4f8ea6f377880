"""Fit a model of the linear engine with Ahn and Schmidt's moments, or by continuous updating."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._linalg import inverse_root
from paneldyn._optimiser import showing_steps
from paneldyn._typing import BoolArray, FloatArray
from paneldyn.core.influence import Influence
from paneldyn.dynamics.dynamics import read_dynamics
from paneldyn.errors import (
    BiasWarning,
    FormulaError,
    IdentificationError,
    Note,
    PanelWarning,
    listing,
    plural,
)
from paneldyn.gmm.checks.overidentification import difference_table, hansen_test, instrument_groups
from paneldyn.gmm.checks.serial_correlation import lagged_products
from paneldyn.gmm.engine.estimation import Steps
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.fit import SINGULAR_WEIGHT, LinearFit, Report
from paneldyn.gmm.moment_model import MomentModel
from paneldyn.gmm.nonlinear.moments import NonlinearMoments
from paneldyn.gmm.nonlinear.search import NonlinearEstimation, NonlinearInfluence
from paneldyn.gmm.settings import Settings
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.leverage import is_effect
from paneldyn.inference.serial_correlation import ARSums, arellano_bond

# Every search also starts from these values of the first lag's coefficient; in a static model,
# from as many standard errors on either side of the linear estimate.
_LAGS_TRIED, _ERRORS_TRIED = np.linspace(-1, 2, 13), np.linspace(-12, 12, 13)
# A minimum is a rival if a test at 1% could not tell it from the lowest. The criterion of one
# step has the test's scale only roughly, so there one that is less than twice as high counts too.
_RIVAL_EXCESS, _RIVAL_RATIO = special.chdtri(1, 0.01), 2.0
_UNBOUNDED_EXCESS = special.chdtri(1, 0.05)
_BEARABLE_BIAS = 0.6  # of a standard error
_NOT_CONVERGED = "the search did not converge, so the estimates are not at a minimum"
_VALID = "the moments are valid"


def estimate_gmm(model: MomentModel, settings: Settings) -> LinearFit:
    """Estimate a model in closed form, or by search if its criterion is not quadratic."""
    if settings.steps != "cue" and model.design.spec.ahn_schmidt is None:
        return LinearFit(model, settings)
    with showing_steps("Searching", settings.covariance.progress):
        return NonlinearFit(model, settings)


class NonlinearFit(LinearFit):
    """A fit by numerical search, which starts from the linear GMM estimate."""

    def __init__(self, model: MomentModel, settings: Settings) -> None:
        _check(model, settings)
        super().__init__(model, replace(settings, steps=1 if settings.steps == 1 else 2))
        self.linear_settings = self.settings
        if self.settings.why_one_step and settings.steps != "cue":
            settings = self.settings
        self.settings, self.steps, linear = settings, settings.steps, self.linear
        self.options = model.design.spec.ahn_schmidt
        self.names = model._labelled(linear, 1)[0].index
        self.slopes = [j for j, name in enumerate(linear.names) if not is_effect(name)]

        dynamics = read_dynamics(model.design, linear.names)
        self.lags = [linear.names.index(name) for name in dynamics.lag_columns]
        leading = [*self.lags, *self.slopes, 0][0]
        if (shift := dynamics.towards_levels()) is None:
            shift = np.zeros(len(linear.names))
        self.moments = moments = NonlinearMoments(
            linear, self.options, leading, shift, settings.centres_levels
        )
        self.n_moments, trials = moments.size, _ERRORS_TRIED
        if self.lags:
            values = _LAGS_TRIED - shift[leading]
            trials = (values - moments.origin[leading]) / moments.units[leading, 0]
        self.estimation = NonlinearEstimation(moments, trials, self.slopes)
        if settings.steps == 2 and not settings.is_steps_stated and moments.size >= moments.count:
            self.settings, self.steps = replace(settings, steps=1, why_one_step=SINGULAR_WEIGHT), 1
        _check(model, self.settings)
        self.solution = self.estimation.solution(self.steps)
        self.influence = NonlinearInfluence(self.estimation, self.steps)

    @property
    def why_no_inference(self) -> str:
        """Why the fit has no standard errors or tests, if it has none."""
        is_converged = self.solution.minima[0].converged
        return super().why_no_inference or ("" if is_converged else _NOT_CONVERGED)

    @property
    def params(self) -> pd.Series:
        """The estimates, in the order of the formula."""
        return pd.Series(self.moments.coefficients(self.solution.x)[self.order], self.names)

    @property
    def residual_weights(self) -> FloatArray:
        """The row that turns the scheme's columns into the residual."""
        return self.solution.t[None] @ self.moments.recipe.columns

    @property
    def n_iterations(self) -> int:
        """The steps that iterated GMM took."""
        return self.estimation.iterated[1]

    def report(self) -> Report:
        """Return the estimates and their covariance, and check the fit."""
        params, sample = self.params, self._sample()
        covariance = self._covariance(params, sample, self.influence.classical)
        return Report(params, covariance, sample, [*self._notes(), *self._warnings()])

    def robust_influence(self) -> Influence:
        """Return each entity's influence on the estimates, for the robust standard errors."""
        return self.influence.robust

    def doubly_corrected(self) -> Influence:
        """Return the doubly corrected influence, which allows for slightly invalid moments."""
        return self.influence.doubly_corrected()

    def instruments(self) -> pd.DataFrame:
        """Return the table of the linear moments, with rows for those of ``ahn_schmidt()``."""
        table = super().instruments()
        counts = {"transformed": self.moments.n_added, "nonlinear": self.moments.n_nonlinear}
        for equation, count in counts.items():
            if self.options is not None and (count or equation == "nonlinear"):
                table.loc[len(table)] = ("ahn_schmidt()", equation, "", count)
        return table

    def _hansen(self) -> HypothesisTest:
        """Return Hansen's J test of all the moments."""
        return hansen(self.estimation, self.steps)

    def sargan(self) -> HypothesisTest:
        """Return Sargan's test, unless some moments are nonlinear."""
        if self.options is None:
            return super().sargan()
        hansen = self.hansen()
        reason = "the nonlinear moments have no known covariance, even for homoskedastic errors"
        return HypothesisTest.unavailable("Sargan", hansen.null, reason, df=hansen.df)

    def _diff_hansen(self) -> pd.DataFrame:
        """Return the test of each group of moments."""
        if any(
            self.linear.moments.mixes(~columns) for _, columns in instrument_groups(self.linear)
        ):
            raise IdentificationError(
                "With ahn_schmidt() or steps='cue', diff_hansen cannot handle a variable whose "
                "mean is far larger than its variation. Subtract the mean from each such variable."
            )
        with showing_steps("Testing the groups", self.settings.covariance.progress):
            return difference_tests(self.estimation, self.steps, self._groups())

    def _groups(self) -> Iterator[tuple[str, BoolArray]]:
        kept, size = self.moments.kept, self.linear.moments.layout.size
        for label, columns in instrument_groups(self.linear):
            yield label, np.pad(columns, (0, len(kept) - size))[kept]
        if self.options is not None:
            yield self.options.group, (np.arange(len(kept)) >= size)[kept]

    def _ar_tests(self, orders: Sequence[int]) -> list[HypothesisTest]:
        """Return Arellano and Bond's tests."""
        columns, differences = self.linear.columns, self.linear.scheme.order
        weights, dates = self.residual_weights, self.linear.effect_dates.changes
        return ar_tests(self.influence.robust, weights, dates, columns, orders, differences)

    def bias(self) -> FloatArray:
        """Return the first-order bias of each estimate."""
        return self.influence.bias()[self.order]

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

    def _warnings(self) -> Iterator[str | PanelWarning]:
        """Say what is wrong with the sample, the moments and the search."""
        # The linear estimate is not the one reported, so its bias is of no concern.
        yield from self.model._warnings(self.linear, self.linear_settings, checks_bias=False)
        yield from self._about_the_moments()
        yield from self._about_the_search()
        if self.steps != "cue":
            yield from self._about_the_bias()

    def _about_the_moments(self) -> Iterator[str]:
        moments = self.moments
        if self.options is None:
            return
        if moments.n_redundant:
            yield Note(
                f"ahn_schmidt() loses {plural(moments.n_redundant, 'nonlinear moment')} that the "
                f"others imply, as those of the level equation can. It keeps {moments.n_nonlinear}."
            )
        elif not moments.n_nonlinear:
            needed = 2 if self.options.iid else 3
            yield (
                f"ahn_schmidt() adds no nonlinear moment: no entity has {needed} consecutive "
                "dates with the dependent variable and all regressors. Leave out ahn_schmidt()."
            )
        if self.linear.first.rank <= moments.count <= moments.size:
            yield (
                f"There are {moments.size:,} moments for {moments.count:,} entities or clusters, "
                f"which biases the estimates. {moments.remedy}"
            )

    def _about_the_search(self) -> Iterator[str]:
        best, table = self.solution.minima[0], self.minima.to_numpy()
        if (is_rival := table[:, -1].astype(bool)).any():
            own, rival = (table[row, : len(self.names)] for row in (0, np.argmax(is_rival)))
            distances = np.abs(rival - own) / self.errors
            j = int(np.argmax(distances * [1e-9 if is_effect(n) else 1 for n in self.names]))
            yield (
                f"The criterion has a rival minimum that fits about as well, where {self.names[j]} "
                f"is {rival[j]:.4g} and not {own[j]:.4g}. The standard errors take no account of "
                "it. Report both minima, which the results list in `minima`."
            )
        far = self.estimation.at_infinity if self.steps == "cue" else None
        if far is not None and far.value < best.value + _UNBOUNDED_EXCESS:
            yield (
                f"The criterion is only {far.value:.3g} as the coefficients go to infinity, "
                f"against {best.value:.3g} at the estimate. So the moments hardly identify them, "
                "and the standard errors mislead. Report robust_conf_int, from a fit with "
                "steps=2 and without ahn_schmidt()."
            )

    def _about_the_bias(self) -> Iterator[BiasWarning]:
        watched = self.lags or self.slopes
        errors = np.sqrt(np.diag(self.influence.robust.covariance))
        bearable = np.full(len(errors), np.inf)
        bearable[watched] = _BEARABLE_BIAS * errors[watched]
        is_biased = self.influence.is_biased(bearable)
        if names := [self.linear.names[j] for j in watched if is_biased[j]]:
            advice = "Use steps='cue', which is free of this bias."
            if self.moments.size >= self.moments.count:  # continuous updating has no weight then
                advice = self.moments.remedy
            yield BiasWarning(
                f"The finite-sample bias of {listing(names, 4)} may be large: the moments are too "
                f"many or too weak for {self.moments.count:,} entities or clusters, so the "
                f"confidence intervals can miss far more often than they should. {advice}"
            )


def _check(model: MomentModel, settings: Settings) -> None:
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
            "weight is not efficient for any errors. Use cov_type='robust'."
        )


def hansen(estimation: NonlinearEstimation, steps: Steps) -> HypothesisTest:
    """Return Hansen's test. After a one-step fit, the second step is run to compute it."""
    df = estimation.moments.size - len(estimation.moments.origin)
    efficient = 2 if steps == 1 else steps
    return hansen_test(df, lambda: estimation.solution(efficient).criterion, _VALID)


def difference_tests(
    estimation: NonlinearEstimation, steps: Steps, groups: Iterable[tuple[str, BoolArray]]
) -> pd.DataFrame:
    """Test each group of moments, given that the others are valid.

    With a fixed weight, every statistic uses the full model's S. With continuous updating, the
    criterion without the group is updated too. Either way the difference cannot be negative.
    """
    moments, full = estimation.moments, estimation.solution(2 if steps == 1 else steps)
    covariance = np.linalg.inv(full.root) @ np.linalg.inv(full.root).T
    slopes = moments.sums.slopes(full.t)[:, 1:, 0]
    squares = np.sum((full.root @ slopes) ** 2, axis=0)

    def without(removed: BoolArray) -> tuple[int, float | str]:
        df, root = int(removed.sum()), inverse_root(covariance, np.diag(covariance) * ~removed)
        whitened = root @ slopes
        if not df or len(inverse_root(whitened.T @ whitened, squares)) < len(squares):
            return df, "not identified without it" if df else "it adds no moment to the others"
        if steps == "cue":
            return df, estimation.updated_minima(estimation.starts_for_subsets, ~removed)[0].value
        return df, estimation.minima(root, full.x)[0].value

    return difference_table(full.criterion, groups, without)


def ar_tests(
    influence: Influence,
    weights: FloatArray,
    dates: BoolArray,
    columns: list[int],
    orders: Sequence[int],
    differences: int,
) -> list[HypothesisTest]:
    """Return Arellano and Bond's tests, from the influence psi_i on the coefficients.

    `weights` turn the scheme's columns into the residual, and the regressors are at the places
    `columns` among the scheme's. Only the differences at `dates` are used.
    """
    task = partial(_ar_sums, influence.scores.by_entity, weights, dates, tuple(orders))
    products, pairs, squares, slopes, scores = influence.scores.blocks.total(task)
    slopes = slopes[:, columns]
    assert influence.projection is not None
    cross = np.sum(slopes * (influence.projection @ scores).T, axis=1)
    of_estimate = np.sum(slopes @ influence.covariance * slopes, axis=1)
    return arellano_bond(orders, ARSums(products, pairs, squares, cross, of_estimate), differences)


def _ar_sums(
    scores_of: Callable[[Instrumented], FloatArray],
    weights: FloatArray,
    dates: BoolArray,
    orders: tuple[int, ...],
    rows: Instrumented,
) -> tuple[FloatArray, ...]:
    _, products, slopes = lagged_products(weights, dates, orders, rows)
    scores = rows.clusters.pool(scores_of(rows)) @ products.T
    pairs, squares = np.count_nonzero(products, axis=1), np.sum(products**2, axis=1)
    return products.sum(axis=1), pairs, squares, slopes, scores
