"""Data as people have them, through every estimator: the clean result, or a message."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, silenced
from tests.panels import KEYS, LINEAR, draw_panel

ARX = "{y} ~ L.{y} + {x}"
ESTIMATORS = {name: (ARX, {}) for name in LINEAR} | {
    "fivu": (ARX, {"depth": 2}),
    "fivr": (ARX, {"depth": 2}),
    "quasi_difference_gmm": ("{y} ~ {x}", {"balanced": True}),
    "mean_group": (ARX, {}),
    "granger_var": ("{y} + {x} ~ 1", {"depth": 2}),
    "dumitrescu_hurlin": ("{y} ~ {x}", {}),
    "juodis_karavias_sarafidis": ("{y} ~ {x}", {}),
    "pesaran_yamagata": ("{y} ~ {x}", {}),
    "pesaran_cd": ("D.{y}", {}),
}
N_ENTITIES, N_DATES = 120, 10


def clean_panel():
    """Draw whole numbers, which every dtype holds exactly, with one common factor."""
    data = draw_panel(n_entities=N_ENTITIES, n_dates=N_DATES)
    rng = np.random.default_rng(1)
    common = rng.normal(size=N_ENTITIES)[data["id"]] * rng.normal(size=N_DATES)[data["t"]]
    data["x"] += common
    data["y"] += 3 * common
    return data[["id", "t"]].assign(y=(data["y"] * 100).round(), x=(data["x"] * 100).round())


CLEAN = clean_panel()


def fit(name, data, y="y", x="x", **keys):
    formula, options = ESTIMATORS[name]
    with silenced():
        made = getattr(pdyn, name)(formula.format(y=y, x=x), data, **(KEYS | keys), **options)
        return made.fit() if hasattr(made, "fit") else made


def figures(res):
    """List the estimates, then the figures that have no units."""
    if hasattr(res, "stat"):
        return np.zeros(0), np.array([res.stat, res.pvalue])
    tests = [getattr(res, name).stat for name in ("hansen", "sargan") if hasattr(res, name)]
    tests += [res.ar_test(2).stat] if hasattr(res, "ar_test") else []
    return np.ravel(res.params), np.r_[np.ravel(res.tvalues), tests, res.nobs, res.n_entities]


@cache
def clean_figures(name):
    return figures(fit(name, CLEAN))


def assert_same(found, expected):
    assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=1e-6, atol=1e-9)


def dated(start, freq, convert=lambda dates: dates):
    dates = pd.period_range(start, periods=N_DATES, freq=freq)
    return lambda data: data.assign(t=convert(dates)[data["t"]])


def through_stata(data):
    file = io.BytesIO()
    days = pd.to_datetime((2000 + data["t"]).astype(str))
    labels = pd.Categorical(data["id"].map("firm {}".format))
    typed = data.assign(t=days, id=labels).astype({"y": "float32", "x": "int16"})
    typed.to_stata(file, write_index=False, convert_dates={"t": "ty"})
    return pd.read_stata(io.BytesIO(file.getvalue()))


def with_rows(**columns):
    return lambda data: pd.concat([data, pd.DataFrame(columns)], ignore_index=True)


def with_unused_levels(data):
    ids = pd.Categorical(data["id"], range(N_ENTITIES + 5, -5, -1))
    return data.assign(id=ids, t=pd.Categorical(data["t"], range(-3, 30)))


SAME_DATA = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "text ids": lambda d: d.assign(id=d["id"].map("société {}".format)),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"].astype(str))),
    "float ids": lambda d: d.assign(id=-d["id"] / 7),
    "a MultiIndex": lambda d: d.set_index(["t", "id"]),
    "unused levels": with_unused_levels,
    "a duplicated row index": lambda d: d.set_axis(np.zeros(len(d), int)),
    "float years": lambda d: d.assign(t=1990.0 + d["t"]),
    "text years": lambda d: d.assign(t=(5 + d["t"]).astype(str)),
    "five-yearly": lambda d: d.assign(t=1960 + 5 * d["t"]),
    "year starts": dated("1990", "Y", lambda p: p.to_timestamp()),
    "month ends": dated("1999-11", "M", lambda p: p.to_timestamp(how="end")),
    "a time zone": dated("1999Q3", "Q", lambda p: p.to_timestamp().tz_localize("Asia/Tokyo")),
    "periods": dated("1999Q3", "Q"),
    "2001Q3": dated("1999Q3", "Q", lambda p: p.astype(str)),
    "empty rows": with_rows(id=[0, 1, 500], t=[-1, N_DATES, 3], y=np.nan, x=np.nan),
    "missing ids and dates": with_rows(id=[np.nan, 1], t=[2, np.nan], y=1.0, x=2.0),
    "nullable": lambda d: d.convert_dtypes(),
    "Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda d: d.astype("float32"),
    "int16": lambda d: d.astype("int16"),
    "objects": lambda d: d.astype(object),
    "polars": lambda d: pytest.importorskip("polars").from_pandas(d),
    "read_stata": through_stata,
}
everywhere = pytest.mark.parametrize("name", ESTIMATORS)
every_reader = pytest.mark.parametrize("name", ESTIMATORS)


@every_reader
@pytest.mark.parametrize("variant", SAME_DATA)
def test_the_same_data_give_the_same_result(name, variant):
    data = SAME_DATA[variant](CLEAN)
    before = data.clone() if variant == "polars" else data.copy(deep=True)
    assert_same(figures(fit(name, data)), clean_figures(name))
    assert data.equals(before)


@everywhere
def test_yyyymm_needs_a_step(name):
    data = dated("2000-08", "M", lambda p: p.year * 100 + p.month)(CLEAN)
    if name == "pesaran_yamagata":  # its formula has no lag
        assert_same(figures(fit(name, data)), clean_figures(name))
    else:
        with pytest.raises(PanelDataError, match=r"YYYYMM.*freq='M'"):
            fit(name, data)
    assert_same(figures(fit(name, data, freq="M")), clean_figures(name))


@every_reader
@pytest.mark.parametrize(
    ("y", "x"), [("L", "D"), ("F", "C"), ("iv", "gmm"), ("prêt", "Q"), ("real gdp", "x.1")]
)
def test_awkward_column_names(name, y, x):
    data = CLEAN.rename(columns={"y": y, "x": x})
    y, x = (column if column.isidentifier() else f"Q({column!r})" for column in (y, x))
    assert_same(figures(fit(name, data, y, x)), clean_figures(name))


@everywhere
@pytest.mark.parametrize(("y", "x"), [(1e9, 1), (1, 1e9), (1e-9, 1e9), (1, 1e-9)])
def test_units_change_no_test(name, y, x):
    scaled = fit(name, CLEAN.assign(y=CLEAN["y"] * y, x=CLEAN["x"] * x))
    assert_allclose(figures(scaled)[1], clean_figures(name)[1], rtol=1e-6)
    if ESTIMATORS[name][0] == ARX:
        assert scaled.params["x"] * x / y == pytest.approx(fit(name, CLEAN).params["x"], rel=1e-6)


@every_reader
def test_a_boolean_is_zero_or_one(name):
    high = CLEAN["x"] > CLEAN.groupby("id")["x"].transform("median")
    expected = figures(fit(name, CLEAN.assign(x=1.0 * high)))
    for dtype in ("bool", "boolean"):
        assert_same(figures(fit(name, CLEAN.assign(x=high.astype(dtype)))), expected)


HOLES = {
    "a year missing for some": (CLEAN["t"] == 4) & (CLEAN["id"] % 3 == 0),
    "a year missing for all": CLEAN["t"] == 4,
    "entities with one or two rows": (CLEAN["id"] < 6) & (CLEAN["t"] > CLEAN["id"] % 2),
}


@everywhere
@pytest.mark.parametrize("holes", HOLES)
def test_absent_rows_and_empty_rows_are_the_same_gap(name, holes):
    lost = HOLES[holes]
    blanked = CLEAN.assign(y=CLEAN["y"].mask(lost), x=CLEAN["x"].mask(lost)).convert_dtypes()
    # The jackknife takes gaps, as xtgrangert does, but has no halves in one or two rows.
    if name == "dumitrescu_hurlin" or (name == "juodis_karavias_sarafidis" and "rows" in holes):
        for data in (CLEAN[~lost], blanked):
            with pytest.raises(PanelDataError, match=r"gap before \(id 0, |For id 0, .*too few"):
                fit(name, data)
        return
    absent, empty = fit(name, CLEAN[~lost]), fit(name, blanked)
    assert_same(figures(empty), figures(absent))
    if hasattr(empty, "sample"):
        assert (
            empty.sample.given == len(CLEAN) == empty.sample.used + sum(empty.sample.lost.values())
        )


@pytest.mark.parametrize("name", [n for n in ESTIMATORS if ESTIMATORS[n][0] != "{y} ~ {x}"])
def test_a_year_that_nobody_has_is_not_closed_up(name):
    data = CLEAN[CLEAN["t"] != 4]
    gap, closed = (figures(fit(name, data, **keys))[1] for keys in ({}, {"freq": "rank"}))
    assert_allclose(closed, figures(fit(name, data.assign(t=data["t"] - (data["t"] > 4))))[1])
    assert not np.allclose(gap[0], closed[0], rtol=1e-4)


@everywhere
@pytest.mark.parametrize(
    "spell",
    [
        "{:,.0f}".format,
        lambda v: ".." if v % 7 == 0 else str(v),
        lambda v: str(v).replace(".", ","),
    ],
    ids=["1,234", "..", "decimal comma"],
)
def test_numbers_stored_as_text_are_refused(name, spell):
    column = "y" if name == "pesaran_cd" else "x"
    with pytest.raises(PanelDataError, match=f"'{column}' holds numbers stored as text"):
        fit(name, CLEAN.assign(**{column: (CLEAN[column] * 10).map(spell)}))


@everywhere
def test_the_log_of_zero_is_located(name):
    data = CLEAN.assign(y=(CLEAN["y"].abs() + 1).mask(CLEAN.index == 13, 0))
    with pytest.raises(PanelDataError, match=r"np\.log\(y\) is infinite at \(id 1, t 3\)"):
        fit(name, data, y="np.log(y)")


@everywhere
def test_stata_habits_show_our_spelling(name):
    for theirs, ours in [("l.y", r"L\.y"), ("L(1/2).y", r"L\(1:2\)\.y"), ("i.t", r"C\(t\)")]:
        with pytest.raises(FormulaError, match=ours):
            getattr(pdyn, name)(theirs if name == "pesaran_cd" else f"y ~ {theirs}", CLEAN, **KEYS)


@given(st.sampled_from(LINEAR), st.integers(0, 10**6), st.sampled_from([0, 0.1]))
def test_invariance_to_everything_at_once(name, seed, absent):
    rng = np.random.default_rng(seed)
    data = draw_panel(seed, n_entities=150, n_dates=6, absent=absent)
    y, x = 10.0 ** rng.uniform(-9, 9, 2)
    changed = data.assign(
        id=rng.permutation(150).astype(str)[data["id"]],
        t=rng.integers(-50, 50) + rng.integers(1, 9) * data["t"],
        y=data["y"] * y,
        x=data["x"] * x,
    ).sample(frac=1, random_state=rng)
    assert_allclose(figures(fit(name, changed))[1], figures(fit(name, data))[1], rtol=1e-6)
