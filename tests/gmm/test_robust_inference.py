"""Tests and confidence sets that survive weak instruments, and the test of underidentification."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelDataError, PanelWarning
from paneldyn.gmm.weak.confidence_set import ConfidenceSet
from tests.gmm import dense_inference as slow
from tests.gmm.dense import DIFF, Gmm, Iv
from tests.gmm.dense_inference import FORMULA, Case, crossed
from tests.panels import FIRMS, GMM, KEYS, draw_panel, quietly, textbook

DATA = draw_panel(n_entities=120, n_dates=6, absent=0.04)
COLLAPSED = "gmm(n, 2, 4, collapse=True) + gmm(w + k, 1, 3, collapse=True)"
TWO_STAGE = "y ~ x + z | iv(v + L.v + L.x + z)"
LINE = [(-np.inf, np.inf)]


def fit(formula=FORMULA, data=DATA, estimator=pdyn.difference_gmm, keys=KEYS, **options):
    return quietly(estimator(formula, data, **keys).fit, **options)


def figures(res, name="x"):
    tests = [res.robust_test(name, 0.9, method) for method in ("S", "KJ")]
    return [*(t.pvalue for t in tests), *res.underidentification()["stat"]]


def assert_equals_the_slow_tests(res, name, value, products, names):
    expected = slow.robust_tests(products, names.index(name), value, res.params[names].to_numpy())
    for method, (stat, pvalue) in expected.items():
        test = res.robust_test(name, value, method)
        assert_allclose([test.stat, test.pvalue], [stat, pvalue], rtol=1e-4, atol=1e-7)


def assert_inverts_the_test(res, name, method="auto", alpha=0.05):
    found = res.robust_conf_int(name, alpha, method)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    assert ends == sorted(ends)
    for end in ends:
        assert res.robust_test(name, end, method).pvalue == pytest.approx(alpha, rel=1e-3)
    for value in [-1e7, *np.add(ends[1:], ends[:-1]) / 2, res.params[name], 1e7]:
        assert (res.robust_test(name, value, method).pvalue >= alpha) == (value in found)
    return found


@crossed
def test_the_tests_equal_the_dense_version(options):
    case = Case(**options)
    res, dense = case.fit(), case.dense
    for name, value in [("L.y", 0.4), ("z", 0.6)]:
        assert_equals_the_slow_tests(res, name, value, dense.cross_products, dense.names)
    table = res.underidentification()
    expected = [slow.underidentification(dense.cross_products, dense.gram, j) for j in (0, 1)]
    assert list(table.index) == ["L.y", "x"]
    assert_allclose(table["stat"], expected)
    assert_allclose(table["pvalue"], stats.chi2.sf(expected, res.hansen.df + 1))


@pytest.mark.parametrize("estimator", [pdyn.within, pdyn.pooled])
@pytest.mark.parametrize("is_plain", [True, False])
def test_two_stage_least_squares_equals_the_dense_version(estimator, is_plain):
    lags = pdyn.evaluate("L.v + L.x", DATA, **KEYS)
    data = DATA.assign(weight=1.0 if is_plain else 1.0 + DATA["t"] % 3, lv=lags["L.v"])
    clusters, effects = ("id", "") if is_plain else ("group", " + TimeEffects")
    formula = TWO_STAGE.replace(" |", f"{effects} |")
    keys = KEYS | {"weights": "weight", "subset": "id != 3"}
    res = fit(formula, data, estimator, keys, cov_type="clustered", clusters=clusters)

    rows = data.assign(lx=lags["L.x"]).query("id != 3").dropna()
    absorbed = ["id"] * (estimator is pdyn.within) + ["t"] * (not is_plain)
    dummies = [rows[name].to_numpy()[:, None] == rows[name].unique() for name in absorbed]
    root = np.sqrt(rows[["weight"]].to_numpy())
    dummies = root * np.hstack([np.ones_like(root), *dummies])
    columns = root * rows[["y", "x", "z", "v", "lv", "lx"]].to_numpy()
    columns -= dummies @ np.linalg.lstsq(dummies, columns, rcond=None)[0]
    w, z, labels = columns[:, :3], columns[:, 2:], rows[clusters].to_numpy()
    products = np.array([z[labels == c].T @ w[labels == c] for c in np.unique(labels)])
    products[np.abs(products) < 1e-9] = 0  # an entity with one row
    assert_equals_the_slow_tests(res, "x", res.params["x"] + 0.1, products, ["x", "z"])
    expected = slow.underidentification(products, z.T @ z, 0)
    assert_allclose(res.underidentification().loc["x", ["stat", "df"]], [expected, 3])
    assert len(assert_inverts_the_test(res, "x").intervals) <= 1


def test_s_equals_the_minimum_of_linearmodels(firms):
    """IVGMMCUE of n - 0.8 L.n on w and k, in differences, clustered by firm and not centred."""
    res = fit(f"n ~ L.n + w + k | {COLLAPSED}", firms, keys=FIRMS)
    assert res.robust_test("L.n", 0.8, "S").stat == pytest.approx(5.5857, abs=1e-4)


def test_with_one_instrument_s_is_the_t_test_of_the_moment():
    res = fit("y ~ x | iv(v)")
    changes = pdyn.evaluate("D.y + D.x + D.v", DATA, **KEYS).dropna()
    moments = ((changes["D.y"] - 0.7 * changes["D.x"]) * changes["D.v"]).groupby(DATA["id"]).sum()
    assert_allclose(res.robust_test("x", 0.7).pvalue, stats.ttest_1samp(moments, 0).pvalue)


def test_the_closed_form_lets_the_other_coefficients_follow_their_one_step_estimate():
    groups = (Gmm("y", 2, 2, True, DIFF), Gmm("x", 1, 1, True, DIFF), Iv("z", DIFF))
    case = Case(clusters="group", weights=True, groups=groups)
    dense = case.dense
    zx, weight = dense.zx[:, 1:], np.linalg.inv(dense.gram)
    others = np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ (dense.zy - 0.2 * dense.zx[:, 0]))
    moments = dense.moments(np.r_[0.2, others]) @ np.linalg.inv(dense.zx)[0]
    res = case.fit()
    assert_allclose(res.robust_test("L.y", 0.2).pvalue, stats.ttest_1samp(moments, 0).pvalue)
    assert assert_inverts_the_test(res, "L.y").is_bounded


@given(st.integers(0, 10**6), st.floats(0, 0.3), st.sampled_from([0.01, 0.05, 0.5]))
@settings(max_examples=12)
def test_the_closed_form_is_bounded_just_if_the_first_stage_is_significant(seed, strength, alpha):
    noise = np.random.default_rng(seed).normal(size=len(DATA))
    data = DATA.assign(v=strength * DATA["v"] + noise)
    found = assert_inverts_the_test(fit("y ~ x | iv(v)", data), "x", alpha=alpha)
    first_stage = fit("x ~ v | iv(v)", data).robust_test("v", 0)
    assert found.is_bounded == (first_stage.pvalue < alpha)


@pytest.mark.parametrize("name", GMM)
def test_every_estimator_has_a_set_that_inverts_its_test(name):
    res = fit(
        "y ~ L.y + x + z | exog(x + z)", estimator=getattr(pdyn, name), keys=KEYS | textbook(name)
    )
    found = quietly(assert_inverts_the_test, res, "L.y")
    assert 0.5 in found
    assert found.usual == tuple(res.tidy().loc["L.y", ["lower", "upper"]])


def test_sets_of_every_shape(firms):
    res = fit(f"n ~ L.n + w + k + TimeEffects | {COLLAPSED}", firms, keys=FIRMS)
    rays = assert_inverts_the_test(res, "L.n")
    assert (rays.method, len(rays.intervals), rays.is_bounded) == ("S", 2, False)
    assert "unbounded" in str(rays)
    assert "Report all the pieces" in str(rays)

    line = res.robust_conf_int("w", 0.001)
    assert line.intervals == LINE
    assert "No value is rejected" in str(line)

    unchecked = {**KEYS, "check_instruments": False}
    invalid = fit("y ~ L.y + x + z | gmm(y, 1, 2) + iv(x + z)", keys=unchecked)
    empty = assert_inverts_the_test(invalid, "L.y")
    assert empty.intervals == []
    assert "empty\nEvery value is rejected" in str(empty)


def test_a_set_far_narrower_than_the_scan_is_found():
    res = fit()
    lowest = fit(steps="cue").params["L.y"]
    highest = res.robust_test("L.y", lowest, "S").pvalue
    ((low, high),) = res._robust("L.y", "S")[1].intervals(highest * 0.9999)
    assert low < lowest < high < low + res.bse["L.y"] / 10


def test_a_lower_minimum_far_from_the_estimate_is_found(firms):
    """The search from the estimate stops at 57.4. Random starts find 49.0, where w is -2.7."""
    formula = "n ~ L.n + w + k + TimeEffects | gmm(n, 2) + iv(w + k)"
    test = fit(formula, firms, pdyn.system_gmm, FIRMS).robust_test("L.n", 0.9, "S")
    assert test.stat < 49.1


def test_an_end_follows_the_lowest_of_several_minima(firms):
    res = fit(f"n ~ L.n + w + k + TimeEffects | {COLLAPSED}", firms, pdyn.system_gmm, FIRMS)
    found = res.robust_conf_int("w", method="KJ")
    for value in np.arange(0, 0.6, 0.1):
        assert (res.robust_test("w", value, "KJ").pvalue >= 0.05) == (value in found)


def test_kj_is_chosen_only_if_the_other_coefficients_are_identified():
    strong = fit("y ~ L.y + x + z | gmm(y, 2, 3) + iv(v + z)")
    noise = np.random.default_rng(0).normal(size=len(DATA))
    weak = fit(
        "y ~ L.y + x + z | gmm(y, 2, 2, collapse=True) + iv(v + L.v + z)", DATA.assign(v=noise)
    )
    for value in (0, 0.5):
        assert strong.robust_test("L.y", value).name.startswith("KJ")
        assert weak.robust_test("L.y", value).name.startswith("S")
    # The weak coefficient is the one tested, and the other is its own instrument.
    alone = fit("y ~ x + z | iv(v + L.v + z)", DATA.assign(v=noise))
    assert alone.robust_test("x").name.startswith("KJ")


def test_units_order_steps_and_the_error_correction_form_change_nothing():
    expected = np.array(fit().robust_conf_int("L.y").intervals)
    other = fit(data=DATA.assign(y=DATA["y"] * 1e5, z=DATA["z"] * 1e-4)[::-1], steps=1)
    assert_allclose(other.robust_conf_int("L1.y").intervals, expected, rtol=1e-5)
    assert_allclose(fit(f"D.{FORMULA}").robust_conf_int("L.y").intervals, expected - 1, rtol=1e-5)


@pytest.mark.parametrize("steps", [2, "cue"])
@pytest.mark.parametrize(
    "options", [{"cov_type": "unadjusted"}, {"cov_type": "bootstrap", "reps": 2, "seed": 0}]
)
def test_the_kind_of_standard_error_changes_nothing(steps, options):
    res, default, other = fit(steps=steps, **options), fit(steps=steps), fit(steps=1)
    assert res.robust_test("x", 1).stat == default.robust_test("x", 1).stat
    assert res.mmsc.equals(default.mmsc)
    assert pdyn.hausman(res, other).stat == pdyn.hausman(default, other).stat


def test_many_entities_give_the_tests_that_their_own_moments_do():
    """Their sums are then kept in place of the entities."""
    groups = (Gmm("y", 2, 3, True, DIFF), Gmm("x", 1, 2, True, DIFF), Iv("z", DIFF))
    case = Case(groups=groups)
    res = case.fit()
    assert len(res._cluster_moments.ones) < 30
    assert_equals_the_slow_tests(res, "x", 0.8, case.dense.cross_products, case.dense.names)


@pytest.mark.parametrize("estimator", [pdyn.difference_gmm, pdyn.within])
def test_effects_for_pairs_leave_the_differences_within_pairs(estimator):
    """Each pair's two entities then have the same moments, and count as one."""
    data = draw_panel(n_entities=160, n_dates=5)
    gaps = data.groupby(["group", "t"])[["y", "x", "z", "v"]].diff().dropna()
    gaps = gaps.join(data[["id", "t"]])
    formula = "y ~ x + z{} | iv(v + L.v + z)"
    expected = figures(fit(formula.format(""), gaps, estimator))
    absorbed = formula.format(" + C(group):TimeEffects")
    assert_allclose(figures(fit(absorbed, data, estimator))[:2], expected[:2], rtol=1e-5)
    by_pair = fit(absorbed, data, estimator, cov_type="clustered", clusters="group")
    assert_allclose(figures(by_pair), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "estimator"), [(FORMULA, pdyn.system_gmm), (TWO_STAGE, pdyn.within)]
)
def test_results_on_dask_and_from_a_file_give_the_same(formula, estimator):
    res, file = fit(formula, estimator=estimator), io.BytesIO()
    expected = figures(res)
    res.save(file)
    assert_allclose(figures(pdyn.load(io.BytesIO(file.getvalue()))), expected)
    res.remove_data()
    with pytest.raises(PanelDataError, match="needs the observations"):
        res.robust_test("x")

    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        data = frames.from_pandas(DATA.set_index("id"), npartitions=2).reset_index()
        assert_allclose(figures(fit(formula, data, estimator)), expected, rtol=1e-5)


