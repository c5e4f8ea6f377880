"""Compare a threshold regression and its bootstrap with one within regression.

Run it as `python benchmarks/threshold.py [speed] [memory]`. Each time runs from the frame to the
summary.
"""

from functools import partial

from common import KEYS, best_times, peak_bytes, run, simulate

import paneldyn as pdyn

REPS, TARGET = 1000, 200
FORMULAS = ("y ~ x + z", "y ~ x + z + TimeEffects")


def within(formula, frame):
    return str(pdyn.within(formula, frame, **KEYS).fit().summary())


def threshold(formula, frame, reps, **options):
    model = pdyn.threshold(formula, frame, **KEYS, by="z", **options)
    return str(model.fit(reps=reps, progress=False).summary())


def speed():
    frame = simulate(565, 14)
    cases = {"one slope": {"switching": "x"}, "two slopes": {}}
    cases["two thresholds"] = {"switching": "x", "thresholds": 2}
    print(f"565 x 14, {REPS:,} draws: the time over that of within (target {TARGET})")
    print(f"{'':26}{'within, s':>10}", *(f"{name:>15}" for name in cases))
    for formula in FORMULAS:
        tasks = [partial(threshold, formula, frame, REPS, **options) for options in cases.values()]
        plain, *times = best_times(partial(within, formula, frame), *tasks, repeat=3)
        print(f"{formula:26}{plain:10.3f}", *(f"{time / plain:15.0f}" for time in times))


def memory():
    frame, formula = simulate(50_000, 20), FORMULAS[1]
    print(f"50,000 x 20, {formula}: peak MB")
    print(f"{'within':24}{peak_bytes(partial(within, formula, frame)) / 1e6:6.0f}")
    for reps in (10, 100):
        peak = peak_bytes(partial(threshold, formula, frame, reps, switching="x"))
        print(f"{f'threshold, {reps} draws':24}{peak / 1e6:6.0f}")


if __name__ == "__main__":
    run(speed, memory)
