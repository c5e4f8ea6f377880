"""The coverage of cointegrating_regression, and the choices of select_lags, for the manual.

Run it as `python scripts/cointegrating_simulations.py [samples]`; 300 samples take a few minutes.

In y = effect + slope * x + u, x is a random walk and the mean slope is 1. The error u is an AR(1)
with root 0.5, whose shock has a correlation of 0.5 with the change in x. A common factor adds one
random walk to every x and one stationary series to every u, with loadings N(1, 0.25).
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import paneldyn as pdyn
from paneldyn.errors import silenced

BURN_IN = 30
DESIGNS = {
    "20 x 40": {},
    "20 x 100": {"n_dates": 100},
    "80 x 40": {"n_entities": 80},
    "slopes differ": {"spread": 0.3},
    "weak common factor": {"factor": 0.3},
    "common factor": {"factor": 1.0},
    "common factor, 80 x 40": {"factor": 1.0, "n_entities": 80},
    "common factor, slopes differ": {"factor": 1.0, "spread": 0.3},
    "the same, and x grows": {"factor": 1.0, "spread": 0.3, "drift": 0.5},
    "errors with root 0.8": {"root": 0.8},
}
# The formula's ending, the model's options, and the covariance.
ESTIMATORS = {
    "default": ("", {}, "auto"),
    "robust": ("", {}, "robust"),
    "kernel": ("", {}, "kernel"),
    "TimeEffects": (" + TimeEffects", {}, "auto"),
    "lags=6": ("", {"lags": 6}, "auto"),
    "pooled DOLS": ("", {"pooled": True}, "auto"),
    "FMOLS": ("", {"method": "fmols"}, "auto"),
    "pooled FMOLS": ("", {"method": "fmols", "pooled": True}, "auto"),
}


def as_panel(**grids):
    """Turn arrays of dates by entities into a frame, without the dates of the burn-in."""
    n_dates, n_entities = grids["y"][BURN_IN:].shape
    index = pd.MultiIndex.from_product([range(n_entities), range(n_dates)], names=["id", "t"])
    return pd.DataFrame({name: grid[BURN_IN:].T.ravel() for name, grid in grids.items()}, index)


def draw(rng, n_entities=20, n_dates=40, spread=0.0, factor=0.0, drift=0.0, root=0.5):
    own = rng.normal(size=(2, BURN_IN + n_dates, n_entities))
    shared = rng.normal(size=(2, BURN_IN + n_dates, 1))
    loadings = factor * rng.normal(1, 0.5, size=(2, 1, n_entities))
    change, shock = own + loadings * shared
    error = lfilter([1], [1, -root], 0.5 * change + np.sqrt(0.75) * shock, axis=0)
    x, slopes = (drift + change).cumsum(axis=0), rng.normal(1, spread, n_entities)
    return as_panel(y=rng.normal(size=n_entities) + slopes * x + error, x=x)


def error_and_margin(data, ending, options, cov_type):
    res = pdyn.cointegrating_regression("y ~ x" + ending, data, **options).fit(cov_type=cov_type)
    lower, upper = res.conf_int().loc["x"]
    return abs(res.params["x"] - 1), (upper - lower) / 2


def coverage(name, samples):
    """Return each estimator's coverage, and the default's median width over the width needed."""
    rng = np.random.default_rng(list(DESIGNS).index(name))
    panels = (draw(rng, **DESIGNS[name]) for _ in range(samples))
    found = [[error_and_margin(data, *each) for each in ESTIMATORS.values()] for data in panels]
    errors, margins = np.transpose(found)
    row = pd.Series(100 * np.mean(errors <= margins, axis=1), list(ESTIMATORS), name=name)
    row["default's width"] = 100 * np.median(margins[0]) / np.quantile(errors[0], 0.95)
    return row


def draw_ardl(rng, order, n_dates):
    """Draw 20 entities from an ARDL(1, 1), or from an ARDL(2, 2) with second lags of 0.2."""
    second = 0.2 * (order - 1)
    change, shock = rng.normal(size=(2, BURN_IN + n_dates, 20))
    x = change.cumsum(axis=0)
    drive = lfilter([0.5, 0.3, second], [1], x, axis=0) + shock
    return as_panel(y=lfilter([1], [1, -0.5, -second], drive, axis=0), x=x)


def right_orders(samples):
    table = {}
    for order, n_dates in [(1, 30), (2, 30), (2, 60)]:
        rng, hits = np.random.default_rng([order, n_dates]), Counter()
        for data in (draw_ardl(rng, order, n_dates) for _ in range(samples)):
            for criterion in ("aic", "bic"):
                chosen = pdyn.select_lags("y ~ x", data, criterion=criterion)
                hits[criterion] += 100 / samples * (chosen.order == (order, order))
        table[f"ARDL({order}, {order}), {n_dates} dates"] = hits
    return pd.DataFrame(table).T


if __name__ == "__main__":
    n_samples = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    with silenced():
        print("Percent of 95% intervals that cover the mean slope")
        table = pd.DataFrame([coverage(name, n_samples) for name in DESIGNS])
        print(table.round().astype(int).to_string(), flush=True)
        print("\nPercent of samples in which select_lags finds the order")
        print(right_orders(n_samples).round().astype(int).to_string())
