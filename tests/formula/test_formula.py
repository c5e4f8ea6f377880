"""The formula language, against columns that are built by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import FormulaError, PanelDataError, PanelWarning
from paneldyn.formula import parse
from tests.panels import FIRMS, KEYS, draw_panel, figures_of, quietly, textbook


@pytest.fixture(scope="module")
def data():
    data = draw_panel(absent=0.15, missing=0.05).sample(frac=1, random_state=0)
    return data.assign(g=np.where(data["v"] > 0, "up", "down"), **{"odd name": data["z"]})


def lag(data, values, count):
    """Look up (entity, date - count)."""
    series = pd.Series(np.asarray(values), pd.MultiIndex.from_frame(data[["id", "t"]]))
    return series.reindex(list(zip(data["id"], data["t"] - count, strict=True))).to_numpy()


def cube(values):
    return values**3


TERMS = {
    "L.x": ("L.x", lambda d: lag(d, d.x, 1)),
    "L1.x": ("L.x", lambda d: lag(d, d.x, 1)),
    "L(x)": ("L.x", lambda d: lag(d, d.x, 1)),
    "L.L.x": ("L2.x", lambda d: lag(d, d.x, 2)),
    "F.x": ("F.x", lambda d: lag(d, d.x, -1)),
    "D.x": ("D.x", lambda d: d.x - lag(d, d.x, 1)),
    "D2.x": ("D2.x", lambda d: d.x - 2 * lag(d, d.x, 1) + lag(d, d.x, 2)),
    "L.D.x": ("LD.x", lambda d: lag(d, d.x, 1) - lag(d, d.x, 2)),
    "DL.x": ("LD.x", lambda d: lag(d, d.x, 1) - lag(d, d.x, 2)),
    "L(np.exp(x), 2)": ("L2.np.exp(x)", lambda d: lag(d, np.exp(d.x), 2)),
    "D(np.exp(x))": ("D.np.exp(x)", lambda d: np.exp(d.x) - lag(d, np.exp(d.x), 1)),
    "np.exp(L(x, 1))": ("np.exp(L.x)", lambda d: lag(d, np.exp(d.x), 1)),
    "I(x**2)": ("I(x ** 2)", lambda d: d.x**2),
    "L.x:z": ("L.x:z", lambda d: lag(d, d.x, 1) * d.z),
    'L.Q("odd name")': ("L.Q('odd name')", lambda d: lag(d, d.z, 1)),
    "cube(L.x)": ("cube(L.x)", lambda d: lag(d, d.x, 1) ** 3),
    "center(L.x)": ("center(L.x)", lambda d: lag(d, d.x, 1) - np.nanmean(lag(d, d.x, 1))),
    "L.C(g)": ("L.C(g)[T.up]", lambda d: lag(d, 1.0 * (d.g == "up"), 1)),
    "I(L.x > 0)": ("I(L.x > 0)[T.True]", lambda d: lag(d, np.heaviside(d.x, 0), 1)),
    "np.where(x > 0, 1, 0)": ("np.where(x > 0, 1, 0)", lambda d: np.heaviside(d.x, 0)),
    "I(x.fillna(0))": ("I(x.fillna(0))", lambda d: d.x.fillna(0)),
}


@pytest.mark.parametrize("term", TERMS)
def test_terms_follow_the_calendar_and_carry_missing_values(term, data):
    name, by_hand = TERMS[term]
    design = pdyn.within(f"y ~ {term} + v", data, **KEYS).design
    assert design.regressors == [name, "v"]
    assert_allclose(design.panel.to_rows(design.grids[name]), by_hand(data))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("L(1:3).y - L2.y", "L.y + L3.y"),
        ("L.y + L1.y + L(y, 1)", "L.y"),
        ("L(0:1).x * z", "x + L.x + z + x:z + L.x:z"),
        ("x | gmm(y + x, 2)", "x | gmm(x + y, first=2, last=None)"),
        ("x - 1 | iv(z)", "0 + x | iv(z, eq='both', transform=True)"),
        ("x | gmm(y, 2:4) + gmm(x, 1:.)", "x | gmm(y, 2, 4) + gmm(x)"),
    ],
)
def test_spellings_that_mean_the_same(written, meant):
    def content(spec):
        groups = {(i.kind, i.term, i.first, i.last, i.eq) for i in spec.instruments or ()}
        return spec.regressors, spec.intercept, groups

    assert content(parse(f"y ~ {written}")) == content(parse(f"y ~ {meant}"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("n ~ l.n", r"write L\.n"),
        ("n ~ L(1/2).n", r"L\(1:2\)\.n"),
        ("n ~ L.n + i.year", r"C\(year\), or TimeEffects"),
        ("n ~ L.n + c.w#c.k", "a:b"),
        ("n ~ L.(n + w)", "its own operator"),
        ("n ~ L.n w", r"Put \+ between"),
        ("n ~ w^2", r"I\(x\*\*2\)"),
        ("n ~ n.shift(1)", r"Write L\.x"),
        ("n ~ lag(n, 1)", r"L\.x"),
        ("n ~ log(w)", r"np\.log"),
        ("n ~ n + w", r"Did you mean L\.n"),
        ("n + w ~ k", "one dependent variable"),
        ("L.n + w", "dependent ~ regressors"),
        ("n ~ L.n | w", "not an instrument"),
        ("n ~ L.n | gmm(n, 2) iv(w)", r"Put \+ between"),
        ("n ~ L.n | gmm(n, 2) | iv(w)", "one bar"),
        ("n ~ L.n + gmm(n, 2)", "follow the bar"),
        ("n ~ L.n | gmm(n, 4, 2)", "must not exceed"),
        ("n ~ L.n | gmm(n, 2, colapse=True)", "collapse=False"),
        ("n ~ L.n | gmm(n, lag(2 4))", "first=1"),
        ("n ~ L.n | gmm(n, w)", r"\+ between variables"),
        ("n ~ L.n | iv(w, eq='levels')", "'level'"),
        ("n ~ L.n | iv(w, eq='level')", "system_gmm"),
        ("n ~ L.n | iv(bod(w))", "transform='fod'"),
        ("n ~ L.n | iv(TimeEffects)", "Add it before the bar"),
        ("n ~ L.n + EntityTrends", "dfiv and dfgmm can"),
        ("n ~ L.n + np.log(w", "bracket"),
        ("n ~ D.C(sector)", "no differences"),
    ],
)
def test_mistakes_show_the_way_out(formula, message, firms):
    with pytest.raises(FormulaError, match=message):
        pdyn.difference_gmm(formula, firms, **FIRMS, eval_env={}).fit()


def test_a_mistyped_name_is_underlined(firms):
    with pytest.raises(FormulaError) as caught:
        pdyn.dfiv("n ~ L.n | iv(L.sectr)", firms, **FIRMS)
    assert str(caught.value).splitlines() == [
        "The data have no column 'sectr'. Did you mean 'sector'?",
        "    n ~ L.n | iv(L.sectr)",
        "                   ^^^^^",
    ]


def test_undefined_values_are_missing_with_a_warning(data):
    with pytest.warns(PanelWarning, match=r"np\.sqrt\(x\) is undefined"):
        res = pdyn.within("y ~ np.sqrt(x)", data, **KEYS).fit()
    assert res.nobs == ((data["x"] >= 0) & data["y"].notna()).sum()


def test_levels_come_from_the_estimation_sample(firms):
    dummies = pdyn.within("n ~ L.n + C(year)", firms, **FIRMS).fit()
    effects = pdyn.within("n ~ L.n + TimeEffects", firms, **FIRMS).fit()
    assert list(dummies.params.index[1:]) == [f"C(year)[T.{year}]" for year in range(1978, 1985)]
    assert_allclose(dummies.params, effects.params)


def test_a_callers_series_must_share_the_index(data):
    outside = {"extra": data["x"]}
    res = pdyn.within("y ~ extra", data, **KEYS, eval_env=outside).fit()
    assert_allclose(res.params, pdyn.within("y ~ x", data, **KEYS).fit().params)
    with pytest.raises(FormulaError, match="not indexed as the data are"):
        pdyn.within("y ~ extra", data.sort_index(), **KEYS, eval_env=outside)


ROLES = "y ~ L.y + x + z + v | pred(x) + exog(z) + endog(v)"
IN_LEVELS = "gmm(L.y, 1) + gmm(x, 1) + iv(z) + gmm(v, 2)"


@pytest.mark.parametrize(
    ("name", "instruments"),
    [
        ("dfiv", "iv(bod(L.y) + bod(x) + z + bod(L.v))"),
        ("dfgmm", "gmm(bod(L.y + x + L.v)) + iv(z)"),
        ("difference_gmm", IN_LEVELS),
        ("level_gmm", IN_LEVELS),
        ("system_gmm", IN_LEVELS),
    ],
)
def test_roles_are_each_estimators_own_instruments(name, instruments, data):
    spelled_out = f"{ROLES.split('|')[0]} | {instruments}"
    fits = [
        quietly(getattr(pdyn, name)(f, data, **KEYS, **textbook(name)).fit)
        for f in (ROLES, spelled_out)
    ]
    assert_allclose(*map(figures_of, fits), rtol=1e-8)


def test_implied_instruments(firms):
    def terms(formula, **options):
        return list(pdyn.difference_gmm(formula, firms, **FIRMS, **options).fit().instruments.term)

    assert terms("n ~ L.n + w") == ["collapsed(L.n)", "collapsed(w)"]
    assert terms("n ~ L.n + w | iv(w)") == ["gmm(L.n)", "iv(w)"]
    assert terms("n ~ L.n + w | iv(w + L2.n)") == ["iv(w)", "iv(L2.n)"]
    assert terms("n ~ L.n + w | iv(w + k)", auto_instruments=False) == ["iv(w)", "iv(k)"]
    assert terms("np.exp(w) ~ np.exp(L.w) + k | iv(k)") == ["gmm(np.exp(L.w))", "iv(k)"]


def test_pandas_objects_stand_for_a_formula(firms):
    indexed = firms.set_index(["firm", "year"])
    exog = indexed[["w"]].assign(
        before=lag(firms.rename(columns={"firm": "id", "year": "t"}), firms.n, 1)
    )
    direct = pdyn.DifferenceGMM(indexed["n"], exog, "gmm(n, 2) + iv(w)", time_effects=True).fit()
    written = pdyn.difference_gmm("n ~ w + L.n + TimeEffects | gmm(n, 2) + iv(w)", indexed).fit()
    assert_allclose(figures_of(direct), figures_of(written))
    with pytest.raises(PanelDataError, match=r"indexed by \(entity, time\)"):
        pdyn.DFIV(firms["n"].to_numpy(), exog)
