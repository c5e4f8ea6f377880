"""One small fit of every estimator, for the tests of saving.

`python -m tests.saved` stores them for a new format version. Run it with the oldest pandas that
the package allows, and never replace the files of a released version.
"""

import json
from pathlib import Path

import numpy as np

import paneldyn as pdyn
from paneldyn.errors import silenced
from paneldyn.results.storage import FORMAT_VERSION
from tests.panels import KEYS, LINEAR, draw_panel

FOLDER = Path(__file__).parent / "data" / "saved"
PANEL = draw_panel(n_entities=40, n_dates=8).assign(kind=lambda d: np.where(d["v"] > 0, "a", "b"))
SERIES = draw_panel(n_entities=1, n_dates=60)
RICH = "y ~ L.y + center(x) + np.exp(z) + C(kind) + TimeEffects"
MODELS = {name: (name, RICH, {}) for name in LINEAR} | {
    "fivu": ("fivu", "y ~ L.y + x", {"depth": 2}),
    "fivr": ("fivr", "y ~ L.y + x", {"depth": 2, "factors": "auto"}),
    "quasi_difference_gmm": ("quasi_difference_gmm", "y ~ z", {}),
    "mean_group": ("mean_group", "y ~ L.y + z", {"correction": "kp1"}),
    "panel_var": ("granger_var", "y + x ~ z", {"depth": 1}),
    "series_var": ("granger_var", "y + x ~ z", {"lags": "bic", "max_lags": 2}),
}
FAMILIES = ["within", "dfgmm", "system_gmm", "forward_system_gmm", "fivr", "mean_group"]
FAMILIES += ["panel_var", "series_var"]


def fit(name):
    estimator, formula, options = MODELS[name]
    data, keys = (SERIES, {"time": "t"}) if name == "series_var" else (PANEL, KEYS)
    with silenced():
        return getattr(pdyn, estimator)(formula, data, **keys, **options).fit()


def figures(res):
    """Read everything that results offer without their data."""
    readers = {
        "params": lambda: res.params,
        "bse": lambda: res.bse,
        "pvalues": lambda: res.pvalues,
        "nobs": lambda: [res.nobs, res.sample.given],
        "hansen": lambda: res.hansen.stat,
        "sargan": lambda: res.sargan.stat,
        "ar_test": lambda: res.ar_test(3).stat,
        "diff_hansen": lambda: res.diff_hansen(),
        "instrument_strength": lambda: res.instrument_strength(),
        "long_run": lambda: res.long_run(),
        "factors": lambda: res.factors,
        "granger": lambda: res.granger()["stat"],
        "irf": lambda: res.irf(2),
        "predict": lambda: res.predict(PANEL[:8]),
    }
    with silenced():
        found = {name: read() for name, read in readers.items() if hasattr(res, name)}
    return {name: np.ravel(values).astype(float).tolist() for name, values in found.items()}


if __name__ == "__main__":
    folder = FOLDER / f"format{FORMAT_VERSION}"
    folder.mkdir(parents=True)
    fits = {name: fit(name) for name in FAMILIES}
    for name, res in fits.items():
        res.save(folder / f"{name}.pickle")
        res.save(folder / f"{name}.bare.pickle", remove_data=True)
    lines = (f'"{name}": {json.dumps(figures(res))}' for name, res in fits.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
