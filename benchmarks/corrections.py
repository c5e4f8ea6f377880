"""Compare within's two corrections with the plain estimator.

Run it as `python benchmarks/corrections.py`. Each time runs from the frame to the summary.
"""

from functools import partial

from common import KEYS, best_times, simulate

import paneldyn as pdyn

N_ENTITIES, N_DATES, TARGET = 10_000, 20, 6


def summary(formula, frame, correction):
    return str(pdyn.within(formula, frame, **KEYS, correction=correction).fit().summary())


def main():
    frame = simulate(N_ENTITIES, N_DATES)
    print(f"{N_ENTITIES:,} x {N_DATES}: the time over that of plain within (target {TARGET})")
    print(f"{'':40}{'seconds':>9}{'moments':>9}{'jackknife':>11}")
    for formula in ("y ~ L.y + x + z", "y ~ L(1:2).y + x + z + TimeEffects"):
        tasks = [partial(summary, formula, frame, c) for c in (None, "moments", "jackknife")]
        plain, moments, jackknife = best_times(*tasks)
        print(f"{formula:40}{plain:9.3f}{moments / plain:9.1f}{jackknife / plain:11.1f}")


if __name__ == "__main__":
    main()
