"""The time of the factor models, against OLS from a formula on the same frame.

python benchmarks/factor_models.py
"""

from functools import partial

import statsmodels.formula.api as smf
from common import best_times

import paneldyn as pdyn
from paneldyn import montecarlo

DYNAMIC, STATIC = "y ~ L.y + x", "y ~ x1 + x2"


def fit(estimator, formula, frame, **options):
    return estimator(formula, frame, **options).fit()


def report(n_entities, repeat):
    dynamic = montecarlo.DynamicFactors(N=n_entities, T=10).draw(seed=0)
    dynamic["lag"] = dynamic.groupby(level=0)["y"].shift()
    static = montecarlo.StaticFactors(N=n_entities, T=10).draw(seed=0)
    cases = [
        ("fivu", pdyn.fivu, DYNAMIC, dynamic, "y ~ lag + x"),
        ("fivr", pdyn.fivr, DYNAMIC, dynamic, "y ~ lag + x"),
        (
            "quasi-differencing, general",
            pdyn.quasi_difference_gmm,
            f"{DYNAMIC} | pred(x)",
            dynamic,
            "y ~ lag + x",
        ),
        ("quasi-differencing, concentrated", pdyn.quasi_difference_gmm, STATIC, static, STATIC),
    ]
    print(f"N = {n_entities:,}, T = 10{'seconds':>26}{'/ OLS':>8}{'auto / OLS':>12}")
    for name, estimator, formula, frame, plain in cases:
        ols, one, auto = best_times(
            partial(fit, smf.ols, plain, frame),
            partial(fit, estimator, formula, frame, factors=1),
            partial(fit, estimator, formula, frame, factors="auto"),
            repeat=repeat,
        )
        print(f"  {name:<34}{one:8.3f}{one / ols:8.1f}{auto / ols:12.1f}")


if __name__ == "__main__":
    report(200, repeat=9)
    report(10_000, repeat=3)
    report(100_000, repeat=2)
