"""Threshold regressions, against a slow grid of within fits and a slow bootstrap."""

import io
from functools import cache
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    PanelDataError,
    silenced,
)
from paneldyn.least_squares.engine import threshold_search
from tests.panels import KEYS, draw_panel

CRITICAL = 7.352276694  # Hansen's, at 95%


@cache
def panel(n_entities=30, change=0.8, decimals=0):
    """Draw a panel with gaps, and with ties in q. The slope of x changes at -2 and at 2."""
    data = draw_panel(3, n_entities, 7, absent=0.1, missing=0.02)
    rng = np.random.default_rng(0)
    q = (2 * data["v"]).round(decimals)
    error = rng.normal(size=len(data)) * (0.5 + data["x"].abs())
    slope = 1 + change * (q > -2) + change * (q > 2)
    return data.assign(q=q, y=data["id"] % 4 + data["z"] + slope * data["x"] + error)


def fit(formula="y ~ z + x", data=None, reps=0, widen=False, **options):
    options = {"by": "q", "switching": "x"} | options
    return pdyn.threshold(formula, panel() if data is None else data, **KEYS, **options).fit(
        reps=reps, widen=widen
    )


def within_at(data, thresholds, switching=("x",), others="z", **options):
    """Fit `within` on columns that are split by hand."""
    regime = sum(data["q"] > value for value in thresholds)
    numbers = range(len(thresholds) + 1)
    split = {f"{name}{j}": data[name] * (regime == j) for name in switching for j in numbers}
    formula = f"y ~ {others} + {' + '.join(split)}"
    with silenced():
        return pdyn.within(formula, data.assign(one=1.0, **split), **KEYS).fit(**options)


def squares(data, thresholds, **model):
    res = within_at(data, thresholds, **model, cov_type="unadjusted")
    return (res.idiosyncratic**2).sum()


def slow_profile(data, held=(), trim=0.05, **model):
    """Return the sum of squares at each value of q that leaves enough rows in all regimes."""
    found = {}
    for value in np.unique(data["q"]):
        regime = sum(data["q"] > g for g in (*held, value))
        if np.bincount(regime, minlength=len(held) + 2).min() >= trim * len(data):
            found[value] = squares(data, [*held, value], **model)
    return pd.Series(found)


@pytest.mark.parametrize(
    ("others", "switching"),
    [
        ("z", ["x"]),
        ("TimeEffects", ["x", "z"]),
        ("z + TimeEffects + EntityTrends", ["x"]),
        ("z", ["x", "one"]),
    ],
)
def test_the_search_equals_a_grid_of_within_fits(others, switching, monkeypatch):
    monkeypatch.setattr(threshold_search, "_BLOCK", 100)  # so that the running sums span blocks
    data, model = panel().dropna().assign(one=1.0), {"others": others, "switching": switching}
    names = [name.replace("one", "Intercept") for name in switching]
    res = fit(f"y ~ z + x + {others}", panel(), switching=names)
    sums = slow_profile(data, **model)
    effects = np.minimum(data.groupby("id").size(), 1 + ("Trends" in others)).sum()
    variance = sums.min() / (len(data) - effects)
    ratios = (sums - sums.min()) / variance
    assert res.thresholds.tolist() == [sums.idxmin()]
    assert_allclose(res.likelihood_ratio().index, ratios.index)
    assert_allclose(res.likelihood_ratio()[0], ratios, atol=1e-8)
    assert_allclose(res.ssr, sums.min())
    assert_allclose(res.linearity_test.stat, (squares(data, [], **model) - sums.min()) / variance)
    inside = ratios.index[ratios <= CRITICAL]
    assert res.threshold_conf_int(adjust=False).iloc[0].tolist() == [inside.min(), inside.max()]

    known = within_at(data, res.thresholds, **model)
    ours, theirs = res.tidy().loc[["x[below]", "x[above]"]], known.tidy().loc[["x0", "x1"]]
    assert_allclose(ours, theirs)


