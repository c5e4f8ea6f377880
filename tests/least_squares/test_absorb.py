"""absorb() and the entity effects, against written-out dummies and against pyfixest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.least_squares.engine import leverage, regression
from paneldyn.least_squares.engine.shared_effects import conjugate_gradients
from paneldyn.least_squares.model import SINGLETONS

DATA = Path(__file__).parents[1] / "data"
KEYS = {"entity": "id", "time": "t"}
PYFIXEST = json.loads((DATA / "absorb_pyfixest.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def data():
    """A shuffled panel with gaps and no singletons. `s` is constant within entities."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(30), 10), "t": np.tile(np.arange(10), 30)})
    frame["g"] = rng.choice(list("abcdefg"), 300)
    frame["h"], frame["s"] = rng.integers(3, size=300), frame["id"] % 5
    frame["z"], frame["w"] = rng.normal(size=300), rng.uniform(0.5, 2, 300)
    frame["x"] = 2 * frame["z"] + frame["h"] + rng.normal(size=300)
    frame["y"] = frame["x"] + frame["h"] + frame["id"] / 10 + rng.normal(size=300)
    frame.loc[[3, 50], "g"] = None
    return frame.sample(frac=0.95, random_state=0)


@pytest.mark.parametrize("case", PYFIXEST, ids=lambda case: case["name"])
def test_pyfixest_agrees(case):
    frame = pd.read_csv(DATA / "absorb.csv")
    estimator = getattr(pdyn, case["estimator"])
    res = estimator(case["formula"], frame, weights=case["weights"], **KEYS).fit(**case["fit"])
    assert res.nobs == case["nobs"] == len(frame) - sum(res.sample.lost.values())
    assert res.sample.lost[SINGLETONS] > 0
    assert_allclose(res.params[case["names"]], case["params"], rtol=1e-7)
    assert_allclose(res.bse[case["names"]], case["bse"], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "unadjusted", "small": True},
        {"cov_type": "clustered", "clusters": "g"},
        {"cov_type": "clustered", "clusters": ["id", "t"]},
        {"cov_type": "driscoll_kraay"},
        {"cov_type": "bootstrap", "reps": 4, "seed": 0},
    ],
)
@pytest.mark.parametrize(
    ("estimator", "formula", "weights"),
    [
        (pdyn.pooled, "y ~ x + {} + TimeEffects", "w"),
        (pdyn.within, "y ~ x + {} + EntityTrends", None),
    ],
)
@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
def test_written_out_dummies_agree(data, estimator, formula, weights, options):
    data = data.dropna()
    ours, theirs = (
        estimator(formula.format(term), data, weights=weights, **KEYS).fit(**options)
        for term in ("absorb(g)", "C(g)")
    )
    for figure in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, figure)["x"], getattr(theirs, figure)["x"], rtol=1e-6)
    assert ours.df_resid == theirs.df_resid


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_predictions_hold_all_effects(data):
    formula = "y ~ x + absorb(g:h) + C(s):TimeEffects + EntityTrends"
    res = pdyn.within(formula, data, weights="w", **KEYS).fit()
    used = data[res.sample.mask]
    dummies = smf.wls("y ~ x + C(g):C(h) + C(s):C(t) + C(id) + C(id):t", used, weights=used["w"])
    expected = dummies.fit().fittedvalues
    assert_allclose(res.predict(effects=True)[used.index], expected, atol=1e-7)
    late = used[used["t"] > 4]
    assert_allclose(res.predict(late, effects=True), expected[late.index], atol=1e-7)


