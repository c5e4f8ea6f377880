"""The designs with entity effects: Hayakawa (2007), and Qi (2017), chapters 2 to 4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paneldyn._options import one_of
from paneldyn._typing import FloatArray, Seed
from paneldyn.dynamics.stability import is_stable
from paneldyn.montecarlo.designs.base import (
    ANY,
    BURN_IN,
    NOT_NEGATIVE,
    POSITIVE,
    STABLE,
    SimulationDesign,
    autoregress,
    check_fields,
    tidy,
)
from paneldyn.panel.grid import shift


@dataclass(frozen=True, kw_only=True)
class Autoregression(SimulationDesign):
    """A stationary AR(1) or AR(2) with entity effects and standard normal errors.

    Each series starts at its entity's mean, and the first 50 dates are discarded.

    Parameters
    ----------
    N, T : int
        The numbers of entities and of observations for each.
        The panel has one more date for each lag.
    alpha1, alpha2 : float
        The coefficients of the two lags. Leave out `alpha2` for an AR(1).
    var_eta : float
        The variance of the entity effect.

    References
    ----------
    Hayakawa (2007), Tables 1 and 2. Qi (2017), Tables 3.1 to 3.3.

    Examples
    --------
    >>> Autoregression(N=100, T=10, alpha1=0.6, alpha2=0.3).draw(seed=1).shape
    (1200, 1)
    """

    N: int = 100
    T: int = 10
    alpha1: float = 0.6
    alpha2: float | None = None
    var_eta: float = 1.0

    def __post_init__(self) -> None:
        second = {} if self.alpha2 is None else {"alpha2": ANY}
        check_fields(self, alpha1=ANY, var_eta=NOT_NEGATIVE, **second)
        if not is_stable(np.array(self._alphas)):
            raise ValueError(
                f"An autoregression with coefficients {self._alphas} is not stable. Give "
                "coefficients closer to zero."
            )

    @property
    def _alphas(self) -> list[float]:
        return [self.alpha1] if self.alpha2 is None else [self.alpha1, self.alpha2]

    @property
    def formula(self) -> str:
        """The true model."""
        return "y ~ L.y" if self.alpha2 is None else "y ~ L.y + L2.y"

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return pd.Series(self._alphas, ["L.y", "L2.y"][: len(self._alphas)], dtype=float)

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y` up to date T; date 1 is the first with all its lags."""
        rng, lags = np.random.default_rng(seed), len(self._alphas)
        mean = np.sqrt(self.var_eta) * rng.standard_normal(self.N) / (1 - sum(self._alphas))
        errors = rng.standard_normal((BURN_IN + lags + self.T, self.N))
        return tidy({"y": mean + autoregress(errors, *self._alphas)[BURN_IN:]}, 1 - lags)