@pytest.mark.parametrize("intervals", [[], LINE, [(-np.inf, 0.1), (0.3, 0.4), (1e9, np.inf)]])
def test_the_plot_shades_each_piece(intervals):
    plt = pytest.importorskip("matplotlib.pyplot")
    found = ConfidenceSet("$x_$", "S", intervals, 0.05, (0.2, 0.5), lambda v: 1 / (1 + v**2))
    (ax,) = found.plot().axes
    assert len(ax.patches) == len(intervals)
    assert -5 < ax.get_xlim()[0] < 0.2 < 0.5 < ax.get_xlim()[1] < 5
    with pytest.raises(ValueError, match="the lower first"):
        found.plot((1, 0))
    plt.close(ax.figure)


def test_the_plotted_curve_is_the_p_value():
    plt = pytest.importorskip("matplotlib.pyplot")
    res = fit()
    (ax,) = res.robust_conf_int("x").plot().axes
    points = ax.lines[0].get_xydata()[::20]
    assert_allclose(points[:, 1], [res.robust_test("x", x).pvalue for x in points[:, 0]], atol=1e-5)
    plt.close(ax.figure)


@pytest.mark.parametrize("method", ["robust_test", "robust_conf_int", "underidentification"])
def test_too_many_moments_and_a_singular_covariance_are_told(method):
    arguments = () if method == "underidentification" else ("x",)
    data, size = draw_panel(n_entities=60, n_dates=6), fit().n_instruments
    with pytest.raises(IdentificationError, match=f"there are {size} for {size} instruments"):
        getattr(fit(data=data[data["id"] < size], steps=1), method)(*arguments)
    with pytest.raises(IdentificationError, match="covariance of the moments, which is singular"):
        getattr(fit(data=data.query("t < 4 or id == 0")), method)(*arguments)
    if arguments:
        with pytest.warns(PanelWarning, match="little power"):
            getattr(fit(data=data[data["id"] < 2 * size - 1]), method)(*arguments)


