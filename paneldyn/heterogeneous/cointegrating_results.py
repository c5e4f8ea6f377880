"""The results of a cointegrating regression."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from paneldyn._options import flag
from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.design import Design
from paneldyn.dynamics.long_run import Interval
from paneldyn.errors import NotApplicableError, PanelWarning, listing, warn
from paneldyn.heterogeneous.engine.cointegrating import EntitySlopes, Recipe, Relation
from paneldyn.heterogeneous.engine.least_squares import fit_entities
from paneldyn.heterogeneous.model import LongPanelModel
from paneldyn.heterogeneous.results import LongPanelResults
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.panel import as_frame

# The `cov_type` of a fit whose standard errors were widened for shocks that the entities share.
COMMON_SHOCKS = "common shocks"


class CointegratingResults(LongPanelResults):
    """The long-run slopes of `cointegrating_regression`.

    `fittedvalues` and `predict` give the long-run relation, without the leads and lags: the slopes
    times the regressors, each entity's intercept and trend, and any date means. The slopes are the
    entity's own unless they are pooled. So `resid` is the equilibrium error.

    Attributes
    ----------
    dependence : HypothesisTest
        Pesaran's CD test on the residuals of the entities' own regressions.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> states = pdyn.datasets.munnell().set_index(["STATE", "YR"])
    >>> formula = "np.log(GSP) ~ np.log(EMP) + TimeEffects"
    >>> res = pdyn.cointegrating_regression(formula, states, lags=1, leads=1).fit()
    >>> res.entity_params.shape
    (48, 1)
    """

    def __init__(
        self,
        model: LongPanelModel,
        recipe: Recipe,
        relation: Relation,
        estimates: EntitySlopes,
        pooled: bool,
        covariance: Covariance,
        dependence: HypothesisTest,
        warnings: Sequence[str | PanelWarning],
        clusters: IntArray | None,
    ) -> None:
        regressions, panel = relation.regressions, model.design.panel
        names, used = regressions.slopes, regressions.used
        params = pd.Series(estimates.average(pooled), names)
        super().__init__(model, params, covariance, regressions.sample(), warnings)

        def by_entity(values: FloatArray, columns: list[str] = names) -> pd.DataFrame:
            return pd.DataFrame(values.T, panel.entities[used], columns)

        self._entity_slopes = by_entity(estimates.slopes)
        self._entity_errors = by_entity(estimates.standard_errors)
        self.dependence, self._clusters = dependence, clusters
        self._entity_terms = by_entity(estimates.influence(pooled))
        rows = regressions.rows[:, used]
        # xtpedroni divides each long-run variance by the rows plus the leads and lags.
        scale = np.sqrt(1 + (recipe.lags + recipe.leads) / rows.sum(axis=0))
        self._stata_scale = pd.Series(scale, panel.entities[used])
        slopes = estimates.slopes
        if pooled:
            slopes = np.broadcast_to(params.to_numpy()[:, None], slopes.shape)
        columns = regressions.x[:, :, used]
        rest = regressions.y[:, used] - np.einsum("tjn,jn->tn", columns[:, -len(names) :], slopes)
        fixed = fit_entities(rest, columns[:, : len(recipe.fixed)], rows).params
        self._entity_relations = by_entity(np.vstack([fixed, slopes]), [*recipe.fixed, *names])
        means = {
            name: grid[panel.calendar.positions, 0] for name, grid in relation.date_means.items()
        }
        self._date_means = pd.DataFrame(means, panel.calendar.labels)

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own slopes, also in a pooled fit. `remove_data` drops them."""
        self.model.require_data()
        return self._entity_slopes

    @property
    def entity_bse(self) -> pd.DataFrame:
        """The standard errors of `entity_params`, from each entity's long-run variance."""
        self.model.require_data()
        return self._entity_errors

    @cached_property
    def _diagnostics(self) -> list[HypothesisTest]:
        return [self.dependence]

    def _entity_influence(self) -> pd.DataFrame:
        return self._entity_terms

    def long_run(self, alpha: float = 0.05, *, interval: Interval | None = None) -> pd.DataFrame:
        """Return `tidy`, since the slopes of a cointegrating regression are the long run."""
        if interval not in (None, "delta"):
            raise ValueError(
                f"interval={interval!r} applies only to a ratio of coefficients, and these slopes "
                "are the long run itself. Remove interval=."
            )
        self._equation.check_lags(if_static=False)
        return self.tidy(alpha)

    def margins(self, *args: Any, long_run: bool = False, **options: Any) -> pd.DataFrame:
        """Return the effects of `PanelResults.margins`, which here are always long-run effects."""
        flag("long_run", long_run)
        return super().margins(*args, **options)

    def response(self, *args: Any, **options: Any) -> NoReturn:
        """Say why there is no path of adjustment."""
        raise NotApplicableError(
            "A cointegrating regression estimates only the long run. For the path towards it, fit "
            "an error-correction model with mean_group or pooled_mean_group."
        )

    def pedroni_t(
        self, null: float | Sequence[float] = 0.0, *, stata: bool = False
    ) -> pd.DataFrame:
        """Return Pedroni's group-mean statistic: the sum of the entities' t-ratios over sqrt(N).

        It tests that every entity's slope equals `null`. It rejects far too often, and is offered
        to reproduce published tables. To test the mean slope, use `t_test`.

        Parameters
        ----------
        null : float or list of float
            The slope under the null, or one for each regressor.
        stata : bool
            Divide the long-run variances of DOLS as xtpedroni does, by the rows plus the leads and
            lags.

        Returns
        -------
        DataFrame
            For each regressor, the `stat` and its two-sided normal `pvalue`.
        """
        names = self.params.index
        values = np.array(null.reindex(names) if isinstance(null, pd.Series) else null, ndmin=1)
        is_valid = values.dtype.kind in "iuf" and values.shape in [(1,), names.shape]
        if not (is_valid and np.isfinite(values).all()):
            raise ValueError(
                f"null={null!r}: give one number, or one for each of {listing(names)}."
            )
        ratios = (self.entity_params - np.resize(values, len(names))) / self.entity_bse
        if flag("stata", stata):
            ratios = ratios.mul(self._stata_scale, axis=0)
        stat = ratios.sum(skipna=False) / np.sqrt(len(ratios))
        return pd.DataFrame({"stat": stat, "pvalue": 2 * special.ndtr(-stat.abs())})

    def _relation_on(self, design: Design) -> FloatArray:
        """Evaluate each entity's long-run relation on a grid; NaN for an entity that has none."""
        calendar = design.panel.calendar
        means = np.full((len(calendar), self._date_means.shape[1]), np.nan)
        means[calendar.positions] = self._date_means.reindex(calendar.labels).to_numpy()
        mean_of = dict(zip(self._date_means.columns, means.T[..., None], strict=True))
        fitted = np.zeros(design.panel.shape) + mean_of.get(self.model.endog_names, 0.0)
        for name, weights in self._entity_relations.reindex(design.panel.entities).items():
            fitted += weights.to_numpy() * (design.grids[str(name)] - mean_of.get(str(name), 0.0))
        return fitted

    def _residual_grid(self) -> FloatArray:
        regressions = self.model.regressions()
        resid = self.model.design.grids[self.model.endog_names] - self._relation_on(
            self.model.design
        )
        return np.where(regressions.rows, resid, np.nan)

    def predict(self, exog: Any = None, transform: bool = True, *, data: Any = None) -> pd.Series:
        """Return `fittedvalues`, or the long-run relation for each row of a new frame.

        A row gets NaN if its entity has no estimates. It needs no leads or lags.
        """
        if (given := self._new_rows(exog, data, transform)) is None:
            return self.fittedvalues
        self.model.require_data()
        frame = as_frame(given)
        design = self.model.design_for(frame)
        entities = design.panel.entities
        if len(unseen := entities[~entities.isin(self._entity_relations.index)]):
            warn(f"The entities {listing(unseen)} have no estimates, so they get NaN.")
        fitted = np.where(design.complete, self._relation_on(design), np.nan)
        return pd.Series(design.panel.to_rows(fitted), frame.index, name="fitted")
