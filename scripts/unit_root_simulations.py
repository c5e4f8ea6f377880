"""Measure how often the 5% tests for unit roots and cointegration reject, as the manual reports.

    python scripts/unit_root_simulations.py [unit_root] [cointegration] [reps] [designs]

The figures are in percent. Every design but the last satisfies the null hypothesis. To run only
some, give their names, such as serial.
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


def draw(rng, n=40, dates=30, root=1.0, serial=0.0, spread=0.0, factor=0.0, ragged=False):
    """Draw a random walk x, and u with the given root; y = x + u. Levels differ by entity."""
    shape = (BURN_IN + dates, n)
    scales, series = np.exp(spread * rng.normal(size=n)), {}
    for name, weight in (("x", 1.0), ("u", root)):
        common = factor * rng.normal(size=(shape[0], 1)) * rng.normal(1, 0.5, n)
        shocks = autoregress(rng.normal(size=shape) + common, serial)
        series[name] = scales * (autoregress(shocks, weight)[BURN_IN:] + 10 * rng.normal(size=n))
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
    for name in ("variance_ratio", "error_correction"):
        test = pdyn.cointegration("y ~ x", data, test=name)
        yield from (test.statistics["pvalue"] < 0.05).items()
        yield f"{name} warns", bool(test.warnings)


def rejections(study, design, reps):
    rng = np.random.default_rng(0)
    with silenced():
        outcomes = pd.DataFrame(dict(study(draw(rng, **design))) for _ in range(reps))
    return (100 * outcomes.mean()).round(1).to_dict()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (unit_root, cointegration)}
    reps = next((int(word) for word in sys.argv[1:] if word.isdigit()), 300)
    for name in [word for word in sys.argv[1:] if word in studies] or studies:
        for label in [word for word in sys.argv[1:] if word in DESIGNS] or DESIGNS:
            print(name, label, rejections(studies[name], DESIGNS[label], reps), flush=True)
