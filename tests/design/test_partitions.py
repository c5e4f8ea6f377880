"""However Dask cuts a frame, the fit and the errors are those of all its rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import PanelDataError
from tests.panels import KEYS, draw_panel, quietly

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DATA = draw_panel(n_entities=60, n_dates=6).sort_values(["id", "t"], ignore_index=True)
FORMULA = "y ~ L.y + x + m"


@pytest.fixture(autouse=True)
def local_scheduler():
    with dask.config.set(scheduler="synchronous"):
        yield


def on_dask(data):
    """Put 20 whole entities in each partition, under an index whose divisions are unknown."""
    return dd.from_map(lambda j: data[data["id"] // 20 == j], range(3), meta=data.iloc[:0])


def fit(data, formula=FORMULA, name="within", **options):
    return quietly(getattr(pdyn, name)(formula, data, **KEYS, **options).fit)


def assert_same(res, expected):
    assert_allclose([*res.params, *res.bse], [*expected.params, *expected.bse], rtol=1e-8)
    assert res.sample == expected.sample


def date_means(frame, name):
    options = {} if isinstance(frame, pd.DataFrame) else {"meta": (name, float)}
    return frame.groupby("t")[name].transform("mean", **options)


def merged(frame):
    means = DATA.groupby("t", as_index=False).agg(m=("x", "mean"))
    if isinstance(frame, pd.DataFrame):
        return frame.merge(means, on="t")
    return frame.merge(dd.from_pandas(means, 3), on="t", broadcast=False)


RECUT = {
    "transform": lambda frame: frame.assign(m=date_means(frame, "x")),
    "assign": lambda frame: frame.assign(m=date_means(frame, "z")).assign(m=lambda f: f.z - f.m),
    "merge": merged,
}


@pytest.mark.parametrize("name", ["within", "system_gmm"])
@pytest.mark.parametrize("step", RECUT)
def test_a_column_that_dask_must_align(step, name):
    assert_same(*(fit(RECUT[step](frame), name=name) for frame in (on_dask(DATA), DATA)))


@pytest.mark.parametrize("option", ["weights", "subset"])
def test_a_series_that_dask_must_align(option):
    def fit_with_series(frame):
        values = {"weights": 1 + date_means(frame, "x") ** 2, "subset": date_means(frame, "t") > 1}
        return fit(frame, "y ~ L.y + x", **{option: values[option]})

    assert_same(fit_with_series(on_dask(DATA)), fit_with_series(DATA))


def test_a_series_that_dask_cannot_align_is_refused():
    frame = on_dask(DATA.set_axis(DATA.index % 120))
    with pytest.raises(PanelDataError, match="index repeats its labels"):
        fit(frame, "y ~ x", weights=1 + date_means(frame, "x") ** 2)
    assert_same(fit(merged(frame)), fit(merged(DATA)))


def test_partitions_that_come_to_share_an_entity_are_refused():
    cut = {"rows": 180}

    def part(j):
        return DATA[cut["rows"] :] if j else DATA[: cut["rows"]]

    model = pdyn.within("y ~ L.y + x", dd.from_map(part, range(2), meta=DATA[:0]), **KEYS)
    cut["rows"] = 183
    with pytest.raises(PanelDataError, match="share an id of 'id'"):
        model.fit()


def test_rounding_between_passes_is_no_change():
    factor = [1.0]

    def part(j):
        return DATA[DATA["id"] // 30 == j].assign(x=lambda rows: rows["x"] * factor[0])

    model = pdyn.within("y ~ x", dd.from_map(part, range(2), meta=DATA[:0]), **KEYS)
    factor[0] += 1e-15
    assert_same(model.fit(), fit(DATA, "y ~ x"))


def with_labels(first, others):
    labels = [(first if i < 20 else others) for i in DATA["id"]]
    return DATA.assign(g=[own[t % len(own)] for own, t in zip(labels, DATA["t"], strict=True)])


def test_codes_that_are_figures_in_one_partition_are_categories():
    data = with_labels(["10", "20"], ["a", "b", "c"])
    assert_same(*(fit(frame, "y ~ x + g", "pooled") for frame in (on_dask(data), data)))


def test_a_label_that_one_partition_lacks_can_be_compared():
    data = with_labels(["a", "b"], ["A", "b"])
    assert_same(*(fit(frame, "y ~ x", subset="g != 'A'") for frame in (on_dask(data), data)))


@pytest.mark.parametrize(
    ("data", "formula", "options", "cause"),
    [
        (with_labels(["1,5", "2,5"], ["3,5"]), "y ~ g", {}, "numbers stored as text"),
        (with_labels(["1,5", "2,5"], ["3,5"]), "g ~ x", {}, "numbers stored as text"),
        (with_labels(["North", "South"], ["North "]), "y ~ g", {}, "differ only by"),
        (with_labels(["FY98"], ["FY03"]), "y ~ x", {"subset": "g > 'FY99'"}, "alphabet"),
        (with_labels(["FY98"], ["FY03"]), "y ~ x", {"subset": "g > 'FY1'"}, "alphabet"),
    ],
)
def test_what_all_partitions_show_together_is_refused(data, formula, options, cause):
    for frame in (data, on_dask(data)):
        with pytest.raises(PanelDataError, match=cause):
            fit(frame, formula, **options)


def test_twin_clusters_in_different_partitions_are_refused():
    data = DATA.assign(g=np.where(DATA["id"] == 59, "c0 ", (DATA["id"] // 2).map("c{}".format)))
    with pytest.raises(PanelDataError, match="different clusters"):
        pdyn.within("y ~ x", on_dask(data), **KEYS).fit(cov_type="clustered", clusters="g")
