"""The advice in a message leads to what the user meant."""

import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=20)


def fit(formula, data=DATA, **options):
    return quietly(lambda: pdyn.pooled(formula, data, **KEYS, **options).fit())


@pytest.mark.parametrize(("term", "advice"), [("Intercept", "- 1"), ("TimeEffects", "adds them")])
def test_taking_out_an_effect_is_not_read_as_a_difference(term, advice):
    with pytest.raises(FormulaError, match=advice) as caught:
        fit(f"y ~ x - {term}")
    assert "I(" not in str(caught.value)


def test_commas_between_terms():
    with pytest.raises(FormulaError, match=r"Join terms with \+"):
        fit("y ~ x, z")


@pytest.mark.parametrize("text", ["x z", "x = 1; z = 0"])
def test_restrictions_without_commas(text):
    with pytest.raises(FormulaError, match="commas between restrictions"):
        fit("y ~ x + z").wald_test(text)


def test_an_expression_for_weights():
    with pytest.raises(PanelDataError, match="as a Series"):
        fit("y ~ x", DATA.assign(wt=2.0), weights="1/wt")


def test_years_of_whole_weeks():
    days = 364 * DATA["t"] + 7 * (DATA["t"] > 1)
    data = DATA.assign(t=pd.Timestamp("2000-01-01") + pd.to_timedelta(days, unit="D"))
    with pytest.raises(PanelDataError, match="fiscal years of whole weeks"):
        fit("y ~ L.y", data)
    assert fit("y ~ L.y", data, freq="rank").params.equals(fit("y ~ L.y").params)
