"""A bootstrap from counts of the entities gives the draws that refits give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.core import covariance
from paneldyn.inference import resampling
from paneldyn.inference.hypothesis import HypothesisTest
from tests.panels import draw_panel, quietly

REPS = 8
KEYS = {"entity": "id", "time": "t"}


@pytest.fixture(scope="module")
def data():
    """An unbalanced panel with weights, uneven clusters, and columns that few entities carry."""
    frame = draw_panel(3, n_entities=70, n_dates=9, absent=0.06, missing=0.02)
    rng, number = np.random.default_rng(0), frame["id"].to_numpy()
    whole = frame.dropna().groupby("id").size().idxmax()  # an entity that lacks nothing
    return frame.assign(
        weight=rng.uniform(0.5, 2, len(frame)),
        region=rng.integers(45, size=70)[number],
        rare=(number == whole) * rng.normal(size=len(frame)),
        twice=2 * frame["x"],
        is_thin=(frame["t"] < frame["t"].max()) | (number == whole),
        starts_thin=(frame["t"] > frame["t"].min() + 1) | (number == whole),
    )


def compare(monkeypatch, model, **options):
    """Check the draws against refits. Return how many needed a refit, and how many failed."""
    refits, refit, resample = [], covariance._on_resample, covariance.resample_entities

    def counted(*args):
        refits.append(None)
        return refit(*args)

    def fit():
        return quietly(model.fit, cov_type="bootstrap", reps=REPS, seed=5, **options)

    with monkeypatch.context() as patch:
        patch.setattr(covariance, "_on_resample", counted)
        fast = fit()
    with monkeypatch.context() as patch:
        patch.setattr(
            covariance, "resample_entities", lambda *a, **k: resample(*a, **k | {"by_counts": None})
        )
        slow = fit()
    assert fast.bootstrap_params.index.equals(slow.bootstrap_params.index)
    assert_allclose(fast.bootstrap_params, slow.bootstrap_params, rtol=1e-7, atol=1e-9)
    assert list(map(str, fast.warnings)) == list(map(str, slow.warnings))
    return len(refits), REPS - len(fast.bootstrap_params)


GMM = "y ~ L.y + x + z + TimeEffects | gmm(y, 2, 3) + gmm(x, 1, 2, collapse=True) + iv(z)"
PLAIN = "y ~ L.y + x | gmm(y, 2, 3, collapse=True) + iv(x)"


@pytest.mark.parametrize(
    ("name", "formula", "model_options", "options"),
    [
        ("system_gmm", GMM, {}, {}),
        ("system_gmm", PLAIN, {"transform": "fod", "weights": "weight"}, {"clusters": "region"}),
        ("difference_gmm", GMM, {"weights": "weight"}, {"steps": 1}),
        ("dfgmm", "y ~ L.y + x", {}, {}),
    ],
)
def test_gmm_needs_no_refit(monkeypatch, data, name, formula, model_options, options):
    model = getattr(pdyn, name)(formula, data, **KEYS, **model_options)
    assert compare(monkeypatch, model, **options) == (0, 0)


@pytest.mark.parametrize(
    ("formula", "subset"), [(GMM, "is_thin"), (PLAIN.replace("x", "x + rare"), None)]
)
def test_gmm_refits_only_the_draws_that_fail(monkeypatch, data, formula, subset):
    model = pdyn.difference_gmm(formula, data, subset=subset, **KEYS)
    refits, failures = compare(monkeypatch, model, steps=1)
    assert 0 < refits == failures < REPS


def test_gmm_refits_a_singular_second_weight(monkeypatch, data):
    model = pdyn.system_gmm(GMM, data, **KEYS)
    assert compare(monkeypatch, model, steps=2, clusters="region") == (REPS, 0)


def test_gmm_refits_instruments_that_are_centred_by_date(monkeypatch, data):
    model = pdyn.difference_gmm("y ~ L.y + x + TimeEffects", data, **KEYS)
    assert compare(monkeypatch, model) == (REPS, 0)


def test_small_batches_and_blocks_give_the_same_draws(monkeypatch, data):
    monkeypatch.setattr(resampling, "_BATCH_BYTES", 25_000)
    monkeypatch.setattr("paneldyn.gmm.engine.blocks._BLOCK_VALUES", 1)
    monkeypatch.setattr("paneldyn.gmm.engine.blocks._FEWEST_ENTITIES", 30)
    model = pdyn.system_gmm(PLAIN, data, **KEYS)
    assert compare(monkeypatch, model, clusters="region") == (0, 0)


DATED = "y ~ L.y + x + z + TimeEffects"
INSTRUMENTED = "y ~ x + z + TimeEffects | iv(v + L.v + z)"
PROJECTED = {"shock": "x", "horizons": 1}


@pytest.mark.parametrize(
    ("name", "formula", "model_options", "options"),
    [
        ("within", DATED + " + twice", {}, {}),
        ("within", "y ~ x + EntityTrends + TimeEffects", {"weights": "weight"}, {}),
        ("within", INSTRUMENTED, {"weights": "weight"}, {"clusters": "region"}),
        ("within", DATED, {"correction": "jackknife", "weights": "weight"}, {}),
        ("within", "y ~ L.y + x", {}, {}),
        ("pooled", DATED, {}, {}),
        ("pooled", "y ~ x", {"weights": "weight"}, {}),
        ("local_projections", DATED, PROJECTED | {"subset": "starts_thin"}, {"clusters": "region"}),
        ("local_projections", INSTRUMENTED, PROJECTED | {"correction": None}, {}),
    ],
)
def test_least_squares_needs_no_refit(monkeypatch, data, name, formula, model_options, options):
    model = getattr(pdyn, name)(formula, data, **KEYS, **model_options)
    assert compare(monkeypatch, model, **options) == (0, 0)


@pytest.mark.parametrize(
    ("formula", "subset"), [(DATED, "is_thin"), (DATED, "starts_thin"), ("y ~ x + rare", None)]
)
def test_least_squares_refits_only_the_draws_that_fail(monkeypatch, data, formula, subset):
    refits, failures = compare(monkeypatch, pdyn.within(formula, data, subset=subset, **KEYS))
    assert 0 < refits == failures < REPS


def test_projections_refit_a_draw_that_loses_a_control(monkeypatch, data):
    model = pdyn.local_projections("y ~ x + rare", data, **KEYS, **PROJECTED, correction=None)
    refits, failures = compare(monkeypatch, model)
    assert failures == 0 < refits < REPS


@pytest.mark.parametrize(
    ("correction", "clusters"), [(None, None), ("jackknife", "region"), ("dbc2", None)]
)
def test_the_mean_group_needs_no_refit(monkeypatch, correction, clusters):
    frame = mc.HeterogeneousSlopes(N=20, T=21).draw(0).iloc[3:]
    frame["region"] = frame.groupby(level=0).ngroup() ** 2 // 30
    frame["partial"] = (frame["region"] % 2) * np.random.default_rng(0).normal(size=len(frame))
    formula = "y ~ L.y + x" + (" + partial" if correction is None else "")
    model = pdyn.mean_group(formula, frame, correction=correction)
    assert compare(monkeypatch, model, clusters=clusters) == (0, 0)


def test_a_cluster_counts_though_its_first_entity_has_no_row(monkeypatch, data):
    frame = data.assign(y=data["y"].mask(data["id"] % 6 == 0))
    model = pdyn.difference_gmm(PLAIN, frame, **KEYS)
    assert compare(monkeypatch, model, clusters="group") == (0, 0)


def test_no_draw_of_a_two_step_fit_takes_one_step(data):
    model = pdyn.system_gmm(GMM, data, **KEYS)
    options = {"cov_type": "bootstrap", "clusters": "region", "reps": REPS, "seed": 5}
    assert quietly(model.fit, cov_type="clustered", clusters="region").settings.steps == 2
    default, one_step = (quietly(model.fit, steps=steps, **options) for steps in (None, 1))
    assert "too few distinct entities or clusters" in " ".join(default.sample.notes)
    assert_allclose(default.params, one_step.params)
    assert_allclose(default.bootstrap_params, one_step.bootstrap_params)
    assert len(default.bootstrap_params) == REPS
    stated = quietly(model.fit, steps=2, **options)
    assert any("depend on the units" in str(warning) for warning in stated.warnings)


def test_f_tests_print_whole_degrees_of_freedom_without_a_point():
    labels = [HypothesisTest.f("", "", 1.0, (6, df)).distribution for df in (140.0, 12.34, 2e6)]
    assert labels == ["F(6, 140)", "F(6, 12.3)", "F(6, 2000000)"]
