"""The results of the pooled mean group and of pooled CCE."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray, IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.summary import coefficient_table
from paneldyn.display.table import Table
from paneldyn.errors import PanelWarning
from paneldyn.heterogeneous.engine.estimates import adjustment_speed
from paneldyn.heterogeneous.engine.pooled_slopes import PooledFit
from paneldyn.heterogeneous.results import LongPanelResults, MeanGroupResults
from paneldyn.panel import Sample

if TYPE_CHECKING:
    from paneldyn.heterogeneous.pooled_cce import PooledCCE


class PooledMeanGroupResults(MeanGroupResults):
    """The common long run, and the means of the entities' own coefficients.

    `params` has the mean coefficient of each term of the formula, as after `mean_group`. So in
    ``D.y ~ L.y + x`` that of x is the speed of adjustment times the long run, which `long_run`
    gives by itself.

    Attributes
    ----------
    entity_params : DataFrame
        Each entity's coefficients, under the restriction of a common long run.
    entity_adjustment : Series
        Each entity's adjustment coefficient, which is negative if it returns to the long run.
    llf : float
        The Gaussian log-likelihood.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=10, T=100).draw(seed=1)
    >>> res = pdyn.pooled_mean_group("D.y ~ L.y + x", data).fit(cov_type="robust")
    >>> res.entity_adjustment.shape, list(res.adjustment().index)
    ((10,), ['adjustment'])
    """

    _compares_long_runs: ClassVar[bool] = True
    _long_run_title = "Long run, common to all entities"
    _is_outdated = False

    def __init__(self, *arguments: Any, llf: float) -> None:
        super().__init__(*arguments)
        self._llf = llf

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with an error variance for each entity."""
        return self._llf

    @property
    def entity_adjustment(self) -> pd.Series:
        """Each entity's phi in D.y = phi (L.y - theta'x) + short-run terms + error."""
        speeds = adjustment_speed(self._dynamics, self.entity_params.to_numpy().T)
        return pd.Series(-speeds, self.entity_params.index, name="adjustment")

    def adjustment(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean of `entity_adjustment`, xtpmg's ``ec``, with the columns of `tidy`."""
        dynamics = self._dynamics
        return self._delta(
            lambda params: -np.atleast_1d(adjustment_speed(dynamics, params)), ["adjustment"], alpha
        )

    def long_run(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["mean_of_ratios", "ratio_of_means"] = "mean_of_ratios",
    ) -> pd.DataFrame:
        """Return the common long-run effects.

        Both of `mean_group`'s methods give the same for them. "ratio_of_means" also lists the
        variables whose long run is not common.
        """
        table = super().long_run(alpha, method=method)
        return table.rename_axis(columns=None) if method == "mean_of_ratios" else table

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {"Log-likelihood": self.llf}

    def _header(self) -> dict[str, object]:
        return super()._header() | {"Log-likelihood": f"{self.llf:.3f}"}

    def _body(self, alpha: float) -> list[Table]:
        coefficients, long_run, *rest = super()._body(alpha)
        title = "Adjustment towards it: the mean of the entities' coefficients"
        adjustment = coefficient_table(self.adjustment(alpha), alpha, self.use_t, title)
        return [coefficients, long_run, adjustment, *rest]


class PooledCCEResults(LongPanelResults):
    """The pooled slopes of `pooled_cce`.

    `resid` is what they and each entity's own intercept and averages leave unexplained.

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
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self._entity_terms, self._clusters = influence, clusters

    def _entity_influence(self) -> pd.DataFrame:
        return self._entity_terms

    def _residual_grid(self) -> FloatArray:
        regressions = self.model.pooled_regressions()
        resid = PooledFit(regressions, regressions.rows).residuals(self.params.to_numpy())
        return np.where(regressions.rows, resid, np.nan)
