"""Saved results open whole: in another process, and from every released format."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib import load_pickle

from paneldyn.errors import PanelDataError
from paneldyn.storage import saveable as storage
from tests.panels import quietly
from tests.saved import CASES, FOLDER, figures, fit

STORED = sorted(FOLDER.glob("*/*.pickle"))
READER = """
import json, pathlib, pickle, sys
from tests.saved import figures
fits = {path.name: pickle.loads(path.read_bytes()) for path in pathlib.Path(sys.argv[1]).iterdir()}
print(json.dumps({k: [figures(v, k.split('.')[0]), str(v)] for k, v in fits.items()}))
"""


def assert_same(found, expected):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


def test_every_estimator_opens_in_another_process(tmp_path):
    fits = {name: fit(name) for name in CASES}
    for name, res in fits.items():
        res.save(tmp_path / f"{name}.whole")
        res.save(tmp_path / f"{name}.bare", remove_data=True)
    command = [sys.executable, "-c", READER, tmp_path]
    opened = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
    assert len(opened) == 2 * len(CASES)
    for file, (found, summary) in opened.items():
        original = fits[file.split(".")[0]]
        assert_same(found, figures(original, file.split(".")[0]))
        assert summary == str(original.summary())


def test_every_format_has_its_files():
    versions = range(1, storage.FORMAT_VERSION + 1)
    assert {path.parent.name for path in STORED} == {f"format{n}" for n in versions}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_released_formats_still_open(path):
    name, res = path.name.split(".")[0], load_pickle(path)
    assert_same(figures(res, name), json.loads((path.parent / "figures.json").read_text())[name])
    assert CASES[name].formula in str(res.summary())
    if "bare" in path.name:
        with pytest.raises(PanelDataError, match="remove_data=False"):
            _ = res.resid
    else:
        assert_allclose(res.resid, fit(name).resid, rtol=1e-5, atol=1e-6)
        assert_allclose(quietly(res.model.fit).params, res.params, rtol=1e-5)


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        saved = pickle.dumps(fit("within"))
    with pytest.raises(ValueError, match="Upgrade paneldyn"):
        pickle.loads(saved)
