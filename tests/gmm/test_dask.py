"""A fit on Dask equals the one in memory."""

import os
import pickle
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy import log
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError
from tests.panels import KEYS, LINEAR, draw_panel, figures_of, quietly

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FORMULA = "y ~ L.y + x + z + C(kind) + TimeEffects | endog(x) + exog(z + C(kind))"


@pytest.fixture(autouse=True)
def local_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    """The first entities lack a date and a category, and the last have no category at all."""
    data = draw_panel(n_entities=240, absent=0.05, missing=0.02)
    data["kind"] = np.random.default_rng(1).choice(["a", "b", "c"], len(data))
    data["kind"] = data["kind"].mask(data["id"] >= 225)
    early = data["id"] < 90
    return data[~(early & ((data["t"] == 0) | (data["t"] == 6) | (data["kind"] == "a")))]


def pieces(data, order):
    if order == "whole entities":
        return [rows for _, rows in data.groupby(data["id"] // 75)]
    data = data.sample(frac=1, random_state=0) if order == "shuffled" else data
    cuts = [0, 200, 200, 701, len(data)]
    return [data.iloc[start:stop] for start, stop in pairwise(cuts)]


def on_dask(parts):
    return dd.from_map(lambda number: parts[number], range(len(parts)), meta=parts[0].iloc[:0])


def assert_same(res, expected):
    assert list(res.params.index) == list(expected.params.index)
    assert_allclose(figures_of(res), figures_of(expected), rtol=1e-9, atol=1e-11)
    assert res.sample == expected.sample


def both_fits(name, formula, parts, keys=KEYS, **options):
    return [
        quietly(getattr(pdyn, name)(formula, frame, **keys).fit, **options)
        for frame in (on_dask(parts), pd.concat(parts))
    ]


@pytest.mark.parametrize("name", LINEAR)
def test_every_linear_estimator(name, data):
    formula = FORMULA.split("|")[0] if name == "within" else FORMULA
    res, expected = both_fits(name, formula, pieces(data, "whole entities"))
    assert_same(res, expected)
    assert str(res.summary(details=True)) == str(expected.summary(details=True))


@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_entities_that_span_partitions(order, data):
    data = data.assign(id=data["id"].map("firm {}".format).mask(data.index % 97 == 0))
    assert_same(*both_fits("system_gmm", "y ~ L.y + np.exp(L.z) + kind", pieces(data, order)))


def test_ids_that_are_integers_in_one_partition_and_floats_in_another(data):
    first, *rest = pieces(data, "shuffled")
    assert_same(*both_fits("dfgmm", "y ~ L.y + x", [first.astype({"id": float}), *rest]))


def test_entity_in_the_index_and_quarters(data):
    data = data.assign(t=pd.Period("2001Q3") + data["t"].to_numpy()).set_index("id")
    assert_same(*both_fits("dfiv", "y ~ L.y + x + TimeEffects", pieces(data, "sorted")))


def test_a_date_absent_from_one_partition_is_a_gap_there(data):
    parts = pieces(data, "whole entities")
    parts[1] = parts[1][parts[1]["t"] % 2 == 0]
    assert_same(*both_fits("difference_gmm", "y ~ L.y + x", parts))


def test_clusters(data):
    parts = pieces(data.assign(group=data["id"] % 70), "whole entities")
    options = {"cov_type": "clustered", "clusters": "group"}
    assert_same(*both_fits("dfgmm", "y ~ L.y + x", parts, steps=2, **options))
    with pytest.raises(PanelDataError, match="must nest entities"):
        both_fits("dfgmm", "y ~ L.y + x", parts, cov_type="clustered", clusters="t")


def test_results_predict_and_save_but_hold_no_rows(data):
    res, expected = both_fits("system_gmm", FORMULA, pieces(data, "whole entities"))
    saved = pickle.dumps(res)
    assert b"dask" not in saved
    loaded = pickle.loads(saved)
    assert str(loaded.summary(details=True)) == str(expected.summary(details=True))
    assert_allclose(loaded.diff_hansen(), expected.diff_hansen(), rtol=1e-7)
    assert_allclose(loaded.predict(data), expected.predict(data), rtol=1e-9)
    for needs_rows in (lambda: res.resid, partial(res.model.fit, cov_type="bootstrap")):
        with pytest.raises(PanelDataError, match="on Dask"):
            needs_rows()


def test_elementwise_expressions_and_the_callers_constants(data):
    shift = 10
    formula = "y ~ L.y + log(x + shift) + I(z > 0) + np.abs(L.v):x + I(v.fillna(0))"
    fits = [
        pdyn.within(formula, frame, **KEYS, eval_env={"log": log, "shift": shift}).fit()
        for frame in (on_dask(pieces(data, "whole entities")), data)
    ]
    assert_same(*fits)


@pytest.mark.parametrize(
    "term", ["center(x)", "I(x - x.mean())", "I(x / np.max(x))", "L.own(x)", "I(x - x[0])", "array"]
)
def test_terms_that_look_across_partitions_are_refused(term, data):
    names = {"own": lambda x: x - x.mean(), "array": np.ones(len(data))}
    with pytest.raises(FormulaError, match="other partitions"):
        pdyn.dfiv(f"y ~ L.y + {term}", on_dask(pieces(data, "sorted")), **KEYS, eval_env=names)


def test_mistakes_are_named_as_in_memory(data):
    frame = on_dask(pieces(data, "whole entities"))
    with pytest.raises(FormulaError, match="Did you mean 'kind'"):
        pdyn.dfiv("y ~ L.y + kinds", frame, **KEYS)
    with pytest.raises(PanelDataError, match="Duplicate"):
        pdyn.dfiv("y ~ L.y", on_dask([data, data.iloc[:1]]), **KEYS)
    with pytest.raises(PanelDataError, match=r"L9\.y is never known"):
        pdyn.dfiv("y ~ L9.y", frame, **KEYS)
    with pytest.raises(PanelDataError, match="entity= and time="):
        pdyn.dfiv("y ~ L.y", frame)


@pytest.mark.parametrize(
    "name",
    ["fivu", "fivr", "quasi_difference_gmm", "mean_group", "granger_var", "dumitrescu_hurlin"],
)
def test_other_estimators_say_that_they_cannot(name, data):
    with pytest.raises(PanelDataError, match="Only the linear GMM estimators run on Dask"):
        getattr(pdyn, name)("y ~ x", on_dask([data]), **KEYS)


def die_once(fuse, frame):
    """End this worker's process, the first time that it gets here after `fuse` is lit."""
    try:
        os.remove(fuse)
    except FileNotFoundError:
        return frame
    os._exit(1)


@pytest.mark.slow
def test_on_a_cluster_from_parquet_files_with_a_worker_lost(data, tmp_path):
    for layout in ("sorted", "whole entities"):
        (tmp_path / layout).mkdir()
        for number, part in enumerate(pieces(data, layout)):
            if len(part):
                part.astype({"kind": "string"}).to_parquet(tmp_path / layout / f"{number}.parquet")
    assert set(pieces(data, "sorted")[0]["id"]) & set(pieces(data, "sorted")[2]["id"])
    expected = quietly(pdyn.system_gmm(FORMULA, data, **KEYS).fit)
    setup = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "silence_logs": 50}
    with (
        distributed.LocalCluster(dashboard_address=None, **setup) as cluster,
        distributed.Client(cluster) as client,
    ):
        split = pdyn.system_gmm(FORMULA, dd.read_parquet(tmp_path / "sorted"), **KEYS)
        assert_same(quietly(split.fit), expected)

        fuse, files = tmp_path / "fuse", dd.read_parquet(tmp_path / "whole entities")
        fragile = files.map_partitions(partial(die_once, fuse), meta=files.dtypes.to_dict())
        model = pdyn.system_gmm(FORMULA, fragile, **KEYS)
        before = set(client.nthreads())
        fuse.touch()
        assert_same(quietly(model.fit), expected)
        assert not fuse.exists()
        assert before - set(client.nthreads())
        # The lost worker also held some of the shuffled partitions.
        assert_same(quietly(split.fit), expected)


def counting(parts, reads):
    def read(number):
        reads.append(number)
        return parts[number]

    return dd.from_map(read, range(len(parts)), meta=parts[0].iloc[:0])


@pytest.mark.parametrize(("collapse", "passes"), [(False, 2), (None, 3)])
def test_a_model_reads_each_partition_twice_and_once_more_for_the_means(collapse, passes):
    data, reads = draw_panel(n_entities=150), []
    data["kind"] = np.where(data["x"] > 0, "a", "b")
    frame = counting(pieces(data, "whole entities"), reads)
    pdyn.system_gmm("y ~ L.y + x + kind + TimeEffects", frame, **KEYS, collapse=collapse)
    assert reads.count(0) == passes


CHANGES = {
    "one value": lambda rows: rows.assign(x=rows["x"].mask(rows.index == rows.index[3], 0.5)),
    "the same values on other rows": lambda rows: rows.assign(x=rows["x"].to_numpy()[::-1]),
    "a row less": lambda rows: rows.iloc[1:],
    "a new date": lambda rows: rows.assign(t=rows["t"] + 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_data_that_change_between_passes_are_noticed(change):
    parts = pieces(draw_panel(n_entities=150), "whole entities")
    model = pdyn.difference_gmm("y ~ L.y + x", counting(parts, []), **KEYS)
    parts[1] = CHANGES[change](parts[1])
    with pytest.raises(PanelDataError, match="is not what it was in an earlier pass"):
        model.fit().summary()


@pytest.mark.parametrize("name", ["within", "dfgmm", "system_gmm"])
@pytest.mark.parametrize("subset", ["t >= 3 and `z` > @lowest", "id in [1, 2] or id > 80"])
def test_a_subset(name, subset, data):
    formula = FORMULA.split("|")[0] if name == "within" else FORMULA
    options = KEYS | {"subset": subset, "eval_env": {"lowest": -1.5}}
    res, expected = both_fits(name, formula, pieces(data, "whole entities"), options)
    assert_same(res, expected)
    with pytest.raises(PanelDataError, match="on Dask"):
        _ = res.sample.mask


def test_a_subset_that_looks_at_other_rows_must_be_a_series(data):
    frame = on_dask(pieces(data, "whole entities"))
    for query in ("z > z.mean()", "z in x"):
        with pytest.raises(PanelDataError, match="not known to work row by row"):
            pdyn.within("y ~ x", frame, **KEYS, subset=query)
    res = pdyn.within("y ~ x", frame, **KEYS, subset=frame["z"] > frame["z"].mean()).fit()
    assert_same(res, pdyn.within("y ~ x", data, **KEYS, subset="z > z.mean()").fit())


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_counts_the_partitions_read(data, progress, monkeypatch, capsys):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0)
    parts = pieces(data, "whole entities")
    model = pdyn.system_gmm("y ~ L.y | gmm(y, 2, 3)", on_dask(parts), **KEYS)
    quietly(model.fit, progress=progress)
    shown = capsys.readouterr().err
    assert f"partitions read: {3 * len(parts)}it" in shown if progress else not shown
