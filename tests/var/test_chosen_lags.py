"""A VAR on chosen lags, and on a subset of dates, against least squares; the limits on size."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.api import adfuller

import paneldyn as pdyn
from paneldyn.errors import PanelDataError, silenced
from paneldyn.plots import roots
from tests.var.samples import as_array, macro

MACRO = macro()
SYSTEM = ["gdp", "unemp"]


def fit(lags, data=MACRO, **options):
    return pdyn.granger_var("gdp + unemp ~ 1", data, time="t", lags=lags, **options).fit()


def ols(effect, lags, data=MACRO, causes=SYSTEM):
    lagged = pd.concat([data[causes].shift(lag).add_suffix(str(lag)) for lag in lags], axis=1)
    return sm.OLS(data[effect], sm.add_constant(lagged), missing="drop").fit()


def paths(params, history, steps, constant=True):
    """Run the VAR on lags 1 and 10 forward."""
    values = list(history)
    for _ in range(steps):
        values.append(np.r_[constant, values[-1], values[-10]] @ params)
    return np.array(values[len(history) :])


@pytest.fixture(scope="module")
def res():
    return fit([10, 1])


@settings(max_examples=6)
@given(lags=st.lists(st.integers(1, 12), min_size=1, max_size=3, unique=True))
def test_chosen_lags_equal_least_squares(lags):
    res, full = fit(lags), ols("gdp", sorted(lags))
    restricted = ols("gdp", lags, causes=["gdp"])
    assert_allclose(res.params["gdp"], full.params)
    assert_allclose(res.bse["gdp"], full.bse)
    test = res.granger("unemp", "gdp")
    assert_allclose([test.stat, test.pvalue, test.df[0]], full.compare_f_test(restricted))
    assert_allclose(test.r2_gain, full.rsquared - restricted.rsquared)
    assert (res.lags, res.included_lags) == (max(lags), tuple(sorted(lags)))
    assert res.test_whiteness(20).df == 4 * (20 - len(lags))


def test_a_full_list_is_the_number():
    assert fit(np.array([2, 1])).summary().as_text() == fit(2).summary().as_text()


def test_responses_and_their_errors_follow_the_chosen_lags(res):
    def responses(vector):
        impulses = np.zeros((2, 10, 2))
        impulses[:, -1] = np.eye(2)
        return np.stack([paths(vector.reshape(2, 5).T, each, 12, False) for each in impulses], -1)

    irf, vector = res.irf(12, kind="plain"), res.tidy()["estimate"].to_numpy()
    assert_allclose(as_array(irf)[1:], responses(vector))
    slopes = np.array([responses(vector + step).imag for step in 1e-20j * np.eye(10)]) / 1e-20
    variances = np.einsum("ahij,ab,bhij->hij", slopes, res.cov_params(), slopes)
    assert_allclose(as_array(irf, "std_error")[1:], np.sqrt(variances), rtol=1e-6)
    drawn = res.irf(12, kind="plain", reps=60, seed=0)
    assert_allclose(drawn["std_error"], irf["std_error"], rtol=0.45)


def test_forecasts_need_only_the_dates_that_they_read(res):
    expected = paths(res.params.to_numpy(), MACRO[SYSTEM].to_numpy(), 12)
    assert_allclose(res.forecast(12)["estimate"], expected.T.ravel())
    holed = MACRO.drop(len(MACRO) - 5)
    gaps = fit([1, 10], holed)
    assert gaps.nobs == res.nobs - 2
    expected = paths(gaps.params.to_numpy(), MACRO[SYSTEM].to_numpy(), 5)
    assert_allclose(gaps.forecast(5)["estimate"], expected.T.ravel())
    with pytest.raises(PanelDataError, match="gap at 198"):
        gaps.forecast(6)


def test_chosen_lags_are_saved_and_drawn(res):
    loaded = pickle.loads(pickle.dumps(res))
    loaded.remove_data()
    assert loaded.irf(11).equals(res.irf(11))
    assert "1, 10 only" in loaded.summary().as_text()
    points = roots(loaded).axes[0].collections[0].get_offsets().data
    a1, a10 = res.params.iloc[1:3].T.to_numpy(), res.params.iloc[3:].T.to_numpy()
    determinants = [np.linalg.det(z**10 * np.eye(2) - z**9 * a1 - a10) for z in points @ [1, 1j]]
    assert_allclose(determinants, np.zeros(20), atol=1e-12)


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ([], r"is empty.*lags=\[1, 10\]"),
        ([1, 4, 4], r"repeats 4.*lags=\[1, 10\]"),
        ([0, 1], "holds 0"),
        ([1, 2.5, True, "3"], "holds 2.5, True, '3'"),
        ([1, 500], "Too few dates for 500 lags"),
        (range(1, 10**9), "Too few dates"),
    ],
)
def test_bad_lists_of_lags(lags, message):
    with pytest.raises(ValueError, match=message):
        fit(lags)


def test_sizes_past_the_limits_are_refused(res):
    for ask in (res.irf, res.fevd, res.forecast):
        with pytest.raises(ValueError, match="past the limit of 10,000"):
            ask(10**7)
    with pytest.raises(ValueError, match=r"past the limit.*bands='delta'"):
        res.irf(1_000, reps=100_000)
    long = pd.DataFrame(np.random.default_rng(0).normal(size=(6_000, 2)), columns=SYSTEM)
    with pytest.raises(ValueError, match="past the limit of 5,000"):
        fit([1, 5_500], long.assign(t=long.index))


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
@pytest.mark.parametrize("trend", ["c", "ct"])
@pytest.mark.parametrize("n_dates", [12, 25, 30])
def test_adf_on_short_series_equals_statsmodels(n_dates, trend):
    data = MACRO[:n_dates]
    found = fit(1, data).adf(trend=trend)[["stat", "pvalue", "lags", "nobs"]]
    assert_allclose(found, [adfuller(data[name], regression=trend)[:4] for name in SYSTEM])


def test_dates_outside_the_subset_supply_lags():
    res = fit([1, 4], subset="50 <= t < 150")
    cut = fit([1, 4], MACRO.query("46 <= t < 150"))
    assert res.sample.mask.equals(MACRO.eval("50 <= t < 150"))
    assert_allclose(res.tidy(), cut.tidy())
    assert_allclose(res.adf(3), cut.adf(3))
    assert_allclose(res.irf(5, reps=3, seed=0), cut.irf(5, reps=3, seed=0))
    pd.testing.assert_frame_equal(res.forecast(3), cut.forecast(3))
    chosen = fit("aic", subset="50 <= t < 150", max_lags=4).lag_selection
    assert_allclose(chosen, fit("aic", MACRO.query("46 <= t < 150"), max_lags=4).lag_selection)


def test_a_filled_date_is_in_the_subset_with_its_neighbours():
    data = MACRO.query("t not in (20, 100)")
    res = fit(1, data, subset="t >= 50", fill="kalman")
    assert list(res.resids.index) == list(range(50, 203))
    assert res.sample.mask.equals(data["t"] >= 50)


def test_forecasts_make_up_no_dates_after_a_declared_order():
    years = [*range(90, 100), *range(10)]
    data = MACRO[:20].assign(t=pd.Categorical(years, years, ordered=True))
    with silenced():
        forecast = fit(1, data).forecast(2)
    assert forecast.index.unique("t").tolist() == ["9+1", "9+2"]
