"""Replications past their limit are refused, and the bootstrap runs wherever Python does."""

import sys

import joblib
import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn import _limits, resampling
from tests.panels import FIRMS

DRAWS = {"cov_type": "bootstrap", "reps": 6, "seed": 1}


@pytest.fixture
def model(firms):
    return pdyn.within("n ~ L.n + w", firms, **FIRMS)


def test_too_many_replications(model):
    with pytest.raises(ValueError, match="reps=1000000000 is past the limit of 1,000,000"):
        model.fit(cov_type="bootstrap", reps=10**9)
    with pytest.raises(ValueError, match="past the limit"):
        resampling.repeat(np.random.Generator.random, reps=10**9)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_the_bootstrap_under_other_backends(backend, model):
    with joblib.parallel_config(backend=backend):
        res = model.fit(**DRAWS, n_jobs=2)
    assert res.bse.equals(model.fit(**DRAWS).bse)


def test_the_bootstrap_without_a_console(model, monkeypatch):
    expected = model.fit(**DRAWS)
    monkeypatch.setattr(resampling, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", None)
    assert model.fit(**DRAWS).bse.equals(expected.bse)


@pytest.mark.parametrize("file", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_limit_of_a_container_is_seen(file, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).write_text(f"{2**29}\n")
    monkeypatch.setattr(_limits, "_CGROUPS", tmp_path)
    assert _limits.memory_bytes() == 2**29
