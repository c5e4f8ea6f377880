"""One awkward fit of each estimator, and every figure of its results with the figure's labels."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.errors import silenced
from tests.panels import KEYS, draw_panel
from tests.storage.every_figure import REFUSALS, calls, numbers

SPELLING = {"y": "y", "x": "x + L.x", "zw": "z:w"}
ARDL = "{y} ~ L.y + {x} + {zw}"
DATED = ARDL + " + TimeEffects"
OUTSIDE = DATED + " | iv(L(0:2).x + z:w) + gmm(v, 1, 2)"
OWN_LAGS = DATED + " | gmm(y, 2, 3) + iv(L(0:3).x + z:w)"
SYSTEM = "y + x ~ {zw} + TimeEffects"
UNBROKEN = {"gaps": "longest"}
NO_LAGS_OF_Y = {"auto_instruments": False}


class Case(NamedTuple):
    """A fit, and what its method removes.

    `removes` lists the constants, by "date" and by "entity", that leave the equation and the
    instruments. An origin leaves with either, or else is listed alone. The variable v is never
    shifted, so v may be an instrument in levels with holes, which does depend on its origin.

    A stated `depth` asks for the estimator as it is published, and two of those keep a constant in
    their instruments. Forward system GMM has lagged levels, but dummies only for the sum of its two
    equations. DFGMM's backward deviations of a date's constants differ between entities that start
    at other dates. tests/gmm/test_double_filter.py shows both on the published formulas.
    """

    estimator: str
    formula: str
    removes: str
    options: dict = {}  # noqa: RUF012
    panel: str = "ragged"


CASES = {
    "pooled": Case("pooled", DATED, "date"),
    "pooled iv": Case("pooled", DATED + " | iv(L(0:2).x + z:w + L.v)", "date", {"weights": "size"}),
    "within": Case("within", DATED, "date entity", {"weights": "size"}),
    "within moments": Case("within", DATED, "date entity", {"correction": "moments"}, "even"),
    "within jackknife": Case("within", DATED, "date entity", {"correction": "jackknife"}, "long"),
    "projections": Case(
        "local_projections",
        "y ~ x + L.y + {zw} + TimeEffects",
        "date entity",
        {"shock": "x", "horizons": 1},
    ),
    "events": Case(
        "lp_did", "y ~ treat + D.x + L.D.y + {zw}", "date entity", {"horizons": (-3, 1)}
    ),
    "threshold": Case(
        "threshold",
        "y ~ x + {zw} + TimeEffects",
        "date entity",
        {"by": "L.v", "switching": "z:w", "thresholds": 2},
    ),
    "difference fd": Case("difference_gmm", OUTSIDE, "date entity", NO_LAGS_OF_Y),
    "difference fod": Case("difference_gmm", OWN_LAGS, "date", {"transform": "fod"}, "even"),
    "system": Case("system_gmm", DATED, "date", {"depth": 1}, "even"),
    "level": Case("level_gmm", DATED, "date", {"depth": 1}, "even"),
    "forward system": Case("forward_system_gmm", DATED, "", {"depth": 1}, "even"),
    "default difference": Case("difference_gmm", DATED, "date"),
    "default system": Case("system_gmm", DATED, "date", {"weights": "size"}),
    "default system, no dates": Case("system_gmm", ARDL, "origin"),
    "default system, C(t)": Case("system_gmm", ARDL + " + C(t)", "date"),
    "default level": Case("level_gmm", DATED, "date"),
    "default forward": Case("forward_system_gmm", DATED + " | endog(x) + exog(z:w)", "date"),
    "dfiv": Case("dfiv", DATED, "date entity"),
    "dfiv trends": Case("dfiv", DATED + " + EntityTrends", "date entity", {"weights": "size"}),
    "dfgmm": Case("dfgmm", DATED, "date entity"),
    "dfgmm stated": Case("dfgmm", DATED, "entity", {"depth": 1}),
    "fivu": Case("fivu", DATED, "date", {"depth": 3}, "factor"),
    "fivr": Case("fivr", DATED, "date", {"depth": 3}, "factor"),
    "quasi difference": Case(
        "quasi_difference_gmm", "y ~ x + {zw}", "date", {"balanced": True}, "factor"
    ),
    "mean group": Case("mean_group", ARDL, "entity", panel="long"),
    "mean group cce": Case("mean_group", ARDL, "entity", {"cce": True, "cce_lags": 1}, "long"),
    "pooled mean group": Case("pooled_mean_group", ARDL, "entity", panel="long"),
    "pooled cce": Case("pooled_cce", ARDL, "entity", {"cce_lags": 1}, "long"),
    "dols": Case("cointegrating_regression", "y ~ x + {zw}", "entity", UNBROKEN, "long"),
    "pooled fmols": Case(
        "cointegrating_regression",
        "y ~ x + {zw} + TimeEffects",
        "date entity",
        UNBROKEN | {"method": "fmols", "pooled": True},
        "long",
    ),
    "var fd": Case("granger_var", SYSTEM, "date", {"depth": 1, "transform": "fd"}),
    "var fod": Case("granger_var", SYSTEM + " | exog(L3.v)", "date", {"depth": 2}, "even"),
    "var default": Case("granger_var", SYSTEM, "date"),
    "var bod": Case("granger_var", SYSTEM, "date entity", {"instruments": "bod"}),
    "var series": Case("granger_var", "y + x ~ {zw}", "origin", {"lags": 2}, "series"),
}
# The entities, the dates, and the share of the rows that are absent.
PANELS = {
    "ragged": (150, 8, 0.04),
    "even": (150, 8, 0.0),
    "factor": (300, 6, 0.02),
    "long": (10, 50, 0.02),
    "series": (1, 80, 0.03),
}


@cache
def draw(panel, seed):
    """Draw a panel with gaps and a subset.

    In the "even" one all entities have the same dates. That is for GMM with instruments in levels,
    where a hole counts as zero, so that the method itself depends on the origin.
    """
    n_entities, n_dates, absent = PANELS[panel]
    data = draw_panel(seed, n_entities, n_dates, absent, absent / 4)
    rng, entity, date = np.random.default_rng([seed, 1]), data["id"], data["t"]
    if panel == "factor":
        loading = rng.normal(size=n_entities)[entity]
        data["y"] += 3 * loading * (1 + np.cos(2.0 * date))
        data["x"] += loading
    data["cell"] = entity % 7 * n_dates + date
    data["part_of_w"] = rng.normal(size=len(data))
    data["w"] = data.groupby("cell")["part_of_w"].transform("mean")
    data["treat"] = date >= 3 + entity % 8
    data["size"] = 1.0 + entity % 3
    is_whole = panel in ("even", "factor")
    data["chosen"] = (entity % 10 != 9) & ((date > 1) | (entity % 2 == 1) & (not is_whole))
    return data


def fit(name, data, **spelling):
    case = CASES[name]
    keys = {"time": "t"} if case.panel == "series" else KEYS
    formula = case.formula.format(**SPELLING | spelling)
    with silenced():
        model = getattr(pdyn, case.estimator)
        return model(formula, data, **keys, subset="chosen", **case.options).fit()


def figures(res, left_out=()):
    """Return each public attribute and each method's answer as numbers, without the effects."""
    readers = {name: lambda name=name: getattr(res, name) for name in dir(res) if name[0] != "_"}
    readers["sample"] = lambda: [res.sample.given, res.sample.used, *res.sample.lost.values()]
    last_slope = np.eye(np.size(res.params))[~is_effect(res, res.cov_params().index)][-1:]
    methods = calls(res) | {test: [(last_slope,)] for test in ("f_test", "t_test", "wald_test")}
    methods["response"] = [()] if hasattr(res.model, "horizons") else [("x",)]
    methods = {name: cases for name, cases in methods.items() if hasattr(type(res), name)}
    for name, cases in methods.items():
        for place, arguments in enumerate(cases):
            readers[f"{name}({place})"] = lambda n=name, a=arguments: getattr(res, n)(*a)
    for name in ("resid", "resids"):
        readers[name] = lambda name=name: normalised(res, getattr(res, name))
    if hasattr(type(res), "instruments"):
        # Which of several collinear instruments counts as the redundant one is arbitrary.
        readers["instruments"] = lambda: res.instruments["columns"].sum()
    found = {}
    for name, read in readers.items():
        if name.partition("(")[0] in left_out:
            continue
        try:
            with silenced():
                values = numbers(without_effects(res, read()))
        except REFUSALS:
            continue
        if values is not None and len(values):
            found[name] = values
    return found


def normalised(res, resid):
    """Remove the constant that residuals share with the time effects, or under trends the line."""
    if not res.model.design.spec.entity_trends:
        return resid - resid.mean()
    dates = res.model.data.loc[resid.index, "t"]
    known = resid.notna()
    return resid - np.polyval(np.polyfit(dates[known], resid[known], 1), dates)


def is_effect(res, labels):
    """Mark the labels of the intercept and of the time effects, in any equation."""
    effects = ("Intercept", "TimeEffects", *res.model.design.time_effects)
    return np.array(
        [str(label).endswith(effects) or "C(t)" in str(label) for label in labels], bool
    )


def without_effects(res, figure):
    """Drop the effects from a labelled figure, and sort a figure that has one line for each row."""
    if isinstance(figure, pd.DataFrame):
        figure = figure.loc[:, ~is_effect(res, figure.columns)]
    if not isinstance(figure, pd.Series | pd.DataFrame):
        return figure
    if figure.index.dtype.kind == "i":
        return figure.sort_index()
    return figure if figure.index.nlevels > 1 else figure[~is_effect(res, figure.index)]
