"""A variable that is far from zero gives the right fit, or a warning that names it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import IdentificationError
from tests.panels import FIRMS, KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=200, n_dates=8).assign(g=lambda d: d["id"] % 3)


def blame(res):
    return [message for message in res.warnings if message.startswith("A large mean")]


@pytest.mark.parametrize("mean", [1e3, 1e5, 3e5, 1e6, 1e9, 1e7 * np.sin(DATA["id"])])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("difference_gmm", "y ~ L.y + x | gmm(y, 2) + iv(x)"),
        ("system_gmm", "y ~ L.y + x + TimeEffects"),
        ("system_gmm", "y ~ L.y + x + C(g):TimeEffects"),
        ("level_gmm", "y ~ L.y + x"),
    ],
)
def test_no_column_is_lost_in_silence(name, formula, mean):
    plain, res = (
        quietly(getattr(pdyn, name)(formula, data, **KEYS).fit, 1)
        for data in (DATA, DATA.assign(y=DATA["y"] + mean))
    )
    is_whole = (len(res.params), res.n_instruments) == (len(plain.params), plain.n_instruments)
    assert is_whole != bool(blame(res))


def test_the_instruments_of_a_weight_in_blocks_are_checked_too():
    data = draw_panel(n_entities=200, n_dates=17)
    data["y"] += 1e7
    res = quietly(pdyn.difference_gmm("y ~ L.y + x", data, **KEYS, transform="fod").fit, 1)
    assert res._fit.linear.moments.in_blocks
    assert "105 instruments" in blame(res)[0]


def test_a_mean_that_costs_no_column_costs_few_digits():
    plain, res = (
        quietly(pdyn.level_gmm("y ~ L.y + x", DATA.assign(y=DATA["y"] + mean), **KEYS).fit)
        for mean in (0, 1e5)
    )
    assert_allclose(res.tidy().iloc[1:, :2], plain.tidy().iloc[1:, :2], rtol=1e-6)


@pytest.mark.parametrize(("name", "power"), [("system_gmm", 2), ("difference_gmm", 3)])
def test_a_power_of_the_year_is_named_with_its_cure(name, power, firms):
    def fit(year):
        trend = " + ".join(f"I({year} ** {k})" for k in range(1, power + 1))
        formula = f"n ~ L.n + {trend} | gmm(n, 2, 3) + iv({trend})"
        return quietly(getattr(pdyn, name)(formula, firms, **FIRMS).fit)

    res = fit("year")
    assert res.sample.dropped_columns == {
        f"I(year ** {power})": "lost in the rounding of a large mean"
    }
    assert "subtracting a constant" in blame(res)[0]
    assert not fit("(year - 1980)").sample.dropped_columns


def test_an_error_names_the_large_mean():
    formula = "y ~ L.y + x + TimeEffects | gmm(y, 2, 2) + iv(x)"
    with pytest.raises(IdentificationError, match="A large mean"):
        pdyn.difference_gmm(formula, DATA.assign(y=DATA["y"] + 1e9), **KEYS).fit()


@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm"])
@pytest.mark.parametrize(
    "formula",
    [
        "n ~ L.n + year + TimeEffects | gmm(n, 2) + iv(year)",
        "n ~ L.n + year + C(sector):TimeEffects | gmm(n, 2) + iv(year)",
        "n ~ L.n + year + age + born + w + k + wk | gmm(n, 2) + iv(year + age + born + w + k + wk)",
        "n ~ L.n + year | gmm(L.n + w + k + ys + year, 1) + iv(year)",
    ],
)
def test_true_collinearity_is_not_blamed_on_the_mean(name, formula, firms):
    data = firms.assign(born=1900 + firms["firm"] % 30, wk=(firms["w"] + firms["k"]).astype("f4"))
    data["age"] = data["year"] - data["born"]
    assert not blame(quietly(getattr(pdyn, name)(formula, data, **FIRMS).fit))
