"""What clusters and horizons can tell: variances that vanish, nested effects, dropped columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import PanelWarning
from tests.panels import KEYS, draw_panel, quietly

FIRMS = pdyn.datasets.employment().rename(columns={"firm": "id", "year": "t"})
BY_DATE = [
    {"cov_type": "cosine"},
    {"cov_type": "driscoll_kraay"},
    {"cov_type": "clustered", "clusters": "t"},
    {"cov_type": "clustered", "clusters": ["id", "t"]},
]


@pytest.mark.parametrize("small", [None, True])
@pytest.mark.parametrize("options", BY_DATE)
@pytest.mark.parametrize(
    ("rest", "last", "weights"),
    [
        ("", 1981, None),
        ("", 1981, "emp"),
        ("+ TimeEffects", 1981, None),
        ("+ EntityTrends", 1982, None),
    ],
)
def test_dates_that_repeat_one_residual_give_no_error(rest, last, weights, options, small):
    data = FIRMS[FIRMS["t"].between(1980, last)].eval("emp = exp(n)")
    model = pdyn.within(f"n ~ w + k {rest}", data, weights=weights, **KEYS)
    res, advised = quietly(model.fit, small=small, **options), quietly(model.fit)
    assert res.bse.isna().all()
    assert "No standard error for" in str(res.summary())
    assert_allclose(res.params, advised.params)
    assert (advised.bse > 0.01).all()


def test_two_entities_beside_time_effects_give_no_error():
    res = quietly(pdyn.within("n ~ w + TimeEffects", FIRMS.query("id < 3"), **KEYS).fit, small=True)
    assert res.bse.isna().all()
    assert "by construction" in " ".join(str(res.summary()).split())


def test_first_stages_and_projections_withhold_such_errors_too():
    data = FIRMS[FIRMS["t"].between(1980, 1981)]
    res = quietly(pdyn.within("n ~ w | iv(k + ys)", data, **KEYS).fit, cov_type="cosine")
    assert res.first_stage()["std_error"].isna().all()
    data = FIRMS[FIRMS["t"].between(1980, 1982)]
    model = pdyn.local_projections("n ~ w", data, horizons=1, correction=None, **KEYS)
    assert quietly(model.fit, cov_type="cosine").bse.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("rest", "clusters", "count", "effects"),
    [
        ("", "g", 6, 1),  # all effects are nested, and count as a constant
        ("", "t", 5, 60),  # the entities' effects are not
        ("+ C(h):TimeEffects", "g", 6, 1 + 5 * 4),  # nor are those of h
        ("", "id", 60, 1 + 6 * 4),
    ],
)
def test_statas_factor_leaves_out_nested_effects(rest, clusters, count, effects):
    data = draw_panel(n_entities=60, n_dates=5).eval("g = id % 6").eval("h = id % 5")
    model = pdyn.within(f"y ~ x + C(g):TimeEffects {rest}", data, **KEYS)
    plain, small = (
        quietly(model.fit, cov_type="clustered", clusters=clusters, small=flag)
        for flag in (False, True)
    )
    assert_allclose(small.cov / plain.cov, count / (count - 1) * 299 / (300 - 1 - effects))


def test_a_level_that_later_horizons_use_is_not_called_dropped():
    data = draw_panel(n_entities=40, n_dates=12)
    is_missing = np.random.default_rng(0).random(len(data)) < 0.1
    data = data.assign(y=data["y"].mask(is_missing), g=np.where(is_missing, "b", "a"))
    model = pdyn.local_projections(
        "y ~ x + C(g)", data, shock="x", horizons=2, correction=None, **KEYS
    )
    res = quietly(model.fit)
    assert not any("Dropped" in text for text in res.warnings)
    assert any("C(g)[T.b] at horizon 0:" in text for text in res.sample.notes)
    assert not res.sample.dropped_columns
    typed = data.assign(b=1.0 * is_missing)
    model = pdyn.local_projections(
        "y ~ x + b", typed, shock="x", horizons=2, correction=None, **KEYS
    )
    with pytest.warns(PanelWarning, match="Dropped b at horizon 0:"):
        model.fit()


@pytest.mark.parametrize("has_own_outcome", [True, False])
def test_bootstrapped_projections_count_their_clusters(has_own_outcome):
    data = draw_panel(n_entities=45, n_dates=12).eval("g = id % 9")
    if not has_own_outcome:  # one cluster enters only at horizon 1
        is_odd, is_last = data["t"] % 2 == 1, data["g"] == 8
        data = data.assign(y=data["y"].mask(is_last & is_odd), x=data["x"].mask(is_last & ~is_odd))
    model = pdyn.local_projections("y ~ x", data, horizons=1, **KEYS)
    res = quietly(model.fit, cov_type="bootstrap", clusters="g", reps=20, seed=0)
    assert quietly(res.f_test, "h0 = h1").df_denom == 8
