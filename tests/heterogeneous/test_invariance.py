"""What must not move a long panel's figures, and the figures that its data cannot give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.adfvalues import mackinnonp

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, PanelWarning
from paneldyn.heterogeneous.engine import common_long_run
from paneldyn.heterogeneous.engine.date_means import DateMeans
from tests.panels import KEYS, draw_panel, quietly

DYNAMIC = "y ~ L.y + x"
BALANCED = draw_panel(0, 12, 30)
RAGGED = BALANCED.query("id % 4 * 2 <= t < 30 - id % 3 * 3")
WALKS = RAGGED.assign(**{name: RAGGED.groupby("id")[name].cumsum() for name in "zv"})
ESTIMATORS = [
    (pdyn.mean_group, {}),
    (pdyn.mean_group, {"correction": None}),
    (pdyn.mean_group, {"correction": "dbc2"}),
    (pdyn.mean_group, {"correction": "jackknife"}),
    (pdyn.pooled_mean_group, {}),
    (pdyn.pooled_mean_group, {"correction": None}),
    (pdyn.mean_group, {"cce": True, "cce_lags": 1}),
    (pdyn.pooled_cce, {}),
]


def fit(formula, data, function=pdyn.mean_group, **options):
    return quietly(function(formula, data, **KEYS, **options).fit)


def plain(formula, data, function=pdyn.mean_group, **options):
    return fit(formula, data, function, correction=None, **options)


def slopes(res):
    return res.tidy().loc[["L.y", "x"], ["estimate", "std_error"]]


@pytest.mark.parametrize("n_terms", [1, 2])
@pytest.mark.parametrize("shape", [(9, 14), (14, 4)])
def test_averages_are_the_date_effects_of_a_regression_with_dummies(n_terms, shape):
    rng = np.random.default_rng(0)
    values, known = rng.normal(size=shape), rng.random(shape) < 0.8
    dates, entities = np.nonzero(known)
    own = [np.eye(shape[1])[entities] * dates[:, None] ** power for power in range(n_terms)]
    x = np.hstack([np.eye(shape[0])[dates], *own])
    effects = sm.OLS(values[known], x).fit().params[: shape[0]]
    gaps = DateMeans(known, n_terms)(values)[:, 0] - effects
    assert_allclose(np.diff(gaps, n_terms), 0, atol=1e-10)


@pytest.mark.parametrize("trend", ["", " + EntityTrends"])
@pytest.mark.parametrize(("function", "options"), ESTIMATORS[-2:])
def test_entities_levels_do_not_move_cce(function, options, trend):
    shift = 50 * np.sin(RAGGED["id"]) * (1 + RAGGED["t"] * bool(trend))
    panels = RAGGED, RAGGED.assign(y=RAGGED["y"] + shift, x=RAGGED["x"] - 2 * shift)
    net = [fit(DYNAMIC + trend, data, function, **options) for data in panels]
    raw = [fit(DYNAMIC + trend, data, function, **options, averages="raw") for data in panels]
    assert_allclose(*map(slopes, net))
    assert not np.allclose(*map(slopes, raw), rtol=0.01)
    assert "net of the entities' levels" in net[0].model.describe()["Averages"]


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (pdyn.unit_root, "z", {"test": "cips"}),
        (pdyn.unit_root, "z", {"demean": True}),
        (pdyn.cointegration, "z ~ v", {"demean": True}),
        (pdyn.pesaran_yamagata, "z ~ v", {"cce": True}),
    ],
)
def test_entities_levels_do_not_move_a_test(function, formula, options):
    def stat(data, **more):
        return quietly(function, formula, data, **KEYS, **options, **more).stat

    moved = WALKS.assign(z=WALKS["z"] + 50 * np.sin(WALKS["id"]) + 1e6, v=WALKS["v"] + 1e6)
    assert stat(moved) == pytest.approx(stat(WALKS))
    assert stat(moved, averages="raw") != pytest.approx(stat(WALKS), rel=0.01)


@pytest.mark.parametrize(("function", "options"), ESTIMATORS)
def test_origins_do_not_matter(function, options):
    data, formula = RAGGED.query("t < 24"), DYNAMIC + " + t + I(t**2) + I(t**3)"
    moved = data.assign(y=data["y"] + 1e6, x=data["x"] + 1e6, t=data["t"] + 2000)
    res, other = (fit(formula, each, function, **options) for each in (data, moved))
    assert_allclose(slopes(other), slopes(res), rtol=1e-5)
    assert_allclose(*(quietly(each.long_run).loc["x"] for each in (res, other)), rtol=1e-3)
    tests = (pdyn.pesaran_yamagata(each).stat for each in (res, other))
    assert_allclose(*tests, rtol=1e-5)


@pytest.fixture
def policy():
    """Three entities take up a policy, and one always has it."""
    return BALANCED.eval("d = 1.0 * (id < 3 & t % 7 > 3 | id == 3)")


def test_a_dummy_costs_no_entity(policy):
    res = plain(DYNAMIC + " + d", policy)
    rows = policy.assign(lag=policy.groupby("id")["y"].shift()).dropna()
    fits = [
        sm.OLS.from_formula("y ~ lag + x" + " + d" * (entity < 3), own).fit()
        for entity, own in rows.groupby("id")
    ]
    expected = pd.DataFrame([each.params for each in fits])
    expected.loc[3, "Intercept"] = np.nan
    assert_allclose(res.entity_params, expected)
    assert_allclose([res.params, res.bse], [expected.mean(), expected.sem()])
    assert_allclose(res.resids, np.concatenate([each.resid for each in fits]), atol=1e-10)
    ratios = expected["d"] / (1 - expected["lag"])
    assert_allclose(quietly(res.long_run).loc["d"].iloc[:2], [ratios.mean(), ratios.sem()])
    assert "The mean of d is over 3 of 12 entities" in " ".join(res.sample.notes)


@pytest.mark.parametrize(("function", "options"), ESTIMATORS[1:3])
def test_a_correction_passes_over_a_dummy_that_an_entity_lacks(policy, function, options):
    res, plain = (fit(DYNAMIC + extra, policy, function, **options) for extra in (" + d", ""))
    assert_allclose(res.entity_params.loc[4:].drop(columns="d"), plain.entity_params.loc[4:])


def test_the_pooled_mean_group_uses_entities_without_the_dummy(policy):
    res = plain(DYNAMIC + " + d", policy, pdyn.pooled_mean_group)
    rows = policy.assign(lag=policy.groupby("id")["y"].shift()).dropna()

    def llf(x, d):
        bracket = rows.assign(gap=rows["lag"] - x * rows["x"] - d * rows["d"])
        return sum(
            sm.OLS.from_formula("I(y - lag) ~ gap", own).fit().llf
            for _, own in bracket.groupby("id")
        )

    theta = quietly(res.long_run)["estimate"].to_numpy()
    assert (res.n_entities, res.llf) == (12, pytest.approx(llf(*theta)))
    assert all(llf(*(theta + step)) < res.llf for step in 0.02 * np.vstack([np.eye(2), -np.eye(2)]))


def test_a_coefficient_of_one_entity_has_no_standard_error(policy):
    formula = DYNAMIC + " + I(d * (id == 0))"
    res, pooled = fit(formula, policy), quietly(pdyn.within(formula, policy, **KEYS).fit)
    assert res.bse.isna().tolist() == [False, False, False, True]
    assert pdyn.hausman(res, pooled).stat == pdyn.hausman(res, pooled, ["L.y", "x"]).stat
    assert "no standard error" in pdyn.hausman(res, pooled, res.params.index[-1]).reason


@pytest.mark.parametrize("term", ["z:x", "I(x * z)"])
@pytest.mark.parametrize("function", [pdyn.within, pdyn.pooled_mean_group])
def test_hausman_knows_a_term_by_any_name(function, term):
    res = fit(DYNAMIC + " + x:z", BALANCED)
    same, other = (fit(f"{DYNAMIC} + {each}", BALANCED, function) for each in ("x:z", term))
    for names in (None, "x:z"):
        expected, found = (
            pdyn.hausman(each, res, names and n) for each, n in [(same, "x:z"), (other, term)]
        )
        assert_allclose([found.stat, found.pvalue], [expected.stat, expected.pvalue])
    wider = fit(f"{DYNAMIC} + {term} + v", BALANCED, pdyn.within)
    assert pdyn.hausman(res, wider).df == 3


@pytest.mark.parametrize("function", [pdyn.mean_group, pdyn.pooled_cce])
def test_what_cce_cannot_give(function):
    two = fit("y ~ x", RAGGED.query("id < 2"), function, cce=True)
    exact = fit("y ~ x", RAGGED.eval("y = 2 * x + id"), function, cce=True)
    for res, reason in [(two, "are mirror images"), (exact, "fits exactly")]:
        assert res.pvalues.isna().all()
        assert reason in " ".join(str(res.summary()).split())
    with pytest.raises(IdentificationError, match="same for all entities"):
        fit("I(np.sin(t) + id) ~ x", RAGGED, function, cce=True)


@pytest.mark.parametrize("options", [{}, {"test": "cips"}, {"demean": True}])
def test_a_common_series_is_no_panel(options):
    with pytest.raises(IdentificationError, match="moves alike in all entities"):
        pdyn.unit_root("I(np.sin(t**2) + id)", RAGGED, **KEYS, **options)


def test_a_search_that_stops_above_every_maximum_is_refused(monkeypatch):
    climb, starts = common_long_run._climb, []

    def stalls_twice(start):
        starts.append(start)
        return (start, True) if len(starts) == 1 else (climb(start)[0], False)

    monkeypatch.setattr(common_long_run, "_climb", stalls_twice)
    with pytest.raises(IdentificationError, match="rises without end"):
        fit(DYNAMIC, BALANCED, pdyn.pooled_mean_group)


def test_an_unstable_entity_has_no_long_run():
    def exploding(count):
        return BALANCED.eval(f"y = y + (id < {count}) * 1.3 ** t")

    res, rest = plain(DYNAMIC, exploding(1)), plain(DYNAMIC, BALANCED.query("id > 0"))
    assert res.entity_long_run["x"].isna().tolist() == [True] + [False] * 11
    assert_allclose(quietly(res.long_run), quietly(rest.long_run))
    many = plain(DYNAMIC, exploding(4))
    with pytest.warns(PanelWarning, match="no mean long run.* 4 of 12"):
        assert many.long_run().isna().all(axis=None)
    assert not pdyn.hausman(many, plain(DYNAMIC, exploding(4), pdyn.pooled_mean_group)).available


def test_an_entity_that_is_unstable_by_chance_keeps_its_ratio():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(15, 200)), np.zeros((15, 200))
    for date in range(1, 15):
        y[date] = 0.95 * y[date - 1] + x[date] + rng.normal(size=200)
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()})
    res = plain("y ~ L.y + x", data.assign(t=data.index // 200, id=data.index % 200))
    own = res.entity_params
    assert res.n_unstable > 0
    assert_allclose(res.entity_long_run["x"], own["x"] / (1 - own["L.y"]))


def test_the_jackknife_takes_each_ratio_whole_and_nlcom_follows_the_table():
    data = BALANCED.query("t < 29")
    res = fit(DYNAMIC, data, correction="jackknife")
    whole, first, second = (
        plain(DYNAMIC, data, subset=rows).entity_long_run for rows in ("t > 0", "t <= 14", "t > 14")
    )
    assert_allclose(res.entity_long_run, 2 * whole - (first + second) / 2)
    half_life = res.nlcom("log(0.5) / log(L.y)")["estimate"].item()
    assert half_life == pytest.approx(np.log(0.5) / np.log(res.params["L.y"]))


@pytest.mark.parametrize("demean", [False, True])
def test_statas_fisher_test_at_the_ends_of_the_pvalues(demean):
    data = WALKS.assign(z=WALKS["z"].mask(WALKS["id"] == 2, 1.0))
    data["z"] += (data["id"] == 0) * 1.2 ** data["t"] + (data["id"] == 1) * 40 * (-1) ** data["t"]
    options = {"test": "fisher", "lags": 0, "stata": True, "demean": demean}
    test = quietly(pdyn.unit_root, "z", data, **KEYS, **options)
    z = data["z"] - demean * data.groupby("t")["z"].transform("mean")
    series = [own.to_numpy() for _, own in z.groupby(data["id"]) if own.std() > 0]
    t = [sm.OLS(np.diff(y), sm.add_constant(y[:-1])).fit().tvalues[1] for y in series]
    p = np.maximum([mackinnonp(each) for each in t], 2.0**-52)
    assert (p.min(), p.max(), test.n_entities) == (2.0**-52, 1.0, 11 + demean)
    inner, m = p[p < 1], np.sum(p < 1)
    scale = np.sqrt(3 * (5 * m + 3) / (np.pi**2 * m * (5 * m + 2)))
    logit = scale * np.log(inner / (1 - inner)).sum()
    expected = [stats.norm.ppf(inner).sum() / m**0.5, logit, -2 * np.log(p).sum()]
    assert_allclose(test.statistics["value"][:3], expected)
    assert test.statistics.at["L", "pvalue"] == pytest.approx(stats.t.cdf(logit, 5 * m + 4))
