"""What a journal's table needs: added rows, a chosen footer, groups, equations and LaTeX."""

import csv
import io
import pickle
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError
from tests.panels import quietly

DATA = pdyn.datasets.employment().set_index(["firm", "year"])


@pytest.fixture(scope="module")
def fits():
    gmm = pdyn.difference_gmm("n ~ L(1:2).n + w + k | gmm(n, 2, 4) + iv(w + k)", DATA)
    return {
        "OLS": smf.ols("n ~ w", DATA).fit(),
        "Within": pdyn.within("n ~ L.n + w + k + ys", DATA).fit(small=False),
        "GMM": quietly(gmm.fit),
    }


@pytest.fixture(scope="module")
def var():
    return quietly(pdyn.granger_var("n + w ~ k", DATA, depth=2).fit)


def added(fits, source, **options):
    """Return the printed cells of one added row, column by column."""
    table = pdyn.compare(fits, keep=[], footer=[], digits=3, rows={"Row": source}, **options)
    return table.to_frame().to_dict("list")


def test_every_way_to_the_long_run_gives_one_row(fits):
    res = fits["Within"]
    b, gradient = res.params, np.zeros(4)
    value = b["w"] / (1 - b["L.n"])
    gradient[:2] = value / (1 - b["L.n"]), 1 / (1 - b["L.n"])
    error = np.sqrt(gradient @ res.cov @ gradient)
    for source in (
        lambda r: r.long_run(interval="delta").loc["w"],
        lambda r: r.long_run(interval="delta").loc[["w"]],
        lambda r: r.nlcom("w / (1 - L.n)"),
        lambda r: r.response("w", periods=200).loc[200],
        [(value, error)],
        {"(1)": {"estimate": value, "std_error": error}},
    ):
        assert added([res], source) == {"(1)": [f"{value:.3f}***", f"({error:.3f})"]}
        figures = pdyn.compare([res], rows={"Row": source}).added.loc["Row", "(1)"]
        z = value / error
        assert figures.tolist() == pytest.approx([value, error, z, 2 * stats.norm.sf(abs(z))], 1e-5)


def test_a_pair_is_tested_by_the_fits_own_distribution(fits):
    table = pdyn.compare(fits, rows={"Row": lambda res: (2.0, 1.0)})
    pvalues = table.added.loc["Row"].xs("pvalue", level=1)
    assert pvalues["OLS"] == pytest.approx(2 * stats.t.sf(2, 1029))
    assert pvalues["GMM"] == pytest.approx(2 * stats.norm.sf(2))
    assert table.statistics.loc["Row"].tolist() == [2.0] * 3


def test_a_frame_gives_a_row_for_each_of_its_own(fits):
    table = pdyn.compare(fits, rows={"Long run": lambda res: res.long_run()})
    assert list(table.added.index) == ["Long run: w", "Long run: k", "Long run: ys"]
    found = table.added["GMM", "estimate"]
    assert found["Long run: k"] == fits["GMM"].long_run().loc["k", "estimate"]
    assert np.isnan(found["Long run: ys"])


def test_tests_of_every_library_print_over_their_pvalues(fits):
    hansen = fits["GMM"].hansen
    cells = added(fits, lambda res: res.hansen)
    assert cells["GMM"] == [f"{hansen.stat:.3f}", f"[{hansen.pvalue:.3f}]"]
    assert cells["OLS"] == cells["Within"] == ["", ""]
    theirs = PanelOLS.from_formula("n ~ w + EntityEffects", DATA).fit()
    assert added([theirs], lambda res: res.f_pooled)["(1)"][0] == f"{theirs.f_pooled.stat:.3f}"
    ols = fits["OLS"]
    assert added([ols], lambda res: res.f_test("w = 0"))["(1)"][0] == f"{ols.fvalue:.3f}"
    assert added([ols], lambda res: res.t_test("w"))["(1)"][1] == f"({ols.bse['w']:.3f})"
    assert added([ols], pdyn.HypothesisTest.unavailable("J", "", "exact", 0.0)) == {"(1)": ["n/a"]}


