"""Compare each cointegration test's bootstrap with Pedroni's statistics alone.

Run it as `python benchmarks/cointegration.py`. Each time runs from the frame to the result.
"""

from functools import partial

from common import KEYS, best_times, simulate

import paneldyn as pdyn

N_ENTITIES, N_DATES, REPS = 100, 50, 999
TESTS = ("pedroni", "kao", "variance_ratio", "error_correction")
TARGETS = {"pedroni": 100}


def main():
    frame = simulate(N_ENTITIES, N_DATES)
    frame[["y", "x"]] = frame.groupby("id")[["y", "x"]].cumsum()
    run = partial(pdyn.cointegration, "y ~ x", frame, **KEYS, progress=False)
    (alone,) = best_times(partial(run, test="pedroni", bootstrap=False), repeat=20)
    times = best_times(*(partial(run, test=test, reps=REPS) for test in TESTS), repeat=3)

    print(f"{N_ENTITIES} x {N_DATES}, y ~ x")
    print(f"{'':32}{'seconds':>9}{'/ alone':>10}{'target':>8}")
    print(f"{'pedroni, no draws':32}{alone:9.3f}{1:10.1f}")
    for test, seconds in zip(TESTS, times, strict=True):
        label = f"{test}, {REPS} draws"
        print(f"{label:32}{seconds:9.3f}{seconds / alone:10.1f}{TARGETS.get(test, ''):>8}")


if __name__ == "__main__":
    main()
