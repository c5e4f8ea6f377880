"""The instruments that the package chooses, against the same ones written by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from tests.panels import FIRMS, KEYS, draw_panel, figures_of, quietly, textbook

CHOOSING = ["difference_gmm", "level_gmm", "system_gmm", "forward_system_gmm"]
DATA = draw_panel(seed=5, n_entities=90, n_dates=8, absent=0.03).eval("y = y + 20\nx = x - 7")
DATA["weight"] = np.random.default_rng(0).uniform(1, 3, len(DATA))


def fit(name, formula="y ~ L.y + x", data=DATA, fit=(), **options):
    return quietly(getattr(pdyn, name)(formula, data, **KEYS, **options).fit, **dict(fit))


def centred(data, rows=slice(None), weights=None):
    def mean(name):
        known = data.loc[rows].dropna(subset=name)
        return np.average(known[name], weights=None if weights is None else known[weights])

    return data.assign(yc=data["y"] - mean("y"), xc=data["x"] - mean("x"))


def centred_by_date(data):
    """Subtract each date's mean, among the entities that have a complete row then or later."""
    grids = data.set_index(["t", "id"])[["y", "x"]].unstack()
    is_complete = (grids["y"] + grids["y"].shift()).notna()
    means = grids.where(pd.concat(dict.fromkeys("yx", is_complete[::-1].cummax()), axis=1))
    return data.assign(**{f"{v}c": data[v] - data["t"].map(means[v].mean(axis=1)) for v in "yx"})


def by_hand(name, formula, data=DATA, **options):
    options |= {"transform": "fod", "auto_instruments": False, "collapse": True}
    return fit(name, formula, data, {"small": True}, **options)


@pytest.mark.parametrize("name", ["difference_gmm", "system_gmm"])
@pytest.mark.parametrize(
    ("right", "roles", "written"),
    [
        ("L.y + x", "", "gmm(L.yc + xc, 1, 4)"),  # 90 // 20 lags
        (
            "L.y + x + z + TimeEffects",
            "| endog(x) + exog(z)",
            "gmm(L.yc, 1, 4) + gmm(xc, 2, 5) + iv(z)",
        ),
        ("L(1:2).y + x", "", "gmm(L(1:2).yc + xc, 1, 3)"),  # 90 // 30
    ],
)
def test_the_default_is_the_rule_written_by_hand(name, right, roles, written):
    res = fit(name, f"y ~ {right} {roles}")
    data = centred_by_date(DATA) if "TimeEffects" in right else centred(DATA)
    expected = by_hand(name, f"y ~ {right} | {written}", data)
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-7)
    assert_allclose(res.conf_int(), expected.conf_int(), rtol=1e-7)


def test_the_mean_takes_the_weights():
    expected = by_hand(
        "system_gmm",
        "y ~ L.y + x | gmm(L.yc + xc, 1, 4)",
        centred(DATA, weights="weight"),
        weights="weight",
    )
    assert_allclose(figures_of(fit("system_gmm", weights="weight")), figures_of(expected))


@pytest.mark.parametrize(
    ("name", "n_entities", "columns"),
    [
        ("system_gmm", 30, 2 * (1 + 1) + 1),
        ("system_gmm", 60, 2 * (3 + 1) + 1),
        ("system_gmm", 500, 2 * (4 + 1) + 1),
        ("difference_gmm", 30, 2 * 2),
        ("level_gmm", 500, 2 * 2 + 1),
        # By date there are 1 + 2 + 3 + 3 + 3 lags and 5 differences of each variable.
        ("forward_system_gmm", 339, 2 * (4 + 1) + 1),
        ("forward_system_gmm", 340, 2 * 17 + 1),
    ],
)
def test_counts_decide_the_instruments(name, n_entities, columns):
    assert fit(name, data=draw_panel(n_entities=n_entities, n_dates=7)).n_instruments == columns


def test_level_gmm_and_dfgmm_are_stated_fits_with_other_defaults():
    level = fit("level_gmm", depth=2, collapse=True, fit={"small": True})
    assert_allclose(fit("level_gmm").tidy(), level.tidy())
    double = fit("dfgmm", depth=1, fit={"small": True, "cov_type": "doubly_corrected"})
    assert_allclose(fit("dfgmm").tidy(), double.tidy())


