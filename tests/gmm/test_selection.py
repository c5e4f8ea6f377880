"""`subset=` and `weights=` in the estimators that the dense version does not cover."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from tests.panels import FIRMS, GMM, KEYS, draw_panel, figures_of, quietly

DATA = draw_panel(seed=3, n_entities=120, absent=0.05).assign(copies=lambda d: 1 + d["id"] % 3)
FORMULA = "y ~ L.y + x + z | pred(x) + exog(z)"
# A given filter, as the estimate of the level errors' covariance takes no weights.
OPTIONS = {"forward_system_gmm": {"variance_ratio": 1.0}, "granger_var": {"depth": 2}}


def model_of(name, data, **options):
    formula = "y + x ~ z" if name == "granger_var" else FORMULA
    return getattr(pdyn, name)(formula, data, **KEYS, **OPTIONS.get(name, {}), **options)


@pytest.mark.parametrize("name", [*GMM, "granger_var"])
def test_a_whole_weight_is_a_cluster_of_copies(name):
    copies = DATA.loc[DATA.index.repeat(DATA["copies"])].assign(origin=lambda d: d["id"])
    copies["id"] = 3 * copies["id"].to_numpy() + copies.groupby(level=0).cumcount().to_numpy()
    expected = quietly(
        model_of(name, copies).fit, 2, cov_type="clustered", clusters="origin", small=False
    )
    res = quietly(model_of(name, DATA, weights="copies").fit, 2, cov_type="robust", small=False)
    assert_allclose(res.params, expected.params, rtol=1e-8)
    assert_allclose(res.bse, expected.bse, rtol=1e-8)
    assert res.hansen.stat == pytest.approx(expected.hansen.stat)


@pytest.mark.parametrize("name", ["dfgmm", "system_gmm"])
@pytest.mark.parametrize("scale", [1e-30, 1e12])
def test_the_scale_of_the_weights_changes_nothing(name, scale):
    weights = pd.Series(np.random.default_rng(0).uniform(1, 9, len(DATA)))
    fits = [
        quietly(model_of(name, DATA, weights=w).fit, 1, cov_type="unadjusted")
        for w in (weights, scale * weights)
    ]
    assert_allclose(*map(figures_of, fits), rtol=1e-8)


@pytest.mark.parametrize("name", ["dfiv", "dfgmm", "forward_system_gmm"])
def test_the_others_filter_the_rows_of_the_subset_alone(name):
    data = pdyn.datasets.employment().sort_values(["firm", "year"])
    data["lag"] = data.groupby("firm")["n"].shift()
    chosen = data["year"] != 1981
    expected = quietly(getattr(pdyn, name)("n ~ lag + w", data[chosen], **FIRMS).fit)
    res = quietly(getattr(pdyn, name)("n ~ lag + w", data, **FIRMS, subset=chosen).fit)
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-8)
    assert res.sample.mask[chosen].equals(expected.sample.mask)


@pytest.mark.parametrize(
    ("name", "options", "years"),
    [
        ("difference_gmm", {"collapse": False}, [2, 3, 5]),
        ("difference_gmm", {}, [1, 2, 3]),
        ("difference_gmm", {"transform": "fod", "collapse": False}, [1, 2, 3]),
        ("system_gmm", {}, [1, 2, 3, 5]),
        ("dfgmm", {}, [2, 3]),
        ("forward_system_gmm", {}, [2, 3, 5]),
    ],
)
def test_the_mask_has_each_row_at_its_own_date(name, options, years):
    data = draw_panel(n_dates=6).sample(frac=1, random_state=0)
    res = quietly(model_of(name, data, subset="t != 4", **options).fit)
    assert res.sample.mask.equals(data["t"].isin(years))
    assert res.nobs == res.sample.mask.sum()


def test_an_instrument_of_the_level_equation_costs_no_transformed_row(firms):
    formula = "n ~ L.n + w + k | gmm(n, 2, 4, collapse=True) + iv(w + k) + iv(L2.ys, eq='level')"
    res = quietly(pdyn.system_gmm(formula, firms, **FIRMS, transform="fod").fit)
    assert len(res.resid_transformed) == 751
    assert_allclose([res.params["L.n"], res.bse["L.n"]], [0.820874, 0.125141], atol=1e-6)
    forward = quietly(pdyn.forward_system_gmm(formula, firms, **FIRMS).fit)
    assert len(forward.resid_transformed) == 751
