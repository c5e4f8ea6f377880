"""`evaluate`: the terms of a formula as a frame."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelWarning
from tests.formula.test_formula import lag
from tests.panels import KEYS, draw_panel

DATA = draw_panel(absent=0.15, missing=0.1).sample(frac=1, random_state=0)


def test_every_row_is_kept_under_its_label():
    data = DATA.set_axis(["same"] * len(DATA))
    data = data.assign(id=data["id"].mask(np.arange(len(data)) == 0))
    before = data.copy()
    found = pdyn.evaluate("L.y + D.x", data, **KEYS)
    assert found.index.equals(data.index)
    assert list(found) == ["L.y", "D.x"]
    assert found.iloc[0].isna().all()
    assert_allclose(found[1:].T, [lag(data, data.y, 1)[1:], (data.x - lag(data, data.x, 1))[1:]])
    pd.testing.assert_frame_equal(data, before)


def test_a_row_with_no_value_of_its_own_has_its_lag():
    assert_allclose(pdyn.evaluate("L.y", DATA, **KEYS)["L.y"], lag(DATA, DATA["y"], 1))


def test_another_library_gets_the_same_fit():
    formula, data = "y ~ L.y + x:z + C(group % 3)", DATA.set_index(["id", "t"])
    found = pdyn.evaluate(formula, data).dropna()
    theirs = sm.OLS(found.pop("y"), found.assign(Intercept=1.0)).fit().params
    ours = pdyn.pooled(formula, data).fit().params
    assert_allclose(ours, theirs[ours.index])


@pytest.mark.parametrize(
    ("formula", "first"), [("C(t)", 1), ("C(t) - 1", 0), ("TimeEffects", 1), ("0 + TimeEffects", 0)]
)
def test_dummies_have_a_base_unless_the_intercept_is_removed(formula, first):
    dummies = pd.get_dummies(DATA["t"], dtype=float).iloc[:, first:]
    assert_allclose(pdyn.evaluate(formula, DATA, **KEYS), dummies)


def test_a_whole_model_gives_the_variables_on_both_sides_of_the_bar():
    found = pdyn.evaluate("y ~ L(1:2).y + x | gmm(y, 2) + iv(x + z)", DATA, **KEYS)
    assert list(found) == ["y", "L.y", "L2.y", "x", "z"]


def test_polars_and_a_coarser_calendar():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame({"id": [1, 1, 1], "t": [2000, 2010, 2020], "x": [1.0, 2.0, 4.0]})
    assert_allclose(pdyn.evaluate("D.x", data, **KEYS)["D.x"], [np.nan, 1, 2])
    assert_allclose(pdyn.evaluate("L2.x", data, **KEYS, freq=5)["L2.x"], [np.nan, 1, 2])


def test_what_gives_no_column_is_told():
    with pytest.raises(FormulaError, match=r"I\(y - L\.y\)"):
        pdyn.evaluate("y - L.y", DATA, **KEYS)
    with pytest.warns(PanelWarning, match="is undefined"):
        pdyn.evaluate("I(2 * L(np.log(x)))", DATA, **KEYS)
    for formula in ["x + EntityEffects", "C(group):TimeEffects", "1", ""]:
        with pytest.raises(FormulaError, match="column"):
            pdyn.evaluate(formula, DATA, **KEYS)
