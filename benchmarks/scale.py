"""Time and memory on large, messy and long panels.

python benchmarks/scale.py [large] [million] [messy] [long]
"""

from functools import partial

import pandas as pd
from common import KEYS, WORKLOAD, best_times, floor, peak_bytes, run, simulate, system_summary

import paneldyn as pdyn
from paneldyn.errors import IdentificationError, silenced

ARX = "y ~ L.y + x"


def large(n_entities=200_000, repeat=7):
    data = simulate(n_entities, 10)
    res = pdyn.system_gmm(WORKLOAD, data, **KEYS).fit()
    truth = pd.Series({"L.y": 0.5, "x": 1.0, "z": 0.5})
    assert ((res.params - truth) / res.bse).abs().max() < 4, res.params
    task, product = partial(system_summary, data), floor(n_entities, res.n_instruments)
    ours, least = best_times(task, product, repeat=repeat)
    peak = peak_bytes(task) / data.memory_usage().sum()
    print(
        f"{n_entities:,} x 10: {ours / least:.1f} times the time of one G'G product (target 6.5), "
        f"and a peak of {peak:.2f} times the frame's size"
    )


def million():
    large(1_000_000, repeat=3)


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


def fit(name, formula, data, options=(), **fit_options):
    return getattr(pdyn, name)(formula, data, **KEYS, **dict(options)).fit(**fit_options)


def long():
    data, all_lags = simulate(1_000, 200), {"transform": "fod", "collapse": False}
    for name, options in [("dfiv", {}), ("dfgmm", {}), ("difference_gmm", all_lags)]:
        task = partial(fit, name, "y ~ L.y", data, options, steps=1)
        with silenced():
            count = task().n_instruments
        peak = peak_bytes(task) / 2**20
        print(
            f"{name}, q = {count:,}: a peak of {peak:.0f} MB; q by q is {count**2 / 2**17:.1f} MB"
        )
    try:
        fit("system_gmm", ARX, data, {"collapse": False})
    except IdentificationError as error:
        print(f"system_gmm: {error}")


if __name__ == "__main__":
    run(large, million, messy, long)
