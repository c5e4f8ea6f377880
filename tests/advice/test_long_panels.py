"""Follow the advice in the messages of the diagnostics, the long panels and the shared core."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import paneldyn as pdyn
from paneldyn.errors import PanelWarning
from tests.panels import quietly

STATIC, DYNAMIC = "y ~ x", "y ~ L.y + x"


@cache
def panel(n=12, t=30, rho=0.5, shock=0.0, drift=0.0, roots=()):
    """Draw y = rho L.y + x + error. `roots` replaces rho in the first entities."""
    rng = np.random.default_rng(0)
    common = shock * rng.normal(size=(t, 1))
    x, y, z = rng.normal(size=(3, t, n)) + common
    y += x + drift
    for date in range(1, t):
        y[date] += np.r_[roots, np.full(n - len(roots), rho)] * y[date - 1]
    index = pd.MultiIndex.from_product([range(t), range(n)], names=["t", "id"]).swaplevel()
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}, index).sort_index()
    return data.eval("region = id % 3\ncounty = id % 20")


def without(condition, **options):
    return panel(**options).query(f"not ({condition})")


def outcome(call):
    """Return the value or the error of a call, with its messages and reasons as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PanelWarning)
        try:
            found = call()
        except (ValueError, TypeError) as error:
            return error, str(error)
    reasons = getattr(found, "_withheld", {}).values()
    return found, " ".join([*(str(each.message) for each in caught), *reasons])


def runner(function, formula, **defaults):
    """Return a short way to call a test, or to fit an estimator with the options in `fit`."""

    def run(data=None, formula=formula, fit=None, **options):
        found = function(formula, panel() if data is None else data, **defaults | options)
        return found.fit(**fit or {}) if hasattr(found, "fit") else found

    return run


root = runner(pdyn.unit_root, "y")
coint = runner(pdyn.cointegration, STATIC, test="pedroni")
hurlin = runner(pdyn.dumitrescu_hurlin, STATIC, bootstrap=False)
juodis = runner(pdyn.juodis_karavias_sarafidis, STATIC, bootstrap=False)
serial = runner(pdyn.wooldridge, STATIC)
slopes = runner(pdyn.pesaran_yamagata, STATIC)
mg = runner(pdyn.mean_group, DYNAMIC)
pmg = runner(pdyn.pooled_mean_group, DYNAMIC)
cce = runner(pdyn.pooled_cce, DYNAMIC)
dols = runner(pdyn.cointegrating_regression, STATIC)
within = runner(pdyn.within, STATIC)
dfgmm = runner(pdyn.dfgmm, DYNAMIC)
fivr = runner(pdyn.fivr, DYNAMIC)

SHOCKS, WALKS, SHORT = panel(shock=2.0), panel(rho=1.0, drift=1.0), panel(n=60, t=8)
WIDE, FEW_DATES = panel(n=100, t=24), panel(n=30, t=5, shock=2.0)
ONE_SHORT, TWO = without("id == 0 and t > 5"), panel(n=2, t=12)
NO_DATE, FLAT = without("t == 10", shock=2.0), panel().eval("x = x * (id > 0)")
COMMON = panel().eval("z = t ** 0.5")
LOADINGS = panel(n=8, t=16, shock=2.0).eval("y = y * (id - 3.5)")
EXPLOSIVE = panel(t=40, rho=0.2, roots=(1.15,) * 4)
FEW_DRAWS = {"cov_type": "bootstrap", "reps": 9, "seed": 0}

