"""Roles and automatic instruments follow the model in levels, and not its spelling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, silenced
from tests.panels import GMM, KEYS, draw_panel

WHOLE = draw_panel(n_entities=200, n_dates=8)
GAPS = WHOLE[np.random.default_rng(0).random(len(WHOLE)) > 0.06]
FACTOR = ["fivu", "fivr", "quasi_difference_gmm"]
LEVELS, CORRECTION = "y ~ L.y + x + L.x", "D.y ~ L.y + L.x + D.x"


def fit(name, formula, data=None, **options):
    if data is None:
        data = WHOLE.query("t < 6") if name in FACTOR else GAPS
    with silenced():
        return getattr(pdyn, name)(formula, data, **KEYS, **options).fit()


def assert_same_model(res, other):
    assert (res.nobs, res.hansen.df) == (other.nobs, other.hansen.df)
    assert_allclose(res.hansen.stat, other.hansen.stat, rtol=1e-5, atol=1e-8)
    with silenced():
        assert_allclose(res.long_run().iloc[:, :2], other.long_run().iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("name", ["dfgmm", "system_gmm"])
def test_the_summary_names_a_regressor_without_a_role(name):
    formula = "y ~ L.y + x + I(x**2) | endog(x)"
    assert "no role to I(x ** 2)" in str(fit(name, formula).summary())
    for complete in (f"{formula} + endog(I(x ** 2))", f"{CORRECTION} | endog(x)", LEVELS):
        assert "no role" not in str(fit(name, complete).summary())


@pytest.mark.parametrize("name", [*GMM, "fivu"])
@pytest.mark.parametrize("role", ["exog", "pred", "endog"])
def test_a_role_reaches_the_lags_of_its_variable(name, role):
    res, listed = (fit(name, f"{LEVELS} | {role}({terms})") for terms in ("x", "x + L.x"))
    assert_allclose(res.tidy(), listed.tidy())


@pytest.mark.parametrize(
    ("formula", "written"),
    [
        ("L.y + x + L.x | exog(x)", "gmm(L.y) + iv(x + L.x)"),
        ("L.y + x + F.x | exog(x)", "gmm(L.y) + iv(x + F.x)"),
        ("L.y + D.x | exog(x)", "gmm(L.y) + iv(x + D.x)"),
        ("L.y + x + L.x | pred(L.x)", "gmm(L.y + L.x)"),
        ("L.y + x + L.x | endog(x) + pred(L.x)", "gmm(L.y + L.x) + gmm(x, 2)"),
        ("L.y + x + L.x | iv(x)", "gmm(L.y) + iv(x)"),
        ("L.y + x + I(x**2) | exog(x)", "gmm(L.y) + iv(x)"),
        ("L.y + x:z + L.z:L.x | exog(x:z)", "gmm(L.y) + iv(x:z + L.z:L.x)"),
        ("L.y + L.x + D.x | exog(D.x)", "gmm(L.y) + iv(D.x)"),
        ("L.y + x | endog(y) + exog(x)", "gmm(y, 2) + iv(x)"),
        ("L(1:2).y + x | pred(L.y) + exog(x)", "gmm(L.y + L2.y) + iv(x)"),
        ("L(1:2).y + x | endog(y) + exog(x)", "gmm(y, 2) + gmm(L2.y) + iv(x)"),
        ("L.y + L.y:z | pred(L.y:z)", "gmm(L.y + L.y:z)"),
    ],
)
def test_how_far_a_role_reaches(formula, written):
    by_hand = f"y ~ {formula.split('|')[0]} | {written}"
    expected = fit("system_gmm", by_hand, auto_instruments=False)
    assert_allclose(
        fit("system_gmm", f"y ~ {formula}", collapse=False).tidy(), expected.tidy(), atol=1e-10
    )


@pytest.mark.parametrize("name", [*GMM, *FACTOR])
def test_the_error_correction_form_is_the_model_in_levels(name):
    assert_same_model(fit(name, CORRECTION), fit(name, LEVELS))


@pytest.mark.parametrize("name", ["dfiv", "forward_system_gmm", "fivr"])
@pytest.mark.parametrize(
    ("spelling", "levels"),
    [
        ("D.y ~ L.y + x + D.x", LEVELS),
        ("D.y ~ L(y - x) + L.x + D.x", LEVELS),
        ("y ~ L.y + I(x - L.x) + L.x", LEVELS),
        ("D.y ~ L.y + LD.y + x | exog(x)", "y ~ L(1:2).y + x | exog(x)"),
        (f"{CORRECTION} | pred(L.x + D.x)", LEVELS),
        (f"{CORRECTION} | endog(x)", f"{LEVELS} | endog(x)"),
        (f"{CORRECTION} | exog(L.x + D.x)", f"{LEVELS} | exog(x)"),
        (f"{CORRECTION} | exog(x)", f"{LEVELS} | exog(x)"),
    ],
)
def test_other_spellings(name, spelling, levels):
    assert_same_model(fit(name, spelling), fit(name, levels))


def test_fivr_restricts_a_difference_through_its_levels():
    bar = "| gmm(y, 2, 4) + gmm(x, 1, 3)"
    assert_same_model(fit("fivr", CORRECTION + bar), fit("fivr", LEVELS + bar))


def test_the_first_step_of_the_level_filter_is_in_levels():
    spellings = (f"{CORRECTION} | iv(L.x + D.x)", f"{LEVELS} | iv(x + L.x)")
    assert_same_model(*(fit("forward_system_gmm", formula) for formula in spellings))


@pytest.mark.parametrize("name", ["system_gmm", "forward_system_gmm"])
def test_on_dask(name):
    frame = pytest.importorskip("dask.dataframe").from_pandas(GAPS, npartitions=2)
    assert_same_model(fit(name, CORRECTION, frame), fit(name, LEVELS))


@pytest.mark.parametrize("name", ["within", "pooled"])
def test_exog_reaches_the_lags_in_2sls(name):
    res = fit(name, "y ~ x + z + L.z | iv(L.x) + exog(z)")
    assert_allclose(res.tidy(), fit(name, "y ~ x + z + L.z | iv(L.x + z + L.z)").tidy())


@pytest.mark.parametrize("right", ["z + L.z | pred(z)", "z + D.z | pred(z)"])
def test_the_covariates_of_a_panel_var(right):
    res = fit("granger_var", f"y + x ~ {right}", instruments="bod")
    listed = fit("granger_var", "y + x ~ z + L.z | pred(z + L.z)", instruments="bod")
    assert_allclose(res.params.iloc[:2], listed.params.iloc[:2])


@pytest.mark.parametrize("name", ["difference_gmm", "dfgmm", "fivu", "granger_var"])
@pytest.mark.parametrize(
    "roles", ["endog(x) + exog(x)", "pred(x) + endog(x)", "endog(x) + exog(L.x)"]
)
def test_two_roles_for_one_variable_are_refused(name, roles):
    formula = f"y ~ {'' if name == 'granger_var' else 'L.y +'} x | {roles}"
    with pytest.raises(FormulaError, match=r"two roles.*check_instruments=False"):
        fit(name, formula)
    assert "two roles" in " ".join(fit(name, formula, check_instruments=False).sample.notes)
