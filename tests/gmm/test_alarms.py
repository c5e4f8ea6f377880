"""The warnings of a coefficient that rests on one entity, and of an explosive DFIV."""

import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelWarning
from paneldyn.inference.leverage import concentration_warning
from tests.panels import KEYS, LINEAR, draw_panel, quietly

CARRIED = "carry most of the variation"


def with_policy(adopters, n_entities=200):
    """Add a dummy that switches on at date 3 in some entities, and has no effect."""
    data = draw_panel(n_entities=n_entities, n_dates=6)
    return data.assign(policy=1.0 * (data["id"].isin(adopters) & (data["t"] >= 3)))


def fit(name, data, model_options=None, **options):
    bar = "" if name in ("within", "pooled") else " | pred(x) + iv(z + policy)"
    model = getattr(pdyn, name)(
        f"y ~ L.y + x + z + policy{bar}", data, **KEYS, **model_options or {}
    )
    return quietly(model.fit, small=False, **options)  # CR2 needs no such warning


def carried(res):
    return [text for text in res.warnings if CARRIED in text]


@pytest.mark.parametrize("name", ["pooled", *LINEAR])
def test_a_dummy_that_switches_in_one_entity_is_named_with_it(name):
    # That entity's score is zero in a level equation, which leaves a second step no weight.
    options = {"steps": 1} if name in ("level_gmm", "forward_system_gmm") else {}
    (text,) = carried(fit(name, with_policy([17]), **options))
    assert "in policy (" in text
    assert "from entity 17)" in text
    assert not carried(fit(name, with_policy(range(40))))


@pytest.mark.parametrize("name", ["within", "system_gmm"])
def test_one_entity_is_found_in_a_large_panel(name):
    assert "from entity 1234)" in carried(fit(name, with_policy([1234], 1500)))[0]


def test_one_entity_is_found_on_dask():
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = with_policy([654], 700)
    with dask.config.set(scheduler="synchronous"):
        res = fit("dfgmm", dd.from_pandas(data, npartitions=2))
    assert carried(res) == carried(fit("dfgmm", data)) != []


@pytest.mark.parametrize("name", ["within", "dfgmm"])
def test_clusters_weights_and_subsets_count(name):
    data = with_policy(range(20)).assign(state=lambda d: np.maximum(d["id"], 19))
    assert not carried(fit(name, data))
    assert "One cluster" in carried(fit(name, data, cov_type="clustered", clusters="state"))[0]
    assert "entity 19)" in carried(fit(name, data, {"subset": "id >= 19"}))[0]
    heavy = data.assign(w=np.where(data["id"] == 3, 40.0, 1.0) * np.where(data["id"] < 20, 0.1, 1))
    assert "entity 3)" in carried(fit(name, heavy, {"weights": "w"}))[0]


@pytest.mark.parametrize("name", ["within", "dfgmm"])
def test_classical_errors_do_not_need_many_entities(name):
    assert not carried(fit(name, with_policy([17]), cov_type="unadjusted"))


def test_the_share_is_that_of_the_partialled_out_regressor():
    data = with_policy([17])
    data.loc[data["id"] == 5, "policy"] = 0.4 * data["policy"][data["id"] == 17].to_numpy()
    net = data[["policy", "x"]] - data.groupby("id")[["policy", "x"]].transform("mean")
    residual = net["policy"] - net["x"] * (net["x"] @ net["policy"]) / (net["x"] @ net["x"])
    share = (residual**2)[data["id"] == 17].sum() / (residual**2).sum()
    with pytest.warns(PanelWarning, match=rf"policy \({share:.0%} from entity 17\)"):
        pdyn.within("y ~ x + policy", data, **KEYS).fit(small=False)


def test_a_few_equal_entities_and_the_effects_of_dates_are_no_cause():
    assert concentration_warning(np.full((1, 3), 1 / 3), ["x"], "abc", "entity", 3) is None
    lone = np.eye(1, 50)
    assert concentration_warning(lone, ["TimeEffects[1990]"], range(50), "entity", 50) is None
    assert "x (100% from entity 0)" in concentration_warning(lone, ["x"], range(50), "entity", 50)


@pytest.mark.parametrize("formula", ["y ~ L.y", "D.y ~ L.y"])
def test_an_explosive_dfiv_warns(formula):
    data = draw_panel(n_entities=200)
    shocks = data["z"] / 1.3 ** data["t"]
    data["y"] = shocks.groupby(data["id"]).cumsum() * 1.3 ** data["t"]  # y = 1.3 L.y + z
    with pytest.warns(PanelWarning, match=r"unstable: it puts the lags of y at 1\.[23]"):
        pdyn.dfiv(formula, data, **KEYS).fit()


@pytest.mark.parametrize("name", ["within", "pooled"])
def test_least_squares_notes_the_bias_of_a_lag_without_a_warning(name):
    dynamic, static = (
        getattr(pdyn, name)(formula, draw_panel(), **KEYS).fit()
        for formula in ("y ~ L.y + x", "y ~ x")
    )
    assert not dynamic.warnings
    assert "a lag's coefficient is biased" in str(dynamic.summary())
    assert "biased" not in str(static.summary())
