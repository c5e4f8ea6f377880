"""The designs with factor residuals: Robertson and Sarafidis, and Ahn, Lee and Schmidt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn._options import one_of, whole_number
from paneldyn._typing import FloatArray, Seed
from paneldyn.montecarlo.designs.base import (
    ANY,
    BURN_IN,
    STABLE,
    SimulationDesign,
    autoregress,
    check_fields,
    tidy,
)
from paneldyn.panel.grid import shift

_FEEDBACK = 0.2  # of the lagged error of y on x
_LOADING_CORRELATION = 0.5
_SUMMARIES = [f"{x}_{part}" for x in ("x1", "x2") for part in ("mean", "first", "last")]
_INSTRUMENT_SETS = {
    "A": "exog(x1 + x2 + f1 + f2)",
    "B": f"exog({' + '.join(_SUMMARIES)} + f1 + f2)",
    "C": f"exog({' + '.join(_SUMMARIES)})",
}


@dataclass(frozen=True, kw_only=True)
class DynamicFactors(SimulationDesign):
    """A lag of y and a predetermined x, which both load on common factors.

    The coefficient of x is ``1 - alpha``. The paper does not say how the series start or whether
    the factors are fixed: here they start at zero, 50 dates are discarded, and each draw has new
    factors.

    Parameters
    ----------
    N, T : int
        Entities and dates. The dates are 1 to T, so there are T - 1 equations.
    n_factors : int
        The number of factors.
    alpha, rho : float
        The coefficients of the own lags of y and of x.
    snr : float
        The paper's ratio of signal to noise, which sets the variance of the shock to x.
    f_lambda : float
        The factors' share in the variance of the residual.

    References
    ----------
    Robertson and Sarafidis, IV estimation of panels with factor residuals, Tables 1 to 4.

    Examples
    --------
    >>> DynamicFactors(N=400, n_factors=2).draw(seed=1).shape
    (4000, 2)
    """

    N: int = 100
    T: int = 10
    n_factors: int = 1
    alpha: float = 0.5
    rho: float = 0.5
    snr: float = 3.0
    f_lambda: float = 0.8

    def __post_init__(self) -> None:
        whole_number("n_factors", self.n_factors)
        check_fields(self, alpha=STABLE, rho=STABLE, f_lambda=(0.0, 1.0))
        check_fields(self, snr=(self._error_multiplier - 1, np.inf))

    @property
    def beta(self) -> float:
        """The coefficient of x."""
        return 1 - self.alpha

    @property
    def _error_multiplier(self) -> float:
        alpha, rho, feedback = self.alpha, self.rho, self.beta * _FEEDBACK
        total = feedback**2 + (1 - alpha * rho + 2 * alpha * feedback) * (1 - rho**2)
        return total / ((1 - alpha**2) * (1 - rho**2) * (1 - alpha * rho))

    @property
    def formula(self) -> str:
        """The true model."""
        return "y ~ L.y + x | pred(x)"

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return pd.Series({"L.y": self.alpha, "x": self.beta}, dtype=float)

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y` and `x`."""
        return self._draw_with_factors(seed)[0]

    def _draw_with_factors(self, seed: Seed, drift: float = 0.0) -> tuple[pd.DataFrame, FloatArray]:
        """Return a panel and its factors, of all dates, the discarded ones included.

        With a `drift` the loadings of y follow a random walk over the panel's dates. The variance
        of a step is `drift` times the initial variance of the loadings.
        FIVU's moments then hold, and FIVR's do not.
        """
        rng, n, dates = np.random.default_rng(seed), self.n_factors, BURN_IN + self.T
        error_variance, loading_variance = rng.uniform(0, 2, (2, self.N))
        loading_variance *= self.f_lambda / (n * (1 - self.f_lambda))
        in_y, other = np.sqrt(loading_variance) * rng.standard_normal((2, n, self.N))
        in_x = _LOADING_CORRELATION * in_y + np.sqrt(1 - _LOADING_CORRELATION**2) * other
        factors = rng.standard_normal((dates, n))
        errors, shocks = rng.standard_normal((2, dates, self.N))
        errors *= np.sqrt(error_variance)
        signal = self.snr + 1 - self._error_multiplier
        shocks *= np.sqrt(signal * (1 - self.alpha**2) * (1 - self.rho**2)) / self.beta
        common_y, common_x = factors @ in_y, factors @ in_x
        if drift:
            steps = np.sqrt(drift * loading_variance) * rng.standard_normal((self.T, n, self.N))
            moved = np.einsum("tn,tni->ti", factors[BURN_IN:], steps.cumsum(axis=0))
            common_y[BURN_IN:] += moved
            common_x[BURN_IN:] += _LOADING_CORRELATION * moved
        x = autoregress(common_x + shocks + _FEEDBACK * shift(errors, 1, 0.0), self.rho)
        y = autoregress(self.beta * x + common_y + errors, self.alpha)
        return tidy({"y": y[BURN_IN:], "x": x[BURN_IN:]}, first_date=1), factors


@dataclass(frozen=True, kw_only=True)
class StaticFactors(SimulationDesign):
    """Two strictly exogenous regressors with coefficient 1, and two time-varying effects.

    Parameters
    ----------
    N, T : int
        Entities and dates. The dates are 1 to T.
    phi_x, phi_f : float
        How strongly the regressors, and the constant instruments `f1` and `f2`, load on the
        effects.
    instruments : {"A", "B", "C"}
        The set in `formula`. A: both regressors at all dates, `f1` and `f2`. B: each regressor's
        mean, first and last value, `f1` and `f2`. C: as B, without `f1` and `f2`.
    factor_seed : int
        The factors are uniform on (0, 2) and the same in every draw. The paper's are not
        published, so this seed fixes ours.

    References
    ----------
    Ahn, Lee and Schmidt (2006), Tables 1 to 5.

    Examples
    --------
    >>> StaticFactors(N=300, T=7).formula
    'y ~ x1 + x2 | exog(x1 + x2 + f1 + f2)'
    """

    N: int = 100
    T: int = 7
    phi_x: float = 1.0
    phi_f: float = 1.0
    instruments: str = "A"
    factor_seed: int = 0

    def __post_init__(self) -> None:
        one_of("instruments", self.instruments, tuple(_INSTRUMENT_SETS))
        whole_number("factor_seed", self.factor_seed, 0)
        check_fields(self, phi_x=ANY, phi_f=ANY)

    @property
    def formula(self) -> str:
        """The true model, with the chosen set of instruments."""
        return f"y ~ x1 + x2 | {_INSTRUMENT_SETS[self.instruments]}"

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return pd.Series({"x1": 1.0, "x2": 1.0})

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y`, `x1`, `x2`, `f1` and `f2`; for sets B and C, `x1_mean` and the like too."""
        rng = np.random.default_rng(seed)
        factors = np.random.default_rng(self.factor_seed).uniform(0, 2, (self.T, 2))
        loadings, common, noise = rng.standard_normal((3, 2, 1, self.N))
        effects = factors.T[:, :, None] * loadings
        x = self.phi_x * effects + common + rng.standard_normal((2, self.T, self.N))
        f = self.phi_f * loadings + common + noise
        y = (x + 2 * effects).sum(axis=0) + rng.standard_normal((self.T, self.N))
        grids = {"y": y, "x1": x[0], "x2": x[1], "f1": f[0], "f2": f[1]}
        if self.instruments != "A":
            summaries = [part for one in x for part in (one.mean(axis=0), one[0], one[-1])]
            grids.update(zip(_SUMMARIES, summaries, strict=True))
        return tidy(grids, first_date=1)
