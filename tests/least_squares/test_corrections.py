"""The two corrections of the within estimator, against loops over entities and written dummies."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import paneldyn as pdyn
from paneldyn.errors import (
    BiasWarning,
    FormulaError,
    IdentificationError,
    PanelDataError,
    PanelWarning,
)
from scripts.correction_simulations import Design
from scripts.correction_simulations import draw as draw_design
from tests.least_squares.dense import Dense, clustered, draw, dummies, with_lag
from tests.panels import KEYS, draw_panel, quietly

CORRECTIONS = ["moments", "jackknife"]
EFFECTS = [[], ["TimeEffects"], ["C(industry):TimeEffects"]]
FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])
PANEL = draw_panel(n_entities=50, n_dates=9)
FEWER = settings(max_examples=max(settings.default.max_examples // 3, 1))


def fit(formula, data=PANEL, correction="moments", fit=None, **options):
    model = pdyn.within(formula, data, **KEYS, correction=correction, **options)
    return quietly(model.fit, **(fit or {}))


def ragged(seed):
    """Draw entities that start and end at different dates, without gaps."""
    data = draw(seed, n_entities=30, n_dates=9, absent=0.0)
    data = data[data["t"].between(data["id"] % 2, 8 - data["id"] % 5 // 2)]
    return data.assign(w=1 + data["id"] % 4)


def with_lags(data):
    data = with_lag(data, "y")
    return with_lag(data, "Ly").rename(columns={"Ly": "L.y", "LLy": "L2.y"})


def derivative(function, point):
    steps = 1e-30j * np.eye(len(point))
    return np.array([function(point + step).imag / 1e-30 for step in steps]).T


class DenseMoments:
    """Breitung, Kripfganz and Hayakawa's moments, entity by entity, with effects as regressors."""

    def __init__(self, rows, n_lags, effects, weights):
        self.n_lags, self.names = n_lags, [*["L.y", "L2.y"][:n_lags], "x", "z"]
        root = np.sqrt(rows[[weights]].to_numpy()) if weights else 1.0

        def demeaned(columns):
            frame = pd.DataFrame(columns)
            return root * (frame - frame.groupby(rows["id"].to_numpy()).transform("mean")).values

        left, singular, _ = np.linalg.svd(demeaned(dummies(rows, effects)), full_matrices=False)
        self.w = np.hstack([demeaned(rows[self.names].to_numpy()), left[:, singular > 1e-8]])
        self.y = demeaned(rows[["y"]].to_numpy())[:, 0]
        self.entities = list(rows.groupby("id").indices.values())
        start = np.linalg.lstsq(self.w, self.y, rcond=None)[0]
        total = lambda theta: self.moments(theta).sum(axis=0)  # noqa: E731
        self.theta = fsolve(total, start, xtol=1e-12)
        self.influence = -self.moments(self.theta) @ np.linalg.inv(derivative(total, self.theta)).T

    def errors(self, theta):
        return [self.y[own] - self.w[own] @ theta for own in self.entities]

    def moments(self, theta):
        psi, moments = [0.0, 1.0], []
        for _ in range(10):
            psi.append(sum(theta[j] * psi[-1 - j] for j in range(self.n_lags)))
        for own, e in zip(self.entities, self.errors(theta), strict=True):
            moment, size = self.w[own].T @ e, len(own)
            for lag in range(1, self.n_lags + 1):
                c = -sum((size - lag - s) * psi[1 + s] for s in range(size - lag)) / size
                moment[lag - 1] -= c * (e @ e) / (size - 1)
            moments.append(moment)
        return np.array(moments)

    def score_test(self, products, groups):
        """Return the sums of some moments, and the clusters' terms net of the estimation."""
        slope = derivative(lambda theta: products(theta).sum(axis=0), self.theta)
        terms = products(self.theta) + self.influence @ slope.T
        return products(self.theta).sum(axis=0), pd.DataFrame(terms).groupby(groups).sum().values