def test_a_forward_system_by_date_is_centred_and_doubly_corrected():
    data = draw_panel(n_entities=400, n_dates=5).eval("y = y + 20")
    options = {"small": True, "cov_type": "doubly_corrected"}
    expected = fit("forward_system_gmm", "yc ~ L.yc + xc", centred(data), options, depth=3)
    assert_allclose(fit("forward_system_gmm", data=data).tidy()[1:], expected.tidy()[1:], 1e-6)


@pytest.mark.parametrize(("lags", "depth"), [(1, 2), (2, 3), (3, 4)])
def test_a_var_takes_one_more_lag_of_instruments_for_each_of_its_own(lags, depth):
    res = fit("granger_var", "y + x ~ 1", lags=lags)
    used = ~DATA["id"].isin(res.model.design.panel.entities[~res.model.design.complete.any(axis=0)])
    options = {"lags": lags, "depth": depth, "collapse": True}
    expected = fit("granger_var", "yc + xc ~ 1", centred(DATA, used), {"small": True}, **options)
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)


def test_a_var_that_chose_its_lags_is_the_var_with_those_lags():
    res = fit("granger_var", "y + x ~ 1", lags="aic")
    assert_allclose(res.tidy(), fit("granger_var", "y + x ~ 1", lags=res.model.lags).tidy())


@pytest.mark.parametrize("name", [*CHOOSING, "granger_var"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "reps": 5, "seed": 1}])
def test_the_slopes_do_not_depend_on_the_origin_or_the_order_of_the_rows(name, options):
    formula = "y + x ~ 1" if name == "granger_var" else "y ~ L.y + x"
    moved = DATA.eval("y = y - 300\nx = x + 50").sample(frac=1, random_state=0)
    tables = [fit(name, formula, data, options).tidy() for data in (DATA, moved)]
    assert_allclose(*(t.drop(index="Intercept", errors="ignore") for t in tables), rtol=1e-5)


@pytest.mark.parametrize("name", CHOOSING)
@pytest.mark.parametrize("subset", ["t < 6", "id >= 20"])
def test_later_rows_and_other_entities_outside_the_subset_change_nothing(name, subset):
    res, expected = fit(name, subset=subset), fit(name, data=DATA.query(subset))
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-7)


def test_pandas_objects_give_the_default_of_the_formula():
    data = DATA.set_index(["id", "t"])
    model = pdyn.SystemGMM(data["y"], data[["x"]], subset=data.eval("t < 6"))
    assert_allclose(quietly(model.fit).tidy(), fit("system_gmm", "y ~ x", subset="t < 6").tidy())


@pytest.mark.parametrize("name", [*CHOOSING, "dfgmm"])
def test_dask_gives_the_same(name):
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    data = with_policy(3).assign(pair=lambda d: d["id"] // 2, weight=lambda d: 1 + d["id"] % 3)
    options = {"subset": "t != 2", "weights": "weight"}
    options["fit"] = {"cov_type": "clustered", "clusters": "pair"}
    formula = "D.y ~ L.y + x + policy | endog(x) + exog(policy)"
    with dask.config.set(scheduler="synchronous"):
        res = fit(name, formula, dd.from_pandas(data, npartitions=2), **options)
    assert_allclose(res.tidy(), fit(name, formula, data, **options).tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ L.y + x", {"collapse": False}),
        ("y ~ L.y + x", {"depth": 9}),
        ("y ~ L.y + x | pred(x, 9)", {}),
        ("y ~ L.y + x | gmm(x)", {}),
    ],
)
def test_any_stated_choice_gives_the_textbooks_estimator(formula, options):
    expected = fit("system_gmm", "y ~ L.y + x | gmm(L.y + x)")
    res = fit("system_gmm", formula, **options)
    assert_allclose(res.tidy(), expected.tidy())
    assert not res.use_t
    assert "Default instruments" not in str(res.summary())


def test_stated_options_are_obeyed():
    options = {"steps": 1, "small": False, "cov_type": "unadjusted"}
    stated = {"collapse": True, "auto_instruments": False}
    formula = "y ~ L.y + x | gmm(L.yc + xc, 1, 4)"
    expected = fit("system_gmm", formula, centred(DATA), options, **stated)
    assert_allclose(fit("system_gmm", transform="fd", fit=options).tidy(), expected.tidy())


