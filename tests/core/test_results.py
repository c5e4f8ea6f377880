"""What results offer, under the names of statsmodels and of linearmodels."""

import csv
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import Model, Results

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError
from tests.panels import FIRMS, KEYS, LINEAR, draw_panel

DATA = draw_panel(n_entities=300, n_dates=8, absent=0.05, missing=0.02)


@pytest.fixture(scope="module")
def res():
    return pdyn.system_gmm("y ~ L(1:2).y + L(0:1).x + z", DATA, **KEYS, depth=2).fit()


@pytest.mark.parametrize("name", LINEAR)
def test_both_libraries_names(name):
    res = getattr(pdyn, name)("y ~ L.y + x", DATA, **KEYS).fit()
    assert isinstance(res, Results)
    assert isinstance(res.model, Model)
    pairs = {"bse": "std_errors", "tvalues": "tstats", "resid": "resids"}
    for ours, theirs in (pairs | {"fittedvalues": "fitted_values"}).items():
        assert np.array_equal(getattr(res, ours), getattr(res, theirs))
    assert res.cov.equals(res.cov_params())
    assert str(res.summary) == str(res.summary()) == repr(res)
    assert res.sample.given == len(DATA) == res.nobs + sum(res.sample.lost.values())
    assert res.resids.index.names == ["id", "t"]
    y = DATA.set_index(["id", "t"])["y"]
    assert_allclose(res.resids + res.fitted_values, y[res.resids.index])
    assert_allclose(res.model.exog @ res.params.filter(res.model.exog_names), res.fittedvalues)


@pytest.mark.parametrize("small", [False, True])
def test_intervals_and_tests(small, res):
    res = res.model.fit(small=small)
    law = stats.t(res.n_entities - 1) if small else stats.norm()
    assert_allclose(res.pvalues, 2 * law.sf(abs(res.tvalues)))
    assert_allclose(res.conf_int(0.1)[1], res.params + law.ppf(0.95) * res.bse)
    assert_allclose(res.conf_int(level=0.9), res.conf_int(0.1))

    r = np.array([[0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0]])
    misfit = r @ res.params - [0.5, 0]
    wald = misfit @ np.linalg.solve(r @ res.cov.to_numpy() @ r.T, misfit)
    text = "L.y + L2.y = 0.5, L.x = 0"
    assert res.wald_test(text, use_f=False).stat == pytest.approx(wald)
    assert res.wald_test(r, value=[0.5, 0], use_f=False).stat == pytest.approx(wald)
    assert res.f_test(text).fvalue == pytest.approx(wald / 2)
    assert res.t_test("L.x = 0").pvalue == pytest.approx(res.pvalues["L.x"])
    assert res.wald.pvalue == pytest.approx(res.wald_test(np.eye(6)[1:]).pvalue)
    with pytest.raises(FormulaError, match=r"L\.x"):
        res.t_test("Lx = 0")


def test_the_other_librarys_positional_level_is_caught(res):
    with pytest.raises(ValueError, match=r"level=0\.95"):
        res.conf_int(0.95)


def test_a_joint_test_keeps_restrictions_in_small_units(res):
    scaled = pdyn.system_gmm(res.model.formula, DATA.assign(z=DATA["z"] * 1e9), **KEYS, depth=2)
    tests = [fit.wald_test("L.x = 0, z = 0") for fit in (res, scaled.fit())]
    assert tests[1].df == 2
    assert tests[1].stat == pytest.approx(tests[0].stat)


def test_long_run_is_the_delta_method(res):
    def effect(b):
        return (b[3] + b[4]) / (1 - b[1] - b[2])

    b = res.params.to_numpy()
    gradient = np.array([effect(b + 1e-20j * unit).imag * 1e20 for unit in np.eye(6)])
    table = res.long_run()
    assert list(table) == ["estimate", "std_error", "stat", "pvalue", "lower", "upper"]
    assert list(table.index) == ["x", "z"]
    assert_allclose(table.loc["x"][:2], [effect(b), np.sqrt(gradient @ res.cov @ gradient)])


def test_long_run_of_an_error_correction_form():
    forms = ("y ~ L.y + x", "D.y ~ L.y + x")
    assert_allclose(*(pdyn.within(formula, DATA, **KEYS).fit().long_run() for formula in forms))
    with pytest.raises(FormulaError, match="not one number"):
        pdyn.within("y ~ L.y * x", DATA, **KEYS).fit().long_run()


def test_a_difference_inside_an_expression_makes_another_variable():
    res = pdyn.within("y ~ L.y + np.abs(D.x) + L.np.abs(x)", DATA, **KEYS).fit()
    assert_allclose(res.long_run()["estimate"], res.params[1:] / (1 - res.params["L.y"]))
    with pytest.raises(FormulaError, match="not one number"):
        pdyn.within("np.abs(D.y) ~ L.np.abs(y) + x", DATA, **KEYS).fit().long_run()


def test_prediction_keeps_the_calendar_and_the_levels(firms):
    res = pdyn.within("n ~ L.n + center(w) + C(k > 0) + TimeEffects", firms, **FIRMS).fit()
    new = firms[(firms["firm"] < 4) & (firms["year"] != 1980)][::-1]
    keys = pd.MultiIndex.from_frame(new[["firm", "year"]])
    expected = res.fitted_values.reindex(keys).mask(new["year"].to_numpy() == 1981)
    assert res.predict(new).index.equals(new.index)
    assert_allclose(res.predict(new), expected)
    assert res.predict(new[new["year"] % 2 == 1]).isna().all()
    with pytest.raises(PanelDataError, match=r"no TimeEffects\[1985\]"):
        res.predict(firms.assign(year=firms["year"] + 1))


def test_the_summary_lets_a_referee_check_the_model(firms):
    formula = "n ~ L.n + w + k | gmm(n, 2, 4) + iv(w + k)"
    res = pdyn.system_gmm(formula, firms, **FIRMS).fit()
    text = " ".join(str(res.summary(details=True)).split())
    facts = [formula, "1976 to 1984, step 1", "first differences", "Windmeijer", "2 to 4"]
    facts += ["891 of 1,031 rows", "the instruments are valid", f"{res.hansen.stat:.3f}", "AR(2)"]
    assert [fact for fact in facts if fact not in text] == []
    assert res.instruments["columns"].sum() == res.n_instruments == 28
    groups = ["level equation (GMM style)", "gmm(n, 2, 4)", "iv(w + k)"]
    assert list(res.diff_hansen().index) == groups
    assert list(res.diff_hansen()["df"]) == [7, 25, 2]


def test_the_level_equations_test_compares_with_its_absence():
    """Given S, dropping the level moments leaves as many restrictions as difference GMM has."""
    formula = "y ~ L.y + x - 1"
    system = pdyn.system_gmm(formula, DATA, **KEYS).fit()
    row = system.diff_hansen().iloc[0]
    assert (
        system.hansen.df - row["df"] == pdyn.difference_gmm(formula, DATA, **KEYS).fit().hansen.df
    )
    assert row["excluding"] + row["stat"] == pytest.approx(system.hansen.stat)
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(row["stat"], row["df"]))


def test_a_users_text_stays_text():
    data = DATA.assign(g=np.where(DATA["x"] > 0, "<script>a_b & 5%", "=cmd"))
    data = data.rename(columns={"id": "=id"})
    summary = pdyn.within("y ~ g", data, entity="=id", time="t").fit().summary(title="=1+1 <b>")
    tags, parser = set(), HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.feed(summary.as_html())
    assert not tags & {"script", "b"}
    assert r"\textless{}b\textgreater{}" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert not [cell for cell in cells if cell.startswith("=")]
