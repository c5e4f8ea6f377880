"""Requests past a limit are refused, and the bootstrap runs wherever Python does."""

import os
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from paneldyn.inference import resampling
from tests.panels import FIRMS

DRAWS = {"cov_type": "bootstrap", "reps": 6, "seed": 1}
UNDER_A_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))
import psutil
small_machine = psutil.virtual_memory()._replace(total=3 * 2**30)
psutil.virtual_memory = lambda: small_machine
import pytest
import paneldyn as pdyn
from tests.panels import draw_panel

long = draw_panel(n_entities=10, n_dates=30).set_index(["id", "t"])
wide = draw_panel(n_entities=3000, n_dates=10).set_index(["id", "t"])
res, var = pdyn.within("y ~ L.y + x", long).fit(), pdyn.granger_var("y + x ~ 1", long.loc[0]).fit()
for request in [
    lambda: pdyn.within("y ~ L(1:100000).y", long),
    lambda: pdyn.within("y ~ D2000.y", long),
    lambda: pdyn.pooled("y ~ x + C(id)", wide).fit(),
    lambda: pdyn.system_gmm("y ~ L.y | iv(L(1:4000).x)", wide).fit(),
    lambda: pdyn.evaluate("L(1:5000).y", wide),
    lambda: res.response("x", periods=10**7),
    lambda: var.irf(10**7),
    lambda: var.fevd(10**7),
    lambda: var.forecast(10**7),
    lambda: var.irf(10**4, bands="bootstrap", reps=10**6),
    lambda: pdyn.local_projections("y ~ x", long, shock="x", horizons=10**7),
    lambda: pdyn.unit_root("y", long, lags=10**7),
    lambda: pdyn.cointegration("y ~ x", long, test="error_correction", leads=10**7),
    lambda: pdyn.dumitrescu_hurlin("y ~ x", long, reps=10**9),
]:
    with pytest.raises(ValueError, match="limit"):
        request()
assert len(res.response("x", periods=10_000)) == 10_001
"""


@pytest.fixture
def model(firms):
    return pdyn.within("n ~ L.n + w", firms, **FIRMS)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_machine_of_3_gb_refuses_before_it_allocates():
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each reserves address space
    command, root = [sys.executable, "-c", UNDER_A_CAP], Path(__file__).parents[2]
    run = subprocess.run(command, cwd=root, env=one_thread, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_a_lack_of_memory_in_a_fit_is_named(model, monkeypatch):
    monkeypatch.setattr(type(model), "_regress", lambda *_: np.empty(2**58), raising=True)
    with pytest.raises(PanelDataError, match="more than the limit on memory"):
        model.fit(cov_type="driscoll_kraay")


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
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", None)
    assert model.fit(**DRAWS).bse.equals(expected.bse)
