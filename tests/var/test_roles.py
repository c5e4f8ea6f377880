"""A panel VAR's covariates, chosen lags, subsets and weights, against single equations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, silenced
from tests.panels import KEYS
from tests.var.samples import draw_var, slopes

DATA = draw_var(np.random.default_rng(0), 150, 8, slopes(0.2), exog=0.5).assign(
    w=np.random.default_rng(1).normal(size=1200)
)


def fit(formula, data=DATA, steps=1, **options):
    with silenced():
        return pdyn.granger_var(formula, data, **KEYS, **options).fit(steps)


@pytest.mark.parametrize("transform", ["fod", "fd"])
@pytest.mark.parametrize(
    ("right", "options", "single"),
    [
        (
            "z + w | pred(z)",
            {"collapse": False},
            "L.y + L.x + z + w | gmm(y + x, 2) + gmm(z, 1) + iv(w)",
        ),
        ("z | endog(z) + exog(w)", {"depth": 2}, "L.y + L.x + z | gmm(y + x + z, 2, 3) + iv(w)"),
        (
            "z + L.z | pred(z, 3)",
            {"collapse": True},
            "L.y + L.x + z + L.z | gmm(y + x, 2, collapse=True) + gmm(z, 1, 4, collapse=True)",
        ),
        (
            "z",
            {"lags": [1, 3], "collapse": False},
            "L.y + L.x + L3.y + L3.x + z | gmm(y + x, 2) + iv(z)",
        ),
    ],
)
def test_one_step_is_difference_gmm_in_each_equation(right, options, single, transform):
    res = fit(f"y + x ~ {right}", transform=transform, **options)
    with silenced():
        alone = pdyn.difference_gmm(f"x ~ {single}", DATA, **KEYS, transform=transform).fit(1)
    assert_allclose(res.params["x"], alone.params)
    assert_allclose(res.bse["x"], alone.bse)
    lags = [f"{name} = 0" for name in alone.params.index if name.endswith(".y")]
    assert_allclose(res.granger("y", "x").stat, alone.wald_test(", ".join(lags)).statistic)


@pytest.mark.parametrize(("estimator", "collapse"), [(pdyn.dfgmm, False), (pdyn.dfiv, True)])
def test_roles_with_backward_deviations(estimator, collapse):
    res = fit("y + x ~ z + w | pred(z) + endog(w)", instruments="bod", collapse=collapse)
    with silenced():
        alone = estimator("y ~ L.y + L.x + z + w | pred(L.y + L.x + z) + endog(w)", DATA, **KEYS)
        assert_allclose(res.params["y"], alone.fit().params)


def feedback(rng, n):
    """Draw y = 0.5 L.y + z + e, where z holds e and its lag."""
    errors, shocks = rng.normal(size=(2, 16, n))
    y, z = np.zeros((2, 16, n))
    for t in range(1, 16):
        z[t] = 0.6 * z[t - 1] + 0.8 * errors[t] + 0.5 * errors[t - 1] + shocks[t]
        y[t] = 0.5 * y[t - 1] + z[t] + errors[t]
    t, entity = np.indices((6, n))
    columns = {"id": entity, "t": t, "y": y[10:], "z": z[10:]}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def test_an_endogenous_covariate_needs_its_role_and_moves_sigma():
    data = feedback(np.random.default_rng(0), 3_000)
    res = fit("y ~ z | endog(z)", data, collapse=True)
    assert (np.abs(res.params["y"] - [0.5, 1]) < 3 * res.bse["y"]).all()
    assert fit("y ~ z", data, collapse=True).params.loc["z", "y"] > 1.2
    delta, drawn = (res.irf(0, **how)["std_error"] for how in ({}, {"reps": 60, "seed": 0}))
    assert_allclose(delta, drawn, rtol=0.3)


def test_responses_skip_the_lags_that_are_left_out():
    res = fit("y + x ~ 1", lags=[2], depth=2)
    irf = res.irf(2, kind="plain")["estimate"]
    assert not irf.xs(1, level="horizon").any()
    assert_allclose(irf.xs(2, level="horizon"), res.params.to_numpy().ravel())


def test_whole_weights_are_copies_of_entities():
    weighted = fit("y + x ~ z", DATA.eval("size = 7.0 * (1 + (id < 50))"), weights="size", depth=2)
    copies = fit(
        "y + x ~ z", pd.concat([DATA, DATA.query("id < 50").eval("id = -1 - id")]), depth=2
    )
    assert_allclose(weighted.params, copies.params)
    assert_allclose(*(res.sigma * (1 - 3 / res.nobs) for res in (weighted, copies)))


def test_a_subset_keeps_the_earlier_instruments():
    res = fit("y + x ~ z", subset="t >= 3 and id >= 10", steps=2, depth=3)
    masked = DATA.query("id >= 10").assign(z=lambda rows: rows["z"].where(rows["t"] >= 3))
    by_hand = fit("y + x ~ z", masked, steps=2, depth=3)
    assert_allclose(res.tidy(), by_hand.tidy())
    assert_allclose(res.irf(3), by_hand.irf(3))
    assert_allclose(res.irf(3, reps=3, seed=0), by_hand.irf(3, reps=3, seed=0))
    assert res.sample.mask.sum() == res.nobs == 140 * 4
    options = {"lags": "bic", "max_lags": 2, "depth": 3, "collapse": True}
    chosen = fit("y + x ~ z", subset="t >= 3 and id >= 10", **options).lag_selection
    assert_allclose(chosen, fit("y + x ~ z", masked, **options).lag_selection)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x ~ z | iv(w)", r"iv\(w\) does not apply.*exog\(w\)"),
        ("y + x ~ z | gmm(z, 1)", r"pred\(z\)"),
        ("y + x ~ z | pred(L.x)", "made from the system"),
        ("y + x ~ C(id % 2):TimeEffects", "by group and date"),
    ],
)
def test_bad_roles_are_refused(formula, message):
    with pytest.raises(FormulaError, match=message):
        fit(formula)
