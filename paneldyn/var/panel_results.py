"""The results of a panel VAR."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from paneldyn._typing import FloatArray, Seed
from paneldyn.core.panel_results import Covariance
from paneldyn.display.summary import frame_table
from paneldyn.display.table import Table
from paneldyn.gmm import Estimation, overidentification
from paneldyn.inference import HypothesisTest
from paneldyn.linear.results import instrument_table
from paneldyn.panel import Sample
from paneldyn.resampling import Draws
from paneldyn.var.engine.shocks import count_spells, robust_variance, sigma_slopes
from paneldyn.var.engine.system import System
from paneldyn.var.results import VARResults


class PanelVARResults(VARResults):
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

    _stored = (*VARResults._stored, "hansen", "sargan", "instruments")
    _transient = ("_estimation", "_last_draws")
    _per_row = (*VARResults._per_row, "idiosyncratic")

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        covariance: Covariance,
        sample: Sample,
        warnings: Sequence[str],
        *,
        estimation: Estimation,
        settings: Any,
    ) -> None:
        super().__init__(model, params, covariance, sample, warnings)
        self.settings, self._estimation = settings, estimation
        self.n_entities = sample.entities_used
        self.n_instruments, self.n_moments = estimation.moments.n_instruments, estimation.first.rank

    @cached_property
    def _estimation(self) -> Estimation:
        """The engine's state, which loaded results rebuild from their data."""
        self.model.design_with_data()
        return self.model.estimate(self.settings)

    @cached_property
    def hansen(self) -> HypothesisTest:
        """Hansen's J test of all equations' overidentifying restrictions."""
        return overidentification.hansen(self._estimation, self.settings.steps)

    @cached_property
    def sargan(self) -> HypothesisTest:
        """Sargan's test of the same, from the first step and for homoskedastic errors."""
        return overidentification.sargan(self._estimation)

    @cached_property
    def instruments(self) -> pd.DataFrame:
        """Each equation's instruments, dated as in xtabond2: `term`, `lags` and `columns`."""
        return instrument_table(self._estimation.moments).drop(columns="equation")

    @cached_property
    def idiosyncratic(self) -> pd.DataFrame:
        """The shocks: `resid` less the entity effects."""
        return self.model.label(*self.model.shocks(self.params.to_numpy(), self._regressors))

    @cached_property
    def _system(self) -> System:
        return self.model.system(self._estimation, self.settings.steps)

    @cached_property
    def _system_covariance(self) -> FloatArray:
        """The covariance of the coefficients and sigma, which also moves with them.

        Removing an entity's mean correlates its errors with the lags, so an error in the
        coefficients changes sigma at first order. That part is left out for the exogenous terms.
        """
        model = self.model
        errors, rows = model.shocks(self.params.to_numpy(), self._regressors)
        means = count_spells(rows) if model.transform == "fd" else rows.any(axis=0)
        counts = rows.sum(axis=0) - means
        own = robust_variance(errors, counts, self.settings.covariance.clusters)
        lagged = np.nan_to_num(model.design.stack(model.lag_names))
        slopes = sigma_slopes(errors, lagged) / (self.nobs - len(self._regressors))
        mixing = np.eye(sum(slopes.shape))
        mixing[slopes.shape[1] :, : slopes.shape[1]] = slopes
        return mixing @ block_diag(self._coefficient_covariance(), own) @ mixing.T

    def _resample(self, reps: int, seed: Seed, n_jobs: int) -> tuple[Draws[System], list[str]]:
        draws = self.model.resample_systems(self.settings, reps, seed, n_jobs)
        singular = sum(is_singular for _, is_singular in draws.values.values())
        warning = (
            f"The weight matrix was singular in {singular:,} of {reps:,} draws: a resample has "
            f"only about two thirds of the entities, for {self.n_moments:,} moments. The bands "
            "are unreliable and depend on the units. Use a smaller depth=, collapse=True, steps=1 "
            "or bands='delta'."
        )
        systems = {number: system for number, (system, _) in draws.values.items()}
        return Draws(systems, draws.failures), [warning] if singular else []

    def _facts(self) -> dict[str, object]:
        return super()._facts() | {
            "Entities": f"{self.n_entities:,} ({self.model.design.panel.entities.name})",
            "Steps": self.settings.steps,
            "Instruments": f"{self.n_instruments:,} in each equation, {self.n_moments:,} moments",
        }

    def _tests(self) -> list[HypothesisTest]:
        return [self.sargan, self.hansen]

    def _details(self) -> list[Table]:
        return [frame_table(self.instruments, "Instruments", "llr")]