def test_entity_effects_are_the_coefficients_of_dummies(data):
    res = pdyn.within("y ~ x", data, weights="w", **KEYS).fit()
    expected = smf.wls("y ~ 0 + C(id) + x", data, weights=data["w"]).fit().params
    assert_allclose(res.entity_effects, expected.iloc[:30])
    gmm = pdyn.difference_gmm("y ~ x | iv(x)", data, **KEYS).fit()
    rest = data["y"] - gmm.params["x"] * data["x"]
    assert_allclose(gmm.entity_effects, rest.groupby(data["id"]).mean())
    errors = rest - rest.groupby(data["id"]).transform("mean")
    assert_allclose(gmm.predict(data, effects=True), data["y"] - errors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": 99}, "no effect of the entity"),
        ({"g": "new"}, r"no effect of absorb\(g\)"),
        ({"s": 1}, "No rows of the fit link"),
    ],
)
def test_unknown_effects_give_no_prediction(data, change, message):
    res = pdyn.within("y ~ x + absorb(g) + absorb(s)", data, **KEYS).fit()
    new = data.loc[[1, 2]]
    new.loc[2, list(change)] = list(change.values())
    with pytest.warns(PanelWarning, match=message):
        assert res.predict(new, effects=True).isna().tolist() == [False, True]


def test_singletons_are_dropped_in_turn(data):
    # Row 0 of the new entity is alone in its level, which leaves row 1 alone in the entity.
    extra = data.iloc[:2].assign(id=99, t=[0, 1], g=["lone", "a"])
    frame = pd.concat([data, extra], ignore_index=True)
    res, expected = (pdyn.within("y ~ x + absorb(g)", d, **KEYS).fit() for d in (frame, data))
    assert res.sample.lost[SINGLETONS] == 2
    assert res.sample.dropped_entities == {SINGLETONS: [99]}
    assert len(res.resid) == len(res.idiosyncratic) == res.nobs == expected.nobs
    assert_allclose(res.bse, expected.bse)


