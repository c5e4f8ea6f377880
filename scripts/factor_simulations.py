"""Measure the factor estimators at their defaults, and print the table of docs/factor-models.md.

python scripts/factor_simulations.py [REPS] [DESIGN ...]
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.inference.resampling import repeat
from paneldyn.montecarlo import DynamicFactors, StaticFactors

HARD = DynamicFactors(N=400, alpha=0.8, rho=0.95, f_lambda=0.2)
# Each design with its number of factors and its estimators.
DESIGNS = {
    "N = 400": (DynamicFactors(N=400), 1, ["fivu", "fivr"]),
    "N = 100": (DynamicFactors(N=100), 1, ["fivu", "fivr"]),
    "two factors": (DynamicFactors(N=400, n_factors=2), 2, ["fivu", "fivr"]),
    "hard": (HARD, 1, ["fivu", "fivr"]),
    "static": (StaticFactors(N=300, T=7), 2, ["quasi_difference_gmm"]),
}


def replication(design, n_factors, name, rng):
    estimator = partial(getattr(pdyn, name), design.formula, design.draw(rng))
    model, options = estimator(factors=n_factors), {"weight": "2sls"}
    res, near_truth = model.fit(**options), model.fit(start=design.params, **options)
    errors = res.params - design.params
    return {
        "error": errors.to_numpy(),
        "rejects": (errors.abs() > 1.96 * res.bse).to_numpy(),
        "j_rejects": res.hansen.pvalue < 0.05,
        "wrong_minimum": (res.params - near_truth.params).abs().max() > 0.01,
        "right_count": estimator(factors="auto").fit(**options).n_factors == n_factors,
    }


def report(label, name, draws):
    found = pd.DataFrame(draws.values.values())
    errors, rejects = np.stack(found["error"]), np.stack(found["rejects"])
    cells = [
        ", ".join(f"{bias:.3f}" for bias in errors.mean(axis=0)),
        ", ".join(f"{rmse:.4f}" for rmse in np.sqrt((errors**2).mean(axis=0))),
        ", ".join(f"{size:.2f}" for size in rejects.mean(axis=0)),
        f"{found['j_rejects'].mean():.2f}",
        f"{found['wrong_minimum'].sum()}",
        f"{found['right_count'].mean():.1%}",
    ]
    print(f"| {label} | `{name}` | {' | '.join(cells)} |", draws.describe_failures(), flush=True)


if __name__ == "__main__":
    reps = int(sys.argv[1]) if sys.argv[1:] else 300
    for label in sys.argv[2:] or DESIGNS:
        design, n_factors, names = DESIGNS[label]
        for name in names:
            task = partial(replication, design, n_factors, name)
            report(label, name, repeat(task, reps=reps, seed=0, progress=False))
