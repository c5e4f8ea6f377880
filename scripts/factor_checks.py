"""Measure the factor models' warnings and tests, and print those figures of docs/factor-models.md.

python scripts/factor_checks.py [gaps] [constant] [additions]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.factor.candidates import FactorSettings
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo import DynamicFactors
from paneldyn.montecarlo.designs.base import autoregress, tidy

N_DATES = 7


def simulate(task, reps, seed):
    draws = repeat(task, reps=reps, seed=seed, progress=False)
    if draws.failures:
        print(draws.describe_failures())
    return pd.DataFrame(draws.values.values())


def with_exits(n_entities, by_loadings, rng):
    """Any half of the entities leave after a date from 5 to 9, or those whose y moves most."""
    design = DynamicFactors(N=n_entities)
    data = design.draw(rng)
    entities, dates = (data.index.get_level_values(level) for level in (0, 1))
    score = data["y"].groupby(level=0).var() if by_loadings else rng.random(n_entities)
    last = np.where(score > np.median(score), rng.integers(5, 10, n_entities), design.T)
    res = pdyn.fivr(design.formula, data[dates <= last[entities]]).fit(weight="2sls")
    return {
        "warns": any("unbalanced" in text for text in res.warnings),
        "covers": abs(res.params["L.y"] - design.alpha) < 1.96 * res.bse["L.y"],
    }


def gaps():
    for seed, (by_loadings, reps) in enumerate([(False, 200), (True, 50)]):
        found = simulate(partial(with_exits, 400, by_loadings), reps, seed)
        print("selective" if by_loadings else "random", found.mean().round(3).to_dict(), flush=True)


def panel(rng, n_entities, factors, lag=0.0, trait=0.0):
    """Draw y = lag L.y + x + trait_t z + effects + error. x and z go with the loadings."""
    loadings, others = rng.standard_normal((2, factors.shape[1], n_entities))
    z = loadings[0] / 2 + rng.standard_normal(n_entities)
    shocks, errors = rng.standard_normal((2, N_DATES, n_entities))
    x = autoregress(factors @ (loadings + others) / 2 + shocks, 0.5)
    y = autoregress(x + np.outer(trait, z) + factors @ loadings + errors, lag)
    return tidy({"y": y, "x": x, "z": z})


def constant_test(name, n_entities, n_factors, spread, rng):
    """The first factor is 1 + spread * N(0, 1), and a second one is N(0, 1)."""
    factors = rng.standard_normal((N_DATES, n_factors))
    factors[:, 0] = 1 + spread * factors[:, 0]
    is_static = name == "quasi_difference_gmm"
    data = panel(rng, n_entities, factors, lag=0.0 if is_static else 0.5)
    model = getattr(pdyn, name)("y ~ x" if is_static else "y ~ L.y + x", data, factors=n_factors)
    # The score test is the same after every fit, so it needs none.
    test = model._candidates(FactorSettings(1)).constant_factor_test(n_factors)
    return {"rejects": test.pvalue < 0.05}


def constant():
    cases = [("quasi_difference_gmm", n, p, 300) for n, p in [(100, 1), (500, 1), (500, 2)]]
    for seed, (*case, reps) in enumerate([*cases, ("fivu", 500, 1, 300)]):
        shares = [
            simulate(partial(constant_test, *case, spread), reps // (3 if spread else 1), seed)
            for spread in (0.0, 0.3)
        ]
        cells = [*case[1:], *(f"{found['rejects'].mean():.2f}" for found in shares)]
        model = "dynamic" if case[0] == "fivu" else "static"
        print(f"| {model} | {' | '.join(map(str, cells))} |", flush=True)


def addition(name, term, rng):
    """Beside one factor there is an entity trend, or a trait whose effect falls to zero."""
    factors = rng.uniform(1, 2, (N_DATES, 1)) * rng.choice([-1, 1], (N_DATES, 1))
    path = np.linspace(1, 0, N_DATES) * (term != "EntityTrends")
    if term == "EntityTrends":
        factors = np.column_stack([factors, np.ones(N_DATES), np.arange(N_DATES) / 3])
    res = getattr(pdyn, name)(
        f"y ~ x + {term} | exog(x + z)", panel(rng, 500, factors, trait=path)
    ).fit()
    truth = pd.Series({"x": 1.0, "z:C(time)[0]": 1.0})
    misses = ((res.params - truth).abs() / res.bse).dropna() > 1.96
    return {**misses, "J": res.hansen.pvalue < 0.05}


def additions():
    for seed, term in enumerate(["EntityTrends", "z:C(time)"]):
        found = simulate(partial(addition, "quasi_difference_gmm", term), 500, seed)
        print(term, found.mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaps, constant, additions)}
    for name in sys.argv[1:] or parts:
        parts[name]()
