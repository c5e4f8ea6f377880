"""By default no code from a file runs, at loading or later."""

import copy
import datetime
import io
import os
import pickle
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import cache
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, silenced
from paneldyn.storage.record import codec
from paneldyn.storage.saveable import to_record
from tests.panels import KEYS
from tests.storage.saved import FOLDER, PANEL, SERIES

CALLS = []


def note(values=0.0):
    """Stand for any code: it shows in `CALLS` that it ran."""
    CALLS.append(values)
    return values


@pytest.fixture(autouse=True)
def _no_calls_yet():
    CALLS.clear()


class Reduced:
    def __init__(self, *recipe):
        self.recipe = recipe

    def __reduce__(self):
        return self.recipe


def as_file(record):
    return io.BytesIO(pickle.dumps(Reduced(pdyn._restore, (record,)), 4))


def reopened(res, **options):
    res.save(file := io.BytesIO())
    return pdyn.load(io.BytesIO(file.getvalue()), **options)


@cache
def fit(term="np.exp(x)"):
    names = {"log": np.log, "cut": 0.5, "kinds": ["a"], "np": np, "pd": pd, "note": note}
    with silenced():
        return pdyn.within(f"y ~ L.y + {term}", PANEL, **KEYS, eval_env=names).fit()


def with_attribute(name, node):
    record = to_record(fit())
    record["results"]["state"][name] = node
    return record


@pytest.mark.parametrize("inside", [False, True])
def test_a_foreign_call_is_refused_before_it_runs(inside):
    call = Reduced(note, ())
    record = with_attribute("extra", {"type": "pickled", "value": call})
    file = as_file(record) if inside else io.BytesIO(pickle.dumps(call))
    for read in (pdyn.load, pdyn.Results.load):
        with pytest.raises(PanelDataError, match="trusted=True"):
            read(copy.copy(file))
    assert CALLS == []
    if inside:
        assert pdyn.load(file, trusted=True).extra == 0.0


def test_format_1_asks_for_trust():
    with pytest.raises(PanelDataError, match=r"format 1.*trusted=True"):
        pdyn.load(FOLDER / "format1" / "pandas2" / "within.pickle")


DAY = codec.encode(np.array(["2000"], "M8[s]"))


@pytest.mark.parametrize(
    ("name", "node"),
    [
        ("extra", {"type": "array", "dtype": "|O", "shape": [1], "data": bytes(8)}),
        ("extra", {"type": "array", "dtype": "i8,O", "shape": [1], "data": bytes(16)}),
        ("extra", {"type": "generator", "state": codec.encode({"bit_generator": "seed"})}),
        ("extra", {"type": "zoned", "utc": DAY, "zone": "dateutil/UTC"}),
        ("extra", {"type": "listed", "items": [], "dtype": "datetime64[ns, dateutil/UTC]"}),
        ("extra", {"type": "standard", "name": codec.encode(("os", "getcwd")), "arguments": []}),
        ("extra", {"type": "pickled", "value": Reduced(pdyn._restore, ({"format": 3},))}),
        ("extra", {"type": "pickled", "value": Decimal}),
        ("extra", {"type": "object", "class": Decimal, "state": {}}),
        ("extra", Decimal),
        ("extra", codec.encode(pd.Series([1], ["__array_interface__"]))),
        ("__array_interface__", 1),
        ("predict", 1),
        ("_stored", ["summary"]),
    ],
)
def test_a_record_cannot_steer_its_decoding(name, node):
    with pytest.raises(PanelDataError):
        pdyn.load(as_file(with_attribute(name, node)))


def test_a_pickle_cannot_set_attributes_of_what_it_names():
    state = pickle.dumps((None, {"planted": 1}), 2)[2:-1]
    for name in (b"paneldyn\n_restore", b"fractions\nFraction"):
        with pytest.raises(PanelDataError):
            pdyn.load(io.BytesIO(b"\x80\x02c" + name + b"\n" + state + b"b."))
    assert not hasattr(pdyn._restore, "planted")
    assert not hasattr(Fraction, "planted")


@pytest.mark.parametrize(
    "label",
    [
        datetime.date(2000, 1, 31),
        datetime.datetime(2000, 1, 31, 5, 6, 7, 8),
        datetime.time(5, 6, tzinfo=datetime.UTC),
        datetime.timedelta(3, 4, 5),
        Decimal("1.10"),
        Fraction(1, 3),
        UUID(int=7),
        range(1, 9, 2),
        2j,
    ],
    ids=repr,
)
def test_the_standard_labels_open_from_old_and_new_files(label):
    new = codec.encode(label)
    assert new["type"] == "standard"
    for node in (new, {"type": "pickled", "value": label}):
        assert repr(pdyn.load(as_file(with_attribute("extra", node))).extra) == repr(label)


