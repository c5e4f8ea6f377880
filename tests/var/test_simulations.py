"""Size, power and coverage, within three standard errors of the simulation."""

from functools import partial

import numpy as np
import pytest

from scripts.var_simulations import covered, heterogeneous_tests, panel_test, rates, series_test

pytestmark = pytest.mark.slow


def near(percent, reps):
    return pytest.approx(percent, abs=3 * np.sqrt(percent * (100 - percent) / reps))


def test_series_have_their_size_and_some_power():
    assert rates(partial(series_test, n_dates=200, effect=0.0), 400)[0] == near(5, 400)
    assert rates(partial(series_test, n_dates=200, effect=0.3), 50)[0] > 80


def test_panels_have_their_size_and_some_power():
    task = partial(panel_test, n_entities=500, n_dates=6, depth=2, collapse=True)
    assert list(rates(partial(task, effect=0.0), 300)) == [near(5, 300)] * 2
    assert rates(partial(task, effect=0.3), 50)["granger"] > 80


def test_the_bootstrap_survives_a_common_factor():
    size = rates(partial(heterogeneous_tests, n_entities=30, n_dates=30, factor=0.5), 150)
    assert list(size[["DH boot", "JKS boot"]]) == [near(5, 150)] * 2
    assert size["JKS"] > 30


@pytest.mark.parametrize(
    "design",
    [
        {"n_entities": 1, "n_dates": 500},
        {"n_entities": 500, "n_dates": 6, "depth": 2, "collapse": True},
    ],
)
def test_delta_bands_cover_the_responses(design):
    coverage = rates(partial(covered, bands="delta", **design), 200)
    assert list(coverage[["h=0", "h=1", "h=4"]]) == [near(95, 200)] * 3
