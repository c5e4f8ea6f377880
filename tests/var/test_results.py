"""Impulse responses, their bands, invariance and saving, for series and panels."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from paneldyn.inference import resampling
from tests.panels import KEYS, quietly
from tests.var.samples import as_array, draw_var, macro, slopes

MACRO = macro()
SYSTEM = ["gdp", "cons", "unemp"]
SAMPLES = {
    "series": (draw_var(np.random.default_rng(0), 1, 120, slopes(0.2), 0.5), {"time": "t"}),
    "panel": (draw_var(np.random.default_rng(0), 120, 7, slopes(0.2), 0.5), KEYS | {"depth": 2}),
}


def fit(form, change=lambda data: data, **options):
    data, keys = SAMPLES[form]
    return pdyn.granger_var("y + x ~ z", change(data), **keys, **options).fit()


def fit_macro(names=SYSTEM):
    return pdyn.granger_var(f"{' + '.join(names)} ~ president", MACRO, time="t", lags=2).fit()


@pytest.fixture(scope="module")
def res():
    return fit_macro()


@pytest.mark.parametrize("kind", ["cholesky", "plain"])
def test_responses_and_their_errors_equal_statsmodels(res, kind):
    peer = VAR(MACRO[SYSTEM].to_numpy(), MACRO[["president"]].to_numpy()).fit(2)
    theirs, orth = peer.irf(6), kind == "cholesky"
    ours, summed = res.irf(6, kind=kind), res.irf(6, kind=kind, cumulative=True)
    assert_allclose(as_array(ours), theirs.orth_irfs if orth else theirs.irfs, atol=1e-12)
    assert_allclose(as_array(ours, "std_error"), theirs.stderr(orth), atol=1e-8)
    assert_allclose(as_array(summed), as_array(ours).cumsum(axis=0))
    assert_allclose(as_array(summed, "std_error"), theirs.cum_effect_stderr(orth), atol=1e-8)
    assert_allclose(ours["upper"] - ours["lower"], 2 * 1.959964 * ours["std_error"], rtol=1e-6)
    assert_allclose(as_array(res.fevd(6)), peer.fevd(6).decomp.swapaxes(0, 1), atol=1e-12)


def test_labels_say_which_is_the_shock(res):
    plain = res.irf(1, kind="plain", bands=None)
    assert list(plain.columns) == ["estimate"]
    assert plain.loc[("cons", "gdp", 1), "estimate"] == res.params.loc["L.cons", "gdp"]
    assert list(res.fevd(3).loc["cons", "gdp"].index) == [1, 2, 3]
    assert len(res.irf(0)) == 9


def test_an_order_equals_a_fit_in_that_order(res):
    order = ["unemp", "gdp", "cons"]
    for method in ("irf", "fevd"):
        ours, refit = getattr(res, method)(5, order=order), getattr(fit_macro(order), method)(5)
        assert_allclose(ours, refit.loc[ours.index], atol=1e-8)


def test_a_generalised_shock_is_a_cholesky_shock_that_comes_first(res):
    general = res.irf(5, kind="generalised")
    for name in SYSTEM:
        first = res.irf(5, order=sorted(SYSTEM, key=name.__ne__))
        assert_allclose(general.loc[name], first.loc[name], atol=1e-8)
    squares = (as_array(general)[:5] ** 2).sum(axis=0)
    shares = as_array(res.fevd(5, kind="generalized"))[-1]
    assert_allclose(shares, squares / squares.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("form", SAMPLES)
def test_bootstrap_bands_follow_the_seed_alone(form):
    res = fit(form)
    bands = res.irf(3, reps=10, seed=1)
    assert not bands.equals(res.irf(3, reps=10, seed=2))
    assert bands.equals(res.irf(3, reps=10, seed=1))
    assert bands.equals(fit(form, lambda data: data[::-1]).irf(3, reps=10, seed=1))
    assert bands["estimate"].equals(res.irf(3)["estimate"])


def test_series_are_rebuilt_with_their_exogenous_terms_and_gaps():
    data = draw_var(np.random.default_rng(0), 1, 300, slopes(0.2), exog=10.0).drop([50, 51, 200])
    res = pdyn.granger_var("y + x ~ z", data, time="t").fit()
    drawn, delta = res.irf(3, kind="plain", reps=150, seed=0), res.irf(3, kind="plain")
    assert_allclose(drawn["std_error"], delta["std_error"], rtol=0.25)


def test_a_panel_s_two_kinds_of_errors_agree():
    data = draw_var(np.random.default_rng(0), 1000, 5, slopes(0.2))
    res = pdyn.granger_var("y + x ~ 1", data, **KEYS, depth=2, collapse=True).fit()
    assert_allclose(res.irf(2, reps=150, seed=0)["std_error"], res.irf(2)["std_error"], rtol=0.25)


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({"transform": "fd", "depth": 3, "collapse": True, "lags": 2}, {"steps": 1, "h": 1}),
        ({"instruments": "bod"}, {}),
        ({"depth": 2, "collapse": True}, {"cov_type": "clustered", "clusters": "pair"}),
    ],
)
def test_a_draw_is_a_fit_with_every_option(options, settings):
    data = SAMPLES["panel"][0].sample(frac=0.97, random_state=0)
    size = 2 if "clusters" in settings else 1

    def fit_on(entities):
        labels = pd.DataFrame({"id": entities, "new": np.arange(len(entities))})
        frame = labels.merge(data).assign(pair=lambda d: d["new"] // 2)
        model = pdyn.granger_var(
            "y + x ~ z + TimeEffects", frame, entity="new", time="t", **options
        )
        return model.fit(**settings)

    draws = resampling.resample_entities(
        lambda entities: fit_on(entities).irf(2, bands=None)["estimate"],
        np.arange(120) // size,
        reps=3,
        seed=5,
    )
    bands, values = fit_on(np.arange(120)).irf(2, reps=3, seed=5), pd.DataFrame(draws.values)
    expected = np.column_stack([values.std(axis=1), values.min(axis=1), values.max(axis=1)])
    assert_allclose(bands[["std_error", "lower", "upper"]], expected, atol=1e-8)


def test_a_long_bootstrap_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0)
    fit("panel").irf(1, reps=4)
    assert "4/4" in capsys.readouterr().err


def test_singular_resamples_are_refused_unless_two_were_stated():
    model = fit("panel", lambda data: data[data["id"] < 45]).model
    with pytest.warns(PanelWarning, match="singular in 5 of 5 draws"):
        model.fit(steps=2).irf(2, reps=5, seed=0)
    with pytest.raises(pdyn.errors.IdentificationError, match=r"5 of 5 draws.*fit\(steps=1\)"):
        model.fit().irf(2, reps=5, seed=0)
    assert model.fit(steps=1).irf(2, reps=5, seed=0).notna().all(axis=None)


def test_draws_that_fit_exactly_are_left_out_with_a_warning():
    res = pdyn.granger_var("gdp + unemp ~ 1", MACRO[:6], time="t").fit()
    with pytest.warns(PanelWarning, match="of 50 draws failed"):
        assert res.irf(2, reps=50, seed=0).notna().all(axis=None)


def test_an_unstable_system_gets_a_warning():
    data = draw_var(np.random.default_rng(0), 1, 40, slopes(0.0, own=1.05))
    res = pdyn.granger_var("y + x ~ 1", data, time="t").fit()
    assert not res.is_stable()
    assert "UNSTABLE" in str(res.summary)
    for method in (res.irf, res.fevd, res.forecast):
        with pytest.warns(PanelWarning, match="unstable.*modulus 1.0"):
            method(4)
    assert "unstable" in quietly(res.irf).attrs["title"]


def test_plots_draw_the_frame(res):
    plt = pytest.importorskip("matplotlib.pyplot")
    irf = pickle.loads(pickle.dumps(res.irf(4)))
    figure = irf.plot(shock="cons", response=["unemp", "gdp"])
    assert [ax.get_title() for ax in figure.axes] == ["cons → unemp", "cons → gdp"]
    assert_allclose(figure.axes[1].lines[1].get_ydata(), irf.loc["cons", "gdp"]["estimate"])
    heights = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == irf.loc["cons", "gdp"]["upper"].max()
    assert "95% bands" in figure.get_suptitle()
    assert not res.fevd(4, bands=None).plot("gdp", "gdp").axes[0].collections
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"periods": -1}, ValueError, "periods=-1"),
        ({"kind": "orth"}, ValueError, "'cholesky'"),
        ({"order": ["gdp", "cons"]}, FormulaError, "lacks unemp"),
        ({"order": ["gdp", "cons", "u"]}, FormulaError, "'u'"),
        ({"order": SYSTEM, "kind": "plain"}, ValueError, "order= does not apply"),
        ({"bands": "delta", "seed": 0}, ValueError, "apply only"),
        ({"alpha": 95}, ValueError, "alpha=95"),
        ({"reps": 1}, ValueError, "reps=1"),
        ({"cumulative": "yes"}, ValueError, "True or False"),
    ],
)
def test_bad_options_are_named(res, options, error, message):
    with pytest.raises(error, match=message):
        res.irf(**options)


@pytest.mark.parametrize(("form", "options"), [("series", {"fill": "kalman"}), ("panel", {})])
def test_units_labels_and_order_change_nothing(form, options):
    def gapped(data):
        return data.assign(y=data["y"].mask(data.index % 23 == 11))

    def messy(data):
        data = gapped(data).sample(frac=1, random_state=0)
        dates = pd.period_range("1990-01", periods=120, freq="M").astype(str)[data["t"]]
        scaled = {
            "y": 1e9 * data["y"],
            "x": 1e-9 * data["x"],
            "z": 1e6 * data["z"].astype("Float64"),
        }
        return data.assign(t=dates, id="no. " + data["id"].astype(str), **scaled)

    clean, other = (fit(form, change, lags="aic", **options) for change in (gapped, messy))
    assert_allclose(other.tvalues, clean.tvalues, rtol=1e-6)
    assert_allclose(other.granger(), clean.granger(), rtol=1e-6)
    assert_allclose(other.stability(), clean.stability(), atol=1e-7)
    assert_allclose(other.fevd(4), clean.fevd(4), atol=1e-7)
    units = np.array([1e9, 1e-9])[:, None]
    for column in ("estimate", "std_error"):
        assert_allclose(
            as_array(other.irf(4), column) / units, as_array(clean.irf(4), column), atol=1e-7
        )
    for ours, theirs in zip(other._tests(), clean._tests(), strict=True):
        assert_allclose(ours.stat, theirs.stat, rtol=1e-6)


@pytest.mark.parametrize("form", SAMPLES)
def test_the_summary_shows_the_equations_and_the_granger_table(form):
    res = fit(form, lags="bic")
    test, summary = res.granger("x", "y"), res.summary(alpha=0.1)
    text = " ".join(summary.as_text().split())
    assert f"x y {test.distribution} {test.stat:.3f} {test.pvalue:.3f}" in text
    assert f"L.y {res.params.loc['L.y', 'x']:.4f}" in text.partition("Equation for x")[2]
    assert "chosen by BIC" in text
    assert all("Granger" in f() for f in (summary.as_html, summary.as_latex, summary.as_csv))


@pytest.mark.parametrize("form", SAMPLES)
def test_saved_results_keep_their_figures(form, tmp_path):
    res, data = fit(form), SAMPLES[form][0]
    res.save(tmp_path / "full")
    res.save(tmp_path / "bare", remove_data=True)
    full, bare = (type(res).load(tmp_path / name) for name in ("full", "bare"))
    for loaded in (full, bare):
        assert str(loaded) == str(res)
        assert loaded.irf(3).equals(res.irf(3))
        assert loaded.predict(data).equals(res.predict(data))
    assert full.irf(2, reps=3, seed=0).equals(res.irf(2, reps=3, seed=0))
    assert data["y"].to_numpy()[3].tobytes() in (tmp_path / "full").read_bytes()
    assert data["y"].to_numpy()[3].tobytes() not in (tmp_path / "bare").read_bytes()
    for needs_data in (lambda: bare.resid, lambda: bare.irf(2, seed=0)):
        with pytest.raises(PanelDataError, match="needs the observations"):
            needs_data()


def test_other_processes_give_the_same_figures(tmp_path):
    results = [fit(form) for form in SAMPLES]
    (tmp_path / "saved").write_bytes(pickle.dumps(results))
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "saved"], capture_output=True, text=True
    )
    assert run.stdout.strip() == str(results)
    for res, form in zip(results, SAMPLES, strict=True):
        assert_allclose(res.irf(2, reps=6, seed=0, n_jobs=2), fit(form).irf(2, reps=6, seed=0))
