"""A design that mimics a fitted panel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from paneldyn._typing import BoolArray, FloatArray, Seed
from paneldyn.montecarlo.designs.base import SimulationDesign, autoregress

_ASSUMPTIONS = (
    "The stated coefficients and variances are the truth. Those from the fit carry its bias, "
    "which may favour the estimator that made it.",
    "The regressors keep their observed values, so they are strictly exogenous whatever role the "
    "formula gives them. Bias from endogenous regressors is not shown.",
    "Entity effects and errors are normal, homoskedastic, and independent of each other, of the "
    "regressors, of the gaps and across entities. Errors are serially uncorrelated.",
    "The dependent variable starts in its stationary state, so the level equation's instruments "
    "are valid. Whether they are in the real data is not tested.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedDesign(SimulationDesign):
    """The design that `calibrate` makes: a real panel, with a simulated dependent variable.

    Attributes
    ----------
    N, T : int
        The entities, and the dates on the calendar.
    persistence : float
        The sum of the coefficients of the dependent variable's lags.
    variance_ratio, error_variance : float
        The variance of the entity effect divided by the idiosyncratic variance, and the
        idiosyncratic variance itself.

    Examples
    --------
    >>> import paneldyn as pdyn
    >>> firms = pdyn.datasets.employment()
    >>> fit = pdyn.dfgmm("n ~ L.n + w + k", firms, entity="firm", time="year").fit()
    >>> design = pdyn.montecarlo.calibrate(fit)
    >>> design.N, design.T, round(design.persistence, 2)
    (140, 9, 0.33)
    """

    variance_ratio: float
    error_variance: float
    _formula: str
    _params: pd.Series
    _lag_coefficients: FloatArray
    _forcing: FloatArray  # what the regressors and the time effects add, in every cell
    _frame: pd.DataFrame  # the observed data, with the dependent variable first
    _rows: BoolArray  # the frame's cells

    @property
    def N(self) -> int:
        """The number of entities."""
        return self._rows.shape[1]

    @property
    def T(self) -> int:
        """The number of dates."""
        return self._rows.shape[0]

    @property
    def persistence(self) -> float:
        """The sum of the coefficients of the lags."""
        return float(self._lag_coefficients.sum())

    @property
    def formula(self) -> str:
        """The fitted model, with the roles that its instruments imply."""
        return self._formula

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return self._params.copy()

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the design takes for granted."""
        return _ASSUMPTIONS

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return the panel with a new dependent variable, missing where the real one is."""
        rng, lags = np.random.default_rng(seed), len(self._lag_coefficients)
        scale = np.sqrt(self.error_variance)
        effects = scale * np.sqrt(self.variance_ratio) * rng.standard_normal(self.N)
        errors = scale * rng.standard_normal((lags + self.T, self.N))
        means = self._forcing + effects
        before = means[0] / (1 - self.persistence) + self._stationary_root() @ errors[:lags]
        shocks = np.concatenate([before, means + errors[lags:]])
        series = autoregress(shocks, *self._lag_coefficients, start=lags)[lags:]
        frame = self._frame.copy()
        name = frame.columns[0]
        frame[name] = np.where(frame[name].isna(), np.nan, series.T[self._rows.T])
        return frame

    def _stationary_root(self) -> FloatArray:
        """Return the Cholesky factor of the stationary covariance of the starting values.

        The error terms are taken to have variance 1.
        """
        lags = len(self._lag_coefficients)
        if not lags:
            return np.zeros((0, 0))
        companion = np.vstack([self._lag_coefficients, np.eye(lags)[:-1]])
        shock = np.diag(np.eye(lags)[0])
        return np.linalg.cholesky(linalg.solve_discrete_lyapunov(companion, shock))

    def __repr__(self) -> str:
        return (
            f"CalibratedDesign({self.formula!r}, N={self.N}, T={self.T}, rows={len(self._frame)}, "
            f"persistence={self.persistence:.3g}, variance_ratio={self.variance_ratio:.3g})"
        )
