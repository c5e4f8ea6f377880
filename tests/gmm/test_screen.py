"""The short cuts of large panels, against the same calls without them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import paneldyn as pdyn
from paneldyn.gmm.nonlinear import screen, search
from tests.panels import FIRMS, KEYS, draw_panel, quietly

DATA = draw_panel(n_entities=900, n_dates=7, absent=0.04)
FORMULA = "y ~ L.y + x + TimeEffects | gmm(y, 2, 3) + gmm(x, 1, 2)"


def figures(formula=FORMULA, data=DATA):
    res = quietly(pdyn.difference_gmm(formula, data, **KEYS).fit, "cue")
    found = [*res.params, *res.bse, res.hansen.stat, res.robust_test("x", 0.0).stat]
    return res, [*found, *np.ravel(res.robust_conf_int("L.y").intervals)]


@pytest.mark.parametrize("formula", [FORMULA, FORMULA.replace(" + TimeEffects", "")])
def test_the_screen_changes_no_figure(monkeypatch, formula):
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", np.inf)
    _, expected = figures(formula)
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr("paneldyn.gmm.engine.cluster_moments._root", _many_stand_ins)
    res, found = figures(formula)
    assert res._fit.estimation._on_sphere[1] is not None
    assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


def _many_stand_ins(gram):
    """Pad the stand-ins with empty ones, so that a screen of few moments saves work."""
    values, vectors = np.linalg.eigh(gram)
    return np.pad(vectors * np.sqrt(np.maximum(values, 0)), ((0, 0), (0, 2 * len(gram))))


def test_a_weakly_identified_panel_gets_no_screen(monkeypatch):
    monkeypatch.setattr(screen, "_FEWEST_ENTRIES", 0)
    noise = DATA.assign(z=np.random.default_rng(0).normal(size=len(DATA)))
    model = pdyn.difference_gmm("y ~ L.y + x + TimeEffects | gmm(z, 1, 4)", noise, **KEYS)
    assert quietly(model.fit, "cue")._fit.estimation._on_sphere[1] is None


def test_the_pilot_leaves_the_verdict_on_the_bias_to_all_entities_when_it_is_close():
    res = quietly(pdyn.difference_gmm(f"{FORMULA} + ahn_schmidt()", DATA, **KEYS).fit)
    influence: search.NonlinearInfluence = res._fit.influence
    bias = np.abs(influence._jackknifed(influence._own_shares(influence.moments.blocks)))
    assert influence.is_biased(0.9999 * bias).all()
    assert not influence.is_biased(1.0001 * bias).any()
    assert not influence.is_biased(100 * bias).any()


@pytest.mark.parametrize("progress", [True, False])
def test_searches_show_their_progress_unless_told_not_to(monkeypatch, capsys, progress):
    monkeypatch.setattr("paneldyn._progress._QUIET_SECONDS", 0)
    formula = "n ~ L.n + w | gmm(n, 2, 4) + gmm(w, 1, 3)"
    model = pdyn.difference_gmm(formula, FIRMS, collapse=True)
    nonlinear = pdyn.difference_gmm(f"{formula} + ahn_schmidt()", FIRMS, collapse=True)
    res = quietly(model.fit)
    for call in (
        lambda: quietly(model.fit, "cue", progress=progress),
        lambda: quietly(nonlinear.fit, progress=progress),
        lambda: res.robust_test("w", progress=progress),
        lambda: res.robust_conf_int("w", progress=progress),
    ):
        call()
        assert bool(capsys.readouterr().err) == progress