def test_as_many_moments_as_entities_give_one_step_and_no_hansen_test():
    formula, data = "y ~ L.y + x + TimeEffects", draw_panel(n_entities=12, n_dates=8)
    res = fit("system_gmm", formula, data[data["id"] < 11])
    assert (res.n_instruments, res.settings.steps, res.hansen.available) == (11, 1, False)
    assert "one step" in str(res.summary())
    assert fit("system_gmm", formula, data).settings.steps == 2
    assert fit("system_gmm", formula, data[data["id"] < 11], {"steps": 2}).settings.steps == 2


def test_the_summary_has_the_choice_and_the_level_equations_test_and_no_alarm(firms):
    res = pdyn.system_gmm("n ~ L.n + w + k", firms, **FIRMS).fit()
    summary = " ".join(str(res.summary()).split())
    stat = res.diff_hansen().loc["level equation (GMM style)", "stat"]
    assert "Default instruments: 4 lags, collapsed, centred" in summary
    assert f"Difference-in-Hansen chi2(3) = {stat:.3f}" in summary
    assert "Bias" not in str(res.summary(details=True))
    assert not res.warnings
    res.remove_data()
    assert " ".join(str(pickle.loads(pickle.dumps(res)).summary()).split()) == summary


def test_a_start_away_from_the_steady_state_is_rejected_by_the_level_equations_test():
    rng = np.random.default_rng(0)
    effect, y = rng.normal(size=5000), rng.normal(size=(6, 5000))
    y[0] += 0.7 * effect / (1 - 0.5)
    for t in range(1, 6):
        y[t] += 0.5 * y[t - 1] + effect
    data = pd.DataFrame(y).rename_axis(index="t", columns="id").stack().rename("y").reset_index()
    (line,) = fit("system_gmm", "y ~ L.y", data)._verdict()
    assert "Difference-in-Hansen" in line


def with_policy(adopters, seed=0):
    data = draw_panel(seed, n_entities=200, n_dates=7)
    return data.assign(policy=1.0 * data.eval(f"id < {adopters} and t >= 4"))


def test_a_rare_policy_alone_gets_the_one_sample_t_test_of_its_adopters():
    """Each adopter gives one estimate, and CR2 is the textbook's test of their mean."""
    data = with_policy(4)
    means = data[data["id"] < 4].groupby(["id", "policy"])["y"].mean().unstack()
    expected = stats.ttest_1samp(means[1.0] - means[0.0], 0.0)
    row = fit("dfgmm", "y ~ policy | exog(policy)", data).tidy().loc["policy"]
    assert_allclose(row[["stat", "pvalue"]], [expected.statistic, expected.pvalue])


@pytest.mark.parametrize("name", [*CHOOSING, "dfgmm"])
def test_only_the_slope_that_rests_on_few_entities_is_protected(name):
    formula = "y ~ L.y + x + policy | pred(x) + exog(policy)"
    res, plain = (fit(name, formula, with_policy(3), f) for f in ({}, {"small": True}))
    assert_allclose(res.tidy().drop("policy"), plain.tidy().drop("policy"))
    assert res.coefficient_df["policy"] == pytest.approx(2, abs=0.3)
    assert res.bse["policy"] / plain.bse["policy"] == pytest.approx(np.sqrt(3 / 2), abs=0.05)
    alone = fit(name, formula, with_policy(1))
    assert alone.bse.isna().to_dict() == {key: key == "policy" for key in alone.params.index}
    assert not fit(name, formula, with_policy(1), **textbook(name)).bse.isna().any()


@pytest.mark.parametrize("name", [*CHOOSING, "dfgmm"])
def test_few_clusters_are_allowed_for_and_not_warned_of(name):
    data = draw_panel(n_entities=200).assign(state=lambda d: d["id"] % 8)
    res = fit(name, data=data, fit={"cov_type": "clustered", "clusters": "state"})
    assert "CR2 for" in " ".join(str(res.summary()).split())
    assert (res.coefficient_df[["L.y", "x"]] <= 7).all()
    assert not res.warnings


@pytest.mark.parametrize("units", [0.01, 1, 100])
def test_dfgmm_has_no_hansen_test_from_a_singular_weight(units):
    data = draw_panel(n_entities=15, n_dates=14)
    model = pdyn.dfgmm("y ~ L.y + x", data.assign(x=units * data["x"]), **KEYS)
    res = quietly(model.fit)
    assert res.n_instruments > res.n_entities
    assert not res.hansen.available
    assert "singular" in res.hansen.reason
