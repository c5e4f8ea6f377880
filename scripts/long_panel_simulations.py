"""Measure the coverage of the estimators for long panels, as the manual reports it.

    python scripts/long_panel_simulations.py [mean_group] [pooled_mean_group] [pooled_cce] [reps]
    python scripts/long_panel_simulations.py hausman [reps]

Each cell has the coverage of the 95% interval, the share of fits that warn, and the share that
miss without a warning, all in percent. trust_long_panels.py measures the defaults.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced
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


def outcomes(variant, model, truth, **options):
    """Yield the variant, each figure, whether its interval covers, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(**options)
        for name, (low, high) in res.conf_int().iterrows():
            if name in truth:
                yield variant, name, low <= truth[name] <= high, bool(res.warnings)
        if "long run" in truth:
            low, high = res.long_run().loc["x", ["lower", "upper"]]
            yield variant, "long run", low <= truth["long run"] <= high, bool(caught)


def mean_group(rng, **design):
    data, truth = draw_ardl(rng, **design)
    for correction in (None, "dbc1", "dbc2", "jackknife"):
        model = pdyn.mean_group("y ~ L.y + x", data, correction=correction)
        yield from outcomes(str(correction), model, truth)


def pooled_mean_group(rng, bootstrap=False, **design):
    data, truth = draw_error_correction(rng, **design)
    formula = "D.y ~ L.y + x + D.x"
    model = pdyn.pooled_mean_group(formula, data, correction=None)
    for cov_type in ("unadjusted", "robust"):
        yield from outcomes(cov_type, model, truth, cov_type=cov_type)
    if bootstrap:
        yield from outcomes("bootstrap", model, truth, cov_type="bootstrap", reps=49, seed=rng)
    plain = pdyn.mean_group(formula, data, correction=None)
    with silenced():
        pvalue = pdyn.hausman(model.fit(), plain.fit()).pvalue
    # The test covers if it does not reject, and warns if it has no p-value.
    yield "hausman", "long run", not pvalue < 0.05, bool(np.isnan(pvalue))


def hausman(rng, **design):
    """Test the default pooled mean group against the default mean group."""
    data, functions = (
        draw_error_correction(rng, **design)[0],
        (pdyn.pooled_mean_group, pdyn.mean_group),
    )
    with silenced():
        pvalue = pdyn.hausman(*(f("D.y ~ L.y + x + D.x", data).fit() for f in functions)).pvalue
    yield "hausman", "long run", not pvalue < 0.05, bool(np.isnan(pvalue))


def pooled_cce(rng, **design):
    data, truth = draw_ardl(rng, **design, factor=1.0)
    formula = "y ~ L.y + x" if design["lag"] else "y ~ x"
    for function in (pdyn.pooled_cce, pdyn.mean_group):
        for correction in (None, "jackknife"):
            model = function(formula, data, cce=True, correction=correction)
            yield from outcomes(f"{function.__name__} {correction}", model, truth)
    if design["lag"]:
        model = pdyn.mean_group(formula, data, cce=True, cce_lags="auto", correction=None)
        yield from outcomes("CS-ARDL", model, truth)


DESIGNS = {
    mean_group: [
        {"n": 20, "rows": 200, "lag": 0.5},
        {"n": 20, "rows": 50, "lag": 0.5},
        {"n": 40, "rows": 30, "lag": 0.5},
        {"n": 40, "rows": 30, "lag": 0.8, "slope": 0.2},
        {"n": 100, "rows": 30, "lag": 0.8, "slope": 0.5, "rho": 0.95},
        {"n": 300, "rows": 20, "lag": 0.5},
        {"n": 300, "rows": 20, "lag": 0.9},
    ],
    pooled_mean_group: [
        {"n": 24, "rows": 32, "bootstrap": True},
        {"n": 24, "rows": 100},
        {"n": 100, "rows": 32},
        {"n": 20, "rows": 200, "rho": 0.5},
    ],
    pooled_cce: [
        {"n": 50, "rows": 20, "lag": 0.0, "spread": 0.0},
        {"n": 20, "rows": 200, "lag": 0.5, "spread": 0.0},
        {"n": 50, "rows": 30, "lag": 0.5, "spread": 0.0},
        {"n": 50, "rows": 100, "lag": 0.5, "spread": 0.3},
    ],
}
DESIGNS[hausman] = [
    {k: v for k, v in d.items() if k != "bootstrap"} for d in DESIGNS[pooled_mean_group]
]


def measure(study, design, reps):
    rng = np.random.default_rng(0)
    records = [row for _ in range(reps) for row in study(rng, **design)]
    frame = pd.DataFrame(records, columns=["variant", "figure", "covers", "warns"])
    frame["silent"] = ~frame["covers"] & ~frame["warns"]
    shares = (100 * frame.groupby(["variant", "figure"], sort=False).mean()).round().astype(int)
    return shares.astype(str).agg(" / ".join, axis=1).unstack(fill_value="")


if __name__ == "__main__":
    studies = {study.__name__: study for study in DESIGNS}
    reps = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
    for name in [word for word in sys.argv[1:] if word in studies] or studies:
        for design in DESIGNS[studies[name]]:
            print(f"\n{name} {design}\n{measure(studies[name], design, reps)}", flush=True)