def test_two_thresholds_are_found_in_turn():
    data, res = panel().dropna(), fit(thresholds=2, trim=0.1)
    first = slow_profile(data, trim=0.1)
    second = slow_profile(data, [first.idxmin()], trim=0.1)
    refined = slow_profile(data, [second.idxmin()], trim=0.1)
    df = len(data) - data["id"].nunique()
    for place, sums in enumerate(sorted([second, refined], key=pd.Series.idxmin)):
        assert res.thresholds[place] == sums.idxmin()
        assert_allclose(res.likelihood_ratio()[place].dropna(), df * (sums / sums.min() - 1))
    assert_allclose(res.second_threshold_test.stat, df * (first.min() / second.min() - 1))
    assert_allclose(res.tidy(), within_at(data, res.thresholds).tidy())
    assert res.regime_nobs["below"] == (data["q"] <= res.thresholds[0]).sum()


def dense_sup_f(data, outcomes, held):
    """Return each outcome's residuals and its largest F, with every effect as a dummy."""
    x, q = data["x"].to_numpy(), data["q"].to_numpy()
    dummies = [pd.get_dummies(data[key], dtype=float) for key in ("id", "t")]

    def residuals(thresholds):
        columns = np.column_stack([*dummies, data["z"], x, *(x * (q <= g) for g in thresholds)])
        return outcomes - columns @ np.linalg.lstsq(columns, outcomes, rcond=1e-10)[0]

    bounds = np.array([0, *((q <= g).sum() for g in held), len(q)])
    values = [g for g in np.unique(q) if np.abs((q <= g).sum() - bounds).min() >= 0.05 * len(q)]
    least = np.min([(residuals([*held, g]) ** 2).sum(axis=0) for g in values], axis=0)
    return residuals(held), (residuals(held) ** 2).sum(axis=0) / least


@pytest.mark.parametrize(("clusters", "n_entities"), [("id", 8), ("group", 14)])
def test_the_bootstrap_approaches_the_share_among_all_signs(clusters, n_entities):
    data, formula = panel(n_entities, 0.5).dropna(), "y ~ z + x + TimeEffects"
    model = pdyn.threshold(formula, data, **KEYS, by="q", switching="x", thresholds=2)
    with silenced():
        res = model.fit(reps=20_000, cov_type="clustered", clusters=clusters)
        first = fit(formula, data).thresholds
    signs = np.array(list(product([1, -1], repeat=data[clusters].nunique())))[:, data[clusters]].T
    for test, held in ((res.linearity_test, []), (res.second_threshold_test, first)):
        residuals, observed = dense_sup_f(data, data[["y"]].to_numpy(), held)
        share = np.mean(dense_sup_f(data, signs * residuals, held)[1] >= observed - 1e-9)
        assert abs(test.pvalue - share) < 4 * np.sqrt(share * (1 - share) / 20_000)


def test_the_pvalue_depends_on_the_seed_and_not_on_labels_or_batches(monkeypatch):
    data = panel(change=0.1)
    model = pdyn.threshold("y ~ z + x", data, **KEYS, by="q", switching="x")
    pvalue = model.fit().linearity_test.pvalue
    assert {model.fit(seed=seed).linearity_test.pvalue for seed in (1, 2)} != {pvalue}
    monkeypatch.setattr(threshold_search, "_BLOCK", 1000)
    renamed = data.assign(id=data["id"].map(lambda i: f"firm {7 * i % 31}"))
    assert fit(data=renamed.iloc[::-1], reps=499).linearity_test.pvalue == pvalue


def test_the_default_interval_allows_for_the_variance_near_the_threshold():
    data = panel(decimals=2).dropna()
    res = fit(data=data)
    errors = res.idiosyncratic.to_numpy() ** 2
    distance = (data["q"] - res.thresholds[0]) / (1.06 * data["q"].std(ddof=0) * len(data) ** -0.2)
    factor = np.average(errors, weights=data["x"] ** 2 * np.exp(-(distance**2) / 2)) / errors.mean()
    ratios = res.likelihood_ratio()[0]
    inside = ratios.index[ratios <= factor * CRITICAL]
    beyond = ratios.index[ratios.index > inside.max()]
    assert len(inside) > (ratios <= CRITICAL).sum()
    assert res.threshold_conf_int().iloc[0].tolist() == [inside.min(), beyond.min()]

    _, ax = plt.subplots()
    assert res.plot(ax=ax) is ax.figure
    assert_allclose(ax.lines[0].get_xydata(), ratios.reset_index())
    assert_allclose(ax.lines[1].get_ydata(), factor * CRITICAL)
    plt.close("all")


