"""Compare cointegrating_regression with mean_group on 100 entities and 50 dates.

Run it as `python benchmarks/cointegrating_regression.py`. Each time runs from the frame and the
formula to the fitted results. It fails if DOLS takes over 3 times as long as the mean group.
"""

from functools import partial

import numpy as np
from common import KEYS, best_times, simulate

import paneldyn as pdyn

N_ENTITIES, N_DATES, MOST = 100, 50, 3
FORMULA = "y ~ x + z"
VARIANTS = {"DOLS": {}, "pooled DOLS": {"pooled": True}, "FMOLS": {"method": "fmols"}}


def cointegrated(common_shocks):
    data = simulate(N_ENTITIES, N_DATES)
    walks = data.groupby("id")[["x", "z"]].cumsum()
    rng = np.random.default_rng(1)
    error = rng.normal(size=len(data)) + common_shocks * rng.normal(size=N_DATES)[data["t"]]
    return data.assign(**walks, y=walks.sum(axis=1) + error)


def fit(estimator, data, **options):
    return estimator(FORMULA, data, **KEYS, **options).fit()


def main():
    for common_shocks in (False, True):
        data = cointegrated(common_shocks)
        tasks = [partial(fit, pdyn.cointegrating_regression, data, **o) for o in VARIANTS.values()]
        baseline, *times = best_times(partial(fit, pdyn.mean_group, data), *tasks, repeat=20)
        shocks = "with" if common_shocks else "without"
        print(f"{FORMULA}, {shocks} common shocks; mean_group takes {1000 * baseline:.1f} ms")
        for name, seconds in zip(VARIANTS, times, strict=True):
            print(f"  {name:12}{1000 * seconds:6.1f} ms{seconds / baseline:6.1f} times as long")
        assert times[0] <= MOST * baseline


if __name__ == "__main__":
    main()
