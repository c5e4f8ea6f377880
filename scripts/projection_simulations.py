"""Measure the bias and the coverage of local projections, and that of clustered errors.

Run from the project's root: python -m scripts.projection_simulations [projections] [clusters].
It prints the tables of docs/local-projections.md and docs/least-squares.md.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced
from paneldyn.resampling import repeat

KEYS = {"entity": "id", "time": "t"}
REPS, ROOT, EFFECT, HORIZONS = 1000, 0.8, -0.6, [1, 5]
TWO_WAYS = {"cov_type": "clustered", "clusters": ["id", "t"]}


def draw(n_entities, n_dates, common, rng):
    """Draw y = -0.6 x + effect + noise, with x an AR(1); both get common shocks of this size."""
    shape = (n_dates + 30, n_entities)
    x, noise = (rng.normal(size=shape) + common * rng.normal(size=(shape[0], 1)) for _ in "xy")
    for date in range(1, len(x)):
        x[date] += ROOT * x[date - 1]
    y = EFFECT * x + noise + rng.normal(size=n_entities)
    t, entity = np.indices((n_dates, n_entities)).reshape(2, -1)
    return pd.DataFrame({"id": entity, "t": t, "x": x[30:].ravel(), "y": y[30:].ravel()})


def means(task):
    draws = repeat(task, reps=REPS, seed=0, progress=False)
    if draws.failures:
        print(draws.describe_failures())
    return pd.DataFrame(draws.values.values()).mean()


def one_projection(n_entities, n_dates, common, effects, rng):
    data, figures = draw(n_entities, n_dates, common, rng), {}
    for label, correction in [("none", None), ("jackknife", "jackknife")]:
        model = pdyn.local_projections(
            "y ~ x" + effects, data, horizons=max(HORIZONS), correction=correction, **KEYS
        )
        with silenced():
            res = model.fit()
        for h, row in res.response().loc[HORIZONS].iterrows():
            truth = EFFECT * ROOT**h
            figures[f"{label} bias {h}"] = row["estimate"] - truth
            figures[f"{label} covers {h}"] = 100 * (row["lower"] < truth < row["upper"])
    is_driscoll_kraay = res.cov_type == "driscoll_kraay"
    return figures | {"DK": 100 * is_driscoll_kraay, "warns": 100 * bool(res.warnings)}


def projections():
    designs = [
        (50, 41, 0, ""),
        (50, 41, 1, ""),
        (50, 41, 1, " + TimeEffects"),
        (50, 20, 0, ""),
        (50, 100, 1, ""),
    ]
    for design in designs:
        print(design, means(partial(one_projection, *design)).round(3).to_dict(), flush=True)


def one_regression(n_dates, rng):
    model, figures = pdyn.within("y ~ x", draw(50, n_dates, 1, rng), **KEYS), {}
    options = {"entity": {}, "two ways": TWO_WAYS, "DK": {"cov_type": "driscoll_kraay"}}
    for label, chosen in options.items():
        for small in (False, True):
            with silenced():
                lower, upper = model.fit(small=small, **chosen).conf_int().loc["x"]
            figures[label + ", small" * small] = 100 * (lower < EFFECT < upper)
    return figures


def clusters():
    for n_dates in (8, 20, 50):
        print(n_dates, means(partial(one_regression, n_dates)).round().to_dict(), flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["projections", "clusters"]:
        {"projections": projections, "clusters": clusters}[name]()
