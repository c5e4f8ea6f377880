"""The estimate of GMM's finite-sample bias, and its alarm, against slow and obvious versions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import BiasWarning, IdentificationError
from paneldyn.gmm.checks.bias import Pilot, bias_reaches
from paneldyn.gmm.engine import blocks
from paneldyn.montecarlo import Autoregression
from tests.gmm.dense import Dense
from tests.gmm.test_engine import model_of, problems
from tests.gmm.test_group_effects import ROLES, grouped
from tests.panels import FIRMS, GMM, KEYS, draw_panel, quietly, textbook
from tests.var.test_panel import dense_entity
from tests.var.test_panel import draw as draw_var

inv = np.linalg.inv
EMPLOYMENT = "n ~ L.n + w + k | gmm(n, 2) + iv(w + k)"


def own_terms(zy, zx, weight):
    """Return a step's estimate, its first-order bias, its distance from the jackknife, and BM."""
    gram, right = zx.sum(0).T @ weight @ zx.sum(0), zx.sum(0).T @ weight @ zy.sum(0)
    own_gram = sum(g.T @ weight @ g for g in zx)
    own_right = sum(g.T @ weight @ z for g, z in zip(zx, zy, strict=True))
    b = inv(gram) @ right
    jackknife = inv(gram - own_gram) @ (right - own_right)
    return b, inv(gram) @ (own_right - own_gram @ b), b - jackknife, inv(gram) @ own_gram


def slow_bias(zy, zx, first_weight, steps):
    """Return F, J and the last step's BM from each cluster's Z'y and Z'X."""

    def after(b):
        return own_terms(zy, zx, inv((zy - zx @ b).T @ (zy - zx @ b)))

    def derivative(b):  # a complex step has no rounding error
        return np.column_stack([after(b + 1e-20j * e)[0].imag * 1e20 for e in np.eye(len(b))])

    b, f1, j1, share = own_terms(zy, zx, first_weight)
    if steps == 1:
        return f1, j1, share
    if steps == 2:
        _, f2, j2, share = after(b)
        return f2 + derivative(b) @ f1, j2 + derivative(b) @ j1, share
    for _ in range(2000):
        previous, (b, f, j, share) = b, after(b)
        if np.abs(b - previous).max() < 1e-11:
            break
    feedback = inv(np.eye(len(b)) - derivative(b))
    return feedback @ f, feedback @ j, share


def alarms(res):
    return [text for text in res.warnings if "finite-sample bias" in text]


@pytest.fixture(scope="module")
def persistent():
    data = Autoregression(N=100, T=9, alpha1=0.9).draw(0)
    return data.rename_axis(["id", "t"]).reset_index()


