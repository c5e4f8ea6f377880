"""`hausman(long_run=True)` against the entities' influence worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.errors import NotApplicableError, PanelDataError
from tests.heterogeneous.test_cointegrating import KEYS, draw
from tests.var.samples import draw_heterogeneous

pytestmark = pytest.mark.filterwarnings("ignore::paneldyn.errors.PanelWarning")

N, T = 25, 30
DATA = draw_heterogeneous(np.random.default_rng(0), N, T, effect=0.5).set_index(["id", "t"])
LEVELS, CHANGES = "y ~ L.y + x + L.x", "D.y ~ L.y + x + D.x"


def test_mean_group_against_fixed_effects_by_hand():
    y, x = (DATA[name].to_numpy().reshape(N, T) for name in "yx")
    columns = np.stack([y[:, 1:], y[:, :-1], x[:, 1:], x[:, :-1]], axis=2)
    columns -= columns.mean(axis=1, keepdims=True)
    grams = columns.transpose(0, 2, 1) @ columns

    def long_run(gram):
        lag, *effects = np.linalg.solve(gram[1:, 1:], gram[1:, 0])
        return sum(effects) / (1 - lag)

    ratios, total = np.array([long_run(gram) for gram in grams]), grams.sum(axis=0)
    on_mean = (ratios - ratios.mean()) / N
    on_pooled = [(long_run(total + 1e-4 * g) - long_run(total - 1e-4 * g)) / 2e-4 for g in grams]
    expected = (ratios.mean() - long_run(total)) ** 2 / np.sum((on_mean - on_pooled) ** 2)
    mean_group = pdyn.mean_group(LEVELS, DATA, correction=None).fit()
    for formula in (LEVELS, CHANGES):
        within = pdyn.within(formula, DATA).fit(small=False)
        for pair in ((mean_group, within), (within, mean_group)):
            test = pdyn.hausman(*pair, long_run=True)
            assert test.df == 1 and "long-run effects of x" in test.null
            assert_allclose(test.stat, expected, rtol=1e-6)


def test_a_static_models_long_run_is_its_coefficient():
    fits = pdyn.mean_group("y ~ x", DATA).fit(), pdyn.within("y ~ x", DATA).fit()
    assert_allclose(pdyn.hausman(*fits, long_run=True).stat, pdyn.hausman(*fits).stat)


def test_a_pooled_mean_group_compares_long_runs_either_way():
    fits = pdyn.mean_group(CHANGES, DATA).fit(), pdyn.pooled_mean_group(CHANGES, DATA).fit()
    assert_allclose(pdyn.hausman(*fits, long_run=True).stat, pdyn.hausman(*fits).stat)


def test_long_runs_are_compared_though_lags_cost_one_fit_more_rows():
    data = draw(n=N)
    dols = pdyn.cointegrating_regression("y ~ x", data, **KEYS).fit()
    ardl = pdyn.mean_group(CHANGES, data, **KEYS, correction=None).fit()
    gaps = dols.entity_params["x"] - ardl.entity_long_run["x"]
    test = pdyn.hausman(dols, ardl, long_run=True)
    assert_allclose(test.stat, N * gaps.mean() ** 2 / gaps.var(ddof=0))
    assert not test.note
    later = pdyn.mean_group(CHANGES, data, **KEYS, subset="t > 9").fit()
    with pytest.raises(PanelDataError, match="different samples"):
        pdyn.hausman(dols, later, long_run=True)


def test_common_shocks_that_a_fit_found_are_mentioned():
    data = draw(factor=1.0)
    fits = pdyn.cointegrating_regression("y ~ x", data, **KEYS), pdyn.within("y ~ x", data, **KEYS)
    assert "common shocks" in pdyn.hausman(*(m.fit() for m in fits), long_run=True).note


def test_a_var_has_no_long_run_to_compare():
    var = pdyn.granger_var("y + x ~ 1", DATA).fit()
    with pytest.raises(NotApplicableError, match="no long-run effects"):
        pdyn.hausman(var, var, long_run=True)
