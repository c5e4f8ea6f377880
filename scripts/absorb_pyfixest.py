"""Write a panel with singletons to tests/data, with pyfixest's estimates on it.

Run it in an environment that has pyfixest:

    python scripts/absorb_pyfixest.py
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest as pf

DATA = Path(__file__).parents[1] / "tests" / "data"
BY_ENTITY = {"CRV1": "id"}, {"small": True}
BY_FIRM = {"CRV1": "g"}, {"cov_type": "clustered", "clusters": "g", "small": True}
CLASSICAL = "iid", {"cov_type": "unadjusted", "small": True}
# Our estimator and formula, pyfixest's formula, the weights, and both sides' covariance.
CASES = {
    "one": ("pooled", "y ~ x + v + absorb(g)", "y ~ x + v | g", None, BY_ENTITY),
    "classical": ("within", "y ~ x + v + absorb(g)", "y ~ x + v | id + g", None, CLASSICAL),
    "nested": ("within", "y ~ x + absorb(g) + TimeEffects", "y ~ x | id + g + t", None, BY_FIRM),
    "crossed": (
        "within",
        "y ~ x + absorb(g) + absorb(s:t)",
        "y ~ x | id + g + s^t",
        "w",
        BY_ENTITY,
    ),
    "2sls": (
        "within",
        "y ~ x + v + absorb(g) | iv(z + v)",
        "y ~ v | id + g | x ~ z",
        "w",
        BY_ENTITY,
    ),
}


def draw():
    rng, n = np.random.default_rng(0), 360
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 6), "t": np.tile(np.arange(6), 60)})
    firms = rng.geometric(0.06, n)
    data["g"], data["s"] = [f"firm {firm}" for firm in firms], rng.integers(3, size=n)
    data["z"], data["v"], data["w"] = *rng.normal(size=(2, n)), rng.uniform(0.5, 2, n)
    data["x"] = 2 * data["z"] + np.sin(firms) + rng.normal(size=n)
    data["y"] = data["x"] - data["v"] + np.sin(firms) + data["id"] / 20 + rng.normal(size=n)
    return data[rng.random(n) < 0.75].round(3).reset_index(drop=True)


def estimates(data):
    for name, (estimator, formula, theirs, weights, (vcov, options)) in CASES.items():
        fit = pf.feols(
            theirs, data, vcov=vcov, weights=weights, fixef_rm="singleton", fixef_tol=1e-12
        )
        yield {
            "name": name,
            "estimator": estimator,
            "formula": formula,
            "weights": weights,
            "fit": options,
            "nobs": len(fit.resid()),
            "names": list(fit.coef().index),
            "params": list(fit.coef()),
            "bse": list(fit.se()),
            "source": f"pyfixest {pf.__version__}: {theirs}",
        }


if __name__ == "__main__":
    data = draw()
    data.to_csv(DATA / "absorb.csv", index=False)
    cases = ",\n".join(map(json.dumps, estimates(data)))
    (DATA / "absorb_pyfixest.json").write_text(f"[\n{cases}\n]\n", "utf-8")