@FEWER
@given(
    st.integers(0, 999),
    st.integers(1, 2),
    st.sampled_from(EFFECTS),
    st.sampled_from([None, "w"]),
    st.booleans(),
)
def test_the_corrected_moments_equal_a_loop(seed, n_lags, effects, weights, is_clustered):
    data = ragged(seed)
    formula = " + ".join([f"y ~ L(1:{n_lags}).y + x + z", *effects])
    options = {"cov_type": "clustered", "clusters": "group"} if is_clustered else {}
    res = fit(formula, data, weights=weights, fit=options | {"small": False})
    rows = with_lags(data).dropna(subset=["L.y", "L2.y"][:n_lags]).reset_index(drop=True)
    dense = DenseMoments(rows, n_lags, effects, weights)
    names, k = dense.names, len(dense.names)
    groups = rows.groupby("id")["group" if is_clustered else "id"].first().to_numpy()
    influence = pd.DataFrame(dense.influence[:, :k]).groupby(groups).sum().to_numpy()
    assert_allclose(res.params[names], dense.theta[:k], atol=1e-8)
    assert_allclose(res.cov.loc[names, names], influence.T @ influence, rtol=1e-5, atol=1e-10)

    def with_leads(theta):
        pairs = zip(dense.entities, dense.errors(theta), strict=True)
        return np.array([dense.w[own[1:], n_lags:k].T @ e[:-1] for own, e in pairs])

    if not effects:  # the test takes its leads from regressors that are net of the effects
        sums, terms = dense.score_test(with_leads, groups)
        expected = sums @ np.linalg.solve(terms.T @ terms, sums)
        assert_allclose([res.strict_exogeneity.stat, res.strict_exogeneity.df], [expected, 2], 1e-5)
        for order in (1, 2, 3):

            def apart(theta, order=order):
                changes = [np.diff(e) for e in dense.errors(theta)]
                return np.array([[change[order:] @ change[:-order]] for change in changes])

            sums, terms = dense.score_test(apart, groups)
            assert_allclose(res.ar_test(order).stat, sums[0] / np.linalg.norm(terms), 1e-5)


