"""The results of a panel VAR."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldyn._typing import FloatArray
from paneldyn.core.covariance import Covariance
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.gmm.engine import Estimation
from paneldyn.gmm.engine_results import OveridentifiedResults, instrument_table
from paneldyn.inference.hypothesis import HypothesisTest
from paneldyn.inference.resampling import BootstrapOptions, Draws
from paneldyn.panel import Sample
from paneldyn.var.engine.shocks import sigma_influence, sigma_slopes
from paneldyn.var.engine.system import System
from paneldyn.var.labels import stacked_names
from paneldyn.var.results import VARResults

if TYPE_CHECKING:
    from paneldyn.gmm.model import Settings
    from paneldyn.var.panel import PanelVAR


class PanelVARResults(OveridentifiedResults, VARResults):
    """Results of `granger_var` on a panel.

    Attributes
    ----------
    n_entities : int
        The entities in the estimation.
    n_instruments, n_moments : int
        The rank of each equation's instruments, and that times the number of equations.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> res = pdyn.granger_var("n + w ~ 1", firms, entity="firm", time="year", depth=2).fit()
    >>> res.n_instruments, res.n_moments, res.hansen.df
    (26, 52, 48)
    """

    model: PanelVAR
    _stored = (*VARResults._stored, "hansen", "sargan", "instruments", "_bias")

    def __init__(
        self,
        model: PanelVAR,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        *,
        estimation: Estimation,
        settings: Settings,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.settings, self._estimation = settings, estimation
        self.n_entities = sample.entities_used
        self.n_instruments, self.n_moments = estimation.moments.n_instruments, estimation.first.rank

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """Each equation's instruments, dated as in xtabond2: `term`, `lags` and `columns`."""
        return instrument_table(self._estimation.moments).drop(columns="equation")

    @cached_property
    def idiosyncratic(self) -> pd.DataFrame:
        """The shocks: `resid` less the entity effects."""
        return self.model.label(*self.model.shocks(self.params.to_numpy(), self._regressors))

    @property
    def _watched(self) -> list[str]:
        return stacked_names(self.model.design.dependents, self.model.lag_names)

    @property
    def _errors(self) -> pd.DataFrame:
        return self.idiosyncratic

    @cached_property
    def _system(self) -> System:
        return self.model.system(self._estimation, self.settings.steps)

    @cached_property
    def _system_covariance(self) -> FloatArray:
        """The covariance of the coefficients and sigma, which also moves with them.

        Removing an entity's mean correlates its errors with the lags, so an error in the
        coefficients changes sigma at first order. That part is left out for exogenous terms.
        """
        model = self.model
        errors, rows = model.shocks(self.params.to_numpy(), self._regressors)
        weights, counts = model.shock_weights(rows)
        clusters, names = self.settings.covariance.clusters, self._regressors
        own = sigma_influence(np.sqrt(weights) * errors, counts, clusters).covariance
        moving = [name for name in names if name in model.fed_back]
        columns = np.nan_to_num(model.design.stack(moving))
        slopes = np.zeros((len(own), len(self._estimates)))
        is_moving = np.tile(np.isin(names, moving), len(self._variables))
        slopes[:, is_moving] = sigma_slopes(weights * errors, columns) / (self.nobs - len(names))
        mixing = np.vstack([np.eye(len(self._estimates))[self._lag_places()], slopes])
        covariance = mixing @ self.cov.to_numpy() @ mixing.T
        covariance[-len(own) :, -len(own) :] += own
        return covariance

    def _resample(self, options: BootstrapOptions) -> tuple[Draws[System], list[str]]:
        draws = self.model.resample_systems(self.settings, **options)
        singular = sum(is_singular for _, is_singular in draws.values.values())
        warning = (
            f"The weight matrix was singular in {singular:,} of {options['reps']:,} draws: a "
            f"resample has only about two thirds of the entities, for {self.n_moments:,} moments. "
            "The bands are unreliable and depend on the units. Use a smaller depth=, "
            "collapse=True, steps=1 or bands='delta'."
        )
        systems = {number: system for number, (system, _) in draws.values.items()}
        return Draws(systems, draws.failures), [warning] if singular else []

    def facts(self) -> dict[str, Any]:
        """Return what a table says about the fit below its coefficients, by label."""
        return super().facts() | {"Entities": self.n_entities}

    def _header(self) -> dict[str, object]:
        return super()._header() | {
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Steps": self.settings.steps,
            "Instruments": f"{self.n_instruments:,} in each equation, {self.n_moments:,} moments",
        }

    def _tests(self) -> list[HypothesisTest]:
        return [self.sargan, self.hansen]

    def _details(self) -> list[Table]:
        return [frame_table(self.instruments, "Instruments", "llr")]
