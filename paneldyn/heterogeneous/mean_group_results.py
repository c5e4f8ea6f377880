"""The results of the mean group estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.summary import prose_table
from paneldyn.display.table import Table
from paneldyn.dynamics.equation import FittedEquation
from paneldyn.dynamics.long_run import UNSTABLE, Interval, with_remark
from paneldyn.errors import (
    BiasWarning,
    FormulaError,
    IdentificationError,
    PanelWarning,
    listing,
    warn,
)
from paneldyn.heterogeneous import cautions
from paneldyn.heterogeneous.engine.estimates import (
    EntityEstimates,
    entity_residuals,
    known_means,
    mean_influence,
    summands,
)
from paneldyn.heterogeneous.model import LongPanelModel
from paneldyn.heterogeneous.results import LongPanelResults
from paneldyn.panel import Sample, as_frame

_LONG_RUN_OF = "the long run of "
_OUTDATED = (
    "These long-run effects were saved by a release that did not join all the lags and differences "
    "of a variable, so they are wrong. Fit the model again."
)


class MeanGroupResults(LongPanelResults):
    """The means of the entities' estimates, and those estimates themselves.

    `resid`, `fittedvalues` and `predict` use each entity's own coefficients. After
    ``correction="auto"`` these and `unstable_entities` use the uncorrected coefficients, because
    the correction is precise only on average over entities.

    Attributes
    ----------
    entity_params : DataFrame
        Each entity's coefficients, after any correction. `params` is their mean. A coefficient that
        an entity's rows do not determine is NaN, and its mean is over the other entities.
    entity_long_run : DataFrame
        Each entity's long-run effects, NaN if it is explosive. See `long_run`.
    unstable_entities : Index or None
        The entities whose estimates have a root of 1 or more, and `n_unstable` their number.
        Both are None if the dependent variable enters other than by its lags, or if the left side
        adds it up over several dates, as in a local projection.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.mean_group("n ~ w + L.w", firms, entity="firm", time="year").fit()
    >>> res.long_run().columns.name
    'mean of the ratios'
    """

    _long_run_covariance: FloatArray | None = None
    # What `long_run` warns of, each with whether it is a `BiasWarning`.
    _long_run_doubts: tuple[tuple[str, bool], ...] = ()
    # Why some entities, or all, have no long run.
    _no_long_run = ""
    _has_long_run = True
    _long_run_title: ClassVar[str] = "Long run: the mean of the entities' ratios"
    _uncorrected_entity_params: pd.DataFrame | None = None
    # For each regressor that some entities lack, the mean coefficients of
    # `EntityEstimates.matched` and their covariance.
    _matched_means: dict[str, tuple[pd.Series, FloatArray]] | None = None

    def __init__(
        self,
        model: LongPanelModel,
        estimates: EntityEstimates,
        joint: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        clusters: IntArray | None = None,
        long_run_doubts: Sequence[PanelWarning] = (),
        uncorrected: EntityEstimates | None = None,
        matched: Mapping[str, Covariance] | None = None,
    ) -> None:
        """Take the `joint` covariance of the mean coefficients and the long-run effects.

        `matched` has the joint covariance of `EntityEstimates.matched`, for each regressor.
        """
        k = estimates.params.shape[1]
        draws = joint.draws
        if draws is not None:
            draws = draws.iloc[:, :k].set_axis(estimates.params.columns, axis=1)
        withheld = {name: why for name, why in joint.withheld.items() if name in estimates.params}
        covariance = replace(joint, matrix=joint.matrix[:k, :k], draws=draws, withheld=withheld)
        super().__init__(model, estimates.mean_params(), covariance, sample, warnings)
        self.entity_params, self.entity_long_run = estimates.params, estimates.long_run
        self.unstable_entities = unstable = (uncorrected or estimates).unstable
        self.n_unstable = None if unstable is None else len(unstable)
        self._clusters, self._long_run_covariance = clusters, joint.matrix[k:, k:]
        self._has_long_run = estimates.has_long_run
        self._no_long_run = cautions.unstable_entities(estimates, self._dynamics)
        self._long_run_errors = np.sqrt(np.diag(self._long_run_covariance))
        self._long_run_doubts = tuple((str(d), isinstance(d, BiasWarning)) for d in long_run_doubts)
        self._matched_means = {
            x: (estimates.matched(self._dynamics, x).mean_params(), each.matrix[:k, :k])
            for x, each in (matched or {}).items()
        }
        if uncorrected is not None:
            self._uncorrected_entity_params = uncorrected.params
            sides = [self._shown(each) for each in (estimates, uncorrected)]
            self._uncorrected = pd.concat(sides, axis=1)

    def _shown(self, estimates: EntityEstimates) -> pd.Series:
        """Return the mean coefficients, and the long run that `long_run()` would give."""
        means, dynamics = estimates.means(), self._dynamics
        if self._default_method == "ratio_of_means" and not estimates.long_run.empty:
            ratios = self._ratios_at(estimates.mean_params())
            for x in estimates.partial_regressors(dynamics):
                ratios[x] = self._ratios_at(estimates.matched(dynamics, x).mean_params())[x]
            means.iloc[len(self.params) :] = ratios.to_numpy()
        return means

    def _ratios_at(self, params: pd.Series) -> pd.Series:
        """Return the long run of some mean coefficients; NaN if they are unstable."""
        dynamics, values = self._dynamics, params.to_numpy()
        ratios = dynamics.long_run(values) if dynamics.is_stable(values) else np.nan
        return pd.Series(ratios, dynamics.labels)

    @property
    def _matched(self) -> dict[str, Self]:
        """For each regressor that some entities lack, a fit with A(L) from those that have it."""
        fits, whole = {}, EntityEstimates(self.entity_params, self.entity_long_run, None)
        for regressor, (params, matrix) in (self._matched_means or {}).items():
            fit = fits[regressor] = copy(self)
            fit.params, fit._matched_means = params, None
            fit.entity_params = whole.matched(self._dynamics, regressor).params
            fit.normalized_cov_params = pd.DataFrame(matrix, params.index, params.index)
        return fits

    @property
    def _equation(self) -> FittedEquation:
        return replace(super()._equation, matched=self._matched)

    @property
    def _default_method(self) -> str:
        return "ratio_of_means" if self.model._is_automatic else "mean_of_ratios"

    @property
    def _own_params(self) -> pd.DataFrame:
        """The coefficients of each entity's residuals and predictions."""
        plain = self._uncorrected_entity_params
        return self.entity_params if plain is None else plain

    @property
    def entity_bse(self) -> pd.DataFrame:
        """The standard errors of `entity_params`, for errors of constant variance in an entity.

        These are the least squares standard errors, adjusted for any jackknife. After the pooled
        mean group they include the sampling error of the common long run.
        """
        return _errors_of(self.entity_params, np.einsum("njj->nj", self._entity_covariances()))

    @property
    def entity_long_run_bse(self) -> pd.DataFrame:
        """The standard errors of `entity_long_run`, by the delta method."""
        dynamics = self._dynamics
        dynamics.require_linear()
        params = self._own_params.fillna(0.0).to_numpy().T
        # The derivative of B(1) / A(1) is (dB(1) - ratio dA(1)) / A(1).
        slopes = dynamics.sums + dynamics.long_run(params).T[..., None] * dynamics.feedback.sum(0)
        slopes /= dynamics.polynomial(params).sum(axis=0)[:, None, None]
        variances = np.sum(slopes @ self._entity_covariances() * slopes, axis=2)
        return _errors_of(self.entity_long_run, variances)

    def _entity_covariances(self) -> FloatArray:
        """Return the covariance of each row of `entity_params`."""
        long_run = self._mean_long_run
        of_long_run = np.zeros((0, 0)) if long_run.empty else self._long_run_estimates()[1]
        return self.model._own_covariances(self.entity_params, long_run, np.asarray(of_long_run))

    def long_run(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["mean_of_ratios", "ratio_of_means"] | None = None,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Return each regressor's long-run effect.

        Parameters
        ----------
        method : {"mean_of_ratios", "ratio_of_means"}
            "mean_of_ratios" averages the entities' own long-run effects, which "dbc1", "dbc2" and
            the jackknife correct directly. One entity with a root near 1 can dominate that mean.
            "ratio_of_means" is the long run of the mean coefficients. It is steadier, but is a
            different quantity when the entities' dynamics differ. The default is "ratio_of_means"
            after ``correction="auto"`` with a lag of y, and otherwise "mean_of_ratios".
        interval : {"fieller", "delta"}
            For "ratio_of_means", as in `PanelResults.long_run`.

        Returns
        -------
        DataFrame
            The columns of `tidy`. Their name, which prints in the corner, says which method it
            shows.
        """
        chosen = self._default_method if method is None else method
        if one_of("method", chosen, ("mean_of_ratios", "ratio_of_means")) == "ratio_of_means":
            return with_remark(self._ratio_of_means(alpha, interval), "ratio of the means")
        if interval not in (None, "delta"):
            raise ValueError(
                f"interval={interval!r} does not apply to method='mean_of_ratios'. Remove "
                "interval=."
            )
        self._dynamics.require_linear()
        self._equation.check_lags()
        if self._is_outdated:
            warn(_OUTDATED)
        if not self._has_long_run and self._no_long_run:
            warn(self._no_long_run)
        for text, is_bias in self._long_run_doubts:
            warn(BiasWarning(text) if is_bias else text)
        return self._mean_of_ratios(alpha).rename_axis(columns="mean of the ratios")

    def _ratio_of_means(self, alpha: float, interval: Interval | None) -> pd.DataFrame:
        """Return the long run of the mean coefficients, over the entities that have each effect."""
        table = super().long_run(alpha, interval=interval)
        for regressor, fit in self._matched.items():
            own = fit._ratio_of_means(alpha, interval)
            table.loc[regressor] = own.loc[regressor]
            if own.columns.name == UNSTABLE:
                table.columns.name = UNSTABLE
        return table

    @property
    def _is_outdated(self) -> bool:
        """Whether saved long-run effects rest on a reading of the lags that was since corrected."""
        dynamics = self._dynamics
        return not dynamics.nonlinear and list(self.entity_long_run) != dynamics.labels

    @property
    def _mean_long_run(self) -> pd.Series:
        ratios = self.entity_long_run
        means = pd.Series(known_means(summands(ratios, self.model.robust_mean)), ratios.columns)
        return means * (1.0 if self._has_long_run else np.nan)

    def _mean_of_ratios(self, alpha: float) -> pd.DataFrame:
        means = self._mean_long_run
        return self._inference(means.to_numpy(float), self._long_run_errors, means.index, alpha)

    def _long_run_estimates(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the means of `entity_long_run` and their covariance, for `hausman`."""
        self._dynamics.require_linear()
        ratios, covariance = self.entity_long_run, self._long_run_covariance
        if covariance is None:  # results that were saved without it
            covariance = ratios.corr().to_numpy() * np.outer(*[self._long_run_errors] * 2)
        return self._mean_long_run, pd.DataFrame(covariance, ratios.columns, ratios.columns)

    def _long_run_influence(self) -> pd.DataFrame:
        """Return how each entity moves `_long_run_estimates`, with a row for each."""
        return self._influence_on_means(self.entity_long_run)

    def _entity_influence(self) -> pd.DataFrame:
        return self._influence_on_means(self.entity_params)

    def _influence_on_means(self, estimates: pd.DataFrame) -> pd.DataFrame:
        influence = mean_influence(summands(estimates, self.model.robust_mean))
        return pd.DataFrame(influence, estimates.index, estimates.columns)

    def _residual_grid(self) -> FloatArray:
        regressions = self.model.regressions()
        return entity_residuals(regressions, self._own_params[regressions.names].to_numpy().T)

    def predict(self, exog: Any = None, transform: bool = True, *, data: Any = None) -> pd.Series:
        """Return `fittedvalues`, or the same for each row of a new frame.

        A row gets NaN if it lacks a lag or its entity has no estimates. For a prediction from
        the mean coefficients, call ``res.model.predict(res.params, frame)``.
        """
        if (given := self._new_rows(exog, data, transform)) is None:
            return self.fittedvalues
        frame = as_frame(given)
        design = self.model.design_for(frame)
        entities = design.panel.entities
        dropped = [label for group in self.sample.dropped_entities.values() for label in group]
        if len(unseen := entities[~entities.isin([*self.entity_params.index, *dropped])]):
            warn(f"The entities {listing(unseen)} were not in the fit, so they get NaN.")
        params = self._own_params.reindex(entities)
        grids = {name: design.grids[name] for name in params.columns}
        # A column of zeros needs no coefficient.
        terms = (np.where(x == 0, 0.0, params[name].to_numpy() * x) for name, x in grids.items())
        fitted = np.where(
            design.complete & entities.isin(self.entity_params.index), sum(terms), np.nan
        )
        return pd.Series(design.panel.to_rows(fitted), frame.index, name="fitted")

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        facts = super().facts()
        if self.model.robust_mean:
            facts["Means"] = "outlier-robust"
        return facts

    def _header(self) -> dict[str, object]:
        has_roots = self.n_unstable is not None and self._dynamics.is_dynamic
        unstable = {"Unstable": f"{self.n_unstable:,} of the entities"} if has_roots else {}
        return super()._header() | unstable

    def _body(self, alpha: float) -> list[Table]:
        tables = super()._body(alpha)
        if not self._dynamics.is_dynamic:
            return tables
        if self._default_method == "ratio_of_means":
            return [*tables, *self._ratio_of_means_tables(alpha)]
        table = self._mean_of_ratios(alpha)
        long_run = self._estimates_table(table, alpha, self._long_run_title, _LONG_RUN_OF)
        doubts = [_OUTDATED] if self._is_outdated else [text for text, _ in self._long_run_doubts]
        notes = prose_table("", [*filter(None, [self._no_long_run]), *doubts])
        return [*tables, long_run, notes]

    def _ratio_of_means_tables(self, alpha: float) -> list[Table]:
        if self.entity_long_run.empty:
            return []
        try:
            table = self._ratio_of_means(alpha, None)
        except (FormulaError, IdentificationError) as error:
            return [prose_table("", [str(error)])]
        title = "Long run: the ratio of the mean coefficients"
        remark = "If the entities' lags differ, this is not the mean of their long runs."
        if not self._dynamics.is_stable(self.params.to_numpy()):
            remark = cautions.UNSTABLE_MEANS
        return [self._estimates_table(table, alpha, title, _LONG_RUN_OF), prose_table("", [remark])]


def _errors_of(estimates: pd.DataFrame, variances: FloatArray) -> pd.DataFrame:
    """Return standard errors labelled like `estimates`, with NaN for each missing estimate."""
    errors = pd.DataFrame(np.sqrt(variances), estimates.index, estimates.columns)
    return errors.where(estimates.notna())
