"""How often 5% tests after `within` reject a true null, by covariance.

python scripts/cluster_simulations.py {few,corrections,common} [draws]

Every series of an entity's own is an AR(1) with the root 0.5, and the tested slope is zero.

few
    A policy that 3 or 6 of 50 entities take up halfway through 10 dates; and 60 entities in 6 to 12
    clusters, whose sizes differ tenfold and which share half of the variance of x and of the error.
    The weights are lognormal by entity. They say nothing of the errors, or are their precision.
corrections
    The policy in 3 entities, beside a lag of y with independent errors, on 20 dates.
common
    50 entities load differently on common shocks in x and in the error, so time effects do not
    remove them.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import paneldyn as pdyn

N_ENTITIES, BURN_IN = 50, 20
FORMULA = "y ~ x + TimeEffects"
COVARIANCES = {
    "by entity": {},
    "entity and date": {"cov_type": "clustered", "clusters": ["id", "t"], "small": True},
    "Driscoll-Kraay": {"cov_type": "driscoll_kraay", "small": True},
    "cosines": {"cov_type": "cosine"},
}


def series(rng, count, n_dates):
    return lfilter([1], [1, -0.5], rng.normal(size=(count, BURN_IN + n_dates)))[:, BURN_IN:]


def frame(**columns):
    shape = columns["y"].shape
    index = pd.MultiIndex.from_product(map(range, shape), names=["id", "t"])
    return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index)


def policy(n_treated, n_dates):
    return 1.0 * np.outer(np.arange(N_ENTITIES) < n_treated, np.arange(n_dates) >= n_dates // 2)


def rejections(model, **options):
    """Say whether the plain errors and the default reject, and whether the default gives a test."""
    plain, default = (model.fit(small=small, **options).pvalues["x"] for small in (False, None))
    return {"small=False": plain < 0.05, "CR2": default < 0.05, "no test": np.isnan(default)}


def few(rng):
    for kind, count in [("policy", 3), ("policy", 6), ("clusters", 6), ("clusters", 12)]:
        x, y, g, options = policy(count, 10), series(rng, N_ENTITIES, 10), np.zeros(1), {}
        if kind == "clusters":
            ends = np.cumsum(np.geomspace(1, 10, count))
            g = np.searchsorted(60 * ends / ends[-1], np.arange(60) + 0.5)
            x, y = (series(rng, 60, 10) + series(rng, count, 10)[g] for _ in "xy")
            options = {"cov_type": "clustered", "clusters": "g"}
        w = rng.lognormal(size=(len(y), 1))
        for weights, errors in {"none": y, "sampling": y, "precision": y / np.sqrt(w)}.items():
            data = frame(y=errors, x=x, w=w, g=g[:, None])
            model = pdyn.within(FORMULA, data, weights=None if weights == "none" else "w")
            yield {"case": f"{kind} {count}, weights: {weights}"} | rejections(model, **options)


def corrections(rng):
    data = frame(y=series(rng, N_ENTITIES, 21), x=policy(3, 21))
    for correction in ("moments", "jackknife"):
        if correction == "jackknife":  # it needs a regressor that varies in both halves
            data = data.assign(x=1.0 * data.eval("id < 3 and t % 10 > 4"))
        model = pdyn.within("y ~ L.y + x + TimeEffects", data, correction=correction)
        yield {"case": correction} | rejections(model)


def common(rng):
    for n_dates in (10, 25, 45):
        loadings = rng.normal(size=(N_ENTITIES, 1))
        y, x = (series(rng, N_ENTITIES, n_dates) + loadings * series(rng, 1, n_dates) for _ in "yx")
        model = pdyn.within(FORMULA, frame(y=y, x=x))
        tests = {name: model.fit(**options).pvalues["x"] for name, options in COVARIANCES.items()}
        yield {"case": f"{n_dates} dates"} | {name: not p >= 0.05 for name, p in tests.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pdyn.errors.PanelWarning)
    study = {"few": few, "corrections": corrections, "common": common}[sys.argv[1]]
    draws, rng = int(sys.argv[2]) if sys.argv[2:] else 400, np.random.default_rng(0)
    table = pd.DataFrame(row for _ in range(draws) for row in study(rng))
    print(f"Per cent of {draws} draws\n{(100 * table.groupby('case', sort=False).mean()).round(1)}")
