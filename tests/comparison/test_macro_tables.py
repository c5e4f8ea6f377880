"""The tables of a macro panel paper: descriptives, unit roots, tests, long runs and labels."""

import io
import warnings
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from tests.panels import quietly

FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])
LONG = pdyn.montecarlo.HeterogeneousSlopes(N=12, T=40).draw(seed=1)
ECM = "D.y ~ L.y + x + D.x"


def rows_of(table):
    return [label for label in table.to_frame().index if label]


def test_describe_agrees_with_a_loop_over_entities():
    data = FIRMS.sample(frac=0.8, random_state=0).reset_index()
    data["firm"] = "f" + data["firm"].astype(str)
    data.loc[data.index[:50], "w"] = np.nan
    found = pdyn.describe(
        "n + np.log(w) + D.n", data, entity="firm", time="year", subset="year > 1977"
    ).statistics
    n = {(row.firm, row.year): row.n for row in data.itertuples()}
    series = {
        "n": n,
        "np.log(w)": {(row.firm, row.year): np.log(row.w) for row in data.itertuples()},
        "D.n": {(i, t): n[i, t] - n.get((i, t - 1), np.nan) for i, t in n},
    }
    for name, values in series.items():
        by_firm = {}
        for (firm, year), value in values.items():
            if year > 1977 and not np.isnan(value):
                by_firm.setdefault(firm, []).append(value)
        overall = np.concatenate(list(by_firm.values()))
        between = [np.mean(own) for own in by_firm.values()]
        within = [x - np.mean(own) + overall.mean() for own in by_firm.values() for x in own]
        expected = {"nobs": len(overall), "n_entities": len(between), "mean": overall.mean()}
        expected["mean_periods"] = len(overall) / len(between)
        for prefix, x in {"": overall, "between_": between, "within_": within}.items():
            expected |= {f"{prefix}std": np.std(x, ddof=1), f"{prefix}min": min(x)}
            expected[f"{prefix}max"] = max(x)
        assert found.loc[name].to_dict() == pytest.approx(expected, rel=1e-10)


def test_describe_prints_constants_and_empty_columns():
    data = FIRMS.assign(**{"firm size": FIRMS["sector"] / 7, "empty": np.nan})
    cells = pdyn.describe(["firm size", "empty"], data, rename={"firm size": "Size"}).to_frame()
    assert cells.loc["Size", "Standard deviation: Within"] == "0.000"
    assert cells.loc["empty", ["Obs.", "Mean"]].tolist() == ["0", "n/a"]


def test_describe_refuses_bad_input():
    with pytest.raises(PanelDataError, match="subset is empty"):
        pdyn.describe("n", FIRMS, subset="year > 3000")
    with pytest.raises(PanelDataError, match="infinite"):
        pdyn.describe("n", FIRMS.assign(n=FIRMS["n"].where(FIRMS["n"] > 0, np.inf)))
    with pytest.raises(FormulaError, match="variables first"):
        pdyn.describe([], FIRMS)


def test_each_cell_of_the_unit_root_table_is_that_test():
    options = {"lags": 0, "subset": LONG.index.get_level_values(1) > 25}
    table = quietly(lambda: pdyn.unit_root_table("y + np.exp(x / 9)", LONG, demean=True, **options))
    assert len(table.tests) == 8
    for (variable, form, test, _), row in table.statistics.iterrows():
        series = variable if form == "levels" else f"D.{variable}"
        with warnings.catch_warnings(action="ignore"):
            alone = pdyn.unit_root(series, LONG, test=test, demean=test != "cips", **options)
        assert row.tolist() == [alone.stat, alone.pvalue, alone.nobs, alone.n_entities]
    stat = table.tests["y", "changes", "ips", "c"].stat
    assert table.to_frame()["First differences: IPS"].tolist()[:2] == [f"{stat:.3f}***", "[<0.001]"]


