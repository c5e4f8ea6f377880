"""The tests for panels whose coefficients differ, against plm and dummy-variable regressions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag

import paneldyn as pdyn
from paneldyn.diagnostics.engine.granger import CausalPanel
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.inference.resampling import resample_entities
from tests.panels import FIRMS, KEYS
from tests.var.samples import DATA, draw_heterogeneous, reference

GRUNFELD = pd.read_csv(DATA / "grunfeld.csv")
UNBALANCED = GRUNFELD.query("not (firm <= 3 and year < 1935 + firm or firm >= 9 and year > 1952)")
PRODUC = pd.read_csv(DATA / "produc.csv")
DH, JKS = pdyn.dumitrescu_hurlin, pdyn.juodis_karavias_sarafidis


@pytest.mark.parametrize(
    ("case", "formula", "data", "lags"),
    [
        ("grunfeld", "inv ~ value", GRUNFELD, 1),
        ("unbalanced", "inv ~ value", UNBALANCED, 2),
        ("produc", "gsp ~ unemp", PRODUC, 2),
    ],
)
def test_dumitrescu_hurlin_equals_plm(case, formula, data, lags):
    test, plm = (
        DH(formula, data, entity=data.columns[0], time="year", lags=lags, bootstrap=False),
        reference("plm"),
    )
    assert_allclose([test.stat, test.pvalue], plm[f"{case} Ztilde"])
    assert_allclose(test.wbar, plm[f"{case} Wbar"])
    assert_allclose(test.individual["wald"], plm[f"{case} wald"])
    if case != "unbalanced":
        assert_allclose([test.zbar, test.zbar_pvalue], plm[f"{case} Zbar"])
    assert list(test.individual.index) == list(data.iloc[:, 0].unique())
    assert test.nobs == len(data) - lags * test.n_entities == test.individual["nobs"].sum()


def lagged(rows, names, lags):
    columns = [rows[name].shift(lag) for name in names for lag in range(1, lags + 1)]
    return np.column_stack(columns)[lags:]


def test_several_causes_are_tested_jointly():
    test = DH("inv ~ value + capital", GRUNFELD, **FIRMS, lags=2)
    rows = GRUNFELD.query("firm == 4")
    x = sm.add_constant(lagged(rows, ["inv", "value", "capital"], 2))
    f, pvalue, q = (
        sm.OLS(rows["inv"][2:], x).fit().compare_f_test(sm.OLS(rows["inv"][2:], x[:, :3]).fit())
    )
    assert_allclose(test.individual.loc[4], [q * f, q, pvalue, 18])
    mean, variance = stats.f.stats(4, 11)
    assert_allclose(test.stat, np.sqrt(10) * (test.wbar - 4 * mean) / np.sqrt(16 * variance))


def pooled(data, lags):
    """Regress y on the causes and on each entity's own constant and lags."""
    groups = [rows for _, rows in data.groupby("id")]
    own = block_diag(*(sm.add_constant(lagged(rows, "y", lags)) for rows in groups))
    causes = np.vstack([lagged(rows, "xw", lags) for rows in groups])
    return sm.OLS(np.concatenate([rows["y"][lags:] for rows in groups]), np.hstack([causes, own]))


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), lags=st.integers(1, 2), lost=st.sampled_from([0, 3]))
def test_the_jackknife_equals_three_dummy_variable_regressions(seed, lags, lost):
    rng, q, n = np.random.default_rng(seed), 2 * lags, 12
    n_dates, (late, short) = 18 + seed % 2, rng.integers(lost + 1, size=(2, n))
    data = draw_heterogeneous(rng, n, n_dates, 0.2).assign(w=rng.normal(size=n * n_dates))
    data = data[data["t"].between(late[data["id"]], n_dates - 1 - short[data["id"]])]
    by_entity = data.groupby("id")["t"]
    full, early = pooled(data, lags).fit(), by_entity.cumcount() < by_entity.transform("size") // 2
    halves = [pooled(data[part], lags).fit().params[:q] for part in (early, ~early)]
    params, dof = 2 * full.params[:q] - np.mean(halves, axis=0), len(data) - n * (1 + lags) - q
    groups = np.repeat(np.arange(n), by_entity.size() - lags)
    clustered = sm.stats.sandwich_covariance.cov_cluster(full, groups, use_correction=False)
    for cov_type, cov in [
        ("unadjusted", full.normalized_cov_params * full.ssr / dof),
        ("robust", clustered * len(data) / dof),
    ]:
        test = JKS("y ~ x + w", data, **KEYS, lags=lags, cov_type=cov_type, bootstrap=False)
        assert_allclose(test.pooled_params, full.params[:q])
        assert_allclose(test.params, params)
        assert_allclose(test.bse, np.sqrt(np.diag(cov)[:q]))
        assert_allclose([test.stat, test.df], [params @ np.linalg.solve(cov[:q, :q], params), q])
    assert list(test.params.index[::lags]) == ["L.x", "L.w"]


