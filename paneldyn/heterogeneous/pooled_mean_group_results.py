"""The results of the pooled mean group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from paneldyn._typing import IntArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.table import Table
from paneldyn.dynamics.long_run import Interval
from paneldyn.errors import (
    NotApplicableError,
    PanelWarning,
)
from paneldyn.heterogeneous import cautions
from paneldyn.heterogeneous.engine.estimates import (
    EntityEstimates,
    adjustment_speed,
)
from paneldyn.heterogeneous.mean_group_results import MeanGroupResults
from paneldyn.heterogeneous.model import LongPanelModel
from paneldyn.panel import Sample


class PooledMeanGroupResults(MeanGroupResults):
    """The common long run, and the means of the entities' own coefficients.

    `params` has the mean coefficient of each term of the formula, as after `mean_group`. So in
    ``D.y ~ L.y + x`` the coefficient of x is the speed of adjustment times the long-run effect.
    `long_run` gives that effect. After ``correction="auto"`` the speed and the short run are
    those of the corrected `mean_group`, and the common long run is then imposed.

    Attributes
    ----------
    entity_params : DataFrame
        Each entity's coefficients, under the restriction of a common long run.
    entity_adjustment : Series
        Each entity's adjustment coefficient, which is negative if it returns to the long run.
    llf : float
        The Gaussian log-likelihood at its maximum, before any correction.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> data = pdyn.montecarlo.HeterogeneousSlopes(N=10, T=100).draw(seed=1)
    >>> res = pdyn.pooled_mean_group("D.y ~ L.y + x", data).fit(cov_type="robust")
    >>> res.entity_adjustment.shape, list(res.adjustment().index)
    ((10,), ['adjustment'])
    """

    _long_run_title = "Long run, common to all entities"
    _is_outdated = False
    _default_method = "mean_of_ratios"
    _on_long_run: pd.DataFrame | None = None

    def __init__(
        self,
        model: LongPanelModel,
        estimates: EntityEstimates,
        joint: Covariance,
        sample: Sample,
        warnings: Sequence[str | PanelWarning],
        clusters: IntArray | None,
        llf: float,
        uncorrected: EntityEstimates | None = None,
        on_long_run: pd.DataFrame | None = None,
        matched: Mapping[str, Covariance] | None = None,
    ) -> None:
        super().__init__(
            model, estimates, joint, sample, warnings, clusters, (), uncorrected, matched
        )
        self._llf, self._on_long_run = llf, on_long_run
        # Unstable entities count in the likelihood like the others, and the fit has named them.
        self._no_long_run = "" if estimates.has_long_run else cautions.UNSTABLE_MEANS

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with an error variance for each entity."""
        return self._llf

    @property
    def entity_adjustment(self) -> pd.Series:
        """Each entity's phi in D.y = phi (L.y - theta'x) + short-run terms + error."""
        speeds = adjustment_speed(self._dynamics, self.entity_params.fillna(0).to_numpy().T)
        return pd.Series(-speeds, self.entity_params.index, name="adjustment")

    @property
    def entity_long_run_bse(self) -> pd.DataFrame:
        """The standard errors of the common long run, repeated for each entity."""
        return 0 * self.entity_long_run + self._long_run_errors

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
        method: Literal["mean_of_ratios", "ratio_of_means"] | None = None,
        interval: Interval | None = None,
    ) -> pd.DataFrame:
        """Return the common long-run effects.

        ``method="ratio_of_means"`` gives the long run of `params` instead, which also covers the
        variables whose long run is not common. For a common long run both methods agree.
        """
        table = super().long_run(alpha, method=method, interval=interval)
        return table if method == "ratio_of_means" else table.rename_axis(columns=None)

    def _long_run_influence(self) -> pd.DataFrame:
        if self._on_long_run is None:
            raise NotApplicableError(
                "A corrected pooled mean group cannot be tested against an uncorrected one. "
                "Compare it with mean_group."
            )
        return self._on_long_run

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {"Log-likelihood": self.llf}

    def _header(self) -> dict[str, object]:
        return super()._header() | {"Log-likelihood": f"{self.llf:.3f}"}

    def _body(self, alpha: float) -> list[Table]:
        coefficients, long_run, *rest = super()._body(alpha)
        title = "Adjustment towards it: the mean of the entities' coefficients"
        adjustment = self._estimates_table(self.adjustment(alpha), alpha, title)
        return [coefficients, long_run, adjustment, *rest]
