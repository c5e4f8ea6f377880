"""Several shocks, leads, sums and multipliers, against regressions with every dummy."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError
from paneldyn.inference.simultaneous import sup_t_critical_value
from paneldyn.montecarlo.designs.base import autoregress, tidy
from tests.least_squares.dense import Dense, clustered, draw, with_lag
from tests.least_squares.test_projections import dense_jackknife
from tests.panels import KEYS, quietly

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.BiasWarning")

DATA = draw(n_entities=14, n_dates=18, absent=0.04)
ROWS = with_lag(DATA, "y")
MODEL = "y ~ x + z + L.y + TimeEffects"


def project(formula=MODEL, data=DATA, **options):
    return pdyn.local_projections(formula, data, **KEYS, **{"shock": "x", "horizons": 1} | options)


def at(name, horizon):
    """Look up each row's value at t + horizon."""
    values = DATA.set_index(["id", "t"])[name]
    return values.reindex(list(zip(DATA["id"], DATA["t"] + horizon, strict=True))).to_numpy()


def summed(name, horizon, long_difference):
    return sum(at(name, h) - (at(name, -1) if long_difference else 0) for h in range(horizon + 1))


def slow(rows, x, z, correction):
    """Return the first slope, the influence on it of each row of DATA, and the rows used."""
    rows, effects = rows.dropna(subset=["outcome", *x, *z]), ["id", "TimeEffects"]
    if correction:
        estimate, own = dense_jackknife(rows, x, z, effects, None)
    else:
        dense = Dense(rows, "outcome", x, z, effects)
        estimate, own = dense.params[0], dense.influence[:, 0]
    influence = np.zeros(len(DATA))
    influence[rows.index] = own
    return estimate, influence, len(rows)


def assert_agrees(res, fits):
    estimates, influences, _ = zip(*fits.values(), strict=True)
    names, covariance = list(fits), clustered(DATA, np.transpose(influences), ["id"])
    assert_allclose(res.params[names], estimates, rtol=1e-8)
    assert_allclose(res.cov.loc[names, names], covariance, rtol=1e-7)


@pytest.mark.parametrize("correction", [None, "jackknife"])
def test_two_shocks_with_leads_have_the_joint_covariance_and_its_tests(correction):
    res = project(shock=["x", "z"], horizons=(-3, 1), correction=correction).fit(small=False)
    fits = {
        f"{shock}:{name}": slow(
            ROWS.assign(outcome=at("y", h)), [shock, other, "Ly"], [], correction
        )
        for h, name in [(-3, "lead3"), (-2, "lead2"), (0, "h0"), (1, "h1")]
        for shock, other in ["xz", "zx"]
    }
    assert_agrees(res, fits)
    assert res.by_horizon["nobs"][[-3, -2, 0, 1]].tolist() == [n for *_, n in fits.values()][::2]
    b, v = res.params[list(fits)].to_numpy(), res.cov_params(column=list(fits)).to_numpy()
    unit = np.eye(8)
    for test, r in [
        (res.pretrend_test, unit[:4]),
        (res.wald, unit[4:]),
        (res.equality_test, unit[[4, 6]] - unit[[5, 7]]),
        (res.wald_test("z"), unit[[5, 7]]),
    ]:
        assert_allclose([test.stat, test.df], [r @ b @ np.linalg.solve(r @ v @ r.T, r @ b), len(r)])
    assert_allclose(res.response("z")["estimate"], [b[1], b[3], 0, b[5], b[7]])
    assert_allclose(res.response().loc["z"], res.response("z"))


def test_each_of_several_shocks_has_its_own_default_intervals():
    both = project(shock=["x", "z"]).fit()
    assert_allclose(both.response("z"), project(shock="z").fit().response())
    assert both.equality_test.distribution.startswith("F(2, ")


@pytest.mark.parametrize(("correction", "long_difference"), [(None, True), ("jackknife", False)])
@pytest.mark.parametrize(
    ("terms", "options", "x", "z"),
    [
        ("x", {"cumulative": True}, "x", []),
        ("v", {"multiplier": "x", "shock": "v"}, "total", ["v", "z"]),
        ("x", {"multiplier": "x"}, "total", ["x", "z"]),
    ],
)
def test_sums_and_multipliers(terms, options, x, z, correction, long_difference):
    options = {
        "horizons": 2,
        "correction": correction,
        "long_difference": long_difference,
    } | options
    res = quietly(project(f"y ~ {terms} + z + TimeEffects", **options).fit, small=False)
    fits = {}
    for h in range(3):
        sums = {
            "outcome": summed("y", h, long_difference),
            "total": summed("x", h, long_difference),
        }
        fits[f"h{h}"] = slow(ROWS.assign(**sums), [x, "z"], z, correction)
    assert_agrees(res, fits)
    assert res.by_horizon["nobs"].tolist() == [n for *_, n in fits.values()]
    assert res.nobs == res.sample.mask.sum() == fits["h0"][2]


def test_a_multiplier_may_list_its_instrument_after_a_bar():
    short = quietly(project("y ~ v + z", shock="v", multiplier="x").fit)
    long = quietly(project("y ~ x + z | iv(v + z)", shock=None, multiplier="x").fit)
    assert_allclose(long.response("x"), short.response("v"))
    assert short.model.formula == "y ~ v + z"


