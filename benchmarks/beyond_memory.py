"""Fit a Parquet panel that is several times larger than the workers' memory.

python benchmarks/beyond_memory.py [files]
"""

import sys
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import KEYS, WORKLOAD, simulate
from distributed import Client, LocalCluster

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


if __name__ == "__main__":
    n_files = int(sys.argv[1]) if sys.argv[1:] else 150
    setup = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder:
        size = write(folder, n_files)
        with (
            LocalCluster(n_workers=WORKERS, memory_limit=LIMIT, **setup) as cluster,
            Client(cluster) as client,
        ):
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
