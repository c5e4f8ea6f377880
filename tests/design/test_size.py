"""Past a stated limit a formula is refused at once, and below it the job is done."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.design import size
from paneldyn.errors import FormulaError
from tests.panels import FIRMS, KEYS, draw_panel, quietly

LAGS = [f"L{lag}.w" for lag in range(60)]
TOO_MUCH = {
    "lags": ("L(1:100000).n", "limit of 5,000"),
    "one lead": ("I(F99999999999999999999.n)", "limit of 5,000"),
    "lags that add up": ("L(L(w, 4000), 4000)", "limit of 5,000"),
    "ranges of ranges": ("L(1:100).L(1:100).n", "limit of 5,000"),
    "a lead in gmm()": ("L.n | gmm(w, -100000)", "at least -5000"),
    "differences": ("D2000.n", "limit of 20"),
    "differences that add up": ("D." * 21 + "w", "limit of 20"),
    "brackets": ("(" * 500 + "w" + ")" * 500, "limit of 50 "),
    "calls": ("np.abs(" * 51 + "w" + ")" * 51, "limit of 50 "),
    "signs": ("+" * 2000 + "w", "limit of 50 "),
    "prefixes": ("L.F." * 500 + "w", "limit of 200"),
    "a long sum": (f"I({' + '.join(['w'] * 4000)})", "limit of 200"),
    "products": (" * ".join(LAGS), "limit of 5,000"),
    "powers": (f"({' + '.join(LAGS)})**5", "limit of 5,000"),
    "cells": (":".join(f"I(w > {cut})" for cut in range(30)), "limit of 4,000"),
    "dummies": ("C(firm):C(year):C(sector)", "limit of 4,000"),
    "splines": ("bs(w, df=100000)", "limit of 4,000"),
}


@pytest.mark.parametrize("kind", TOO_MUCH)
def test_a_formula_past_a_limit_is_refused(kind, firms):
    right, message = TOO_MUCH[kind]
    with pytest.raises(FormulaError, match=message) as caught:
        pdyn.difference_gmm(f"n ~ {right}", firms, **FIRMS)
    assert len(str(caught.value)) < 1200


def test_a_dummy_for_each_of_many_entities_is_refused():
    data = draw_panel(n_entities=5000, n_dates=3)
    with pytest.raises(FormulaError, match="remove entity effects without any dummies"):
        pdyn.within("y ~ x + C(id)", data, **KEYS)


@pytest.mark.parametrize(("right", "advice"), [("C(year)", "TimeEffects"), ("L(1:20).n", "fewer")])
def test_columns_must_fit_in_memory(right, advice, firms, monkeypatch):
    monkeypatch.setattr(size, "memory_bytes", lambda: 10 * 8 * 9 * 140)  # ten grids
    pdyn.within("n ~ L(1:2).n + w", firms, **FIRMS)
    with pytest.raises(FormulaError, match=f"limit on memory.*{advice}"):
        pdyn.within(f"n ~ {right}", firms, **FIRMS)


def test_lags_beyond_the_calendar_share_one_grid(firms):
    design = pdyn.difference_gmm("n ~ L.n | gmm(L(20:30).w)", firms, **FIRMS).design
    assert design.grids["L20.w"] is design.grids["L30.w"]
    assert np.isnan(design.grids["L20.w"]).all()


def test_600_terms_are_fitted():
    values = np.random.default_rng(0).normal(size=(100, 9, 601))
    index = pd.MultiIndex.from_product([range(100), range(9)])
    data = pd.DataFrame(values.reshape(900, -1), index).add_prefix("x")
    res = quietly(pdyn.within(f"x0 ~ {' + '.join(data.columns[1:])}", data).fit)
    demeaned = (values - values.mean(axis=1, keepdims=True)).reshape(900, -1)
    slopes = np.linalg.lstsq(demeaned[:, 1:], demeaned[:, 0], rcond=None)[0]
    assert_allclose(res.params, slopes, atol=1e-9)
    with pytest.raises(FormulaError, match="as a Series by name"):
        res.t_test(" + ".join(res.params.index))
    assert_allclose(res.t_test(pd.Series(1, res.params.index)).effect, slopes.sum())


def test_an_expression_at_the_limits_of_nesting_is_fitted(firms):
    deepest = "np.abs(" * 49 + " + ".join(["L.n"] * 145) + ")" * 49
    res = pdyn.within(f"n ~ {deepest}", firms, **FIRMS).fit()
    assert_allclose(145 * res.params, pdyn.within("n ~ np.abs(L.n)", firms, **FIRMS).fit().params)