def test_bad_arguments_are_told():
    res = fit()
    for value in (np.nan, np.inf, "1", True):
        with pytest.raises(ValueError, match="give a finite number"):
            res.robust_test("x", value)
    for name, words in [("w", "There is no 'w'"), (["x", "z"], "Name one coefficient")]:
        with pytest.raises(FormulaError, match=words):
            res.robust_conf_int(name)
    with pytest.raises(ValueError, match="choose from 'auto', 'S', 'KJ'"):
        res.robust_test("x", method="AR")
    with pytest.raises(ValueError, match=r"For 95%, pass 0\.05"):
        res.robust_conf_int("x", 0.95)


def test_least_squares_says_what_it_lacks():
    with pytest.raises(FormulaError, match="no excluded instruments"):
        fit("y ~ x", estimator=pdyn.within).robust_test("x")
    with pytest.raises(FormulaError, match="Only a slope"):
        fit(TWO_STAGE, estimator=pdyn.pooled).robust_test("Intercept")
    with pytest.raises(IdentificationError, match="independent between entities"):
        fit(TWO_STAGE, estimator=pdyn.within, cov_type="driscoll_kraay").robust_test("x")


def test_underidentification_rejects_only_for_the_regressor_that_has_instruments():
    noise = pd.Series(np.random.default_rng(0).normal(size=len(DATA)))
    table = fit("y ~ x + z | iv(v + L.v + w)", DATA.assign(w=noise)).underidentification()
    assert table.loc["z", "pvalue"] > 0.05
    assert fit("y ~ x | iv(v)").underidentification().loc["x", "pvalue"] < 1e-6
    assert fit("y ~ x | iv(x + v)").underidentification().empty
