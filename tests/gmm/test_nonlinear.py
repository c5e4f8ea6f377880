"""Ahn and Schmidt's moments and continuous updating, against the dense version and identities."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import paneldyn as pdyn
from paneldyn.errors import FormulaError, IdentificationError, PanelWarning
from paneldyn.gmm.engine import blocks
from tests.gmm.dense import DIFF, LEVEL, Gmm, Iv
from tests.gmm.dense_nonlinear import DenseNonlinear, minimum
from tests.panels import FIRMS, KEYS, draw_panel, figures_of, quietly

DATA = draw_panel(n_entities=120, n_dates=6, absent=0.04)
GROUPS = [Gmm("y", 2, 3, False, DIFF), Gmm("x", 1, 2, True, "both"), Iv("z", "both")]
LINEAR = f"y ~ L.y + x + z | {' + '.join(map(str, GROUPS))}"
NONLINEAR = f"{LINEAR} + ahn_schmidt(iid=True)"
FITS = [(NONLINEAR, 1), (NONLINEAR, 2), (NONLINEAR, "cue"), (LINEAR, "cue")]


def fit(formula, steps=None, data=DATA, estimator=pdyn.system_gmm, model=(), **options):
    return quietly(estimator(formula, data, **KEYS, **dict(model)).fit, steps, **options)


def compare_with_dense(data, equations, transform, more, steps, clusters):
    formula = LINEAR
    if more is not None:
        formula += f" + ahn_schmidt({', '.join(f'{k}={v}' for k, v in more.items())})"
    model = {"transform": transform}
    model |= {"subset": "chosen"} if "chosen" in data else {}
    model |= {"weights": "weight"} if "weight" in data else {}
    estimator = pdyn.system_gmm if LEVEL in equations else pdyn.difference_gmm
    res = fit(formula, steps, data, estimator, model, cov_type="clustered", clusters=clusters)
    dense = DenseNonlinear(data, ["L.y", "x", "z"], GROUPS, equations, transform, more, clusters)
    b, criterion, covariance = dense.fit(steps, dense.start)
    assert_allclose(res.params[dense.names], b, atol=1e-7)
    assert_allclose(res.minima["objective"][0], criterion, rtol=1e-7)
    assert_allclose(res.cov.loc[dense.names, dense.names], covariance, rtol=1e-4, atol=1e-8)
    assert res.n_instruments == dense.scores(b).shape[1] == res.instruments["columns"].sum()
    if steps != 1:
        assert_allclose([res.hansen.stat, res.hansen.df], [criterion, res.n_instruments - len(b)])

    direction = np.random.default_rng(0).normal(size=len(dense.ones))
    influence = res._influence_by_entity()[0][dense.names].reindex(data["id"].unique())
    found = direction @ dense.members @ influence
    assert_allclose(found, dense.influence(steps, direction, b), rtol=1e-3, atol=1e-5)


OPTIONS = st.fixed_dictionaries(
    dict.fromkeys(["iid", "collapse", "rescale"], st.booleans())
    | {"weight": st.sampled_from([None, 1, 0])}
)


@given(st.data())
def test_any_model_equals_the_dense_version(draws):
    draw = draws.draw
    data = draw_panel(draw(st.integers(0, 10**6)), 200, 6, absent=0.05, missing=0.01)
    if draw(st.booleans()):
        data["chosen"] = np.random.default_rng(0).random(len(data)) < 0.95
    choices = [[(DIFF, LEVEL), (DIFF,)], ["fod", "fd"], [2, "cue", 1], ["group", "id"]]
    equations, transform, steps, clusters = (draw(st.sampled_from(each)) for each in choices)
    compare_with_dense(data, equations, transform, draw(OPTIONS), steps, clusters)


@pytest.mark.parametrize(
    ("transform", "iid", "steps"),
    [
        ("fod", True, 2),
        ("fd", False, "cue"),
        ("fd", False, "iterate"),
    ],
)
def test_each_kind_of_step_equals_the_dense_version(transform, iid, steps):
    more = {"iid": iid, "collapse": False, "rescale": True, "weight": None}
    compare_with_dense(DATA, (DIFF, LEVEL), transform, more, steps, "id")


def test_continuous_updating_takes_weights_and_clusters():
    data = DATA.assign(weight=np.random.default_rng(0).uniform(0.5, 2, len(DATA)))
    compare_with_dense(data, (DIFF, LEVEL), "fd", None, "cue", "group")


@pytest.mark.parametrize(
    ("formula", "estimator", "steps"),
    [
        ("y ~ L.y + x | gmm(y, 2, 2, collapse=True) + iv(x)", pdyn.difference_gmm, "cue"),
        (f"{LINEAR} + ahn_schmidt(weight=0)", pdyn.system_gmm, 1),
    ],
)
def test_where_the_estimate_is_linear_so_are_its_errors_and_tests(formula, estimator, steps):
    def figures(res):
        tests = [res.ar_test(1).stat, res.ar_test(2).stat, res.portmanteau().stat]
        return [*res.params, *res.bse, *tests, res.variance_ratio, *res.resid_transformed]

    linear = fit(formula.split(" + ahn")[0], 1, estimator=estimator)
    found = fit(formula, steps, estimator=estimator)
    assert_allclose(figures(found), figures(linear), rtol=1e-6, atol=1e-9)
    if steps == 1:
        assert_allclose(found.finite_sample_bias(), linear.finite_sample_bias())


@pytest.mark.parametrize(("formula", "steps"), FITS)
def test_units_and_blocks_change_nothing(formula, steps, monkeypatch):
    res = fit(formula, steps)
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "_FEWEST_ENTITIES", 70)
    other = fit(formula, steps, DATA.assign(y=DATA["y"] * 1e4, z=DATA["z"] * 1e-3)[::-1])
    assert_allclose(other.params / [1e4, 1, 1e4, 1e7], res.params, rtol=1e-7)
    assert_allclose([*other.tvalues, other.hansen.stat], [*res.tvalues, res.hansen.stat], 1e-6)


def test_the_error_correction_form_changes_nothing():
    instruments = "TimeEffects | gmm(y, 2, 3) + gmm(x, 1, 2) + ahn_schmidt(iid=True)"
    levels = fit(f"y ~ L.y + x + L.x + {instruments}", estimator=pdyn.difference_gmm)
    changes = fit(f"D.y ~ L.y + D.x + L.x + {instruments}", estimator=pdyn.difference_gmm)
    assert_allclose(changes.params["L.y"] + 1, levels.params["L.y"])
    assert_allclose(changes.long_run(), levels.long_run(), rtol=1e-6)


def test_with_an_intercept_the_origin_does_not_matter():
    formula = "y ~ L.y + x + z | gmm(y, 2, 3, eq='diff') + iv(x + z, eq='diff') + ahn_schmidt()"
    moved = DATA.assign(z=DATA["z"] + 100)
    assert_allclose(fit(formula, data=moved).tidy()[1:], fit(formula).tidy()[1:], rtol=1e-6)


def test_many_entities_are_replaced_by_stand_ins():
    data = draw_panel(n_entities=150, n_dates=5)
    copies = pd.concat([data.assign(id=data["id"] + 1000 * n) for n in range(4)])
    formula = "y ~ L.y + x | gmm(y + x, 2, collapse=True) + ahn_schmidt()"
    few, many = (fit(formula, "cue", each, pdyn.difference_gmm) for each in (data, copies))
    assert len(many._fit.estimation.clusters[1]) < 150
    assert_allclose([*many.params, *many.bse * 2], [*few.params, *few.bse], rtol=1e-6)


@pytest.mark.parametrize(("formula", "steps"), FITS)
def test_a_fit_on_dask_equals_the_one_in_memory(formula, steps):
    dask, frames = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    with dask.config.set(scheduler="synchronous"):
        found = figures_of(fit(formula, steps, frames.from_pandas(DATA, npartitions=2)))
    assert_allclose(found, figures_of(fit(formula, steps)), rtol=1e-6)


@pytest.mark.parametrize(("formula", "steps"), FITS[1::2])
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_keep_their_figures(formula, steps, remove_data):
    res, file = fit(formula, steps), io.BytesIO()
    res.save(file, remove_data)
    loaded = pdyn.load(io.BytesIO(file.getvalue()))
    assert str(loaded) == str(res)
    assert loaded.diff_hansen().equals(res.diff_hansen())
    assert loaded.minima.equals(res.minima)
    # Saving computes all orders in one pass, which rounds otherwise than a pass for one.
    assert loaded.ar_test(3).stat == pytest.approx(res.ar_test(3).stat, rel=1e-14)
    assert remove_data or loaded.portmanteau().stat == res.portmanteau().stat


@pytest.mark.parametrize(("formula", "steps"), FITS[1::2])
def test_every_member_works_or_says_why(formula, steps):
    res, linear = fit(formula, steps), fit(LINEAR)
    arguments = {"robust_test": ("L.y", 0.5), "robust_conf_int": ("z",)}
    members = set(dir(linear)) - set(dir(pdyn.PanelResults)) - {"settings"}
    refused = set()
    for member in (name for name in members if not name.startswith("_")):
        try:
            found = getattr(res, member)
            found(*arguments.get(member, ())) if callable(found) else None
        except IdentificationError:
            refused.add(member)
    if steps == "cue":
        assert refused == {"finite_sample_bias"}
        assert res.robust_test("L.y", 0.5).pvalue == linear.robust_test("L.y", 0.5).pvalue
        at_estimate = res.robust_test("L.y", res.params["L.y"], method="S")
        assert_allclose(at_estimate.stat, res.hansen.stat, rtol=1e-6)
    else:
        assert refused == {"robust_test", "robust_conf_int", "underidentification"}
    assert_allclose(res.mmsc["aic"], res.hansen.stat - 2 * res.hansen.df)
    assert pdyn.hausman(res, linear).available


def test_the_difference_test_leaves_out_the_nonlinear_moments():
    res = fit(NONLINEAR, "cue")
    row = res.diff_hansen().loc["ahn_schmidt(iid=True)"]
    linear = fit(LINEAR, "cue")
    expected = [linear.hansen.stat, res.hansen.stat - linear.hansen.stat]
    assert_allclose(row[["excluding", "stat"]].tolist(), expected, rtol=1e-6)
    assert row["df"] == res.n_instruments - linear.n_instruments

    res = fit(f"{LINEAR} + ahn_schmidt()")
    more = {"iid": False, "weight": None}
    dense = DenseNonlinear(DATA, ["L.y", "x", "z"], GROUPS, (DIFF, LEVEL), "fd", more)
    scores = dense.scores(dense.estimate(1, dense.ones, dense.start)[0])[:, : -res.n_nonlinear]
    weight = np.pad(np.linalg.inv(scores.T @ scores), (0, res.n_nonlinear))
    criterion = dense.criterion(weight, dense.ones)
    excluding = res.diff_hansen().loc["ahn_schmidt()", "excluding"]
    assert_allclose(excluding, criterion(minimum(criterion, dense.start)))


@pytest.mark.parametrize(("formula", "steps"), FITS[1::2])
def test_the_bootstrap_refits_the_same_estimator(formula, steps):
    res = fit(formula, steps, cov_type="bootstrap", reps=3, seed=1)
    draws = res.settings.covariance.resample(res.model, lambda m, _: quietly(m.fit, steps).params)
    assert_allclose(res.bootstrap_params, list(draws.values.values()))
    assert res.params.equals(fit(formula, steps).params)


@pytest.mark.parametrize("name", ["dfgmm", "level_gmm", "forward_system_gmm"])
def test_every_gmm_estimator_can_be_updated(name):
    estimator = getattr(pdyn, name)
    res, iterated = (fit("y ~ L.y + x + z", s, estimator=estimator) for s in ("cue", "iterate"))
    assert res.hansen.stat < iterated.hansen.stat
    assert (abs(res.params - iterated.params) < 2 * res.bse).all()
    assert hasattr(res, "sigma") == hasattr(iterated, "sigma")
    assert "continuous updating" in str(res.summary())


def random_walks(seed, n_entities=200, n_dates=5, lag=1.0):
    index = pd.MultiIndex.from_product([range(n_entities), range(n_dates)], names=["id", "t"])
    steps = np.random.default_rng(seed).normal(size=(n_entities, n_dates))
    return pd.DataFrame({"y": lfilter([1], [1, -lag], steps).ravel()}, index).reset_index()


@pytest.mark.parametrize(("weight", "count"), [(0.01, 1), (1, 2), (1000, 2)])
def test_all_minima_are_found(weight, count):
    """One nonlinear moment is a parabola, with two roots. The linear ones tell them apart."""
    data, group = draw_panel(n_entities=100, n_dates=5), Gmm("y", 2, None, True, DIFF)
    formula = f"y ~ L.y | {group} + ahn_schmidt(collapse=True, weight={weight})"
    res = fit(formula, 1, data, pdyn.difference_gmm)
    dense = DenseNonlinear(data, ["L.y"], [group], (DIFF,), "fd", {"collapse": 1, "weight": weight})
    criterion = dense.criterion(dense.first_weight(dense.ones), dense.ones)
    grid = np.linspace(-3, 5, 161)
    values = np.array([criterion(b) for b in grid[:, None]])
    dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
    minima = sorted((minimum(criterion, grid[[dip]]) for dip in dips), key=criterion)
    assert_allclose(res.minima[["L.y"]], minima, rtol=1e-4)
    assert len(minima) == count
    assert ("Minima" in str(res.summary(details=True))) == (count > 1)
    # A second minimum is no rival here, as the usual interval holds it.
    assert np.ptp(minima) < 2 * res.bse["L.y"]
    assert "rival minimum" not in str(res.warnings)


@pytest.mark.parametrize("steps", [1, 2, "cue"])
def test_a_rival_is_told_unless_the_linear_moments_rule_it_out(steps):
    """With a lag of 0.6 and no effects, the nonlinear moment has the roots 0.6 and 1 / 0.6."""
    data = random_walks(0, 1000, 12, lag=0.6).query("t >= 8")
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    for instrument, has_rival in [("iv(noise)", True), ("gmm(y, 2, 2)", False)]:
        formula = f"y ~ L.y | {instrument} + ahn_schmidt()"
        res = fit(formula, steps, data, pdyn.difference_gmm, {"auto_instruments": False})
        assert ("rival minimum" in str(res.warnings)) == res.minima["rival"].any() == has_rival
        assert (abs(res.minima["L.y"] - 0.6) < 0.15).any()


def test_continuous_updating_is_never_above_its_value_at_infinity(firms):
    """With 122 instruments for 140 firms the criterion has many minima."""
    res = quietly(pdyn.system_gmm("n ~ L.n + w + k", firms, **FIRMS, collapse=False).fit, "cue")
    assert res.hansen.stat <= res._fit.estimation.at_infinity.value
    assert "go to infinity" in str(res.warnings)


def test_a_minimum_at_infinity_is_told():
    data = random_walks(0)
    res = fit("y ~ L.y | gmm(y, 2, collapse=True)", "cue", data, pdyn.difference_gmm)
    assert "go to infinity" in str(res.warnings)
    assert not fit(LINEAR, "cue").warnings

    # Each entity has two images, which make the criterion even in b. The moments of x are far
    # closer to zero than those of y, so it falls all the way.
    rng = np.random.default_rng(0)
    z, v, x, y = rng.normal(size=(4, 100))
    x, y = x + 0.05 * z, y + 3 * v
    z, v, x, y = np.r_[z, z], np.r_[v, -v], np.r_[x, x], np.r_[y, -y]
    later = pd.DataFrame({"t": 1, "z": z, "v": v, "x": x, "y": y})
    data = pd.concat([later * 0, later]).rename_axis("id").reset_index()
    with pytest.raises(IdentificationError, match="minimum at infinity"):
        fit("y ~ x | iv(z + v)", "cue", data, pdyn.difference_gmm)


def test_moments_that_the_level_equation_implies_are_left_out():
    data = draw_panel(n_entities=200, n_dates=6)
    res = fit("y ~ L.y | gmm(y, 2) + ahn_schmidt()", data=data)
    assert "loses 3 nonlinear moments" in str(res.sample.notes)
    assert_allclose(res.tidy(), fit("y ~ L.y | gmm(y, 2)", data=data).tidy(), rtol=1e-6)


def test_a_date_without_an_equation_has_no_moment():
    """The change in its time effect is not estimated, and would make the moment false."""
    formula = "y ~ L.y + x + TimeEffects | gmm(y, 2) + iv(x + L2.v) + ahn_schmidt()"
    assert fit(formula, estimator=pdyn.difference_gmm).n_nonlinear == 2


@pytest.mark.parametrize(("formula", "steps"), FITS[1:])
def test_a_weight_that_cannot_be_estimated_is_refused(formula, steps):
    size = fit(formula, steps).n_instruments
    whole = DATA[DATA.groupby("id")["t"].transform("size") == 6]
    few = whole[whole["id"].isin(whole["id"].unique()[:size])]
    with pytest.raises(IdentificationError, match=f"{size} moments for {size} entities"):
        fit(formula, steps, few)
    sparse = whole.query("t < 5 or id == id.min()")
    with pytest.raises(IdentificationError, match="covariance of the moments is singular"):
        fit(formula.replace("gmm(y, 2, 3", "gmm(y, 2, 2") + " + gmm(v, 0, 0)", steps, sparse)


def test_the_alarm_for_bias_names_only_cures_that_are_left(firms):
    for collapse in (False, True):
        moments = f"gmm(n, 2, 4) + gmm(w + k, 1, 3) + ahn_schmidt(collapse={collapse})"
        model = pdyn.system_gmm(f"n ~ L.n + w + k | {moments}", firms, **FIRMS, collapse=True)
        (alarm,) = quietly(model.fit).warnings
        assert "finite-sample bias" in alarm
        assert alarm.endswith("Use steps='cue', which is free of this bias.")


def test_one_step_warns_of_too_many_moments():
    with pytest.warns(PanelWarning) as found:
        res = pdyn.system_gmm(NONLINEAR, DATA.query("id < 16"), **KEYS).fit(1)
    assert any("moments for 16 entities" in str(each.message) for each in found)
    assert "moments for 16 entities" in res.hansen.reason


def test_options_that_do_not_apply_say_why():
    with pytest.raises(FormulaError, match="weights= does not apply"):
        fit(NONLINEAR, model={"weights": "id"})
    with pytest.raises(FormulaError, match="as dummies"):
        fit("y ~ L.y + x + C(id % 2):TimeEffects", "cue")
    with pytest.raises(ValueError, match="no unadjusted covariance"):
        fit(NONLINEAR, 1, cov_type="unadjusted")
    with pytest.raises(ValueError, match="steps='cue' is not available"):
        fit("y + x ~ 1", "cue", estimator=pdyn.granger_var)
