"""Measure how often the 5% tests for unit roots and cointegration reject, as the manual reports.

    python scripts/unit_root_simulations.py [studies] [reps] [designs]

The studies are unit_root, cointegration and no_bootstrap.
The figures are in percent. Every design but those named power satisfies the null hypothesis. To run
only some, give their names, such as serial. The bootstraps take 99 draws.
"""

import sys

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import PanelDataError, silenced
from paneldyn.montecarlo.designs.base import autoregress, tidy

BURN_IN = 30
DESIGNS = {
    "20 x 30": {"n": 20, "dates": 30},
    "100 x 30": {"n": 100, "dates": 30},
    "20 x 100": {"n": 20, "dates": 100},
    "100 x 12": {"n": 100, "dates": 12},
    "unequal": {"spread": 0.7},
    "serial": {"serial": 0.3},
    "ragged": {"ragged": True},
    "factor": {"factor": 1.0},
    "power": {"root": 0.85},
}
COINTEGRATION_DESIGNS = {
    "independent": {"n": 20, "dates": 40},
    "factor": {"n": 20, "dates": 40, "factor": 1.0},
    "wide": {"n": 80, "dates": 30, "factor": 1.0},
    "short": {"n": 20, "dates": 15, "factor": 1.0},
    "ragged": {"n": 20, "dates": 40, "factor": 1.0, "ragged": True},
    "serial": {"n": 20, "dates": 40, "factor": 1.0, "serial": 0.5},
    "ragged_serial": {"n": 25, "dates": 30, "factor": 1.0, "ragged": True, "serial": 0.3},
    "growth": {"n": 20, "dates": 40, "drift": 0.5},
    "growth and factor": {"n": 20, "dates": 40, "factor": 1.0, "drift": 0.5},
    "noise": {"n": 20, "dates": 40, "factor": 1.0, "noise": 1.5},
    "power": {"n": 20, "dates": 40, "root": 0.8},
    "power with factor": {"n": 20, "dates": 40, "factor": 1.0, "root": 0.8},
}
COINTEGRATION_TESTS = ("variance_ratio", "error_correction", "pedroni", "kao")
UNIT_ROOT_TESTS = {
    "ips": {},
    "ips, aic": {"lags": "aic"},
    "fisher": {"test": "fisher"},
    "llc": {"test": "llc"},
    "llc, ct": {"test": "llc", "trend": "ct"},
    "ht": {"test": "ht"},
    "cips": {"test": "cips"},
    "llc, stata": {"test": "llc", "stata": True},
    "ht, stata": {"test": "ht", "stata": True},
}


def draw(
    rng,
    n=40,
    dates=30,
    root=1.0,
    serial=0.0,
    spread=0.0,
    factor=0.0,
    ragged=False,
    drift=0.0,
    noise=0.0,
):
    """Draw a random walk x, and u with the given root; y = x + u. Levels differ by entity.

    `drift` is the mean of the entities' drifts in x and u, and `noise` adds white noise to u.
    """
    shape = (BURN_IN + dates, n)
    scales, series = np.exp(spread * rng.normal(size=n)), {}
    for name, weight in (("x", 1.0), ("u", root)):
        common = factor * rng.normal(size=(shape[0], 1)) * rng.normal(1, 0.5, n)
        shocks = autoregress(rng.normal(size=shape) + common, serial)
        if drift:
            shocks += drift * rng.normal(1, 0.5, n)
        series[name] = scales * (autoregress(shocks, weight)[BURN_IN:] + 10 * rng.normal(size=n))
    if noise:
        series["u"] += noise * rng.normal(size=(dates, n))
    data = tidy(series | {"y": series["x"] + series["u"]})
    return data.query("time >= entity % 8") if ragged else data


def unit_root(data):
    for label, options in UNIT_ROOT_TESTS.items():
        try:
            test = pdyn.unit_root("u", data, **options)
        except PanelDataError:  # it needs a balanced panel
            continue
        yield label, test.pvalue < 0.05
        if label == "ips":
            yield "ips warns", bool(test.warnings)


def cointegration(data):
    # Each sample has its own draws, so that the luck of one set of 99 does not colour the table.
    seed = int(abs(data["x"].iloc[0]) * 1e6)
    for name in COINTEGRATION_TESTS:
        test = pdyn.cointegration("y ~ x", data, test=name, reps=99, seed=seed)
        yield from (test.statistics["pvalue"] <= 0.05).items()


def no_bootstrap(data):
    for name in COINTEGRATION_TESTS:
        test = pdyn.cointegration("y ~ x", data, test=name, bootstrap=False)
        yield from (test.statistics["pvalue"] <= 0.05).items()


def rejections(study, design, reps):
    rng = np.random.default_rng(0)
    with silenced():
        outcomes = pd.DataFrame(dict(study(draw(rng, **design))) for _ in range(reps))
    return (100 * outcomes.mean()).round(1).to_dict()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (unit_root, cointegration, no_bootstrap)}
    reps = next((int(word) for word in sys.argv[1:] if word.isdigit()), 300)
    for name in [word for word in sys.argv[1:] if word in studies] or studies:
        designs = DESIGNS if name == "unit_root" else COINTEGRATION_DESIGNS
        for label in [word for word in sys.argv[1:] if word in designs] or designs:
            print(name, label, rejections(studies[name], designs[label], reps), flush=True)
