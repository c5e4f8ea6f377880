"""Saved results open whole: in another process, and from every released format."""

import copy
import datetime
import io
import json
import os
import pickle
import pickletools
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose
from statsmodels.iolib import load_pickle

import paneldyn as pdyn
from paneldyn.errors import PanelDataError, PanelWarning
from paneldyn.storage import migrations
from paneldyn.storage.record import _CLASSES, codec
from paneldyn.storage.saveable import to_record
from tests.panels import KEYS, quietly
from tests.storage import saved
from tests.storage.corrected import CORRECTED, WITHOUT_FIRST_EFFECT
from tests.storage.every_figure import every_figure
from tests.storage.saved import CASES, FOLDER, PANEL, figures, layout

ROOT = Path(__file__).parents[2]
# Format 1 holds pandas' own objects, which an older pandas cannot read.
STORED = [
    path
    for path in sorted(FOLDER.rglob("*.pickle"))
    if not (path.parent.name.startswith("pandas3") and pd.__version__ < "3")
]
READER = """
import json, pathlib, pickle, sys
from tests.storage.saved import figures
fits = {path.name: pickle.loads(path.read_bytes()) for path in pathlib.Path(sys.argv[1]).iterdir()}
print(json.dumps({k: [figures(v, k.split('.')[0]), str(v)] for k, v in fits.items()}))
"""


def load(path):
    return pdyn.load(path, trusted="format1" in Path(path).parts)


fit = cache(saved.fit)  # no test here changes a fit


def assert_same(found, expected):
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)


def test_every_estimator_opens_in_another_process(tmp_path):
    # One case of each estimator. The stored files, which another process wrote, hold all cases.
    names = {case.estimator: name for name, case in CASES.items()}.values()
    fits = {name: fit(name) for name in names}
    for name, res in fits.items():
        res.save(tmp_path / f"{name}.whole")
        res.save(tmp_path / f"{name}.bare", remove_data=True)
    command = [sys.executable, "-c", READER, tmp_path]
    opened = json.loads(subprocess.check_output(command, cwd=ROOT))
    assert len(opened) == 2 * len(fits)
    for file, (found, summary) in opened.items():
        original = fits[file.split(".")[0]]
        assert_same(found, figures(original, file.split(".")[0]))
        if file not in ("mean_group.bare", "seasons.bare"):  # whose warnings quote ids
            assert summary == str(original.summary())


def test_every_format_has_its_files():
    versions = range(1, migrations.FORMAT_VERSION + 1)
    assert {path.name for path in FOLDER.iterdir()} == {f"format{n}" for n in versions}


@pytest.mark.parametrize("path", STORED, ids=lambda path: str(path.relative_to(FOLDER)))
def test_released_formats_still_open(path):
    name, res = path.name.split(".")[0], load(path)
    expected = json.loads((path.parent / "figures.json").read_text())[name]
    if name == "trends":  # see CORRECTED
        assert np.isnan(figures(res, name)["long_run"][:3]).all()
        del expected["long_run"]
    if res.use_t and scipy.__version__.startswith("1.11.") and "long_run" in expected:
        del expected["long_run"]  # its Student's quantile has 8 digits; the next test allows for it
    if name in WITHOUT_FIRST_EFFECT and "predict" in expected:  # see CORRECTED
        is_known = ~np.isnan(figures(res, name)["predict"])
        assert is_known.any()
        expected["predict"] = np.where(is_known, expected["predict"], np.nan)
    assert_same(figures(res, name), expected)
    assert CASES[name].formula in str(res.summary(details=True))
    if path.parent.name != f"format{migrations.FORMAT_VERSION}":
        assert_same(figures(pickle.loads(pickle.dumps(res)), name), expected)
    if name in ("projections", "shocks", "events"):  # they have no residuals
        return
    if "bare" in path.name:
        with pytest.raises(PanelDataError, match="remove_data=False"):
            _ = res.resid
    # Today's nonlinear fit centres the moments, and today's FIVR has another weight.
    elif name == "nonlinear" or CASES[name].estimator == "fivr":
        assert list(res.resids.index) == list(fit(name).resids.index)
    else:
        fresh = fit(name)
        assert_allclose(res.resid, fresh.resid, rtol=1e-5, atol=1e-6)
        assert list(res.resids.index) == list(fresh.resids.index)
        if "clusters" not in CASES[name].fit:
            assert_allclose(quietly(res.model.fit, **CASES[name].fit).params, res.params, rtol=1e-5)


@pytest.mark.parametrize("path", STORED, ids=lambda path: str(path.relative_to(FOLDER)))
def test_released_formats_give_every_figure(path):
    stored = json.loads((path.parent / "every_figure.json").read_text())
    expected, found = stored[path.name.split(".")[0]], every_figure(load(path))
    for name in stored[path.stem].split() if "bare" in path.name else expected:
        if name not in CORRECTED and f"{path.name.split('.')[0]}: {name}" not in CORRECTED:
            assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("folder", [f"format{n + 1}" for n in range(1, migrations.FORMAT_VERSION)])
