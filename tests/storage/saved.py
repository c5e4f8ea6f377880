"""Small fits of every estimator, and the figures that their saved files must give back.

`python -m tests.storage.saved FOLDER` stores them. Run it for each new format version, and never
replace the files of a released one.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, NotApplicableError, PanelDataError, silenced
from paneldyn.storage.saveable import to_record
from tests.panels import KEYS, LINEAR, draw_panel

FOLDER = Path(__file__).parents[1] / "data" / "saved"
PANEL = draw_panel(n_entities=40, n_dates=8).assign(kind=lambda d: np.where(d["v"] > 0, "a", "b"))
LONG = draw_panel(n_entities=8, n_dates=24)
SERIES = draw_panel(n_entities=1, n_dates=60)
RICH = "y ~ L.y + center(x) + np.exp(z) + C(kind) + TimeEffects"


class Case(NamedTuple):
    estimator: str
    formula: str
    options: dict = {}  # noqa: RUF012
    fit: dict = {}  # noqa: RUF012
    data: pd.DataFrame = PANEL


def with_text_ids(data):
    return data.assign(id=[f"région {number}" for number in data["id"]])


def with_dates(data, kind):
    quarters = pd.period_range("2001Q1", periods=60, freq="Q")[data["t"]]
    dates = {
        "periods": quarters,
        "text": quarters.astype(str),
        "datetimes": quarters.to_timestamp(),
        "zone": quarters.to_timestamp().tz_localize("Europe/Paris"),
        "utc": quarters.to_timestamp().tz_localize("UTC"),
        "seasons": pd.Categorical.from_codes(data["t"] % 8, list("hgfedcba"), ordered=True),
    }
    return data.assign(t=dates[kind])


DRAWS = {"cov_type": "bootstrap", "reps": 5, "seed": 1}
CLUSTERS = {"cov_type": "clustered", "clusters": "group"}
TWO_WAYS = {"cov_type": "clustered", "clusters": ["id", "t"]}
WEIGHTED = PANEL.assign(w=1 + PANEL["id"] % 3, sector=PANEL["id"] % 2)
EVENTS = PANEL.assign(treated=(PANEL["t"] > 2 + PANEL["id"] % 8).astype(int))
BY_GROUP = "y ~ L.y + x + C(sector):TimeEffects"
SELECTION = {"subset": "t > 1 or id < 20", "weights": "w"}
GAPS = SERIES.assign(y=SERIES["y"].mask(SERIES["t"].isin([20, 41])))
TWO_STEPS = {"steps": 2}  # with a singular weight, a fit takes the second step only if told to
PLAIN = {"correction": None}
ALL_LAGS = {"collapse": False}
CASES = {name: Case(name, RICH) for name in LINEAR} | {
    "level_gmm": Case("level_gmm", RICH, ALL_LAGS),
    **{
        name: Case(name, RICH, ALL_LAGS, TWO_STEPS)
        for name in ("difference_gmm", "system_gmm", "forward_system_gmm")
    },
    "fivu": Case("fivu", "y ~ L.y + x", {"depth": 2}),
    "fivr": Case("fivr", "y ~ L.y + x", {"depth": 2, "factors": "auto"}),
    "quasi_difference_gmm": Case("quasi_difference_gmm", "y ~ z"),
    "mean_group": Case("mean_group", "y ~ L.y + z", {"correction": "kp1"}),
    "panel_var": Case("granger_var", "y + x ~ z", {"depth": 1}),
    "series_var": Case("granger_var", "y + x ~ z", {"lags": "bic", "max_lags": 2}, data=SERIES),
    "bootstrap": Case("system_gmm", "y ~ L.y + x", {"collapse": True}, DRAWS),
    "clusters": Case("difference_gmm", "y ~ L.y + x", {"collapse": True}, CLUSTERS),
    "text_ids": Case("mean_group", "y ~ L.y + x", PLAIN, DRAWS, with_text_ids(PANEL)),
    "text_dates": Case("fivr", "y ~ L.y + x", {"depth": 2}, data=with_dates(PANEL, "text")),
    "datetimes": Case("dfgmm", RICH, data=with_text_ids(with_dates(PANEL, "datetimes"))),
    "periods": Case(
        "level_gmm", "y ~ L.y + x", {"levels": "kr"} | ALL_LAGS, data=with_dates(PANEL, "periods")
    ),
    "zone": Case(
        "forward_system_gmm", "y ~ L.y + x", ALL_LAGS, TWO_STEPS, with_dates(PANEL, "zone")
    ),
    "seasons": Case("within", "y ~ L.y + bs(x, df=4)", data=with_dates(PANEL, "seasons")),
    "trends": Case("dfiv", "y ~ L.y + standardize(x) + EntityTrends", fit={"small": True}),
    "given_ratio": Case(
        "forward_system_gmm", "y ~ L.y + x", {"variance_ratio": 2.0} | ALL_LAGS, TWO_STEPS
    ),
    "start": Case("fivu", "y ~ L.y + x", {"depth": 2}, {"start": [0.5, 1.0]} | DRAWS),
    "cce": Case("mean_group", "y ~ L.y + x", {"cce": True, "cce_lags": 2} | PLAIN, CLUSTERS, LONG),
    "var_clusters": Case("granger_var", "y + x ~ 1", {"depth": 2, "collapse": True}, CLUSTERS),
    "kalman": Case("granger_var", "y + x ~ 1", {"fill": "kalman"}, DRAWS, with_dates(GAPS, "utc")),
    "selection": Case("system_gmm", BY_GROUP, SELECTION | {"collapse": True}, data=WEIGHTED),
    "absorbed": Case("within", BY_GROUP, SELECTION, TWO_WAYS, WEIGHTED),
    "pooled": Case("pooled", "y ~ x + z | iv(v + L.v + z)", fit={"cov_type": "driscoll_kraay"}),
    "moments": Case("within", "y ~ L.y + x", {"correction": "moments"}),
    "jackknife": Case("within", "y ~ L.y + x", {"correction": "jackknife"}, DRAWS, LONG),
    "projections": Case("local_projections", "y ~ x + L.y", {"horizons": 2}, data=LONG),
    "pooled_mean_group": Case("pooled_mean_group", "D.y ~ L.y + x + D.x", PLAIN, data=LONG),
    "pooled_cce": Case("pooled_cce", "y ~ x + z", data=LONG),
    "doubly": Case("dfgmm", "y ~ L.y + x", fit={"cov_type": "doubly_corrected"}),
    "nonlinear": Case(
        "difference_gmm",
        "y ~ L.y + x | gmm(y, 2, 3) + iv(x) + ahn_schmidt(collapse=True)",
        {"collapse": True},
        {"steps": "cue"},
    ),
    "known_trend": Case("quasi_difference_gmm", "y ~ x + z + EntityTrends"),
    "default_system": Case("system_gmm", "y ~ L.y + x + TimeEffects"),
    "default_forward": Case("forward_system_gmm", "y ~ L.y + x"),
    "default_dfgmm": Case("dfgmm", "y ~ L.y + x + TimeEffects"),
    "default_var": Case("granger_var", "y + x ~ 1"),
    "default_within": Case("within", "y ~ L.y + x + TimeEffects"),
    "default_mean_group": Case("mean_group", "y ~ L.y + x", data=LONG),
    "default_pooled_mean_group": Case("pooled_mean_group", "D.y ~ L.y + x + D.x", data=LONG),
    "default_pooled_cce": Case("pooled_cce", "y ~ L.y + x", data=LONG),
    "dols": Case("cointegrating_regression", "y ~ x + TimeEffects", data=LONG),
    "fmols": Case(
        "cointegrating_regression", "y ~ x + z", {"method": "fmols", "pooled": True}, data=LONG
    ),
    "amg": Case("mean_group", "y ~ x", {"amg": True}, {"robust_mean": True}, LONG),
    "pvar": Case("granger_var", "y + x ~ z", {"stata": True, "instlags": "1/2"}),
    "levels": Case("within", "y ~ x + absorb(kind)"),
    "threshold": Case("threshold", "y ~ x + z", {"by": "v", "switching": "x"}, {"reps": 19}),
    "events": Case("lp_did", "y ~ treated", {"horizons": (-2, 1)}, data=EVENTS),
    "shocks": Case(
        "local_projections", "y ~ x + z", {"shock": ["x", "z"], "horizons": (-1, 1)}, data=LONG
    ),
    "cosine": Case("within", "y ~ x + z", fit={"cov_type": "cosine"}, data=LONG),
    "chosen_lags": Case("granger_var", "y + x ~ 1", {"lags": [1, 3]}, data=SERIES),
}


def fit(name):
    estimator, formula, options, fit_options, data = CASES[name]
    keys = KEYS if data["id"].nunique() > 1 else {"time": "t"}
    with silenced():
        return getattr(pdyn, estimator)(formula, data, **keys, **options).fit(**fit_options)


def figures(res, name):
    """Read everything that results offer without their data."""
    new_rows = (PANEL if name == "series_var" else CASES[name].data)[:8]
    readers = {
        "params": lambda: res.params,
        "bse": lambda: res.bse,
        "pvalues": lambda: res.pvalues,
        "nobs": lambda: [res.nobs, res.sample.given],
        "hansen": lambda: res.hansen.stat,
        "sargan": lambda: res.sargan.stat,
        "ar_test": lambda: res.ar_test(3).stat,
        "diff_hansen": lambda: res.diff_hansen().select_dtypes("number"),
        "instrument_strength": lambda: res.instrument_strength(),
        "variance_ratio": lambda: res.variance_ratio,
        "long_run": lambda: res.long_run()[["estimate", "std_error", "pvalue", "lower", "upper"]],
        "factors": lambda: res.factors,
        "minima": lambda: res.minima,
        "sigma": lambda: res.sigma,
        "entity_params": lambda: res.entity_params[:3],
        "bootstrap_params": lambda: [] if res.bootstrap_params is None else res.bootstrap_params,
        "granger": lambda: res.granger()["stat"],
        "irf": lambda: res.irf(2),
        "predict": lambda: [] if "cce" in name else res.predict(new_rows),
        "finite_sample_bias": lambda: res.finite_sample_bias(),
        "rsquared_adj": lambda: [res.rsquared, res.rsquared_adj],
        "first_stage": lambda: res.first_stage(),
        "uncorrected_params": lambda: res.uncorrected_params,
        "strict_exogeneity": lambda: res.strict_exogeneity.stat,
        "response": lambda: res.response() if name == "projections" else [],
    }
    if isinstance(res, pdyn.CointegratingResults):  # whose slopes by entity go with the data
        del readers["entity_params"], readers["predict"]
    if name == "levels":  # absorbed levels may be ids, so they go with the data too
        del readers["predict"]
    found = {}
    for key, read in readers.items():
        # Not every fit has every figure. The tests ask a file for all that its fit had.
        with silenced(), suppress(NotApplicableError, IdentificationError, PanelDataError):
            if hasattr(res, key):
                found[key] = read()
    return {key: np.ravel(values).astype(float).tolist() for key, values in found.items()}


def layout(results):
    """List the attributes of each class that the records of some results hold."""
    found = {}

    def visit(node):
        if isinstance(node, dict) and node.get("type") == "object":
            found.setdefault(node["class"], set()).update(node["state"])
        if isinstance(node, dict | list):
            for part in node.values() if isinstance(node, dict) else node:
                visit(part)

    for res in results:
        with silenced():
            res._compute_stored()  # else a record holds only the diagnostics that were asked for
        visit(to_record(res))
    return found


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    fits = {name: fit(name) for name in sys.argv[2:] or CASES}
    for name, res in fits.items():
        res.save(folder / f"{name}.pickle")
        res.save(folder / f"{name}.bare.pickle", remove_data=True)
    lines = (f'"{name}": {json.dumps(figures(res, name))}' for name, res in fits.items())
    (folder / "figures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
