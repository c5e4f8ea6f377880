"""within against linearmodels, and the filtered estimators against the papers' formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS, PanelOLS
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import paneldyn as pdyn
from paneldyn.errors import PanelWarning
from tests.panels import FIRMS, KEYS, draw_panel, figures_of, quietly

few = settings(max_examples=settings().max_examples // 3)
panels = st.builds(
    draw_panel,
    seed=st.integers(0, 10**6),
    n_dates=st.integers(7, 9),
    absent=st.sampled_from([0, 0.1]),
)


@pytest.mark.parametrize("absent", [0, 0.2])
@pytest.mark.parametrize("time_effects", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            {"small": False},
            {
                "cov_type": "clustered",
                "cluster_entity": True,
                "debiased": False,
                "count_effects": False,
                "auto_df": False,
            },
        ),
        ({"cov_type": "unadjusted", "small": True}, {}),
    ],
)
def test_within_equals_panel_ols(absent, time_effects, ours, theirs):
    data = draw_panel(absent=absent, missing=absent / 4).set_index(["id", "t"])
    res = pdyn.within("y ~ x + z" + " + TimeEffects" * time_effects, data).fit(**ours)
    rows = data.dropna(subset=["y", "x", "z"])
    model = PanelOLS(rows["y"], rows[["x", "z"]], entity_effects=True, time_effects=time_effects)
    expected = model.fit(**theirs)
    assert (res.nobs, res.n_entities) == (expected.nobs, expected.entity_info["total"])
    assert_allclose(res.params[:2], expected.params)
    assert_allclose(res.cov.iloc[:2, :2], expected.cov)
    assert_allclose(res.conf_int()[:2], expected.conf_int())
    assert_allclose(res.idiosyncratic, expected.resids, atol=1e-10)


def test_within_with_trends_equals_ols_with_a_line_for_each_entity():
    data = draw_panel(n_entities=15, n_dates=9, absent=0.1)
    expected = IV2SLS.from_formula("y ~ x + z + C(id) + C(id):t", data).fit(
        cov_type="unadjusted", debiased=True
    )
    res = pdyn.within("y ~ x + z + EntityTrends", data, **KEYS).fit(
        cov_type="unadjusted", small=True
    )
    assert_allclose(res.params, expected.params[["x", "z"]])
    assert_allclose(res.bse, expected.std_errors[["x", "z"]])


def estimation_rows(data):
    rows = data.merge(data.assign(t=data["t"] + 1), on=["id", "t"], suffixes=("", "1"))
    return rows[["id", "t", "y", "y1", "x", "x1"]].dropna()


def prediction_errors(rows, names, trend, forward):
    """Regress on the entity's later or earlier rows, and standardise the error of prediction."""
    dates, ids, values = rows["t"].to_numpy(), rows["id"].to_numpy(), rows[names].to_numpy()
    out = np.full(values.shape, np.nan)
    for row, (entity, date) in enumerate(zip(ids, dates, strict=True)):
        others = (ids == entity) & (dates > date if forward else dates < date)
        if others.sum() > trend:
            h = np.vander([date], 1 + trend)[0] @ np.linalg.pinv(
                np.vander(dates[others], 1 + trend)
            )
            out[row] = (values[row] - h @ values[others]) / np.sqrt(1 + h @ h)
    return pd.DataFrame(out, pd.MultiIndex.from_frame(rows[["id", "t"]]), names)


def sandwich(h, w, ids):
    """Return IV estimates with instruments h, and their covariance clustered by entity."""
    y, x = w.to_numpy()[:, 0], w.to_numpy()[:, 1:]
    inverse = np.linalg.inv(h.T @ x)
    params = inverse @ h.T @ y
    g = pd.DataFrame(h * (y - x @ params)[:, None]).groupby(ids.to_numpy()).sum().to_numpy()
    return params, inverse @ g.T @ g @ inverse.T