@dataclass(frozen=True, kw_only=True)
class PredeterminedRegressor(SimulationDesign):
    """A lag of y and an autoregressive x, with entity effects or entity trends.

    The defaults are the design that gives the printed tables, in which x is in fact strictly
    exogenous. The thesis's text has ``theta=-0.2, var_e=0.16``, where x is only predetermined.

    Parameters
    ----------
    N, T : int
        The numbers of entities and of observations for each.
        The dates are 0 to T.
    alpha, beta : float
        The coefficients of the lag and of x.
    var_eta : float
        The variance of the entity effect. The error and the entity's slope have variance 1.
    model : {"fixed_effects", "trend"}
        Whether each entity has a linear trend too.
    rho, theta, var_e : float
        The process of x: ``x = rho L.x + theta L.v + e``, apart from the entity's effects. Here v
        is the error term of y, and e has the variance `var_e`.

    References
    ----------
    Qi (2017), Tables 2.1 to 2.4.

    Examples
    --------
    >>> PredeterminedRegressor(model="trend").formula
    'y ~ L.y + x + EntityTrends | pred(x)'
    """

    N: int = 100
    T: int = 10
    alpha: float = 0.4
    beta: float = 1.0
    var_eta: float = 1.0
    model: str = "fixed_effects"
    rho: float = 0.5
    theta: float = 0.0
    var_e: float = 0.2

    def __post_init__(self) -> None:
        one_of("model", self.model, ("fixed_effects", "trend"))
        check_fields(
            self,
            alpha=STABLE,
            beta=ANY,
            var_eta=NOT_NEGATIVE,
            rho=STABLE,
            theta=ANY,
            var_e=POSITIVE,
        )

    @property
    def formula(self) -> str:
        """The true model."""
        return f"y ~ L.y + x{' + EntityTrends' * (self.model == 'trend')} | pred(x)"

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return pd.Series({"L.y": self.alpha, "x": self.beta}, dtype=float)

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y` and `x`."""
        rng = np.random.default_rng(seed)
        eta, slope = rng.standard_normal((2, self.N)) * [[np.sqrt(self.var_eta)], [1.0]]
        v, e = rng.standard_normal((2, BURN_IN + 1 + self.T, self.N))
        x = autoregress(np.sqrt(self.var_e) * e + self.theta * shift(v, 1, 0.0), self.rho)
        y = autoregress(self.beta * x + v, self.alpha)

        # The effect and the slope enter y's equation with weight 1, and x's with weight 1/2.
        phi = np.array([[self.alpha, self.beta * self.rho], [0.0, self.rho]])
        loadings = np.linalg.solve(np.eye(2) - phi, [1 + self.beta / 2, 0.5])
        offsets = np.linalg.solve(np.eye(2) - phi, phi @ loadings)
        trend = np.arange(1, self.T + 2)[:, None] * (self.model == "trend")
        paths = [
            m * (eta + trend * slope) - c * slope for m, c in zip(loadings, offsets, strict=True)
        ]
        return tidy({"y": y[BURN_IN:] + paths[0], "x": x[BURN_IN:] + paths[1]})


@dataclass(frozen=True, kw_only=True)
class EndogenousRegressor(SimulationDesign):
    """A lag of y and an endogenous x, with errors heteroskedastic over entities and dates.

    The coefficient of x is ``1 - alpha``. A high `vr` weakens the instruments of `system_gmm`.

    Parameters
    ----------
    N, T : int
        The numbers of entities and of observations for each.
        The dates are 0 to T.
    alpha : float
        The coefficient of the lag.
    vr : float
        The variance ratio: the entity effect's part of the variance of y, divided by the error's.
    snr : float
        The ratio of signal to noise, which sets the variance of the shock to x.
    rho, tau, theta : float
        The process of x: ``x = rho L.x + tau eta + theta v + e``, where eta is the entity effect,
        v is the error term of y, and e is an independent shock.

    References
    ----------
    Qi (2017), Tables 3.4 to 3.6.

    Examples
    --------
    >>> round(EndogenousRegressor(alpha=0.8, vr=50).var_eta, 2)
    3.18
    """

    N: int = 100
    T: int = 6
    alpha: float = 0.8
    vr: float = 10.0
    snr: float = 3.0
    rho: float = 0.8
    tau: float = 0.25
    theta: float = -0.1

    def __post_init__(self) -> None:
        check_fields(
            self, alpha=STABLE, vr=NOT_NEGATIVE, snr=POSITIVE, rho=STABLE, tau=ANY, theta=ANY
        )
        if self._var_e <= 0:
            least = self._error_multiplier - 1
            raise ValueError(f"snr={self.snr}: with these dynamics it must exceed {least:.3g}.")

    @property
    def beta(self) -> float:
        """The coefficient of x."""
        return 1 - self.alpha

    @property
    def _ar2_variance(self) -> float:
        alpha, rho = self.alpha, self.rho
        return (1 + alpha * rho) / ((1 - alpha**2) * (1 - rho**2) * (1 - alpha * rho))

    @property
    def _error_multiplier(self) -> float:
        """The variance of y for each unit of variance of its error."""
        alpha, rho, impact = self.alpha, self.rho, 1 + self.beta * self.theta
        cross = 2 * rho * (alpha + rho) * impact / (1 + alpha * rho)
        return self._ar2_variance * (impact**2 + rho**2 - cross)

    @property
    def _effect_multiplier(self) -> float:
        """The mean of y for each unit of the entity effect."""
        return (1 + self.beta * self.tau / (1 - self.rho)) / (1 - self.alpha)

    @property
    def _var_e(self) -> float:
        return (self.snr + 1 - self._error_multiplier) / (self._ar2_variance * self.beta**2)

    @property
    def var_eta(self) -> float:
        """The variance of the entity effect that `vr` implies."""
        return self.vr * self._error_multiplier / self._effect_multiplier**2

    @property
    def _error_variances(self) -> FloatArray:
        return np.linspace(0.5, 1.5, self.T)

    @property
    def sigma(self) -> pd.DataFrame:
        """The true covariance of the level errors, for ``forward_system_gmm(sigma=)``."""
        dates = np.arange(1, self.T + 1)
        return pd.DataFrame(self.var_eta + np.diag(self._error_variances), dates, dates)

    @property
    def formula(self) -> str:
        """The true model."""
        return "y ~ L.y + x | endog(x)"

    @property
    def params(self) -> pd.Series:
        """The true coefficients."""
        return pd.Series({"L.y": self.alpha, "x": self.beta}, dtype=float)

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y` and `x`."""
        rng = np.random.default_rng(seed)
        eta = np.sqrt(self.var_eta) * rng.standard_normal(self.N)
        by_date = np.concatenate([np.full(BURN_IN + 1, 0.5), self._error_variances])
        v, e = rng.standard_normal((2, len(by_date), self.N))
        v *= np.sqrt(np.outer(by_date, rng.uniform(0.5, 1.5, self.N)))
        x = autoregress(self.theta * v + np.sqrt(self._var_e) * e, self.rho)
        y = autoregress(self.beta * x + v, self.alpha)
        means = self._effect_multiplier * eta, self.tau * eta / (1 - self.rho)
        return tidy({"y": y[BURN_IN:] + means[0], "x": x[BURN_IN:] + means[1]})


@dataclass(frozen=True, kw_only=True)
class HeterogeneousSlopes(SimulationDesign):
    """A common lag coefficient, and a long-run effect of x that differs across entities.

    The intercepts, the means of x and the long-run effects are independent N(1, 1). So the mean
    coefficient of x is ``1 - lambda_``, and the mean long-run effect is 1.

    Parameters
    ----------
    N, T : int
        The numbers of entities and of observations for each.
        The dates are 0 to T.
    lambda_ : float
        The coefficient of the lag.
    sigma_s2 : float
        The variance of the signal in every entity; the error's is 1.
    rho : float
        The autocorrelation of x, which is strictly exogenous.

    References
    ----------
    Qi (2017), Tables 4.1 to 4.4.

    Examples
    --------
    >>> HeterogeneousSlopes(lambda_=0.4).params.to_dict()
    {'L.y': 0.4, 'x': 0.6}
    """

    N: int = 20
    T: int = 15
    lambda_: float = 0.4
    sigma_s2: float = 2.0
    rho: float = 0.6

    def __post_init__(self) -> None:
        check_fields(self, lambda_=STABLE, rho=STABLE)
        check_fields(self, sigma_s2=(self._signal_of_lag, np.inf))

    @property
    def _signal_of_lag(self) -> float:
        return self.lambda_**2 / (1 - self.lambda_**2)

    @property
    def formula(self) -> str:
        """The true model."""
        return "y ~ L.y + x | exog(x)"

    @property
    def params(self) -> pd.Series:
        """The means of the true coefficients."""
        return pd.Series({"L.y": self.lambda_, "x": 1 - self.lambda_}, dtype=float)

    def draw(self, seed: Seed = None) -> pd.DataFrame:
        """Return `y` and `x`."""
        rng, lam, rho = np.random.default_rng(seed), self.lambda_, self.rho
        intercept, mean, effect = 1 + rng.standard_normal((3, self.N))
        scale = (1 + lam) * (1 - rho**2) * (1 - lam * rho) / ((1 - lam) * (1 + lam * rho))
        spread = np.sqrt((self.sigma_s2 - self._signal_of_lag) * scale) / np.abs(effect)
        errors, shocks = rng.standard_normal((2, BURN_IN + 1 + self.T, self.N))
        x = autoregress(mean * (1 - rho) + spread * shocks, rho)
        y = autoregress(intercept + (1 - lam) * effect * x + errors, lam)
        return tidy({"y": y[BURN_IN:], "x": x[BURN_IN:]})
