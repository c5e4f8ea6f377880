"""Measure the choice of lags in the panel Granger tests, and the size of three tests.

Run from the project's root: python -m scripts.lag_and_serial_simulations [var] [dh] [wooldridge]
[hausman]. It prints figures of docs/granger-var.md, least-squares.md and after-the-fit.md.
"""

import sys
from functools import partial

import numpy as np
from scipy.signal import lfilter

import paneldyn as pdyn
from paneldyn.errors import silenced
from scripts.var_simulations import KEYS, LEVEL, TEST_DRAWS, rates, show
from tests.var.samples import BURN_IN, draw_heterogeneous, long_frame, slopes


def autoregression(shocks, root):
    return lfilter([1.0], [1.0, -root], shocks, axis=0)


def shocks_with_factor(rng, n_dates, n_entities, has_factor):
    """Draw standard normal shocks, plus perhaps a common one with loadings from N(1, 0.25)."""
    length = n_dates + BURN_IN
    common = rng.normal(size=(length, 1)) * rng.normal(1.0, 0.5, n_entities)
    return rng.normal(size=(length, n_entities)) + has_factor * common


def var_order(rng, order, n_entities=200, n_dates=10, **options):
    """Say whether each criterion finds the order of a VAR whose second own lags are 0 or 0.2."""
    values = rng.normal(size=(n_dates + BURN_IN, n_entities, 2))
    for t in range(2, len(values)):
        values[t] += values[t - 1] @ slopes().T + 0.2 * (order - 1) * values[t - 2]
    y, x = np.moveaxis(values + rng.normal(size=(n_entities, 2)), 2, 0)
    model = pdyn.granger_var("y + x ~ 1", long_frame(y=y, x=x), **KEYS, lags="aic", **options)
    table = model.lag_selection
    with_exact = table["aic"].fillna(0.0)
    return {
        "aic": model.lags == order,
        "bic": table["bic"].idxmin() == order,
        "aic, were J = 0 a candidate": with_exact.idxmin() == order,
    }


def var():
    designs = {"defaults": {}, "depth=3, collapse": {"depth": 3, "collapse": True}}
    rows = {
        f"{name}, order {order}": rates(partial(var_order, order=order, **options), 300)
        for name, options in designs.items()
        for order in (1, 2)
    }
    show("Panel VAR, 200 x 10: the true order is chosen", rows)


def dh_rejections(rng, factor):
    data, found = draw_heterogeneous(rng, 20, 30, factor=factor), {}
    for criterion in ("aic", "bic"):
        test = pdyn.dumitrescu_hurlin(
            "y ~ x", data, **KEYS, lags=criterion, reps=TEST_DRAWS, seed=rng
        )
        found[criterion] = test.pvalue <= LEVEL
        found[f"{criterion}, asymptotic"] = test.asymptotic_pvalue <= LEVEL
        found[f"{criterion} takes 1"] = test.lags == 1
    return found


def dh():
    rows = {f"factor={f}": rates(partial(dh_rejections, factor=f), 400) for f in (0.0, 0.5)}
    show("Dumitrescu-Hurlin with chosen lags, 20 x 30: size", rows)


def wooldridge_rejections(rng, n_entities, n_dates, has_factor=False, root=0.0):
    x = autoregression(shocks_with_factor(rng, n_dates, n_entities, False), 0.5)
    errors = autoregression(shocks_with_factor(rng, n_dates, n_entities, has_factor), root)
    data = long_frame(y=x + errors + rng.normal(size=n_entities), x=x)
    with silenced():
        default = pdyn.wooldridge("y ~ x", data, **KEYS)
    by_date = pdyn.wooldridge("y ~ x", data, **KEYS, cov_type="driscoll_kraay")
    with_effects = pdyn.wooldridge("y ~ x + TimeEffects", data, **KEYS)
    return {
        "default": default.pvalue < LEVEL,
        "warns": bool(default.note),
        "TimeEffects": with_effects.pvalue < LEVEL,
        "by date": by_date.pvalue < LEVEL,
    }


def wooldridge():
    designs = {
        "10 x 30": (10, 30),
        "30 x 30": (30, 30),
        "100 x 6": (100, 6),
        "30 x 30, factor": (30, 30, True),
        "100 x 6, factor": (100, 6, True),
        "30 x 30, power against 0.2": (30, 30, False, 0.2),
    }
    rows = {
        name: rates(lambda rng, design=design: wooldridge_rejections(rng, *design), 500)
        for name, design in designs.items()
    }
    show("Wooldridge's test", rows)


def hausman_rejections(rng, n_entities, n_dates, has_factor):
    """Compare the long runs of a mean group and of corrected fixed effects, with equal slopes."""
    x = autoregression(shocks_with_factor(rng, n_dates, n_entities, has_factor), 0.5)
    y = autoregression(x + shocks_with_factor(rng, n_dates, n_entities, has_factor), 0.5)
    data, formula = long_frame(y=y + rng.normal(size=n_entities), x=x), "y ~ L.y + x"
    with silenced():
        mean_group = pdyn.mean_group(formula, data, **KEYS).fit()
        fits = {
            "within": pdyn.within(formula, data, **KEYS).fit(),
            "moments": pdyn.within(formula, data, **KEYS, correction="moments").fit(),
        }
    return {
        name: pdyn.hausman(mean_group, fit, long_run=True).pvalue < LEVEL
        for name, fit in fits.items()
    }


def hausman():
    task = partial(hausman_rejections, n_entities=30, n_dates=40)
    rows = {f"factor={f}": rates(partial(task, has_factor=f), 300) for f in (False, True)}
    show("Hausman's test of the long runs against the mean group, 30 x 40: size", rows)


if __name__ == "__main__":
    studies = {"var": var, "dh": dh, "wooldridge": wooldridge, "hausman": hausman}
    for name in sys.argv[1:] or studies:
        studies[name]()
