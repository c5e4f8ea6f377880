"""The default number of lags in `unit_root` depends on the test."""

import pytest

import paneldyn as pdyn
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=10, n_dates=20, absent=0)


@pytest.mark.parametrize(("test", "lags"), [("ips", 1), ("ht", 0)])
def test_the_default_lags(test, lags):
    default, given = (
        quietly(pdyn.unit_root, "y", DATA, **KEYS, test=test, **more)
        for more in ({}, {"lags": lags})
    )
    assert default.stat == given.stat


def test_harris_tzavalis_refuses_the_other_tests_default():
    with pytest.raises(ValueError, match="has no lags"):
        pdyn.unit_root("y", DATA, **KEYS, test="ht", lags=1)
