"""The batched arrays against slow and obvious versions, one entity at a time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.dynamics.stability import are_stable, is_stable
from paneldyn.heterogeneous.engine.least_squares import fit_entities, partial_out
from tests.panels import KEYS, draw_panel, quietly

seeds = st.integers(0, 10**6)


def fit(formula, data, **options):
    return quietly(pdyn.mean_group(formula, data, **KEYS, **{"correction": None} | options).fit)


def ols(rows, names):
    return sm.OLS(rows["y"], rows.assign(Intercept=1.0)[names]).fit()


def ragged(seed, n_entities=5, n_dates=22):
    """Draw entities that start and end at different dates, with the lag as a column."""
    data = draw_panel(seed, n_entities, n_dates)
    data = data[(data["t"] >= data["id"] % 3) & (data["t"] < n_dates - data["id"] % 2)]
    return data.assign(**{f"L.{name}": data.groupby("id")[name].shift() for name in "yx"})


@given(seeds, st.integers(1, 4))
def test_batched_least_squares_is_statsmodels(seed, k):
    rng = np.random.default_rng(seed)
    mask = rng.random((20, 3)) < 0.8
    x = rng.normal(size=(20, k, 3))
    y = np.where(mask, rng.normal(size=mask.shape), np.nan)
    fits = fit_entities(y, x, mask)
    for i, rows in enumerate(mask.T):
        expected = sm.OLS(y[rows, i], x[rows, :, i]).fit()
        assert_allclose(fits.params[:, i], expected.params, atol=1e-12)
        assert_allclose(fits.variance[i] * fits.inverse_gram()[..., i], expected.cov_params())
        assert_allclose(fits.resid[rows, i], expected.resid, atol=1e-12)
    assert_allclose(partial_out(y[:, None], x, mask)[:, 0], fits.resid)


def test_rank_and_exact_fits_are_decided_for_each_entity():
    x = np.random.default_rng(0).normal(size=(8, 3, 2)) * np.array([1e9, 1, 1e-9])[:, None]
    x[:, 1, 0] = 3e-9 * x[:, 0, 0]
    y = np.column_stack([np.arange(8.0), x[:, 1, 1]])
    fits = fit_entities(y, x, np.ones((8, 2), dtype=bool))
    assert fits.independent.T.tolist() == [[True, False, True], [True, True, True]]
    assert fits.params[1, 0] == 0
    assert fits.df_resid.tolist() == [6, 5]
    assert fits.exact.tolist() == [False, True]


def test_blocks_do_not_change_the_estimates(monkeypatch):
    data = ragged(0, 50)
    whole = fit("y ~ L.y + x", data, correction="kp2").entity_params
    monkeypatch.setattr("paneldyn.heterogeneous.engine.least_squares._BLOCK_CELLS", 1)
    assert_allclose(fit("y ~ L.y + x", data, correction="kp2").entity_params, whole)


def dense_bias(res, order):
    """Evaluate Kiviet and Phillips's expansion with T-by-T matrices. The lag comes first."""
    w, d, s, tr = res.model.exog, res.params.to_numpy(), res.scale, np.trace
    t = np.arange(len(w))
    c = np.tril(d[0] ** np.maximum(t[:, None] - t - 1, 0), -1)
    z = np.column_stack([w[0, 0] * d[0] ** t + c @ w[:, 1:] @ d[1:], w[:, 1:]])
    h, first = c @ c.T, np.eye(len(d))[0]
    Q = np.linalg.inv(z.T @ z + s * tr(h) * np.outer(first, first))
    A, B, E, G = (z.T @ middle @ z for middle in (c, h, h @ c, h @ c.T))
    q, r, a, b = Q[0], Q[0, 0], tr(Q @ A), tr(Q @ B)
    t1, t2, t3 = tr(h @ c), tr(h @ h), tr(h @ h @ c)
    leading = -s * (a * q + Q @ A @ q)
    if order == 1:
        return leading - 2 * s**2 * r * t1 * q
    qAq, qBq = q @ A @ q, q @ B @ q
    c2 = 2 * r * (tr(Q @ E) + tr(Q @ G) - t1 - tr(Q @ B @ Q @ A)) - r * a * b
    c2 += q @ (4 * E + 2 * G - 4 * B @ Q @ A - 2 * B @ Q @ A.T) @ q - a * qBq - 2 * b * qAq
    s2 = c2 * q - (r * b + qBq) * Q @ A @ q - 2 * (r * a + qAq) * Q @ B @ q
    s2 += 2 * r * Q @ (E + G + G.T - B @ Q @ (A + A.T) - A @ Q @ B) @ q
    c3 = r**2 * (8 * t3 - 2 * t2 * a - 4 * t1 * b) - r * (12 * t1 * qBq + 8 * t2 * qAq)
    s3 = c3 * q - 2 * r**2 * Q @ (t2 * A + 4 * t1 * B) @ q
    return leading + s**2 * s2 + s**3 * s3 - 12 * s**4 * r**3 * t1 * t2 * q


