"""Time the panel VAR against one of its equations, and a bootstrap draw against a fit.

Run from the project's root: python benchmarks/var.py
"""

from functools import partial
from itertools import count

from common import KEYS, best_times, simulate

import paneldyn as pdyn

DRAWS = 10


def fit_var(data, **options):
    return pdyn.granger_var("y + x + z ~ 1", data, **KEYS, **options).fit()


def report(label, ratio, times, limit):
    seconds = " against ".join(f"{time:.3f} s" for time in times)
    print(f"{label:<58}{ratio:6.2f} (at most {limit}; {seconds})")


def against_one_equation(data, **options):
    formula = "y ~ L.y + L.x + L.z | gmm(y + x + z, 2)"
    res = fit_var(data, **options)
    seeds = count()  # results remember the draws of the last seed
    system, single, draws = best_times(
        lambda: fit_var(data, **options),
        lambda: pdyn.difference_gmm(formula, data, **KEYS, **options).fit(),
        lambda: res.irf(10, reps=DRAWS, seed=next(seeds)),
    )
    label = ", ".join(f"{name}={value}" for name, value in options.items())
    report(f"VAR / difference_gmm, {label}", system / single, (system, single), 6)
    report(f"bootstrap draw / fit, {label}", draws / DRAWS / system, (draws / DRAWS, system), 1)


def scaling(label, task, small, large):
    times = best_times(lambda: task(large), lambda: task(small), repeat=3)
    report(f"{label}, 100,000 / 10,000 entities", times[0] / times[1], times, 12)


if __name__ == "__main__":
    panel, larger = simulate(10_000, 10), simulate(100_000, 10)
    against_one_equation(panel, transform="fod", collapse=False)
    against_one_equation(panel, transform="fd", collapse=False)
    against_one_equation(panel, transform="fod", depth=2)
    against_one_equation(panel, transform="fod", collapse=True)
    scaling("granger_var", fit_var, panel, larger)
    scaling("stata=True", partial(fit_var, stata=True, instlags="1/4"), panel, larger)
    for test in (pdyn.dumitrescu_hurlin, pdyn.juodis_karavias_sarafidis):
        scaling(
            test.__name__,
            lambda data, test=test: test("y ~ x", data, **KEYS, bootstrap=False),
            panel,
            larger,
        )
