"""The designs behind the manual's page "Can I trust this interval?"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from paneldyn.montecarlo import SimulationDesign
from paneldyn.montecarlo.designs.base import autoregress, tidy

BURN_IN = 60


@dataclass(frozen=True)
class Panel(SimulationDesign):
    """A dynamic panel with fixed effects and a predetermined regressor, at T dates.

        y = lag L.y + 0.5 x + effect + v
        x = persistence L.x + 0.25 effect + feedback L.v + e

    `effects` is the standard deviation of the effect. If `skewed`, v is a centred chi-squared(2)
    whose variance differs by entity (0.25 to 1.75) and rises over time (0.5 to 1.5). With `gaps`,
    entities enter at different dates, 8% of the rows are lost, and the model has time effects.
    With `heavy`, v is Student's t(4), times a scale that is lognormal over the entities.
    `adopters` entities take up a `policy` halfway through, which has no effect. A formula with
    2 `lags` adds L2.y, which has no effect either. `weighted` entities have a lognormal `weight`.
    With `clusters`, the entities are in so many of lognormal size, and a fifth of the variance of
    v and of e is common to a `cluster` at a date.
    """

    N: int
    T: int
    lag: float
    effects: float = 1.0
    skewed: bool = False
    gaps: bool = False
    heavy: bool = False
    adopters: int = 0
    persistence: float = 0.5
    feedback: float = 0.3
    lags: int = 1
    weighted: bool = False
    clusters: int = 0

    @property
    def formula(self):
        return f"y ~ L(1:{self.lags}).y + x" + (" + TimeEffects" if self.gaps else "")

    @property
    def params(self):
        return pd.Series({"L.y": self.lag, "x": 0.5})

    def response(self, horizon):
        """Return the response of y to a unit of x that then fades as x does."""
        return 0.5 * sum(
            self.lag ** (horizon - j) * self.persistence**j for j in range(horizon + 1)
        )

    def draw(self, seed=None):
        rng = np.random.default_rng(seed)
        shape = (BURN_IN + self.T, self.N)
        effect = self.effects * rng.normal(size=self.N)
        errors = rng.normal(size=shape)
        if self.skewed:
            over_time = np.r_[np.full(BURN_IN, 0.5), np.linspace(0.5, 1.5, self.T)]
            variances = np.outer(over_time, rng.uniform(0.25, 1.75, self.N))
            errors = (rng.exponential(size=shape) - 1) * np.sqrt(variances)
        if self.heavy:
            errors = rng.standard_t(4, shape) * rng.lognormal(-0.7, 0.6, self.N)
        x, y = rng.normal(size=shape), np.empty(shape)
        if self.clusters:
            sizes = np.cumsum(
                np.exp(0.8 * special.ndtri((np.arange(self.clusters) + 0.5) / self.clusters))
            )
            cluster = np.searchsorted(sizes / sizes[-1], (np.arange(self.N) + 0.5) / self.N)
            common = rng.normal(size=(2, shape[0], self.clusters))[..., cluster]
            errors, x = np.sqrt(0.8) * np.array([errors, x]) + np.sqrt(0.2) * common
        # Both series start at the entity's own mean, as system GMM assumes.
        x[0] = 0.25 * effect / (1 - self.persistence)
        y[0] = (0.5 * x[0] + effect) / (1 - self.lag)
        for t in range(1, len(y)):
            x[t] += self.persistence * x[t - 1] + 0.25 * effect + self.feedback * errors[t - 1]
            y[t] = self.lag * y[t - 1] + 0.5 * x[t] + effect + errors[t]
        index = pd.MultiIndex.from_product([range(self.N), range(self.T)], names=["id", "t"])
        data = pd.DataFrame({"y": y[BURN_IN:].T.ravel(), "x": x[BURN_IN:].T.ravel()}, index)
        if self.adopters:
            data["policy"] = 1.0 * data.eval(f"id < {self.adopters} and t >= {self.T // 2}")
        if self.clusters:
            data["cluster"] = cluster.repeat(self.T)
        if self.weighted:
            data["weight"] = rng.lognormal(size=self.N).repeat(self.T)
        if not self.gaps:
            return data
        has_entered = np.arange(self.T) >= rng.integers(0, self.T // 3 + 1, (self.N, 1))
        return data[has_entered.ravel() & (rng.random(len(data)) > 0.08)]


@dataclass(frozen=True)
class LongPanel:
    """A panel whose entities have coefficients of their own, with so many `rows` after the lag.

        y = lag_i L.y + slope_i x + effect + loading f + v
        x = (an AR(1) with the root `persistence`, which `feedback` L.v moves) + loading f

    The lags are uniform within `lag_spread` of `lag`, and a `lag` of None makes the model static.
    The slopes have the mean 1 - `lag` and the relative standard deviation `slope_spread`. With a
    `common_long_run` they are 1 - lag_i. So the long run of the mean coefficients is always 1.
    Further `regressors` are drawn as x is. The common `factor` f is an AR(1) with that root and a
    `drift`, and all loadings are N(1, 0.5^2). With `gaps`, 3% of the rows are lost.
    """

    N: int
    rows: int
    lag: float | None
    lag_spread: float = 0.0
    slope_spread: float = 0.0
    persistence: float = 0.5
    feedback: float = 0.0
    regressors: int = 1
    factor: float | None = None
    drift: float = 0.0
    common_long_run: bool = False
    gaps: bool = False

    @property
    def _names(self):
        return ["x", *(f"x{j}" for j in range(2, self.regressors + 1))]

    @property
    def formula(self):
        return "y ~ " + " + ".join(["L.y"] * (self.lag is not None) + self._names)

    @property
    def truth(self):
        if self.lag is None:
            return {"slope": 1.0}
        return {"lag": self.lag, "slope": 1 - self.lag, "long run": 1.0}

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        shape = (BURN_IN + self.rows + (self.lag is not None), self.N)
        lags = (self.lag or 0.0) + self.lag_spread * rng.uniform(-1, 1, self.N)
        errors = rng.normal(size=shape) * rng.uniform(0.7, 1.3, self.N)
        factor = np.zeros((shape[0], 1))
        if self.factor is not None:
            factor = autoregress(self.drift + rng.normal(size=factor.shape), self.factor)
        shocks = errors + rng.normal(size=self.N) + factor * rng.normal(1, 0.5, self.N)
        slopes, columns = 1 - lags if self.common_long_run else self.truth["slope"], {}
        for name in self._names:
            own = rng.normal(size=shape) + self.feedback * np.roll(errors, 1, axis=0)
            columns[name] = autoregress(own, self.persistence) + factor * rng.normal(1, 0.5, self.N)
            shocks += slopes * (1 + self.slope_spread * rng.normal(size=self.N)) * columns[name]
        columns["y"] = autoregress(shocks, lags)
        data = tidy({name: values[BURN_IN:] for name, values in columns.items()})
        return data[rng.random(len(data)) > 0.03] if self.gaps else data


SHORT = {
    "easy": Panel(2000, 6, 0.4),
    "easy, gaps": Panel(3000, 6, 0.3, skewed=True, gaps=True),
    "skewed": Panel(300, 10, 0.5, skewed=True),
    "persistent": Panel(300, 10, 0.9, skewed=True),
    "large effects": Panel(500, 7, 0.5, effects=3, skewed=True),
    "slow x": Panel(500, 8, 0.7, effects=2, persistence=0.95),
    "gaps": Panel(150, 10, 0.9, skewed=True, gaps=True),
    "few": Panel(60, 8, 0.5),
}
FURTHER = {
    "easy, small": Panel(500, 6, 0.5),
    "very few": Panel(25, 10, 0.6),
    "heavy tails": Panel(200, 7, 0.6, heavy=True),
    "four dates": Panel(400, 4, 0.8),
    "near the bar": Panel(1000, 7, 0.8, effects=1.5, feedback=-0.3),
}
POLICIES = {f"policy in {n}": Panel(300, 8, 0.5, adopters=n) for n in (1, 3, 6, 20)}
