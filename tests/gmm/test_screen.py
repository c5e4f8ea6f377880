"""The short cuts of large panels, against the same calls without them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.gmm.nonlinear import screen
from tests.panels import KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=900, n_dates=7, absent=0.04)
FORMULA = "y ~ L.y + x + TimeEffects | gmm(y, 2, 3) + gmm(x, 1, 2)"


def figures():
    res = quietly(pdyn.difference_gmm(FORMULA, DATA, **KEYS).fit, "cue")
    found = [*res.params, *res.bse, res.hansen.stat, res.robust_test("x", 0.0).stat]
    found += res.diff_hansen()["stat"].dropna().tolist()
    return res, [*found, *np.ravel(res.robust_conf_int("L.y").intervals)]


def test_the_screen_changes_no_figure(monkeypatch):
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", np.inf)
    _, expected = figures()
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", 0)
    res, found = figures()
    assert res._fit.estimation.screen is not None
    assert res._robust("L.y", "auto")[1]._criterion.screen is not None
    assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_a_weakly_identified_panel_gets_no_screen(monkeypatch):
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", 0)
    noise = DATA.assign(z=np.random.default_rng(0).normal(size=len(DATA)))
    model = pdyn.difference_gmm("y ~ L.y + x + TimeEffects | gmm(z, 1, 4)", noise, **KEYS)
    assert quietly(model.fit, "cue")._fit.estimation.screen is None


def test_the_pilot_leaves_the_verdict_on_the_bias_to_all_entities_when_it_is_close():
    res = quietly(pdyn.difference_gmm(f"{FORMULA} + ahn_schmidt()", DATA, **KEYS).fit)
    influence = res._fit.influence
    bias = np.abs(influence._jackknifed(influence._own_shares(influence.moments.blocks)))
    assert influence.is_biased(0.9999 * bias).all()
    assert not influence.is_biased(1.0001 * bias).any()
    assert not influence.is_biased(100 * bias).any()


@pytest.mark.parametrize("progress", [True, False])
def test_searches_show_their_progress_unless_told_not_to(monkeypatch, capsys, progress):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0)
    formula = "y ~ L.y | gmm(y, 2, 3)"
    model = pdyn.difference_gmm(formula, DATA, collapse=True, **KEYS)
    nonlinear = pdyn.difference_gmm(f"{formula} + ahn_schmidt()", DATA, collapse=True, **KEYS)
    res = quietly(model.fit)
    for call in (
        lambda: quietly(model.fit, "cue", progress=progress),
        lambda: quietly(nonlinear.fit, progress=progress),
        lambda: res.robust_test("L.y", progress=progress),
        lambda: res.robust_conf_int("L.y", progress=progress),
    ):
        call()
        assert bool(capsys.readouterr().err) == progress
