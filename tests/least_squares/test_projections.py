"""Local projections against within on leads made by hand, and a jackknife with every dummy."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import paneldyn as pdyn
from paneldyn.errors import (
    BiasWarning,
    FormulaError,
    IdentificationError,
    PanelDataError,
    PanelWarning,
)
from paneldyn.least_squares.engine.jackknife import half_panels
from scripts import projection_simulations as simulations
from tests.least_squares.dense import Dense, clustered, draw, driscoll_kraay, with_lag
from tests.panels import KEYS, quietly

# The panels here are short enough to deserve it. Its own test looks for it.
pytestmark = pytest.mark.filterwarnings("ignore:.*well below those clustered by entity")

LONG = draw(n_entities=25, n_dates=26, absent=0.05)
MODEL = "y ~ x + L.y + z"


def project(formula=MODEL, data=LONG, **options):
    return pdyn.local_projections(formula, data, **KEYS, **{"shock": "x", "horizons": 3} | options)


def dense_jackknife(rows, x, z, effects, weights):
    """Return the jackknife's first slope, and each row's influence on it."""
    whole = Dense(rows, "outcome", x, z, effects, weights)
    number, size = rows.groupby("id").cumcount() + 1, rows.groupby("id")["t"].transform("size")
    share = rows[weights] / rows[weights].sum() if weights else np.full(len(rows), 1 / len(rows))
    params, loadings = 2 * whole.params, 2 * whole.loadings[0]
    for is_early in (number <= size // 2, number <= (size + 1) // 2):
        for is_in in (is_early.to_numpy(), ~is_early.to_numpy()):
            half = Dense(rows[is_in], "outcome", x, z, effects, weights)
            params -= share[is_in].sum() * half.params / 2
            # The whole sample's loadings are a sum of instruments; net it of this half's effects.
            loadings[is_in] -= half.net(whole.loadings[0][is_in]) / 2
    return params[0], loadings * whole.net(whole.y - whole.x[:, : len(x)] @ params)


@given(
    seed=st.integers(0, 10**6),
    effects=st.sampled_from([[], ["TimeEffects"], ["EntityTrends"], ["C(region):TimeEffects"]]),
    correction=st.sampled_from([None, "jackknife"]),
    is_iv=st.booleans(),
    long_difference=st.booleans(),
    weights=st.sampled_from([None, "w"]),
    subset=st.sampled_from([None, "t != 5"]),
    clusters=st.sampled_from([None, ["group"], ["id", "t"]]),
)
def test_every_option_equals_the_dense_version(
    seed, effects, correction, is_iv, long_difference, weights, subset, clusters
):
    data = draw(seed, n_entities=16, n_dates=15)
    formula = " + ".join(["y ~ x + L.z", *effects]) + " | iv(v + u + L.z)" * is_iv
    options = {"long_difference": long_difference, "weights": weights, "subset": subset}
    model = project(formula, data, horizons=2, correction=correction, **options)
    cov_type = "clustered" if clusters else "driscoll_kraay"
    res = quietly(model.fit, cov_type=cov_type, clusters=clusters, small=False)

    x, z, effects = ["x", "Lz"], ["v", "u", "Lz"] if is_iv else [], ["id", *effects]
    lagged, influences = with_lag(with_lag(data, "z"), "y"), np.zeros((len(data), 3))
    for horizon in range(3):
        rows = with_lag(lagged, "y", -horizon)
        rows["outcome"] = rows["Fy"] - rows["Ly"] if long_difference else rows["Fy"]
        rows = rows.dropna(subset=["outcome", *x, *z]).query(subset or "t >= 0")
        if correction:
            fewest = 6 if "EntityTrends" in effects else 4
            rows = rows[rows.groupby("id")["t"].transform("size") >= fewest]
            estimate, influence = dense_jackknife(rows, x, z, effects, weights)
        else:
            dense = Dense(rows, "outcome", x, z, effects, weights)
            estimate, influence = dense.params[0], dense.influence[:, 0]
        influences[rows.index, horizon] = influence
        assert_allclose(res.params.iloc[horizon], estimate, rtol=1e-7)
        assert res.by_horizon.loc[horizon].tolist() == [len(rows), rows["id"].nunique()]
        if not horizon:
            assert (res.nobs, *np.flatnonzero(res.sample.mask)) == (len(rows), *rows.index)
    if clusters:
        assert_allclose(res.cov, clustered(data, influences, clusters), rtol=1e-6)
    else:
        variances = [driscoll_kraay(data, influences[:, h], h + 1) for h in range(3)]
        assert_allclose(np.diag(res.cov), variances, rtol=1e-6)
        assert np.linalg.eigvalsh(res.cov).min() > 0


@pytest.mark.parametrize("cov_type", ["robust", "driscoll_kraay"])
def test_a_horizon_without_the_correction_is_within_on_the_lead(cov_type):
    rest = " ~ x + L.z + TimeEffects | iv(v + L.z)"
    options = {"cov_type": cov_type, "small": True} | ({} if cov_type == "robust" else {"lags": 2})
    res = project("y" + rest, correction=None).fit(**options)
    expected = pdyn.within("F3.y" + rest, LONG, **KEYS).fit(**options)
    assert_allclose(res.tidy().loc["h3"], expected.tidy().loc["x"])
    assert_allclose(res.instrument_strength().loc[3], expected.instrument_strength())
    assert_allclose(res.first_stage().loc[3].sort_index(), expected.first_stage().sort_index())
    assert "x at horizon 3" in str(res.summary(details=True))


def test_halves_follow_each_entitys_own_rows():
    used = np.array([[1, 0, 1, 1, 1, 0], [0, 1, 1, 1, 1, 1]], dtype=bool).T
    (early, late), (longer, _) = half_panels(used)
    assert_array_equal(early.T, [[1, 0, 1, 0, 0, 0], [0, 1, 1, 0, 0, 0]])
    assert_array_equal(longer.T, [[1, 0, 1, 0, 0, 0], [0, 1, 1, 1, 0, 0]])
    assert_array_equal(early ^ late, used)
    assert len(half_panels(used[:, :1])) == 1


@pytest.mark.parametrize(
    ("formula", "horizons", "expected"),
    [(MODEL, 3, "cosine"), (MODEL, 8, "robust"), (MODEL + " + TimeEffects", 3, "robust")],
)
def test_the_default_covariance_follows_the_dates_and_the_effects(formula, horizons, expected):
    assert project(formula, horizons=horizons).fit().cov_type == expected


def test_the_response_its_plot_and_its_sums():
    res = project().fit()
    path = res.response(alpha=0.1)
    assert (path.index.name, list(path.index)) == ("horizon", [0, 1, 2, 3])
    assert_allclose(path[["lower", "upper"]], res.conf_int(0.1))
    assert res.response("x", periods=1).equals(res.response()[:2])
    assert_allclose(res.nlcom("h0 + h1")["std_error"], np.sqrt(res.cov.iloc[:2, :2].sum().sum()))
    assert "h3" in str(pdyn.compare({"Projections": res}))
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert_allclose(res.plot().axes[0].lines[0].get_ydata(), res.params)
    pyplot.close()
    for refused in (res.long_run, res.predict, lambda: res.resid, lambda: res.response("z")):
        with pytest.raises(FormulaError, match=r"Local projections|responses to x"):
            refused()


def test_a_bootstrap_refits_every_horizon():
    model = project(horizons=1)
    res = model.fit(cov_type="bootstrap", reps=2, seed=1)
    drawn = pdyn.inference.resampling.resample_entities(
        model.take, np.arange(25), reps=2, seed=1
    ).values
    assert_allclose(res.bootstrap_params, [twin.fit().params for twin in drawn.values()])


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_keep_their_figures(remove_data):
    res, file = project(MODEL + " | iv(v + L.y + z)").fit(), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(res)
    assert loaded.response().equals(res.response())
    assert loaded.first_stage().equals(res.first_stage())


def test_a_true_or_false_shock_goes_by_its_name():
    data = LONG.assign(crisis=LONG["v"] > 0)
    res = project("y ~ crisis + L.y", data, shock="crisis").fit()
    expected = project("y ~ crisis + L.y", data.astype({"crisis": float}), shock=None).fit()
    assert_allclose(res.response("crisis"), expected.response())


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        (MODEL, {"shock": "v"}, FormulaError, r"shock='v': name one of the regressors \(x, L.y"),
        (MODEL, {"shock": None}, FormulaError, "name one of the regressors"),
        (MODEL, {"horizons": -1}, ValueError, "horizons=-1"),
        (MODEL, {"correction": "moments"}, ValueError, "choose from 'jackknife', None"),
        ("y ~ x + L22.z", {}, PanelDataError, "horizon 1: The jackknife needs 4 rows.*horizons=0"),
        ("y ~ x + L22.z", {"correction": None}, PanelDataError, "horizon 3: Too few dates"),
        ("y ~ t + TimeEffects", {"shock": "t"}, IdentificationError, "shock t is the same for all"),
        ("y ~ id + x", {"shock": "id"}, IdentificationError, "shock id is removed by the filter"),
        ("y ~ x + I(2 * x)", {}, IdentificationError, "shock x is collinear"),
        ("y ~ x + I(t > 20)", {}, IdentificationError, r"earlier half.*I\(t > 20\)"),
    ],
)
def test_refusals_name_the_cause(formula, options, error, words):
    with pytest.raises(error, match=words):
        project(formula, **options).fit()


def test_warnings_name_the_cause():
    short = LONG[(LONG["id"] != 7) | (LONG["t"] < 6)]
    notes = quietly(project(data=short).fit).sample.notes
    assert any("fewer than 4 rows" in text and text.endswith(": 7.") for text in notes)
    with pytest.warns(PanelWarning, match="weak at horizon 0 to 3"):
        project("y ~ x | iv(z)").fit()
    late = LONG.assign(late=LONG["v"].where(LONG["t"] > 14, LONG["z"] / 100))
    project("y ~ x | iv(late)", late, correction=None).fit()
    with pytest.warns(PanelWarning, match="weak at horizon .*or in a half"):
        project("y ~ x | iv(late)", late).fit()
    with pytest.warns(PanelWarning, match="same for all entities.*cosine"):
        project("y ~ np.sin(t)", shock=None).fit(cov_type="robust")


def simulated(n_entities, n_dates, common, seed=0):
    return simulations.draw_dynamic(n_entities, n_dates, common, np.random.default_rng(seed))


def test_horizons_that_the_jackknife_cannot_reach_get_a_warning():
    with pytest.warns(BiasWarning, match=r"finite-sample bias at horizon \d to 8"):
        res = project("y ~ x + L.y", simulated(100, 20, 0), horizons=8).fit()
    assert res.response().loc[8, "upper"] < 0.8**8
    assert project("y ~ x + L.y", simulated(20, 80, 0), horizons=8).fit().warnings == ()


def test_common_shocks_that_the_errors_ignore_get_a_warning():
    data = simulated(40, 18, 1)
    with pytest.warns(PanelWarning, match="share movements.*horizon 0 to 1.*Add TimeEffects"):
        project("y ~ x + L.y", data, horizons=1).fit()
    assert project("y ~ x + L.y + TimeEffects", data, horizons=0).fit().warnings == ()
    assert project("y ~ x + L.y", simulated(40, 18, 0), horizons=0).fit().warnings == ()


def test_driscoll_kraay_says_when_it_is_far_below_the_errors_by_entity():
    verdicts = []
    for seed in range(6):
        model = project("y ~ x + L.y", simulated(40, 32, 0, seed), horizons=4)
        usual = quietly(model.fit, cov_type="driscoll_kraay")
        by_entity = quietly(model.fit, cov_type="robust", small=False)
        verdicts.append(any("well below those clustered" in text for text in usual.warnings))
        assert verdicts[-1] == (by_entity.bse**2 > 2 * usual.bse**2).any()
    assert set(verdicts) == {True, False}


def test_driscoll_kraay_says_when_its_dates_are_too_few():
    data = simulated(20, 45, 1)
    with pytest.warns(PanelWarning, match=r"too few at horizon 3 \(down to 41\).*Add TimeEffects"):
        project("y ~ x + L.y", data).fit(cov_type="driscoll_kraay")
    with pytest.warns(PanelWarning, match="too few.*only more dates help"):
        project("y ~ np.sin(t)", data.query("t < 15"), shock=None, horizons=0).fit(
            cov_type="driscoll_kraay"
        )
    with pytest.warns(PanelWarning, match="from date 30"):
        project("y ~ I(1.0 * (t == 30))", data, shock=None, horizons=0, correction=None).fit(
            cov_type="driscoll_kraay"
        )


@pytest.mark.parametrize(
    ("terms", "shock"),
    [
        ("x + D.x", "x"),
        ("x + D.x", "D.x"),
        ("x + FD.x", "x"),
        ("x + I(x - z)", "x"),
        ("x + I((x + L.x) / 2)", "x"),
        ("L.x + D.x", "L.x"),
        ("x:z + D.x:z", "x:z"),
        ("np.log(w) + np.log(w / L.w)", "np.log(w)"),
    ],
)
def test_a_control_that_holds_the_current_shock_in_a_sum_is_refused(terms, shock):
    with pytest.raises(FormulaError, match="own coefficient is not the response"):
        project(f"y ~ {terms} + L.y", shock=shock)


@pytest.mark.parametrize(
    ("terms", "shock"),
    [("D.x + L.x + z", "D.x"), ("I(x - z) + L.x + z", "I(x - z)"), ("x + L.x + I(z - L.x)", "x")],
)
def test_the_spellings_that_are_accepted_give_one_response(terms, shock):
    plain = quietly(project("y ~ x + L.x + z", horizons=1).fit)
    other = quietly(project(f"y ~ {terms}", shock=shock, horizons=1).fit)
    assert_allclose(other.params, plain.params)


def test_a_response_that_leaves_out_a_product_or_a_power_says_so():
    assert project("y ~ x + L.x + L.x:z").describe()["Response"].endswith("x at t")
    assert project("y ~ x * z").describe()["Response"].endswith("effect through x:z")
    with pytest.warns(PanelWarning) as caught:
        project("y ~ x + I(x**2) + x:z", horizons=0).fit()
    assert any("its level, through I(x ** 2). " in str(found.message) for found in caught)


@pytest.mark.parametrize("dummies", ["C(t)", "C(t // 5)", "C(t):region"])
def test_the_jackknife_answers_dummies_for_dates_with_time_effects(dummies):
    formula = f"{MODEL} + {dummies}"
    for model in (project(formula), pdyn.within(formula, LONG, **KEYS, correction="jackknife")):
        with pytest.raises(IdentificationError, match="write TimeEffects"):
            model.fit()
