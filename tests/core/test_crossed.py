"""Every estimator, crossed with effects, covariances, saving and prediction.

Each cell works, or is one of the few refusals listed here.
"""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.core.entry import ESTIMATORS
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    PanelDataError,
    silenced,
)
from tests.panels import KEYS, draw_panel

WIDE = draw_panel(n_entities=90, n_dates=6)
WIDER = draw_panel(n_entities=90, n_dates=8)
LONG = draw_panel(n_entities=10, n_dates=34)
SERIES = draw_panel(n_entities=1, n_dates=50)
FACTORS = {"depth": 2}
VARIANTS = {function.__name__: (function, {}) for function in ESTIMATORS} | {
    "fivu": (pdyn.fivu, FACTORS),
    "fivr": (pdyn.fivr, FACTORS),
    "quasi_difference_gmm": (pdyn.quasi_difference_gmm, FACTORS),
    "within moments": (pdyn.within, {"correction": "moments"}),
    "within jackknife": (pdyn.within, {"correction": "jackknife"}),
    "local_projections": (pdyn.local_projections, {"horizons": 1}),
    "threshold": (pdyn.threshold, {"by": "z"}),
    "level_gmm fre": (pdyn.level_gmm, {"levels": "fre"}),
    "level_gmm kr": (pdyn.level_gmm, {"levels": "kr"}),
    "mean_group dbc2": (pdyn.mean_group, {"correction": "dbc2"}),
    "mean_group jackknife": (pdyn.mean_group, {"correction": "jackknife"}),
    "mean_group cce": (pdyn.mean_group, {"cce": True, "cce_lags": 1}),
    "granger_var": (pdyn.granger_var, {"depth": 2}),
    "granger_var series": (pdyn.granger_var, {}),
}
del VARIANTS["lp_did"]  # it needs a treatment: see tests/least_squares/test_event_study.py
DRAWS = {"cov_type": "bootstrap", "reps": 3, "seed": 0}
COVARIANCES = {
    "default": {},
    "clusters": {"cov_type": "clustered", "clusters": "group"},
    "bootstrap": DRAWS,
    "cluster bootstrap": DRAWS | {"clusters": "group"},
}
LONG_PANELS = ("mean_group", "pooled_mean_group", "pooled_cce")
WITH_FACTORS = ("fivu", "fivr", "quasi_difference_gmm")
WITH_TRENDS = ("within", "local_projections", "dfiv", "dfgmm", *LONG_PANELS, *WITH_FACTORS)
WITH_TRENDS += (
    "threshold",
    "cointegrating_regression",
)


def refusal(name, effects, covariance):
    """Give the error that a cell must raise, or None if it must work."""
    family = name.split()[0]
    if "EntityTrends" in effects and family not in WITH_TRENDS:
        return FormulaError, "cannot remove EntityTrends"
    if "EntityTrends" in effects and "moments" in name:
        return FormulaError, "cannot allow for EntityTrends"
    if "TimeEffects" in effects and (family in LONG_PANELS or "series" in name):
        return FormulaError, "TimeEffects"
    if "bootstrap" in covariance and name == "threshold":
        return ValueError, "not available here"
    if "cluster" in covariance and "series" in name:
        return TypeError, "clusters"
    return None


def model_and_data(name, effects):
    function, options = VARIANTS[name]
    data = SERIES if "series" in name else WIDE
    if name.split()[0] in (*LONG_PANELS, "local_projections") or "jackknife" in name:
        data = LONG
    elif name in ("fivu", "fivr") and "EntityTrends" in effects:
        data, options = WIDER, {"depth": 4}  # each known factor uses up one lag
    formula = "y + x ~ z" if function is pdyn.granger_var else "y ~ L.y + x"
    if function is pdyn.cointegrating_regression:
        data, formula = LONG, "y ~ x"
    if function is pdyn.threshold:
        formula = "y ~ x"
    keys = {"time": "t"} if "series" in name else KEYS
    return function(formula + effects, data, **keys, **options), data


