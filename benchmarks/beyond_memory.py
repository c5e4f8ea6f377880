"""Count and time Dask's reads, and fit a panel several times larger than the workers' memory.

python benchmarks/beyond_memory.py [reads] [larger_than_memory]
"""

import tempfile
import timeit
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import KEYS, WORKLOAD, run, simulate, system_summary
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import paneldyn as pdyn

WORKERS, LIMIT = 2, 500 * 10**6
ENTITIES_PER_FILE = 50_000


def write(folder, n_files):
    size = 0
    for number in range(n_files):
        part = simulate(ENTITIES_PER_FILE, 10, seed=number)
        part["id"] += number * ENTITIES_PER_FILE
        part.to_parquet(Path(folder) / f"{number:04}.parquet")
        size += part.memory_usage().sum()
    return size


def figures(data):
    res = pdyn.system_gmm(WORKLOAD, data, **KEYS).fit()
    return np.r_[res.params, res.bse, res.hansen.stat, res.ar_test(1).stat, res.ar_test(2).stat]


def cluster(**options):
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    return LocalCluster(n_workers=WORKERS, **local, **options)


def count_reads(data):
    """Return how often the workload reads a partition, from the frame to the summary."""
    parts, seen = [part for _, part in data.groupby(data["id"] // ENTITIES_PER_FILE)], []

    def read(number):
        seen.append(number)
        return parts[number]

    with dask.config.set(scheduler="synchronous"):
        system_summary(dd.from_map(read, range(len(parts)), meta=data.iloc[:0]))
    return seen.count(0)


def wall_time(task):
    return min(timeit.repeat(task, number=1, repeat=3))


def reads(n_files=8):
    with tempfile.TemporaryDirectory() as folder, cluster() as workers, Client(workers):
        write(folder, n_files)
        data = pd.read_parquet(folder)
        np.testing.assert_allclose(figures(dd.read_parquet(folder)), figures(data), 1e-8)
        on_dask = wall_time(lambda: system_summary(dd.read_parquet(folder)))
    with threadpool_limits(1):
        in_memory = wall_time(lambda: system_summary(data))
    print(
        f"{n_files * ENTITIES_PER_FILE:,} x 10: {count_reads(data)} reads of each partition "
        f"(target 5); {WORKERS} workers take {on_dask / in_memory:.1f} times as long by the clock "
        "as one thread in memory (target 2.5)"
    )


def larger_than_memory(n_files=150):
    with tempfile.TemporaryDirectory() as folder:
        size = write(folder, n_files)
        with cluster(memory_limit=LIMIT) as local, Client(local) as client:
            workers = set(client.nthreads())
            on_dask = figures(dd.read_parquet(folder))
            restarted = len(workers - set(client.nthreads()))
        print(
            f"{n_files * ENTITIES_PER_FILE:,} x 10, {size / 1e9:.1f} GB: "
            f"{size / WORKERS / LIMIT:.1f} times the memory limits of all workers together; "
            f"{restarted} were restarted"
        )
        gap = np.abs(on_dask / figures(pd.read_parquet(folder)) - 1).max()
        print(f"The largest relative difference from the fit in memory is {gap:.1e}")


if __name__ == "__main__":
    run(reads, larger_than_memory)
