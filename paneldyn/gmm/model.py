"""The common path of the estimators that run on the linear GMM engine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, Literal, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from paneldyn._options import flag, one_of
from paneldyn._typing import BoolArray, FloatArray, IntArray, Seed
from paneldyn.core.covariance import (
    COV_TYPES,
    Covariance,
    CovarianceChoice,
    CovType,
    choose_covariance,
)
from paneldyn.core.group_effects import effect_tables
from paneldyn.core.model import DataOptions, PanelModel
from paneldyn.core.results import Results
from paneldyn.design import Design
from paneldyn.design.partitioned import PartitionedDesign
from paneldyn.errors import IdentificationError
from paneldyn.formula import InstrumentTerm
from paneldyn.formula.spec import INTERCEPT
from paneldyn.gmm import alarms, cautions
from paneldyn.gmm.checks.serial_correlation import ar_tests, defer_ar_sums
from paneldyn.gmm.engine import (
    LEVEL,
    TRANSFORMED,
    Blocks,
    EntityBlocks,
    Estimation,
    Moments,
    PartitionBlocks,
    Scheme,
    Steps,
)
from paneldyn.gmm.engine.blocks import Block
from paneldyn.gmm.engine.double_correction import doubly_corrected
from paneldyn.gmm.engine.equations import Equations
from paneldyn.gmm.engine.group_effects import AbsorbedEstimation
from paneldyn.gmm.engine.large_means import blame_large_means
from paneldyn.gmm.engine.scheme import Instrument
from paneldyn.gmm.instruments import deterministic, time_dummies, with_group_effects
from paneldyn.gmm.nonlinear_results import fit_by_search
from paneldyn.gmm.results import GMMResults
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import Sample
from paneldyn.panel.grid import shift
from paneldyn.storage.record import saved

FitResults = TypeVar("FitResults", bound=Results)

_COV_TYPES = (*COV_TYPES, "doubly_corrected")


class LinearOptions(DataOptions, total=False):
    """The keywords of every linear IV and GMM model."""

    auto_instruments: bool


@saved
@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options of one fit."""

    steps: Steps = 1
    covariance: CovarianceChoice = CovarianceChoice()  # noqa: RUF009
    small: bool = False
    h: int = 2

    @property
    def robust(self) -> bool:
        """Whether the errors may be heteroskedastic."""
        return self.covariance.cov_type != "unadjusted"

    def on(self, clusters: IntArray | None) -> Settings:
        """Return the same options for a resample, which has clusters of its own."""
        return replace(self, covariance=replace(self.covariance, clusters=clusters))


