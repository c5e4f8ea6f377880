"""Measure the coverage of the estimators for long panels, as the manual reports it.

    python scripts/long_panel_simulations.py [mean_group] [pooled_mean_group] [pooled_cce] [reps]

Each cell has the coverage of the 95% interval, the share of fits that warn, and the share that
miss without a warning, all in percent.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.montecarlo.designs.base import autoregress, tidy

BURN_IN = 60


def draw_ardl(rng, n, rows, lag, slope=1.0, rho=0.5, spread=0.05, factor=0.0):
    """Draw y = lag_i L.y + slope_i x + effect + error; a factor may move both x and y."""
    shape = (BURN_IN + rows + 1, n)
    lags = lag + spread * rng.uniform(-1, 1, n)
    slopes = slope * (1 + 6 * spread * rng.normal(size=n))
    common = factor * autoregress(rng.normal(size=(shape[0], 1)), 0.5)
    x = autoregress(rng.normal(size=shape), rho) + common * rng.normal(1, 0.5, n)
    errors = rng.normal(size=shape) + common * rng.normal(1, 0.5, n)
    y = autoregress(slopes * x + rng.normal(size=n) + errors, lags)
    # The mean of 1 / (1 - lag_i) over its uniform distribution.
    multiplier = np.arctanh(spread / (1 - lag)) / spread if spread else 1 / (1 - lag)
    truth = {"L.y": lag, "x": slope, "long run": slope * multiplier}
    return tidy({"y": y[BURN_IN:], "x": x[BURN_IN:]}), truth


def draw_error_correction(rng, n, rows, rho=1.0):
    """Draw D.y = phi_i (L.y - x) + error, with phi_i uniform on (-0.4, -0.1)."""
    shape, speeds = (BURN_IN + rows + 1, n), rng.uniform(0.1, 0.4, n)
    x = autoregress(rng.normal(size=shape), rho)
    y = autoregress(speeds * x + rng.normal(size=n) + rng.normal(size=shape), 1 - speeds)
    return tidy({"y": y[BURN_IN:], "x": x[BURN_IN:]}), {"L.y": -0.25, "long run": 1.0}


def outcomes(model, truth, **options):
    """Yield each figure's name, whether its interval covers, and whether the user was warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(**options)
        for name, (low, high) in res.conf_int().iterrows():
            if name in truth:
                yield name, low <= truth[name] <= high, bool(res.warnings)
        if "long run" in truth:
            low, high = res.long_run().loc["x", ["lower", "upper"]]
            yield "long run", low <= truth["long run"] <= high, bool(caught)


def show(title, records, figures):
    frame = pd.DataFrame(records, columns=["design", "variant", "figure", "covers", "warns"])
    frame["silent"] = ~frame["covers"] & ~frame["warns"]
    for figure in figures:
        rows = frame[frame["figure"] == figure].drop(columns="figure")
        shares = (100 * rows.groupby(["design", "variant"], sort=False).mean()).round().astype(int)
        cells = shares.astype(str).agg(" / ".join, axis=1).unstack(sort=False)
        print(f"\n{title}: {figure}\n{cells.to_string()}", flush=True)


def mean_group(rng, reps):
    designs = [
        {"n": 20, "rows": 200, "lag": 0.5},
        {"n": 20, "rows": 50, "lag": 0.5},
        {"n": 40, "rows": 30, "lag": 0.5},
        {"n": 40, "rows": 30, "lag": 0.8, "slope": 0.2},
        {"n": 100, "rows": 30, "lag": 0.8, "slope": 0.5, "rho": 0.95},
        {"n": 300, "rows": 20, "lag": 0.5},
        {"n": 300, "rows": 20, "lag": 0.9},
        {"n": 300, "rows": 10, "lag": 0.5},
    ]
    records = []
    for design in designs:
        for _ in range(reps):
            data, truth = draw_ardl(rng, **design)
            for correction in (None, "dbc1", "dbc2", "jackknife"):
                model = pdyn.mean_group("y ~ L.y + x", data, correction=correction)
                records += [(str(design), str(correction), *row) for row in outcomes(model, truth)]
    show("mean_group", records, ["L.y", "x", "long run"])


def pooled_mean_group(rng, reps):
    designs = [
        {"n": 24, "rows": 32},
        {"n": 24, "rows": 100},
        {"n": 100, "rows": 32},
        {"n": 24, "rows": 32, "rho": 0.5},
        {"n": 20, "rows": 200, "rho": 0.5},
    ]
    records = []
    for number, design in enumerate(designs):
        for _ in range(reps):
            data, truth = draw_error_correction(rng, **design)
            model = pdyn.pooled_mean_group("D.y ~ L.y + x + D.x", data)
            variants = {"unadjusted": {}, "robust": {}}
            if number < 2 and "quick" not in sys.argv:
                variants["bootstrap"] = {"reps": 49, "seed": rng}
            for name, options in variants.items():
                found = outcomes(model, truth, cov_type=name, **options)
                records += [(str(design), name, *row) for row in found]
    show("pooled_mean_group", records, ["long run", "L.y"])


def pooled_cce(rng, reps):
    designs = [
        {"n": 50, "rows": 20, "lag": 0.0, "spread": 0.0},
        {"n": 20, "rows": 200, "lag": 0.5, "spread": 0.0},
        {"n": 50, "rows": 30, "lag": 0.5, "spread": 0.0},
        {"n": 50, "rows": 100, "lag": 0.5, "spread": 0.3},
    ]
    records = []
    for design in designs:
        formula = "y ~ L.y + x" if design["lag"] else "y ~ x"
        for _ in range(reps):
            data, truth = draw_ardl(rng, **design, factor=1.0)
            truth = {"slope": truth["L.y" if design["lag"] else "x"]}
            for function in (pdyn.pooled_cce, pdyn.mean_group):
                for correction in (None, "jackknife"):
                    model = function(formula, data, cce=True, correction=correction)
                    name = f"{function.__name__} {correction or ''}"
                    found = outcomes(model, {model.param_names[0]: truth["slope"]})
                    records += [(str(design), name, "first slope", *row[1:]) for row in found]
    show("CCE", records, ["first slope"])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (mean_group, pooled_mean_group, pooled_cce)}
    reps = next((int(word) for word in sys.argv[1:] if word.isdigit()), 400)
    for name in [word for word in sys.argv[1:] if word in studies] or studies:
        studies[name](np.random.default_rng(0), reps)
