"""Measure the bias, the coverage and the warnings of within's two corrections.

Run from the project's root: python -m scripts.correction_simulations [replications].
It prints the table of docs/bias-corrections.md.
"""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced
from paneldyn.inference.resampling import repeat

BURN_IN = 50


class Design(NamedTuple):
    """y = lag L.y + slope x + effect + e, and x = 0.5 L.x + feedback L.e + 0.5 effect + noise."""

    entities: int
    rows: int
    lag: float
    slope: float = 1.0
    feedback: float = 0.0
    growth: float = 1.0  # the last variance of e, over the first


DESIGNS = [
    Design(100, 5, 0.4),
    Design(100, 10, 0.8),
    Design(100, 30, 0.4),
    Design(100, 30, 0.8),
    Design(1000, 20, 0.8),
    Design(100, 10, 0.8, feedback=0.5),
    Design(100, 30, 0.8, feedback=0.5),
    Design(100, 10, 0.8, feedback=-0.2),
    Design(500, 5, 0.4, growth=3),
    Design(100, 5, 0.8, slope=0.0),
    Design(100, 10, 0.95, slope=0.0),
]


def draw(design, rng):
    effect = rng.normal(size=design.entities)
    errors, x = rng.normal(size=(2, BURN_IN + design.rows + 1, design.entities))
    errors[BURN_IN + 1 :] *= np.sqrt(np.linspace(1, design.growth, design.rows))[:, None]
    y = errors.copy()
    for t in range(1, len(y)):
        x[t] += 0.5 * x[t - 1] + design.feedback * errors[t - 1] + 0.5 * effect
        y[t] += design.lag * y[t - 1] + design.slope * x[t] + effect
    index = pd.MultiIndex.from_product([range(design.entities), range(design.rows + 1)])
    return pd.DataFrame({"y": y[BURN_IN:].T.ravel(), "x": x[BURN_IN:].T.ravel()}, index)


def one_sample(design, rng):
    data, figures = draw(design, rng), {}
    for correction in (None, "moments", "jackknife"):
        with silenced():
            res = pdyn.within("y ~ L.y + x", data, correction=correction).fit(small=False)
        lower, upper = res.conf_int().loc["L.y"]
        covers = lower < design.lag < upper
        figures[correction, "bias"] = res.params["L.y"] - design.lag
        if correction:
            figures[correction, "covers"] = 100 * covers if np.isfinite(lower) else np.nan
            figures[correction, "warns"] = 100 * bool(res.warnings)
            figures[correction, "silent"] = 100 * (not covers and not res.warnings)
    return figures


if __name__ == "__main__":
    reps = int(sys.argv[1]) if sys.argv[1:] else 500
    for design in DESIGNS:
        draws = repeat(partial(one_sample, design), reps=reps, seed=0, progress=False)
        means = pd.DataFrame(draws.values.values()).mean()
        cells = [f"{m:.3f}" if kind == "bias" else f"{m:.0f}" for (_, kind), m in means.items()]
        print("|", " | ".join([*(f"{size:g}" for size in design), *cells]), "|", flush=True)
        if draws.failures:
            print(draws.describe_failures())