@settings(max_examples=settings().max_examples // 3)
@given(problems(), st.sampled_from([2, 1, "iterate"]), st.sampled_from(["id", "group"]))
def test_the_figures_agree_with_the_slow_version(problem, steps, clusters):
    """The problems have gaps, weights and subsets, in difference, level and system GMM."""
    dense = Dense(*problem, clusters=clusters)
    assume(dense.condition < 1e8)
    options = {"cov_type": "clustered", "clusters": "group"} if clusters == "group" else {}
    try:
        res = quietly(model_of(*problem).fit, steps, **options)
    except IdentificationError as error:
        assume("did not converge" not in str(error))
        raise
    zy, zx = dense.cross_products[:, :, 0], dense.cross_products[:, :, 1:]
    first_order, jackknifed, own = slow_bias(zy, zx, inv(dense.gram), steps)
    found = res.finite_sample_bias().loc[dense.names]
    assert_allclose(found["bias"], first_order, rtol=1e-5, atol=1e-8)
    assert_allclose(found["in_std_errors"], first_order / res.bse[dense.names], 1e-5, 1e-7)

    estimation, errors = res._fit.linear, res.bse[dense.names].to_numpy()
    places = [estimation.names.index(name) for name in dense.names]
    *_, exact = bias_reaches(estimation, steps, places, [], errors, Pilot.of(estimation.moments))
    share = np.linalg.eigvals(own).real.max()
    if share >= 1:
        assert np.isinf(exact.size).all()
    elif np.isfinite(exact.size).all():  # the first step's share can reach 1 too
        assert (exact.margin == 0).all()
        assert (exact.size >= np.abs(jackknifed) / errors - 1e-6).all()
        if steps != 2:
            expected = np.abs(jackknifed) / errors + 0.5 * share / (1 - share)
            assert_allclose(exact.size, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "steps", "expected"),
    [
        ("difference_gmm", 1, -0.083085),
        ("difference_gmm", 2, -0.052686),
        ("system_gmm", 1, 0.210308),
        ("system_gmm", 2, 0.238391),
    ],
)
def test_the_employment_data(firms, name, steps, expected):
    """The figures are those of a separate implementation."""
    res = getattr(pdyn, name)(EMPLOYMENT, firms, **FIRMS).fit(steps)
    assert res.finite_sample_bias().loc["L.n", "bias"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize(("lags", "transform"), [(1, "fod"), (2, "fd")])
def test_the_panel_var_agrees_with_the_slow_version(lags, transform, steps):
    data = draw_var(n_entities=120, absent=0.05)
    grid = data.set_index(["id", "t"])[["y", "x", "z"]].unstack().to_numpy()
    entities = grid.reshape(len(grid), 3, -1).swapaxes(1, 2)
    parts = list(filter(None, (dense_entity(v, lags, lags, transform, 2, False) for v in entities)))
    live = np.vstack([z for _, _, z, _ in parts]).any(axis=0)
    parts = [(y, x, z[:, live], d) for y, x, z, d in parts]
    zx = np.array([np.kron(np.eye(2), z.T @ x) for _, x, z, _ in parts])
    zy = np.array([(z.T @ y).T.ravel() for y, _, z, _ in parts])
    weight = np.kron(np.eye(2), inv(sum(z.T @ d @ d.T @ z for *_, z, d in parts)))
    model = pdyn.granger_var("y + x ~ z", data, **KEYS, lags=lags, transform=transform, depth=2)
    found = model.fit(steps).finite_sample_bias()["bias"]
    assert_allclose(found, slow_bias(zy, zx, weight, steps)[0], rtol=1e-6, atol=1e-10)


def test_two_stage_least_squares_agrees_with_the_slow_version():
    data = draw_panel(absent=0.1)
    res = pdyn.within("y ~ x | iv(z + v)", data, **KEYS).fit()
    net = data[["y", "x", "z", "v"]] - data.groupby("id")[["y", "x", "z", "v"]].transform("mean")
    products = np.array([p[["z", "v"]].T @ p[["y", "x"]] for _, p in net.groupby(data["id"])])
    weight = inv(net[["z", "v"]].T @ net[["z", "v"]])
    expected = slow_bias(products[:, :, 0], products[:, :, 1:], weight, 1)[0]
    assert_allclose(res.finite_sample_bias()["bias"], expected)


@pytest.mark.parametrize("steps", [1, 2])
def test_effects_by_group_and_date_are_partialled_out(steps):
    """In a balanced panel, that is to take each variable's mean by group and date out of it."""
    data = grouped(absent=0.0)
    means = data.groupby(["industry", "t"])[["y", "x", "z"]].transform("mean")
    net = data.assign(**(data[means.columns] - means))
    absorbed, expected = (
        pdyn.difference_gmm(f"y ~ L.y + x + z{effects} | {ROLES}", frame, **KEYS).fit(steps)
        for effects, frame in [(" + C(industry):TimeEffects", data), ("", net)]
    )
    assert_allclose(*(res.finite_sample_bias()["bias"] for res in (absorbed, expected)), rtol=1e-6)


@pytest.mark.parametrize("name", GMM[1:])
def test_a_hard_panel_warns_once_and_names_cures_that_apply(persistent, name):
    model = getattr(pdyn, name)("y ~ L.y", persistent, **KEYS, **textbook(name))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit()
    (text,) = (str(w.message) for w in caught if w.category is BiasWarning)
    assert text.startswith("The finite-sample bias of L.y may be large")
    assert "Leave out depth=" in text
    assert ("collapse=" in text) == (name != "dfgmm")
    summary = " ".join(str(res.summary(details=True)).split())
    assert summary.count("finite-sample bias") == 1
    assert "may be large (see the warnings); to first order" in summary


@pytest.mark.parametrize("name", GMM)
def test_an_easy_panel_does_not_warn(name):
    data = Autoregression(N=2000, T=5, alpha1=0.3).draw(0)
    res = getattr(pdyn, name)("y ~ L.y", data, **textbook(name)).fit()
    assert not res.warnings
    summary = str(res.summary(details=True))
    assert ("no alarm" in summary) == (name != "dfiv")  # which is exactly identified


def test_the_panel_var_warns_with_its_own_cures(persistent):
    data = persistent.assign(x=np.roll(persistent["y"], 10 * persistent["t"].nunique()))
    with pytest.warns(BiasWarning, match="finite-sample bias.*depth=") as caught:
        pdyn.granger_var("y + x ~ 1", data, **KEYS, depth=2).fit()
    assert "dfgmm" not in str(caught[0].message)


def test_nonlinear_moments_warn_once(persistent):
    res = quietly(
        pdyn.difference_gmm("y ~ L.y | gmm(y, 2) + ahn_schmidt()", persistent, **KEYS).fit
    )
    assert len(alarms(res)) == 1
    assert np.isfinite(res.finite_sample_bias().loc["L.y"]).all()
    assert "may be large (see the warnings)" in str(res.summary(details=True))


@pytest.mark.parametrize("lag", [0.3, 0.9])
def test_units_and_spelling_change_nothing(lag):
    data = Autoregression(N=200, T=6, alpha1=lag).draw(1)
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    bar = "gmm(y, 2) + gmm(x, 1, 1)"
    usual, scaled, in_changes = (
        pdyn.difference_gmm(f"{left} ~ L.y + x | {bar}", frame).fit()
        for left, frame in [("y", data), ("y", data * [1e6, 1e-5]), ("D.y", data)]
    )
    for res in (scaled, in_changes):
        assert alarms(res) == alarms(usual)
        assert_allclose(*(r.finite_sample_bias()["in_std_errors"] for r in (res, usual)), 1e-6)


@pytest.mark.parametrize(("n_dates", "lag"), [(6, 0.3), (6, 0.95), (13, 0.3), (13, 0.6), (13, 0.9)])
def test_a_large_panel_gets_the_verdict_of_the_exact_figure(n_dates, lag, monkeypatch):
    """Its first figures come from some entities, or from a sketch of the moments."""
    data = Autoregression(N=1600, T=n_dates, alpha1=lag).draw(0)
    monkeypatch.setattr(blocks, "_PILOT_ENTITIES", 150)
    monkeypatch.setattr("paneldyn.gmm.checks.bias._LARGER", 300)
    res = pdyn.system_gmm("y ~ L.y", data, depth=None).fit()
    monkeypatch.setattr(blocks, "_PILOT_ENTITIES", 10**6)
    monkeypatch.setattr("paneldyn.gmm.checks.bias._LARGER", 10**6)
    monkeypatch.setattr("paneldyn.gmm.checks.bias._COMBINATIONS", 10**6)
    exact = pdyn.system_gmm("y ~ L.y", data, depth=None).fit()
    assert res.warnings == exact.warnings
    assert_allclose(res.finite_sample_bias(), exact.finite_sample_bias(), rtol=1e-8)


def test_dask_gives_the_same(persistent):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    expected = pdyn.system_gmm("y ~ L.y | gmm(L.y)", persistent, **KEYS).fit()
    with dask.config.set(scheduler="synchronous"):
        res = pdyn.system_gmm(
            "y ~ L.y | gmm(L.y)", dd.from_pandas(persistent, npartitions=2), **KEYS
        ).fit()
        pd.testing.assert_frame_equal(res.finite_sample_bias(), expected.finite_sample_bias())
    assert alarms(res) == alarms(expected) != []


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("system_gmm", "y ~ L.y + x"),
        ("granger_var", "y + x ~ 1"),
        ("within", "y ~ x | iv(z + v)"),
        ("difference_gmm", "y ~ L.y + x | gmm(y, 2) + pred(x) + ahn_schmidt()"),
    ],
)
def test_saved_results_keep_the_figure_without_their_data(name, formula):
    model = getattr(pdyn, name)(formula, draw_panel(n_entities=100, n_dates=5), **KEYS)
    res, bare = quietly(model.fit), quietly(model.fit)
    bare.remove_data()
    opened = pickle.loads(pickle.dumps(bare))
    pd.testing.assert_frame_equal(opened.finite_sample_bias(), res.finite_sample_bias())
    assert str(opened.summary(details=True)) == str(res.summary(details=True))


def test_the_plot_of_depths_passes_the_alarm_on_and_limits_its_fits(persistent):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    arguments = pdyn.system_gmm, "y ~ L.y", persistent
    with pytest.warns(BiasWarning, match="At depth=2: The finite-sample bias"):
        pyplot.close(pdyn.plots.depth(*arguments, **KEYS, depths=[2, 3]))
    with pytest.raises(ValueError, match="more than 100 values"):
        pdyn.plots.depth(*arguments, **KEYS, depths=range(1, 10**9))
