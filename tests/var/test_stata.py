"""granger_var(stata=True) against a slow pvar, and the multipliers of every kind of VAR."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, NotApplicableError, PanelDataError
from tests.var.samples import draw_var, macro, slopes
from tests.var.slow_pvar import slow_pvar

KEYS = {"entity": "id", "time": "t"}
FULL = "y + x ~ z + L.z + TimeEffects"


@pytest.fixture(scope="module")
def data():
    """Shuffled rows with text ids, absent dates, missing values and wholly empty rows."""
    rng = np.random.default_rng(0)
    frame = draw_var(rng, 50, 10, slopes(0.2), exog=0.5).sample(frac=0.95, random_state=0)
    frame.loc[rng.random(len(frame)) < 0.02, "x"] = np.nan
    frame.loc[rng.random(len(frame)) < 0.02, ["y", "x", "z"]] = np.nan
    return frame.assign(group=frame["id"] % 25, id="e" + frame["id"].astype(str))


def pvar(data, formula=FULL, **options):
    return pdyn.granger_var(formula, data, **KEYS, stata=True, **options)


def reloaded(res, remove_data):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    return pdyn.load(io.BytesIO(file.getvalue()))


COMMANDS = {
    "default": ("y + x ~ 1", {"lags": 2}, {"lags": 2, "instlags": [1, 2]}),
    "fd": ("y + x ~ 1", {"transform": "fd"}, {"lags": 1, "instlags": [2], "fd": True}),
    "td exog gmmstyle": (
        FULL,
        {"instlags": "1/2 4", "gmmstyle": True},
        {"lags": 1, "instlags": [1, 2, 4], "td": True, "exog": True, "gmmstyle": True},
    ),
    "fd td lag 1": (
        FULL,
        {"instlags": [1, 2], "transform": "fd", "check_instruments": False},
        {"lags": 1, "instlags": [1, 2], "td": True, "exog": True, "fd": True},
    ),
    "if": (
        FULL,
        {"instlags": range(1, 3), "subset": "t < 7 and group > 2"},
        {"lags": 1, "instlags": [1, 2], "td": True, "exog": True}
        | {"keep": lambda frame: frame.eval("t < 7 and group > 2")},
    ),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_equals_the_slow_version(data, command):
    formula, options, slow_options = COMMANDS[command]
    model, slow = pvar(data, formula, **options), slow_pvar(data, **slow_options)
    res = model.fit()
    assert_allclose(res.params, slow.params, rtol=1e-7)
    assert_allclose(res.sigma, slow.sigma, rtol=1e-7)
    assert_allclose([res.hansen.stat, res.hansen.df], [slow.J, slow.df], atol=1e-8)
    assert set(res.idiosyncratic.index) == set(slow.used.index[slow.used])
    assert res.nobs == slow.used.sum()
    assert_allclose(res.cov_params(), slow.unadjusted, rtol=1e-6)
    assert_allclose(model.fit(cov_type="robust").cov_params(), slow.robust, rtol=1e-6)
    clustered = model.fit(cov_type="clustered", clusters="id")
    assert_allclose(clustered.cov_params(), slow.clustered, rtol=1e-6)
    of_x = 1 + 2 * np.arange(res.lags)
    b, V = slow.params[of_x, 0], slow.unadjusted[np.ix_(of_x, of_x)]
    assert_allclose(res.granger("x", "y").stat, b @ np.linalg.solve(V, b), rtol=1e-6)


def test_the_criteria_compare_all_lags_on_the_rows_of_the_longest(data):
    model = pvar(data, lags="hqic", instlags="1/3")
    options = {"instlags": [1, 2, 3], "td": True, "exog": True}
    used = slow_pvar(data, 3, **options).used
    fits = [slow_pvar(data, lags, **options, keep=lambda _: used) for lags in (1, 2, 3)]
    J, df = np.array([(fit.J, fit.df or np.nan) for fit in fits]).T
    log_n, table = np.log(used.sum()), model.lag_selection
    assert_allclose(table["aic"], J - 2 * df)
    assert_allclose(table["bic"], J - df * log_n)
    assert_allclose(table["hqic"], J - 2 * df * np.log(log_n))
    cd = [1 - np.linalg.det(fit.sigma) / np.linalg.det(fit.spread) for fit in fits]
    assert_allclose(table["cd"], cd)
    assert model.lags == 1 + np.nanargmin(J - 2 * df * np.log(log_n))
    assert model.fit().params.equals(pvar(data, lags=model.lags, instlags="1/3").fit().params)


def test_units_do_not_move_an_exactly_identified_fit(data):
    scaled = pvar(data.assign(x=1e9 * data["x"], z=1e-6 * data["z"])).fit()
    assert_allclose(scaled.tvalues, pvar(data).fit().tvalues, rtol=1e-7)


def test_the_summary_tests_all_causes_together(data):
    res = pvar(data, "y + x + z ~ 1").fit()
    (line,) = (line for line in str(res.summary()).splitlines() if line.startswith("x, z"))
    assert f"{res.wald_test('y:L.x = 0, y:L.z = 0', scalar=True).statistic:.3f}" in line


@pytest.mark.parametrize("instlags", ["1/2 3", range(1, 4), (1, 2, 3), [3, 1, 2]])
def test_the_spellings_of_instlags_agree(data, instlags):
    assert pvar(data, instlags=instlags).instrument_lags == (1, 2, 3)


@pytest.mark.parametrize("is_named", [True, False])
def test_clusters_are_the_entities_unless_stated(data, is_named):
    expected = pvar(data).fit(cov_type="clustered", clusters="id").bse
    indexed = data.set_index(["id", "t"])
    indexed = indexed if is_named else indexed.rename_axis([None, None])
    assert_allclose(
        pdyn.granger_var(FULL, indexed, stata=True).fit(cov_type="clustered").bse, expected
    )


def test_blocks_of_rows_change_nothing(data, monkeypatch):
    whole = pvar(data, instlags="1/3").fit()
    monkeypatch.setattr("paneldyn.var.engine.pvar._BLOCK_ROWS", 7)
    assert_allclose(pvar(data, instlags="1/3").fit().tvalues, whole.tvalues)


def test_an_empty_instrument_is_dropped(data):
    res = pvar(data, instlags=[1, 2, 30], gmmstyle=True).fit()
    assert_allclose(res.params, pvar(data, instlags=[1, 2], gmmstyle=True).fit().params)
    assert "Dropped 2 instruments" in str(res.summary())


def test_predictions_hold_the_time_effects():
    balanced = draw_var(np.random.default_rng(1), 30, 6, slopes())
    res = pvar(balanced.assign(y=balanced["y"] + balanced["t"] ** 2)).fit()
    assert_allclose(res.resids.groupby("t").mean(), 0, atol=1e-10)
    new = reloaded(res, remove_data=True).predict(res.model._frame)
    assert_allclose(new.dropna(), res.fittedvalues)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_give_the_same_figures(data, remove_data):
    res = pvar(data, lags="bic", instlags="1/3").fit(cov_type="clustered", clusters="group")
    loaded = reloaded(res, remove_data)
    assert str(loaded.summary()).split("Sample")[0] == str(res.summary()).split("Sample")[0]
    assert loaded.irf(3).equals(res.irf(3))
    assert loaded.multipliers("z", 3).equals(res.multipliers("z", 3))
    if not remove_data:
        assert loaded.fevd(2, reps=5, seed=0).equals(res.fevd(2, reps=5, seed=0))


def test_a_resample_keeps_the_entities_that_enter_only_the_means(data):
    model = pvar(data, subset="group > 9")
    inside = np.flatnonzero(model.design.complete.any(axis=0))
    assert_allclose(model.take(inside).estimate().params, model.fit().params)


def test_compare_sets_it_beside_our_default(data):
    res = pvar(data, "y + x ~ z").fit()
    table = str(pdyn.compare({"pvar": res, "ours": pdyn.granger_var(FULL, data, **KEYS).fit()}))
    assert f"{res.params.loc['L.y', 'y']:.4f}" in table
    with pytest.raises(NotApplicableError, match="entity effects"):
        res.forecast(2)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (FULL, {"instlags": 4}, ValueError, "does not say which lags"),
        (FULL, {"instlags": (1, 4)}, ValueError, "two ways. Write instlags='1/4'"),
        (FULL, {"instlags": "1-4"}, ValueError, "cannot be read"),
        (FULL, {"instlags": [0, 1]}, ValueError, "instlags= holds 0"),
        (FULL, {"instlags": [1], "lags": 2}, IdentificationError, "List at least 2"),
        (FULL, {"instlags": [30]}, PanelDataError, "Only 0 rows"),
        (FULL, {"instlags": [30], "gmmstyle": True}, IdentificationError, "too few independent"),
        (FULL, {"instlags": "1/3", "transform": "fd"}, IdentificationError, "Lag 1 is not"),
        (FULL, {"lags": "bic"}, IdentificationError, "State instlags="),
        (FULL, {"depth": 2}, ValueError, "depth= does not apply"),
        (FULL, {"weights": "group"}, ValueError, "weights= does not apply with stata"),
        ("y + x ~ z | pred(z)", {}, FormulaError, "takes no bar"),
        ("y + x ~ group", {}, IdentificationError, "group is constant"),
        ("y + x ~ t + TimeEffects", {}, IdentificationError, "t is constant"),
        ("y + x + I(y + x) ~ 1", {}, IdentificationError, "collinear"),
    ],
)
def test_bad_commands_are_refused(data, formula, options, error, message):
    with pytest.raises(error, match=message):
        pvar(data, formula, **options).fit()


def test_the_options_of_pvar_need_stata_and_a_panel(data):
    with pytest.raises(ValueError, match=r"instlags= .* Add stata=True"):
        pdyn.granger_var(FULL, data, **KEYS, instlags="1/2")
    with pytest.raises(ValueError, match="stata= applies to panels only"):
        pdyn.granger_var("gdp + cons ~ 1", macro(), time="t", stata=True)


def recursion(params, periods):
    """Run the equations forward from a z that is 1 at date 0."""
    params = params.reindex(["L.y", "L.x", "L2.y", "L2.x", "z", "L.z"]).to_numpy()
    path = [np.zeros(2), np.zeros(2)]
    for h in range(periods + 1):
        path.append(np.r_[path[-1], path[-2], h == 0, h == 1] @ params)
    return np.array(path[2:]).T.ravel()


@pytest.mark.parametrize("kind", ["stata", "default", "series"])
def test_multipliers_follow_the_equations(data, kind):
    if kind == "series":
        series = draw_var(np.random.default_rng(2), 1, 80, slopes(), exog=0.5)
        model = pdyn.granger_var("y + x ~ z + L.z", series, time="t", lags=2)
    else:
        model = pdyn.granger_var(FULL, data, **KEYS, lags=2, stata=kind == "stata")
    res = model.fit()
    found, params = res.multipliers("z", periods=4), res.params
    assert_allclose(found["estimate"], recursion(params, 4))
    lasting = res.multipliers("z", 4, cumulative=True, bands=None)["estimate"]
    assert_allclose(lasting, found["estimate"].groupby("response").cumsum())

    def path(vector):
        return recursion(pd.DataFrame(vector.reshape(2, -1).T, params.index), 4)

    b = params.to_numpy().T.ravel()
    jacobian = np.array([path(b + step) - path(b - step) for step in 1e-6 * np.eye(len(b))]) / 2e-6
    variances = np.diag(jacobian.T @ res.cov_params().to_numpy() @ jacobian)
    assert_allclose(found["std_error"], np.sqrt(variances), rtol=1e-5)

    steps = {"steps": 1} if type(model) is pdyn.PanelVAR else {}  # so that no draw fails
    boot = model.fit(cov_type="bootstrap", reps=9, seed=0, **steps)
    draws = [path(draw) for draw in boot.bootstrap_params.to_numpy()]
    errors = boot.multipliers("z", 4, reps=9, seed=0)["std_error"]
    assert_allclose(errors, np.std(draws, axis=0, ddof=1))


def test_multipliers_of_series_equal_statsmodels_forecasts():
    quarters, names = macro(), ["gdp", "cons"]
    res = pdyn.granger_var("gdp + cons ~ unemp", quarters, time="t", lags=2).fit()
    peer = VAR(quarters[names].to_numpy(), quarters[["unemp"]].to_numpy()).fit(2)
    paths = [peer.forecast(np.zeros((2, 2)), 5, size * np.eye(5, 1)) for size in (1, 0)]
    assert_allclose(res.multipliers("unemp", 4)["estimate"], np.subtract(*paths).T.ravel())


def test_multipliers_do_not_depend_on_the_spelling_of_the_lags(data):
    plain, changes = (pvar(data, f"y + x ~ {terms}").fit() for terms in ("z + L.z", "D.z + L.z"))
    assert_allclose(changes.multipliers("z"), plain.multipliers("z"), rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "name", "message"),
    [("1", "z", "no covariate"), ("z", "y", "choose from z"), ("z + I(z**2)", "z", "not one path")],
)
def test_multipliers_need_one_path(data, terms, name, message):
    with pytest.raises(FormulaError, match=message):
        pvar(data, f"y + x ~ {terms}").fit().multipliers(name)