def test_pickle_and_statsmodels_open_them_too(folder):
    path = FOLDER / folder / "system_gmm.pickle"
    for res in (load_pickle(path), pickle.loads(path.read_bytes()), pdyn.GMMResults.load(path)):
        assert res.params.equals(load(path).params)
    expected = json.loads((FOLDER / folder / "figures.json").read_text())
    for path in (FOLDER / folder).glob("*.pickle"):
        name = path.name.split(".")[0]
        assert_allclose(np.ravel(load_pickle(path).bse), expected[name]["bse"], rtol=1e-9)


def test_what_is_saved_changes_only_with_the_version():
    """If this fails, raise the version, add a migration, and store that version's files."""
    folder = FOLDER / f"format{migrations.FORMAT_VERSION}"
    stored = layout(load(folder / f"{name}.pickle") for name in CASES)
    assert layout(map(fit, CASES)) == stored


@pytest.mark.parametrize("folder", ["format1/pandas2", "format2"])
def test_what_an_older_file_lacks_has_a_default(folder):
    names = [name for name in CASES if (FOLDER / folder / f"{name}.pickle").exists()]
    migrated = layout(load(FOLDER / folder / f"{name}.pickle") for name in names)
    today = layout(map(fit, names))
    for name in migrated.keys() & today.keys():
        assert migrated[name] <= today[name], name
        assert [a for a in today[name] - migrated[name] if not hasattr(_CLASSES[name], a)] == []


@pytest.mark.parametrize("name", CASES)
def test_a_file_names_one_function_and_no_class(name):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, member):
            named.append((module, member))
            return super().find_class(module, member)

    named, file, res = [], io.BytesIO(), copy.copy(fit(name))
    figures(res, name)  # whatever was computed since the fit must stay out
    if isinstance(res, pdyn.VARResults):
        quietly(res.irf, 2, reps=3, seed=0)
    res.save(file)
    Recorder(io.BytesIO(file.getvalue())).load()
    assert named == [("paneldyn", "_restore")]
    assert max(opcode.proto for opcode, _, _ in pickletools.genops(file.getvalue())) == 4


WITHOUT = """
import json, sys
sys.modules.update(pyarrow=None, **({"pytz": None} if sys.argv[1] == "3" else {}))
import paneldyn as pdyn
from tests.storage.saved import figures
for path in sys.argv[2:]:
    res = pdyn.load(path, trusted="format1" in path)
    print(json.dumps(figures(res, path.split("/")[-1].split(".")[0])))
"""


def test_files_open_without_the_libraries_that_held_their_labels(tmp_path):
    paths = [p for p in STORED if p.parent.name == "pandas3-arrow" or p.name.startswith("zone")]
    for name in ("text_ids", "text_dates", "zone"):
        paths.append(tmp_path / f"{name}.pickle")
        fit(name).save(paths[-1])
    command = [sys.executable, "-c", WITHOUT, pd.__version__[0], *map(Path.as_posix, paths)]
    lines = subprocess.check_output(command, cwd=ROOT).splitlines()
    for path, line in zip(paths, lines, strict=True):
        assert_same(json.loads(line), figures(load(path), path.name.split(".")[0]))


def test_the_version_is_read_before_anything_else():
    later = {"format": migrations.FORMAT_VERSION + 1, "results": {"type": "something new"}}

    class Later:
        def __reduce__(self):
            return pdyn._restore, (later,)

    for read in (pickle.load, pdyn.load):
        with pytest.raises(ValueError, match="Upgrade paneldyn"):
            read(io.BytesIO(pickle.dumps(Later())))
    record = to_record(fit("within"))
    record["results"]["class"] = "ResultsOfALaterEstimator"
    with pytest.raises(PanelDataError, match="Upgrade paneldyn"):
        pdyn._restore(record)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: content[: len(content) // 2], "cut short"),
        (lambda content: b"", "cut short"),
        (lambda content: b"firm,year,n\n1,1977,0.5\n", "another kind of file"),
        (lambda content: b"country,year\nPeru,1977\n", "another kind of file"),
        (lambda content: b"PK\x03\x04" + content, "another kind of file"),
        (lambda content: pickle.dumps({"params": 1}), "holds a dict"),
    ],
)
def test_a_cut_or_foreign_file_is_named(tmp_path, spoil, message):
    path = tmp_path / "res.pickle"
    fit("within").save(path)
    path.write_bytes(spoil(path.read_bytes()))
    for read in (pdyn.load, pdyn.LinearResults.load):
        with pytest.raises(PanelDataError, match=f"res.pickle.*{message}"):
            read(path)


