"""Measure the bias and the coverage of local projections, and that of clustered errors.

From the project's root: python -m scripts.projection_simulations [projections] [joint] [leads]
[clusters]. It prints the tables of docs/local-projections.md and docs/least-squares.md.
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
PROJECTION_REPS, LEAD_REPS = 200, 100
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


def draw_spending(n_entities, n_dates, common, rng):
    """Draw g = 0.5 L.g + z + u and y = 0.8 L.y + g + u + noise, with effects and a random state."""
    shape = (n_dates + 30, n_entities)
    z, u, noise = (rng.normal(size=shape) + common * rng.normal(size=(shape[0], 1)) for _ in "zue")
    g = autoregress(z + u + rng.normal(size=n_entities) / 5, 0.5)
    y = autoregress(g + u + noise + rng.normal(size=n_entities) / 5, ROOT)
    is_on = rng.random(shape) < 0.5
    grids = {"y": y, "g": g, "z": z, "z_on": z * is_on, "z_off": z * ~is_on}
    frame = tidy({name: grid[30:] for name, grid in grids.items()})
    return frame.rename_axis(["id", "t"]).reset_index()


def one_joint(n_entities, n_dates, effects, rng):
    """Return, in percent, the default intervals that cover and the 5% tests that reject."""
    data = draw_spending(n_entities, n_dates, 1, rng)
    of_g = 0.5 ** np.arange(6)
    of_y = np.convolve(of_g, ROOT ** np.arange(6))[:6]

    def fit(shocks, **options):
        formula = f"y ~ {' + '.join(shocks)} + L.y + L.g{effects}"
        shock = shocks if len(shocks) > 1 else shocks[0]
        with silenced():
            return pdyn.local_projections(formula, data, shock=shock, **KEYS, **options).fit()

    def covers(path, truth):
        return ((path["lower"] < truth) & (truth < path["upper"])).to_numpy()

    plain, summed = fit(["z"], horizons=5), fit(["z"], horizons=(4, 4), cumulative=True)
    multiplier = fit(["z"], horizons=(4, 4), multiplier="g")
    tests = {
        "equal responses": fit(["z_on", "z_off"], horizons=2).equality_test,
        "pre-trends": fit(["z"], horizons=(-4, -1)).pretrend_test,
        "pre-trends, within": fit(["z"], horizons=(-4, -1), correction=None).pretrend_test,
    }
    figures = {
        "pointwise": covers(plain.response(), of_y).all(),
        "simultaneous": covers(plain.response(bands="simultaneous"), of_y).all(),
        "cumulative": covers(summed.response(), of_y[:5].sum()).all(),
        "multiplier": covers(multiplier.response(), of_y[:5].sum() / of_g[:5].sum()).all(),
    }
    figures |= {
        name: test.pvalue < 0.05 if test.available else np.nan for name, test in tests.items()
    }
    return {name: 100 * value for name, value in figures.items()}


def joint():
    for design in [(50, 40, " + TimeEffects"), (20, 60, "")]:
        figures = means(partial(one_joint, *design), PROJECTION_REPS)
        print(design, figures.round(1).to_dict(), flush=True)


def one_pretrend(formula, n_entities, n_dates, rng):
    """Return, in percent, the default tests that are withheld and that reject with no pre-trend."""
    data = draw_spending(n_entities, n_dates, 0, rng)
    with silenced():
        res = pdyn.local_projections(formula, data, horizons=(-4, -1), **KEYS).fit()
    test = res.pretrend_test
    return {"withheld": 100 * (not test.available), "rejects": 100 * (test.pvalue < 0.05)}


def leads():
    for shape in [(500, 15), (50, 15), (100, 30)]:
        for formula in ["y ~ z + L.y + L.g + TimeEffects", "y ~ z + TimeEffects"]:
            figures = means(partial(one_pretrend, formula, *shape), LEAD_REPS)
            print(shape, formula, figures.round(1).to_dict(), flush=True)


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
    tables = {table.__name__: table for table in (projections, joint, leads, clusters)}
    for name in sys.argv[1:] or tables:
        tables[name]()
