"""Measure the coverage of lp_did, for docs/event-studies.md.

Run it as `python -m scripts.lp_did_simulations`. Each panel has 50 entities and 16 dates. The
noise is an AR(1) with root 0.5, and the effect of entry is h + 1 at horizon h, up to 3.
"""

import numpy as np
import pandas as pd

import paneldyn as pdyn

N_ENTITIES, N_DATES, N_SAMPLES = 50, 16, 400
EFFECTS = np.array([1, 2, 3, 3])
# The treated entities, the dates at which they may enter, the formula and its options.
DESIGNS = {
    "3 treated": (3, (6, 12), "y ~ treat", {}),
    "6 treated": (6, (6, 12), "y ~ treat", {}),
    "25 treated": (25, (6, 12), "y ~ treat", {}),
    "47 treated at one date": (47, (8, 9), "y ~ treat", {}),
    "6 treated, with a covariate": (6, (6, 12), "y ~ treat + L.x", {}),
    "6 treated, for 5 dates": (6, (6, 12), "y ~ treat", {"settle": 2}),
}


def draw(rng, n_treated, entry_dates, ends):
    shape, dates = (N_ENTITIES, N_DATES), np.arange(N_DATES)
    since = dates - rng.integers(*entry_dates, size=(N_ENTITIES, 1))
    treat = (since >= 0) & (np.arange(N_ENTITIES) < n_treated)[:, None] & ((since < 5) | (not ends))
    x, noise = rng.normal(size=(2, *shape))
    for date in dates[1:]:
        noise[:, date] += 0.5 * noise[:, date - 1] + 0.5 * x[:, date - 1]
    y = treat * np.minimum(since + 1, 3) + noise + rng.normal(size=N_DATES)
    index = pd.MultiIndex.from_product(map(range, shape), names=["id", "t"])
    return pd.DataFrame({"y": y.ravel(), "treat": 1 * treat.ravel(), "x": x.ravel()}, index)


def covers(res):
    lower, upper = res.conf_int().loc["h2"]
    return lower <= EFFECTS[2] <= upper


def band_covers(res):
    """Say whether the simultaneous band holds the whole path, which is zero before entry."""
    band, path = res.response(bands="simultaneous"), np.r_[0, 0, 0, EFFECTS]
    return ((band["lower"] <= path) & (path <= band["upper"])).all()


def outcomes(data, formula, options):
    res, stata = (
        pdyn.lp_did(formula, data, horizons=(-3, 3), stata=stata, **options).fit()
        for stata in (False, True)
    )
    pooled, test = res.pooled_effect, res.pretrend_test
    return {
        "h2": covers(res),
        "h2, Stata": covers(stata),
        "pooled": pooled["lower"] <= EFFECTS.mean() <= pooled["upper"],
        "band": band_covers(res),
        "pre-trends": test.pvalue < 0.05 if test.available else np.nan,
    }


if __name__ == "__main__":
    for seed, (name, (n_treated, entry_dates, formula, options)) in enumerate(DESIGNS.items()):
        rng = np.random.default_rng(seed)
        panels = (draw(rng, n_treated, entry_dates, "settle" in options) for _ in range(N_SAMPLES))
        shares = pd.DataFrame([outcomes(data, formula, options) for data in panels]).mean()
        print(name, (100 * shares).round().to_dict(), flush=True)
