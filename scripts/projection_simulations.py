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
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo.designs.base import autoregress, tidy

KEYS = {"entity": "id", "time": "t"}
REPS, ROOT, EFFECT, HORIZONS = 1000, 0.8, -0.6, [1, 5]
PROJECTION_REPS = 200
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


def means(task, reps=REPS):
    draws = repeat(task, reps=reps, seed=0, progress=False)
    if draws.failures:
        print(draws.describe_failures())
    return pd.DataFrame(draws.values.values()).mean()


def draw_dynamic(n_entities, n_dates, common, rng):
    """Draw y = 0.8 L.y + x + effect + noise, with a serially uncorrelated x."""
    shape = (n_dates + 30, n_entities)
    x, noise = (rng.normal(size=shape) + common * rng.normal(size=(shape[0], 1)) for _ in "xy")
    y = autoregress(x + noise + rng.normal(size=n_entities) / 5, ROOT)
    return tidy({"x": x[30:], "y": y[30:]}).rename_axis(["id", "t"]).reset_index()


def one_projection(formula, n_entities, n_dates, common, rng):
    """Return the bias and, in percent, the fits that cover and that miss with no warning."""
    source, impact = (draw_dynamic, 1.0) if "L.y" in formula else (draw, EFFECT)
    data, figures = source(n_entities, n_dates, common, rng), {}
    for label, correction in [("within", None), ("jackknife", "jackknife")]:
        model = pdyn.local_projections(
            formula, data, horizons=max(HORIZONS), correction=correction, **KEYS
        )
        with silenced():
            res = model.fit()
        for h, row in res.response().loc[HORIZONS].iterrows():
            truth = impact * ROOT**h
            covers = row["lower"] < truth < row["upper"]
            figures[f"{label} bias {h}"] = row["estimate"] - truth
            figures[f"{label} covers {h}"] = 100 * covers
            if correction:
                figures[f"silent {h}"] = 100 * (not covers and not res.warnings)
    return figures | {"warns": 100 * bool(res.warnings)}


def projections():
    designs = [
        ("y ~ x", 50, 41, 0),
        ("y ~ x", 50, 41, 1),
        ("y ~ x + TimeEffects", 50, 41, 1),
        ("y ~ x", 50, 20, 0),
        ("y ~ x", 50, 100, 1),
        ("y ~ x + L.y", 20, 60, 0),
        ("y ~ x + L.y + TimeEffects", 40, 30, 1),
        ("y ~ x + L.y", 40, 20, 0.5),
        ("y ~ x + L.y", 300, 15, 0),
    ]
    for design in designs:
        figures = means(partial(one_projection, *design), PROJECTION_REPS)
        print(design, figures.round(3).to_dict(), flush=True)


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