# Each row has a phrase of the advice, the call that provokes it, and the call that follows it.
DIAGNOSTICS = [
    (
        "Use test='cips' in place of demean=True",
        lambda: root(LOADINGS, demean=True),
        lambda: root(LOADINGS, test="cips"),
    ),
    ("use test='ips'", lambda: root(test="ht", lags=1), lambda: root(test="ips", lags=1)),
    (
        "Use test='ips'",
        lambda: root(ONE_SHORT, test="llc"),
        lambda: root(without("id == 0 and t > 20"), test="ips"),
    ),
    ("Lower lags=", lambda: root(lags=14), lambda: root(lags=1)),
    ("Remove demean=True", lambda: root(TWO, demean=True), lambda: root(TWO)),
    (
        "Use test='pedroni'",
        lambda: coint(test="kao", trend="ct"),
        lambda: coint(trend="ct", reps=19),
    ),
    ("Remove leads=", lambda: coint(leads=1), lambda: coint(reps=19)),
    (
        "remove bootstrap=False",
        lambda: coint(WALKS, bootstrap=False),
        lambda: coint(WALKS, reps=19),
    ),
    (
        "Use lags='aic'",
        lambda: coint(test="error_correction", lags="bic", stata=True),
        lambda: coint(test="error_correction", lags="aic", stata=True, reps=9),
    ),
    (
        "Leave out those entities with subset=",
        lambda: hurlin(ONE_SHORT),
        lambda: hurlin(ONE_SHORT, subset="id > 0"),
    ),
    (
        "Leave out those entities with subset=",
        lambda: hurlin(FLAT),
        lambda: hurlin(FLAT, subset="id > 0"),
    ),
    (
        "Leave out those entities with subset=",
        lambda: juodis(ONE_SHORT),
        lambda: juodis(ONE_SHORT, subset="id > 0"),
    ),
    ("Lower lags=", lambda: hurlin(lags=9), lambda: hurlin(lags=8)),
    (
        "Use cov_type='unadjusted'",
        lambda: juodis(TWO, lags=2, cov_type="robust"),
        lambda: juodis(TWO, lags=2, cov_type="unadjusted"),
    ),
    (
        "Pass cov_type='driscoll_kraay'",
        lambda: serial(SHOCKS),
        lambda: serial(SHOCKS, cov_type="driscoll_kraay"),
    ),
    (
        "Add TimeEffects",
        lambda: serial(SHOCKS, plm=True),
        lambda: serial(SHOCKS, "y ~ x + TimeEffects", plm=True),
    ),
    (
        "Add TimeEffects",
        lambda: serial(FEW_DATES),
        lambda: serial(FEW_DATES, "y ~ x + TimeEffects"),
    ),
    (
        "Fit difference_gmm",
        lambda: serial(SHORT, DYNAMIC),
        lambda: pdyn.difference_gmm(DYNAMIC, SHORT).fit().ar_test(2),
    ),
    (
        "cce=True in place of any TimeEffects",
        lambda: pdyn.pesaran_yamagata(within(formula="y ~ x + TimeEffects")),
        lambda: slopes(cce=True),
    ),
    (
        "as I(x * z)",
        lambda: pdyn.select_lags("y ~ x:z", panel()),
        lambda: pdyn.select_lags("y ~ I(x * z)", panel()),
    ),
]
LONG_PANELS = [
    ("Use cce=True.", lambda: mg(SHOCKS), lambda: mg(SHOCKS, cce=True)),
    (
        "Use cce=True, and remove correction=",
        lambda: mg(SHOCKS, correction="dbc2"),
        lambda: mg(SHOCKS, cce=True),
    ),
    (
        "Replace amg= by cce=True, cce_lags='auto'",
        lambda: mg(panel(t=50), amg=True),
        lambda: mg(panel(t=50), cce=True, cce_lags="auto"),
    ),
    (
        "Replace amg= by cce=True, and remove correction=",
        lambda: mg(WIDE, amg=True, correction=None),
        lambda: mg(WIDE, cce=True),
    ),
    (
        "Replace amg= by cce=True",
        lambda: mg(NO_DATE, STATIC, amg=True),
        lambda: mg(NO_DATE, STATIC, cce=True),
    ),
    ("Remove robust_mean=True", lambda: mg(fit={"robust_mean": True}), mg),
    ("Remove correction=", lambda: mg(WIDE, correction=None), lambda: mg(WIDE)),
    (
        "Remove correction=",
        lambda: cce(panel(n=100, t=32), correction=None),
        lambda: cce(panel(n=100, t=32)),
    ),
    ("use dfgmm", lambda: mg(SHORT), lambda: dfgmm(SHORT)),
    ("use dfgmm", lambda: mg(SHORT, correction=None), lambda: dfgmm(SHORT)),
    (
        "use dfgmm",
        lambda: mg(panel(n=60, t=9), correction="jackknife"),
        lambda: dfgmm(panel(n=60, t=9)),
    ),
    (
        "use fivr",
        lambda: cce(panel(n=200, t=7, shock=1.0)),
        lambda: fivr(panel(n=200, t=7, shock=1.0)),
    ),
    ("such as within or dfgmm", lambda: mg(panel(t=2), STATIC), lambda: within(panel(t=2))),
    (
        "use correction='jackknife'",
        lambda: mg(cce=True, correction="kp1"),
        lambda: mg(cce=True, correction="jackknife"),
    ),
    (
        "use correction='jackknife'",
        lambda: mg(formula="y ~ L(1:2).y + x", correction="kp1"),
        lambda: mg(formula="y ~ L(1:2).y + x", correction="jackknife"),
    ),
    (
        "Add cce=True",
        lambda: mg(formula=STATIC, cce_lags=1),
        lambda: mg(formula=STATIC, cce_lags=1, cce=True),
    ),
    (
        "method='ratio_of_means'",
        lambda: quietly(mg, EXPLOSIVE, correction=None).long_run(),
        lambda: quietly(mg, EXPLOSIVE, correction=None).long_run(method="ratio_of_means"),
    ),
    ("use within", lambda: cce(formula=STATIC, cce=False), within),
    (
        "Use fit(cov_type='bootstrap')",
        lambda: pmg(correction=None),
        lambda: pmg(correction=None, fit=FEW_DRAWS),
    ),
    ("mean_group with cce=True", lambda: pmg(SHOCKS), lambda: mg(SHOCKS, cce=True)),
    ("with its default correction", lambda: pmg(WIDE, correction=None), lambda: mg(WIDE)),
    ("Use method='dols'", lambda: dols(method="fmols"), lambda: dols(method="dols")),
    ("Remove cov_type='kernel'", lambda: dols(fit={"cov_type": "kernel"}), dols),
    (
        "Add TimeEffects",
        lambda: dols(SHOCKS, fit={"cov_type": "robust"}),
        lambda: dols(SHOCKS, "y ~ x + TimeEffects", {"cov_type": "robust"}),
    ),
    (
        "Remove z from",
        lambda: dols(COMMON, "y ~ x + z + TimeEffects"),
        lambda: dols(COMMON, "y ~ x + TimeEffects"),
    ),
    ("use mean_group or pooled_mean_group", lambda: dols(formula=DYNAMIC), lambda: (mg(), pmg())),
]
CORE = [
    (
        "Pass cov_type='clustered'",
        lambda: mg(WIDE, STATIC, {"clusters": "county"}),
        lambda: mg(WIDE, STATIC, {"clusters": "county", "cov_type": "clustered"}),
    ),
    (
        "so that there are 20 or more",
        lambda: mg(WIDE, STATIC, {"clusters": "region", "cov_type": "clustered"}),
        lambda: mg(WIDE, STATIC, {"clusters": "county", "cov_type": "clustered"}),
    ),
    (
        "use cov_type='robust'",
        lambda: mg(fit={"cov_type": "clustered"}),
        lambda: mg(fit={"cov_type": "robust"}),
    ),
    (
        "Remove small=True",
        lambda: mg(formula=STATIC, fit=FEW_DRAWS | {"small": True}),
        lambda: mg(formula=STATIC, fit=FEW_DRAWS),
    ),
    (
        "only in pooled, within",
        lambda: mg(fit={"cov_type": "driscoll_kraay"}),
        lambda: within(panel(t=50), fit={"cov_type": "driscoll_kraay"}),
    ),
    (
        "Use cov_type='unadjusted'",
        lambda: within(panel(n=1)),
        lambda: within(panel(n=1), fit={"cov_type": "unadjusted"}),
    ),
    (
        "dfiv and dfgmm can",
        lambda: pdyn.difference_gmm(f"{DYNAMIC} + EntityTrends", SHORT),
        lambda: dfgmm(panel(n=200, t=10), f"{DYNAMIC} + EntityTrends"),
    ),
    (
        "Write I(a + b) for a sum",
        lambda: within(formula="y + z ~ x"),
        lambda: within(formula="I(y + z) ~ x"),
    ),
    (
        "with cov_type='bootstrap'",
        lambda: within().nlcom("2 * x", method="percentile"),
        lambda: within(fit=FEW_DRAWS).nlcom("2 * x", method="percentile"),
    ),
]


@pytest.mark.parametrize(("advice", "provoke", "follow"), [*DIAGNOSTICS, *LONG_PANELS, *CORE])
def test_advice_works(advice, provoke, follow):
    assert advice in outcome(provoke)[1]
    found, messages = outcome(follow)
    assert not isinstance(found, Exception), messages
    assert not messages