@pytest.mark.parametrize(
    ("formula", "long_difference", "zeros"),
    [
        ("y ~ x + L(1:2).y", False, [-2, -1]),
        ("I(100 * y + 1e4) ~ x + L.y + TimeEffects", False, [-1]),
        ("y ~ x + LD.y", True, [-2, -1]),
        ("y ~ x", False, []),
    ],
)
def test_a_lead_that_is_zero_by_construction_is_left_out_of_tests_and_bands(
    formula, long_difference, zeros
):
    model = project(formula, horizons=(-3, 0), long_difference=long_difference)
    res = quietly(model.fit)
    band = res.response(bands="simultaneous")
    assert band.index[(band == 0).all(axis=1)].tolist() == zeros
    assert band.notna().all(axis=None)
    assert res.pretrend_test.df[0] == 3 - len(zeros)


def persistent(n_entities, n_dates, anticipation=0.0):
    """Draw y = 0.8 L.y + x + noise, with white x, which y may anticipate by three dates."""
    x, noise = np.random.default_rng(0).normal(size=(2, n_dates + 30, n_entities))
    y = autoregress(x + noise, 0.8) + anticipation * np.roll(x, -3, axis=0)
    return tidy({"x": x[27:-3], "y": y[27:-3]}).rename_axis(["id", "t"]).reset_index()


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + L.y"])
def test_a_short_wide_panel_shows_no_false_pretrend(formula):
    res = quietly(project(formula, persistent(500, 15), horizons=(-4, 0)).fit)
    assert not res.pretrend_test.available
    assert "so few dates" in str(res.pretrend_test)
    band = res.response(bands="simultaneous")
    assert band.loc[:-2, ["lower", "upper"]].isna().all(axis=None)
    assert band.loc[0].notna().all()


def test_leads_are_tested_if_the_panel_is_long_or_their_bias_cannot_explain_them():
    long, anticipated = (
        quietly(project("y ~ x + L.y + TimeEffects", data, horizons=(-4, -1)).fit).pretrend_test
        for data in (persistent(50, 40), persistent(500, 15, anticipation=1.0))
    )
    assert long.available
    assert anticipated.pvalue < 1e-6


@pytest.mark.parametrize("options", [{"horizons": (-2, 1)}, {"multiplier": "u"}])
def test_absorbed_effects_equal_dummies_and_their_singletons_are_counted(options):
    data = DATA.assign(level=DATA["moving"].mask(DATA.index == ROWS.dropna().index[20], 9))
    absorbed, dummies = (
        quietly(
            project(f"{MODEL} + {term}(level)", data, correction=None, **options).fit, small=False
        )
        for term in ("absorb", "C")
    )
    assert_allclose(absorbed.response(), dummies.response())
    assert absorbed.nobs == dummies.nobs - 1
    corrected = quietly(project(f"{MODEL} + absorb(level)", data, **options).fit)
    assert "1 row lost: singleton" in str(corrected.summary(details=True))


def test_a_bootstrap_refits_every_shock_and_lead():
    model = project(shock=["x", "z"], horizons=(-2, 0), correction=None)
    res = model.fit(cov_type="bootstrap", reps=2, seed=1)
    drawn = pdyn.inference.resampling.resample_entities(model.take, np.arange(14), reps=2, seed=1)
    assert_allclose(res.bootstrap_params, [twin.fit().params for twin in drawn.values.values()])


def test_the_critical_value_of_independent_and_of_identical_estimates():
    sidak = stats.norm.ppf((1 + 0.9 ** (1 / 6)) / 2)
    assert_allclose(sup_t_critical_value(np.diag(np.arange(7.0)), 0.1), sidak, atol=0.005)
    assert_allclose(
        sup_t_critical_value(np.ones((3, 3)), 0.05, 9), stats.t.isf(0.025, 9), atol=0.01
    )


def test_the_simultaneous_band_covers_a_multivariate_t():
    res = project(horizons=2).fit(small=True)
    band, shape = res.response(bands="simultaneous"), res.cov.to_numpy()
    draws = stats.multivariate_t(shape=shape, df=13, seed=0).rvs(100_000) + res.params.to_numpy()
    is_inside = (draws > band["lower"].to_numpy()) & (draws < band["upper"].to_numpy())
    assert_allclose(is_inside.all(axis=1).mean(), 0.95, atol=0.003)
    assert band.attrs["alpha"] == 0.05


@pytest.mark.parametrize(
    "options", [{"shock": ["x", "z"], "horizons": (-2, 1)}, {"multiplier": "u"}]
)
def test_saved_results_keep_their_figures(options):
    res, file = quietly(project(**options).fit), io.BytesIO()
    res.save(file, remove_data=True)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(res)
    assert loaded.response("x").equals(res.response("x"))


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        (MODEL, {"shock": ["x", "v"]}, FormulaError, "name one of the regressors"),
        (MODEL, {"shock": []}, FormulaError, "name one of the regressors"),
        (MODEL, {"shock": ["x", "x"]}, FormulaError, "twice"),
        (MODEL, {"horizons": (2, -2)}, ValueError, "the first and the last"),
        (MODEL, {"horizons": (-1.5, 2)}, ValueError, "the first and the last"),
        (MODEL, {"horizons": (-1, -1)}, IdentificationError, "zero by construction"),
        ("y ~ x + L14.z", {"horizons": (-1, 3)}, PanelDataError, r"horizons=\(-1, 0\)"),
        (MODEL, {"multiplier": "u", "horizons": (-2, 1)}, ValueError, "no leads"),
        (MODEL, {"multiplier": "u", "shock": ["x", "z"]}, FormulaError, "one shock"),
        (MODEL, {"multiplier": "z"}, FormulaError, "shock x must be its instrument"),
        (MODEL, {"multiplier": "absent"}, FormulaError, "absent"),
        ("y ~ x + x:z", {"multiplier": "x"}, FormulaError, "x:z would hold its value at t"),
    ],
)
def test_refusals_name_the_cause(formula, options, error, words):
    with pytest.raises(error, match=words):
        project(formula, **options).fit()
