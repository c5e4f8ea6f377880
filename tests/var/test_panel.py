"""The panel VAR, against plm, the single-equation estimators and a dense version."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from tests.panels import FIRMS, KEYS, quietly
from tests.var.samples import draw_var, reference, slopes

inv = np.linalg.inv


def draw(seed=0, n_entities=100, n_dates=7, absent=0.0):
    rng = np.random.default_rng(seed)
    data = draw_var(rng, n_entities, n_dates, slopes(0.2), exog=0.5)
    return data[rng.random(len(data)) >= absent]


def dense_entity(values, lags, skip, transform, depth, collapse):
    """Return one entity's transformed y and x, its instruments, and the transform's matrix."""
    length, y = len(values), values[:, :2]
    rows = [t for t in range(skip, length) if not np.isnan(values[t - skip : t + 1]).any()]
    table = np.array([[*y[t], *y[t - lags : t][::-1].ravel(), values[t, 2]] for t in rows])
    lines, newest = [], []
    for i, t in enumerate(rows[:-1]):
        line, later = np.zeros(len(rows)), len(rows) - 1 - i
        if transform == "fod":
            line[i], line[i + 1 :] = 1, -1 / later
            line *= np.sqrt(later / (later + 1))
        elif rows[i + 1] == t + 1:
            line[i : i + 2] = -1, 1
        else:
            continue
        lines.append(line)
        newest.append(t - 1)
    if not lines:
        return None
    d = np.array(lines)
    z = np.zeros((len(d), length, depth, 2))
    for row, date in enumerate(newest):
        for back in range(min(depth, date + 1)):
            z[row, 0 if collapse else date, back] = np.nan_to_num(y[date - back])
    star = d @ table
    return star[:, :2], star[:, 2:], np.column_stack([z.reshape(len(d), -1), star[:, -1]]), d


def dense_var(data, lags, transform, depth, collapse, skip=None):
    """Two steps of GMM for y + x ~ z, entity by entity. Rows need `skip` earlier dates."""
    grid = data.set_index(["id", "t"])[["y", "x", "z"]].unstack().to_numpy()
    entities = grid.reshape(len(grid), 3, -1).swapaxes(1, 2)
    parts = [dense_entity(v, lags, skip or lags, transform, depth, collapse) for v in entities]
    parts = [part for part in parts if part]
    live = np.any(np.vstack([z for _, _, z, _ in parts]), axis=0)
    parts = [(y, x, z[:, live], d) for y, x, z, d in parts]
    slope = np.array([np.kron(np.eye(2), z.T @ x) for _, x, z, _ in parts])
    level = np.array([(z.T @ y).T.ravel() for y, _, z, _ in parts])
    g = slope.sum(axis=0)

    def solve(weight):
        influence = inv(g.T @ weight @ g) @ g.T @ weight
        return influence @ level.sum(axis=0), influence

    b1, influence1 = solve(np.kron(np.eye(2), inv(sum(z.T @ d @ d.T @ z for *_, z, d in parts))))
    m1 = level - slope @ b1
    w2 = inv(m1.T @ m1)
    b2, influence2 = solve(w2)
    m2 = (level - slope @ b2).sum(axis=0)
    v1, v2 = influence1 @ m1.T @ m1 @ influence1.T, inv(g.T @ w2 @ g)
    f = np.column_stack([influence2 @ (s @ m1 + (s @ m1).T) @ w2 @ m2 for s in slope.T])
    nobs, b = sum(len(y) for y, *_ in parts), b2.reshape(2, -1).T
    squares = sum((y - x @ b).T @ inv(d @ d.T) @ (y - x @ b) for y, x, _, d in parts)
    return SimpleNamespace(
        params={1: b1, 2: b2},
        cov={1: v1, 2: v2 + f @ v2 + v2 @ f.T + f @ v1 @ f.T},
        hansen=m2 @ w2 @ m2,
        df=len(m2) - len(b2),
        nobs=nobs,
        sigma=squares / (nobs - len(b)),
    )


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    lags=st.integers(1, 2),
    transform=st.sampled_from(["fod", "fd"]),
    depth=st.integers(2, 3),
    collapse=st.booleans(),
    absent=st.sampled_from([0.08, 0.0]),
)
def test_equals_the_dense_version(seed, lags, transform, depth, collapse, absent):
    data = draw(seed, 130, absent=absent)
    dense = dense_var(data, lags, transform, depth, collapse)
    model = pdyn.granger_var(
        "y + x ~ z", data, **KEYS, lags=lags, transform=transform, depth=depth, collapse=collapse
    )
    for steps in (1, 2):
        res = model.fit(steps)
        assert_allclose(res.params.T.to_numpy().ravel(), dense.params[steps], atol=1e-8)
        assert_allclose(res.cov_params(), dense.cov[steps], rtol=1e-6, atol=1e-10)
        assert_allclose([res.hansen.stat, res.hansen.df], [dense.hansen, dense.df], atol=1e-7)
    assert res.nobs == dense.nobs == len(data) - sum(res.sample.lost.values())
    assert_allclose(res.sigma, dense.sigma, rtol=1e-6)
    cause = np.arange(1, 2 * lags, 2)
    wald = dense.params[2][cause] @ inv(dense.cov[2][np.ix_(cause, cause)]) @ dense.params[2][cause]
    assert_allclose(res.granger().loc["x", "y"][["stat", "df"]], [wald, lags], rtol=1e-6)


@pytest.mark.parametrize("transform", ["fod", "fd"])
def test_lag_choice_uses_the_same_rows_and_instruments(transform):
    data, options = draw(n_dates=8, absent=0.05), {"transform": transform, "collapse": True}
    res = pdyn.granger_var("y + x ~ z", data, **KEYS, lags="bic", depth=4, **options).fit()
    assert list(res.lag_selection.index) == [1, 2, 3]
    for lags, row in res.lag_selection.iterrows():
        dense = dense_var(data, lags, depth=4, skip=3, **options)
        n, j, df = dense.nobs, dense.hansen, dense.df
        expected = [j, df, j - 2 * df, j - df * np.log(n), j - 2.1 * df * np.log(np.log(n))]
        assert_allclose(row.drop("pvalue"), expected)
    fixed = pdyn.granger_var("y + x ~ z", data, **KEYS, lags=1, depth=4, **options).fit()
    assert res.params.equals(fixed.params)


def test_the_longest_lag_tried_allows_for_gaps():
    data = draw(n_dates=11).query("t != 4")
    model = pdyn.granger_var("y + x ~ z", data, **KEYS, lags="bic", collapse=True)
    assert list(model.lag_selection.index) == [1, 2]


@pytest.mark.parametrize("instruments", ["levels", "bod"])
def test_lag_choice_finds_a_second_lag(instruments):
    data = draw(n_entities=500, n_dates=9)
    data["y"] += 0.6 * data.groupby("id")["x"].shift(2)
    model = pdyn.granger_var(
        "y + x ~ z", data, **KEYS, lags="aic", max_lags=2, instruments=instruments
    )
    assert model.lags == 2


@pytest.mark.parametrize(("effect", "more"), [("individual", ""), ("twoways", " + TimeEffects")])
def test_one_step_equals_plm(firms, effect, more):
    model = pdyn.granger_var(f"n + w ~ k{more}", firms, **FIRMS, lags=2, depth=3, transform="fd")
    res, plm, rows = model.fit(steps=1), reference("plm"), ["L.n", "L2.n", "L.w", "L2.w", "k"]
    for name in "nw":
        assert_allclose(res.params.loc[rows, name], plm[f"{effect} {name} params"], rtol=1e-6)
        assert_allclose(res.bse.loc[rows, name], plm[f"{effect} {name} errors"], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"transform": "fod", "collapse": False}, {}),
        ({"transform": "fd", "collapse": False}, {"steps": 1, "h": 1, "small": True}),
        ({"transform": "fd", "depth": 3}, {"steps": 1, "cov_type": "unadjusted"}),
        ({"transform": "fod", "depth": 4, "collapse": True}, {"steps": "iterate"}),
        ({"transform": "fod", "depth": 2}, {"cov_type": "clustered", "clusters": "pair"}),
        ({"transform": "fod", "depth": 2}, {"cov_type": "bootstrap", "reps": 5, "seed": 0}),
    ],
)
def test_one_variable_equals_difference_gmm(options, fit):
    data = draw(absent=0.05).assign(pair=lambda d: d["id"] // 2)
    formula = "y ~ L(1:2).y + z + TimeEffects | gmm(y, 2) + iv(z)"
    single = pdyn.difference_gmm(formula, data, **KEYS, **options).fit(**fit)
    res = pdyn.granger_var("y ~ z + TimeEffects", data, **KEYS, lags=2, **options).fit(**fit)
    pd.testing.assert_frame_equal(res.tidy().set_axis(res.params.index), single.tidy())
    assert_allclose(res.hansen.stat, single.hansen.stat)
    assert_allclose(res.resid["y"], single.resid)
    assert res.sample == single.sample
    assert res.granger().empty
    assert "Equation for y" in str(res.summary())


@pytest.mark.parametrize(
    ("single", "own", "options"),
    [
        (pdyn.dfgmm, {"depth": 1}, {}),
        (pdyn.dfgmm, {"depth": 2}, {"depth": 2}),
        (pdyn.dfiv, {}, {"collapse": True}),
    ],
)
def test_one_step_with_backward_deviations_is_the_double_filter(single, own, options):
    data = draw(absent=0.05)
    res = pdyn.granger_var("y + x ~ z", data, **KEYS, instruments="bod", **options).fit(1)
    for name in "yx":
        formula = f"{name} ~ L.y + L.x + z | pred(L.y + L.x) + exog(z)"
        equation = quietly(single(formula, data, **KEYS, **own).fit)
        assert_allclose(res.params[name], equation.params)
        assert_allclose(res.bse[name], equation.bse)
        assert_allclose(
            res.sigma.loc[name, name], (equation.resid_transformed**2).sum() / res.df_resid
        )


@pytest.mark.parametrize("options", [{}, {"transform": "fd"}, {"instruments": "bod"}])
def test_the_shocks_exclude_entity_and_time_effects(options):
    rng = np.random.default_rng(0)
    data = draw(n_entities=3000, n_dates=10).query("t != 4")
    data = data.assign(y=data["y"] + 20 * rng.normal(size=10)[data["t"]])
    res = pdyn.granger_var("y + x ~ z + TimeEffects", data, **KEYS, depth=2, **options).fit(1)
    assert_allclose(res.sigma, [[1, 0.5], [0.5, 1]], atol=0.1)
    assert_allclose(res.idiosyncratic.T @ res.idiosyncratic / res.df_resid, res.sigma)
    assert_allclose(res.idiosyncratic.groupby("id").mean(), 0, atol=1e-10)


def test_other_ways_to_give_the_same_data():
    data = draw()
    res, indexed = (
        pdyn.granger_var("y + x ~ z", data, **KEYS, depth=2).fit(),
        data.set_index(["id", "t"]),
    )
    direct = pdyn.GrangerVAR(indexed[["y", "x"]], indexed["z"], depth=2)
    for model in (direct, pdyn.granger_var("y + x ~ z", indexed, depth=2)):
        assert isinstance(model, pdyn.GrangerVAR)
        assert_allclose(model.fit().params, res.params)
    assert_allclose(res.predict(data).dropna(), res.fittedvalues)


@pytest.mark.parametrize(
    ("options", "steps", "message"),
    [
        ({"collapse": False}, 2, "60 moments .* singular with 25 entities"),
        ({"collapse": False}, 1, "30 instruments outnumber the 25 entities"),
        ({"lags": 2, "depth": 1}, 1, "depth=1 is less than the 2 lags"),
    ],
)
def test_too_many_or_too_few_instruments_get_a_warning(options, steps, message):
    with pytest.warns(PanelWarning) as caught:
        pdyn.granger_var("y + x ~ 1", draw(n_entities=25), **KEYS, **options).fit(steps)
    assert any(pd.Series([str(w.message) for w in caught]).str.contains(message))


ODD = draw(n_entities=40).eval("total = y + x\nfixed = 0.1 * id\ncommon = t ** 2\nmoved = y + z")


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y + fixed ~ 1", {}, PanelDataError, "^fixed is constant within each entity"),
        ("y + x + total ~ 1", {}, IdentificationError, r"L\.total is collinear"),
        ("y + common ~ TimeEffects", {}, IdentificationError, "common is the same for all"),
        ("y + moved ~ z", {}, IdentificationError, "moved is collinear"),
        ("y + x ~ 1", {"lags": 6}, PanelDataError, "6 lags of y, x: an entity needs 8 dates"),
        ("y + x ~ 1", {"lags": 7}, PanelDataError, "Too few dates for 7 lags"),
        ("y + x ~ 1", {"lags": 2, "depth": 1, "collapse": True}, IdentificationError, "depth=1"),
        ("y + x ~ 1", {"lags": "bic", "collapse": False}, IdentificationError, "singular"),
        ("y + x ~ 1", {"lags": "lr"}, ValueError, "'hqic'"),
        ("y + x ~ 1", {"fill": "kalman"}, ValueError, "series only"),
        ("y + x ~ 1", {"instruments": "bod", "transform": "fd"}, ValueError, "forward"),
        ("y + x ~ 1", {"instruments": "gmm"}, ValueError, "'bod'"),
        ("y + x ~ 1", {"auto_instruments": False}, TypeError, "no option"),
        ("y + x ~ 1", {"data": ODD.query("id == 0")}, PanelDataError, "have one"),
        ("y + x ~ L.x", {}, FormulaError, "lags="),
        ("y + x ~ EntityTrends", {}, FormulaError, "EntityTrends"),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    with pytest.raises(error, match=message):
        pdyn.granger_var(formula, **{"data": ODD} | KEYS | options).fit()