def reopened(res, remove_data):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    return pdyn.load(io.BytesIO(file.getvalue()))


EFFECTS = ["", " + TimeEffects", " + EntityTrends", " + TimeEffects + EntityTrends"]
CELLS = [
    (name, effects, covariance)
    for name in VARIANTS
    for effects in EFFECTS
    for covariance in COVARIANCES
    # The factor models remove time effects in any case, so the term gives the same fit again.
    if name not in WITH_FACTORS or "TimeEffects" not in effects or covariance == "default"
]
# The factor models' default intervals take a while, so these cells have to do for them.
SCANNED = [
    ("fivr", " + TimeEffects + EntityTrends", "default"),
    ("fivr", "", "cluster bootstrap"),
    ("fivu", "", "bootstrap"),
    ("quasi_difference_gmm", "", "clusters"),
]


@pytest.mark.parametrize(("name", "effects", "covariance"), CELLS)
def test_every_cell_works_or_says_why(name, effects, covariance):
    if expected := refusal(name, effects, covariance):
        with pytest.raises(expected[0], match=expected[1]):
            model_and_data(name, effects)[0].fit(**COVARIANCES[covariance])
        return
    model, data = model_and_data(name, effects)
    before = dict(vars(model))
    with silenced():
        is_published = name in WITH_FACTORS and (name, effects, covariance) not in SCANNED
        res = model.fit(**COVARIANCES[covariance], **({"steps": 1} if is_published else {}))
    assert vars(model).keys() == before.keys()
    assert all(value is before[key] for key, value in vars(model).items())
    may_be_unbounded = ["lower", "upper"] if name in WITH_FACTORS else []
    assert np.isfinite(res.tidy().drop(columns=may_be_unbounded)).all(axis=None)
    assert res.tidy().notna().all(axis=None)

    bare, whole, summary = copy.copy(res), reopened(res, False), str(res.summary())
    bare.remove_data()
    twins = whole, bare, reopened(res, True)
    assert [str(twin.summary()) for twin in twins] == [summary] * 3
    if name == "local_projections":
        with pytest.raises(NotApplicableError):
            _ = res.resid
        return
    assert_allclose(whole.resid, res.resid)
    with pytest.raises(PanelDataError, match="remove_data=False"):
        _ = bare.resid
    if name == "cointegrating_regression":  # its predictions need each entity's own estimates
        assert_allclose(whole.predict(data)[res.fittedvalues.index], res.fittedvalues)
        with pytest.raises(PanelDataError, match="remove_data=False"):
            bare.predict(data)
        return
    for twin in twins:
        if "cce" in name:
            with pytest.raises(IdentificationError, match="no prediction for new data"):
                twin.predict(data)
        else:
            assert_allclose(twin.predict(data).dropna(), res.fittedvalues)


@pytest.mark.parametrize("levels", ["fre", "kr"])
@pytest.mark.parametrize("constant", ["", " - 1"])
def test_filtered_levels_absorb_their_time_effects(levels, constant):
    def slopes(data):
        formula = f"y ~ L.y + x + TimeEffects{constant} | gmm(v, 1, 2) + iv(x + z + L.z)"
        options = {"levels": levels, "variance_ratio": 1.0, "auto_instruments": False}
        return pdyn.level_gmm(formula, data, **KEYS, **options).fit(steps=1).params[["L.y", "x"]]

    assert_allclose(slopes(WIDE.assign(y=WIDE["y"] + np.sin(WIDE["t"]))), slopes(WIDE))


def test_a_var_from_pandas_objects_takes_a_series_of_clusters():
    data = WIDE.set_index(["id", "t"])
    options = {"cov_type": "clustered", "steps": 1}
    direct = pdyn.GrangerVAR(data[["y", "x"]], depth=2).fit(clusters=data["group"], **options)
    written = pdyn.granger_var("y + x ~ 1", data, depth=2).fit(clusters="group", **options)
    pd.testing.assert_frame_equal(direct.cov, written.cov)