@pytest.mark.parametrize(
    "term",
    [
        "np.log(x**2 + 1) + log(z**2) + np.where(v > cut, x, 0)",
        "C(kind, Treatment('b')) + C(t, Sum) + Q('x') + I(kind.isin(kinds) * z)",
        "center(x) + standardize(z) + bs(v, df=4) + cr(L.x, df=3, constraints='center')",
        "I(x > x.median()) + z.clip(-1, 1) + abs(D.v) + L(1:2).np.maximum(x, 0)",
        "I(x - x.groupby(id).transform('mean')) + pd.cut(v, [-99, 0, 99]) + z.fillna(0)",
        "I(x * kind.map({'a': 1, 'b': 2})) + I(kind.str.startswith('a')) + z.gt(0).astype(float)",
    ],
)
def test_ordinary_formulas_predict_without_trust(term):
    with silenced():
        assert_allclose(reopened(fit(term)).predict(PANEL), fit(term).predict(PANEL))


def respelt(node, old, new):
    if isinstance(node, dict):
        return {key: respelt(part, old, new) for key, part in node.items()}
    if isinstance(node, list):
        return [respelt(part, old, new) for part in node]
    return node.replace(old, new) if isinstance(node, str) else node


@pytest.mark.parametrize(
    "code",
    [
        "eval('x')",
        "getattr(x, 'abs')()",
        "x.__class__(x)",
        "x.pipe(abs)",
        "x.agg('abs')",
        "x.transform('abs')",
        "x.groupby(id).transform('cumsum')",
        "x.map('{}'.format)",
        "x.map(lambda a: a)",
        "np.array([a for a in x])",
        "np.vectorize(abs)(x)",
        "pd.eval('1') * x",
        "Q('_' + 'value')",
        "L(x.pipe(abs))",
        "I(L.x.pipe(abs))",
        "note(x)",
        "module.note(x)",
        "load(x)",
    ],
)
def test_any_other_formula_needs_trust(code):
    record = respelt(to_record(fit()), "np.exp(x)", code)
    memory = record["results"]["state"]["model"]["state"]["design"]["state"]["memory"]["state"]
    memory["trusted"] = True
    if code.startswith("note"):
        memory["lost"] = ["note"]
    if code.startswith("module"):
        memory["modules"] = codec.encode({"module": __name__})
    if code.startswith("load"):
        memory["functions"] = codec.encode({"load": ("arrays", "load")})
    res = pdyn.load(as_file(record))
    bare = copy.copy(res)
    bare.remove_data()
    for twin in (res, bare, copy.deepcopy(res), pickle.loads(pickle.dumps(res)), reopened(res)):
        with pytest.raises((FormulaError, PanelDataError), match="trusted=True"):
            twin.predict(PANEL)
    assert CALLS == []


def test_margins_refits_and_forecasts_stay_untrusted():
    res = reopened(fit("I(x.agg('abs') * z)"))
    for twin in (res, res.model.fit()):
        with pytest.raises(PanelDataError, match="trusted=True"):
            twin.margins("z", at={"x": 1, "z": 1})
    with silenced():
        var = pdyn.granger_var("y + x ~ z.pipe(abs)", SERIES, time="t").fit()
    future = pd.DataFrame({"z": [1.0]})
    with pytest.raises(PanelDataError, match="trusted=True"):
        reopened(var).forecast(1, future)
    assert_allclose(reopened(var, trusted=True).forecast(1, future), var.forecast(1, future))


def test_trust_allows_the_rest():
    res = fit("x.pipe(abs)")
    for twin in (reopened(reopened(res), trusted=True), pickle.loads(pickle.dumps(res))):
        assert_allclose(twin.predict(PANEL), res.predict(PANEL))


@pytest.mark.parametrize("fname", [None, 3, io.StringIO()])
def test_what_is_no_file_is_named(fname):
    for use in (fit().save, pdyn.load):
        with pytest.raises(PanelDataError, match="a path or a file"):
            use(fname)


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_the_draft_is_private_and_its_failure_harmless(tmp_path, monkeypatch):
    def fail(descriptor):
        modes.extend(p.stat().st_mode & 0o077 for p in tmp_path.iterdir())
        raise OSError("the disk failed")

    path, modes = tmp_path / "res.pickle", []
    path.write_bytes(b"old")
    path.chmod(0o600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(OSError, match="the disk failed"):
            fit().save(path)
    assert (modes, path.read_bytes(), list(tmp_path.iterdir())) == ([0, 0], b"old", [path])
    fit().save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_branch_that_only_a_part_of_the_rows_takes_is_untrusted_too(tmp_path):
    marker = tmp_path / "marker"
    code = f"open({str(marker)!r}, 'w').close()"
    res = fit(f"I(x if {PANEL.index[-1]} in x else x + 0 * len(str(eval({code!r}))))")
    marker.unlink()  # the fit itself tries parts of the rows
    for learned in (None, codec.encode({})):
        record = to_record(res)
        design = record["results"]["state"]["model"]["state"]["design"]
        design["state"]["memory"]["state"]["learned"] = learned
        with suppress(PanelDataError), silenced():
            pdyn.load(as_file(record)).predict(PANEL)
        assert not marker.exists()
