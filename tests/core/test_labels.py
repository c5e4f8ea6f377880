"""Names may be spelt in any way, labels are read as labels, and inherited members work."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tsa.api import VAR

import paneldyn as pdyn
from paneldyn.core.covariance import Covariance
from paneldyn.errors import FormulaError, NotApplicableError, PanelDataError, PanelWarning
from tests.panels import KEYS, draw_panel
from tests.storage import saved

DATA = draw_panel().assign(kind=lambda d: np.array(list("abc"))[np.digitize(d["v"], [-1, 1])])
RES = pdyn.within("y ~ L.y + x + z", DATA, **KEYS).fit()
RICH = pdyn.within(
    "y ~ L.y + I(x**2) + np.exp(L.z) + x:z + C(kind, Treatment('b'))", DATA, **KEYS
).fit()
SERIES = draw_panel(n_entities=1, n_dates=44)


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("L1.y", "L.y"),
        ("L(y, 1)", "L.y"),
        ('L.Q("y")', "L.y"),
        ("L.np.exp( z )", "np.exp(L.z)"),
        ("z : x", "x:z"),
        ('C(kind,Treatment("b"))[T.c]', "C(kind, Treatment('b'))[T.c]"),
    ],
)
def test_any_spelling_names_a_coefficient(typed, name):
    b, error = RICH.params[name], RICH.bse[name]
    assert_allclose(RICH.t_test(f"2 * ({typed} - 1e-1) = 0").tvalue, (b - 0.1) / error)
    assert_allclose(RICH.t_test({typed: 1}).tvalue, (b - 1) / error)
    assert_allclose(RICH.wald_test([f"{typed}=0"]).stat, (b / error) ** 2)
    assert_allclose(RICH.joint_test([typed], "", "").stat, (b / error) ** 2)
    assert_allclose(RICH.cov_params(column=typed), error**2)
    assert list(RICH.conf_int(cols=[typed]).index) == [name]
    assert list(pdyn.compare([RICH], keep=[typed], rename={typed: "it"}).params.index) == ["it"]
    assert name not in pdyn.compare([RICH], drop=typed).params.index
    assert pdyn.montecarlo.calibrate(RICH, params={typed: 0.125}).params.eq(0.125).sum() == 1


def test_other_spellings_elsewhere():
    assert len(pdyn.compare([RICH], keep='C(kind,Treatment("b"))').params) == 2
    var = pdyn.granger_var("y + I(x**2) ~ 1", SERIES, time="t").fit()
    assert_allclose(var.t_test("I(x**2):L1.y = 0").effect, var.params.loc["L.y", "I(x ** 2)"])
    assert var.granger("I(x**2)", "y").stat == var.granger("I(x ** 2)", "y").stat
    with pytest.raises(FormulaError, match=r"The parameters are L\.y"):
        RICH.t_test("I(x**3) = 0")


def test_restrictions_and_covariances_are_read_by_label():
    weights = pd.Series({"z": 1, "x": 0, "L.y": 0})
    assert_allclose(RES.t_test(weights).effect, RES.params["z"])
    assert_allclose(RES.t_test(weights[:1]).effect, RES.params["z"])
    assert_allclose(RES.t_test([weights, weights]).effect, [RES.params["z"]] * 2)
    assert_allclose(RES.cov_params(weights), RES.bse["z"] ** 2)
    matrix = pd.DataFrame([[1, 0, 0], [0, 1, 0]], ["a", "b"], weights.index)
    expected = RES.wald_test("z = 0.5, x = 1").stat
    assert_allclose(RES.wald_test(matrix, value=pd.Series({"b": 1, "a": 0.5})).stat, expected)
    assert_allclose(RES.wald_test("z = 0.5, x = 1", RES.cov.iloc[::-1, [1, 2, 0]]).stat, expected)
    assert_allclose(RES.t_test(pd.Series([0, 0, 1])).effect, RES.params["z"])
    with pytest.raises(FormulaError, match="to_numpy"):
        RES.t_test(pd.Series([0, 0, 1], list("abc")))
    with pytest.raises(FormulaError, match="'w' is not a parameter"):
        RES.t_test(weights.rename({"x": "w"}))
    with pytest.raises(FormulaError, match="no 'w'"):
        RES.joint_test(["w"], "", "")


@pytest.mark.parametrize(
    "name", ["within", "system_gmm", "fivu", "mean_group", "panel_var", "series_var"]
)
def test_a_model_predicts_by_label_before_and_after_a_fit(name):
    res, (estimator, formula, options, _, data) = saved.fit(name), saved.CASES[name]
    keys = {"time": "t"} if name == "series_var" else KEYS
    for model in (getattr(pdyn, estimator)(formula, data, **keys, **options), res.model):
        for frame in (None, data):
            expected = res.model.predict(res.params, frame)
            assert_allclose(model.predict(res.params[::-1], frame), expected)
            assert_allclose(model.predict(res.params.to_numpy(), frame), expected)
        with pytest.raises(FormulaError, match="value for"):
            model.predict(res.params[:-1] if res.params.ndim == 2 else res.params.drop("L.y"))


QUARTERS = pd.period_range("2001Q1", periods=44, freq="Q")


@pytest.mark.parametrize(
    ("dates", "index"),
    [
        (QUARTERS, QUARTERS),
        (QUARTERS.to_timestamp(), QUARTERS.to_timestamp()),
        (QUARTERS.to_timestamp(), QUARTERS),
        (QUARTERS.astype(str), QUARTERS),
        (pd.Index(np.arange(1950, 1994)),) * 2,
    ],
)
def test_a_forecast_reads_the_dates_in_the_index(dates, index):
    res = pdyn.granger_var("y + x ~ z", SERIES.assign(t=dates)[:40], time="t").fit()
    future = SERIES[["z"]].set_axis(index)
    expected = res.forecast(3, SERIES[["z"]][40:43])
    assert_allclose(res.forecast(3, future[40:43][::-1]), expected)
    with pytest.raises((PanelWarning, PanelDataError), match=r"forecast"):
        res.forecast(3, future[41:])


def test_a_forecast_takes_quarters_by_either_end_and_tells_of_other_dates():
    starts = pd.date_range("2000", periods=44, freq="QS")
    res = pdyn.granger_var("y + x ~ z", SERIES.assign(t=starts)[:40], time="t").fit()
    future = SERIES[["z"]][40:43]
    expected = res.forecast(3, future)
    ends = starts[40:43] + pd.offsets.QuarterEnd()
    assert_allclose(res.forecast(3, future.set_axis(ends)[::-1]), expected)
    for other in (starts[37:40], [2030, 2031, 2032]):
        with pytest.raises(pdyn.errors.PanelDataError, match="forecast's dates"):
            res.forecast(3, future.set_axis(other))


def test_the_right_side_of_a_restriction_is_read_by_label():
    b = RES.params
    assert RES.wald_test(np.eye(3), value=b[::-1]).stat == pytest.approx(0)
    matrix = pd.DataFrame(np.eye(3), b.index, b.index).loc[["x", "L.y"]]
    test = RES.t_test((matrix, pd.Series({"L1.y": 1, "x": 0})))
    assert_allclose(test.tvalue, ((b - [1, 0, 0]) / RES.bse)[["x", "L.y"]])
    with pytest.raises(FormulaError, match="not those of the restrictions"):
        RES.t_test((matrix, pd.Series({"L.y": 1, "z": 0})))
    inverse = pd.DataFrame(np.linalg.inv(RES.cov), b.index, b.index).iloc[::-1, ::-1]
    assert_allclose(RES.wald_test(np.eye(3), invcov=inverse).stat, RES.wald.stat)
    assert list(RES.conf_int(cols=pd.Series({"z": False, "x": False, "L.y": True})).index) == [
        "L.y"
    ]
    assert_allclose(RES.model.predict(b[::-1].to_frame()), RES.fittedvalues)


def test_a_label_serves_every_spelling_across_fits():
    fits = [pdyn.within(f"y ~ {term}", DATA, **KEYS).fit() for term in ("x:z", "z:x")]
    assert list(pdyn.compare(fits, rename={"x:z": "Both"}).params.index) == ["Both"]


def test_the_summary_takes_statsmodels_arguments_and_results():
    summary = RES.summary(yname="Output", xname=["a", "b", "c"])
    assert [row[0] for row in summary.tables[1].rows] == ["a", "b", "c"]
    ols = smf.ols("y ~ v", DATA).fit()
    summary.add_table_params(ols)
    summary.add_table_2cols(ols, gleft=[("Model:", None)], gright=[("Note:", ["mine"])])
    summary.add_table_2cols(RES, gleft=[("No. Observations:", None)])
    assert float(summary.tables[-3].rows[1][1]) == pytest.approx(ols.params["v"], abs=1e-4)
    assert summary.tables[-2].data == [["Model:", "OLS"], ["Note:", "mine"]]
    assert summary.tables[-1].data == [["No. Observations:", str(RES.nobs)]]
    assert all("Output" in text for text in (str(summary), summary.as_latex(), summary.as_html()))
    with pytest.raises(NotApplicableError, match="X @ params"):
        RES.predict(DATA, transform=False)


def test_a_negative_variance_is_named():
    covariance = Covariance(np.diag([1.0, -1.0, 1.0]), "robust", "")
    res = pdyn.PanelResults(RES.model, RES.params, covariance, RES.sample)
    assert "No standard error for x: the estimated variance is negative" in str(res.summary())
    assert res.bse.isna().tolist() == [False, True, False]


def test_terms_and_pairs_equal_statsmodels_on_least_squares():
    res = pdyn.within("y ~ x + x:z + C(kind) + TimeEffects", DATA, **KEYS)
    res = res.fit(cov_type="unadjusted", small=True)
    ols = smf.ols("y ~ x + x:z + C(kind) + C(t) + C(id)", DATA).fit()
    options = {"scalar": True, "combine_terms": ["x"]}
    ours, theirs = res.wald_test_terms(**options).table, ols.wald_test_terms(**options).table
    assert list(ours.index) == ["x", "x:z", "C(kind)", "TimeEffects", "x"]
    assert_allclose(ours, theirs.iloc[[4, 5, 1, 2, 6]].astype(float), rtol=1e-7)
    assert list(res.wald_test_terms(skip_single=True).table.index) == ["C(kind)", "TimeEffects"]
    for own, other in [("C( kind )", "C(kind)"), ("TimeEffects", "C(t)")]:
        frames = res.t_test_pairwise(own).result_frame, ols.t_test_pairwise(other).result_frame
        pd.testing.assert_frame_equal(*frames)
    with pytest.raises(FormulaError, match="categorical term"):
        res.t_test_pairwise("x")
    with pytest.raises(NotApplicableError, match="another coding"):
        pdyn.within("y ~ C(kind, Sum)", DATA, **KEYS).fit().t_test_pairwise("C(kind, Sum)")


def test_only_a_var_on_series_has_a_likelihood():
    res = pdyn.granger_var("y + x ~ 1", SERIES, time="t", lags=2).fit()
    assert_allclose(res.llf, VAR(SERIES[["y", "x"]].to_numpy()).fit(2).llf)
    assert not hasattr(RES, "llf")
    with pytest.raises(NotApplicableError, match="no likelihood"):
        _ = RES.llf


@pytest.mark.parametrize(
    "name", ["within", "dfgmm", "fivr", "mean_group", "panel_var", "series_var"]
)
def test_every_inherited_member_works_or_says_why(name):
    res = saved.fit(name)
    first = f"{res.tidy().index[0]} = 0"
    arguments = dict.fromkeys(("t_test", "f_test", "wald_test"), (first,))
    arguments |= {"t_test_pairwise": ("C(kind)",), "initialize": (res.model, res.params)}
    members = [name for name in dir(LikelihoodModelResults) if not name.startswith("_")]
    refused = set()
    for member in {*members, "get_prediction"} - {"save", "load", "remove_data"}:
        try:
            found = getattr(res, member)
            if callable(found):
                found(*arguments.get(member, ()))
        except FormulaError:
            refused.add(member)
    assert refused <= {"llf", "get_prediction", "t_test_pairwise", "initialize"}
    assert len(res.conf_int(cols=[0, 1])) == 2


def test_a_summary_prints_what_is_added_to_it():
    summary = RES.summary()
    summary.add_extra_txt(["Source: <firms> & 5%", "=second line"])
    summary.add_table_params(RICH, yname="Another fit")
    summary.add_table_2cols(RES, gleft=[("Observations:", None), ("Wave:", ["first"])])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(part in text for part in ("second line", "Another fit", "Wave:"))
    assert "&lt;firms&gt;" in summary.as_html()
    assert "'=second line" in summary.as_csv()
