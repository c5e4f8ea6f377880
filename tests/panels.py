"""Small simulated panels, and ways to fit them."""

import numpy as np
import pandas as pd

from paneldyn.errors import silenced

KEYS = {"entity": "id", "time": "t"}
FIRMS = {"entity": "firm", "time": "year"}
GMM = ["dfiv", "dfgmm", "difference_gmm", "level_gmm", "system_gmm", "forward_system_gmm"]
LINEAR = ["within", *GMM]


def draw_panel(seed=0, n_entities=60, n_dates=7, absent=0.0, missing=0.0):
    """Draw y = 0.5 L.y + x + 0.5 z + effect + error, then lose rows and blank values at random."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(size=n_entities)
    y, x, rows = effect, effect / 2, []
    for date in range(-5, n_dates):
        z, v, shock, error = rng.normal(size=(4, n_entities))
        x = 0.5 * x + 0.25 * effect + shock
        y = 0.5 * y + x + 0.5 * z + effect + error
        rows.append(pd.DataFrame({"t": date, "y": y, "x": x, "z": z, "v": v + shock}))
    data = pd.concat(rows[5:]).rename_axis("id").reset_index().sort_values(["id", "t"])
    for name in "yxzv":
        data[name] = data[name].mask(rng.random(len(data)) < missing)
    data["group"] = data["id"] // 2
    return data[rng.random(len(data)) >= absent].reset_index(drop=True)


def quietly(function, *args, **kwargs):
    """Call a function whose warnings are not what the test is about."""
    with silenced():
        return function(*args, **kwargs)


def textbook(name):
    """Return the option that keeps an estimator from choosing its own instruments."""
    return {} if name == "dfiv" else {"depth": 1} if name == "dfgmm" else {"collapse": False}


def figures_of(res):
    """List the estimates, errors, counts and tests of a linear estimator."""
    figures = [*res.params, *res.bse, res.nobs, res.n_entities]
    if hasattr(res, "sargan"):
        tests = [res.sargan, res.hansen, res.ar_test(1), res.ar_test(2)]
        figures += [res.n_instruments, *(test.stat for test in tests)]
    return np.array(figures)
