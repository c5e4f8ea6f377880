"""Hausman's test between least squares fits, and with a coefficient that has no standard error."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel, quietly

# Only one entity has the dummy d, so no clustered error exists for it.
DATA = draw_panel(0, 40, 12, absent=0.1).eval("d = 1.0 * (id == 0 & t > 5)")


def fit(function, formula, **options):
    return quietly(function(formula, DATA, **KEYS).fit, **options)


def by_hand(names, clusters="id"):
    """Compare the slopes of x and z, pooled and within, from each cluster's scores."""
    columns, estimates, influences = DATA[["y", *names]], [], []
    for means in (columns.mean(), columns.groupby(DATA["id"]).transform("mean")):
        centred = (columns - means).to_numpy()
        y, x = centred[:, 0], centred[:, 1:]
        weights = np.linalg.pinv(x)
        scores = pd.DataFrame((weights * (y - x @ weights @ y)).T, DATA[clusters])
        estimates.append((weights @ y)[:2])
        influences.append(scores.groupby(clusters).sum().to_numpy()[:, :2])
    distance, gaps = np.subtract(*estimates), np.subtract(*influences)
    return distance @ np.linalg.solve(gaps.T @ gaps, distance)


@pytest.mark.parametrize("clusters", ["id", "group"])
def test_two_least_squares_fits_with_the_default_errors(clusters):
    options = {} if clusters == "id" else {"cov_type": "clustered", "clusters": clusters}
    within, pooled = (fit(f, "y ~ x + z", **options) for f in (pdyn.within, pdyn.pooled))
    assert "CR2" in str(within.summary())
    for test in (pdyn.hausman(within, pooled), pdyn.hausman(pooled, within)):
        assert (test.stat, test.df) == (pytest.approx(by_hand(["x", "z"], clusters)), 2)


def test_a_coefficient_without_a_standard_error_is_passed_over():
    within, pooled = (fit(f, "y ~ x + z + d") for f in (pdyn.within, pdyn.pooled))
    assert np.isnan(within.bse["d"])
    for fits in [(within, pooled), (pooled, within)]:
        test = pdyn.hausman(*fits)
        assert (test.stat, test.df) == (pytest.approx(by_hand(["x", "z", "d"])), 2)
        assert "no standard error for d" in pdyn.hausman(*fits, ["x", "d"]).reason


def test_a_coefficient_without_a_standard_error_in_another_spelling():
    within = fit(pdyn.within, "y ~ L.y + x + d + L.d")
    same, other = (
        fit(partial(pdyn.mean_group, correction=None), formula)
        for formula in ("y ~ L.y + x + d + L.d", "D.y ~ L.y + x + L.d + D.d")
    )
    expected = pdyn.hausman(within, same, ["L.y", "x"])
    for fits in [(within, same), (within, other), (other, within)]:
        test = pdyn.hausman(*fits)
        assert (test.stat, test.df) == (pytest.approx(expected.stat), 2)


@pytest.mark.parametrize("function", [pdyn.within, pdyn.mean_group])
def test_a_long_run_without_a_standard_error_is_passed_over(function):
    data = draw_panel(0, 12, 60).eval("d = 1.0 * (id == 0 & t > 30)")
    # Unequal slopes and error variances make the pooled mean group the more precise fit.
    data["y"] += (
        np.sin(data["id"]) * data["x"] * (data["id"] < 2) + data["id"] ** 2 / 50 * data["v"]
    )
    pooled, other = (
        quietly(f("y ~ L.y + x + d", data, **KEYS, correction=None).fit)
        for f in (pdyn.pooled_mean_group, function)
    )
    own, theirs = (quietly(res.long_run).loc["x"] for res in (pooled, other))
    excess = theirs["std_error"] ** 2 - own["std_error"] ** 2
    test = pdyn.hausman(pooled, other)
    assert test.stat == pytest.approx((theirs["estimate"] - own["estimate"]) ** 2 / excess)
    assert "no standard error" in pdyn.hausman(pooled, other, ["x", "d"]).reason
