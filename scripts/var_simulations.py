"""Measure the size and power of the Granger tests, and the coverage of the bands.

Run from the project's root: python -m scripts.var_simulations [series] [panel] [heterogeneous]
[bands] [stata]. It prints the figures that docs/granger-var.md sums up.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.inference.resampling import repeat
from tests.var.samples import SIGMA, as_array, draw_heterogeneous, draw_var, slopes

KEYS = {"entity": "id", "time": "t"}
LEVEL = 0.05
TEST_DRAWS, BAND_DRAWS = 39, 99
HORIZONS = [0, 1, 4]


def rates(task, reps):
    """Return the percentage of replications in which each of the task's statements is true."""
    draws = repeat(task, reps=reps, seed=0, progress=False)
    if draws.failures:
        print(draws.describe_failures())
    return 100 * pd.DataFrame(draws.values.values()).mean()


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows).T.round(1).to_string()}", flush=True)


def series_test(
    rng, n_dates, effect, own=0.5, variance=None, gaps=0.0, cov_type="unadjusted", **kw
):
    data = draw_var(rng, 1, n_dates, slopes(effect, own), variance=variance)
    data.loc[1 : n_dates - 2, "y"] = data["y"].mask(rng.random(n_dates) < gaps)
    res = pdyn.granger_var("y + x ~ 1", data, time="t", **kw).fit(cov_type=cov_type)
    return [res.granger("x", "y").pvalue < LEVEL]


def arch(last):
    return 0.5 + 0.3 * last[:, 1:] ** 2


