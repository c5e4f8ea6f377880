"""The short summary: its length, what it must keep, and what it need not compute."""

import html
import re
from functools import cache

import pytest

import paneldyn as pdyn
from paneldyn.core.entry import ESTIMATORS
from tests.panels import KEYS, draw_panel, quietly

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
SHORT = draw_panel(n_entities=150, n_dates=6)
LONG = draw_panel(n_entities=12, n_dates=40)
LONG = LONG.assign(treated=(LONG["t"].rank(pct=True) > LONG["id"].rank(pct=True) + 0.2) * 1)
DYNAMIC, STATIC = "y ~ L.y + x + z", "y ~ x + z + I(x * z)"
DATED = f"{DYNAMIC} + TimeEffects"
# A regression for each entity cannot have time effects. Other estimators get DATED on SHORT.
CASES = {
    "mean_group": (DYNAMIC, LONG, {}),
    "pooled_mean_group": (DYNAMIC, LONG, {}),
    "pooled_cce": (DYNAMIC, LONG, {}),
    "cointegrating_regression": (f"{STATIC} + TimeEffects", LONG, {}),
    "local_projections": (DATED, LONG, {"shock": "x"}),
    "lp_did": ("y ~ treated + x + z", LONG, {}),
    "threshold": (f"{STATIC} + TimeEffects", SHORT, {"by": "z"}),
    "granger_var": ("y + x ~ z + TimeEffects", SHORT, {"lags": 1}),
}
TYPICAL_WARNING = "Something needs attention. " * 9  # three lines


@cache
def fitted(name):
    formula, data, options = CASES.get(name, (DATED, SHORT, {}))
    model = getattr(pdyn, name)(formula, data, **KEYS, **options)
    is_factor_model = name in ("fivu", "fivr", "quasi_difference_gmm")
    return quietly(model.fit, **({"weight": "2sls"} if is_factor_model else {}))


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("name", sorted(function.__name__ for function in ESTIMATORS))
def test_every_summary_fits_on_one_screen_with_a_warning(name, monkeypatch):
    res = fitted(name)
    monkeypatch.setattr(res, "warnings", (TYPICAL_WARNING.strip(),))
    summary = res.summary()
    text, page = str(summary), html.unescape(summary.as_html())
    assert len(text.splitlines()) <= 45
    assert words(TYPICAL_WARNING) in words(text)
    assert "not available" not in text
    for form in (text, page, summary.as_latex()):
        assert "summary(details=True)" in form
    for cell in (cell for table in summary.tables for row in table.rows for cell in row):
        assert words(cell) in words(text)
        assert cell in page
    line = dict(summary.tables[0].rows)["Observations:"].replace(",", "")
    used, given, *lost = map(int, re.findall(r"\d+", line))
    assert (used, given) == (res.nobs, len(CASES.get(name, (DATED, SHORT))[1]))
    assert used + sum(lost) == given


def test_gmm_shows_what_a_referee_asks_for_and_computes_no_more():
    res = quietly(pdyn.system_gmm(DATED, SHORT, **KEYS).fit)
    before = set(vars(res))
    short = str(res.summary)
    assert not {"sargan", "instruments", "_bias"} & (set(vars(res)) - before)
    for shown in ("Instruments:", "Entities:", "Default instruments:", "Hansen", "AR(1)", "AR(2)"):
        assert shown in short
    whole = str(res.summary(details=True))
    for more in ("Sargan", "Wald", "collapsed(L.y)", "rows lost"):
        assert more in whole
        assert more not in short
    assert "details=True" not in whole


def test_an_exactly_identified_fit_says_why_it_has_no_hansen_test():
    assert "exactly identified, so there is no Hansen test" in str(fitted("dfiv").summary)


@pytest.mark.parametrize("name", ["mean_group", "pooled_mean_group"])
def test_uncorrected_estimates_stand_beside_those_that_the_package_corrected(name):
    plain = quietly(getattr(pdyn, name)(DYNAMIC, LONG, **KEYS, correction=None).fit)
    method = "ratio_of_means" if name == "mean_group" else None
    expected = [plain.params, plain.long_run(method=method)["estimate"]]
    for table, estimates in zip(fitted(name).summary.tables[1:3], expected, strict=True):
        assert table.header[-1] == "uncorrected"
        shown = {row[0]: float(row[-1]) for row in table.rows}
        assert shown == pytest.approx(estimates.to_dict(), abs=1e-4)


def test_dropped_regressors_and_entities_stay_in_sight():
    data = SHORT.assign(fixed=SHORT["id"], x=SHORT["x"].where(SHORT["id"] != SHORT["id"].iloc[0]))
    text = words(quietly(pdyn.within("y ~ x + fixed", data, **KEYS).fit).summary)
    assert "894 of 900 rows; lost 6 to missing values" in text
    assert "Entities: 149 of 150" in text
    assert re.search("Columns dropped, [^:]+: fixed", text)


def test_summary_and_compare_say_why_there_is_no_standard_error():
    exact = quietly(pdyn.within("w ~ x", SHORT.assign(w=2 * SHORT["x"]), **KEYS).fit)
    reason = re.search(r"No standard error for x: [^.]+\.", words(exact.summary))[0]
    table = pdyn.compare({"Exact": exact, "Usual": fitted("within")})
    assert f"Exact: {reason}" in words(table)
    assert "No standard error" not in words(pdyn.compare([exact, fitted("within")], keep="z"))


def test_tests_have_an_html_form_in_which_text_stays_text():
    name = "<b>y</b>"
    data = LONG.rename(columns={"y": name})
    tests = [
        pdyn.HypothesisTest.unavailable(name, name, name),
        quietly(pdyn.dumitrescu_hurlin, f"Q({name!r}) ~ x", data, **KEYS),
        quietly(pdyn.unit_root, f"Q({name!r})", data, test="fisher", lags=0, **KEYS),
    ]
    for test in tests:
        page = test._repr_html_()
        assert "<b>" not in page
        assert html.unescape(re.sub("<[^>]*>", " ", page)).split() == str(test).split()
