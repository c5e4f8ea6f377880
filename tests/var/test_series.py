"""The VAR on series, against statsmodels and gretl."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR, adfuller

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from tests.var.samples import as_array, macro, reference

MACRO = macro()
GRETL = reference("gretl")
SYSTEM = ["gdp", "unemp"]
LAGS = [f"L{lag if lag > 1 else ''}.{name}" for lag in range(1, 5) for name in SYSTEM]


def fit(formula="gdp + unemp ~ president", data=MACRO, lags=4, time="quarter", **options):
    return pdyn.granger_var(formula, data, time=time, lags=lags, **options).fit()


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.fixture(scope="module")
def peer():
    return VAR(MACRO[SYSTEM].to_numpy(), MACRO[["president"]].to_numpy()).fit(4)


def ols(effect, data=MACRO, lags=4, without=None, **options):
    kept = [name for name in SYSTEM if name != without]
    lagged = [data[kept].shift(lag).add_suffix(str(lag)) for lag in range(1, lags + 1)]
    x = sm.add_constant(pd.concat([*lagged, data["president"]], axis=1))
    return sm.OLS(data[effect][lags:], x[lags:]).fit(**options)


def test_estimates_equal_statsmodels(res, peer):
    assert list(res.params.index) == ["Intercept", *LAGS, "president"]
    assert list(res.params.columns) == SYSTEM
    order = ["Intercept", "president", *LAGS]
    assert_allclose(res.params.loc[order], peer.params, atol=1e-11)
    assert_allclose(res.bse.loc[order], peer.stderr)
    assert_allclose(res.sigma, peer.sigma_u)
    assert_allclose(res.resid, peer.resid, atol=1e-11)
    assert_allclose(res.stability()["modulus"], np.sort(1 / abs(peer.roots))[::-1])
    assert_allclose(res.pvalues["gdp"], ols("gdp").pvalues)
    assert_allclose(res.conf_int()[:10], ols("gdp").conf_int())
    assert res.is_stable()
    assert res.nobs == 198
    assert res.resids.index[0] == pd.Period("1960Q2")


def test_figures_equal_gretl(res):
    by_variable = ["Intercept", *LAGS[::2], *LAGS[1::2], "president"]
    assert_allclose(res.params.loc[by_variable].to_numpy().ravel(), GRETL["params"])
    assert_allclose(res.bse.loc[by_variable].to_numpy().ravel(), GRETL["errors"])
    shrink = res.df_resid / res.nobs  # gretl divides by the rows
    assert_allclose(shrink * res.sigma.to_numpy().ravel(), GRETL["sigma"])
    assert_allclose(as_array(res.irf(8, kind="plain")).swapaxes(1, 2).ravel(), GRETL["plain"])
    assert_allclose(np.sqrt(shrink) * as_array(res.irf(8)).ravel(), GRETL["cholesky"])
    assert_allclose(as_array(res.fevd(9)).ravel(), GRETL["shares"])
    assert_allclose(res.adf(3).loc["unemp", "stat"], GRETL["adf"][0])
    criteria = fit(lags="aic", max_lags=8).lag_selection.loc[1:, ["aic", "bic", "hqic"]]
    assert_allclose(criteria.to_numpy().ravel() + 2 + 2 * np.log(2 * np.pi), GRETL["criteria"])


@pytest.mark.parametrize(("cause", "effect"), [SYSTEM, SYSTEM[::-1]])
def test_granger_compares_two_regressions(res, cause, effect):
    full, restricted = ols(effect), ols(effect, without=cause)
    test, row = res.granger(cause=cause, effect=effect), res.granger().loc[cause, effect]
    assert test.df == (4, 188)
    assert_allclose([test.stat, test.pvalue], full.compare_f_test(restricted)[:2])
    assert_allclose(test.r2_gain, full.rsquared - restricted.rsquared)
    assert_allclose(test.partial_r2, 1 - full.ssr / restricted.ssr)
    assert_allclose(res.rsquared[effect], full.rsquared)
    assert_allclose(row, [test.stat, 4, 188, test.pvalue, test.r2_gain, test.partial_r2])


def test_lists_of_causes_and_effects_are_joint_tests():
    res = fit("gdp + cons + unemp ~ 1", lags=2)
    peer = VAR(MACRO[["gdp", "cons", "unemp"]].to_numpy()).fit(2)
    causes, effects = res.granger(["cons", "unemp"], "gdp"), res.granger("gdp", ["cons", "unemp"])
    assert_allclose(causes.stat, peer.test_causality(0, [1, 2]).test_statistic)
    assert_allclose(effects.stat, peer.test_causality([1, 2], 0).test_statistic)
    assert len(res.granger()) == 6
    assert list(res.granger(cause="gdp").index) == [("gdp", "cons"), ("gdp", "unemp")]
    assert res.granger(cause=["cons", "unemp"])["stat"].to_dict() == {
        ("cons, unemp", "gdp"): causes.stat
    }
    assert_allclose(
        res.wald_test("gdp:L.cons = 0, gdp:L2.cons = 0").stat, res.granger("cons", "gdp").stat
    )


def test_robust_errors_are_hc1(res):
    robust = res.model.fit(cov_type="robust")
    assert_allclose(robust.bse["unemp"], ols("unemp", cov_type="HC1").bse)
    assert robust.granger("gdp", "unemp").r2_gain == res.granger("gdp", "unemp").r2_gain


def test_bootstrap_errors_are_seeded_and_near_the_classical_ones(res):
    first, again = (res.model.fit(cov_type="bootstrap", reps=150, seed=1) for _ in range(2))
    assert first.bse.equals(again.bse)
    assert_allclose(first.bse, res.bse, rtol=0.25)  # four standard errors of a 150-draw estimate


@pytest.mark.parametrize("criterion", ["aic", "bic", "hqic"])
def test_lag_choice_equals_statsmodels(criterion):
    peer = VAR(MACRO[SYSTEM].to_numpy()).select_order(8)
    res = fit("gdp + unemp ~ 1", lags=criterion, max_lags=8)
    assert_allclose(res.lag_selection[criterion], peer.ics[criterion])
    assert res.lags == peer.selected_orders[criterion]
    assert res.params.equals(fit("gdp + unemp ~ 1", lags=res.lags).params)


def test_testing_down_takes_the_longest_significant_lag():
    res = fit("gdp + unemp ~ 1", lags="lr", max_lags=10)
    fits = [VAR(MACRO[SYSTEM].to_numpy()[10 - p :]).fit(p) for p in range(1, 11)]
    ratios = [2 * (b.llf - a.llf) * b.df_resid / b.nobs for a, b in pairwise(fits)]
    assert_allclose(res.lag_selection["lr"][2:], ratios)
    assert res.lags == 2 + np.flatnonzero(np.array(ratios) > 9.4877)[-1]


def test_white_noise_gets_one_lag_and_a_note():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=SYSTEM)
    res = fit("gdp + unemp ~ 1", noise.rename_axis("t"), "bic", time=None)
    assert res.lags == 1
    assert "no lags at all" in res.sample.notes[0]


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("lags", [0, 3, "aic", "bic"])
def test_adf_equals_statsmodels(res, trend, lags):
    rule = {"autolag": lags} if isinstance(lags, str) else {"maxlag": lags, "autolag": None}
    stat, pvalue, used, nobs, critical, *_ = adfuller(MACRO["unemp"], regression=trend, **rule)
    expected = [stat, pvalue, used, nobs, *critical.values()]
    assert_allclose(res.adf(lags, trend=trend).loc["unemp"], expected)


@pytest.mark.parametrize("lags", [150, 500])
def test_adf_names_a_series_that_is_too_short(res, lags):
    with pytest.raises(PanelDataError, match=r"gdp: .* too few"):
        res.adf(lags)


def test_residual_checks_equal_statsmodels(res, peer):
    for ours, theirs in [
        (res.test_whiteness(12), peer.test_whiteness(12, adjusted=True)),
        (res.test_normality(), peer.test_normality()),
    ]:
        assert_allclose([ours.stat, ours.df], [theirs.test_statistic, theirs.df])


def test_forecasts_equal_gretl_and_statsmodels(res, peer):
    early, future = fit(data=MACRO[:-4]), MACRO[-4:]
    forecast = early.forecast(4, future[["president"]])
    assert list(forecast.loc["gdp"].index) == list(future["quarter"])
    assert_allclose(forecast["estimate"].unstack(0).to_numpy().ravel(), GRETL["forecast"])
    errors = forecast["std_error"].unstack(0).to_numpy().ravel()
    assert_allclose(np.sqrt(early.df_resid / early.nobs) * errors, GRETL["forecast_errors"])
    for dated in (future[::-1], MACRO[["quarter", "president"]]):
        assert forecast.equals(early.forecast(4, dated))
    ahead = np.array([[0.0], [1.0], [0.0]])
    expected = peer.forecast_interval(MACRO[SYSTEM].to_numpy()[-4:], 3, 0.1, ahead)
    forecast = res.forecast(3, {"president": ahead[:, 0]}, alpha=0.1)
    for column, values in zip(["estimate", "lower", "upper"], expected, strict=True):
        assert_allclose(forecast[column], values.T.ravel())


def test_forecasts_with_trends_dummies_and_lagged_terms():
    data = MACRO.assign(season=MACRO["quarter"].dt.quarter)
    res = fit("gdp + unemp ~ t + C(season) + L.cons", data[:-1], 2, time="t")
    assert_allclose(res.forecast(1, data[-2:])["estimate"], res.predict(data).iloc[-1])
    with pytest.raises(PanelDataError, match=r"lacks L\.cons at 202"):
        res.forecast(1, data[-1:])
    trend = fit("gdp + unemp ~ t", data[:-1], 2, time="t")
    assert_allclose(trend.forecast()["estimate"], trend.predict(data).iloc[-1])


def test_forecasts_refuse_what_they_cannot_know(res):
    with pytest.raises(PanelDataError, match=r"(?s)exog=.*president"):
        res.forecast(2)
    with pytest.raises(PanelDataError, match="1 rows for 2 steps"):
        res.forecast(2, {"president": [0]})
    with pytest.raises(PanelDataError, match="gap at 2009Q2"):
        fit("gdp + unemp ~ 1", MACRO.drop(200)).forecast()
    with pytest.raises(ValueError, match="no exogenous terms"):
        fit("gdp + unemp ~ 1").forecast(1, {"president": [0]})


def test_other_ways_to_give_the_same_data(res):
    indexed = MACRO.set_index("quarter")
    direct = pdyn.GrangerVAR(indexed[SYSTEM], indexed["president"], lags=4)
    assert isinstance(res.model, pdyn.GrangerVAR)
    for other in (direct.fit(), fit(data=indexed, time=None), fit(data=MACRO[::-1], time="t")):
        assert_allclose(other.params, res.params)
        assert_allclose(other.forecast(1, {"president": [1]}), res.forecast(1, {"president": [1]}))
    assert_allclose(direct.fit().predict(indexed)[4:], res.fittedvalues)
    assert res.predict(MACRO)[:4].isna().all(axis=None)


def test_no_intercept_and_odd_names():
    res = fit('Q("real gdp") + D.unemp ~ -1', MACRO.rename(columns={"gdp": "real gdp"}), 2)
    values = np.column_stack([MACRO["gdp"], MACRO["unemp"].diff()])[1:]
    assert_allclose(res.params, VAR(values).fit(2, trend="n").params)
    assert list(res.params.index[1::2]) == ["LD.unemp", "L2D.unemp"]
    assert res.granger("real gdp", "D.unemp").stat == res.granger()["stat"].iloc[0]


def test_a_redundant_exogenous_term_is_dropped_by_name(res):
    data = MACRO.assign(twice=2 * MACRO["president"], flat=0.1)
    with pytest.warns(PanelWarning, match="Dropped flat, twice"):
        other = fit("gdp + unemp ~ flat + president + twice", data)
    assert_allclose(other.params, res.params)
    assert list(other.sample.dropped_columns) == ["flat", "twice"]


ODD = MACRO.assign(flat=0.1, total=MACRO["gdp"] + MACRO["unemp"], echo=MACRO["gdp"].shift())


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("gdp + flat ~ 1", {}, PanelDataError, "flat is constant"),
        ("gdp + unemp + total ~ 1", {}, IdentificationError, r"L\.total.*collinear"),
        ("gdp + echo ~ 1", {"lags": 1}, IdentificationError, "echo is collinear"),
        ("gdp + t ~ 1", {"lags": 1}, IdentificationError, "t is collinear"),
        ("gdp + total ~ unemp", {"lags": 1}, IdentificationError, "total is collinear"),
        (
            "gdp + unemp ~ 1",
            {"lags": 70},
            PanelDataError,
            "Too few dates for 70 lags of gdp, unemp",
        ),
        ("gdp + unemp ~ 1", {"lags": 10**6}, PanelDataError, "Too few dates"),
        ("gdp + unemp ~ 1", {"lags": "bic", "max_lags": 90}, PanelDataError, "90 lags"),
        ("gdp + unemp ~ 1", {"data": ODD[:1]}, PanelDataError, "Too few dates"),
        ("gdp + unemp ~ 1", {"data": ODD[:4], "lags": "aic"}, PanelDataError, "Too few dates"),
        ("gdp + unemp ~ 1", {"data": ODD.iloc[[0, 1, 1]]}, PanelDataError, "1959Q3.*entity="),
        ("gdp + unemp ~ 1", {"time": None}, PanelDataError, "time="),
        ("gdp + unemp ~ L5.gdp", {}, FormulaError, "L5.gdp is made from the system"),
        ("gdp + unemp ~ TimeEffects", {}, FormulaError, "need a panel"),
        ("gdp + unemp ~ cons | iv(t)", {}, FormulaError, "no bar"),
        ("gdp + unemp ~ 1", {"lags": 0}, ValueError, "lags=0"),
        ("gdp + unemp ~ 1", {"lags": "sic"}, ValueError, "'bic'"),
        ("gdp + unemp ~ 1", {"max_lags": 4}, ValueError, "criterion"),
        ("gdp + unemp ~ 1", {"fill": "linear"}, ValueError, "'kalman'"),
        ("gdp + unemp ~ 1", {"depth": 2}, ValueError, "panels only"),
        ("gdp + unemp ~ 1", {"weights": "t"}, ValueError, "panels only"),
        ("gdp + unemp ~ 1", {"lag": 2}, TypeError, "no option 'lag'"),
    ],
)
def test_bad_input_is_named(formula, options, error, message):
    with pytest.raises(error, match=message):
        fit(formula, **{"data": ODD} | options)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("gnp", "gdp"), "Unknown cause 'gnp'.*gdp, unemp"),
        (("president", "gdp"), "Unknown cause 'president'"),
        (("gdp", 1), "Unknown effect 1"),
        (("gdp", "gdp"), "cannot be both"),
        (([], "gdp"), "at least one"),
        ((["unemp", "unemp"], "gdp"), "only once"),
    ],
)
def test_bad_causes_are_named(res, names, message):
    with pytest.raises(FormulaError, match=message):
        res.granger(*names)
