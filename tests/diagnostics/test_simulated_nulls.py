"""The fast simulation of null distributions, and its progress bar."""

import numpy as np
import pytest

import paneldyn as pdyn
from paneldyn import _progress
from paneldyn.diagnostics.engine import null
from paneldyn.diagnostics.engine.unit_roots import CIPS


@pytest.mark.parametrize("is_balanced", [True, False])
@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize(("lags", "by_aic"), [(0, False), (2, False), (3, True)])
def test_cross_products_give_the_t_ratios_of_the_regressions(is_balanced, trend, lags, by_aic):
    rng, dates = np.random.default_rng(0), np.arange(40)[:, None]
    present = np.ones((40, 7), dtype=bool)
    if not is_balanced:
        present = (dates >= rng.integers(10, size=7)) & (dates < rng.integers(30, 41, size=7))
    walks = rng.normal(size=(1, 40, 5, 7)).cumsum(axis=1)
    statistic = CIPS(trend, lags, by_aic, False, 1)
    expected = null.Statistic.simulated_terms(statistic, walks, present)
    np.testing.assert_allclose(statistic.simulated_terms(walks, present), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "text", "options"),
    [
        (pdyn.unit_root, "y", {"test": "cips"}),
        (pdyn.unit_root_table, "y", {"tests": "cips"}),
        (pdyn.cointegration, "y ~ x", {"bootstrap": False}),
        (pdyn.cointegration, "y ~ x", {"reps": 9}),
        (pdyn.dumitrescu_hurlin, "y ~ x", {"reps": 9}),
        (pdyn.juodis_karavias_sarafidis, "y ~ x", {"reps": 9}),
        (pdyn.juodis_karavias_sarafidis, "y ~ x", {"reps": 9, "cov_type": "bootstrap"}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_long_test_shows_a_bar_unless_told_not_to(function, text, options, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.0)
    data = pdyn.montecarlo.HeterogeneousSlopes(N=4, T=16).draw(seed=0)
    null._terms.cache_clear()
    function(text, data, **options, progress=False)
    assert capsys.readouterr().err == ""
    function(text, data, **options)
    assert "%|" in capsys.readouterr().err