def size_and_power(test, options, effect, reps):
    size = rates(partial(test, effect=0.0, **options), reps)
    power = rates(partial(test, effect=effect, **options), reps // 4)
    return pd.concat({"size": size, "power": power})


def series():
    designs = {
        "T=50": {"n_dates": 50},
        "T=200": {},
        "lags='bic'": {"lags": "bic", "max_lags": 8},
        "lags='lr'": {"lags": "lr", "max_lags": 8},
        "changing variance": {"variance": arch},
        "changing variance, robust": {"variance": arch, "cov_type": "robust"},
        "10% of y missing": {"gaps": 0.1},
        "10% of y filled": {"gaps": 0.1, "fill": "kalman"},
    }
    rows = {
        name: size_and_power(series_test, {"n_dates": 200} | options, 0.2, 1000)
        for name, options in designs.items()
    }
    # With an effect of x, this system would explode, so it has no power to measure.
    unit_root = partial(series_test, n_dates=200, effect=0.0, own=1.0)
    rows["unit root in y"] = pd.concat({"size": rates(unit_root, 1000)})
    show("Series: F test of x on y", rows)


def panel_test(rng, n_entities, effect, n_dates=10, own=0.5, steps=2, **options):
    data = draw_var(rng, n_entities, n_dates, slopes(effect, own))
    res = pdyn.granger_var("y + x ~ 1", data, **KEYS, **options).fit(steps)
    return {"granger": res.granger("x", "y").pvalue < LEVEL, "hansen": res.hansen.pvalue < LEVEL}


def panel():
    designs = {
        "N=200": {},
        "N=50": {"n_entities": 50},
        "N=200, all levels": {"collapse": False},
        "N=200, depth=2": {"depth": 2},
        "N=200, depth=2, collapse": {"depth": 2, "collapse": True},
        "N=200, depth=2, fd": {"depth": 2, "transform": "fd"},
        "N=200, bod": {"instruments": "bod"},
        "N=200, depth=2, own lag 0.9": {"depth": 2, "own": 0.9},
        "N=50, all levels": {"n_entities": 50, "collapse": False},
        "N=50, all levels, one step": {"n_entities": 50, "steps": 1, "collapse": False},
        "N=50, depth=2, collapse": {"n_entities": 50, "depth": 2, "collapse": True},
    }
    rows = {
        name: size_and_power(panel_test, {"n_entities": 200} | options, 0.1, 500)
        for name, options in designs.items()
    }
    show("Panel VAR, T=10: Wald test of x on y, and Hansen's test", rows)


def heterogeneous_tests(rng, latest_start=0, **design):
    data = draw_heterogeneous(rng, **design)
    if latest_start:
        data = data[
            data["t"] >= rng.integers(latest_start + 1, size=design["n_entities"])[data["id"]]
        ]
    dh = pdyn.dumitrescu_hurlin("y ~ x", data, **KEYS, reps=TEST_DRAWS, seed=rng)
    jks = pdyn.juodis_karavias_sarafidis("y ~ x", data, **KEYS, reps=TEST_DRAWS, seed=rng)
    pvalues = {
        "Z-bar": dh.zbar_pvalue,
        "Z-tilde": dh.asymptotic_pvalue,
        "DH boot": dh.pvalue,
        "JKS": jks.asymptotic_pvalue,
        "JKS boot": jks.pvalue,
    }
    return {name: pvalue <= LEVEL for name, pvalue in pvalues.items()}


def heterogeneous():
    designs = {
        "T=30": {},
        "T=30, factor": {"factor": 0.5},
        "T=30, correlated shocks": {"correlation": 0.5},
        "T=15 to 30": {"latest_start": 15},
        "T=10": {"n_dates": 10},
        "T=10, correlated shocks": {"n_dates": 10, "correlation": 0.5},
    }
    base = {"n_entities": 30, "n_dates": 30}
    rows = {
        name: size_and_power(heterogeneous_tests, base | options, 0.15, 400)
        for name, options in designs.items()
    }
    show("Heterogeneous panels, N=30", rows)


def covered(rng, n_entities, n_dates, bands, **options):
    """Say how many bands hold the true responses of y and x to a shock in y, and one share."""
    coefs = slopes(0.2)
    data = draw_var(rng, n_entities, n_dates, coefs, exog=1.0)
    keys = KEYS if n_entities > 1 else {"time": "t"}
    res = pdyn.granger_var("y + x ~ z", data, **keys, **options).fit()
    powers = [np.linalg.matrix_power(coefs, h) for h in range(5)]
    responses = np.array(powers) @ np.linalg.cholesky(SIGMA)
    squares = (responses[:4] ** 2).sum(axis=0)
    share = squares[0, 1] / squares[0].sum()
    how = (
        {"bands": "delta"}
        if bands == "delta"
        else {"reps": BAND_DRAWS, "seed": int(rng.integers(2**31))}
    )
    irf, fevd = res.irf(4, **how), res.fevd(4, **how).loc["x", "y", 4]
    inside = (as_array(irf, "lower") <= responses) & (responses <= as_array(irf, "upper"))
    found = {f"h={h}": inside[h, :, 0].mean() for h in HORIZONS}
    return found | {"share": fevd["lower"] <= share <= fevd["upper"]}


def bands():
    designs = {
        "series, T=50": {"n_entities": 1, "n_dates": 50},
        "series, T=200": {"n_entities": 1, "n_dates": 200},
        "panel, depth=2": {"n_entities": 200, "n_dates": 10, "depth": 2},
    }
    rows = {
        f"{name}, {method}": rates(partial(covered, bands=method, **options), reps)
        for name, options in designs.items()
        for method, reps in (("delta", 500), ("bootstrap", 200))
    }
    show("Coverage of 95% bands", rows)


def stata_covered(rng, n_entities, fit=(), **options):
    """Say whether the interval of y's own lag, and the bands of z's multipliers, hold the truth."""
    coefs, effect = slopes(0.1), 0.5
    data = draw_var(rng, n_entities, 10, coefs, exog=effect)
    res = pdyn.granger_var("y + x ~ z", data, **KEYS, **options).fit(**dict(fit))
    lower, upper = res.conf_int().loc["y:L.y"]
    found = {"own lag": lower <= coefs[0, 0] <= upper}
    path = res.multipliers("z", max(HORIZONS)).loc["z", "y"]
    for h in HORIZONS:
        truth = effect * np.linalg.matrix_power(coefs, h)[0].sum()
        found[f"multiplier, h={h}"] = path.loc[h, "lower"] <= truth <= path.loc[h, "upper"]
    return found


def stata():
    differenced = {"n_entities": 200, "stata": True, "transform": "fd", "instlags": "2/3"}
    designs = {
        "our defaults, N=200": {"n_entities": 200},
        "instlags='1/3', N=200": {"n_entities": 200, "stata": True, "instlags": "1/3"},
        "instlags='1/3', N=50": {"n_entities": 50, "stata": True, "instlags": "1/3"},
        "differences": differenced,
        "the same, clustered": differenced | {"fit": {"cov_type": "clustered", "clusters": "id"}},
    }
    rows = {name: rates(partial(stata_covered, **kw), 300) for name, kw in designs.items()}
    rows["our defaults, N=50"] = rates(partial(stata_covered, n_entities=50), 1000)
    show("Coverage of pvar's intervals, and of the multipliers' bands", rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (series, panel, heterogeneous, bands, stata)}
    for name in sys.argv[1:] or studies:
        studies[name]()