@given(
    seeds,
    st.sampled_from([1, 2]),
    st.sampled_from([[], ["x"], ["x", "L.x", "z"]]),
    st.booleans(),
)
def test_kiviet_phillips_is_the_dense_expansion(seed, order, others, intercept):
    data = ragged(seed)
    formula = f"y ~ {' + '.join([*others, 'L.y'])}" + " - 1" * (not intercept)
    found = fit(formula, data, correction=f"kp{order}").entity_params
    names = ["L.y", *["Intercept"] * intercept, *others]
    for entity, rows in data.dropna().groupby("id"):
        plain = ols(rows, names)
        assert_allclose(found.loc[entity, names], plain.params - dense_bias(plain, order), 1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_direct_correction_adds_up_the_lags_of_a_regressor(order):
    data = ragged(1)
    res = fit("y ~ L.y + x + L.x", data, correction=f"dbc{order}")
    for entity, rows in data.dropna().groupby("id"):
        plain = ols(rows, ["L.y", "x", "L.x", "Intercept"])
        d, v, b = plain.params.to_numpy(), plain.cov_params().to_numpy(), dense_bias(plain, order)
        theta, m = (d[1] + d[2]) / (1 - d[0]), 1 - d[0] - b[0]
        theta -= (m * (b[1] + b[2] + theta * b[0]) + v[0, 1] + v[0, 2] + theta * v[0, 0]) / m**2
        assert res.entity_long_run.loc[entity, "x"] == pytest.approx(theta)
    assert res.params.equals(fit("y ~ L.y + x + L.x", data, correction=f"kp{order}").params)


@pytest.mark.parametrize("cce", [False, True])
def test_jackknife_halves_each_entitys_own_rows(cce):
    data = ragged(2)
    found = fit("y ~ L.y + x", data, correction="jackknife", cce=cce, averages="raw").entity_params
    data = data.dropna()
    means = data.groupby("t")[["y", "L.y", "x"] if cce else []].transform("mean").add_suffix("_m")
    assert set(data.groupby("id").size() % 2) == {0, 1}
    for entity, rows in data.join(means).groupby("id"):
        names, n = [*found.columns, *means.columns], len(rows)
        parts = [part for cut in (n // 2, n - n // 2) for part in (rows[:cut], rows[cut:])]
        halves = sum(len(part) * ols(part, names).params for part in parts) / (2 * n)
        assert_allclose(found.loc[entity], (2 * ols(rows, names).params - halves)[found.columns])


@pytest.mark.parametrize(("option", "lags"), [(1, 1), (3, 3), ("auto", 3)])
def test_lags_of_the_averages_are_chudik_and_pesarans(option, lags):
    data = ragged(3, 6, 32).query("3 <= t < 31").drop(columns=["L.y", "L.x"])  # 27 with a lag
    res = fit("y ~ L.y + x", data, cce=True, cce_lags=option)
    means = data.groupby("t")[["y", "x"]].mean()
    means = pd.concat([means.shift(n).add_suffix(f"_{n}") for n in range(lags + 1)], axis=1)
    data = data.assign(**{"L.y": data.groupby("id")["y"].shift()}).join(means, on="t").dropna()
    for entity, rows in data.groupby("id"):
        expected = ols(rows, [*res.params.index, *means.columns])
        assert_allclose(res.entity_params.loc[entity], expected.params[res.params.index])
        assert_allclose(res.resids[entity], expected.resid, atol=1e-10)
    assert res.nobs == len(data)
    assert res.sample.lost.get("no lag of the averages", 0) == 6 * (lags - 1)


@given(seeds, st.integers(1, 4))
def test_stability_is_that_of_the_roots(seed, order):
    weights = np.random.default_rng(seed).normal(scale=0.6, size=(order, 20))
    expected = [np.abs(np.roots([1, *-column])).max() >= 1 for column in weights.T]
    assert (~are_stable(weights)).tolist() == expected
    assert [not is_stable(column) for column in weights.T] == expected