def test_plain_values(fits):
    assert added(fits, [1234, 0.5, "OECD"]) == {
        "OLS": ["1,234"],
        "Within": ["0.500"],
        "GMM": ["OECD"],
    }
    assert added(fits, {"GMM": True, "OLS": np.nan}) == {
        "OLS": ["n/a"],
        "Within": [""],
        "GMM": ["Yes"],
    }


def test_a_function_that_fits_nothing_is_a_mistake(fits):
    with pytest.raises(FormulaError, match="wage") as caught:
        added([fits["GMM"]], lambda res: res.nlcom("wage"))
    assert "row 'Row'" in caught.value.__notes__[0]
    with pytest.raises(ZeroDivisionError):
        added(fits, lambda res: 1 // (int(res.nobs) - 891))


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0061, "0.006"),
        (-0.0006, "-0.001"),
        (0.0004, "4.00e-04"),
        (0.0, "0.000"),
        (2e7, "20000000.000"),
    ],
)
def test_only_what_would_round_to_zero_gets_an_exponent(fits, value, text):
    assert added([fits["OLS"]], value) == {"(1)": [text]}
    slope = smf.ols("n ~ w", DATA.assign(n=value * DATA["w"])).fit()
    assert pdyn.compare(slope, digits=3, stars=False).to_frame().loc["w", "(1)"] == text


def test_the_footer_and_the_controls(fits):
    table = pdyn.compare(
        fits,
        indicate={"Controls": ["k", "ys"], "Lags": "L(1:2).n"},
        rows={"Sample": "All", "Slope": lambda res: res.params["w"]},
        footer=["Observations", "Sample", "Lags", "Factors"],
        rename={"Observations": "N"},
    )
    assert list(table.params.index) == ["Intercept", "w"]
    assert list(table.statistics.index) == ["Slope", "Controls", "N", "Sample", "Lags"]
    assert table.statistics.loc["Controls"].tolist() == ["No", "Yes", "Some"]
    assert table.statistics.loc["Lags"].tolist() == ["No", "Some", "Yes"]


def test_effects_by_group_and_date_are_a_row_of_yes(fits):
    both = [fits["Within"], pdyn.within("n ~ w + C(sector):TimeEffects", DATA).fit()]
    for indicate, label in [
        (None, "C(sector):TimeEffects"),
        ({"FE": "TimeEffects:C(sector)"}, "FE"),
    ]:
        table = pdyn.compare(both, indicate=indicate, footer=[])
        assert table.statistics.T.to_dict("list") == {label: ["No", "Yes"]}
        assert list(table.params.index) == ["L.n", "w", "k", "ys"]


def test_a_vars_equations_stand_in_columns(fits, var):
    table = pdyn.compare(
        var, equations=True, rows={"Granger": lambda r: {"w": r.granger("n", "w")}}
    )
    assert table.params.equals(var.params)
    assert table.std_errors.equals(var.bse)
    assert table.statistics.loc["Granger"].tolist() == [None, var.granger("n", "w").stat]
    mixed = pdyn.compare({"VAR": var, "GMM": fits["GMM"]}, equations="n", rename={"n": "Jobs"})
    assert mixed.params.loc["L.n"].to_dict() == {
        "VAR: n": var.params.loc["L.n", "n"],
        "GMM": fits["GMM"].params["L.n"],
    }
    assert mixed.statistics.loc["Dependent variable"].tolist() == ["Jobs", "Jobs"]


