"""Models that cannot be estimated as written: a warning or an error that names the cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import BiasWarning, IdentificationError, PanelDataError, PanelWarning
from paneldyn.gmm.engine import limits
from tests.panels import FIRMS, GMM, KEYS, LINEAR, draw_panel, quietly

DATA = draw_panel(n_entities=300)


def model(name, formula, data=DATA, **options):
    return getattr(pdyn, name)(formula, data, **KEYS, **options)


@pytest.mark.parametrize("name", LINEAR)
def test_a_collinear_regressor_is_dropped_by_name(name):
    data = DATA.assign(twin=DATA["x"] * 1e6)
    with pytest.warns(PanelWarning, match="Dropped twin: collinear") as caught:
        res = model(name, "y ~ L.y + x + twin", data).fit()
    expected = model(name, "y ~ L.y + x").fit()
    assert {warning.filename for warning in caught} == {__file__}
    assert list(res.sample.dropped_columns) == ["twin"]
    assert_allclose(res.params, expected.params, rtol=1e-7)
    assert_allclose(res.bse, expected.bse, rtol=1e-7)
    if name != "within":
        assert (res.n_instruments, res.hansen.df) == (expected.n_instruments, expected.hansen.df)


@pytest.mark.parametrize("name", ["within", "dfiv", "dfgmm", "difference_gmm"])
def test_a_regressor_that_the_filter_removes_is_dropped_by_name(name):
    data = DATA.assign(fixed=np.sqrt(DATA["id"]) * 1e9)
    with pytest.warns(PanelWarning, match="Dropped fixed: removed by the filter"):
        res = model(name, "y ~ L.y + x + fixed", data).fit()
    assert list(res.params.index) == ["L.y", "x"]


@pytest.mark.parametrize(
    ("term", "cause"), [("np.sqrt(t) + TimeEffects", "collinear"), ("t + EntityTrends", "a line")]
)
def test_a_function_of_time_gives_way_to_the_effects(term, cause):
    with pytest.warns(PanelWarning, match=f"Dropped .*t.*{cause}"):
        model("within", f"y ~ x + {term}").fit()


@pytest.mark.parametrize("name", ["dfiv", "difference_gmm"])
def test_too_few_instruments(name):
    with pytest.raises(
        IdentificationError, match=r"under-identified.*x, v, z cannot be told apart"
    ):
        model(name, "y ~ x + v + z | iv(z + L.z)").fit()
    with pytest.raises(IdentificationError, match="0 usable instrument columns"):
        model(name, "y ~ L.y | gmm(y, 20)").fit()


@pytest.mark.parametrize("name", LINEAR)
def test_too_few_dates_and_an_empty_sample(name):
    with pytest.raises(PanelDataError, match=r"Too few dates.*L\.y"):
        model(name, "y ~ L.y + x", DATA[DATA["t"] < 2]).fit()
    with pytest.raises(PanelDataError, match="sample is empty: x is never known"):
        model(name, "y ~ L.y + x", DATA.assign(x=np.nan))
    with pytest.raises(PanelDataError, match="no rows"):
        model(name, "y ~ L.y + x", DATA[:0])


@pytest.mark.parametrize(
    ("name", "n_dates", "reasons"),
    [
        ("difference_gmm", 3, {"Hansen": "exactly identified", "AR(1)": "too few dates"}),
        ("difference_gmm", 4, {"AR(2)": "too few dates"}),
        ("dfiv", 4, {"Sargan": "exactly identified"}),
    ],
)
def test_a_test_that_cannot_be_computed_says_why(name, n_dates, reasons):
    res = quietly(model(name, "y ~ L.y", DATA[DATA["t"] < n_dates]).fit)
    tests = {t.name: t for t in (res.hansen, res.sargan, res.ar_test(1), res.ar_test(2))}
    for label, reason in reasons.items():
        assert np.isnan(tests[label].pvalue)
        assert reason in tests[label].reason
    assert "not available" in str(res.summary())


@pytest.mark.parametrize("name", LINEAR)
def test_misspelt_options(name):
    with pytest.raises(TypeError, match="colapse"):
        model(name, "y ~ L.y", colapse=True)
    with pytest.raises(TypeError, match="cov_typ"):
        model(name, "y ~ L.y").fit(cov_typ="robust")


@pytest.mark.parametrize(
    ("name", "options", "fit"),
    [
        ("dfiv", {"depth": 2}, {}),
        ("dfiv", {}, {"h": 2}),
        ("dfgmm", {"depth": 0}, {}),
        ("dfgmm", {"collapse": True}, {}),
        ("within", {"auto_instruments": False}, {}),
        ("difference_gmm", {"transform": "FOD"}, {}),
        ("difference_gmm", {"collapse": "no"}, {}),
        ("difference_gmm", {"depth": 1.5}, {}),
        ("difference_gmm", {}, {"steps": 3}),
        ("difference_gmm", {}, {"steps": True}),
        ("difference_gmm", {}, {"h": 4}),
        ("difference_gmm", {}, {"cov_type": "HC1"}),
        ("difference_gmm", {}, {"clusters": "group"}),
        ("difference_gmm", {}, {"seed": 1}),
        ("level_gmm", {"transform": "fod"}, {}),
        ("level_gmm", {"first_step": "dfgmm"}, {}),
        ("forward_system_gmm", {"levels": "level"}, {}),
        ("forward_system_gmm", {"variance_ratio": -1}, {}),
        ("forward_system_gmm", {}, {"h": 2}),
    ],
)
def test_options_that_do_not_apply_are_named(name, options, fit):
    with pytest.raises((TypeError, ValueError), match=next(iter(options | fit))):
        model(name, "y ~ L.y", **options).fit(**fit)


def test_clusters_must_nest_entities_and_be_known():
    with pytest.raises(PanelDataError, match="'t' changes within an entity"):
        model("dfgmm", "y ~ L.y").fit(cov_type="clustered", clusters="t")
    data = DATA.assign(group=DATA["group"].mask(DATA["id"] == 7))
    with pytest.raises(PanelDataError, match="missing for the entities 7"):
        model("dfgmm", "y ~ L.y", data).fit(cov_type="clustered", clusters="group")


def test_more_instruments_than_entities(firms):
    with pytest.warns(PanelWarning) as caught:
        res = pdyn.system_gmm(
            "n ~ L.n + w", firms[firms["firm"] > 110], **FIRMS, collapse=False
        ).fit(2)
    outnumber, singular = (str(w.message) for w in caught if w.category is not BiasWarning)
    assert "outnumber the 30 entities" in outnumber
    assert "singular" in singular
    assert all(cure in outnumber for cure in ("collapse", "depth"))
    assert "unreliable" in res.hansen.note


@pytest.mark.parametrize("name", GMM)
def test_an_exact_fit_is_not_passed_off_as_inference(name):
    data = DATA.assign(y=2 * DATA["x"])
    res = quietly(model(name, "y ~ x | exog(x)", data).fit, steps=1)
    assert any("fits exactly" in message for message in res.warnings)


def test_long_panels_keep_their_weight_in_blocks_or_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 2**25)
    data = draw_panel(n_entities=100, n_dates=45)
    res = quietly(model("difference_gmm", "y ~ L.y | gmm(L.y)", data, transform="fod").fit, steps=1)
    assert res.n_instruments == 43 * 44 // 2
    assert "collapse" in res.hansen.reason
    assert res.ar_test(2).available
    with pytest.raises(IdentificationError, match=r"946 instruments.*collapse=True"):
        model("difference_gmm", "y ~ L.y", data, collapse=False).fit()
