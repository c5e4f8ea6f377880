"""Tables of several fits: ours, statsmodels' and linearmodels'."""

import csv
import io
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels import IVGMM, PanelOLS
from linearmodels.panel import compare as their_compare
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import paneldyn as pdyn
from paneldyn.comparison.adapters import read_fits, to_linearmodels, to_statsmodels
from tests.panels import quietly

FAMILIES = ["within", "dfgmm", "system_gmm", "fivu", "mean_group", "panel_var", "series_var"]


@pytest.fixture(scope="module")
def data():
    return pdyn.datasets.employment().set_index(["firm", "year"])


@pytest.fixture(scope="module")
def fits(data):
    models = {name: getattr(pdyn, name)("n ~ L.n + w", data) for name in FAMILIES[:4]}
    models["mean_group"] = pdyn.mean_group("n ~ L.n + w", data, correction=None)
    models["panel_var"] = pdyn.granger_var("n + w ~ TimeEffects", data, depth=2)
    macro = sm.datasets.macrodata.load_pandas().data.rename_axis("t")
    models["series_var"] = pdyn.granger_var("infl + unemp ~ 1", macro)
    options = {"fivu": {"weight": "2sls"}}  # its default gives this unbalanced panel no interval
    return {name: quietly(model.fit, **options.get(name, {})) for name, model in models.items()} | {
        "ols": sm.OLS(data["n"], sm.add_constant(data[["w", "k"]])).fit(),
        "panel_ols": PanelOLS.from_formula("n ~ w + EntityEffects + TimeEffects", data).fit(),
        "iv": IVGMM.from_formula("n ~ 1 + [w ~ k + ys]", data.reset_index()).fit(),
    }


def test_every_figure_is_the_fits_own(fits):
    table = pdyn.compare(fits)
    for name in FAMILIES:
        tidy = fits[name].tidy()
        for column, found in [("estimate", table.params), ("pvalue", table.pvalues)]:
            assert found[name].dropna().to_dict() == tidy[column].to_dict()
    assert table.params.loc["Intercept", "ols"] == fits["ols"].params["const"]
    assert table.std_errors.loc["w", "ols"] == fits["ols"].bse["w"]
    assert table.tstats.loc["w", "panel_ols"] == fits["panel_ols"].tstats["w"]
    rows, system = table.statistics, fits["system_gmm"]
    assert rows.loc["Observations"].tolist() == [fit.nobs for fit in fits.values()]
    assert rows.loc["Entities", "panel_ols"] == 140
    assert rows.loc["Instruments", "system_gmm"] == system.n_instruments
    assert rows.loc["AR(2) p-value", "system_gmm"] == system.ar_test(2).pvalue
    assert rows.loc["Hansen p-value", "fivu"] == fits["fivu"].hansen.pvalue
    assert rows.loc["Hansen p-value", "iv"] == fits["iv"].j_stat.pval
    assert rows.loc["R-squared", "ols"] == fits["ols"].rsquared
    cells = table.to_frame()
    assert cells.loc["Observations", "ols"] == "1,031"
    assert (cells["ols"][["L.n", "Hansen p-value", "Entities"]] == "").all()


def test_intervals_have_the_same_coverage_in_every_library(fits):
    fits = fits | {name: quietly(fits[name].model.fit, small=False) for name in FAMILIES[:3]}
    for name, fit in read_fits(fits, alpha=0.1).items():
        width = (fit.estimates["upper"] - fit.estimates["estimate"]) / fit.estimates["std_error"]
        assert_allclose(width, 1.645, atol=0.01, err_msg=name)


def test_stars_digits_and_precision(fits):
    res = fits["mean_group"]
    b, z, p = res.tidy().loc["w", ["estimate", "stat", "pvalue"]]

    def cells(**options):
        return pdyn.compare([res], keep="w", **options).to_frame()["(1)"].tolist()[:2]

    assert cells(stars=False) == [f"{b:.4f}", f"({res.bse['w']:.4f})"]
    assert cells(stars=[p / 2, 2 * p, 3 * p])[0] == f"{b:.4f}**"
    assert cells(stars=[p], digits=2, precision="tstats") == [f"{b:.2f}", f"({z:.2f})"]
    assert cells()[0].count("*") == sum(p < level for level in (0.1, 0.05, 0.01))


def test_a_test_that_cannot_be_computed_says_so(data):
    exact = quietly(pdyn.dfiv("n ~ L.n + w", data).fit)
    assert pdyn.compare([exact]).to_frame().loc["Hansen p-value", "(1)"] == "n/a"


