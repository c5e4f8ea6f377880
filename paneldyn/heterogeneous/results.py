"""The results of the mean group estimators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.core.panel_results import PanelResults
from paneldyn.display.summary import coefficient_table, prose_table
from paneldyn.display.table import Table
from paneldyn.errors import IdentificationError, listing, warn
from paneldyn.heterogeneous.engine import dependence, slopes
from paneldyn.heterogeneous.engine.estimates import EntityEstimates, entity_residuals
from paneldyn.inference import HypothesisTest
from paneldyn.panel import Sample, as_frame

if TYPE_CHECKING:
    from paneldyn.heterogeneous.mean_group import MeanGroup

# Beyond so many entities with irregular gaps, the summary does not wait for the CD test.
_MOST_BY_PAIR = 5000
_OUTDATED = (
    "These long-run effects were saved by a release that did not join all the lags and differences "
    "of a variable, so they are wrong. Fit the model again, or use method='ratio_of_means'."
)


class MeanGroupResults(PanelResults):
    """The means of the entities' estimates, and those estimates themselves.

    `resid`, `fittedvalues` and `predict` use each entity's own coefficients.

    Attributes
    ----------
    entity_params : DataFrame
        Each entity's coefficients, after any correction. `params` is their mean.
    entity_long_run : DataFrame
        Each entity's long-run effects. `long_run()` shows their mean.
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

    model: MeanGroup
    _stored: ClassVar[tuple[str, ...]] = (*PanelResults._stored, "_diagnostics")

    def __init__(
        self,
        model: MeanGroup,
        estimates: EntityEstimates,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        *,
        long_run_errors: FloatArray,
    ) -> None:
        super().__init__(model, estimates.params.mean(), covariance, sample, warnings)
        self.entity_params, self.entity_long_run = estimates.params, estimates.long_run
        self.unstable_entities = estimates.unstable
        self.n_unstable = None if estimates.unstable is None else len(estimates.unstable)
        self._long_run_errors = long_run_errors

    def long_run(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["mean_of_ratios", "ratio_of_means"] = "mean_of_ratios",
    ) -> pd.DataFrame:
        """Return each regressor's long-run effect.

        Parameters
        ----------
        method : {"mean_of_ratios", "ratio_of_means"}
            The mean of the entities' own long-run effects, which "dbc1" and "dbc2" correct
            directly; or the long run of the mean coefficients, with delta-method errors. One
            entity with a root near 1 can dominate the first. The second is steadier, but is a
            different quantity when the dynamics differ.

        Returns
        -------
        DataFrame
            `estimate`, `std_error`, `pvalue`, `lower` and `upper`. The name of the columns, which
            prints in the corner, says which method it shows.
        """
        if one_of("method", method, ("mean_of_ratios", "ratio_of_means")) == "ratio_of_means":
            return super().long_run(alpha).rename_axis(columns="ratio of the means")
        self._dynamics.require_linear()
        self._warn_of_unseen_lags()
        if self._is_outdated:
            warn(_OUTDATED)
        table = self._mean_of_ratios(alpha).drop(columns="stat")
        return table.rename_axis(columns="mean of the ratios")

    @property
    def _is_outdated(self) -> bool:
        """Whether saved long-run effects rest on a reading of the lags that was since corrected."""
        dynamics = self._dynamics
        return not dynamics.nonlinear and list(self.entity_long_run) != dynamics.labels

    def _mean_of_ratios(self, alpha: float) -> pd.DataFrame:
        means = self.entity_long_run.mean(skipna=False)
        return self._inference(means.to_numpy(float), self._long_run_errors, means.index, alpha)

    def _residual_grid(self) -> FloatArray:
        return entity_residuals(self.model.regressions(), self.entity_params.to_numpy().T)

    def _fitted_grid(self) -> FloatArray:
        design = self.model.design_with_data()
        return design.grids[design.dependents[0]] - self._residual_grid()

    def predict(self, exog: Any = None, transform: bool = True, *, data: Any = None) -> pd.Series:
        """Return `fittedvalues`, or the same for each row of a new frame.

        A row gets NaN if it lacks a lag or its entity has no estimates. For a prediction from
        the mean coefficients, call ``res.model.predict(res.params, frame)``.
        """
        if (given := self._new_rows(exog, data, transform)) is None:
            return self.fittedvalues
        if self.model.cce:
            raise IdentificationError(
                "With cce=True the common factors are known only within the sample, so there is "
                "no prediction for new data. Use fittedvalues."
            )
        frame = as_frame(given)
        design = self.model.design_for(frame)
        entities = design.panel.entities
        dropped = [label for group in self.sample.dropped_entities.values() for label in group]
        if len(unseen := entities[~entities.isin([*self.entity_params.index, *dropped])]):
            warn(f"The entities {listing(unseen)} were not in the fit, so they get NaN.")
        weights = {k: v.to_numpy() for k, v in self.entity_params.reindex(entities).items()}
        fitted = np.where(design.complete, design.combine(weights), np.nan)
        return pd.Series(design.panel.to_rows(fitted), frame.index, name="fitted")

    @cached_property
    def _diagnostics(self) -> list[HypothesisTest]:
        regressions = self.model.regressions()
        resid = entity_residuals(regressions, self.entity_params.to_numpy().T)
        note = dependence.OFF_CENTRE if self.model.cce else ""
        return [
            _outcome(slopes.NAME, slopes.NULL, slopes.slope_test, regressions),
            _outcome(
                dependence.NAME,
                dependence.NULL,
                dependence.cd_test,
                *(resid, regressions.y, note, _MOST_BY_PAIR),
            ),
        ]

    def _tests(self) -> list[HypothesisTest]:
        return [self.wald, *self._diagnostics]

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        facts = super().facts()
        if self.model.cce:
            facts["Estimator"] += " (CCE)"
        if self.model.correction is not None:
            facts["Correction"] = self.model.correction
        return facts

    def _header(self) -> dict[str, object]:
        has_roots = self.n_unstable is not None and self._dynamics.is_dynamic
        unstable = {"Unstable": f"{self.n_unstable:,} of the entities"} if has_roots else {}
        return super()._header() | unstable

    def _body(self, alpha: float) -> list[Table]:
        coefficients, *rest = super()._body(alpha)
        if not self._dynamics.is_dynamic:
            return [coefficients, *rest]
        title = "Long run: the mean of the entities' ratios"
        long_run = coefficient_table(self._mean_of_ratios(alpha), alpha, self.use_t, title)
        notes = prose_table("", [_OUTDATED] if self._is_outdated else [])
        return [coefficients, long_run, notes, *rest]


def _outcome(
    name: str, null: str, test: Callable[..., HypothesisTest], *arguments: Any
) -> HypothesisTest:
    """Run a test for the summary, keeping none of its data."""
    try:
        found = test(*arguments)
    except IdentificationError as error:
        return HypothesisTest.unavailable(name, null, str(error))
    return HypothesisTest.normal(name, null, found.stat, note=found.note)
