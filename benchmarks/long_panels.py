"""Compare the estimators and tests for long panels with mean_group, and projections with within.

Run it as `python benchmarks/long_panels.py`. Each time runs from the frame to the result, and
includes any simulation of a null distribution, whose cache is emptied first.
"""

from functools import partial

from common import KEYS, best_times, simulate

import paneldyn as pdyn
from paneldyn.diagnostics.engine import null

N_ENTITIES, N_DATES = 10_000, 20
FORMULA = "y ~ L.y + x + z"
TARGETS = {"pooled_mean_group": 10, "unit_root ips": 10}
CORRECTED_SHAPES, CORRECTION_TARGET = [(30, 40), (100, 50), (1_000, 100)], 8
HORIZONS, HORIZON_TARGET = 8, 6


def fit(function, frame, correction=None):
    return function(FORMULA, frame, **KEYS, correction=correction).fit()


def afresh(function, text, frame, test):
    null._terms.cache_clear()
    return function(text, frame, **KEYS, test=test)


def main():
    frame = simulate(N_ENTITIES, N_DATES)
    estimators = (pdyn.mean_group, pdyn.pooled_mean_group, pdyn.pooled_cce)
    quick = {function.__name__: partial(fit, function, frame) for function in estimators}
    quick["unit_root ips"] = partial(afresh, pdyn.unit_root, "y", frame, "ips")
    simulated = {
        f"unit_root {test}": partial(afresh, pdyn.unit_root, "y", frame, test)
        for test in ("fisher", "llc", "ht", "cips")
    }
    for test in ("variance_ratio", "error_correction"):
        simulated[f"cointegration {test}"] = partial(
            afresh, pdyn.cointegration, "y ~ x", frame, test
        )
    times = [*best_times(*quick.values()), *best_times(*simulated.values(), repeat=1)]

    print(f"{N_ENTITIES:,} x {N_DATES}, {FORMULA}")
    print(f"{'':32}{'seconds':>9}{'/ mean_group':>14}{'target':>8}")
    for name, seconds in zip(quick | simulated, times, strict=True):
        print(f"{name:32}{seconds:9.3f}{seconds / times[0]:14.1f}{TARGETS.get(name, ''):>8}")

    corrections()
    projections(frame)


def corrections():
    """Time each default, which corrects its bias, against `correction=None`."""
    estimators = {
        "mean_group": pdyn.mean_group,
        "mean_group, cce": partial(pdyn.mean_group, cce=True),
        "pooled_mean_group": pdyn.pooled_mean_group,
        "pooled_cce": pdyn.pooled_cce,
    }
    print(f"\n{'the default correction':32}{'seconds':>9}{'/ uncorrected':>14}{'target':>8}")
    for n_entities, n_dates in CORRECTED_SHAPES:
        frame = simulate(n_entities, n_dates)
        for name, function in estimators.items():
            runs = (partial(fit, function, frame, correction) for correction in (None, "auto"))
            plain, corrected = best_times(*runs)
            label = f"{name}, {n_entities:,} x {n_dates}"
            print(f"{label:32}{corrected:9.3f}{corrected / plain:14.1f}{CORRECTION_TARGET:>8}")


def projections(frame):
    """Time local projections at their defaults, for each horizon."""
    model = partial(pdyn.local_projections, FORMULA, frame, shock="x", horizons=HORIZONS, **KEYS)
    plain, whole = best_times(partial(fit, pdyn.within, frame), lambda: model().fit())
    print(f"\n{'':32}{'seconds':>9}{'/ within':>14}{'target':>8}")
    print(f"{'within':32}{plain:9.3f}{1:14.1f}")
    each = whole / (HORIZONS + 1)
    print(f"{'local_projections, a horizon':32}{each:9.3f}{each / plain:14.1f}{HORIZON_TARGET:>8}")


if __name__ == "__main__":
    main()