@few
@given(panels, st.booleans(), st.sampled_from([None, 1, 2]), st.booleans())
def test_dfiv_and_dfgmm_equal_qis_equations_2_21_and_2_23(data, trend, depth, endogenous):
    rows = estimation_rows(data)
    w = prediction_errors(rows, ["y", "y1", "x"], trend, forward=True)
    s = prediction_errors(rows, ["y1", "x1" if endogenous else "x"], trend, forward=False)
    w = w[w["y"].notna() & s["y1"].notna()]
    ids, dates = (w.index.get_level_values(level) for level in (0, 1))
    lags = [s.reindex(zip(ids, dates - lag, strict=True)).fillna(0) for lag in range(depth or 1)]
    h = np.hstack(lags)
    if depth:
        z, h = h, np.zeros((len(w), 2))
        for at in (dates == date for date in set(dates)):
            h[at] = z[at] @ np.linalg.pinv(z[at], 1e-10) @ w.to_numpy()[at, 1:]
    params, cov = sandwich(h, w, ids)

    formula = f"y ~ L.y + x {'+ EntityTrends' * trend} | {'endog' if endogenous else 'pred'}(x)"
    estimator, options = (pdyn.dfgmm, {"depth": depth}) if depth else (pdyn.dfiv, {})
    res = quietly(estimator(formula, data, **KEYS, **options).fit)
    assert res.nobs == len(w)
    assert_allclose(res.params, params, rtol=1e-6)
    assert_allclose(res.cov, cov, rtol=1e-5)
    assert_allclose(res.resid_transformed, w @ np.r_[1, -params], atol=1e-6 * abs(params).max())


@few
@given(panels)
def test_instruments_in_levels_equal_qis_equation_2_27(data):
    rows = estimation_rows(data)
    w = prediction_errors(rows, ["y", "y1", "x"], False, forward=True)
    kept = w["y"].notna().to_numpy()
    params, cov = sandwich(rows[["y1", "x"]].to_numpy()[kept], w[kept], rows["id"][kept])
    res = quietly(pdyn.dfiv("y ~ L.y + x | iv(L.y + x, transform=False)", data, **KEYS).fit)
    assert_allclose(res.params, params, rtol=1e-6)
    assert_allclose(res.cov, cov, rtol=1e-5)


@pytest.mark.parametrize("name", ["within", "dfiv", "dfgmm"])
@few
@given(panels, st.booleans())
def test_an_entitys_constant_or_line_changes_nothing(name, data, trend):
    rng = np.random.default_rng(0)
    moved = data.copy()
    for column in "yx":
        level, slope = rng.normal(scale=100, size=(2, 60))[:, data["id"]]
        moved[column] += level + trend * slope * data["t"]
    formula = "y ~ L.y + x" + " + EntityTrends" * trend
    fits = [quietly(getattr(pdyn, name)(formula, frame, **KEYS).fit) for frame in (data, moved)]
    assert_allclose(*map(figures_of, fits), rtol=1e-6)


def two_steps(z, w):
    """Return two-step GMM with Z'Z as the first weight, from lists with an item for each entity."""
    zw = sum(a.T @ b for a, b in zip(z, w, strict=True))

    def solve(covariance):
        weighted = np.linalg.solve(covariance, zw)
        return np.linalg.solve(zw[:, 1:].T @ weighted[:, 1:], zw[:, 1:].T @ weighted[:, 0])

    first = solve(sum(a.T @ a for a in z))
    g = np.array([a.T @ b @ np.r_[1, -first] for a, b in zip(z, w, strict=True)])
    return solve(g.T @ g)


@pytest.mark.parametrize("levels", ["fre", "kr"])
def test_forward_system_equals_qis_chapter_3(levels):
    data, n_rows = draw_panel(n_entities=200), 6
    rows = estimation_rows(data)
    first = quietly(pdyn.dfiv("y ~ L.y + x | endog(x)", data, **KEYS).fit).params
    w = rows[["y", "y1", "x"]].to_numpy().reshape(200, n_rows, 3)
    s = rows[["y1", "x1"]].to_numpy().reshape(200, n_rows, 2)
    u = w[:, 1:] @ np.r_[1, -first]
    sigma = u.T @ u / 200
    effect = sigma[~np.eye(n_rows - 1, dtype=bool)].mean()
    if levels == "fre":
        sigma = effect + np.diag(np.diag(sigma) - effect)
    r = np.linalg.cholesky(np.linalg.inv(sigma / (np.diag(sigma).mean() - effect))).T
    fod = prediction_errors(rows, ["y", "y1", "x"], False, True).to_numpy().reshape(w.shape)
    stacked = [np.vstack([fod[i, :-1], r @ w[i, 1:]]) for i in range(200)]
    z = [
        block_diag(*(own[max(t - 2, 0) : t + 1].ravel() for t in range(5)), *np.diff(own, axis=0))
        for own in s
    ]
    formula = "y ~ L.y + x - 1 | endog(x)"
    res = pdyn.forward_system_gmm(formula, data, **KEYS, levels=levels, depth=3).fit()
    assert_allclose(res.first_step, first)
    assert_allclose(res.sigma, sigma)
    assert_allclose(res.params, two_steps(z, stacked))
    alone = pdyn.level_gmm(formula, data, **KEYS, levels=levels, depth=1).fit()
    assert_allclose(alone.params, two_steps([a[5:, -10:] for a in z], [b[5:] for b in stacked]))


