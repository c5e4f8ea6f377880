"""The filters' algebra, on any pattern of gaps."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from paneldyn import filters
from paneldyn.errors import PanelDataError
from paneldyn.filters.random_effects import forward_whiten

DEVIATIONS = [filters.forward_deviations, filters.backward_deviations]
dates_with_gaps = st.sets(st.integers(0, 14), min_size=3).map(sorted).map(np.array)


def matrix_of(function, dates, trend):
    """Filter the unit vectors of one entity, and keep the rows that survive."""
    units = pd.DataFrame(np.eye(len(dates)), pd.MultiIndex.from_product([["a"], dates]))
    return function(units, trend=trend, freq=1).dropna().to_numpy()


@pytest.mark.parametrize("function", DEVIATIONS)
@given(dates_with_gaps, st.booleans())
def test_deviations_are_an_orthonormal_root_of_the_within_projection(function, dates, trend):
    f, effects = matrix_of(function, dates, trend), np.vander(dates, 1 + trend)
    assert_allclose(f @ f.T, np.eye(len(dates) - 1 - trend), atol=1e-12)
    assert_allclose(f.T @ f, np.eye(len(dates)) - effects @ np.linalg.pinv(effects), atol=1e-12)


@given(dates_with_gaps, st.booleans())
def test_forward_deviations_never_use_the_past_nor_backward_ones_the_future(dates, trend):
    forward, backward = (matrix_of(function, dates, trend) for function in DEVIATIONS)
    assert not np.tril(forward, -1).any()
    assert not np.triu(backward, 2 + trend).any()
    assert (np.diag(forward) > 0).all()
    assert (np.diag(backward, 1 + trend) > 0).all()


@pytest.mark.parametrize("function", [*DEVIATIONS, filters.first_difference])
@given(st.lists(dates_with_gaps, min_size=2, max_size=5), st.booleans(), st.integers(0, 1000))
def test_each_entitys_line_is_removed_and_entities_do_not_mix(function, patterns, trend, seed):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_tuples((i, t) for i, dates in enumerate(patterns) for t in dates)
    entity, date = (index.get_level_values(level).to_numpy() for level in (0, 1))
    level, slope = rng.normal(scale=1e3, size=(2, len(patterns)))
    noise = pd.Series(rng.normal(size=len(index)), index)
    shuffled = (noise + level[entity] + trend * slope[entity] * date).sample(frac=1, random_state=0)
    together = function(shuffled, trend=trend, freq=1)
    alone = [function(noise[entity == i], trend=trend, freq=1) for i in range(len(patterns))]
    assert together.index.equals(shuffled.index)
    assert_allclose(together.sort_index(), pd.concat(alone), atol=1e-9)


def test_trend_filter_is_qis_equation_2_11():
    n_dates, expected = 7, np.zeros((5, 7))
    for t in range(5):
        m = n_dates - 1 - t
        later = 2 * (3 * np.arange(m) - 2 * (m - 1)) / (m * (m - 1))
        expected[t, t:] = np.sqrt(m * (m - 1) / ((m + 1) * (m + 2))) * np.r_[1, later]
    assert_allclose(matrix_of(filters.forward_deviations, range(7), True), expected, atol=1e-12)


def test_differences_never_bridge_a_gap():
    data = pd.DataFrame({"id": "a", "t": [1, 2, 4, 5, 6], "x": [1.0, 3, 10, 14, 19]})
    once = filters.first_difference(data, entity="id", time="t")
    assert_allclose(once["x"], [np.nan, 2, np.nan, 4, 5])
    assert once[["id", "t"]].equals(data[["id", "t"]])
    twice = filters.first_difference(data, trend=True, entity="id", time="t")
    assert_allclose(twice["x"], [np.nan] * 4 + [1])


@pytest.mark.parametrize("bad", ["text", np.inf])
def test_values_that_cannot_be_filtered_are_named(bad):
    data = pd.DataFrame({"id": 1, "t": [1, 2, 3], "wage": [1.0, 2.0, bad]})
    with pytest.raises(PanelDataError, match="wage"):
        filters.forward_deviations(data, entity="id", time="t")


@given(st.lists(dates_with_gaps, min_size=1, max_size=4), st.integers(0, 1000))
def test_level_filter_whitens_each_entitys_own_dates(patterns, seed):
    root = np.random.default_rng(seed).normal(size=(15, 30))
    covariance = root @ root.T
    known = np.column_stack([np.isin(np.arange(15), dates) for dates in patterns])
    filtered = forward_whiten(np.eye(15)[:, :, None] * known[:, None], known, covariance)
    for entity, dates in enumerate(patterns):
        own = np.ix_(dates, dates)
        r = filtered[:, :, entity][own]
        assert not np.tril(r, -1).any()
        assert_allclose(r @ covariance[own] @ r.T, np.eye(len(dates)), atol=1e-10)


def test_random_effects_filter_is_qis_equation_3_13():
    ratio, n_dates = 4.0, 5
    r = forward_whiten(np.eye(5)[:, :, None], np.ones((5, 1), bool), ratio + np.eye(5))[:, :, 0]
    for t in range(n_dates):
        m = n_dates - 1 - t + 1 / ratio
        expected = np.sqrt(m / (m + 1)) * np.r_[1, np.full(n_dates - 1 - t, -1 / m)]
        assert_allclose(r[t, t:], expected)