def test_groups_span_their_columns_in_every_format(fits):
    groups = {"Least <squares>": [fits["OLS"], fits["Within"]], "IV": {"AB": fits["GMM"]}}
    table = pdyn.compare(groups, keep="w", rows={"Row": {"Least <squares>": 1, "(2)": 2}})
    assert table.statistics.loc["Row"].to_dict() == {"(1)": 1, "(2)": 2, "IV: AB": None}
    above, below = (line.split() for line in table.as_text().splitlines()[1:3])
    assert (above, below) == (["Least", "<squares>", "IV"], ["(1)", "(2)", "AB"])
    heads = next(ElementTree.XML(table.as_html()).iter("tr"))[1:]
    assert [(th.text, th.get("colspan")) for th in heads] == [("Least <squares>", "2"), ("IV", "1")]
    assert next(csv.reader(io.StringIO(table.as_csv())))[2:] == ["Least <squares>", "IV"]
    latex = table.as_latex(booktabs=True)
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-4}" in latex
    assert [latex.count(rf"\{rule}") for rule in ("toprule", "bottomrule", "hline")] == [1, 1, 0]


def test_only_a_marked_label_is_latex(fits):
    def table(mark):
        return pdyn.compare(
            {mark("$a$"): {mark("$b$"): fits["Within"]}},
            rename={"w": mark("$c$"), "Entities": mark("$d$"), "n": mark("$e$")},
            rows={mark("$f$"): mark("$g$")},
            indicate={mark("$h$"): "k"},
            notes=mark("$i$"),
        )

    marked = pickle.loads(pickle.dumps(table(pdyn.Latex))).as_latex()
    plain = table(str).as_latex()
    assert all(f"${letter}$" in marked and rf"\${letter}\$" in plain for letter in "abcdefghi")
    shown = table(lambda source: pdyn.Latex(source, f"<{source[1]}>"))
    assert "$" not in shown.as_text() + shown.as_html() + shown.as_csv()
    assert "&lt;g&gt;" in shown.as_html()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": [len]}, "rows= takes a dict"),
        ({"rows": {"Row": [1, 2]}}, "each of the 3 columns"),
        ({"rows": {"Row": {"IV": 1}}}, "for IV, but the columns are OLS"),
        ({"rows": {"Row": lambda res: res.params}}, "row 'Row' of OLS, a Series cannot"),
        ({"rows": {"Row": lambda res: (1.0, -1.0)}}, "second is -1"),
        ({"footer": ["Obs"]}, "footer= names Obs, but there are .*Observations"),
        ({"indicate": {"Controls": ["k", "z"]}}, "indicate= names 'z'"),
        ({"equations": ["n"]}, "no fit is a VAR"),
    ],
)
def test_refusals(fits, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdyn.compare(fits, **options)


def test_stargazers_hook_gets_the_fits_figures(fits, monkeypatch):
    registry = {}
    hook = SimpleNamespace(register_class=registry.__setitem__)
    monkeypatch.setitem(sys.modules, "stargazer.translators", hook)
    pdyn.register_stargazer()
    res = fits["GMM"]
    figures = registry[pdyn.Results](res)
    assert figures["cov_std_err"].to_dict() == res.bse.to_dict()
    assert (figures["nobs"], figures["ngroups"], figures["dependent_variable"]) == (
        res.nobs,
        "140",
        "n",
    )


def test_the_common_factor_estimates_get_a_column():
    res = pdyn.within("n ~ L.n + L(0:1).w + TimeEffects", DATA).fit()
    static = res.comfac()
    table = pdyn.compare({"Free": res, "Restricted": static}, indicate="TimeEffects")
    assert table.std_errors["Restricted"].dropna().to_dict() == static.bse.to_dict()
    below = table.statistics["Restricted"]
    assert (below["TimeEffects"], below["Observations"]) == ("Yes", 891)
    assert below["Common factor p-value"] == static.test.pvalue
    assert below["R-squared"] is None


def test_a_series_of_one_figure_is_that_figure(fits):
    table = pdyn.compare(fits["Within"], rows={"Twice": lambda res: res.nlcom("2 * w")["estimate"]})
    assert table.statistics.loc["Twice", "(1)"] == 2 * fits["Within"].params["w"]


def test_a_narrow_table_keeps_the_key_to_its_stars_whole(fits):
    lines = str(pdyn.compare(fits["Within"])).splitlines()
    assert lines[-1] == "* p < 0.1, ** p < 0.05, *** p < 0.01"
