"""Time and memory on large, messy and long panels.

python benchmarks/scale.py [floor] [messy] [threads] [growth] [long]
"""

import os
import sys
import time
import tracemalloc
from functools import partial

import pandas as pd
from common import KEYS, best_times, floor, simulate, system_summary
from threadpoolctl import threadpool_limits

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, silenced

ARX = "y ~ L.y + x"
ESTIMATORS = dict.fromkeys(["within", "dfiv", "dfgmm", "difference_gmm", "level_gmm"], ARX)
ESTIMATORS |= dict.fromkeys(["system_gmm", "forward_system_gmm", "fivu", "fivr", "mean_group"], ARX)
ESTIMATORS |= {"quasi_difference_gmm": "y ~ x + z", "granger_var": "y + x ~ 1"}


def peak_bytes(task):
    tracemalloc.start()
    with threadpool_limits(1), silenced():
        task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def against_the_floor():
    for n_entities in (200_000, 1_000_000):
        data = simulate(n_entities, 10)
        ours, least = best_times(partial(system_summary, data), floor(n_entities, 99), repeat=3)
        peak = peak_bytes(partial(system_summary, data)) / data.memory_usage().sum()
        print(
            f"{n_entities:,} x 10: {ours / least:.1f} times the time of one G'G product, "
            f"and a peak of {peak:.2f} times the frame's size"
        )


def messy():
    for n_entities in (200_000, 1_000_000):
        clean = simulate(n_entities, 10)
        data = clean.sample(frac=0.8, random_state=0, ignore_index=True)
        data["id"] = "firm " + data["id"].astype(str)
        tidy, untidy, ids = best_times(
            partial(system_summary, clean),
            partial(system_summary, data),
            partial(pd.factorize, data["id"]),
            repeat=3,
        )
        print(
            f"{n_entities:,} x 10 with gaps, shuffled, with text ids: {untidy / tidy:.2f} times "
            f"the clean time, and {(untidy - ids) / tidy:.2f} without factorising the ids"
        )


def threads():
    for n_dates in (10, 20):
        on_all_cores(n_dates)


def on_all_cores(n_dates):
    data, times, cores = simulate(200_000, n_dates), {}, os.cpu_count()
    for count in (1, cores) * 3:
        with threadpool_limits(count):
            start = time.perf_counter()
            system_summary(data)
            times.setdefault(count, []).append(time.perf_counter() - start)
    print(
        f"200,000 x {n_dates}: {cores} threads gain {min(times[1]) / min(times[cores]):.2f} times"
    )


def fit(name, formula, data, options=(), **fit_options):
    return getattr(pdyn, name)(formula, data, **KEYS, **dict(options)).fit(**fit_options)


def growth():
    frames = [simulate(n_entities, 10) for n_entities in (2_000, 20_000, 200_000)]
    for name, formula in ESTIMATORS.items():
        a, b, c = best_times(*(partial(fit, name, formula, data) for data in frames), repeat=3)
        print(f"{name}: 20,000 over 2,000 entities {b / a:.1f}, 200,000 over 20,000 {c / b:.1f}")


def long_panels():
    data = simulate(1_000, 200)
    for name, options in [("dfiv", {}), ("dfgmm", {}), ("difference_gmm", {"transform": "fod"})]:
        task = partial(fit, name, "y ~ L.y", data, options, steps=1)
        with silenced():
            count = task().n_instruments
        peak = peak_bytes(task) / 2**20
        print(
            f"{name}, q = {count:,}: a peak of {peak:.0f} MB; q by q is {count**2 / 2**17:.1f} MB"
        )
    try:
        fit("system_gmm", ARX, data)
    except IdentificationError as error:
        print(f"system_gmm: {error}")


PARTS = {
    "floor": against_the_floor,
    "messy": messy,
    "threads": threads,
    "growth": growth,
    "long": long_panels,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