def test_the_jackknife_takes_gaps_and_warns_of_short_entities():
    data = GRUNFELD.drop([30, 75])
    test = JKS("inv ~ value", data, **FIRMS)
    rows = data.join(pdyn.evaluate("L.inv + L.value", data, **FIRMS)).dropna()
    own = pd.get_dummies(rows["firm"], dtype=float)
    x = np.column_stack([rows["L.value"], own, own.mul(rows["L.inv"], axis=0)])
    assert_allclose(test.pooled_params, sm.OLS(rows["inv"], x).fit().params.iloc[0])
    assert data.index[test.sample.mask].equals(rows.index)
    with pytest.warns(PanelWarning, match="103 of 140 entities have fewer than 8 dates"):
        assert JKS("n ~ w", pdyn.datasets.employment(), **FIRMS, bootstrap=False).nobs == 891


def test_the_jackknifes_covariance_from_resampled_entities():
    test = JKS("inv ~ value", UNBALANCED, **FIRMS, cov_type="bootstrap", reps=5, seed=0)
    firms = [rows for _, rows in UNBALANCED.groupby("firm")]

    def refit(chosen):
        data = pd.concat([firms[j].assign(firm=label) for label, j in enumerate(chosen)])
        return JKS("inv ~ value", data, **FIRMS, bootstrap=False).params.item()

    draws = list(resample_entities(refit, np.arange(10), reps=5, seed=0).values.values())
    assert_allclose(test.stat, refit(range(10)) ** 2 / np.var(draws, ddof=1))
    assert test.pvalue == test.asymptotic_pvalue


@pytest.mark.parametrize("function", [DH, JKS])
def test_rows_outside_the_subset_supply_lags(function):
    subset = "year >= 1940 and year < 1953 and firm != 4"
    options = FIRMS | {"lags": 2, "reps": 4, "seed": 0}
    test = function("inv ~ value", GRUNFELD.drop(1), **options, subset=subset)
    cut = function("inv ~ value", GRUNFELD.query("1938 <= year < 1953 and firm != 4"), **options)
    assert_allclose([test.stat, *test.bootstrap_stats], [cut.stat, *cut.bootstrap_stats])
    assert test.sample.mask.equals(GRUNFELD.drop(1).eval(subset))
    assert test.sample.dropped_entities == {"outside the subset": [4]}
    assert function("inv ~ value", GRUNFELD, **FIRMS, subset="year != 1940").nobs == 180


@pytest.mark.parametrize("function", [DH, JKS])
def test_units_labels_and_order_change_nothing(function):
    messy = GRUNFELD.assign(
        inv=1e9 * GRUNFELD["inv"],
        value=1e-9 * (GRUNFELD["value"] + 1e8),
        firm="no. " + GRUNFELD["firm"].astype(str),
        year=pd.to_datetime(GRUNFELD["year"].astype(str), format="%Y"),
    ).sample(frac=1, random_state=0)
    clean, other = (function("inv ~ value", d, **FIRMS, reps=9, seed=1) for d in (GRUNFELD, messy))
    assert_allclose(other.stat, clean.stat)
    assert_allclose(other.bootstrap_stats, clean.bootstrap_stats, rtol=1e-6)
    assert str(pickle.loads(pickle.dumps(other))) == str(clean)


def test_a_draw_follows_the_null_with_one_sign_for_each_date():
    rng = np.random.default_rng(0)
    effect, rows = rng.normal(size=(12, 4)), np.arange(12)[:, None] >= [2, 2, 5, 3]
    panel = CausalPanel(effect, rng.normal(size=(12, 2, 4)), rows, 2)
    null = panel.restricted()
    drawn = panel.under_null(null, rng)
    errors = drawn.effect - np.einsum("tkn,kn->tn", drawn.own_terms(), null.params)
    signs = errors[5:] / null.resid[5:] * np.sqrt(null.df_resid / null.nobs)
    assert_allclose(signs, np.sign(signs[:, [0, 0, 0, 0]]))
    assert (drawn.effect == effect)[~rows].all()


@pytest.mark.parametrize("function", [DH, JKS])
def test_the_bootstrap_is_seeded_and_widens_under_a_common_factor(function):
    data = draw_heterogeneous(np.random.default_rng(0), 80, 30, factor=0.8)
    test, plain = (
        function("y ~ x", data, **KEYS, reps=99, seed=0),
        function("y ~ x", data, **KEYS, bootstrap=False),
    )
    assert test.bootstrap_stats[:9].equals(
        function("y ~ x", data, **KEYS, reps=9, seed=0).bootstrap_stats
    )
    assert test.pvalue == (1 + (test.bootstrap_stats >= plain.stat).sum()) / 100
    assert test.asymptotic_pvalue == plain.pvalue
    assert test.bootstrap_stats.std() > 2  # 1 and 1.41 for independent entities
    caused = draw_heterogeneous(np.random.default_rng(0), 20, 30, effect=1.0, factor=0.5)
    assert function("y ~ x", caused, **KEYS, reps=19, seed=0).pvalue == 0.05


