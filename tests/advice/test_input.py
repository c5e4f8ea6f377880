"""Advice about data, formulas and effects over time leads to a result without further complaint."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn import montecarlo as mc
from paneldyn.errors import BiasWarning, PanelWarning
from tests.panels import draw_panel, quietly

DATA = draw_panel(n_entities=40, n_dates=6).assign(g=lambda data: data["id"] % 3)
KEYS = {"entity": "id", "time": "t"}
WEEKDAYS = pd.bdate_range("2021-03-03", periods=6)
FISCAL_ENDS = pd.Timestamp("2000-12-30") + pd.to_timedelta([0, 52, 104, 157, 209, 261], "W")
SEASONS = ["sowing", "growth", "harvest", "rest", "thaw", "flood"]
TWINS = DATA["id"].astype(str).mask((DATA["id"] == 1) & (DATA["t"] > 2), "1 ")
NO_ID = DATA["id"].astype(str).replace("1", "")
LAGGED = DATA.groupby("id")[["y", "x"]].shift()
WEIGHTS = pd.Series(1.0, DATA.index).mask(DATA.index == 3)
WITH_ZERO = DATA["x"].abs().mask(DATA.index == 3, 0.0)


def fit(formula="y ~ L.x", columns=None, estimator=pdyn.pooled, **options):
    return estimator(formula, DATA.assign(**columns or {}), **KEYS | options).fit()


def gmm(formula):
    return fit(formula, estimator=pdyn.difference_gmm)


def dated(labels, **options):
    return fit(columns={"t": pd.Series(labels).array.take(DATA["t"].to_numpy())}, **options)


def within(formula, columns=None):
    return quietly(fit, formula, columns, pdyn.within)


def in_order(labels):
    return pd.Categorical(labels, categories=labels, ordered=True)


def by_freq(labels, phrase, freq, given=None):
    """Make the row of a message about dates that must name `freq` as its way out."""
    named = f"{phrase}.*freq={re.escape(repr(freq))}"
    return lambda: dated(labels, freq=given), named, lambda: dated(labels, freq=freq)


def by_formula(wrong, phrase, right, run=fit):
    return lambda: run(wrong), re.escape(phrase), lambda: run(right)


def by_subset(wrong, right, **columns):
    return (
        lambda: fit(columns=columns, subset=wrong),
        re.escape(right),
        lambda: fit(columns=columns, subset=right),
    )


DATES = [
    by_freq([0, 100, 301, 500, 702, 900], "different dates", "rank"),
    by_freq(FISCAL_ENDS, "fiscal years", "rank"),
    by_freq([0.1, 0.37, 0.9, 1.3, 2.2, 2.9], "fractional", "rank"),
    by_freq([0, 2, 4, 7, 9, 11], "whole number of steps", "rank", given=2),
    by_freq(range(6), "cannot be read as dates", 1, given="Q"),
    by_freq([20003, 20004, 20011, 20012, 20013, 20014], "YYYYQ", "Q"),
    by_freq([2000.3, 2000.4, 2001.1, 2001.2, 2001.3, 2001.4], "quarters", "Q"),
    by_freq([97, 98, 99, 0, 1, 2], "two digits", "Y"),
    by_freq(WEEKDAYS, "no weekends", "B"),
    by_freq(WEEKDAYS, "no weekends", "D"),
    by_freq(pd.date_range("2021-03-03", periods=6), "on weekends", "D", given="B"),
    by_freq([f"t-{n}" for n in range(1, 7)], "count forwards", 1),
    by_freq([f"2020-W{n}" for n in (50, 51, 52)] + [f"2021-W0{n}" for n in "123"], "53rd", "rank"),
    by_freq([f"2020-W{n}" for n in (50, 51, 52)] + [f"2021-W0{n}" for n in "123"], "53rd", "W"),
    by_freq([f"{year}Q{n}" for year in (2000, 2001, 2002) for n in (1, 2)], "same gap", "rank"),
    by_freq([f"{year}Q{n}" for year in (2000, 2001, 2002) for n in (1, 2)], "same gap", "Q"),
    (lambda: dated(SEASONS), "pd.Categorical", lambda: dated(in_order(SEASONS))),
    (
        lambda: dated(in_order([2, 1, 4, 3, 6, 5])),
        "as_unordered",
        lambda: dated(in_order([2, 1, 4, 3, 6, 5]).as_unordered()),
    ),
    (
        lambda: pdyn.pooled("y ~ L.x", DATA.set_index(["t", "id"])),
        "swaplevel",
        lambda: pdyn.pooled("y ~ L.x", DATA.set_index(["t", "id"]).swaplevel()).fit(),
    ),
]
COLUMNS = [
    (
        lambda: fit(columns={"id": TWINS}),
        "str.strip",
        lambda: fit(columns={"id": TWINS.str.strip().str.lower()}),
    ),
    (
        lambda: fit(columns={"id": NO_ID}),
        r"replace\('', None\)",
        lambda: fit(columns={"id": NO_ID.replace("", None)}),
    ),
    (
        lambda: fit("y ~ g", {"g": DATA["g"].astype(str)}),
        r"write C\(g\)",
        lambda: fit("y ~ C(g)", {"g": DATA["g"].astype(str)}),
    ),
    (
        lambda: fit("y ~ np.log(x)", {"x": WITH_ZERO}),
        "Make those values missing",
        lambda: fit("y ~ np.log(x)", {"x": WITH_ZERO.replace(0.0, np.nan)}),
    ),
    (lambda: fit(weights=WEIGHTS), "weight of zero", lambda: fit(weights=WEIGHTS.fillna(0))),
    by_subset("g == None", "g.notna()"),
    by_subset("not g", "g == 0"),
    by_subset("g and t > 1", "g != 0"),
    by_subset(
        "day <= 2002", "day.dt.year <= 2002", day=pd.to_datetime(DATA["t"] * 365 + 11_100, unit="D")
    ),
    by_subset(
        "fy >= 'FY99'",
        "fy in ['FY99', 'FY00', 'FY01', 'FY02']",
        fy=(DATA["t"] + 1997).map(lambda year: f"FY{year % 100:02}"),
    ),
]
FORMULAS = [
    by_formula("y ~ x + x**2", "I(x**2)", "y ~ x + I(x**2)"),
    by_formula("y ~ x / z", "I(x / z)", "y ~ I(x / z)"),
    by_formula("y ~ x - L.x", "I(x - L.x)", "y ~ I(x - L.x)"),
    by_formula("y ~ L(2:1).x", "L(1:2)", "y ~ L(1:2).x"),
    by_formula("y ~ l(1/2).x", "L(1:2).x", "y ~ L(1:2).x"),
    by_formula("y ~ S2.x", "I(x - L2.x)", "y ~ I(x - L2.x)"),
    by_formula("y ~ x + absorb(D.g)", "absorb(g)", "y ~ x + absorb(g)"),
    by_formula("y ~ x + absorb(g^t)", "absorb(g:h)", "y ~ x + absorb(g:t)"),
    by_formula("y ~ x + g:TimeEffects", "C(g):TimeEffects", "y ~ x + C(g):TimeEffects"),
    by_formula("y ~ z + x:TimeEffects", "x:C(t)", "y ~ z + x:C(t)"),
    by_formula(
        "y ~ x.cummax()", "x.groupby(id).transform(f)", "y ~ x.groupby(id).transform('cummax')"
    ),
    by_formula("y ~ L.y + absorb(g:t)", "write C(g):C(t)", "y ~ L.y + C(g):C(t)", gmm),
    by_formula("y ~ L.y | lag(y, 2:4)", "gmm(y, 2, 4)", "y ~ L.y | gmm(y, 2, 4)", gmm),
    by_formula(
        "y ~ L.y + x | gmm(bod(x), 2)",
        "gmm(bod(x))",
        "y ~ L.y + x | gmm(bod(x))",
        lambda formula: fit(formula, estimator=pdyn.dfgmm),
    ),
    by_formula("y ~ L.y + x | iv(L.y + x)", "pred(L.y)", "y ~ L.y + x | pred(L.y) + iv(x)", gmm),
    by_formula(
        "y ~ L.y + x | gmm(y, 1) + iv(x)", "endog(y)", "y ~ L.y + x | endog(y) + iv(x)", gmm
    ),
    by_formula("y ~ L.y + x | iv(x) + gmm(z, 20)", "Take it out", "y ~ L.y + x | iv(x)", gmm),
    by_formula(
        "y ~ L.y + x | iv(x + TimeEffects)",
        "Add it before the bar",
        "y ~ L.y + x + TimeEffects | iv(x + TimeEffects)",
        gmm,
    ),
]
EFFECTS = [
    by_formula("y ~ x", "y ~ L.y + L(0:1).x", "y ~ L.y + L(0:1).x", lambda f: within(f).comfac()),
    by_formula(
        "z ~ L(1:2).z + v",
        "z ~ L(1:2).z + L(0:2).v",
        "z ~ L(1:2).z + L(0:2).v",
        lambda f: within(f).comfac(),
    ),
    by_formula(
        "y ~ before + x",
        "as in L.y",
        "y ~ L.y + x",
        lambda f: within(f, {"before": LAGGED["y"]}).long_run(),
    ),
    by_formula(
        "y ~ L.y + x + before",
        "with L.",
        "y ~ L.y + x + L.x",
        lambda f: within(f, {"before": LAGGED["x"]}).long_run(),
    ),
    (
        lambda: within("y ~ L.y * z + x").long_run(),
        r"margins\(..., long_run=True\)",
        lambda: within("y ~ L.y * z + x").margins("x", at={"z": [0, 1]}, long_run=True),
    ),
    (
        lambda: within("y ~ L.y * z + x").response("x"),
        r"Use margins\(\)",
        lambda: within("y ~ L.y * z + x").margins("x"),
    ),
    (
        lambda: within("y ~ L.y + L.x").margins("x"),
        "with its lag",
        lambda: within("y ~ L.y + L.x").margins("L.x"),
    ),
    (
        lambda: within("y ~ L.y + x").margins("L.y", long_run=True),
        "Leave out long_run=True",
        lambda: within("y ~ L.y + x").margins("L.y"),
    ),
    (
        lambda: fit().conf_int(alpha=0.9),
        "pass 0.1",
        lambda: fit().conf_int(alpha=0.1),
    ),
    (
        lambda: mc.calibrate(within("y ~ L.y + x + EntityTrends")),
        r"PredeterminedRegressor\(model='trend'\)",
        lambda: mc.PredeterminedRegressor(model="trend").draw(seed=1),
    ),
    by_formula(
        "y ~ L.y + x + C(g):TimeEffects",
        "TimeEffects in their place",
        "y ~ L.y + x + TimeEffects",
        lambda f: mc.calibrate(within(f)),
    ),
    by_formula(
        "y ~ L.y + x + absorb(g:t)",
        "TimeEffects in their place",
        "y ~ L.y + x + TimeEffects",
        lambda f: mc.calibrate(within(f)),
    ),
]
ADVICE = [*DATES, *COLUMNS, *FORMULAS, *EFFECTS]


@pytest.mark.parametrize(("provoke", "phrase", "follow"), ADVICE, ids=[row[1] for row in ADVICE])
def test_following_the_advice_ends_the_complaint(provoke, phrase, follow):
    with warnings.catch_warnings():
        warnings.simplefilter("error", PanelWarning)
        warnings.simplefilter("ignore", BiasWarning)  # the panel is tiny
        with pytest.raises((ValueError, PanelWarning), match=phrase):
            provoke()
        follow()