def test_the_published_forward_system_depends_on_the_origin_and_on_the_dates_constants():
    data = draw_panel(n_entities=200)
    formula, found = "y ~ L.y + TimeEffects", []
    for shift in (0, 5, 5 * np.sin(data["t"])):
        moved = data.assign(y=data["y"] + shift)
        rows = estimation_rows(moved)
        columns = rows[["y", "y1"]].to_numpy().reshape(200, 6, 2)
        w = np.dstack([columns, np.broadcast_to(np.eye(6), (200, 6, 6))])
        # Upper triangular roots: of the within projection, and of the inverse of I + 11'.
        fod = np.array([[0] * t + [5 - t] + [-1] * (5 - t) for t in range(5)], float)
        fod /= np.linalg.norm(fod, axis=1, keepdims=True)
        both = np.vstack([fod, np.linalg.cholesky(np.linalg.inv(1 + np.eye(5))).T @ np.eye(6)[1:]])
        z = [np.c_[np.diag(np.r_[own[:5], np.diff(own)]), both] for own in columns[:, :, 1]]
        found.append(two_steps(z, list(both @ w))[0])
        res = pdyn.forward_system_gmm(formula, moved, **KEYS, depth=1, variance_ratio=1.0)
        assert_allclose(quietly(res.fit).params["L.y"], found[-1])
    assert np.abs(np.subtract(found[1:], found[0])).min() > 1e-4


def test_the_published_dfgmm_keeps_the_dates_constants_and_the_default_does_not():
    data = draw_panel(n_entities=200).query("t >= id % 3")
    formula, found = "y ~ L.y + TimeEffects", []
    for shift in (0, 5 * np.sin(data["t"])):
        moved = data.assign(y=data["y"] + shift)
        rows = estimation_rows(moved)
        rows = rows.join(pd.get_dummies(rows["t"], prefix="d", dtype=float))
        w = prediction_errors(rows, ["y", "y1", "d_3", "d_4", "d_5", "d_6"], False, True).to_numpy()
        backward = prediction_errors(rows, ["y1"], False, False).to_numpy()
        used = ~np.isnan(w[:, 0] + backward[:, 0])
        z = np.c_[backward * (rows[["t"]].to_numpy() == np.arange(2, 6)), w[:, 2:]][used]
        fitted = z @ np.linalg.lstsq(z, w[used, 1:], rcond=None)[0]
        published = np.linalg.lstsq(fitted, w[used, 0], rcond=None)[0][0]
        fits = [quietly(pdyn.dfgmm(formula, moved, **KEYS, depth=d).fit) for d in (1, None)]
        assert_allclose(fits[0].params["L.y"], published)
        found.append([published, fits[1].params["L.y"]])
    assert abs(found[0][0] - found[1][0]) > 1e-3
    assert_allclose(found[0][1], found[1][1])


@pytest.mark.parametrize("trend", [False, True])
def test_beside_time_effects_dfiv_takes_the_deviations_net_of_two_way_effects(trend):
    data = draw_panel(n_entities=40, n_dates=9, absent=0.1).eval("weight = 1 + id % 3")
    dates, entities = (pd.get_dummies(data[key], dtype=float).to_numpy() for key in ("t", "id"))
    effects = np.hstack([dates, entities, trend * entities * data[["t"]].to_numpy()])
    roots = np.sqrt(data["weight"].to_numpy())
    fitted = np.linalg.lstsq(effects * roots[:, None], data["x"] * roots, rcond=None)[0]
    data["net"] = data["x"] - dates @ fitted[:9]
    formula = "y ~ x + TimeEffects" + " + EntityTrends" * trend
    default, written = (
        quietly(pdyn.dfiv(formula + bar, data, **KEYS, weights="weight").fit)
        for bar in ("", " | iv(bod(net))")
    )
    assert_allclose(default.tidy(), written.tidy(), rtol=1e-6)