@pytest.mark.parametrize("function", [DH, JKS])
def test_the_default_is_the_bootstrap_with_a_fixed_seed(function, monkeypatch):
    test = function("inv ~ value", GRUNFELD, **FIRMS)
    assert test.pvalue == (1 + (test.bootstrap_stats >= test.stat).sum()) / 500
    monkeypatch.setattr("paneldyn.diagnostics.granger._MOST_REBUILT_ROWS", 100 * len(GRUNFELD))
    fewer = function("inv ~ value", GRUNFELD, **FIRMS)
    assert fewer.bootstrap_stats.equals(test.bootstrap_stats[:99])


def test_the_bootstrap_takes_an_unbalanced_panel():
    test = DH("inv ~ value", UNBALANCED, **FIRMS, lags=2, reps=19, seed=0)
    assert np.isfinite(test.bootstrap_stats).sum() == 19
    assert "19 bootstrap draws" in str(test)


def test_missing_values_at_the_ends_are_counted():
    blank = GRUNFELD.assign(inv=UNBALANCED["inv"])
    test = DH("inv ~ value", blank, **FIRMS, lags=2)
    assert_allclose(test.stat, reference("plm")["unbalanced Ztilde"][0])
    assert test.sample.lost == {"missing values": 10, "no lag or lead on the calendar": 20}


@pytest.mark.parametrize(("function", "needed"), [(DH, 9), (JKS, 8)])
def test_the_fewest_dates(function, needed):
    assert function("inv ~ value", GRUNFELD[GRUNFELD["year"] < 1935 + needed], **FIRMS).available
    with pytest.raises(PanelDataError, match=f"needs {needed}"):
        function("inv ~ value", GRUNFELD[GRUNFELD["year"] < 1934 + needed], **FIRMS)


@pytest.mark.parametrize("function", [DH, JKS])
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"data": GRUNFELD.query("firm not in (3, 7) or year < 1940")},
            PanelDataError,
            "firm 3, 7, .*few",
        ),
        (
            {"data": GRUNFELD.eval("inv = inv * (firm != 5) + 0.1")},
            PanelDataError,
            "firm 5, .*constant",
        ),
        ({"lags": 50}, PanelDataError, "too few dates"),
        ({"data": GRUNFELD[:20]}, PanelDataError, "several entities"),
        ({"formula": "inv ~ C(value > 0)"}, PanelDataError, "is constant"),
        (
            {"data": GRUNFELD.assign(inv=GRUNFELD["value"].shift(fill_value=0))},
            PanelDataError,
            "firm 1, 2",
        ),
        ({"lags": 0}, ValueError, "lags=0"),
        ({"n_jobs": 2, "bootstrap": False}, ValueError, "bootstrap"),
        ({"formula": "inv ~ worth"}, FormulaError, "worth"),
        ({"formula": "inv ~ L.value"}, FormulaError, "L.value cannot be a cause"),
        ({"formula": "inv ~ value + D.inv"}, FormulaError, "D.inv cannot be a cause"),
        ({"formula": "inv ~ 1"}, FormulaError, "one effect"),
        ({"formula": "inv + capital ~ value"}, FormulaError, "one effect"),
        ({"formula": "inv ~ value + TimeEffects"}, FormulaError, "no other terms"),
        ({"formula": "inv ~ value + C(firm > 5):TimeEffects"}, FormulaError, "no other terms"),
    ],
)
def test_bad_input_is_named(function, options, error, message):
    with pytest.raises(error, match=message):
        function(**{"formula": "inv ~ value", "data": GRUNFELD} | FIRMS | options)


def test_each_test_s_own_refusals():
    with pytest.raises(PanelDataError, match=r"firm 2, .*gap"):
        DH("inv ~ value", GRUNFELD.drop(30), **FIRMS)
    with pytest.raises(PanelDataError, match="gap"):
        DH("inv ~ value", GRUNFELD.query("year != 1940"), **FIRMS)
    with pytest.raises(IdentificationError, match=r"value, I.*collinear"):
        JKS("inv ~ value + I(2 * value)", GRUNFELD, **FIRMS)
    with pytest.raises(PanelDataError, match=r"firm 6, .*constant"):
        DH("inv ~ value", GRUNFELD.eval("value = value * (firm != 6) + 0.1"), **FIRMS)