@pytest.mark.skipif(find_spec("resource") is None, reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_old_file_whole(tmp_path):
    import resource

    path = tmp_path / "res.pickle"
    path.write_bytes(b"old")
    res, limits = fit("within"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            res.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_saving_keeps_links_and_modes(tmp_path):
    res, target, link = fit("within"), tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    res.save(link)
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o600)
    assert pdyn.load(target).params.equals(res.params)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        res.save(tmp_path / "nowhere" / "res.pickle")
    with pytest.raises(FileNotFoundError):
        pdyn.load(tmp_path / "absent")


def test_a_temporary_file_can_be_read_through_its_handle(tmp_path):
    with (tmp_path / "open").open("w+b") as file:
        fit("within").save(file.name)
        assert pickle.load(file).params.equals(fit("within").params)


def test_what_users_attach_to_results_comes_back_or_is_named():
    res = copy.deepcopy(fit("within"))
    res.masked, res.records = np.ma.masked_invalid([1.0, np.nan]), PANEL[["id", "y"]].to_records()
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.masked.tolist() == [1.0, None]
    assert_allclose(loaded.records["y"], PANEL["y"])
    res.model.results = res
    with pytest.raises(PanelDataError, match="refers back to them"):
        res.save(io.BytesIO())


def test_a_deep_copy_of_a_model_keeps_its_frame():
    model = pdyn.within("y ~ np.exp(x)", PANEL, **KEYS)
    fits = (m.fit(cov_type="clustered", clusters="group") for m in (model, copy.deepcopy(model)))
    assert_allclose(*(res.bse for res in fits))


@pytest.mark.skipif(pd.__version__ >= "3", reason="needs an older pandas than wrote the file")
def test_a_file_of_a_later_pandas_says_so():
    with pytest.raises(PanelDataError, match="later pandas"):
        load(FOLDER / "format1" / "pandas3" / "text_ids.pickle")


# pandas 2.2 cannot use the other zones of dateutil 4.
DATEUTIL = "dateutil/Asia/Tokyo" if pd.__version__ >= "3" else "dateutil/UTC"
DAYS = pd.date_range("2020-03-27", periods=4)
LABELS = [
    pd.Index(["a", "é", ""], name=("odd", 1)),
    pd.Index([1, "a", (2, 3)], dtype=object, tupleize_cols=False),
    pd.Index([3, None, 5], dtype="Int64"),
    pd.Index(["a", None], dtype="string"),
    pd.Index(np.array([1, 2], np.uint8)),
    pd.Index([True, False]),
    pd.Index([datetime.date(2000, 1, 31)]),
    pd.Index([], dtype=object),
    pd.RangeIndex(2, 20, 3),
    pd.CategoricalIndex(["b", "a"], ["b", "a", "c"], ordered=True),
    pd.MultiIndex.from_product([["a", "b"], DAYS], names=["id", None]),
    pd.period_range("2001Q1", periods=3, freq="Q-NOV"),
    pd.period_range("2001", periods=3, freq="2W"),
    pd.interval_range(0, 3),
    pd.to_timedelta([1, 2], "h"),
    DAYS.as_unit("s"),
    *(DAYS.tz_localize(zone) for zone in ("UTC", "Europe/Paris", DATEUTIL, "+05:30")),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda labels: str(labels.dtype))
def test_labels_of_any_type_come_back(labels):
    frame = pd.DataFrame({"x": np.arange(len(labels)), "y": 1.5}, labels)
    value = [labels, frame, frame["x"], list(labels), {1: {np.float32(2)}, (2,): None}]
    index, table, series, items, nested = codec.decode(codec.encode(value))
    assert list(map(str, index)) == list(map(str, items)) == list(map(str, labels))
    assert (index.names, index.dtype.kind) == (labels.names, labels.dtype.kind)
    assert table.reset_index(drop=True).equals(frame.reset_index(drop=True))
    assert (series.name, len(series.index), nested) == ("x", len(labels), value[-1])


@pytest.mark.parametrize("seed", [np.int64(1), np.random.default_rng(1), np.random.SeedSequence(1)])
def test_any_seed_is_saved_without_naming_numpy(seed):
    res = pdyn.dfiv("y ~ x | exog(x)", PANEL, **KEYS).fit(cov_type="bootstrap", reps=3, seed=seed)
    content = pickle.dumps(res)
    assert b"numpy" not in content
    assert type(pickle.loads(content).settings.covariance.seed) is type(seed)


def test_copies_keep_the_callers_functions_and_leave_the_original():
    def twice(values):
        return 2 * values

    res = pdyn.within("y ~ twice(x)", PANEL, **KEYS).fit()
    for twin in (copy.copy(res), copy.deepcopy(res)):
        twin.remove_data()
        assert twin.predict(PANEL).equals(res.predict(PANEL))
    assert len(res.resid) == res.nobs


def test_a_long_run_that_was_saved_wrong_says_so():
    res = load(FOLDER / "format1" / "corrected" / "error_correction.saved")
    with pytest.warns(PanelWarning, match="so they are wrong"):
        assert list(res.long_run().index) == ["L.x", "D.x"]
    assert "so they are wrong" in " ".join(str(res.summary()).split())
    assert list(res.long_run(method="ratio_of_means").index) == ["x"]
    # Its residuals still come from the averages that it was fitted with.
    assert_allclose((res.resid**2).sum(), 60.68994580467897)
