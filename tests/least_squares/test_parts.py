"""Least squares on a large panel is added up in parts, which changes nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.least_squares.engine import rows
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=90, absent=0.1).assign(
    industry=lambda d: d["id"] % 4,
    cohort=lambda d: (d["id"] + d["t"]) % 11,
    weight=lambda d: 1 + d["z"] ** 2,
    rare=lambda d: np.where(d["id"] == 80, d["v"], d["v"] / 100),
)


@pytest.mark.parametrize(
    ("name", "formula", "fit"),
    [
        ("within", "y ~ x + rare + C(industry):TimeEffects", {}),
        ("within", "y ~ x + EntityTrends + TimeEffects", {"small": True}),
        ("within", "y ~ x + TimeEffects", {"cov_type": "driscoll_kraay"}),
        ("pooled", "y ~ x | iv(z + v)", {}),
        ("pooled", "y ~ x", {"cov_type": "clustered", "clusters": ["cohort", "t"]}),
    ],
)
def test_parts_give_the_same_fit(name, formula, fit, monkeypatch):
    model = getattr(pdyn, name)(formula, DATA, **KEYS, weights="weight", subset="id >= 30")
    expected = quietly(model.fit, **fit)
    sizes, count_rows = [], rows.Rows.__init__

    def counting(self, *args):
        count_rows(self, *args)
        sizes.append(len(self))

    monkeypatch.setattr(rows, "_ROWS_PER_PART", 70)
    monkeypatch.setattr(rows.Rows, "__init__", counting)
    res = quietly(model.fit, **fit)
    assert sizes[0] == 0 < sizes[2]  # the subset leaves the first part empty
    assert_allclose(res.cov, expected.cov, rtol=1e-8, atol=1e-14)
    assert str(res.summary()) == str(expected.summary())