def test_the_unit_root_table_gives_each_warning_once():
    factor = np.random.default_rng(0).normal(size=100).cumsum()[LONG.index.codes[1]]
    data = LONG.assign(y=LONG["y"] + 5 * factor, x=LONG["x"] + 3 * factor)
    with pytest.warns(PanelWarning, match=r"y.*x.*cross-sectional dependence") as caught:
        table = pdyn.unit_root_table("y + x", data, tests="ips", trend=["c", "ct"])
    assert sum(len(test.warnings) for test in table.tests.values()) == 8
    assert [str(each.message) for each in caught] == list(table.warnings)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ("y", {"tests": ["adf"]}, "choose from"),
        ("y", {"tests": []}, "tests= is empty"),
        ("y", {"test": "ips"}, "takes tests="),
        ("y", {"tests": "ht", "lags": 2}, "has no lags"),
        ("y + TimeEffects", {}, "only the variables"),
    ],
)
def test_the_unit_root_table_refuses_bad_input(variables, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdyn.unit_root_table(variables, LONG, **options)


@pytest.fixture(scope="module")
def fits():
    models = {
        "MG": pdyn.mean_group(ECM, LONG),
        "PMG": pdyn.pooled_mean_group(ECM, LONG),
        "DFE": pdyn.within("D.y ~ L.y + L.x + D.x", LONG),
        "Levels": pdyn.within("y ~ L.y + x + L.x", LONG),
    }
    return {name: quietly(model.fit) for name, model in models.items()}


def test_the_long_run_leads_after_an_error_correction_fit(fits):
    table = pdyn.compare(fits)
    assert rows_of(table)[:2] == ["Long run: x", "Speed of adjustment"]
    for name, res in fits.items():
        figures = table.long_run[name]
        assert figures.iloc[0].tolist() == res.long_run().iloc[0, :4].tolist()
        assert table.params[name].dropna().to_dict() == res.params.to_dict()
        if name != "Levels":
            assert figures.iloc[1].tolist() == pytest.approx(res.tidy().loc["L.y"][:4].tolist())
    np.testing.assert_allclose(table.long_run["Levels"], table.long_run["DFE"], rtol=1e-6)


def test_which_tables_have_the_long_run(fits):
    def leading(res, **options):
        return list(pdyn.compare(res, **options).long_run.index)

    both = ["Long run: x", "Speed of adjustment"]
    assert leading(fits["Levels"]) == leading(fits, long_run=False) == leading(fits, keep=[]) == []
    assert leading(pdyn.within("D.y ~ LD.y + D.x", LONG).fit()) == []
    assert leading(fits["Levels"], long_run=True) == both
    assert leading(fits, keep="x") == leading(fits, drop="Speed of adjustment") == both[:1]
    alone = pdyn.compare(fits, keep=["Long run", "Speed of adjustment"], footer=[])
    assert rows_of(alone) == both


def test_a_long_run_that_does_not_exist_is_left_out_with_its_reason():
    data = LONG.assign(y=LONG["y"] + 1.3 ** LONG.index.codes[1].astype(float))
    table = pdyn.compare(quietly(pdyn.within(ECM, data).fit))
    assert table.to_frame().iloc[0, 0] == "n/a"
    assert "not stable" in table.as_html()


def test_stars_follow_the_pvalue_or_the_interval_that_was_given(fits):
    def cells(res, source):
        return pdyn.compare(res, keep=[], footer=[], digits=1, rows={"Row": source}).to_frame()

    row = {"estimate": 9.0, "std_error": 1.0}
    for more, expected in [
        ({"pvalue": np.nan}, ["9.0", "(1.0)"]),
        ({"pvalue": 0.07}, ["9.0*", "(1.0)"]),
        ({"lower": -np.inf, "upper": np.inf}, ["9.0", "(unbounded)"]),
        ({"lower": -1.0, "upper": 11.0}, ["9.0", "(1.0)"]),
    ]:
        assert cells(fits["DFE"], [row | more])["(1)"].tolist() == expected
    # On impact the response is the coefficient, which has its own degrees of freedom.
    res = fits["Levels"]
    found = pdyn.compare(res, rows={"Row": lambda res: res.response("x").loc[0]}).added
    assert found.loc["Row", ("(1)", "pvalue")] == pytest.approx(res.pvalues["x"], rel=1e-6)
    assert res.pvalues["x"] != pytest.approx(2 * stats.t.sf(abs(res.tvalues["x"]), 11), rel=1e-4)


def test_tests_stand_alone_or_beside_fits(fits):
    tests = {
        "CD": pdyn.pesaran_cd(fits["MG"]),
        "IPS": pdyn.unit_root("y", LONG),
        "Granger": pdyn.juodis_karavias_sarafidis("y ~ x", LONG, reps=9),
        "Hausman": pdyn.hausman(fits["PMG"], fits["MG"]),
    }
    for columns in (tests, fits | tests):
        table = pdyn.compare(columns, rename={"unused": "Label", "x": "X"})
        for name, test in tests.items():
            assert table.added.loc["Test statistic", name][2:].tolist() == [test.stat, test.pvalue]
            assert table.statistics.loc["Test", name] == test.name
            assert test.null in table.as_html()
    fisher = pdyn.unit_root("y", LONG, test="fisher", subset=LONG.index.codes[1] > 25)
    found = pdyn.compare(fisher).added["(1)"]
    assert found["pvalue"].to_dict() == fisher.statistics["pvalue"].to_dict()
    missing = pdyn.compare(pdyn.HypothesisTest.unavailable("J", "valid", "exactly identified"))
    assert missing.to_frame().iloc[0, 0] == "n/a" and "exactly identified" in missing.as_html()


def test_the_slope_of_dols_stands_beside_the_long_runs(fits):
    dols = quietly(pdyn.cointegrating_regression("y ~ x", LONG).fit)
    cells = pdyn.compare({"PMG": fits["PMG"], "DOLS": dols}, stars=False).to_frame()["DOLS"]
    assert (cells["Long run: x"], cells["x"]) == (f"{dols.params['x']:.4f}", "")
    assert rows_of(pdyn.compare(dols))[0] == "x"


def test_pedronis_statistics_print_raw_and_standardised():
    test = pdyn.cointegration("y ~ x", LONG, test="pedroni", reps=19, seed=1)
    value, z, pvalue = test.statistics.loc["panel_v", ["value", "z", "pvalue"]]
    table = pdyn.compare(test, stars=False, digits=2)
    assert table.to_frame()["(1)"].tolist()[:3] == [
        f"{value:.2f}",
        f"z = {z:.2f}",
        f"[{pvalue:.3f}]",
    ]
    assert rows_of(table)[:2] + rows_of(table)[6:7] == ["Panel v", "Panel rho", "Group ADF"]
    assert "The p-values are from 19 bootstrap draws" in table.as_html()


def test_the_unit_root_table_accounts_for_gaps_and_dropped_entities():
    data = LONG.assign(y=LONG["y"].where(LONG.index.codes[0] > 0, 1.0)).drop((3, 4))
    with pytest.raises(PanelDataError, match="gaps='longest'"):
        pdyn.unit_root_table("y", data, tests="ips")
    table = quietly(lambda: pdyn.unit_root_table("y", data, tests="ips", gaps="longest"))
    # Of 41 dates the lags take 2, and entity 3 loses the 5 dates up to its gap.
    assert table.statistics["nobs"].tolist() == [11 * 39 - 5, 11 * 38 - 5]
    assert "left out for y (constant): 0." in table.as_html()


def test_tiny_pvalues_never_print_as_zero():
    res = quietly(pdyn.system_gmm("n ~ L.n + w | gmm(n, 2, 3) + iv(w)", FIRMS).fit)
    rows = {"Wald": lambda res: res.wald, "Wald p-value": lambda res: res.wald.pvalue}
    table = pdyn.compare(res, keep="L.n", precision="pvalues", rows=rows)
    cells = table.to_frame()["(1)"]
    assert cells.iloc[[1, 3, 4]].tolist() == ["(<0.001)", "[<0.001]", "<0.001"]
    assert res.hansen.pvalue < 0.001 and cells["Hansen p-value"] == "<0.001"
    assert "$[{<}0.001]$" in table.as_latex()


def test_estimators_have_their_names(fits):
    more = {
        "CCE": pdyn.mean_group("y ~ x", LONG, cce=True).fit(),
        "Theirs": PanelOLS.from_formula("y ~ x + EntityEffects", LONG).fit(),
    }
    names = pdyn.compare(fits | more).statistics.loc["Estimator"].unique().tolist()
    assert names == ["Mean group", "Pooled mean group", "Within OLS", "CCE mean group", "Panel OLS"]


def test_statas_labels_reach_the_terms_that_are_made_of_a_variable():
    file = io.BytesIO()
    given = {"n": "Jobs", "w": "Wage", "k": "Capital", "sector": "Sector", "firm": "Company"}
    FIRMS.reset_index().to_stata(file, variable_labels=given, write_index=False)
    with pd.read_stata(io.BytesIO(file.getvalue()), iterator=True) as reader:
        labels = reader.variable_labels()
    terms = "L2.w + LD.w + F.k + np.log(w) + w:k + I(k**2) + w:ys + L.ys + C(sector)"
    res = pdyn.pooled(f"D.n ~ {terms} - 1", FIRMS, subset="sector < 3").fit()
    table = pdyn.compare(res, rename=labels, footer=["Dependent variable"])
    assert set(rows_of(table)) == {
        *("Wage (t-2)", "Δ Wage (t-1)", "Capital (t+1)", "log(Wage)", "Capital squared", "L.ys"),
        *(f"Wage \N{MULTIPLICATION SIGN} {other}" for other in ("Capital", "ys")),
        *("Sector: 1", "Sector: 2", "Dependent variable"),
    }
    assert table.statistics.iloc[0, 0] == "Δ Jobs"
    assert list(table.params.index) == list(res.params.index)
    marked = pdyn.compare(res, rename={"w": pdyn.Latex("$w$", "w"), "L2.w": "Own"})
    assert "log($w$)" in marked.as_latex() and "Own" in rows_of(marked)
    with pytest.raises(ValueError, match=r"rename= names L3\.w"):
        pdyn.compare(res, rename=labels | {"L3.w": "Typo"})


def test_an_equation_is_no_interaction():
    var = quietly(pdyn.granger_var("n + w ~ 1", FIRMS, depth=2).fit)
    table = pdyn.compare(var, rename={"n": "Jobs", "w": "Wage"})
    assert rows_of(table)[1] == "Jobs: Wage (t-1)"
    assert table.statistics.loc["Dependent variable", "(1)"] == "Jobs, Wage"


def test_every_table_saves_its_cells(fits, tmp_path):
    tables = [
        pdyn.compare(fits),
        pdyn.describe("y + x", LONG),
        pdyn.unit_root_table("y", LONG, tests="ips"),
    ]
    for table in tables:
        cell = table.to_frame().iloc[0, 2 % table.to_frame().shape[1]].strip("-*")
        assert cell in [
            (td.text or "").strip("-*") for td in ElementTree.XML(table.as_html()).iter()
        ]
        for suffix in ("tex", "html", "csv"):
            table.save(path := tmp_path / f"table.{suffix}", caption="Growth")
            assert cell in path.read_text("utf-8")


def test_a_static_slope_stands_in_the_row_of_the_long_run():
    static = quietly(pdyn.mean_group("y ~ x", LONG).fit)
    others = {"Changes": "D.y ~ x", "Two lags": "y ~ x + L.x"}
    columns = {name: pdyn.within(formula, LONG).fit() for name, formula in others.items()}
    columns |= {"Static": static, "DFE": pdyn.within(ECM, LONG).fit()}
    table = pdyn.compare(columns, stars=False, rename={"x": "Saving"})
    cells, slope = table.to_frame(), f"{static.params['x']:.4f}"
    assert cells.loc["Long run: Saving"].tolist()[:3] == ["", "", slope]
    assert [bool(cell) for cell in cells.loc["Saving"]] == [True, True, False, True]
    assert table.params.loc["Saving", "Static"] == static.params["x"]
    assert (
        pdyn.compare(columns, stars=False, drop="Long run").to_frame().loc["x", "Static"] == slope
    )


def test_tiny_pvalues_print_as_a_bound_in_tests_and_summaries():
    res = pdyn.within("n ~ L.n + w + TimeEffects", FIRMS).fit()
    assert res.pvalues["L.n"] < 0.001 and res.wald.pvalue < 0.001
    assert res.summary().tables[1].data[1][4] == "<0.001"
    assert "p-value <0.001" in repr(res.wald)
    assert " 0.000 " not in res.summary().as_text()


def test_descriptives_with_long_labels_stay_on_an_upright_page(tmp_path):
    import docx

    label = "Logarithm of the number of employees, in thousands"
    pdyn.describe("n + w", FIRMS, rename={"n": label}).save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    page = document.sections[0]
    line = page.page_width - page.left_margin - page.right_margin
    assert page.page_width < page.page_height
    assert sum(column.width for column in document.tables[0].columns) <= 1.001 * line


@pytest.mark.parametrize("alpha", [0.01, 0.32])
def test_the_stars_of_a_response_do_not_depend_on_its_level(fits, alpha):
    res = fits["Levels"]
    path = res.response("x", periods=1, alpha=alpha)
    found = pdyn.compare(res, rows={"Row": [path.loc[0]], "Path": [path]}).added["(1)", "pvalue"]
    assert found[["Row", "Path: 0"]].tolist() == pytest.approx([res.pvalues["x"]] * 2, rel=1e-6)
