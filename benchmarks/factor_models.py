"""The time of the factor models, against OLS from a formula on the same frame.

python benchmarks/factor_models.py
"""

from functools import partial

import numpy as np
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


def against_published(n_entities, repeat):
    """Time the default fit, and that with its summary, in units of the fit with weight="2sls"."""
    frame = montecarlo.DynamicFactors(N=n_entities, T=10).draw(seed=0)
    frame["z"] = np.random.default_rng(0).normal(size=len(frame))
    print(f"N = {n_entities:,}, T = 10, three slopes: seconds for 2SLS, fit / 2SLS, with summary")
    for estimator in (pdyn.fivr, pdyn.fivu):
        model = partial(estimator, f"{DYNAMIC} + z", frame)
        published, default, whole = best_times(
            lambda model=model: model().fit(weight="2sls"),
            lambda model=model: model().fit(),
            lambda model=model: model().fit().summary().as_text(),
            repeat=repeat,
        )
        ratios = f"{default / published:8.1f}{whole / published:8.1f}"
        print(f"  {estimator.__name__:<34}{published:8.3f}{ratios}")


if __name__ == "__main__":
    against_published(500, repeat=5)
    against_published(100_000, repeat=2)
    report(200, repeat=9)
    report(10_000, repeat=3)
    report(100_000, repeat=2)
