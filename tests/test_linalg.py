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