class LinearModel(PanelModel, Generic[FitResults]):
    """An estimator that is a choice of filters, instruments and first weight.

    Parameters
    ----------
    auto_instruments : bool
        With a bar that does not mention the dependent variable, take its lags as predetermined.
    """

    transform: Literal["fd", "fod"] = "fod"
    auto_instruments = True
    equations: ClassVar[tuple[int, ...]] = (TRANSFORMED,)
    allowed_steps: ClassVar[tuple[Steps, ...]] = (2, 1, "iterate")  # the default comes first
    runs_on_dask = True
    allows_weights = True
    allows_group_effects = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        auto_instruments: bool = True,
        **options: Unpack[DataOptions],
    ) -> None:
        super().__init__(endog, exog, instruments, **options)
        self.auto_instruments = flag("auto_instruments", auto_instruments)
        self.terms = self.design.instruments(automatic=self.auto_instruments)

    @property
    def takes_h(self) -> bool:
        """Whether `fit` has a choice of the first weight."""
        return False

    @property
    def results_class(self) -> Any:
        """The class of the results."""
        return GMMResults

    @property
    def tests_serial_correlation(self) -> bool:
        """Whether the summary has Arellano and Bond's tests."""
        return issubclass(self.results_class, GMMResults)

    def _translate(self, item: InstrumentTerm) -> Iterable[Instrument]:
        """Return the engine's instruments for one term or role."""
        raise NotImplementedError

    def _scheme(self, h: int) -> Scheme:
        design = self.design
        written = [found for item in self.terms for found in self._translate(item)]
        effects = deterministic(design, self.equations, design.spec.time_instruments)
        constant = [INTERCEPT] if LEVEL in self.equations and design.spec.intercept else []
        # The earliest dates become the base, and a regressor that the dummies span is dropped.
        regressors = (
            *constant,
            *reversed(time_dummies(design, self.equations)),
            *design.regressors,
        )
        scheme = Scheme(
            tuple(design.dependents),
            regressors,
            tuple(dict.fromkeys([*written, *effects])),
            self.transform,
            order=1 + design.spec.entity_trends,
            levels=LEVEL in self.equations,
            h=h,
            needs_backward=self._needs_backward(written),
        )
        return with_group_effects(scheme, design, self.equations, design.spec.effect_instruments)

    def _needs_backward(self, instruments: Iterable[Instrument]) -> bool:
        return any(item.form == "backward" and not item.by_date for item in instruments)

    def blocks(self, clusters: Any = None) -> Blocks:
        """Return the entities, for the engine's sums."""
        design = self.design
        if isinstance(design, PartitionedDesign):
            return PartitionBlocks(design if clusters is None else design.clustered(clusters))
        return EntityBlocks(design, clusters)

    def estimate(self, settings: Settings) -> Estimation:
        """Run the engine as far as the first step."""
        source = self.blocks(settings.covariance.clusters)
        scheme = self._scheme(settings.h)
        moments = Moments(source, scheme, self.design.magnitudes, dense=settings.steps != 1)
        return AbsorbedEstimation(moments) if scheme.groups else Estimation(moments)

    def fit(
        self,
        steps: Steps | None = None,
        *,
        cov_type: CovType = "robust",
        clusters: Any = None,
        small: bool = False,
        h: int | None = None,
        reps: int | None = None,
        seed: Seed = None,
        n_jobs: int | None = None,
    ) -> FitResults:
        """Estimate the model.

        Parameters
        ----------
        steps : {1, 2, "iterate", "cue"}
            By default 1 for `dfiv` and `dfgmm`, and 2 for the other GMM estimators. Least squares
            has one step. "cue" is continuous updating, for GMM with one equation; its robust
            errors are Newey and Windmeijer's.
        cov_type : {"robust", "unadjusted", "clustered", "doubly_corrected", "bootstrap"}
            "robust" clusters by entity, with Windmeijer's correction after the first step.
            "unadjusted" is the classical form. "doubly_corrected" also allows for the variation
            of Z'X and of the first weight, and so holds if the moments are slightly wrong.
            "bootstrap" resamples entities.
        clusters : str or Series
            For "clustered", "doubly_corrected" or "bootstrap": a column that nests entities.
        small : bool
            Apply xtabond2's small-sample factor, and use t and F tests.
        h : {1, 2, 3}
            xtabond2's first weight, for difference, level and system GMM and the panel VAR; by
            default 3.
        reps, seed, n_jobs : int
            For "bootstrap": the number of resamples (499), their seed, and the worker processes.

        Returns
        -------
        GMMResults
            Or `LinearResults` from `within`, and `PanelVARResults` from `granger_var`.
        """
        choice = choose_covariance(
            self, cov_type, clusters, reps, seed, n_jobs, small=small, available=_COV_TYPES
        )
        if h is not None and not self.takes_h:
            raise ValueError(f"h= does not apply to {self.title}, whose first weight is fixed.")
        can_update = 2 in self.allowed_steps and issubclass(self.results_class, GMMResults)
        allowed = (*self.allowed_steps, "cue") if can_update else self.allowed_steps
        steps = one_of("steps", self.allowed_steps[0] if steps is None else steps, allowed)
        h = one_of("h", 3 if h is None else h, (1, 2, 3)) if self.takes_h else 2
        return self._with()._fit(Settings(steps, choice, small, h))  # a copy takes the caches

    def _fit(self, settings: Settings) -> FitResults:
        if settings.steps == "cue" or self.design.spec.ahn_schmidt is not None:
            return cast("FitResults", fit_by_search(self, settings))
        estimation = self.estimate(settings)
        alarms.look_ahead(estimation)
        params, order = self._labelled(estimation, settings.steps)
        rounding = self._lost_to_rounding(estimation, settings.steps)
        sample = self._sample(estimation)
        if isinstance(estimation, AbsorbedEstimation):
            self.group_effects = effect_tables(self.design, estimation.effects(settings.steps))
        if self.tests_serial_correlation:  # which can share a pass with the covariance
            orders = range(1, 2 + estimation.scheme.order)
            is_classical = settings.steps == 1 and not _has_robust_ar(estimation, settings)
            defer_ar_sums(estimation, orders, settings.steps, is_classical)
        covariance = self._covariance(estimation, settings, params, order, sample.used)
        warnings = [*rounding, *self._warnings(estimation, settings, sample)]
        return self.results_class(
            self, params, covariance, sample, warnings, estimation=estimation, settings=settings
        )

    def _covariance(
        self,
        estimation: Estimation,
        settings: Settings,
        params: pd.Series,
        order: list[int],
        nobs: int,
    ) -> Covariance:
        """Return the covariance of `params`, which are at the places `order` in the engine's."""
        steps = settings.steps
        influence = partial(estimation.influence, steps)
        remark = "" if steps == 1 else "with Windmeijer's correction"
        if settings.covariance.cov_type == "doubly_corrected":
            influence = partial(doubly_corrected, estimation, steps)
            remark = "doubly corrected (Hwang, Kang and Lee)"
        covariance = settings.covariance.covariance(
            self,
            params,
            influence=influence,
            refit=partial(_refit, settings),
            classical=partial(estimation.classical_covariance, steps),
            n_clusters=estimation.moments.sums.clusters,
            remark=remark,
        )
        return self._in_written_order(covariance, estimation, settings, order, nobs)

    def _in_written_order(
        self,
        covariance: Covariance,
        estimation: Estimation,
        settings: Settings,
        order: list[int],
        nobs: int,
    ) -> Covariance:
        """Reorder the engine's covariance, and apply the factor of ``small=True``."""
        if settings.covariance.cov_type == "bootstrap":
            return covariance
        factor, df = self.small_sample(estimation, settings, nobs)
        words = covariance.description + (", small-sample factor" if settings.small else "")
        matrix = factor * covariance.matrix[np.ix_(order, order)]
        return replace(covariance, matrix=matrix, description=words, df=df)

    @staticmethod
    def _lost_to_rounding(estimation: Estimation, steps: Steps) -> list[str]:
        """Warn if a large mean made columns look collinear, and give it as their cause."""
        second = None
        if steps != 1 and estimation.n_dependents == 1:
            second = estimation.first_scores.covariance, estimation.second.root
        blame = blame_large_means(estimation.moments, estimation.columns, second)
        if blame is None:
            return []
        estimation.dropped |= dict.fromkeys(
            blame.regressors, "lost in the rounding of a large mean"
        )
        return [str(blame)]

    def _find_estimated_names(self) -> list[str]:
        estimated = self._with().estimate(Settings()).names
        return [name for name in self._written_order() if name in estimated]

    def _written_order(self) -> list[str]:
        return [INTERCEPT, *self.design.regressors, *self.design.time_effects]

    def _labelled(self, estimation: Estimation, steps: Steps) -> tuple[pd.Series, list[int]]:
        """Return the estimates in the order of the formula, and their places in the engine's."""
        place = {name: j for j, name in enumerate(estimation.names)}
        names = [name for name in self._written_order() if name in place]
        order = [place[name] for name in names]
        return pd.Series(estimation.step(steps).params[order], names), order

    def small_sample(
        self, estimation: Estimation, settings: Settings, nobs: int
    ) -> tuple[float, int | None]:
        """Return xtabond2's factor for the covariance, and the degrees of freedom of t tests."""
        if not settings.small:
            return 1.0, None
        moments = estimation.moments
        k, clusters = len(estimation.names) + moments.n_effects, moments.sums.clusters
        if min(nobs, estimation.variance_rows) <= k or (settings.robust and clusters < 2):
            raise IdentificationError("The sample leaves no degrees of freedom for small=True.")
        if settings.steps == 1 and not settings.robust:
            return estimation.variance_rows / (estimation.variance_rows - k), nobs - k
        factor = (nobs - 1) / (nobs - k) * clusters / (clusters - 1)
        return factor, clusters - (estimation.scheme.levels and self.design.spec.intercept)

    def serial_correlation(
        self, estimation: Estimation, settings: Settings, orders: Sequence[int]
    ) -> list[HypothesisTest]:
        """Return Arellano and Bond's tests, in the form that goes with the fit's covariance."""
        robust, variance = _has_robust_ar(estimation, settings), None
        if settings.steps == 1 and not robust:
            factor = self.small_sample(estimation, settings, estimation.moments.nobs)[0]
            variance = float(estimation.error_variance[0, 0]) * factor
        return ar_tests(estimation, orders, settings.steps, robust, variance)

    def transformed_residuals(self, params: pd.Series) -> FloatArray:
        """Return the residuals of the transformed equation at their own dates, without weights."""
        design, scheme = self.design_with_data(), self._scheme(2)
        errors = design.grids[design.dependents[0]] - self.fitted_grid(design, params.to_dict())
        rows = Equations(scheme, replace(Block.of(design), weights=None), [errors])
        part = rows.rows(TRANSFORMED)
        return shift(np.where(rows.used[part], rows.values[part, 0], np.nan), -scheme.delay)

    def _sample(self, estimation: Estimation) -> Sample:
        moments = estimation.moments
        instrumented = moments.sums.instrumented_rows
        lost = {
            "missing instrument": self.design.n_complete - instrumented,
            self._filter_loss(moments.scheme): instrumented - moments.nobs,
        }
        return self.design.sample(
            lost,
            moments.sums.entities,
            rows_of=partial(_counted_rows, moments.scheme),
            dropped_columns=estimation.dropped,
        )

    def _filter_loss(self, scheme: Scheme) -> str:
        if scheme.levels:
            return "an entity's first row, which the level filter leaves out"
        if scheme.transform == "fd":
            return "no first difference"
        return f"no {'forward or backward' if scheme.needs_backward else 'forward'} deviation"

    def _warnings(
        self, estimation: Estimation, settings: Settings, sample: Sample
    ) -> Iterator[str]:
        yield from cautions.about_the_fit(self, estimation, settings)
        yield from self._instrument_warnings(estimation, settings)

    def _instrument_warnings(self, estimation: Estimation, settings: Settings) -> Iterator[str]:
        return cautions.about_the_instruments(self, estimation, settings)

    def describe(self) -> dict[str, object]:
        """Return the filter, for the summary."""
        name = "first differences" if self.transform == "fd" else "forward orthogonal deviations"
        if self.design.spec.entity_trends:
            name += " from each entity's trend"
        return {"Filter": name}


def _counted_rows(scheme: Scheme, design: Design) -> BoolArray:
    return Equations(scheme, Block.of(design), grids=[]).counted()


def _has_robust_ar(estimation: Estimation, settings: Settings) -> bool:
    # xtabond2's homoskedastic form holds for one filter of order 1; the robust one always.
    has_classical_form = estimation.scheme.order == 1 and not estimation.scheme.needs_backward
    robust = settings.robust or (settings.steps == 1 and not has_classical_form)
    return robust and estimation.moments.sums.clusters > 1


def _refit(settings: Settings, model: LinearModel, clusters: IntArray | None) -> pd.Series:
    return model._labelled(model.estimate(settings.on(clusters)), settings.steps)[0]