def test_the_interval_of_a_sharp_break_holds_the_true_threshold():
    data = panel(decimals=6)
    res = fit(data=data.assign(y=data["z"] + data["x"] * (data["q"] > 0.3)))
    lower, upper = res.threshold_conf_int().iloc[0]
    assert lower == res.thresholds[0] < 0.3 < upper
    assert_allclose(res.params, [1, 0, 1], atol=1e-10)


@pytest.mark.parametrize("by", ["L.q", "q - v", "q / np.exp(L.v)", "my q"])
def test_an_expression_and_a_subset_equal_a_frame_made_by_hand(by):
    data = panel().assign(**{"my q": panel()["q"]})
    values = data[by] if by in data else pdyn.evaluate(f"I({by})", data, **KEYS).iloc[:, 0]
    res = fit("y ~ z + x + TimeEffects", data, 19, by=by, subset="t > 1")
    rows = data.assign(q=values).query("t > 1").dropna(subset=["y", "z", "x", "q"])
    by_hand = fit("y ~ z + x + TimeEffects", rows, 19)
    assert_allclose(res.tidy(), by_hand.tidy())
    assert res.thresholds == by_hand.thresholds
    assert res.linearity_test.pvalue == by_hand.linearity_test.pvalue
    assert res.nobs == len(rows) == len(data) - sum(res.sample.lost.values())


