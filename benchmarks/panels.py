"""The panels of `every_call.py`. Each has the columns id and t."""

import numpy as np
import pandas as pd
from common import simulate

from paneldyn import montecarlo


def short(n_entities, n_dates=10):
    """Add an industry and a staggered treatment to the main benchmark's panel."""
    data = simulate(n_entities, n_dates, seed=1)
    entry = np.random.default_rng(1).integers(2, 2 * n_dates, n_entities)[data["id"]]
    return data.assign(industry=data["id"] % 40, treat=1 * (data["t"] >= entry))


def long(n_entities, n_dates=50):
    """Add a random walk and a level that is cointegrated with it."""
    data = short(n_entities, n_dates)
    walk = data.groupby("id")["z"].cumsum()
    return data.assign(walk=walk, level=walk + np.random.default_rng(2).normal(size=len(data)))


def factors(n_entities):
    """Draw ten dates of a dynamic panel with one common factor."""
    design = montecarlo.DynamicFactors(N=n_entities, T=10)
    return design.draw(seed=0).rename_axis(["id", "t"]).reset_index()


def series(n_dates):
    """Draw three series of a single entity."""
    return simulate(1, n_dates)[["t", "y", "x", "z"]]


def wide(n_factors=0, n_entities=5_000, n_dates=20, seed=0):
    """Draw seven regressors, of which x1 and x2 are predetermined, and drop a tenth of the rows."""
    rng = np.random.default_rng(seed)
    effect, loadings = rng.normal(size=n_entities), rng.normal(size=(n_factors, n_entities))
    y, x, error = 0 * effect, np.zeros((7, n_entities)), 0 * effect
    dates = []
    for date in range(-20, n_dates):
        common = rng.normal(size=n_factors) @ loadings if n_factors else effect
        x = 0.5 * x + 0.3 * common + rng.normal(size=x.shape)
        x[:2] += 0.2 * error
        error = rng.normal(size=n_entities)
        y = 0.2 * y + 0.3 * x.sum(axis=0) + common + 0.3 * rng.normal() + error
        regressors = {f"x{number}": values for number, values in enumerate(x, start=1)}
        dates.append(pd.DataFrame({"id": range(n_entities), "t": date, "y": y, **regressors}))
    data = pd.concat(dates[-n_dates:]).sort_values(["id", "t"], ignore_index=True)
    return data[rng.random(len(data)) > 0.1]
