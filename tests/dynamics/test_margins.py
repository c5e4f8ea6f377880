"""Effects through interactions and powers, against their derivatives written out."""

import io
import itertools

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError
from tests.panels import KEYS, draw_panel

DATA = draw_panel(n_entities=120, absent=0.03).assign(
    g=lambda d: np.array(list("abc"))[d["id"] % 3],
    w=lambda d: np.exp(d["v"] / 3),
    side=lambda d: np.where(d["z"] > 0, "up", "down"),
)


def within(formula, **options):
    return pdyn.within(formula, DATA, **KEYS, **options).fit()


# The formula, the variable, where, and its effect at the same date and in the long run.
CASES = [
    ("L.y + x * z", "x", {"z": 2}, "x + 2 * x:z", "(x + 2 * x:z) / (1 - L.y)"),
    ("x + L.x + I(x**2) + I(x * z)", "x", {"x": 3, "z": -1}, "x + 6 * I(x**2) - I(x * z)", None),
    ("L.y + x + I(x**3)", "x", {"x": 0}, "x", None),
    ("L.y + x + x:L.x", "x", {"x": 2}, "x + 2 * x:L.x", "(x + 4 * x:L.x) / (1 - L.y)"),
    ("L.y + x + x:C(g)", "x", {"g": "b"}, "x + x:C(g)[T.b]", None),
    ("L.y + x:g", "x", {"g": "a"}, "x:g[a]", None),
    ("L.y + side * x", "side", {"x": 2}, "side[T.up] + 2 * side[T.up]:x", None),
    ("L.y + np.log(w) * z", "w", {"w": 4, "z": 1}, "(np.log(w) + np.log(w):z) / 4", None),
    ("L.y + x * np.log(w)", "x", {"w": np.e}, "x + x:np.log(w)", None),
    ("L.y + x * np.log(w)", "x", {"np.log(w)": 2}, "x + 2 * x:np.log(w)", None),
    (
        "L.y + np.log(w) + I(np.log(w)**2)",
        "np.log(w)",
        {"np.log(w)": 2},
        "np.log(w) + 4 * I(np.log(w)**2)",
        None,
    ),
    (
        "L.y + x + L.x * L.z",
        "L.x",
        {"z": 2},
        "L.x + 2 * L.x:L.z",
        "(x + L.x + 2 * L.x:L.z) / (1 - L.y)",
    ),
    ("L.y + x + x:z + x:L.z", "x", {"z": 1, "L.z": 3}, "x + x:z + 3 * x:L.z", None),
    ("L.y + x + D.x:z", "x", {"z": 2}, "x + 2 * D.x:z", "x / (1 - L.y)"),
    ("L.y + x + x:D.z", "x", {"D.z": 2}, "x + 2 * x:D.z", None),
    ("L.y + x + x:I(x > 0)", "x", {"x": 1}, "x + x:I(x > 0)[T.True]", None),
    ("L.y * z + L2.y:z + x", "x", {"z": 2}, "x", "x / (1 - L.y - 2 * L.y:z - 2 * L2.y:z)"),
    ("L.y + I(L.y**2) + x", "x", {"y": 2}, "x", "x / (1 - L.y - 4 * I(L.y**2))"),
    ("L.y * z + x", "L.y", {"z": 2}, "L.y + 2 * L.y:z", None),
]


@pytest.mark.parametrize(("right", "name", "at", "short", "long"), CASES)
def test_a_margin_is_the_derivative(right, name, at, short, long):
    res = within(f"y ~ {right}")
    assert_allclose(res.margins(name, at).iloc[:, :2], res.nlcom(short).iloc[:, :2], rtol=1e-8)
    if long is not None:
        found = res.margins(name, at, long_run=True)
        assert_allclose(found.iloc[:, :2], res.nlcom(long).iloc[:, :2], rtol=1e-8)


@pytest.mark.parametrize(
    "formula", ["y ~ L.y + L.x + center(x) * center(z)", "D.y ~ L.y + D.x + L.x + z + I(x * z)"]
)
@pytest.mark.parametrize("long_run", [False, True])
def test_one_model_has_one_margin(formula, long_run):
    at, plain = {"z": [-1, 0, 2]}, within("y ~ L.y + L.x + x * z")
    found = within(formula).margins("x", at, long_run=long_run)
    assert list(found.index) == at["z"]
    assert_allclose(found, plain.margins("x", at, long_run=long_run), rtol=1e-6)


def test_a_spline_has_the_slope_of_its_predictions():
    res = within("y ~ bs(x, df=5)")
    ends = [res.predict(DATA.head(1).assign(x=x)).iloc[0] for x in (0.499, 0.501)]
    assert_allclose(res.margins("x", {"x": 0.5})["estimate"], np.diff(ends) / 0.002, rtol=1e-5)


