"""Among collinear instruments that tie, the order of the terms decides, and never rounding."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import paneldyn as pdyn
from paneldyn._linalg import inverse_root
from tests.panels import KEYS, draw_panel, quietly


@given(seed=st.integers(0, 10**6))
def test_the_first_of_two_equal_columns_is_kept(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(4, 9))
    twice = np.vstack([scores, scores * (1 + 1e-13 * rng.normal(size=(4, 1)))])
    first_half = np.arange(8) < 4
    kept = inverse_root(twice @ twice.T).any(axis=0)
    assert kept.tolist() == first_half.tolist()
    kept = inverse_root(twice @ twice.T, terms=1 * first_half).any(axis=0)
    assert kept.tolist() == (~first_half).tolist()


def test_a_term_that_repeats_an_earlier_one_gets_no_columns():
    data = draw_panel(n_entities=80).assign(twin=lambda d: d["x"] + 0.1 + 0.2 - 0.3)
    formula = "y ~ L.y + x | gmm(y, 2, 2) + gmm(x, 1) + gmm(twin, 2)"
    res = quietly(pdyn.difference_gmm(formula, data, **KEYS).fit)
    assert res.instruments.set_index("term")["columns"]["gmm(twin)"] == 0