def test_the_threshold_variable_leaves_the_coding_of_categories_alone():
    data = panel().assign(kind=panel()["id"] % 2)
    res = fit("y ~ C(kind):q + x", data)
    assert_allclose(res.tidy(), within_at(data.dropna(), res.thresholds, others="C(kind):q").tidy())


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_predict_by_regime_and_keep_their_intervals(remove_data):
    data = panel(decimals=6)
    res, file = fit(data=data, reps=19, widen=True, switching="x + Intercept"), io.BytesIO()
    res.save(file, remove_data=remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert "Other thresholds" in str(res.summary())
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.threshold_conf_int(0.1).equals(res.threshold_conf_int(0.1))

    new, b = data.drop(columns="y").assign(q=-data["q"]), res.params
    above = b["x[above]"] * new["x"] + b["Intercept[above]"]
    expected = b["z"] * new["z"] + above.where(
        new["q"] > res.thresholds[0], b["x[below]"] * new["x"]
    )
    assert_allclose(loaded.predict(new), expected.where(new["q"].notna()))
    if remove_data:
        values = res.likelihood_ratio().index.to_numpy()
        assert not any(
            values[j : j + 3].tobytes() in file.getvalue() for j in range(len(values) - 3)
        )
        with pytest.raises(PanelDataError, match="remove_data=False"):
            loaded.plot()
    else:
        assert_allclose(loaded.likelihood_ratio(), res.likelihood_ratio())
        assert_allclose(loaded.model.fit(reps=0).params, res.params)


def test_a_table_shows_the_threshold_and_no_method_adds_up_the_regimes():
    res = fit(reps=19)
    text = str(pdyn.compare([res, pdyn.within("y ~ z + x", panel(), **KEYS).fit()]))
    assert all(part in text for part in ("x[below]", "Threshold, 95%", "Linearity p-value"))
    for call in (res.long_run, res.comfac, lambda: res.margins("x"), lambda: res.response("x")):
        with pytest.raises(NotApplicableError, match="depends on the regime"):
            call()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ L.y + x"}, FormulaError, r"L\.y is made from y.*difference_gmm"),
        ({"formula": "D.y ~ L.y:z + x"}, FormulaError, "difference_gmm"),
        ({"by": "L.y"}, FormulaError, r"L\.y is made from y"),
        ({"formula": "y ~ x | iv(z)"}, FormulaError, "no instruments"),
        ({"by": "id % 2"}, PanelDataError, "id % 2 has too few values: of its 2 "),
        ({"by": "0 * z"}, PanelDataError, r"0 \* z has too few values"),
        ({"trim": 0.45}, PanelDataError, "q has too few values.*Lower trim"),
        ({"trim": 0.32, "thresholds": 2}, PanelDataError, "too few values|thresholds=1"),
        ({"by": "C(group)"}, FormulaError, r"C\(group\) must be one column of numbers"),
        ({"by": "L(1:2).q"}, FormulaError, "one variable"),
        ({"by": None}, FormulaError, "by= must name"),
        ({"switching": "v"}, FormulaError, "names v, which is not among"),
        ({"switching": "q"}, FormulaError, "names q, which is not among"),
        ({"switching": "x + TimeEffects"}, FormulaError, "same in all regimes"),
        ({"switching": []}, FormulaError, "Nothing changes"),
        ({"formula": "y ~ z + id", "by": "id", "switching": "id"}, IdentificationError, "of id"),
        ({"formula": "I(x + z) ~ x + z"}, (IdentificationError, FormulaError), "x . z"),
        ({"thresholds": 3}, ValueError, "choose from 1, 2"),
        ({"trim": 0.5}, ValueError, "trim=0.5"),
        ({"reps": -1}, ValueError, "reps=-1"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        fit(**options)


def test_a_one_stands_for_the_intercept():
    assert fit(switching="x + 1").params.equals(fit(switching="x + Intercept").params)


def test_too_few_entities_give_no_pvalue():
    with silenced():
        test = fit(data=panel(5), reps=99).linearity_test
    assert not test.available
    assert "at least 6 entities" in test.reason


def test_clusters_must_hold_whole_entities():
    with pytest.raises(ValueError, match="constant within each entity"):
        pdyn.threshold("y ~ x", panel(), **KEYS, by="q").fit(cov_type="clustered", clusters="t")


@pytest.mark.parametrize(("formula", "by"), [("y ~ before + x", "q"), ("y ~ x", "before")])
def test_a_lag_that_was_made_by_hand_is_refused(formula, by):
    data = panel().assign(before=pdyn.evaluate("L.y", panel(), **KEYS))
    with pytest.raises(FormulaError, match=r"before holds earlier values of y.*difference_gmm"):
        fit(formula, data, by=by)


def test_the_intervals_span_the_fits_at_rival_thresholds():
    data = panel(change=0.2).dropna()
    res, known = fit(data=data, widen=True), fit(data=data)
    ratios, shares = res.likelihood_ratio()[0], data["q"].rank(method="max", pct=True)
    share = shares.groupby(data["q"]).first()[ratios.index]
    stretch = (10 * (share - share[res.thresholds[0]])).round()
    limit = -2 * np.log(1 - np.sqrt(0.8)) * max(res._variance_ratios[0], 1)
    fits = [within_at(data, [g]) for g in ratios[ratios <= limit].groupby(stretch).idxmin()]
    assert len(fits) > 2
    assert res.bse.equals(known.bse)

    tests, ours = [f.t_test("x1 - x0") for f in fits], res.t_test("x[above] - x[below]")
    critical = stats.t.ppf(0.975, ours.df_denom)
    ends = [t.effect.item() + sign * critical * t.sd.item() for t in tests for sign in (-1, 1)]
    assert_allclose(ours.conf_int()[0], [min(ends), max(ends)])
    assert_allclose(res.nlcom("x[above] - x[below]")[["lower", "upper"]], ours.conf_int())
    assert_allclose(res.conf_int(level=0.9), res.t_test(np.eye(3)).conf_int(0.1))
    assert (res.conf_int()[1] > known.conf_int()[1]).any()

    at_end = f"x[above] - x[below] = {min(ends):.12f}"
    assert_allclose([res.t_test(at_end).pvalue, res.wald_test(at_end).pvalue], 0.05)
    between = f"x[above] - x[below] = {np.mean([t.effect.item() for t in tests]):.12f}"
    assert_allclose([res.t_test(between).pvalue, res.wald_test(between).pvalue], 1.0)

    both = "x[below] = 0, x[above] = 0"
    least = min(f.wald_test("x0 = 0, x1 = 0", use_f=False).stat for f in fits)
    assert_allclose(res.wald_test(both, use_f=False).stat, least)


def test_a_well_located_threshold_keeps_the_usual_intervals():
    data = panel(decimals=6)
    data = data.assign(y=data["y"] + 8 * data["x"] * (data["q"] > 0))
    assert fit(data=data, widen=True).tidy().equals(fit(data=data).tidy())
