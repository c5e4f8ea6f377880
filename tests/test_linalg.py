"""A singular matrix gets Stata's pivoted inverse."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from paneldyn import _linalg


def stata_invsym_columns(matrix):
    """Sweep on the largest remaining diagonal until only rounding error is left."""
    rest, kept = matrix.copy(), []
    while (live := np.diag(rest) > 1e-9 * np.diag(matrix)).any():
        kept.append(int(np.argmax(np.diag(rest) * live)))
        rest -= np.outer(rest[kept[-1]], rest[kept[-1]]) / rest[kept[-1], kept[-1]]
    return sorted(kept)


@given(seed=st.integers(0, 10**6), batch=st.integers(1, 12))
def test_a_singular_inverse_keeps_statas_columns_for_any_batch(seed, batch):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(25, 11)) * 10 ** rng.uniform(-1, 1, (25, 1))
    matrix, expected = scores @ scores.T, np.zeros((25, 25))
    kept = np.ix_(*[stata_invsym_columns(matrix)] * 2)
    expected[kept] = np.linalg.inv(matrix[kept])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_linalg, "_PIVOTS_PER_BATCH", batch)
        assert_allclose(_linalg.pivoted_inverse(matrix), expected, rtol=1e-6, atol=1e-12)


@given(seed=st.integers(0, 10**6))
def test_rounding_does_not_decide_between_columns_that_tie(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(4, 9))
    twice = np.vstack([scores, scores * (1 + 1e-13 * rng.normal(size=(4, 1)))])
    first_half = np.arange(8) < 4
    kept = _linalg.inverse_root(twice @ twice.T).any(axis=0)
    assert kept.tolist() == first_half.tolist()
    kept = _linalg.inverse_root(twice @ twice.T, terms=1 * first_half).any(axis=0)
    assert kept.tolist() == (~first_half).tolist()
