"""One GMM estimation, and every figure that its results ask of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldyn._typing import BoolArray, FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.influence import Influence
from paneldyn.core.prediction import effect_tables
from paneldyn.design import Design
from paneldyn.errors import IdentificationError, Note, PanelWarning, listing
from paneldyn.gmm import cautions
from paneldyn.gmm.checks import overidentification
from paneldyn.gmm.checks.bias import first_order_bias
from paneldyn.gmm.checks.serial_correlation import ar_tests, defer_ar_sums, portmanteau
from paneldyn.gmm.engine import Estimation, Scheme
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.cluster_moments import ClusterMoments, require_more_clusters
from paneldyn.gmm.engine.double_correction import doubly_corrected
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.group_effects import AbsorbedEstimation, count_lone_rows
from paneldyn.gmm.engine.layout import Instrumented
from paneldyn.gmm.engine.level_rows import LevelRows
from paneldyn.gmm.few_clusters import thin_slopes, with_cr2
from paneldyn.gmm.instruments import instrument_table
from paneldyn.gmm.moment_model import MomentModel
from paneldyn.gmm.resamples import (
    SINGULAR_RESAMPLES,
    about_resamples,
    by_counts,
    has_singular_resamples,
)
from paneldyn.gmm.settings import Settings
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import ByCounts
from paneldyn.panel import Sample

_FEW_DISTINCT = "a resample has too few distinct entities or clusters for a second weight"
SINGULAR_WEIGHT = "the covariance of the moments is singular, so there is no second weight"
_NO_SECOND_WEIGHT = (SINGULAR_WEIGHT, _FEW_DISTINCT)
_EXACT_FIT = "the model fits exactly, so its residuals are only rounding error"


class Report(NamedTuple):
    """The estimates, covariance, sample and warnings from which results are built."""

    params: pd.Series
    covariance: Covariance
    sample: Sample
    warnings: list[str | PanelWarning]


class LinearFit:
    """The estimation of one model with one choice of options. `NonlinearFit` adds a search.

    A fit is not saved. Loaded results estimate again from their data when a figure needs the fit.
    """

    def __init__(self, model: MomentModel, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.linear = model.estimate(settings)  # which chooses the sample and the regressors
        if settings.steps != 1 and (reason := self._why_one_step(self.linear)):
            self.settings = replace(settings, steps=1, why_one_step=reason)
            if settings.h == 3 and self.linear.moments.weight_is_arbitrary():
                self.settings = replace(self.settings, h=2)  # whose H is not singular
                self.linear = model.estimate(self.settings)
        self.steps, moments = self.settings.steps, self.linear.moments
        self.n_moments = moments.n_instruments + moments.n_effects  # of each equation
        self.n_clusters = moments.sums.clusters

    @classmethod
    def of_resample(
        cls, model: MomentModel, settings: Settings, clusters: IntArray | None
    ) -> LinearFit:
        """Fit a bootstrap's resample. It fails if it could only give another estimator's value."""
        fit = cls(model, settings.on(clusters))
        lost_a_step = settings.steps == 2 and fit.settings.why_one_step in _NO_SECOND_WEIGHT
        # Without overidentifying restrictions, the second step would change nothing.
        if lost_a_step and fit.n_moments * fit.linear.n_dependents > len(fit.params):
            raise IdentificationError(f"the resample has no second step. {SINGULAR_RESAMPLES}")
        return fit

    def _why_one_step(self, linear: Estimation) -> str:
        """Return why the fit must stop after one step, or an empty string if it need not.

        A second step with a singular weight matrix would depend on the units of the variables.
        """
        if linear.exact_fits.any():
            return _EXACT_FIT
        is_free = not (self.settings.is_steps_stated and overidentification.n_restrictions(linear))
        if not is_free:
            return ""
        is_default = self.model.has_default_instruments
        is_crowded = is_default and linear.first.rank >= linear.moments.sums.clusters
        if is_crowded or not linear.has_second_weight:
            return SINGULAR_WEIGHT
        is_bootstrap = self.settings.covariance.cov_type == "bootstrap"
        return _FEW_DISTINCT if is_bootstrap and has_singular_resamples(linear) else ""

    def _thin_slopes(self) -> list[int]:
        """Return the positions of the slopes that get CR2 standard errors."""
        if not self.settings.corrects_leverage or self.linear.exact_fits.any():
            return []
        has_clusters = self.settings.covariance.clusters is not None
        return thin_slopes(self.linear, cautions.slopes_of(self.linear), has_clusters)

    @property
    def why_no_inference(self) -> str:
        """Why the fit has no standard errors or tests, if it has none."""
        return _EXACT_FIT if self.linear.exact_fits.any() else ""

    @property
    def params(self) -> pd.Series:
        """The estimates, in the order of the formula."""
        return self.model._labelled(self.linear, self.steps)[0]

    @cached_property
    def order(self) -> list[int]:
        """The place of each estimate among the engine's."""
        return self.model._labelled(self.linear, 1)[1]

    @property
    def residual_weights(self) -> FloatArray:
        """The rows that turn the scheme's columns into each equation's residual."""
        return self.linear.residual_weights(self.linear.step(self.steps))

    @property
    def n_iterations(self) -> int:
        """The steps that iterated GMM took."""
        return self.linear.iterated.n_steps

    def report(self) -> Report:
        """Estimate the coefficients and their covariance, and check the fit."""
        model, linear, steps = self.model, self.linear, self.steps
        cautions.look_ahead(linear)
        params, sample = self.params, self._sample()
        if isinstance(linear, AbsorbedEstimation):
            model.group_effects = effect_tables(model.design, linear.effects(steps))
        if not model.allows_several_dependents:  # the AR tests share a pass with the covariance
            is_classical = steps == 1 and not self._has_robust_ar
            defer_ar_sums(linear, range(1, 2 + linear.scheme.order), steps, is_classical)
        classical = partial(linear.classical_covariance, steps)
        covariance = self._covariance(params, sample, classical, "(Hwang, Kang and Lee)")
        warnings = [*self._notes(), *model._warnings(linear, self.settings)]
        return Report(params, covariance, sample, warnings)

    def _notes(self) -> Iterator[Note]:
        """Record the time effects that are not estimated, and note those and any skipped step."""
        design, dates = self.model.design, self.linear.effect_dates
        self.model.unknown_effects = dates.unknown(design)
        if (lacking := np.flatnonzero(design.complete_dates & ~dates.levels)).size:
            yield Note(
                f"There is no residual in levels at {listing(design.panel.calendar.label(lacking))}"
                ": the fit cannot compare the time effects there with those of the other dates."
            )
        if self.settings.why_one_step in _NO_SECOND_WEIGHT:
            yield Note(f"The fit takes one step: {self.settings.why_one_step}.")

    def robust_influence(self) -> Influence:
        """Return each entity's influence on the estimates, for the robust standard errors."""
        return self.linear.influence(self.steps)

    def doubly_corrected(self) -> Influence:
        """Return the doubly corrected influence, which allows for slightly invalid moments."""
        return doubly_corrected(self.linear, self.steps)

    def _covariance(
        self,
        params: pd.Series,
        sample: Sample,
        classical: Callable[[], FloatArray],
        source: str = "",
    ) -> Covariance:
        """Return the chosen covariance of `params`. `source` credits the double correction."""
        choice, influence = self.settings.covariance, self.robust_influence
        remarks = {1: "", "cue": "Newey and Windmeijer's form"}
        remark = remarks.get(self.steps, "with Windmeijer's correction")
        if choice.cov_type == "doubly_corrected":
            influence, remark = self.doubly_corrected, f"doubly corrected {source}".strip()
        covariance = choice.covariance(
            self.model,
            params,
            influence=influence,
            refit=partial(_refit, type(self), self.settings),
            classical=classical,
            n_clusters=self.n_clusters,
            remark=remark,
            by_counts=self._by_counts,
        )
        if reason := self.why_no_inference:
            covariance = replace(covariance, withheld=dict.fromkeys(params.index, reason))
        if n_effects := self.linear.moments.n_effects:
            covariance = replace(
                covariance, df_resid=sample.used - len(self.linear.names) - n_effects
            )
        if choice.cov_type == "bootstrap":
            doubts = about_resamples(self.settings, self.linear)
            return replace(covariance, warnings=(*covariance.warnings, *doubts))
        factor, df = self._small_sample(sample.used)
        words = covariance.description + (", small-sample factor" if self.settings.small else "")
        matrix = factor * covariance.matrix[np.ix_(self.order, self.order)]
        covariance = replace(covariance, matrix=matrix, description=words, df=df)
        if thin := self._thin_slopes():
            covariance = replace(covariance, warnings=choice.doubts)  # CR2 allows for few clusters
            return with_cr2(covariance, self.linear, thin, self.order, params.index, factor)
        return covariance

    def _by_counts(self) -> ByCounts[FloatArray] | None:
        """Return the bootstrap from the entities' cross products, if this fit has that form."""
        if self.model.design.spec.ahn_schmidt is not None:
            return None
        return by_counts(self.model, self.settings, self.linear, self.order, self._why_one_step)

    def _small_sample(self, nobs: int) -> tuple[float, int | None]:
        """Return xtabond2's factor for the covariance, and the degrees of freedom of t tests."""
        settings, linear = self.settings, self.linear
        if not settings.small:
            return 1.0, None
        k, clusters = len(linear.names) + linear.moments.n_effects, linear.moments.sums.clusters
        rows = linear.variance_rows
        if linear.absorbs_effects and (settings.robust or settings.steps != 1):
            # A singleton, alone in its group and date, only determines its own effect.
            lone_rows, lone_clusters = count_lone_rows(linear.moments)
            nobs, k, clusters = nobs - lone_rows, k - lone_rows, clusters - lone_clusters
        if min(nobs, rows) <= k or (settings.robust and clusters < 2):
            raise IdentificationError(
                "The sample leaves no degrees of freedom for small=True. Use fewer regressors."
            )
        if settings.steps == 1 and not settings.robust:
            return rows / (rows - k), nobs - k
        factor = (nobs - 1) / (nobs - k) * clusters / (clusters - 1)
        return factor, clusters - (linear.scheme.levels and self.model.design.spec.intercept)

    def _sample(self) -> Sample:
        design, moments = self.model.design, self.linear.moments
        instrumented = moments.sums.instrumented_rows
        lost = {
            "missing instrument": design.n_complete - instrumented,
            _filter_loss(moments.scheme): instrumented - moments.nobs,
        }
        return design.sample(
            lost,
            moments.sums.entities,
            rows_of=partial(_counted_rows, moments.scheme),
            dropped_columns=self.linear.dropped,
        )

    def instruments(self) -> pd.DataFrame:
        """Return the table of the moments."""
        return instrument_table(self.linear.moments)

    def _why_no_hansen(self) -> str:
        if self.settings.why_one_step == SINGULAR_WEIGHT:
            cures = "" if self.model.has_default_instruments else f". {self.linear.scheme.remedy}"
            return f"{SINGULAR_WEIGHT}{cures}".removesuffix(".")
        if not self.why_no_inference and self._lacks_weight_for_hansen:
            count, clusters = self.linear.first.rank, self.linear.moments.sums.clusters
            if count > clusters:
                return (
                    f"the {count:,} instruments outnumber the {clusters:,} entities or clusters, "
                    "so the test's weight is singular"
                )
            return SINGULAR_WEIGHT
        return self.why_no_inference

    @cached_property
    def _lacks_weight_for_hansen(self) -> bool:
        """Whether an estimator that takes one step by default has no second weight for the test."""
        if self.steps != 1 or self.settings.is_steps_stated:
            return False
        with suppress(IdentificationError):  # too large for the memory, as the test itself will say
            return not self.linear.has_second_weight
        return False

    def hansen(self) -> HypothesisTest:
        """Return Hansen's J test."""
        n_moments = (self.n_moments - self.linear.moments.n_effects) * self.linear.n_dependents
        if (df := n_moments - len(self.params)) and (reason := self._why_no_hansen()):
            return HypothesisTest.unavailable("Hansen", overidentification.VALID, reason, df=df)
        return self._hansen()

    def _hansen(self) -> HypothesisTest:
        return overidentification.hansen(self.linear, self.steps)

    def sargan(self) -> HypothesisTest:
        """Return Sargan's test, from the first step."""
        return overidentification.sargan(self.linear)

    def diff_hansen(self) -> pd.DataFrame:
        """Return the difference-in-Hansen test of each group of moments."""
        if reason := self._why_no_hansen():
            raise IdentificationError(f"The groups of instruments cannot be tested: {reason}.")
        return self._diff_hansen()

    def _diff_hansen(self) -> pd.DataFrame:
        return overidentification.difference_tests(self.linear, self.steps, self.settings.robust)

    @property
    def _has_robust_ar(self) -> bool:
        # xtabond2's homoskedastic AR test does not hold with entity trends or backward filters.
        has_classical_form = self.linear.scheme.order == 1 and not self.linear.scheme.needs_backward
        robust = self.settings.robust or (self.steps == 1 and not has_classical_form)
        return robust and self.n_clusters > 1

    def ar_tests(self, orders: Sequence[int]) -> list[HypothesisTest]:
        """Return Arellano and Bond's tests, in the form that goes with the fit's covariance."""
        return [self._if_meaningful(test) for test in self._ar_tests(orders)]

    def _if_meaningful(self, test: HypothesisTest) -> HypothesisTest:
        reason = self.why_no_inference
        return HypothesisTest.unavailable(test.name, test.null, reason) if reason else test

    def _ar_tests(self, orders: Sequence[int]) -> list[HypothesisTest]:
        linear, robust, variance = self.linear, self._has_robust_ar, None
        if self.steps == 1 and not robust:
            factor = self._small_sample(linear.moments.nobs)[0]
            variance = float(linear.error_variance[0, 0]) * factor
        return ar_tests(linear, orders, self.steps, robust, variance)

    def portmanteau(self, collapse: bool) -> HypothesisTest:
        """Return Jochmans' test, at the dates whose time effects were estimated, if any were."""
        linear = self.linear
        scores, weights = self.doubly_corrected().scores, self.residual_weights[0]
        blocks, level_rows = linear.moments.blocks, LevelRows.after(linear)
        test = portmanteau(blocks, weights, linear.columns, scores.by_entity, collapse, level_rows)
        return self._if_meaningful(test)

    def bias(self) -> FloatArray:
        """Return the first-order bias of each estimate."""
        return first_order_bias(self.linear, self.steps)[self.order]

    def cluster_moments(self) -> ClusterMoments:
        """Return each cluster's linear moments, for the tests that allow for weak instruments."""
        if overidentification.n_restrictions(self.linear):  # before anything large is made
            rank, remedy = self.linear.first.rank, self.linear.scheme.remedy
            require_more_clusters("This test", rank, self.n_clusters, remedy)
        return ClusterMoments.of(self.linear)

    def influence_by_entity(self) -> tuple[pd.DataFrame, IntArray | None]:
        """Return each entity's doubly corrected influence, and the codes of their clusters."""
        entities = self.model.design_with_data().panel.entities
        scores = self.doubly_corrected().scores
        frames = scores.blocks.total(partial(_labelled_scores, scores.by_entity))[0]
        frame = pd.concat(frames).reindex(entities, fill_value=0.0)[self.order]
        return frame.set_axis(self.params.index, axis=1), self.settings.covariance.clusters


def _filter_loss(scheme: Scheme) -> str:
    if scheme.levels:
        return "an entity's first row, which the level filter leaves out"
    if scheme.transform == "fd":
        return "no first difference"
    return f"no {'forward or backward' if scheme.needs_backward else 'forward'} deviation"


def _counted_rows(scheme: Scheme, design: Design) -> BoolArray:
    return Equations(scheme, Block.of(design), grids=[]).counted()


def _labelled_scores(
    by_entity: Callable[[Instrumented], FloatArray], rows: Instrumented
) -> tuple[list[pd.DataFrame]]:
    return ([pd.DataFrame(by_entity(rows).T, rows.block.entities)],)


def _refit(
    kind: type[LinearFit], settings: Settings, model: MomentModel, clusters: IntArray | None
) -> pd.Series:
    return kind.of_resample(model, settings, clusters).params
