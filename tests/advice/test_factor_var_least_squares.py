"""Follow the advice in the messages of the factor models, the VARs and least squares."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from tests.factor.helpers import simulate
from tests.var.samples import draw_var, macro, slopes

DYNAMIC = "y ~ L.y + x"
SHORT, FEW, LONG = simulate(200, 4)[0], simulate(40, 6)[0], simulate(30, 24)[0]
RAGGED = SHORT.drop([(0, 3), (1, 2)])
ALL_RAGGED = SHORT.drop([(entity, 3 * (entity % 2)) for entity in range(200)])
NO_FACTOR, TWO_FACTORS = simulate(200, 5, 0)[0], simulate(400, 6, 2, past=0, lags=())[0]
SYSTEM = draw_var(np.random.default_rng(0), 20, 8, slopes()).set_index(["id", "t"])
SERIES = macro().set_index("t")[["gdp", "cons"]].iloc[:40]
WITH_GAP = SERIES.drop(39)
ENTITY, DATE = (LONG.index.get_level_values(level).to_numpy() for level in (0, 1))
SHOCKS = LONG.assign(common=np.sin(DATE**2), late=LONG["x"] * (DATE > 15), z=np.cos(ENTITY * DATE))
SHOCKS["treat"] = 1.0 * ((ENTITY < 15) & (DATE >= 4 + ENTITY % 4) & (DATE < 15))
NOISE = np.random.default_rng(0).normal(size=(12, 300))
UNIT_ROOT = pd.DataFrame({"y": NOISE.cumsum(axis=0).T.ravel()}, simulate(300, 12)[0].index)


def call(estimator, formula, data, fit=None, then=None, **options):
    """Return a function that fits the model, and then applies `then` to the results."""

    def run():
        results = estimator(formula, data, **options).fit(**(fit or {}))
        return then(results) if then else results

    return run


def messages_of(run):
    """Return the error of a call, or else its warnings; and whether it gave a fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            run()
        except ValueError as error:
            return str(error), False
    return "\n".join(str(item.message) for item in caught), True


fivu, fivr, qd = (partial(call, f) for f in (pdyn.fivu, pdyn.fivr, pdyn.quasi_difference_gmm))
panel_var = partial(call, pdyn.granger_var, "y + x ~ 1", SYSTEM)
series_var = partial(call, pdyn.granger_var, "gdp + cons ~ 1")
within, projections = partial(call, pdyn.within), partial(call, pdyn.local_projections, horizons=1)
ONE_STEP, TWO_STEPS = {"steps": 1}, {"steps": 2}


def forecast(results):
    return results.forecast(1)


