"""Follow the advice of GMM's warnings and errors: the next call must not repeat the message."""

import warnings

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelWarning
from paneldyn.montecarlo import Autoregression

FIRMS = pdyn.datasets.employment().set_index(["firm", "year"])
FEW = FIRMS.query("firm % 7 == 0")
TINY = FIRMS.query("firm % 20 == 0")
PERSISTENT = Autoregression(N=100, T=10, alpha1=0.9).draw(0)
BIAS, TOO_MANY = "finite-sample bias", "instruments outnumber"
LAG, ALL_LAGS = "n ~ L.n + w", "n ~ L.n + w | gmm(n, 2) + iv(w)"
NONLINEAR = "n ~ L.n + w | gmm(n, 2) + iv(w) + ahn_schmidt({})"


def fit(name, formula=LAG, data=FIRMS, then=None, how=None, **options):
    """Return a call that fits a model with the options `how`, and applies `then` to the results."""

    def call():
        results = getattr(pdyn, name)(formula, data, **options).fit(**(how or {}))
        return results if then is None else then(results)

    return call


def robust_set(results):
    return results.robust_conf_int("L.n")


def robust_test(results):
    return results.robust_test("L.n")


def biased(name, formula="y ~ L.y", **options):
    return fit(name, formula, PERSISTENT, **options)


