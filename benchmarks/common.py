"""What the benchmarks share. Each reports ratios of times that were taken in the same run."""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import paneldyn as pdyn
from paneldyn.errors import silenced

KEYS = {"entity": "id", "time": "t"}
WORKLOAD = "y ~ L.y + x + z | gmm(y, 2) + gmm(x, 1) + iv(z)"


def best_times(*tasks, repeat=5):
    """Time the tasks in turns on one thread, and return each one's least processor time."""
    times = np.empty((repeat, len(tasks)))
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for turn, number in np.ndindex(times.shape):
            start = time.process_time()
            tasks[number]()
            times[turn, number] = time.process_time() - start
    return times.min(axis=0)


def peak_bytes(task):
    """Return the most memory that a task holds at once."""
    tracemalloc.start()
    with threadpool_limits(1), silenced():
        task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run(*parts):
    """Run the functions that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        raise SystemExit(f"No part {', '.join(sorted(unknown))}: choose from {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def simulate(n_entities, n_dates, seed=0):
    """Draw y = 0.5 L.y + x + 0.5 z + effect + error, with x predetermined and z exogenous."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(size=n_entities)
    y, x, error = 3 * effect, effect / 2, np.zeros(n_entities)
    columns = {name: np.empty((n_entities, n_dates)) for name in "yxz"}
    for date in range(-10, n_dates):
        x = 0.5 * x + 0.25 * effect - 0.2 * error + rng.normal(size=n_entities)
        z, error = rng.normal(size=(2, n_entities))
        y = 0.5 * y + x + 0.5 * z + effect + error
        if date >= 0:
            columns["y"][:, date], columns["x"][:, date], columns["z"][:, date] = y, x, z
    keys = {
        "id": np.repeat(np.arange(n_entities), n_dates),
        "t": np.tile(np.arange(n_dates), n_entities),
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def with_industries(n_entities, n_industries):
    """Draw ten dates of entities that each stay in one industry."""
    data = simulate(n_entities, 10)
    return data.assign(industry=data["id"] % n_industries)


def system_summary(data):
    """Run the main workload, from the frame and the formula to the text of the summary."""
    return str(pdyn.system_gmm(WORKLOAD, data, **KEYS).fit().summary())


def floor(n_entities, n_instruments):
    """Return the one product that no two-step fit can avoid: G'G."""
    moments = np.random.default_rng(0).random((n_entities, n_instruments))
    return lambda: moments.T @ moments