def dense_jackknife(rows, names, effects, weights):
    """Return b_J, the whole fit, the halves with their shares, and each row's influence."""
    whole = Dense(rows, "y", names, effects=effects, weights=weights)
    mass = rows[weights] if weights else pd.Series(1.0, rows.index)
    number, size = rows.groupby("id").cumcount(), rows.groupby("id")["t"].transform("size")
    x = whole.net(whole.x[:, : len(names)])
    halves, d = [], 2 * x
    for length in (size // 2, (size + 1) // 2):
        for own in (number < length, number >= length):
            half = Dense(rows[own], "y", names, effects=effects, weights=weights)
            halves.append((half.params, mass[own].sum() / mass.sum() / 2))
            d[own] -= half.net(half.x[:, : len(names)]) / 2
    slopes = 2 * whole.params - sum(share * params for params, share in halves)
    return slopes, whole, halves, d @ whole.bread * (whole.net(whole.y) - x @ slopes)[:, None]


@FEWER
@given(
    st.integers(0, 999),
    st.sampled_from([*EFFECTS, ["EntityTrends"]]),
    st.sampled_from([None, "w"]),
    st.sampled_from([["id"], ["group"], ["cell"]]),
)
def test_the_jackknife_equals_regressions_on_the_halves(seed, effects, weights, clusters):
    data, names = draw(seed, n_entities=24, n_dates=12, absent=0.08), ["L.y", "x"]
    options = {"cov_type": "clustered", "clusters": clusters[0], "small": False}
    formula = " + ".join(["y ~ L.y + x", *effects])
    res = fit(formula, data, "jackknife", options, weights=weights)
    rows = with_lags(data).dropna(subset=["y", *names])
    is_long = rows.groupby("id")["t"].transform("size") >= (6 if "EntityTrends" in effects else 4)
    rows = rows[is_long].reset_index(drop=True)
    slopes, whole, _, influence = dense_jackknife(rows, names, ["id", *effects], weights)
    assert res.nobs == res.sample.mask.sum() == res.resid.count() == len(rows)
    assert_allclose(res.params[names], slopes, atol=1e-9)
    assert_allclose(res.uncorrected_params[names], whole.params, atol=1e-9)
    assert_allclose(res.cov.loc[names, names], clustered(rows, influence, clusters), atol=1e-10)

    ratio = slopes[1] / (1 - slopes[0])
    assert_allclose(quietly(res.nlcom, "x / (1 - L.y)")["estimate"], ratio)


@pytest.mark.parametrize("correction", CORRECTIONS)
def test_one_model_has_one_answer(correction):
    levels = fit("y ~ L(1:2).y + L(0:1).x + TimeEffects", correction=correction)
    moved = PANEL.assign(y=1e4 * PANEL["y"] + 7, x=1e4 * PANEL["x"]).sample(frac=1, random_state=0)
    changes = fit("D.y ~ L.y + LD.y + L.x + D.x + TimeEffects", moved, correction)
    assert_allclose(changes.long_run(), levels.long_run(), rtol=1e-6)
    assert_allclose(changes.response("x"), levels.response("x"), rtol=1e-6)
    if correction == "moments":
        assert_allclose(changes.strict_exogeneity.stat, levels.strict_exogeneity.stat, rtol=1e-6)


def test_a_large_sample_finds_the_truth_where_within_does_not():
    res = fit("y ~ L.y + x + z", draw_panel(n_entities=5000, n_dates=5))
    assert (abs(res.params - [0.5, 1.0, 0.5]) < 3 * res.bse).all()
    assert res.uncorrected_params["L.y"] < 0.5 - 10 * res.bse["L.y"]
    assert not res.warnings


def test_without_a_root_there_is_no_estimate():
    model = pdyn.within("n ~ L.n + TimeEffects", FIRMS, correction="moments")
    with pytest.warns(PanelWarning, match="no root.*Use system_gmm"):
        res = model.fit()
    assert not res.has_root and res.closest_params["L.n"] > res.uncorrected_params["L.n"]
    assert res.params.isna().all() and res.resid.isna().all() and np.isnan(res.rsquared_adj)
    assert res.bse.isna().all() and res.conf_int().isna().all(axis=None)
    assert not res.ar_test(2).available and "no root" in str(res.summary())
    assert quietly(model.fit, cov_type="bootstrap", reps=5, seed=0).bse.isna().all()


@pytest.mark.parametrize("feedback", [0.5, -0.3])
def test_feedback_is_told(feedback):
    data = draw_design(Design(200, 8, 0.5, feedback=feedback), np.random.default_rng(0))
    with pytest.warns(PanelWarning, match="not strictly exogenous"):
        pdyn.within("y ~ L.y + x", data, correction="moments").fit()


def test_serial_correlation_is_told():
    data = draw_panel(n_entities=400, n_dates=9)
    noisy = data.assign(
        y=data["y"] + 2 * data["v"].shift().fillna(0) * data["z"].shift(2).fillna(0)
    )
    assert any("serially correlated" in text for text in fit("y ~ L.y + x + z", noisy).warnings)


@pytest.mark.parametrize("growth", [0.3, 3.0])
def test_the_bias_from_a_changing_variance_is_told_with_its_size(growth):
    data = draw_design(Design(20_000, 5, 0.4, growth=growth), np.random.default_rng(0))
    with pytest.warns(PanelWarning, match="variance changes over time"):
        res = pdyn.within("y ~ L.y + x", data, correction="moments").fit()
    bias = float(res.warnings[-1].split("L.y by about ")[1].split(",")[0])
    error = res.bse["L.y"]
    assert abs(res.params["L.y"] - bias - 0.4) < 3 * error < abs(bias)


@pytest.mark.parametrize("is_balanced", [True, False])
def test_small_groups_are_told_where_they_leave_a_bias(is_balanced):
    rng = np.random.default_rng(0)
    data = (
        draw_design(Design(20_000, 6, 0.6, slope=0.3), rng).rename_axis(["id", "t"]).reset_index()
    )
    lost = rng.integers(0, 1 if is_balanced else 3, (2, 20_000))[:, data["id"]]
    data = data[data["t"].between(lost[0], 6 - lost[1])]
    res = fit("y ~ L.y + x + C(id // 2):TimeEffects", data)
    assert (abs(res.params["L.y"] - 0.6) < 3 * res.bse["L.y"]) == is_balanced
    assert any("groups are small" in text for text in res.warnings) != is_balanced


def test_a_lag_made_by_hand_is_told():
    data = with_lags(PANEL).rename(columns={"L2.y": "older"})
    assert any("older seems to be made" in t for t in fit("y ~ L.y + older + x", data).warnings)


def test_the_jackknife_tells_of_dates_that_may_be_out_of_order():
    data = PANEL.assign(t=(PANEL["t"] + 95) % 100)
    assert not fit("y ~ x", data, None).warnings
    with pytest.raises(pdyn.errors.PanelDataError, match="two digits"):
        fit("y ~ x", data, "jackknife")


def test_the_jackknife_warns_in_short_panels_alone():
    short, long = (draw_design(Design(100, T, 0.5), np.random.default_rng(0)) for T in (6, 40))
    with pytest.warns(BiasWarning, match="With 6 rows an entity"):
        pdyn.within("y ~ L.y + x", short, correction="jackknife").fit()
    assert not pdyn.within("y ~ L.y + x", long, correction="jackknife").fit().warnings


@pytest.mark.parametrize(("correction", "rows"), [("moments", 1), ("jackknife", 3)])
def test_short_entities_are_dropped_by_name(correction, rows):
    res = fit("y ~ L.y + x", PANEL[(PANEL["id"] != 7) | (PANEL["t"] <= rows)], correction)
    assert res.sample.dropped_entities["too short"] == [7]
    assert any("(id 7) as too short" in text for text in res.sample.notes)
    assert_allclose(res.params, fit("y ~ L.y + x", PANEL[PANEL["id"] != 7], correction).params)


GAP = PANEL[(PANEL["id"] != 3) | (PANEL["t"] != 4)]
ODD = PANEL.assign(late=PANEL["z"] * (PANEL["t"] > 5), w=1 + PANEL["t"])


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ L.y + x | pred(x)", {}, FormulaError, r"strictly exogenous.*pred\(x\)"),
        ("y ~ L.y + x | endog(x)", {}, FormulaError, r"strictly exogenous.*endog\(x\)"),
        ("y ~ L.y + x | iv(z)", {"correction": "jackknife"}, FormulaError, "remove the bar"),
        ("y ~ x", {}, FormulaError, "the formula has none"),
        ("y ~ L.y + L.y:x", {}, FormulaError, "linearly"),
        ("y ~ L.y + F.y", {}, FormulaError, "by its lags alone"),
        ("y ~ L.y + EntityTrends", {}, FormulaError, "EntityTrends"),
        ("y ~ L.y + x", {"data": GAP}, PanelDataError, "a gap before .id 3"),
        ("y ~ L.y + x", {"subset": "t != 4"}, PanelDataError, "gaps='longest'"),
        ("y ~ L.y + x", {"data": ODD, "weights": "w"}, PanelDataError, "one weight"),
        ("y ~ L(1:6).y", {"correction": "jackknife"}, PanelDataError, "all are too short"),
        (
            "y ~ L.y + late",
            {"data": ODD, "correction": "jackknife"},
            IdentificationError,
            "earlier half.*late",
        ),
        ("y ~ L.y", {"fit": {"cov_type": "driscoll_kraay"}}, ValueError, "over a whole entity"),
        ("y ~ L.y", {"fit": {"cov_type": "unadjusted"}}, ValueError, "unadjusted"),
        ("y ~ L.y", {"correction": "lsdvc"}, ValueError, "'moments'"),
    ],
)
def test_what_the_corrections_cannot_do_is_named(formula, options, error, words):
    with pytest.raises(error, match=words):
        fit(formula, **options)
