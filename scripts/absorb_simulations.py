"""Measure how often 95% intervals cover the slope beside absorbed effects.

python scripts/absorb_simulations.py [draws]
"""

import sys

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced

# The entities, their dates, the levels of g, and the chance that an entity moves at a date.
DESIGNS = [(20, 8, 20, 0.5), (300, 4, 300, 0.5), (1200, 4, 200, 0.1)]


def draw(rng, n_entities, n_dates, n_levels, mobility):
    """Draw x and the error with serial correlation and unequal variances."""
    shape = (n_dates, n_entities)
    levels = rng.integers(n_levels, size=shape)
    x, errors = rng.normal(size=(2, *shape)) * rng.uniform(0.5, 1.5, n_entities)
    for t in range(1, n_dates):
        levels[t] = np.where(rng.random(n_entities) < mobility, levels[t], levels[t - 1])
        x[t] += 0.5 * x[t - 1]
        errors[t] += 0.5 * errors[t - 1]
    effects = rng.normal(size=n_levels)[levels] + rng.normal(size=n_entities)
    x += effects
    columns = {"y": x + effects + errors, "x": x, "g": levels}
    index = pd.MultiIndex.from_product([range(n_dates), range(n_entities)], names=["t", "id"])
    return pd.DataFrame({name: grid.ravel() for name, grid in columns.items()}, index).swaplevel()


def covers(data):
    model = pdyn.within("y ~ x + absorb(g)", data)
    bounds = (model.fit(small=small).conf_int().loc["x"] for small in (None, False))
    return [lower < 1 < upper for lower, upper in bounds]


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 500
    for design in DESIGNS:
        rng = np.random.default_rng(0)
        with silenced():
            default, plain = 100 * np.mean([covers(draw(rng, *design)) for _ in range(draws)], 0)
        print(f"{design}: default {default:.1f}, small=False {plain:.1f}", flush=True)