def test_a_covariance_that_is_not_positive_definite_is_replaced_and_reported(firms):
    options = {**FIRMS, "depth": 3, "collapse": True}
    with pytest.warns(PanelWarning, match=r"FRE covariance .* not positive definite.*\(KR\)"):
        res = pdyn.forward_system_gmm("n ~ L.n + w + k + TimeEffects", firms, **options).fit()
    kr = pdyn.forward_system_gmm(res.model.formula, firms, **options, levels="kr").fit()
    assert res.levels_used == "kr"
    assert_allclose(res.params, kr.params)


def test_a_stated_covariance_replaces_the_first_step():
    data, formula = draw_panel(n_entities=150, absent=0.1), "y ~ L.y + x"
    estimated = pdyn.forward_system_gmm(formula, data, **KEYS, first_step="dfgmm").fit()
    assert_allclose(estimated.first_step, pdyn.dfgmm(formula, data, **KEYS).fit().params)
    again = pdyn.forward_system_gmm(formula, data, **KEYS, sigma=estimated.sigma).fit()
    assert_allclose(figures_of(again), figures_of(estimated), rtol=1e-8)
    by_ratio = pdyn.forward_system_gmm(formula, data, **KEYS, variance_ratio=2).fit()
    assert_allclose(by_ratio.sigma, 2 + np.eye(5))


def test_weak_dfiv_warns_and_points_to_the_robust_set(firms):
    with pytest.warns(PanelWarning, match="Weak instruments.*robust_conf_int"):
        res = pdyn.dfiv("n ~ L.n + w | iv(bod(w,1))", firms, **FIRMS).fit()
    assert "conditional F" in str(res.summary())


def test_first_stage_figures_equal_those_of_two_regressions():
    data = draw_panel(absent=0.1)
    rows = estimation_rows(data)
    w = prediction_errors(rows, ["y", "y1", "x"], False, forward=True)
    both = w.assign(y1b=prediction_errors(rows, ["y1"], False, forward=False)["y1"]).dropna()
    full, short = (IV2SLS(both["y1"], both[x], None, None).fit() for x in (["x", "y1b"], ["x"]))
    gain = short.resid_ss / full.resid_ss - 1
    res = quietly(pdyn.dfiv("y ~ L.y + x | exog(x)", data, **KEYS).fit)
    stage = res.instrument_strength().loc["transformed", "L.y"]
    expected = [gain / (1 + gain), len(both) * gain, (len(both) - 2) * gain]
    assert_allclose(stage[["partial_r2", "concentration", "f_stat"]], expected)


def test_concentration_and_variance_ratio_match_the_population():
    """Qi's equations 3.19 and 3.20 at one lag: the level equation weakens with the ratio."""
    alpha, ratio = 0.5, 4.0
    design = pdyn.montecarlo.Autoregression(N=60_000, T=2, alpha1=alpha, var_eta=ratio)
    longer = pdyn.montecarlo.Autoregression(N=20_000, T=6, alpha1=alpha, var_eta=ratio)
    per_entity = (1 - alpha) ** 2 / (1 - alpha**2 + 2 * ratio * (1 + alpha))
    strength = pdyn.system_gmm("y ~ L.y", design.draw(0)).fit().instrument_strength()
    # A non-central chi-squared statistic has the standard deviation 2 sqrt(concentration).
    expected = 60_000 * per_entity
    assert_allclose(strength.loc["transformed", "concentration"], expected, atol=8 * expected**0.5)
    # The level equation also has the first row, which has no instrument, and dilutes R2.
    assert_allclose(strength.loc["level", "concentration"], expected, atol=8 * expected**0.5)
    res = pdyn.system_gmm("y ~ L.y", longer.draw(0)).fit()
    assert res.variance_ratio == pytest.approx(ratio, rel=0.12)
