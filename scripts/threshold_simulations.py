"""Measure the size of the threshold tests, and the coverage of the intervals.

Run from the project's root: python -m scripts.threshold_simulations.
It prints the table of docs/thresholds.md.
"""

from functools import partial

import numpy as np
import pandas as pd

import paneldyn as pdyn
from paneldyn.inference.resampling import repeat

N_ENTITIES, N_DATES, SAMPLES, DRAWS = 100, 10, 500, 199
CHANGES = (0.2, 0.5, 2.0)


def draw(change, is_iid, rng):
    """Draw y = effect + w + x + change x 1(q > 0) + error.

    Unless the errors are iid, they are AR(1) with a root of 0.5, as x and q always are, and their
    variance rises with the square of x.
    """
    w, x, q, error = rng.normal(size=(4, N_DATES, N_ENTITIES))
    for series in (x, q) if is_iid else (x, q, error):
        for date in range(1, N_DATES):
            series[date] = 0.5 * series[date - 1] + np.sqrt(0.75) * series[date]
    effect = rng.normal(size=N_ENTITIES)
    x += 0.5 * effect
    error *= 1.0 if is_iid else np.sqrt((1 + 2 * x**2) / 3.5)
    y = effect + w + x + change * x * (q > 0) + error
    index = pd.MultiIndex.from_product([range(N_DATES), range(N_ENTITIES)], names=["t", "id"])
    columns = {"y": y, "w": w, "x": x, "q": q}
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).swaplevel()


def fit(data, rng, reps=0, thresholds=1, widen=True):
    model = pdyn.threshold("y ~ w + x", data, by="q", switching="x", thresholds=thresholds)
    return model.fit(reps=reps, seed=rng, widen=widen)


def outcomes(is_iid, rng):
    none = fit(draw(0.0, is_iid, rng), rng, DRAWS, widen=False).linearity_test
    one = fit(draw(0.5, is_iid, rng), rng, DRAWS, thresholds=2, widen=False)
    found = {
        "size, none against one": none.pvalue <= 0.05,
        "size, one against two": one.second_threshold_test.pvalue <= 0.05,
        "power, none against one, 0.5": one.linearity_test.pvalue <= 0.05,
    }
    for change in CHANGES:
        data = draw(change, is_iid, rng)
        res = fit(data, rng)
        for adjust in (True, False):
            lower, upper = res.threshold_conf_int(adjust=adjust).iloc[0]
            found[f"threshold, adjust={adjust}, {change}"] = lower <= 0 <= upper
        for widen, slopes in ((True, res), (False, fit(data, rng, widen=False))):
            lower, upper = slopes.t_test("x[above] - x[below]").conf_int()[0]
            found[f"change in slope, widen={widen}, {change}"] = lower <= change <= upper
    return found


def main():
    columns = {}
    for label, is_iid in (("iid", True), ("autocorrelated, heteroskedastic", False)):
        draws = repeat(partial(outcomes, is_iid), reps=SAMPLES, seed=0, progress=False)
        print(draws.describe_failures(), end="")
        columns[label] = 100 * pd.DataFrame(draws.values.values()).mean()
    print(pd.DataFrame(columns).sort_index().round(1).to_string())


if __name__ == "__main__":
    main()
