"""The optimiser, its warnings, and the choice of the number of factors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn import _optimiser as optimiser
from paneldyn import montecarlo
from paneldyn.errors import IdentificationError, PanelWarning
from paneldyn.factor.engine.observations import Moments, Weight
from paneldyn.factor.engine.structures import QuasiDifferences, Restricted, Unrestricted
from paneldyn.factor.sample import FactorSample
from tests.factor.helpers import DYNAMIC, numerical_jacobian, published, quiet, simulate, warned

HARD = montecarlo.DynamicFactors(N=400, alpha=0.8, rho=0.95, f_lambda=0.2)


class Wells:
    """Residuals with their least squares at 1, and a shallower minimum near -1."""

    n_coefficients, free, entries = 1, np.array([0]), 2

    def __call__(self, params):
        misfit = np.hstack([params**2 - 1, (params - 1) / 10])
        slopes = np.stack([2 * params, np.full_like(params, 0.1)], axis=1)
        return optimiser.Points.from_misfit(params, misfit, slopes)


def test_the_search_counts_the_starts_of_each_minimum_and_drops_those_that_overflow():
    best, other = optimiser.search(Wells(), np.array([[-3.0], [-0.5], [-1.0], [2.0], [1e200]]))
    assert (best.starts, other.starts, best.converged) == (1, 3, True)
    assert_allclose(best.params, 1.0, atol=1e-10)
    assert_allclose(other.params, (-1 - np.sqrt(0.98)) / 2, atol=1e-5)


def test_a_singular_system_does_not_stop_the_others():
    solved = optimiser.solve_each(np.array([2 * np.eye(2), np.ones((2, 2))]), np.ones((2, 2, 1)))
    assert_allclose(solved[..., 0], [[0.5, 0.5], [np.nan, np.nan]])


def test_a_large_weight_is_applied_block_by_block():
    rng = np.random.default_rng(0)
    weight = Weight([rng.normal(size=(size, size)) for size in (90, 0, 70, 5)])
    values = rng.normal(size=(2, 165, 3))
    assert_allclose(weight(values), weight.root @ values, atol=1e-12)


@pytest.mark.parametrize("kind", [Unrestricted, Restricted, QuasiDifferences])
@pytest.mark.parametrize("n_known", [0, 1, 2])
def test_derivatives_and_scores_agree_with_the_moments(kind, n_known):
    model = pdyn.fivu("y ~ L(1:2).y + x + L.x", simulate(40, 8)[0])
    sample = FactorSample(model.design, model.terms, demean=True, balanced=False)
    valid = sample.valid(sample.depths(3, 2))
    valid[:, -4:] &= kind is not QuasiDifferences
    structure = kind(Moments(sample.data, valid), 2, n_known)
    point = np.random.default_rng(0).normal(size=structure.size) / 2
    expected = numerical_jacobian(lambda params: structure.misfit(params[None])[0], point)
    assert_allclose(structure.jacobian(point[None])[0], expected, atol=1e-7)
    scores = structure.scores(point, slice(None))
    assert_allclose(scores.mean(axis=1), structure.misfit(point[None])[0], atol=1e-12)


def test_many_starts_escape_a_minimum_that_traps_one():
    data = HARD.draw(seed=1)
    trapped = quiet(pdyn.fivu, DYNAMIC, data, fit={"start": {"L.y": 0.0, "x": 1.0}})
    res = quiet(pdyn.fivu, DYNAMIC, data)
    assert trapped.params["L.y"] < 0.5
    assert abs(res.params["L.y"] - 0.8) < 0.06
    assert res.minima["starts"].sum() == 20
    assert res.minima["objective"].is_monotonic_increasing
    assert np.abs(res.minima["L.y"] - trapped.params["L.y"]).min() < 0.01


def test_a_spurious_global_minimum_comes_with_a_warning():
    data = HARD.draw(seed=35)  # one of the few samples in which FIVU's lowest minimum is wrong
    with pytest.warns(PanelWarning, match="rival minimum|FIVU and FIVR disagree"):
        res = pdyn.fivu(DYNAMIC, data).fit(1)
    assert res.params["L.y"] < 0.3
    assert np.abs(res.minima.query("rival")["L.y"] - 0.8).min() < 0.06
    assert "rival minimum" in res.summary().as_text()
    assert abs(quiet(pdyn.fivr, DYNAMIC, data).params["L.y"] - 0.8) < 0.06


def test_a_spurious_minimum_without_a_rival_is_caught_by_fivr():
    design = replace(HARD, N=150)
    data = design.draw(np.random.default_rng([777, 0, 319]))  # silent in all other checks
    res, restricted = (published(estimator, DYNAMIC, data) for estimator in (pdyn.fivu, pdyn.fivr))
    assert (res.params - design.params).abs().max() > 0.5
    (warning,) = res.warnings
    gap = ((res.params - restricted.params).abs() / res.bse).max()
    assert f"disagree by {gap:.1f} standard errors" in warning
    assert f"L.y = {restricted.params['L.y']:.3g}" in warning
    assert f"{restricted.hansen.pvalue:.3f}, which points to the first" in warning


def test_drifting_loadings_point_to_fivrs_assumption():
    design = montecarlo.DynamicFactors(N=3_000)
    res = published(pdyn.fivu, DYNAMIC, design._draw_with_factors(0, drift=0.5)[0])
    assert_allclose(res.params, design.params, atol=0.02)
    assert warned(res, "points to the second")


@pytest.mark.parametrize("seed", range(4))
def test_a_spare_factor_in_an_autoregression_is_a_warning(seed):
    data = simulate(500, 10, beta=0.0, seed=seed)[0]
    res = published(pdyn.fivu, "y ~ L.y", data, factors=2)
    assert warned(res, "Identification")


def test_an_irrelevant_instrument_is_a_warning():
    data = simulate(500, lags=())[0]
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    for estimator in (pdyn.fivu, pdyn.quasi_difference_gmm):
        assert warned(published(estimator, "y ~ x | exog(z)", data, factors=0), "first-stage F")


def test_a_search_that_is_cut_short_is_refused(monkeypatch):
    def one_step(objective, starts, gain, steps, move=np.inf):
        return descend(objective, starts, gain, 1, move)

    descend = optimiser.descend
    monkeypatch.setattr(optimiser, "descend", one_step)
    with pytest.raises(pdyn.errors.IdentificationError, match=r"did not converge.*factors="):
        quiet(pdyn.fivr, DYNAMIC, simulate()[0], fit={"start": [-3.0, 9.0], "steps": 1})


@pytest.mark.parametrize("estimator", [pdyn.fivu, pdyn.fivr])
@pytest.mark.parametrize("n_factors", [0, 1, 2])
def test_auto_stops_at_the_first_number_that_is_not_rejected(estimator, n_factors):
    data = simulate(4_000, 9, n_factors)[0]
    res = estimator(DYNAMIC, data, factors="auto").fit()
    given = estimator(DYNAMIC, data, factors=n_factors).fit()
    table = res.factor_selection
    assert res.n_factors == n_factors == res.factors.shape[1]
    assert (table["pvalue"] > 10 / 4_000).tolist() == table["chosen"].tolist()
    assert table.loc[n_factors, "J"] == given.hansen.stat
    assert res.params.equals(given.params)
    assert given.factor_selection is None


@pytest.mark.parametrize("rule", ["AIC", "bic1", "bic2", "J1", "j2", "auto"])
def test_the_papers_criteria(rule):
    design = montecarlo.StaticFactors(N=100, T=7, phi_x=0.2)
    data = design.draw(seed=1)
    res = quiet(pdyn.quasi_difference_gmm, design.formula, data, factors=rule)
    j, df, pvalue = (res.factor_selection[name].to_numpy() for name in ("J", "df", "pvalue"))
    assert df.tolist() == [(7 - p) * (16 - p) - 2 for p in range(5)]
    expected = {
        "aic": np.argmin(j - 2 * df),
        "bic1": np.argmin(j - 0.75 * np.log(100) / np.log(7) * df),
        "bic2": np.argmin(j - 0.75 * np.log(100) / np.log(5) * df),
        "j1": np.argmax(pvalue > 0.14),
        "j2": np.argmax(pvalue > 0.1),
    }
    assert res.n_factors == expected.get(rule.lower(), expected["bic2"])
    assert res.hansen.stat == j[res.n_factors]


def test_criteria_share_instruments_that_the_sample_can_bear():
    data = montecarlo.DynamicFactors(N=100).draw(seed=0)
    default = quiet(pdyn.fivu, DYNAMIC, data, factors="j2")
    forced = quiet(pdyn.fivu, DYNAMIC, data, factors="j2", max_factors=2)
    assert default.factor_selection["moments"].tolist() == [56, 56]
    assert forced.factor_selection["moments"].tolist() == [78, 78, 78]
    assert warned(forced, "may well choose the wrong number")


@pytest.mark.parametrize("rule", ["auto", "bic1", "j1"])
def test_it_is_said_when_every_number_is_rejected(rule):
    res = quiet(pdyn.fivu, DYNAMIC, simulate(4_000, 9, 2)[0], factors=rule, max_factors=1)
    assert res.n_factors == 1
    assert warned(res, "rejects every number of factors up to 1")


def test_a_number_that_cannot_be_tested_is_used_with_a_warning():
    res = quiet(pdyn.fivu, DYNAMIC, simulate(4_000, 3)[0], factors="auto")
    assert (res.n_factors, res.hansen.df) == (1, 0)
    assert warned(res, "cannot be tested")


def test_no_choice_is_made_without_a_j_test():
    with pytest.raises(IdentificationError, match=r"cannot be chosen.*more entities"):
        pdyn.fivu(DYNAMIC, simulate(15, 10)[0], factors="auto").fit()