def said(call):
    """Return the call's error, or its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return [f"Error: {error}"]
    return [str(warning.message) for warning in caught]


TWO_STEPS, CUE = {"steps": 2}, {"steps": "cue"}
ONLY_IV, GROUPS = "n ~ w | iv(w)", " + C(sector):TimeEffects"
SIGMA = pd.DataFrame(np.ones((7, 7)), range(1978, 1985), range(1978, 1985))

# The call that provokes a message, its complaint, its advice, and the call that follows the advice.
CASES = {
    **{
        f"bias of {name}": (
            biased(name, collapse=False),
            BIAS,
            "Leave out depth= and collapse=",
            biased(name),
        )
        for name in ("difference_gmm", "level_gmm", "system_gmm", "forward_system_gmm")
    },
    "bias of dfgmm": (biased("dfgmm", depth=3), BIAS, "Leave out depth=,", biased("dfgmm")),
    "bias of nonlinear moments": (
        biased("difference_gmm", "y ~ L.y | gmm(y, 2) + ahn_schmidt()"),
        BIAS,
        "Use steps='cue'",
        biased("difference_gmm", "y ~ L.y | gmm(y, 2) + ahn_schmidt()", how=CUE),
    ),
    "too many open lags": (
        fit("difference_gmm", ALL_LAGS, FEW),
        TOO_MANY,
        "Use collapse=True with depth=2.",
        fit("difference_gmm", ALL_LAGS, FEW, collapse=True, depth=2),
    ),
    "too many limited lags": (
        fit("system_gmm", "n ~ L.n + w | gmm(n + w, 2, 4)", FEW),
        TOO_MANY,
        "Use collapse=True.",
        fit("system_gmm", "n ~ L.n + w | gmm(n + w, 2, 4)", FEW, collapse=True),
    ),
    "too many collapsed lags": (
        fit("difference_gmm", "n ~ L.n + w | gmm(n + w + k + ys, 2, 8)", FEW, collapse=True),
        TOO_MANY,
        "Write fewer lags in gmm(n + w + k + ys, 2, 8)",
        fit("difference_gmm", "n ~ L.n + w | gmm(n + w + k + ys, 2, 3)", FEW, collapse=True),
    ),
    "too many nonlinear moments": (
        fit("difference_gmm", NONLINEAR.format(""), FEW, how=TWO_STEPS),
        "moments for 20 entities",
        "Use collapse=True with depth=2, and ahn_schmidt(collapse=True).",
        fit("difference_gmm", NONLINEAR.format("collapse=True"), FEW, collapse=True, depth=2),
    ),
    "too deep for dfgmm": (
        fit("dfgmm", data=FEW, how=TWO_STEPS, depth=4),
        TOO_MANY,
        "Leave out depth=.",
        fit("dfgmm", data=FEW, how=TWO_STEPS),
    ),
    "gmm() in dfgmm": (
        fit("dfgmm", ALL_LAGS, FEW, how=TWO_STEPS),
        TOO_MANY,
        "Replace gmm(n, 2) by a role",
        fit("dfgmm", "n ~ L.n + w | pred(L.n) + iv(w)", FEW, how=TWO_STEPS),
    ),
    "dfgmm leads to dfiv, which does not lead back": (
        fit("dfgmm", "n ~ L.n + w + k", TINY),
        "as many instruments as entities",
        "Use dfiv",
        fit("dfiv", "n ~ L.n + w + k", TINY),
    ),
    "a robust test after dfgmm": (
        fit("dfgmm", "n ~ L.n + w + k + ys", FEW, robust_test),
        "needs more entities",
        "Use dfiv",
        fit("dfiv", "n ~ L.n + w + k + ys", FEW, robust_test),
    ),
    "a robust test of little power": (
        fit("difference_gmm", data=FEW, then=robust_test, collapse=True),
        "little power",
        "Use collapse=True with depth=2.",
        fit("difference_gmm", data=FEW, then=robust_test, collapse=True, depth=2),
    ),
    "an unstable first step": (
        fit("forward_system_gmm", "n ~ L.n + w + k + TimeEffects | exog(w + k)"),
        "The first step (DFIV)",
        "Use first_step='dfgmm'.",
        fit(
            "forward_system_gmm", "n ~ L.n + w + k + TimeEffects | exog(w + k)", first_step="dfgmm"
        ),
    ),
    "a replaced covariance": (
        fit("forward_system_gmm", LAG + " + TimeEffects", depth=2, collapse=True),
        "not positive definite",
        "Compare with system_gmm",
        fit("system_gmm", LAG + " + TimeEffects"),
    ),
    "a replaced covariance in level GMM": (
        fit("level_gmm", LAG + " + TimeEffects", levels="fre"),
        "not positive definite",
        "Compare with levels='level'",
        fit("level_gmm", LAG + " + TimeEffects", levels="level"),
    ),
    "a singular sigma": (
        fit("forward_system_gmm", sigma=SIGMA),
        "must be positive definite",
        "Leave it out",
        fit("forward_system_gmm"),
    ),
    "no level filter": (
        fit("level_gmm", variance_ratio=2),
        "need a level filter",
        "Add levels='fre'.",
        fit("level_gmm", variance_ratio=2, levels="fre"),
    ),
    "no level equation": (
        fit("difference_gmm", "n ~ w | iv(w) + iv(k, eq='level')"),
        "does not use",
        "Use system_gmm",
        fit("system_gmm", "n ~ w | iv(w) + iv(k, eq='level')"),
    ),
    "backward deviations": (
        fit("difference_gmm", "n ~ w | iv(bod(w))"),
        "needs forward deviations",
        "Use transform='fod'.",
        fit("difference_gmm", "n ~ w | iv(bod(w))", transform="fod"),
    ),
    "an idle depth": (
        fit("difference_gmm", ONLY_IV, depth=2),
        "would change nothing",
        "Leave out depth=.",
        fit("difference_gmm", ONLY_IV),
    ),
    "double correction with groups": (
        fit("difference_gmm", LAG + GROUPS, how={"cov_type": "doubly_corrected"}),
        "only after one step",
        "Use steps=1.",
        fit("difference_gmm", LAG + GROUPS, how={"cov_type": "doubly_corrected", "steps": 1}),
    ),
    "no portmanteau test": (
        fit("dfgmm", LAG + " + EntityTrends", then=lambda res: res.portmanteau()),
        "portmanteau test needs",
        "Use ar_test.",
        fit("dfgmm", LAG + " + EntityTrends", then=lambda res: res.ar_test(3)),
    ),
    "no bias after continuous updating": (
        fit("difference_gmm", then=lambda res: res.finite_sample_bias(), how=CUE),
        "own-observation terms",
        "steps=2",
        fit("difference_gmm", then=lambda res: res.finite_sample_bias(), how=TWO_STEPS),
    ),
    "no classical covariance": (
        fit("difference_gmm", NONLINEAR.format(""), how={"steps": 1, "cov_type": "unadjusted"}),
        "no unadjusted covariance",
        "Use cov_type='robust'.",
        fit("difference_gmm", NONLINEAR.format(""), how={"steps": 1, "cov_type": "robust"}),
    ),
}


@pytest.mark.parametrize(("provoke", "complaint", "advice", "follow"), CASES.values(), ids=CASES)
def test_the_advice_works(provoke, complaint, advice, follow):
    (message,) = (text for text in said(provoke) if complaint in text)
    assert advice in message
    after = said(follow)
    assert not [text for text in after if complaint in text or text.startswith("Error")]
    assert not [text for text in after if "dfgmm" in text and "dfiv" in advice]


@pytest.mark.parametrize(
    ("name", "formula", "complaint"),
    [
        ("dfiv", "n ~ L.n + w | iv(bod(w,1))", "Weak instruments"),
        ("system_gmm", "n ~ L.n + w | gmm(n, 2) + iv(w)", BIAS),
    ],
)
def test_the_robust_set_ends_the_advice(name, formula, complaint):
    with pytest.warns(PanelWarning, match=complaint + r".*Report robust_conf_int\('L\.n'\)"):
        results = fit(name, formula)()
    assert not said(lambda: robust_set(results))


def test_the_default_notes_a_replaced_covariance_unless_the_entities_are_few():
    formula = LAG + " + TimeEffects"
    results = pdyn.forward_system_gmm(formula, FIRMS).fit()
    assert (results.levels_used, results.warnings) == ("pooled", ())
    assert "is not positive definite" in " ".join(str(results.summary()).split())
    assert any(
        "not positive definite" in text
        for text in said(fit("forward_system_gmm", formula, FIRMS.query("firm < 100")))
    )