# Each row: a call, the fault that its message names, its advice, and the call that follows it.
ROWS = [
    (
        fivr(DYNAMIC, FEW, ONE_STEP, depth="all"),
        "moments for 40 entities",
        "Pass depth=2",
        fivr(DYNAMIC, FEW, ONE_STEP, depth=2),
    ),
    (
        qd("y ~ x", FEW, ONE_STEP, method="general"),
        "moments for 40 entities",
        "Drop some dates",
        qd("y ~ x", FEW.query("t < 4"), ONE_STEP, method="general"),
    ),
    (qd("y ~ x", SHORT, depth=2), "would change nothing", "Leave depth= out", qd("y ~ x", SHORT)),
    (
        fivu("y ~ x + z | pred(x)", SHOCKS, ONE_STEP, factors=0, subset="t == 3", depth=1),
        "under-identified",
        "Pass depth='all'",
        fivu("y ~ x + z | pred(x)", SHOCKS, ONE_STEP, factors=0, subset="t == 3", depth="all"),
    ),
    (qd("y ~ x", SHORT, factors=5), "too many", "Use factors=3", qd("y ~ x", SHORT, factors=3)),
    (qd("y ~ x", RAGGED), "a balanced panel", "balanced=True", qd("y ~ x", RAGGED, balanced=True)),
    (qd("y ~ x", ALL_RAGGED), "a balanced panel", "Use fivu", fivu("y ~ x", ALL_RAGGED, ONE_STEP)),
    (
        qd(DYNAMIC, SHORT, ONE_STEP, method="concentrated"),
        "needs strictly exogenous",
        "method='general'",
        qd(DYNAMIC, SHORT, ONE_STEP, method="general"),
    ),
    (qd("y ~ x", LONG), "Weighting the dates", "steps=1", qd("y ~ x", LONG, ONE_STEP)),
    (
        fivr(DYNAMIC, SHORT, {"cov_type": "unadjusted"}),
        "no classical covariance",
        "steps=2",
        fivr(DYNAMIC, SHORT, {"cov_type": "unadjusted", **TWO_STEPS}),
    ),
    (
        fivu(DYNAMIC, NO_FACTOR, ONE_STEP),
        "Identification",
        "factors=0",
        fivu(DYNAMIC, NO_FACTOR, ONE_STEP, factors=0),
    ),
    (qd(DYNAMIC, FEW, ONE_STEP), "Identification", "no steps= or weight=", qd(DYNAMIC, FEW)),
    (
        qd("y ~ x", TWO_FACTORS, factors="auto", max_factors=1),
        "rejects every number",
        "max_factors=2",
        qd("y ~ x", TWO_FACTORS, factors="auto", max_factors=2),
    ),
    (
        panel_var(collapse=False, fit=TWO_STEPS),
        "singular",
        "collapse=True with depth=2",
        panel_var(collapse=True, depth=2, fit=TWO_STEPS),
    ),
    (
        panel_var(collapse=False, depth=3, instruments="bod", fit=TWO_STEPS),
        "singular",
        "collapse=True with depth=1",
        panel_var(collapse=True, depth=1, instruments="bod", fit=TWO_STEPS),
    ),
    (
        panel_var(lags=2, collapse=True, depth=3, fit=TWO_STEPS, subset="id < 10"),
        "singular",
        "fit(steps=1)",
        panel_var(lags=2, collapse=True, depth=3, fit=ONE_STEP, subset="id < 10"),
    ),
    (
        panel_var(lags=2, collapse=True, depth=1),
        "too few instruments",
        "depth=2",
        panel_var(lags=2, collapse=True, depth=2),
    ),
    (
        panel_var(lags=2, depth=1, fit=ONE_STEP),
        "barely identified",
        "depth=2",
        panel_var(lags=2, depth=2, fit=ONE_STEP),
    ),
    (panel_var(instlags="1/2"), "pvar", "stata=True", panel_var(instlags="1/2", stata=True)),
    (
        panel_var(stata=True, lags="bic"),
        "is zero",
        "instlags='1/4'",
        panel_var(stata=True, lags="bic", instlags="1/4"),
    ),
    (
        panel_var(stata=True, transform="fd", instlags="1/3"),
        "not a valid instrument",
        "Start instlags= at 2",
        panel_var(stata=True, transform="fd", instlags="2/3"),
    ),
    (
        panel_var(instruments="bod", transform="fd"),
        "pairs with",
        "transform='fod'",
        panel_var(instruments="bod", transform="fod"),
    ),
    (
        series_var(WITH_GAP, lags=2, then=forecast),
        "have a gap",
        "fill='kalman'",
        series_var(WITH_GAP, lags=2, then=forecast, fill="kalman"),
    ),
    (
        call(pdyn.pooled, "y ~ x + EntityEffects", FEW),
        "cannot remove",
        "Use within",
        within("y ~ x + EntityEffects", FEW),
    ),
    (
        within("y ~ L.y + x | pred(x)", SHORT, correction="moments"),
        "strictly exogenous",
        "difference_gmm",
        call(pdyn.difference_gmm, "y ~ L.y + x | pred(x)", SHORT),
    ),
    (
        within("y ~ L.y + x + EntityTrends", LONG, correction="moments"),
        "cannot allow",
        "correction='jackknife'",
        within("y ~ L.y + x + EntityTrends", LONG, correction="jackknife"),
    ),
    (
        within("y ~ L.y", UNIT_ROOT, correction="jackknife"),
        "may leave a bias",
        "Use dfgmm",
        call(pdyn.dfgmm, "y ~ L.y", UNIT_ROOT),
    ),
    (
        within("y ~ L.y", UNIT_ROOT, correction="moments"),
        "no root",
        "Use system_gmm",
        call(pdyn.system_gmm, "y ~ L.y", UNIT_ROOT),
    ),
    (
        within(DYNAMIC, LONG, {"cov_type": "cosine"}, correction="moments"),
        "whole entity",
        "cov_type='robust'",
        within(DYNAMIC, LONG, {"cov_type": "robust"}, correction="moments"),
    ),
    (
        within("y ~ L.y + x | iv(L2.y + x)", NO_FACTOR),
        "not valid",
        "Use difference_gmm",
        call(pdyn.difference_gmm, "y ~ L.y + x | iv(L2.y + x)", NO_FACTOR),
    ),
    (
        within("y ~ x", FEW, {"cov_type": "driscoll_kraay"}),
        "too few",
        "cov_type='robust'",
        within("y ~ x + TimeEffects", FEW, {"cov_type": "robust"}),
    ),
    (
        projections("y ~ common", SHOCKS, {"cov_type": "robust"}),
        "same for all entities",
        "cov_type='cosine'",
        projections("y ~ common", SHOCKS, {"cov_type": "cosine"}),
    ),
    (
        projections("y ~ common + TimeEffects", SHOCKS),
        "absorb it",
        "Take the time effects out",
        projections("y ~ common", SHOCKS),
    ),
    (
        projections("y ~ x | iv(z)", SHOCKS),
        "instruments are weak",
        "the instrument itself",
        projections("y ~ z", SHOCKS),
    ),
    (
        projections("y ~ x", FEW, horizons=4),
        "needs 4 rows",
        "horizons=2",
        projections("y ~ x", FEW, horizons=2),
    ),
    (
        call(pdyn.lp_did, "y ~ treat", SHOCKS, horizons=1),
        "takes it to last",
        "first_entry=True",
        call(pdyn.lp_did, "y ~ treat", SHOCKS, horizons=1, first_entry=True),
    ),
]
# A message that names one of these would send the user back to a call that was left behind.
WAY_BACK = {
    "Use fivu": "quasi_difference",
    "Use dfgmm": "correction=",
    "Use system_gmm": "correction=",
    "correction='jackknife'": "correction='moments'",
    "no steps= or weight=": "weight='2sls'",
    "factors=0": "factors=1",
    "cov_type='cosine'": "cov_type='robust'",
}


@pytest.mark.parametrize(
    ("provoke", "fault", "advice", "follow"),
    ROWS,
    ids=[re.sub(r"\W+", "_", f"{fault} {advice}") for _, fault, advice, _ in ROWS],
)
def test_following_the_advice_gives_a_fit_without_the_message(provoke, fault, advice, follow):
    before, _ = messages_of(provoke)
    assert any(fault in line and advice in line for line in before.splitlines()), before
    after, has_fit = messages_of(follow)
    assert has_fit, after
    assert fault not in after
    assert WAY_BACK.get(advice, advice) not in after