def test_choosing_and_naming_rows(data, fits):
    dummies = pdyn.within("n ~ w + k + TimeEffects", data).fit()
    sectors = sm.OLS.from_formula("n ~ C(sector) + k", data).fit()
    chosen = [dummies, sectors, fits["panel_ols"], fits["panel_var"]]
    table = pdyn.compare(chosen, indicate=["TimeEffects", "C(sector)"], drop="Intercept")
    assert not table.params.index.str.contains("Time|sector|Intercept").any()
    assert table.statistics.loc["TimeEffects"].tolist() == ["Yes", "No", "Yes", "Yes"]
    assert table.statistics.loc["C(sector)"].tolist() == ["No", "Yes", "No", "No"]
    assert list(pdyn.compare(chosen, keep=["k", "w"]).params.index) == ["k", "w"]
    assert "TimeEffects" in pdyn.compare([fits["panel_ols"]], indicate="TimeEffects").as_text()
    merged = pdyn.compare([fits["panel_ols"], sectors], rename={"k": "w", "Observations": "N"})
    assert merged.params.loc["w", "(2)"] == sectors.params["k"]
    assert "N" in merged.statistics.index


def test_names_stay_text_and_small_figures_stay_visible(data):
    odd = data.assign(**{"r&d_<1%": data["w"] * 1e9})
    res = pdyn.within('n ~ Q("r&d_<1%")', odd).fit()
    table = pdyn.compare({"<b>$a_1</b>": res, "=1+1": res})
    html = [[cell.text for cell in row] for row in ElementTree.XML(table.as_html()).iter("tr")]
    assert html[0][1] == "<b>$a_1</b>"
    assert html[1][:2] == ["Q('r&d_<1%')", f"{res.params.iloc[0]:.3e}***"]
    latex = table.as_latex()
    assert r"\textless{}b\textgreater{}\$a\_1" in latex
    assert r"r\&d\_\textless{}1\%" in latex
    assert r"\times 10^{-10}{}^{***}$" in latex
    rows = [line for line in latex.splitlines() if " & " in line]
    assert {line.count(" & ") for line in rows} == {2}
    assert next(csv.reader(io.StringIO(table.as_csv())))[2] == "'=1+1"


def test_text_lines_up_the_decimal_points(fits):
    lines = str(pdyn.compare(fits["system_gmm"], rename={"L.n": "lag"})).splitlines()
    assert len({line.index(".") for line in lines[3:9]}) == 1
    assert "Observations" in str(pdyn.compare(fits["within"], keep=[]))


def test_unlabelled_statsmodels_results(data):
    res = sm.Logit(np.array(data["n"] > 1), sm.add_constant(data["k"].to_numpy())).fit(disp=0)
    assert pdyn.compare([res]).params["(1)"].to_dict() == {
        "Intercept": res.params[0],
        "x1": res.params[1],
    }


@pytest.mark.parametrize("name", FAMILIES)
def test_results_without_their_data(fits, name):
    file = io.BytesIO()
    fits[name].save(file, remove_data=True)
    assert str(pdyn.compare(pickle.loads(file.getvalue()))) == str(pdyn.compare(fits[name]))


def test_refusals(data, fits):
    res = fits["within"]
    for results, options, error, message in [
        ({}, {}, ValueError, "at least one"),
        ({1: res, "1": res}, {}, ValueError, "must differ"),
        ({"A": res.model}, {}, TypeError, r"A is a Within.*fit\(\)"),
        ([sm.tsa.VAR(data[["n", "w"]].to_numpy()).fit(1)], {}, TypeError, "several equations"),
        ([res], {"keep": "W"}, ValueError, "keep= names 'W'"),
        ([res], {"indicate": "TimeEffects"}, ValueError, "indicate= names"),
        ([res], {"rename": {"x": "y"}}, ValueError, "rename= names x"),
        ([res], {"rename": {"w": "L.n"}}, ValueError, "two coefficients"),
        ([res], {"stars": "yes"}, ValueError, "stars="),
        ([res], {"stars": [5]}, ValueError, "between 0 and 1"),
        ([res], {"precision": "se"}, ValueError, "choose from"),
    ]:
        with pytest.raises(error, match=message):
            pdyn.compare(results, **options)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_other_libraries_tables(fits, name):
    res = fits[name]
    label, row = next(res.tidy().iloc[::-1].iterrows())
    cells = summary_col([to_statsmodels(res) if "var" in name else res, fits["ols"]]).tables[0]
    at = list(cells.index).index(label)
    assert cells.iloc[at : at + 2, 0].tolist() == [f"{row.estimate:.4f}", f"({row.std_error:.4f})"]
    theirs = their_compare({"ours": to_linearmodels(res), "theirs": fits["panel_ols"]}, stars=True)
    assert theirs.std_errors.loc[label, "ours"] == row.std_error
    assert theirs.nobs["ours"] == res.nobs
    assert np.isnan(theirs.rsquared["ours"])
    assert res.model.title in str(theirs)
