"""The choice of lags in Dumitrescu and Hurlin's test, and in the panel VAR."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import PanelDataError, PanelWarning
from tests.var.samples import DATA, draw_heterogeneous, draw_var, reference, slopes

GRUNFELD = pd.read_csv(DATA / "grunfeld.csv").set_index(["firm", "year"])


def asymptotic(formula="inv ~ value", data=GRUNFELD, **options):
    return pdyn.dumitrescu_hurlin(formula, data, bootstrap=False, **options)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_choice_equals_that_of_r(criterion):
    test, plm, name = asymptotic(lags=criterion, max_lags=3), reference("plm"), criterion.upper()
    assert_allclose(np.diff(test.lag_selection), np.diff(plm[f"{name} sums"]))
    assert_allclose([test.stat, test.pvalue], plm[f"{name} Ztilde"])
    assert f"chosen by {name} up to 3" in str(test)


def test_several_causes_are_compared_on_the_same_rows():
    sums = asymptotic("inv ~ value + capital", lags="aic", max_lags=3).lag_selection
    shorter = asymptotic("inv ~ capital + value", lags="aic", max_lags=2, subset="year > 1937")
    assert_allclose(shorter.lag_selection, sums.loc[:2])


@pytest.mark.parametrize(("last_year", "most"), [(1954, 2), (1951, 2), (1950, 1), (1943, 1)])
def test_the_columns_stay_within_a_third_of_the_shortest_entitys_rows(last_year, most):
    data = GRUNFELD.query(f"firm > 1 | year <= {last_year}")
    assert asymptotic(data=data, lags="aic").lag_selection.index[-1] == most


@pytest.mark.parametrize("subset", [None, "t >= 4"])
def test_each_draw_takes_the_statistic_of_the_lags_that_it_chooses(subset):
    data = draw_heterogeneous(np.random.default_rng(0), 3, 30).set_index(["id", "t"])
    options = {"reps": 39, "subset": subset}
    test = pdyn.dumitrescu_hurlin("y ~ x", data, lags="aic", **options)
    fixed = pdyn.dumitrescu_hurlin("y ~ x", data, lags=test.lags, **options)
    is_same = np.isclose(test.bootstrap_stats, fixed.bootstrap_stats)
    assert test.stat == fixed.stat and is_same.any() and not is_same.all()


def test_bad_choices_are_named():
    with pytest.raises(PanelDataError, match="with max_lags=5 this test needs 21"):
        asymptotic(lags="aic", max_lags=5)
    with pytest.raises(ValueError, match="applies to a criterion"):
        asymptotic(lags=1, max_lags=2)
    with pytest.raises(ValueError, match="'aic', 'bic'"):
        asymptotic(lags="lr")


def test_the_panel_var_never_chooses_an_exactly_identified_model():
    data = draw_var(np.random.default_rng(0), 500, 9, slopes()).set_index(["id", "t"])
    data["y"] += 0.6 * data.groupby("id")["x"].shift(2)
    options = {"lags": "aic", "max_lags": 2, "collapse": True}
    with pytest.warns(PanelWarning, match="Pass depth=3 with max_lags=2"):
        res = pdyn.granger_var("y + x ~ 1", data, depth=2, **options).fit()
    assert res.lags == 1 and res.lag_selection.loc[1, "aic"] > 0
    assert res.lag_selection.loc[2, ["aic", "bic", "hqic"]].isna().all()
    assert pdyn.granger_var("y + x ~ 1", data, depth=3, **options).lags == 2