def test_what_is_not_set_is_at_its_mean_in_the_sample():
    res = within("y ~ x + z + x:z + x:v + x:g", subset="t > 2")
    rows = DATA.query("t > 2")
    shares = rows["g"].value_counts(normalize=True)
    text = f"x + x:z + {rows['v'].mean()} * x:v + {shares['b']} * x:g[T.b]"
    found = res.margins("x", {"z": 1})
    assert_allclose(found, res.nlcom(f"{text} + {shares['c']} * x:g[T.c]"))
    assert f"v = {rows['v'].mean():.4g}" in found.columns.name

    file = io.BytesIO()
    res.save(file, remove_data=True)
    bare, at = pdyn.load(io.BytesIO(file.getvalue())), {"z": [0, 1], "v": 2, "g": ["a", "c"]}
    assert bare.margins("x", at).equals(res.margins("x", at))
    assert list(bare.margins("x", at).index[1]) == [0, 2, "c"]
    with pytest.raises(FormulaError, match=r"depends on v.*in at="):
        bare.margins("x", {"z": 1, "g": "a"})


@pytest.mark.parametrize(
    ("right", "name", "at", "words"),
    [
        ("x * z", "v", {"z": 1}, "effect of 'v'"),
        ("x * z", "x", {"zz": 1}, "cannot set 'zz'"),
        ("x * z", "x", {"z": []}, "values for z"),
        ("x * z", "x", {"z": [1, np.nan]}, "values for z"),
        ("x * z", "x", {"z": "high"}, "z is a number"),
        ("x * z", "x", {"z": range(10**9)}, "more than 10,000 points"),
        ("x + x:g", "x", {"g": "d"}, "no level 'd'"),
        ("x + x:C(g, Sum)", "x", {"g": "a"}, "as dummies"),
        ("x + x:g", "g", {"x": 1}, "3 levels"),
        ("L.x * z", "x", {"z": 1}, "no effect at the same date"),
        ("np.log(w)", "w", {"w": [1, -1]}, "at point 2"),
        ("x + I(x > 0)", "x", {"x": 0}, "jumps"),
        ("np.log(w) + w:z", "np.log(w)", {"z": 1}, "Ask for the effect of w"),
        ("np.log(w) + w", "w", {"np.log(w)": 1}, "fixed by at="),
        ("I(np.log(w)**2) + np.log(w)", "np.log(w)", {"w": 2}, r"depends on np.log\(w\)"),
    ],
)
def test_bad_margins_are_named(right, name, at, words):
    with pytest.raises(ValueError, match=words):
        within(f"y ~ {right}").margins(name, at)


def test_several_variables_and_a_generator():
    res = within("y ~ L.y + x * z")
    table = res.margins(["x", "z"], {"x": (value for value in (0, 1)), "z": 2})
    for name in ("x", "z"):
        assert_allclose(table.loc[name], res.margins(name, {"x": [0, 1], "z": 2}))
    assert list(res.margins(["x", "z"]).index) == ["x", "z"]
    with pytest.raises(ValueError, match="more than"):
        res.margins("x", {"z": itertools.count()})


@pytest.mark.parametrize("origin", [2_000, 1e6])
@pytest.mark.parametrize("term", ["bs(u, df=5)", "cr(u, df=4, constraints='center')"])
def test_a_splines_slope_does_not_depend_on_the_origin(term, origin):
    def margins(shift):
        res = pdyn.within(f"y ~ L.y + {term}", DATA.assign(u=DATA["x"] + shift), **KEYS).fit()
        return res.margins("u", {"u": np.array([-1.0, 0.3, 1.0]) + shift})

    assert_allclose(margins(origin).iloc[:, :2], margins(0).iloc[:, :2], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")
@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "x.groupby(t).transform('mean')",
        "np.minimum(x, np.nanmax(x) - 1).rank(pct=True)",
    ],
)
def test_a_term_that_reads_other_rows_has_no_margin(term):
    with pytest.raises(FormulaError, match="other rows"):
        within(f"y ~ L.y + x + z:{term}").margins("z", {"x": [0, 1]})


def test_a_long_run_margin_says_where_there_is_none():
    res = within("y ~ L.y * z + x")
    far = round(2 / res.params["L.y:z"])
    table = res.margins("x", {"z": [0, far]}, long_run=True)
    assert table["estimate"].isna().tolist() == [False, True]
    assert "not stable" in table.columns.name
    with pytest.raises(FormulaError, match="only by its changes"):
        within("y ~ L.y + D.x").margins("x", long_run=True)


@pytest.mark.parametrize("at", [{"g": ["a", "b"], "z": 0}, {"z": range(-3, 4), "g": ["a", "c"]}])
def test_the_plot_draws_the_margins(at):
    res = within("y ~ L.y + x * z + x:g")
    figure = pdyn.plots.margins(res, "x", at, long_run=True)
    figure.canvas.draw()
    drawn = np.array([line.get_ydata() for line in figure.axes[0].lines[:-1]])
    assert_allclose(drawn.T.ravel(), res.margins("x", at, long_run=True)["estimate"])
    assert figure.axes[0].get_xlabel() == next(iter(at))
    plt.close(figure)
