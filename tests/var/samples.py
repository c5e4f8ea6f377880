"""Real and simulated data for the tests of the VAR, and for its simulations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

DATA = Path(__file__).parents[1] / "data"
SIGMA = np.array([[1.0, 0.5], [0.5, 1.0]])
BURN_IN = 50


def reference(program):
    return json.loads((DATA / f"var_{program}.json").read_text())


def macro():
    """US quarters from 1959Q2: growth rates in percent, and a dummy for a new president."""
    raw = macrodata.load_pandas().data
    growth = 100 * np.log(raw[["realgdp", "realcons"]]).diff().set_axis(["gdp", "cons"], axis=1)
    quarter = pd.period_range("1959Q1", periods=len(raw), freq="Q")
    first = "1961Q1 1963Q4 1969Q1 1974Q3 1977Q1 1981Q1 1989Q1 1993Q1 2001Q1 2009Q1"
    dummy = 1.0 * quarter.astype(str).isin(first.split())
    data = growth.assign(t=raw.index, quarter=quarter, unemp=raw["unemp"], president=dummy)
    return data.iloc[1:].reset_index(drop=True)


def slopes(effect=0.0, own=0.5):
    """The lag matrix of (y, x): `effect` is that of L.x on y."""
    return np.array([[own, effect], [0.2, 0.5]])


def draw_var(rng, n_entities, n_dates, coefs, exog=0.0, variance=None):
    """Draw a VAR(1) in y and x with fixed effects, correlated shocks and an exogenous z."""
    length = n_dates + BURN_IN
    shocks = rng.normal(size=(length, n_entities, 2)) @ np.linalg.cholesky(SIGMA).T
    z, means = rng.normal(size=(length, n_entities)), rng.normal(size=(n_entities, 2))
    values = np.zeros((length, n_entities, 2))
    for t in range(1, length):
        scale = 1.0 if variance is None else np.sqrt(variance(values[t - 1]))
        values[t] = values[t - 1] @ coefs.T + exog * z[t, :, None] + scale * shocks[t]
    y, x = np.moveaxis(values + means, 2, 0)
    return long_frame(y=y, x=x, z=z)


def draw_heterogeneous(rng, n_entities, n_dates, effect=0.0, factor=0.0, correlation=0.0):
    """Draw y on its own lag and L.x, with slopes and variances that differ between entities.

    `factor` is the share of a common factor in the variance of the shocks of y, and of another
    in those of x. `correlation` is that between an entity's own shocks of y and x.
    """
    length = n_dates + BURN_IN
    own, beta = rng.uniform(0.2, 0.6, n_entities), effect * rng.uniform(0, 2, n_entities)
    u, v = rng.normal(size=(2, length, n_entities))
    own_shocks = np.array([u, correlation * u + np.sqrt(1 - correlation**2) * v])
    e, w = np.sqrt(1 - factor) * own_shocks + np.sqrt(factor) * rng.normal(size=(2, length, 1))
    e *= np.sqrt(rng.uniform(0.5, 1.5, n_entities))
    y, x = np.zeros((2, length, n_entities))
    for t in range(1, length):
        x[t], y[t] = 0.5 * x[t - 1] + w[t], own * y[t - 1] + beta * x[t - 1] + e[t]
    return long_frame(y=y + rng.normal(size=n_entities), x=x)


def long_frame(**grids):
    columns = {name: grid[BURN_IN:].T for name, grid in grids.items()}
    entity, date = np.indices(columns["y"].shape)
    return pd.DataFrame({k: v.ravel() for k, v in {"id": entity, "t": date, **columns}.items()})


def as_array(frame, column="estimate"):
    """Turn a frame of responses into horizons by responses by shocks."""
    count = len(frame.index.unique("shock"))
    return frame[column].to_numpy().reshape(count, count, -1).T