@pytest.mark.parametrize("estimator", [pdyn.pooled, pdyn.within])
def test_a_chain_of_levels_is_solved_exactly(estimator):
    """Entity i has two rows in each of the levels i and i + 1, so no row is shared otherwise."""
    rng, ids, t = np.random.default_rng(0), np.repeat(np.arange(2000), 4), np.tile(range(4), 2000)
    frame = pd.DataFrame({"id": ids, "t": t, "g": ids + t // 2, "x": rng.normal(size=8000)})
    frame["y"] = frame["x"] + frame["g"] + rng.normal(size=8000)
    frame["v"] = 1e3 + np.sin(frame["g"]) + np.sqrt(frame["id"])
    with pytest.warns(PanelWarning, match=r"Dropped v: removed by the effects \(absorb\(g\)"):
        res = estimator("y ~ x + v + absorb(g) + absorb(id)", frame, **KEYS).fit()
    # The graph is a tree, so the effects span a dummy for each pair of entity and level.
    net = frame[["x", "y"]] - frame.groupby(["id", "g"])[["x", "y"]].transform("mean")
    assert_allclose(res.params["x"], net["x"] @ net["y"] / (net["x"] @ net["x"]), rtol=1e-9)
    assert res.df_resid == 8000 - 4000 - 1


def test_unequal_weights_leave_a_chain_linked():
    rng, ids, t = np.random.default_rng(0), np.repeat(np.arange(1000), 4), np.tile(range(4), 1000)
    frame = pd.DataFrame({"id": ids, "t": t, "g": ids + t // 2, "x": rng.normal(size=4000)})
    frame["y"] = frame["x"] + rng.normal(size=4000)
    frame["w"] = np.repeat(10 ** rng.uniform(0, 7, 2000), 2)
    model = pdyn.pooled("y ~ x + absorb(g) + absorb(id)", frame, weights="w", **KEYS)
    res = model.fit(small=True)
    net = frame["y"] - res.params["x"] * frame["x"]
    errors = net - net.groupby([frame["id"], frame["g"]]).transform("mean")
    assert_allclose(res.predict(frame), frame["y"] - errors, atol=1e-3)


def test_iterations_that_break_down_give_no_solution():
    with np.errstate(all="ignore"):
        assert conjugate_gradients(np.zeros_like, np.ones((2, 1)), np.ones(1), 10) is None


@pytest.mark.parametrize("estimator", [pdyn.pooled, pdyn.within])
def test_the_cheap_leverage_is_close_to_the_exact(data, estimator, monkeypatch):
    model = estimator("y ~ x + absorb(s:t) + absorb(g)", data, **KEYS)
    exact, plain = model.fit().bse["x"], model.fit(small=False).bse["x"]
    monkeypatch.setattr(leverage, "_MOST_WORK", 0)
    assert abs(model.fit().bse["x"] - exact) < (exact - plain) / 4


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
def test_projections_and_the_jackknife_absorb(data):
    ours, theirs = (
        pdyn.local_projections(f"y ~ x + {term}", data, horizons=1, **KEYS).fit()
        for term in ("absorb(s:t)", "C(s):TimeEffects")
    )
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])
    ours, theirs = (
        pdyn.within(f"y ~ L.y + {term}", data, correction="jackknife", **KEYS).fit()
        for term in ("absorb(g)", "C(g)")
    )
    assert_allclose(ours.params["L.y"], theirs.params["L.y"])
    with pytest.raises(IdentificationError, match="spells of one entity"):
        pdyn.within("y ~ L.y + absorb(id:I(t > 4))", data, correction="jackknife", **KEYS).fit()


def test_long_whole_numbers_stay_apart(data):
    long = data.assign(h=data["h"] + 10**17)
    ours, theirs = (pdyn.pooled("y ~ x + absorb(h)", d, **KEYS).fit() for d in (long, data))
    assert_allclose(ours.params, theirs.params)


def test_saving_keeps_the_effects_and_removing_data_hides_them(data, tmp_path):
    frame = data.assign(id="firm-" + data["id"].astype(str), g="boss-" + data["g"]).dropna()
    res = pdyn.within("y ~ x + absorb(g:h) + TimeEffects", frame, **KEYS).fit()
    expected, path = res.predict(frame, effects=True), tmp_path / "results.pickle"
    res.save(path)
    assert_allclose(pdyn.load(path).predict(frame, effects=True), expected)
    res.save(path, remove_data=True)
    assert b"firm-" not in path.read_bytes()
    assert b"boss-" not in path.read_bytes()
    bare = pdyn.load(path)
    assert "absorb(g:h): 21 levels" in str(bare.summary())
    with pytest.raises(PanelDataError, match="remove_data=False"):
        bare.predict(frame)


@pytest.mark.parametrize(
    ("estimator", "formula", "message"),
    [
        (pdyn.difference_gmm, "y ~ L.y + absorb(g)", r"write C\(g\)"),
        (pdyn.mean_group, "y ~ x + absorb(g)", "works only in"),
        (pdyn.evaluate, "absorb(g)", "works only in"),
        (pdyn.wooldridge, "y ~ x + absorb(g)", "absorb"),
        (pdyn.within, "y ~ x + absorb(g, h)", r"absorb\(g\) \+ absorb\(h\)"),
        (pdyn.within, "y ~ x + absorb(1)", "takes categories"),
        (pdyn.within, "y ~ x + absorb(g^h)", r"Write absorb\(g:h\)"),
        (pdyn.within, "y ~ x:absorb(g)", "cannot be crossed"),
        (pdyn.within, "y ~ x + absorb(g) | iv(z + absorb(g))", "needs no instruments"),
        (pdyn.within, "y ~ x + absorb(g:TimeEffects)", "Name the time column"),
        (pdyn.within, "y ~ x + absorb(nowhere)", "no column 'nowhere'"),
    ],
)
def test_refusals(data, estimator, formula, message):
    with pytest.raises(FormulaError, match=message):
        estimator(formula, data, **KEYS)


@pytest.mark.parametrize("estimator", [pdyn.pooled, pdyn.within])
@pytest.mark.parametrize("options", [{}, {"small": True}, {"cov_type": "unadjusted"}])
def test_many_dates_get_the_same_time_effects_by_entities(estimator, options, monkeypatch):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(6), range(110)], names=["id", "t"])
    frame = pd.DataFrame(rng.uniform(1, 2, (660, 3)), index, ["y", "x", "w"]).sample(
        640, random_state=0
    )
    model = estimator("y ~ x + TimeEffects", frame, weights="w")
    by_entities = model.fit(**options)
    monkeypatch.setattr(regression, "_MANY_DATES", 1000)
    by_dates = model.fit(**options)
    assert_allclose(by_entities.params, by_dates.params, atol=1e-10)
    assert_allclose(by_entities.cov_params(), by_dates.cov_params(), atol=1e-10)
