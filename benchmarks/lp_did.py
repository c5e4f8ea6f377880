"""Compare lp_did with pyfixest's lpdid, on a small and a large panel.

Run it as `python benchmarks/lp_did.py`, with pyfixest installed. Each time runs from the frame to
the effects at horizons -3 to 4, and is the best of several runs after a first one. Ours includes
the pooled effect. It fails if lp_did takes over half as long as pyfixest.
"""

from functools import partial

import numpy as np
import pyfixest as pf
from common import KEYS, best_times, simulate

import paneldyn as pdyn

MOST = 0.5
# The entities, the dates, and the number of runs.
SIZES = [(50, 20, 5), (20_000, 20, 2)]
VARIANTS = {
    "default": ("y ~ treat", {}),
    "stata=True": ("y ~ treat", {"stata": True}),
    "with a covariate": ("y ~ treat + z", {}),
}


def staggered(n_entities, n_dates):
    data = simulate(n_entities, n_dates)
    entry = np.random.default_rng(1).integers(2, 2 * n_dates, n_entities)[data["id"]]
    return data.assign(entry=np.where(entry < n_dates, entry, 0), treat=1 * (data["t"] >= entry))


def ours(data, formula, options):
    return pdyn.lp_did(formula, data, **KEYS, **options).fit().params


def theirs(data):
    windows = {"pre_window": -3, "post_window": 4}
    return pf.lpdid(data, "y", "id", "t", "entry", att=False, **windows).tidy()["Estimate"]


def main():
    for n_entities, n_dates, repeat in SIZES:
        data = staggered(n_entities, n_dates)
        tasks = [partial(ours, data, *variant) for variant in VARIANTS.values()]
        peer = partial(theirs, data.drop(columns="treat"))
        np.testing.assert_allclose(tasks[1](), peer().to_numpy(float), atol=1e-8)
        baseline, *times = best_times(peer, *tasks, repeat=repeat)
        print(f"{n_entities:,} x {n_dates}; pyfixest takes {1000 * baseline:,.0f} ms")
        for name, seconds in zip(VARIANTS, times, strict=True):
            print(f"  {name:18}{1000 * seconds:7.1f} ms{seconds / baseline:7.2f} of its time")
        assert max(times) <= MOST * baseline


if __name__ == "__main__":
    main()
